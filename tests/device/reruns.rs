//! Reruns over real filesystems, large stashes, and reading back past the kernel's cache.

use crate::phone;
use crate::support::available;
use crate::support::package::{Zip, blocks, patch, sha1};
use crate::support::phone::{Phone, UPDATER};

const SYSTEM: &str = "/dev/block/by-name/system";

fn zip(list: &str, new_data: &[u8], patches: &[u8], ending: &str) -> Vec<u8> {
    let call =
        format!("block_image_update(\"{SYSTEM}\", package_extract_file(list), new, patches)");
    let zip = Zip::script(format!("assert({call}); {ending}")).stored("list", list);
    zip.stored("new", new_data)
        .stored("patches", patches)
        .bytes()
}

/// Sends the first block anew, as Android's generator does, and patches each other one that differs.
/// The script then runs `/tmp/addon`, and aborts if that fails. Also gives the last block that it patches.
fn incremental(old: &[u8], new: &[u8]) -> (Vec<u8>, usize) {
    let (mut list, mut patches, mut last) = ("4\n0\n0\n1\nnew 2,0,1\n".to_owned(), Vec::new(), 0);
    let pairs = old.chunks(4096).zip(new.chunks(4096)).enumerate().skip(1);
    for (number, (old, new)) in pairs.filter(|(_, (old, new))| old != new) {
        let (patch, range) = (patch(old, new), format!("2,{number},{}", number + 1));
        let (offset, length, hashes) = (patches.len(), patch.len(), [old, new].map(sha1).join(" "));
        list += &format!("bsdiff {offset} {length} {hashes} {range} 1 {range}\n");
        patches.extend(patch);
        last = number;
    }
    let ending = "assert(run_program(/sbin/sh, /tmp/addon) == 0);";
    (zip(&list, &new[..4096], &patches, ending), last)
}

/// `make` formats the partition from `/tmp/tree`, `add` adds `/tmp/added` to it, and `check` prints that file.
/// `unmount` does whatever a kernel would have done and `add` does not.
fn rerun_after_addon(
    mut phone: Phone,
    mebibytes: u64,
    [make, add, check]: [&str; 3],
    unmount: fn(&mut [u8]),
) {
    phone.add_empty_partition("system", mebibytes);
    phone.write("tmp/added/app", "added by the script\n");
    let [new, old] = ["new", "old"].map(|build| {
        phone.write("tmp/tree/build.prop", build.repeat(5000));
        phone.shell(&format!("({make}) >/dev/null"));
        phone.partition("system")
    });
    let (package, patched) = incremental(&old, &new);
    phone.write("tmp/package.zip", package);
    let install = |addon: &str| {
        phone.write("tmp/addon", addon);
        phone.install()
    };

    assert_eq!(install("false").status, 7);
    let mut damaged = phone.partition("system");
    assert!(damaged == new);
    damaged[patched * 4096 + 4000] ^= 1;
    std::fs::write(phone.image("system"), damaged).unwrap();
    let seen = install("true");
    assert!(
        seen.status == 7 && seen.screen().contains("no writable mount explains"),
        "{seen:?}"
    );

    std::fs::write(phone.image("system"), &old).unwrap();
    assert_eq!(install(&format!("{add}; false")).status, 7);
    let mut changed = phone.partition("system");
    unmount(&mut changed);
    std::fs::write(phone.image("system"), &changed).unwrap();
    install("true").expect(0, "");
    assert!(changed != new && phone.partition("system") == changed);
    assert!(phone.shell(check).contains("added by the script"));
}

#[test]
fn ext4_explains_what_a_mount_changed_and_nothing_else() {
    let make = format!("/usr/sbin/mke2fs -qFt ext4 -b 4096 -d /tmp/tree {SYSTEM}");
    let add = format!("mount -t ext4 {SYSTEM} /system; cp /tmp/added/app /system; umount /system");
    let check = format!("/usr/sbin/e2fsck -fn {SYSTEM}; /usr/sbin/debugfs -R 'cat app' {SYSTEM}");
    rerun_after_addon(phone!([]), 8, [&make, &add, &check], |_| {});
}

