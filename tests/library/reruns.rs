//! What a second run makes of a partition that the first one finished.

use fastrand::Rng;

use crate::blocks::{hash, system};
use crate::support::lists::superblock;
use crate::support::model::{Disk, Model, Operation, PACKAGE};
use crate::support::package::{Zip, blocks, sha1};
use crate::support::pipe::Seen;

const SYSTEM: &str = "/dev/block/by-name/system";
const UNEXPLAINED: &str = "no writable mount explains that.\nInstall a full package.";

/// Applies each list, and then fails unless `/tmp/go_on` exists.
fn zip(lists: &[&str], new_data: &[u8]) -> Zip {
    let call = |index| {
        format!("block_image_update(\"{SYSTEM}\", package_extract_file(list{index}), new, empty), ")
    };
    let script = format!(
        "assert({}read_file(/tmp/go_on))",
        String::from_iter((0..lists.len()).map(call))
    );
    let zip = Zip::script(script)
        .stored("new", new_data)
        .stored("empty", "");
    let numbered = lists.iter().enumerate();
    numbered.fold(zip, |zip, (index, list)| {
        zip.stored(&format!("list{index}"), list)
    })
}

/// The phone after a run that finished its lists and then aborted.
fn stopped(disk: Disk, zip: &Zip) -> Disk {
    let (seen, disk) = crate::install(disk, zip);
    assert!(
        seen.screen().contains("assert failed: read_file"),
        "{seen:?}"
    );
    disk.cut(&mut Rng::with_seed(1))
}

/// Also says whether the partition was written or discarded.
fn rerun(disk: &Disk, image: &[u8], is_retry: bool) -> (Seen, Disk, bool) {
    let model = Model::new(
        disk.clone()
            .with_partition("system", image)
            .with_file("/tmp/go_on", "t"),
    );
    let mut options = Model::options();
    options.is_retry = is_retry;
    let seen = model.install(&options);
    (
        seen,
        model.disk(),
        model.count(Operation::Write) + model.count(Operation::Discard) > 0,
    )
}

#[track_caller]
fn expect_left_alone(disk: &Disk, image: &[u8], is_retry: bool, refusal: Option<&str>) {
    let (seen, disk, has_written) = rerun(disk, image, is_retry);
    assert!(!has_written, "{seen:?}");
    match refusal {
        Some(words) => assert!(
            seen.status == 7 && seen.screen().contains(words),
            "{seen:?}"
        ),
        None => assert!(
            seen.status == 0 && disk.files_under("/cache").is_empty(),
            "{seen:?}"
        ),
    }
}

/// Turns `?abcdef` into `?bc0dn0`. No line names the `d`.
fn list() -> String {
    let (b, c) = (hash("b"), hash("c"));
    format!(
        "4\n5\n0\n0\nerase 2,6,7\nmove {b} 2,1,2 1 2,2,3\nmove {c} 2,2,3 1 2,3,4\nzero 2,3,4\nnew 4,0,1,5,6"
    )
}

fn image(first: &[u8], letters: &str) -> Vec<u8> {
    [first, &blocks(letters)].concat()
}

fn finished(old_first: &[u8], new_first: &[u8]) -> Disk {
    let old = Disk::default().with_partition("system", image(old_first, "abcdef"));
    stopped(old, &zip(&[&list()], &image(new_first, "n")))
}

#[test]
fn differences_need_a_retry_or_a_mount_since_the_update() {
    let (as_written, mounted) = (superblock(1, 2), superblock(1, 3));
    let disk = finished(&superblock(2, 0), &as_written);
    expect_left_alone(&disk, &image(&as_written, "bc0dn?"), false, None);
    for changed in ["?c0dn0", "bc?dn0", "bc0d?0", "??????"] {
        expect_left_alone(
            &disk,
            &image(&as_written, changed),
            false,
            Some(UNEXPLAINED),
        );
        expect_left_alone(&disk, &image(&as_written, changed), true, Some(UNEXPLAINED));
        let mut edited = as_written.clone();
        edited[1024 + 0x78] = b'L';
        expect_left_alone(&disk, &image(&edited, changed), false, Some(UNEXPLAINED));
        expect_left_alone(&disk, &image(&edited, changed), true, None);
        expect_left_alone(&disk, &image(&mounted, changed), false, None);
        // Another filesystem, or none, is not the script's doing.
        for first in [superblock(3, 9), blocks("0")] {
            expect_left_alone(&disk, &image(&first, changed), true, Some(UNEXPLAINED));
        }
    }
}

