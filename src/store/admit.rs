//! Letting a change in: only when memory allows it, and the disks hold real space and inodes for it.
//!
//! The disks are asked for a little more than is needed, and later changes draw on that grant
//! without any I/O until it runs out or something is written.

use super::Store;
use super::log::Unsealed;
use crate::disk::{BLOCK_BYTES, Buffer};
use crate::error::{Error, Result};
use crate::meta::{Backlog, Txn};
use crate::pool::{Need, capacity_bytes};

const MIB: u64 = 1 << 20;

/// What a change is for, which decides whether a full pool refuses it.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Purpose {
    /// Takes more space, and must leave room for maintenance.
    Grow,
    /// Rewrites data to free space, and may use that room.
    Move,
    /// Takes no space to speak of, or frees some. It is never refused for lack of it.
    Shrink,
}

#[derive(Clone, Copy)]
pub(super) struct Grant {
    need: Need,
    pool_changes: u64,
}

impl Store {
    /// Begins a batch that will append at most `data_bytes`.
    pub(crate) fn begin(&self, purpose: Purpose, data_bytes: usize) -> Result<Txn<'_>> {
        self.check_writable()?;
        loop {
            let backlog = self.relieve_memory()?;
            let unsealed = self.unsealed_size();
            let (code, segment_bytes) = (self.pool.membership().code, self.segment_bytes());
            if !self.memory.suits_a_quiet_log(code, unsealed.bytes + data_bytes)
                && self.memory.take_for_stream(code, segment_bytes)
            {
                self.decoded.clear();
            }
            let overlap_bytes = self.memory.overlap_bytes(code, segment_bytes);
            let must_wait = |unsealed: Unsealed| {
                let room_bytes =
                    unsealed.open_room_bytes.min(overlap_bytes.saturating_sub(unsealed.open_bytes));
                unsealed.closed > 0 && data_bytes > room_bytes
            };
            if must_wait(unsealed) {
                self.seal_closed()?;
                continue;
            }
            match self.secure(purpose, data_bytes, &backlog) {
                // Small checkpoints fit into the pages that the one before set free.
                Err(Error::Full(_)) if purpose == Purpose::Shrink => {
                    if (backlog.pending + backlog.committed).keys >= 128 {
                        self.sync()?;
                        self.checkpoint()?;
                    }
                }
                result => result?,
            }
            let txn = self.meta.txn();
            // Other writers may have drawn on the same grant since.
            let is_held = data_bytes == 0 || self.is_granted(self.need(purpose, data_bytes, &backlog));
            if is_held && !must_wait(self.unsealed_size()) {
                return Ok(txn);
            }
        }
    }

    /// Does the background threads' work here if they have fallen behind.
    fn relieve_memory(&self) -> Result<Backlog> {
        let mut backlog = self.meta.backlog();
        if backlog.pending.memory_bytes() > self.memory.overlay_bytes() / 2 * 3 {
            self.sync()?;
            backlog = self.meta.backlog();
        }
        if self.checkpoint_urgency(&backlog) >= 2 {
            self.checkpoint()?;
            backlog = self.meta.backlog();
        }
        Ok(backlog)
    }

    /// From one, a checkpoint is due. From two, changes wait for it.
    fn checkpoint_urgency(&self, backlog: &Backlog) -> u64 {
        let by_memory = backlog.committed.memory_bytes() / self.memory.overlay_bytes();
        by_memory.max(backlog.journal_bytes / self.journal_limit_bytes)
    }

    pub(crate) fn needs_checkpoint(&self) -> bool {
        let backlog = self.meta.backlog();
        self.checkpoint_urgency(&backlog) > 0 || backlog.frozen.keys > 0 || self.meta.needs_checkpoint()
    }

    pub(crate) fn needs_commit(&self) -> bool {
        self.meta.backlog().pending.memory_bytes() > self.memory.overlay_bytes()
    }

    /// Folds the journal into the index. A long tail is sealed first, so that it never gets there.
    pub(crate) fn checkpoint(&self) -> Result<()> {
        self.check_writable()?;
        let unsealed = self.unsealed_size();
        let long_bytes = self.least_segment_bytes().max((MIB as usize).min(self.segment_bytes() / 2));
        let sealed = if unsealed.bytes - unsealed.unjournaled_bytes >= long_bytes {
            self.seal_open(long_bytes)
        } else {
            Ok(())
        };
        let result = self.meta.checkpoint().and(sealed);
        self.revoke_grant();
        result
    }

    /// What must stay free on each disk: a shard for compaction, a shard for a repair, and a
    /// margin for the metadata.
    pub(crate) fn headroom_bytes(&self) -> u64 {
        2 * (self.segment_bytes() / self.pool.membership().code.data) as u64 + MIB
    }

    fn need(&self, purpose: Purpose, data_bytes: usize, backlog: &Backlog) -> Need {
        let (unsealed, data_shards) = (self.unsealed_size(), self.pool.membership().code.data);
        let accepted = unsealed.bytes + data_bytes;
        let padding = (unsealed.closed + 2) * (self.least_segment_bytes() + 2 * data_shards * BLOCK_BYTES);
        let shard_bytes = if accepted == 0 { 0 } else { (accepted + accepted / 512 + padding) / data_shards };
        // A file for each segment that is touched, and a directory that one of them may begin.
        let shard_inodes =
            if accepted == 0 { 0 } else { unsealed.closed + 3 + data_bytes / self.segment_bytes() };
        let journaled = (unsealed.unjournaled_bytes + data_bytes).min(self.journal_at_most_bytes()) as u64;
        let changes = backlog.pending + backlog.committed + backlog.frozen;
        // A checkpoint copies each page that it changes, and pages are half full after a split.
        let copied = self.meta.index_bytes().min((changes.keys + 64) * BLOCK_BYTES as u64);
        Need {
            shard_bytes: shard_bytes as u64,
            shard_inodes: shard_inodes as u64,
            meta_bytes: MIB
                + journaled
                + backlog.pending.contents_bytes
                + 3 * changes.contents_bytes
                + copied,
            headroom_bytes: if purpose == Purpose::Grow { self.headroom_bytes() } else { 0 },
        }
    }

    fn is_granted(&self, need: Need) -> bool {
        self.grant.lock().is_some_and(|grant| {
            grant.pool_changes == self.pool.changes()
                && need.shard_bytes <= grant.need.shard_bytes
                && need.shard_inodes <= grant.need.shard_inodes
                && need.meta_bytes <= grant.need.meta_bytes
                && need.headroom_bytes <= grant.need.headroom_bytes
        })
    }

    fn secure(&self, purpose: Purpose, data_bytes: usize, backlog: &Backlog) -> Result<()> {
        let need = self.need(purpose, data_bytes, backlog);
        if self.is_granted(need) {
            return Ok(());
        }
        let _asking = self.asking.lock();
        if self.is_granted(need) {
            return Ok(());
        }
        let shard_bytes = (self.segment_bytes() / self.pool.membership().code.data) as u64;
        let ample = Need {
            shard_bytes: need.shard_bytes + need.shard_bytes.clamp(MIB / 4, shard_bytes.max(MIB / 4)),
            shard_inodes: 2 * need.shard_inodes,
            meta_bytes: need.meta_bytes + need.meta_bytes / 2,
            ..need
        };
        let pool_changes = self.pool.changes();
        let need =
            self.reserves.hold(ample).map(|()| ample).or_else(|_| self.reserves.hold(need).map(|()| need))?;
        *self.grant.lock() = Some(Grant { need, pool_changes });
        self.pool.check_writable()
    }

    pub(super) fn revoke_grant(&self) {
        *self.grant.lock() = None;
    }

    /// Gives back the memory and the space that a busy pool keeps at hand.
    pub(crate) fn rest(&self) -> Result<()> {
        self.checkpoint()?;
        self.meta.trim_journal()?;
        let _asking = self.asking.lock();
        self.revoke_grant();
        self.reserves.release(self.need(Purpose::Shrink, MIB as usize, &self.meta.backlog()));
        self.decoded.clear();
        Buffer::release_idle();
        Ok(())
    }

    /// How much more data the disks have room for, without compaction.
    pub(crate) fn unused_bytes(&self) -> u64 {
        let room = self.reserves.open_slots_when_whole();
        let (membership, need) = (self.pool.membership(), self.need(Purpose::Grow, 0, &self.meta.backlog()));
        // The last write is let in only if there is room to pad its segment.
        let padding_bytes = 2 * (self.least_segment_bytes() / membership.code.data) as u64;
        let kept = |slot: usize| {
            need.headroom_bytes
                + padding_bytes
                + if membership.slots[slot].replica { need.meta_bytes } else { 0 }
        };
        let room: Vec<u64> = room.iter().map(|(slot, room)| room.saturating_sub(kept(*slot))).collect();
        let code = membership.code;
        // An absent disk gets its shards when it is back.
        let shards = code.shards().min(room.len()).max(1);
        let data_bytes = capacity_bytes(&room, shards) / shards as u64 * code.data as u64;
        (data_bytes - data_bytes / 1024).saturating_sub(self.unsealed_size().bytes as u64)
    }
}
