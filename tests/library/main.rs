//! Whole installs in memory: the language, the messages, packages, patches and transfer lists.

mod blocks;
mod language;
mod messages;
mod old_scripts;
mod packages;
mod parser;
mod partition_names;
mod patches;
mod protocol;
mod stored_state;
#[path = "../support/mod.rs"]
mod support;

use support::model::{Disk, Model, PACKAGE};
use support::package::Zip;
use support::pipe::Seen;

/// Installs a zip, and returns the device as it is afterwards too.
fn install_bytes(disk: Disk, zip: &[u8]) -> (Seen, Disk) {
    let model = Model::new(disk.with_file(PACKAGE, zip));
    (model.install(&Model::options()), model.disk())
}

fn install(disk: Disk, zip: &Zip) -> (Seen, Disk) {
    install_bytes(disk, &zip.bytes())
}

fn run(script: impl AsRef<[u8]>) -> Seen {
    install(Disk::default(), &Zip::script(script)).0
}
