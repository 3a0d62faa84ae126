//! Warnings about writes that succeed, and yet are unlikely to do what the script means.

use std::path::Path;

use super::Session;
use crate::android::image_form::ImageForm;
use crate::images::mounted_on;
use crate::support::text::shown_path;

/// Files under a mount point whose mount failed land in recovery's RAM, and vanish at the reboot.
pub(crate) fn warn_if_not_mounted(session: &mut Session<'_>, path: &Path) {
    let mut failed = session.notes.failed_mounts.iter();
    let Some(point) = failed.find(|point| path.starts_with(point)).cloned() else {
        return;
    };
    session.notes.failed_mounts.remove(&point);
    if !matches!(mounted_on(session.system, &point), Ok(Some(_))) {
        let point = shown_path(point);
        session.pipe.print(format!("Warning: {point} is not mounted, because its mount failed.\nFiles written under it will not reach the partition."));
    }
}

/// Only a warning, since some bootloaders do read a compressed kernel, ramdisk or logo.
pub(crate) fn warn_if_not_raw(session: &mut Session<'_>, start: &[u8], image: &str, target: &str) {
    let Some(form) = ImageForm::of(start) else {
        return;
    };
    let advice = match form {
        ImageForm::Sparse => "It will not work there. Expand it with simg2img first.",
        _ => "Unless the phone reads it in that form, unpack it first.",
    };
    session.pipe.print(format!(
        "Warning: {image} is {form}, and goes to {target} as it is.\n{advice}"
    ));
}
