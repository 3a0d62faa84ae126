//! Transfer lists, op lists, and whether each image fits its logical partition.

use std::collections::{BTreeMap, BTreeSet};
use std::io;

use super::calls::Call;
use super::contents::Contents;
use super::report::{Diagnostic, Place, Report};
use super::stock::{self, Version};
use crate::android::dynamic::{
    self, Device, Geometry, Group, Metadata, Name, Op, OpList, Placement,
};
use crate::blocks::{BLOCK, TransferList};
use crate::host::terminal::progress_bar;
use crate::package::normal_name;
use crate::support::compression;
use crate::support::text::shown;

const USUAL_OP_LIST: &[u8] = b"dynamic_partitions_op_list";
const MAX_OP_LIST_SIZE: u64 = 1 << 20;

struct Checker<'a> {
    contents: &'a Contents<'a>,
    stock: Option<Version>,
    report: &'a mut Report,
    /// For each op list, the sizes that it gives.
    layouts: Vec<BTreeMap<Name, u64>>,
    /// The list, new data and patches of each update that has been checked.
    checked: BTreeSet<[Option<Vec<u8>>; 3]>,
}

pub fn check(calls: &[Call], contents: &Contents, stock: Option<Version>, report: &mut Report) {
    let mut checker = Checker {
        contents,
        stock,
        report,
        layouts: Vec::new(),
        checked: BTreeSet::new(),
    };
    let applying = calls
        .iter()
        .filter(|call| call.name == "update_dynamic_partitions");
    let applied = BTreeSet::from_iter(applying.filter_map(|call| call.entry(0)));
    for name in applied.iter().map(Vec::as_slice) {
        let layout = checker.op_list(name).as_ref().map(OpList::final_sizes);
        checker.layouts.extend(layout);
    }
    checker.op_list(USUAL_OP_LIST);
    // A verify names the same entries as its update, which is the better place to point at.
    for call in calls.iter().rev() {
        if call.is_block_update() {
            checker.block_update(call);
        } else if call.name == "package_extract_file"
            && let Some(name) = call.text(0)
            && let Some(size) = contents.size(&name)
        {
            checker.fit(call, 1, &name, size);
        }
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

pub fn check_op_list_is_applied(calls: &[Call], contents: &Contents, report: &mut Report) {
    let is_applied = calls
        .iter()
        .any(|call| call.name == "update_dynamic_partitions");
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
    fn op_list(&mut self, name: &[u8]) -> Option<OpList> {
        let saved = self.contents.read(name, MAX_OP_LIST_SIZE, self.report)?;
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
        let saved = self
            .contents
            .read(name, TransferList::MAX_SIZE, self.report)?;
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

    fn block_update(&mut self, call: &Call) {
        let names = [call.entry(1), call.text(2), call.text(3)];
        if !self.checked.insert(names.clone()) {
            return;
        }
        let [list_name, new_data, patches] = names;
        let list = list_name.as_ref().and_then(|name| self.transfer_list(name));
        if let Some((name, list)) = list_name.zip(list.as_ref()) {
            self.fit(call, 0, &name, list.target_size());
        }
        let new_data = new_data.map(|name| self.new_data(&name, list.as_ref()));
        let patches = patches.map(|name| self.patches(&name, list.as_ref()));
        for (index, findings) in [(2, new_data), (3, patches)] {
            for finding in findings.into_iter().flatten().flatten() {
                self.report.add(finding.at(call.argument_place(index)));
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
            return self.contents.size(name);
        }
        let bar = progress_bar(format!("Decoding {}", shown(name)), needed);
        self.contents.with_reader(name, self.report, |encoded| {
            let decoded = io::Read::take(compression::by_name(name, encoded), needed);
            io::copy(&mut bar.wrap_read(decoded), &mut io::sink())
        })
    }

    fn patches(&self, name: &[u8], list: Option<&TransferList>) -> [Option<Diagnostic>; 2] {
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
        [
            shortage.map(|error| Diagnostic::error("transfer-list", error)),
            compressed,
        ]
    }

    /// `index` is the argument that names the partition. Of several op lists, any may be the one that runs.
    fn fit(&mut self, call: &Call, index: usize, entry: &[u8], needed: u64) {
        let Some(partition) = call.logical_partition(index).as_ref().map(Name::from) else {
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
                .add(Diagnostic::error("image-too-large", text).at(call.argument_place(index)));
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
