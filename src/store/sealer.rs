//! Encoding a segment, and writing its shards to their disks in parallel.
//!
//! Parity needs the whole segment, but data shards do not. So a stream's data goes to the disks
//! ahead of the seal, which then has little left to write. Nothing relies on it before that seal.

use std::collections::BTreeSet;
use std::ops::Range;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::SeqCst};

use super::Geometry;
use super::log::Closed;
use super::open_segment::{OpenSegment, Stripes, unit_bytes};
use super::segment::{Place, Segment, shard_name};
use super::shard::{ShardFile, Sum};
use crate::disk::{BLOCK_BYTES, Buffer, Pending};
use crate::error::{Error, Result};
use crate::pool::{DiskId, Epochs, Member, Pool, Reserves};

/// One step ahead of the seal writes at most this share of a segment. Once the segment is full, the
/// seal is faster, because it keeps the parity's disks busy too.
const STEPS_AHEAD: usize = 8;
const SEAL_ATTEMPTS: usize = 3;

pub(super) struct Sealer {
    pool: Arc<Pool>,
    reserves: Arc<Reserves>,
    epochs: Arc<Epochs>,
    geometry: Arc<Geometry>,
}

/// What has been written of one segment so far.
#[derive(Default)]
pub(super) struct Attempts {
    ahead: Option<Ahead>,
    /// Where attempts have put shards. One that fails may leave some behind.
    tried: BTreeSet<(DiskId, usize)>,
}

impl Attempts {
    /// Whether the segment's disks are chosen.
    pub(super) fn is_placed(&self) -> bool {
        self.ahead.is_some()
    }
}

/// The data shards of the head segment, as far as they are written.
struct Ahead {
    /// The segment as it will be if it fills up. Its places are final.
    layout: Arc<Segment>,
    /// How much of each shard.
    done_bytes: usize,
    /// For each shard, its disk and the checksums so far. `None` once a write has failed or was declined.
    shards: Vec<Option<(Arc<Member>, Vec<Sum>)>>,
}

