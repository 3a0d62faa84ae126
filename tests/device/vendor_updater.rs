//! examples/vendor_function.rs as a package's vendor-updater.

use std::path::Path;
use std::process::Command;
use std::sync::LazyLock;

use edify::package::{FUNCTIONS_FOLDER, METADATA_ENTRY, VENDOR_UPDATER_ENTRY};

use crate::phone;
use crate::support::package::{Zip, random_bytes};
use crate::support::phone::Phone;

const LOADER: &str = "/dev/block/by-name/loader";
const SETTINGS: &str = "META-INF/com/google/android/updater.prop";

/// `cargo test` builds the examples, but `cargo test --test device` does not.
static EXAMPLE: LazyLock<Vec<u8>> = LazyLock::new(|| {
    let path =
        Path::new(env!("CARGO_BIN_EXE_update-binary")).with_file_name("examples/vendor_function");
    if !path.exists() {
        let build = Command::new(env!("CARGO"))
            .args(["build", "--example", "vendor_function"])
            .status();
        assert!(build.unwrap().success());
    }
    std::fs::read(path).unwrap()
});

/// Its vendor-updater is a script that ends by starting the example, which [`prepared`] puts on the phone.
fn wrapped(script: &str, before: &str) -> Zip {
    Zip::script(script).stored(
        VENDOR_UPDATER_ENTRY,
        format!("#!/system/bin/sh\n{before}\nexec /sbin/example \"$@\"\n"),
    )
}

fn prepared(mut phone: Phone) -> Phone {
    phone.write("sbin/example", &*EXAMPLE);
    let mode = std::os::unix::fs::PermissionsExt::from_mode(0o755);
    std::fs::set_permissions(phone.path("sbin/example"), mode).unwrap();
    phone.add_empty_partition("loader", 8);
    phone
}

#[test]
fn it_answers_what_is_neither_built_in_nor_in_functions() {
    let script = format!(
        r#"ui_print(demo.has_magic("{LOADER}", "MAGIC") + "|" + demo.has_magic("{LOADER}", demo.note(OTHER)) + "|" + demo.attempt());"#
    );
    let zip = Zip::script(script)
        .stored(VENDOR_UPDATER_ENTRY, &*EXAMPLE)
        .stored(&format!("{FUNCTIONS_FOLDER}demo.attempt"), "echo packaged");
    let mut phone = phone!(zip.bytes());
    phone.add_partition("loader", &[b"MAGIC".to_vec(), vec![0; 507]].concat());
    let (seen, left) = phone.install_between("", "find /tmp /cache -name 'edify*'");
    assert_eq!(
        (seen.status, seen.pipe, &*left),
        (0, vec!["ui_print t||packaged".to_owned()], "")
    );
}

#[test]
fn text_goes_there_and_back_byte_for_byte() {
    let every_byte = Vec::from_iter(1..=255u8);
    let texts = [
        b"".to_vec(),
        b"\n\n a\r\nwipe_cache\nui_print \"); abort(\"\\x41\\\n\n".to_vec(),
        every_byte.repeat(4200),
        b"cut\0short".to_vec(),
    ];
    let copy = |number| {
        format!("write_value(demo.note(read_file(/tmp/in{number}) + \"\"), /tmp/out{number});")
    };
    let phone = prepared(phone!(
        wrapped(&String::from_iter((0..texts.len()).map(copy)), "").bytes()
    ));
    for (number, text) in texts.iter().enumerate() {
        phone.write(&format!("tmp/in{number}"), text);
    }
    let seen = phone.install();
    assert_eq!((seen.status, seen.pipe), (0, Vec::new()));
    for (number, text) in texts.iter().enumerate() {
        assert!(
            std::fs::read(phone.path(&format!("tmp/out{number}"))).unwrap() == *text,
            "{number}"
        );
    }
}

#[test]
fn blobs_and_entries_reach_it_and_its_commands_reach_recovery() {
    for (arguments, written) in [
        (", package_extract_file(\"/a/b/blob\")", "blob"),
        (", \"a/b/named\"", "named"),
        (", read_file(/tmp/file)", "file"),
        ("", "implied"),
    ] {
        let zip = wrapped(
            &format!("assert(demo.write_loader(\"{LOADER}\"{arguments}));"),
            "",
        )
        .deflated("a/b/blob", "blob")
        .stored("a/b/named", "named")
        .deflated("loader.bin", "implied");
        let phone = prepared(phone!(zip.bytes()));
        phone.write("tmp/file", "file");
        let seen = phone.install();
        seen.expect(0, "Writing the loader...");
        assert!(
            seen.commands() == ["wipe_cache"]
                && phone.partition("loader").starts_with(written.as_bytes())
        );
    }
}

