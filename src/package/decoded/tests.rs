//! Streams written bit by bit (RFC 7932), whose pieces mean something else alone than in the stream.

use std::io::Read;
use std::sync::{Arc, Mutex};

use crate::package::{LooseFile, Package};
use crate::support::compression::index::{Index, TRAILER, header};
use crate::support::compression::piece::Piece;
use crate::support::parallel::Resources;

const WINDOW_BITS: u8 = 18;
const CORES: Resources = Resources {
    threads: 3,
    memory: 8 << 20,
};

/// Values with their widths in bits, filled up to a whole byte.
fn bits(fields: &[&[(u32, u32)]]) -> Vec<u8> {
    let spread = |&(value, width): &(u32, u32)| (0..width).map(move |at| (value >> at & 1) as u8);
    let bits = Vec::from_iter(fields.concat().iter().flat_map(spread));
    let byte = |bits: &[u8]| bits.iter().rfold(0, |byte, bit| byte << 1 | bit);
    bits.chunks(8).map(byte).collect()
}

fn plain(data: &[u8]) -> Vec<u8> {
    let header = bits(&[&[(0, 3), (data.len() as u32 - 1, 16), (1, 1)]]);
    [&header, data].concat()
}

/// A prefix code with one symbol, which then takes no bits.
fn only(symbol: u32, width: u32) -> [(u32, u32); 2] {
    [(1, 4), (symbol, width)]
}

const EMPTY_METADATA: [(u32, u32); 1] = [(0b110, 6)];

/// A metablock that copies four bytes, from the last distance if none is given.
fn copy(distance: Option<u32>) -> Vec<u8> {
    let number = distance.unwrap_or(1) + 3;
    let width = number.ilog2() - 1;
    let code = 16 + 2 * (width - 1) + (number >> width & 1);
    let (command, width) = distance.map_or((2, 0), |_| (130, width));
    let start = [(0, 3), (3, 16), (0, 14)];
    let codes = [only(0, 8), only(command, 10), only(code, 6)].concat();
    bits(&[&start, &codes, &[(number, width)], &EMPTY_METADATA])
}

/// A metablock that gives `0` after a zero byte or at the start, and else `1`.
fn literal_by_context() -> Vec<u8> {
    let start = [(0, 3), (0, 16), (0, 12)];
    let two_codes = [(1, 4), (0, 1), (0b10_0101, 6)];
    let map = [(u32::MAX - 1, 32), (u32::MAX, 32), (0, 2)];
    let codes = [only(0x30, 8), only(0x31, 8), only(8, 10), only(0, 6)].concat();
    bits(&[&start, &two_codes, &map, &codes, &EMPTY_METADATA])
}

/// Starts as an independent piece does.
fn piece(text: &[u8], rest: &[u8]) -> Vec<u8> {
    [&plain(&text[..2]), &plain(&text[2..]), rest].concat()
}

fn stream(pieces: &[Vec<u8>]) -> Vec<u8> {
    [&header(WINDOW_BITS)[..], &pieces.concat(), &[TRAILER]].concat()
}

fn index(stream: &[u8], pieces: &[Vec<u8>]) -> String {
    let index = Index {
        crc: crc32fast::hash(stream),
        window_bits: WINDOW_BITS,
        lengths: pieces.iter().map(|piece| piece.len() as u32).collect(),
    };
    index.to_string()
}

#[derive(Debug, PartialEq)]
struct Seen {
    result: Result<Vec<u8>, String>,
    /// Where each read of the stream began.
    reads: Vec<u64>,
}

impl Seen {
    fn passes(&self) -> usize {
        self.reads.iter().filter(|&&offset| offset == 0).count()
    }
}

