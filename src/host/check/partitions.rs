//! Transfer lists, op lists, and whether each image is raw and fits its logical partition.

use std::collections::{BTreeMap, BTreeSet};
use std::io;

use super::contents::Contents;
use super::report::{Diagnostic, Place, Report};
use super::script::{Parsed, is_partition};
use super::stock::{self, Version};
use crate::android::dynamic::{
    self, Device, Geometry, Group, Metadata, Name, Op, OpList, Placement,
};
use crate::android::image_form::ImageForm;
use crate::blocks::{BLOCK, TransferList};
use crate::builtins::effects::{BlockUpdate, Effect, Foreseen};
use crate::host::input::not_text;
use crate::host::steps::{MAPPER, Staging};
use crate::host::terminal::progress_bar;
use crate::package::normal_name;
use crate::plan::Step;
use crate::support::compression;
use crate::support::text::shown;

const USUAL_OP_LIST: &[u8] = b"dynamic_partitions_op_list";

struct Checker<'a> {
    contents: &'a Contents<'a>,
    stock: Option<Version>,
    report: &'a mut Report,
    /// For each op list, the sizes that it gives.
    layouts: Vec<BTreeMap<Name, u64>>,
    /// The list, new data and patches of each update that has been checked.
    checked: BTreeSet<[Option<Vec<u8>>; 3]>,
}

pub fn check(
    script: Option<&Parsed>,
    steps: &[Step],
    contents: &Contents,
    stock: Option<Version>,
    report: &mut Report,
) {
    let mut checker = Checker {
        contents,
        stock,
        report,
        layouts: Vec::new(),
        checked: BTreeSet::new(),
    };
    let applied = BTreeSet::from_iter(steps.iter().filter_map(|step| op_list_of(step)?.entry()));
    for name in applied {
        let layout = checker.op_list(name).as_ref().map(OpList::final_sizes);
        checker.layouts.extend(layout);
    }
    checker.op_list(USUAL_OP_LIST);
    if let Some(script) = script {
        checker.writes(script, steps);
    }
    let used = BTreeSet::from_iter(
        checker
            .checked
            .iter()
            .filter_map(|[list, ..]| list.as_deref().map(normal_name)),
    );
    for name in contents
        .names()
        .filter(|name| name.ends_with(b".transfer.list") && !used.contains(*name))
    {
        checker.transfer_list(name);
    }
}

fn op_list_of<'a>(step: &'a Step) -> Option<&'a Foreseen> {
    match &step.effect {
        Effect::EditsSuper { ops, .. } => Some(ops),
        _ => None,
    }
}

pub fn check_op_list_is_applied(steps: &[Step], contents: &Contents, report: &mut Report) {
    let is_applied = steps.iter().any(|step| op_list_of(step).is_some());
    if !is_applied && contents.size(USUAL_OP_LIST).is_some() {
        let name = shown(USUAL_OP_LIST);
        let text = format!(
            "the script never applies {name}, so the partitions keep their old sizes\n\
             Add assert(update_dynamic_partitions(package_extract_file(\"{name}\")));"
        );
        report.add(Diagnostic::warning("unused-op-list", text));
    }
}

