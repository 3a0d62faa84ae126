//! What each call in a script means for the images.

use super::Job;
use crate::builtins::numbers::integer;
use crate::host::simulation::partition_name;
use crate::host::simulation::survey::{blob_entry, constant, patched_partition};
use crate::images::Name;
use crate::script::Expr;
use crate::support::text::as_path;

pub enum Role {
    /// It gives the same on any phone, if its arguments do.
    Plain,
    /// It prepares for a write, so it runs, but its value says nothing.
    Step,
    /// It tests this partition, which is telling only if the extraction has the partition.
    Check(String),
    Write(Write),
    /// It may write a partition, but only the phone knows which or with what.
    Opaque,
    /// It has nothing to do with images, or only the phone knows its value.
    Skipped,
}

pub struct Write {
    pub partition: String,
    pub input: Input,
    pub extent: Extent,
}

pub enum Input {
    Entry(Vec<u8>),
    File(Vec<u8>),
    /// Entries that the package is broken without.
    Update,
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Extent {
    /// The image is all that is written.
    Whole,
    /// The image has this many bytes afterwards.
    Patched(u64),
    Blocks,
}

impl Job<'_> {
    pub(super) fn role(&self, name: &[u8], arguments: &[Expr]) -> Role {
        let source = &self.script.source;
        let text = |index: usize| constant(source, arguments.get(index)?);
        let device = |index| partition_name(&text(index)?);
        let named = |index| patched_partition(&text(index)?);
        let is_staged = |path: &[u8]| {
            let mut files = self.survey.staged_files.iter();
            files.any(|file| file.starts_with(as_path(path)))
        };
        match (name, arguments.len()) {
            (b"package_extract_file", 1) => Role::Plain,
            (b"package_extract_file" | b"package_extract_dir", 2) => match text(1) {
                Some(path)
                    if name.ends_with(b"file")
                        && path.starts_with(b"/dev/")
                        && device(1).is_some() =>
                {
                    write(device(1), text(0).map(Input::Entry), Some(Extent::Whole))
                }
                Some(path) if is_staged(&path) => Role::Step,
                Some(_) => Role::Skipped,
                None => Role::Opaque,
            },
            (b"write_raw_image", 2) => {
                let entry = blob_entry(source, &arguments[0]).map(Input::Entry);
                let input = entry.or_else(|| text(0).map(Input::File));
                write(device(1), input, Some(Extent::Whole))
            }
            (b"block_image_update", _) => {
                write(device(0), Some(Input::Update), Some(Extent::Blocks))
            }
            (b"patch_partition", _) => {
                let target = text(0).and_then(|name| Name::parse(&name).ok());
                let size = target.and_then(|target| Some(target.contents.first()?.0));
                write(named(0), Some(Input::Update), size.map(Extent::Patched))
            }
            (b"apply_patch", _) if named(0).is_some() => {
                let target = if text(1).is_some_and(|it| it == b"-") {
                    0
                } else {
                    1
                };
                let size = text(3).and_then(|size| integer(&size));
                write(
                    named(target),
                    Some(Input::Update),
                    size.map(Extent::Patched),
                )
            }
            (b"range_sha1" | b"block_image_verify" | b"check_first_block", _) => {
                device(0).map_or(Role::Skipped, Role::Check)
            }
            (b"apply_patch_check" | b"read_file", _) => named(0).map_or(Role::Skipped, Role::Check),
            (b"patch_partition_check", _) => named(1).map_or(Role::Skipped, Role::Check),
            (b"getprop", 1) if text(0).is_some_and(|key| self.facts.has_property(&key)) => {
                Role::Plain
            }
            (
                b"concat"
                | b"is_substring"
                | b"less_than_int"
                | b"greater_than_int"
                | b"sha1_check"
                | b"add_slot_suffix"
                | b"map_partition"
                | b"unmap_partition"
                | b"update_dynamic_partitions"
                | b"get_stage"
                | b"set_stage"
                | b"reboot_now",
                _,
            ) => Role::Plain,
            (b"run_program", _)
                if (1..arguments.len())
                    .filter_map(text)
                    .any(names_output_device) =>
            {
                Role::Opaque
            }
            _ if self.facts.answer(name).is_some() => Role::Plain,
            (b"write_raw_image" | b"write_firmware_image", _) => Role::Opaque,
            _ => Role::Skipped,
        }
    }
}

/// An argument of `dd`, or a command line that holds one.
fn names_output_device(argument: Vec<u8>) -> bool {
    memchr::memmem::find(&argument, b"of=/dev/").is_some()
}

fn write(partition: Option<String>, input: Option<Input>, extent: Option<Extent>) -> Role {
    match (partition, input, extent) {
        (Some(partition), Some(input), Some(extent)) => Role::Write(Write {
            partition,
            input,
            extent,
        }),
        _ => Role::Opaque,
    }
}
