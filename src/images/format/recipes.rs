//! The command lines of every era's formatting programs. Each refuses the options that came after it.

use std::ffi::OsString;

use super::{Filesystem, Job};

pub struct Recipe {
    pub programs: &'static [&'static str],
    /// Newest first.
    pub lines: Vec<Line>,
    /// What stock runs on the result, if the recovery has it.
    pub second_step: Option<(&'static [&'static str], Vec<OsString>)>,
}

pub struct Line {
    pub arguments: Vec<OsString>,
    pub stops_discards: bool,
}

pub fn all(job: &Job<'_>) -> Vec<Recipe> {
    match job.order.filesystem {
        Filesystem::Ext2 | Filesystem::Ext3 | Filesystem::Ext4 => vec![ext(job)],
        Filesystem::F2fs => vec![f2fs(job)],
        Filesystem::Vfat => vfat(job),
    }
}

/// `OPTIONS DEVICE [COUNT]`
fn arguments(job: &Job<'_>, options: &[&str], count: Option<u64>) -> Vec<OsString> {
    let mut arguments: Vec<OsString> = options.iter().map(OsString::from).collect();
    arguments.push(job.order.device.into());
    arguments.extend(count.map(|count| count.to_string().into()));
    arguments
}

/// `OPTIONS POINT DEVICE`
fn for_point(job: &Job<'_>, options: &[&str]) -> Option<Vec<OsString>> {
    let point = job.order.point?.to_str()?;
    Some(arguments(job, &[options, &[point]].concat(), None))
}

fn ext(job: &Job<'_>) -> Recipe {
    let filesystem = job.order.filesystem;
    let line = |kind: &[&str], discards: &[&str]| Line {
        arguments: arguments(
            job,
            &[&["-F"], kind, &["-b", "4096"], discards].concat(),
            Some(job.size / 4096),
        ),
        stops_discards: !discards.is_empty(),
    };
    let by_type = ["-t", filesystem.name()];
    let mut lines = Vec::new();
    if !job.may_discard() {
        lines.extend([
            line(&by_type, &["-E", "nodiscard"]),
            line(&by_type, &["-K"]),
        ]);
    }
    lines.push(line(&by_type, &[]));
    // Before 1.41 there was no -t, and no ext4.
    match filesystem {
        Filesystem::Ext2 => lines.push(line(&[], &[])),
        Filesystem::Ext3 => lines.push(line(&["-j"], &[])),
        _ => {}
    }
    let second_step = for_point(job, &["-e", "-a"]).filter(|_| filesystem == Filesystem::Ext4);
    Recipe {
        programs: &["mke2fs", "mke2fs_static"],
        lines,
        second_step: second_step
            .map(|arguments| (&["e2fsdroid", "e2fsdroid_static"][..], arguments)),
    }
}

fn f2fs(job: &Job<'_>) -> Recipe {
    // Only old programs overwrite without -f. Old kernels lack the features of the first two.
    let eras: [&[&str]; 4] = [
        &["-f", "-g", "android", "-w", "512"],
        &["-f", "-O", "encrypt"],
        &["-f"],
        &[],
    ];
    let discards: &[&str] = if job.may_discard() { &[] } else { &["-t", "0"] };
    // The unit depends on the version. A wrong guess in this order makes too little, never too much.
    let counts = match job.is_whole {
        true => vec![None],
        false => vec![Some(job.size / 4096), Some(job.size / 512)],
    };
    let lines = eras.iter().flat_map(|options| {
        counts.iter().map(|&count| Line {
            arguments: arguments(job, &[options, discards].concat(), count),
            stops_discards: !discards.is_empty(),
        })
    });
    Recipe {
        programs: &["make_f2fs", "mkfs.f2fs"],
        lines: lines.collect(),
        second_step: for_point(job, &["-t"])
            .map(|arguments| (&["sload_f2fs", "sload.f2fs"][..], arguments)),
    }
}

/// These never discard.
fn vfat(job: &Job<'_>) -> Vec<Recipe> {
    let recipe = |programs, arguments| Recipe {
        programs,
        lines: vec![Line {
            arguments,
            stops_discards: true,
        }],
        second_step: None,
    };
    let sectors = (job.size / 512).to_string();
    vec![
        recipe(
            &["mkfs.vfat", "mkfs.fat", "mkdosfs"],
            arguments(job, &["-I"], Some(job.size / 1024)),
        ),
        recipe(&["newfs_msdos"], arguments(job, &["-s", &sectors], None)),
    ]
}
