//! Zipping a folder.

use std::ffi::OsStr;
use std::fs;
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::symlink;
use std::time::SystemTime;

use edify::package::{Method, Package, SCRIPT_ENTRY, UPDATER_ENTRY};

use crate::entry;
use crate::support::available;
use crate::support::workshop::{AARCH64, ARM, Outcome, Workshop, X86_64, program};

const HELLO: &str = "ui_print(\"hello\");\n";

/// Apart from the script and the updater.
fn names(package: &Package) -> Vec<String> {
    let names = package
        .entries()
        .iter()
        .map(|entry| edify::text::shown(&entry.name));
    names.filter(|name| !name.starts_with("META-INF")).collect()
}

#[test]
fn the_zip_depends_on_nothing_but_the_files() {
    let zips = [["a", "b/c", "d"], ["d", "b/c", "a"]].map(|order| {
        let shop = Workshop::with_script(HELLO);
        for name in order {
            shop.write(&format!("p/{name}"), name.repeat(100));
        }
        let first = fs::File::open(shop.path("p").join(order[0])).unwrap();
        first.set_modified(SystemTime::UNIX_EPOCH).unwrap();
        shop.pack("p");
        shop.read("out.zip")
    });
    assert_eq!(zips[0], zips[1]);
}

#[test]
fn other_tools_read_it_and_it_is_not_zip64() {
    if !available(&["unzip"]) {
        return;
    }
    let shop = Workshop::with_script(HELLO);
    fs::create_dir(shop.path("p/empty")).unwrap();
    shop.write("p/.git/HEAD", "left out");
    shop.write("p/café", "kept");
    assert_eq!(names(&shop.pack("p")), ["café", "empty/"]);
    shop.tool("unzip", "-t out.zip");
    assert_eq!(
        shop.edify("check out.zip --stock 9").stdout,
        "out.zip: no errors, no warnings\n"
    );
}

#[test]
fn a_name_that_is_not_utf8_keeps_its_bytes() {
    let shop = Workshop::with_script(HELLO);
    fs::write(shop.path("p").join(OsStr::from_bytes(b"caf\xe9")), "x").unwrap();
    assert_eq!(names(&shop.pack("p")), ["caf\\xe9"]);
}

#[test]
fn patches_and_compressed_data_are_stored() {
    let shop = Workshop::with_script(
        r#"assert(block_image_update("/dev/x", package_extract_file("list"), "new", "diffs"));"#,
    );
    let files = ["a.br", "a.patch.dat", "a.xz", "diffs", "list", "new"];
    for name in files {
        shop.write(&format!("p/{name}"), "4\n0\n0\n0\n");
    }
    let package = shop.pack("p");
    let is_stored = |name: &str| package.entry(name.as_bytes()).unwrap().method == Method::Stored;
    assert_eq!(files.map(is_stored), [true, true, true, true, false, false]);
}

#[test]
fn the_zip_is_never_packed_into_itself() {
    let shop = Workshop::with_script(HELLO);
    let zips = ["p/out.zip", "./p/../p/out.zip"].map(|out| {
        shop.edify(&format!("pack p --out {out}")).succeeded();
        shop.read("p/out.zip")
    });
    assert_eq!(zips[0], zips[1]);
}

#[test]
fn a_package_with_errors_leaves_the_earlier_zip_and_nothing_else() {
    let shop = Workshop::with_script(HELLO);
    shop.pack("p");
    let earlier = shop.read("out.zip");
    shop.write(
        &format!("p/{SCRIPT_ENTRY}"),
        "package_extract_file(\"boot.img\", \"/tmp/b\");",
    );
    let outcome = shop.edify("pack p --out out.zip");
    assert!(
        outcome
            .stderr
            .contains(&format!("--> p/{SCRIPT_ENTRY}:1:22")),
        "{outcome:?}"
    );
    assert!(
        outcome
            .stderr
            .ends_with("error: the package has errors, so out.zip was not written\n")
    );
    assert_eq!((outcome.status, shop.read("out.zip")), (1, earlier));
    assert_eq!(fs::read_dir(shop.path("")).unwrap().count(), 3);
}

#[test]
fn only_a_zip_is_ever_replaced() {
    let shop = Workshop::with_script(HELLO);
    shop.write("p/boot.img", "ANDROID!");
    shop.edify("pack p --out p/boot.img")
        .failed_with("cannot write p/boot.img: it exists and is not a zip");
    shop.edify("pack p --out dist")
        .failed_with("cannot write dist: it is not a file");
    assert_eq!(shop.read("p/boot.img"), b"ANDROID!");
}

