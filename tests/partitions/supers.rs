//! Small super partitions, and short ways to change and describe them.

use edify::android::dynamic::{
    self, Device, Geometry, Group, Location, Metadata, Name, OpList, Placement, Super,
};
use edify::device::{Access, System};

use crate::support::model::Model;

pub const SUPER: &str = "/dev/block/by-name/super";
pub const GEOMETRY: Geometry = Geometry {
    copy_size: 4096,
    slots: 2,
    block_size: 4096,
};
/// Of slot 0.
pub const PRIMARY: usize = 12288;
pub const BACKUP: usize = PRIMARY + 2 * 4096;

/// Leaves system on blocks 8..18 and vendor on 20..26.
pub const FULL: &str = "remove_all_groups
    add_group main 196608
    add system main
    add vendor main
    resize system 40960
    resize vendor 24576";

/// Usable from block 8, and aligned to four blocks.
pub fn device(name: &str, blocks: u64) -> Device {
    Device {
        name: name.into(),
        size: blocks * 4096,
        first_sector: 64,
        alignment: 16384,
        alignment_offset: 0,
    }
}

/// One device of 64 blocks.
pub fn empty() -> Metadata {
    Metadata {
        geometry: GEOMETRY,
        header_flags: None,
        partitions: Vec::new(),
        groups: vec![Group {
            name: "default".into(),
            limit: 0,
        }],
        devices: vec![device("super", 64)],
    }
}

pub fn empty_image(metadata: &Metadata) -> Vec<u8> {
    [metadata.geometry.to_bytes(), metadata.to_bytes()].concat()
}

pub fn edited(metadata: &Metadata, ops: &str) -> Metadata {
    let ops = OpList::parse(ops.as_bytes()).unwrap();
    metadata.edited(&ops, Placement::Lowest).unwrap()
}

/// A phone whose devices hold `metadata` in every slot.
pub fn phone_with(metadata: &Metadata, command_line: &str) -> Model {
    let phone = Model::blank();
    phone.put("/proc/cmdline", command_line);
    for device in &metadata.devices {
        let path = format!("/dev/block/by-name/{}", device.name);
        phone.put(&path, vec![0xee; device.size as usize]);
    }
    open(&phone).format(metadata).unwrap();
    phone.recounted()
}

pub fn installed() -> Model {
    phone_with(&edited(&empty(), FULL), "")
}

pub fn flip(phone: &Model, offsets: &[usize]) {
    let mut image = phone.get(SUPER);
    offsets.iter().for_each(|&offset| image[offset] ^= 0x40);
    phone.put(SUPER, image);
}

pub fn open(system: &dyn System) -> Super {
    Super::open(system, &Location::find(system), Access::Update).unwrap()
}

pub fn update(system: &dyn System, ops: &str) -> Result<(), String> {
    let updated = OpList::parse(ops.as_bytes()).and_then(|ops| dynamic::update(system, &ops, None));
    updated.map_err(|error| error.to_string())
}

pub fn map(system: &dyn System, name: &str) -> Result<String, String> {
    let node = dynamic::map(system, name.as_bytes()).map_err(|error| error.to_string())?;
    Ok(node.to_str().unwrap().to_owned())
}

/// A partition's extents in blocks, as `8..10 1:8..9`. A prefix names any device but the first.
pub fn extents(system: &dyn System, name: &str) -> String {
    let metadata = open(system).read().unwrap();
    let extents = metadata
        .partition(&Name::from(name))
        .unwrap()
        .extents
        .iter();
    let shown = extents.map(|extent| {
        let blocks = extent.sectors.start / 8..extent.sectors.end / 8;
        match extent.device.unwrap() {
            0 => format!("{blocks:?}"),
            device => format!("{device}:{blocks:?}"),
        }
    });
    Vec::from_iter(shown).join(" ")
}
