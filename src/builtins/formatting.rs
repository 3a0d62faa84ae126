//! Making, tuning and wiping filesystems.

use std::ffi::OsString;
use std::os::unix::ffi::OsStringExt;
use std::path::Path;

use super::machine::{find_programs, run};
use super::mounts::{locate, mount_of};
use super::numbers::integer;
use super::{Builtin, Family, Form, OnFailure};
use crate::android::ext4;
use crate::device::{Access, Exit};
use crate::images::flash;
use crate::recovery::Cause;
use crate::session::{Call, Failure, Outcome, Session, Value};
use crate::support::text::{as_path, shown, shown_path};

pub const FAMILY: Family = Family {
    title: "Formatting",
    builtins: &[
        Builtin {
            name: "format",
            forms: &[
                Form::between(16, 22, "type, location"),
                Form::between(23, 23, "filesystem, partition_type, location"),
                Form::between(40, 40, "filesystem, partition_type, location, size"),
                Form::since(41, "filesystem, partition_type, location, size, point"),
            ],
            summary: "Makes an empty ext2, ext3, ext4, f2fs or vfat filesystem, or erases an `MTD` partition, and gives the location. Size 0 is the whole partition, and a negative size leaves that many bytes at its end. In the oldest form the type is `MTD` or `MMC` (ext3). An unknown filesystem aborts.",
            differences: "uses the programs of any era's recovery, else those in `PATH`, and makes ext4 by itself where there are none. Refuses a mounted partition.",
            on_failure: OnFailure::False,
            run: format,
        },
        Builtin {
            name: "tune2fs",
            forms: &[Form::since(51, "argument, [argument]...")],
            summary: "Runs `tune2fs` with these arguments, and gives `\"t\"`.",
            differences: "needs the program in the recovery or in `PATH`, where stock has it linked in.",
            on_failure: OnFailure::Abort(Some(Cause::Tune2fs)),
            run: tune2fs,
        },
        Builtin {
            name: "wipe_block_device",
            forms: &[Form::since(50, "device, length")],
            summary: "Discards the device's first bytes, and gives `\"t\"`.",
            differences: "writes zeros where the device cannot discard, and always over the first MiB, since a discard may leave data readable.",
            on_failure: OnFailure::False,
            run: wipe_block_device,
        },
    ],
};

/// Runs the first of these programs that starts. Returns false if there is none.
fn run_tool(
    session: &Session<'_>,
    names: &[&str],
    arguments: &[OsString],
) -> Result<bool, Failure> {
    for path in find_programs(session, names) {
        match run(session, &path, arguments, true) {
            // A mount over /system can put another build's programs in place of the recovery's.
            Err(error) => log::warn!("{error}"),
            Ok(exit) => return judge(&path, &exit).map(|()| true),
        }
    }
    Ok(false)
}

fn judge(program: &Path, exit: &Exit) -> Result<(), Failure> {
    let output = [&exit.stdout[..], &exit.stderr].join(&b'\n');
    log::info!("{}", String::from_utf8_lossy(output.trim_ascii()));
    if exit.wait_status == 0 {
        return Ok(());
    }
    let lines = output.split(|&byte| byte == b'\n').map(<[u8]>::trim_ascii);
    let mut last_words: Vec<String> = lines
        .rev()
        .filter(|line| !line.is_empty())
        .take(2)
        .map(shown)
        .collect();
    last_words.push(format!("{} {}", shown_path(program), exit.describe()));
    last_words.reverse();
    Err(Failure::new(last_words.join("\n")))
}

/// A filesystem to make.
struct Order<'a> {
    session: &'a Session<'a>,
    device: &'a Path,
    size: u64,
    /// Where it will be mounted, which decides its root's label.
    point: Option<&'a Path>,
}

impl Order<'_> {
    /// Runs a tool as `TOOL OPTIONS DEVICE [COUNT]`.
    fn run(&self, names: &[&str], options: &[&str], count: Option<u64>) -> Result<bool, Failure> {
        let mut arguments: Vec<OsString> = options.iter().map(OsString::from).collect();
        arguments.push(self.device.into());
        arguments.extend(count.map(|count| count.to_string().into()));
        run_tool(self.session, names, &arguments)
    }

    fn point(&self) -> Option<&str> {
        self.point?.to_str()
    }

    fn ext(&self, filesystem: &str) -> Result<bool, Failure> {
        let options = ["-F", "-t", filesystem, "-b", "4096"];
        if self.run(
            &["mke2fs", "mke2fs_static"],
            &options,
            Some(self.size / 4096),
        )? {
            if let Some(point) = self.point() {
                self.run(
                    &["e2fsdroid", "e2fsdroid_static"],
                    &["-e", "-a", point],
                    None,
                )?;
            }
            return Ok(true);
        }
        if filesystem != "ext4" {
            return Ok(false);
        }
        let size = (self.size / 4096 * 4096).to_string();
        let mut options = vec!["-l", &size];
        if let Some(point) = self
            .point()
            .filter(|_| self.session.system.kind("/file_contexts").is_some())
        {
            options.extend(["-S", "/file_contexts", "-a", point]);
        }
        if !self.run(&["make_ext4fs"], &options, None)? {
            let label = self
                .point
                .and_then(|point| self.session.file_contexts().lookup(point));
            ext4::format(
                &self.session.system.open(self.device, Access::Update)?,
                self.size,
                label,
            )?;
        }
        Ok(true)
    }

    fn f2fs(&self) -> Result<bool, Failure> {
        // Each era's program refuses the options that came after it. Only old ones overwrite without -f.
        let eras: [&[&str]; 3] = [
            &["-f", "-g", "android", "-w", "512"],
            &["-f", "-O", "encrypt"],
            &[],
        ];
        let mut attempts = eras
            .into_iter()
            .map(|options| self.run(&["make_f2fs", "mkfs.f2fs"], options, Some(self.size / 512)));
        let first = attempts.next().unwrap_or(Ok(false));
        if !first.or_else(|failure| attempts.find_map(Result::ok).ok_or(failure))? {
            return Ok(false);
        }
        if let Some(point) = self.point() {
            self.run(&["sload_f2fs", "sload.f2fs"], &["-t", point], None)?;
        }
        Ok(true)
    }

    fn vfat(&self) -> Result<bool, Failure> {
        Ok(self.run(
            &["mkfs.vfat", "mkfs.fat", "mkdosfs"],
            &["-I"],
            Some(self.size / 1024),
        )? || self.run(
            &["newfs_msdos"],
            &["-s", &(self.size / 512).to_string()],
            None,
        )?)
    }
}

