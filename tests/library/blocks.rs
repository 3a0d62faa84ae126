//! Transfer lists of every version, and what is checked before the first write.

use fastrand::Rng;

use crate::install;
use crate::patches::filtered;
use crate::support::available;
use crate::support::lists::{Incremental, package};
use crate::support::model::{Disk, Fate, Model, Operation, PACKAGE};
use crate::support::package::{Zip, blocks, patch, sha1};

pub fn zip(
    function: &str,
    list: impl AsRef<[u8]>,
    new_name: &str,
    new_data: &[u8],
    patches: &[u8],
) -> Zip {
    let script = format!(
        "{function}(\"/dev/block/by-name/system\", package_extract_file(list), {new_name}, patch) || abort(no)"
    );
    Zip::script(script)
        .stored("list", list)
        .deflated(new_name, new_data)
        .deflated("patch", patches)
}

pub fn system(letters: &str) -> Disk {
    Disk::default().with_partition("system", blocks(letters))
}

pub fn hash(letters: &str) -> String {
    sha1(blocks(letters))
}

#[test]
fn lists_of_every_version_give_their_result() {
    let grow = patch(&blocks("ab"), &blocks("pqr"));
    let (length, a) = (grow.len(), hash("a"));
    for (list, result) in [
        ("1\n3\nerase 2,0,4\nnew 4,3,4,0,1\nzero 2,4,5".to_owned(), "m00n0"),
        (format!("1\n4\nbsdiff 0 {length} 2,0,2 2,2,5\nmove 2,0,1 2,1,2\n"), "aapqr"),
        ("2\n4\n1\n2\nstash 0 2,0,1\nmove 2,0,1 1 2,1,2\nmove 2,1,2 1 - 0:2,0,1\nstash 0 2,3,4\nzero 2,3,4\nfree 7\nmove 4,4,5,2,3 2 2,2,3 2,1,2 0:2,0,1\n".into(), "bac0d"),
        (format!("\u{feff}3\r\n1\r\n0\r\n0\r\n\r\nmove  {a} 2,4,5 1 2,0,1 \r\nnew 2,0,1"), "nbcda"),
        (format!("4\n0\n0\n0\nerase 2,3,5\nmove {} 2,4,5 1 2,0,1\n", a.to_uppercase()), "abc0a"),
        // This one reads what it wrote, which no generator does.
        (format!("4\n2\n0\n0\nmove {a} 2,1,2 1 2,0,1\nzero 2,0,1\nmove {a} 2,2,3 1 2,1,2\n"), "0aade"),
    ] {
        let (seen, disk) = install(system("abcde").with_capacity("/cache", 0), &zip("block_image_update", &list, "new", &blocks("nm"), &grow));
        seen.expect(0, "");
        assert!(disk.partition("system") == blocks(result), "{list}");
    }
}

