//! Whole installs in memory: the language, the messages, packages, patches and transfer lists.

mod blocks;
mod head_start;
mod language;
mod large_transfers;
mod messages;
mod old_scripts;
mod packages;
mod parser;
mod partition_names;
mod patches;
mod protocol;
mod read_back;
mod reruns;
mod room;
mod stored_state;
#[path = "../support/mod.rs"]
mod support;

use support::model::{Disk, Model, PACKAGE};
use support::package::Zip;
use support::pipe::Seen;

/// Installs a zip, and returns the device as it is afterwards too.
///
/// What the plan refuses is run once more without it. The builtins' own checks must say the same.
fn install_bytes(disk: Disk, zip: &[u8]) -> (Seen, Disk) {
    let (disk, mut options) = (disk.with_file(PACKAGE, zip), Model::options());
    let model = Model::new(disk.clone());
    let seen = model.install(&options);
    let screen = seen.screen();
    let Some(refusal) = screen
        .strip_suffix("\nNothing was changed.")
        .filter(|_| seen.status == 7)
    else {
        return (seen, model.disk());
    };
    options.plans_ahead = false;
    let model = Model::new(disk);
    let unplanned = model.install(&options);
    assert_eq!(
        (refusal, seen.commands()),
        (&*unplanned.screen(), unplanned.commands())
    );
    (unplanned, model.disk())
}

fn install(disk: Disk, zip: &Zip) -> (Seen, Disk) {
    install_bytes(disk, &zip.bytes())
}

fn run(script: impl AsRef<[u8]>) -> Seen {
    install(Disk::default(), &Zip::script(script)).0
}