#[test]
fn the_zip_of_a_call_holds_what_is_named_in_any_way() {
    let list = "unzip -l \"$3\" | grep -o 'deep/.*' >/tmp/listed; : deep/er/script";
    let names = [
        "deep/er/argument",
        "deep/er/folder/a",
        "deep/er/other",
        "deep/er/script",
        "deep/er/setting",
    ];
    let zip = wrapped(
        r#"demo.note("PACKAGE:deep/er/argument", deep/er/folder, /deep/er/other);"#,
        list,
    );
    let zip = names.iter().fold(zip, |zip, name| zip.stored(name, "x"));
    let phone = prepared(phone!(
        zip.stored(SETTINGS, "vendor_entries=absent, deep/er/setting")
            .bytes()
    ));
    let (seen, listed) = phone.install_between("", "cat /tmp/listed");
    assert_eq!(
        (seen.status, Vec::from_iter(listed.lines())),
        (0, [&names[..2], &names[3..]].concat())
    );
}

#[test]
fn a_damaged_entry_never_reaches_it() {
    let mut zip = wrapped(&format!("demo.write_loader(\"{LOADER}\", image);"), "")
        .stored("image", "a loader")
        .bytes();
    let at = memchr::memmem::find(&zip, b"a loader").unwrap();
    zip[at] ^= 1;
    let seen = prepared(phone!(zip)).install();
    assert!(
        seen.status == 7
            && seen
                .screen()
                .starts_with("demo.write_loader: image is damaged in the package"),
        "{seen:?}"
    );
}

#[test]
fn its_abort_is_ours() {
    let script = format!("ui_print(a);\n\ndemo.write_loader(\"{LOADER}\", empty);\nui_print(b);");
    let seen = prepared(phone!(wrapped(&script, "").stored("empty", "").bytes())).install();
    seen.expect(
        7,
        "a\ndemo.write_loader: the image is empty.\nE3009: No loader was written.\n\
         demo.write_loader: aborted in the vendor-updater\nAborted at line 3 of updater-script.",
    );
    assert_eq!(seen.commands(), ["log error: 3009", "log cause: 200"]);
}

#[test]
fn a_crash_or_an_io_error_is_never_taken_for_an_answer() {
    let in_the_call = |commands| {
        format!(
            "if unzip -p \"$3\" | grep -q 'note\"(\"x'; then /sbin/example \"$@\"; {commands}; fi"
        )
    };
    for (commands, words, last_command) in [
        (
            "kill -SEGV $$",
            "the vendor-updater was killed by signal 11 during the call",
            "log cause: 200",
        ),
        (
            "echo retry_update >&$2; exit",
            "the vendor-updater met an I/O error",
            "retry_update",
        ),
    ] {
        let seen = prepared(phone!(
            wrapped("demo.note(x); ui_print(on);", &in_the_call(commands)).bytes()
        ))
        .install();
        seen.expect(
            7,
            &format!("demo.note: {words}\nAborted at line 1 of updater-script."),
        );
        assert_eq!(seen.commands().last(), Some(&last_command));
    }
}

#[test]
fn it_gets_the_newest_command_line_that_it_takes_and_its_chatter_is_dropped() {
    let chatter = "echo 'ui_print Warning: No file_contexts' >&$2; sleep 60 &";
    for (era, attempt) in [
        (chatter, "heron:retry"),
        ("[ $# = 3 ] || exit 1; [ $1 = 1 ] || exit 2", "heron:first"),
    ] {
        let phone = prepared(phone!(wrapped("ui_print(demo.attempt());", era).bytes()));
        phone.write("default.prop", "ro.product.device=heron\n");
        let pipe = phone.shell("/tmp/update-binary 3 3 /tmp/package.zip retry 3>/tmp/pipe 2>/tmp/log >&2; cat /tmp/pipe");
        assert_eq!(pipe, format!("ui_print {attempt}\n"));
    }
}

#[test]
fn one_that_starts_only_with_the_metadata_gets_that_for_the_probe_too() {
    let zip = wrapped(
        "ui_print(demo.note(a));",
        "unzip -l \"$3\" | grep -q /metadata || exit 5",
    );
    prepared(phone!(zip.stored(METADATA_ENTRY, "").bytes()))
        .install()
        .expect(0, "a");
}

