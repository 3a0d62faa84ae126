//! Seeded incremental updates that keep the generator's promises, and are otherwise as awkward as can be.

use std::collections::BTreeMap;

use edify::blocks::RangeSet;
use fastrand::Rng;

use super::package::{Zip, patch, random_bytes, sha1};

#[derive(Clone)]
pub struct Incremental {
    pub old: Vec<u8>,
    pub new: Vec<u8>,
    pub list: String,
    pub new_data: Vec<u8>,
    pub patches: Vec<u8>,
    pub stash_blocks: u64,
    /// The blocks that `new`, `zero` and `erase` write.
    pub filled: Vec<usize>,
    /// Those of `erase`, which `new` shows as zeros.
    pub erased: Vec<usize>,
}

struct Step {
    verb: &'static str,
    source: Vec<usize>,
    target: Vec<usize>,
}

fn ranges(blocks: impl IntoIterator<Item = usize>) -> RangeSet {
    blocks.into_iter().map(|block| block as u64).collect()
}

fn gather(image: &[u8], blocks: &[usize]) -> Vec<u8> {
    blocks
        .iter()
        .map(|block| &image[block * 4096..][..4096])
        .collect::<Vec<_>>()
        .concat()
}

fn steps(rng: &mut Rng, size: usize) -> Vec<Step> {
    let mut targets: Vec<usize> = (0..size).collect();
    for _ in 0..rng.usize(..4) {
        targets.swap(rng.usize(..size), rng.usize(..size));
    }
    // A shift makes one long chain that closes into a cycle. A small one makes steps overlap themselves.
    let (shape, shift) = (rng.u8(..3), rng.usize(1..6));
    let (mut steps, mut rest) = (Vec::new(), &targets[..]);
    while !rest.is_empty() {
        let target = rest
            .split_off(..rng.usize(1..=4).min(rest.len()))
            .unwrap()
            .to_vec();
        let verbs = [
            "move", "move", "move", "move", "move", "bsdiff", "bsdiff", "bsdiff", "new", "zero",
            "erase",
        ];
        let verb = verbs[rng.usize(..if shape == 0 { 9 } else { verbs.len() })];
        let count = match verb {
            "move" => target.len(),
            "bsdiff" => rng.usize(1..=4),
            _ => 0,
        };
        let start = if shape < 2 {
            target[0] + shift
        } else {
            rng.usize(..size)
        };
        let stride = if rng.u8(..5) == 0 { 2 } else { 1 };
        let source = (0..count)
            .map(|index| (start + index * stride) % size)
            .collect();
        steps.push(Step {
            verb,
            source,
            target,
        });
    }
    match rng.u8(..4) {
        0 => rng.shuffle(&mut steps),
        1 => steps.reverse(),
        _ => {}
    }
    steps
}

/// Each step overwrites what the one before it read.
fn chain(rng: &mut Rng, size: usize) -> Vec<Step> {
    let step = |block| {
        let (verb, source) = match block + 1 < size {
            true => (["move", "bsdiff"][rng.usize(..2)], vec![block + 1]),
            false => ("new", Vec::new()),
        };
        Step {
            verb,
            source,
            target: vec![block],
        }
    };
    (0..size).map(step).collect()
}

/// Repeated blocks give repeated stash ids, and targets that happen to be right already.
fn image(rng: &mut Rng, size: usize) -> Vec<u8> {
    let common = random_bytes(rng, 4096);
    let block = |_| match rng.u8(..6) {
        0 => common.clone(),
        _ => random_bytes(rng, 4096),
    };
    (0..size).map(block).collect::<Vec<_>>().concat()
}

/// A first block with as much of an ext4 superblock as tells one filesystem, and its mounts, from another.
pub fn superblock(uuid: u8, mounts: u8) -> Vec<u8> {
    let mut block = vec![0; 4096];
    block[1024 + 0x34..][..6].copy_from_slice(&[mounts, 0, 0xff, 0xff, 0x53, 0xef]);
    block[1024 + 0x68] = uuid;
    block
}

impl Incremental {
    pub fn random(rng: &mut Rng, size: usize) -> Self {
        let (old, steps) = (image(rng, size), steps(rng, size));
        Self::of_steps(rng, old, &steps, &[])
    }

    /// An update of a filesystem: `new` replaces the first of its two superblocks with the second, no
    /// line names block 1, and free blocks are erased first. If it `is_chain`, it needs no stash.
    pub fn of_filesystem(
        rng: &mut Rng,
        size: usize,
        [old, new]: [&[u8]; 2],
        is_chain: bool,
    ) -> Self {
        let mut steps = if is_chain {
            chain(rng, size - 3)
        } else {
            steps(rng, size - 3)
        };
        for step in &mut steps {
            step.source
                .iter_mut()
                .chain(&mut step.target)
                .for_each(|block| *block += 2);
        }
        let fill = |verb, block| Step {
            verb,
            source: Vec::new(),
            target: vec![block],
        };
        steps.insert(rng.usize(..=steps.len()), fill("new", 0));
        steps.insert(0, fill("erase", size - 1));
        let old = [old, &image(rng, size - 1)].concat();
        Self::of_steps(rng, old, &steps, new)
    }

