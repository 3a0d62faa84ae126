//! The kernel's table of mounts.

use std::path::PathBuf;

use crate::device::Mounted;
use crate::support::text::as_path;

pub fn parse(table: &[u8]) -> Vec<Mounted> {
    let lines = table.split(|&byte| byte == b'\n');
    lines.filter_map(parse_line).collect()
}

fn parse_line(line: &[u8]) -> Option<Mounted> {
    let mut fields = line.split(|&byte| byte == b' ');
    Some(Mounted {
        source: unescape(fields.next()?),
        point: unescape(fields.next()?),
        filesystem: String::from_utf8_lossy(fields.next()?).into_owned(),
        read_only: fields.next()?.split(|&byte| byte == b',').next()? == b"ro",
    })
}

/// Spaces and the like appear as three octal digits behind a backslash.
fn unescape(mut field: &[u8]) -> PathBuf {
    let mut out = Vec::new();
    loop {
        field = match field {
            [
                b'\\',
                a @ b'0'..=b'3',
                b @ b'0'..=b'7',
                c @ b'0'..=b'7',
                rest @ ..,
            ] => {
                out.push((a - b'0') << 6 | (b - b'0') << 3 | (c - b'0'));
                rest
            }
            [byte, rest @ ..] => {
                out.push(*byte);
                rest
            }
            [] => return as_path(&out).to_owned(),
        };
    }
}

#[test]
fn escaped_points_are_decoded() {
    let expected = Mounted {
        source: "/dev/a".into(),
        point: "/my disk".into(),
        filesystem: "ext4".into(),
        read_only: true,
    };
    assert_eq!(
        parse(b"/dev/a /my\\040disk ext4 ro,nodev 0 0\n"),
        [expected]
    );
}
