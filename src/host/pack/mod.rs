//! `edify pack`: a package folder, or partition images, to a zip.

mod archive;
pub(super) mod folder;
mod ota;
mod signature;
mod updater;

use std::path::{Path, PathBuf};
use std::process::ExitCode;

use anyhow::{Result, ensure};
use clap::ArgGroup;

use super::check::program::Arch;
use super::{check, terminal};
use crate::device::{Linux, System};
use crate::package::{SCRIPT_ENTRY, UPDATER_ENTRY};
use crate::script::MAX_SCRIPT_SIZE;
use crate::support::text::shown_path;
use archive::{Content, Destination, Entries};
use signature::Signer;

const EXAMPLES: &str = "\
Examples:
  edify pack my-package/ --out update.zip
  edify pack --images new/ --device oneplus3 --arch arm64 --out full.zip
  edify pack --images new/ --source old/ --cache-size 100M --out incremental.zip
  edify pack my-package/ --key release.pk8 --cert release.x509.pem --out signed.zip";

/// Zip a package folder, or generate an OTA from partition images
#[derive(clap::Args)]
#[command(after_help = EXAMPLES, group(ArgGroup::new("input").required(true)))]
pub struct Arguments {
    /// A folder that holds META-INF/com/google/android/updater-script
    #[arg(group = "input")]
    folder: Option<PathBuf>,
    /// Generate an OTA that writes each NAME.img, raw or sparse, to /dev/block/by-name/NAME
    #[arg(long, value_name = "FOLDER", group = "input")]
    images: Option<PathBuf>,
    /// The zip to write
    #[arg(short, long, value_name = "ZIP")]
    out: PathBuf,
    #[command(flatten, next_help_heading = "With --images")]
    ota: ota::Options,
    /// Embed update-binary-ARCH, from beside this tool or from ./dist [default: the folder's own
    /// update-binary, else aarch64]
    #[arg(long, help_heading = "The updater")]
    arch: Option<Arch>,
    /// Embed this static program as update-binary
    #[arg(long, value_name = "PATH", help_heading = "The updater")]
    updater: Option<PathBuf>,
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
    let entries = gather(&arguments, &destination)?;
    let zip = destination.write(&entries)?;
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

/// Diagnostics name the files where they can be corrected: in the folder, if there is one.
fn check_result(zip: &Path, arguments: &Arguments) -> Result<()> {
    let label = arguments.folder.as_ref().unwrap_or(&arguments.out);
    let report = check::zip(zip, label, &check::Target::default());
    if !report.is_empty() {
        terminal::remark(report.for_people(&std::io::stderr()).trim_end());
    }
    let out = shown_path(&arguments.out);
    ensure!(
        !report.has_errors(),
        "the package has errors, so {out} was not written"
    );
    Ok(())
}

fn gather(arguments: &Arguments, destination: &Destination) -> Result<Entries> {
    let mut entries = Entries::new();
    if let Some(root) = &arguments.folder {
        entries = folder::entries(root, destination.path(), arguments.key.as_deref())?;
        store_patches(&mut entries);
    }
    // Chosen before the long work, so that a missing one costs no wait.
    let own = entries.remove(UPDATER_ENTRY.as_bytes());
    let named: Option<&Path> = arguments.updater.as_deref();
    let updater = updater::choose(named, arguments.arch, own)?;
    if let Some(images) = &arguments.images {
        entries = ota::generate(images, &arguments.ota, destination)?;
    }
    entries.insert(UPDATER_ENTRY.into(), updater);
    Ok(entries)
}

/// Stock reads a block update's patches in place, whatever the script calls their entry.
fn store_patches(entries: &mut Entries) {
    let Some(Content::Path(path)) = entries.get(SCRIPT_ENTRY.as_bytes()).map(|it| &it.content)
    else {
        return;
    };
    // The check that follows says what is wrong with a script that cannot be read.
    let saved = (&Linux as &dyn System)
        .read(path, MAX_SCRIPT_SIZE)
        .unwrap_or_default();
    for name in check::patch_entries(&saved) {
        entries
            .entry(name)
            .and_modify(|entry| entry.is_stored = true);
    }
}
