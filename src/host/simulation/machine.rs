//! The seam's mounts, programs and reboots, all of which are only pretended.

use std::ffi::OsString;
use std::io;
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::Duration;

use nix::errno::Errno;
use nix::mount::MsFlags;

use super::nodes::{Node, TOOLS};
use super::{Partition, Simulation};
use crate::device::{Exit, Files, Flash, Kind, Machine, Mount, Mounted, Program, System};
use crate::host::steps::program_writes_partition;
use crate::support::parallel::lock;
use crate::support::text::{shown, shown_path};

impl Simulation {
    fn partition_at(&self, path: &Path) -> Option<Arc<Partition>> {
        match self.node(&self.resolve(path, true).ok()?) {
            Node::Partition(name) => Some(self.device(&name)),
            _ => None,
        }
    }

    /// Where a partition's files are: by the script, else by an earlier run, else by custom.
    fn point_of(&self, partition: &Partition) -> Option<PathBuf> {
        let key = partition.name.to_ascii_lowercase();
        let recorded = || lock(&self.records).points.get(&partition.name).cloned();
        let customary = || match key.as_str() {
            "userdata" => Some("/data".into()),
            "system" | "vendor" | "product" | "cache" | "data" => Some(Path::new("/").join(&key)),
            _ => None,
        };
        let stated = self.settings.survey.points.get(&key).cloned();
        let point = self.canonical(&stated.or_else(recorded).or_else(customary)?);
        point.ok().filter(|point| point.parent().is_some())
    }

    /// Empties a partition's image and its files.
    pub(super) fn format(&self, partition: &Partition) -> io::Result<()> {
        let name = &partition.name;
        self.pretend(format!(
            "to format {name}: it is empty, without a filesystem"
        ));
        partition.clear()?;
        let Some(point) = self.point_of(partition) else {
            return Ok(());
        };
        let walked = (self as &dyn System).walk(&point, &mut |path, metadata| {
            if path == point {
                return Ok(());
            }
            self.remember(path);
            lock(&self.records).files.remove(path);
            let removed = match metadata.kind {
                Kind::Directory => std::fs::remove_dir(self.on_host(path)),
                _ => std::fs::remove_file(self.on_host(path)),
            };
            crate::device::Context::context(removed, "delete", path)
        });
        walked.map_err(io::Error::other)
    }

    /// Fails as a phone would if a program that the package brings is missing or has no x bit.
    fn check_program(&self, path: &Path) -> io::Result<()> {
        if !path.starts_with("/tmp") || lock(&self.events).has_skipped_program {
            return Ok(());
        }
        match self.metadata(path)? {
            found if found.kind == Kind::File && found.mode & 0o111 != 0 => Ok(()),
            _ => Err(Errno::EACCES.into()),
        }
    }

    /// Many scripts mount with busybox and then use `is_mounted`, `unmount` or `format`.
    fn follow_mount_command(&self, words: &[&Path]) {
        let is = |word: &Path, name: &str| word.file_name().is_some_and(|found| found == name);
        let has = |name| words.iter().take(2).any(|word| is(word, name));
        let Some(last) = words.last().filter(|_| has("mount") || has("umount")) else {
            return;
        };
        let point = self.resolve(last, true).unwrap_or_default();
        let mounts = &mut lock(&self.events).mounts;
        if has("umount") {
            mounts.retain(|mounted| mounted.point != point && mounted.source != *last);
        } else if last.is_absolute() && mounts.iter().all(|mounted| mounted.point != point) {
            mounts.push(Mounted {
                source: "unknown".into(),
                point,
                filesystem: "auto".into(),
                read_only: false,
            });
        }
    }
}

impl Machine for Simulation {
    fn mount(&self, mount: &Mount<'_>) -> io::Result<()> {
        let (point, partition) = (
            self.canonical(mount.point)?,
            self.partition_at(mount.source),
        );
        if self.metadata(&point)?.kind != Kind::Directory {
            return Err(Errno::ENOTDIR.into());
        }
        let needs_device = !matches!(mount.filesystem, "tmpfs" | "ubifs" | "proc" | "sysfs");
        if partition.is_none() && needs_device {
            self.metadata(mount.source)?;
        }
        let name = match partition {
            Some(partition) => {
                let points = &mut lock(&self.records).points;
                points.insert(partition.name.clone(), point.clone());
                partition.name.clone()
            }
            None => shown_path(mount.source),
        };
        let place = shown_path(&point);
        self.pretend(format!(
            "to mount {name} on {place}, with files{place} as its files"
        ));
        let mounts = &mut lock(&self.events).mounts;
        if mount.flags.contains(MsFlags::MS_REMOUNT) {
            mounts.retain(|mounted| mounted.point != point);
        }
        mounts.push(Mounted {
            source: mount.source.into(),
            point,
            filesystem: mount.filesystem.into(),
            read_only: mount.flags.contains(MsFlags::MS_RDONLY),
        });
        Ok(())
    }

    fn unmount(&self, point: &Path) -> io::Result<()> {
        let mounts = &mut lock(&self.events).mounts;
        let index = mounts.iter().rposition(|mounted| mounted.point == point);
        mounts.remove(index.ok_or(Errno::EINVAL)?);
        Ok(())
    }

    fn mounts(&self) -> io::Result<Vec<Mounted>> {
        Ok(lock(&self.events).mounts.clone())
    }

    fn run(&self, program: &Program<'_>) -> io::Result<Exit> {
        let arguments = program.arguments.iter().map(Path::new);
        let words: Vec<&Path> = [program.path].into_iter().chain(arguments).collect();
        let answer = self
            .settings
            .facts
            .answer(program.path.as_os_str().as_bytes());
        let status: u8 = answer.and_then(|status| status.parse().ok()).unwrap_or(0);
        self.check_program(program.path)?;
        if status == 0 {
            self.follow_mount_command(&words);
        }
        lock(&self.events).has_skipped_program = true;
        let line: Vec<&[u8]> = words
            .iter()
            .map(|word| word.as_os_str().as_bytes())
            .collect();
        let is_write = status == 0 && program_writes_partition(line.iter().copied());
        lock(&self.events).skipped_writes += usize::from(is_write);
        let line = shown(line.join(&b' '));
        let line = line.strip_prefix(&format!("{TOOLS}/")).unwrap_or(&line);
        self.pretend(format!("to run {line}, with exit status {status}"));
        Ok(Exit {
            wait_status: i32::from(status) << 8,
            ..Exit::default()
        })
    }

    fn pretend_format(&self, device: &Path) -> Option<io::Result<()>> {
        Some(self.format(&*self.partition_at(device)?))
    }

    fn environment(&self, name: &str) -> Option<OsString> {
        (name == "PATH").then(|| TOOLS.into())
    }

    fn open_flash(&self, number: u32) -> io::Result<Box<dyn Flash>> {
        self.open_chip(number)
    }

    fn sleep(&self, duration: Duration) {
        self.pretend(format!("to sleep for {} s", duration.as_secs()));
    }

    fn reboot(&self, target: &[u8]) -> io::Result<()> {
        self.pretend(match target {
            b"" => "to reboot".into(),
            _ => format!("to reboot to {}", shown(target)),
        });
        let mut events = lock(&self.events);
        events.mounts.clear();
        events.has_rebooted = true;
        Ok(())
    }
}
