//! What differs between two versions of the files. It looks only at those that some layer has, or that are new.

use std::collections::BTreeSet;
use std::ops::Range;

use super::catalog;
use super::layer;
use super::version::Version;
use crate::error::Result;
use crate::fs::Fs;
use crate::fs::names::{Place, path_of, places};
use crate::fs::node::{self, Counts, Inode, Node, SnapshotId, xattrs};
use crate::meta::{Key, Read, Table, View};
use crate::wire::Raw;

/// For each hold of the metadata's lock.
const STEP_KEYS: usize = 256;

/// A directory's path ends in a slash.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) enum Difference {
    Added(Vec<u8>),
    Removed(Vec<u8>),
    /// In its bytes or attributes, but for a directory not merely in its entries. The path is the new one.
    Changed(Vec<u8>),
    Renamed {
        from: Vec<u8>,
        to: Vec<u8>,
    },
}

/// A snapshot or [`SnapshotId::LIVE`], and the first inode that it does not have.
type Side = (SnapshotId, Inode);

fn side(view: &impl Read, name: Option<&str>, present: Option<SnapshotId>) -> Result<Side> {
    let snapshot = match name {
        Some(name) => Some(catalog::named(view, name)?),
        None => present.map_or(Ok(None), |id| view.get(&catalog::snapshots().number(id.0)))?,
    };
    snapshot.map_or_else(
        || Ok((SnapshotId::LIVE, Counts::load(view)?.next_inode)),
        |it| Ok((it.id, it.next_inode)),
    )
}

/// The next of some inodes that a layer in between has, and the inode to go on from.
fn touched(
    view: &impl Read,
    inodes: Range<Inode>,
    between: Range<SnapshotId>,
) -> Result<(Vec<Inode>, Inode)> {
    let found =
        view.scan(layer::all_layers().all().starting_at(inodes.start.0).below(inodes.end.0), STEP_KEYS)?;
    // The last one's layers may go on.
    let last = found.get(STEP_KEYS - 1).map(|(key, ())| Inode(key.number(0)));
    let found = found.iter().filter(|(key, ())| between.contains(&SnapshotId(key.number(1))));
    let mut found: Vec<Inode> = found.map(|(key, ())| Inode(key.number(0))).chain(last).collect();
    found.dedup();
    Ok((found, last.map_or(inodes.end, |last| Inode(last.0 + 1))))
}

/// The same for the first of them that is live or in any layer.
fn existing(view: &impl Read, inodes: Range<Inode>) -> Result<(Vec<Inode>, Inode)> {
    let mut found = Vec::new();
    for table in [Table::Inode, Table::Layer] {
        let span = Key::<Raw>::new(table).all().starting_at(inodes.start.0).below(inodes.end.0);
        found.extend(view.first(span)?.map(|(key, _)| Inode(key.number(0))));
    }
    Ok(found.into_iter().min().map_or((Vec::new(), inodes.end), |first| (vec![first], Inode(first.0 + 1))))
}

fn was_written(view: &impl Read, inode: Inode, between: Range<SnapshotId>) -> Result<bool> {
    for layer in layer::of(view, inode, between) {
        if view.first(layer::covers(inode.within(layer?)).all())?.is_some() {
            return Ok(true);
        }
    }
    Ok(false)
}

fn compare<R: Read>(view: &R, inode: Inode, [old, new]: [Side; 2]) -> Result<Vec<Difference>> {
    let [before, after] = [old, new].map(|(id, _)| Version::at(view, Some(id)));
    let state = |version: &Version<R>, (_, next_inode): Side| -> Result<(Option<Node>, BTreeSet<Place>)> {
        let node = if inode < next_inode { version.get(&node::node(inode))? } else { None };
        let node = node.filter(|node| node.links > 0);
        let places = if node.is_some() { places(version, inode)? } else { BTreeSet::new() };
        Ok((node, places))
    };
    let ((old_node, old_places), (new_node, new_places)) = (state(&before, old)?, state(&after, new)?);
    let slash = if old_node.iter().chain(&new_node).any(Node::is_dir) { &b"/"[..] } else { b"" };
    let paths = |version: &Version<R>, places: &mut dyn Iterator<Item = &Place>| -> Result<Vec<Vec<u8>>> {
        places.map(|place| Ok([&path_of(version, place)?, slash].concat())).collect()
    };
    let mut gone = paths(&before, &mut old_places.difference(&new_places))?.into_iter();
    let mut found = Vec::new();
    for to in paths(&after, &mut new_places.difference(&old_places))? {
        found.push(match gone.next() {
            Some(from) => Difference::Renamed { from, to },
            None => Difference::Added(to),
        });
    }
    found.extend(gone.map(Difference::Removed));
    let Some((a, b)) = old_node.zip(new_node) else { return Ok(found) };
    let attributes = |version: &Version<R>| version.scan(xattrs(inode).all(), usize::MAX);
    let has_changed = (a.mode, a.uid, a.gid) != (b.mode, b.uid, b.gid)
        || !a.is_dir() && (a.size_bytes, a.atime, a.mtime) != (b.size_bytes, b.atime, b.mtime)
        || was_written(view, inode, old.0.min(new.0)..old.0.max(new.0))?
        || a.xattr_bytes + b.xattr_bytes > 0 && attributes(&before)? != attributes(&after)?;
    if has_changed {
        let root = (inode == Inode::ROOT).then(|| slash.to_vec());
        found.extend(paths(&after, &mut new_places.iter())?.into_iter().chain(root).map(Difference::Changed));
    }
    Ok(found)
}

impl Fs {
    /// About `limit` of the differences from one snapshot to another or to the present, for the inodes `from` one on.
    /// Returns the inode to go on from, if there may be more.
    pub(crate) fn diff(
        &self,
        (old, new): (&str, Option<&str>),
        mut from: Inode,
        limit: usize,
        proceed: &dyn Fn() -> Result<()>,
    ) -> Result<(Vec<Difference>, Option<Inode>)> {
        let sides =
            |view: &View| Ok([side(view, Some(old), None)?, side(view, new, self.keys.rolling_back_to())?]);
        let ([a, b], mut found) = (self.keys.read(|view| sides(view.raw()))?, Vec::new());
        let ((earlier, first_new), (later, end)) = (a.min(b), a.max(b));
        while from < end && found.len() < limit {
            proceed()?;
            let inodes;
            (inodes, from) = self.keys.read(|view| match from < first_new {
                true => touched(view.raw(), from..first_new, earlier..later),
                false => existing(view.raw(), from..end),
            })?;
            for inode in inodes {
                // Either may have been deleted meanwhile.
                found.extend(self.keys.read(|view| compare(view.raw(), inode, sides(view.raw())?))?);
            }
        }
        Ok((found, Some(from).filter(|from| *from < end)))
    }
}
