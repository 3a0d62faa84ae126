//! The packages in `test-packages`, packed by `edify`.

use std::path::Path;
use std::process::Command;

use crate::phone;
use crate::support::package::sha1;

fn source(name: &str) -> std::path::PathBuf {
    Path::new(env!("CARGO_MANIFEST_DIR"))
        .join("test-packages")
        .join(name)
}

fn packed(name: &str) -> Vec<u8> {
    let folder = tempfile::tempdir().unwrap();
    let zip = folder.path().join("package.zip");
    let mut pack = Command::new(env!("CARGO_BIN_EXE_edify"));
    // Only a static program is taken as the updater. The test starts its own build anyway.
    let output = pack
        .arg("pack")
        .arg(source(name))
        .args(["--updater", "/bin/busybox", "--out"])
        .arg(&zip)
        .output()
        .unwrap();
    assert!(output.status.success(), "{output:?}");
    std::fs::read(zip).unwrap()
}

#[test]
fn the_full_ota_installs_on_its_device_only() {
    let mut phone = phone!(packed("full-ota"));
    phone.add_partition("system", &[b'x'; 1 << 20]);
    phone.add_empty_partition("boot", 1);
    let seen = phone.install();
    assert_eq!((seen.status, seen.commands()), (7, vec!["log error: 3004"]));
    assert_eq!(sha1(phone.partition("system")), sha1([b'x'; 1 << 20]));

    phone.write("default.prop", "ro.product.device=demo\n");
    phone.install().expect(
        0,
        "Patching system image unconditionally...\nVerifying the updated system image...\nDone.",
    );
    let (system, new) = (
        phone.partition("system"),
        std::fs::read(source("full-ota/system.new.dat")).unwrap(),
    );
    assert!(system[..4 * 4096] == [&new[4096..], &[0; 8192], &new[..4096]].concat());
    assert!(
        phone
            .partition("boot")
            .starts_with(b"ANDROID! A stand-in for the boot image")
    );
}

#[test]
fn the_file_install_formats_mounts_and_fills_a_partition() {
    let mut phone = phone!(packed("file-install"));
    phone.add_empty_partition("system", 16);
    let inspect = "e2fsck -fn /dev/block/by-name/system >&2; mount /dev/block/by-name/system /system; cd /system
        stat -c '%n %a %g %Y' bin/hello etc/hosts; readlink bin/hi";
    let (seen, state) = phone.install_between("", inspect);
    seen.expect(
        0,
        "Formatting /system...\nExtracting files...\nSetting permissions...\nInstalled Demo 1.0.",
    );
    assert_eq!(
        state,
        "bin/hello 755 2000 1217592000\netc/hosts 644 0 1217592000\nhello\n"
    );
}

#[test]
fn the_kernel_flash_keeps_the_rest_of_the_partition() {
    let mut phone = phone!(packed("kernel-flash"));
    phone.add_partition("boot", &[b'x'; 4096]);
    phone.install().expect(0, "Flashing the kernel...\nDone.");
    let mut expected = std::fs::read(source("kernel-flash/boot.img")).unwrap();
    expected.resize(4096, b'x');
    assert_eq!(phone.partition("boot"), expected);
}

#[test]
fn the_firmware_check_passes_refuses_and_never_guesses() {
    for (firmware, status, words) in [
        (
            "QC_IMAGE_VERSION_STRING=TZ.BF.4.0.7-00123",
            0,
            "The firmware is recent enough.",
        ),
        (
            "QC_IMAGE_VERSION_STRING=TZ.BF.4.0.71",
            7,
            "This package needs TrustZone firmware",
        ),
        (
            "nothing",
            7,
            "demo.verify_trustzone: it exited with status 1:\nno firmware version was found in /dev/block/by-name/tz",
        ),
    ] {
        let mut phone = phone!(packed("firmware-check"));
        phone.add_partition(
            "tz",
            &[b"\x7fELF\0", firmware.as_bytes(), &[0; 4096]].concat(),
        );
        let seen = phone.install();
        assert!(
            seen.status == status && seen.screen().starts_with(words),
            "{seen:?}"
        );
    }
}
