//! OTAs for dynamic partitions, and the images that factories ship.

use edify::android::dynamic::{
    Device, Geometry, Group, Location, Metadata, Name, OpList, Placement, Super,
};
use edify::device::Access;

use crate::support::model::{Disk, Fate, Model, Operation, PACKAGE};
use crate::support::package::blocks;
use crate::support::workshop::Workshop;
use crate::text;

const OP_LIST: &str = "dynamic_partitions_op_list";
const SIZE: usize = 32 * 4096;
const BOTH: &str = "add_group main 81920\nadd system main\nadd vendor main\n";

fn layout(ops: &str) -> Metadata {
    let empty = Metadata {
        geometry: Geometry {
            copy_size: 4096,
            slots: 2,
            block_size: 4096,
        },
        header_flags: None,
        partitions: Vec::new(),
        groups: vec![Group {
            name: "default".into(),
            limit: 0,
        }],
        devices: vec![Device {
            name: "super".into(),
            size: SIZE as u64,
            first_sector: 64,
            alignment: 4096,
            alignment_offset: 0,
        }],
    };
    empty
        .edited(&OpList::parse(ops.as_bytes()).unwrap(), Placement::Lowest)
        .unwrap()
}

fn empty_super(ops: &str) -> Vec<u8> {
    let metadata = layout(ops);
    [metadata.geometry.to_bytes(), metadata.to_bytes()].concat()
}

/// Where each block of a partition is in super.
fn offsets(metadata: &Metadata, name: &str) -> Vec<usize> {
    let extents = &metadata.partition(&Name::from(name)).unwrap().extents;
    let sectors = extents
        .iter()
        .flat_map(|extent| extent.sectors.clone().step_by(8));
    sectors.map(|sector| sector as usize * 512).collect()
}

/// The partitions grow by a block in turn, so that their extents interleave.
fn whole_super(ops: &str, contents: &[(&str, &str)]) -> Vec<u8> {
    let mut ops = ops.to_owned();
    for count in 1..32 {
        for (name, _) in contents
            .iter()
            .filter(|(_, letters)| letters.len() >= count)
        {
            ops += &format!("resize {name} {}\n", count * 4096);
        }
    }
    let (metadata, mut image) = (layout(&ops), vec![0; SIZE]);
    let mut put = |at: usize, bytes: &[u8]| image[at..][..bytes.len()].copy_from_slice(bytes);
    (1..3).for_each(|block| put(block * 4096, &metadata.geometry.to_bytes()));
    (3..7).for_each(|block| put(block * 4096, &metadata.to_bytes()));
    for (name, letters) in contents {
        for (at, block) in offsets(&metadata, name)
            .into_iter()
            .zip(blocks(letters).chunks(4096))
        {
            put(at, block);
        }
    }
    image
}

/// Leaves out `skipped` blocks, and then holds `data`.
fn sparse(skipped: u32, data: &[u8]) -> Vec<u8> {
    let (size, count) = (data.len() as u32, data.len() as u32 / 4096);
    let header = [0xed26_ff3a, 1, 28 | 12 << 16, 4096, skipped + count, 2, 0];
    let words = [
        &header[..],
        &[0xcac3, skipped, 12],
        &[0xcac1, count, 12 + size],
    ]
    .concat();
    words
        .iter()
        .flat_map(|word| word.to_le_bytes())
        .chain(data.iter().copied())
        .collect()
}

fn with_files(files: &[(&str, Vec<u8>)]) -> Workshop {
    let shop = Workshop::new();
    files.iter().for_each(|(name, data)| shop.write(name, data));
    shop
}

#[track_caller]
fn install(shop: &Workshop, disk: Disk) -> Disk {
    let model = Model::new(disk.with_file(PACKAGE, shop.read("out.zip")));
    let seen = model.install(&Model::options());
    assert_eq!(seen.status, 0, "{}", seen.screen());
    model.disk()
}

fn phone(image: Vec<u8>) -> Disk {
    Disk::default().with_partition("super", image)
}

/// Each partition as `name:group:letters`.
fn state(disk: &Disk) -> String {
    let (model, image) = (Model::new(disk.clone()), disk.partition("super"));
    let metadata = Super::open(&model, &Location::find(&model), Access::Read)
        .unwrap()
        .read()
        .unwrap();
    let mut described = Vec::from_iter(metadata.partitions.iter().map(|partition| {
        let offsets = offsets(&metadata, &partition.name.to_string());
        let letters = String::from_iter(offsets.iter().map(|&at| char::from(image[at].max(b'0'))));
        format!("{}:{}:{letters}", partition.name, partition.group)
    }));
    described.sort();
    described.join(" ")
}