fn format(call: &mut Call<'_, '_>) -> Outcome {
    let (filesystem, next) = match call.count() {
        2 => (b"ext3".to_vec(), 0),
        _ => (call.required(0, "the filesystem")?, 1),
    };
    let (partition_type, location) = (
        call.required(next, "the partition type")?,
        call.required(next + 1, "the location")?,
    );
    let size: i64 = if call.count() > 3 {
        call.parsed(3, "a size in bytes", integer)?
    } else {
        0
    };
    let point = if call.count() > 4 {
        Some(call.path(4, "the mount point")?)
    } else {
        None
    };
    let (session, system) = (&*call.session, call.session.system);
    let make: fn(&Order<'_>) -> Result<bool, Failure> = match (&partition_type[..], &filesystem[..])
    {
        (b"MTD", _) => |_| Ok(true),
        (other, _) if call.count() == 2 && other != b"MMC" && other != b"EMMC" => {
            return Err(call.bad_argument(format!(
                "expected the type MTD or MMC, found \"{}\"",
                shown(other)
            )));
        }
        (_, b"ext2") => |order| order.ext("ext2"),
        (_, b"ext3") => |order| order.ext("ext3"),
        (_, b"ext4") => |order| order.ext("ext4"),
        (_, b"f2fs") => |order| order.f2fs(),
        (_, b"vfat") => |order| order.vfat(),
        (_, other) => {
            return Err(call
                .halt(
                    format!("the filesystem {} is not supported", shown(other)),
                    None,
                )
                .into());
        }
    };
    let device = locate(system, &partition_type, &location)?;
    if let Some(mounted) = mount_of(system, &device) {
        let (device, point) = (shown_path(device), shown_path(mounted.point));
        return Err(
            Failure::new(format!("{device} is mounted on {point}: unmount it first")).into(),
        );
    }
    if partition_type == b"MTD" {
        flash::Partition::open(system, &location)?.erase()?;
        return Ok(Value::Text(location));
    }
    let available = system.open(&device, Access::Update)?.size()?;
    let wanted = if size > 0 {
        Some(size.unsigned_abs())
    } else {
        available.checked_add_signed(size)
    };
    // The programs take a count of 0 to mean the whole device.
    let size = wanted
        .filter(|wanted| (4096..=available).contains(wanted))
        .ok_or_else(|| {
            Failure::new(format!(
                "the size {size} does not suit {}, which has {available} bytes",
                shown_path(&device)
            ))
        })?;
    if !make(&Order {
        session,
        device: &device,
        size,
        point: point.as_deref(),
    })? {
        return Err(Failure::new(format!(
            "this recovery has no program that makes {}",
            shown(filesystem)
        ))
        .into());
    }
    Ok(Value::Text(location))
}

fn tune2fs(call: &mut Call<'_, '_>) -> Outcome {
    let arguments: Vec<OsString> = call
        .texts_from(0)?
        .into_iter()
        .map(OsString::from_vec)
        .collect();
    if !run_tool(call.session, &["tune2fs"], &arguments)? {
        return Err(Failure::new("this recovery has no tune2fs program").into());
    }
    Ok(Value::truth(true))
}

fn wipe_block_device(call: &mut Call<'_, '_>) -> Outcome {
    let name = call.text(0)?;
    let length: u64 = call.parsed(1, "a length in bytes", integer)?;
    let device = call.session.system.open(as_path(&name), Access::Update)?;
    let available = device.size()?;
    if length > available {
        return Err(Failure::new(format!(
            "cannot wipe {length} bytes of {}, which has {available}",
            shown(name)
        ))
        .into());
    }
    let is_discarded = length > 0 && device.discard(0..length)?;
    device.zero(
        0..if is_discarded {
            length.min(1 << 20)
        } else {
            length
        },
    )?;
    device.sync()?;
    Ok(Value::truth(true))
}
