//! The committed part of a segment that is still growing: its records, its temporary parity, and reading it back.
//!
//! Each **step** is a range of the segment. Its bytes are in the data shards' files, where they will stay. The part
//! that each shard has of it is padded to the longest, and these are encoded as a small codeword of their own, whose
//! parity is appended to a temporary file on each parity shard's disk.

use std::ops::Range;
use std::sync::Arc;

use super::open_segment::{Filling, OpenSegment};
use super::segment::Segment;
use super::shard::{Brand, ShardFile};
use crate::code::{Code, Plan};
use crate::disk::{BLOCK_BYTES, Buffer, Pending};
use crate::meta::{Key, Table};
use crate::pool::{Member, Pool};
use crate::wire::{Raw, crc64, stored};

/// The rows of a step's codeword are a multiple of this.
const ROW_UNIT_BYTES: usize = 64;

type Reading = (Arc<Member>, Pending<Buffer>);

stored! {
    pub(super) struct Step {
        pub len_bytes: u32,
        /// Where its parity lies in each temporary file.
        pub parity_offset_bytes: u32,
        /// For each shard, the checksum of its part, or zero if no disk has that.
        pub sums: Vec<u64>,
        /// Nothing, unless the pool is encrypted. Then the tag of each block of each part, since no file has them yet.
        pub tags: Raw,
    }
}

/// The head segment as it would be if it filled up, with the disks that its steps were written to.
pub(super) fn growth_key() -> Key<Segment> {
    Key::new(Table::Growth)
}

/// By offset in the head segment.
pub(super) fn steps() -> Key<Step> {
    Key::new(Table::Step)
}

/// Temporary parity is named like a shard, but with this for the segment's nonce.
pub(super) fn parity_nonce(nonce: u64) -> u64 {
    !nonce
}

/// The file that has a shard's part of each step.
pub(super) fn file(brand: &Brand, layout: &Segment, shard: usize) -> Arc<ShardFile> {
    let nonce = if shard < layout.code.data { layout.nonce } else { parity_nonce(layout.nonce) };
    ShardFile::new(brand, &Segment { nonce, ..layout.clone() }, shard)
}

pub(super) fn sum(part: &[u8]) -> u64 {
    crc64(part) | 1
}

/// One step's codeword.
pub(super) struct Codeword<'a> {
    layout: &'a Segment,
    row_bytes: usize,
    /// Where each shard's part lies in its file.
    pub parts: Vec<Range<usize>>,
}

impl<'a> Codeword<'a> {
    /// `range` is whole blocks of the segment.
    pub fn new(layout: &'a Segment, range: &Range<usize>, parity_offset_bytes: usize) -> Self {
        let part = |shard| layout.in_shard(shard, range.start)..layout.in_shard(shard, range.end);
        let mut parts: Vec<_> = (0..layout.code.data).map(part).collect();
        let (rows, longest_bytes) = (layout.rows as usize, parts.iter().map(Range::len).max().unwrap_or(0));
        let row_bytes = longest_bytes.div_ceil(rows).next_multiple_of(ROW_UNIT_BYTES);
        let parity_bytes = (rows * row_bytes).next_multiple_of(BLOCK_BYTES);
        parts.resize(layout.code.shards(), parity_offset_bytes..parity_offset_bytes + parity_bytes);
        Codeword { layout, row_bytes, parts }
    }

    pub fn parity(&self) -> &Range<usize> {
        &self.parts[self.layout.code.data]
    }

    /// Room for one part and its padding.
    fn blank(&self) -> Buffer {
        Buffer::zeroed(self.parity().len())
    }

    /// Each range of the segment that a data shard's part holds, with its offset in that part.
    fn pieces(&self, shard: usize) -> impl Iterator<Item = (usize, Range<usize>)> {
        self.layout.pieces(shard, self.parts[shard].clone()).into_iter().scan(0, |end, piece| {
            let start = std::mem::replace(end, *end + piece.len_bytes as usize);
            Some((piece.offset_bytes as usize, start..*end))
        })
    }

