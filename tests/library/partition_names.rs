//! Bare partition names, on phones that have only tables of them.

use edify::device::Kind;

use crate::install;
use crate::support::model::Disk;
use crate::support::package::{Zip, patch, sha1};

const HTC: &str = "dev: size erasesize name\nmmcblk0p2: 00000400 00000200 \"boot\"\n";
const MEDIATEK: &str = "Part_Name\tSize\tStartAddr\tType\tMapTo\n\
    bootimg 0x0000000000000200 0x0000000000988000   2   /dev/block/mmcblk0 USER\n\
    android 0x0000000000000400 0x0000000001588000   2   /dev/block/mmcblk0p3\n\
    logo    0x0000000000000200 0x0000000001be8000   2   /dev/block/mmcblk0\n\
    Part_Name:Partition name you should open;\n";
const NODES: [(&str, Kind); 7] = [
    ("/dev/block/mmcblk0", Kind::BlockDevice),
    ("/dev/block/mmcblk0p2", Kind::BlockDevice),
    ("/dev/block/mmcblk0p3", Kind::BlockDevice),
    ("/dev/block/platform/a/by-name/twice", Kind::BlockDevice),
    ("/dev/block/platform/soc/b/by-name/twice", Kind::BlockDevice),
    ("/dev/bootimg", Kind::Other),
    ("/dev/android", Kind::Other),
];

type Tables<'a> = &'a [(&'a str, &'a str)];

fn phone(tables: Tables<'_>) -> Disk {
    let mut disk = Disk::default();
    for (path, kind) in NODES {
        disk.put(path, kind, &[0; 1024]);
    }
    tables
        .iter()
        .fold(disk, |disk, (path, text)| disk.with_file(path, text))
}

/// The nodes that a script changes, and the screen.
fn written(tables: Tables<'_>, zip: &Zip) -> (Vec<&'static str>, String) {
    let (seen, disk) = install(phone(tables), zip);
    let paths = NODES.iter().map(|(path, _)| *path);
    let changed = paths.filter(|path| *disk.contents(path).unwrap().data != [0; 1024]);
    (changed.collect(), seen.screen())
}

fn flashing(name: &str) -> Zip {
    Zip::script(format!(
        "write_raw_image(package_extract_file(i), {name}) || t"
    ))
    .stored("i", "new")
}

#[test]
fn each_table_leads_to_its_node() {
    let (emmc, dumchar, fstab) = ("/proc/emmc", "/proc/dumchar_info", "/etc/recovery.fstab");
    let (second, third) = ("/dev/block/mmcblk0p2", "/dev/block/mmcblk0p3");
    let cases: [(Tables<'_>, &str, &str); 10] = [
        (&[(emmc, HTC)], "boot", second),
        (&[(emmc, HTC)], "bootimg", second),
        (
            &[(emmc, "emmc_p3: 00030c00 00000002 \"usrdata\"\n")],
            "userdata",
            third,
        ),
        (&[(dumchar, MEDIATEK)], "bootimg", "/dev/bootimg"),
        (&[(dumchar, MEDIATEK)], "system", third),
        (
            &[
                (dumchar, MEDIATEK),
                (fstab, "/boot emmc /dev/block/mmcblk0\n"),
            ],
            "boot",
            "/dev/bootimg",
        ),
        (
            &[(dumchar, MEDIATEK), (fstab, "/system ext4 /dev/android\n")],
            "system",
            third,
        ),
        (
            &[(
                fstab,
                "#/boot emmc /dev/block/mmcblk0p3\r\n/boot emmc /dev/block/mmcblk0p2\r\n",
            )],
            "boot",
            second,
        ),
        (
            &[(
                fstab,
                "/dev/block/mmcblk0p3 /data ext4 ro wait\n/dev/block/mmcblk0p3 /data f2fs ro wait\n",
            )],
            "userdata",
            third,
        ),
        (
            &[
                (emmc, "mmcblk0p2: 00000200 00000200 \"boot\"\n"),
                (fstab, "/boot emmc /dev/block/mmcblk0p2"),
            ],
            "boot",
            second,
        ),
    ];
    for (tables, name, node) in cases {
        assert_eq!(
            written(tables, &flashing(name)),
            (vec![node], String::new()),
            "{tables:?}"
        );
    }
}

#[test]
fn a_name_in_doubt_is_refused() {
    let cases: [(Tables<'_>, &str, &str); 6] = [
        (
            &[],
            "twice",
            "it is ambiguous.\nIt may be /dev/block/platform/a/by-name/twice or",
        ),
        (
            &[
                ("/proc/emmc", HTC),
                ("/etc/recovery.fstab", "/boot emmc /dev/block/mmcblk0p3"),
            ],
            "boot",
            "it is ambiguous",
        ),
        (
            &[("/proc/mtd", "mtd0: 1 1 \"boot\"\nmtd3: 1 1 \"boot\"\n")],
            "boot",
            "it is ambiguous.\n/proc/mtd gives it to mtd0 and mtd3.",
        ),
        (
            &[("/proc/dumchar_info", MEDIATEK)],
            "logo",
            "it has no node of its own",
        ),
        (
            &[(
                "/etc/recovery.fstab",
                "/boot emmc /dev/block/mmcblk0 flags=x",
            )],
            "boot",
            "it has no node of its own",
        ),
        (
            &[("/proc/emmc", "mmcblk0p2: 00400000 00000200 \"boot\"\n")],
            "boot",
            "/proc/emmc disagrees with /dev/block/mmcblk0p2, which has 1024 bytes.",
        ),
    ];
    for (tables, name, reason) in cases {
        let (changed, screen) = written(tables, &flashing(name));
        let start = format!("write_raw_image: cannot use the partition name {name}: {reason}");
        assert!(changed.is_empty() && screen.starts_with(&start), "{screen}");
    }
}

#[test]
fn mount_and_format_take_the_same_names() {
    let zip = Zip::script("mount(ext4, EMMC, system, /system) || format(ext4, EMMC, twice) || t");
    let (changed, screen) = written(&[("/proc/dumchar_info", MEDIATEK)], &zip);
    assert!(
        screen.starts_with("mount: cannot mount /dev/block/mmcblk0p3 on /system"),
        "{screen}"
    );
    assert!(
        screen.contains("format: cannot use the partition name twice"),
        "{screen}"
    );
    assert!(changed.is_empty());
}

#[test]
fn a_character_device_is_held_to_its_table_s_size_and_can_be_patched() {
    let tables = &[("/proc/dumchar_info", MEDIATEK)];
    for call in [
        "write_raw_image(package_extract_file(i), bootimg)",
        "package_extract_file(i, /dev/bootimg)",
    ] {
        let (changed, screen) = written(
            tables,
            &Zip::script(format!("{call} || t")).stored("i", [1; 513]),
        );
        assert!(
            changed.is_empty() && screen.contains("/dev/bootimg has room for 512"),
            "{screen}"
        );
    }
    let (old, new) = (sha1([0; 3]), sha1("newer"));
    let script = format!(
        "assert(apply_patch(\"EMMC:boot:3:{old}\", \"-\", {new}, 5, {old}, package_extract_file(p)),
            sha1_check(read_file(\"EMMC:bootimg:5:{new}\"), {new}))"
    );
    let zip = Zip::script(script).stored("p", patch(&[0; 3], b"newer"));
    assert_eq!(written(tables, &zip), (vec!["/dev/bootimg"], String::new()));
}
