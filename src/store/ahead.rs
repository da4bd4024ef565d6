//! Writing a segment's data shards while it is still filling.
//!
//! A stream's whole stripes go out early, so that its seal has little left to write, and nothing relies on them. A
//! commit may also make all that is there durable, as steps with temporary parity, and leave the segment open.
//!
//! Invariant: a shard's file is only appended to here, so no block that a commit relies on is written again.

use std::ops::Range;
use std::sync::Arc;

use super::growth::{self, Codeword, Step};
use super::open_segment::OpenSegment;
use super::segment::{Place, Segment};
use super::shard::{Brand, ShardFile, Sum};
use crate::disk::{BLOCK_BYTES, Buffer, Pending};
use crate::pool::{DiskId, Member, Pool};
use crate::wire::Raw;

/// One write ahead of the seal takes at most this share of a segment. Once the segment is full, the
/// seal is faster, because it keeps the parity's disks busy too.
const WRITES_AHEAD: usize = 8;
/// Bounds the memory for a step, and what one bad sector costs.
const STRIPES_PER_STEP: usize = 2;
/// Commits that are short and lopsided make more temporary parity than there will be parity. This is the limit.
const MOST_PARITY_SHARDS: usize = 2;

pub(super) struct Ahead {
    brand: Brand,
    /// The segment as it will be if it fills up. Its places are final.
    pub layout: Arc<Segment>,
    /// [`Pool::changes`] from before its disks were chosen.
    pub placed_at: u64,
    /// How much of the segment has been written.
    pub done_bytes: usize,
    /// How much of each temporary file is used up.
    parity_bytes: usize,
    /// `None` once a write has failed or was declined.
    shards: Vec<Option<Begun>>,
}

struct Begun {
    disk: Arc<Member>,
    /// The checksums of its file's blocks so far.
    sums: Vec<Sum>,
    durable_bytes: usize,
}

/// The checksums of what was written, unless the disk declined it.
type Written = Pending<Option<Vec<Sum>>>;

/// Where the whole stripes end that are worth writing now, if there are enough of them.
pub(super) fn next_end(open: &OpenSegment, done_bytes: usize, len_bytes: usize) -> Option<usize> {
    let stripe_bytes = open.stripe_bytes();
    let (most, done) =
        ((open.capacity_bytes / stripe_bytes / WRITES_AHEAD).max(1), done_bytes / stripe_bytes);
    let ready = len_bytes / stripe_bytes - done;
    (ready >= most.div_ceil(2)).then(|| (done + ready.min(most)) * stripe_bytes)
}

impl Ahead {
    pub fn new(pool: &Pool, layout: Segment, placed_at: u64) -> Ahead {
        let begin = |place: &Place| {
            Some(Begun { disk: pool.writer(place.slot.into())?, sums: Vec::new(), durable_bytes: 0 })
        };
        let shards = layout.places.iter().map(begin).collect();
        Ahead {
            brand: Brand::of(pool),
            layout: Arc::new(layout),
            placed_at,
            done_bytes: 0,
            parity_bytes: 0,
            shards,
        }
    }

    /// The layout, with the disks that are being written to.
    pub fn record(&self) -> Segment {
        let mut record = Segment::clone(&self.layout);
        for (place, begun) in record.places.iter_mut().zip(&self.shards) {
            place.holder = begun.as_ref().map_or(DiskId(0), |begun| begun.disk.id);
        }
        record
    }

    /// The slots of the shards that are no longer being written.
    pub fn dropped_slots(&self) -> impl Iterator<Item = usize> {
        let dropped = self.layout.places.iter().zip(&self.shards).filter(|(_, begun)| begun.is_none());
        dropped.map(|(place, _)| place.slot.into())
    }

    /// The checksums of what a disk has of a data shard. One that has been away is another member, and may have lost
    /// what was not synced.
    pub fn take_sums(&mut self, shard: usize, disk: &Arc<Member>) -> Option<Vec<Sum>> {
        self.shards[shard].take().filter(|begun| Arc::ptr_eq(&begun.disk, disk)).map(|begun| begun.sums)
    }

