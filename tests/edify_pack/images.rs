//! What generated OTAs hold, and what they do to a device.

use std::io::{Cursor, Write};

use edify::package::SCRIPT_ENTRY;
use edify::patch::{Deflater, Settings};
use fastrand::Rng;

use crate::support::available;
use crate::support::model::{Disk, Fate, Model, Operation};
use crate::support::package::{blocks, random_bytes, sha1};
use crate::support::phone::Phone;
use crate::support::workshop::{Outcome, Workshop, program};
use crate::{entry, text};

const INCREMENTAL: &str = "--images new --source old";

fn with_images(old: &[u8], new: &[u8]) -> Workshop {
    let shop = Workshop::new();
    shop.write("old/system.img", old);
    shop.write("new/system.img", new);
    shop
}

#[track_caller]
fn installed(disk: Disk) -> Disk {
    let model = Model::new(disk);
    let seen = model.install(&Model::options());
    assert_eq!(seen.status, 0, "{}", seen.screen());
    model.disk()
}

/// Installs the incremental, and returns its list and the bytes that it carries.
#[track_caller]
fn incremental(old: &[u8], new: &[u8]) -> (String, usize) {
    let shop = with_images(old, new);
    let package = shop.pack(INCREMENTAL);
    assert!(installed(shop.device().with_partition("system", old)).partition("system") == new);
    let sizes = ["system.patch.dat", "system.new.dat.br"].map(|name| entry(&package, name).len());
    (text(&package, "system.transfer.list"), sizes.iter().sum())
}

#[test]
fn a_full_ota_sends_no_zeros_and_still_writes_them() {
    let shop = with_images(b"", &blocks("ab00c0"));
    let list = text(&shop.pack("--images new"), "system.transfer.list");
    assert_eq!(list, "4\n6\n0\n0\nnew 4,0,2,4,5\nzero 4,2,4,5,6\n");
    let disk = installed(shop.device().with_partition("system", blocks("xxxxxxx")));
    assert_eq!(disk.partition("system"), blocks("ab00c0x"));
}

#[test]
fn a_full_ota_is_checked_by_our_read_back_or_else_by_its_script() {
    let shop = with_images(b"", &blocks("ab"));
    shop.write("stock", program(62, &[]));
    let script = text(&shop.pack("--images new --updater stock"), SCRIPT_ENTRY);
    assert!(script.contains(&format!("\"2,0,2\") == \"{}\"", sha1(blocks("ab")))));

    assert!(!text(&shop.pack("--images new"), SCRIPT_ENTRY).contains("range_sha1"));
    let disk = shop.device().with_partition("system", blocks("xx"));
    let worn = Model::watched(disk, |event| match event.operation {
        Operation::Write if event.path.starts_with("/dev/block") => Fate::Dropped,
        _ => Fate::Happens,
    });
    let screen = worn.install(&Model::options()).screen();
    assert!(
        screen.contains("does not read back") && screen.contains("E1001"),
        "{screen}"
    );
}

#[test]
fn an_image_that_ends_within_a_block_touches_nothing_after_its_end() {
    let old = random_bytes(&mut Rng::with_seed(1), 20_000);
    let new = [b"inserted", &old[..]].concat();
    let shop = with_images(&old, &new);
    for (arguments, name) in [
        ("--images new", "system.img"),
        (INCREMENTAL, "system.img.p"),
    ] {
        assert!(shop.pack(arguments).entry(name.as_bytes()).is_ok());
        let partition = [&old[..], &[7; 480]].concat();
        let disk = installed(shop.device().with_partition("system", partition));
        assert!(disk.partition("system") == [&new[..], &[7; 472]].concat());
    }
}

#[test]
fn moved_data_is_not_sent_again() {
    let old = random_bytes(&mut Rng::with_seed(2), 400 << 12);
    let new = [&old[300 << 12..], &old[..300 << 12]].concat();
    let (list, carried) = incremental(&old, &new);
    assert!(
        carried < 10 && list.contains("\nmove "),
        "{carried} bytes for {list}"
    );
}

