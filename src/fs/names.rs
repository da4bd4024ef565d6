//! Going from an inode back to its names, and to their paths.

use std::collections::BTreeSet;

use super::node::{Inode, listing, names};
use crate::error::Result;
use crate::meta::Read;

const MAX_PATH_BYTES: usize = 1 << 16;

/// A directory, and a name in it.
pub(super) type Place = (Inode, Vec<u8>);

fn first_places(view: &impl Read, inode: Inode, limit: usize) -> Result<BTreeSet<Place>> {
    let place = |dir: Inode, position: u64| {
        Ok((dir, view.get(&listing(dir).number(position))?.map(|listed| listed.name).unwrap_or_default()))
    };
    let found = view.scan(names(inode).all(), limit)?;
    found.iter().map(|(key, ())| place(Inode(key.number(0)), key.number(1))).collect()
}

pub(super) fn places(view: &impl Read, inode: Inode) -> Result<BTreeSet<Place>> {
    first_places(view, inode, usize::MAX)
}

/// From the root of the filesystem.
pub(super) fn path_of(view: &impl Read, place: &Place) -> Result<Vec<u8>> {
    let (mut place, mut path) = (Some(place.clone()), Vec::new());
    while let Some((dir, name)) = place.filter(|_| path.len() < MAX_PATH_BYTES) {
        path = [b"/", &name[..], &path].concat();
        place = first_places(view, dir, 1)?.pop_first();
    }
    Ok(path)
}

/// The directory that holds a directory. That of the root is the root, and that of a snapshot's root is `.snapshots`.
pub(super) fn parent(view: &impl Read, dir: Inode) -> Result<Inode> {
    if dir == Inode::SNAPSHOTS {
        return Ok(Inode::ROOT);
    }
    let top = if dir.snapshot().is_some() { Inode::SNAPSHOTS } else { dir };
    Ok(view.first(names(dir).all())?.map_or(top, |(key, ())| Inode(key.number(0)).beside(dir)))
}
