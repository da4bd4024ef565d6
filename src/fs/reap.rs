//! Freeing inodes that have lost their last name, and extents that a truncation left behind.
//!
//! The operation itself only marks the inode. The work follows in small batches, and goes on after
//! a crash, since nothing that it removes can be seen any more.

use std::sync::atomic::Ordering::SeqCst;

use super::Fs;
use super::keys::Edit;
use super::node::{self, Counts, Inode, Node, orphans, xattrs};
use crate::error::Result;
use crate::meta::Read;
use crate::store::Purpose;

const ORPHANS_PER_SCAN: usize = 256;

impl Fs {
    /// Frees every orphan that nobody holds.
    pub(crate) fn reap_orphans(&self) -> Result<()> {
        let _alone = self.reaping.lock();
        if !self.may_have_orphans.swap(false, SeqCst) {
            return Ok(());
        }
        let mut from = 0;
        let mut reap_all = || loop {
            let found = self.keys.view().scan(orphans().all().starting_at(from), ORPHANS_PER_SCAN)?;
            let Some((last, ())) = found.last() else { return Ok(()) };
            from = last.number(0) + 1;
            let inodes = found.iter().map(|(key, ())| Inode(key.number(0)));
            inodes.filter(|inode| !self.is_held(*inode)).try_for_each(|inode| self.reap(inode))?;
        };
        reap_all().inspect_err(|_| self.may_have_orphans.store(true, SeqCst))
    }

    pub(super) fn reap(&self, inode: Inode) -> Result<()> {
        loop {
            let mut txn = self.keys.edit(Purpose::Shrink, 0)?;
            let Some(mut node) = txn.get(&node::node(inode))? else { return Ok(()) };
            let is_dead = node.links == 0 && !self.is_held(inode);
            if node.kind() == libc::S_IFREG {
                let size_bytes = if is_dead { 0 } else { node.size_bytes };
                self.resize(&mut txn, inode, &mut node, size_bytes)?;
            }
            if node.trimming || !is_dead {
                txn.put(node::node(inode), &node);
            } else {
                erase(&mut txn, inode, &node)?;
            }
            if !node.trimming && (is_dead || node.links > 0) {
                txn.delete(orphans().number(inode.0));
            }
            txn.apply();
            if !node.trimming {
                return Ok(());
            }
        }
    }
}

fn erase(txn: &mut Edit, inode: Inode, node: &Node) -> Result<()> {
    if node.xattr_bytes > 0 {
        for (name, _) in txn.scan(xattrs(inode).all(), usize::MAX)? {
            txn.delete(xattrs(inode).bytes(&name.0));
        }
    }
    if node.kind() == libc::S_IFLNK {
        txn.delete(node::symlink_target(inode));
    }
    txn.delete(node::node(inode));
    if let Some(counts) = txn.get(&node::counts())? {
        txn.put(node::counts(), &Counts { inodes: counts.inodes.saturating_sub(1), ..counts });
    }
    Ok(())
}
