//! What a script's steps do to partitions and files, and which programs they run.

use std::collections::BTreeMap;

use super::{Planned, Row, Summary, partition, value};
use crate::android::dynamic::{Op, OpList};
use crate::blocks::TransferList;
use crate::builtins::effects::{BlockUpdate, Effect, Foreseen, ImagePatch, Volume};
use crate::builtins::numbers::integer;
use crate::host::simulation::partition_name;
use crate::host::terminal::counted;
use crate::package::{Package, normal_name};
use crate::plan::Step;
use crate::support::text::{as_path, shown};

struct Summarizer<'a> {
    planned: Planned<'a>,
    package: &'a Package,
    summary: Summary,
    /// The entry or folder that was last unpacked to each scratch path.
    staged: BTreeMap<Vec<u8>, Vec<u8>>,
}

pub(super) fn summarize(planned: Planned<'_>, package: &Package) -> Summary {
    let mut summarizer = Summarizer {
        planned,
        package,
        summary: Summary::default(),
        staged: BTreeMap::new(),
    };
    let steps = planned.plan.steps.iter();
    steps
        .filter(|step| !step.way.is_doomed)
        .for_each(|step| summarizer.take(step));
    summarizer.summary
}

fn is_partition(destination: &Foreseen) -> bool {
    match destination {
        Foreseen::Logical(_) => true,
        Foreseen::Text(path) => path.starts_with(b"/dev/") && partition_name(path).is_some(),
        _ => destination.start().starts_with(b"/dev/block/"),
    }
}

/// What lies in the recovery's RAM does not stay on the phone.
fn is_scratch(path: &Foreseen) -> bool {
    let path = as_path(path.start());
    path.starts_with("/tmp") || path.starts_with("/dev")
}

