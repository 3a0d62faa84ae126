//! What a call would do, as each table entry declares it for the plan.

use std::rc::Rc;

use super::numbers::integer;

/// What is known of an expression's value before the script runs.
#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) enum Foreseen {
    Text(Rc<[u8]>),
    /// The blob of the entry with this name, which the package may lack.
    Entry(Rc<[u8]>),
    /// The node of the logical partition with this name, or `""` if it cannot be mapped.
    Logical(Rc<[u8]>),
    Open(Rc<Term>),
}

/// What an open value comes from.
#[derive(Debug, PartialEq, Eq)]
pub(crate) enum Term {
    /// The value of the plan's step with this number.
    Step(usize),
    Relation(Foreseen, Relation, Foreseen),
    Not(Foreseen),
    All(Vec<Foreseen>),
    Any(Vec<Foreseen>),
    /// A true value that starts with this text, which may be empty.
    True(Rc<[u8]>),
    Unknown,
}

/// How a left value stands to a right one.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Relation {
    Equal,
    NotEqual,
    SubstringOf,
    Less,
    Greater,
}

impl Relation {
    /// None where the comparison would abort.
    pub fn holds(self, left: &[u8], right: &[u8]) -> Option<bool> {
        Some(match self {
            Self::Equal => left == right,
            Self::NotEqual => left != right,
            Self::SubstringOf => memchr::memmem::find(right, left).is_some(),
            Self::Less => integer::<i64>(left)? < integer(right)?,
            Self::Greater => integer::<i64>(left)? > integer(right)?,
        })
    }
}

impl From<Term> for Foreseen {
    fn from(term: Term) -> Self {
        Self::Open(Rc::new(term))
    }
}

impl Foreseen {
    pub fn of(text: impl AsRef<[u8]>) -> Self {
        Self::Text(text.as_ref().into())
    }

    pub fn unknown() -> Self {
        Term::Unknown.into()
    }

    pub fn of_truth(is_true: bool) -> Self {
        Self::of(if is_true { "t" } else { "" })
    }

    pub fn text(&self) -> Option<&[u8]> {
        match self {
            Self::Text(text) => Some(text),
            _ => None,
        }
    }

    /// The entry's name, if this is an entry's blob.
    pub fn entry(&self) -> Option<&[u8]> {
        match self {
            Self::Entry(name) => Some(name),
            _ => None,
        }
    }

    /// As much of the text's start as is known.
    pub fn start(&self) -> &[u8] {
        match self {
            Self::Text(text) => text,
            Self::Open(term) if let Term::True(start) = &**term => start,
            _ => &[],
        }
    }

    pub fn truth(&self) -> Option<bool> {
        match self {
            Self::Text(text) => Some(!text.is_empty()),
            Self::Open(term) => matches!(**term, Term::True(_)).then_some(true),
            Self::Entry(_) | Self::Logical(_) => None,
        }
    }

    /// The parts, one after another.
    pub fn joined(parts: &[Self]) -> Self {
        let known = parts
            .iter()
            .take_while(|part| part.text().is_some())
            .count();
        let starts = parts.iter().take(known + 1).map(Self::start);
        let start: Rc<[u8]> = starts.collect::<Vec<_>>().concat().into();
        if known == parts.len() {
            Self::Text(start)
        } else if parts.iter().any(|part| part.truth() == Some(true)) {
            Term::True(start).into()
        } else {
            Self::unknown()
        }
    }

    pub fn related(self, relation: Relation, right: Self) -> Self {
        // Keeping comparisons of comparisons would nest without bound.
        let is_relation = matches!(&self, Self::Open(term) if matches!(**term, Term::Relation(..)));
        match (self.text(), right.text()) {
            (Some(left), Some(right)) => relation
                .holds(left, right)
                .map_or_else(Self::unknown, Self::of_truth),
            _ if is_relation => Self::unknown(),
            _ => Term::Relation(self, relation, right).into(),
        }
    }
}

/// The arguments of a call whose count suits one of its forms.
#[derive(Clone, Copy)]
pub(crate) struct Arguments<'a>(pub &'a [Foreseen]);

impl Arguments<'_> {
    pub fn count(self) -> usize {
        self.0.len()
    }

    pub fn get(self, index: usize) -> Option<Foreseen> {
        self.0.get(index).cloned()
    }

    pub fn at(self, index: usize) -> Foreseen {
        self.get(index).unwrap_or_else(Foreseen::unknown)
    }

    pub fn starting_at(self, first: usize) -> Vec<Foreseen> {
        self.0.get(first..).unwrap_or_default().to_vec()
    }
}

