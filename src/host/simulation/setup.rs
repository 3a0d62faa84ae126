//! What `edify run` and `edify extract` start from: a package, and what the user says of the phone.

use std::path::Path;

use crate::builtins::Functions;
use crate::device::Linux;
use crate::package::Package;
use crate::recovery::Status;
use crate::script::Script;

/// Opens a zip on this PC as the updater would, and fails with its status and its words.
pub fn read_package(zip: &Path) -> Result<(Package, Script), (Status, String)> {
    crate::install::read_package(&Linux, &crate::host::input::unambiguous(zip))
}

#[derive(Clone, Default, clap::Args)]
pub struct Facts {
    /// Set a property, such as ro.product.device=bacon
    #[arg(long = "prop", value_name = "KEY=VALUE", value_parser = property)]
    properties: Vec<(String, String)>,

    /// Say what a vendor function gives, or for a NAME that is a path, a program's exit status
    #[arg(long = "answer", value_name = "NAME=VALUE", value_parser = answer)]
    answers: Vec<(String, String)>,
}

impl Facts {
    /// The last value given for a key comes first, and so counts.
    pub(super) fn as_prop_file(&self) -> Vec<u8> {
        let lines = self.properties.iter().rev();
        let lines = lines.map(|(key, value)| format!("{key}={value}\n"));
        lines.collect::<String>().into()
    }

    pub fn has_property(&self, key: &[u8]) -> bool {
        self.property(key).is_some()
    }

    pub(crate) fn property(&self, key: &[u8]) -> Option<&str> {
        last_value(&self.properties, key).map(str::trim_ascii)
    }

    pub fn answer(&self, name: &[u8]) -> Option<&str> {
        last_value(&self.answers, name)
    }

    pub(super) fn answers(&self) -> &[(String, String)] {
        &self.answers
    }
}

fn last_value<'a>(pairs: &'a [(String, String)], name: &[u8]) -> Option<&'a str> {
    let found = pairs.iter().rfind(|(known, _)| known.as_bytes() == name);
    found.map(|(_, value)| value.as_str())
}

fn pair(text: &str) -> Result<(String, String), String> {
    match text.split_once('=') {
        Some((key, value)) if !key.trim().is_empty() => Ok((key.trim().into(), value.into())),
        _ => Err("expected a name, then =, then a value".into()),
    }
}

fn property(text: &str) -> Result<(String, String), String> {
    if text.contains(['\n', '\r']) {
        return Err("a property has only one line".into());
    }
    pair(text)
}

fn answer(text: &str) -> Result<(String, String), String> {
    let (name, value) = pair(text)?;
    if Functions::default().builtin(name.as_bytes()).is_some() {
        return Err(format!("{name} is a builtin, not a vendor function"));
    }
    if name.starts_with('/') && value.parse::<u8>().is_err() {
        return Err("a program's exit status is a number from 0 to 255".into());
    }
    Ok((name, value))
}