#[test]
fn an_old_updater_gets_the_properties_that_it_names() {
    let old = "echo $ANDROID_PROPERTY_WORKSPACE $(strings) >/tmp/seen; : ro.hardware ro.unset";
    let phone = prepared(phone!(wrapped("demo.note(ro.cid);", old).bytes()));
    phone.write(
        "default.prop",
        "ro.cid=HTC__001\nro.hardware=heron\nro.other=thing\n",
    );
    let (_, seen) = phone.install_between("", "cat /tmp/seen");
    assert_eq!(seen, "0,32768 PROPvOCE ro.cid HTC__001 ro.hardware heron\n");
}

#[test]
fn every_name_that_nobody_knows_is_given_before_anything_runs() {
    let script = format!(
        "demo.write_loader(\"{LOADER}\");\nacme.a(demo.note());\n\"\" && acme.b(acme.a());"
    );
    let phone = prepared(phone!(
        wrapped(&script, "").stored("loader.bin", "x").bytes()
    ));
    let seen = phone.install();
    let (screen, ending) = (
        seen.screen(),
        "Also unknown: acme.b (line 3)\nThe package's vendor-updater was asked too.\nNothing was changed.",
    );
    assert!(
        seen.status == 6
            && screen.contains("unknown function acme.a\n")
            && screen.ends_with(ending),
        "{screen}"
    );
    assert!(screen.matches("unknown").count() == 2 && phone.partition("loader")[0] == 0);
}

#[test]
fn one_that_cannot_serve_stops_the_install_before_anything_runs() {
    for (function, updater, words) in [
        (
            "acme.a",
            "exit 0",
            "does not work here: it exited with status 0 without answering.\nIt is needed for acme.a.",
        ),
        (
            "acme.a",
            "\x7fELF",
            "does not work here: cannot run /tmp/edify-vendor/vendor-updater: Exec format error",
        ),
        (
            "backup_update_package",
            "",
            "would save the zip of one call in place of the package",
        ),
    ] {
        let zip = Zip::script(format!("ui_print(started); {function}();"))
            .stored(VENDOR_UPDATER_ENTRY, updater);
        let seen = phone!(zip.bytes()).install();
        assert!(
            seen.status == 6 && seen.screen().contains(words) && !seen.screen().contains("started"),
            "{seen:?}"
        );
    }
}

#[test]
fn a_small_tmp_is_enough_and_what_does_not_fit_goes_to_the_cache_or_is_refused() {
    let large = random_bytes(&mut fastrand::Rng::with_seed(1), 2 << 20);
    let script =
        format!("demo.write_loader(\"{LOADER}\", zeros); demo.write_loader(\"{LOADER}\", large);");
    let zip = wrapped(&script, "")
        .deflated("zeros", vec![0; 4 << 20])
        .stored("large", &large);
    let phone = prepared(phone!(zip.bytes()));
    let install = |cache| {
        phone.shell(&format!(
            "cp /tmp/update-binary /tmp/package.zip /data; mount -t tmpfs -o size=256k tmp /tmp; mount -t tmpfs -o size={cache} cache /cache
            /data/update-binary 3 3 /data/package.zip 3>&1 2>/tmp/log >&2 || true; ls /cache"
        ))
    };
    let refused = install("1m");
    assert!(
        refused.starts_with("ui_print Writing")
            && refused.contains("The largest entry that it needs is large."),
        "{refused}"
    );
    assert_eq!(
        install("3m"),
        "ui_print Writing the loader...\nwipe_cache\n".repeat(2)
    );
    assert!(phone.partition("loader").starts_with(&large));
}

#[cfg(feature = "host")]
#[test]
fn an_ota_that_needs_its_updater_installs_after_one_command() {
    use edify::package::UPDATER_ENTRY;

    use crate::support::workshop::{AARCH64, Workshop, program};

    let shop = Workshop::new();
    let ota = Zip::script(format!("ui_print(demo.write_loader(\"{LOADER}\"));"));
    shop.write(
        "ota.zip",
        ota.stored(UPDATER_ENTRY, &*EXAMPLE)
            .stored("loader.bin", "new")
            .bytes(),
    );
    shop.write("ours", program(AARCH64, &[]));
    shop.edify("pack ota.zip --updater ours --out new.zip")
        .succeeded();
    let phone = prepared(phone!(shop.read("new.zip")));
    phone.install().expect(0, "Writing the loader...\nt");
    assert!(phone.partition("loader").starts_with(b"new"));
}
