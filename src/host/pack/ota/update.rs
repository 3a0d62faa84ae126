//! The entries that update one partition.

use std::fs::File;
use std::io::Write;
use std::ops::Range;

use anyhow::{Context, Result, ensure};

use super::abilities::Abilities;
use super::bsdiff::Format;
use super::draft::{Draft, Patch, Transfer};
use super::script::{Blocks, Contents, Home, Incremental, Method, Step};
use super::survey::{self, Fate, Source};
use super::writer::{List, Material};
use super::{block_count, delta, new_data, order, read_blocks, resources, similar};
use crate::blocks::{BLOCK, BlockSet, RangeSet, TransferList, first_irregular_line};
use crate::host::image::Image;
use crate::host::pack::archive::{Content, Destination, Entries, Entry};
use crate::host::terminal::progress_bar;
use crate::support::compression::index;
use crate::support::digest::{Hasher, Sha1};
use crate::support::parallel;
use crate::support::text::shown_path;

/// The most blocks that a transfer writes. It reads at most twice as many.
const MAX_TRANSFER_BLOCKS: u64 = 1024;
/// The largest image that is patched in one piece, which the device does in memory.
const MAX_WHOLE_PATCH: u64 = 64 << 20;

pub struct Builder<'a> {
    pub destination: &'a Destination,
    /// What one partition's update may keep in the cache.
    pub cache_bytes: u64,
    pub abilities: Abilities,
    pub entries: Entries,
}

/// The part of a block update that is settled before the new data is written.
#[derive(Default)]
struct Plan {
    list: List,
    new: BlockSet,
    zero: RangeSet,
    incremental: Option<Incremental>,
}

impl Builder<'_> {
    pub fn add(
        &mut self,
        name: Vec<u8>,
        home: Home,
        target: Image,
        source: Option<&Image>,
    ) -> Result<Step> {
        let (size, path) = (target.size(), shown_path(target.path()));
        // A transfer list writes whole blocks, so it would go past the end of any other image.
        let method = if size % BLOCK == 0 {
            self.add_blocks(&name, &target, source)
        } else {
            self.add_whole(&name, target, source)
        };
        let method = method.with_context(|| format!("cannot pack {path}"))?;
        Ok(Step {
            name,
            home,
            size,
            method,
        })
    }

    fn insert(&mut self, name: &[u8], ending: &str, entry: Entry) {
        self.entries
            .insert([name, ending.as_bytes()].concat(), entry);
    }

    fn add_whole(&mut self, name: &[u8], target: Image, source: Option<&Image>) -> Result<Method> {
        // The names that patches go by have colons between their fields.
        let can_patch = target.size() <= MAX_WHOLE_PATCH && !name.contains(&b':');
        let limit = self.cache_bytes.min(MAX_WHOLE_PATCH);
        let source = source.filter(|source| source.size() <= limit && !source.is_sparse());
        if let Some(source) = source.filter(|_| can_patch) {
            let (old, new) = (read_whole(source)?, read_whole(&target)?);
            // Stock's patch_partition goes by the magic, and knows no BSDF2.
            if let Some(delta) = delta::make(&old, &new, Format::Bsdiff40)? {
                self.insert(name, ".img.p", Entry::bytes(delta.bytes));
                let [source, target] = [old, new].map(|data| Contents {
                    size: data.len() as u64,
                    hash: Sha1::of(&data),
                });
                return Ok(Method::Patch { source, target });
            }
        }
        let size = target.size();
        self.insert(name, ".img", Entry::new(Content::Image(target), size));
        Ok(Method::Image)
    }

    fn add_blocks(
        &mut self,
        name: &[u8],
        target: &Image,
        source: Option<&Image>,
    ) -> Result<Method> {
        let (patches, new_data) = (self.destination.scratch()?, self.destination.scratch()?);
        let mut plan = match source {
            Some(source) => self.plan_incremental(&Source::new(source)?, target, &patches)?,
            None => plan_full(target)?,
        };
        let new = plan.new.to_ranges();
        plan.list.fill("new", &new);
        plan.list.fill("zero", &plan.zero);
        let list = plan.list.text();
        let irregular = first_irregular_line(&TransferList::parse(list.as_bytes())?);
        ensure!(
            irregular.is_none(),
            "its transfer list came out in an unsafe order"
        );
        if let Some(index) = new_data::write(target, &new, &new_data)? {
            let ending = format!(".new.dat.br{}", index::ENDING);
            self.insert(name, &ending, Entry::bytes(index.to_string()));
        }
        self.insert(name, ".transfer.list", Entry::bytes(list));
        self.insert(name, ".new.dat.br", Entry::scratch(new_data)?);
        self.insert(name, ".patch.dat", Entry::scratch(patches)?);
        let all = RangeSet::from_iter(std::iter::once(0..block_count(target)));
        // After the entry's CRC and the read-back, a hash of a full image would prove nothing new.
        let is_proven = self.abilities.reads_back && source.is_none();
        Ok(Method::Blocks {
            result: (!is_proven).then(|| hashed(target, all)).transpose()?,
            incremental: plan.incremental,
        })
    }

    fn plan_incremental(&self, source: &Source, target: &Image, patches: &File) -> Result<Plan> {
        let cache_blocks = self.cache_bytes / BLOCK;
        // A transfer's whole source must fit the cache, with room left for stashes.
        let limit = (cache_blocks / 3).clamp(1, MAX_TRANSFER_BLOCKS);
        let mut fates = source.survey(target)?;
        let draft = Draft::new(&mut fates, limit);
        let (mut plan, mut transfers) = (Plan::default(), draft.moves);
        let unordered = self.destination.scratch()?;
        let differ = Differ {
            source,
            target,
            fates: &fates,
            limit,
            format: self.abilities.patch_format,
        };
        differ.patch_all(&draft.changed, &unordered, &mut transfers, &mut plan.new)?;
        let schedule = order::schedule(&transfers, cache_blocks);
        for &index in &schedule.given_up {
            plan.new.extend(&transfers[index].target);
        }
        let material = Material {
            source: source.image,
            target,
            transfers: &transfers,
            patches: &unordered,
        };
        plan.list.transfer(&schedule, &material, patches)?;
        plan.zero = draft.zero;
        plan.incremental = Some(Incremental {
            kept: hashed(target, draft.kept)?,
            cache_bytes: plan.list.peak_blocks * BLOCK,
        });
        Ok(plan)
    }
}

