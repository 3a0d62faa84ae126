//! Arguments, the pipe and child programs.

use crate::phone;
use crate::support::package::Zip;

const FUNCTIONS: &str = edify::package::FUNCTIONS_FOLDER;

#[test]
fn the_build_is_logged_first_and_statuses_are_the_classic_ones() {
    let phone = phone!(Zip::script("stdout(\"said\", \" so\\n\")").bytes());
    phone.write("tmp/empty.zip", Zip::default().stored("a", "").bytes());
    let output = phone.shell(
        "/tmp/update-binary --version; /tmp/update-binary 3 3 /tmp/package.zip 3>/dev/null 2>&1 | sed -n '1p;/^said/p'
        for line in '3 3' '3 9 /tmp/package.zip' '7 3 /tmp/package.zip' '3 3 /absent' '3 3 /tmp/empty.zip'; do
          /tmp/update-binary $line 3>/dev/null || echo $?
        done",
    );
    let lines: Vec<&str> = output.lines().collect();
    assert!(
        lines[0].starts_with(concat!(
            "update-binary ",
            env!("CARGO_PKG_VERSION"),
            " (commit "
        )) && lines[0].contains("-linux-")
    );
    assert_eq!(lines[1..], [lines[0], "said so", "1", "1", "2", "3", "4"]);
}

#[test]
fn a_closed_pipe_and_a_closed_log_do_not_stop_the_install() {
    let script = format!(
        "run_program(/sbin/busybox, sleep, 1); {} write_value(done, /tmp/out)",
        "ui_print(a); stdout(b);".repeat(99)
    );
    let phone = phone!(Zip::script(script).bytes());
    let output = phone.shell("{ /tmp/update-binary 3 3 /tmp/package.zip 3>&1 2>&1; echo $? >/tmp/status; } | true; cat /tmp/status /tmp/out");
    assert_eq!(output, "0\ndone");
}

#[test]
fn children_get_the_pipe_the_package_and_our_command_line() {
    let script = r#"ui_print(run_program("/sbin/sh", "-c", "echo ui_print $UPDATE_PACKAGE $(tr '\\0' ' ' </proc/$PPID/cmdline) >&3; exit 3"));
        ui_print(run_program("sh", "-c", "true"));"#;
    let phone = phone!(Zip::script(script).bytes());
    phone.install().expect(0, "/tmp/package.zip /tmp/update-binary 3 3 /tmp/package.zip\n768\nrun_program: cannot run sh: No such file or directory\n256");
}

#[test]
fn packaged_functions_get_strings_and_blobs_and_cannot_shadow_a_builtin() {
    let script = r#"ui_print(my.cat("a b", package_extract_file(blob)), my.cat(my.cat(x, read_file(/tmp/f)), read_file(/tmp/f)));
        ui_print(echo("from a program"), concat(c)); my.fail();"#;
    let zip = Zip::script(script)
        .stored("blob", "BLOB")
        .stored(
            &format!("{FUNCTIONS}my.cat"),
            "#!/system/bin/sh\r\necho \"[$1:$(cat \"$2\")]\"\r\n",
        )
        .stored(
            &format!("{FUNCTIONS}echo"),
            std::fs::read("/bin/busybox").unwrap_or_default(),
        )
        .stored(&format!("{FUNCTIONS}concat"), "echo shadowed")
        .stored(
            &format!("{FUNCTIONS}my.fail"),
            "echo wipe_cache >&2; exit 2",
        );
    let phone = phone!(zip.bytes());
    phone.write("tmp/f", "F");
    let (seen, left) = phone.install_between("", "find /tmp -name 'edify*'");
    seen.expect(7, "[a b:BLOB][[x:F]:F]\nfrom a programc\nmy.fail: it exited with status 2:\nwipe_cache\nAborted at line 2 of updater-script.");
    assert_eq!(
        (seen.commands(), left.as_str()),
        (vec!["log error: 25", "log cause: 200"], "")
    );
}

#[test]
fn a_packaged_function_that_never_stops_printing_is_stopped() {
    let phone = phone!(
        Zip::script("flood()")
            .stored(&format!("{FUNCTIONS}flood"), "yes")
            .bytes()
    );
    let seen = phone.install();
    assert!(
        seen.status == 7
            && seen
                .screen()
                .contains("it printed more than the limit of 1048576 bytes")
    );
}

#[test]
fn reboot_now_clears_only_the_command_and_reboots() {
    let mut phone = phone!(
        Zip::script(
            "reboot_now(\"/dev/block/by-name/misc\", recovery); write_value(a, /tmp/went_on)"
        )
        .bytes()
    );
    phone.add_partition("misc", &[b'm'; 4096]);
    // In a PID namespace, a reboot ends only the namespace, and its first process seems to get SIGHUP.
    let output = phone.shell("unshare -pf sh -c '/tmp/update-binary 3 3 /tmp/package.zip 3>&1; echo survived' || echo $?; ls /tmp/went_on || true");
    assert_eq!(output, "129\n");
    assert!(phone.partition("misc") == [&[0; 32][..], &[b'm'; 4064]].concat());
}
