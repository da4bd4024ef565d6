//! Going from a segment back to the extents that refer to it, and to their files' names.

use std::collections::BTreeSet;
use std::ops::Range;

use super::Fs;
use super::dir::first_name;
use super::encoding::Extent;
use super::extent::Mapped;
use super::node::{Inode, listing, names, references};
use crate::error::Result;
use crate::meta::{Read, Suffix};
use crate::store::{Piece, SegmentId};

/// How many references are looked at for each hold of the metadata's lock.
pub(super) const STEP_REFERENCES: usize = 256;
const MAX_PATH_BYTES: usize = 1 << 16;

/// An extent, seen from its segment.
pub(super) struct Reference {
    pub inode: Inode,
    pub mapped: Mapped,
}

impl Reference {
    pub(super) fn new(segment: SegmentId, (key, len_bytes): (Suffix, u32)) -> Reference {
        let piece = Piece { segment, offset_bytes: key.number(0) as u32, len_bytes };
        Reference {
            inode: Inode(key.number(1)),
            mapped: Mapped { offset_bytes: key.number(2), extent: Extent::plain(piece) },
        }
    }

    pub(super) fn range(&self) -> Range<u32> {
        self.mapped.extent.piece.offset_bytes..self.mapped.extent.piece.end_bytes()
    }

    /// The part within a piece of the segment, if there is any.
    pub(super) fn within(self, window: Piece) -> Option<Reference> {
        let (start, in_file) = (self.range().start, self.mapped.offset_bytes);
        let in_file = |at: u32| in_file + u64::from(at.saturating_sub(start));
        let mapped = self.mapped.clip(&(in_file(window.offset_bytes)..in_file(window.end_bytes())))?;
        Some(Reference { mapped, ..self })
    }
}

/// Goes through a segment's references in the order of their offsets, in steps.
#[derive(Clone, Copy)]
pub(super) struct Walk {
    segment: SegmentId,
    from: [u64; 3],
}

impl Walk {
    pub(super) fn new(segment: SegmentId) -> Walk {
        Walk { segment, from: [0; 3] }
    }

    /// Empty at the end.
    pub(super) fn step(&mut self, view: &impl Read) -> Result<Vec<Reference>> {
        let found = view.scan(references(self.segment).all().starting_with(&self.from), STEP_REFERENCES)?;
        if let Some((last, _)) = found.last() {
            self.from = [last.number(0), last.number(1), last.number(2) + 1];
        }
        Ok(found.into_iter().map(|found| Reference::new(self.segment, found)).collect())
    }
}

impl Fs {
    /// The paths of the files that have bytes in any of these pieces of a segment.
    pub(crate) fn files_in(&self, id: SegmentId, pieces: &[Piece]) -> Result<BTreeSet<Vec<u8>>> {
        let (mut walk, mut paths) = (Walk::new(id), BTreeSet::new());
        let is_hit = |reference: &&Reference| {
            let range = reference.range();
            pieces.iter().any(|piece| piece.offset_bytes < range.end && range.start < piece.end_bytes())
        };
        loop {
            let found = walk.step(&self.keys.view())?;
            if found.is_empty() {
                return Ok(paths);
            }
            for reference in found.iter().filter(is_hit) {
                self.keys.read(|view| {
                    for (name, ()) in view.scan(names(reference.inode).all(), usize::MAX)? {
                        paths.insert(path(view, Inode(name.number(0)), name.number(1))?);
                    }
                    Ok(())
                })?;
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
