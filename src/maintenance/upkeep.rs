//! The small chores of an open pool: deleting what is dead, keeping counts, and closing.

use std::path::Path;
use std::sync::atomic::Ordering::SeqCst;

use super::Volume;
use crate::error::Result;
use crate::meta::{Key, Read, Table};
use crate::pool::{Access, DiskId, DiskStatus};
use crate::wire::stored;

stored! {
    #[derive(Default)]
    pub(super) struct ErrorCounts {
        pub read: u64,
        pub write: u64,
        pub checksum: u64,
    }
}

/// By disk.
fn error_counts() -> Key<ErrorCounts> {
    Key::new(Table::Errors)
}

impl Volume {
    /// Does whatever is due and needs no commit.
    pub(crate) fn tidy(&self) -> Result<()> {
        self.store.committer.check_writable()?;
        self.store.repair_list.record_suspects()?;
        self.fs.reap_orphans()?;
        self.store.collector.retire_empty_segments()?;
        self.store.collector.delete_garbage()?;
        self.save_error_counts()
    }

    /// Gives the space of all that is dead by now back to the disks.
    pub(crate) fn reclaim(&self) -> Result<()> {
        // The first commit seals full segments, which may turn out to be empty.
        for _ in 0..2 {
            self.tidy()?;
            self.store.committer.sync()?;
        }
        self.store.collector.delete_garbage()
    }

    pub(super) fn load_error_counts(&self) -> Result<()> {
        for (key, counts) in self.meta.view().scan(error_counts().all(), usize::MAX)? {
            let counters = self.pool.counters(DiskId(key.number(0)));
            counters.read_errors.fetch_add(counts.read, SeqCst);
            counters.write_errors.fetch_add(counts.write, SeqCst);
            counters.checksum_errors.fetch_add(counts.checksum, SeqCst);
        }
        Ok(())
    }

    /// Resets the error counts of one disk or of all, for good. Returns those disks as they were.
    pub(crate) fn clear_errors(&self, path: Option<&Path>) -> Result<Vec<DiskStatus>> {
        let slot = path.map(|path| self.pool.slot_at(path)).transpose()?;
        self.store.committer.check_writable()?;
        let only = slot.map(|slot| self.pool.membership().slots[slot].disk);
        let (mut disks, mut before) = (self.pool.disks(), self.pool.disk_statuses());
        disks.retain(|(_, disk)| only.is_none_or(|only| only == *disk));
        before.retain(|status| disks.iter().any(|(path, _)| path.to_string_lossy() == status.path));
        disks.iter().for_each(|(_, disk)| self.pool.counters(*disk).clear());
        self.save_error_counts()?;
        self.store.committer.sync().map(|()| before)
    }

    fn save_error_counts(&self) -> Result<()> {
        let (mut txn, membership) = (self.meta.txn(), self.pool.membership());
        let saved = txn.scan(error_counts().all(), usize::MAX)?;
        for (key, _) in saved.iter().filter(|(key, _)| membership.slot_of(DiskId(key.number(0))).is_none()) {
            txn.delete(error_counts().number(key.number(0)));
        }
        for (_, slot) in membership.occupied() {
            let counters = self.pool.counters(slot.disk);
            let counts = ErrorCounts {
                read: counters.read_errors.load(SeqCst),
                write: counters.write_errors.load(SeqCst),
                checksum: counters.checksum_errors.load(SeqCst),
            };
            let old = saved.iter().find(|(key, _)| key.number(0) == slot.disk.0);
            if counts != old.map(|(_, old)| old.clone()).unwrap_or_default() {
                txn.put(error_counts().number(slot.disk.0), &counts);
            }
        }
        txn.apply();
        Ok(())
    }

    /// Makes everything durable and lets go of the disks. Fails only if something accepted is lost.
    pub(crate) fn close(&self) -> Result<()> {
        self.stopping.store(true, SeqCst);
        let mut result = Ok(());
        if self.pool.access == Access::ReadWrite {
            self.fs.stop_serving();
            result = self.store.committer.sync();
            if let Err(error) = result.clone().and_then(|()| self.leave_tidy()) {
                log::debug!("the pool is not left tidy: {error}");
            }
        }
        self.pool.close();
        result
    }

    fn leave_tidy(&self) -> Result<()> {
        self.store.committer.check_writable()?;
        self.store.committer.seal_open(self.store.geometry.least_segment_bytes())?;
        self.reclaim()?;
        self.store.committer.sync()?;
        self.store.admission.rest()?;
        self.disks.reserves.release(crate::pool::Need { meta_bytes: 1 << 20, ..Default::default() });
        // A copy of a disk that was taken while the pool was in use is then known to be old.
        self.disks.epochs.change(|_| {})
    }
}
