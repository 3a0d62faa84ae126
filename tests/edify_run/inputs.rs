//! What people bring: folders, loose files and other kinds of package. And Ctrl-C.

use std::os::unix::process::ExitStatusExt;
use std::process::{Command, Stdio};

use edify::package::{SCRIPT_ENTRY, UPDATER_ENTRY};
use nix::sys::signal::{Signal, kill};
use nix::unistd::Pid;

use crate::desk::{Desk, Entries, blocks};
use crate::image::sparse;

const SHELL: (&str, &[u8]) = (UPDATER_ENTRY, b"#!/sbin/sh\n");
const LIST: &str = "4\n2\n0\n0\nnew 2,0,2\n";

#[test]
fn a_folder_does_what_its_zip_does() {
    let desk = Desk::of_test_package("full-ota");
    let folder = concat!(env!("CARGO_MANIFEST_DIR"), "/test-packages/full-ota");
    std::os::unix::fs::symlink(folder, desk.path("p")).unwrap();
    assert_eq!(desk.edify("run p").is(0).text, desk.edify("run p.zip").text);
    desk.extract("").is(0);
    desk.edify("extract p --out other").is(0);
    desk.holds(
        "other/system.img",
        std::fs::read(desk.path("out/system.img")).unwrap(),
    );
}

#[test]
fn a_folders_own_image_is_never_replaced() {
    let desk = Desk::new("", &[]);
    desk.put(
        &format!("p/{SCRIPT_ENTRY}"),
        "package_extract_file(boot.img, /dev/block/boot)",
    );
    let image = sparse(&[(0xcac3, 1, b"")]);
    desk.put("p/boot.img", &image);
    desk.edify("extract p --out p")
        .is(1)
        .says("Give --out another folder");
    desk.holds("p/boot.img", image);
}

#[test]
fn loose_files_need_no_script() {
    let desk = Desk::new(
        "",
        &[
            ("odm.transfer.list", LIST.as_bytes()),
            ("odm.new.dat", &blocks("yz")),
            SHELL,
        ],
    );
    desk.put("rom/system.transfer.list", LIST);
    desk.put("rom/system.new.dat", blocks("ab"));
    desk.put("rom/vendor.transfer.list", LIST);
    desk.put("rom/vendor.new.dat.1", blocks("c"));
    desk.put("rom/vendor.new.dat.2", blocks("d"));
    desk.put(
        "rom/oem.img_sparsechunk.0",
        sparse(&[(0xcac1, 1, &blocks("e")), (0xcac3, 1, b"")]),
    );
    desk.put(
        "rom/oem.img_sparsechunk.1",
        sparse(&[(0xcac3, 1, b""), (0xcac1, 1, &blocks("f"))]),
    );
    desk.put("rom/boot.img", "raw");
    let all = [
        ("oem.img", "ef"),
        ("system.img", "ab"),
        ("vendor.img", "cd"),
    ];
    for (given, images) in [
        ("rom", &all[..]),
        ("rom/oem.img_sparsechunk.1", &all[..1]),
        ("rom/system.transfer.list", &all[1..2]),
        ("rom/system.new.dat", &all[1..2]),
        ("rom/vendor.new.dat.2", &all[2..]),
        ("p.zip", &[("odm.img", "yz")]),
    ] {
        desk.edify(&format!("extract {given} --out out")).is(0);
        assert_eq!(
            desk.names("out"),
            Vec::from_iter(images.iter().map(|it| it.0))
        );
        for (name, letters) in images {
            desk.holds(&format!("out/{name}"), blocks(letters));
        }
        std::fs::remove_dir_all(desk.path("out")).unwrap();
    }
    std::fs::remove_file(desk.path("rom/system.transfer.list")).unwrap();
    desk.edify("extract rom/system.new.dat --out out")
        .is(1)
        .says("rom lacks system.transfer.list");
}

