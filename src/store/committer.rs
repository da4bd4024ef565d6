//! Making batches durable, in order and never before their data.
//!
//! The stage that a full segment ends is committed together with the segment's record, once its shards are on the
//! disks. A commit in between carries the open segment's new bytes itself, as its tail, or grows the segment
//! on the disks and records the steps.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering::SeqCst};

use parking_lot::Mutex;

use super::collector::tombstone;
use super::head::HeadRecords;
use super::quickness::Quickness;
use super::sealer::{Sealer, SoFar};
use super::segment::{Head, Repair, Segment, SegmentId, head_key, repairs, segments};
use super::usage::emptied;
use super::{Accounts, Log, RepairList};
use crate::disk::BLOCK_BYTES;
use crate::error::Result;
use crate::meta::{Layer, Meta};
use crate::pool::Pool;

pub(crate) struct Committer {
    pool: Arc<Pool>,
    meta: Arc<Meta>,
    log: Arc<Log>,
    accounts: Arc<Accounts>,
    repair_list: Arc<RepairList>,
    sealer: Sealer,
    /// Held through a commit or a seal.
    head_state: Mutex<HeadState>,
    is_writing: AtomicBool,
    tail_keys: AtomicUsize,
    quickness: Quickness,
}

/// How far the head segment has come.
struct HeadState {
    records: HeadRecords,
    so_far: SoFar,
    /// Whether it has failed to grow, so that the rest of it is for the journal or a seal.
    is_stunted: bool,
    /// Its shards are written, but its commit failed. It may be on some replica all the
    /// same, so the shards must not be written again.
    written: Option<Segment>,
}

impl HeadState {
    fn new(records: HeadRecords) -> HeadState {
        HeadState { records, so_far: SoFar::default(), is_stunted: false, written: None }
    }
}

/// When a commit grows the open segment.
#[derive(Clone, Copy)]
enum Grows {
    /// Somebody waits. The journal is faster, unless bytes cost the disks more than syncs do.
    IfTooLong,
    /// It is to write as little as it can.
    IfCheaper,
    /// The tail is to go.
    Always,
}

impl Committer {
    pub(super) fn new(
        pool: &Arc<Pool>,
        meta: &Arc<Meta>,
        log: &Arc<Log>,
        accounts: &Arc<Accounts>,
        repair_list: &Arc<RepairList>,
        sealer: Sealer,
        records: HeadRecords,
    ) -> Arc<Committer> {
        Arc::new(Committer {
            pool: pool.clone(),
            meta: meta.clone(),
            log: log.clone(),
            accounts: accounts.clone(),
            repair_list: repair_list.clone(),
            sealer,
            tail_keys: AtomicUsize::new(records.tail_keys()),
            quickness: Quickness::default(),
            head_state: Mutex::new(HeadState::new(records)),
            is_writing: AtomicBool::new(false),
        })
    }

    /// Gives the head a new nonce, since the last owner may have begun to seal it. No change is
    /// let in before this, and calling it again does nothing.
    pub(crate) fn start_writing(&self) -> Result<()> {
        self.pool.check_writable()?;
        let mut head_state = self.head_state.lock();
        if self.is_writing.load(SeqCst) {
            return Ok(());
        }
        self.meta.start_writing()?;
        let head = Head { nonce: self.pool.host.random(), ..head_state.records.head };
        let mut changes = Layer::default();
        head_state.records.abandon_nonce(&self.pool.membership(), &mut changes);
        changes.put(head_key(), &head);
        let stage = self.meta.txn().end_stage();
        let began = self.pool.host.now();
        self.meta.commit(stage, changes)?;
        self.quickness.note_commit(self.pool.host.now() - began);
        head_state.records.head = head;
        self.is_writing.store(true, SeqCst);
        Ok(())
    }

    pub(crate) fn check_writable(&self) -> Result<()> {
        self.pool.check_writable()?;
        if self.is_writing.load(SeqCst) { Ok(()) } else { self.start_writing() }
    }

    /// Makes everything that was applied before this call durable. Concurrent calls share a commit.
    pub(crate) fn sync(&self) -> Result<()> {
        self.commit(Grows::IfTooLong)
    }

    /// The same, when no application is waiting for it.
    pub(crate) fn sync_at_leisure(&self) -> Result<()> {
        self.commit(Grows::IfCheaper)
    }

    fn commit(&self, grows: Grows) -> Result<()> {
        let target = self.meta.applied();
        if self.meta.durable() >= target {
            return Ok(());
        }
        let mut head_state = self.head_state.lock();
        while self.meta.durable() < target {
            if !self.seal_oldest(&mut head_state)? {
                self.commit_tail(&mut head_state, grows)?;
            }
        }
        Ok(())
    }

    /// Seals the segments that are full.
    pub(crate) fn seal_closed(&self) -> Result<()> {
        let until = self.log.open_segment().0;
        let mut head_state = self.head_state.lock();
        while head_state.records.head.id < until && self.seal_oldest(&mut head_state)? {}
        Ok(())
    }

    /// Writes some of the open segment's data shards, if it is too long for the journal by now.
    /// Says whether it did, so that there may be more.
    pub(crate) fn write_ahead(&self) -> bool {
        if !self.log.is_streaming() || self.pool.check_writable().is_err() {
            return false;
        }
        let HeadState { records, so_far, .. } = &mut *self.head_state.lock();
        let Some((open, len_bytes)) = self.log.filling(&self.meta.txn()) else { return false };
        (so_far.placed_at().is_some() || self.log.is_streaming())
            && self.sealer.write_ahead(so_far, &open, len_bytes, records.head.nonce)
    }

