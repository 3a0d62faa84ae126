//! The built-in ext4, judged by e2fsprogs and the kernel.

use std::ops::Range;
use std::path::Path;
use std::process::Command;
use std::sync::{Arc, Mutex};
use std::{fs, io};

use edify::android::ext4::format;
use edify::device::{Access, File, Linux, Storage, System};
use tempfile::NamedTempFile;

use crate::fixture::output_of;
use crate::support::available;

const BLOCK: u64 = 4096;
const MIB: u64 = 1 << 20;
const GROUP: u64 = 128 * MIB;
const LABEL: &[u8] = b"u:object_r:system_file:s0";

/// A sparse image with garbage at the start of its first groups and of its last.
fn used_device(size: u64, garbage_per_group: u64) -> (NamedTempFile, File) {
    let image = NamedTempFile::new().unwrap();
    image.as_file().set_len(size).unwrap();
    let device = <dyn System>::open(&Linux, image.path(), Access::Update).unwrap();
    let mut garbage = vec![0; garbage_per_group as usize];
    fastrand::Rng::with_seed(size).fill(&mut garbage);
    for start in [0, GROUP, 2 * GROUP, (size - 1) / GROUP * GROUP] {
        let length = garbage_per_group.min(size.saturating_sub(start));
        device.write_at(&garbage[..length as usize], start).unwrap();
    }
    (image, device)
}

/// Some findings leave the status at 0, so the five passes and the summary must be all the output.
fn assert_clean(image: &Path) {
    let report = output_of(Command::new("e2fsck").arg("-fn").arg(image));
    assert_eq!(report.lines().count(), 6, "{report}");
}

fn superblock_field(image: &Path, options: &[&str], name: &str) -> String {
    let dump = output_of(Command::new("dumpe2fs").arg("-h").args(options).arg(image));
    let value = dump.lines().find_map(|line| line.strip_prefix(name));
    value.unwrap().trim().to_owned()
}

#[test]
fn every_size_is_clean_over_garbage() {
    if !available(&["e2fsck", "dumpe2fs"]) {
        return;
    }
    let edges = [
        8 * MIB,
        8 * MIB + 4097,
        GROUP - BLOCK,
        GROUP,
        128 * GROUP,
        129 * GROUP,
        2048 * GROUP,
    ];
    // A last group on either side of being too short to keep, with and without a superblock.
    let tails =
        [1, 260, 320, 400, 520].map(|blocks| [1, 2].map(|groups| groups * GROUP + blocks * BLOCK));
    let mut random = fastrand::Rng::with_seed(4);
    let others = (24..38).map(|bits| random.u64(1 << bits..2 << bits));
    for size in edges.into_iter().chain(tails.concat()).chain(others) {
        let (image, device) = used_device(size, MIB / 4);
        format(&device, size, (size % 3 == 0).then_some(LABEL)).unwrap();
        assert_clean(image.path());
        let blocks: u64 = superblock_field(image.path(), &[], "Block count:")
            .parse()
            .unwrap();
        assert!(
            (size - 3 * MIB..=size).contains(&(blocks * BLOCK)),
            "{size}"
        );
        assert_eq!(device.size().unwrap(), size);
    }
}

#[test]
fn features_suit_old_kernels_and_the_copies_are_usable() {
    if !available(&["dumpe2fs"]) {
        return;
    }
    let (image, device) = used_device(10 * GROUP, BLOCK);
    format(&device, 10 * GROUP, None).unwrap();
    let uuid = || superblock_field(image.path(), &[], "Filesystem UUID:");
    for group in [0, 1, 9] {
        let copy = format!("-osuperblock={}", group * GROUP / BLOCK);
        assert_eq!(
            superblock_field(
                image.path(),
                &[&copy, "-oblocksize=4096"],
                "Filesystem features:"
            ),
            "has_journal ext_attr dir_index filetype extent sparse_super large_file uninit_bg dir_nlink extra_isize"
        );
    }
    let first = uuid();
    format(&device, 10 * GROUP, None).unwrap();
    assert_ne!(uuid(), first);
}

