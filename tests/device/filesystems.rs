//! Formatting, mounting, and files on real filesystems.

use crate::phone;
use crate::support::available;
use crate::support::package::Zip;

const SYSTEM: &str = "\"/dev/block/by-name/system\"";

#[test]
fn every_form_of_format_makes_its_filesystem() {
    if !available(&["mkfs.f2fs", "mkfs.vfat", "blkid"]) {
        return;
    }
    for (arguments, kind, blocks) in [
        ("MMC, system".to_owned(), "ext3", "16384"),
        (format!("ext2, EMMC, {SYSTEM}"), "ext2", "16384"),
        (format!("ext4, EMMC, {SYSTEM}, \"-16384\""), "ext4", "16380"),
        (
            format!("ext4, EMMC, {SYSTEM}, 16777216, /system"),
            "ext4",
            "4096",
        ),
        (format!("f2fs, EMMC, {SYSTEM}, 0, /system"), "f2fs", ""),
        (format!("vfat, EMMC, {SYSTEM}, 0, /system"), "vfat", ""),
    ] {
        let mut phone = phone!(Zip::script(format!("assert(format({arguments}))")).bytes());
        phone.add_empty_partition("system", 64);
        let inspect = format!(
            "/usr/sbin/blkid -p -s TYPE -o value {SYSTEM}; dumpe2fs -h {SYSTEM} | sed -n 's/^Block count: *//p'"
        );
        let (seen, state) = phone.install_between("", &inspect);
        seen.expect(0, "");
        assert_eq!(state.trim(), format!("{kind}\n{blocks}").trim());
    }
}

#[test]
fn format_needs_no_program_for_ext4_and_refuses_what_is_mounted() {
    let script = format!(
        "assert(format(ext4, EMMC, {SYSTEM}, 0, /system), mount(ext4, EMMC, system, /system)); format(ext4, EMMC, {SYSTEM}) && abort()"
    );
    let mut phone = phone!(Zip::script(script).bytes());
    phone.add_empty_partition("system", 16);
    let (seen, _) = phone.install_between(
        "PATH=/sbin",
        &format!("umount /system; /usr/sbin/e2fsck -fn {SYSTEM}"),
    );
    seen.expect(
        0,
        "format: /dev/block/by-name/system is mounted on /system: unmount it first",
    );
}

#[test]
fn mount_takes_every_form_probes_and_accepts_what_is_mounted() {
    let script = format!(
        r#"assert(mount(ext4, {SYSTEM}, /a/b), mount(ext4, EMMC, {SYSTEM}, "/a/b/"), is_mounted("/a/b/"), unmount(/a/b), !is_mounted(/a/b));
        assert(mount(f2fs, EMMC, {SYSTEM}, /system, "ro,nosuid,inline_xattr"), !write_value(1, /system/f));
        assert(mount(ext4, EMMC, {SYSTEM}, /system), write_value(1, /system/f), tune2fs("-L", label, {SYSTEM}));
        assert(mount(ext4, EMMC, {SYSTEM}, /system, ro));
        assert(!mount(ext4, EMMC, blank, /data));"#
    );
    let mut phone = phone!(Zip::script(script).bytes());
    phone.add_empty_partition("system", 16);
    phone.add_empty_partition("blank", 1);
    let (seen, state) = phone.install_between(
        &format!("/usr/sbin/mke2fs -qt ext4 {SYSTEM}"),
        &format!("grep -c ' /system ext4 ro' /proc/mounts; e2label {SYSTEM}"),
    );
    seen.expect(
        0,
        "write_value: cannot create /system/f: Read-only file system\nmount: cannot mount /dev/block/by-name/blank on /data as ext4: Invalid argument\n\
         It holds no filesystem known here: it may be unformatted or encrypted.",
    );
    assert_eq!(state, "1\nlabel\n");
}