impl Summarizer<'_> {
    fn row(&self, step: &Step<'_>, action: &'static str, subject: String) -> Row {
        self.planned
            .row(step.span, step.way.branch, action, subject)
    }

    fn add_partition(
        &mut self,
        step: &Step<'_>,
        action: &'static str,
        name: &Foreseen,
        detail: String,
        bytes: Option<u64>,
    ) {
        let row = self.row(step, action, partition(name));
        self.summary.partitions.push(Row {
            detail,
            bytes,
            ..row
        });
    }

    fn add_files<'f>(
        &mut self,
        step: &Step<'_>,
        action: &'static str,
        paths: impl IntoIterator<Item = &'f Foreseen>,
    ) {
        for path in paths.into_iter().filter(|path| !is_scratch(path)) {
            self.summary.files.push(self.row(step, action, value(path)));
        }
    }

    fn add_program(&mut self, step: &Step<'_>, action: &'static str, subject: String) {
        self.summary.programs.push(self.row(step, action, subject));
    }

    fn take(&mut self, step: &Step<'_>) {
        let number = |size: &Foreseen| {
            size.text()
                .and_then(integer::<u64>)
                .filter(|&size| size > 0)
        };
        match &step.effect {
            Effect::Extracts { entry, destination } if is_partition(destination) => {
                self.take_image(step, entry.text(), entry, destination)
            }
            Effect::Extracts {
                entry: from,
                destination,
            }
            | Effect::ExtractsFolder {
                folder: from,
                destination,
            } if is_scratch(destination) => {
                self.staged.extend(
                    destination
                        .text()
                        .map(normal_name)
                        .zip(from.text().map(Vec::from)),
                );
            }
            Effect::Extracts { destination, .. } | Effect::WritesValue(destination) => {
                self.add_files(step, "writes", [destination])
            }
            Effect::ExtractsFolder {
                folder,
                destination,
            } => self.take_folder(step, folder, destination),
            Effect::Flashes { image, partition } => {
                let entry = image
                    .entry()
                    .map(Vec::from)
                    .or_else(|| self.staged_entry(image.text()?));
                self.take_image(step, entry.as_deref(), image, partition);
            }
            Effect::FlashesLater { file, kind } => self.add_partition(
                step,
                "has recovery flash",
                kind,
                format!("from {}", value(file)),
                None,
            ),
            Effect::Updates(update) => self.take_update(step, update),
            Effect::Patches(patch) => self.take_patch(step, patch, number(&patch.size)),
            Effect::Formats {
                volume:
                    Volume {
                        filesystem,
                        partition_type,
                        location,
                        ..
                    },
                size,
            } => {
                let detail = match partition_type.text() {
                    Some(b"MTD") => String::new(),
                    _ => format!("as {}", value(filesystem)),
                };
                self.add_partition(step, "formats", location, detail, number(size));
            }
            Effect::Wipes { device, length } => {
                self.add_partition(step, "wipes", device, String::new(), number(length))
            }
            Effect::SetsStage(device) => self.add_partition(
                step,
                "sets the boot message in",
                device,
                String::new(),
                None,
            ),
            Effect::WipesCacheLater => self.add_partition(
                step,
                "has recovery wipe",
                &Foreseen::of("cache"),
                String::new(),
                None,
            ),
            Effect::EditsSuper { ops, .. } => self.take_op_list(step, ops),
            Effect::Deletes {
                paths,
                are_trees: true,
            } => self.add_files(step, "deletes the folder", paths),
            Effect::Deletes { paths, .. } => self.add_files(step, "deletes", paths),
            Effect::Moves { from, .. } => self.add_files(step, "moves", [from]),
            Effect::Links { links, .. } => self.add_files(step, "makes the link", links),
            Effect::SetsMetadata(paths) => self.add_files(step, "sets permissions on", paths),
            Effect::Runs(words) => self.add_program(
                step,
                "runs",
                Vec::from_iter(words.iter().map(value)).join(" "),
            ),
            Effect::CallsOut(_) => self.add_program(
                step,
                "calls the vendor function",
                shown(self.planned.source.word(step.span)),
            ),
            Effect::Aborts(message) => self.add_program(step, "aborts:", value(message)),
            Effect::Miscounted(problem) => {
                let name = shown(self.planned.source.word(step.span));
                self.add_program(step, "aborts:", format!("{name} {problem}"));
            }
            _ => {}
        }
    }

    fn staged_entry(&self, file: &[u8]) -> Option<Vec<u8>> {
        let file = normal_name(file);
        let mut ends = (0..=file.len())
            .rev()
            .filter(|&end| matches!(file.get(end), None | Some(b'/')));
        ends.find_map(|end| {
            let folder = self
                .staged
                .get(&file[..end])
                .or_else(|| self.staged.get(file.get(..=end)?))?;
            Some([folder, &file[end..]].concat())
        })
    }

    fn take_image(
        &mut self,
        step: &Step<'_>,
        entry: Option<&[u8]>,
        image: &Foreseen,
        target: &Foreseen,
    ) {
        let (detail, bytes) = match entry.map(|name| (shown(name), self.package.entry(name))) {
            Some((name, Ok(entry))) => (format!("from {name}"), Some(entry.size)),
            Some((name, Err(_))) => (format!("from {name}, which the package lacks"), None),
            None => (format!("from {}", value(image)), None),
        };
        self.add_partition(step, "writes", target, detail, bytes);
    }

    fn take_folder(&mut self, step: &Step<'_>, folder: &Foreseen, destination: &Foreseen) {
        let files = folder
            .text()
            .map(|folder| self.package.files_under(folder).0);
        let row = Row {
            detail: match &files {
                Some(files) => format!("{} from {}", counted(files.len(), "file"), value(folder)),
                None => format!("from {}", value(folder)),
            },
            bytes: files.map(|files| {
                files
                    .iter()
                    .map(|entry| entry.size)
                    .fold(0, u64::saturating_add)
            }),
            ..self.row(step, "installs into", value(destination))
        };
        self.summary.files.push(row);
    }

    fn read(&self, blob: &Foreseen, limit: u64) -> Option<Vec<u8>> {
        self.package
            .read(self.package.entry(blob.entry()?).ok()?, limit)
            .ok()
    }

    fn take_update(&mut self, step: &Step<'_>, update: &BlockUpdate) {
        let list = self.read(&update.list, TransferList::MAX_SIZE);
        let list = list.and_then(|text| TransferList::parse(&text).ok());
        let (action, detail) = match &list {
            Some(list) if list.transfers.is_empty() => {
                ("writes", format!("from {}", value(&update.new_data)))
            }
            Some(_) => ("patches", "by blocks".into()),
            None => (
                "updates",
                format!("by {}, which cannot be read", value(&update.list)),
            ),
        };
        self.add_partition(
            step,
            action,
            &update.device,
            detail,
            list.map(|list| list.target_size()),
        );
    }

    fn take_patch(&mut self, step: &Step<'_>, patch: &ImagePatch, size: Option<u64>) {
        match patch.target.start().first() {
            Some(b'/') | None => self.add_files(step, "patches", [&patch.target]),
            Some(_) => self.add_partition(step, "patches", &patch.target, String::new(), size),
        }
    }

    fn take_op_list(&mut self, step: &Step<'_>, blob: &Foreseen) {
        let list = self
            .read(blob, OpList::MAX_SIZE)
            .and_then(|text| OpList::parse(&text).ok());
        let mut add = |action, name: &[u8], detail: &str, bytes| {
            self.add_partition(step, action, &Foreseen::of(name), detail.into(), bytes)
        };
        let Some(list) = list else {
            return add(
                "changes",
                b"super",
                &format!("by {}, which cannot be read", value(blob)),
                None,
            );
        };
        for line in &list.lines {
            match &line.op {
                Op::RemoveAllGroups => add("removes every partition in", b"super", "", None),
                Op::Remove { name } => add("removes", &name.0, "", None),
                _ => {}
            }
        }
        for (name, size) in list.final_sizes() {
            add("resizes", &name.0, "", Some(size));
        }
    }
}
