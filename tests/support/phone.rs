//! The real binary, in a private root with loop devices.

use std::fs;
use std::path::{Path, PathBuf};
use std::process::Command;

use super::pipe::Seen;

/// The command line that recovery would use, with the pipe going to a file.
pub const UPDATER: &str = "/tmp/update-binary 3 3 /tmp/package.zip 3>/tmp/pipe 2>>/tmp/log >&2";

pub struct Phone {
    folder: tempfile::TempDir,
    partitions: Vec<String>,
}

impl Phone {
    /// `UPDATE_BINARY` names another build to test, such as the static one.
    pub fn new(package: &[u8]) -> Self {
        let phone = Self {
            folder: tempfile::tempdir().unwrap(),
            partitions: Vec::new(),
        };
        let updater =
            std::env::var("UPDATE_BINARY").unwrap_or(env!("CARGO_BIN_EXE_update-binary").into());
        phone.write("tmp/package.zip", package);
        fs::copy(updater, phone.path("tmp/update-binary")).unwrap();
        phone
    }

    /// Where a path of the phone is on this machine.
    pub fn path(&self, inside: &str) -> PathBuf {
        self.folder.path().join("root").join(inside)
    }

    pub fn write(&self, inside: &str, data: impl AsRef<[u8]>) {
        fs::create_dir_all(self.path(inside).parent().unwrap()).unwrap();
        fs::write(self.path(inside), data).unwrap();
    }

    pub fn image(&self, partition: &str) -> PathBuf {
        self.folder.path().join(partition)
    }

    pub fn add_partition(&mut self, name: &str, data: &[u8]) {
        fs::write(self.image(name), data).unwrap();
        self.partitions.push(name.into());
    }

    pub fn add_empty_partition(&mut self, name: &str, mebibytes: u64) {
        self.add_partition(name, b"");
        fs::File::create(self.image(name))
            .unwrap()
            .set_len(mebibytes << 20)
            .unwrap();
    }

    pub fn partition(&self, name: &str) -> Vec<u8> {
        fs::read(self.image(name)).unwrap()
    }

    /// Runs shell commands on the phone, and returns their output. Mounts end with them.
    #[track_caller]
    pub fn shell(&self, commands: &str) -> String {
        let partitions = self
            .partitions
            .iter()
            .map(|name| format!("{name}={}", self.image(name).display()));
        let output =
            Command::new(Path::new(env!("CARGO_MANIFEST_DIR")).join("scripts/private-root"))
                .arg(self.path(""))
                .args(partitions)
                .args(["--", "/sbin/sh", "-ec", commands])
                .output()
                .unwrap();
        let log = fs::read(self.path("tmp/log")).unwrap_or_default();
        let (errors, log) = (
            String::from_utf8_lossy(&output.stderr),
            String::from_utf8_lossy(&log),
        );
        assert!(output.status.success(), "{commands}\n{errors}\n{log}");
        String::from_utf8_lossy(&output.stdout).into()
    }

    /// Installs between two runs of shell commands, and returns the output of those too.
    #[track_caller]
    pub fn install_between(&self, before: &str, after: &str) -> (Seen, String) {
        let output = self.shell(&format!(
            "{before}\nstatus=0; {UPDATER} || status=$?\necho $status >/tmp/status\n{after}"
        ));
        let status = fs::read_to_string(self.path("tmp/status"))
            .unwrap()
            .trim()
            .parse()
            .unwrap();
        (
            Seen::new(status, &fs::read(self.path("tmp/pipe")).unwrap()),
            output,
        )
    }

    #[track_caller]
    pub fn install(&self) -> Seen {
        self.install_between("", "").0
    }
}
