//! The work that follows a deletion or a rollback, in batches that each leave a whole filesystem.
//!
//! A deleted snapshot's layer goes to the snapshot before it, as far as that reads it. The rest is released.

use std::ops::Range;
use std::sync::atomic::{AtomicBool, Ordering::SeqCst};

use parking_lot::{Mutex, MutexGuard};

use super::catalog::{Snapshot, deleted, newest_before};
use super::drain::{BATCH_KEYS, Drain, Recipient};
use super::heir::Heirs;
use super::rollback::{self, Stage};
use crate::error::Result;
use crate::fs::Fs;
use crate::fs::extent::Mapped;
use crate::fs::node::{Inode, SnapshotId};
use crate::meta::{Key, Read, Txn, restarting};
use crate::store::Purpose;
use crate::wire::Raw;

pub(in crate::fs) struct Clearing {
    may_be_due: AtomicBool,
    /// Held for a batch.
    progress: Mutex<Progress>,
}

#[derive(Clone, Default)]
struct Progress {
    deletion: Option<Drain>,
    rollback: Option<Stage>,
}

impl Clearing {
    pub fn new(may_be_due: bool) -> Clearing {
        Clearing { may_be_due: may_be_due.into(), progress: Mutex::default() }
    }

    /// Call it inside the edit that makes the work.
    pub(super) fn expect_work(&self) {
        self.may_be_due.store(true, SeqCst);
    }
}

/// The snapshots before a deleted one.
struct Elders {
    layer: SnapshotId,
    newest: Option<Snapshot>,
    of_last_file: Option<(Inode, Heirs)>,
}

impl Elders {
    fn heirs(&mut self, view: &impl Read, inode: Inode) -> Result<&mut Heirs> {
        let heirs = match self.of_last_file.take() {
            Some((last, heirs)) if last == inode => heirs,
            _ => Heirs::from(view, inode, self.layer, self.newest.as_ref())?,
        };
        Ok(&mut self.of_last_file.insert((inode, heirs)).1)
    }
}

impl Recipient for Elders {
    fn prepare(&mut self, txn: &Txn, inode: Inode) -> Result<()> {
        self.heirs(txn, inode).map(drop)
    }

    fn take_value(&mut self, txn: &mut Txn, inode: Inode, key: Key<Raw>, value: Option<Raw>) -> Result<()> {
        self.heirs(txn, inode)?.keep_value(txn, &key, false, |_| Ok(value)).map(drop)
    }

    fn measure(&mut self, txn: &Txn, inode: Inode, range: &Range<u64>) -> Result<(u64, usize)> {
        Ok((self.heirs(txn, inode)?.batch_end(txn, range, BATCH_KEYS)?, 1))
    }

    fn take_range(
        &mut self,
        txn: &mut Txn,
        inode: Inode,
        range: &Range<u64>,
        extents: &[Mapped],
    ) -> Result<()> {
        self.heirs(txn, inode)?.keep_ranges(txn, [range.clone()], extents).map(drop)
    }
}

/// One batch of the oldest deletion, so that nothing is passed down twice. Says whether there was one.
fn advance_deletion(txn: &mut Txn, drain: &mut Option<Drain>) -> Result<bool> {
    let Some((key, ())) = txn.first(deleted().all())? else { return Ok(false) };
    let layer = SnapshotId(key.number(0));
    let mut elders = Elders { layer, newest: newest_before(txn, layer)?, of_last_file: None };
    let from = drain.take().filter(|drain| drain.layer == layer).unwrap_or_else(|| Drain::new(layer));
    *drain = from.advance(txn, &mut elders)?;
    if drain.is_none() {
        txn.delete(deleted().number(layer.0));
    }
    Ok(true)
}

impl Fs {
    /// Does one batch of what deletions and a rollback have left to do. Says whether there was any.
    pub(crate) fn clear_snapshots(&self) -> Result<bool> {
        let Clearing { may_be_due, progress } = &self.clearing;
        if !may_be_due.load(SeqCst) {
            return Ok(false);
        }
        let mut progress = progress.lock();
        let has_worked = restarting(|on_miss| {
            let (mut edit, mut next) = (self.keys.edit(Purpose::Shrink, 0, on_miss)?, progress.clone());
            let (txn, target) = (edit.unguarded(), self.keys.rolling_back_to());
            // A rollback's snapshot must first have all that the later ones kept for it.
            let has_deleted = advance_deletion(txn, &mut next.deletion)?;
            let mut has_rolled_back = false;
            if let Some(target) = target.filter(|_| !has_deleted) {
                next.rollback = rollback::advance(txn, target, next.rollback)?;
                has_rolled_back = next.rollback.is_none();
            }
            let has_worked = has_deleted || target.is_some();
            may_be_due.store(has_worked, SeqCst);
            edit.apply();
            if has_rolled_back {
                self.keys.set_rolling_back_to(None);
                self.may_have_orphans.store(true, SeqCst);
            }
            *progress = next;
            Ok(has_worked)
        })?;
        MutexGuard::unlock_fair(progress);
        self.admission.give_way().map(|()| has_worked)
    }

    /// The snapshot of a rollback that is not complete.
    pub(crate) fn rolling_back_to(&self) -> Option<SnapshotId> {
        self.keys.rolling_back_to()
    }

    /// No file may change until a rollback is complete.
    pub(crate) fn finish_rollback(&self) -> Result<()> {
        while self.keys.rolling_back_to().is_some() && self.clear_snapshots()? {}
        Ok(())
    }
}
