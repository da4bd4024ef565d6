//! A file's map of extents, kept in step with the map from each segment back to its extents.
//!
//! A file's extents never overlap, and none is empty.

use std::ops::Range;

use super::Fs;
use super::node::{Encoding, Extent, Inode, extents, references};
use crate::error::Result;
use crate::meta::{Key, Read, Txn};
use crate::store::{Piece, usage};

/// A piece of a segment at an offset of a file.
#[derive(Clone, Copy)]
pub(super) struct Mapped {
    pub offset_bytes: u64,
    pub piece: Piece,
}

impl Mapped {
    pub(super) fn end_bytes(&self) -> u64 {
        self.offset_bytes + u64::from(self.piece.len_bytes)
    }

    /// The part within a range of the file, if there is any.
    pub(super) fn clip(&self, range: &Range<u64>) -> Option<Mapped> {
        let (start, end) = (self.offset_bytes.max(range.start), self.end_bytes().min(range.end));
        let piece = || self.piece.slice((start - self.offset_bytes) as u32, (end - start) as u32);
        (start < end).then(|| Mapped { offset_bytes: start, piece: piece() })
    }

    fn reference(&self, inode: Inode) -> Key<u32> {
        references(self.piece.segment)
            .number(self.piece.offset_bytes.into())
            .number(inode.0)
            .number(self.offset_bytes)
    }
}

fn last_before(view: &impl Read, inode: Inode, offset_bytes: u64) -> Result<Option<Mapped>> {
    if offset_bytes == 0 {
        return Ok(None);
    }
    let found = view.first(extents(inode).all().below(offset_bytes).reversed())?;
    Ok(found.map(|(key, extent)| Mapped { offset_bytes: key.number(0), piece: extent.piece }))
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
        let rest =
            view.scan(extents(inode).all().starting_at(range.start).below(range.end), limit - found.len())?;
        found.extend(
            rest.into_iter().map(|(key, extent)| Mapped { offset_bytes: key.number(0), piece: extent.piece }),
        );
    }
    Ok(found)
}

fn store(txn: &mut Txn, inode: Inode, mapped: Mapped) {
    txn.put(
        extents(inode).number(mapped.offset_bytes),
        &Extent { encoding: Encoding::Plain, piece: mapped.piece },
    );
    txn.put(mapped.reference(inode), &mapped.piece.len_bytes);
}

/// Maps a piece, already counted as live, into a hole. It joins the extent before it if it can.
pub(super) fn insert(txn: &mut Txn, inode: Inode, mut new: Mapped) -> Result<()> {
    if let Some(before) = last_before(txn, inode, new.offset_bytes)?
        && before.end_bytes() == new.offset_bytes
        && before.piece.adjoins(new.piece)
    {
        new = Mapped { piece: before.piece.slice(0, before.piece.len_bytes + new.piece.len_bytes), ..before };
    }
    store(txn, inode, new);
    Ok(())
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
        txn: &mut Txn,
        inode: Inode,
        range: Range<u64>,
        limit: usize,
    ) -> Result<Punched> {
        let found = overlapping(txn, inode, &range, limit)?;
        let mut punched = Punched { bytes: 0, has_more: found.len() == limit };
        for old in found {
            txn.delete(extents(inode).number(old.offset_bytes));
            txn.delete(old.reference(inode));
            for kept in [0..range.start, range.end..u64::MAX].iter().filter_map(|outside| old.clip(outside)) {
                store(txn, inode, kept);
            }
            if let Some(gone) = old.clip(&range) {
                usage::release(txn, gone.piece)?;
                punched.bytes += u64::from(gone.piece.len_bytes);
            }
        }
        Ok(punched)
    }
}
