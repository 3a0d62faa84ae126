//! Just enough of protocol buffers to change a few fields of metadata.pb and keep the others.

use anyhow::{Context, Result, bail};

const NUMBER: u64 = 0;
const BYTES: u64 = 2;

/// Each field's tag, and its encoded value without any length.
#[derive(Default)]
pub struct Message(Vec<(u64, Vec<u8>)>);

impl Message {
    pub fn parse(mut rest: &[u8]) -> Result<Self> {
        let mut fields = Vec::new();
        while !rest.is_empty() {
            let tag = take_number(&mut rest)?;
            let length = match tag & 7 {
                NUMBER => {
                    fields.push((tag, encoded(take_number(&mut rest)?)));
                    continue;
                }
                1 => 8,
                BYTES => take_number(&mut rest)?.try_into()?,
                5 => 4,
                other => bail!("it has a field of the unknown type {other}"),
            };
            fields.push((
                tag,
                rest.split_off(..length)
                    .context("it is cut short")?
                    .to_vec(),
            ));
        }
        Ok(Self(fields))
    }

    /// The values of a field that holds strings or messages.
    pub fn values(&self, field: u64) -> impl Iterator<Item = &[u8]> {
        let found = self
            .0
            .iter()
            .filter(move |(tag, _)| *tag == field << 3 | BYTES);
        found.map(|(_, value)| &value[..])
    }

    pub fn set_values(&mut self, field: u64, values: impl IntoIterator<Item = Vec<u8>>) {
        self.set(field << 3 | BYTES, values);
    }

    pub fn set_number(&mut self, field: u64, number: u64) {
        self.set(field << 3 | NUMBER, [encoded(number)]);
    }

    /// Changes the message in a field, which starts empty if it is absent.
    pub fn edit(&mut self, field: u64, change: impl FnOnce(&mut Self)) -> Result<()> {
        let mut inner = Self::parse(self.values(field).last().unwrap_or_default())?;
        change(&mut inner);
        self.set_values(field, [inner.to_bytes()]);
        Ok(())
    }

    fn set(&mut self, tag: u64, values: impl IntoIterator<Item = Vec<u8>>) {
        self.0.retain(|(other, _)| *other != tag);
        self.0.extend(values.into_iter().map(|value| (tag, value)));
        self.0.sort_by_key(|(tag, _)| tag >> 3);
    }

    pub fn to_bytes(&self) -> Vec<u8> {
        let mut bytes = Vec::new();
        for (tag, value) in &self.0 {
            bytes.extend(encoded(*tag));
            if tag & 7 == BYTES {
                bytes.extend(encoded(value.len() as u64));
            }
            bytes.extend(value);
        }
        bytes
    }
}

fn take_number(rest: &mut &[u8]) -> Result<u64> {
    let length = rest.iter().take(10).position(|byte| byte & 0x80 == 0);
    let (digits, after) = rest.split_at(length.context("a number in it has no end")? + 1);
    *rest = after;
    Ok(digits
        .iter()
        .rfold(0, |number, digit| number << 7 | u64::from(digit & 0x7f)))
}

fn encoded(mut number: u64) -> Vec<u8> {
    let mut digits = Vec::new();
    while number >= 0x80 {
        digits.push(number as u8 | 0x80);
        number >>= 7;
    }
    digits.push(number as u8);
    digits
}
