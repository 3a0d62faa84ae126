//! The updater-script of a generated OTA: every check first, then the writes.
//!
//! Each check also passes on a half-updated or finished partition, so the script can be run again.

use crate::blocks::RangeSet;
use crate::script::escaped;
use crate::support::digest::Sha1;

pub const OP_LIST: &str = "dynamic_partitions_op_list";
pub const EMPTY_SUPER: &str = "unsparse_super_empty.img";

/// The update of one partition. Its entries are named after it.
pub struct Step {
    pub name: Vec<u8>,
    pub home: Home,
    /// The size of the new image.
    pub size: u64,
    pub method: Method,
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Home {
    Physical,
    /// Physical, and one of a pair, of which the current slot's is meant.
    Slotted,
    Logical,
    /// In super, and about to lose blocks that its update reads.
    Shrinking,
}

pub enum Method {
    Blocks {
        /// What the script checks afterwards.
        result: Option<Blocks>,
        incremental: Option<Incremental>,
    },
    /// One patch for the whole partition.
    Patch { source: Contents, target: Contents },
    /// The image as it is.
    Image,
}

pub struct Incremental {
    /// What the update leaves alone, and so `block_image_verify` does not look at.
    pub kept: Blocks,
    pub cache_bytes: u64,
}

pub struct Blocks {
    pub ranges: RangeSet,
    pub hash: Sha1,
}

pub struct Contents {
    pub size: u64,
    pub hash: Sha1,
}

fn or_abort(condition: &str, message: &str) -> String {
    format!("{condition} ||\n  abort(\"{message}\");\n")
}

pub fn write(devices: &[String], steps: &[Step], has_ops: bool) -> String {
    let mut script = device_check(devices);
    let mut steps = Vec::from_iter(steps);
    steps.sort_by_key(|step| !matches!(step.method, Method::Patch { .. }));
    script.extend(steps.iter().map(|step| step.checks()));
    // A lone partition checks its own room, and on a rerun may hold most of the cache itself.
    let needs = Vec::from_iter(steps.iter().filter_map(|step| step.cache_bytes()));
    if let Some(need @ 1..) = needs.iter().max().filter(|_| needs.len() > 1) {
        let message = format!("E3006: This update needs {need} bytes free in /cache.");
        script += &or_abort(&format!("apply_patch_space({need})"), &message);
    }
    let total: u64 = steps.iter().map(|step| step.size).sum();
    let (early, late): (Vec<&Step>, Vec<_>) = steps.into_iter().partition(|step| {
        step.home == Home::Shrinking || matches!(step.method, Method::Patch { .. })
    });
    script.extend(early.iter().map(|step| step.update(total)));
    if has_ops {
        let blobs =
            format!("package_extract_file(\"{OP_LIST}\"), package_extract_file(\"{EMPTY_SUPER}\")");
        script += &or_abort(
            &format!("update_dynamic_partitions({blobs})"),
            "Failed to update the layout of super.",
        );
    }
    script.extend(late.iter().map(|step| step.update(total)));
    script + "ui_print(\"Done.\");\n"
}

fn device_check(devices: &[String]) -> String {
    let names = Vec::from_iter(devices.iter().map(|name| escaped(name.as_bytes())));
    if names.is_empty() {
        return String::new();
    }
    let tests = names.iter().map(|name| {
        format!("getprop(\"ro.product.device\") == \"{name}\" || getprop(\"ro.build.product\") == \"{name}\"")
    });
    let message = format!(
        "E3004: This package is for {}; this device is \" + getprop(\"ro.product.device\") + \".",
        names.join(", ")
    );
    or_abort(&Vec::from_iter(tests).join(" ||\n  "), &message)
}

impl Step {
    /// None unless it builds on the old contents.
    fn cache_bytes(&self) -> Option<u64> {
        match &self.method {
            Method::Blocks { incremental, .. } => Some(incremental.as_ref()?.cache_bytes),
            Method::Patch { source, .. } => Some(source.size),
            Method::Image => None,
        }
    }

