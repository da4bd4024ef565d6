//! What differs between two versions of the files. It looks only at those that some layer has, or that are new.

use std::collections::BTreeSet;
use std::ops::Range;

use super::catalog;
use super::layer;
use super::version::Version;
use crate::error::Result;
use crate::fs::Fs;
use crate::fs::keys::Keys;
use crate::fs::names::{Place, path_of, places};
use crate::fs::node::{self, Counts, Inode, Node, SnapshotId, xattrs};
use crate::meta::{Key, Read, Table};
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

/// A file's inode on each side where it has a name, and whether it differs in more than its names.
fn inspect<R: Read>(view: &R, inode: Inode, [old, new]: [Side; 2]) -> Result<([Option<Node>; 2], bool)> {
    let version = |(id, _): Side| Version::at(view, Some(id));
    let load = |side: Side| -> Result<Option<Node>> {
        let node = if inode < side.1 { version(side).get(&node::node(inode))? } else { None };
        Ok(node.filter(|node| node.links > 0))
    };
    let nodes = [load(old)?, load(new)?];
    let [Some(a), Some(b)] = &nodes else { return Ok((nodes, false)) };
    let attributes = |side: Side| version(side).scan(xattrs(inode).all(), usize::MAX);
    let has_changed = (a.mode, a.uid, a.gid) != (b.mode, b.uid, b.gid)
        || !a.is_dir() && (a.size_bytes, a.atime, a.mtime) != (b.size_bytes, b.atime, b.mtime)
        || was_written(view, inode, old.0.min(new.0)..old.0.max(new.0))?
        || a.xattr_bytes + b.xattr_bytes > 0 && attributes(old)? != attributes(new)?;
    Ok((nodes, has_changed))
}

fn compare(keys: &Keys, inode: Inode, sides: [Side; 2]) -> Result<Vec<Difference>> {
    let (nodes, has_changed) = keys.read(|view| inspect(view.raw(), inode, sides))?;
    let [before, after] = sides.map(|(id, _)| if id == SnapshotId::LIVE { inode } else { inode.within(id) });
    let places =
        |at: Inode, node: &Option<Node>| node.as_ref().map_or(Ok(BTreeSet::new()), |_| places(keys, at));
    let (old_places, new_places) = (places(before, &nodes[0])?, places(after, &nodes[1])?);
    let slash = if nodes.iter().flatten().any(Node::is_dir) { &b"/"[..] } else { b"" };
    let paths = |at: Inode, places: &mut dyn Iterator<Item = &Place>| -> Result<Vec<Vec<u8>>> {
        places.map(|place| Ok([&path_of(keys, at, place)?, slash].concat())).collect()
    };
    let mut gone = paths(before, &mut old_places.difference(&new_places))?.into_iter();
    let mut found = Vec::new();
    for to in paths(after, &mut new_places.difference(&old_places))? {
        found.push(match gone.next() {
            Some(from) => Difference::Renamed { from, to },
            None => Difference::Added(to),
        });
    }
    found.extend(gone.map(Difference::Removed));
    if has_changed {
        let root = (inode == Inode::ROOT).then(|| slash.to_vec());
        found.extend(paths(after, &mut new_places.iter())?.into_iter().chain(root).map(Difference::Changed));
    }
    Ok(found)
}

/// Whether a file as a layer has it differs from its next version in no more than its names.
fn is_same(view: &impl Read, inode: Inode, layer: SnapshotId) -> Result<bool> {
    let sides = [layer, SnapshotId(layer.0 + 1)].map(|id| (id, Inode::FIRST_SHADOW));
    Ok(matches!(inspect(view, inode, sides)?, ([Some(_), Some(_)], false)))
}

impl Fs {
    /// A number that a file has in all the versions between which no more than its names changed.
    pub(crate) fn origin(&self, inode: Inode) -> Result<Inode> {
        let first = inode.snapshot().or(self.keys.rolling_back_to()).unwrap_or(SnapshotId::LIVE);
        self.keys.read(|view| {
            for layer in layer::of(view.raw(), inode, first..SnapshotId::LIVE) {
                let layer = layer?;
                if !is_same(view.raw(), inode.live(), layer)? {
                    return Ok(inode.within(layer));
                }
            }
            Ok(inode.live())
        })
    }

    /// About `limit` of the differences from one snapshot to another or to the present, for the inodes `from` one on.
    /// Returns the inode to go on from, if there may be more.
    pub(crate) fn diff(
        &self,
        (old, new): (&str, Option<&str>),
        mut from: Inode,
        limit: usize,
        proceed: &dyn Fn() -> Result<()>,
    ) -> Result<(Vec<Difference>, Option<Inode>)> {
        let find_sides = || {
            self.keys.read(|view| {
                Ok([side(view, Some(old), None)?, side(view, new, self.keys.rolling_back_to())?])
            })
        };
        let (sides @ [a, b], mut found) = (find_sides()?, Vec::new());
        let ((earlier, first_new), (later, end)) = (a.min(b), a.max(b));
        while from < end && found.len() < limit {
            proceed()?;
            let inodes;
            (inodes, from) = self.keys.read(|view| match from < first_new {
                true => touched(view.raw(), from..first_new, earlier..later),
                false => existing(view.raw(), from..end),
            })?;
            let compared: Result<Vec<_>> =
                inodes.into_iter().map(|inode| compare(&self.keys, inode, sides)).collect();
            // If either has been deleted meanwhile, that is the error to give.
            find_sides()?;
            found.extend(compared?.into_iter().flatten());
        }
        Ok((found, Some(from).filter(|from| *from < end)))
    }
}
