//! The small chores of an open pool: deleting what is dead, keeping counts, and tidying up at the end.

use std::path::Path;
use std::sync::Arc;
use std::sync::atomic::Ordering::SeqCst;
use std::time::{Duration, Instant};

use super::foundation::Foundation;
use crate::error::Result;
use crate::fs::Fs;
use crate::meta::{Key, Meta, Read, Table, Thoroughness};
use crate::pool::{DiskId, DiskStatus, Epochs, Need, Pool, Reserves};
use crate::store::{Admission, Checkpointer, Collector, Committer, Geometry, RepairList};
use crate::wire::stored;

/// How long an unmount spends on compressing the last small writes.
const LAST_PACKING: Duration = Duration::from_secs(5);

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

pub(super) struct Chores {
    pool: Arc<Pool>,
    reserves: Arc<Reserves>,
    epochs: Arc<Epochs>,
    meta: Arc<Meta>,
    geometry: Arc<Geometry>,
    collector: Arc<Collector>,
    repair_list: Arc<RepairList>,
    committer: Arc<Committer>,
    checkpointer: Arc<Checkpointer>,
    admission: Arc<Admission>,
    fs: Arc<Fs>,
}

impl Chores {
    pub fn new(base: &Foundation) -> Arc<Chores> {
        Arc::new(Chores {
            pool: base.disks.pool.clone(),
            reserves: base.disks.reserves.clone(),
            epochs: base.disks.epochs.clone(),
            meta: base.meta.clone(),
            geometry: base.store.geometry.clone(),
            collector: base.store.collector.clone(),
            repair_list: base.store.repair_list.clone(),
            committer: base.store.committer.clone(),
            checkpointer: base.store.checkpointer.clone(),
            admission: base.store.admission.clone(),
            fs: base.fs.clone(),
        })
    }

    /// Does whatever is due and needs no commit.
    pub fn tidy(&self) -> Result<()> {
        self.committer.check_writable()?;
        self.repair_list.record_suspects()?;
        self.fs.reap_orphans()?;
        self.collector.retire_empty_segments()?;
        self.collector.rank_old_segments()?;
        self.collector.delete_garbage()?;
        self.save_error_counts()
    }

    /// Gives the space of all that is dead by now back to the disks.
    pub fn reclaim(&self) -> Result<()> {
        // The first commit seals full segments, which may turn out to be empty.
        for _ in 0..2 {
            self.tidy()?;
            self.committer.sync()?;
        }
        self.meta.back_up(Thoroughness::Changes)?;
        while self.meta.lacks_whole_backup() {
            self.meta.back_up(Thoroughness::Routine(Duration::ZERO))?;
        }
        self.collector.delete_garbage()
    }

    /// Commits, and gives any backup all that and all its copies.
    pub fn back_up(&self) -> Result<()> {
        self.committer.sync().and_then(|()| self.meta.back_up(Thoroughness::Whole))
    }

    /// Frees empty segments, the journal, and the room held for a checkpoint.
    pub fn free_without_rewriting(&self) -> Result<()> {
        self.reclaim()?;
        self.committer.sync()?;
        self.checkpointer.checkpoint()?;
        self.meta.trim_journal()
    }

    pub fn load_error_counts(&self) -> Result<()> {
        for (key, counts) in self.meta.view().scan(error_counts().all(), usize::MAX)? {
            let counters = self.pool.counters(DiskId(key.number(0)));
            counters.read_errors.fetch_add(counts.read, SeqCst);
            counters.write_errors.fetch_add(counts.write, SeqCst);
            counters.checksum_errors.fetch_add(counts.checksum, SeqCst);
        }
        Ok(())
    }

    /// Resets the error counts of one disk or of all, for good. Returns those disks as they were.
    pub fn clear_errors(&self, path: Option<&Path>) -> Result<Vec<DiskStatus>> {
        let slot = path.map(|path| self.pool.slot_at(path)).transpose()?;
        self.committer.check_writable()?;
        let only = slot.map(|slot| self.pool.membership().slots[slot].disk);
        let (mut disks, mut before) = (self.pool.disks(), self.pool.disk_statuses());
        disks.retain(|(_, disk)| only.is_none_or(|only| only == *disk));
        before.retain(|status| disks.iter().any(|(path, _)| path.to_string_lossy() == status.path));
        disks.iter().for_each(|(_, disk)| self.pool.counters(*disk).clear());
        self.save_error_counts()?;
        self.committer.sync().map(|()| before)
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

    /// What a clean unmount does after its last commit.
    pub fn leave_tidy(&self) -> Result<()> {
        self.committer.check_writable()?;
        let began = Instant::now();
        self.fs.pack(true, &|| began.elapsed() < LAST_PACKING)?;
        self.committer.seal_begun()?;
        self.committer.seal_open(self.geometry.least_segment_bytes())?;
        self.reclaim()?;
        self.back_up()?;
        self.admission.rest()?;
        self.reserves.release(Need { meta_bytes: 1 << 20, ..Default::default() });
        // A copy of a disk that was taken while the pool was in use is then known to be old.
        self.epochs.change(|_| {})
    }
}
