//! Mounting and unmounting.

use std::path::Path;

use nix::mount::MsFlags;

use super::effects::{Arguments, Effect, Foreseen, Volume};
use super::table::Table;
use super::{Builtin, Form, OnFailure};
use crate::android::partition_names::is_same_device;
use crate::android::superblock::probe;
use crate::device::{self, Context, Kind, Mount, Mounted, System};
use crate::images::{locate, mounted_on};
use crate::session::{Call, Failure, Outcome, Value};
use crate::support::text::{as_path, shown, shown_path};

pub const FAMILY: Table = Table {
    title: "Mounts",
    entries: &[
        Builtin {
            name: "mount",
            forms: &[
                Form::between(16, 22, "type, location, point"),
                Form::since(23, "filesystem, partition_type, location, point"),
                Form::since(50, "filesystem, partition_type, location, point, options"),
            ],
            summary: "Mounts a partition, making the mount point if need be, and gives the point. The location is a path, a [bare name](language.md#bare-names), or for `UBI` a volume's name. In the oldest form the type is a filesystem, `MTD` (yaffs2) or `MMC` (ext3). Without flags among the options, the flags are `noatime,nodev,nodiratime`.",
            differences: "succeeds if the partition is mounted there already, making it writable or read-only as asked. Tries the filesystem that the partition really has when the stated one fails. A UBI volume's device must be attached already. yaffs2 has not been tried.",
            on_failure: OnFailure::False,
            run: mount,
        }
        .does(mount_effect),
        Builtin {
            name: "is_mounted",
            forms: &[Form::always("point")],
            summary: "Gives the point if something is mounted on it.",
            differences: "",
            on_failure: OnFailure::False,
            run: |call| {
                let point = call.required(0, "the mount point")?;
                require_mounted(call.session.system, as_path(&point))?;
                Ok(Value::Text(point))
            },
        }
        .does(|_| Effect::Asks),
        Builtin {
            name: "unmount",
            forms: &[Form::always("point")],
            summary: "Unmounts, and gives the point. A filesystem that stays mounted, as a busy one does, is reported and gives the point too.",
            differences: "syncs a filesystem that stays mounted. One that is not mounted fails without a word on the screen.",
            on_failure: OnFailure::False,
            run: unmount,
        }
        .does(|arguments| Effect::Unmounts(arguments.at(0))),
    ],
};

fn mount_effect(arguments: Arguments<'_>) -> Effect {
    let first = arguments.at(0);
    let (filesystem, partition_type, next) =
        match (arguments.count(), first.text().and_then(implied_filesystem)) {
            (3, Some(implied)) => (Foreseen::of(implied), first, 1),
            (3, None) => (first, Foreseen::of(""), 1),
            _ => (first, arguments.at(1), 2),
        };
    Effect::Mounts(Volume {
        filesystem,
        partition_type,
        location: arguments.at(next),
        point: arguments.get(next + 1),
    })
}

/// The filesystem that a partition type stands for in the oldest form.
fn implied_filesystem(partition_type: &[u8]) -> Option<&'static [u8]> {
    match partition_type {
        b"MTD" => Some(b"yaffs2"),
        b"MMC" | b"EMMC" => Some(b"ext3"),
        _ => None,
    }
}

const FLAGS: [(&str, MsFlags); 15] = [
    ("defaults", MsFlags::empty()),
    ("rw", MsFlags::empty()),
    ("ro", MsFlags::MS_RDONLY),
    ("noatime", MsFlags::MS_NOATIME),
    ("nodiratime", MsFlags::MS_NODIRATIME),
    ("nodev", MsFlags::MS_NODEV),
    ("noexec", MsFlags::MS_NOEXEC),
    ("nosuid", MsFlags::MS_NOSUID),
    ("remount", MsFlags::MS_REMOUNT),
    ("bind", MsFlags::MS_BIND),
    ("rec", MsFlags::MS_REC),
    ("private", MsFlags::MS_PRIVATE),
    ("shared", MsFlags::MS_SHARED),
    ("slave", MsFlags::MS_SLAVE),
    ("unbindable", MsFlags::MS_UNBINDABLE),
];

/// Splits options into the kernel's flags and the filesystem's own.
fn parse_options(options: &[u8]) -> (MsFlags, Vec<u8>) {
    let (mut flags, mut data) = (None, Vec::new());
    for option in options
        .split(|&byte| byte == b',')
        .filter(|option| !option.is_empty())
    {
        match FLAGS.iter().find(|(name, _)| name.as_bytes() == option) {
            Some(&(_, flag)) => *flags.get_or_insert(MsFlags::empty()) |= flag,
            None => data.push(option),
        }
    }
    let usual = MsFlags::MS_NOATIME | MsFlags::MS_NODEV | MsFlags::MS_NODIRATIME;
    (flags.unwrap_or(usual), data.join(&b','))
}

