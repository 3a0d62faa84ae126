//! Block updates.

use std::path::{Path, PathBuf};

use super::effects::{Arguments, BlockUpdate, Effect};
use super::table::Table;
use super::{Builtin, Form, OnFailure};
use crate::android::cache;
use crate::blocks::list::Transfer;
use crate::blocks::{
    self, BLOCK, PackagedError, PackagedUpdate, RangeSet, Survey, TransferList, Update,
};
use crate::device::{self, Access, File, Kind};
use crate::images;
use crate::recovery::Cause;
use crate::script::Span;
use crate::session::{Call, Failure, Outcome, Session, Stop, Value, resume_state_bytes};
use crate::support::digest::Sha1;
use crate::support::text::{as_path, shown, shown_path};

const ARGUMENTS: &str = "device, transfer_list, new_data_entry, patch_entry";

pub const FAMILY: Table = Table {
    title: "Block updates",
    entries: &[
        Builtin {
            name: "block_image_update",
            forms: &[Form::since(50, ARGUMENTS)],
            summary: "Applies a transfer list of version 1 to 4 to a block device or an image file, and gives `\"t\"`. New data named `.br` or `.xz` is decoded. From version 3 it [resumes after a power cut](power-cuts.md).",
            differences: "checks the whole list, the sizes, the CRCs, the sources and the cache before the first write, and each result before it is written. Reads back what it wrote. Resumes without `retry`, and leaves a finished partition alone. A full update needs no cache. A list whose total is 0 still runs if it has blocks to write. A wrong number of arguments aborts.",
            on_failure: OnFailure::False,
            run: update,
        }
        .does(|arguments| Effect::Updates(block_update(arguments))),
        Builtin {
            name: "block_image_verify",
            forms: &[Form::since(51, ARGUMENTS)],
            summary: "Gives `\"t\"` if the partition is untouched, half updated or finished. Writes nothing.",
            differences: "also checks the sizes, the CRCs, the memory and the cache. A wrong number of arguments aborts.",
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
        // Nothing failed: the partition's state was refused.
        "update" => return error.into(),
        _ => Cause::Write,
    };
    Failure::from(error).because(cause)
}

/// A block update's error, with the cause that recovery records.
pub(crate) fn failure(error: impl Into<PackagedError>) -> Failure {
    let error = match error.into() {
        PackagedError::List(error) => return error.into(),
        PackagedError::Package(error) => return error.into(),
        PackagedError::Update(error) => error,
    };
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
    packaged: PackagedUpdate<'s>,
    /// The byte of the script at which the call starts.
    place: u32,
    /// What the plan found for this call.
    foreseen: Option<Survey>,
}

impl<'s> Request<'s> {
    fn read(call: &mut Call<'_, 's>) -> Result<Self, Stop> {
        let (name, list) = (call.text(0)?, call.value(1)?);
        let (new_name, patch_name) = (call.text(2)?, call.text(3)?);
        let Value::Blob(list) = list else {
            let problem =
                "the transfer list should be a blob, as from package_extract_file, not a string";
            return Err(Failure::new(problem).because(Cause::Arguments).into());
        };
        let list = call.load(call.present(list)?, TransferList::MAX_SIZE)?;
        let packaged = PackagedUpdate::parse(call.session.package, &list, &new_name, &patch_name);
        let (path, place) = (as_path(&name).to_owned(), call.span().start);
        Ok(Self {
            partition: call
                .session
                .logical_name(&path)
                .map_or(name, <[u8]>::to_vec),
            path,
            packaged: packaged.map_err(failure)?,
            place,
            foreseen: call.session.notes.surveys.remove(&place),
        })
    }

    /// Unlike a partition, an image file grows to what the list needs.
    fn is_image_file(&self, session: &Session<'_>) -> bool {
        session.system.kind(&self.path) == Some(Kind::File)
            && !images::is_device_path(session.system, &self.path)
    }

    fn on<'a>(&'a self, session: &Session<'s>, device: &'a File) -> Update<'a> {
        let (resources, tuning) = (session.options.resources, session.options.tuning);
        Update {
            system: session.system,
            device,
            partition: &self.partition,
            list: &self.packaged.list,
            resources,
            tuning,
        }
    }

    fn survey(&self, session: &mut Session<'_>, update: &Update<'_>) -> Result<Survey, Failure> {
        if let Some(survey) = &self.foreseen {
            return Ok(survey.clone());
        }
        let later_blocks = session.blocks_named_after(self.place);
        let (is_retry, progress) = (session.options.is_retry, &mut session.pipe.checking());
        let sound = &session.notes.sound_sources;
        self.packaged
            .survey(update, is_retry, sound, &later_blocks, progress)
            .map_err(failure)
    }
}

