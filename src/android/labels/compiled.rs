//! The compiled form of `file_contexts`. It keeps each pattern's text, so PCRE's code is skipped.

use super::{Damage, RULE_LIMIT, Rule, unterminated};

pub const MAGIC: [u8; 4] = 0xf97c_ff8a_u32.to_le_bytes();

/// The versions that added a field.
const WITH_ENGINE: u32 = 2;
const WITH_PREFIX_LENGTH: u32 = 4;
const WITH_ARCHITECTURE: u32 = 5;

/// File types, as in a mode.
const ANY_TYPE: u32 = 0;
const SYMLINK: u32 = 0o120000;

struct Fields<'a> {
    bytes: &'a [u8],
    offset: usize,
}

impl<'a> Fields<'a> {
    fn take(&mut self, length: usize) -> Result<&'a [u8], Damage> {
        let (offset, size) = (self.offset, self.bytes.len());
        let taken = self.bytes.get(offset..).and_then(|rest| rest.get(..length));
        let taken = taken.ok_or(Damage::Truncated { offset, size })?;
        self.offset += length;
        Ok(taken)
    }

    fn number(&mut self) -> Result<u32, Damage> {
        let bytes = self.take(4)?;
        Ok(u32::from_le_bytes([bytes[0], bytes[1], bytes[2], bytes[3]]))
    }

    fn counted(&mut self) -> Result<&'a [u8], Damage> {
        let length = self.number()?;
        self.take(length as usize)
    }
}

pub fn parse(bytes: &[u8]) -> Result<Vec<Rule>, Damage> {
    let offset = MAGIC.len();
    let mut fields = Fields { bytes, offset };
    let version = fields.number()?;
    if !(1..=WITH_ARCHITECTURE).contains(&version) {
        return Err(Damage::Version(version));
    }
    // PCRE2's releases start at 10. Its predecessor stores a second blob for each pattern.
    let pcre2 = version >= WITH_ENGINE && fields.counted()?.starts_with(b"1");
    if version >= WITH_ARCHITECTURE {
        fields.counted()?;
    }
    for _stem in 0..fields.number()? {
        fields.counted()?;
        fields.take(1)?;
    }
    let count = fields.number()?;
    if count as usize > RULE_LIMIT {
        return Err(Damage::TooManyRules);
    }
    // The stem, and facts that the pattern's text gives again.
    let unused = if version >= WITH_PREFIX_LENGTH { 12 } else { 8 };
    let rule = |number| {
        let (label, pattern) = (fields.counted()?, fields.counted()?);
        let suits_links = matches!(fields.number()?, ANY_TYPE | SYMLINK);
        fields.take(unused)?;
        fields.counted()?;
        if !pcre2 {
            fields.counted()?;
        }
        Rule::new(unterminated(pattern), unterminated(label), suits_links)
            .ok_or(Damage::Rule(number))
    };
    (1..=count).map(rule).collect()
}
