//! A package author's folder, and the `edify` tool run in it.

use std::fs;
use std::path::PathBuf;
use std::process::Command;

pub const X86_64: u16 = 62;
pub const AARCH64: u16 = 183;
pub const ARM: u16 = 40;

pub struct Workshop(tempfile::TempDir);

#[derive(Debug)]
pub struct Outcome {
    pub status: i32,
    pub stdout: String,
    pub stderr: String,
}

impl Workshop {
    /// It has a stand-in for the default updater, and a copy of no other.
    pub fn new() -> Self {
        let workshop = Self(tempfile::tempdir().unwrap());
        workshop.write("dist/update-binary-aarch64", program(AARCH64, &[]));
        workshop
    }

    pub fn path(&self, name: &str) -> PathBuf {
        self.0.path().join(name)
    }

    pub fn write(&self, name: &str, data: impl AsRef<[u8]>) {
        fs::create_dir_all(self.path(name).parent().unwrap()).unwrap();
        fs::write(self.path(name), data).unwrap();
    }

    pub fn read(&self, name: &str) -> Vec<u8> {
        fs::read(self.path(name)).unwrap()
    }

    /// The arguments are split at spaces.
    pub fn command(&self, program: &str, arguments: &str) -> Command {
        let mut command = Command::new(program);
        command
            .args(arguments.split(' '))
            .current_dir(self.0.path());
        command.env_remove("CLICOLOR_FORCE").env_remove("NO_COLOR");
        command
    }

    pub fn edify_command(&self, arguments: &str) -> Command {
        self.command(env!("CARGO_BIN_EXE_edify"), arguments)
    }

    pub fn edify(&self, arguments: &str) -> Outcome {
        Outcome::of(&mut self.edify_command(arguments))
    }

    #[track_caller]
    pub fn tool(&self, program: &str, arguments: &str) -> Outcome {
        Outcome::of(&mut self.command(program, arguments)).succeeded()
    }
}

impl Outcome {
    pub fn of(command: &mut Command) -> Self {
        let output = command.output().unwrap();
        Self {
            status: output.status.code().unwrap(),
            stdout: String::from_utf8_lossy(&output.stdout).into(),
            stderr: String::from_utf8_lossy(&output.stderr).into(),
        }
    }

    #[track_caller]
    pub fn succeeded(self) -> Self {
        assert_eq!(self.status, 0, "{self:?}");
        self
    }

    #[track_caller]
    pub fn failed_with(&self, message: &str) {
        assert_eq!(
            (self.status, &*self.stderr),
            (1, &*format!("error: {message}\n"))
        );
    }
}

/// The headers of an ELF program that has one loaded segment, and more of these types. Each holds
/// what a dynamic segment would take for the name of a library.
pub fn program(machine: u16, more_segments: &[u32]) -> Vec<u8> {
    let (word, header, stride) = if machine == ARM {
        (4, 52, 32)
    } else {
        (8, 64, 56)
    };
    let count = 1 + more_segments.len();
    let data = header + count * stride;
    let mut file = vec![0; data + 2 * word];
    let mut put =
        |at: usize, value: usize| file[at..at + 2].copy_from_slice(&(value as u16).to_le_bytes());
    put(18, machine.into());
    put(24 + word, header);
    put(30 + 3 * word, stride);
    put(32 + 3 * word, count);
    put(data, 1);
    for (index, kind) in [1].iter().chain(more_segments).enumerate() {
        let at = header + index * stride;
        put(at, *kind as usize);
        put(at + word, data);
        put(at + 4 * word, 2 * word);
    }
    file[..6].copy_from_slice(&[0x7f, b'E', b'L', b'F', word as u8 / 4, 1]);
    file
}