/// The cells that make up a range of a data shard.
fn cells<'a>(layout: &Segment, data: &'a Stripes, shard: usize, range: Range<usize>) -> Vec<&'a [u8]> {
    range.step_by(layout.cell_bytes as usize).map(|at| data.slice(layout.in_segment(shard, at))).collect()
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
        so_far: &mut Attempts,
        open: &Arc<OpenSegment>,
        len_bytes: usize,
        nonce: u64,
    ) -> bool {
        so_far.ahead = so_far.ahead.take().or_else(|| self.plan_ahead(open, nonce));
        so_far.ahead.as_mut().is_some_and(|ahead| self.step_ahead(ahead, open, len_bytes))
    }

    /// Writes a segment's shards, again if the disks have changed for the better meanwhile, and returns its record.
    pub(super) fn seal(&self, so_far: &mut Attempts, closed: &Closed, nonce: u64) -> Result<Segment> {
        self.epochs.settle()?;
        let mut attempts = 0;
        loop {
            let ahead = so_far.ahead.take();
            let written =
                self.write_shards(&closed.segment, closed.len_bytes, nonce, ahead, &mut so_far.tried);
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
    pub(super) fn leftovers(&self, so_far: &Attempts, segment: &Segment) -> Vec<(DiskId, usize)> {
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
            cell_bytes: open.cell_bytes as u32,
            short: row_bytes * rows * spec.data < open.capacity_bytes,
            places,
        })
    }

    /// Chooses the disks of a segment that is still filling. Its space is held in the reserve too,
    /// so this is only for disks with plenty.
    fn plan_ahead(&self, open: &OpenSegment, nonce: u64) -> Option<Ahead> {
        let plenty_bytes = 4 * self.geometry.headroom_bytes();
        if self.reserves.open_slots().iter().any(|(_, room_bytes)| *room_bytes < plenty_bytes) {
            return None;
        }
        let layout = self.lay_out(open, nonce, open.capacity_bytes, None).ok()?;
        let begin = |place: &Place| Some((self.pool.writer(place.slot.into())?, Vec::new()));
        let shards = layout.places[..layout.code.data].iter().map(begin).collect();
        Some(Ahead { layout: Arc::new(layout), done_bytes: 0, shards })
    }

    /// Writes some more of the stripes that lie within `len_bytes`, and says whether there were enough.
    fn step_ahead(&self, ahead: &mut Ahead, open: &Arc<OpenSegment>, len_bytes: usize) -> bool {
        let most = (open.capacity_bytes / open.stripe_bytes() / STEPS_AHEAD).max(1);
        let ready = len_bytes / open.stripe_bytes() - ahead.done_bytes / open.cell_bytes;
        if ready < most.div_ceil(2) {
            return false;
        }
        let range = ahead.done_bytes..ahead.done_bytes + ready.min(most) * open.cell_bytes;
        let start = |shard: usize, disk: &Member| {
            let file = ShardFile::new(self.pool.id, &ahead.layout, shard);
            let (layout, open, range) = (ahead.layout.clone(), open.clone(), range.clone());
            disk.write_if_room(move |io| {
                file.write_part(
                    io.shelf(),
                    range.start,
                    &cells(&layout, &open.hold(range.clone()), shard, range),
                )
            })
        };
        let begun = ahead.shards.iter().enumerate();
        let pending: Vec<_> = begun.map(|(shard, begun)| Some(start(shard, &begun.as_ref()?.0))).collect();
        for (begun, pending) in ahead.shards.iter_mut().zip(pending) {
            *begun = begun.take().zip(pending).and_then(|((disk, mut sums), pending)| {
                sums.extend(disk.written(pending).ok()??);
                Some((disk, sums))
            });
        }
        ahead.done_bytes = range.end;
        true
    }

    /// Each shard of a segment, after the disk that is in its slot.
    fn destinations(&self, segment: &Segment) -> BTreeSet<(DiskId, usize)> {
        let membership = self.pool.membership();
        let disk = |place: &Place| membership.slots[usize::from(place.slot)].disk;
        segment.places.iter().map(disk).zip(0..).collect()
    }

    /// Starts to write what a data shard still lacks after the blocks that `sums` are for.
    fn finish_data(
        &self,
        (layout, open): (Arc<Segment>, Arc<OpenSegment>),
        shard: usize,
        disk: &Member,
        sums: Vec<Sum>,
    ) -> Pending<()> {
        let (file, is_retry) = (ShardFile::new(self.pool.id, &layout, shard), AtomicBool::new(false));
        disk.write(move |io| {
            // A sync that met a full disk may have dropped what was written ahead.
            let sums = if is_retry.swap(true, SeqCst) { &[] } else { &sums[..] };
            let rest = sums.len() * BLOCK_BYTES..layout.shard_bytes();
            file.write(io.shelf(), sums, &cells(&layout, &open.hold(rest.clone()), shard, rest))
        })
    }

    /// Returns the segment's record. A disk that fails is left without its shard. Adds to `tried`
    /// each disk that may have got a shard, with that shard.
    fn write_shards(
        &self,
        open: &Arc<OpenSegment>,
        len_bytes: usize,
        nonce: u64,
        ahead: Option<Ahead>,
        tried: &mut BTreeSet<(DiskId, usize)>,
    ) -> Result<Segment> {
        let layout = Arc::new(self.lay_out(open, nonce, len_bytes, ahead.as_ref())?);
        tried.extend(self.destinations(&layout));
        open.pad(len_bytes..layout.capacity_bytes());
        let (spec, mut begun) = (layout.code, ahead.map(|ahead| ahead.shards).unwrap_or_default());
        let disk = |shard: usize| Some((shard, self.pool.writer(layout.places[shard].slot.into())?));
        let mut writes = Vec::new();
        for (shard, disk) in (0..spec.data).filter_map(disk) {
            // A disk that has been away is another member, and may have lost what was not synced.
            let begun =
                begun.get_mut(shard).and_then(Option::take).filter(|(old, _)| Arc::ptr_eq(old, &disk));
            let sums = begun.map(|(_, sums)| sums).unwrap_or_default();
            writes.push((shard, self.finish_data((layout.clone(), open.clone()), shard, &disk, sums), disk));
        }
        let (parity, len) = (Arc::new(encode(&layout, open)), layout.shard_bytes());
        for (shard, disk) in (spec.data..spec.shards()).filter_map(disk) {
            let (file, parity) = (ShardFile::new(self.pool.id, &layout, shard), parity.clone());
            let pending = disk
                .write(move |io| file.write(io.shelf(), &[], &[&parity[(shard - spec.data) * len..][..len]]));
            writes.push((shard, pending, disk));
        }
        collect(Segment::clone(&layout), writes)
    }
}

/// Waits for the shards, and notes each that arrives. If the segment cannot stand, removes them.
fn collect(mut segment: Segment, writes: Vec<(usize, Pending<()>, Arc<Member>)>) -> Result<Segment> {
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
    for (shard, disk) in touched.into_iter().filter(|(_, disk)| !disk.has_failed()) {
        let name = shard_name(segment.id, segment.nonce, shard);
        let _ = disk.write_now(move |io| io.shelf().discard(&name));
    }
    Err(error)
}
