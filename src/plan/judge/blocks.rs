//! Block updates, and the op lists that make room for them.

use super::{Fault, Judge, Judged, Slow};
use crate::android::dynamic::{OpList, Order};
use crate::blocks::{PackagedError, PackagedUpdate, SoundSources, TransferList, Update};
use crate::builtins::effects::{BlockUpdate, Effect, Foreseen};
use crate::builtins::{EMPTY_SUPER_LIMIT, block_failure, super_failure};
use crate::device::{Access, File};
use crate::images;
use crate::plan::{MAX_OP_LISTS, Step, Use};
use crate::session::{Session, resume_state_bytes};
use crate::support::text::as_path;

fn fault(error: impl Into<PackagedError>) -> Fault {
    Fault::Fails(block_failure(error))
}

/// An update, and its partition as far as that is known.
pub(super) struct Sources<'a> {
    packaged: PackagedUpdate<'a>,
    device: File,
    /// As the builtin will name it.
    partition: Vec<u8>,
    /// Whether no mounted filesystem can write to the partition meanwhile.
    is_at_rest: bool,
    /// If so, its name may stand for other blocks than it does now.
    follows_op_list: bool,
}

impl Sources<'_> {
    fn update<'u, 's: 'u>(&'u self, session: &Session<'s>) -> Update<'u> {
        Update {
            system: session.system,
            device: &self.device,
            partition: &self.partition,
            list: &self.packaged.list,
            resources: session.options.resources,
            tuning: session.options.tuning,
        }
    }

    /// Surveys the partition, and leaves the result for the call that starts at byte `start`.
    pub fn check(&self, session: &mut Session<'_>, start: u32) -> Judged {
        let (update, is_retry) = (self.update(session), session.options.is_retry);
        let later_blocks = session.blocks_named_after(start);
        let sound = match self.is_at_rest && !self.follows_op_list {
            true => &session.notes.sound_sources,
            false => &SoundSources::default(),
        };
        let survey = self.packaged.survey(
            &update,
            is_retry,
            sound,
            &later_blocks,
            &mut session.pipe.checking(),
        );
        let survey = survey.map_err(fault)?;
        update
            .check_start(&survey, resume_state_bytes(session.system)?)
            .map_err(fault)?;
        // Any other finding rests on the cache too, which earlier steps may clear.
        if self.is_at_rest && survey.is_first_attempt() {
            session.notes.surveys.insert(start, survey);
        }
        Ok(())
    }
}

impl<'a> Judge<'_, 'a, '_> {
    /// A logical partition with the size that it will have, if that is known.
    pub(super) fn view(&self, name: &[u8]) -> Option<File> {
        self.outlook
            .layout
            .as_ref()?
            .view(self.session.system, name)
            .ok()
    }

    pub(super) fn judge_mapping(&self, name: &[u8]) -> Judged {
        // Before an op list, a mapping may be there that the metadata does not explain.
        match self
            .outlook
            .layout
            .as_ref()
            .filter(|_| self.outlook.op_lists > 0)
        {
            Some(layout) if let Err(error) = layout.segments(self.session.system, name) => {
                Err(Fault::Fails(super_failure(error)))
            }
            _ => Ok(()),
        }
    }

    pub(super) fn judge_op_list(
        &mut self,
        step: &Step<'_>,
        ops: &Foreseen,
        empty_super: Option<&Foreseen>,
    ) -> Judged {
        let layout = self.outlook.layout.take();
        let Some(ops) = self.load(ops, OpList::MAX_SIZE)? else {
            return Ok(());
        };
        let image = match empty_super {
            Some(blob) if self.blob(blob).is_ok() => self.load(blob, EMPTY_SUPER_LIMIT)?,
            _ => Some(Vec::new()),
        };
        let ops = OpList::parse(&ops)?;
        let Some((mut layout, image)) = layout.zip(image) else {
            return Ok(());
        };
        let order = Order {
            ops: &ops,
            later: &self.session.op_lists_after(step.call.span),
            empty_super: Some(&image[..]).filter(|image| !image.is_empty()),
        };
        layout
            .apply(self.session.system, order)
            .map_err(|error| Fault::Fails(super_failure(error)))?;
        self.outlook.op_lists += 1;
        self.outlook.layout = Some(layout).filter(|_| self.outlook.op_lists < MAX_OP_LISTS);
        Ok(())
    }

    /// The partition and its name, if it will be the same as now. An image file grows as need be.
    fn open_partition(&self, device: &Foreseen) -> Judged<Option<(File, Vec<u8>)>> {
        let system = self.session.system;
        let Some(name) = device.text() else {
            let Foreseen::Logical(name) = device else {
                return Ok(None);
            };
            return Ok(self.view(name).map(|view| (view, name.to_vec())));
        };
        let path = as_path(name);
        let is_known = self.outlook.knows_node(path) && images::is_device_path(system, path);
        // The empty path is what a failed `map_partition` gives.
        if !is_known && !name.is_empty() {
            return Ok(None);
        }
        let name = self.session.logical_name(path).unwrap_or(name);
        Ok(Some((system.open(path, Access::Read)?, name.to_vec())))
    }

    /// For an update, and for its verifying.
    pub(super) fn judge_update(&mut self, step: &Step<'_>, update: &BlockUpdate) -> Judged {
        let (list, package) = (
            self.load(&update.list, TransferList::MAX_SIZE)?,
            self.session.package,
        );
        let (Some(list), Some(new_data), Some(patches)) =
            (list, update.new_data.text(), update.patches.text())
        else {
            return Ok(());
        };
        let packaged = PackagedUpdate::parse(package, &list, new_data, patches).map_err(fault)?;
        let (partition, writes) = (
            self.open_partition(&update.device)?,
            matches!(step.effect, Effect::Updates(_)),
        );
        if packaged.is_empty() {
            return Ok(());
        }
        let stretches = self
            .outlook
            .stretches(&update.device)
            .filter(|it| self.outlook.is_unwritten(it));
        let is_at_rest = stretches
            .as_ref()
            .is_some_and(|it| !self.outlook.may_be_mounted(it));
        let sources = partition.map(|(device, partition)| Sources {
            packaged,
            device,
            partition,
            is_at_rest,
            follows_op_list: self.outlook.op_lists > 0,
        });
        if let Some(sources) = sources.as_ref().filter(|_| writes) {
            sources
                .update(self.session)
                .check_target_fits()
                .map_err(fault)?;
        }
        for name in [patches, new_data].into_iter().filter(|_| writes) {
            self.will_write(step, package.entry(name)?);
        }
        // Sources are not worth reading early if the script would not notice wrong ones.
        let is_telling =
            stretches.is_some() && self.outlook.has_cache && step.result != Use::Dropped;
        if let Some(sources) = sources.filter(|_| is_telling) {
            self.postpone(step, Slow::Blocks(Box::new(sources)));
        }
        Ok(())
    }
}
