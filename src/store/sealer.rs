//! Encoding a segment, and writing its shards to their disks in parallel.
//!
//! The data shards may have been begun ahead of the seal. If commits rely on those, they are completed where they
//! are, or else replaced whole by files with the same bytes at the same places.

use std::collections::BTreeSet;
use std::ops::Range;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::SeqCst};

use super::Geometry;
use super::ahead::{self, Ahead};
use super::growth::Step;
use super::log::Closed;
use super::open_segment::{OpenSegment, unit_bytes};
use super::segment::{Place, Segment, shard_name};
use super::shard::{Brand, ShardFile, Sum};
use crate::disk::{BLOCK_BYTES, Buffer, Pending};
use crate::error::{Error, Result};
use crate::pool::{DiskId, Epochs, Features, Member, Pool, Reserves};

/// A segment that is begun by a commit gets cells this much shorter, which spreads short commits over all its disks.
const FINER_CELLS: usize = 4;
const SEAL_ATTEMPTS: usize = 3;

pub(super) struct Sealer {
    pool: Arc<Pool>,
    reserves: Arc<Reserves>,
    epochs: Arc<Epochs>,
    geometry: Arc<Geometry>,
}

/// What has been written of one segment so far.
#[derive(Default)]
pub(super) struct SoFar {
    ahead: Option<Ahead>,
    /// The cells and the least length that its shards must keep, since commits may rely on them.
    fixed: Option<(usize, usize)>,
    /// Where attempts have put shards. One that fails may leave some behind.
    tried: BTreeSet<(DiskId, usize)>,
}

impl SoFar {
    /// [`Pool::changes`] from when the segment's disks were chosen, if they are.
    pub(super) fn placed_at(&self) -> Option<u64> {
        self.ahead.as_ref().map(|ahead| ahead.placed_at)
    }
}

/// The parity shards, one after another.
fn encode(layout: &Segment, open: &OpenSegment) -> Buffer {
    let (plan, row_bytes) = (open.code.encode(), layout.row_bytes as usize);
    let data = open.hold(0..layout.shard_bytes());
    let mut parity = Buffer::new(layout.shard_bytes() * layout.code.parity);
    let mut column = 0;
    while column < row_bytes {
        // A row is contiguous in memory only as far as the end of its cell.
        let rest = plan
            .inputs()
            .iter()
            .map(|input| data.slice(layout.in_segment(input.shard, input.row * row_bytes + column)));
        let mut inputs: Vec<&[u8]> = rest.collect();
        let len = inputs.iter().fold(row_bytes - column, |len, input| len.min(input.len()));
        inputs.iter_mut().for_each(|input| *input = &input[..len]);
        let mut outputs: Vec<_> =
            parity.chunks_mut(row_bytes).map(|row| &mut row[column..column + len]).collect();
        plan.run(&inputs, &mut outputs);
        column += len;
    }
    parity
}

impl Sealer {
    pub(super) fn new(
        pool: &Arc<Pool>,
        reserves: &Arc<Reserves>,
        epochs: &Arc<Epochs>,
        geometry: &Arc<Geometry>,
    ) -> Sealer {
        Sealer {
            pool: pool.clone(),
            reserves: reserves.clone(),
            epochs: epochs.clone(),
            geometry: geometry.clone(),
        }
    }

    /// Writes some more of the data shards of a segment that is still filling, and says whether it did.
    pub(super) fn write_ahead(
        &self,
        so_far: &mut SoFar,
        open: &Arc<OpenSegment>,
        len_bytes: usize,
        nonce: u64,
    ) -> bool {
        let done_bytes = so_far.ahead.as_ref().map_or(0, |ahead| ahead.done_bytes);
        let Some(end_bytes) = ahead::next_end(open, done_bytes, len_bytes) else { return false };
        so_far.ahead = so_far.ahead.take().or_else(|| self.plan_ahead(open, nonce, open.cell_bytes));
        so_far.ahead.as_mut().map(|ahead| ahead.write_stripes(open, end_bytes)).is_some()
    }

    pub(super) fn may_grow(&self) -> bool {
        self.pool.membership().features.has(Features::GROWING_SEGMENTS) && !self.pool.has_buckets()
    }

    /// Chooses the disks for a segment to grow on, unless they are chosen, and returns the record of that.
    pub(super) fn place_growth(&self, so_far: &mut SoFar, open: &OpenSegment, nonce: u64) -> Option<Segment> {
        let finer = Some(open.cell_bytes / FINER_CELLS).filter(|bytes| bytes.is_multiple_of(BLOCK_BYTES));
        so_far.ahead =
            so_far.ahead.take().or_else(|| self.plan_ahead(open, nonce, finer.unwrap_or(open.cell_bytes)));
        so_far.ahead.as_ref().map(Ahead::record)
    }