    /// Writes the data shards up to the end of a stripe.
    pub fn write_stripes(&mut self, open: &Arc<OpenSegment>, end_bytes: usize) {
        let start = |(shard, begun): (usize, &Option<Begun>)| {
            let begun = begun.as_ref().filter(|_| shard < self.layout.code.data)?;
            let range = begun.sums.len() * BLOCK_BYTES..self.layout.in_shard(shard, end_bytes);
            let (file, layout, open) =
                (ShardFile::new(&self.brand, &self.layout, shard), self.layout.clone(), open.clone());
            Some(begun.disk.write_if_room(move |io| {
                file.write_part(
                    io.shelf(),
                    range.start,
                    &open.hold(range.clone()).cells(&layout, shard, range),
                )
            }))
        };
        let pending = self.shards.iter().enumerate().map(start).collect();
        self.finish(pending);
        self.done_bytes = end_bytes;
    }

    /// Makes whole blocks of the segment durable, and returns their steps by offset. It begins where the last call
    /// that was relied on ended. `None` if there is too much temporary parity already.
    pub fn grow(&mut self, open: &OpenSegment, range: Range<usize>) -> Option<Vec<(u64, Step)>> {
        if self.parity_bytes > MOST_PARITY_SHARDS * self.layout.shard_bytes() {
            return None;
        }
        let (layout, step_bytes, mut steps) =
            (self.layout.clone(), STRIPES_PER_STEP * open.stripe_bytes(), Vec::new());
        for start in range.clone().step_by(step_bytes) {
            let end = range.end.min(start + step_bytes);
            let codeword = Codeword::new(&layout, &(start..end), self.parity_bytes);
            let parts = codeword.encode(open);
            let sum = |(part, place): (&Buffer, &Range<usize>)| growth::sum(&part[..place.len()]);
            let sums = parts.iter().zip(&codeword.parts).map(sum).collect();
            let (len_bytes, parity_offset_bytes) = ((end - start) as u32, self.parity_bytes as u32);
            self.parity_bytes = codeword.parity().end;
            let write =
                |(shard, part)| self.append(shard, part, codeword.parts[shard].clone(), end == range.end);
            let pending = parts.into_iter().enumerate().map(write).collect();
            self.finish(pending);
            steps.push((
                start as u64,
                Step { len_bytes, parity_offset_bytes, sums, tags: self.tags(&codeword) },
            ));
        }
        self.done_bytes = self.done_bytes.max(range.end);
        for shard in (0..self.shards.len()).filter(|shard| self.shards[*shard].is_none()) {
            steps.iter_mut().for_each(|(_, step)| step.sums[shard] = 0);
        }
        Some(steps)
    }

    /// Those of the parts of a step that is written, with zeros for a part that is not.
    fn tags(&self, codeword: &Codeword) -> Raw {
        let mut tags = Vec::new();
        for (begun, place) in self.shards.iter().zip(&codeword.parts).filter(|_| self.brand.cipher.is_some())
        {
            let blocks = place.start / BLOCK_BYTES..place.end / BLOCK_BYTES;
            tags.extend(blocks.map(|block| begun.as_ref().map_or(Sum::default(), |begun| begun.sums[block])));
        }
        Raw(tags.into_flattened())
    }

    /// Starts to write what a file lacks of a step's part, and if it `syncs`, to make all up to there durable.
    fn append(&mut self, shard: usize, part: Buffer, place: Range<usize>, syncs: bool) -> Option<Written> {
        let begun = self.shards[shard].as_mut()?;
        let offset_bytes = (begun.sums.len() * BLOCK_BYTES).min(place.end);
        let (syncs, is_new) = (syncs && begun.durable_bytes < place.end, begun.durable_bytes == 0);
        if syncs {
            begun.durable_bytes = place.end;
        }
        let file = growth::file(&self.brand, &self.layout, shard);
        Some(begun.disk.write_if_room(move |io| {
            let (shelf, parts) = (io.shelf(), [&part[offset_bytes - place.start..place.len()]]);
            let sums = if parts[0].is_empty() {
                Some(Vec::new())
            } else {
                file.write_part(shelf, offset_bytes, &parts)?
            };
            Ok(if sums.is_some() && syncs && !shelf.keep(&file.name, is_new)? { None } else { sums })
        }))
    }

    fn finish(&mut self, pending: Vec<Option<Written>>) {
        for (slot, pending) in self.shards.iter_mut().zip(pending) {
            let Some((begun, pending)) = slot.as_mut().zip(pending) else { continue };
            match begun.disk.written(pending) {
                Ok(Some(sums)) => begun.sums.extend(sums),
                _ => *slot = None,
            }
        }
    }
}
