//! Making, tuning and wiping filesystems.

use std::ffi::OsString;
use std::os::unix::ffi::OsStringExt;

use super::effects::{Arguments, Effect, Foreseen, Volume};
use super::numbers::{integer, leading_integer};
use super::table::Table;
use super::{Builtin, Form, OnFailure};
use crate::device::Access;
use crate::device::read_back::{Cached, write_checked};
use crate::images::format::{Filesystem, Order, check_wipe, unsupported};
use crate::images::{flash, locate, mount_of};
use crate::recovery::Cause;
use crate::session::{Call, Failure, Outcome, Value};
use crate::support::text::{as_path, decimal, shown, shown_path};

/// What the form with two arguments makes on eMMC.
const OLDEST_FILESYSTEM: &[u8] = b"ext3";

pub const FAMILY: Table = Table {
    title: "Formatting",
    entries: &[
        Builtin {
            name: "format",
            forms: &[
                Form::between(16, 22, "type, location"),
                Form::between(23, 23, "filesystem, partition_type, location"),
                Form::between(40, 40, "filesystem, partition_type, location, size"),
                Form::since(41, "filesystem, partition_type, location, size, point"),
            ],
            summary: "Makes an empty ext2, ext3, ext4, f2fs or vfat filesystem, or erases an `MTD` partition, and gives the location. Size 0 is the whole partition, and a negative size leaves that many bytes at its end. In the oldest form the type is `MTD` or `MMC` (ext3). An unknown filesystem aborts.",
            differences: "[checks the result](android-formats.md#format), spares the partition's end, and labels the root. Makes ext4 by itself where the recovery's programs cannot be relied on. Refuses a mounted partition.",
            on_failure: OnFailure::False,
            run: format,
        }
        .does(format_effect),
        Builtin {
            name: "tune2fs",
            forms: &[Form::since(51, "argument, [argument]...")],
            summary: "Runs `tune2fs` with these arguments, and gives `\"t\"`.",
            differences: "needs the program in the recovery or in `PATH`, where stock has it linked in.",
            on_failure: OnFailure::Abort(Some(Cause::Tune2fs)),
            run: tune2fs,
        }
        .does(|arguments| Effect::Runs([&[Foreseen::of("tune2fs")], arguments.0].concat())),
        Builtin {
            name: "wipe_block_device",
            forms: &[Form::since(50, "device, length")],
            summary: "Discards the device's first bytes, and gives `\"t\"`.",
            differences: "writes zeros where the device cannot or [may not](protocol.md#settings) discard, and always over the first MiB, since a discard may leave data readable.",
            on_failure: OnFailure::False,
            run: wipe_block_device,
        }
        .does(|arguments| Effect::Wipes {
            device: arguments.at(0),
            length: arguments.at(1),
        }),
    ],
};

fn format_effect(arguments: Arguments<'_>) -> Effect {
    let (filesystem, next) = match arguments.count() {
        2 => (Foreseen::of(OLDEST_FILESYSTEM), 0),
        _ => (arguments.at(0), 1),
    };
    let volume = Volume {
        filesystem,
        partition_type: arguments.at(next),
        location: arguments.at(next + 1),
        point: arguments.get(4),
    };
    Effect::Formats {
        volume,
        size: arguments.get(3).unwrap_or(Foreseen::of("0")),
    }
}

/// Old updaters read only the leading digits. A reserve such as `-16k` would then spare no footer.
fn stated_size(text: &[u8]) -> Option<i64> {
    let has_digits = text.iter().any(u8::is_ascii_digit);
    let sloppy = || leading_integer(text).filter(|&size: &i64| size >= 0);
    integer(text).or_else(sloppy).or((!has_digits).then_some(0))
}

