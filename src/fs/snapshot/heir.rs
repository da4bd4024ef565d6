//! Passing a value that is about to go, from the live files or from a deleted snapshot, to the snapshot that reads it.
//!
//! Only the newest such snapshot needs it, since the older ones read through that one's layer.

use std::ops::Range;

use rangemap::RangeSet;

use super::catalog::{Snapshot, newest_before};
use super::layer::{self, Kept};
use super::version::Version;
use crate::error::Result;
use crate::fs::extent::{self, Mapped};
use crate::fs::node::{self, Inode, Part, SnapshotId};
use crate::fs::tally;
use crate::meta::{Key, Read, Txn};
use crate::wire::{Raw, Wire};

/// A snapshot that reads from a later place whatever of one file it has not kept.
#[derive(Clone)]
pub(in crate::fs) struct Heir {
    pub id: SnapshotId,
    inode: Inode,
    /// The layers after its own and before that place which have something of the file.
    between: Vec<SnapshotId>,
    /// Whether its own has.
    has_layer: bool,
}

/// Who inherits one file's keys.
#[derive(Clone, Default)]
pub(in crate::fs) struct Heirs {
    /// `None` if the inode is kept already. It is kept even if it has no name, as the proof of that.
    of_node: Option<Heir>,
    /// The newest in which the file has a name. So one that was only open holds no space.
    pub of_contents: Option<Heir>,
}

impl Heirs {
    /// `place` is a layer, or [`SnapshotId::LIVE`].
    pub fn find(view: &impl Read, inode: Inode, place: SnapshotId) -> Result<Heirs> {
        Heirs::from(view, inode, place, newest_before(view, place)?.as_ref())
    }

    /// The same for the readers of a layer, of which its own snapshot is the newest unless that is deleted.
    pub fn of_layer(view: &impl Read, inode: Inode, layer: SnapshotId) -> Result<Heirs> {
        Heirs::from(view, inode, layer, newest_before(view, SnapshotId(layer.0 + 1))?.as_ref())
    }

    /// The same, given the newest snapshot that reads that place.
    pub fn from(
        view: &impl Read,
        inode: Inode,
        place: SnapshotId,
        newest: Option<&Snapshot>,
    ) -> Result<Heirs> {
        let (inode, key) = (inode.live(), node::node(inode.live()));
        let had_it = |snapshot: &Snapshot| (inode < snapshot.next_inode).then_some(snapshot.id);
        let (mut heirs, mut next) = (Heirs::default(), newest.and_then(had_it));
        while let Some(id) = next {
            let heir = Heir::new(view, id, inode, place)?;
            let node = match heir.kept(view, &key)? {
                Some(Kept(node)) => node,
                None => {
                    heirs.of_node.get_or_insert_with(|| heir.clone());
                    Version::at(view, Some(place)).get(&key)?
                }
            };
            if node.is_some_and(|node| node.links > 0) {
                heirs.of_contents = Some(heir);
                break;
            }
            // It may have lost its name since an older one, which then has kept the inode.
            let Some((older, ())) = view.first(layer::layers(inode).all().below(id.0).reversed())? else {
                break;
            };
            next = newest_before(view, SnapshotId(older.number(0) + 1))?.as_ref().and_then(had_it);
        }
        Ok(heirs)
    }

    /// Passes on a key of the file, whose value `old` gives. `is_deleted` says that the live key is about to be absent.
    pub fn keep_value(
        &mut self,
        txn: &mut Txn,
        key: &Key<Raw>,
        is_deleted: bool,
        old: impl FnOnce(&Txn) -> Result<Option<Raw>>,
    ) -> Result<bool> {
        if node::part_of(key) == Some(Part::Node) {
            let Some(mut heir) = self.of_node.take() else { return Ok(false) };
            let old = old(txn)?;
            heir.put(txn, key, old);
            return Ok(true);
        }
        let Some(heir) = &mut self.of_contents else { return Ok(false) };
        match heir.kept(txn, key)? {
            None => {
                let old = old(txn)?;
                heir.put(txn, key, old);
                return Ok(true);
            }
            // A name that came and went leaves nothing behind.
            Some(Kept(None)) if is_deleted && heir.between.is_empty() => {
                txn.delete(layer::kept(key, heir.inode, heir.id))
            }
            Some(_) => {}
        }
        Ok(false)
    }

