//! The keys in which a snapshot keeps what has changed since.
//!
//! A file's number within the snapshot is its **shadow**, under which its keys have the live file's form. So a layer's keys
//! are adjacent, and compaction moves a kept extent as it does any other. A shadow's extents lie within its **covered**
//! ranges, and the rest of those are holes. Covered ranges neither overlap nor touch.

use std::ops::Range;

use rangemap::RangeSet;

use crate::error::Result;
use crate::fs::node::{Inode, Part, SnapshotId, part};
use crate::meta::{Key, Read, Span, Table, Txn};
use crate::wire::{Raw, Wire};

/// The value that a key had, or none if it was absent.
#[derive(Debug, PartialEq)]
pub(in crate::fs) struct Kept<V>(pub Option<V>);

impl<V: Wire> Wire for Kept<V> {
    fn put(&self, out: &mut Vec<u8>) {
        self.0.is_some().put(out);
        self.0.iter().for_each(|value| value.put(out));
    }

    fn take(input: &mut &[u8]) -> Option<Kept<V>> {
        Some(Kept(if bool::take(input)? { Some(V::take(input)?) } else { None }))
    }
}

/// Where a layer keeps a key of an inode.
pub(super) fn kept<V>(key: &Key<V>, inode: Inode, layer: SnapshotId) -> Key<Kept<V>> {
    key.renumbered(inode.within(layer).0)
}

/// By start, the end of each covered range.
pub(super) fn covers(shadow: Inode) -> Key<u64> {
    part(shadow, Part::Cover)
}

/// By snapshot, the layers that have something of a file.
pub(super) fn layers(inode: Inode) -> Key<()> {
    all_layers().number(inode.live().0)
}

pub(super) fn all_layers() -> Key<()> {
    Key::new(Table::Layer)
}

/// All that a layer has.
pub(super) fn contents(layer: SnapshotId) -> Span<Raw> {
    let first = |layer: u64| Inode(0).within(SnapshotId(layer)).0;
    Key::new(Table::Inode).all().starting_at(first(layer.0)).below(first(layer.0 + 1))
}

/// Those `among` some layers that have something of a file, oldest first. The first is mostly the only one wanted.
pub(super) fn of<R: Read>(
    view: &R,
    inode: Inode,
    mut among: Range<SnapshotId>,
) -> impl Iterator<Item = Result<SnapshotId>> + use<'_, R> {
    let (mut batch, mut count) = (Vec::new().into_iter(), 2);
    std::iter::from_fn(move || {
        if batch.len() == 0 && !among.is_empty() {
            let span = layers(inode).all().starting_at(among.start.0).below(among.end.0);
            let found = match view.scan(span, count) {
                Ok(found) => found,
                Err(error) => return Some(Err(error)),
            };
            among.start = found.get(count - 1).map_or(among.end, |(last, ())| SnapshotId(last.number(0) + 1));
            (batch, count) = (found.into_iter(), (count * 16).min(1024));
        }
        batch.next().map(|(key, ())| Ok(SnapshotId(key.number(0))))
    })
}

/// The first `limit` covered ranges that overlap a range, whole.
pub(super) fn covered(
    view: &impl Read,
    shadow: Inode,
    range: &Range<u64>,
    limit: usize,
) -> Result<Vec<Range<u64>>> {
    let before = view.first(covers(shadow).all().below(range.start + 1).reversed())?;
    let mut found = Vec::from_iter(before.filter(|(_, end)| *end > range.start));
    if found.first().is_none_or(|(_, end)| *end < range.end) {
        let later = covers(shadow).all().starting_at(range.start + 1).below(range.end);
        found.extend(view.scan(later, limit - found.len())?);
    }
    Ok(found.into_iter().map(|(key, end)| key.number(0)..end).filter(|range| !range.is_empty()).collect())
}

/// All the covered ranges that overlap a range or touch it. It takes one scan where there is at most one.
pub(super) fn touching(view: &impl Read, shadow: Inode, range: &Range<u64>) -> Result<RangeSet<u64>> {
    let found = view.scan(covers(shadow).all().below(range.end + 1).reversed(), 2)?;
    let found: Vec<Range<u64>> = found.into_iter().map(|(key, end)| key.number(0)..end).collect();
    let found = match found.get(1) {
        Some(second) if second.start > range.start => {
            covered(view, shadow, &(range.start.saturating_sub(1)..range.end + 1), usize::MAX)?
        }
        _ => found,
    };
    Ok(found.into_iter().filter(|found| found.end >= range.start && !found.is_empty()).collect())
}

/// Adds to what a shadow covers, given the ranges that it had [`touching`] the new ones.
pub(super) fn cover(txn: &mut Txn, shadow: Inode, had: &RangeSet<u64>, new: &RangeSet<u64>) {
    let has = had | new;
    for old in had.iter().filter(|old| has.get(&old.start).is_none_or(|whole| whole.start != old.start)) {
        txn.delete(covers(shadow).number(old.start));
    }
    for whole in has.iter().filter(|whole| had.get(&whole.start) != Some(whole)) {
        txn.put(covers(shadow).number(whole.start), &whole.end);
    }
}
