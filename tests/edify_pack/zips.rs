//! Giving an existing package our updater.

use std::io::{Cursor, Read, Write};

use edify::package::{FUNCTIONS_FOLDER, Package, UPDATER_ENTRY, VENDOR_UPDATER_ENTRY};
use zip::write::SimpleFileOptions;
use zip::{ZipArchive, ZipWriter};

use crate::support::available;
use crate::support::package::Zip;
use crate::support::workshop::{AARCH64, ARM, Outcome, Workshop, X86_64, program};
use crate::{entry, text};

const HELLO: &str = "ui_print(\"hello\");\n";
const INSTALLER: &str = "META-INF/com/google/android/update-binary-installer";
const SETTINGS: &str = "META-INF/com/google/android/updater.prop";
const METADATA: &str = "META-INF/com/android/metadata";

fn stock(machine: u16) -> Vec<u8> {
    [&program(machine, &[])[..], b"\0acme.swap\0"].concat()
}

fn ota(script: &str) -> Zip {
    Zip::script(script).deflated(UPDATER_ENTRY, stock(AARCH64))
}

fn with_zip(zip: &Zip) -> Workshop {
    let shop = Workshop::new();
    shop.write("in.zip", zip.bytes());
    shop
}

fn has(package: &Package, name: &str) -> bool {
    package.entry(name.as_bytes()).is_ok()
}

#[track_caller]
fn notes(shop: &Workshop, arguments: &str) -> String {
    shop.edify(&format!("pack --out out.zip {arguments}"))
        .succeeded()
        .stderr
}

#[test]
fn entries_are_copied_as_they_are_stored_and_zip64_is_read() {
    let data = String::from_iter((0..9000).map(|line| format!("line {}\n", line * line)));
    let mut zip = ZipWriter::new_append(Cursor::new(ota(HELLO).bytes())).unwrap();
    let options = SimpleFileOptions::default().large_file(true);
    zip.start_file("fast", options.compression_level(Some(1)))
        .unwrap();
    zip.write_all(data.as_bytes()).unwrap();
    let stored = options.compression_method(zip::CompressionMethod::Stored);
    zip.start_file("dir\\plain", stored.with_android_alignment(4096))
        .unwrap();
    zip.write_all(data.as_bytes()).unwrap();
    let shop = Workshop::new();
    shop.write("in.zip", zip.finish().unwrap().into_inner());
    assert_eq!(text(&shop.pack("in.zip"), "dir/plain"), data);
    let raw = |zip: &str, name: &str| {
        let mut archive = ZipArchive::new(Cursor::new(shop.read(zip))).unwrap();
        let (mut file, mut bytes) = (
            archive.get_raw_by_raw_name(name.as_bytes()).unwrap(),
            Vec::new(),
        );
        file.read_to_end(&mut bytes).unwrap();
        bytes
    };
    assert!(raw("in.zip", "fast") == raw("out.zip", "fast"));
    assert!(raw("in.zip", "dir\\plain") == raw("out.zip", "dir/plain"));
}

#[test]
fn more_entries_than_a_plain_zip_can_count_are_copied() {
    let zip = (0..66_000).fold(ota(HELLO), |zip, number| {
        zip.stored(&format!("f/{number}"), "")
    });
    assert_eq!(
        with_zip(&zip).pack("in.zip").entries_under(b"f/").len(),
        66_000
    );
}

#[test]
fn the_new_updater_is_for_the_cpu_of_the_old() {
    let shop = with_zip(&Zip::script(HELLO).stored(UPDATER_ENTRY, program(ARM, &[3])));
    shop.write("dist/update-binary-armv7", program(ARM, &[]));
    assert_eq!(
        entry(&shop.pack("in.zip"), UPDATER_ENTRY),
        program(ARM, &[])
    );
    assert_eq!(
        entry(&shop.pack("in.zip --arch arm64"), UPDATER_ENTRY),
        program(AARCH64, &[])
    );
    shop.write(
        "in.zip",
        Zip::script(HELLO)
            .stored(UPDATER_ENTRY, program(8, &[]))
            .bytes(),
    );
    shop.edify("pack in.zip --out out.zip").failed_with(
        "the zip's updater is for ELF machine 8, and there is no build of ours for that.\n\
         Choose another with --arch ARCH or --updater PATH.",
    );
}