    /// Seals every segment whose disks were chosen before they last changed, so that each has a record of what it lacks.
    pub(crate) fn seal_placed(&self) -> Result<()> {
        let head_state = self.head_state.lock();
        let is_outdated = head_state.so_far.placed_at().is_some_and(|at| at != self.pool.changes())
            || head_state.records.has_grown()
                && (head_state.is_stunted || head_state.records.has_old_steps());
        drop(head_state);
        if is_outdated { self.seal_open(1) } else { self.seal_closed() }
    }

    /// Commits, and seals every segment that has any bytes on the disks, so that all of those are in whole shards.
    pub(crate) fn seal_begun(&self) -> Result<()> {
        self.sync()?;
        let head_state = self.head_state.lock();
        let is_begun = head_state.records.has_grown() || head_state.so_far.placed_at().is_some();
        drop(head_state);
        if is_begun { self.seal_open(1) } else { self.seal_closed() }
    }

    pub(super) fn tail_keys(&self) -> usize {
        self.tail_keys.load(SeqCst)
    }

    /// Moves the tail out of the metadata, unless it is shorter than this.
    pub(super) fn shed_tail(&self, at_least_bytes: usize) -> Result<()> {
        let is_long = || {
            let unsealed = self.log.unsealed_size();
            unsealed.bytes - unsealed.uncommitted_bytes - unsealed.grown_bytes >= at_least_bytes
        };
        if is_long() {
            let mut head_state = self.head_state.lock();
            if !self.seal_oldest(&mut head_state)? && self.may_grow(&head_state) {
                self.commit_tail(&mut head_state, Grows::Always)?;
            }
        }
        if is_long() { self.seal_open(at_least_bytes) } else { Ok(()) }
    }

    /// Seals the open segment too, if it holds at least this much.
    pub(crate) fn seal_open(&self, at_least_bytes: usize) -> Result<()> {
        self.log.close(&self.meta.txn(), at_least_bytes);
        self.seal_closed()
    }

    fn may_grow(&self, head_state: &HeadState) -> bool {
        self.sealer.may_grow() && !head_state.is_stunted && !head_state.records.has_old_steps()
    }

    /// It commits nothing if a segment is to be sealed first, or has just failed to grow.
    fn commit_tail(&self, head_state: &mut HeadState, grows: Grows) -> Result<()> {
        let may_grow = self.may_grow(head_state);
        let Some(cut) = self.log.cut_tail(&self.meta.txn(), may_grow) else { return Ok(()) };
        let HeadState { records, so_far, is_stunted, .. } = head_state;
        let range = records.grown_bytes..cut.fresh.end - cut.fresh.end % BLOCK_BYTES;
        let is_due = match grows {
            Grows::IfTooLong => cut.is_too_long || cut.suits_quick_disks && self.quickness.prefers_steps(),
            Grows::IfCheaper => cut.is_worth_a_step,
            Grows::Always => true,
        };
        if let Some(open) = cut.segment.as_deref().filter(|_| may_grow && is_due && !range.is_empty()) {
            self.pool.check_writable()?;
            let placed = self.sealer.place_growth(so_far, open, records.head.nonce);
            placed.into_iter().for_each(|record| records.begin_growth(record));
            let began = self.pool.host.now();
            let steps = self.sealer.grow(so_far, open, range);
            if !cut.is_too_long {
                self.quickness.note_short_growth(self.pool.host.now() - began);
            }
            self.accounts.revoke_grant();
            let Some(steps) = steps? else {
                *is_stunted = true;
                return Ok(());
            };
            records.add_steps(steps);
        }
        let began = self.pool.host.now();
        records.commit(cut.segment.as_deref(), cut.fresh.clone(), |changes| {
            self.meta.commit(cut.stage, changes)
        })?;
        self.quickness.note_commit(self.pool.host.now() - began);
        self.tail_keys.store(records.tail_keys(), SeqCst);
        self.log.note_committed(&cut, records.grown_bytes);
        Ok(())
    }

    /// Says whether there was a closed segment.
    fn seal_oldest(&self, head_state: &mut HeadState) -> Result<bool> {
        let Some(closed) = self.log.oldest_closed() else { return Ok(false) };
        self.pool.check_writable()?;
        let segment = match &head_state.written {
            Some(segment) => segment.clone(),
            None => {
                let written =
                    self.sealer.seal(&mut head_state.so_far, &closed, head_state.records.head.nonce);
                self.accounts.revoke_grant();
                head_state.written.insert(written?).clone()
            }
        };
        let sealed_bytes = head_state.records.head.sealed_bytes + segment.capacity_bytes() as u64;
        let head = Head { id: SegmentId(segment.id.0 + 1), nonce: self.pool.host.random(), sealed_bytes };
        let mut changes = Layer::default();
        changes.put(segments().number(segment.id.0), &segment);
        changes.put(head_key(), &head);
        head_state.records.retire(&self.pool.membership(), &mut changes);
        // Nothing may refer to it: its batch can have failed, or be lost in a crash.
        changes.put(emptied().number(segment.id.0), &());
        for (disk, shard) in self.sealer.leftovers(&head_state.so_far, &segment) {
            changes.put(tombstone(disk, segment.id, segment.nonce, shard as u64), &());
        }
        let incomplete = segment.unstored() > 0;
        if incomplete {
            changes.put(repairs().number(segment.id.0), &Repair::default());
        }
        self.meta.commit(closed.stage, changes)?;
        *head_state = HeadState::new(HeadRecords::new(head));
        self.tail_keys.store(0, SeqCst);
        self.log.note_sealed();
        if incomplete {
            self.repair_list.note_addition(segment.id);
        }
        Ok(true)
    }
}
