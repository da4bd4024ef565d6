//! A file's map of extents, kept in step with the map from each segment back to its extents.
//!
//! A file's extents never overlap, and none is empty.

use std::ops::Range;

use rangemap::RangeSet;

use super::encoding::{Extent, Shape};
use super::node::{Inode, extents, references};
use super::tally;
use crate::error::Result;
use crate::meta::{Key, Read, Txn};

/// An extent at its offset in a file.
#[derive(Clone, Copy, PartialEq)]
pub(super) struct Mapped {
    pub offset_bytes: u64,
    pub extent: Extent,
}

impl Mapped {
    pub(super) fn end_bytes(&self) -> u64 {
        self.offset_bytes + self.extent.len_bytes()
    }

    pub(super) fn range(&self) -> Range<u64> {
        self.offset_bytes..self.end_bytes()
    }

    /// The part within a range of the file, if there is any.
    pub(super) fn clip(&self, range: &Range<u64>) -> Option<Mapped> {
        let (start, end) = (self.offset_bytes.max(range.start), self.end_bytes().min(range.end));
        let extent = || self.extent.slice(start - self.offset_bytes, end - start);
        (start < end).then(|| Mapped { offset_bytes: start, extent: extent() })
    }

    pub(super) fn parts_in(self, ranges: &RangeSet<u64>) -> impl Iterator<Item = Mapped> {
        ranges.overlapping(self.range()).filter_map(move |range| self.clip(range))
    }

    fn reference(&self, inode: Inode) -> Key<Shape> {
        references(self.extent.piece.segment)
            .number(self.extent.piece.offset_bytes.into())
            .number(inode.0)
            .number(self.offset_bytes)
    }
}

pub(super) fn last_before(view: &impl Read, inode: Inode, offset_bytes: u64) -> Result<Option<Mapped>> {
    last_starting_in(view, inode, 0..offset_bytes)
}

fn last_starting_in(view: &impl Read, inode: Inode, range: Range<u64>) -> Result<Option<Mapped>> {
    if range.is_empty() {
        return Ok(None);
    }
    let found = view.first(extents(inode).all().starting_at(range.start).below(range.end).reversed())?;
    Ok(found.map(|(key, extent)| Mapped { offset_bytes: key.number(0), extent }))
}

/// The first `limit` extents that overlap a range, whole.
pub(super) fn overlapping(
    view: &impl Read,
    inode: Inode,
    range: &Range<u64>,
    limit: usize,
) -> Result<Vec<Mapped>> {
    overlapping_above(view, inode, 0, range, limit)
}

/// The same, if no extent reaches across `floor_bytes`.
pub(super) fn overlapping_above(
    view: &impl Read,
    inode: Inode,
    floor_bytes: u64,
    range: &Range<u64>,
    limit: usize,
) -> Result<Vec<Mapped>> {
    let first =
        last_starting_in(view, inode, floor_bytes..range.start)?.filter(|first| first.clip(range).is_some());
    let mut found = Vec::from_iter(first);
    if first.is_none_or(|first| first.end_bytes() < range.end) {
        found.extend(starting_in(view, inode, range, limit - found.len())?);
    }
    Ok(found)
}

/// The first `limit` extents that start in a range.
pub(super) fn starting_in(
    view: &impl Read,
    inode: Inode,
    range: &Range<u64>,
    limit: usize,
) -> Result<Vec<Mapped>> {
    let found = view.scan(extents(inode).all().starting_at(range.start).below(range.end), limit)?;
    Ok(found.into_iter().map(|(key, extent)| Mapped { offset_bytes: key.number(0), extent }).collect())
}

/// How far a search for `limit` extents before `end_bytes` has come, given those that it found.
pub(super) fn searched_to(found: &[Mapped], limit: usize, end_bytes: u64) -> u64 {
    found.get(limit - 1).map_or(end_bytes, |last| last.end_bytes().min(end_bytes))
}

fn store(txn: &mut Txn, inode: Inode, mapped: Mapped) {
    txn.put(extents(inode).number(mapped.offset_bytes), &mapped.extent);
    txn.put(mapped.reference(inode), &mapped.extent.shape());
}

/// Maps an extent, already counted as live, into a hole. It joins the extent before it if it can.
pub(super) fn insert(txn: &mut Txn, inode: Inode, new: Mapped) -> Result<()> {
    let before = last_before(txn, inode, new.offset_bytes)?;
    insert_after(txn, inode, before, new);
    Ok(())
}

/// The same, given the extent before it. Returns the one that it is now part of.
pub(super) fn insert_after(txn: &mut Txn, inode: Inode, before: Option<Mapped>, new: Mapped) -> Mapped {
    let join = |before: Mapped| Some(Mapped { extent: before.extent.join(new.extent)?, ..before });
    let whole = before.filter(|before| before.end_bytes() == new.offset_bytes).and_then(join).unwrap_or(new);
    store(txn, inode, whole);
    whole
}

/// Unmaps a range, given all the extents in it. Returns what was there, whose references the caller now has.
pub(super) fn remove(
    txn: &mut Txn,
    inode: Inode,
    range: &Range<u64>,
    found: &[Mapped],
) -> Result<Vec<Mapped>> {
    for old in found {
        txn.delete(extents(inode).number(old.offset_bytes));
        txn.delete(old.reference(inode));
        for kept in [0..range.start, range.end..u64::MAX].iter().filter_map(|outside| old.clip(outside)) {
            store(txn, inode, kept);
        }
        let parts = [0..range.start, range.clone(), range.end..u64::MAX];
        tally::split(txn, parts.iter().filter_map(|part| Some(old.clip(part)?.extent)))?;
    }
    Ok(found.iter().filter_map(|old| old.clip(range)).collect())
}

/// Gives up the references of extents that were removed. Returns how many stored bytes that frees.
pub(super) fn release(txn: &mut Txn, gone: impl IntoIterator<Item = Mapped>) -> Result<u64> {
    tally::release(txn, gone.into_iter().map(|gone| gone.extent))
}