#[test]
fn a_full_ota_lays_out_a_blank_super_or_one_with_other_partitions() {
    let ops = format!("{BOTH}add odm default\n");
    for (form, layout) in [
        ("empty", empty_super(&ops)),
        (
            "sparse",
            sparse(0, &[empty_super(&ops), vec![0; 4096]].concat()[..8192]),
        ),
        (
            "whole",
            whole_super(&ops, &[("system", "x"), ("vendor", "y"), ("odm", "z")]),
        ),
    ] {
        let shop = with_files(&[
            ("layout", layout),
            ("new/system.img", blocks("ab0c")),
            ("new/vendor.img", blocks("v")),
            ("new/odm.img", b"odd size".to_vec()),
            ("new/boot.img", blocks("k")),
        ]);
        shop.pack("--images new --super layout");
        let other = whole_super(
            "add_group old 0\nadd product old\nadd odm default\n",
            &[("product", "pp"), ("odm", "qq")],
        );
        for image in [vec![0; SIZE], other] {
            let disk = install(&shop, phone(image).with_partition("boot", blocks("j")));
            assert_eq!(
                state(&disk),
                "odm:default:o system:main:ab0c vendor:main:v",
                "{form}"
            );
            assert_eq!(disk.partition("boot"), blocks("k"));
        }
    }
}

#[test]
fn a_partition_without_an_image_is_kept() {
    let shop = with_files(&[
        ("layout", empty_super(BOTH)),
        ("new/system.img", blocks("abc")),
    ]);
    let said = shop
        .edify("pack --images new --super layout --out out.zip")
        .succeeded()
        .stderr;
    assert_eq!(
        said,
        "note: vendor is in layout and has no image, so the phone keeps what it has there\n"
    );
    let disk = install(
        &shop,
        phone(whole_super(BOTH, &[("system", "xx"), ("vendor", "vw")])),
    );
    assert_eq!(state(&disk), "system:main:abc vendor:main:vw");
}

#[test]
fn an_incremental_shrinks_before_it_grows_and_survives_a_cut_anywhere() {
    // The group is full before and after.
    let old = [("system", "abcdefgh"), ("vendor", "ijklmnopqrst")];
    let shop = with_files(&[
        ("layout", empty_super(BOTH)),
        ("old/system.img", blocks(old[0].1)),
        ("old/vendor.img", blocks(old[1].1)),
        ("new/system.img", blocks("ABabcdefghCDEFGH")),
        ("new/vendor.img", blocks("tsiZ")),
    ]);
    let package = shop.pack("--images new --source old --super layout");
    assert_eq!(
        text(&package, OP_LIST),
        "resize vendor 16384\nresize_group main 81920\nresize system 65536\n"
    );
    let disk = phone(whole_super(BOTH, &old)).with_file(PACKAGE, shop.read("out.zip"));
    let (sender, moments) = std::sync::mpsc::channel();
    let model = Model::watched(disk, move |event| {
        if matches!(event.operation, Operation::Sync | Operation::Write) {
            sender.send(event.disk.clone()).unwrap();
        }
        Fate::Happens
    });
    assert_eq!(model.install(&Model::options()).status, 0);
    let (moments, rng) = (
        Vec::from_iter(moments.try_iter()),
        &mut fastrand::Rng::with_seed(1),
    );
    assert!(moments.len() > 20);
    for moment in moments.into_iter().chain([model.disk()]) {
        let disk = install(&shop, moment.cut(rng));
        assert_eq!(
            state(&disk),
            "system:main:ABabcdefghCDEFGH vendor:main:tsiZ"
        );
    }
}

#[test]
fn whole_supers_supply_their_partitions_and_both_layouts() {
    let old = whole_super(
        &format!("{BOTH}add odm main\n"),
        &[("system", "abcd"), ("vendor", "vw"), ("odm", "o")],
    );
    let ops = "add_group big 0\nadd_group small 8192\nadd system big\nadd vendor small\nadd product big\nadd spare big\n";
    let new = whole_super(
        ops,
        &[("system", "dca"), ("vendor", "wv"), ("product", "pq")],
    );
    let shop = with_files(&[
        ("old/super.img", old.clone()),
        ("new/super.img_sparsechunk.0", sparse(0, &new[..9 * 4096])),
        ("new/super.img_sparsechunk.1", sparse(9, &new[9 * 4096..])),
    ]);
    for arguments in ["--images new", "--images new --source old"] {
        shop.pack(arguments);
        let disk = install(&shop, install(&shop, phone(old.clone())));
        assert_eq!(
            state(&disk),
            "product:big:pq spare:big: system:big:dca vendor:small:wv"
        );
    }
}

#[test]
fn the_updater_adds_the_slot_to_names() {
    let ops = "add_group main_a 0\nadd_group main_b 0\nadd system_a main_a\nadd system_b main_b\n";
    for name in ["new/system.img", "new/system_a.img"] {
        let shop = with_files(&[
            ("new/super_empty.img", empty_super(ops)),
            (name, blocks("ab")),
        ]);
        let list = text(&shop.pack("--images new"), OP_LIST);
        assert_eq!(
            list,
            "remove_all_groups\nadd_group main 0\nadd system main\nresize system 8192\n"
        );
        let disk = phone(vec![0; SIZE]).with_file("/proc/cmdline", "androidboot.slot_suffix=_b");
        assert_eq!(state(&install(&shop, disk)), "system_b:main_b:ab");
    }
}

