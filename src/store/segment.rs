//! What the metadata records about segments, and where a segment's bytes lie in its shards.

use std::ops::Range;

use crate::code::CodeSpec;
use crate::disk::BLOCK_BYTES;
use crate::meta::{Key, Table};
use crate::pool::{DiskId, SHARD_DIR};
use crate::wire::stored;

stored! {
    pub(crate) struct SegmentId(u64);
}

stored! {
    #[derive(Copy)]
    pub(crate) struct Place {
        /// The slot whose disk should have the shard.
        pub slot: u16,
        /// The disk that durably has it, or zero.
        pub holder: DiskId,
    }
}

stored! {
    /// A sealed segment. Only `places` ever changes.
    pub(crate) struct Segment {
        pub id: SegmentId,
        /// Random. It tells these shards from those of an earlier attempt with the same id.
        pub nonce: u64,
        pub code: CodeSpec,
        pub rows: u32,
        pub row_bytes: u32,
        pub cell_bytes: u32,
        /// Whether it was sealed before it was full.
        pub short: bool,
        /// One for each shard: data first, then parity.
        pub places: Vec<Place>,
    }
}

stored! {
    /// The first segment that is not sealed. Only its shards can be on a disk without a record.
    #[derive(Copy)]
    pub(super) struct Head {
        pub id: SegmentId,
        pub nonce: u64,
        /// The capacity of all segments that were ever sealed.
        pub sealed_bytes: u64,
    }
}

stored! {
    /// A segment that lacks a shard, or has one that must be checked.
    #[derive(Default)]
    pub(crate) struct Repair {
        /// A bit for each shard in which damage was seen.
        pub suspects: u32,
        /// Pieces of the segment that could not be recovered when it was last tried.
        pub lost: Vec<Piece>,
    }
}

stored! {
    /// A range of a segment's bytes.
    #[derive(Copy)]
    pub(crate) struct Piece {
        pub segment: SegmentId,
        pub offset_bytes: u32,
        pub len_bytes: u32,
    }
}

impl Piece {
    pub(crate) fn end_bytes(&self) -> u32 {
        self.offset_bytes + self.len_bytes
    }

    /// Whether `next` starts where this ends.
    pub(crate) fn adjoins(&self, next: Piece) -> bool {
        (self.segment, self.end_bytes()) == (next.segment, next.offset_bytes)
    }

    pub(crate) fn slice(&self, skip_bytes: u32, len_bytes: u32) -> Piece {
        Piece { segment: self.segment, offset_bytes: self.offset_bytes + skip_bytes, len_bytes }
    }
}

pub(crate) fn segments() -> Key<Segment> {
    Key::new(Table::Segment)
}

pub(crate) fn repairs() -> Key<Repair> {
    Key::new(Table::Repair)
}

pub(super) fn head_key() -> Key<Head> {
    Key::new(Table::Head)
}

/// By offset, the committed bytes of the head segment.
pub(super) fn tail(id: SegmentId) -> Key<Vec<u8>> {
    Key::new(Table::Tail).number(id.0)
}

pub(super) fn shard_dir(id: SegmentId) -> String {
    format!("{SHARD_DIR}/{:02x}", id.0 >> 8 & 0xff)
}

/// A disk has at most one shard of a segment, and the name says which.
pub(super) fn shard_name(id: SegmentId, nonce: u64, shard: usize) -> String {
    format!("{}/{:010x}-{nonce:016x}.{shard}", shard_dir(id), id.0)
}

/// The segment and the nonce in a name in a directory of shards.
pub(super) fn parse_shard_name(name: &str) -> Option<(SegmentId, u64)> {
    let (id, nonce) = name.split_once('.')?.0.split_once('-')?;
    Some((SegmentId(u64::from_str_radix(id, 16).ok()?), u64::from_str_radix(nonce, 16).ok()?))
}

/// A range that is contiguous both in the segment and in one data shard.
pub(super) struct Run {
    pub shard: usize,
    pub in_shard: Range<usize>,
    pub segment_offset_bytes: usize,
}

impl Segment {
    pub(crate) fn shard_bytes(&self) -> usize {
        self.rows as usize * self.row_bytes as usize
    }

    pub(crate) fn capacity_bytes(&self) -> usize {
        self.shard_bytes() * self.code.data
    }

    /// How many of its shards no disk has.
    pub(crate) fn unstored(&self) -> usize {
        self.places.iter().filter(|place| place.holder == DiskId(0)).count()
    }

    pub(super) fn is_sane(&self, rows: usize) -> bool {
        let whole_blocks = |bytes: u32| bytes > 0 && (bytes as usize).is_multiple_of(BLOCK_BYTES);
        self.rows as usize == rows
            && self.places.len() == self.code.shards()
            && whole_blocks(self.row_bytes)
            && whole_blocks(self.cell_bytes)
            && self.capacity_bytes() <= u32::MAX as usize
    }

    /// The cell around an offset of a shard. The last one may be short.
    pub(super) fn cell(&self, shard_offset_bytes: usize) -> Range<usize> {
        let start = shard_offset_bytes - shard_offset_bytes % self.cell_bytes as usize;
        start..self.shard_bytes().min(start + self.cell_bytes as usize)
    }

    /// Where a data shard's bytes from an offset to the end of its cell lie in the segment.
    pub(super) fn in_segment(&self, shard: usize, shard_offset_bytes: usize) -> Range<usize> {
        let cell = self.cell(shard_offset_bytes);
        let start = cell.start * self.code.data + shard * cell.len();
        start + (shard_offset_bytes - cell.start)..start + cell.len()
    }

    /// How much of a data shard the segment's first bytes fill.
    pub(super) fn in_shard(&self, shard: usize, segment_bytes: usize) -> usize {
        let cell = self.cell(segment_bytes / self.code.data);
        cell.start
            + (segment_bytes - cell.start * self.code.data).saturating_sub(shard * cell.len()).min(cell.len())
    }

    /// Splits a range of the segment at the edges of cells.
    pub(super) fn runs(&self, range: Range<usize>) -> impl Iterator<Item = Run> {
        let (mut at, end) = (range.start, range.end.min(self.capacity_bytes()));
        std::iter::from_fn(move || {
            (at < end).then(|| {
                let cell = self.cell(at / self.code.data);
                let in_stripe = at - cell.start * self.code.data;
                let start = cell.start + in_stripe % cell.len();
                let run = Run {
                    shard: in_stripe / cell.len(),
                    in_shard: start..cell.end.min(start + (end - at)),
                    segment_offset_bytes: at,
                };
                at += run.in_shard.len();
                run
            })
        })
    }

    /// The pieces of the segment that a range of a data shard holds.
    pub(super) fn pieces(&self, shard: usize, in_shard: Range<usize>) -> Vec<Piece> {
        let (mut at, mut pieces) = (in_shard.start, Vec::new());
        while at < in_shard.end {
            let range = self.in_segment(shard, at);
            let len = range.len().min(in_shard.end - at);
            pieces.push(Piece { segment: self.id, offset_bytes: range.start as u32, len_bytes: len as u32 });
            at += len;
        }
        pieces
    }
}
