//! Making an empty filesystem with whichever programs the recovery has, and checking the result.

mod recipes;
mod superblock;

use std::path::Path;

use nix::errno::Errno;
use nix::mount::MsFlags;

use crate::android::programs::{Programs, Refusal, Tool};
use crate::android::{ext4, labels};
use crate::device::{self, Access, Context, File, Mount, System};
use crate::support::text::{shown, shown_path};
use recipes::Recipe;
use superblock::Superblock;

const TRIAL_POINT: &str = "/tmp/edify-format";
/// How much of the spared end is kept aside. Crypto footers have 16 KiB.
const FOOTER_LIMIT: u64 = 4 << 20;
/// A filesystem leaves out a last group that is too short to hold data.
const MOST_LEFT_OUT: u64 = 16 << 20;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Filesystem {
    Ext2,
    Ext3,
    Ext4,
    F2fs,
    Vfat,
}

impl Filesystem {
    pub fn named(name: &[u8]) -> Option<Self> {
        let all = [Self::Ext2, Self::Ext3, Self::Ext4, Self::F2fs, Self::Vfat];
        all.into_iter().find(|kind| kind.name().as_bytes() == name)
    }

    pub fn name(self) -> &'static str {
        match self {
            Self::Ext2 => "ext2",
            Self::Ext3 => "ext3",
            Self::Ext4 => "ext4",
            Self::F2fs => "f2fs",
            Self::Vfat => "vfat",
        }
    }
}

#[derive(Debug, thiserror::Error)]
pub(crate) enum Error {
    #[error(transparent)]
    Device(#[from] device::Error),
    #[error(transparent)]
    BuiltIn(#[from] ext4::Error),
    #[error(transparent)]
    Program(#[from] Refusal),
    /// The filesystem was right, so no other command line would do better.
    #[error(transparent)]
    SecondStep(Refusal),
    #[error("the size {stated} does not suit {device}, which has {available} bytes")]
    UnsuitableSize {
        stated: i64,
        device: String,
        available: u64,
    },
    #[error("cannot wipe {length} bytes of {device}, which has {available}")]
    LongWipe {
        device: String,
        length: u64,
        available: u64,
    },
    #[error("this recovery has no program that makes {0}")]
    NoProgram(&'static str),
    #[error(
        "{0} holds no new filesystem after the formatting.\nIt may be write-protected or worn out."
    )]
    NothingMade(String),
    #[error("the recovery's program made a filesystem of {found} bytes on {device}, not {wanted}")]
    WrongSize {
        device: String,
        wanted: u64,
        found: u64,
    },
    #[error("this kernel cannot mount what the recovery's program made: {0}")]
    Unmountable(#[source] device::Error),
}

/// The size that a script means: 0 is the whole device, and a negative one leaves that much.
pub(crate) fn size_on(device: &Path, available: u64, stated: i64) -> Result<u64, Error> {
    let wanted = match stated {
        1.. => Some(stated.unsigned_abs()),
        _ => available.checked_add_signed(stated),
    };
    // The programs take a count of 0 to mean the whole device.
    let suitable = wanted.filter(|wanted| (4096..=available).contains(wanted));
    suitable.ok_or_else(|| Error::UnsuitableSize {
        stated,
        device: shown_path(device),
        available,
    })
}

pub(crate) fn unsupported(filesystem: &[u8]) -> String {
    format!("the filesystem {} is not supported", shown(filesystem))
}

pub(crate) fn check_wipe(device: &[u8], length: u64, available: u64) -> Result<(), Error> {
    if length > available {
        return Err(Error::LongWipe {
            device: shown(device),
            length,
            available,
        });
    }
    Ok(())
}

/// A filesystem to make.
pub(crate) struct Order<'a> {
    pub programs: Programs<'a>,
    pub filesystem: Filesystem,
    pub device: &'a Path,
    /// As [`size_on`] takes it.
    pub size: i64,
    pub point: Option<&'a Path>,
    pub root_label: Option<&'a [u8]>,
    pub may_discard: bool,
    /// The recovery's Android API level, if it states one.
    pub api_level: Option<u64>,
}

impl Order<'_> {
    /// Makes the filesystem. Returns why its root lacks the label, if it does.
    pub fn make(&self) -> Result<Option<device::Error>, Error> {
        let system = self.programs.system;
        let file = system.open(self.device, Access::Update)?;
        let available = file.size()?;
        let size = size_on(self.device, available, self.size)?;
        if let Some(emptied) = system.pretend_format(self.device) {
            emptied.context("format", self.device)?;
            return Ok(None);
        }
        let footer_start = size.max(available.saturating_sub(FOOTER_LIMIT));
        let footer = read_afresh(&file, footer_start, available - footer_start)?;
        let job = Job {
            order: self,
            system,
            file: &file,
            size,
            is_whole: size == available,
        };
        let before = job.superblock().ok();
        let made = job.make();
        if made.is_err() {
            job.disable_oversized(before.as_ref())?;
        }
        // Some programs clear the device's end, whatever size they are told.
        if read_afresh(&file, footer_start, available - footer_start)? != footer {
            log::warn!("restoring the end of {}", shown_path(self.device));
            file.write_at(&footer, footer_start)?;
            file.sync()?;
        }
        made
    }
}

/// Reads from the medium, and not from what the kernel remembers of it.
fn read_afresh(file: &File, offset: u64, length: u64) -> device::Result<Vec<u8>> {
    let mut data = vec![0; length as usize];
    if length > 0 {
        file.sync()?;
        file.forget_cached()?;
        file.read_at(&mut data, offset)?;
    }
    Ok(data)
}

struct Job<'a> {
    order: &'a Order<'a>,
    system: &'a dyn System,
    file: &'a File,
    size: u64,
    /// Whether nothing of the device is to be spared.
    is_whole: bool,
}