/// The two CRCs are what the zip states.
fn decode_stating(stream: &[u8], index: &str, crcs: [u32; 2], resources: Resources) -> Seen {
    let reads = Arc::new(Mutex::new(Vec::new()));
    let file = |name: &str, data: &[u8], crc, reads: Arc<Mutex<Vec<u64>>>| {
        let data = data.to_vec();
        LooseFile {
            name: name.into(),
            size: data.len() as u64,
            crc,
            read_at: Box::new(move |buffer, offset| {
                reads.lock().unwrap().push(offset);
                (&data[offset as usize..]).read(buffer)
            }),
        }
    };
    let files = vec![
        file("a.br", stream, crcs[0], reads.clone()),
        file("a.br.index", index.as_bytes(), crcs[1], Arc::default()),
    ];
    let package = Package::assembled(None, files).unwrap();
    let read_all = |decoded: &mut (dyn Read + Send)| {
        let mut data = Vec::new();
        decoded.read_to_end(&mut data).map(|_| data)
    };
    let decoded = package.decode(package.entry(b"a.br").unwrap(), resources, read_all);
    Seen {
        result: decoded.unwrap().0.map_err(|error| error.to_string()),
        reads: reads.lock().unwrap().clone(),
    }
}

fn decode(stream: &[u8], index: &str, resources: Resources) -> Seen {
    let crcs = [stream, index.as_bytes()].map(crc32fast::hash);
    decode_stating(stream, index, crcs, resources)
}

fn sound_pieces() -> Vec<Vec<u8>> {
    let copies = [copy(Some(5)), copy(None)].concat();
    vec![piece(b"abcde", &copies), piece(b"fghij", &copies)]
}

const SOUND_TEXT: &[u8] = b"abcdeabcdeabcfghijfghijfgh";

#[test]
fn independent_pieces_are_read_one_by_one_in_a_single_pass() {
    let pieces = [(); 10].map(|()| sound_pieces()).concat();
    let stream = stream(&pieces);
    let seen = decode(&stream, &index(&stream, &pieces), CORES);
    assert_eq!(seen.result, Ok(SOUND_TEXT.repeat(10)));
    let starts = (0..=20).map(|count| 2 + count * pieces[0].len() as u64);
    assert_eq!(seen.reads, Vec::from_iter([0].into_iter().chain(starts)));
}

#[test]
fn one_core_or_little_memory_means_the_serial_decoder() {
    let (pieces, stream) = (sound_pieces(), stream(&sound_pieces()));
    for (threads, memory) in [(0, 8 << 20), (1, 8 << 20), (8, 2 << WINDOW_BITS)] {
        let resources = Resources { threads, memory };
        let seen = decode(&stream, &index(&stream, &pieces), resources);
        assert_eq!((seen.result, seen.reads), (Ok(SOUND_TEXT.into()), vec![0]));
    }
}

#[test]
fn a_stale_or_damaged_index_is_not_even_tried() {
    let (pieces, stream) = (sound_pieces(), stream(&sound_pieces()));
    let sound = index(&stream, &pieces);
    let serial = Seen {
        result: Ok(SOUND_TEXT.into()),
        reads: vec![0],
    };
    for index in [
        index(b"the stream that was replaced", &pieces),
        index(&stream, &pieces[1..]),
        sound.replace("index 1", "index 2"),
        sound.replace("window 18", "window 30"),
        sound.clone() + "0\n",
        sound.clone() + "4294967295\n",
        sound[..20].into(),
        String::new(),
    ] {
        assert_eq!(decode(&stream, &index, CORES), serial, "{index}");
    }
    let crcs = [crc32fast::hash(&stream), 0];
    assert_eq!(decode_stating(&stream, &sound, crcs, CORES), serial);
}

