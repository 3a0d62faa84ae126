//! Recoveries that deny or lack what a PC has.

use crate::phone;
use crate::support::available;
use crate::support::package::Zip;
use crate::support::phone::UPDATER;

#[test]
fn neither_meminfo_nor_randomness_is_needed() {
    if !available(&["strace"]) {
        return;
    }
    let phone = phone!(Zip::script("ui_print(fine)").bytes());
    let output = phone.shell(&format!(
        "rm /dev/urandom; strace -f -o /tmp/trace -e inject=getrandom:error=ENOSYS {UPDATER}
        cat /tmp/pipe; grep -c -e meminfo -e urandom /tmp/trace || true"
    ));
    assert_eq!(output, "ui_print fine\n0\n");
}

#[test]
fn running_out_of_memory_leaves_a_line_on_the_screen() {
    // The parser's tree grows by ordinary allocations, whose failure aborts.
    let phone = phone!(Zip::script("a;".repeat(3_000_000)).bytes());
    let (seen, _) = phone.install_between("ulimit -v 50000", "");
    seen.expect(
        7,
        "Error: not enough memory. The updater had to stop.\n\
         The install is unfinished: do not reboot before one has succeeded.",
    );
}