#[test]
fn a_bad_update_is_refused_before_its_first_write() {
    let (a, b) = (hash("a"), hash("b"));
    for (command, problem) in [
        ("new 3,1,2".to_owned(), "transfer list, line 6: 3,1,2 is not a range set: the first number should count the others, which come in pairs".to_owned()),
        ("zero 2,2,1".into(), "transfer list, line 6: 2,2,1 is not a range set: a range should end after its start".into()),
        ("abort".into(), "transfer list, line 6: unknown command abort".into()),
        ("zero 2,1,2 x".into(), "transfer list, line 6: unexpected x after the command".into()),
        ("move 12 2,1,2 1 2,0,1".into(), "transfer list, line 6: expected a SHA-1, found 12".into()),
        (format!("move {a} 2,1,3 1 2,0,1"), "transfer list, line 6: it moves 1 blocks into 2".into()),
        (format!("move {a} 2,1,2 2 2,0,1"), "transfer list, line 6: it states 2 source blocks and names 1".into()),
        (format!("move {a} 4,1,2,1,2 2 2,0,2"), "transfer list, line 6: the target names a block twice".into()),
        (format!("move {a} 2,1,2 1 - s:2,0,1"), "transfer list, line 6: stash s is used before it is made, or after it is freed".into()),
        (format!("stash s 2,0,1\nmove {a} 2,1,3 2 2,0,1 2,0,1 s:2,0,1"), "transfer list, line 7: the source's positions overlap or leave a gap".into()),
        (format!("move {a} 2,0,999999 999999 2,0,999999"), "transfer list, line 6: the source has 4095995904 bytes; the limit is 1073741824".into()),
        (format!("bsdiff 1 5 {a} {b} 2,1,2 1 2,0,1"), "transfer list, line 6: its patch ends at byte 6, and patch has 5".into()),
        ("erase 2,0,5".into(), "the update needs 20480 bytes, and /dev/block/by-name/system has 16384".into()),
        (format!("move {a} 2,1,2 1 2,8,9"), "the update needs 36864 bytes, and /dev/block/by-name/system has 16384".into()),
        ("new 2,0,2".into(), "new holds 4096 bytes of new data, and the transfer list needs 8192".into()),
        (format!("move {} 2,1,3 2 2,0,2", hash("ab")), "the update needs 4096 bytes free in /cache, which has 0".into()),
        (
            format!("move {a} 2,2,3 1 2,0,1\nmove {} 2,0,1 1 2,1,2", hash("z")),
            format!("/dev/block/by-name/system is not the build that this update starts from.\nBlocks 2,1,2 (line 7 of the transfer list):\nexpected {}\nfound {b}", hash("z")),
        ),
    ] {
        let list = format!("4\n1\n0\n0\nzero 2,3,4\n{command}\n");
        let (seen, disk) = install(system("abcd").with_capacity("/cache", 0), &zip("block_image_update", list, "new", &blocks("n"), b"patch"));
        seen.expect(7, &format!("block_image_update: {problem}\nno\nAborted at line 1 of updater-script."));
        assert!(disk.partition("system") == blocks("abcd") && !seen.commands().contains(&"retry_update"), "{command}");
    }
}

#[test]
fn a_wrong_result_is_not_written_and_asks_for_a_retry() {
    let wrong = patch(&blocks("a"), &blocks("y"));
    let list = format!(
        "4\n1\n0\n0\nbsdiff 0 {} {} {} 2,1,2 1 2,0,1\n",
        wrong.len(),
        hash("a"),
        hash("z")
    );
    let (seen, disk) = install(
        system("ab"),
        &zip("block_image_update", list, "new", b"", &wrong),
    );
    let problem = format!(
        "the patch gives a wrong result, which was not written.\nexpected {}\nfound {}",
        hash("z"),
        hash("y")
    );
    seen.expect(7, &format!("block_image_update: transfer list, line 5: {problem}\nno\nAborted at line 1 of updater-script."));
    assert_eq!(
        seen.commands(),
        ["log error: 25", "log cause: 115", "retry_update"]
    );
    assert!(disk.partition("system") == blocks("ab"));
}

#[test]
fn encoded_new_data_is_decoded_and_must_be_whole() {
    if !available(&["brotli", "xz"]) {
        return;
    }
    let letters = "abcdefg".repeat(100);
    for (name, program) in [("new.br", "brotli -q 5"), ("new.xz", "xz")] {
        let encoded = filtered(program, &blocks(&letters));
        let attempt = |count: usize, data: &[u8]| {
            install(
                system(&"x".repeat(count)),
                &zip(
                    "block_image_update",
                    format!("4\n0\n0\n0\nnew 2,0,{count}"),
                    name,
                    data,
                    b"",
                ),
            )
        };
        let (seen, disk) = attempt(700, &encoded);
        assert_eq!(
            seen.commands(),
            [
                "log bytes_written_system: 2867200",
                "log bytes_stashed_system: 0"
            ]
        );
        assert!(disk.partition("system") == blocks(&letters));
        let short = format!(
            "block_image_update: {name} holds 2867200 bytes of new data, and the transfer list needs 2871296"
        );
        assert!(attempt(701, &encoded).0.screen().starts_with(&short));
        assert!(
            attempt(700, &encoded[..encoded.len() / 2])
                .0
                .screen()
                .starts_with(&format!("block_image_update: cannot read {name}: "))
        );
    }
}