#[test]
fn chunks_are_one_image_in_the_order_of_their_numbers_and_other_files_are_named() {
    let shop = with_files(&[
        ("new/flash.bat", Vec::new()),
        ("new/._boot.img", Vec::new()),
    ]);
    for (number, letter) in (0..).zip("abcdefghijk".chars()) {
        // Each also covers the next one's block.
        shop.write(
            &format!("new/system.img_sparsechunk.{number}"),
            sparse(number, &blocks(&format!("{letter}z"))),
        );
    }
    assert_eq!(
        shop.edify("pack --images new --out out.zip")
            .succeeded()
            .stderr,
        "note: new/._boot.img is not a NAME.img file, so it is left out\n\
         note: new/flash.bat is not a NAME.img file, so it is left out\n"
    );
    let disk = install(
        &shop,
        Disk::default().with_partition("system", blocks("xxxxxxxxxxxx")),
    );
    assert_eq!(disk.partition("system"), blocks("abcdefghijkz"));
    for (gone, next) in [(4, 5), (0, 1)] {
        std::fs::remove_file(shop.path(&format!("new/system.img_sparsechunk.{gone}"))).unwrap();
        let outcome = shop.edify("pack --images new --out out.zip");
        let error =
            format!("error: chunk {gone} is missing before new/system.img_sparsechunk.{next}\n");
        assert!(
            outcome.status == 1 && outcome.stderr.ends_with(&error),
            "{outcome:?}"
        );
    }
}

#[test]
fn what_cannot_install_is_refused() {
    let whole = whole_super(BOTH, &[("system", "abc")]);
    let shop = with_files(&[
        ("layout", empty_super(BOTH)),
        ("new/system.img", blocks(&"a".repeat(20))),
        ("new/vendor.img", blocks("v")),
        ("cut/super.img", whole[..9 * 4096].to_vec()),
    ]);
    for (arguments, words) in [
        (
            "--images new --super layout",
            "the images do not fit the layout of layout",
        ),
        (
            "--images new --super new/vendor.img",
            "new/vendor.img is no super_empty.img or super.img",
        ),
        (
            "--images cut",
            "cut/super.img is cut short: it has 36864 bytes, and system reaches byte 45056",
        ),
    ] {
        let outcome = shop.edify(&format!("pack --out out.zip {arguments}"));
        assert!(
            outcome.status == 1 && outcome.stderr.contains(words),
            "{outcome:?}"
        );
    }
}

#[test]
fn a_named_super_among_the_images_supplies_its_partitions() {
    let whole = whole_super(BOTH, &[("system", "abc"), ("vendor", "vw")]);
    let shop = with_files(&[("d/super_raw.img", whole), ("d/boot.img", blocks("k"))]);
    let installed = || {
        shop.pack("--images d --super d/super_raw.img");
        let blank = phone(vec![0; SIZE]).with_partition("boot", blocks("j"));
        state(&install(&shop, blank))
    };
    assert_eq!(installed(), "system:main:abc vendor:main:vw");
    shop.write("d/vendor.img", blocks("L"));
    assert_eq!(installed(), "system:main:abc vendor:main:L");
}

#[test]
fn physical_partitions_get_the_slot_of_a_slotted_layout() {
    let ops = "add_group main_a 0\nadd_group main_b 0\nadd system_a main_a\nadd system_b main_b\n";
    // Of an odd size, so that it is written as a file and then patched.
    let dtbo = |letters| [blocks(letters), b"odd".to_vec()].concat();
    let shop = with_files(&[("layout", empty_super(ops))]);
    let mut disk = phone(vec![0; SIZE]).with_file("/proc/cmdline", "androidboot.slot_suffix=_b");
    for name in "boot_a boot_b dtbo_a dtbo_b vbmeta_a persist".split(' ') {
        disk = disk.with_partition(name, blocks("xx"));
    }
    for (folder, source, letters) in [("old", "", "ab"), ("new", " --source old", "bc")] {
        for name in ["system", "boot", "vbmeta_a", "persist"] {
            shop.write(&format!("{folder}/{name}.img"), blocks(letters));
        }
        let odd = dtbo(&letters[..1]);
        shop.write(&format!("{folder}/dtbo.img"), &odd);
        let package = shop.pack(&format!("--images {folder} --super layout{source}"));
        assert_eq!(package.entry(b"dtbo.img.p").is_ok(), !source.is_empty());
        disk = install(&shop, disk);
        for name in ["boot_b", "vbmeta_a", "persist"] {
            assert!(disk.partition(name) == blocks(letters), "{name}");
        }
        assert!(disk.partition("dtbo_b").starts_with(&odd));
        assert!(
            disk.partition("boot_a") == blocks("xx") && disk.partition("dtbo_a") == blocks("xx")
        );

        shop.write("phone/device.prop", "ro.boot.slot_suffix=_b\n");
        for command in [
            "check out.zip --stock 14",
            "run out.zip --device phone",
            &format!("extract out.zip --out {folder}-back{source}"),
        ] {
            shop.edify(command).succeeded();
        }
        assert!(shop.read("phone/boot_b.img") == blocks(letters));
        assert!(shop.read(&format!("{folder}-back/boot.img")) == blocks(letters));
        assert!(shop.read(&format!("{folder}-back/dtbo.img")) == odd);
    }
}
