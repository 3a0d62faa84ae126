//! Each kind of fault that is foreseen, in the screen's exact words.

use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};

use crate::support::model::{Disk, Fate, Model, Operation, PACKAGE};
use crate::support::package::{Zip, blocks, patch, sha1};
use crate::{SUPER_BLOCKS, contents, damaged, empty_super, run};

const FIRST: &str = "package_extract_file(two, /dev/block/by_name/system);\n";

fn phone() -> Disk {
    let disk = Disk::default().with_file("/default.prop", "ro.product.device=walrus");
    let disk = disk
        .with_partition("system", blocks("xx"))
        .with_partition("boot", blocks("ab"));
    disk.with_partition("super", vec![0; SUPER_BLOCKS * 4096])
        .with_capacity("/cache", 4096)
}

/// A script whose first line replaces system. `by_name` stands for `by-name`, which would need quotes.
fn package(rest: &str) -> Vec<u8> {
    let quoted = regex_lite::Regex::new(r"([, (])(/dev/block/)by_name(/\w+)").unwrap();
    let script = quoted
        .replace_all(&format!("{FIRST}{rest}"), "$1\"${2}by-name$3\"")
        .into_owned();
    let swap = format!(
        "4\n2\n0\n0\nmove {} 2,0,2 2 4,1,2,0,1\n",
        sha1(blocks("ba"))
    );
    Zip::script(script)
        .stored("two", blocks("ab"))
        .stored("three", blocks("abc"))
        .stored("folder/file", "precious")
        .stored("empty", "")
        .stored("long.list", "4\n3\n0\n0\nnew 2,0,3\n")
        .stored("bad.list", "4\n3\n0\n0\nnew 2,0\n")
        .stored("swap.list", swap)
        .stored(
            "other.list",
            format!("4\n1\n0\n0\nmove {} 2,0,1 1 2,1,2\n", sha1(blocks("q"))),
        )
        .stored("ops", "add vendor default\nresize vendor 8192\n")
        .stored("huge.ops", "add vendor default\nresize vendor 999999488\n")
        .stored("super_empty", empty_super())
        .stored("boot.p", patch(&blocks("ab"), &blocks("cd")))
        .bytes()
}

#[track_caller]
fn refusal(zip: &[u8]) -> (String, Vec<String>) {
    let (seen, model) = run(&phone(), zip, true);
    let screen = seen.screen();
    assert_eq!(
        (seen.status, model.count(Operation::Write)),
        (7, 0),
        "{screen}"
    );
    let screen = screen
        .strip_suffix("\nNothing was changed.")
        .expect(&screen);
    (
        screen.into(),
        seen.commands().into_iter().map(String::from).collect(),
    )
}

fn boot(letters: &str) -> String {
    format!(
        "\"EMMC:/dev/block/by-name/boot:{}:{}\"",
        letters.len() * 4096,
        sha1(blocks(letters))
    )
}

#[test]
fn a_refusal_has_the_line_the_cause_and_the_scripts_own_words() {
    let rest = "package_extract_file(three, /dev/block/by_name/boot) ||\n(ui_print(\"Too bad\"); abort(\"E3011: no room\" + get_stage(x)));";
    let (screen, commands) = refusal(&package(rest));
    assert_eq!(
        screen,
        "Line 2 would fail.\npackage_extract_file: the image has 12288 bytes, and /dev/block/by-name/boot has room for 8192\n\
         Too bad\nE3011: no room...\nAborted at line 3 of updater-script."
    );
    assert_eq!(commands, ["log error: 3011"]);
}

