//! Which functions an updater has, as far as its bytes tell. A PC never runs it.

use memchr::memmem;

use crate::builtins::needs_real_package;
use crate::package::FUNCTIONS_FOLDER;

/// Recent compilers build a name of up to this many bytes from instructions, and store no string.
const LONGEST_HIDDEN_NAME: usize = 8;

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Knows {
    No,
    /// Only the phone can tell, which the updater asks before it runs anything.
    Perhaps,
    Yes,
}

pub struct Updater {
    bytes: Vec<u8>,
    /// A script or a compressed program, whose names are elsewhere.
    is_opaque: bool,
    /// Built from this crate. Its strings have no end marks, so they run into each other.
    is_ours: bool,
    hides_short_names: bool,
}

impl Updater {
    pub fn new(bytes: Vec<u8>) -> Self {
        let has = |text: &str| memmem::find(&bytes, text.as_bytes()).is_some();
        let is_ours = has(FUNCTIONS_FOLDER);
        let is_stock = !is_ours && has("package_extract_dir\0");
        Self {
            is_opaque: bytes.starts_with(b"#!") || (!is_ours && !is_stock && has("UPX!")),
            is_ours,
            hides_short_names: is_stock && !has("ifelse\0"),
            bytes,
        }
    }

    pub fn is_script(&self) -> bool {
        self.bytes.starts_with(b"#!")
    }

    /// For a name that is not a builtin's.
    pub fn knows(&self, name: &[u8]) -> Knows {
        if name.is_empty() || (self.is_ours && needs_real_package(name).is_some()) {
            return Knows::No;
        }
        if self.is_opaque {
            return Knows::Perhaps;
        }
        let mut places = memmem::find_iter(&self.bytes, name);
        let unseen = match self.hides_short_names && name.len() <= LONGEST_HIDDEN_NAME {
            true => Knows::Perhaps,
            false => Knows::No,
        };
        if self.is_ours {
            // Any plain word, and any part of a builtin's name, is somewhere in it.
            let is_distinct =
                name.contains(&b'.') || (name.contains(&b'_') && !resembles_builtin(name));
            return if is_distinct && places.next().is_some() {
                Knows::Yes
            } else {
                Knows::No
            };
        }
        let judge = |at: usize| {
            let before = at.checked_sub(1).map(|before| self.bytes[before]);
            match (
                before.is_some_and(is_in_name),
                self.bytes.get(at + name.len()),
            ) {
                (_, Some(&after)) if is_in_name(after) => Knows::No,
                (false, None | Some(0)) => Knows::Yes,
                // Linkers store a string only once if another ends with it.
                (_, None | Some(0)) if !resembles_builtin(name) => Knows::Perhaps,
                _ => Knows::No,
            }
        };
        places.map(judge).fold(unseen, Ord::max)
    }
}

fn is_in_name(byte: u8) -> bool {
    byte.is_ascii_alphanumeric() || matches!(byte, b'_' | b'.')
}

fn resembles_builtin(name: &[u8]) -> bool {
    let mut builtins = crate::builtins::FAMILIES
        .iter()
        .flat_map(|family| family.builtins);
    builtins.any(|builtin| memmem::find(builtin.name.as_bytes(), name).is_some())
}
