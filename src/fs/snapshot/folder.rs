//! The `.snapshots` directory, which is made up from the catalog. The root has it from the first snapshot on, but does
//! not list it.

use super::catalog::{self, catalog, snapshots};
use crate::error::{Error, Result};
use crate::fs::node::{Attr, Inode, Listed, Node};
use crate::meta::Read;

pub(crate) const SNAPSHOTS_NAME: &[u8] = b".snapshots";

/// Whether an entry is this directory's.
pub(in crate::fs) fn is_at(view: &impl Read, dir: Inode, name: &[u8]) -> Result<bool> {
    Ok(dir == Inode::ROOT && name == SNAPSHOTS_NAME && view.get(&catalog())?.is_some())
}

pub(in crate::fs) fn attr(view: &impl Read) -> Result<Attr> {
    let changed = view.get(&catalog())?.ok_or(Error::Errno(libc::ENOENT))?.changed;
    let root = Node::load(view, Inode::ROOT)?.attr(Inode::SNAPSHOTS);
    // One link tells `find` that the count says nothing about subdirectories.
    Ok(Attr { mode: libc::S_IFDIR | 0o755, links: 1, atime: changed, mtime: changed, ctime: changed, ..root })
}

/// The root of a snapshot.
pub(in crate::fs) fn find(view: &impl Read, name: &[u8]) -> Result<Option<Inode>> {
    Ok(catalog::find(view, name)?.map(|snapshot| Inode::ROOT.within(snapshot.id)))
}

/// The entries from a position on, each with its own. They follow `.` and `..`.
pub(in crate::fs) fn listing(view: &impl Read, from: u64, limit: usize) -> Result<Vec<(u64, Listed)>> {
    let found = catalog::list(view, snapshots().all().starting_at(from.saturating_sub(2)), limit)?;
    let kind = (libc::S_IFDIR >> 12) as u8;
    let listed = |it: catalog::Snapshot| {
        (it.id.0 + 2, Listed { inode: Inode::ROOT.within(it.id), kind, name: it.name })
    };
    Ok(found.into_iter().map(listed).collect())
}