    /// Passes on some ranges of the file with the extents that are `gone` from them, and releases those that nobody
    /// reads. Says whether anything was kept.
    pub fn keep_ranges(
        &mut self,
        txn: &mut Txn,
        ranges: impl IntoIterator<Item = Range<u64>>,
        gone: &[Mapped],
    ) -> Result<bool> {
        let Some(heir) = &mut self.of_contents else {
            return extent::release(txn, gone.iter().copied()).map(|_| false);
        };
        let (shadow, mut unwanted, mut kept) =
            (heir.inode.within(heir.id), RangeSet::from_iter(ranges), RangeSet::new());
        for range in unwanted.iter() {
            let had = if heir.has_layer { layer::touching(txn, shadow, range)? } else { RangeSet::new() };
            let wanted = heir.not_covered_between(txn, had.gaps(range).collect())?;
            if !wanted.is_empty() {
                heir.begin_layer(txn);
                layer::cover(txn, shadow, &had, &wanted);
                kept.extend(wanted);
            }
        }
        kept.iter().for_each(|range| unwanted.remove(range.clone()));
        for mapped in gone.iter().filter(|mapped| mapped.extent.frames.is_some()) {
            let mut parts = Vec::from_iter(mapped.parts_in(&kept).chain(mapped.parts_in(&unwanted)));
            parts.sort_unstable_by_key(|part| part.offset_bytes);
            tally::split(txn, parts.iter().map(|part| part.extent))?;
        }
        for mapped in gone.iter().flat_map(|mapped| mapped.parts_in(&kept)) {
            extent::insert(txn, shadow, mapped)?;
        }
        let dead = gone.iter().flat_map(|mapped| mapped.parts_in(&unwanted));
        extent::release(txn, dead).map(|_| !kept.is_empty())
    }

    /// Where a range must end so that passing it on meets no more than `limit` covered ranges in a layer.
    pub fn batch_end(&self, view: &impl Read, range: &Range<u64>, limit: usize) -> Result<u64> {
        self.of_contents.as_ref().map_or(Ok(range.end), |heir| heir.batch_end(view, range, limit))
    }
}

impl Heir {
    fn new(view: &impl Read, id: SnapshotId, inode: Inode, place: SnapshotId) -> Result<Heir> {
        let mut between = layer::of(view, inode, id..place).collect::<Result<Vec<_>>>()?;
        let has_layer = between.first() == Some(&id);
        between.drain(..usize::from(has_layer));
        Ok(Heir { id, inode, between, has_layer })
    }

    fn layers(&self) -> impl Iterator<Item = SnapshotId> {
        self.has_layer.then_some(self.id).into_iter().chain(self.between.iter().copied())
    }

    fn kept<V: Wire>(&self, view: &impl Read, key: &Key<V>) -> Result<Option<Kept<V>>> {
        let mut found = self.layers().map(|layer| view.get(&layer::kept(key, self.inode, layer)));
        found.find_map(Result::transpose).transpose()
    }

    fn begin_layer(&mut self, txn: &mut Txn) {
        if !std::mem::replace(&mut self.has_layer, true) {
            txn.put(layer::layers(self.inode).number(self.id.0), &());
        }
    }

    fn put(&mut self, txn: &mut Txn, key: &Key<Raw>, value: Option<Raw>) {
        self.begin_layer(txn);
        txn.put(layer::kept(key, self.inode, self.id), &Kept(value));
    }

    fn not_covered_between(&self, view: &impl Read, ranges: RangeSet<u64>) -> Result<RangeSet<u64>> {
        not_covered(view, self.inode, self.between.iter().copied(), ranges)
    }

    /// The parts of some ranges that it reads from the later place.
    pub fn reads(&self, view: &impl Read, ranges: RangeSet<u64>) -> Result<RangeSet<u64>> {
        not_covered(view, self.inode, self.layers(), ranges)
    }

    fn batch_end(&self, view: &impl Read, range: &Range<u64>, limit: usize) -> Result<u64> {
        self.layers().try_fold(range.end, |end, layer| {
            let found = layer::covered(view, self.inode.within(layer), &(range.start..end), limit)?;
            Ok(found.get(limit - 1).map_or(end, |last| last.end.min(end)))
        })
    }
}

fn not_covered(
    view: &impl Read,
    inode: Inode,
    layers: impl Iterator<Item = SnapshotId>,
    mut ranges: RangeSet<u64>,
) -> Result<RangeSet<u64>> {
    for layer in layers {
        let Some((first, last)) = ranges.first().zip(ranges.last()) else { break };
        let covered = layer::covered(view, inode.within(layer), &(first.start..last.end), usize::MAX)?;
        covered.into_iter().for_each(|range| ranges.remove(range));
    }
    Ok(ranges)
}
