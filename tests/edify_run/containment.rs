//! Nothing outside the device folder is read or changed. `outside` is the test's own directory.

use std::fs;
use std::os::unix::fs::symlink;

use crate::desk::Desk;

/// Every way of reading or changing `DIR/secret`. Each may fail, or act inside the folder.
const CALLS: [&str; 12] = [
    r#"ui_print(read_file("DIR/secret"))"#,
    r#"package_extract_file(x, "DIR/secret"); package_extract_file(x, "DIR/new")"#,
    r#"package_extract_dir("", "DIR")"#,
    r#"write_value(x, "DIR/secret")"#,
    r#"write_raw_image(package_extract_file(x), "DIR/secret")"#,
    r#"wipe_block_device("DIR/secret", 2)"#,
    r#"set_perm(1, 1, 0, "DIR/secret"); set_perm_recursive(1, 1, 0, 0, "DIR/")"#,
    r#"delete("DIR/secret"); delete_recursive("DIR/", "DIR/.")"#,
    r#"rename("DIR/secret", /tmp/moved); ui_print(read_file(/tmp/moved))"#,
    r#"symlink(x, "DIR/secret")"#,
    r#"format(ext4, EMMC, "DIR/secret")"#,
    r#"format(ext4, EMMC, /dev/block/sda1, 0, "DIR")"#,
];

fn assert_contained(script: &str, prepare: impl Fn(&Desk)) {
    let desk = Desk::new("x", &[]);
    desk.put("outside/secret", "TOP SECRET".repeat(1000));
    fs::create_dir_all(desk.path("phone/files")).unwrap();
    prepare(&desk);
    let script = script.replace("OUTSIDE", desk.path("outside").to_str().unwrap());
    desk.pack(&script, &[("x", b"#!/bin/sh\n: >outside/ran\n")]);
    let before = desk.snapshot("outside");
    let outcome = desk.run("");
    assert!([0, 1, 7].contains(&outcome.status), "{}", outcome.text);
    assert!(!outcome.text.contains("TOP SECRET"), "{script}");
    assert!(before == desk.snapshot("outside"), "{script}");
    assert_eq!(desk.names(""), ["outside", "p.zip", "phone"], "{script}");
}

#[test]
fn paths_and_links_stay_inside() {
    for (setup, directory) in [
        ("", "OUTSIDE"),
        ("", "../../outside"),
        ("", "/dev/block/by-name/../../../../../outside"),
        ("", "/proc/self/root/OUTSIDE"),
        (r#"symlink("OUTSIDE", /tmp/l);"#, "/tmp/l"),
        (r#"symlink("../../../outside", /tmp/l);"#, "/tmp/l"),
        (r#"symlink("OUTSIDE/secret", /tmp/secret);"#, "/tmp"),
        (r#"symlink("OUTSIDE", /sys);"#, "/sys"),
        ("", "/planted"),
        ("", "/dev/tmp"),
        ("", "/hard"),
    ] {
        for call in CALLS {
            assert_contained(
                &(setup.to_owned() + &call.replace("DIR", directory)),
                |desk| {
                    symlink(desk.path("outside"), desk.path("phone/files/planted")).unwrap();
                    fs::create_dir(desk.path("phone/files/hard")).unwrap();
                    fs::create_dir(desk.path("phone/files/dev")).unwrap();
                    symlink(desk.path("outside"), desk.path("phone/files/dev/tmp")).unwrap();
                    // A hard link is a file of the folder, which may be read but not written through.
                    if !call.contains("read_file") {
                        let link = desk.path("phone/files/hard/secret");
                        fs::hard_link(desk.path("outside/secret"), link).unwrap();
                    }
                },
            );
        }
    }
}

#[test]
fn the_folders_own_parts_may_not_be_links() {
    let script = r#"ui_print(read_file(/dev/block/boot), read_file(/default.prop), read_file(/secret));
        package_extract_file(x, /dev/block/boot); package_extract_file(x, /secret)"#;
    for (name, target) in [
        ("boot.img", "outside/secret"),
        ("boot.img", "outside/absent"),
        ("device.prop", "outside/secret"),
        ("device.state", "outside/secret"),
        ("files", "outside"),
    ] {
        assert_contained(script, |desk| {
            fs::remove_dir(desk.path("phone/files")).unwrap();
            symlink(desk.path(target), desk.path("phone").join(name)).unwrap();
        });
    }
}

#[test]
fn an_image_with_a_second_name_is_copied_before_it_is_written() {
    assert_contained("assert(package_extract_file(x, /dev/block/boot))", |desk| {
        fs::hard_link(desk.path("outside/secret"), desk.path("phone/boot.img")).unwrap();
    });
}

#[test]
fn partition_names_stay_inside() {
    for script in [
        r#"package_extract_file(x, map_partition("../outside/x"))"#,
        r#"format(MTD, "../outside/x"); write_raw_image(package_extract_file(x), "..")"#,
    ] {
        assert_contained(script, |_| {});
    }
    let script = "assert(update_dynamic_partitions(package_extract_file(ops)))";
    let desk = Desk::new(script, &[("ops", b"resize ../x 4096\n")]);
    desk.run("").is(7).says("../x cannot name an image");
}

#[test]
fn programs_do_not_run() {
    let script = r#"package_extract_file(x, /tmp/x); set_perm(0, 0, 0755, /tmp/x);
        run_program(/tmp/x); run_program(/bin/sh, "-c", ": >OUTSIDE/ran");"#;
    assert_contained(script, |_| {});
}

#[test]
fn special_files_are_not_opened() {
    let desk = Desk::new(
        "write_value(x, /tmp/pipe); write_value(x, /dev/block/boot)",
        &[],
    );
    fs::create_dir_all(desk.path("phone/files/tmp")).unwrap();
    for name in ["phone/files/tmp/pipe", "phone/boot.img"] {
        nix::unistd::mkfifo(&desk.path(name), nix::sys::stat::Mode::S_IRWXU).unwrap();
    }
    let outcome = desk.run("");
    outcome.says("phone/files/tmp/pipe is a link or a device");
    outcome.says("phone/boot.img is a link or a device");
}
