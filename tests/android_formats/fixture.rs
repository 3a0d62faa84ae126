//! A phone that is a temporary folder. It only takes notes when asked to sleep or reboot.

use std::cell::RefCell;
use std::ffi::{CStr, OsString};
use std::path::{Path, PathBuf};
use std::process::Command;
use std::sync::Mutex;
use std::time::Duration;
use std::{fs, io};

use edify::device::{Access, Files, Linux, Machine, Metadata, Storage};
use nix::errno::Errno;

pub struct Phone {
    root: tempfile::TempDir,
    pub workspace: Option<String>,
    /// As an enforcing policy does for the property store.
    pub denies_listing: bool,
    /// What the reboot call and setting an attribute fail with.
    pub refusal: Option<Errno>,
    /// The label of every file.
    pub label: Mutex<Option<Vec<u8>>>,
    pub events: Mutex<Vec<String>>,
}

impl Phone {
    pub fn new() -> Self {
        Self {
            root: tempfile::tempdir().unwrap(),
            workspace: None,
            denies_listing: false,
            refusal: None,
            label: Mutex::default(),
            events: Mutex::default(),
        }
    }

    pub fn path(&self, path: impl AsRef<Path>) -> PathBuf {
        let relative = path.as_ref().strip_prefix("/").unwrap();
        self.root.path().join(relative)
    }

    /// Returns where the file really is.
    pub fn put(&self, path: &str, contents: impl AsRef<[u8]>) -> PathBuf {
        let path = self.path(path);
        fs::create_dir_all(path.parent().unwrap()).unwrap();
        fs::write(&path, contents).unwrap();
        path
    }

    fn consent(&self) -> io::Result<()> {
        self.refusal.map_or(Ok(()), |errno| Err(errno.into()))
    }
}

macro_rules! never_called {
    ($($name:ident($($argument:ty),*) -> $result:ty;)*) => {$(
        fn $name(&self, $(_: $argument),*) -> io::Result<$result> {
            panic!("unexpected call of {}", stringify!($name))
        }
    )*};
}

impl Files for Phone {
    fn open_storage(&self, path: &Path, access: Access) -> io::Result<Box<dyn Storage>> {
        Linux.open_storage(&self.path(path), access)
    }

    fn metadata(&self, path: &Path) -> io::Result<Metadata> {
        Linux.metadata(&self.path(path))
    }

    fn list(&self, directory: &Path) -> io::Result<Vec<OsString>> {
        if self.denies_listing {
            return Err(Errno::EACCES.into());
        }
        Linux.list(&self.path(directory))
    }

    fn attribute(&self, _: &Path, name: &CStr) -> io::Result<Option<Vec<u8>>> {
        assert_eq!(name, c"security.selinux");
        Ok(self.label.lock().unwrap().clone())
    }

    fn set_attribute(&self, _: &Path, name: &CStr, value: Option<&[u8]>) -> io::Result<()> {
        assert_eq!(name, c"security.selinux");
        self.consent()?;
        *self.label.lock().unwrap() = value.map(<[u8]>::to_vec);
        Ok(())
    }

    never_called! {
        symlink_metadata(&Path) -> Metadata;
        canonical(&Path) -> PathBuf;
        make_directory(&Path) -> ();
        remove_directory(&Path) -> ();
        remove_file(&Path) -> ();
        rename(&Path, &Path) -> ();
        symlink(&Path, &Path) -> ();
        set_owner(&Path, Option<u32>, Option<u32>) -> ();
        set_mode(&Path, u32) -> ();
        set_times(&Path, u32) -> ();
        sync_directory(&Path) -> ();
        sync_filesystem(&Path) -> ();
        free_space(&Path) -> u64;
    }
}

impl Machine for Phone {
    fn environment(&self, name: &str) -> Option<OsString> {
        assert_eq!(name, "ANDROID_PROPERTY_WORKSPACE");
        self.workspace.clone().map(OsString::from)
    }

    fn open_inherited(&self, descriptor: i32) -> io::Result<Box<dyn Storage>> {
        Linux.open_inherited(descriptor)
    }

    fn ask_service(
        &self,
        socket: &Path,
        request: &[u8],
        reply: &mut [u8],
        patience: Duration,
    ) -> io::Result<usize> {
        Linux.ask_service(&self.path(socket), request, reply, patience)
    }

    fn sleep(&self, duration: Duration) {
        self.events
            .lock()
            .unwrap()
            .push(format!("sleep {duration:?}"));
    }

    fn reboot(&self, target: &[u8]) -> io::Result<()> {
        self.events
            .lock()
            .unwrap()
            .push(format!("reboot {}", target.escape_ascii()));
        self.consent()
    }
}

thread_local!(static WARNINGS: RefCell<Vec<String>> = RefCell::default());

struct Recorder;

impl log::Log for Recorder {
    fn enabled(&self, _: &log::Metadata<'_>) -> bool {
        true
    }

    fn log(&self, record: &log::Record<'_>) {
        WARNINGS.with_borrow_mut(|warnings| warnings.push(record.args().to_string()));
    }

    fn flush(&self) {}
}

/// The result of `action`, and the warnings that it logs.
pub fn with_warnings<T>(action: impl FnOnce() -> T) -> (T, Vec<String>) {
    // Another test may have installed it already.
    let _ = log::set_logger(&Recorder);
    log::set_max_level(log::LevelFilter::Warn);
    WARNINGS.take();
    (action(), WARNINGS.take())
}

/// The output of a command that has to succeed.
pub fn output_of(command: &mut Command) -> String {
    let output = command.output().unwrap();
    let stdout = String::from_utf8_lossy(&output.stdout);
    let stderr = String::from_utf8_lossy(&output.stderr);
    assert!(output.status.success(), "{command:?}\n{stdout}{stderr}");
    stdout.into_owned()
}

/// A copy with a few bytes or words changed, and sometimes cut short.
pub fn mutated(original: &[u8], random: &mut fastrand::Rng) -> Vec<u8> {
    let mut bytes = original.to_vec();
    for _ in 0..random.usize(1..6) {
        let at = random.usize(..bytes.len() - 4);
        match random.u8(..3) {
            0 => bytes[at] = random.u8(..),
            1 => bytes[at & !3..][..4].fill(0xff),
            _ => bytes[at & !3..][..4].copy_from_slice(&(4 * random.u32(..99)).to_le_bytes()),
        }
    }
    if random.u8(..4) == 0 {
        bytes.truncate(random.usize(..bytes.len()));
    }
    bytes
}