#[test]
fn each_kind_of_fault_is_foreseen() {
    let update = |device: &str, list: &str| {
        format!("assert(block_image_update({device}, package_extract_file({list}), three, empty))")
    };
    let ops = |list| {
        format!(
            "assert(update_dynamic_partitions(package_extract_file({list}), package_extract_file(super_empty)));"
        )
    };
    let patch = |target, source, entry| {
        format!(
            "assert(patch_partition({}, {}, package_extract_file({entry})))",
            boot(target),
            boot(source)
        )
    };
    let on_boot = "/dev/block/by_name/boot";
    for (rest, cause) in [
        (
            "assert(package_extract_file(absent, /tmp/a))".into(),
            "the package has no entry absent",
        ),
        (
            "assert(package_extract_file(two, /dev/block/by_name/bot))".into(),
            "there is no partition /dev/block/by-name/bot",
        ),
        (
            "write_raw_image(package_extract_file(absent), boot)".into(),
            "the package has no entry absent",
        ),
        (
            "package_extract_file(three, /tmp/a); assert(write_raw_image(/tmp/a, boot))".into(),
            "has room for 8192",
        ),
        (
            "symlink(toolbox, /system/ls); assert(package_extract_file(three, /tmp/a), write_raw_image(/tmp/a, boot))".into(),
            "has room for 8192",
        ),
        (format!("program(/tmp/a, b); {}", patch("cd", "ab", "absent")), "no entry absent"),
        (
            "assert(write_raw_image(/tmp/never, boot))".into(),
            "cannot open /tmp/never",
        ),
        (
            "if !package_extract_file(absent, /tmp/a) then abort() endif".into(),
            "no entry absent",
        ),
        (
            "if get_stage(x) then getprop(a, b) else abort() endif".into(),
            "getprop: got 2 arguments, but takes (key)",
        ),
        (
            format!("format(ext5, EMMC, {on_boot})"),
            "the filesystem ext5 is not supported",
        ),
        (
            format!("assert(format(ext4, EMMC, {on_boot}, 99999))"),
            "the size 99999 does not suit",
        ),
        (
            format!("assert(wipe_block_device({on_boot}, 99999))"),
            "cannot wipe 99999 bytes",
        ),
        (
            "assert(apply_patch_space(99999))".into(),
            "99999 bytes must be free in /cache",
        ),
        (update(on_boot, "bad.list"), "transfer list, line 5"),
        (update(on_boot, "long.list"), "the update needs 12288 bytes"),
        (
            update(on_boot, "other.list"),
            "is not the build that this update starts from",
        ),
        (update(on_boot, "swap.list"), "free in /cache"),
        (ops("two"), "line 1"),
        (ops("huge.ops"), "resize vendor 999999488"),
        (
            ops("ops") + &update("map_partition(vendor)", "long.list"),
            "the update needs 12288 bytes, and vendor has 8192",
        ),
        (
            ops("ops") + &update("map_partition(odm)", "long.list"),
            "odm",
        ),
        (
            ops("ops") + "assert(package_extract_file(three, map_partition(vendor)))",
            "vendor has room for 8192",
        ),
        (patch("cd", "qq", "boot.p"), "has unexpected contents"),
        (patch("cde", "ab", "boot.p"), "has room for 8192"),
        (patch("cd", "ab", "absent"), "no entry absent"),
        (
            patch("cd", "ab", "boot.p"),
            "8192 bytes must be free in /cache",
        ),
        (
            "assert(getprop(ro.product.device) == heron)".into(),
            "- ro.product.device is \"walrus\"\nThe device's name",
        ),
    ] {
        let (screen, _) = refusal(&package(&rest));
        assert!(
            screen.contains(cause) && screen.contains("line 2 of"),
            "{rest}\n{screen}"
        );
    }
}

#[test]
fn a_damaged_entry_stops_the_install_whatever_the_script_says() {
    for call in [
        "package_extract_dir(folder, /system)",
        "package_extract_file(folder/file, /tmp/a)",
    ] {
        let (screen, _) = refusal(&damaged(package(call), "precious"));
        assert!(
            screen.contains("folder/file is damaged in the package"),
            "{screen}"
        );
        let (screen, _) = refusal(&damaged(package(&format!("assert({call})")), "precious"));
        assert!(
            screen.contains(&format!("\nassert failed: {call}\n")),
            "{screen}"
        );
        let (screen, commands) = refusal(&damaged(
            package(&format!("{call} || abort(E1001)")),
            "precious",
        ));
        assert!(
            screen.contains("is damaged") && commands == ["log error: 1001"],
            "{screen}"
        );
    }
}

#[test]
fn what_would_install_is_not_refused() {
    let insists = "assert(package_extract_file(three, /dev/block/by_name/boot))";
    for rest in [
        "package_extract_file(absent, /tmp/a); package_extract_file(three, /dev/block/by_name/boot)".to_owned(),
        format!("if is_mounted(/data) then {insists} endif"),
        format!("program(/dev/block/by_name/boot, xxx); {insists}"),
        "program(/default.prop, \"ro.product.device=heron\"); assert(getprop(ro.product.device) == heron)".into(),
        "package_extract_file(absent, /tmp/a) || package_extract_file(two, /tmp/a) || abort()".into(),
        "package_extract_file(three, /tmp/a); package_extract_file(two, /tmp/a); assert(write_raw_image(/tmp/a, boot))".into(),
        "package_extract_file(two, /tmp/a); rename(/tmp/a, /tmp/b); assert(write_raw_image(/tmp/b, boot))".into(),
        format!("assert(block_image_update(/dev/block/by_name/system, package_extract_file(other.list), empty, empty) || {})", "t"),
    ] {
        let (seen, model) = run(&phone(), &damaged(package(&rest), "precious"), true);
        assert_eq!(seen.status, 0, "{rest}\n{}", seen.screen());
        assert!(model.disk().partition("system") != blocks("xx"));
    }
}

#[test]
fn a_script_may_do_a_part_and_then_abort_on_purpose() {
    let work =
        "package_extract_file(folder/file, /system/done); abort(\"Reboot, and install again\")";
    for rest in [
        work.to_owned(),
        format!("if getprop(ro.product.device) == walrus then {work} endif"),
    ] {
        let (seen, model) = run(&phone(), &package(&rest), true);
        assert!(seen.screen().starts_with("Reboot, and install again"));
        assert!(model.disk().contents("/system/done").is_some());
    }
}

