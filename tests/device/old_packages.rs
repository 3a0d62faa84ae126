//! Scripts that real updaters from Android 2.3 to 7.1 ran to their end, and what they left.

use std::io::{Cursor, Write};

use zip::write::{SimpleFileOptions, ZipWriter};

use crate::phone;
use crate::support::available;
use crate::support::package::Zip;

#[test]
fn metadata_goes_on_past_absent_paths_and_follows_a_link_at_the_root() {
    let script = r#"set_metadata(/system/gone, uid, 1); set_metadata_recursive(/system/f/x, uid, 1);
        set_metadata_recursive(/system/link, uid, 7, dmode, 0750, fmode, 0640);
        set_metadata(/system/f, uid, "-1", gid, "2x", mode, 0100600);"#;
    let phone = phone!(Zip::script(script).bytes());
    let (seen, state) = phone.install_between(
        "touch /system/f /data/g; ln -s /data /system/link",
        "stat -c '%u %g %a' /data /data/g /system/f",
    );
    assert_eq!((seen.status, &*state), (0, "7 0 750\n7 0 640\n0 2 600\n"));
    assert!(seen.screen().starts_with(
        "set_metadata: cannot find /system/gone: No such file or directory\n\
         set_metadata_recursive: cannot find /system/f/x: Not a directory\n\
         set_metadata: using only the first digits of the gid \"2x\"\n"
    ));
}

#[test]
fn a_filesystem_without_labels_is_named_once_and_other_failures_abort() {
    let script = r#"set_metadata(/system/a, mode, 0700, selabel, "u:object_r:a:s0");
        set_metadata(/system/b, mode, 0750, selabel, "u:object_r:a:s0");
        set_metadata(/data, uid, 1); ui_print(unreached);"#;
    let phone = phone!(Zip::script(script).bytes());
    let (seen, state) = phone.install_between(
        "mount -t ramfs r /system; touch /system/a /system/b; mount -t tmpfs -o ro t /data",
        "stat -c %a /system/a /system/b",
    );
    assert_eq!((seen.status, &*state), (7, "700\n750\n"));
    let screen = seen.screen();
    assert!(
        screen.starts_with("set_metadata: /system/a and its filesystem take no SELinux labels")
    );
    assert!(!screen.contains("/system/b"), "{screen}");
    assert!(screen.contains("cannot set the owner of /data: Read-only file system\nAborted"));
    assert!(seen.commands().contains(&"log cause: 111"), "{seen:?}");
}

#[test]
fn failed_links_and_permissions_do_not_stop_the_others() {
    let script = r#"assert(!symlink(a, /system/d, /system/f/x, /system/new), !symlink("", /system/f));
        set_perm("-1", 5, 0600, /data, /system/f/x, /system/f);"#;
    let phone = phone!(Zip::script(script).bytes());
    let (seen, state) = phone.install_between(
        "mkdir /system/d; touch /system/f; mount -t tmpfs -o ro t /data",
        "readlink /system/new; stat -c '%u %g %a' /system/f",
    );
    assert_eq!((seen.status, &*state), (0, "a\n0 5 600\n"), "{seen:?}");
    let screen = seen.screen();
    assert!(screen.starts_with("symlink: cannot delete /system/d: Is a directory\n"));
    assert!(screen.contains("set_perm: cannot set the owner of /data: Read-only file system\n"));
}

#[test]
fn a_link_takes_no_label_that_is_meant_for_files() {
    if !available(&["getfattr", "sefcontext_compile"]) {
        return;
    }
    let compile = "sefcontext_compile -o /file_contexts.bin /file_contexts; rm /file_contexts";
    for before in ["", compile] {
        let phone = phone!(Zip::script("symlink(mksh, /system/sh, /system/own)").bytes());
        phone.write(
            "file_contexts",
            "/system(/.*)? u:object_r:any:s0\n/system/sh -- u:object_r:shell:s0\n/system/own -l u:object_r:link:s0\n",
        );
        let (seen, labels) = phone.install_between(
            before,
            "getfattr -h --only-values -n security.selinux /system/sh /system/own",
        );
        seen.expect(0, "");
        assert_eq!(labels, "u:object_r:any:s0\0u:object_r:link:s0\0");
    }
}

