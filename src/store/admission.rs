//! Letting a change in: only when memory allows it, and the disks hold real space and inodes for it.
//!
//! A writer does the background threads' work itself if they have fallen behind.

use std::sync::Arc;

use super::log::Unsealed;
use super::{Accounts, Checkpointer, Committer, Geometry, Log, Purpose, Reader};
use crate::disk::Buffer;
use crate::error::{Error, Result};
use crate::meta::{Meta, OnMiss, Txn};

pub(crate) struct Admission {
    meta: Arc<Meta>,
    geometry: Arc<Geometry>,
    log: Arc<Log>,
    accounts: Arc<Accounts>,
    reader: Arc<Reader>,
    committer: Arc<Committer>,
    checkpointer: Arc<Checkpointer>,
}

impl Admission {
    pub(super) fn new(
        meta: &Arc<Meta>,
        geometry: &Arc<Geometry>,
        log: &Arc<Log>,
        accounts: &Arc<Accounts>,
        reader: &Arc<Reader>,
        committer: &Arc<Committer>,
        checkpointer: &Arc<Checkpointer>,
    ) -> Arc<Admission> {
        Arc::new(Admission {
            meta: meta.clone(),
            geometry: geometry.clone(),
            log: log.clone(),
            accounts: accounts.clone(),
            reader: reader.clone(),
            committer: committer.clone(),
            checkpointer: checkpointer.clone(),
        })
    }

    /// Begins a batch that will append at most `data_bytes`.
    pub(crate) fn begin(&self, purpose: Purpose, data_bytes: usize, on_miss: OnMiss) -> Result<Txn<'_>> {
        self.committer.check_writable()?;
        loop {
            let backlog = self.checkpointer.relieve_memory()?;
            let unsealed = self.log.unsealed_size();
            if self.geometry.make_room_in_memory(unsealed.uncommitted_bytes + data_bytes) {
                self.reader.give_back();
            }
            let must_wait = |unsealed: Unsealed| {
                let overlap_left_bytes =
                    || self.geometry.overlap_bytes().saturating_sub(unsealed.open_memory_bytes);
                unsealed.closed > 0 && data_bytes > unsealed.open_room_bytes.min(overlap_left_bytes())
            };
            if must_wait(unsealed) {
                self.committer.seal_closed()?;
                continue;
            }
            // A longer commit would go to the shards.
            let must_commit = |Unsealed { uncommitted_bytes, closed, .. }| {
                matches!(purpose, Purpose::Grow | Purpose::Redeem)
                    && (data_bytes > 0 && uncommitted_bytes > 0 && closed == 0)
                    && uncommitted_bytes + data_bytes > self.geometry.journal_at_most_bytes()
                    && self.geometry.lets_disks_sleep()
                    && self.meta.durable() < self.meta.applied()
            };
            if must_commit(unsealed) {
                self.committer.sync()?;
                continue;
            }
            match self.accounts.secure(purpose, data_bytes, &backlog) {
                // Small checkpoints fit into the pages that the one before set free.
                Err(Error::Full(_)) if purpose == Purpose::Shrink => {
                    if (backlog.pending + backlog.committed).keys >= 128 {
                        self.committer.sync()?;
                        self.checkpointer.checkpoint()?;
                    }
                }
                result => result?,
            }
            let txn = self.meta.txn_with(on_miss);
            // Other writers may have drawn on the same grant since.
            let is_held = data_bytes == 0 || self.accounts.is_secured(purpose, data_bytes, &backlog);
            let unsealed = self.log.unsealed_size();
            if is_held && !must_wait(unsealed) && !must_commit(unsealed) {
                return Ok(txn);
            }
        }
    }

    /// For work of many large batches, between two of them. It waits for checkpoints early, so that others need not.
    pub(crate) fn give_way(&self) -> Result<()> {
        self.checkpointer.leave_memory_to_others()
    }

    /// Says whether data that is being moved should wait for more outside the log, where it has the log's memory.
    /// It should until it would fill the open segment, unless space is short.
    pub(crate) fn may_gather(&self, bytes: usize, memory_bytes: usize) -> Result<bool> {
        let (unsealed, segment_bytes) = (self.log.unsealed_size(), self.geometry.segment_bytes());
        if self.geometry.make_room_in_memory(unsealed.bytes + memory_bytes) {
            self.reader.give_back();
        }
        if unsealed.closed > 0 && unsealed.open_bytes + memory_bytes > self.geometry.overlap_bytes() {
            self.committer.seal_closed()?;
        }
        Ok(unsealed.open_bytes + bytes < segment_bytes
            && unsealed.open_bytes + memory_bytes < segment_bytes + segment_bytes / 4
            && self.accounts.unused_bytes() > 4 * segment_bytes as u64)
    }

    /// Gives back the memory and the space that a busy pool keeps at hand.
    pub(crate) fn rest(&self) -> Result<()> {
        self.checkpointer.checkpoint()?;
        self.meta.trim_journal()?;
        self.accounts.release();
        self.reader.give_back();
        Buffer::release_idle();
        Ok(())
    }
}