/// How the plan treats a builtin.
#[derive(Clone, Copy)]
pub(crate) enum Effects {
    /// It evaluates a test, and then one of two branches.
    Chooses,
    /// It aborts at its first false argument.
    Asserts,
    /// It aborts, with its first argument as the message.
    Aborts,
    /// It touches nothing, and its value follows from its arguments.
    Computes(fn(Arguments<'_>) -> Foreseen),
    /// It evaluates its arguments, and does this.
    Does(fn(Arguments<'_>) -> Effect),
    /// The same, and then the script may be over without having failed.
    Reboots(fn(Arguments<'_>) -> Effect),
}

/// The arguments of a block update.
#[derive(Clone, Debug)]
pub(crate) struct BlockUpdate {
    pub device: Foreseen,
    pub list: Foreseen,
    pub new_data: Foreseen,
    pub patches: Foreseen,
}

/// A partition as `mount` and `format` name it.
#[derive(Clone, Debug)]
pub(crate) struct Volume {
    pub filesystem: Foreseen,
    /// `MTD`, `EMMC`, `UBI` and so on.
    pub partition_type: Foreseen,
    pub location: Foreseen,
    pub point: Option<Foreseen>,
}

/// A patch of a whole image. The two names are paths, or like `EMMC:DEVICE:SIZE:SHA1`.
#[derive(Clone, Debug)]
pub(crate) struct ImagePatch {
    pub source: Foreseen,
    pub target: Foreseen,
    pub size: Foreseen,
    pub hash: Foreseen,
    /// Each source's hash, and its patch: a blob, or a file's path.
    pub patches: Vec<(Foreseen, Foreseen)>,
    /// Whether an absent patch aborts the script even if it is not the one to use.
    pub needs_every_patch: bool,
}

#[derive(Clone, Debug)]
pub(crate) enum Effect {
    /// Nothing that matters to a partition or a file.
    Nothing,
    Says(Foreseen),
    /// `abort`, or an `assert` whose test is false.
    Aborts(Foreseen),
    /// The call has a count of arguments that no form takes, and so aborts with this.
    Miscounted(String),

    /// Gives an entry's blob.
    Loads(Foreseen),
    Hashes(Foreseen),
    ReadsProperty(Foreseen),
    /// Compares the device's name with this one.
    TestsDevice(Foreseen),
    AddsSlotSuffix(Foreseen),
    ReadsFileProperty {
        file: Foreseen,
        key: Foreseen,
    },
    /// Reads a file, or a partition named like `EMMC:DEVICE:SIZE:SHA1`.
    ReadsImage(Foreseen),
    /// Gives `"t"` if such an image can be patched.
    ChecksImage(Foreseen),
    ReadsBlocks {
        device: Foreseen,
        ranges: Option<Foreseen>,
    },
    Verifies(BlockUpdate),
    ReadsStage,
    /// Asks the phone something else, such as what is mounted.
    Asks,
    NeedsCache(Foreseen),
    /// Exempts files from later patches.
    Exempts,

    /// Writes an entry to a file or a partition.
    Extracts {
        entry: Foreseen,
        destination: Foreseen,
    },
    ExtractsFolder {
        folder: Foreseen,
        destination: Foreseen,
    },
    /// Writes a blob, or the file at a path, to a partition.
    Flashes {
        image: Foreseen,
        partition: Foreseen,
    },
    /// Has recovery flash a file, or `PACKAGE:entry`, after the install.
    FlashesLater {
        file: Foreseen,
        kind: Foreseen,
    },
    Updates(BlockUpdate),
    Repairs(Foreseen),
    Patches(ImagePatch),
    Wipes {
        device: Foreseen,
        length: Foreseen,
    },
    Formats {
        volume: Volume,
        size: Foreseen,
    },
    /// Changes the bootloader message on this device.
    SetsStage(Foreseen),
    WipesCacheLater,

    Mounts(Volume),
    Unmounts(Foreseen),
    EditsSuper {
        ops: Foreseen,
        empty_super: Option<Foreseen>,
    },
    Maps(Foreseen),
    Unmaps,

    WritesValue(Foreseen),
    Deletes {
        paths: Vec<Foreseen>,
        are_trees: bool,
    },
    Moves {
        from: Foreseen,
        to: Foreseen,
    },
    Links {
        target: Foreseen,
        links: Vec<Foreseen>,
    },
    SetsMetadata(Vec<Foreseen>),

    /// Runs a program: its path and its arguments. It may do anything.
    Runs(Vec<Foreseen>),
    /// Calls a function that is no builtin, with these arguments. It may do anything too.
    CallsOut(Vec<Foreseen>),
}

impl Effect {
    /// The paths at which it makes, changes or removes something. Some may be partitions.
    pub fn changed_paths(&self) -> impl Iterator<Item = &Foreseen> {
        use std::slice::from_ref;
        let (paths, last): (&[Foreseen], _) = match self {
            Self::Extracts {
                destination: path, ..
            }
            | Self::ExtractsFolder {
                destination: path, ..
            }
            | Self::WritesValue(path) => (from_ref(path), None),
            Self::Patches(patch) => (from_ref(&patch.target), None),
            Self::Deletes { paths, .. }
            | Self::Links { links: paths, .. }
            | Self::SetsMetadata(paths) => (paths, None),
            Self::Moves { from, to } => (from_ref(from), Some(to)),
            _ => (&[], None),
        };
        paths.iter().chain(last)
    }
}
