//! `edify screen`.

use std::io::{Seek, Write};
use std::process::Command;

fn screen(input: &[u8]) -> String {
    screen_with(&[], input)
}

fn screen_with(options: &[&str], input: &[u8]) -> String {
    let mut file = tempfile::tempfile().unwrap();
    file.write_all(input).unwrap();
    file.rewind().unwrap();
    let mut command = Command::new(env!("CARGO_BIN_EXE_edify"));
    let output = command
        .arg("screen")
        .args(options)
        .stdin(file)
        .output()
        .unwrap();
    assert!(output.status.success());
    assert_eq!(output.stderr, b"", "only a terminal gets the bar");
    String::from_utf8(output.stdout).unwrap()
}

#[test]
fn commands_become_plain_lines() {
    let commands = b"progress 1.0 0\nui_print  One\r\nui_print\nset_progress 1\nlog x: 1\n\
        wipe_cache\nfrobnicate now\nui_print no line end";
    let expected = " One\n\nunknown command [frobnicate]\nno line end\n\
        The updater asked recovery to wipe the cache.\n";
    assert_eq!(screen(commands), expected);
}

#[test]
fn control_characters_are_spelled_out() {
    let commands =
        b"ui_print \x1b[2J\x07\xc2\x9b\x9b\xe2\x80\xae\xc3\xa9\n\x1b]0;\nfirmware \x1bc\n";
    let expected = "\\u{1b}[2J\\u{7}\\u{9b}\\x9b\\u{202e}é\nunknown command [\\u{1b}]0;]\n\
        The updater asked recovery to flash the firmware \\u{1b}c.\n";
    assert_eq!(screen(commands), expected);
}

#[test]
fn a_long_line_is_cut_where_recovery_cuts_it() {
    let text = "x".repeat(1014);
    let shown = screen(format!("ui_print {text}rest\n").as_bytes());
    assert_eq!(shown, format!("{text}\nunknown command [rest]\n"));
}

#[test]
fn the_bar_can_be_printed_as_lines() {
    let commands =
        b"progress 1 0\nset_progress 0.31\nset_progress 0.35\nui_print a\nset_progress 1\n";
    let expected = format!("[{:30}] 30%\na\n[{}] 100%\n", "=".repeat(9), "=".repeat(30));
    assert_eq!(screen_with(&["--bar"], commands), expected);
}
