//! The oldest form of the store: a flat area that programs inherit as an open descriptor.

use std::hint::black_box;

use super::area::{FLAT, FLAT_HEADER, MAGIC, NAME_ROOM, VALUE_ROOM};

const SIZE: usize = 32768;
const FIRST_RECORD: usize = 1024;
const RECORD: usize = NAME_ROOM + 4 + VALUE_ROOM;
const MAX_PROPERTIES: usize = 247;

/// The environment variable that gives the descriptor and the area's size.
pub fn variable() -> String {
    // TWRP hides the real store from a binary that contains this name in one piece.
    black_box(["ANDROID", "PROPERTY", "WORKSPACE"]).join("_")
}

/// The variable's value for a program that has an [`area`] as its standard input.
pub fn on_standard_input() -> String {
    format!("0,{SIZE}")
}

pub fn may_be_name(word: &[u8]) -> bool {
    word.len() < NAME_ROOM
        && word.first().is_some_and(u8::is_ascii_lowercase)
        && word.contains(&b'.')
}

/// Leaves out what the form has no room for.
pub fn area<'a>(properties: impl Iterator<Item = (&'a [u8], Vec<u8>)>) -> Vec<u8> {
    let mut area = vec![0; SIZE];
    let mut put = |at: usize, bytes: &[u8]| area[at..][..bytes.len()].copy_from_slice(bytes);
    let fitting =
        properties.filter(|(name, value)| name.len() < NAME_ROOM && value.len() < VALUE_ROOM);
    for (index, (name, value)) in fitting.take(MAX_PROPERTIES).enumerate() {
        let record = FIRST_RECORD + index * RECORD;
        put(0, &(index as u32 + 1).to_le_bytes());
        let listing = ((name.len() << 24 | record) as u32).to_le_bytes();
        put(FLAT_HEADER + 4 * index, &listing);
        // Android 4.4 starts its list four words early, and so would miss the last four.
        put(FLAT_HEADER - 16 + 4 * (index % 4), &listing);
        put(record, name);
        put(
            record + NAME_ROOM,
            &((value.len() as u32) << 24).to_le_bytes(),
        );
        put(record + NAME_ROOM + 4, &value);
    }
    put(8, &MAGIC.to_le_bytes());
    put(12, &FLAT.to_le_bytes());
    area
}

#[test]
fn an_area_reads_back_as_far_as_it_has_room() {
    let names = Vec::from_iter((0..300).map(|number| format!("ro.key{number}")));
    let area = area(
        names
            .iter()
            .map(|name| (name.as_bytes(), name.to_uppercase().into())),
    );
    let find = |name: &str| super::find_in_area(&area, name.as_bytes()).unwrap();
    assert_eq!(
        [find("ro.key246"), find("ro.key247")],
        [Some(b"RO.KEY246".to_vec()), None]
    );
}

#[test]
fn a_list_that_is_read_four_words_early_is_whole_too() {
    for count in [4, 5, 11] {
        let area = area(std::iter::repeat_n((&b"ro.a"[..], Vec::new()), count));
        let list = |start: usize| {
            std::collections::BTreeSet::from_iter(area[start..].chunks(4).take(count))
        };
        assert_eq!(list(FLAT_HEADER - 16), list(FLAT_HEADER));
    }
}