    /// Returns the plan's outputs, which are whole parts.
    fn run(&self, plan: &Plan, parts: &[Buffer]) -> Vec<Buffer> {
        let (rows, len) = (self.layout.rows as usize, self.row_bytes);
        let inputs: Vec<_> =
            plan.inputs().iter().map(|row| &parts[row.shard][row.row * len..][..len]).collect();
        let mut outputs: Vec<_> = (0..plan.outputs().len() / rows).map(|_| self.blank()).collect();
        let output_rows = outputs.iter_mut().flat_map(|part| part.chunks_mut(len).take(rows));
        plan.run(&inputs, &mut output_rows.collect::<Vec<_>>());
        outputs
    }

    /// Every shard's part, padded. They are copies, so that no disk holds up a writer of the same stripe.
    pub fn encode(&self, open: &OpenSegment) -> Vec<Buffer> {
        let copy = |shard: usize| {
            let mut part = self.blank();
            self.pieces(shard).for_each(|(offset_bytes, within)| open.read(offset_bytes, &mut part[within]));
            part
        };
        let mut parts: Vec<_> = (0..self.layout.code.data).map(copy).collect();
        parts.extend(self.run(&open.code.encode(), &parts));
        parts
    }

    /// Reads the step back into memory, and returns the ranges of the segment that are lost.
    pub fn recover(&self, pool: &Pool, code: &Code, step: &Step, into: &OpenSegment) -> Vec<Range<usize>> {
        let (data, shards) = (self.layout.code.data, self.layout.code.shards());
        let mut found = self.read(pool, step, 0..data);
        let mut lost: Vec<usize> = (0..data).filter(|shard| found[*shard].is_none()).collect();
        if !lost.is_empty() {
            found.extend(self.read(pool, step, data..shards));
        }
        let sound: Vec<usize> = (0..found.len()).filter(|shard| found[*shard].is_some()).collect();
        let mut parts: Vec<_> = found.into_iter().map(|part| part.unwrap_or_else(|| self.blank())).collect();
        if !lost.is_empty()
            && let Ok(plan) = code.decode(&lost, &sound)
        {
            let decoded = self.run(&plan, &parts);
            lost.drain(..).zip(decoded).for_each(|(shard, part)| parts[shard] = part);
        }
        for (shard, part) in parts.iter().enumerate().take(data) {
            for (offset_bytes, within) in self.pieces(shard) {
                into.write(offset_bytes, &part[within], &mut Filling::default());
            }
        }
        let pieces = lost.into_iter().flat_map(|shard| self.pieces(shard));
        pieces.map(|(offset_bytes, within)| offset_bytes..offset_bytes + within.len()).collect()
    }

    /// The parts of these shards that are intact.
    fn read(&self, pool: &Pool, step: &Step, shards: Range<usize>) -> Vec<Option<Buffer>> {
        let brand = Brand::of(pool);
        let start = |shard: usize| {
            let (file, range) = (file(&brand, self.layout, shard), self.parts[shard].clone());
            let is_stored = step.sums[shard] != 0 && !range.is_empty();
            let (disk, mut part) =
                (pool.reader(self.layout.places[shard].holder).filter(|_| is_stored)?, self.blank());
            let pending = disk.read(move |io| {
                io.shelf().get(&file.name, range.start as u64, &mut part[..range.len()]).map(|_| part)
            });
            Some((disk, pending))
        };
        let pending: Vec<_> = shards.clone().map(start).collect();
        let finish = |(shard, pending): (usize, Option<Reading>)| {
            let len_bytes = self.parts[shard].len();
            if len_bytes == 0 {
                return Some(self.blank());
            }
            let (disk, pending) = pending?;
            let mut part = pending.wait().inspect_err(|error| disk.note_read_error(error)).ok()?;
            let tags_before =
                brand.sums_bytes(self.parts[..shard].iter().map(|part| part.len() as u64).sum());
            let tags = step.tags.0.get(tags_before as usize..).unwrap_or_default();
            let is_intact = file(&brand, self.layout, shard).open_part(
                self.parts[shard].start,
                tags,
                &mut part[..len_bytes],
            ) && sum(&part[..len_bytes]) == step.sums[shard];
            disk.note_bad_blocks((!is_intact).into());
            is_intact.then_some(part)
        };
        shards.zip(pending).map(finish).collect()
    }
}
