//! Going from an inode back to its names, and to their paths.

use std::collections::BTreeSet;

use super::keys::Keys;
use super::node::{Inode, listing, names};
use crate::error::Result;
use crate::meta::{Read, Suffix};

const MAX_PATH_BYTES: usize = 1 << 16;
/// For each hold of the metadata's lock.
const STEP_NAMES: usize = 256;

/// A directory by its live number, and a name in it.
pub(super) type Place = (Inode, Vec<u8>);

fn place(view: &impl Read, inode: Inode, name: &Suffix) -> Result<Place> {
    let dir = Inode(name.number(0));
    let listed = view.get(&listing(dir.beside(inode)).number(name.number(1)))?;
    Ok((dir, listed.map(|listed| listed.name).unwrap_or_default()))
}

pub(super) fn places(keys: &Keys, inode: Inode) -> Result<BTreeSet<Place>> {
    let (mut places, mut next) = (BTreeSet::new(), Some([0; 2]));
    while let Some(from) = next {
        next = keys.read(|view| {
            let found = view.scan(names(inode).all().starting_with(&from), STEP_NAMES)?;
            places
                .extend(found.iter().map(|(name, ())| place(view, inode, name)).collect::<Result<Vec<_>>>()?);
            Ok(found.get(STEP_NAMES - 1).map(|(last, ())| [last.number(0), last.number(1) + 1]))
        })?;
    }
    Ok(places)
}

/// The path of one of an inode's places, from the root of its snapshot or of the live files.
pub(super) fn path_of(keys: &Keys, inode: Inode, first: &Place) -> Result<Vec<u8>> {
    keys.read(|view| {
        let (mut next, mut path) = (Some(first.clone()), Vec::new());
        while let Some((dir, name)) = next.filter(|_| path.len() < MAX_PATH_BYTES) {
            path = [b"/", &name[..], &path].concat();
            let name = view.first(names(dir.beside(inode)).all())?;
            next = name.map(|(name, ())| place(view, inode, &name)).transpose()?;
        }
        Ok(path)
    })
}

/// The directory that holds a directory. That of the root is the root, and that of a snapshot's root is `.snapshots`.
pub(super) fn parent(view: &impl Read, dir: Inode) -> Result<Inode> {
    if dir == Inode::SNAPSHOTS {
        return Ok(Inode::ROOT);
    }
    let top = if dir.snapshot().is_some() { Inode::SNAPSHOTS } else { dir };
    Ok(view.first(names(dir).all())?.map_or(top, |(key, ())| Inode(key.number(0)).beside(dir)))
}
