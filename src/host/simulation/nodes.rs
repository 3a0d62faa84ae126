//! The paths that are not files of the folder: partitions, and what recovery itself provides.

use std::os::unix::ffi::OsStrExt;
use std::path::Path;

use crate::images::is_among_devices;
use crate::support::text::as_path;

/// Where the script finds its own zip.
pub const PACKAGE: &str = "/package.zip";
/// The `PATH` of the simulated recovery.
pub const TOOLS: &str = "/dev/tools";

/// What lies at a resolved path.
#[derive(Debug, PartialEq, Eq)]
pub enum Node {
    /// Whatever the folder has there, if anything.
    Stored,
    Partition(String),
    /// A directory in `/dev`.
    Directory,
    Package,
    Properties,
    FlashTable,
    /// A program that builtins look for.
    Tool,
    Null,
    Nothing,
}

/// A name that can stand before `.img` without leading anywhere else.
pub fn plain_name(name: &[u8]) -> Option<String> {
    let is_plain = |byte: &u8| byte.is_ascii_alphanumeric() || b"_-.+@".contains(byte);
    let is_name = name.first()?.is_ascii_alphanumeric() && name.iter().all(is_plain);
    (is_name && name.len() <= 72).then(|| String::from_utf8_lossy(name).into_owned())
}

/// The partition that a script means by a device path or a bare name.
pub fn partition_name(location: &[u8]) -> Option<String> {
    partition_at(location).or_else(|| plain_name(location))
}

/// The partition at a path, where a bare name would be a file's.
pub fn partition_at(path: &[u8]) -> Option<String> {
    match node(as_path(path)) {
        Node::Partition(name) => Some(name),
        _ => None,
    }
}

/// The partition that a file directly in `/dev` is, in a folder that has an image of that name.
pub fn possible_partition(path: &Path) -> Option<String> {
    let name = path.strip_prefix("/dev").ok()?.as_os_str();
    plain_name(name.as_bytes()).filter(|name| name != "tmp")
}

pub fn node(path: &Path) -> Node {
    let parts: Vec<&[u8]> = path.iter().map(OsStrExt::as_bytes).collect();
    match parts[..] {
        _ if path == Path::new(PACKAGE) => Node::Package,
        [b"/", b"default.prop"] => Node::Properties,
        [b"/", b"proc", b"mtd"] => Node::FlashTable,
        [b"/", b"dev"] | [b"/", b"dev", b"tmp", ..] => Node::Stored,
        [b"/", b"dev", b"tools" | b"socket", ..] => device_node(&parts[2..]),
        [b"/", b"dev", ref rest @ ..] if is_among_devices(path) => device_node(rest),
        _ => Node::Stored,
    }
}

/// Phones differ in all but the last part of a partition's path, so any controller will do.
fn device_node(parts: &[&[u8]]) -> Node {
    let partition = |name| plain_name(name).map_or(Node::Nothing, Node::Partition);
    match *parts {
        [b"null"] => Node::Null,
        [b"tools", b"tune2fs"] => Node::Tool,
        [b"block" | b"mtd"]
        | [b"block", b"platform" | b"bootdevice" | b"mapper"]
        | [b"block", .., b"by-name"] => Node::Directory,
        [b"zero" | b"random" | b"urandom" | b"console" | b"kmsg" | b"socket" | b"tools"] => {
            Node::Nothing
        }
        [b"block", .., b"by-name" | b"by-num" | b"mapper", name] => partition(name),
        [b"block", b"platform", .., name] if name.starts_with(b"mmcblk") => partition(name),
        [b"block", b"platform", ..] => Node::Directory,
        [b"block" | b"mtd", name] | [name] => partition(name),
        _ => Node::Nothing,
    }
}
