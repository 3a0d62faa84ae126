#![no_main]

use edify::android::dynamic::{Metadata, OpList, Placement};
use edify::android::fec::{Footer, Parity, Verity, parse_vbmeta};
use edify::android::properties;
use edify::host::image::Image;
use sha2::{Digest, Sha256};

const SIZE: u64 = 1 << 24;

/// Lays out an empty-super image from a geometry, a header and tables, with right checksums.
fn super_image(data: &[u8]) -> Option<Vec<u8>> {
    let (geometry, rest) = data.split_at_checked(52)?;
    let (header, tables) = rest.split_at_checked(128)?;
    let (mut geometry, mut header) = (geometry.to_vec(), header.to_vec());
    header[44..48].copy_from_slice(&(tables.len() as u32).to_le_bytes());
    header[48..80].copy_from_slice(&Sha256::digest(tables));
    for (structure, field) in [(&mut geometry, 8..40), (&mut header, 12..44)] {
        structure[field.clone()].fill(0);
        let checksum = Sha256::digest(&structure);
        structure[field].copy_from_slice(&checksum);
    }
    geometry.resize(4096, 0);
    Some([&geometry, &header, tables].concat())
}

fn edit_super(data: &[u8]) -> Option<()> {
    let metadata = Metadata::parse_empty_image(&super_image(data)?, 0).ok()?;
    let ops = OpList::parse(b"add_group g 0\nadd p g\nresize p 8192").ok()?;
    metadata
        .edited(&ops, Placement::HalfPerSlot)
        .ok()?
        .to_bytes();
    Some(())
}

libfuzzer_sys::fuzz_target!(|data: &[u8]| {
    let _ = properties::find_in_area(data, b"ro.a");
    edit_super(data);
    let _ = Parity::parse(data, SIZE);
    let _ = Verity::parse(data, 100, 200);
    if let Some((tail, vbmeta)) = data.split_at_checked(64)
        && let Ok(Some(footer)) = Footer::parse(tail, SIZE)
    {
        let _ = parse_vbmeta(vbmeta, &footer);
    }
    if let Ok(image) = Image::from_bytes(data.to_vec()) {
        let _ = image.read_up_to(&mut [0; 512], image.size() / 2);
    }
});
