//! Block updates, and the op lists that make room for them.

use super::{Fault, Judge, Judged};
use crate::android::dynamic::{OpList, Order};
use crate::blocks::TransferList;
use crate::builtins::effects::{BlockUpdate, Foreseen};
use crate::builtins::{EMPTY_SUPER_LIMIT, later_lists, super_failure};
use crate::device::{Access, File};
use crate::plan::Step;
use crate::session::Session;
use crate::support::text::{as_path, shown};

pub(super) struct Sources<'a>(&'a ());

impl Sources<'_> {
    pub fn check(&self, _: &mut Session<'_>, _: u32) -> Judged {
        Ok(())
    }
}

impl Judge<'_, '_, '_> {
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
            .filter(|_| self.outlook.has_op_list)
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
            later: &later_lists(self.session, step.call.span),
            empty_super: Some(&image[..]).filter(|image| !image.is_empty()),
        };
        layout
            .apply(self.session.system, order)
            .map_err(|error| Fault::Fails(super_failure(error)))?;
        (self.outlook.layout, self.outlook.has_op_list) = (Some(layout), true);
        Ok(())
    }

    pub(super) fn judge_update(&mut self, step: &Step<'_>, update: &BlockUpdate) -> Judged {
        let Some(list) = self.load(&update.list, TransferList::MAX_SIZE)? else {
            return Ok(());
        };
        let list = TransferList::parse(&list)?;
        for entry in [self.entry(&update.patches)?, self.entry(&update.new_data)?]
            .into_iter()
            .flatten()
        {
            self.will_write(step, entry);
        }
        if let Some(path) = update
            .device
            .text()
            .map(as_path)
            .filter(|path| self.outlook.knows_node(path))
        {
            let available = self.session.system.open(path, Access::Read)?.size()?;
            if list.target_size() > available {
                return Err(crate::blocks::Error::DoesNotFit {
                    partition: shown(update.device.start()),
                    needed: list.target_size(),
                    available,
                }
                .into());
            }
        }
        Ok(())
    }
}
