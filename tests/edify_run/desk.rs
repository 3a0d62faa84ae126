//! A scratch directory with a package in it, and the tool run there.

use std::collections::BTreeMap;
use std::fs;
use std::io::Write;
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};
use std::process::Command;

use edify::digest::Sha1;
use tempfile::TempDir;
use zip::write::SimpleFileOptions;

pub type Entries<'a> = &'a [(&'a str, &'a [u8])];

pub struct Desk(TempDir);

pub struct Outcome {
    pub status: i32,
    /// Standard output, then standard error.
    pub text: String,
}

impl Outcome {
    pub fn of(command: &mut Command) -> Self {
        let output = command.output().unwrap();
        Self {
            status: output.status.code().unwrap(),
            text: String::from_utf8([output.stdout, output.stderr].concat()).unwrap(),
        }
    }

    #[track_caller]
    pub fn ends_with(&self, words: &str) -> &Self {
        assert!(self.text.ends_with(words), "{}", self.text);
        self
    }

    #[track_caller]
    pub fn is(&self, status: i32) -> &Self {
        assert_eq!(self.status, status, "{}", self.text);
        self
    }

    #[track_caller]
    pub fn says(&self, words: &str) -> &Self {
        assert!(self.text.contains(words), "no {words:?} in:\n{}", self.text);
        self
    }
}

impl Desk {
    pub fn new(script: &str, entries: Entries<'_>) -> Self {
        let desk = Self(tempfile::tempdir().unwrap());
        desk.pack(script, entries);
        desk
    }

    /// Writes `p.zip`.
    pub fn pack(&self, script: &str, entries: Entries<'_>) {
        let mut zip = zip::ZipWriter::new(fs::File::create(self.path("p.zip")).unwrap());
        let script = (edify::package::SCRIPT_ENTRY, script.as_bytes());
        let script = Some(&script).filter(|(_, text)| !text.is_empty());
        for (name, data) in entries.iter().chain(script) {
            zip.start_file(*name, SimpleFileOptions::default()).unwrap();
            zip.write_all(data).unwrap();
        }
        zip.finish().unwrap();
    }

    pub fn path(&self, name: &str) -> PathBuf {
        self.0.path().join(name)
    }

    pub fn put(&self, name: &str, data: impl AsRef<[u8]>) -> PathBuf {
        let path = self.path(name);
        fs::create_dir_all(path.parent().unwrap()).unwrap();
        fs::write(&path, data).unwrap();
        path
    }

    #[track_caller]
    pub fn holds(&self, name: &str, expected: impl AsRef<[u8]>) {
        let (found, expected) = (fs::read(self.path(name)).unwrap(), expected.as_ref());
        let sizes = (found.len(), expected.len());
        assert!(found == expected, "{name} differs; sizes {sizes:?}");
    }

    pub fn names(&self, folder: &str) -> Vec<String> {
        let entries = fs::read_dir(self.path(folder)).unwrap();
        let mut names: Vec<_> = entries
            .map(|entry| entry.unwrap().file_name().into_string().unwrap())
            .collect();
        names.sort();
        names
    }

    /// The contents, mode and time of everything under a folder.
    pub fn snapshot(&self, folder: &str) -> BTreeMap<PathBuf, (Vec<u8>, u32, i64, i64)> {
        let (mut found, mut pending) = (BTreeMap::new(), vec![self.path(folder)]);
        while let Some(path) = pending.pop() {
            let it = fs::symlink_metadata(&path).unwrap();
            if it.is_dir() {
                pending.extend(fs::read_dir(&path).unwrap().map(|it| it.unwrap().path()));
            }
            let data = fs::read(&path).unwrap_or_default();
            found.insert(path, (data, it.mode(), it.mtime(), it.mtime_nsec()));
        }
        found
    }

    pub fn edify(&self, line: &str) -> Outcome {
        let mut command = Command::new(env!("CARGO_BIN_EXE_edify"));
        command
            .current_dir(self.0.path())
            .env("TMPDIR", self.0.path());
        Outcome::of(command.args(line.split_whitespace()))
    }

    pub fn run(&self, options: &str) -> Outcome {
        self.edify(&format!("run p.zip --device phone {options}"))
    }

    pub fn extract(&self, options: &str) -> Outcome {
        self.edify(&format!("extract p.zip --out out {options}"))
    }

    /// One of the project's test packages.
    pub fn of_test_package(name: &str) -> Self {
        let desk = Self::new("", &[]);
        let root = Path::new(env!("CARGO_MANIFEST_DIR")).join("test-packages");
        let root = root.join(name);
        let files = desk.snapshot(root.to_str().unwrap());
        let files = files.iter().filter(|(path, _)| path.is_file());
        let entries: Vec<(&str, &[u8])> = files
            .map(|(path, it)| {
                (
                    path.strip_prefix(&root).unwrap().to_str().unwrap(),
                    &it.0[..],
                )
            })
            .collect();
        desk.pack("", &entries);
        desk
    }
}

/// A block of 4096 equal bytes for each letter, and of zeros for `_`.
pub fn blocks(letters: &str) -> Vec<u8> {
    let block = |letter| [if letter == b'_' { 0 } else { letter }; 4096];
    letters.bytes().flat_map(block).collect()
}

pub fn sha1(data: &[u8]) -> String {
    Sha1::of(data).to_string()
}

pub fn bsdiff(old: &[u8], new: &[u8]) -> Vec<u8> {
    let mut patch = Vec::new();
    qbsdiff::Bsdiff::new(old, new).compare(&mut patch).unwrap();
    patch
}