fn used_cache(disk: &Disk) -> u64 {
    let size = |file| disk.contents(file).unwrap().data.len() as u64;
    disk.files_under("/cache").into_iter().map(size).sum()
}

/// Every disk that a kill could leave.
fn interruptions(disk: Disk) -> Vec<Disk> {
    let (model, moments) = Model::recording(disk, Operation::Sync);
    model.install(&Model::options()).expect(0, "");
    moments()
}

#[test]
fn verify_is_true_at_every_moment_and_writes_nothing() {
    let update = Incremental::random(&mut Rng::with_seed(4), 40);
    let start = Disk::default()
        .with_partition("system", &update.old)
        .with_file(PACKAGE, package(&[("system", &update)]).bytes());
    let verify = zip(
        "block_image_verify",
        &update.list,
        "new",
        &update.new_data,
        &update.patches,
    )
    .bytes();
    for disk in interruptions(start) {
        let model = Model::new(disk.with_file(PACKAGE, &verify));
        model.install(&Model::options()).expect(0, "");
        assert_eq!(
            [Operation::Write, Operation::Naming, Operation::Discard]
                .map(|operation| model.count(operation)),
            [0; 3]
        );
    }
    let (seen, _) = install(
        system("ab"),
        &zip(
            "block_image_verify",
            "1\n1\nmove 2,0,1 2,1,2",
            "new",
            b"",
            b"",
        ),
    );
    assert!(
        seen.screen()
            .starts_with("block_image_verify: a version 1 transfer list has no hashes to verify")
    );
}

#[test]
fn state_from_another_package_is_ignored_and_cleaned_up() {
    let rng = &mut Rng::with_seed(5);
    let (first, second) = (Incremental::random(rng, 40), Incremental::random(rng, 40));
    let start = Disk::default()
        .with_partition("system", &first.old)
        .with_file(PACKAGE, package(&[("system", &first)]).bytes());
    let mut moments = interruptions(start);
    moments.retain(|disk| !disk.files_under("/cache").is_empty());
    assert!(!moments.is_empty());
    for (disk, room) in moments
        .into_iter()
        .zip([1000, second.stash_blocks].into_iter().cycle())
    {
        let room = used_cache(&disk).max(room * 4096);
        let disk = disk
            .with_partition("system", &second.old)
            .with_capacity("/cache", room);
        let (seen, disk) = install(disk, &package(&[("system", &second)]));
        seen.expect(0, "");
        assert!(disk.partition("system") == second.new && disk.files_under("/cache").is_empty());
    }
}

#[test]
fn only_a_retry_discards_before_writing_and_discard_is_optional() {
    let list = format!(
        "4\n3\n0\n0\nmove {} 2,1,2 1 2,0,1\nnew 2,0,1\nzero 2,2,3\n",
        hash("a")
    );
    for (is_retry, discards) in [(false, 0), (true, 3)] {
        let disk = system("abc").with_file(
            PACKAGE,
            zip("block_image_update", &list, "new", &blocks("n"), b"").bytes(),
        );
        let model = Model::watched(disk, |event| {
            if event.operation == Operation::Discard {
                Fate::Omitted
            } else {
                Fate::Happens
            }
        });
        let mut options = Model::options();
        options.is_retry = is_retry;
        model.install(&options).expect(0, "");
        assert!(
            model.count(Operation::Discard) == discards
                && model.disk().partition("system") == blocks("na0")
        );
    }
}