impl Checker<'_> {
    fn writes(&mut self, script: &Parsed, steps: &[Step]) {
        let (mut staging, mut seen) = (Staging::new(&self.contents.input.package), BTreeSet::new());
        for step in steps {
            let (entry, target) = match &step.effect {
                Effect::Extracts { entry, destination } if is_partition(destination) => {
                    (entry.text().map(Vec::from), destination)
                }
                Effect::Flashes { image, partition } => (staging.entry_of(image), partition),
                _ => {
                    staging.note(step);
                    continue;
                }
            };
            if let Some(name) = entry.filter(|name| self.contents.has(name)) {
                let place = script.argument_place(step, target.start());
                let is_raw = self.image(&name, &place, seen.insert(name.clone()));
                if let Some(size) = self.contents.size(&name).filter(|_| is_raw) {
                    self.fit(target, place, &name, size);
                }
            }
        }
        // A verify names the same entries as its update, which is the better place to point at.
        for step in steps.iter().rev() {
            if let Effect::Updates(update) | Effect::Verifies(update) = &step.effect {
                self.block_update(script, step, update);
            }
        }
    }

    /// Whether an entry that goes to a partition whole is raw.
    fn image(&mut self, name: &[u8], place: &Place, is_first_use: bool) -> bool {
        let form = ImageForm::of(&self.contents.head(name));
        if let Some(form) = form.filter(|_| is_first_use) {
            let advice = match form {
                ImageForm::Sparse => "It will not work there. `edify extract` expands it.",
                _ => "Unless the phone reads it in that form, unpack it first.",
            };
            let text = format!(
                "{} is {form}, and goes to a partition as it is\n{advice}",
                shown(name)
            );
            self.report
                .add(Diagnostic::warning("encoded-image", text).at(place.clone()));
        }
        form.is_none() && !self.contents.is_encrypted(name, self.report)
    }

    fn text(&mut self, name: &[u8], limit: u64, code: &'static str) -> Option<Vec<u8>> {
        let saved = self.contents.read(name, limit, self.report)?;
        if let Some(form) = not_text(&self.contents.head(name)) {
            self.report.add(Diagnostic::error(
                code,
                format!("{} is {form}", shown(name)),
            ));
            return None;
        }
        Some(saved)
    }

    fn op_list(&mut self, name: &[u8]) -> Option<OpList> {
        let saved = self.text(name, OpList::MAX_SIZE, "op-list")?;
        let parsed = OpList::parse(&saved);
        let problem = match &parsed {
            Ok(ops) => &rehearse(ops).err(),
            Err(_) => &None,
        };
        match problem.as_ref().or(parsed.as_ref().err()) {
            Some(dynamic::Error::Op { line, problem, .. }) => {
                let place = Place::line(&self.contents.label(name), &saved, *line);
                self.report
                    .add(Diagnostic::error("op-list", problem).at(place));
            }
            Some(error) => self.report.add(Diagnostic::error("op-list", error)),
            None => {}
        }
        parsed.ok()
    }

    fn transfer_list(&mut self, name: &[u8]) -> Option<TransferList> {
        let saved = self.text(name, TransferList::MAX_SIZE, "transfer-list")?;
        let file = self.contents.label(name);
        let list = TransferList::parse(&saved).map_err(|error| {
            let place = Place::line(&file, &saved, error.line);
            self.report
                .add(Diagnostic::error("transfer-list", error.problem).at(place));
        });
        if let (Ok(list), Some(version)) = (&list, self.stock) {
            stock::check_list(&file, &saved, list, version, self.report);
        }
        list.ok()
    }

    fn block_update(&mut self, script: &Parsed, step: &Step, update: &BlockUpdate) {
        let names = [
            update.list.entry(),
            update.new_data.text(),
            update.patches.text(),
        ]
        .map(|it| it.map(Vec::from));
        if !self.checked.insert(names.clone()) {
            return;
        }
        let [list_name, new_data, patches] = names;
        let list = list_name.as_ref().and_then(|name| self.transfer_list(name));
        if let Some((name, list)) = list_name.zip(list.as_ref()) {
            self.fit(
                &update.device,
                script.argument_place(step, b""),
                &name,
                list.target_size(),
            );
        }
        let new_data = new_data.map(|name| self.new_data(&name, list.as_ref()));
        let patches = patches.map(|name| self.patches(&name, list.as_ref()));
        for (name, findings) in [(&update.new_data, new_data), (&update.patches, patches)] {
            for finding in findings.into_iter().flatten().flatten() {
                self.report
                    .add(finding.at(script.argument_place(step, name.start())));
            }
        }
    }

    fn new_data(&mut self, name: &[u8], list: Option<&TransferList>) -> [Option<Diagnostic>; 2] {
        let shortage = list.and_then(|list| {
            let size = self.decoded_size(name, list.new_bytes())?;
            list.check_new_data(&shown(name), size).err()
        });
        [
            shortage.map(|error| Diagnostic::error("transfer-list", error)),
            self.stock
                .and_then(|version| stock::check_new_data(name, version)),
        ]
    }

    /// Decodes only as far as the update would.
    fn decoded_size(&mut self, name: &[u8], needed: u64) -> Option<u64> {
        if !compression::is_encoded(name) {
            return self
                .contents
                .size(name)
                .filter(|_| !self.contents.is_encrypted(name, self.report));
        }
        let bar = progress_bar(format!("Decoding {}", shown(name)), needed);
        self.contents.with_decoded(name, self.report, |decoded| {
            let decoded = io::Read::take(decoded, needed);
            io::copy(&mut bar.wrap_read(decoded), &mut io::sink())
        })
    }

    fn patches(&mut self, name: &[u8], list: Option<&TransferList>) -> [Option<Diagnostic>; 2] {
        let Some((list, size)) = list.zip(self.contents.size(name)) else {
            return [None, None];
        };
        let (shortage, name_shown) = (list.check_patches(&shown(name), size).err(), shown(name));
        let is_used = list
            .transfers
            .iter()
            .any(|transfer| transfer.patch.is_some());
        let what = format!(
            "patches in a compressed entry\nStore {name_shown} uncompressed, as `edify pack` does."
        );
        let compressed = (is_used && self.contents.is_compressed(name)).then(|| match self.stock {
            Some(version) => version.refuses(what),
            None => {
                Diagnostic::warning("zip-feature", format!("stock updaters cannot read {what}"))
            }
        });
        let too_new = self.stock.filter(|_| is_used).and_then(|version| {
            let search =
                |patches: &mut (dyn io::Read + Send)| stock::check_patches(patches, version);
            self.contents.with_reader(name, self.report, search)?
        });
        [
            shortage.map(|error| Diagnostic::error("transfer-list", error)),
            compressed.or(too_new),
        ]
    }

    /// Of several op lists, any may be the one that runs.
    fn fit(&mut self, device: &Foreseen, place: Place, entry: &[u8], needed: u64) {
        let Some(partition) = device
            .text()
            .and_then(|path| path.strip_prefix(MAPPER.as_bytes()))
            .map(Name::from)
        else {
            return;
        };
        let sizes: Option<Vec<&u64>> = self
            .layouts
            .iter()
            .map(|sizes| sizes.get(&partition))
            .collect();
        if let Some(&size) = sizes.into_iter().flatten().max()
            && needed.div_ceil(BLOCK) > size.div_ceil(BLOCK)
        {
            let text = format!(
                "{} needs {needed} bytes, but the op list gives {partition} only {size}\n\
                 Write `resize {partition} {needed}` in the op list.",
                shown(entry)
            );
            self.report
                .add(Diagnostic::error("image-too-large", text).at(place));
        }
    }
}

/// Runs a list that starts from nothing on an empty super of ample size. What any other list
/// does depends on the device.
fn rehearse(ops: &OpList) -> Result<(), dynamic::Error> {
    if ops
        .lines
        .first()
        .is_none_or(|line| line.op != Op::RemoveAllGroups)
    {
        return Ok(());
    }
    let empty = Metadata {
        geometry: Geometry {
            copy_size: 1 << 20,
            slots: 1,
            block_size: BLOCK as u32,
        },
        header_flags: None,
        partitions: Vec::new(),
        groups: vec![Group {
            name: Name::from(dynamic::DEFAULT_GROUP),
            limit: 0,
        }],
        devices: vec![Device {
            name: Name::from("super"),
            size: 1 << 40,
            first_sector: 1 << 16,
            alignment: BLOCK as u32,
            alignment_offset: 0,
        }],
    };
    empty
        .edited(ops, Placement::Lowest)?
        .check()
        .map_err(dynamic::Error::Unfit)
}