#[test]
fn a_folder_gives_every_file_that_it_can_and_names_the_rest() {
    let zip = Zip::script("package_extract_dir(s, /system) && abort()")
        .stored("s/a", "1")
        .stored("s/big", [1; 100_000])
        .stored("s/directory", "2")
        .stored("s/vendor/lib/x", "3")
        .stored("s/z", "4");
    let phone = phone!(zip.bytes());
    let (seen, files) = phone.install_between(
        "mount -t tmpfs -o size=64k t /system; mkdir /system/directory; ln -s /gone /system/vendor",
        "find /system -type f | sort",
    );
    assert_eq!((seen.status, &*files), (0, "/system/a\n/system/z\n"));
    let screen = seen.screen();
    for part in [
        "cannot create the directory /system/vendor: File exists\n",
        "cannot write /system/big: No space left on device\n",
        "\nNot extracted, 3 of 5:\n- /system/vendor/lib/x\n- /system/big\n- /system/directory",
    ] {
        assert!(screen.contains(part), "{screen}");
    }
}

#[test]
fn scratch_under_dev_is_written_like_any_file() {
    let script = "assert(package_extract_dir(d, /dev/installer), package_extract_file(long, /dev/installer/a),
        package_extract_file(long, /dev/run.sh), package_extract_file(long, /dev/busybox),
        !package_extract_file(long, /dev/bootimg), !package_extract_dir(d, \"/dev/blok/by-name\"))";
    let zip = Zip::script(script).stored("d/a", "1").stored("long", "22");
    let phone = phone!(zip.bytes());
    let (seen, state) = phone.install_between("", "grep -r 22 $(find /dev -type f | sort)");
    assert_eq!(
        (seen.status, &*state),
        (0, "/dev/busybox:22\n/dev/installer/a:22\n/dev/run.sh:22\n")
    );
}

#[test]
fn a_busy_unmount_warns_and_gives_the_point() {
    let phone = phone!(Zip::script("assert(unmount(/system) == /system)").bytes());
    let before = "mount -t tmpfs t /system; mkdir /system/in; mount -t tmpfs t /system/in";
    phone.install_between(before, "").0.expect(
        0,
        "unmount: cannot unmount /system: Device or resource busy\nIt stays mounted, and its files have been synced.",
    );
}

#[test]
fn a_final_slash_or_dot_empties_a_directory_and_keeps_it() {
    let script = r#"ui_print(delete_recursive("/system/link/", "/system/d/."))"#;
    let phone = phone!(Zip::script(script).bytes());
    let (seen, state) = phone.install_between(
        "mkdir /system/d /data/e; touch /system/d/f /data/e/g; ln -s /data /system/link",
        "find /data /system | sort",
    );
    seen.expect(0, "0");
    assert_eq!(state, "/data\n/system\n/system/d\n/system/link\n");
}

#[test]
fn symlink_entries_are_named() {
    let (mut zip, options) = (
        ZipWriter::new(Cursor::new(Vec::new())),
        SimpleFileOptions::default(),
    );
    zip.start_file(edify::package::SCRIPT_ENTRY, options)
        .unwrap();
    zip.write_all(b"package_extract_dir(d, /system); package_extract_file(d/link, /data/f)")
        .unwrap();
    zip.start_file("d/plain", options).unwrap();
    zip.add_symlink("d/link", "plain", options).unwrap();
    let phone = phone!(zip.finish().unwrap().into_inner());
    let (seen, state) = phone.install_between("", "cat /system/link");
    let warning = "Warning: d/link is a symlink in the zip, and becomes a plain file.\nOnly symlink() in the script makes links.";
    seen.expect(0, &[warning; 2].join("\n"));
    assert_eq!(state, "plain");
}
