//! One transfer: whether it is done, and what it makes.

use super::io::{self, ReadBlocks};
use super::list::Transfer;
use super::{BLOCK, Error, Result, Update};
use crate::patch;
use crate::support::digest::Sha1;
use crate::support::text::shown;

impl Transfer {
    pub(super) fn check_result(&self, found: Sha1) -> Result<()> {
        match self.hashes {
            Some(hashes) if hashes.target != found => Err(Error::WrongResult {
                line: self.line,
                expected: hashes.target,
                found,
            }),
            _ => Ok(()),
        }
    }
}

impl Update<'_> {
    /// Whether the transfer's target already holds its result.
    pub(super) fn is_done(&self, transfer: &Transfer, device_size: u64) -> Result<bool> {
        let Some(hashes) = transfer
            .hashes
            .filter(|_| transfer.target.end() * BLOCK <= device_size)
        else {
            return Ok(false);
        };
        Ok(io::hash(&transfer.target, io::reading(self.device))? == hashes.target)
    }

    /// Checks that the transfer's source is on the device and has its hash.
    pub(super) fn check_source(
        &self,
        transfer: &Transfer,
        device_size: u64,
        read: impl ReadBlocks,
    ) -> Result<()> {
        let source = self.list.source(transfer);
        self.check_fit(source.end() * BLOCK, device_size)?;
        match transfer.hashes {
            Some(_) => self.check_source_hash(transfer, io::hash(&source, read)?),
            None => Ok(()),
        }
    }

    fn check_source_hash(&self, transfer: &Transfer, found: Sha1) -> Result<()> {
        match transfer.hashes {
            Some(hashes) if hashes.source != found => Err(Error::WrongSource {
                partition: shown(self.partition),
                line: transfer.line,
                ranges: self.list.source(transfer),
                expected: hashes.source,
                found,
            }),
            _ => Ok(()),
        }
    }

    /// Makes the transfer's result and checks it, so that nothing wrong is ever written.
    pub(super) fn produce(
        &self,
        transfer: &Transfer,
        source: Vec<u8>,
        patch: &[u8],
    ) -> Result<Vec<u8>> {
        if transfer.patch.is_none() {
            self.check_source_hash(transfer, Sha1::of(&source))?;
            return Ok(source);
        }
        let line = transfer.line;
        let apply = match transfer.hashes {
            Some(_) => patch::apply_unchecked,
            None => patch::apply,
        };
        let checked = apply(&source, patch, transfer.target.bytes())
            .map_err(|source| Error::Patch { line, source })
            .and_then(|result| match transfer.hashes {
                Some(_) => transfer.check_result(Sha1::of(&result)).map(|()| result),
                None => Ok(result),
            });
        if checked.is_err() {
            // A right result proves its source, so that is hashed only to lay the blame.
            self.check_source_hash(transfer, Sha1::of(&source))?;
        }
        checked
    }
}