#[test]
fn the_mounts_of_a_restored_backup_explain_nothing() {
    let (old, new) = (superblock(1, 7), superblock(1, 0));
    let disk = finished(&old, &new);
    for is_retry in [false, true] {
        let partly = Some("parts of the old build are back");
        expect_left_alone(&disk, &image(&old, "bc0dn0"), is_retry, partly);
        expect_left_alone(&disk, &image(&superblock(1, 5), "ab0dn0"), is_retry, partly);
        let (seen, disk, _) = rerun(&disk, &image(&old, "abcdef"), is_retry);
        assert!(seen.status == 0 && disk.partition("system") == image(&new, "bc0dn0"));
    }
}

#[test]
fn without_a_note_a_finished_partition_is_not_written_and_a_mounted_one_is_refused() {
    let zip = zip(&[&list()], &image(&superblock(1, 2), "n"));
    let disk = Disk::default().with_file(PACKAGE, zip.bytes());
    expect_left_alone(&disk, &image(&superblock(1, 2), "bc0dn0"), false, None);
    let mounted = image(&superblock(1, 3), "bc0dn+");
    expect_left_alone(
        &disk,
        &mounted,
        false,
        Some("has been mounted writable since"),
    );
    // The old superblock shows that the fills are still to come.
    let (seen, disk, _) = rerun(&disk, &image(&superblock(2, 9), "bccdef"), false);
    assert!(seen.status == 0 && disk.partition("system") == image(&superblock(1, 2), "bc0dn0"));
}

#[test]
fn a_note_of_the_first_version_is_read_with_the_packages_superblock() {
    let note = format!(
        "/cache/recovery/blocks-v1.{}.{}.done",
        &sha1(SYSTEM)[..16],
        &sha1(list())[..16]
    );
    let zip = zip(&[&list()], &image(&superblock(1, 2), "n"));
    let disk = Disk::default()
        .with_file(PACKAGE, zip.bytes())
        .with_file(&note, "");
    for (mounts, letters, is_retry, refusal) in [
        (2, "bc0dn0", false, None),
        (2, "?c0dn0", false, Some(UNEXPLAINED)),
        (2, "?c0dn0", true, None),
        (3, "?c0dn0", false, None),
    ] {
        expect_left_alone(
            &disk,
            &image(&superblock(1, mounts), letters),
            is_retry,
            refusal,
        );
    }
}

#[test]
fn notes_of_version_2_keep_their_names() {
    let (old, new) = (superblock(2, 0), superblock(1, 2));
    let mut identity = [0; 36];
    identity[0] = 1;
    let name = format!(
        "/cache/recovery/blocks-v1.{}.{}.v2-0-{:x}-{:x}-{:x}-2-0-0-0.done",
        &sha1(SYSTEM)[..16],
        &sha1(list())[..16],
        crc32fast::hash(&old),
        crc32fast::hash(&new),
        crc32fast::hash(&identity)
    );
    assert_eq!(
        finished(&old, &new).files_under("/cache"),
        [std::path::PathBuf::from(name)]
    );
}

#[test]
fn a_hash_tree_vouches_for_blocks_that_no_line_names() {
    use sha2::{Digest, Sha256};
    let salted = |data: &[u8]| Sha256::digest([b"\xa5", data].concat()).to_vec();
    let mut tree = ["a", "a", "c"]
        .map(|letter| salted(&blocks(letter)))
        .concat();
    tree.resize(4096, 0);
    let (a, root) = (hash("a"), hex::encode(salted(&tree)));
    let list = format!(
        "4\n1\n0\n0\nmove {a} 2,1,2 1 2,0,1\ncompute_hash_tree 2,3,4 2,0,3 sha256 a5 {root}"
    );
    let disk = stopped(system("abcd"), &zip(&[&list], b""));
    expect_left_alone(&disk, &[blocks("aac"), tree.clone()].concat(), false, None);
    expect_left_alone(
        &disk,
        &[blocks("aa?"), tree].concat(),
        false,
        Some(UNEXPLAINED),
    );
    expect_left_alone(&disk, &blocks("aac?"), false, Some(UNEXPLAINED));
}