#[test]
fn every_command_names_the_kind_of_package() {
    let wrapped = format!("tool-1.0/{UPDATER_ENTRY}");
    let cases: [(&str, Entries<'_>, &str, i32); 6] = [
        (
            "#!/sbin/sh\nA=$(b)\n",
            &[SHELL],
            "shell installer: update-binary",
            0,
        ),
        ("dummy", &[SHELL], "shell installer", 0),
        ("", &[SHELL], "shell installer", 0),
        (
            "",
            &[(&wrapped, b"#!/sbin/sh\n")],
            "wrapped in the folder tool-1.0/",
            1,
        ),
        (
            "",
            &[("README", b""), ("rom/update.zip", b"PK")],
            "a zip inside: rom/update.zip",
            1,
        ),
        ("", &[("payload.bin", b"CrAU")], "A/B package", 1),
    ];
    for (script, entries, kind, status_of_check) in cases {
        let desk = Desk::new(script, entries);
        desk.edify("check p.zip").is(status_of_check).says(kind);
        desk.extract("").is(1).says(kind);
        desk.run("")
            .is(if script.is_empty() { 4 } else { 6 })
            .says(kind);
    }
    let desk = Desk::new("", &[]);
    desk.put("p.ozip", "OPPOENCRYPT!\0\0\0\0");
    for command in ["check p.ozip", "run p.ozip", "extract p.ozip --out out"] {
        desk.edify(command).says("p.ozip is encrypted by OPPO");
    }
}

/// Interrupts a command once `is_under_way`, while a full pipe keeps it from ending.
fn interrupt(desk: &Desk, line: &str, signal: Signal, is_under_way: impl Fn() -> bool) {
    let mut command = Command::new(env!("CARGO_BIN_EXE_edify"));
    command
        .args(line.split(' '))
        .current_dir(desk.path(""))
        .env("TMPDIR", desk.path("tmp"));
    let mut child = command
        .stdout(Stdio::piped())
        .stderr(Stdio::piped())
        .spawn()
        .unwrap();
    while !is_under_way() {
        assert!(
            child.try_wait().unwrap().is_none(),
            "{line} ended by itself"
        );
        std::thread::sleep(std::time::Duration::from_millis(5));
    }
    kill(Pid::from_raw(child.id() as i32), signal).unwrap();
    assert_eq!(child.wait().unwrap().signal(), Some(signal as i32));
}

#[test]
fn an_interruption_leaves_nothing_behind() {
    // Each of these lines makes every command print much.
    let noise = (0..400).map(|number| {
        format!(
            "ui_print(\"{}\"); f{number}{}();\n",
            "x".repeat(400),
            "y".repeat(400)
        )
    });
    let script = format!(
        "package_extract_file(x, /dev/block/boot);\n{}",
        String::from_iter(noise)
    );
    let desk = Desk::new(&script, &[("x", b"x")]);
    desk.put(&format!("p/{SCRIPT_ENTRY}"), &script);
    desk.put(
        &format!("p/{UPDATER_ENTRY}"),
        crate::support::workshop::program(183, &[]),
    );
    desk.put("tmp/other", "");
    let count = |folder| std::fs::read_dir(desk.path(folder)).map_or(0, Iterator::count);
    interrupt(&desk, "run p.zip", Signal::SIGTERM, || count("tmp") > 1);
    interrupt(&desk, "pack p --out tmp/new.zip", Signal::SIGTERM, || {
        count("tmp") > 1
    });
    let skipped = (0..200).map(|number| {
        format!(
            "write_raw_image(\"/{number}{}\", boot);\n",
            "\u{7}".repeat(190)
        )
    });
    desk.pack(
        &format!(
            "package_extract_file(x, /dev/block/boot);\n{}",
            String::from_iter(skipped)
        ),
        &[("x", b"x")],
    );
    interrupt(
        &desk,
        "extract p.zip --out tmp/a/b",
        Signal::SIGTERM,
        || count("tmp/a/b") > 0,
    );
    assert_eq!(desk.names("tmp"), ["other"]);
}
