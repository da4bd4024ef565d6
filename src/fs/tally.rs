//! Counting the references that extents hold, and what compression saves.
//!
//! An extent has one reference to each byte of its piece, so a frame stays while any extent has a part of it. What it would
//! take with no compression is counted apart, by **address**: the frame's offset in its segment times 2¹⁶, plus the place among
//! its decoded bytes. A frame's end has the address of what follows it, so that every extent is one range of them.

use std::ops::Range;

use rangemap::RangeSet;

use super::encoding::Extent;
use crate::error::Result;
use crate::meta::{Key, Read, Table, Txn};
use crate::store::{Piece, SegmentId, usage};
use crate::wire::stored;

stored! {
    /// A range of addresses that several extents have. Such ranges never overlap.
    pub(super) struct SharedPlain {
        pub len: u64,
        /// The extents beyond the first.
        pub extra: u64,
    }
}

impl usage::Sharing for SharedPlain {
    fn new(len: u64, extra: u64) -> SharedPlain {
        SharedPlain { len, extra }
    }

    fn len_and_extra(&self) -> (u64, u64) {
        (self.len, self.extra)
    }
}

/// By address.
fn shared_plain(segment: SegmentId) -> Key<SharedPlain> {
    Key::new(Table::SharedPlain).number(segment.0)
}

/// The decoded bytes that extents have of frames, less the bytes that those frames take.
fn saved() -> Key<i64> {
    Key::new(Table::Saved)
}

pub(super) fn saved_bytes(view: &impl Read) -> Result<i64> {
    Ok(view.get(&saved())?.unwrap_or(0))
}

fn save(txn: &mut Txn, plain_bytes: i64, stored_bytes: i64) -> Result<()> {
    if plain_bytes != stored_bytes {
        txn.put(saved(), &(saved_bytes(txn)? + plain_bytes - stored_bytes));
    }
    Ok(())
}

fn address(offset_bytes: u32, within: u32) -> u64 {
    (u64::from(offset_bytes) << 16) + u64::from(within)
}

fn addresses(extent: &Extent) -> Range<u64> {
    let of_frames = extent.placed().map(|(piece, it)| {
        let is_to_end = it.used.end == it.frame.plain_bytes();
        let end =
            if is_to_end { address(piece.end_bytes(), 0) } else { address(piece.offset_bytes, it.used.end) };
        address(piece.offset_bytes, it.used.start)..end
    });
    of_frames.reduce(|first, next| first.start..next.end).unwrap_or_default()
}

/// How many of an extent's bytes have these addresses.
fn plain_bytes(extent: &Extent, addresses: impl IntoIterator<Item = Range<u64>>) -> i64 {
    let within = |range: Range<u64>| -> u64 {
        let of_frames = extent.placed().map(|(piece, it)| {
            let [start, end] = [it.used.start, it.used.end].map(|at| address(piece.offset_bytes, at));
            end.min(range.end).saturating_sub(start.max(range.start))
        });
        of_frames.sum()
    };
    addresses.into_iter().map(within).sum::<u64>() as i64
}

/// Adds or takes a reference to the addresses of compressed extents. Returns how many bytes had just one before.
fn recount_plain(txn: &mut Txn, extents: &[Extent], add: bool) -> Result<i64> {
    let mut unshared_bytes = 0;
    for (extent, floor) in usage::with_floors(extents, |it| (it.piece.segment, addresses(it).start)) {
        let segment = extent.piece.segment;
        unshared_bytes += match txn.get(&usage::live(segment))?.is_some_and(|live| live.shared) {
            true => plain_bytes(
                extent,
                usage::recount(txn, &shared_plain(segment), addresses(extent), floor, add)?,
            ),
            false => extent.len_bytes() as i64,
        };
    }
    Ok(unshared_bytes)
}

/// Counts an extent whose bytes were just appended.
pub(super) fn count_new(txn: &mut Txn, extent: &Extent) -> Result<()> {
    usage::count_new(txn, extent.piece)?;
    save(txn, extent.len_bytes() as i64, extent.piece.len_bytes.into())
}

/// The same for extents in one segment which may overlap.
pub(super) fn count_overlapping(txn: &mut Txn, extents: &[Extent]) -> Result<()> {
    let (mut counted, mut counted_plain) = (RangeSet::new(), RangeSet::new());
    for extent in extents {
        let (range, plain) = (extent.piece.offset_bytes..extent.piece.end_bytes(), addresses(extent));
        let piece = |part: Range<u32>| Piece {
            offset_bytes: part.start,
            len_bytes: part.len() as u32,
            ..extent.piece
        };
        let new: Vec<Piece> = counted.gaps(&range).map(piece).collect();
        new.iter().try_for_each(|new| usage::count_new(txn, *new))?;
        usage::share(
            txn,
            counted.overlapping(&range).map(|old| piece(old.start.max(range.start)..old.end.min(range.end))),
        )?;
        counted.insert(range);
        if extent.frames.is_some() {
            save(
                txn,
                plain_bytes(extent, counted_plain.gaps(&plain)),
                new.iter().map(|new| i64::from(new.len_bytes)).sum(),
            )?;
            for old in counted_plain.overlapping(&plain) {
                let common = old.start.max(plain.start)..old.end.min(plain.end);
                usage::recount(txn, &shared_plain(extent.piece.segment), common, address(0, 0), true)?;
            }
            counted_plain.insert(plain);
        }
    }
    Ok(())
}

/// Counts copies of extents that are live.
pub(super) fn share(txn: &mut Txn, extents: impl IntoIterator<Item = Extent>) -> Result<()> {
    let mut extents = Vec::from_iter(extents);
    usage::share(txn, extents.iter().map(|extent| extent.piece))?;
    extents.retain(|extent| extent.frames.is_some());
    recount_plain(txn, &extents, true).map(drop)
}

/// Gives each of the parts of one extent, in order, the references that it needs.
pub(super) fn split(txn: &mut Txn, parts: impl IntoIterator<Item = Extent>) -> Result<()> {
    let mut end_bytes = 0;
    for Extent { piece, .. } in parts {
        if piece.offset_bytes < end_bytes {
            usage::share(txn, [piece.slice(0, end_bytes - piece.offset_bytes)])?;
        }
        end_bytes = piece.end_bytes();
    }
    Ok(())
}

/// Gives up the references of extents that were removed. Returns how many stored bytes that frees.
pub(super) fn release(txn: &mut Txn, extents: impl IntoIterator<Item = Extent>) -> Result<u64> {
    let (compressed, plain): (Vec<_>, Vec<_>) =
        extents.into_iter().partition(|extent| extent.frames.is_some());
    let plain_bytes = recount_plain(txn, &compressed, false)?;
    let stored_bytes = usage::release(txn, compressed.iter().map(|extent| extent.piece))?;
    save(txn, -plain_bytes, -(stored_bytes as i64))?;
    Ok(stored_bytes + usage::release(txn, plain.iter().map(|extent| extent.piece))?)
}