impl Job<'_> {
    fn make(&self) -> Result<Option<device::Error>, Error> {
        if self.order.filesystem != Filesystem::Ext4 {
            return self.make_by_program();
        }
        // The built-in one cannot be this small, so any program is worth a try.
        let is_tiny = self.size < ext4::SMALLEST;
        if is_tiny || self.has_modern_mke2fs() {
            match self.make_by_program() {
                Ok(None) => return Ok(None),
                // Such a policy also forbids writing to what has the label.
                Ok(Some(error)) if is_tiny || is_denial(&error) => return Ok(Some(error)),
                Ok(Some(error)) => log::warn!("{error}"),
                Err(error) => log::warn!("{error}"),
            }
        }
        log::info!("making ext4 without the recovery's programs");
        let make = |label| {
            let before = self.superblock().ok();
            ext4::format(self.file, self.size, label)?;
            self.check_superblock(before.as_ref())
        };
        make(self.order.root_label)?;
        if self.order.root_label.is_none() {
            return Ok(None);
        }
        match self.denied_write()? {
            Some(denial) => make(None).map(|()| Some(denial)),
            None => Ok(None),
        }
    }

    /// An enforcing recovery may write only to a root that has no label.
    fn denied_write(&self) -> device::Result<Option<device::Error>> {
        let probe = Path::new(TRIAL_POINT).join("probe");
        let written = self.while_mounted(|_| {
            self.system
                .make_directory(&probe)
                .context("write to", self.order.device)?;
            self.system
                .remove_directory(&probe)
                .context("delete", &probe)
        })?;
        Ok(written.ok().and_then(Result::err).filter(is_denial))
    }

    /// Before Android 8, mke2fs was not meant for the updater, and its defaults suit no phone.
    fn has_modern_mke2fs(&self) -> bool {
        const ANDROID_8: u64 = 26;
        const SINCE_ANDROID_8: [&str; 4] = [
            "/sbin/mke2fs_static",
            "/sbin/e2fsdroid",
            "/system/bin/e2fsdroid",
            "/system/bin/mke2fs",
        ];
        let is_the_recoverys = |path: &Path| {
            self.system.kind(path).is_some() && self.order.programs.rom_holding(path).is_none()
        };
        match self.order.api_level {
            Some(level) => level >= ANDROID_8,
            None => SINCE_ANDROID_8.iter().map(Path::new).any(is_the_recoverys),
        }
    }

    fn make_by_program(&self) -> Result<Option<device::Error>, Error> {
        let mut first_error = None;
        for recipe in recipes::all(self) {
            for tool in self.order.programs.find(recipe.programs) {
                match self.try_tool(&tool, &recipe) {
                    Some(outcome @ (Ok(_) | Err(Error::SecondStep(_)))) => return outcome,
                    Some(Err(error)) => _ = first_error.get_or_insert(error),
                    None => {}
                }
            }
        }
        Err(first_error.unwrap_or(Error::NoProgram(self.order.filesystem.name())))
    }

    /// Goes through the recipe's command lines until one gives the right result.
    fn try_tool(
        &self,
        tool: &Tool,
        recipe: &Recipe,
    ) -> Option<Result<Option<device::Error>, Error>> {
        let (mut telling_error, mut knows_no_discard) = (None, true);
        for line in &recipe.lines {
            if !line.stops_discards && !self.may_discard() && !knows_no_discard {
                continue;
            }
            let before = self.superblock().ok();
            let ran = self.order.programs.run_tool(tool, &line.arguments)?;
            let is_about_usage = ran.as_ref().is_err_and(Refusal::is_about_usage);
            // A program that knows no way to turn discards off is older than they are.
            knows_no_discard &= is_about_usage || !line.stops_discards;
            let made = ran.map_err(Error::from);
            let error = match made.and_then(|()| self.finish(recipe, before.as_ref())) {
                outcome @ (Ok(_) | Err(Error::SecondStep(_))) => return Some(outcome),
                Err(error) => error,
            };
            log::info!("{error}");
            if telling_error.is_none() || !is_about_usage {
                telling_error = Some(error);
            }
        }
        telling_error.map(Err)
    }

    /// Programs discard the whole device, and so would take its footer too.
    fn may_discard(&self) -> bool {
        self.order.may_discard && self.is_whole
    }

    fn finish(
        &self,
        recipe: &Recipe,
        before: Option<&Superblock>,
    ) -> Result<Option<device::Error>, Error> {
        if self.order.filesystem == Filesystem::Vfat {
            return Ok(None);
        }
        self.check_superblock(before)?;
        if let Some((programs, arguments)) = &recipe.second_step {
            self.order
                .programs
                .run_first(programs, arguments)
                .transpose()
                .map_err(Error::SecondStep)?;
        }
        self.mount_and_label()
    }

    fn superblock(&self) -> device::Result<Superblock> {
        read_afresh(self.file, superblock::OFFSET, superblock::SIZE).map(Superblock)
    }

    /// A script that ignores the failure must not get to mount what covers the footer.
    fn disable_oversized(&self, before: Option<&Superblock>) -> device::Result<()> {
        let now = self.superblock()?;
        let is_oversized = now
            .size_as(self.order.filesystem)
            .is_some_and(|size| size > self.size);
        if is_oversized && before != Some(&now) {
            self.file.zero(superblock::ALL_COPIES)?;
            self.file.sync()?;
        }
        Ok(())
    }

    /// Each new filesystem has a new UUID, so an unchanged superblock is the old one.
    fn check_superblock(&self, before: Option<&Superblock>) -> Result<(), Error> {
        let (superblock, device) = (self.superblock()?, shown_path(self.order.device));
        let found = superblock.size_as(self.order.filesystem);
        let least = self.size - MOST_LEFT_OUT.min(self.size / 4);
        match found.filter(|_| before != Some(&superblock)) {
            None => Err(Error::NothingMade(device)),
            Some(found) if (least..=self.size).contains(&found) => Ok(()),
            Some(found) => Err(Error::WrongSize {
                device,
                wanted: self.size,
                found,
            }),
        }
    }

    /// Proves that this kernel can write to the result. No program labels the root, so this does.
    fn mount_and_label(&self) -> Result<Option<device::Error>, Error> {
        let label = self.order.root_label;
        let set = |point: &Path| {
            label.map_or(Ok(()), |label| labels::set_label(self.system, point, label))
        };
        match self.while_mounted(set)? {
            Ok(labelled) => Ok(labelled.err()),
            Err(error) if is_about_the_contents(&error) => Err(Error::Unmountable(error)),
            // A kernel that lacks the filesystem, or a policy that forbids the mount, proves nothing.
            Err(error) => Ok(label.map(|_| error)),
        }
    }

    /// The inner error is the mount's, and the outer one the unmount's.
    fn while_mounted<T>(&self, work: impl FnOnce(&Path) -> T) -> device::Result<device::Result<T>> {
        let (system, source, point) = (self.system, self.order.device, Path::new(TRIAL_POINT));
        let mount = |filesystem| {
            let request = Mount {
                source,
                point,
                filesystem,
                flags: MsFlags::MS_NOATIME | MsFlags::MS_NODEV,
                data: b"",
            };
            system.mount(&request).context("mount", source)
        };
        let mounted = system.make_directories(point).and_then(|_| {
            mount(self.order.filesystem.name()).or_else(|error| match self.order.filesystem {
                // Busybox's mke2fs makes no journal.
                Filesystem::Ext3 => mount("ext2").map_err(|_| error),
                _ => Err(error),
            })
        });
        let outcome = mounted.map(|()| work(point));
        if outcome.is_ok() {
            system.unmount(point).context("unmount", point)?;
        }
        let _ = system.remove_directory(point);
        Ok(outcome)
    }
}

fn is_denial(error: &device::Error) -> bool {
    error.source.raw_os_error() == Some(Errno::EACCES as i32)
}

fn is_about_the_contents(error: &device::Error) -> bool {
    let errno = error.source.raw_os_error().map(Errno::from_raw);
    let verdicts = [
        Errno::EINVAL,
        Errno::EROFS,
        Errno::EUCLEAN,
        Errno::EBADMSG,
        Errno::EIO,
    ];
    error.action == "mount" && errno.is_some_and(|errno| verdicts.contains(&errno))
}
