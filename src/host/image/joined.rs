//! An image that comes as `NAME.img_sparsechunk.N` files. Each is a sparse image that leaves out
//! what the others hold.

use std::collections::BTreeMap;
use std::sync::Arc;

use anyhow::{Context, Result, ensure};

use super::{Chunk, Content, Image, sparse};
use crate::device::File;
use crate::support::text::{decimal, shown_path};

/// The name of the image that a file of this name is a part of, and the part's number.
pub fn chunk_name(name: &[u8]) -> Option<(&[u8], u32)> {
    const MARK: &[u8] = b"_sparsechunk";
    let (image, rest) = name.split_at(memchr::memmem::rfind(name, MARK)?);
    let rest = &rest[MARK.len()..];
    // Early Motorola firmware has no dot before the number.
    let number = decimal(rest.strip_prefix(b".").unwrap_or(rest))?;
    Some((image, number.try_into().ok()?))
}

impl Image {
    /// Lays numbered files over each other, as flashing them in turn would. They may come in any order.
    pub(crate) fn from_chunks(mut numbered: Vec<(u32, File)>) -> Result<Self> {
        numbered.sort_by_key(|(number, _)| *number);
        let (first, file) = numbered.first().context("an image has no chunks")?;
        let (first, path) = (*first, file.path().to_owned());
        let mut layers = Layers::default();
        for (index, (number, file)) in numbered.iter().enumerate() {
            let (name, expected) = (
                shown_path(file.path()),
                u64::from(first.min(1)) + index as u64,
            );
            ensure!(
                u64::from(*number) >= expected,
                "{name} has the number of another chunk"
            );
            ensure!(
                u64::from(*number) == expected,
                "chunk {expected} is missing before {name}"
            );
            ensure!(sparse::is_sparse(file)?, "{name} is not a sparse image");
            sparse::parse(file, index)?
                .into_iter()
                .for_each(|chunk| layers.add(chunk));
            // Some vendors count from 1, and then the first chunk holds the image's start.
            let lacks_start = index == 0 && first == 1 && !layers.chunks.contains_key(&0);
            ensure!(!lacks_start, "chunk 0 is missing before {name}");
        }
        Ok(Self {
            files: Arc::new(numbered.into_iter().map(|(_, file)| file).collect()),
            path,
            chunks: layers.without_gaps(),
            is_sparse: true,
        })
    }
}

#[derive(Default)]
struct Layers {
    /// By their starts. None overlaps another, and none is left out.
    chunks: BTreeMap<u64, Chunk>,
    size: u64,
}

impl Layers {
    fn add(&mut self, chunk: Chunk) {
        self.size = self.size.max(chunk.end);
        if chunk.start == chunk.end || matches!(chunk.content, Content::LeftOut) {
            return;
        }
        self.split_at(chunk.start);
        self.split_at(chunk.end);
        while let Some((&covered, _)) = self.chunks.range(chunk.start..chunk.end).next() {
            self.chunks.remove(&covered);
        }
        self.chunks.insert(chunk.start, chunk);
    }

    fn split_at(&mut self, at: u64) {
        if let Some((_, across)) = self.chunks.range_mut(..at).next_back()
            && across.end > at
        {
            let tail = across.within(&(at..across.end));
            across.end = at;
            self.chunks.insert(at, tail);
        }
    }

    fn without_gaps(self) -> Vec<Chunk> {
        let gap = |start, end| {
            let content = Content::LeftOut;
            (start < end).then_some(Chunk {
                start,
                end,
                content,
            })
        };
        let (mut all, mut reached) = (Vec::new(), 0);
        for chunk in self.chunks.into_values() {
            all.extend(gap(reached, chunk.start));
            all.push(chunk);
            reached = chunk.end;
        }
        all.extend(gap(reached, self.size));
        all
    }
}
