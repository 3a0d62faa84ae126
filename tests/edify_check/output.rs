//! The text, the JSON and the command line around them.

use crate::support::workshop::{Outcome, Workshop};

fn with_mistakes() -> Workshop {
    let shop = Workshop::new();
    shop.write(
        "s",
        "ui_print(\"é\"); set_perm(0, 0, 755, \"/x\");\nui_prnt(\"a\");\n",
    );
    shop
}

#[test]
fn text_shows_the_source_and_what_to_do() {
    let outcome = with_mistakes().edify("check s");
    let expected = r#"warning[decimal-mode]: the mode 755 has no leading zero, so it is decimal and means 01363
 --> s:1:31
  |
1 | ui_print("é"); set_perm(0, 0, 755, "/x");
  |                               ^^^
  |
  = help: Write 0755.

error[unknown-function]: unknown function ui_prnt
 --> s:2:1
  |
2 | ui_prnt("a");
  | ^^^^^^^
  |
  = help: Did you mean ui_print?
          A package can bring a vendor function as the entry
          META-INF/com/google/android/functions/ui_prnt

s: 1 error, 1 warning
"#;
    assert_eq!((outcome.status, &*outcome.stdout), (1, expected));
}

#[test]
fn colour_can_be_asked_for() {
    let mut command = with_mistakes().edify_command("check absent");
    let outcome = Outcome::of(command.current_dir("/").env("CLICOLOR_FORCE", "1"));
    assert!(outcome.stdout.starts_with("\x1b["), "{outcome:?}");
}

#[test]
fn json_has_every_field_even_when_nothing_can_be_read() {
    let shop = Workshop::new();
    shop.write("s", "\nassert(run_program(\"x\"));");
    let expected = r#"{"errors": 0, "warnings": 1, "diagnostics": [
  {"severity": "warning", "code": "cannot-fail", "message": "this test of run_program cannot fail: every status is true, even \"256\"", "help": "Compare the status: run_program(...) == \"0\"", "file": "s", "line": 2, "column": 8}
]}
"#;
    assert_eq!(
        shop.edify("check s --format json").succeeded().stdout,
        expected
    );
    let expected = r#"{"errors": 1, "warnings": 0, "diagnostics": [
  {"severity": "error", "code": "unreadable", "message": "cannot read a\\b: No such file or directory", "help": null, "file": "a\\b", "line": null, "column": null}
]}
"#;
    assert_eq!(shop.edify("check a\\b --format json").stdout, expected);
}

#[test]
fn a_flood_of_findings_is_counted_and_cut_short() {
    let shop = Workshop::new();
    shop.write("s", "sleep();".repeat(5000));
    let output = shop.edify("check s").succeeded().stdout;
    assert!(
        output.ends_with("s: no errors, 5000 warnings (4000 not listed)\n"),
        "{}",
        &output[output.len() - 200..]
    );
}

#[test]
fn any_bytes_get_diagnostics_and_never_reach_the_terminal() {
    let shop = Workshop::new();
    let pieces: Vec<&[u8]> =
        b"sleep( ) \" ; \n \r \t # \\ \x1b[2J \xff \xe4\xb8\xad \xe4 \xcc\x81 \0 if , 755 ||"
            .split(|&byte| byte == b' ')
            .collect();
    for seed in 0..150 {
        let rng = &mut fastrand::Rng::with_seed(seed);
        let script =
            Vec::from_iter((0..rng.usize(..300)).map(|_| pieces[rng.usize(..pieces.len())]));
        shop.write("s", script.concat());
        let outcome = shop.edify("check s --stock 4.4");
        assert!(
            outcome.status <= 1 && outcome.stderr.is_empty(),
            "seed {seed}: {outcome:?}"
        );
        assert!(!outcome.stdout.contains('\x1b'), "seed {seed}");
    }
}

#[test]
fn a_closed_output_changes_no_status() {
    let shop = with_mistakes();
    for (arguments, status) in [("check s", 1), ("completions bash", 0), ("--help", 0)] {
        let (_, writer) = std::io::pipe().unwrap();
        let outcome = Outcome::of(shop.edify_command(arguments).stdout(writer));
        assert_eq!((outcome.status, &*outcome.stderr), (status, ""));
    }
}

#[test]
fn the_command_line_explains_itself() {
    let shop = with_mistakes();
    assert_eq!(
        shop.edify("--version").stdout,
        format!("edify {}\n", edify::BUILD)
    );
    assert!(
        shop.edify("completions zsh")
            .succeeded()
            .stdout
            .contains("--cache-size")
    );
    assert!(
        shop.edify("check --help")
            .succeeded()
            .stdout
            .contains("Examples:\n  edify check")
    );
    for arguments in [
        "check",
        "check s --stock pie",
        "check s --stock 140",
        "check s --format xml",
    ] {
        assert_eq!(shop.edify(arguments).status, 2, "{arguments}");
    }
}