#[test]
fn metadata_and_labels_reach_the_filesystem() {
    if !available(&["getfattr"]) {
        return;
    }
    let script = format!(
        r#"mount(ext4, EMMC, {SYSTEM}, /system); package_extract_dir(system, /system); symlink(/tmp/outside, /system/etc/link);
        set_metadata_recursive(/system/etc, gid, 7, dmode, 0751, fmode, 0640, capabilities, 0x0);
        set_metadata(/system/bin/sh, uid, 1000, mode, 06750, capabilities, 0x1000000040, selabel, "u:object_r:own:s0");
        set_perm_recursive(3, 4, 0700, 0600, /system/old); symlink(f, /system/old/link); set_perm(5, 0x6, 420, /system/old/link);"#
    );
    let zip = Zip::script(script)
        .stored("system/bin/sh", "")
        .stored("system/etc/hosts", "")
        .stored("system/old/f", "");
    let mut phone = phone!(zip.bytes());
    phone.add_empty_partition("system", 16);
    phone.write("tmp/outside", "");
    phone.write(
        "file_contexts",
        "/system(/.*)? u:object_r:system_file:s0\n/system/etc/hosts u:object_r:hosts:s0\n",
    );
    let inspect = "cd /system; stat -c '%n %u %g %a' etc etc/hosts /tmp/outside bin/sh old old/f
        for file in bin bin/sh etc/hosts; do getfattr --only-values -n security.selinux $file | tr '\\0' '\\n'; done
        getfattr -e hex -n security.capability bin/sh | grep =";
    let (seen, state) = phone.install_between(
        &format!("/usr/sbin/mke2fs -qt ext4 {SYSTEM}; chmod 644 /tmp/outside"),
        inspect,
    );
    seen.expect(0, "");
    assert_eq!(
        state,
        "etc 0 7 751\netc/hosts 0 7 640\n/tmp/outside 0 0 644\nbin/sh 1000 0 6750\nold 3 4 700\nold/f 5 6 644\n\
         u:object_r:system_file:s0\nu:object_r:own:s0\nu:object_r:hosts:s0\nsecurity.capability=0x0100000240000000000000001000000000000000\n"
    );
}

#[test]
fn deleting_and_renaming_follow_no_links() {
    let script = r#"ui_print(delete_recursive(/system/d, /system/link, /absent), delete(/system/f, /absent, /system));
        ui_print(rename(/system/g, /system/new/h), rename(/system/g, /system/new/h));"#;
    let phone = phone!(Zip::script(script).bytes());
    let before = "mkdir -p /system/d/e; touch /data/keep /system/f /system/g; ln -s /data /system/d/e/link; ln -s /data /system/link";
    let (seen, state) = phone.install_between(before, "find /system /data | sort");
    seen.expect(0, "21\n/system/new/h/system/new/h");
    assert_eq!(
        state,
        "/data\n/data/keep\n/system\n/system/new\n/system/new/h\n"
    );
}

#[test]
fn no_path_into_dev_becomes_a_file() {
    let script = r#"assert(!package_extract_file(d/a, /tmp/link/boot), !package_extract_file(d/a, /tmp/dangling),
        !package_extract_file(d/a, /tmp/../dev/a), !package_extract_dir(d, /dev/block/new), !package_extract_dir(d, /dev),
        package_extract_dir(d, /dev/tmp/d), package_extract_file(d/a, /dev/null));"#;
    let phone = phone!(Zip::script(script).stored("d/a", "data").bytes());
    let (seen, files) = phone.install_between(
        "ln -s /dev/block /tmp/link; ln -s /dev/block/gone /tmp/dangling",
        "find /dev -type f",
    );
    assert_eq!(
        (seen.status, files.as_str()),
        (0, "/dev/tmp/d/a\n"),
        "{seen:?}"
    );
}

#[test]
fn wiping_clears_the_stated_length_aligned_or_not() {
    for length in [8192, 5000] {
        let mut phone =
            phone!(Zip::script(format!("assert(wipe_block_device({SYSTEM}, {length}))")).bytes());
        phone.add_partition("system", &[1; 16384]);
        phone.install().expect(0, "");
        assert!(phone.partition("system") == [vec![0; length], vec![1; 16384 - length]].concat());
    }
}

#[test]
fn links_to_nothing_and_settings_under_dev_can_be_written() {
    let script = "assert(package_extract_dir(d, /system), write_value(1, /dev/cpuset/cpus))";
    let phone = phone!(Zip::script(script).stored("d/link", "data").bytes());
    phone.write("dev/cpuset/cpus", "100");
    let (seen, state) = phone.install_between(
        "ln -s real /system/link",
        "cat /system/real /dev/cpuset/cpus",
    );
    assert_eq!((seen.status, state.as_str()), (0, "data1"));
}
