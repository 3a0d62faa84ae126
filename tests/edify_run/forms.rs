//! `edify extract` on data that is split, compressed, sparse or encrypted, and on rival variants.

use std::process::Command;

use crate::desk::{Desk, Entries, blocks, sha1};
use crate::image::sparse;
use crate::support::available;

const WRITE: &str = "package_extract_file(system.img, /dev/block/system);";
const ENCRYPTED: &[u8] = b"OPPOENCRYPT!\0\0\0\x0064\0\0\x01\x02";

fn update(stem: &str) -> String {
    format!(
        "block_image_update(map_partition(system), package_extract_file({stem}.list), {stem}.new.dat, {stem}.patch.dat) || abort();"
    )
}

fn list(count: usize) -> Vec<u8> {
    format!("4\n{count}\n0\n0\nnew 2,0,{count}\n").into()
}

fn encoded(command: &str, data: &[u8]) -> Vec<u8> {
    let desk = Desk::new("", &[]);
    let (program, flags) = command.split_once(' ').unwrap();
    let output = Command::new(program)
        .args(flags.split(' '))
        .arg(desk.put("data", data))
        .output()
        .unwrap();
    assert!(output.status.success(), "{command}");
    output.stdout
}

#[track_caller]
fn gives(script: &str, entries: Entries<'_>, letters: &str) {
    let desk = Desk::new(script, entries);
    desk.extract("").is(0);
    assert_eq!(desk.names("out"), ["system.img"]);
    desk.holds("out/system.img", blocks(letters));
}

#[track_caller]
fn refuses(script: &str, entries: Entries<'_>, reason: &str) {
    let desk = Desk::new(script, entries);
    let outcome = desk.extract("");
    assert!(
        outcome.is(1).says(reason).text.len() < 200,
        "{}",
        outcome.text
    );
    assert!(!desk.path("out").exists());
}

#[test]
fn what_other_tools_compress_is_decoded_whole_or_not_at_all() {
    if !available(&["zstd", "pzstd", "lz4", "gzip", "xz"]) {
        return;
    }
    for command in [
        "zstd -c", "pzstd -c", "lz4 -c", "lz4 -lc", "gzip -c", "xz -c",
    ] {
        let packed = encoded(command, &blocks("ab_"));
        gives(WRITE, &[("system.img", &packed)], "ab_");
        gives(
            &update("s"),
            &[("s.list", &list(3)), ("s.new.dat", &packed)],
            "ab_",
        );
        let inner = encoded(
            command,
            &sparse(&[(0xcac3, 1, b""), (0xcac1, 1, &blocks("c"))]),
        );
        gives(WRITE, &[("system.img", &inner)], "_c");
        for cut in [4, 8] {
            refuses(
                WRITE,
                &[("system.img", &packed[..packed.len() - cut])],
                "cannot extract system.img",
            );
        }
        if command != "lz4 -lc" {
            gives(WRITE, &[("system.img", &packed.repeat(2))], "ab_ab_");
        }
    }
    let mut wrong_sum = encoded("zstd -c", &blocks("ab"));
    *wrong_sum.last_mut().unwrap() ^= 1;
    refuses(WRITE, &[("system.img", &wrong_sum)], "zstd data is damaged");
}

#[test]
fn what_only_looks_compressed_stays_as_it_is() {
    let data = [&b"\x1f\x8b\x08\0"[..], &[7; 4092]].concat();
    let desk = Desk::new(&update("s"), &[("s.list", &list(1)), ("s.new.dat", &data)]);
    desk.extract("").is(0);
    desk.holds("out/system.img", data);
    let ramdisk = encoded("gzip -c", b"070701 and so on");
    desk.pack(WRITE, &[("system.img", &ramdisk)]);
    desk.extract("").is(0);
    desk.holds("out/system.img", ramdisk);
}

#[test]
fn numbered_parts_are_joined_in_numeric_order() {
    let letters = "abcdefghijkl";
    let (names, data, list) = (
        Vec::from_iter((0..12).map(|it| format!("s.new.dat.{it}"))),
        blocks(letters),
        list(12),
    );
    let mut entries = Vec::from_iter(names.iter().map(String::as_str).zip(data.chunks(4096)));
    entries.push(("s.list", &list));
    gives(&update("s"), &entries, letters);
    entries[0].0 = "s.new.dat";
    gives(&update("s"), &entries, letters);
    entries.remove(5);
    refuses(
        &update("s"),
        &entries,
        "part 5 is missing before s.new.dat.6",
    );
}