#[test]
fn the_kernel_mounts_and_fills_it() {
    const FILL: &str = r#"
        mount -o loop,noinit_itable "$1" "$2"
        cd "$2"
        getfattr --only-values -n security.selinux . lost+found
        for directory in $(seq 12); do
            mkdir $directory
            (cd $directory && seq -f file-with-a-long-name-%g 30 | xargs touch)
        done
        seq -f 1/entry-%g "$3" | xargs touch
        LC_ALL=C cat /dev/zero 2>&1 >filler | grep -o 'No space'
        cd /
        umount "$2""#;
    if !available(&["root", "unshare", "mount", "getfattr", "e2fsck"]) {
        return;
    }
    for (size, entries) in [(8 * MIB, "100"), (2 * GROUP + 9 * MIB, "7000")] {
        let (image, device) = used_device(size, 8 * MIB);
        format(&device, size, Some(LABEL)).unwrap();
        let point = tempfile::tempdir().unwrap();
        let mut shell = Command::new("unshare");
        shell.args(["--mount", "--pid", "--fork", "sh", "-ec", FILL, "sh"]);
        let printed = output_of(shell.args([image.path(), point.path()]).arg(entries));
        assert_eq!(
            printed.as_bytes(),
            [LABEL, b"\0", LABEL, b"\0No space\n"].concat()
        );
        assert_clean(image.path());
    }
}

#[test]
fn bytes_past_the_size_stay_and_a_bad_request_writes_nothing() {
    let (image, device) = used_device(9 * MIB, 9 * MIB);
    let (before, path) = (fs::read(&image).unwrap(), image.path().display());
    for (size, label, problem) in [
        (
            8 * MIB - 1,
            0,
            format!("of 8388607 bytes on {path}: the least is 8388608"),
        ),
        (
            10 * MIB,
            0,
            format!("of 10485760 bytes on {path}: it holds only 9437184"),
        ),
        (
            1 << 44,
            0,
            format!("of 17592186044416 bytes on {path}: the most is 17592186040320"),
        ),
        (
            8 * MIB,
            1025,
            format!("on {path}: its label has 1025 bytes, and the most is 1024"),
        ),
    ] {
        let error = format(&device, size, Some(&vec![b'x'; label])).unwrap_err();
        assert_eq!(error.to_string(), format!("cannot make an ext4 {problem}"));
    }
    assert!(fs::read(&image).unwrap() == before);
    format(&device, 8 * MIB, None).unwrap();
    assert!(fs::read(&image).unwrap()[8 << 20..] == before[8 << 20..]);
}

/// A huge device that notes the ranges written, and each sync as `None`.
#[derive(Clone, Default)]
struct Trace(Arc<Mutex<Vec<Option<Range<u64>>>>>);

impl Storage for Trace {
    fn read_at(&self, _: &mut [u8], _: u64) -> io::Result<usize> {
        Err(io::Error::other("unreadable"))
    }

    fn write_at(&self, data: &[u8], offset: u64) -> io::Result<()> {
        self.0
            .lock()
            .unwrap()
            .push(Some(offset..offset + data.len() as u64));
        Ok(())
    }

    fn size(&self) -> io::Result<u64> {
        Ok(u64::MAX)
    }

    fn sync(&self) -> io::Result<()> {
        self.0.lock().unwrap().push(None);
        Ok(())
    }

    fn discard(&self, _: Range<u64>) -> io::Result<bool> {
        panic!("formatting must not discard")
    }
}

#[test]
fn the_superblock_goes_first_and_returns_last_with_little_between() {
    let trace = Trace::default();
    format(
        &File::new("/trace", Box::new(trace.clone())),
        256 << 30,
        None,
    )
    .unwrap();
    let events = trace.0.lock().unwrap();
    let [Some(first), None, between @ .., None, Some(last), None] = &events[..] else {
        panic!("{events:?}");
    };
    assert_eq!([first, last], [&(0..8192), &(1024..2048)]);
    let writes = || between.iter().flatten();
    assert!(writes().all(|write| write.start >= BLOCK));
    let written: u64 = writes().map(|write| write.end - write.start).sum();
    assert!((64 * MIB..66 * MIB).contains(&written), "{written}");
}
