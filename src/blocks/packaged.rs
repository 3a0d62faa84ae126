//! A transfer list together with its entries in a package.

use std::io::{self, Read};

use super::head_start::SoundSources;
use super::io::Progress;
use super::new_data::{NewDataSource, Supply};
use super::run::Start;
use super::work::{Inquiry, LaterBlocks, Survey};
use super::{Error, ListError, Patches, TransferList, Update};
use crate::package::{self, Decoded, Entry, Package};
use crate::support::compression;
use crate::support::digest::Sha1;
use crate::support::text::shown;

#[derive(Debug, thiserror::Error)]
pub(crate) enum PackagedError {
    #[error(transparent)]
    List(#[from] ListError),
    #[error(transparent)]
    Package(#[from] package::Error),
    #[error(transparent)]
    Update(#[from] Error),
}

type Result<T> = std::result::Result<T, PackagedError>;

/// The `update` that its methods take must have this one's list.
pub(crate) struct PackagedUpdate<'p> {
    pub list: TransferList,
    stash_names: Vec<Option<Sha1>>,
    package: &'p Package,
    new_data: &'p Entry,
    patches: &'p Entry,
}

impl<'p> PackagedUpdate<'p> {
    /// Checks all that needs neither a partition nor the entries' data.
    pub fn parse(
        package: &'p Package,
        list: &[u8],
        new_name: &[u8],
        patch_name: &[u8],
    ) -> Result<Self> {
        let (list, stash_names) = TransferList::parse_with_names(list)?;
        let (new_data, patches) = (package.entry(new_name)?, package.entry(patch_name)?);
        list.check_patches(&shown(patch_name), patches.size)?;
        if !compression::is_encoded(new_name) {
            list.check_new_data(&shown(new_name), new_data.size)?;
        }
        Ok(Self {
            list,
            stash_names,
            package,
            new_data,
            patches,
        })
    }

    /// Whether the list has no work, so that nothing more is checked.
    pub fn is_empty(&self) -> bool {
        self.list.transfers.is_empty() && self.list.fills.is_empty()
    }

    pub fn check_entries(&self, progress: Progress<'_>) -> Result<()> {
        self.package.check_showing(self.patches, progress)?;
        Ok(self.package.check_showing(self.new_data, progress)?)
    }

    /// Succeeds if the partition is untouched, half updated or finished. Changes nothing.
    ///
    /// The partition may yet grow. [`Update::check_target_fits`] and [`Update::check_start`] say
    /// whether the work that is left can start.
    pub fn survey(
        &self,
        update: &Update<'_>,
        is_retry: bool,
        sound: &SoundSources,
        later_blocks: LaterBlocks<'_>,
        progress: Progress<'_>,
    ) -> Result<Survey> {
        let survey = |reader: &mut (dyn Read + Send)| {
            let name = &shown(&self.new_data.name);
            update.survey(Inquiry {
                is_retry,
                stash_names: &self.stash_names,
                sound,
                later_blocks,
                new_data: Some(NewDataSource { name, reader }),
                progress,
            })
        };
        let (survey, _) = self
            .package
            .decode(self.new_data, update.resources, survey)?;
        Ok(survey?)
    }

    /// Does the work that a survey found. `follows_another` says that this run has updated the partition before.
    pub fn apply(
        &self,
        update: &Update<'_>,
        survey: &Survey,
        follows_another: bool,
        progress: Progress<'_>,
    ) -> Result<()> {
        let mut patch_reader = self.package.positioned_reader(self.patches)?;
        let read_at = &mut |buffer: &mut [u8], offset| {
            patch_reader
                .read_at(buffer, offset)
                .map_err(io::Error::other)
        };
        let start = Start {
            survey,
            stash_names: &self.stash_names,
            follows_another,
        };
        let patches = Patches {
            name: &shown(&self.patches.name),
            read_at,
        };
        let write = |decoded: Decoded<'_>| {
            let name = shown(&self.new_data.name);
            update.write(start, Supply { name, decoded }, patches, progress)
        };
        let (notes, encoded) =
            self.package
                .decode_lending(self.new_data, update.resources, write)?;
        let notes = notes?;
        if !survey.is_finished() {
            // An entry that was too large for a pass of its own has its CRC checked only now.
            encoded.finish()?;
        }
        update.note_finished(notes);
        Ok(())
    }
}
