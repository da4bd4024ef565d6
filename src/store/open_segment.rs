//! The bytes of a segment that is still in memory.
//!
//! They are kept by stripe: one cell of each data shard. Memory is taken only as the segment fills,
//! and the disks can read the stripes that are complete while the last one grows.

use std::ops::Range;
use std::sync::{Arc, OnceLock};

use parking_lot::{ArcRwLockWriteGuard, RawRwLock, RwLock, RwLockReadGuard};

use super::segment::{Segment, SegmentId};
use crate::code::Code;
use crate::disk::{BLOCK_BYTES, Buffer};

pub(crate) const LONGEST_CELL_BYTES: usize = 1 << 20;
/// Cells are shorter where a full segment would otherwise have fewer stripes than this.
const LEAST_STRIPES: usize = 4;

type Stripe = Arc<RwLock<Buffer>>;

pub(crate) struct OpenSegment {
    pub(super) id: SegmentId,
    pub(super) code: Arc<Code>,
    pub(super) capacity_bytes: usize,
    pub(super) cell_bytes: usize,
    stripes: Vec<OnceLock<Stripe>>,
    /// What could not be read back after a crash. A pool is not opened for writing while a file has any of it.
    pub(super) lost: Vec<Range<usize>>,
}

/// Some stripes, locked for reading.
pub(super) struct Stripes<'a> {
    start_bytes: usize,
    stripe_bytes: usize,
    held: Vec<RwLockReadGuard<'a, Buffer>>,
}

/// Bytes that have their place in the log, and are copied there when this is dropped. A writer can
/// be answered first. Meanwhile their stripes are locked, so the holder must not read, append or sync.
#[derive(Default)]
pub(crate) struct Filling<'a>(Vec<(ArcRwLockWriteGuard<RawRwLock, Buffer>, usize, &'a [u8])>);

impl Drop for Filling<'_> {
    fn drop(&mut self) {
        for (mut stripe, at, data) in self.0.drain(..) {
            stripe[at..][..data.len()].copy_from_slice(data);
        }
    }
}

/// The size of a segment with one block in each row.
pub(super) fn unit_bytes(code: &Code) -> usize {
    code.spec().data * code.rows() * BLOCK_BYTES
}

impl OpenSegment {
    pub(super) fn new(id: SegmentId, code: Arc<Code>, at_least_bytes: usize) -> OpenSegment {
        let (capacity_bytes, data) = (at_least_bytes.next_multiple_of(unit_bytes(&code)), code.spec().data);
        let cell_bytes =
            (capacity_bytes / data / LEAST_STRIPES).next_multiple_of(BLOCK_BYTES).min(LONGEST_CELL_BYTES);
        let stripes = (0..capacity_bytes.div_ceil(cell_bytes * data)).map(|_| OnceLock::new()).collect();
        OpenSegment { id, code, capacity_bytes, cell_bytes, stripes, lost: Vec::new() }
    }

    pub(super) fn stripe_bytes(&self) -> usize {
        self.cell_bytes * self.code.spec().data
    }

    fn stripe(&self, number: usize) -> &Stripe {
        let len = self.stripe_bytes().min(self.capacity_bytes - number * self.stripe_bytes());
        self.stripes[number].get_or_init(|| Arc::new(RwLock::new(Buffer::new(len))))
    }

    /// Splits a range at the edges of stripes, into each stripe and the range within it.
    fn parts(&self, range: Range<usize>) -> impl Iterator<Item = (&Stripe, Range<usize>)> {
        let len = self.stripe_bytes();
        (range.start / len..range.end.div_ceil(len)).map(move |number| {
            let start = number * len;
            (self.stripe(number), range.start.max(start) - start..range.end.min(start + len) - start)
        })
    }

    pub(super) fn write<'a>(&self, offset_bytes: usize, data: &'a [u8], filling: &mut Filling<'a>) {
        let mut done = 0;
        for (stripe, part) in self.parts(offset_bytes..offset_bytes + data.len()) {
            filling.0.push((stripe.write_arc(), part.start, &data[done..][..part.len()]));
            done += part.len();
        }
    }

    pub(super) fn read(&self, offset_bytes: usize, into: &mut [u8]) {
        let mut done = 0;
        for (stripe, part) in self.parts(offset_bytes..offset_bytes + into.len()) {
            into[done..][..part.len()].copy_from_slice(&stripe.read()[part.clone()]);
            done += part.len();
        }
    }

    pub(super) fn pad(&self, range: Range<usize>) {
        for (stripe, part) in self.parts(range) {
            // After a failed seal it is zero already, and a hung disk may still be reading the stripe.
            if stripe.read()[part.clone()].iter().any(|byte| *byte != 0) {
                stripe.write()[part].fill(0);
            }
        }
    }

    /// Locks the stripes that hold a range of each data shard.
    pub(super) fn hold(&self, in_shard: Range<usize>) -> Stripes<'_> {
        let numbers = in_shard.start / self.cell_bytes..in_shard.end.div_ceil(self.cell_bytes);
        Stripes {
            start_bytes: numbers.start * self.stripe_bytes(),
            stripe_bytes: self.stripe_bytes(),
            held: numbers.map(|number| self.stripe(number).read()).collect(),
        }
    }
}

impl Stripes<'_> {
    /// The pieces of cells that make up a range of a data shard. The layout's cells may be a part of those in memory.
    pub(super) fn cells(&self, layout: &Segment, shard: usize, range: Range<usize>) -> Vec<&[u8]> {
        let pieces = layout.pieces(shard, range).into_iter();
        pieces.map(|piece| self.slice(piece.offset_bytes as usize..piece.end_bytes() as usize)).collect()
    }

    /// A range of the segment that lies within one of the stripes.
    pub(super) fn slice(&self, range: Range<usize>) -> &[u8] {
        let at = range.start - self.start_bytes;
        &self.held[at / self.stripe_bytes][at % self.stripe_bytes..][..range.len()]
    }
}
