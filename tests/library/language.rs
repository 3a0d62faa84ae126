//! What scripts mean.

use edify::builtins::{Functions, NameTaken};
use edify::recovery::Pipe;
use edify::script::MAX_NESTING;
use edify::session::{Failure, Value};

use crate::support::model::{Disk, Model, PACKAGE};
use crate::support::package::{Zip, sha1};
use crate::support::pipe::Recorder;
use crate::{install, run};

#[test]
fn expressions_have_these_values() {
    for (expression, value) in [
        (r#"a + "b c" + /d.e:f_1"#, "ab c/d.e:f_1"),
        (r#""\x41\"\\\q\x4" + "if""#, r#"A"\\q\x4if"#),
        (r#""cut\x00short""#, "cut"),
        (r#""concat"(, a, b;)"#, "ab"),
        ("a + b == ab", "t"),
        (r#"a || "" && """#, "a"),
        (r#"!"" + x"#, "tx"),
        ("!!!a", ""),
        ("a != b && c", "c"),
        ("p; q; + r", "qr"),
        (r#"a || b; + c"#, "ac"),
        ("x;;; == x", "t"),
        (r#"if "" then a endif + if 0 then b; else c endif"#, "b"),
        (
            r#"ifelse("", abort(), z) + ("" && abort()) + (y || abort())"#,
            "zy",
        ),
        (
            r#"less_than_int("-5", 0x10) + greater_than_int(17000000000, 010)"#,
            "tt",
        ),
        (r#"is_substring("", x) + is_substring(xy, x)"#, "t"),
        ("t || file_getprop(one_argument)", "t"),
        ("retouch_binaries(/a, 1) + undo_retouch_binaries()", "tt"),
        (
            "sha1_check(abc, nonsense, A9993E364706816ABA3E25717850C26C9CD0D89D)",
            "A9993E364706816ABA3E25717850C26C9CD0D89D",
        ),
        (
            "sha1_check(read_file(/absent)) + sha1_check(package_extract_file(absent)) + read_file(/absent)",
            "",
        ),
    ] {
        run(format!("ui_print(\"[\", ({expression}), \"]\");")).expect(0, &format!("[{value}]"));
    }
}

#[test]
fn a_stray_quote_after_the_last_statement_is_dropped_unless_it_hides_a_call() {
    run("ui_print(a);\"\n").expect(0, "a");
    assert_eq!(run("ui_print(a);\"\nui_print(b);").status, 6);
}

#[test]
fn long_chains_of_any_operator_need_no_stack() {
    for (link, value) in [
        ("; a", "a"),
        (" || a", "a"),
        (" && a", "a"),
        (" + \"\"", "a"),
        (" != b", "t"),
        ("; + \"\"", "a"),
    ] {
        run(format!("ui_print(a{})", link.repeat(100_000))).expect(0, value);
    }
    run(format!("ui_print({}a)", "!".repeat(100_000))).expect(0, "t");
}

#[test]
fn nesting_works_up_to_its_limit_and_is_refused_past_it() {
    let nested = || {
        for (open, close) in [
            ("(", ")"),
            ("concat(", ")"),
            ("if a then ", " endif"),
            ("concat(x; \"\" || a && b != \"\" + !", ")"),
        ] {
            let script = |depth: usize| format!("{}a{}", open.repeat(depth), close.repeat(depth));
            run(script(MAX_NESTING)).expect(0, "");
            assert!(
                run(script(MAX_NESTING + 1))
                    .screen()
                    .contains("the script nests deeper than the limit of 512 levels")
            );
        }
    };
    // Half of the stack that Linux gives a program.
    std::thread::Builder::new()
        .stack_size(4 << 20)
        .spawn(nested)
        .unwrap()
        .join()
        .unwrap();
}

#[test]
fn a_script_means_the_same_however_it_was_saved() {
    let script = "# note\nui_print(\"é\nb\");\n# the end";
    let utf16: Vec<u8> = format!("\u{feff}{script}")
        .replace('\n', "\r\n")
        .encode_utf16()
        .flat_map(u16::to_be_bytes)
        .collect();
    for saved in [
        script.replace('\n', "\r\n").into_bytes(),
        format!("\u{feff}{script}").into_bytes(),
        utf16,
    ] {
        run(saved).expect(0, "é\nb");
    }
    let (seen, disk) = install(
        Disk::default(),
        &Zip::script(b"# caf\xe9\nwrite_value(\"caf\xe9\", /tmp/out);"),
    );
    seen.expect(0, "");
    assert_eq!(*disk.contents("/tmp/out").unwrap().data, b"caf\xe9");
}

#[test]
fn a_large_file_serves_as_a_blob_and_as_a_string() {
    let data = "x".repeat(3 << 20) + "end";
    let script =
        "ui_print(sha1_check(read_file(/tmp/big)), is_substring(xend, read_file(/tmp/big)))";
    install(
        Disk::default().with_file("/tmp/big", &data),
        &Zip::script(script),
    )
    .0
    .expect(0, &(sha1(data) + "t"));
}

#[test]
fn get_device_compatible_compares_properly() {
    let disk = Disk::default().with_file("/default.prop", "ro.product.device=msm8916_64\n");
    let script = "ui_print(get_device_compatible(msm8916_32), get_device_compatible(msm8916), get_device_compatible(msm8974))";
    install(disk, &Zip::script(script)).0.expect(0, "OKOKERROR");
}

#[test]
fn a_program_can_add_functions_but_not_shadow_one() {
    let mut functions = Functions::default();
    assert_eq!(
        functions.register("abort", |_| Ok(Value::empty())),
        Err(NameTaken("abort".into()))
    );
    let twice = |call: &mut edify::session::Call<'_, '_>| match call.text(0)? {
        text if text.is_empty() => Err(Failure::new("nothing to double").into()),
        text => Ok(Value::Text(text.repeat(2))),
    };
    functions.register("my.twice", twice).unwrap();
    let model = Model::new(Disk::default().with_file(
        PACKAGE,
        Zip::script("ui_print(my.twice(ab)); my.twice(\"\")").bytes(),
    ));
    let recorder = Recorder::default();
    let status = edify::install::install(
        &model,
        &Model::options(),
        &functions,
        &mut Pipe::new(Box::new(recorder.clone()), 3, false),
    );
    let seen = recorder.seen(status as i32);
    seen.expect(
        7,
        "abab\nmy.twice: nothing to double\nAborted at line 1 of updater-script.",
    );
    assert_eq!(seen.commands(), ["log error: 25", "log cause: 200"]);
}
