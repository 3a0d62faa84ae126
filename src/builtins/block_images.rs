//! Block updates.

use std::io;
use std::path::{Path, PathBuf};

use super::effects::{Arguments, BlockUpdate, Effect};
use super::table::Table;
use super::{Builtin, Form, OnFailure};
use crate::blocks::{self, BLOCK, NewDataSource, Patches, RangeSet, TransferList, Update};
use crate::device::{self, Access, File, Kind};
use crate::images;
use crate::package::Entry;
use crate::recovery::Cause;
use crate::session::{Call, Failure, Outcome, Session, Stop, Value, resume_state_bytes};
use crate::support::compression;
use crate::support::text::{as_path, shown, shown_path};

const ARGUMENTS: &str = "device, transfer_list, new_data_entry, patch_entry";

pub const FAMILY: Table = Table {
    title: "Block updates",
    entries: &[
        Builtin {
            name: "block_image_update",
            forms: &[Form::since(50, ARGUMENTS)],
            summary: "Applies a transfer list of version 1 to 4 to a block device or an image file, and gives `\"t\"`. New data named `.br` or `.xz` is decoded. From version 3 it [resumes after a power cut](power-cuts.md).",
            differences: "checks the whole list, the sizes, the CRCs, the sources and the cache before the first write, and each result before it is written. Resumes without `retry`. A full update needs no cache. A list whose total is 0 still runs if it has blocks to write.",
            on_failure: OnFailure::False,
            run: update,
        }
        .does(|arguments| Effect::Updates(block_update(arguments))),
        Builtin {
            name: "block_image_verify",
            forms: &[Form::since(51, ARGUMENTS)],
            summary: "Gives `\"t\"` if the partition is untouched, half updated or finished. Writes nothing.",
            differences: "also checks the sizes and the CRCs.",
            on_failure: OnFailure::False,
            run: verify,
        }
        .does(|arguments| Effect::Verifies(block_update(arguments))),
        Builtin {
            name: "range_sha1",
            forms: &[Form::since(50, "device, ranges")],
            summary: "Gives the SHA-1 of some blocks, in the order listed.",
            differences: "",
            on_failure: OnFailure::False,
            run: range_sha1,
        }
        .does(|arguments| Effect::ReadsBlocks {
            device: arguments.at(0),
            ranges: arguments.get(1),
        }),
        Builtin {
            name: "check_first_block",
            forms: &[Form::since(70, "device")],
            summary: "Says on the screen whether an ext4 partition has been mounted writable, which spoils it for an incremental update. Gives `\"t\"`.",
            differences: "",
            on_failure: OnFailure::False,
            run: check_first_block,
        }
        .does(|arguments| Effect::ReadsBlocks {
            device: arguments.at(0),
            ranges: None,
        }),
    ],
};

fn block_update(arguments: Arguments<'_>) -> BlockUpdate {
    BlockUpdate {
        device: arguments.at(0),
        list: arguments.at(1),
        new_data: arguments.at(2),
        patches: arguments.at(3),
    }
}

fn device_failure(error: device::Error) -> Failure {
    let cause = match error.action {
        "open" | "create" => Cause::Open,
        "read" => Cause::Read,
        "sync" => Cause::Sync,
        _ => Cause::Write,
    };
    Failure::from(error).because(cause)
}

fn failure(error: blocks::Error) -> Failure {
    let cause = match error {
        blocks::Error::Device(error) => return device_failure(error),
        blocks::Error::Patch { .. } | blocks::Error::WrongResult { .. } => Cause::Patch,
        blocks::Error::NoRoom { .. } => Cause::Stash,
        blocks::Error::WrongRoot { .. } => Cause::HashTree,
        _ => return error.into(),
    };
    Failure::from(error).because(cause)
}

/// The arguments of an update, checked as far as they can be without the partition.
struct Request<'s> {
    path: PathBuf,
    /// The partition's logical name, or else its path.
    partition: Vec<u8>,
    list: TransferList,
    new_data: &'s Entry,
    patches: &'s Entry,
}

impl<'s> Request<'s> {
    fn read(call: &mut Call<'_, 's>) -> Result<Self, Stop> {
        let name = call.text(0)?;
        let list = call.loaded_blob(1, TransferList::MAX_SIZE)?;
        let (new_name, patch_name) = (call.text(2)?, call.text(3)?);
        let (package, path) = (call.session.package, as_path(&name).to_owned());
        let list = TransferList::parse(&list)?;
        let (new_data, patches) = (package.entry(&new_name)?, package.entry(&patch_name)?);
        list.check_patches(&shown(patch_name), patches.size)?;
        if !compression::is_encoded(&new_name) {
            list.check_new_data(&shown(new_name), new_data.size)?;
        }
        let partition = call
            .session
            .logical_name(&path)
            .map_or(name, <[u8]>::to_vec);
        Ok(Self {
            path,
            partition,
            list,
            new_data,
            patches,
        })
    }

    /// Unlike a partition, an image file grows to what the list needs.
    fn is_image_file(&self, session: &Session<'_>) -> bool {
        session.system.kind(&self.path) == Some(Kind::File)
            && !images::is_device_path(session.system, &self.path)
    }

    fn check_entries(&self, session: &Session<'_>) -> Result<(), Failure> {
        session.package.check_before_writing(self.patches)?;
        Ok(session.package.check_before_writing(self.new_data)?)
    }

