//! Labels, with libselinux's own tools as the reference.

use std::fs;
use std::path::Path;
use std::process::Command;

use edify::android::labels::{FileContexts, set_label};
use edify::text::as_path;
use nix::errno::Errno;

use crate::fixture::{Phone, mutated, output_of, with_warnings};
use crate::support::available;

const CONTEXTS: &str = r"# A comment.
/system/bin/sh      --  u:object_r:shell:s0
/system/bin/a\.b        u:object_r:first:s0
/system/bin/a\.b        u:object_r:second:s0
/.*                     u:object_r:any:s0
/                       u:object_r:root:s0
/system(/.*)?           u:object_r:system:s0
/system/bin/.*          u:object_r:program:s0
/system/bin/c.d     -d  u:object_r:dotted:s0
/system/lib(64)?/.*\.so u:object_r:library:s0
/(vendor|system/vendor)(/.*)?        u:object_r:vendor:s0
/(vendor|system/vendor)/bins?/[^/]+  u:object_r:vendor_program:s0
/dev/tty[0-9]{1,2}      u:object_r:tty:s0
/dev/tty\d              u:object_r:first_ttys:s0
/dev/[[:alpha:]_]+1     u:object_r:class:s0
/dev/hw|sh              u:object_r:either:s0
/data/?                 u:object_r:data:s0
/data/..                u:object_r:two_bytes:s0
/data/bin(/.*)?         <<none>>
";

fn label(contexts: &FileContexts, path: &str) -> Option<String> {
    let label = contexts.lookup(Path::new(path))?;
    Some(String::from_utf8(label.to_vec()).unwrap())
}

fn parse(bytes: &[u8]) -> FileContexts {
    let (contexts, damage) = FileContexts::parse(bytes);
    assert_eq!(damage, []);
    contexts
}

fn compile(source: &Path, options: &[&str]) -> Vec<u8> {
    let output = source.with_file_name("compiled");
    output_of(
        Command::new("sefcontext_compile")
            .args(options)
            .arg("-o")
            .args([&output, source]),
    );
    fs::read(output).unwrap()
}

/// One rule in the layouts from before PCRE2, which today's compiler cannot write.
fn compiled_for_pcre1(version: u32) -> Vec<u8> {
    let counted = |text: &str| [&(text.len() as u32).to_le_bytes(), text.as_bytes()].concat();
    let since = |first, field: Vec<u8>| if version >= first { field } else { vec![] };
    [
        [0xf97c_ff8a, version].map(u32::to_le_bytes).concat(),
        since(2, counted("8.38 2015-11-23")),
        since(5, counted("")),
        b"\x01\0\0\0\x02\0\0\0/a\0\x01\0\0\0".to_vec(),
        counted("u:r:old:s0\0"),
        counted("/a/.*\0"),
        vec![0; 12],
        since(4, vec![3, 0, 0, 0]),
        counted("code"),
        counted("study"),
    ]
    .concat()
}

#[test]
fn text_and_compiled_forms_agree_with_libselinux() {
    if !available(&["selabel_lookup", "sefcontext_compile"]) {
        return;
    }
    let phone = Phone::new();
    let source = phone.put("/contexts", CONTEXTS);
    let forms = [
        CONTEXTS.into(),
        compile(&source, &[]),
        compile(&source, &["-r"]),
    ];
    let forms = forms.map(|bytes| parse(&bytes));
    let directories =
        "/ /system/ //system//bin/ /system/lib64/ /system/vendor/bin/ /vendor/ /dev/ /data/";
    let names = " sh a.b aXb cXd x.so bin bin/ tty1 tty12 tty123 a_1 hwx é a\nb";
    let paths = directories.split(' ').flat_map(|directory| {
        names
            .split(' ')
            .map(move |name| format!("{directory}{name}"))
    });
    for path in paths {
        let mut reference = Command::new("selabel_lookup");
        reference
            .args(["-b", "file", "-r", "-k", &path, "-f"])
            .arg(&source);
        let printed = String::from_utf8(reference.output().unwrap().stdout).unwrap();
        let expected = printed.trim().strip_prefix("Default context: ");
        for contexts in &forms {
            assert_eq!(label(contexts, &path).as_deref(), expected, "{path:?}");
        }
    }
}

#[test]
fn every_compiled_version_is_read_and_every_truncation_is_refused() {
    for version in 1..=5 {
        let bytes = compiled_for_pcre1(version);
        assert_eq!(label(&parse(&bytes), "/a/b").unwrap(), "u:r:old:s0");
        for length in 1..bytes.len() {
            let (contexts, damage) = FileContexts::parse(&bytes[..length]);
            assert!(
                contexts.is_empty() && damage.len() == 1,
                "{version} {length}"
            );
        }
    }
}

