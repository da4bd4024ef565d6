//! Reading the files as a snapshot has them: from the first layer at or after its own that knows, else from the live keys.

use std::collections::BTreeMap;
use std::ops::Range;

use rangemap::RangeSet;

use super::catalog::snapshots;
use super::layer::{self, Kept};
use crate::error::{Error, Result};
use crate::fs::extent::{Mapped, overlapping, searched_to};
use crate::fs::node::{Inode, SnapshotId, owner};
use crate::meta::{Key, Read, Span, Suffix};
use crate::wire::Wire;

/// The least and the most keys to take from one layer at a time.
const CHUNK_KEYS: Range<usize> = 32..1024;

/// The files as of one snapshot, or the live ones. An inode in a key stands for its file, whichever snapshot it names.
pub(in crate::fs) struct Version<'a, R> {
    view: &'a R,
    snapshot: Option<SnapshotId>,
}

impl<'a, R: Read> Version<'a, R> {
    pub fn at(view: &'a R, snapshot: Option<SnapshotId>) -> Self {
        Version { view, snapshot }
    }

    /// The version that an inode belongs to. `ESTALE` if that snapshot has been deleted.
    pub fn of(view: &'a R, inode: Inode) -> Result<Self> {
        let Some(id) = inode.snapshot() else { return Ok(Version::at(view, None)) };
        match view.get(&snapshots().number(id.0))? {
            Some(snapshot) if inode.live() < snapshot.next_inode => Ok(Version::at(view, Some(id))),
            _ => Err(Error::Errno(libc::ESTALE)),
        }
    }

    fn layers(&self, inode: Inode) -> impl Iterator<Item = Result<SnapshotId>> + use<'a, R> {
        layer::of(self.view, inode, self.snapshot.unwrap_or(SnapshotId::LIVE)..SnapshotId::LIVE)
    }

    /// Where to look for a file's keys, in order. `None` is the live file.
    fn sources(&self, inode: Inode) -> impl Iterator<Item = Result<Option<Inode>>> + use<'a, R> {
        self.layers(inode).map(move |layer| Ok(Some(inode.within(layer?)))).chain([Ok(None)])
    }

    /// The first `limit` extents that overlap a range. In a snapshot they may be cut at its ends.
    pub fn extents(&self, inode: Inode, range: &Range<u64>, limit: usize) -> Result<Vec<Mapped>> {
        if self.snapshot.is_none() {
            return overlapping(self.view, inode.live(), range, limit);
        }
        let (mut found, mut rest) = (Vec::new(), range.clone());
        while !rest.is_empty() && found.len() < limit {
            let count = (limit - found.len()).clamp(CHUNK_KEYS.start, CHUNK_KEYS.end);
            rest.start = self.gather(inode, rest.clone(), count, &mut found)?;
        }
        found.truncate(limit);
        Ok(found)
    }

    /// Adds the extents in a window, which ends early where a layer has more than `count` keys. Returns its end.
    fn gather(
        &self,
        inode: Inode,
        mut window: Range<u64>,
        count: usize,
        into: &mut Vec<Mapped>,
    ) -> Result<u64> {
        let (mut open, mut found) = (RangeSet::from([window.clone()]), Vec::new());
        for source in self.sources(inode) {
            let Some(wanted) = hull(open.overlapping(&window), &window) else { break };
            let (owner, known) = match source? {
                Some(shadow) => (shadow, layer::covered(self.view, shadow, &wanted, count)?),
                None => (inode.live(), vec![wanted]),
            };
            window.end = known.get(count - 1).map_or(window.end, |last| last.end.min(window.end));
            let answered = &open & &known.into_iter().collect();
            let Some(wanted) = hull(answered.overlapping(&window), &window) else { continue };
            let extents = overlapping(self.view, owner, &wanted, count)?;
            window.end = searched_to(&extents, count, window.end);
            found.extend(extents.iter().flat_map(|mapped| mapped.parts_in(&answered)));
            answered.into_iter().for_each(|range| open.remove(range));
        }
        found.sort_unstable_by_key(|mapped| mapped.offset_bytes);
        into.extend(found.iter().filter_map(|mapped| mapped.clip(&window)));
        Ok(window.end)
    }
}

/// From the first of some ranges in a window to the last.
fn hull<'a>(
    mut ranges: impl DoubleEndedIterator<Item = &'a Range<u64>>,
    window: &Range<u64>,
) -> Option<Range<u64>> {
    let first = ranges.next()?;
    Some(first.start.max(window.start)..ranges.next_back().unwrap_or(first).end.min(window.end))
}

/// Extents are not to be read this way, nor is anything backwards.
impl<R: Read> Read for Version<'_, R> {
    fn get<V: Wire>(&self, key: &Key<V>) -> Result<Option<V>> {
        let Some(inode) = owner(key.as_bytes()).filter(|_| self.snapshot.is_some()) else {
            return self.view.get(key);
        };
        for layer in self.layers(inode) {
            if let Some(Kept(value)) = self.view.get(&layer::kept(key, inode, layer?))? {
                return Ok(value);
            }
        }
        self.view.get(&key.renumbered(inode.live().0))
    }

    fn scan<V: Wire>(&self, mut rest: Span<V>, limit: usize) -> Result<Vec<(Suffix, V)>> {
        let Some(inode) = owner(rest.prefix()).filter(|_| self.snapshot.is_some()) else {
            return self.view.scan(rest, limit);
        };
        let mut found = Vec::new();
        while found.len() < limit {
            let count = (limit - found.len()).clamp(CHUNK_KEYS.start, CHUNK_KEYS.end);
            // A source with more keys ends the window, since those that follow could hide another's.
            let (mut window, mut last, mut merged) = (rest.clone(), None, BTreeMap::new());
            for source in self.sources(inode) {
                let entries: Vec<(Suffix, Kept<V>)> = match source? {
                    Some(shadow) => self.view.scan(window.renumbered(shadow.0), count)?,
                    None => {
                        let live = self.view.scan(window.renumbered(inode.live().0), count)?;
                        live.into_iter().map(|(key, value)| (key, Kept(Some(value)))).collect()
                    }
                };
                if let Some((key, _)) = entries.get(count - 1) {
                    window.split_after(key);
                    last = Some(key.clone());
                }
                entries.into_iter().for_each(|(key, Kept(value))| _ = merged.entry(key).or_insert(value));
            }
            let settled =
                merged.into_iter().take_while(|(key, _)| last.as_ref().is_none_or(|last| key <= last));
            found.extend(settled.filter_map(|(key, value)| Some((key, value?))));
            let Some(last) = last else { break };
            rest = rest.split_after(&last);
        }
        found.truncate(limit);
        Ok(found)
    }
}
