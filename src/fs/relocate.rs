//! Going from a segment back to its files: moving their bytes out of it, and naming them.
//!
//! Bytes are read with no lock held. The batch that moves them looks the extents up again, so a
//! write in between is never undone, and bytes that several extents share stay shared.

use std::collections::BTreeSet;
use std::ops::Range;

use super::Fs;
use super::dir::first_name;
use super::extent::{self, Mapped};
use super::node::{Inode, listing, names, references};
use crate::disk::Buffer;
use crate::error::{Error, Result};
use crate::meta::{Read, Suffix, Txn};
use crate::store::{Piece, Purpose, SegmentId};

const STEP_BYTES: u32 = 1 << 20;
const STEP_REFERENCES: usize = 256;
const MAX_PATH_BYTES: usize = 1 << 16;

/// An extent, seen from its segment.
struct Reference {
    inode: Inode,
    mapped: Mapped,
}

impl Reference {
    fn new(segment: SegmentId, (key, len_bytes): (Suffix, u32)) -> Reference {
        let piece = Piece { segment, offset_bytes: key.number(0) as u32, len_bytes };
        Reference { inode: Inode(key.number(1)), mapped: Mapped { offset_bytes: key.number(2), piece } }
    }

    fn range(&self) -> Range<u32> {
        self.mapped.piece.offset_bytes..self.mapped.piece.end_bytes()
    }
}

/// The extents that start within a window of a segment, cut off at its end, grouped where they touch.
fn clusters(
    view: &impl Read,
    id: SegmentId,
    window: &Range<u32>,
) -> Result<Vec<(Range<u32>, Vec<Reference>)>> {
    let span = references(id).all().starting_at(window.start.into()).below(window.end.into());
    let mut clusters: Vec<(Range<u32>, Vec<Reference>)> = Vec::new();
    for found in view.scan(span, usize::MAX)? {
        let mut reference = Reference::new(id, found);
        let piece = &mut reference.mapped.piece;
        piece.len_bytes = piece.len_bytes.min(window.end - piece.offset_bytes);
        match clusters.last_mut().filter(|(range, _)| reference.range().start <= range.end) {
            Some((range, members)) => {
                range.end = range.end.max(reference.range().end);
                members.push(reference);
            }
            None => clusters.push((reference.range(), vec![reference])),
        }
    }
    Ok(clusters)
}

impl Fs {
    /// Rewrites all that is live in a segment, calling `proceed` with the bytes of each step.
    /// Returns false if some could not be read, and so stays where it is.
    pub(crate) fn evacuate(&self, id: SegmentId, proceed: &dyn Fn(u64) -> Result<()>) -> Result<bool> {
        let (mut from, mut whole) = (0, true);
        loop {
            let next =
                self.store.meta.view().scan(references(id).all().starting_at(from), STEP_REFERENCES)?;
            let next: Vec<Range<u32>> =
                next.into_iter().map(|found| Reference::new(id, found).range()).collect();
            let Some(first) = next.first() else { return Ok(whole) };
            let crowded =
                next.get(STEP_REFERENCES - 1).map(|last| last.start).filter(|start| *start > first.start);
            let wide = first.start..crowded.unwrap_or(u32::MAX).min(first.start.saturating_add(STEP_BYTES));
            let narrow = wide.start..wide.end.min(first.end);
            let step = |window: &Range<u32>| self.move_window(id, window).map(|bytes| (bytes, window.end));
            let moved = step(&wide)
                .or_else(|error| if matches!(error, Error::Damaged(_)) { step(&narrow) } else { Err(error) });
            match moved {
                Ok((bytes, end)) => {
                    from = end.into();
                    proceed(bytes)?;
                }
                Err(Error::Damaged(_)) => (from, whole) = (u64::from(first.start) + 1, false),
                Err(error) => return Err(error),
            }
        }
    }