    fn path(&self) -> String {
        format!("/dev/block/by-name/{}", escaped(&self.name))
    }

    /// An expression that gives the block device.
    fn device(&self) -> String {
        match self.home {
            Home::Physical => format!("\"{}\"", self.path()),
            Home::Slotted => format!("add_slot_suffix(\"{}\")", self.path()),
            Home::Logical | Home::Shrinking => {
                format!("map_partition(\"{}\")", escaped(&self.name))
            }
        }
    }

    fn has(&self, Blocks { ranges, hash }: &Blocks) -> String {
        format!("range_sha1({}, \"{ranges}\") == \"{hash}\"", self.device())
    }

    fn block_call(&self, function: &str) -> String {
        let (device, name) = (self.device(), escaped(&self.name));
        format!(
            "{function}({device}, package_extract_file(\"{name}.transfer.list\"), \"{name}.new.dat.br\", \"{name}.patch.dat\")"
        )
    }

    fn patch_names(&self, target: &Contents, source: &Contents) -> String {
        let name = |Contents { size, hash }: &Contents| match self.home {
            Home::Slotted => format!("\"EMMC:\" + {} + \":{size}:{hash}\"", self.device()),
            _ => format!("\"EMMC:{}:{size}:{hash}\"", self.path()),
        };
        format!("{}, {}", name(target), name(source))
    }

    /// Android's error codes for system are in the thousands, and the others' in the two thousands.
    fn error(&self, code: u8) -> String {
        let thousands = if self.name == b"system" { 1 } else { 2 };
        format!("E{thousands}00{code}")
    }

    fn checks(&self) -> String {
        let (code, condition) = match &self.method {
            Method::Blocks {
                incremental: Some(Incremental { kept, .. }),
                ..
            } => {
                let verify = self.block_call("block_image_verify");
                let condition = match kept.ranges.is_empty() {
                    true => verify,
                    false => format!("{} &&\n  {verify}", self.has(kept)),
                };
                (self.error(0), condition)
            }
            Method::Patch { source, target } => {
                let names = self.patch_names(target, source);
                ("E3005".into(), format!("patch_partition_check({names})"))
            }
            _ => return String::new(),
        };
        let name = escaped(&self.name);
        let message = format!(
            "{code}: This update does not fit the {name} partition as it is now. Install a full package."
        );
        format!("ui_print(\"Verifying {name}...\");\n") + &or_abort(&condition, &message)
    }

    /// `total` is the size of all the images, of which this one gets its share of the bar.
    fn update(&self, total: u64) -> String {
        let (name, share) = (escaped(&self.name), self.size as f64 / total as f64);
        let mut script =
            format!("ui_print(\"Updating {name}...\");\nshow_progress({share:.6}, 0);\n");
        script += &self.writes();
        if matches!(self.home, Home::Logical | Home::Shrinking) {
            script += &format!("unmap_partition(\"{name}\");\n");
        }
        script + "set_progress(1.0);\n"
    }

    fn writes(&self) -> String {
        let name = escaped(&self.name);
        let failed = |code: &str| format!("{code}: Failed to update {name}.");
        match &self.method {
            Method::Blocks { result, .. } => {
                let wrong = format!(
                    "{}: {name} has unexpected contents after the update.",
                    self.error(2)
                );
                let check = result.as_ref().map(|it| or_abort(&self.has(it), &wrong));
                or_abort(
                    &self.block_call("block_image_update"),
                    &failed(&self.error(1)),
                ) + &check.unwrap_or_default()
            }
            Method::Patch { source, target } => {
                let names = self.patch_names(target, source);
                let call =
                    format!("patch_partition({names}, package_extract_file(\"{name}.img.p\"))");
                or_abort(&call, &failed("E3008"))
            }
            Method::Image => {
                let call = format!("package_extract_file(\"{name}.img\", {})", self.device());
                or_abort(&call, &failed(&self.error(1)))
            }
        }
    }
}
