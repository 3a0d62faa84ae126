//! The functions that a package's own updaters add to the builtins.

use std::cell::RefCell;
use std::collections::BTreeMap;

use super::report::Diagnostic;
use crate::builtins::needs_real_package;
use crate::host::vendor_names::{Knows, Updater};
use crate::package::{AROMA_UPDATER_ENTRY, UPDATER_ENTRY, VENDOR_UPDATER_ENTRY};
use crate::support::text::shown;

/// Each name takes a pass over the programs. Real scripts have about a dozen at most.
const MAX_NAMES: usize = 1000;

pub struct OwnUpdaters {
    programs: Vec<(&'static str, Updater)>,
    answers: RefCell<BTreeMap<Vec<u8>, (Knows, &'static str)>>,
}

impl OwnUpdaters {
    /// `read` gives an entry, if the package has it.
    pub fn new(mut read: impl FnMut(&str) -> Option<Vec<u8>>) -> Self {
        let mut load = |entry: &'static str| Some((entry, Updater::new(read(entry)?)));
        // What a shell script does with updater-script is its own business.
        let runner = load(AROMA_UPDATER_ENTRY).or_else(|| load(UPDATER_ENTRY));
        let runner = runner.filter(|(_, updater)| !updater.is_script());
        Self {
            programs: runner
                .into_iter()
                .chain(load(VENDOR_UPDATER_ENTRY))
                .collect(),
            answers: RefCell::default(),
        }
    }

    /// Whether one of them has this function, or may have it.
    pub fn may_have(&self, name: &[u8]) -> bool {
        let mut answers = self.answers.borrow_mut();
        if !answers.contains_key(name) && answers.len() < MAX_NAMES {
            let each = self
                .programs
                .iter()
                .map(|(entry, updater)| (updater.knows(name), *entry));
            answers.extend(each.max().map(|answer| (name.to_vec(), answer)));
        }
        answers
            .get(name)
            .is_some_and(|(knows, _)| *knows != Knows::No)
    }

    /// What is doubtful or wrong about the names that [`Self::may_have`] let pass.
    pub fn doubts(&self) -> Vec<Diagnostic> {
        let answers = self.answers.borrow();
        let doubtful = answers
            .iter()
            .filter(|(_, (knows, _))| *knows == Knows::Perhaps);
        let warnings = doubtful.map(|(name, (_, entry))| {
            let (name, program) = (shown(name), entry.rsplit('/').next().unwrap_or(entry));
            let text = format!(
                "only the phone can tell whether {program} has {name}\n\
                 If it has not, the install stops before anything is changed."
            );
            Diagnostic::warning("vendor-function", text)
        });
        let is_delegated = |name: &[u8]| {
            answers
                .get(name)
                .is_some_and(|&(knows, entry)| knows != Knows::No && entry == VENDOR_UPDATER_ENTRY)
        };
        let refusals = answers
            .keys()
            .filter(|name| is_delegated(name))
            .filter_map(|name| needs_real_package(name));
        let forgets = (is_delegated(b"ota_zip_check") && is_delegated(b"reboot_recovery")).then(|| {
            let text = "each call starts the vendor-updater afresh, so reboot_recovery cannot know what ota_zip_check found\n\
                        If this update moves the data partition, wipe data yourself.";
            Diagnostic::warning("vendor-function", text)
        });
        let errors = refusals.map(|text| Diagnostic::error("vendor-function", text));
        warnings.chain(errors).chain(forgets).collect()
    }
}
