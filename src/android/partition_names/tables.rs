//! The tables that name partitions on phones without by-name links.

use std::path::{Path, PathBuf};

use super::{Claim, is_same_device, is_whole_disk, size_of};
use crate::android::read_optional;
use crate::device::{Kind, System};
use crate::support::text::{self, as_path, shown_path, words};

const EMMC: &str = "/proc/emmc";
const DUMCHAR: &str = "/proc/dumchar_info";
const FSTABS: [&str; 3] = [
    "/etc/recovery.fstab",
    "/etc/twrp.fstab",
    "/system/etc/recovery.fstab",
];
const TABLE_LIMIT: usize = 1 << 20;
const SECTOR: u64 = 512;

/// What `parse` makes of the first words of each line.
fn rows<T>(system: &dyn System, table: &str, parse: impl Fn(&[&[u8]]) -> Option<T>) -> Vec<T> {
    let bytes = read_optional(system, table, TABLE_LIMIT).unwrap_or_default();
    let text = text::clean(&bytes);
    let lines = text.split(|&byte| byte == b'\n');
    lines
        .filter_map(|line| parse(&words(line).take(8).collect::<Vec<_>>()))
        .collect()
}

fn hexadecimal(word: &[u8]) -> Option<u64> {
    let digits = word.strip_prefix(b"0x").unwrap_or(word);
    u64::from_str_radix(str::from_utf8(digits).ok()?, 16).ok()
}

fn is_node(system: &dyn System, path: &Path) -> bool {
    path.is_absolute() && !matches!(system.kind(path), None | Some(Kind::Directory))
}

/// What every table says of a name. A row whose node is absent says nothing.
pub(super) fn claims(system: &dyn System, name: &[u8]) -> Vec<Claim> {
    let mut claims = emmc_claims(system, name);
    let windows = windows(system).into_iter();
    let named = windows.filter(|window| window.name == name);
    claims.extend(named.map(|window| window.claim(system)));
    for table in FSTABS {
        for node in rows(system, table, |row| fstab_node(row, name)) {
            claims.push(match window_at(system, &node) {
                Some(window) => window.claim(system),
                None => checked(system, table, node, |_| true),
            });
        }
    }
    claims.retain(|claim| is_node(system, &claim.node));
    claims
}

/// Takes a table's word for a node, unless that is a whole disk or has another size than the table says.
fn checked(system: &dyn System, table: &str, node: PathBuf, fits: impl Fn(u64) -> bool) -> Claim {
    let shown = shown_path(&node);
    let doubt = if is_whole_disk(system, &node) {
        Some(format!(
            "it has no node of its own.\n{table} puts it somewhere on the whole disk {shown}."
        ))
    } else {
        let size = size_of(system, &node).filter(|&size| !fits(size));
        size.map(|size| {
            format!("{table} disagrees with {shown}, which has {size} bytes.\nIf that is the partition, give its path.")
        })
    };
    Claim { node, doubt }
}

/// HTC's rows are `mmcblk0p20: SIZE ERASE_SIZE "boot"`, and MediaTek's `emmc_p5: START SECTORS "android"`.
fn emmc_claims(system: &dyn System, name: &[u8]) -> Vec<Claim> {
    rows(system, EMMC, |row| {
        let [device, first, second, [b'"', found @ .., b'"']] = row else {
            return None;
        };
        let device = device.strip_suffix(b":").filter(|_| found == name)?;
        let (device, stated) = match device.strip_prefix(b"emmc_") {
            Some(part) => (
                [b"mmcblk0", part].concat(),
                hexadecimal(second)?.checked_mul(SECTOR)?,
            ),
            None => (device.to_vec(), hexadecimal(first)?),
        };
        let node = Path::new("/dev/block").join(as_path(&device));
        // A column of 32 bits cannot hold the size of a large partition.
        let fits = |size| stated == size || stated == size % (1 << 32);
        Some(checked(system, EMMC, node, fits))
    })
}

/// Rows are `POINT TYPE DEVICE` until Android 4.2 and in TWRP, and then `DEVICE POINT TYPE`.
fn fstab_node(row: &[&[u8]], name: &[u8]) -> Option<PathBuf> {
    let (point, device) = match *row {
        [device, point @ [b'/', ..], _, ..] | [point, _, device, ..] => (point, device),
        _ => return None,
    };
    let is_named = match point.strip_prefix(b"/")? {
        b"" | b"system_root" => name == b"system",
        b"data" => name == b"userdata" || name == b"data",
        other => name == other,
    };
    (is_named && device.starts_with(b"/")).then(|| as_path(device).to_owned())
}

/// MediaTek's character device `/dev/NAME`, which shows a stretch of a disk.
///
/// Its driver reports no size, lets a write run on into the next partition, and cannot sync.
pub(crate) struct Window {
    name: Vec<u8>,
    pub size: u64,
    /// The partition's own block device if it has one, and otherwise the whole disk.
    pub backing: PathBuf,
}

impl Window {
    fn node(&self) -> PathBuf {
        Path::new("/dev").join(as_path(&self.name))
    }

    /// The block device comes first: only that can be mounted, and the driver refuses to open filesystems.
    fn claim(&self, system: &dyn System) -> Claim {
        let (node, backing) = (self.node(), self.backing.clone());
        let name = backing.file_name().unwrap_or_default().as_encoded_bytes();
        // Anything else, such as the preloader's /dev/misc-sd, is for the driver alone to use.
        let is_partition = name.starts_with(b"mmcblk") && name.contains(&b'p');
        if is_partition && is_node(system, &backing) {
            checked(system, DUMCHAR, backing, |size| size == self.size)
        } else if is_node(system, &node) || !is_whole_disk(system, &backing) {
            Claim { node, doubt: None }
        } else {
            checked(system, DUMCHAR, backing, |_| false)
        }
    }
}

/// Rows are `NAME SIZE START TYPE BACKING`. Type 1 is raw flash, which `/proc/mtd` names too.
fn windows(system: &dyn System) -> Vec<Window> {
    rows(system, DUMCHAR, |row| match *row {
        [name, size, _, b"2", backing, ..] => Some(Window {
            name: name.to_vec(),
            size: hexadecimal(size)?,
            backing: as_path(backing).to_owned(),
        }),
        _ => None,
    })
}

/// The window that a path leads to, if it leads to one.
pub(crate) fn window_at(system: &dyn System, path: &Path) -> Option<Window> {
    let mut windows = windows(system).into_iter();
    windows.find(|window| is_same_device(system, &window.node(), path))
}