#[test]
fn the_old_updater_stays_only_if_the_script_needs_it() {
    let calling = ota("acme.swap(a);");
    let packaged = calling
        .clone()
        .stored(&format!("{FUNCTIONS_FOLDER}acme.swap"), "true");
    for (zip, arguments, stays) in [
        (&calling, "in.zip", true),
        (&calling, "in.zip --updater capable", false),
        (&packaged, "in.zip", false),
        (
            &ota("ui_print(\"acme.swap()\"); # acme.swap()"),
            "in.zip",
            false,
        ),
    ] {
        let shop = with_zip(zip);
        shop.write("capable", stock(X86_64));
        assert_eq!(
            has(&shop.pack(arguments), VENDOR_UPDATER_ENTRY),
            stays,
            "{arguments}"
        );
    }
    let shop = with_zip(&calling);
    assert_eq!(
        entry(&shop.pack("in.zip"), VENDOR_UPDATER_ENTRY),
        stock(AARCH64)
    );
    // A later release of ours must not take the vendor's place.
    shop.write("dist/update-binary-aarch64", program(AARCH64, &[4]));
    let again = shop.pack("out.zip");
    assert_eq!(entry(&again, UPDATER_ENTRY), program(AARCH64, &[4]));
    assert_eq!(entry(&again, VENDOR_UPDATER_ENTRY), stock(AARCH64));
}

#[test]
fn a_vendor_updater_that_the_script_does_not_need_goes() {
    let unpacks = format!("package_extract_file(\"{VENDOR_UPDATER_ENTRY}\", \"/tmp/v\");");
    for (script, stays) in [(HELLO, false), ("acme.swap();", true), (&unpacks, true)] {
        // The second is the very updater that goes in.
        for updater in [stock(AARCH64), program(AARCH64, &[])] {
            let zip = Zip::script(script)
                .stored(UPDATER_ENTRY, updater)
                .stored(VENDOR_UPDATER_ENTRY, stock(AARCH64));
            let package = with_zip(&zip).pack("in.zip");
            assert_eq!(has(&package, VENDOR_UPDATER_ENTRY), stays, "{script}");
        }
    }
}

#[test]
fn a_folder_keeps_its_vendors_updater_in_one_place_or_the_other() {
    let shop = Workshop::with_script("acme.swap(a);");
    shop.write(&format!("p/{UPDATER_ENTRY}"), stock(AARCH64));
    assert_eq!(entry(&shop.pack("p"), UPDATER_ENTRY), stock(AARCH64));
    assert_eq!(
        entry(&shop.pack("p --arch arm64"), VENDOR_UPDATER_ENTRY),
        stock(AARCH64)
    );
}

#[test]
fn a_function_that_nobody_has_is_refused() {
    let shop = with_zip(&ota("acme.swap(a); acme.swa(); me.swap_all();"));
    let Outcome { status, stderr, .. } = shop.edify("pack in.zip --out out.zip");
    let is_named = |name| stderr.contains(&format!("unknown function {name}\n"));
    assert_eq!(
        ["acme.swap", "acme.swa", "me.swap_all"].map(is_named),
        [false, true, true],
        "{stderr}"
    );
    assert!(status == 1 && !shop.path("out.zip").exists());
}

#[test]
fn a_name_that_the_updater_may_hide_is_only_a_warning() {
    let recent = [&program(AARCH64, &[])[..], b"\0package_extract_dir\0"].concat();
    let packed = [&program(AARCH64, &[])[..], b"UPX!"].concat();
    for (updater, name) in [(&recent, "burnboot"), (&packed, "acme.long_name")] {
        let shop = with_zip(&Zip::script(format!("{name}();")).stored(UPDATER_ENTRY, updater));
        assert!(notes(&shop, "in.zip").contains(&format!(
            "only the phone can tell whether vendor-updater has {name}"
        )));
    }
}

#[test]
fn aroma_keeps_its_menus() {
    let menus = [&program(ARM, &[])[..], b"menus"].concat();
    let zip = Zip::script("acme.swap();")
        .stored(UPDATER_ENTRY, &menus)
        .stored("META-INF/com/google/android/aroma-config", "")
        .stored(INSTALLER, stock(AARCH64));
    let package = with_zip(&zip).pack("in.zip");
    let found = [UPDATER_ENTRY, INSTALLER, VENDOR_UPDATER_ENTRY].map(|name| entry(&package, name));
    assert_eq!(found, [menus, program(AARCH64, &[]), stock(AARCH64)]);
}

