//! Freeing inodes that have lost their last name, and extents that a truncation left behind.
//!
//! The operation itself only marks the inode. The work follows in small batches, and goes on after
//! a crash, since nothing that it removes can be seen any more.

use std::sync::atomic::{AtomicU64, Ordering::SeqCst};
use std::time::{Duration, Instant};

use super::Fs;
use super::extent::{Mapped, starting_in};
use super::file::EXTENTS_PER_BATCH;
use super::keys::Edit;
use super::node::{self, Counts, Inode, Node, orphans, xattrs};
use crate::error::Result;
use crate::meta::{Read, restarting};
use crate::store::Purpose;

const ORPHANS_PER_SCAN: usize = 256;
const LARGE_BYTES: u64 = 16 << 20;
const DF_WAITS: Duration = Duration::from_secs(1);

/// Counts the deletions that someone may look for in `df`, and those of them that need no more waiting for.
#[derive(Default)]
pub(super) struct LargeDeletions {
    made: AtomicU64,
    settled: AtomicU64,
}

impl LargeDeletions {
    pub fn note(&self, stored_bytes: u64) {
        self.made.fetch_add((stored_bytes >= LARGE_BYTES).into(), SeqCst);
    }
}

impl Fs {
    /// Gives the reaper a moment to free the large files that have just been deleted.
    pub(crate) fn wait_for_large_deletions(&self) {
        let (LargeDeletions { made, settled }, began) = (&self.large_deletions, Instant::now());
        let made = made.load(SeqCst);
        while settled.load(SeqCst) < made && began.elapsed() < DF_WAITS {
            std::thread::sleep(Duration::from_millis(5));
        }
        settled.fetch_max(made, SeqCst);
    }

    /// Frees every orphan that nobody holds.
    pub(crate) fn reap_orphans(&self) -> Result<()> {
        let _alone = self.reaping.lock();
        if !self.may_have_orphans.swap(false, SeqCst) {
            return Ok(());
        }
        // An operation asks for this before it makes its orphan.
        let large_deletions = self.large_deletions.made.load(SeqCst);
        self.keys.catch_up();
        let mut from = 0;
        let mut reap_all = || loop {
            let found = self.keys.view().scan(orphans().all().starting_at(from), ORPHANS_PER_SCAN)?;
            let Some((last, ())) = found.last() else { return Ok(()) };
            from = last.number(0) + 1;
            let inodes = found.iter().map(|(key, ())| Inode(key.number(0)));
            inodes.filter(|inode| !self.must_keep(*inode)).try_for_each(|inode| self.reap(inode))?;
        };
        reap_all().inspect_err(|_| self.may_have_orphans.store(true, SeqCst))?;
        // A file that is still held may be let go in a moment.
        let settled = &self.large_deletions.settled;
        if settled.load(SeqCst) < large_deletions && self.keys.view().first(orphans().all())?.is_none() {
            settled.fetch_max(large_deletions, SeqCst);
        }
        Ok(())
    }

    pub(super) fn reap(&self, inode: Inode) -> Result<()> {
        let mut from_bytes = 0;
        loop {
            let step =
                |on_miss| self.reap_some(self.keys.edit(Purpose::Shrink, 0, on_miss)?, inode, from_bytes);
            let Some(next_bytes) = restarting(step)? else { return Ok(()) };
            from_bytes = next_bytes;
            self.admission.give_way()?;
        }
    }

    /// One batch, which returns where the next begins, if one is needed. From the start it would pass over every key
    /// that the others have deleted, so only the first and the last do that.
    fn reap_some(&self, mut txn: Edit, inode: Inode, from_bytes: u64) -> Result<Option<u64>> {
        // A rollback may give it back, and has the orphans looked for again.
        let is_rolling_back = self.keys.rolling_back_to().is_some();
        let Some(mut node) = txn.get(&node::node(inode))?.filter(|_| !is_rolling_back) else {
            return Ok(None);
        };
        let is_dead = node.links == 0 && !self.must_keep(inode);
        let mut next_bytes = 0;
        if node.kind() == libc::S_IFREG {
            let size_bytes = if is_dead { 0 } else { node.size_bytes };
            let rest = from_bytes.max(node.size_bytes)..u64::MAX;
            let found =
                if node.trimming { starting_in(&txn, inode, &rest, EXTENTS_PER_BATCH)? } else { Vec::new() };
            match found.get(EXTENTS_PER_BATCH - 1).map(Mapped::end_bytes) {
                Some(end_bytes) => {
                    node.stored_bytes -= txn.punch(inode, &rest, &found)?;
                    next_bytes = end_bytes;
                }
                None if !is_dead && !node.trimming => {}
                None => self.resize(&mut txn, inode, &mut node, size_bytes)?,
            }
        }
        if node.trimming || !is_dead {
            txn.put(node::node(inode), &node)?;
        } else {
            erase(&mut txn, inode, &node)?;
        }
        if !node.trimming && (is_dead || node.links > 0) {
            txn.delete(orphans().number(inode.0))?;
        }
        txn.apply();
        Ok(node.trimming.then_some(next_bytes))
    }
}

fn erase(txn: &mut Edit, inode: Inode, node: &Node) -> Result<()> {
    if node.xattr_bytes > 0 {
        for (name, _) in txn.scan(xattrs(inode).all(), usize::MAX)? {
            txn.delete(xattrs(inode).bytes(&name.0))?;
        }
    }
    if node.kind() == libc::S_IFLNK {
        txn.delete(node::symlink_target(inode))?;
    }
    txn.delete(node::node(inode))?;
    if let Some(counts) = txn.get(&node::counts())? {
        txn.put(node::counts(), &Counts { inodes: counts.inodes.saturating_sub(1), ..counts })?;
    }
    Ok(())
}
