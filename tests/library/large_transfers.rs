//! Transfers that are too large for the memory budget, and so are made twice, in pieces.

use std::io::Read;

use fastrand::Rng;

use crate::support::model::{Disk, Fate, Model, Operation, PACKAGE};
use crate::support::package::{Zip, random_bytes, sha1};

const BLOCK: usize = 4096;
const BLOCKS: usize = 600;
const SYSTEM: &str = "/dev/block/by-name/system";

struct Case {
    old: Vec<u8>,
    result: Vec<u8>,
    source_hash: String,
    patch: Vec<u8>,
}

fn bzip2(data: &[u8]) -> Vec<u8> {
    let mut stream = Vec::new();
    let mut encoder = bzip2::read::BzEncoder::new(data, bzip2::Compression::fast());
    encoder.read_to_end(&mut stream).unwrap();
    stream
}

impl Case {
    /// The patch jumps about in a source of two ranges and past its ends, and changes one byte in `spacing`.
    fn new(spacing: usize) -> Self {
        let rng = &mut Rng::with_seed(spacing as u64);
        let old = random_bytes(rng, BLOCKS * BLOCK);
        let source = [&old[301 * BLOCK..], &old[..298 * BLOCK]].concat();
        let [mut result, mut control, mut differences, mut extra] = [const { Vec::new() }; 4];
        let (size, mut position) = (500 * BLOCK, 0);
        while result.len() < size {
            let changed = rng.usize(..90_000).min(size - result.len());
            let added = rng.usize(..300).min(size - result.len() - changed);
            for at in position..position + changed as i64 {
                let old = usize::try_from(at).ok().and_then(|at| source.get(at));
                let difference = if rng.usize(..spacing) == 0 {
                    rng.u8(..)
                } else {
                    0
                };
                differences.push(difference);
                result.push(difference.wrapping_add(*old.unwrap_or(&0)));
            }
            extra.extend(random_bytes(rng, added));
            result.extend(&extra[extra.len() - added..]);
            let jump = rng.i64(-100_000..source.len() as i64) - position - changed as i64;
            let sign = u64::from(jump < 0) << 63;
            control.extend(
                [changed as u64, added as u64, jump.unsigned_abs() | sign]
                    .map(u64::to_le_bytes)
                    .concat(),
            );
            position += changed as i64 + jump;
        }
        let streams = [control, differences, extra].map(|stream| bzip2(&stream));
        let header = [streams[0].len(), streams[1].len(), size].map(|it| (it as u64).to_le_bytes());
        Self {
            patch: [b"BSDIFF40".to_vec(), header.concat(), streams.concat()].concat(),
            source_hash: sha1(source),
            old,
            result,
        }
    }

    fn disk(&self) -> Disk {
        let (length, source, result) = (self.patch.len(), &self.source_hash, sha1(&self.result));
        let list = format!(
            "4\n500\n0\n597\nbsdiff 0 {length} {source} {result} 4,400,600,3,303 597 4,301,600,0,298\n"
        );
        let script = format!(
            "block_image_update(\"{SYSTEM}\", package_extract_file(list), new, patch) || abort();"
        );
        let zip = Zip::script(script)
            .stored("list", list)
            .stored("new", "")
            .stored("patch", &self.patch);
        Disk::default()
            .with_file(PACKAGE, zip.bytes())
            .with_partition("system", &self.old)
    }

    fn expected(&self) -> Vec<u8> {
        let (first, second) = self.result.split_at(200 * BLOCK);
        [
            &self.old[..3 * BLOCK],
            second,
            &self.old[303 * BLOCK..400 * BLOCK],
            first,
        ]
        .concat()
    }
}

#[test]
fn the_result_is_the_same_whatever_the_budget() {
    // The denser patch does not fit what may be kept, and the largest budget holds everything whole.
    for case in [Case::new(500), Case::new(8)] {
        for (threads, memory) in [(0, 1 << 20), (2, 8 << 20), (2, 64 << 20)] {
            let (model, mut options) = (Model::new(case.disk()), Model::options());
            (options.resources.threads, options.resources.memory) = (threads, memory);
            let seen = model.install(&options);
            assert_eq!(seen.status, 0, "{seen:?}");
            assert!(model.disk().partition("system") == case.expected());
        }
    }
}

#[test]
fn nothing_of_a_wrong_result_is_written() {
    let mut case = Case::new(500);
    *case.result.last_mut().unwrap() ^= 1;
    let model = Model::new(case.disk());
    let seen = model.install(&Model::options());
    assert!(
        seen.status == 7 && seen.screen().contains("gives a wrong result"),
        "{seen:?}"
    );
    assert!(model.disk().partition("system") == case.old);
}

#[test]
fn a_piece_that_comes_out_differently_the_second_time_is_not_written() {
    let case = Case::new(500);
    let mut has_written = false;
    // Once the writing has begun, reads only claim to have happened.
    let model = Model::watched(case.disk(), move |event| {
        has_written |= event.operation == Operation::Write && event.path.starts_with("/dev");
        match event.operation {
            Operation::Read if has_written => Fate::Omitted,
            _ => Fate::Happens,
        }
    });
    let seen = model.install(&Model::options());
    assert!(
        seen.status == 7 && seen.screen().contains("changed between two reads"),
        "{seen:?}"
    );
    let (disk, expected) = (model.disk(), case.expected());
    let allowed = case.old.chunks(BLOCK).zip(expected.chunks(BLOCK));
    let mut blocks = disk.partition("system").chunks(BLOCK).zip(allowed);
    assert!(blocks.all(|(found, (old, new))| found == old || found == new));

    let rerun = Model::new(disk.clone());
    assert_eq!(rerun.install(&Model::options()).status, 0);
    assert!(rerun.disk().partition("system") == expected);
}