#[test]
fn a_shell_installer_stays_and_needs_no_script() {
    let shell = "#!/sbin/sh\nexit 0\n";
    for zip in [
        Zip::default(),
        Zip::script("#MAGISK\n"),
        Zip::script("#!/sbin/sh\nmain() { ls $(pwd); }\n"),
    ] {
        let shop = with_zip(&zip.stored(UPDATER_ENTRY, shell));
        let note =
            "note: update-binary is a shell installer, which needs no updater, so it stays\n";
        assert_eq!(notes(&shop, "in.zip --arch arm64"), note);
        let package = shop.pack("in.zip");
        assert!(text(&package, UPDATER_ENTRY) == shell && !has(&package, METADATA));
    }
}

#[test]
fn settings_are_merged_and_those_still_unset_are_named() {
    let shop = with_zip(&ota(HELLO).stored(
        SETTINGS,
        "# Heron\r\nbootloader_message_offset = 1\r\nother=2",
    ));
    let said = notes(&shop, "in.zip");
    assert!(
        said.contains("BOARD_SUPPRESS_EMMC_WIPE: --set suppress_emmc_wipe=true")
            && !said.contains("BLDRMSG"),
        "{said}"
    );
    let package =
        shop.pack("in.zip --set suppress_emmc_wipe=true --set bootloader_message_offset=2048");
    let expected = "# Heron\nbootloader_message_offset=2048\nother=2\nsuppress_emmc_wipe=true\n";
    assert_eq!(text(&package, SETTINGS), expected);
    assert!(
        notes(&shop, "in.zip --set supress_emmc_wipe=true")
            .contains("Did you mean suppress_emmc_wipe?")
    );
    assert_eq!(
        shop.edify("pack in.zip --out out.zip --set bootloader_message_offset=2k")
            .status,
        2
    );
    assert_eq!(
        shop.edify("pack in.zip --out out.zip --set a=b\nc=d")
            .status,
        2
    );
}

#[test]
fn the_old_signature_goes() {
    let signature = [
        "META-INF/MANIFEST.MF",
        "META-INF/CERT.SF",
        "META-INF/CERT.RSA",
        "META-INF/com/android/otacert",
    ];
    let zip = signature
        .iter()
        .fold(ota(HELLO), |zip, name| zip.stored(name, "old"));
    let mut bytes = zip.stored("system/META-INF/CERT.RSA", "kept").bytes();
    bytes.truncate(bytes.len() - 2);
    bytes.extend(b"\x0c\0signed\x0c\0\xff\xff\x0c\0");
    let shop = Workshop::new();
    shop.write("in.zip", bytes);
    assert!(notes(&shop, "in.zip").contains("the old signature would not hold, so it is removed"));
    let package = shop.pack("in.zip");
    assert!(
        !signature.iter().any(|name| has(&package, name))
            && has(&package, "system/META-INF/CERT.RSA")
    );
    assert!(
        shop.read("out.zip").ends_with(b"\0\0") && !notes(&shop, "out.zip").contains("signature")
    );
}

#[test]
fn property_files_say_where_the_entries_are_now() {
    let list = "metadata:69:379,metadata.pb:500:9,care_map.pb:1:2,gone:3:4   ";
    let item = [
        &b"\x0a\x12ota-property-files\x12"[..],
        &[list.len() as u8],
        list.as_bytes(),
    ]
    .concat();
    let protobuf = [
        &b"\x08\x02\x22"[..],
        &[item.len() as u8],
        &item,
        b"\x2a\x05\x0a\x03old\x40\x80\x01",
    ]
    .concat();
    let zip = ota(HELLO)
        .deflated(
            METADATA,
            format!("ota-property-files={list}\nota-type=BLOCK\npre-device=old\n"),
        )
        .stored("META-INF/com/android/metadata.pb", protobuf)
        .deflated("care_map.pb", "care".repeat(50));
    let shop = with_zip(&zip);
    let (package, bytes) = (shop.pack("in.zip --device heron"), shop.read("out.zip"));
    let metadata = text(&package, METADATA);
    let (list, rest) = metadata
        .strip_prefix("ota-property-files=")
        .unwrap()
        .split_once('\n')
        .unwrap();
    let found = list.trim_end().split(',').map(|item| {
        let numbers = Vec::from_iter(
            item.split(':')
                .skip(1)
                .map(|number| number.parse::<usize>().unwrap()),
        );
        &bytes[numbers[0]..][..numbers[1]]
    });
    let names = [METADATA, "META-INF/com/android/metadata.pb", "care_map.pb"];
    assert_eq!(
        Vec::from_iter(found),
        names.map(|name| entry(&package, name))
    );
    assert_eq!(rest, "ota-type=BLOCK\npre-device=heron\n");
    let tail = [list.as_bytes(), b"\x2a\x07\x0a\x05heron\x40\x80\x01"].concat();
    assert!(
        entry(&package, names[1]).starts_with(b"\x08\x02\x22")
            && entry(&package, names[1]).ends_with(&tail)
    );
    if available(&["unzip"]) {
        shop.tool("unzip", "-t out.zip");
    }
}