fn verify(call: &mut Call<'_, '_>) -> Outcome {
    let request = Request::read(call)?;
    let session = &mut *call.session;
    let device = session.system.open(&request.path, Access::Read)?;
    let update = request.on(session, &device);
    // A logical partition is verified before the script makes it grow.
    if session.logical_name(&request.path).is_none() && !request.is_image_file(session) {
        update.check_target_fits()?;
    }
    request
        .packaged
        .check_entries(&mut session.pipe.checking())
        .map_err(failure)?;
    update.check_has_hashes()?;
    let survey = request.survey(session, &update)?;
    // Found only by the update, a small cache would stop it after earlier partitions are written.
    let held = resume_state_bytes(session.system)?;
    update.check_start(&survey, held).map_err(failure)?;
    if survey.has_seen_every_source() {
        let finding = update.finding();
        session.notes.sound_sources.add(finding, device);
    }
    Ok(Value::truth(true))
}

fn update(call: &mut Call<'_, '_>) -> Outcome {
    let request = Request::read(call)?;
    let (session, packaged) = (&mut *call.session, &request.packaged);
    let device = session.system.open(&request.path, Access::Update)?;
    if packaged.is_empty() {
        return Ok(Value::truth(true));
    }
    packaged
        .check_entries(&mut session.pipe.checking())
        .map_err(failure)?;
    let size = packaged.list.target_size();
    if request.is_image_file(session) && device.size()? < size {
        device.zero(size - 1..size).map_err(device_failure)?;
    }
    let update = request.on(session, &device);
    update.check_target_fits().map_err(failure)?;
    let survey = request.survey(session, &update)?;
    if survey.relies_on_cache() {
        // An earlier run came no further than this partition, so no later image needs the saved copy.
        session.notes.release_saved_copy(session.system)?;
        warn_if_cache_is_in_memory(session);
    }
    let follows_another = session
        .notes
        .updated_partitions
        .contains(&request.partition);
    let applied = packaged.apply(
        &update,
        &survey,
        follows_another,
        &mut session.pipe.finishing(),
    );
    applied.map_err(failure)?;
    let name = shown_path(
        request
            .path
            .file_name()
            .map_or(request.path.as_path(), Path::new),
    );
    let stashes = packaged
        .list
        .stashes
        .iter()
        .map(|stash| stash.ranges.bytes());
    session.pipe.record(
        &format!("bytes_written_{name}"),
        packaged.list.written_bytes(),
    );
    session
        .pipe
        .record(&format!("bytes_stashed_{name}"), stashes.sum());
    session.notes.updated_partitions.insert(request.partition);
    Ok(Value::truth(true))
}

fn warn_if_cache_is_in_memory(session: &mut Session<'_>) {
    if !session.notes.has_warned_of_cache && cache::is_in_memory(session.system) {
        session.notes.has_warned_of_cache = true;
        session.pipe.print(
            "Warning: /cache is in RAM. After a power cut, this update may need a full package.",
        );
    }
}

fn range_sha1(call: &mut Call<'_, '_>) -> Outcome {
    let [name, ranges] = call.texts()?;
    let ranges = RangeSet::parse(&ranges).map_err(|error| call.bad_argument(error))?;
    let (place, session, path) = (call.span(), &mut *call.session, as_path(&name));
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
    let partition = session.logical_name(path).unwrap_or(&name).to_vec();
    let hash = hash_beside_sources(session, place, device, &partition, &ranges);
    Ok(Value::text(hash.map_err(device_failure)?.to_string()))
}

/// One hash keeps one core busy. The others check the sources of the update that is to come.
fn hash_beside_sources(
    session: &mut Session<'_>,
    place: Span,
    device: File,
    partition: &[u8],
    ranges: &RangeSet,
) -> device::Result<Sha1> {
    let resources = session.options.resources;
    // A short hash would be kept waiting, with a bar that does not move.
    let is_comparable = |list: &TransferList| {
        ranges.bytes()
            >= list
                .transfers
                .iter()
                .map(Transfer::source_bytes)
                .sum::<u64>()
                / 2
    };
    let list = (resources.threads > 1).then(|| session.list_to_survey(place));
    let mut hash = || {
        blocks::range_sha1_with_progress(&device, ranges, resources, &mut session.pipe.checking())
    };
    let Some(list) = &list.flatten().filter(is_comparable) else {
        return hash();
    };
    let update = Update {
        system: session.system,
        device: &device,
        partition,
        list,
        resources,
        tuning: session.options.tuning,
    };
    let (hash, finding) = update.check_sources_beside(hash);
    if let Some(finding) = finding {
        session.notes.sound_sources.add(finding, device);
    }
    hash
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