    fn of_steps(rng: &mut Rng, old: Vec<u8>, steps: &[Step], superblock: &[u8]) -> Self {
        let size: usize = steps.iter().map(|step| step.target.len()).sum();
        let mut update = Self {
            new: old.clone(),
            old,
            list: String::new(),
            new_data: Vec::new(),
            patches: Vec::new(),
            stash_blocks: 0,
            filled: Vec::new(),
            erased: Vec::new(),
        };
        let writer = |block: usize| {
            steps
                .iter()
                .position(|step| step.target.contains(&block))
                .unwrap()
        };
        // The positions in a reader's source that an earlier step overwrites.
        let stashed = |reader: usize, by: usize| -> Vec<usize> {
            let source = &steps[reader].source;
            (0..source.len())
                .filter(|&position| by < reader && writer(source[position]) == by)
                .collect()
        };
        let blocks_at = |reader: usize, positions: &[usize]| -> Vec<usize> {
            positions
                .iter()
                .map(|&position| steps[reader].source[position])
                .collect()
        };
        // Each live stash's users and size.
        let mut live: BTreeMap<String, (usize, usize)> = BTreeMap::new();
        for (index, step) in steps.iter().enumerate() {
            for blocks in (0..steps.len()).map(|reader| blocks_at(reader, &stashed(reader, index)))
            {
                if !blocks.is_empty() {
                    let id = sha1(gather(&update.old, &blocks));
                    update.list += &format!("stash {id} {}\n", ranges(blocks.clone()));
                    live.entry(id).or_insert((0, blocks.len())).0 += 1;
                }
            }
            let direct: Vec<usize> = (0..step.source.len())
                .filter(|&position| writer(step.source[position]) >= index)
                .collect();
            let mut source = step.source.len().to_string();
            source += &match direct.len() {
                0 => " -".to_owned(),
                all if all == step.source.len() => format!(" {}", ranges(step.source.clone())),
                _ => format!(
                    " {} {}",
                    ranges(blocks_at(index, &direct)),
                    ranges(direct.clone())
                ),
            };
            let overlaps = step.source.iter().any(|block| step.target.contains(block));
            let held = live.values().map(|(_, size)| size).sum::<usize>()
                + if overlaps { step.source.len() } else { 0 };
            update.stash_blocks = update.stash_blocks.max(held as u64);
            let mut frees = String::new();
            for positions in (0..index)
                .map(|by| stashed(index, by))
                .filter(|positions| !positions.is_empty())
            {
                let id = sha1(gather(&update.old, &blocks_at(index, &positions)));
                source += &format!(" {id}:{}", ranges(positions));
                live.get_mut(&id).unwrap().0 -= 1;
                if live[&id].0 == 0 {
                    live.remove(&id);
                    frees += &format!("free {id}\n");
                }
            }
            update.add(rng, step, &source, superblock);
            update.list += &frees;
        }
        update.list = format!("4\n{size}\n0\n{}\n{}", update.stash_blocks, update.list);
        update
    }

    fn add(&mut self, rng: &mut Rng, step: &Step, source: &str, superblock: &[u8]) {
        let (old, target) = (gather(&self.old, &step.source), ranges(step.target.clone()));
        let result = match step.verb {
            "move" => old.clone(),
            "new" if step.target == [0] && !superblock.is_empty() => superblock.to_vec(),
            "bsdiff" | "new" => random_bytes(rng, step.target.len() * 4096),
            _ => vec![0; step.target.len() * 4096],
        };
        self.list += &match step.verb {
            "move" => format!("move {} {target} {source}\n", sha1(&old)),
            "bsdiff" => {
                let (offset, patch) = (self.patches.len(), patch(&old, &result));
                self.patches.extend(&patch);
                format!(
                    "bsdiff {offset} {} {} {} {target} {source}\n",
                    patch.len(),
                    sha1(&old),
                    sha1(&result)
                )
            }
            verb => {
                self.filled.extend(&step.target);
                self.erased
                    .extend(step.target.iter().filter(|_| verb == "erase"));
                self.new_data
                    .extend(if verb == "new" { &result[..] } else { &[] });
                format!("{verb} {target}\n")
            }
        };
        for (block, data) in step.target.iter().zip(result.chunks(4096)) {
            self.new[block * 4096..][..4096].copy_from_slice(data);
        }
    }
}

/// A package that verifies every partition and then updates each, as generated ones do.
pub fn package(updates: &[(&str, &Incremental)]) -> Zip {
    package_with(updates, "")
}

/// The same, with further statements at the end of the script.
pub fn package_with(updates: &[(&str, &Incremental)], ending: &str) -> Zip {
    let stash = updates
        .iter()
        .map(|(_, update)| update.stash_blocks * 4096)
        .max()
        .unwrap();
    let mut script = format!("apply_patch_space({stash}) || abort(\"E3006: no room\");\n");
    for function in ["block_image_verify", "block_image_update"] {
        for (name, _) in updates {
            let entries = format!("package_extract_file({name}.list), {name}.new, {name}.patch");
            script += &format!(
                "{function}(\"/dev/block/by-name/{name}\", {entries}) || abort(\"E1001: {name}\");\n"
            );
        }
    }
    updates
        .iter()
        .fold(Zip::script(script + ending), |zip, (name, update)| {
            zip.stored(&format!("{name}.list"), &update.list)
                .stored(&format!("{name}.new"), &update.new_data)
                .stored(&format!("{name}.patch"), &update.patches)
        })
}
