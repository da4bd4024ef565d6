//! Going from a segment back to the extents that refer to it, and to their files' names.

use std::collections::BTreeSet;
use std::ops::Range;

use rangemap::RangeSet;

use super::Fs;
use super::encoding::Shape;
use super::extent::Mapped;
use super::keys::Keys;
use super::names::{Place, path_of, places};
use super::node::{Inode, SnapshotId, references};
use super::snapshot::SNAPSHOTS_NAME;
use super::snapshot::catalog::snapshots;
use super::snapshot::heir::Heirs;
use crate::error::{Error, Result};
use crate::meta::{Read, Suffix};
use crate::store::{Piece, SegmentId};

/// How many references are looked at for each hold of the metadata's lock.
pub(super) const STEP_REFERENCES: usize = 256;
/// Of the snapshots that have the same bytes of a file, only this many of the newest are named.
const MOST_NAMED_SNAPSHOTS: usize = 10;

/// An extent, seen from its segment.
#[derive(Clone, Copy)]
pub(super) struct Reference {
    pub inode: Inode,
    pub mapped: Mapped,
}

impl Reference {
    pub(super) fn new(segment: SegmentId, (key, shape): (Suffix, Shape)) -> Reference {
        Reference {
            inode: Inode(key.number(1)),
            mapped: Mapped { offset_bytes: key.number(2), extent: shape.at(segment, key.number(0) as u32) },
        }
    }

    pub(super) fn range(&self) -> Range<u32> {
        self.mapped.extent.piece.offset_bytes..self.mapped.extent.piece.end_bytes()
    }

    /// The part that depends on a piece of the segment, if there is any.
    pub(super) fn within(self, window: Piece) -> Option<Reference> {
        let (start, part) = (
            self.mapped.offset_bytes,
            self.mapped.extent.depending_on(window.offset_bytes..window.end_bytes()),
        );
        let mapped = self.mapped.clip(&(start + part.start..start + part.end))?;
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
    /// The paths of the files, live or in snapshots, that have bytes in any of these pieces of a segment.
    pub(crate) fn files_in(&self, id: SegmentId, pieces: &[Piece]) -> Result<BTreeSet<Vec<u8>>> {
        let (mut walk, mut named, mut paths) = (Walk::new(id), BTreeSet::new(), BTreeSet::new());
        loop {
            let found = walk.step(&self.keys.view())?;
            if found.is_empty() {
                return Ok(paths);
            }
            for reference in found {
                let hit = pieces.iter().filter_map(|piece| reference.within(*piece));
                let hit: RangeSet<u64> = hit.map(|hit| hit.mapped.range()).collect();
                if hit.is_empty() {
                    continue;
                }
                for inode in self.keys.read(|view| readers(view.raw(), reference.inode, hit.clone()))? {
                    if named.insert(inode) {
                        paths.extend(paths_of(&self.keys, inode)?);
                    }
                }
            }
        }
    }
}

/// The versions of a file that read some ranges of it from this `owner` of extents.
fn readers(view: &impl Read, owner: Inode, mut ranges: RangeSet<u64>) -> Result<Vec<Inode>> {
    let mut found = Vec::from_iter(owner.snapshot().is_none().then_some(owner));
    let mut next = Heirs::of_layer(view, owner, owner.snapshot().unwrap_or(SnapshotId::LIVE))?.of_contents;
    for _ in 0..MOST_NAMED_SNAPSHOTS {
        let Some(heir) = next else { break };
        ranges = heir.reads(view, ranges)?;
        if ranges.is_empty() {
            break;
        }
        found.push(owner.within(heir.id));
        next = Heirs::find(view, owner, heir.id)?.of_contents;
    }
    Ok(found)
}

/// None, if the inode's snapshot has been deleted meanwhile.
fn paths_of(keys: &Keys, inode: Inode) -> Result<Vec<Vec<u8>>> {
    let top = match inode.snapshot().map(|id| keys.view().get(&snapshots().number(id.0))).transpose()? {
        Some(Some(snapshot)) => [b"/", SNAPSHOTS_NAME, b"/", &snapshot.name].concat(),
        _ => Vec::new(),
    };
    let path = |place: &Place| Ok([&top[..], &path_of(keys, inode, place)?].concat());
    match places(keys, inode).and_then(|places| places.iter().map(path).collect()) {
        Err(Error::Errno(libc::ESTALE)) => Ok(Vec::new()),
        paths => paths,
    }
}
