//! The plan: what it refuses before the first write, and that it refuses nothing else.

mod random;
mod refusals;
#[cfg(feature = "host")]
mod show;
#[path = "../support/mod.rs"]
mod support;

use edify::android::dynamic::{DEFAULT_GROUP, Device, Geometry, Group, Metadata, Name};
use edify::builtins::Functions;
use edify::device::Kind;
use edify::install::install;
use edify::recovery::Pipe;
use edify::session::Value;
use support::model::{Disk, Model, PACKAGE};
use support::package::blocks;
use support::pipe::{Recorder, Seen};

/// Installs with one more function, `program(path, letters)`, which makes that partition or file.
fn run(disk: &Disk, zip: &[u8], plans_ahead: bool) -> (Seen, Model) {
    let model = Model::new(disk.clone().with_file(PACKAGE, zip));
    let (mut functions, phone) = (Functions::default(), model.clone());
    let program = move |call: &mut edify::session::Call<'_, '_>| {
        let [path, text] = call.texts()?.map(|text| String::from_utf8(text).unwrap());
        phone.edit(|disk| match path.starts_with("/dev/") {
            true => _ = disk.put(&path, Kind::BlockDevice, &blocks(&text)),
            false => _ = disk.put(&path, Kind::File, text.as_bytes()),
        });
        Ok(Value::text(text))
    };
    functions.register("program", program).unwrap();
    let (mut options, recorder) = (Model::options(), Recorder::default());
    options.plans_ahead = plans_ahead;
    let status = install(
        &model,
        &options,
        &functions,
        &mut Pipe::new(Box::new(recorder.clone()), 3, false),
    );
    (recorder.seen(status as i32), model)
}

/// Flips a bit where this text last stands in the zip.
fn damaged(mut zip: Vec<u8>, text: &str) -> Vec<u8> {
    let at = memchr::memmem::rfind(&zip, text.as_bytes()).unwrap();
    zip[at] ^= 1;
    zip
}

/// Every partition and file, but the package.
fn contents(disk: &Disk) -> Vec<(std::path::PathBuf, Vec<u8>)> {
    let paths = disk
        .names
        .keys()
        .filter(|path| *path != std::path::Path::new(PACKAGE));
    let system = Model::new(disk.clone());
    let read = |path| {
        (&system as &dyn edify::device::System)
            .read(path, usize::MAX)
            .unwrap_or_default()
    };
    paths.map(|path| (path.clone(), read(path))).collect()
}

const SUPER_BLOCKS: usize = 48;

/// The image from which an op list starts on a blank super.
fn empty_super() -> Vec<u8> {
    let metadata = Metadata {
        geometry: Geometry {
            copy_size: 4096,
            slots: 1,
            block_size: 4096,
        },
        header_flags: None,
        partitions: Vec::new(),
        groups: vec![Group {
            name: Name::from(DEFAULT_GROUP),
            limit: 0,
        }],
        devices: vec![Device {
            name: Name::from("super"),
            size: SUPER_BLOCKS as u64 * 4096,
            first_sector: 8 * 8,
            alignment: 4096,
            alignment_offset: 0,
        }],
    };
    [metadata.geometry.to_bytes(), metadata.to_bytes()].concat()
}