    fn on<'a>(&'a self, session: &Session<'s>, device: &'a File) -> Update<'a> {
        let (resources, tuning) = (session.options.resources, session.options.tuning);
        Update {
            system: session.system,
            device,
            partition: &self.partition,
            list: &self.list,
            resources,
            tuning,
        }
    }

    fn apply(
        &self,
        session: &mut Session<'s>,
        device: &File,
    ) -> Result<blocks::Result<()>, Failure> {
        let (package, is_retry) = (session.package, session.options.is_retry);
        let mut patch_reader = package.positioned_reader(self.patches)?;
        let read_at = &mut |buffer: &mut [u8], offset| {
            patch_reader
                .read_at(buffer, offset)
                .map_err(io::Error::other)
        };
        let mut encoded = package.reader(self.new_data)?;
        let mut decoded = compression::by_name(&self.new_data.name, &mut encoded);
        let applied = self.on(session, device).apply(
            NewDataSource {
                name: &shown(&self.new_data.name),
                reader: &mut decoded,
            },
            Patches {
                name: &shown(&self.patches.name),
                read_at,
            },
            is_retry,
            &mut |done, total| session.pipe.report_progress(done, total),
        );
        drop(decoded);
        if applied.is_ok() {
            // An entry that was too large for a pass of its own has its CRC checked only now.
            encoded.finish()?;
        }
        Ok(applied)
    }
}

fn verify(call: &mut Call<'_, '_>) -> Outcome {
    let request = Request::read(call)?;
    let session = &*call.session;
    let device = session.system.open(&request.path, Access::Read)?;
    let update = request.on(session, &device);
    // A logical partition is verified before the script makes it grow.
    if session.logical_name(&request.path).is_none() && !request.is_image_file(session) {
        update.check_target_fits()?;
    }
    request.check_entries(session)?;
    // Found only by the update, a small cache would stop it after earlier partitions are written.
    let needed = update.verify().map_err(failure)?;
    let room = images::check_room(session.system, needed, resume_state_bytes(session.system)?);
    room.map_err(|error| Failure::from(error).because(Cause::Stash))?;
    Ok(Value::truth(true))
}

fn update(call: &mut Call<'_, '_>) -> Outcome {
    let request = Request::read(call)?;
    let session = &mut *call.session;
    let device = session.system.open(&request.path, Access::Update)?;
    if request.list.transfers.is_empty() && request.list.fills.is_empty() {
        return Ok(Value::truth(true));
    }
    request.check_entries(session)?;
    let size = request.list.target_size();
    if request.is_image_file(session) && device.size()? < size {
        device.zero(size - 1..size).map_err(device_failure)?;
    }
    let mut applied = request.apply(session, &device)?;
    if let Err(blocks::Error::NoRoom { needed, .. }) = applied {
        // This partition is where the earlier run stopped, so no later image needs the saved copy.
        session.notes.release_saved_copy(session.system)?;
        if images::make_room(session.system, needed, 0).is_ok() {
            applied = request.apply(session, &device)?;
        }
    }
    applied.map_err(failure)?;
    let name = shown_path(
        request
            .path
            .file_name()
            .map_or(request.path.as_path(), Path::new),
    );
    let stashes = request
        .list
        .stashes
        .iter()
        .map(|stash| stash.ranges.bytes());
    session.pipe.record(
        &format!("bytes_written_{name}"),
        request.list.written_bytes(),
    );
    session
        .pipe
        .record(&format!("bytes_stashed_{name}"), stashes.sum());
    session.notes.updated_partitions.insert(request.partition);
    Ok(Value::truth(true))
}

fn range_sha1(call: &mut Call<'_, '_>) -> Outcome {
    let [name, ranges] = call.texts()?;
    let ranges = RangeSet::parse(&ranges).map_err(|error| call.bad_argument(error))?;
    let (session, path) = (&*call.session, as_path(&name));
    let device = session
        .system
        .open(path, Access::Read)
        .map_err(device_failure)?;
    let (needed, available) = (ranges.end() * BLOCK, device.size()?);
    if needed > available {
        let failure = Failure::new(format!(
            "the ranges reach byte {needed}, and {} has {available}",
            shown(&name)
        ));
        // A rerun asks for the old blocks of a logical partition that has shrunk since.
        let is_logical = session.logical_name(path).is_some();
        return Err(if is_logical {
            failure.routine()
        } else {
            failure.because(Cause::Read)
        }
        .into());
    }
    let hash =
        blocks::range_sha1(&device, &ranges, session.options.resources).map_err(device_failure)?;
    Ok(Value::text(hash.to_string()))
}

fn check_first_block(call: &mut Call<'_, '_>) -> Outcome {
    const MOUNT_COUNT: usize = 1024 + 0x34;
    const MAGIC: usize = 1024 + 0x38;
    let name = call.text(0)?;
    let mut block = [0; BLOCK as usize];
    let device = call.session.system.open(as_path(&name), Access::Read);
    device
        .and_then(|device| device.read_at(&mut block, 0))
        .map_err(device_failure)?;
    let count = u16::from_le_bytes([block[MOUNT_COUNT], block[MOUNT_COUNT + 1]]);
    if count > 0 && block[MAGIC..].starts_with(b"\x53\xef") {
        call.session.pipe.print(format!("Device was remounted R/W {count} times, which changed {}.\nInstall a full package instead.", shown(name)));
    }
    Ok(Value::truth(true))
}
