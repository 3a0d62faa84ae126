//! The log of a recovery that copies the screen there itself.

use crate::phone;
use crate::support::package::Zip;

const SCRIPT: &str = r#"ui_print("first\nsecond"); ui_print("third");"#;

#[test]
fn each_line_reaches_the_log_once_and_whole() {
    let phone = phone!(Zip::script(SCRIPT).bytes());
    // TWRP logs a command's text as it comes, and a line end for a bare command.
    let as_twrp = r#"awk '/^ui_print / { printf "%s", substr($0, 10) } /^ui_print$/ { print "" }'"#;
    let as_aosp = "grep -x ui_print || true";
    let log = |program: &str, host: &str| {
        let command = format!("{program} 3 3 /tmp/package.zip 3>/tmp/pipe 2>&1; </tmp/pipe {host}");
        let is_ours = |line: &&str| {
            ["first", "second", "third", "ui_print"]
                .iter()
                .any(|it| line.contains(it))
        };
        let output = phone.shell(&command);
        let lines = output
            .lines()
            .filter(|line| !line.starts_with("script succeeded"));
        assert_eq!(
            lines.filter(is_ours).collect::<Vec<_>>(),
            ["first", "second", "third"],
            "{command}"
        );
    };
    log("/tmp/update-binary", as_aosp);
    // A package's wrapper under AOSP, then TWRP 2, then a wrapper under TWRP 3.
    log("cp /tmp/update-binary /tmp/updater; /tmp/updater", as_aosp);
    log("mv /tmp/update-binary /tmp/wrapped; /tmp/updater", as_twrp);
    log("mkdir /twres; /tmp/wrapped", as_twrp);
}