#[test]
fn sparse_chunks_are_laid_over_each_other() {
    let first = sparse(&[(0xcac1, 1, &blocks("a")), (0xcac3, 2, b"")]);
    let second = sparse(&[(0xcac3, 2, b""), (0xcac1, 1, &blocks("c"))]);
    let entries = [
        ("system.img_sparsechunk.0", &first[..]),
        ("system.img_sparsechunk.1", &second),
    ];
    gives(WRITE, &entries, "a_c");
    let each = entries.map(|(name, _)| WRITE.replace("system.img", name));
    gives(&each.concat(), &entries, "a_c");
    gives(
        "package_extract_file(s, /tmp/s); write_raw_image(/tmp/s, system)",
        &[("s", &first)],
        "a__",
    );
    refuses(WRITE, &entries[1..], "chunk 0 is missing");
}

#[test]
fn what_cannot_be_decoded_is_named_in_one_line() {
    refuses(
        WRITE,
        &[("system.img", ENCRYPTED)],
        "system.img is encrypted",
    );
    refuses(
        &update("s"),
        &[("s.list", ENCRYPTED)],
        "s.list is encrypted",
    );
    refuses(
        &update("s"),
        &[("s.list", &list(1)), ("s.new.dat", ENCRYPTED)],
        "s.new.dat is encrypted",
    );
    let noise = Vec::from_iter((0..=255).cycle().take(5000));
    refuses(&update("s"), &[("s.list", &noise)], "s.list is not text");
}

#[test]
fn an_absent_image_fails_unless_it_is_skipped() {
    let script = format!("{WRITE} package_extract_file(modem.img, /dev/block/modem);");
    refuses(
        &script,
        &[("system.img", b"x")],
        "the package has no modem.img",
    );
    let desk = Desk::new(&script, &[("system.img", b"x")]);
    desk.extract("--skip-absent")
        .is(0)
        .says("the package has no modem.img");
    assert_eq!(desk.names("out"), ["system.img"]);
}

#[test]
fn rival_variants_are_never_blended() {
    let verified = |stem, letters: &str| {
        let (count, hash) = (letters.len(), sha1(&blocks(letters)));
        format!(
            r#"{} range_sha1(map_partition(system), "2,0,{count}") == {hash} || abort();"#,
            update(stem)
        )
    };
    let (one, other) = (verified("one", "aa"), verified("other", "bbb"));
    let (a, b) = (blocks("aa"), blocks("bbb"));
    let entries = [
        ("one.list", &list(2)[..]),
        ("one.new.dat", &a),
        ("other.list", &list(3)),
        ("other.new.dat", &b),
    ];
    let staged = |stem| format!("package_extract_file({stem}.new.dat, /tmp/s)");
    for (script, choice) in [
        (
            format!("if getprop(region) == 1 then {one} else {other} endif"),
            "--prop region=2",
        ),
        (
            format!(
                "if getprop(region) == eu then {one} endif; if getprop(region) == us then {other} endif"
            ),
            "--prop region=us",
        ),
        (
            format!(
                "ifelse(storage() != ufs, {}, {}); write_raw_image(/tmp/s, system)",
                staged("one"),
                staged("other")
            ),
            "--answer storage=ufs",
        ),
    ] {
        let desk = Desk::new(&script, &entries);
        desk.extract("").is(0).says(&format!("as in {choice}\n"));
        desk.holds("out/system.img", &a);
        desk.extract(choice).is(0);
        desk.holds("out/system.img", &b);
    }
    gives(
        &format!("if getprop(region) == 1 then {one} else {other} endif"),
        &entries[2..],
        "bbb",
    );
}

#[test]
fn a_rom_of_files_is_named_as_one() {
    let script = "package_extract_dir(system, /system); package_extract_file(boot.img, /dev/block/boot); reboot_now(/dev/block/misc, \"\")";
    let desk = Desk::new(script, &[("system/a", b""), ("boot.img", b"ANDROID!")]);
    desk.extract("")
        .is(0)
        .says("note: system comes as files, and not as an image. edify run");
    desk.holds("out/boot.img", "ANDROID!");
}