fn require_mounted(system: &dyn System, point: &Path) -> Result<Mounted, Failure> {
    let missing = || Failure::new(format!("{} is not mounted", shown_path(point))).routine();
    mounted_on(system, point)?.ok_or_else(missing)
}

fn mount(call: &mut Call<'_, '_>) -> Outcome {
    let first = call.required(0, "the type")?;
    let (filesystem, partition_type, next) = match (call.count(), implied_filesystem(&first)) {
        (3, Some(implied)) => (implied.to_vec(), first, 1),
        (3, None) => (first, Vec::new(), 1),
        _ => (first, call.required(1, "the partition type")?, 2),
    };
    let location = call.required(next, "the location")?;
    let name = call.required(next + 1, "the mount point")?;
    let (flags, data) = parse_options(&if call.count() == 5 {
        call.text(4)?
    } else {
        Vec::new()
    });
    let (session, point, filesystem) = (&mut *call.session, as_path(&name), shown(filesystem));
    session.notes.failed_mounts.insert(point.to_owned());
    let source = locate(session.system, &partition_type, &location)?;
    session.make_directories(point)?;
    let request = Mount {
        source: &source,
        point,
        filesystem: &filesystem,
        flags,
        data: &data,
    };
    if partition_type == b"MTD" {
        mount_flash(session.system, &request)?;
    } else {
        mount_device(session.system, &request)?;
    }
    session.notes.failed_mounts.remove(point);
    Ok(Value::Text(name))
}

fn mount_device(system: &dyn System, request: &Mount<'_>) -> Result<(), Failure> {
    let Mount {
        source,
        point,
        filesystem,
        flags,
        ..
    } = *request;
    let changes_mount = MsFlags::MS_REMOUNT
        | MsFlags::MS_PRIVATE
        | MsFlags::MS_SHARED
        | MsFlags::MS_SLAVE
        | MsFlags::MS_UNBINDABLE;
    let present = mounted_on(system, point)
        .ok()
        .flatten()
        .filter(|_| !flags.intersects(changes_mount));
    let attempt = match present.filter(|present| is_same_device(system, &present.source, source)) {
        Some(present) if present.read_only == flags.contains(MsFlags::MS_RDONLY) => Ok(()),
        Some(_) => system.mount(&Mount {
            flags: flags | MsFlags::MS_REMOUNT,
            data: b"",
            ..request.clone()
        }),
        None => system.mount(request),
    };
    let Err(error) = attempt else {
        return Ok(());
    };
    let probed = probe(system, source);
    for &other in probed.iter().filter(|&&other| other != filesystem) {
        // The options were meant for the stated filesystem, so another may not know them.
        let options = [request.data, b""]
            .into_iter()
            .take(if probed.contains(&filesystem) { 1 } else { 2 });
        if options.into_iter().any(|data| {
            system
                .mount(&Mount {
                    filesystem: other,
                    data,
                    ..request.clone()
                })
                .is_ok()
        }) {
            log::warn!(
                "mounted {} as {other}, not {filesystem}",
                shown_path(source)
            );
            return Ok(());
        }
    }
    let hint = match probed.first() {
        None if system.kind(source) == Some(Kind::BlockDevice) => {
            "\nIt holds no filesystem known here: it may be unformatted or encrypted.".into()
        }
        Some(actual) if !probed.contains(&filesystem) => {
            format!("\nIt holds {actual}, which did not mount either.")
        }
        _ => String::new(),
    };
    let (source, point, reason) = (
        shown_path(source),
        shown_path(point),
        device::reason(&error),
    );
    Err(Failure::new(format!(
        "cannot mount {source} on {point} as {filesystem}: {reason}{hint}"
    )))
}

fn mount_flash(system: &dyn System, request: &Mount<'_>) -> Result<(), Failure> {
    if let Err(failure) = mount_device(system, request) {
        let read_only = Mount {
            flags: request.flags | MsFlags::MS_RDONLY,
            ..request.clone()
        };
        log::warn!("trying read-only, because {}", failure.message);
        return system.mount(&read_only).map_err(|_| failure);
    }
    // A fresh yaffs2 has a root that cannot be entered.
    let point = request.point;
    let mode = system.metadata(point).context("find", point)?.mode;
    let searchable = mode | (mode & 0o444) >> 2;
    if searchable != mode {
        system
            .set_mode(point, searchable)
            .context("set the mode of", point)?;
    }
    Ok(())
}

fn unmount(call: &mut Call<'_, '_>) -> Outcome {
    let (name, system) = (call.required(0, "the mount point")?, call.session.system);
    let point = require_mounted(system, as_path(&name))?.point;
    if let Err(error) = system.unmount(&point).context("unmount", &point) {
        // What matters to the install is that its files reach the partition.
        let synced = system.sync_filesystem(&point).context("sync", &point);
        let mut failure = Failure::from(error);
        if synced.is_ok() {
            failure.message += "\nIt stays mounted, and its files have been synced.";
        }
        call.report(failure);
        synced?;
    }
    Ok(Value::Text(name))
}
