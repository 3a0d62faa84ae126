//! Notes that an update has begun or is finished. They take no room: each is an empty file whose
//! name holds what it says. `docs/power-cuts.md` describes the format.

use std::path::Path;

use super::TransferList;
use super::names::{self, Files, STATE_DIRECTORY};
use crate::android::mount_record::MountRecord;
use crate::device::{Access, Result, System};

const BEGUN: &str = "begun";
const FINISHED: &str = "done";
/// The first version of a note has no fields.
const VERSION: &str = "v2";
const ABSENT: &str = "x";

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Note {
    pub is_finished: bool,
    /// Whether it is of the first version, which says nothing of the partition.
    pub is_bare: bool,
    /// How many lists the same run applied to the partition before this one.
    pub place: u32,
    /// The checksum of some blocks before the update, and after it.
    pub before: Option<u32>,
    pub after: Option<u32>,
    /// The filesystem as the update left it.
    pub record: Option<MountRecord>,
}

impl Note {
    fn name(&self) -> String {
        let [before, after] = [self.before, self.after]
            .map(|checksum| checksum.map_or(ABSENT.into(), |it| format!("{it:x}")));
        let mut name = format!("{VERSION}-{:x}-{before}-{after}", self.place);
        if let Some(MountRecord { identity, marks }) = self.record {
            let numbers = [identity.into()].into_iter().chain(marks);
            name.extend(numbers.map(|number| format!("-{number:x}")));
        }
        name + "." + if self.is_finished { FINISHED } else { BEGUN }
    }

    /// Reads a file's whole name, if it is a note's. Fields that cannot be read leave it bare.
    pub fn parse(name: &str) -> Option<Self> {
        let mut parts = name.rsplit('.');
        let is_finished = parts.next().filter(|end| [BEGUN, FINISHED].contains(end))? == FINISHED;
        let bare = Self {
            is_bare: true,
            ..Self::default()
        };
        let note = parts.next().and_then(Self::parse_fields).unwrap_or(bare);
        Some(Self {
            is_finished,
            ..note
        })
    }

    fn parse_fields(fields: &str) -> Option<Self> {
        let [VERSION, place, before, after, ref record @ ..] =
            Vec::from_iter(fields.split('-'))[..]
        else {
            return None;
        };
        let small = |digits| u32::from_str_radix(digits, 16).ok();
        let large = |digits: &&str| u64::from_str_radix(digits, 16).ok();
        let record = match record {
            [] => None,
            [identity, marks @ ..] => Some(MountRecord {
                identity: small(identity)?,
                marks: marks
                    .iter()
                    .map(large)
                    .collect::<Option<Vec<_>>>()?
                    .try_into()
                    .ok()?,
            }),
        };
        Some(Self {
            place: small(place)?,
            before: small(before),
            after: small(after),
            record,
            ..Self::default()
        })
    }
}

/// The notes about one partition, as one list sees them.
pub struct Notes<'a> {
    system: &'a dyn System,
    prefix: String,
    own_files: Files,
    other_files: Files,
    /// A cut can leave two. Then nothing was written between them, and the finished one holds.
    pub own: Option<Note>,
    /// Those of other lists.
    pub others: Vec<Note>,
}

impl<'a> Notes<'a> {
    pub fn load(system: &'a dyn System, partition: &[u8], list: &TransferList) -> Result<Self> {
        let prefix = names::update_prefix(partition, list);
        let read = |(path, _): &(std::path::PathBuf, u64)| Note::parse(names::name_of(path));
        let (own_files, other_files): (Files, Files) =
            names::files_named(system, &names::partition_prefix(partition))?
                .into_iter()
                .filter(|file| read(file).is_some())
                .partition(|(path, _)| names::name_of(path).starts_with(&prefix));
        Ok(Self {
            own: own_files
                .iter()
                .filter_map(read)
                .max_by_key(|it| it.is_finished),
            others: other_files.iter().filter_map(read).collect(),
            system,
            prefix,
            own_files,
            other_files,
        })
    }

    pub fn finished(&self) -> Option<Note> {
        self.own.filter(|note| note.is_finished)
    }

    pub fn begun(&self) -> Option<Note> {
        self.own.filter(|note| !note.is_finished)
    }

    /// The notes of the lists that the same run went on to.
    pub fn after(&self, note: Note) -> impl Iterator<Item = Note> {
        self.others
            .iter()
            .copied()
            .filter(move |other| other.place > note.place)
    }

    /// Deletes the notes that a write is about to make false. That is durable when this returns.
    pub fn withdraw(&mut self, keeps_others: bool) -> Result<()> {
        let mut stale = Files::new();
        if !keeps_others {
            stale.append(&mut self.other_files);
            self.others.clear();
        }
        if self.own.take_if(|note| note.is_finished).is_some() {
            stale.append(&mut self.own_files);
        }
        if stale.is_empty() {
            return Ok(());
        }
        names::remove_all(self.system, &stale)?;
        names::sync_directory(self.system)
    }

    /// Puts a note in place of this list's earlier one. [`names::prepare_directory`] makes that durable.
    pub fn replace(&mut self, note: Note) -> Result<()> {
        let directory = Path::new(STATE_DIRECTORY);
        let path = directory.join(format!("{}{}", self.prefix, note.name()));
        let made = self.system.make_directories(directory);
        let made = made.and_then(|_| self.system.open(&path, Access::Create));
        // The earlier one is false now, whether or not there is a new one.
        let mut earlier = std::mem::replace(&mut self.own_files, vec![(path.clone(), 0)]);
        earlier.retain(|(other, _)| *other != path);
        self.own = Some(note);
        names::remove_all(self.system, &earlier)?;
        made.map(drop)
    }
}
