//! What recoveries and update clients read about a package before they install it.

use anyhow::{Context, Result};

use super::archive::{Entries, Entry};
use super::protobuf::Message;
use super::settings::with_value;
use crate::host::terminal::remark;

pub const TEXT_ENTRY: &[u8] = crate::package::METADATA_ENTRY.as_bytes();
/// From Android 11, the same facts stand here too.
pub const PROTOBUF_ENTRY: &[u8] = b"META-INF/com/android/metadata.pb";
const MAX_SIZE: usize = 1 << 20;

/// The start of 2009, which is also the date of every new entry.
const DEFAULT_TIMESTAMP: u64 = 1_230_768_000;

// Fields of OtaMetadata, and of the DeviceState in its two conditions.
const PRECONDITION: u64 = 5;
const POSTCONDITION: u64 = 6;
const DEVICE: u64 = 1;
const TIMESTAMP: u64 = 4;

#[derive(clap::Args)]
#[group(id = "metadata")]
pub struct Options {
    /// The device that the package is for. May be repeated, or a list with commas. With --images,
    /// the script also refuses other devices
    #[arg(long, value_name = "NAME", value_delimiter = ',')]
    #[arg(value_parser = clap::builder::NonEmptyStringValueParser::new())]
    pub device: Vec<String>,
    /// The time of the build, in seconds since 1970 [default: the package's own, else
    /// SOURCE_DATE_EPOCH, else the start of 2009]
    #[arg(long, value_name = "SECONDS", value_parser = clap::value_parser!(u64).range(..=i64::MAX as u64))]
    timestamp: Option<u64>,
}

impl Options {
    pub fn are_given(&self) -> bool {
        !self.device.is_empty() || self.timestamp.is_some()
    }
}

pub fn read(entries: &Entries, name: &[u8]) -> Result<Option<Vec<u8>>> {
    entries
        .get(name)
        .map(|entry| entry.read(name, MAX_SIZE))
        .transpose()
}

/// Update clients fetch these two by their offsets, so they are not compressed.
pub fn store(entries: &mut Entries, name: &[u8], bytes: Vec<u8>) {
    entries.insert(
        name.into(),
        Entry {
            is_stored: true,
            ..Entry::bytes(bytes)
        },
    );
}

/// Adds the metadata if the package has none. In its own, only what the options give is changed.
pub fn write(entries: &mut Entries, options: &Options) -> Result<()> {
    if let Some(Err(error)) = read(entries, PROTOBUF_ENTRY)?.map(|bytes| Message::parse(&bytes)) {
        remark(format_args!(
            "warning: metadata.pb is damaged, so it is not brought up to date: {error}"
        ));
    }
    let own = read(entries, TEXT_ENTRY)?;
    if own.is_some() && !options.are_given() {
        return Ok(());
    }
    let mut text = match own {
        Some(text) => text,
        None => {
            let timestamp = options.timestamp.map_or_else(default_timestamp, Ok)?;
            format!("ota-type=BLOCK\npost-timestamp={timestamp}\n").into()
        }
    };
    if let Some(timestamp) = options.timestamp {
        text = with_value(&text, "post-timestamp", &timestamp.to_string());
    }
    if !options.device.is_empty() {
        // The format has no escapes, and a name must not start a line of its own.
        let names = options.device.join("|").replace(char::is_control, " ");
        text = with_value(&text, "pre-device", &names);
    }
    store(entries, TEXT_ENTRY, text);
    edit_protobuf(entries, |message| {
        if let Some(timestamp) = options.timestamp {
            message.edit(POSTCONDITION, |state| {
                state.set_number(TIMESTAMP, timestamp)
            })?;
        }
        if !options.device.is_empty() {
            let names = options.device.iter().map(|name| name.clone().into_bytes());
            message.edit(PRECONDITION, |state| state.set_values(DEVICE, names))?;
        }
        Ok(())
    })
}

/// Does nothing in a package without metadata.pb. One that is damaged stays, since recovery ignores it.
pub fn edit_protobuf(
    entries: &mut Entries,
    change: impl FnOnce(&mut Message) -> Result<()>,
) -> Result<()> {
    let Some(bytes) = read(entries, PROTOBUF_ENTRY)? else {
        return Ok(());
    };
    let edited = Message::parse(&bytes).and_then(|mut message| {
        change(&mut message)?;
        Ok(message.to_bytes())
    });
    store(entries, PROTOBUF_ENTRY, edited.unwrap_or(bytes));
    Ok(())
}

fn default_timestamp() -> Result<u64> {
    match std::env::var_os("SOURCE_DATE_EPOCH").filter(|seconds| !seconds.is_empty()) {
        None => Ok(DEFAULT_TIMESTAMP),
        Some(seconds) => {
            crate::support::text::decimal(seconds.as_encoded_bytes()).with_context(|| {
                format!("SOURCE_DATE_EPOCH should be a number of seconds, not {seconds:?}")
            })
        }
    }
}