#[test]
fn names_need_not_be_utf8() {
    let contexts = parse(b"/caf\xe9/. u:r:latin:s0\r\n");
    assert_eq!(
        contexts.lookup(as_path(b"/caf\xe9/\xff")).unwrap(),
        b"u:r:latin:s0"
    );
    assert_eq!(contexts.lookup(as_path(b"/caf\xe8/\xff")), None);
}

#[test]
fn each_file_overrides_the_ones_before_it() {
    let phone = Phone::new();
    assert!(FileContexts::load(&phone).is_empty());
    for path in [
        "/plat_file_contexts",
        "/system/etc/selinux/plat_file_contexts",
        "/system_ext_file_contexts",
        "/product_file_contexts",
        "/nonplat_file_contexts",
        "/vendor_file_contexts",
        "/vendor/etc/selinux/vendor_file_contexts",
        "/odm_file_contexts",
        "/file_contexts.bin",
        "/file_contexts",
    ] {
        phone.put(path, format!("/.* u:r:{path}"));
        let found = label(&FileContexts::load(&phone), "/a");
        assert_eq!(found, Some(format!("u:r:{path}")));
    }
}

#[test]
fn a_plain_name_beats_the_patterns_of_later_files() {
    let phone = Phone::new();
    phone.put("/plat_file_contexts", "/a u:r:plain");
    phone.put("/vendor_file_contexts", "/a.* u:r:pattern");
    let contexts = FileContexts::load(&phone);
    assert_eq!(label(&contexts, "/a").unwrap(), "u:r:plain");
    assert_eq!(label(&contexts, "/ab").unwrap(), "u:r:pattern");
}

#[test]
fn damage_is_logged_and_the_rest_is_used() {
    let old = compiled_for_pcre1(4);
    for (bytes, problem) in [
        (
            old[..20].to_vec(),
            "it has 20 bytes, too few for the item at byte 12",
        ),
        (
            compiled_for_pcre1(6),
            "it is compiled in version 6, and only 1 to 5 are known",
        ),
        (
            [&old[..47], b"x", &old[48..51], b" ", &old[52..]].concat(),
            "rule 1 is not a pattern and a label",
        ),
        (b"/a u:r:t\n".repeat(50_001), "it has more than 50000 rules"),
    ] {
        let phone = Phone::new();
        phone.put("/file_contexts.bin", bytes);
        phone.put(
            "/plat_file_contexts",
            "/.* u:r:kept # why\n/a -x u:r:t\n/a( u:r:t\n",
        );
        let (found, warnings) = with_warnings(|| label(&FileContexts::load(&phone), "/a"));
        assert_eq!(found.unwrap(), "u:r:kept");
        assert_eq!(
            warnings,
            [
                &format!("/file_contexts.bin is damaged: {problem}"),
                "/plat_file_contexts is damaged: line 2 is not a pattern, an optional type and a label",
                "skipping the label rule /a(: found open group without closing ')'",
            ]
        );
    }
}

#[test]
fn mutated_files_give_only_well_formed_labels() {
    let mut random = fastrand::Rng::with_seed(3);
    for original in [CONTEXTS.into(), compiled_for_pcre1(5)] {
        let mut damaged = 0;
        for _ in 0..1000 {
            let (contexts, damage) = FileContexts::parse(&mutated(&original, &mut random));
            damaged += damage.len();
            for path in ["/a/b", "/system/vendor/bin/x", "/dev/tty1"] {
                assert!(label(&contexts, path).is_none_or(|label| label.split(':').count() > 2));
            }
        }
        assert!(damaged > 300, "{damaged}");
    }
}

#[test]
fn a_label_is_stored_with_its_nul_unless_it_is_there_already() {
    let (mut phone, path) = (Phone::new(), Path::new("/a"));
    set_label(&phone, path, b"u:r:t").unwrap();
    assert_eq!(phone.label.lock().unwrap().as_deref().unwrap(), b"u:r:t\0");
    phone.refusal = Some(Errno::EOPNOTSUPP);
    set_label(&phone, path, b"u:r:t").unwrap();
    assert!(set_label(&phone, path, b"u:r:other").is_err());
    phone.refusal = Some(Errno::EROFS);
    assert_eq!(
        set_label(&phone, path, b"u:r:t").unwrap_err().to_string(),
        "cannot set the SELinux label of /a: Read-only file system"
    );
}