    fn move_window(&self, id: SegmentId, window: &Range<u32>) -> Result<u64> {
        let view = self.store.meta.view();
        let live: Vec<Range<u32>> =
            clusters(&view, id, window)?.into_iter().map(|(range, _)| range).collect();
        if live.is_empty() {
            return Ok(0);
        }
        let source = self.store.source(&view, id)?;
        drop(view);
        let within =
            |range: &Range<u32>| (range.start - window.start) as usize..(range.end - window.start) as usize;
        let mut bytes = Buffer::new(window.len());
        for range in &live {
            source.prefetch(Piece { segment: id, offset_bytes: range.start, len_bytes: range.len() as u32 });
        }
        live.iter().try_for_each(|range| source.read(range.start, &mut bytes[within(range)]))?;

        let total = live.iter().map(|range| range.len()).sum();
        let mut txn = self.store.begin(Purpose::Move, total)?;
        for (range, members) in clusters(&txn, id, window)? {
            // Only the remains of an extent that was passed over as unreadable can be new here.
            if live.iter().any(|read| read.start <= range.start && range.end <= read.end) {
                self.move_cluster(&mut txn, range.start, &bytes[within(&range)], &members)?;
            }
        }
        txn.apply();
        Ok(total as u64)
    }

    fn move_cluster(&self, txn: &mut Txn, start: u32, bytes: &[u8], members: &[Reference]) -> Result<()> {
        let is_shared = members.iter().map(|member| member.range().len()).sum::<usize>() > bytes.len();
        // Each copy, placed where it was in the old segment.
        let (mut copies, mut at) = (Vec::new(), u64::from(start));
        for piece in self.store.append(txn, bytes)? {
            copies.push(Mapped { offset_bytes: at, piece });
            at += u64::from(piece.len_bytes);
        }
        for Reference { inode, mapped } in members {
            self.punch(txn, *inode, mapped.offset_bytes..mapped.end_bytes(), usize::MAX)?;
            let old = u64::from(mapped.piece.offset_bytes)..u64::from(mapped.piece.end_bytes());
            for Mapped { offset_bytes, piece } in copies.iter().filter_map(|copy| copy.clip(&old)) {
                if is_shared {
                    self.store.share(txn, piece)?;
                }
                extent::insert(
                    txn,
                    *inode,
                    Mapped { offset_bytes: mapped.offset_bytes + (offset_bytes - old.start), piece },
                )?;
            }
        }
        copies.iter().filter(|_| is_shared).try_for_each(|copy| self.store.release(txn, copy.piece))
    }

    /// The paths of the files that have bytes in any of these pieces of a segment.
    pub(crate) fn files_in(&self, id: SegmentId, pieces: &[Piece]) -> Result<BTreeSet<Vec<u8>>> {
        let (mut from, mut paths) = ([0; 3], BTreeSet::new());
        loop {
            let view = self.store.meta.view();
            let found = view.scan(references(id).all().starting_with(&from), STEP_REFERENCES)?;
            let Some((last, _)) = found.last() else { return Ok(paths) };
            from = [last.number(0), last.number(1), last.number(2) + 1];
            for reference in found.into_iter().map(|found| Reference::new(id, found)) {
                let range = reference.range();
                if pieces
                    .iter()
                    .any(|piece| piece.offset_bytes < range.end && range.start < piece.end_bytes())
                {
                    for (name, ()) in view.scan(names(reference.inode).all(), usize::MAX)? {
                        paths.insert(path(&view, Inode(name.number(0)), name.number(1))?);
                    }
                }
            }
        }
    }
}

/// The path, from the root of the filesystem, of the entry at a position in a directory.
fn path(view: &impl Read, dir: Inode, position: u64) -> Result<Vec<u8>> {
    let (mut entry, mut path) = (Some((dir, position)), Vec::new());
    while let Some((dir, position)) = entry.filter(|_| path.len() < MAX_PATH_BYTES) {
        let name = view.get(&listing(dir).number(position))?.map(|listed| listed.name).unwrap_or_default();
        path = [b"/", &name[..], &path].concat();
        entry = first_name(view, dir)?;
    }
    Ok(path)
}
