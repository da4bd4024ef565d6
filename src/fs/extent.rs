//! A file's map of extents, kept in step with the map from each segment back to its extents.
//!
//! A file's extents never overlap, and none is empty.

use std::ops::Range;

use super::Fs;
use super::encoding::Extent;
use super::keys::Edit;
use super::node::{Inode, extents, references};
use crate::error::Result;
use crate::meta::{Key, Read};
use crate::store::usage;

/// An extent at its offset in a file.
#[derive(Clone, Copy)]
pub(super) struct Mapped {
    pub offset_bytes: u64,
    pub extent: Extent,
}

impl Mapped {
    pub(super) fn end_bytes(&self) -> u64 {
        self.offset_bytes + self.extent.len_bytes()
    }

    /// The part within a range of the file, if there is any.
    pub(super) fn clip(&self, range: &Range<u64>) -> Option<Mapped> {
        let (start, end) = (self.offset_bytes.max(range.start), self.end_bytes().min(range.end));
        let extent = || self.extent.slice(start - self.offset_bytes, end - start);
        (start < end).then(|| Mapped { offset_bytes: start, extent: extent() })
    }

    fn reference(&self, inode: Inode) -> Key<u32> {
        references(self.extent.piece.segment)
            .number(self.extent.piece.offset_bytes.into())
            .number(inode.0)
            .number(self.offset_bytes)
    }
}

pub(super) fn last_before(view: &impl Read, inode: Inode, offset_bytes: u64) -> Result<Option<Mapped>> {
    if offset_bytes == 0 {
        return Ok(None);
    }
    let found = view.first(extents(inode).all().below(offset_bytes).reversed())?;
    Ok(found.map(|(key, extent)| Mapped { offset_bytes: key.number(0), extent }))
}

/// The first `limit` extents that overlap a range, whole.
pub(super) fn overlapping(
    view: &impl Read,
    inode: Inode,
    range: &Range<u64>,
    limit: usize,
) -> Result<Vec<Mapped>> {
    let first = last_before(view, inode, range.start)?.filter(|first| first.clip(range).is_some());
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

fn store(txn: &mut Edit, inode: Inode, mapped: Mapped) {
    txn.put(extents(inode).number(mapped.offset_bytes), &mapped.extent);
    txn.put(mapped.reference(inode), &mapped.extent.piece.len_bytes);
}

/// Maps an extent, already counted as live, into a hole. It joins the extent before it if it can.
pub(super) fn insert(txn: &mut Edit, inode: Inode, new: Mapped) -> Result<()> {
    let before = last_before(txn, inode, new.offset_bytes)?;
    insert_after(txn, inode, before, new);
    Ok(())
}

/// The same, given the extent before it. Returns the one that it is now part of.
pub(super) fn insert_after(txn: &mut Edit, inode: Inode, before: Option<Mapped>, new: Mapped) -> Mapped {
    let join = |before: Mapped| Some(Mapped { extent: before.extent.join(new.extent)?, ..before });
    let whole = before.filter(|before| before.end_bytes() == new.offset_bytes).and_then(join).unwrap_or(new);
    store(txn, inode, whole);
    whole
}

pub(super) struct Punched {
    pub bytes: u64,
    /// Whether the limit stopped it before the end of the range.
    pub has_more: bool,
}

impl Fs {
    /// Turns a range into a hole, as far as the first `limit` extents in it reach.
    pub(super) fn punch(
        &self,
        txn: &mut Edit,
        inode: Inode,
        range: Range<u64>,
        limit: usize,
    ) -> Result<Punched> {
        let found = overlapping(txn, inode, &range, limit)?;
        self.unmap(txn, inode, range, found, limit)
    }

    /// The same, given the first `limit` extents in the range.
    pub(super) fn unmap(
        &self,
        txn: &mut Edit,
        inode: Inode,
        range: Range<u64>,
        found: Vec<Mapped>,
        limit: usize,
    ) -> Result<Punched> {
        let gone = || found.iter().filter_map(|old| old.clip(&range)).map(|gone| gone.extent.piece);
        usage::release(txn.for_store(), gone())?;
        for old in &found {
            txn.delete(extents(inode).number(old.offset_bytes));
            txn.delete(old.reference(inode));
            for kept in [0..range.start, range.end..u64::MAX].iter().filter_map(|outside| old.clip(outside)) {
                store(txn, inode, kept);
            }
        }
        Ok(Punched {
            bytes: gone().map(|piece| u64::from(piece.len_bytes)).sum(),
            has_more: found.len() == limit,
        })
    }
}
