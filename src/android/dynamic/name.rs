//! The names in the metadata.

use std::fmt;

use crate::support::text::shown;

pub(super) const NAME_SIZE: usize = 36;

/// It has no limit and no slot suffix, and cannot be removed.
pub const DEFAULT_GROUP: &[u8] = b"default";

/// The name of a partition, a group or a device.
#[derive(Clone, Default, PartialEq, Eq, PartialOrd, Ord)]
pub struct Name(pub Vec<u8>);

impl Name {
    pub fn with_suffix(&self, suffix: &[u8]) -> Self {
        Self([&self.0, suffix].concat())
    }

    pub(super) fn has_suffix(&self) -> bool {
        self.0.ends_with(b"_a") || self.0.ends_with(b"_b")
    }

    pub(super) fn is_default_group(&self) -> bool {
        self.0 == DEFAULT_GROUP
    }

    pub(super) fn can_be_stored(&self) -> bool {
        (1..=NAME_SIZE).contains(&self.0.len()) && !self.0.contains(&0)
    }
}

impl<T: AsRef<[u8]> + ?Sized> From<&T> for Name {
    fn from(name: &T) -> Self {
        Self(name.as_ref().to_vec())
    }
}

impl fmt::Display for Name {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        out.write_str(&shown(&self.0))
    }
}

impl fmt::Debug for Name {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(out, "\"{self}\"")
    }
}
