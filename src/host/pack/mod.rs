//! `edify pack`: a zip, a package folder or partition images, to a zip with our updater.

mod archive;
mod existing;
mod folder;
mod installer;
mod metadata;
mod old_signature;
mod ota;
mod property_files;
mod protobuf;
mod settings;
mod signature;
mod updater;

use std::path::{Path, PathBuf};
use std::process::ExitCode;

use anyhow::{Result, ensure};
use clap::ArgGroup;

use super::{check, terminal};
use crate::package::{SCRIPT_ENTRY, UPDATER_ENTRY};
use crate::script::MAX_SCRIPT_SIZE;
use crate::support::text::shown_path;
use archive::{Destination, Entries, Entry};
use installer::Outcome;
use ota::Abilities;
use signature::Signer;

const EXAMPLES: &str = "\
Examples:
  edify pack ota.zip --out new.zip
  edify pack my-package/ --out update.zip
  edify pack --images new/ --device oneplus3 --arch arm64 --out full.zip
  edify pack --images new/ --super super_empty.img --out dynamic.zip
  edify pack --images new/ --source old/ --cache-size 100M --out incremental.zip
  edify pack my-package/ --key release.pk8 --cert release.x509.pem --out signed.zip";

/// Give an OTA our updater, zip a package folder, or generate an OTA from partition images
#[derive(clap::Args)]
#[command(after_help = EXAMPLES, group(ArgGroup::new("input").required(true)))]
pub struct Arguments {
    /// An existing package, or a folder that holds META-INF/com/google/android/updater-script
    #[arg(group = "input", value_name = "ZIP|FOLDER")]
    package: Option<PathBuf>,
    /// Generate an OTA that writes each NAME.img, raw or sparse, to the partition NAME
    #[arg(long, value_name = "FOLDER", group = "input")]
    images: Option<PathBuf>,
    /// The zip to write
    #[arg(short, long, value_name = "ZIP")]
    out: PathBuf,
    /// Write it even if its script names entries that it lacks
    #[arg(long, conflicts_with = "images")]
    allow_missing: bool,
    #[command(flatten, next_help_heading = "With --images")]
    ota: ota::Options,
    #[command(flatten, next_help_heading = "The updater")]
    updater: updater::Options,
    /// Write a setting into updater.prop, such as suppress_emmc_wipe=true. May be repeated
    #[arg(long, value_name = "KEY=VALUE", value_parser = settings::parse, help_heading = "The updater")]
    set: Vec<settings::Setting>,
    #[command(flatten, next_help_heading = "Metadata")]
    metadata: metadata::Options,
    /// Sign with this RSA private key, as PEM or .pk8
    #[arg(long, value_name = "FILE", requires = "cert", help_heading = "Signing")]
    key: Option<PathBuf>,
    /// The key's X.509 certificate, as PEM or DER
    #[arg(long, value_name = "FILE", requires = "key", help_heading = "Signing")]
    cert: Option<PathBuf>,
}

pub fn run(arguments: Arguments) -> Result<ExitCode> {
    let destination = Destination::new(&arguments.out)?;
    let keys = arguments.key.as_deref().zip(arguments.cert.as_deref());
    let signer = keys.map(|(key, cert)| Signer::load(key, cert));
    let signer = signer.transpose()?;
    let (mut entries, outcome) = gather(&arguments, &destination)?;
    settings::write(&mut entries, &arguments.set)?;
    if outcome == Outcome::Replaced {
        settings::name_those_not_carried_over(&entries)?;
    }
    if outcome != Outcome::Shell || arguments.metadata.are_given() {
        metadata::write(&mut entries, &arguments.metadata)?;
    }
    let lists = property_files::prepare(&mut entries)?;
    let zip = destination.write(&entries)?;
    lists.complete(&mut entries, zip.as_file())?;
    check_result(zip.path(), &arguments)?;
    if let Some(signer) = &signer {
        signer.sign(zip.as_file())?;
    }
    let size = destination.publish(zip)?;
    let signed = if signer.is_some() { ", signed" } else { "" };
    let (path, count) = (shown_path(&arguments.out), entries.len());
    terminal::print(format!("{path}: {count} entries, {size} bytes{signed}\n"))?;
    Ok(ExitCode::SUCCESS)
}

/// Diagnostics name the files where they can be corrected: in the package, if there is one.
fn check_result(zip: &Path, arguments: &Arguments) -> Result<()> {
    let label = arguments.package.as_ref().unwrap_or(&arguments.out);
    let report = check::zip(zip, label, &check::Target::default());
    if !report.is_empty() {
        terminal::remark(report.for_people(&std::io::stderr()).trim_end());
    }
    let out = shown_path(&arguments.out);
    let only_lacks_entries = report.has_only_errors_of("missing-entry");
    // A folder's author can mend the script, and is not told of the way around.
    let is_zip = arguments.package.as_deref().is_some_and(Path::is_file);
    let advice = match is_zip && only_lacks_entries {
        true => {
            ".\nIt lacked those entries before. If it installed all the same, give --allow-missing."
        }
        false => "",
    };
    ensure!(
        !report.has_errors() || (only_lacks_entries && arguments.allow_missing),
        "the package has errors, so {out} was not written{advice}"
    );
    Ok(())
}

fn gather(arguments: &Arguments, destination: &Destination) -> Result<(Entries, Outcome)> {
    match (&arguments.package, &arguments.images) {
        (Some(package), _) => from_package(package, arguments, destination),
        (None, Some(images)) => {
            // Chosen before the long work, so that a missing one costs no wait.
            let updater = arguments.updater.load(None)?;
            let mut entries = ota::generate(
                images,
                &arguments.ota,
                &arguments.metadata.device,
                Abilities::of(&updater, arguments.updater.is_custom()),
                destination,
            )?;
            entries.insert(UPDATER_ENTRY.into(), Entry::program(updater));
            Ok((entries, Outcome::Edify))
        }
        (None, None) => unreachable!("the command line requires one"),
    }
}

fn from_package(
    path: &Path,
    arguments: &Arguments,
    destination: &Destination,
) -> Result<(Entries, Outcome)> {
    let is_zip = path.is_file();
    let (mut entries, was_signed) = if is_zip {
        let zip = existing::Zip::open(path)?;
        (
            zip.members()?.into_iter().map(Entry::zipped).collect(),
            zip.has_whole_file_signature(),
        )
    } else {
        let mut entries = folder::entries(path, destination.path(), arguments.key.as_deref())?;
        store_patches(&mut entries);
        (entries, false)
    };
    let outcome = installer::install(&mut entries, &arguments.updater, is_zip)?;
    old_signature::remove(&mut entries, was_signed, arguments.key.is_some());
    Ok((entries, outcome))
}

/// Stock reads a block update's patches in place, whatever the script calls their entry.
fn store_patches(entries: &mut Entries) {
    // The check that follows says what is wrong with a script that cannot be read.
    let script = entries.get(SCRIPT_ENTRY.as_bytes());
    let saved = script.and_then(|entry| entry.read(SCRIPT_ENTRY.as_bytes(), MAX_SCRIPT_SIZE).ok());
    let saved = saved.unwrap_or_default();
    for name in check::patch_entries(&saved) {
        entries
            .entry(name)
            .and_modify(|entry| entry.is_stored = true);
    }
}