#[test]
fn a_piece_that_depends_on_the_stream_gives_what_the_stream_means() {
    let cut = piece(b"inner", b"");
    let outer = plain(&[b"x", &cut[..]].concat());
    let swallows_trailer = bits(&[&[(0b0_1101, 5), (1, 2), (0, 8)]]);
    let overflows = plain(&[b'w'; 1 << 16]).repeat(4);
    let cases: [(&str, Vec<Vec<u8>>, _); 8] = [
        (
            "a copy from the piece before, which alone is a word",
            vec![piece(b"klm", &copy(Some(7)))],
            b"klmjfgh".into(),
        ),
        (
            "a word, which alone is another",
            vec![piece(b"klm", &copy(Some(30)))],
            b"klmtime".into(),
        ),
        (
            "the last distance, which alone is 4",
            vec![piece(b"klmnop", &copy(None))],
            b"klmnoplmno".into(),
        ),
        (
            "a literal whose context is the piece before",
            vec![literal_by_context()],
            b"1".into(),
        ),
        (
            "a cut within a metablock",
            vec![piece(b"klm", &outer[..4]), cut.clone()],
            [b"klmx", &cut[..]].concat(),
        ),
        (
            "the stream's end, and then more",
            vec![piece(b"klm", &[TRAILER]), cut.clone()],
            b"klm".into(),
        ),
        (
            "a last metablock that lacks one byte",
            vec![piece(b"klm", &swallows_trailer), cut.clone()],
            b"klm".into(),
        ),
        (
            "more than a window",
            vec![piece(b"klm", &overflows)],
            [&b"klm"[..], &[b'w'; 4 << 16]].concat(),
        ),
    ];
    for (case, last, text) in cases {
        let pieces = [sound_pieces(), last].concat();
        let stream = stream(&pieces);
        let expected = Ok([SOUND_TEXT, &text].concat());
        assert!(decode(&stream, "", CORES).result == expected, "{case}");
        let seen = decode(&stream, &index(&stream, &pieces), CORES);
        assert!(seen.result == expected, "{case}");
        assert_eq!(seen.passes(), 2, "{case}");
    }
}

#[test]
fn no_changed_bit_and_no_cut_makes_the_decoders_disagree() {
    let pieces = sound_pieces();
    let sound = stream(&pieces);
    let agree = |stream: &[u8], pieces: &[Vec<u8>]| {
        let indexed = decode(stream, &index(stream, pieces), CORES);
        assert_eq!(indexed.result, decode(stream, "", CORES).result);
    };
    for bit in 0..8 * sound.len() {
        let mut stream = sound.clone();
        stream[bit / 8] ^= 1 << (bit % 8);
        agree(&stream, &pieces);
    }
    let joined = pieces.concat();
    for cut in 1..joined.len() {
        agree(&sound, &[joined[..cut].into(), joined[cut..].into()]);
    }
}

#[test]
fn a_piece_of_several_parts_needs_no_second_pass() {
    let text = Vec::from_iter((0..200_000u32).map(|at| (at % 251) as u8));
    let long = Vec::from_iter(text.chunks(2).flat_map(plain));
    let pieces = [vec![long], sound_pieces()].concat();
    let stream = stream(&pieces);
    let seen = decode(&stream, &index(&stream, &pieces), CORES);
    assert!(seen.result == Ok([&text, SOUND_TEXT].concat()));
    assert_eq!(seen.passes(), 1);
    assert!(seen.reads.contains(&(2 + (256 << 10))));
}

#[test]
fn how_a_piece_is_cut_into_parts_changes_nothing() {
    let overflows = plain(&[b'w'; 1 << 16]).repeat(4);
    for (compressed, expected) in [
        (sound_pieces().remove(0), Some(&SOUND_TEXT[..13])),
        (piece(b"klm", &copy(Some(7))), None),
        (piece(b"klmnop", &copy(None)), None),
        (piece(b"klm", &[TRAILER, 0]), None),
        (piece(b"klm", &overflows), None),
    ] {
        for size in 3..40 {
            let parts = Vec::from_iter(compressed.chunks(size).map(Vec::from));
            let piece = Piece::default().decode(&parts, WINDOW_BITS);
            assert_eq!(piece.as_ref().map(Piece::decoded), expected, "{size}");
        }
    }
}

#[test]
fn the_crc_is_still_checked() {
    let (pieces, sound) = (sound_pieces(), stream(&sound_pieces()));
    let (index, mut damaged) = (index(&sound, &pieces), sound.clone());
    damaged[5] = b'X';
    let crcs = [&sound, index.as_bytes()].map(crc32fast::hash);
    let seen = decode_stating(&damaged, &index, crcs, CORES);
    assert_eq!(seen.passes(), 1);
    let error = seen.result.unwrap_err();
    assert!(
        error.starts_with("a.br is damaged in the package: its CRC is"),
        "{error}"
    );
}