#[test]
fn changed_data_is_found_wherever_it_has_gone() {
    let rng = &mut Rng::with_seed(3);
    let old = random_bytes(rng, 3000 << 12);
    let mut new = old.clone();
    new.copy_within((2500 << 12) + 77..(2600 << 12) + 77, 10 << 12);
    new[10 << 12..110 << 12]
        .iter_mut()
        .step_by(500)
        .for_each(|byte| *byte ^= 1);
    let (list, carried) = incremental(&old, &new);
    assert!(carried < 2000, "{carried} bytes for {list}");
}

#[test]
fn data_that_owes_nothing_to_the_old_is_sent_as_new() {
    let rng = &mut Rng::with_seed(8);
    let [old, new] = [(); 2].map(|()| random_bytes(rng, 200 << 12));
    assert_eq!(incremental(&old, &new).0, "4\n200\n0\n0\nnew 2,0,200\n");
}

/// A zip entry or a gzip, as zlib's default level makes it, in an image of 64 blocks.
fn compressed_image(header: &[u8], text: &str) -> Vec<u8> {
    let mut image = Cursor::new(vec![0; 64 << 12]);
    image.write_all(header).unwrap();
    let sink = &mut |piece: &[u8]| {
        image.write_all(piece).unwrap();
        Ok(())
    };
    let settings = Settings {
        level: 6,
        method: 8,
        window_bits: -15,
        memory_level: 8,
        strategy: 0,
    };
    let mut deflater = Deflater::new(settings).unwrap();
    deflater.add(text.as_bytes(), sink).unwrap();
    deflater.finish(sink).unwrap();
    image.into_inner()
}

#[test]
fn a_change_inside_a_compressed_file_is_patched_inside_it() {
    let rng = &mut Rng::with_seed(4);
    let lines = String::from_iter((0..20_000).map(|_| format!("key{}=on\n", rng.u16(..))));
    let zip_header = [&b"PK\x03\x04\x14\0\0\0\x08\0"[..], &[0; 16], b"\x01\0\0\0a"].concat();
    for header in [&zip_header[..], b"\x1f\x8b\x08\x08\0\0\0\0\0\x03name\0"] {
        let old = compressed_image(header, &lines);
        let new = compressed_image(header, &lines.replace("77=on", "77=off"));
        let (list, carried) = incremental(&old, &new);
        assert!(
            carried < 2500 && list.contains("\nimgdiff "),
            "{carried} bytes for {list}"
        );
    }
}

#[test]
fn repeated_blocks_make_few_commands() {
    let (old, new) = ("ab".to_owned() + &"0".repeat(3000), "b".repeat(3002));
    let (list, carried) = incremental(&blocks(&old), &blocks(&new));
    assert!(
        carried < 1000 && list.lines().count() < 20,
        "{carried} bytes for {list}"
    );
}

#[test]
fn a_device_that_differs_anywhere_is_refused_before_any_write() {
    let shop = with_images(&blocks("abcd"), &blocks("bacd"));
    shop.write("new/boot.img", blocks("k"));
    shop.pack(INCREMENTAL);
    for wrong in ["xbcd", "abcx"] {
        let disk = shop.device().with_partition("system", blocks(wrong));
        let model = Model::new(disk.with_partition("boot", blocks("j")));
        let screen = model.install(&Model::options()).screen();
        assert!(
            screen.contains("E1000: This update does not fit the system partition"),
            "{screen}"
        );
        assert_eq!(model.disk().partition("system"), blocks(wrong));
        assert_eq!(model.disk().partition("boot"), blocks("j"));
    }
}

#[test]
fn what_a_sparse_source_leaves_out_may_hold_anything_on_the_device() {
    if !available(&["img2simg"]) {
        return;
    }
    let shop = with_images(&blocks("a00b"), &blocks("b00a"));
    for side in ["old", "new"] {
        shop.tool("img2simg", &format!("{side}/system.img sparse"));
        shop.write(&format!("{side}/system.img"), shop.read("sparse"));
    }
    shop.pack(INCREMENTAL);
    let disk = installed(shop.device().with_partition("system", blocks("axyb")));
    assert_eq!(disk.partition("system"), blocks("b00a"));
}

