//! Huge input, under a memory cap of 256 MiB.

use edify::package::SCRIPT_ENTRY;

use crate::phone;
use crate::support::package::Zip;

const CAP: &str = "ulimit -d 262144";

#[test]
fn huge_scripts_run_or_are_refused_by_a_stated_limit() {
    let too_many = "the script has more than the limit of 4000000 expressions";
    for (piece, count, status, words) in [
        ("concat(a, b);\n", 1_000_000, 0, ""),
        ("a;", 16 << 20, 6, too_many),
        ("a+", 16 << 20, 6, too_many),
        ("f(a);", 6 << 20, 6, too_many),
        ("(a+a)+", 5 << 20, 6, too_many),
        (
            "(",
            32 << 20,
            6,
            "nests deeper than the limit of 512 levels",
        ),
        ("%;", 16 << 20, 6, "% can only stand inside a quoted string"),
        ("(a);", 8 << 20, 6, too_many),
        ("\n", 32 << 20, 6, "no statements"),
    ] {
        let phone = phone!(
            Zip::default()
                .deflated(SCRIPT_ENTRY, piece.repeat(count))
                .bytes()
        );
        let (seen, _) = phone.install_between(CAP, "");
        assert!(
            seen.status == status && seen.screen().contains(words),
            "{piece:?}: {seen:?}"
        );
    }
}

#[test]
fn endless_files_and_huge_strings_are_refused() {
    let hash = "0".repeat(40);
    for (script, words) in [
        (
            "read_file(/dev/zero) || abort()".into(),
            "cannot read /dev/zero: it is larger than the limit of 67108864 bytes",
        ),
        (
            format!("a{}", " + read_file(/tmp/big)".repeat(30)),
            "outgrow memory or the limit of 67108864 bytes",
        ),
        (
            format!("concat(a{})", ", read_file(/tmp/big)".repeat(30)),
            "outgrow memory or the limit of 67108864 bytes",
        ),
        (
            format!("assert(apply_patch_check(/tmp/huge, {hash}))"),
            "cannot read /tmp/huge: out of memory",
        ),
    ] {
        let phone = phone!(Zip::script(script).bytes());
        let (seen, _) = phone.install_between(
            &format!("truncate -s 20M /tmp/big; truncate -s 900M /tmp/huge; {CAP}"),
            "",
        );
        assert!(
            seen.status == 7 && seen.screen().contains(words),
            "{seen:?}"
        );
    }
}

#[test]
fn huge_transfer_lists_and_commands_are_refused() {
    let hash = "0".repeat(40);
    for (list, words) in [
        (
            format!("4\n0\n0\n0\n{}", "zero 2,0,1\n".repeat(3_000_000)),
            "more than the limit of 300000 commands",
        ),
        (
            format!(
                "4\n0\n0\n0\n{}",
                format!("zero 2000{}\n", ",0,1".repeat(1000)).repeat(8000)
            ),
            "more than the limit of 2000000 ranges",
        ),
        (
            format!(
                "4\n0\n0\n0\n{}",
                format!("move {hash} 2,0,1 1 2,0,1\n").repeat(500_000)
            ),
            "more than the limit of 300000 commands",
        ),
        (
            "1\n0\nzero 2,200000,200001\nmove 2,0,100000 2,1,100001\n".into(),
            "not enough memory for 409600000 bytes",
        ),
    ] {
        let script =
            "assert(block_image_update(/tmp/image, package_extract_file(list), empty, empty))";
        let phone = phone!(
            Zip::script(script)
                .deflated("list", list)
                .stored("empty", "")
                .bytes()
        );
        let (seen, written) = phone.install_between(
            &format!("truncate -s 1G /tmp/image; {CAP}"),
            "stat -c %b /tmp/image",
        );
        assert_eq!(written, "0\n");
        assert!(
            seen.status == 7 && seen.screen().contains(words),
            "{seen:?}"
        );
    }
}
