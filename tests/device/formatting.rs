//! `format` with the programs that recoveries have, and on boards that must not discard.

use crate::phone;
use crate::support::available;
use crate::support::package::Zip;
use crate::support::phone::{Phone, UPDATER};

const SYSTEM: &str = "/dev/block/by-name/system";
const SETTINGS: &str = "META-INF/com/google/android/updater.prop";
const LABEL: &str = "u:object_r:system_file:s0";
const MODERN: &str = "ro.build.version.sdk=30";

fn format(filesystem: &str, size: i64) -> Zip {
    Zip::script(format!(
        "assert(format({filesystem}, EMMC, \"{SYSTEM}\", \"{size}\", /system))"
    ))
}

fn add_program(phone: &Phone, path: &str, commands: &str) {
    use std::os::unix::fs::PermissionsExt;
    phone.write(path, format!("#!/sbin/sh\n{commands}"));
    std::fs::set_permissions(phone.path(path), PermissionsExt::from_mode(0o755)).unwrap();
}

fn number_at(image: &[u8], offset: usize) -> u32 {
    u32::from_le_bytes(*image[offset..].first_chunk().unwrap())
}

/// The built-in ext4 has exactly these read-only features, and mke2fs adds others.
fn is_built_in(image: &[u8]) -> bool {
    number_at(image, 1024 + 0x64) == 0x73
}

#[test]
fn ext4_is_sized_labelled_and_mountable_whichever_mke2fs_there_is() {
    if !available(&["getfattr"]) {
        return;
    }
    let real = "exec /usr/sbin/mke2fs";
    let wipes_all = format!("dd if=/dev/zero of={SYSTEM} bs=1M count=16; {real} \"$@\"");
    for (properties, mke2fs, expects_built_in) in [
        (MODERN, format!("{real} \"$@\""), false),
        (MODERN, wipes_all, false),
        ("ro.build.version.sdk=25", format!("{real} \"$@\""), true),
        ("", format!("{real} \"$@\""), true),
        (MODERN, "exit 1".into(), true),
        (MODERN, "exit 0".into(), true),
        (MODERN, format!("{real} -Ft ext4 {SYSTEM}"), true),
        // No kernel mounts an external journal.
        (
            MODERN,
            format!("{real} -Fb 4096 -O journal_dev {SYSTEM} 4092"),
            true,
        ),
    ] {
        let mut phone = phone!(format("ext4", -16384).bytes());
        phone.add_partition("system", &vec![7; 16 << 20]);
        phone.write("default.prop", properties);
        phone.write("file_contexts", format!("/system(/.*)? {LABEL}"));
        add_program(&phone, "sbin/mke2fs", &mke2fs);
        let inspect = format!(
            "mount {SYSTEM} /system; /usr/bin/getfattr --only-values -n security.selinux /system; umount /system"
        );
        let (seen, label) = phone.install_between("PATH=/sbin", &inspect);
        seen.expect(0, "");
        let image = phone.partition("system");
        assert_eq!(label, format!("{LABEL}\0"), "{mke2fs}");
        assert_eq!(number_at(&image, 1024 + 4), 4092, "{mke2fs}");
        assert_eq!(is_built_in(&image), expects_built_in, "{mke2fs}");
        assert!(image.ends_with(&[7; 16384]), "{mke2fs}");
    }
}

#[test]
fn f2fs_has_its_size_whichever_unit_the_program_counts_in() {
    if !available(&["mkfs.f2fs"]) {
        return;
    }
    let real = "exec /usr/sbin/mkfs.f2fs";
    let refuses_g = format!("case \"$*\" in *-g*) echo Usage; exit 1; esac; {real} \"$@\"");
    for mkfs in [format!("{real} \"$@\""), refuses_g] {
        let mut phone = phone!(format("f2fs", -16384).bytes());
        phone.add_empty_partition("system", 96);
        add_program(&phone, "sbin/mkfs.f2fs", &mkfs);
        let footer = format!("PATH=/sbin; echo keys | dd of={SYSTEM} bs=4096 seek=24575");
        phone.install_between(&footer, "").0.expect(0, "");
        let image = phone.partition("system");
        assert_eq!(number_at(&image, 1024 + 36), 24572, "{mkfs}");
        assert!(image[24575 * 4096..].starts_with(b"keys"), "{mkfs}");
    }
}

#[test]
fn a_failed_second_step_is_no_reason_to_format_again() {
    if !available(&["mkfs.f2fs"]) {
        return;
    }
    let mut phone = phone!(format("f2fs", 0).bytes());
    phone.add_empty_partition("system", 96);
    add_program(
        &phone,
        "sbin/mkfs.f2fs",
        "echo ran >>/tmp/runs; exec /usr/sbin/mkfs.f2fs -f /dev/block/by-name/system",
    );
    add_program(&phone, "sbin/sload.f2fs", "exit 3");
    let (seen, runs) = phone.install_between("PATH=/sbin", "/usr/bin/cat /tmp/runs");
    assert!(
        seen.status == 7 && seen.screen().contains("sload.f2fs"),
        "{seen:?}"
    );
    assert_eq!(runs.trim(), "ran");
}