#[test]
fn names_stay_text() {
    let (shop, name) = (Workshop::new(), "a\");abort(\"é\n#");
    shop.write(&format!("new/{name}.img"), blocks("a"));
    let mut command = shop.edify_command("pack --images new --out out.zip --device other --device");
    Outcome::of(command.arg("x\\\");abort(\"")).succeeded();
    let device = |called: &str| {
        let properties = format!("ro.build.product={called}\nro.product.device=third\n");
        shop.device()
            .with_partition(name, blocks("x"))
            .with_file("/default.prop", properties)
    };
    assert_eq!(
        installed(device("x\\\");abort(\"")).partition(name),
        blocks("a")
    );
    let screen = Model::new(device("x")).install(&Model::options()).screen();
    assert!(
        screen.contains("This package is for other, x\\\");abort(\"; this device is third."),
        "{screen}"
    );
}

#[test]
fn an_incremental_repeats_exactly_and_suits_stock() {
    let rng = &mut Rng::with_seed(5);
    let (old, new) = crate::properties::image_pair(rng, 300);
    let shop = with_images(&old, &new);
    let zips = [(); 2].map(|()| {
        (
            text(&shop.pack(INCREMENTAL), SCRIPT_ENTRY),
            shop.read("out.zip"),
        )
    });
    assert!(zips[0] == zips[1]);
    assert_eq!(
        shop.edify("check out.zip --stock 14").stdout,
        "out.zip: no errors, no warnings\n"
    );
}

#[test]
fn the_real_updater_installs_an_incremental_on_a_block_device() {
    if !available(&["root", "busybox", "losetup"]) {
        return;
    }
    let (old, new) = crate::properties::image_pair(&mut Rng::with_seed(6), 300);
    let shop = with_images(&old, &new);
    shop.pack(INCREMENTAL);
    let mut phone = Phone::new(&shop.read("out.zip"));
    phone.add_partition("system", &[&old[..], &new].concat());
    phone
        .install()
        .expect(0, "Verifying system...\nUpdating system...\nDone.");
    assert!(phone.partition("system").starts_with(&new));
}

#[test]
fn unusable_images_are_named() {
    let shop = with_images(b"", &blocks("a"));
    shop.write("other/boot.img", "b");
    for (arguments, message) in [
        ("--images old", "old/system.img is empty"),
        ("--images dist", "dist has no NAME.img files"),
        (
            "--images new --source other",
            "no image in other has the name of one in new",
        ),
    ] {
        shop.edify(&format!("pack --out out.zip {arguments}"))
            .failed_with(message);
    }
}

#[test]
fn a_large_image_is_one_standard_stream_with_an_index_that_survives_repacking() {
    if !available(&["brotli"]) {
        return;
    }
    // Words of brotli's dictionary, and repeats that reach across the pieces.
    let rng = &mut Rng::with_seed(7);
    let words = (0..2000).map(|_| format!("the government of {} information ", rng.u16(..)));
    let text = [String::from_iter(words).into(), random_bytes(rng, 5000)].concat();
    let image = &text.repeat(150)[..2100 << 12];
    let shop = with_images(b"", image);
    let package = shop.pack("--images new");
    let stream = entry(&package, "system.new.dat.br");
    shop.write("data.br", &stream);
    shop.tool("brotli", "-d data.br");
    assert!(shop.read("data") == image);

    let index = crate::text(&package, "system.new.dat.br.index");
    let head = format!(
        "brotli-index 1\ncrc {:08x}\nwindow 22\n",
        crc32fast::hash(&stream)
    );
    let lengths = index.strip_prefix(&head).unwrap().lines();
    let lengths = Vec::from_iter(lengths.map(|line| line.parse::<usize>().unwrap()));
    assert_eq!((lengths.len(), lengths.iter().sum()), (3, stream.len() - 3));

    shop.write("first.zip", shop.read("out.zip"));
    let repacked = shop.pack("first.zip");
    assert_eq!(crate::text(&repacked, "system.new.dat.br.index"), index);
    assert!(entry(&repacked, "system.new.dat.br") == stream);
    let model = Model::new(shop.device().with_partition("system", vec![1; image.len()]));
    let mut options = Model::options();
    (options.resources.threads, options.resources.memory) = (2, 32 << 20);
    assert_eq!(model.install(&options).status, 0);
    assert!(model.disk().partition("system") == image);
    shop.edify("extract out.zip --out images").succeeded();
    assert!(shop.read("images/system.img") == image);
}