#[test]
fn a_wrong_phone_is_told_so_before_any_entry_is_read() {
    let (guard, write) = (
        "assert(getprop(ro.product.device) == heron);",
        "package_extract_file(a, /system/a);",
    );
    for script in [
        format!("{guard}{write}"),
        format!("{write}{guard}"),
        format!("program(/tmp/a, b); {guard}{write}"),
    ] {
        let zip = damaged(
            Zip::script(&script).stored("a", "precious").bytes(),
            "precious",
        );
        let screen = run(&phone(), &zip, true).0.screen();
        assert!(
            screen.starts_with("assert failed: getprop"),
            "{script}\n{screen}"
        );
    }
}

#[test]
fn the_package_is_judged_before_a_program_and_the_phone_after_it() {
    let script = "program(/tmp/ran, yes); package_extract_file(a, /system/a); assert(write_raw_image(package_extract_file(a), recovery));";
    let zip = Zip::script(script).stored("a", "precious").bytes();
    let (seen, model) = run(&phone(), &damaged(zip.clone(), "precious"), true);
    assert!(
        seen.screen().ends_with("\nNothing was changed.")
            && contents(&model.disk()) == contents(&phone())
    );
    let (seen, model) = run(&phone(), &zip, true);
    assert!(
        seen.screen()
            .ends_with("\nNothing was changed, unless by a program that the script has run.")
    );
    assert!(
        model.disk().contents("/tmp/ran").is_some() && model.disk().contents("/system/a").is_none()
    );
}

#[test]
fn each_open_test_is_walked_once() {
    // Trying both ways of each would take 2 to the 20,000 walks.
    let tests = "if is_mounted(/a) then ui_print(a) else is_mounted(/b) && ui_print(b) endif;"
        .repeat(20_000);
    let (screen, _) = refusal(&package(&format!(
        "{tests} assert(package_extract_file(absent, /tmp/a))"
    )));
    assert!(screen.contains("no entry absent"), "{screen}");
}

#[test]
fn sources_are_read_no_more_often_with_the_plan() {
    let update = "assert(block_image_update(/dev/block/by_name/boot, package_extract_file(swap.list), empty, empty))";
    let (zip, phone) = (package(update), phone().with_capacity("/cache", 1 << 20));
    let reads = [true, false].map(|plans_ahead| {
        let reads = Arc::new(AtomicUsize::new(0));
        let counter = reads.clone();
        let model = Model::watched(phone.clone().with_file(PACKAGE, &zip), move |event| {
            let is_of_boot = event.operation == Operation::Read && event.path.ends_with("boot");
            counter.fetch_add(usize::from(is_of_boot), Relaxed);
            Fate::Happens
        });
        let mut options = Model::options();
        options.plans_ahead = plans_ahead;
        model.install(&options).expect(0, "");
        reads.load(Relaxed)
    });
    assert!(reads[0] == reads[1] && reads[0] > 0, "{reads:?}");
}

#[test]
fn damage_that_was_not_foreseen_stops_the_install_when_it_is_met() {
    let (unpack, write) = (
        "package_extract_file(frail, /tmp/a);",
        "package_extract_file(sound, /system/a);",
    );
    for (script, has_written) in [
        (format!("{unpack}{write}"), false),
        (
            format!("{write} is_mounted(/a) || {unpack} ui_print(went_on)"),
            true,
        ),
    ] {
        let zip = Zip::script(&script)
            .stored("sound", "a")
            .stored("frail", "precious");
        let (seen, model) = run(&phone(), &damaged(zip.bytes(), "precious"), true);
        let screen = seen.screen();
        assert!(
            seen.status == 7 && screen.contains("frail is damaged") && !screen.contains("went_on"),
            "{screen}"
        );
        assert_eq!(model.disk().contents("/system/a").is_some(), has_written);
        assert_eq!(screen.ends_with("Nothing was changed."), !has_written);
    }
}

#[test]
fn the_first_stage_does_not_start_if_the_last_would_meet_damage() {
    let stages = |last: &str| {
        let script = format!(
            "if get_stage(/misc) == \"2/2\" then {last} else
            package_extract_file(sound, /system/a); set_stage(/misc, \"2/2\"); reboot_now(/misc, \"\") endif"
        );
        let zip = Zip::script(script)
            .stored("sound", "a")
            .stored("frail", "precious");
        let phone = phone().with_file("/misc", blocks("0"));
        let (seen, model) = run(&phone, &damaged(zip.bytes(), "precious"), true);
        (
            seen.screen().contains("frail is damaged"),
            model.disk().contents("/system/a").is_some(),
        )
    };
    let write = "package_extract_file(frail, /system/b)";
    assert_eq!(stages(write), (true, false));
    assert_eq!(stages(&format!("is_mounted(/a) && {write}")), (false, true));
}

#[test]
fn work_before_a_request_to_install_again_may_change_the_phone() {
    let script = |test: &str| {
        format!(
            "{test} || (program(/dev/block/by_name/odm, xx); abort(again));
            assert(package_extract_file(two, /dev/block/by_name/odm))"
        )
    };
    let screen = run(&phone(), &package(&script("is_mounted(/odm)")), true)
        .0
        .screen();
    assert!(screen.starts_with("again"), "{screen}");
    let (screen, _) = refusal(&package(&script("package_extract_file(two, /system/a)")));
    assert!(screen.contains("there is no partition"), "{screen}");
}