/// The kernel gives each checkpoint the next number. sload.f2fs, which needs no f2fs in this kernel, keeps the old one.
fn count_checkpoint(image: &mut [u8]) {
    let checkpoint = &mut image[512 * 4096..][..4096];
    let number = u64::from_le_bytes(*checkpoint.first_chunk().unwrap());
    checkpoint[..8].copy_from_slice(&(number + 1).to_le_bytes());
    let mut checksum = crc32fast::Hasher::new_with_initial(!0xf2f5_2010);
    checksum.update(&checkpoint[..4092]);
    checkpoint[4092..].copy_from_slice(&(!checksum.finalize()).to_le_bytes());
}

#[test]
fn f2fs_explains_what_a_new_checkpoint_changed_and_nothing_else() {
    if !available(&["mkfs.f2fs", "sload.f2fs"]) {
        return;
    }
    let make =
        format!("/usr/sbin/mkfs.f2fs -f {SYSTEM}; /usr/sbin/sload.f2fs -f /tmp/tree {SYSTEM}");
    let add = format!("/usr/sbin/sload.f2fs -f /tmp/added {SYSTEM}");
    let check = format!("grep -ao 'added by the script' {SYSTEM}");
    rerun_after_addon(phone!([]), 64, [&make, &add, &check], count_checkpoint);
}

#[test]
fn stashes_beyond_the_memory_limit_use_the_cache_or_stop_before_the_first_write() {
    const EACH: usize = 2048;
    let range = |index: usize| format!("2,{},{}", index * EACH, (index + 1) * EACH);
    let stashes = (0..12).map(|index| format!("stash {index} {}\n", range(index)));
    let moves =
        (0..12).map(|index| format!("move {} {EACH} - {index}:{}\n", range(11 - index), range(0)));
    let list = format!(
        "2\n0\n12\n{}\n{}",
        12 * EACH,
        String::from_iter(stashes.chain(moves))
    );
    let image = |letters: &str| {
        blocks(&String::from_iter(
            letters.chars().flat_map(|it| [it; EACH]),
        ))
    };
    let mut phone = phone!(zip(&list, b"", b"", ""));
    phone.add_partition("system", &image("abcdefghijkl"));

    let (seen, _) = phone.install_between(
        "mount -t tmpfs -o size=1m cache /cache; ulimit -d 81920",
        "",
    );
    assert!(
        seen.status == 7 && seen.screen().contains("not enough memory"),
        "{seen:?}"
    );
    assert!(phone.partition("system") == image("abcdefghijkl"));
    let (seen, left) = phone.install_between("ulimit -d 81920", "find /cache -type f");
    seen.expect(0, "");
    assert!(left.is_empty() && phone.partition("system") == image("lkjihgfedcba"));
}

#[test]
fn a_write_that_the_kernel_only_pretends_is_noticed_and_the_rest_are_read_directly() {
    if !available(&["strace"]) {
        return;
    }
    let mut phone = phone!(zip("4\n2\n0\n0\nnew 4,0,1,2,3", &blocks("nm"), b"", ""));
    // The partition's size is no multiple of a block.
    phone.add_partition("system", &[blocks("abc"), vec![0; 512]].concat());
    let traced = format!(
        "strace -f -o /tmp/trace -P {SYSTEM} -e inject=pwrite64:retval=4096:when=2 {UPDATER}"
    );
    let output = phone.shell(&format!(
        "{traced} || cat /tmp/pipe; grep -c O_DIRECT /tmp/trace"
    ));
    assert!(
        output.contains("does not read back as it was written, between bytes 8192 and 12288"),
        "{output}"
    );

    let whole = vec![b'w'; 3 * 4096 + 300];
    let script = format!("assert(package_extract_file(image, \"{SYSTEM}\"));");
    phone.write(
        "tmp/package.zip",
        Zip::script(script).stored("image", &whole).bytes(),
    );
    phone.install().expect(0, "");
    assert!(phone.partition("system").starts_with(&whole));
}
