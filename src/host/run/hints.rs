//! What would get a stopped install further, as flags and commands that are ready to paste.

use std::collections::{BTreeMap, BTreeSet};
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};

use super::needs::Needs;
use crate::device::parent_of;
use crate::host::choices::{Answers, Question, shell_word};
use crate::host::input::Kind;
use crate::host::simulation::survey::Survey;
use crate::host::simulation::{FILES, Simulation};
use crate::support::text::{shown, shown_path};

/// The folder that hints suggest in place of a temporary phone.
const SUGGESTED_FOLDER: &str = "phone";
const MAX_KEYS: usize = 4;
const MAX_FILES: usize = 10;

pub struct Hints<'a> {
    pub needs: &'a Needs,
    pub simulation: &'a Simulation,
    pub survey: &'a Survey,
    pub kind: &'a Kind,
    /// None for a temporary phone.
    pub folder: Option<&'a Path>,
    /// The functions that have no answer yet.
    pub unanswered: &'a BTreeSet<Vec<u8>>,
    /// The screen's last lines.
    pub complaints: String,
    pub api: u8,
    pub lists_all: bool,
}

fn word(path: &Path) -> String {
    shell_word(path.as_os_str().as_bytes())
}

impl Hints<'_> {
    pub fn lines(&self) -> Vec<String> {
        let mut answers = self.needs.remedies();
        for question in self.unanswered.iter().cloned().map(Question::Function) {
            answers
                .entry(question)
                .or_insert_with_key(|it| self.needs.likely_answer(it));
        }
        let mut lines = [
            self.images(),
            self.files(),
            self.stand_ins(),
            self.folders(),
            self.settings(&answers),
        ]
        .concat();
        let mut flags = Vec::new();
        if self.folder.is_none() && !lines.is_empty() {
            flags.push(format!("--device {SUGGESTED_FOLDER} --assume"));
        }
        if answers.keys().any(|it| matches!(it, Question::Program(_))) {
            lines.push("Programs are not run here, and the script stops on the exit status that was pretended.".into());
        }
        if answers.keys().any(|it| matches!(it, Question::Function(_))) {
            lines.push("Only a phone knows what a vendor function gives. These answers let the script go on.".into());
        }
        flags.extend(
            answers
                .iter()
                .filter_map(|(question, answer)| question.flag(answer)),
        );
        if self.needs.has_firmware && self.api > 2 {
            lines.push("Only recoveries of API version 1 or 2 flash firmware for a script.".into());
            flags.push("--api 2".into());
        }
        let too_small = self.small_images();
        flags.extend((!too_small.is_empty()).then(|| "--grow".to_owned()));
        lines.extend(too_small);
        match (lines.is_empty(), flags.is_empty()) {
            (true, true) => lines.push(
                "No flag or file gets past this. edify check lists the package's faults.".into(),
            ),
            (_, true) => lines.push("Then run it again.".into()),
            (_, false) => lines.push(format!("Run it again with: {}", flags.join(" "))),
        }
        lines
    }

    fn folder(&self) -> &Path {
        self.folder.unwrap_or(Path::new(SUGGESTED_FOLDER))
    }

    /// Where a file of the phone is in the folder. As on a phone, `..` stops at the root.
    fn on_pc(&self, file: &Path) -> PathBuf {
        let mut inside = PathBuf::new();
        for part in file.iter().filter(|part| *part != "/") {
            match part.as_bytes() {
                b".." => _ = inside.pop(),
                _ => inside.push(part),
            }
        }
        self.folder().join(FILES).join(inside)
    }

    fn images(&self) -> Vec<String> {
        let mut wanted = BTreeMap::new();
        for partition in self
            .simulation
            .partitions()
            .iter()
            .filter(|it| it.history().was_missed)
        {
            wanted.insert(
                partition.name.to_ascii_lowercase(),
                (partition.name.clone(), String::new()),
            );
        }
        for (key, needed) in &self.survey.sources {
            let partition = self.simulation.partition(&needed.name);
            if !partition.exists() {
                wanted.insert(
                    key.clone(),
                    (needed.name.clone(), format!(": {}", needed.contents)),
                );
            }
        }
        let lines = wanted.into_values().map(|(name, contents)| {
            format!(
                "{}{contents}",
                word(&self.folder().join(format!("{name}.img")))
            )
        });
        self.listed(
            "The script reads partitions that have no image. Supply the phone's own as:",
            lines.collect(),
        )
    }

    fn files(&self) -> Vec<String> {
        let files = BTreeSet::from_iter(&self.needs.absent_files).into_iter();
        let heading = "The script reads files that the phone lacks. Supply the phone's own as:";
        self.listed(heading, files.map(|file| word(&self.on_pc(file))).collect())
    }

    fn stand_ins(&self) -> Vec<String> {
        let paths =
            BTreeSet::from_iter(self.needs.absent_images.iter().map(|file| self.on_pc(file)));
        let commands = paths.iter().flat_map(|path| {
            [
                format!("mkdir -p {}", word(parent_of(path))),
                format!("echo stand-in >> {}", word(path)),
            ]
        });
        self.listed(
            "The script flashes files that a program would have made. These make stand-ins:",
            commands.collect(),
        )
    }

    fn folders(&self) -> Vec<String> {
        let needed = self
            .needs
            .absent_folders
            .iter()
            .filter(|&(_, &is_needed)| is_needed);
        let commands = needed.map(|(folder, _)| format!("mkdir -p {}", word(&self.on_pc(folder))));
        self.listed(
            "The script writes into folders that a phone would have:",
            commands.collect(),
        )
    }

    fn listed(&self, heading: &str, items: Vec<String>) -> Vec<String> {
        let most = if self.lists_all {
            items.len()
        } else {
            MAX_FILES
        };
        let mut lines = Vec::from_iter(items.first().map(|_| heading.to_owned()));
        lines.extend(items.iter().take(most).map(|item| format!("  {item}")));
        if items.len() > most {
            lines.push(format!(
                "  and {} more, which --all lists",
                items.len() - most
            ));
        }
        lines
    }

    /// Commands that make the files of properties.
    fn settings(&self, answers: &Answers) -> Vec<String> {
        let (mut folders, mut commands) = (BTreeSet::new(), Vec::new());
        for (file, keys) in &self.needs.absent_settings {
            let mut named = Vec::from_iter(keys.iter().take(MAX_KEYS).map(shown));
            named.extend((keys.len() > MAX_KEYS).then(|| "...".to_owned()));
            let path = self.on_pc(file);
            commands.push(format!("  touch {}  # {}", word(&path), named.join(" ")));
            folders.insert(word(parent_of(&path)));
        }
        for (question, answer) in answers {
            if let Question::FileProperty(file, key) = question {
                let (line, path) = (
                    shell_word(&[key, &b"="[..], answer].concat()),
                    self.on_pc(file),
                );
                // The first value of a key counts.
                commands.push(
                    match std::fs::metadata(&path).is_ok_and(|it| it.len() > 0) {
                        true => format!("  # Make {line} the first line of {}", shown_path(&path)),
                        false => format!("  echo {line} >> {}", word(&path)),
                    },
                );
                folders.insert(word(parent_of(&path)));
            }
        }
        if commands.is_empty() {
            return commands;
        }
        let heading = match self.kind {
            Kind::Aroma => {
                "This is an AROMA installer, whose menus save choices as key=value lines. These files choose nothing, until you add the keys named:"
            }
            _ => {
                "The script reads key=value lines from files that the phone lacks. These make them, for you to add the keys named:"
            }
        };
        let folders = format!("  mkdir -p {}", Vec::from_iter(folders).join(" "));
        [vec![heading.into(), folders], commands].concat()
    }

    fn small_images(&self) -> Vec<String> {
        let numbers = BTreeSet::from_iter(self.complaints.split(|it: char| !it.is_ascii_digit()));
        let partitions = self.simulation.partitions().into_iter();
        let lines = partitions.filter_map(|partition| {
            let (name, history) = (&partition.name, partition.history());
            let size = history
                .first_length
                .filter(|_| !partition.grows() && !history.is_changed)?;
            let line = format!(
                "The partition {name} has the {size} bytes of {name}.img, unless you give --grow."
            );
            numbers.contains(&*size.to_string()).then_some(line)
        });
        lines.collect()
    }
}
