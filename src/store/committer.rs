//! Making batches durable, in order and never before their data.
//!
//! The stage that a full segment ends is committed together with the segment's record, once its shards are on the
//! disks. A commit in between carries the open segment's new bytes itself, as its tail.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::SeqCst};

use parking_lot::Mutex;

use super::collector::{abandon, tombstone};
use super::sealer::{Attempts, Sealer};
use super::segment::{Head, Repair, Segment, SegmentId, head_key, repairs, segments, tail};
use super::usage::emptied;
use super::{Accounts, Log, RepairList};
use crate::error::Result;
use crate::meta::{Layer, Meta};
use crate::pool::Pool;

/// Just under a power of two, which is how the index allocates.
const TAIL_CHUNK_BYTES: usize = 63 << 10;

pub(crate) struct Committer {
    pool: Arc<Pool>,
    meta: Arc<Meta>,
    log: Arc<Log>,
    accounts: Arc<Accounts>,
    repair_list: Arc<RepairList>,
    sealer: Sealer,
    /// Held through a commit or a seal.
    progress: Mutex<Progress>,
    is_writing: AtomicBool,
}

/// How far the head segment has come.
struct Progress {
    head: Head,
    tail_offsets: Vec<u64>,
    attempts: Attempts,
    /// Its shards are written, but its commit failed. It may be on some replica all the
    /// same, so the shards must not be written again.
    written: Option<Segment>,
}

impl Progress {
    fn new(head: Head, tail_offsets: Vec<u64>) -> Progress {
        Progress { head, tail_offsets, attempts: Attempts::default(), written: None }
    }
}

impl Committer {
    pub(super) fn new(
        pool: &Arc<Pool>,
        meta: &Arc<Meta>,
        log: &Arc<Log>,
        accounts: &Arc<Accounts>,
        repair_list: &Arc<RepairList>,
        sealer: Sealer,
        (head, tail_offsets): (Head, Vec<u64>),
    ) -> Arc<Committer> {
        Arc::new(Committer {
            pool: pool.clone(),
            meta: meta.clone(),
            log: log.clone(),
            accounts: accounts.clone(),
            repair_list: repair_list.clone(),
            sealer,
            progress: Mutex::new(Progress::new(head, tail_offsets)),
            is_writing: AtomicBool::new(false),
        })
    }

    /// Gives the head a new nonce, since the last owner may have begun to seal it. No change is
    /// let in before this, and calling it again does nothing.
    pub(crate) fn start_writing(&self) -> Result<()> {
        self.pool.check_writable()?;
        let mut progress = self.progress.lock();
        if self.is_writing.load(SeqCst) {
            return Ok(());
        }
        self.meta.start_writing()?;
        let head = Head { nonce: self.pool.host.random(), ..progress.head };
        let mut changes = Layer::default();
        abandon(&progress.head, &self.pool.membership(), &mut changes);
        changes.put(head_key(), &head);
        let stage = self.meta.txn().end_stage();
        self.meta.commit(stage, changes)?;
        progress.head = head;
        self.is_writing.store(true, SeqCst);
        Ok(())
    }

    pub(crate) fn check_writable(&self) -> Result<()> {
        self.pool.check_writable()?;
        if self.is_writing.load(SeqCst) { Ok(()) } else { self.start_writing() }
    }

    /// Makes everything that was applied before this call durable. Concurrent calls share a commit.
    pub(crate) fn sync(&self) -> Result<()> {
        let target = self.meta.applied();
        if self.meta.durable() >= target {
            return Ok(());
        }
        let mut progress = self.progress.lock();
        while self.meta.durable() < target {
            if !self.seal_oldest(&mut progress)? {
                self.commit_tail(&mut progress)?;
            }
        }
        Ok(())
    }

    /// Seals the segments that are full.
    pub(crate) fn seal_closed(&self) -> Result<()> {
        let until = self.log.open_segment().0;
        let mut progress = self.progress.lock();
        while progress.head.id < until && self.seal_oldest(&mut progress)? {}
        Ok(())
    }

    /// Writes some of the open segment's data shards, if it is too long for the journal by now.
    /// Says whether it did, so that there may be more.
    pub(crate) fn write_ahead(&self) -> bool {
        if !self.log.is_streaming() || self.pool.check_writable().is_err() {
            return false;
        }
        let Progress { head, attempts, .. } = &mut *self.progress.lock();
        let Some((open, len_bytes)) = self.log.filling(&self.meta.txn()) else { return false };
        (attempts.is_placed() || self.log.is_streaming())
            && self.sealer.write_ahead(attempts, &open, len_bytes, head.nonce)
    }

    /// Seals every segment whose disks are chosen, so that later ones go by the present membership.
    pub(crate) fn seal_placed(&self) -> Result<()> {
        let is_placed = self.progress.lock().attempts.is_placed();
        if is_placed { self.seal_open(1) } else { self.seal_closed() }
    }

    /// Seals the open segment too, if it holds at least this much.
    pub(crate) fn seal_open(&self, at_least_bytes: usize) -> Result<()> {
        self.log.close(&self.meta.txn(), at_least_bytes);
        self.seal_closed()
    }

    fn commit_tail(&self, progress: &mut Progress) -> Result<()> {
        let Some(cut) = self.log.cut_tail(&self.meta.txn()) else { return Ok(()) };
        let mut chunks = Layer::default();
        let offsets = cut.fresh.clone().step_by(TAIL_CHUNK_BYTES);
        for (at, open) in offsets.clone().zip(cut.segment.iter().cycle()) {
            let mut bytes = vec![0; (cut.fresh.end - at).min(TAIL_CHUNK_BYTES)];
            open.read(at, &mut bytes);
            chunks.put(tail(open.id).number(at as u64), &bytes);
        }
        self.meta.commit(cut.stage, chunks)?;
        progress.tail_offsets.extend(offsets.map(|at| at as u64));
        self.log.note_committed(&cut);
        Ok(())
    }

    /// Says whether there was a closed segment.
    fn seal_oldest(&self, progress: &mut Progress) -> Result<bool> {
        let Some(closed) = self.log.oldest_closed() else { return Ok(false) };
        self.pool.check_writable()?;
        let segment = match &progress.written {
            Some(segment) => segment.clone(),
            None => {
                let written = self.sealer.seal(&mut progress.attempts, &closed, progress.head.nonce);
                self.accounts.revoke_grant();
                progress.written.insert(written?).clone()
            }
        };
        let sealed_bytes = progress.head.sealed_bytes + segment.capacity_bytes() as u64;
        let head = Head { id: SegmentId(segment.id.0 + 1), nonce: self.pool.host.random(), sealed_bytes };
        let mut changes = Layer::default();
        changes.put(segments().number(segment.id.0), &segment);
        changes.put(head_key(), &head);
        progress.tail_offsets.iter().for_each(|at| changes.delete(tail(segment.id).number(*at)));
        // Nothing may refer to it: its batch can have failed, or be lost in a crash.
        changes.put(emptied().number(segment.id.0), &());
        for (disk, shard) in self.sealer.leftovers(&progress.attempts, &segment) {
            changes.put(tombstone(disk, segment.id, segment.nonce, shard as u64), &());
        }
        let incomplete = segment.unstored() > 0;
        if incomplete {
            changes.put(repairs().number(segment.id.0), &Repair::default());
        }
        self.meta.commit(closed.stage, changes)?;
        *progress = Progress::new(head, Vec::new());
        self.log.note_sealed();
        if incomplete {
            self.repair_list.note_addition();
        }
        Ok(true)
    }
}