fn format(call: &mut Call<'_, '_>) -> Outcome {
    let (filesystem, next) = match call.count() {
        2 => (OLDEST_FILESYSTEM.to_vec(), 0),
        _ => (call.required(0, "the filesystem")?, 1),
    };
    let (partition_type, location) = (
        call.required(next, "the partition type")?,
        call.required(next + 1, "the location")?,
    );
    let size: i64 = if call.count() > 3 {
        call.parsed(3, "a size in bytes", stated_size)?
    } else {
        0
    };
    let point = if call.count() > 4 {
        Some(call.path(4, "the mount point")?)
    } else {
        None
    };
    let (session, system) = (&*call.session, call.session.system);
    if call.count() == 2 && !matches!(&partition_type[..], b"MTD" | b"MMC" | b"EMMC") {
        let found = shown(partition_type);
        return Err(call.bad_argument(format!("expected the type MTD or MMC, found \"{found}\"")));
    }
    let filesystem = match Filesystem::named(&filesystem) {
        _ if partition_type == b"MTD" => None,
        None => return Err(call.halt(unsupported(&filesystem), None).into()),
        known => known,
    };
    let device = locate(system, &partition_type, &location)?;
    if let Some(mounted) = mount_of(system, &device) {
        let (device, point) = (shown_path(device), shown_path(mounted.point));
        return Err(
            Failure::new(format!("{device} is mounted on {point}: unmount it first")).into(),
        );
    }
    let Some(filesystem) = filesystem else {
        if let Some(worn) = flash::Partition::open(system, &location)?.erase_what_it_can()? {
            call.report(Failure::new(worn));
        }
        return Ok(Value::Text(location));
    };
    let api_level = session.property(b"ro.build.version.sdk");
    let order = Order {
        programs: session.programs(),
        filesystem,
        device: &device,
        size,
        point: point.as_deref(),
        root_label: point
            .as_deref()
            .and_then(|point| session.file_contexts().lookup(point)),
        may_discard: session.may_discard,
        api_level: api_level.as_deref().and_then(decimal),
    };
    if let Some(error) = order.make()? {
        let device = shown_path(device);
        let warning = format!("Warning: the root of {device} has no SELinux label: {error}");
        call.session.pipe.print(warning);
    }
    Ok(Value::Text(location))
}

fn tune2fs(call: &mut Call<'_, '_>) -> Outcome {
    let arguments: Vec<OsString> = call
        .texts_from(0)?
        .into_iter()
        .map(OsString::from_vec)
        .collect();
    let ran = call.session.programs().run_first(&["tune2fs"], &arguments);
    ran.ok_or_else(|| Failure::new("this recovery has no tune2fs program"))??;
    Ok(Value::truth(true))
}

fn wipe_block_device(call: &mut Call<'_, '_>) -> Outcome {
    const STEP: u64 = 1 << 20;
    let name = call.text(0)?;
    let length = call.text(1)?;
    let not_a_length = || {
        Failure::new(format!(
            "expected a length in bytes, found \"{}\"",
            shown(&length)
        ))
    };
    let length: u64 = leading_integer(&length).ok_or_else(not_a_length)?;
    let device = call.session.system.open(as_path(&name), Access::Update)?;
    check_wipe(&name, length, device.size()?)?;
    let is_discarded = length > 0 && device.discard(0..length)?;
    let end = if is_discarded {
        length.min(STEP)
    } else {
        length
    };
    let (resources, zeros) = (
        call.session.options.resources,
        vec![0; end.min(STEP) as usize],
    );
    write_checked(&device, resources, end, Cached::Release, |mut output| {
        for at in (0..end).step_by(STEP as usize) {
            output.write_at(&zeros[..(end - at).min(STEP) as usize], at)?;
        }
        output.sync()
    })?;
    Ok(Value::truth(true))
}

#[test]
fn a_sloppy_size_is_read_as_old_updaters_did_unless_it_is_a_reserve() {
    let sizes = [
        "",
        "auto",
        "8388608b",
        "-16384",
        "-16k",
        "99999999999999999999",
    ];
    let expected = [Some(0), Some(0), Some(8 << 20), Some(-16384), None, None];
    assert_eq!(sizes.map(|text| stated_size(text.as_bytes())), expected);
}