#[test]
fn a_list_without_hashes_is_never_run_over_its_own_work() {
    let zip = zip(&["1\n2\nmove 2,1,2 2,2,3\nmove 2,0,1 2,1,2"], b"");
    let disk = stopped(system("abc"), &zip);
    expect_left_alone(
        &disk,
        &blocks("aab"),
        false,
        Some("cannot be checked or run twice"),
    );
    expect_left_alone(&disk, &blocks("aab"), true, None);
    assert!(rerun(&disk, &blocks("abc"), false).1.partition("system") == blocks("aab"));

    let (model, moments) = Model::recording(
        system("abc").with_file(PACKAGE, zip.bytes()),
        Operation::Write,
    );
    model.install(&Model::options());
    let begun = moments().pop().unwrap();
    expect_left_alone(&begun, &blocks("a?b"), true, Some("cannot be resumed"));
    assert!(rerun(&begun, &blocks("abb"), false).1.partition("system") == blocks("aab"));
}

#[test]
fn a_full_list_is_written_again_and_one_with_gaps_only_if_nothing_vouches_for_it() {
    for (list, is_left) in [
        ("4\n1\n0\n0\nerase 2,0,3\nnew 2,0,1", false),
        ("4\n1\n0\n0\nerase 2,2,3\nnew 2,0,1", true),
    ] {
        let disk = stopped(system("abc"), &zip(&[list], &superblock(1, 0)));
        let (seen, _, has_written) = rerun(&disk, &image(&superblock(1, 1), "++"), true);
        assert_eq!((seen.status, has_written), (0, !is_left));
        // As after a `format` earlier in the script.
        let (seen, disk, _) = rerun(&disk, &image(&superblock(2, 1), "00"), true);
        assert!(seen.status == 0 && disk.partition("system").starts_with(&superblock(1, 0)));
    }
}

#[test]
fn another_package_voids_the_note_but_the_next_list_of_the_same_script_does_not() {
    let [a, b] = ["a", "b"].map(hash);
    let first = format!("4\n2\n0\n0\nmove {a} 2,1,2 1 2,0,1\nzero 2,0,1");
    let second = format!("4\n2\n0\n0\nmove {b} 2,1,2 1 2,2,3\nzero 2,2,3");
    let both = stopped(system("axb"), &zip(&[&first, &second], b""));
    expect_left_alone(&both, &blocks("0b0"), false, None);
    expect_left_alone(&both, &blocks("0?0"), false, Some(UNEXPLAINED));
    expect_left_alone(&both, &blocks("?b0"), false, Some(UNEXPLAINED));

    for other in [&second[..], "4\n3\n0\n0\nzero 2,0,3"] {
        let disk = stopped(
            stopped(system("axb"), &zip(&[&first], b"")),
            &zip(&[other], b""),
        );
        let disk = disk.with_file(PACKAGE, zip(&[&first], b"").bytes());
        expect_left_alone(
            &disk,
            disk.partition("system"),
            true,
            Some("is not the build"),
        );
    }
}

#[test]
fn the_next_list_excuses_only_its_own_blocks() {
    let (a, fill) = (hash("a"), "4\n1\n0\n0\nnew 2,3,4");
    let shift = format!("4\n2\n0\n0\nmove {a} 2,1,2 1 2,0,1\nzero 2,0,1");
    let disk = stopped(system("axyz"), &zip(&[&shift, fill], &blocks("n")));
    let (seen, after, _) = rerun(&disk, &blocks("0ay?"), false);
    assert!(seen.status == 0 && after.partition("system") == blocks("0ayn"));
    for damaged in ["0?yn", "?ayn", "????"] {
        expect_left_alone(&disk, &blocks(damaged), false, Some(UNEXPLAINED));
    }

    // Written again, the fill would undo the move's work.
    let take = format!("4\n2\n0\n0\nmove {} 2,1,2 1 2,3,4\nzero 2,3,4", hash("n"));
    let disk = stopped(
        system("axyz"),
        &zip(&["4\n2\n0\n0\nnew 2,2,4", &take], &blocks("mn")),
    );
    expect_left_alone(&disk, &blocks("anm0"), false, None);
    let (seen, disk, _) = rerun(&disk, &blocks("an?0"), false);
    assert!(seen.status == 0 && disk.partition("system") == blocks("anm0"));
}

#[test]
fn a_superblock_that_the_next_list_wrote_is_no_sign_of_use() {
    let shift = format!("4\n2\n0\n0\nmove {} 2,2,3 1 2,1,2\nzero 2,1,2", hash("a"));
    let (old, new) = (superblock(1, 0), superblock(1, 1));
    let disk = Disk::default().with_partition("system", image(&old, "axy"));
    let disk = stopped(
        disk,
        &zip(&[&shift, "4\n2\n0\n0\nnew 2,0,1\nzero 2,3,4"], &new),
    );
    expect_left_alone(&disk, &image(&new, "0?0"), false, Some(UNEXPLAINED));
}