    /// Makes more of a segment durable, and returns the steps to record. `None` if only a seal can do that with all the
    /// redundancy that the disks allow.
    pub(super) fn grow(
        &self,
        so_far: &mut SoFar,
        open: &OpenSegment,
        range: Range<usize>,
    ) -> Result<Option<Vec<(u64, Step)>>> {
        let Some(ahead) = &mut so_far.ahead else { return Ok(None) };
        let (layout, steps) = (ahead.layout.clone(), ahead.grow(open, range.clone()));
        so_far.fixed =
            Some((layout.cell_bytes as usize, layout.cell((range.end - 1) / layout.code.data).end));
        self.epochs.settle()?;
        let is_the_best = ahead.dropped_slots().all(|slot| self.pool.writer(slot).is_none())
            && ahead.dropped_slots().count() <= layout.code.parity;
        Ok(steps.filter(|_| is_the_best))
    }

    /// Writes a segment's shards, again if the disks have changed for the better meanwhile, and returns its record.
    pub(super) fn seal(&self, so_far: &mut SoFar, closed: &Closed, nonce: u64) -> Result<Segment> {
        self.epochs.settle()?;
        let mut attempts = 0;
        loop {
            let written = self.write_shards(&closed.segment, closed.len_bytes, nonce, so_far);
            self.epochs.settle()?;
            let has_returned =
                |place: &Place| place.holder == DiskId(0) && self.pool.writer(place.slot.into()).is_some();
            attempts += 1;
            match &written {
                _ if attempts == SEAL_ATTEMPTS => return written,
                // Space was held on enough disks, but not on each one that was chosen.
                Err(Error::Full(_))
                    if attempts == 1
                        && self.reserves.open_slots().len() > closed.segment.code.spec().shards() =>
                {
                    self.reserves.measure()
                }
                Err(Error::Unavailable(_)) => {}
                Ok(segment) if segment.places.iter().any(has_returned) => {}
                _ => return written,
            }
        }
    }

    /// The shards that earlier attempts may have left on disks where the record does not have them.
    pub(super) fn leftovers(&self, so_far: &SoFar, segment: &Segment) -> Vec<(DiskId, usize)> {
        let mut kept = self.destinations(segment);
        kept.extend(segment.places.iter().map(|place| place.holder).zip(0..));
        so_far.tried.difference(&kept).copied().collect()
    }

    /// The record of a segment that holds `len_bytes`, with no shard stored yet.
    fn lay_out(
        &self,
        open: &OpenSegment,
        nonce: u64,
        len_bytes: usize,
        cell_bytes: usize,
        ahead: Option<&Ahead>,
    ) -> Result<Segment> {
        let (spec, rows) = (open.code.spec(), open.code.rows());
        let row_bytes = len_bytes.div_ceil(unit_bytes(&open.code)).max(1) * BLOCK_BYTES;
        let places = match ahead {
            Some(ahead) => ahead.layout.places.clone(),
            None => {
                let slots = self
                    .reserves
                    .place(spec.shards(), self.geometry.headroom_bytes() + (row_bytes * rows) as u64);
                if slots.len() < spec.shards() {
                    let cause = format!("the pool has too few disks for a segment of {spec}");
                    return Err(Error::Unavailable(cause));
                }
                let place = |position: usize| Place { slot: slots[position] as u16, holder: DiskId(0) };
                open.code.placement(open.id.0).into_iter().map(place).collect()
            }
        };
        Ok(Segment {
            id: open.id,
            nonce,
            code: spec,
            rows: rows as u32,
            row_bytes: row_bytes as u32,
            cell_bytes: cell_bytes as u32,
            short: row_bytes * rows * spec.data < open.capacity_bytes,
            places,
        })
    }

    /// Chooses the disks of a segment that is still filling. Its space is held in the reserve too,
    /// so this is only for disks with plenty.
    fn plan_ahead(&self, open: &OpenSegment, nonce: u64, cell_bytes: usize) -> Option<Ahead> {
        let (placed_at, plenty_bytes) = (self.pool.changes(), 4 * self.geometry.headroom_bytes());
        if self.reserves.open_slots().iter().any(|(_, room_bytes)| *room_bytes < plenty_bytes) {
            return None;
        }
        let layout = self.lay_out(open, nonce, open.capacity_bytes, cell_bytes, None).ok()?;
        Some(Ahead::new(&self.pool, layout, placed_at))
    }