#[test]
fn symlinks_are_followed_unless_they_lead_nowhere() {
    let shop = Workshop::with_script(HELLO);
    shop.write("kernel", "built elsewhere");
    symlink("../kernel", shop.path("p/boot.img")).unwrap();
    assert_eq!(entry(&shop.pack("p"), "boot.img"), b"built elsewhere");
    for (target, message) in [
        (".", "p/link is a symlink loop"),
        (
            "absent",
            "p/link is a symlink to nothing on this PC.\nDelete it, and make it on the device with symlink() in the script.",
        ),
    ] {
        symlink(target, shop.path("p/link")).unwrap();
        shop.edify("pack p --out out.zip").failed_with(message);
        fs::remove_file(shop.path("p/link")).unwrap();
    }
}

#[test]
fn the_updater_is_the_one_asked_for_else_the_folders_own() {
    let shop = Workshop::with_script(HELLO);
    shop.write("dist/update-binary-armv7", program(ARM, &[]));
    shop.write("mine", program(X86_64, &[]));
    let embedded = |arguments| entry(&shop.pack(arguments), UPDATER_ENTRY);
    assert_eq!(embedded("p"), program(AARCH64, &[]));
    shop.write(&format!("p/{UPDATER_ENTRY}"), "#!/sbin/sh\n");
    assert_eq!(embedded("p"), b"#!/sbin/sh\n");
    assert_eq!(embedded("p --arch arm"), program(ARM, &[]));
    assert_eq!(embedded("p --arch arm64"), program(AARCH64, &[]));
    assert_eq!(embedded("p --updater mine"), program(X86_64, &[]));
}

#[test]
fn an_updater_beside_the_tool_comes_before_one_in_dist() {
    let shop = Workshop::with_script(HELLO);
    let beside = program(AARCH64, &[4]);
    shop.write("bin/update-binary-aarch64", &beside);
    // Copied by another process: a file that this one holds open for writing could not be run.
    let mut copy = shop.command("cp", "-t bin");
    Outcome::of(copy.arg(env!("CARGO_BIN_EXE_edify"))).succeeded();
    shop.tool(
        shop.path("bin/edify").to_str().unwrap(),
        "pack p --out out.zip",
    );
    let package = Package::open(&edify::device::Linux, &shop.path("out.zip")).unwrap();
    assert_eq!(entry(&package, UPDATER_ENTRY), beside);
}

#[test]
fn an_updater_that_would_not_start_is_refused() {
    let shop = Workshop::with_script(HELLO);
    let dynamic = "is not static: it is dynamic, and needs libraries that recovery may lack";
    for (bytes, problem) in [
        (program(AARCH64, &[3]), dynamic),
        (program(AARCH64, &[2]), dynamic),
        (program(ARM, &[]), "is for armv7, not aarch64"),
        (
            program(AARCH64, &[])[..125].to_vec(),
            "is not a program, or is cut short",
        ),
        (
            b"#!/sbin/sh\n".to_vec(),
            "is a script, not a static program",
        ),
    ] {
        shop.write("u", bytes);
        shop.edify("pack p --out out.zip --updater u --arch aarch64")
            .failed_with(&format!(
                "the updater u {problem}.\nChoose another with --arch ARCH or --updater PATH."
            ));
    }
    shop.edify("pack p --out out.zip --arch x86_64")
        .failed_with(
            "there is no update-binary-x86_64 beside this tool or in ./dist. `cargo install` builds no updaters.\n\
             Copy it to one of those from a release archive, which `scripts/release` makes,\n\
             or build it with `scripts/build x86_64` in edify's source,\n\
             or name a static updater with --updater PATH.",
        );
    assert!(!shop.path("out.zip").exists());
}

#[test]
fn wrong_usage_is_status_2() {
    let shop = Workshop::with_script(HELLO);
    for arguments in [
        "",
        " p --images p",
        " p --source p",
        " p --super s",
        " p --set key",
        " p --key k",
        " p --arch mips",
        " --images p --cache-size 5x",
    ] {
        assert_eq!(
            shop.edify(&format!("pack --out out.zip{arguments}")).status,
            2,
            "{arguments}"
        );
    }
}