#[test]
fn a_long_chain_shares_its_syncs_and_saves_few_of_its_blocks() {
    let letter = |index: usize| char::from(b'A' + (index % 26) as u8).to_string();
    let moves: String = (0..600)
        .map(|to| {
            format!(
                "move {} 2,{to},{} 1 2,{},{}\n",
                hash(&letter(to + 1)),
                to + 1,
                to + 1,
                to + 2
            )
        })
        .collect();
    let zip = zip(
        "block_image_update",
        format!("4\n600\n0\n0\n{moves}"),
        "new",
        b"",
        b"",
    );
    let disk = system(&(0..=600).map(letter).collect::<String>()).with_file(PACKAGE, zip.bytes());
    let largest = interruptions(disk.clone()).iter().map(used_cache).max();
    let model = Model::new(disk);
    model.install(&Model::options()).expect(0, "");
    assert!(model.count(Operation::Sync) < 30 && largest.unwrap() < 150 * 4096);
}

#[test]
fn a_hash_tree_is_written_only_with_the_right_root() {
    use sha2::{Digest, Sha256};
    let salted = |data: &[u8]| Sha256::digest([b"\xa5", data].concat()).to_vec();
    let mut tree = [salted(&blocks("a")), salted(&blocks("n"))].concat();
    tree.resize(4096, 0);
    let root = hex::encode(salted(&tree));
    let attempt = |root: &str| {
        let list =
            format!("4\n1\n0\n0\nnew 2,1,2\ncompute_hash_tree 2,2,3 2,0,2 sha256 a5 {root}\n");
        install(
            system("abc"),
            &zip("block_image_update", list, "new", &blocks("n"), b""),
        )
    };
    assert!(attempt(&root).1.partition("system") == [blocks("an"), tree].concat());
    let (seen, disk) = attempt("ff");
    assert!(seen.screen().contains(&format!(
        "the hash tree has a wrong root, and was not written.\nexpected ff\nfound {root}"
    )));
    assert!(disk.partition("system") == blocks("anc"));
}

#[test]
fn check_first_block_reports_a_writable_mount() {
    let mut image = blocks("0");
    image[1024 + 0x34..][..6].copy_from_slice(b"\x03\0\xff\xff\x53\xef");
    let (seen, _) = install(
        Disk::default().with_file("/dev/s", image),
        &Zip::script("ui_print(check_first_block(/dev/s))"),
    );
    seen.expect(0, "Device was remounted R/W 3 times, which changed /dev/s.\nInstall a full package instead.\nt");
}

#[test]
fn the_stated_total_finds_a_cut_list_and_an_empty_one() {
    let attempt = |list| {
        install(
            system("abcd"),
            &zip("block_image_update", list, "new", &blocks("nn"), b""),
        )
    };
    let (seen, disk) = attempt("4\n4\n0\n0\nnew 2,0,2");
    assert!(
        seen.screen()
            .contains("line 2: it states 4 blocks, and its commands name only 2: is it cut short?")
    );
    assert!(disk.partition("system") == blocks("abcd"));
    let (seen, disk) = attempt("4\n0\n0\n0\nerase 2,0,4");
    assert!(seen.pipe.is_empty() && disk.partition("system") == blocks("abcd"));
}

#[test]
fn verify_finds_a_cache_that_is_too_small_and_deletes_nothing() {
    let list = format!("4\n2\n0\n2\nmove {} 2,1,3 2 2,0,2\n", hash("ab"));
    for (room, status) in [(1, 7), (2, 0)] {
        let disk = system("abc")
            .with_file("/cache/junk", "x")
            .with_capacity("/cache", room * 4096);
        let (seen, disk) = install(disk, &zip("block_image_verify", &list, "new", b"", b""));
        assert_eq!((seen.status, disk.files_under("/cache").len()), (status, 1));
    }
}

#[test]
fn an_image_file_grows() {
    let script = "assert(block_image_update(/tmp/image, package_extract_file(list), new, new))";
    let zip = Zip::script(script)
        .stored("list", "4\n1\n0\n0\nnew 2,1,2")
        .stored("new", blocks("n"));
    let (seen, disk) = install(Disk::default().with_file("/tmp/image", ""), &zip);
    assert!(seen.status == 0 && *disk.contents("/tmp/image").unwrap().data == blocks("0n"));
}