    /// Each shard of a segment, after the disk that is in its slot.
    fn destinations(&self, segment: &Segment) -> BTreeSet<(DiskId, usize)> {
        let membership = self.pool.membership();
        let disk = |place: &Place| membership.slots[usize::from(place.slot)].disk;
        segment.places.iter().map(disk).zip(0..).collect()
    }

    /// Starts to write what a data shard still lacks after the blocks that `sums` are for. Without those, what the
    /// disk has of it is not known.
    fn finish_data(
        &self,
        (layout, open): (Arc<Segment>, Arc<OpenSegment>),
        shard: usize,
        disk: &Member,
        sums: Option<Vec<Sum>>,
        is_relied_on: bool,
    ) -> Pending<()> {
        let (file, is_retry) =
            (ShardFile::new(&Brand::of(&self.pool), &layout, shard), AtomicBool::new(false));
        disk.write(move |io| {
            // A sync that met a full disk may have dropped what was written ahead.
            let sums = sums.as_deref().filter(|_| !is_retry.swap(true, SeqCst));
            let rest = sums.unwrap_or_default().len() * BLOCK_BYTES..layout.shard_bytes();
            let stripes = open.hold(rest.clone());
            let cells = stripes.cells(&layout, shard, rest);
            match sums {
                None if is_relied_on => file.write_again(io.shelf(), &cells),
                _ => file.write(io.shelf(), sums.unwrap_or_default(), &cells),
            }
        })
    }

    /// Returns the segment's record. A disk that fails is left without its shard.
    fn write_shards(
        &self,
        open: &Arc<OpenSegment>,
        len_bytes: usize,
        nonce: u64,
        so_far: &mut SoFar,
    ) -> Result<Segment> {
        let (mut ahead, is_relied_on) = (so_far.ahead.take(), so_far.fixed.is_some());
        let begun_cell_bytes =
            ahead.as_ref().map_or(open.cell_bytes, |ahead| ahead.layout.cell_bytes as usize);
        let (cell_bytes, least_shard_bytes) = so_far.fixed.unwrap_or((begun_cell_bytes, 0));
        let padded_bytes = len_bytes.max(least_shard_bytes * open.code.spec().data);
        let layout = Arc::new(self.lay_out(open, nonce, padded_bytes, cell_bytes, ahead.as_ref())?);
        so_far.tried.extend(self.destinations(&layout));
        open.pad(len_bytes..layout.capacity_bytes());
        let disk = |shard: usize| Some((shard, self.pool.writer(layout.places[shard].slot.into())?));
        let (spec, mut writes) = (layout.code, Vec::new());
        for (shard, disk) in (0..spec.data).filter_map(disk) {
            let sums = ahead.as_mut().and_then(|ahead| ahead.take_sums(shard, &disk));
            let pending = self.finish_data((layout.clone(), open.clone()), shard, &disk, sums, is_relied_on);
            writes.push((shard, pending, disk));
        }
        let (parity, len) = (Arc::new(encode(&layout, open)), layout.shard_bytes());
        for (shard, disk) in (spec.data..spec.shards()).filter_map(disk) {
            let (file, parity) = (ShardFile::new(&Brand::of(&self.pool), &layout, shard), parity.clone());
            let pending = disk
                .write(move |io| file.write(io.shelf(), &[], &[&parity[(shard - spec.data) * len..][..len]]));
            writes.push((shard, pending, disk));
        }
        collect(Segment::clone(&layout), writes, if is_relied_on { spec.data } else { 0 })
    }
}

/// Waits for the shards, and notes each that arrives. If the segment cannot stand, removes all but the
/// first `kept`.
fn collect(
    mut segment: Segment,
    writes: Vec<(usize, Pending<()>, Arc<Member>)>,
    kept: usize,
) -> Result<Segment> {
    let (mut full, mut touched) = (None, Vec::new());
    for (shard, pending, disk) in writes {
        match disk.written(pending) {
            Ok(()) => segment.places[shard].holder = disk.id,
            Err(error @ Error::Full(_)) => full = Some(error),
            Err(_) => {}
        }
        touched.push((shard, disk));
    }
    let too_few = || Error::Unavailable("too many disks failed while a segment was being written".into());
    let Some(error) = full.or_else(|| (segment.unstored() > segment.code.parity).then(too_few)) else {
        return Ok(segment);
    };
    // No record refers to these, and the next attempt may need their space.
    for (shard, disk) in touched.into_iter().filter(|(shard, disk)| *shard >= kept && !disk.has_failed()) {
        let name = shard_name(segment.id, segment.nonce, shard);
        let _ = disk.write_now(move |io| io.shelf().discard(&name));
    }
    Err(error)
}