fn plan_full(target: &Image) -> Result<Plan> {
    let (mut plan, mut new, mut block) = (Plan::default(), RangeSet::default(), 0);
    survey::scan(target, super::is_zero, |is_zero| {
        let kind = if is_zero { &mut plan.zero } else { &mut new };
        kind.push(block..block + 1);
        block += 1;
    })?;
    plan.new.extend(&new);
    Ok(plan)
}

struct Differ<'a> {
    source: &'a Source<'a>,
    target: &'a Image,
    fates: &'a [Fate],
    limit: u64,
    format: Format,
}

impl Differ<'_> {
    fn patch(&self, stretch: Range<u64>) -> Result<(RangeSet, RangeSet, Option<delta::Delta>)> {
        let (first, target) = (stretch.start, RangeSet::from_iter([stretch]));
        let data = read_blocks(self.target, &target)?;
        let limit = (2 * target.blocks() + 16).min(2 * self.limit);
        let source = similar::origins(self.source, self.fates, first, &data, limit);
        let delta = delta::make(
            &read_blocks(self.source.image, &source)?,
            &data,
            self.format,
        )?;
        Ok((target, source, delta))
    }

    /// Makes each stretch a transfer whose patch is in `out`, or else `new` data.
    fn patch_all(
        &self,
        stretches: &[Range<u64>],
        mut out: &File,
        transfers: &mut Vec<Transfer>,
        new: &mut BlockSet,
    ) -> Result<()> {
        let blocks = |stretch: &Range<u64>| stretch.end - stretch.start;
        let label = format!("Comparing {}", shown_path(self.target.path()));
        let bar = progress_bar(label, stretches.iter().map(blocks).sum());
        let jobs = stretches
            .iter()
            .map(|stretch| (blocks(stretch) * BLOCK, stretch.clone()));
        parallel::ordered(
            resources(),
            jobs,
            |stretch| self.patch(stretch),
            |results| {
                let mut end = 0;
                for result in results {
                    let (target, source, delta) = result?;
                    bar.inc(target.blocks());
                    let Some(delta::Delta { command, bytes }) = delta else {
                        new.extend(&target);
                        continue;
                    };
                    out.write_all(&bytes)?;
                    let bytes = end..end + bytes.len() as u64;
                    end = bytes.end;
                    let patch = Some(Patch { command, bytes });
                    transfers.push(Transfer {
                        target,
                        source,
                        patch,
                    });
                }
                Ok(())
            },
        )
    }
}

fn read_whole(image: &Image) -> Result<Vec<u8>> {
    let mut data = vec![0; image.size() as usize];
    image.read_at(&mut data, 0)?;
    Ok(data)
}

fn hashed(image: &Image, ranges: RangeSet) -> Result<Blocks> {
    let bar = progress_bar(
        format!("Hashing {}", shown_path(image.path())),
        ranges.blocks(),
    );
    let mut hasher = Hasher::default();
    for piece in ranges.pieces(256) {
        bar.inc(piece.end - piece.start);
        hasher.add(&read_blocks(image, &RangeSet::from_iter([piece]))?);
    }
    let hash = hasher.finish();
    Ok(Blocks { ranges, hash })
}
