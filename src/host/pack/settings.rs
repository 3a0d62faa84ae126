//! updater.prop, which takes the place of a board's build settings.

use anyhow::Result;

use super::archive::{Entries, Entry};
use crate::android::properties::find_in_file;
use crate::builtins::numbers::integer;
use crate::host::terminal::remark;
use crate::script::nearest_name;
use crate::support::text;

const ENTRY: &[u8] = b"META-INF/com/google/android/updater.prop";
const MAX_SIZE: usize = 1 << 20;

/// What a board compiles into its updater, and the key and value that stand for it.
const BOARD_SETTINGS: [(&str, &str, &str); 2] = [
    (
        "BOARD_RECOVERY_BLDRMSG_OFFSET",
        "bootloader_message_offset",
        "BYTES",
    ),
    ("BOARD_SUPPRESS_EMMC_WIPE", "suppress_emmc_wipe", "true"),
];

#[derive(Clone)]
pub struct Setting {
    key: String,
    value: String,
}

pub fn parse(argument: &str) -> Result<Setting, &'static str> {
    let (key, value) = argument.split_once('=').ok_or("expected KEY=VALUE")?;
    let is_in_key =
        |character: char| character.is_ascii_alphanumeric() || "_.-".contains(character);
    if key.is_empty() || !key.chars().all(is_in_key) {
        return Err("a key has only letters, digits, _, . and -");
    }
    if value.contains(char::is_control) {
        return Err("a value must be one line of text");
    }
    if key == "bootloader_message_offset" && integer::<u64>(value.as_bytes()).is_none() {
        return Err("the offset must be a number of bytes");
    }
    Ok(Setting {
        key: key.into(),
        value: value.into(),
    })
}

fn saved(entries: &Entries) -> Result<Vec<u8>> {
    entries
        .get(ENTRY)
        .map_or(Ok(Vec::new()), |entry| entry.read(ENTRY, MAX_SIZE))
}

pub fn write(entries: &mut Entries, settings: &[Setting]) -> Result<()> {
    if settings.is_empty() {
        return Ok(());
    }
    let mut file = saved(entries)?;
    for Setting { key, value } in settings {
        if key != "vendor_entries" && BOARD_SETTINGS.iter().all(|(_, known, _)| known != key) {
            let nearest = nearest_name(key, BOARD_SETTINGS.iter().map(|(_, known, _)| *known));
            let guess = nearest.map_or(String::new(), |known| format!(". Did you mean {known}?"));
            remark(format_args!(
                "warning: our updater has no setting {key}{guess}"
            ));
        }
        file = with_value(&file, key, value);
    }
    entries.insert(ENTRY.into(), Entry::bytes(file));
    Ok(())
}

/// A file of `key=value` lines with this value for the key: in the key's old place, or else at the end.
pub fn with_value(file: &[u8], key: &str, value: &str) -> Vec<u8> {
    let (mut edited, mut new_line) = (Vec::new(), Some(format!("{key}={value}\n")));
    for line in text::clean(file).split_inclusive(|&byte| byte == b'\n') {
        if find_in_file(line, key.as_bytes()).is_some() {
            edited.extend(new_line.take().unwrap_or_default().bytes());
        } else {
            edited.extend(line.strip_suffix(b"\n").unwrap_or(line));
            edited.push(b'\n');
        }
    }
    edited.extend(new_line.unwrap_or_default().bytes());
    edited
}

/// For when an updater is replaced.
pub fn name_those_not_carried_over(entries: &Entries) -> Result<()> {
    let file = saved(entries)?;
    let unset = BOARD_SETTINGS
        .iter()
        .filter(|(_, key, _)| find_in_file(&file, key.as_bytes()).is_none());
    let lines = String::from_iter(
        unset.map(|(board, key, value)| format!("\n  {board}: --set {key}={value}")),
    );
    if !lines.is_empty() {
        remark(format_args!(
            "note: these build settings cannot be read from the old updater. If the board has one, carry it over:{lines}"
        ));
    }
    Ok(())
}
