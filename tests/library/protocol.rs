//! The command line and the pipe.

use std::ffi::OsString;

use edify::builtins::Functions;
use edify::recovery::{Cause, Invocation, Pipe, Status};

use crate::run;
use crate::support::model::{Disk, Model, PACKAGE};
use crate::support::package::Zip;
use crate::support::pipe::Recorder;

fn parse(line: &str) -> Result<Invocation, Status> {
    let arguments: Vec<OsString> = line.split(' ').map(OsString::from).collect();
    Invocation::parse(&arguments).map_err(|error| error.status())
}

fn sent(api: u8, needs_line_ends: bool, act: impl FnOnce(&mut Pipe)) -> Vec<String> {
    let recorder = Recorder::default();
    act(&mut Pipe::new(
        Box::new(recorder.clone()),
        api,
        needs_line_ends,
    ));
    recorder.seen(0).pipe
}

#[test]
fn the_command_line_decides_the_host() {
    let needs_line_ends = |line| parse(line).unwrap().needs_line_ends;
    assert!(
        needs_line_ends("/tmp/update_binary 3 5 a.zip")
            && needs_line_ends("/tmp/updater 2 5 a.zip")
    );
    assert!(!needs_line_ends("/tmp/update-binary 3 5 a.zip"));
    assert!(parse("u 3 5 a.zip retry").unwrap().is_retry);
    assert_eq!(parse("u 4 5 a.zip"), Err(Status::BadApiVersion));
    for line in [
        "u",
        "u 3 5",
        "u 3 x a.zip",
        "u 3 5 a.zip again",
        "u 3 5 a.zip retry more",
    ] {
        assert_eq!(parse(line), Err(Status::BadArguments), "{line}");
    }
}

#[test]
fn line_ends_and_commands_suit_the_host() {
    let talk = |pipe: &mut Pipe| {
        pipe.print("a\r\n\nb\n");
        pipe.print("");
        pipe.record_abort(25, Some(Cause::Eio));
    };
    assert_eq!(
        sent(3, false, talk),
        [
            "ui_print a",
            "ui_print b",
            "ui_print",
            "log error: 25",
            "log cause: 117",
            "retry_update"
        ]
    );
    assert_eq!(
        sent(2, true, talk),
        [
            "ui_print a",
            "ui_print",
            "ui_print b",
            "ui_print",
            "ui_print"
        ]
    );
}

#[test]
fn long_text_is_split_between_characters_and_never_becomes_a_command() {
    let text = "a€".repeat(900) + "wipe_cache";
    let seen = run(format!("ui_print(\"{text}\"); \"\\nwipe_cache\""));
    assert!(
        seen.pipe
            .iter()
            .all(|line| line.len() <= 510 && line.starts_with("ui_print "))
    );
    assert_eq!(seen.screen().replace('\n', ""), text);
    assert_eq!(
        sent(3, false, |pipe| pipe.record("a\nwipe_cache", 1)),
        ["log a wipe_cache: 1"]
    );
}

#[test]
fn progress_numbers_are_always_well_formed() {
    let seen = run(
        "show_progress(1e300, \"2.9s\"); show_progress(x, x); set_progress(7); set_progress(\"-1\")",
    );
    assert_eq!(
        seen.pipe,
        [
            "progress 1000000000.000000 2",
            "progress 0.000000 0",
            "set_progress 1.000000",
            "set_progress 0.000000"
        ]
    );
}

#[test]
fn a_busy_loop_sends_little_progress_and_always_its_end() {
    let start = std::time::Instant::now();
    let lines = sent(3, false, |pipe| {
        (1..=50_000).for_each(|done| pipe.report_progress(done, 50_000))
    });
    assert!(lines.len() as u128 <= 2 + start.elapsed().as_millis() / 50);
    assert_eq!(lines.last().unwrap(), "set_progress 1.000000");
}

#[test]
fn old_recoveries_are_asked_to_flash_firmware() {
    let zip = Zip::script("write_firmware_image(\"PACKAGE:radio.img\", radio)")
        .stored("radio.img", "data");
    let model = Model::new(Disk::default().with_file(PACKAGE, zip.bytes()));
    let install = |pipe: &mut Pipe| {
        _ = edify::install::install(&model, &Model::options(), &Functions::default(), pipe)
    };
    assert_eq!(sent(2, true, install), ["firmware radio PACKAGE:radio.img"]);
}

#[test]
fn the_stage_goes_where_the_package_says_the_message_is() {
    let script = "set_stage(/dev/misc, \"2/3\"); ui_print(get_stage(/dev/misc))";
    let zip = Zip::script(script).stored(
        "META-INF/com/google/android/updater.prop",
        "bootloader_message_offset = 0x800\r\n",
    );
    let (seen, disk) = crate::install(Disk::default().with_file("/dev/misc", [b'm'; 4096]), &zip);
    seen.expect(0, "2/3");
    let mut expected = vec![b'm'; 4096];
    expected[2048 + 832..][..4].copy_from_slice(b"2/3\0");
    assert_eq!(*disk.contents("/dev/misc").unwrap().data, expected);
}

#[test]
fn an_abort_inside_a_builtin_s_argument_is_recorded_as_stock_does() {
    assert_eq!(
        run("ui_print(rename(/a, /b))").commands(),
        ["log error: 25", "log cause: 100"]
    );
    assert_eq!(
        run("concat(rename(/a, /b))").commands(),
        ["log error: 25", "log cause: 109"]
    );
}
