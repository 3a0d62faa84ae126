//! Finding a partition by its bare name, in whatever a phone has to say about its names.

mod tables;

use std::io;
use std::path::{Path, PathBuf};

use crate::device::{self, Access, Context, Kind, System};
use crate::support::text::{as_path, shown_path};
pub(crate) use tables::window_at;

/// Android's names, and MediaTek's for the same partitions.
const SYNONYMS: [[&[u8]; 2]; 3] = [
    [b"boot", b"bootimg"],
    [b"system", b"android"],
    [b"userdata", b"usrdata"],
];

/// One source's word on where a partition is.
struct Claim {
    node: PathBuf,
    /// Why this word is not enough by itself.
    doubt: Option<String>,
}

/// A name, and then its synonym if it has one.
pub(crate) fn spellings(name: &[u8]) -> impl Iterator<Item = &[u8]> {
    let pair = SYNONYMS.iter().find(|pair| pair.contains(&name));
    let others = pair.into_iter().flatten().copied();
    std::iter::once(name).chain(others.filter(move |other| *other != name))
}

/// The node of the partition with this name. It is an error if that is in doubt.
pub(crate) fn find(system: &dyn System, name: &[u8]) -> device::Result<Option<PathBuf>> {
    if name.contains(&b'/') || matches!(name, b"" | b"." | b"..") {
        return Ok(None);
    }
    if let Some(node) = agree(system, name, link_claims(system, name))? {
        return Ok(Some(node));
    }
    // The tables mix both spellings, as when the fstab's /boot is the kernel's bootimg.
    let mut claims = Vec::new();
    for spelling in spellings(name) {
        if spelling != name && claims.is_empty() {
            claims = link_claims(system, spelling);
            if !claims.is_empty() {
                break;
            }
        }
        claims.extend(tables::claims(system, spelling));
    }
    agree(system, name, claims)
}

pub(crate) fn refusal<T>(name: &[u8], reason: String) -> device::Result<T> {
    Err(io::Error::other(reason)).context("use the partition name", as_path(name))
}

fn agree(system: &dyn System, name: &[u8], claims: Vec<Claim>) -> device::Result<Option<PathBuf>> {
    // A whole disk is where the partition lies, and so no rival to the partition's own node.
    let (disks, claims): (Vec<_>, Vec<_>) = claims
        .into_iter()
        .partition(|claim| claim.doubt.is_some() && is_whole_disk(system, &claim.node));
    if let Some((first, rest)) = claims.split_first()
        && let Some(rival) = rest
            .iter()
            .find(|other| !is_same_device(system, &first.node, &other.node))
    {
        let (one, other) = (shown_path(&first.node), shown_path(&rival.node));
        let reason = format!("it is ambiguous.\nIt may be {one} or {other}: give the path.");
        return refusal(name, reason);
    }
    let mut first_doubt = None;
    for claim in claims.into_iter().chain(disks) {
        match claim.doubt {
            None => return Ok(Some(claim.node)),
            Some(doubt) => _ = first_doubt.get_or_insert(doubt),
        }
    }
    first_doubt.map_or(Ok(None), |doubt| refusal(name, doubt))
}

fn link_claims(system: &dyn System, name: &[u8]) -> Vec<Claim> {
    let claim = |node| Claim { node, doubt: None };
    links(system, name).into_iter().map(claim).collect()
}

/// A name's by-name links. Init vouches for those of the boot device; failing them, any controller's count.
pub(crate) fn links(system: &dyn System, name: &[u8]) -> Vec<PathBuf> {
    let present = |parents: Vec<PathBuf>| -> Vec<PathBuf> {
        let links = parents
            .iter()
            .map(|it| it.join("by-name").join(as_path(name)));
        links.filter(|link| system.kind(link).is_some()).collect()
    };
    let children = |directory: &PathBuf| -> Vec<PathBuf> {
        let names = system.list(directory).unwrap_or_default();
        names.iter().map(|name| directory.join(name)).collect()
    };
    if name.is_empty() || name.contains(&b'/') {
        return Vec::new();
    }
    let vouched = present(vec!["/dev/block".into(), "/dev/block/bootdevice".into()]);
    if !vouched.is_empty() {
        return vouched;
    }
    let controllers = children(&"/dev/block/platform".into());
    let nested = controllers.iter().flat_map(children).collect();
    present([controllers, nested].concat())
}

/// The number of a block or character device, with which of the two it is.
fn device_number(system: &dyn System, path: &Path) -> Option<(Kind, u64)> {
    let found = system.metadata(path).ok()?;
    // Pipes and sockets are also of the other kind, but stand for no device.
    let is_character = found.kind == Kind::Other && found.device_number != 0;
    (found.kind == Kind::BlockDevice || is_character).then_some((found.kind, found.device_number))
}

pub(crate) fn is_character_device(system: &dyn System, path: &Path) -> bool {
    matches!(device_number(system, path), Some((Kind::Other, _)))
}

pub(crate) fn is_same_device(system: &dyn System, one: &Path, other: &Path) -> bool {
    let number = device_number(system, one);
    one == other || (number.is_some() && number == device_number(system, other))
}

/// `mmcblk0` or `sda`, as against `mmcblk0p1`, `mmcblk0boot0` or `sda1`.
fn is_whole_disk(system: &dyn System, node: &Path) -> bool {
    let node = system.canonical(node).unwrap_or_else(|_| node.to_owned());
    match node.file_name().unwrap_or_default().as_encoded_bytes() {
        [b's', b'd', letter] => letter.is_ascii_lowercase(),
        name => (name.strip_prefix(b"mmcblk")).is_some_and(|it| it.iter().all(u8::is_ascii_digit)),
    }
}

fn size_of(system: &dyn System, node: &Path) -> Option<u64> {
    system.open(node, Access::Read).ok()?.size().ok()
}