#[test]
fn a_list_that_spares_its_sources_and_first_block_knows_a_backup_and_a_mount() {
    let list = format!("4\n2\n0\n0\nmove {} 2,2,3 1 2,1,2\nnew 2,3,4", hash("a"));
    let (zip, first) = (zip(&[&list], &blocks("n")), superblock(1, 0));
    let disk = stopped(
        Disk::default().with_partition("system", image(&first, "axy")),
        &zip,
    );
    let (seen, disk, _) = rerun(&disk, &image(&first, "axy"), false);
    assert!(seen.status == 0 && disk.partition("system") == image(&first, "aan"));

    // The script has succeeded, so there is no note.
    let mounted = superblock(1, 1);
    expect_left_alone(&disk, &image(&mounted, "aan"), false, None);
    expect_left_alone(
        &disk,
        &image(&mounted, "aa+"),
        false,
        Some("has been mounted writable since"),
    );
}

#[test]
fn a_leading_erase_comes_first_and_spares_sources_until_they_are_read() {
    let list = format!(
        "4\n1\n0\n0\nstash s 2,1,2\nerase 2,1,4\nmove {} 2,2,3 1 - s:2,0,1",
        hash("b")
    );
    let disk = system("abcd").with_file(PACKAGE, zip(&[&list], b"").bytes());
    let (model, moments) = Model::recording(disk, Operation::Write);
    model.install(&Model::options());
    assert!(moments()[0].partition("system") == blocks("ab00"));
    assert!(model.disk().partition("system") == blocks("a0b0"));
}

#[test]
fn stocks_folder_is_found_under_a_mappings_name_and_trusted_by_its_hashes() {
    let [a, b] = ["a", "b"].map(hash);
    let list = format!(
        "4\n2\n0\n1\nstash {a} 2,0,1\nmove {b} 2,0,1 1 2,1,2\nmove {a} 2,1,2 1 - {a}:2,0,1"
    );
    let disk = Disk::default().with_file(PACKAGE, zip(&[&list], b"").bytes());
    let disk = disk.with_file("/proc/cmdline", "androidboot.slot_suffix=_b");
    for (name, contents, result) in [
        ("_b\n", "a", "ba"),
        ("\n", "a", "ba"),
        ("", "?", "bb"),
        ("_a\n", "a", "bb"),
    ] {
        let file = format!("/cache/recovery/{}/{a}", sha1(format!("{SYSTEM}{name}")));
        let (seen, disk, _) = rerun(
            &disk.clone().with_file(&file, blocks(contents)),
            &blocks("bb"),
            false,
        );
        assert!(
            disk.partition("system") == blocks(result) && (seen.status == 0) == (result == "ba")
        );
        assert_eq!(disk.files_under("/cache").is_empty(), result == "ba");
    }
}

#[test]
fn the_bar_moves_during_a_check_and_a_hash_tree_and_never_goes_back() {
    let size = 1100;
    let zeros = sha1(vec![0; size * 4096]);
    let list = format!(
        "4\n0\n0\n0\nmove {zeros} 2,{size},{} {size} 2,0,{size}",
        2 * size
    );
    let tree = format!(
        "4\n0\n0\n0\ncompute_hash_tree 2,{size},{} 2,0,{size} sha256 a5 ff",
        2 * size
    );
    let with_list =
        |function| format!("{function}(\"{SYSTEM}\", package_extract_file(list), empty, empty)");
    for (call, list, is_check) in [
        (
            format!("range_sha1(\"{SYSTEM}\", \"2,0,{size}\")"),
            &list,
            true,
        ),
        (with_list("block_image_verify"), &list, true),
        (with_list("block_image_update"), &tree, false),
    ] {
        let script = format!("show_progress(0.5, 0); {call}");
        let zip = Zip::script(script).stored("list", list).stored("empty", "");
        let (seen, _) = crate::install(system(&("0".repeat(size) + &"x".repeat(size))), &zip);
        let shown = seen
            .pipe
            .iter()
            .filter_map(|line| line.strip_prefix("set_progress "));
        let fractions = Vec::from_iter(shown.map(|fraction| fraction.parse::<f64>().unwrap()));
        let limit = if is_check { 0.5 } else { 1.0 };
        assert!(
            fractions.is_sorted() && fractions.iter().any(|&it| 0.0 < it && it < limit),
            "{call}: {fractions:?}"
        );
    }
}
