//! One area of the live store, in its flat or its trie layout.

use std::cmp::Ordering;

pub const MAGIC: u32 = 0x504f_5250;
pub const FLAT: u32 = 0x4543_4f76;
const TRIE: u32 = 0xfc6e_d0ab;

pub const FLAT_HEADER: usize = 32;
const TRIE_HEADER: usize = 128;
/// A node's name length and its four links. The name follows.
const NODE_HEADER: usize = 20;

/// Room for a name in the flat layout and the old protocol, with its NUL.
pub const NAME_ROOM: usize = 32;
/// Room for a value that is not a long one, with its NUL.
pub const VALUE_ROOM: usize = 92;

const BEING_WRITTEN: u32 = 1;
const LONG_VALUE: u32 = 1 << 16;
/// Where in its record a long value's offset is kept.
const LONG_VALUE_LINK: usize = 60;

#[derive(Debug, PartialEq, Eq, thiserror::Error)]
pub enum Damage {
    #[error("it is not a property area")]
    Magic,
    #[error("its version {0:#010x} is unknown")]
    Version(u32),
    #[error("it has {size} bytes, too few for the item at byte {offset}")]
    Truncated { offset: usize, size: usize },
    #[error("its links form a loop")]
    Loop,
    #[error("a value claims {0} bytes, and the most is 91")]
    ValueLength(usize),
    #[error("the value is being changed")]
    Changing,
}

/// Looks a property up in the bytes of one area.
pub fn find_in_area(bytes: &[u8], name: &[u8]) -> Result<Option<Vec<u8>>, Damage> {
    let area = Area(bytes);
    if area.word(8)? != MAGIC {
        return Err(Damage::Magic);
    }
    let value = match area.word(12)? {
        FLAT => area.find_flat(name)?,
        TRIE => area.find_in_trie(name)?,
        other => return Err(Damage::Version(other)),
    };
    Ok(value.map(<[u8]>::to_vec))
}

/// How much of a trie is in use, going by its first 16 bytes. Most are nearly empty.
pub fn used_size(start: &[u8]) -> Option<usize> {
    let area = Area(start);
    let used = area.word(0).ok()? as usize;
    (area.word(12) == Ok(TRIE)).then(|| used.saturating_add(TRIE_HEADER))
}

#[derive(Clone, Copy)]
enum Link {
    Property = 4,
    Left = 8,
    Right = 12,
    Children = 16,
}

struct Area<'a>(&'a [u8]);

impl<'a> Area<'a> {
    fn truncated(&self, offset: usize) -> Damage {
        let size = self.0.len();
        Damage::Truncated { offset, size }
    }

    fn bytes(&self, offset: usize, length: usize) -> Result<&'a [u8], Damage> {
        let bytes = self.0.get(offset..).and_then(|rest| rest.get(..length));
        bytes.ok_or(self.truncated(offset))
    }

    fn word(&self, offset: usize) -> Result<u32, Damage> {
        let bytes = self.0.get(offset..).and_then(<[u8]>::first_chunk);
        Ok(u32::from_le_bytes(*bytes.ok_or(self.truncated(offset))?))
    }

    /// The value that follows the serial number at `offset`.
    fn short_value(&self, offset: usize) -> Result<&'a [u8], Damage> {
        let serial = self.word(offset)?;
        match (serial >> 24) as usize {
            _ if serial & BEING_WRITTEN != 0 => Err(Damage::Changing),
            length @ VALUE_ROOM.. => Err(Damage::ValueLength(length)),
            length => self.bytes(offset + 4, length),
        }
    }

    fn long_value(&self, record: usize) -> Result<&'a [u8], Damage> {
        let start = record.saturating_add(self.word(record + LONG_VALUE_LINK)? as usize);
        let rest = self.0.get(start..).unwrap_or_default();
        let length = rest.iter().position(|&byte| byte == 0);
        Ok(&rest[..length.ok_or(self.truncated(start))?])
    }

    fn find_flat(&self, name: &[u8]) -> Result<Option<&'a [u8]>, Damage> {
        for index in 0..self.word(0)? as usize {
            let entry = self.word(FLAT_HEADER + 4 * index)? as usize;
            let (length, record) = (entry >> 24, entry & 0xff_ffff);
            if self.bytes(record, length)? == name {
                return self.short_value(record + NAME_ROOM).map(Some);
            }
        }
        Ok(None)
    }

    /// Returns an offset that lies inside the area, so small sums with it cannot overflow.
    fn follow(&self, node: usize, link: Link) -> Result<Option<usize>, Damage> {
        let target = self.word(node + link as usize)? as usize;
        let offset = target.saturating_add(TRIE_HEADER);
        self.word(offset)?;
        Ok((target != 0).then_some(offset))
    }

    fn child(&self, parent: usize, part: &[u8]) -> Result<Option<usize>, Damage> {
        let mut next = self.follow(parent, Link::Children)?;
        for _ in 0..=self.0.len() / NODE_HEADER {
            let Some(node) = next else { return Ok(None) };
            let name = self.bytes(node + NODE_HEADER, self.word(node)? as usize)?;
            next = match (part.len(), part).cmp(&(name.len(), name)) {
                Ordering::Less => self.follow(node, Link::Left)?,
                Ordering::Greater => self.follow(node, Link::Right)?,
                Ordering::Equal => return Ok(Some(node)),
            };
        }
        Err(Damage::Loop)
    }

    fn find_in_trie(&self, name: &[u8]) -> Result<Option<&'a [u8]>, Damage> {
        let mut node = TRIE_HEADER;
        for part in name.split(|&byte| byte == b'.') {
            match self.child(node, part)? {
                Some(child) => node = child,
                None => return Ok(None),
            }
        }
        let Some(record) = self.follow(node, Link::Property)? else {
            return Ok(None);
        };
        // In a property that can change, the same bit belongs to a counter.
        if name.starts_with(b"ro.") && self.word(record)? & LONG_VALUE != 0 {
            return self.long_value(record).map(Some);
        }
        self.short_value(record).map(Some)
    }
}
