//! Images that are written whole, taken straight from their entries.

use std::path::Path;

use anyhow::{Context, Result, ensure};

use super::notes::Notes;
use super::unwrap::{Layer, Unwrapped, Unwrapper};
use crate::host::image::chunk_name;
use crate::host::simulation::Simulation;
use crate::package::{Entry, Package};
use crate::support::text::shown;

pub struct WholeImages<'a> {
    pub package: &'a Package,
    pub simulation: &'a Simulation,
    pub unwrapper: &'a Unwrapper<'a>,
    /// A partition, and the sparse files written to it in a row. Each keeps what the others hold.
    pub pending: Option<(String, Vec<Layer>)>,
}

pub fn note_wrappings(notes: &mut Notes, name: &[u8], unwrapped: &Unwrapped) {
    if !unwrapped.wrappings.is_empty() {
        notes.add(format!(
            "decoded {}, which is {}",
            shown(name),
            unwrapped.wrappings.join(" and ")
        ));
    }
}

impl WholeImages<'_> {
    /// `entries` are one image, or its numbered chunks.
    pub fn write(
        &mut self,
        partition: &str,
        entries: &[(u32, &Entry)],
        notes: &mut Notes,
    ) -> Result<()> {
        if entries.len() > 1
            || self
                .pending
                .as_ref()
                .is_some_and(|(name, _)| name != partition)
        {
            self.settle()?;
        }
        for &(number, entry) in entries {
            let (name, unwrapped) = (
                shown(&entry.name),
                self.unwrapper.image(self.package, entry)?,
            );
            note_wrappings(notes, &entry.name, &unwrapped);
            if unwrapped.is_sparse {
                let (_, layers) = self.pending.get_or_insert((partition.into(), Vec::new()));
                let is_numbered = entries.len() > 1 || number > 0;
                layers.push((
                    if is_numbered {
                        number
                    } else {
                        layers.len() as u32
                    },
                    name,
                    unwrapped.path,
                ));
                continue;
            }
            ensure!(
                entries.len() == 1 && chunk_name(&entry.name).is_none(),
                "{name} is not a sparse image"
            );
            self.pending = None;
            self.adopt(partition, &unwrapped.path)?;
        }
        Ok(())
    }

    /// Finishes the sparse image that is under way, if one is.
    pub fn settle(&mut self) -> Result<()> {
        match self.pending.take() {
            Some((partition, layers)) => self.adopt(&partition, &self.unwrapper.expanded(layers)?),
            None => Ok(()),
        }
    }

    fn adopt(&self, partition: &str, image: &Path) -> Result<()> {
        let adopted = self.simulation.partition(partition).adopt(image);
        adopted.with_context(|| format!("cannot write {partition}.img"))
    }
}