#[test]
fn a_wrong_result_is_a_failure_where_nothing_can_stand_in() {
    for (mke2fs, problem) in [
        ("exit 0".to_owned(), "holds no new filesystem"),
        (
            format!("exec /usr/sbin/mke2fs -F {SYSTEM}"),
            "a filesystem of 16777216 bytes on /dev/block/by-name/system, not 8388608",
        ),
    ] {
        let mut phone = phone!(format("ext2", 8 << 20).bytes());
        phone.add_empty_partition("system", 16);
        add_program(&phone, "sbin/mke2fs", &mke2fs);
        let old = format!("/usr/sbin/mke2fs -qb 4096 {SYSTEM} 2048; PATH=/sbin");
        let seen = phone.install_between(&old, "").0;
        assert!(
            seen.status == 7 && seen.screen().contains(problem),
            "{seen:?}"
        );
        assert!(number_at(&phone.partition("system"), 1024 + 4) <= 2048);
    }
}

#[test]
fn programs_and_shells_are_the_recoverys_even_beneath_a_mounted_rom() {
    let script = format!("assert(format(ext2, EMMC, \"{SYSTEM}\")); ui_print(board.check())");
    let function = "#!/system/bin/sh\ncat /system/mark";
    let zip = Zip::script(script).stored(
        "META-INF/com/google/android/functions/board.check",
        function,
    );
    let mut phone = phone!(zip.bytes());
    phone.add_empty_partition("system", 16);
    add_program(&phone, "system/bin/mke2fs", "exec /usr/sbin/mke2fs \"$@\"");
    for name in ["mke2fs", "sh"] {
        add_program(
            &phone,
            &format!("tmp/rom/{name}"),
            "touch /tmp/used-the-rom",
        );
    }
    let rom = "mount -t tmpfs rom /system; cp -a /tmp/rom /system/bin; echo seen >/system/mark; PATH=/sbin";
    let (seen, _) = phone.install_between(rom, "test -e /system/mark; test ! -e /tmp/used-the-rom");
    seen.expect(0, "seen");
}

#[test]
fn the_next_program_is_tried_when_one_cannot_start() {
    let zip = Zip::script("tune2fs(x); ui_print(board.check())").stored(
        "META-INF/com/google/android/functions/board.check",
        "cat /tmp/tuned",
    );
    let phone = phone!(zip.bytes());
    for name in ["tune2fs", "sh"] {
        add_program(
            &phone,
            &format!("system/bin/{name}"),
            "echo CANNOT LINK EXECUTABLE; exit 1",
        );
    }
    add_program(&phone, "sbin/tune2fs", "echo $1 >/tmp/tuned");
    phone.install().expect(0, "x");
}

#[test]
fn no_discard_is_sent_where_the_setting_or_an_old_kernel_forbids_it() {
    if !available(&["strace", "setarch", "blkdiscard"]) {
        return;
    }
    let script = format!(
        r#"assert(block_image_update("{SYSTEM}", package_extract_file(list), empty, empty));
        assert(format(ext4, EMMC, "{SYSTEM}"), format(ext3, EMMC, "{SYSTEM}"));
        assert(mount(ext3, EMMC, "{SYSTEM}", /system, discard), unmount(/system));
        assert(wipe_block_device("{SYSTEM}", 16777216));
        ui_print(run_program(/usr/sbin/blkdiscard, "-f", "{SYSTEM}") == 0 && allowed || refused);"#
    );
    let old_kernel = "/usr/bin/setarch --uname-2.6";
    for (setting, wrapper, is_allowed) in [
        ("", "", true),
        ("suppress_emmc_wipe = TRUE", "", false),
        ("", old_kernel, false),
        ("suppress_emmc_wipe=false", old_kernel, true),
    ] {
        let zip = Zip::script(&script)
            .stored(SETTINGS, setting)
            .stored("empty", "");
        let mut phone = phone!(
            zip.stored("list", "4\n1\n0\n0\nerase 2,1,4\nzero 2,0,1\n")
                .bytes()
        );
        phone.add_partition("system", &vec![7; 16 << 20]);
        phone.write("default.prop", MODERN);
        let trace = phone.shell(&format!(
            "strace -f -o /tmp/trace -e trace=ioctl,mount {wrapper} {UPDATER}; grep -E 'DISCARD,|[\",]discard' /tmp/trace; cat /tmp/pipe"
        ));
        let attempts = trace
            .lines()
            .filter(|line| line.to_lowercase().contains("discard"));
        if is_allowed {
            assert!(
                attempts.count() > 4 && trace.ends_with("allowed\n"),
                "{trace}"
            );
        } else {
            assert!(
                attempts.count() == 1 && trace.ends_with("refused\n"),
                "{trace}"
            );
        }
        assert!(phone.partition("system") == vec![0; 16 << 20]);
    }
}

#[test]
fn a_root_stays_unlabelled_where_policy_would_forbid_writing_beneath_the_label() {
    if !available(&["strace", "getfattr"]) {
        return;
    }
    for (properties, denied) in [
        (MODERN, "-P /tmp/edify-format -e inject=lsetxattr"),
        ("", "-P /tmp/edify-format/probe -e inject=mkdir,mkdirat"),
    ] {
        let mut phone = phone!(format("ext4", 0).bytes());
        phone.add_empty_partition("system", 16);
        phone.write("default.prop", properties);
        phone.write("file_contexts", format!("/system(/.*)? {LABEL}"));
        let output = phone.shell(&format!(
            "strace -f -o /dev/null {denied}:error=EACCES {UPDATER}; cat /tmp/pipe
            mount {SYSTEM} /system; getfattr -dm - /system; umount /system"
        ));
        assert!(
            output.contains("has no SELinux label") && !output.contains(LABEL),
            "{output}"
        );
        assert_eq!(
            is_built_in(&phone.partition("system")),
            properties.is_empty()
        );
    }
}