#[test]
fn a_mangled_protobuf_is_left_as_it_is() {
    let name = "META-INF/com/android/metadata.pb";
    let shop = with_zip(
        &ota(HELLO)
            .stored(METADATA, "ota-property-files=metadata.pb:1:2\n")
            .stored(name, "␈␂"),
    );
    assert_eq!(
        notes(&shop, "in.zip --device heron")
            .matches("warning: metadata.pb is damaged")
            .count(),
        1
    );
    assert_eq!(text(&shop.pack("in.zip"), name), "␈␂");
}

#[test]
fn every_edify_package_has_metadata_with_a_time_that_repeats() {
    let shop = Workshop::with_script(HELLO);
    shop.write("images/boot.img", "kernel");
    shop.write("in.zip", ota(HELLO).bytes());
    for input in ["p", "in.zip", "--images images"] {
        let metadata = |more: &str| text(&shop.pack(&format!("{input}{more}")), METADATA);
        assert_eq!(metadata(""), "ota-type=BLOCK\npost-timestamp=1230768000\n");
        assert_eq!(
            metadata(" --device a,b --timestamp 7"),
            "ota-type=BLOCK\npost-timestamp=7\npre-device=a|b\n"
        );
    }
    Outcome::of(
        shop.edify_command("pack p --out out.zip")
            .env("SOURCE_DATE_EPOCH", "99"),
    )
    .succeeded();
    assert_eq!(
        text(&shop.pack("out.zip"), METADATA),
        "ota-type=BLOCK\npost-timestamp=99\n"
    );
    let lacks_it = |zip, version| {
        shop.edify(&format!("check {zip} --stock {version}"))
            .stdout
            .contains(METADATA)
    };
    assert_eq!(
        [
            lacks_it("in.zip", 9),
            lacks_it("in.zip", 10),
            lacks_it("out.zip", 10)
        ],
        [false, true, false]
    );
}

#[test]
fn absent_entries_can_be_allowed_and_nothing_else() {
    let script = "package_extract_file(absent, /tmp/a);";
    let shop = with_zip(&ota(script));
    let outcome = shop.edify("pack in.zip --out out.zip");
    assert!(
        outcome.status == 1 && outcome.stderr.ends_with("give --allow-missing.\n"),
        "{outcome:?}"
    );
    shop.pack("in.zip --allow-missing");
    shop.write("in.zip", ota(&format!("{script} acme.unknown();")).bytes());
    assert_eq!(
        shop.edify("pack in.zip --out out.zip --allow-missing")
            .status,
        1
    );
}

#[test]
fn the_vendor_updaters_known_limits_are_reported() {
    let amlogic = [
        &stock(AARCH64)[..],
        b"ota_zip_check\0reboot_recovery\0backup_update_package\0",
    ]
    .concat();
    for (script, status, words) in [
        (
            "ota_zip_check(); reboot_recovery();",
            0,
            "reboot_recovery cannot know what ota_zip_check found",
        ),
        (
            "backup_update_package(a, b);",
            1,
            "would save the zip of one call in place of the package",
        ),
    ] {
        let shop = with_zip(&Zip::script(script).stored(UPDATER_ENTRY, &amlogic));
        assert_eq!(
            shop.edify("check in.zip").stdout,
            "in.zip: no errors, no warnings\n"
        );
        let outcome = shop.edify("pack in.zip --out out.zip");
        assert!(
            outcome.status == status && outcome.stderr.contains(words),
            "{outcome:?}"
        );
    }
}

#[test]
fn what_cannot_be_repacked_is_refused() {
    let shop = with_zip(&Zip::default().stored("payload.bin", "x"));
    shop.edify("pack in.zip --out out.zip")
        .failed_with("this is an A/B package (payload.bin), which has no edify script");
    let mut damaged = ota(HELLO).stored("boot.img", "a kernel").bytes();
    let at = damaged
        .windows(8)
        .position(|bytes| bytes == b"a kernel")
        .unwrap();
    damaged[at] ^= 1;
    shop.write("in.zip", &damaged);
    assert!(
        shop.edify("pack in.zip --out in.zip")
            .stderr
            .contains("boot.img is damaged")
    );
    assert!(shop.read("in.zip") == damaged);
    shop.write("script", HELLO);
    shop.edify("pack script --out out.zip")
        .failed_with("script is not a zip file");
}
