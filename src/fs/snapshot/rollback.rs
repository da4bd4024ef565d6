//! Making the live files those of the newest snapshot again.
//!
//! Its layer moves back into the live keys, and then the files that were made since become orphans. The snapshot reads the
//! same throughout, so until the end it stands in for the live files.

use std::ops::Range;

use super::catalog::{Catalog, catalog, snapshots};
use super::drain::{BATCH_KEYS, Drain, Recipient};
use crate::error::{Error, Result};
use crate::fs::extent::{self, Mapped};
use crate::fs::node::{self, Counts, Inode, Node, Part, SnapshotId, names, orphans};
use crate::meta::{Key, Read, Suffix, Table, Txn};
use crate::wire::{Raw, Wire};

/// Each can be made again from its start.
#[derive(Clone)]
pub(super) enum Stage {
    Restoring(Drain, Floor),
    /// With the key to go on from.
    Disowning(Suffix),
}

/// A place in a file that no extent reaches across. Looking no further back passes over no deleted key twice.
pub(super) type Floor = (Inode, u64);

/// The live files.
struct Present(Floor);

impl Present {
    fn extents(&self, view: &impl Read, inode: Inode, range: &Range<u64>) -> Result<Vec<Mapped>> {
        let floor_bytes = if self.0.0 == inode { self.0.1 } else { 0 };
        extent::overlapping_above(view, inode, floor_bytes, range, BATCH_KEYS)
    }
}

impl Recipient for Present {
    fn take_value(&mut self, txn: &mut Txn, inode: Inode, key: Key<Raw>, value: Option<Raw>) -> Result<()> {
        match value {
            value if node::part_of(&key) == Some(Part::Node) => {
                let malformed = || Error::Damaged(format!("a snapshot's inode {} is malformed", inode.0));
                let node = value.map(|value| Node::from_bytes(&value.0).ok_or_else(malformed)).transpose()?;
                return restore_node(txn, inode, node);
            }
            Some(value) => txn.put(key, &value),
            None => txn.delete(key),
        }
        Ok(())
    }

    fn measure(&mut self, txn: &Txn, inode: Inode, range: &Range<u64>) -> Result<(u64, usize)> {
        let found = self.extents(txn, inode, range)?;
        Ok((extent::searched_to(&found, BATCH_KEYS, range.end), found.len()))
    }

    fn take_range(
        &mut self,
        txn: &mut Txn,
        inode: Inode,
        range: &Range<u64>,
        extents: &[Mapped],
    ) -> Result<()> {
        let found = self.extents(txn, inode, range)?;
        let gone = extent::remove(txn, inode, range, &found)?;
        extent::release(txn, gone)?;
        let mut before = None;
        for mapped in extents {
            before = Some(extent::insert_after(txn, inode, before, *mapped));
        }
        self.0 = (inode, range.end);
        Ok(())
    }
}

fn restore_node(txn: &mut Txn, inode: Inode, kept: Option<Node>) -> Result<()> {
    let present = txn.get(&node::node(inode))?;
    let Some(node) = kept.filter(|node| node.links > 0) else {
        // It had no name, so nothing else of it was kept.
        for (name, ()) in txn.scan(names(inode).all(), usize::MAX)? {
            txn.delete(names(inode).bytes(&name.0));
        }
        present.into_iter().for_each(|node| make_orphan(txn, inode, node));
        return Ok(());
    };
    if let Some(counts) = txn.get(&node::counts())?.filter(|_| present.is_none()) {
        txn.put(node::counts(), &Counts { inodes: counts.inodes + 1, ..counts });
    }
    match node.trimming {
        true => txn.put(orphans().number(inode.0), &()),
        false => txn.delete(orphans().number(inode.0)),
    }
    txn.put(node::node(inode), &node);
    Ok(())
}

fn make_orphan(txn: &mut Txn, inode: Inode, node: Node) {
    txn.put(node::node(inode), &Node { links: 0, ..node });
    txn.put(orphans().number(inode.0), &());
}

/// Takes the names and the entries of some inodes that the snapshot does not have. Returns where to go on.
fn disown(txn: &mut Txn, from: &Suffix) -> Result<Option<Suffix>> {
    let live = Key::<Raw>::new(Table::Inode).all().below(Inode::FIRST_SHADOW.0);
    let found = txn.scan(live.starting_from(from), BATCH_KEYS)?;
    for (suffix, _) in &found {
        let (inode, key) = (Inode(suffix.number(0)), Key::<Raw>::new(Table::Inode).bytes(&suffix.0));
        match node::part_of(&key) {
            Some(Part::Node) => {
                let node = Node::load(txn, inode)?;
                make_orphan(txn, inode, node)
            }
            Some(Part::Name | Part::Entry | Part::Listed) => txn.delete(key),
            _ => {}
        }
    }
    Ok(found.get(BATCH_KEYS - 1).map(|(last, _)| last.clone()))
}

/// One batch. Returns the next one's stage, or `None` if this was the last.
pub(super) fn advance(txn: &mut Txn, target: SnapshotId, stage: Option<Stage>) -> Result<Option<Stage>> {
    let missing = || Error::Damaged("the snapshot that the pool is being rolled back to is missing".into());
    match stage.unwrap_or_else(|| Stage::Restoring(Drain::new(target), (Inode(0), 0))) {
        Stage::Restoring(drain, floor) => {
            let mut present = Present(floor);
            if let Some(drain) = drain.advance(txn, &mut present)? {
                return Ok(Some(Stage::Restoring(drain, present.0)));
            }
            let snapshot = txn.get(&snapshots().number(target.0))?.ok_or_else(missing)?;
            Ok(Some(Stage::Disowning(Suffix(snapshot.next_inode.0.to_be_bytes().into()))))
        }
        Stage::Disowning(from) => {
            let next = disown(txn, &from)?;
            if next.is_none() {
                let old = txn.get(&catalog())?.ok_or_else(missing)?;
                txn.put(catalog(), &Catalog { rolling_back_to: SnapshotId(0), ..old });
            }
            Ok(next.map(Stage::Disowning))
        }
    }
}
