//! Space: how much is stored, how much more fits, and what the disks hold for the changes that were accepted.
//!
//! The disks are asked for a little more than is needed, and later changes draw on that grant
//! without any I/O until it runs out or something is written.

use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::SeqCst};

use parking_lot::Mutex;

use super::segment::head_key;
use super::usage::{live, usage_key};
use super::{Brand, Geometry, Log};
use crate::disk::BLOCK_BYTES;
use crate::error::{Error, Result};
use crate::meta::{Backlog, Meta, Read};
use crate::pool::{Need, Pool, Reserves, capacity_bytes};

const MIB: u64 = 1 << 20;
const STANDING_INODES: u64 = 6;
/// A promise keeps this much more, as a fraction, for the metadata of the writes that are to come.
const PROMISE_MARGIN: u64 = 16;
/// On top of that, on each disk: the index grows in leaps, and a checkpoint needs room too. A small disk gives that fraction.
const PROMISE_SLACK_BYTES: u64 = 16 * MIB;

/// What a change is for, which decides whether a full pool refuses it.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Purpose {
    /// Takes more space, and must leave room for maintenance.
    Grow,
    /// Takes space that was promised to it, which no other change may.
    Redeem,
    /// Would take no space but for what snapshots keep of the metadata. It may use some of that room, so that files can be
    /// deleted from a pool that is too full to write to.
    Keep,
    /// Rewrites data to free space, and may use that room.
    Move,
    /// Takes no space to speak of, or frees some. It is never refused for lack of it.
    Shrink,
}

#[derive(Clone, Copy)]
struct Grant {
    need: Need,
    pool_changes: u64,
}

/// The pool's data, in bytes before parity.
#[derive(Clone, Copy, Default)]
pub(crate) struct Totals {
    pub live_bytes: u64,
    /// Live and dead, in sealed segments and in memory.
    pub stored_bytes: u64,
}

impl Totals {
    pub(crate) fn dead_bytes(&self) -> u64 {
        self.stored_bytes.saturating_sub(self.live_bytes)
    }
}

pub(crate) struct Accounts {
    pool: Arc<Pool>,
    brand: Brand,
    reserves: Arc<Reserves>,
    meta: Arc<Meta>,
    geometry: Arc<Geometry>,
    log: Arc<Log>,
    grant: Mutex<Option<Grant>>,
    /// Held while the disks are asked to hold more, or less.
    asking: Mutex<()>,
    /// To writes that are yet to come. It repeats what the metadata says.
    promised_bytes: AtomicU64,
}

impl Accounts {
    pub(super) fn new(
        pool: &Arc<Pool>,
        reserves: &Arc<Reserves>,
        meta: &Arc<Meta>,
        geometry: &Arc<Geometry>,
        log: &Arc<Log>,
    ) -> Arc<Accounts> {
        Arc::new(Accounts {
            pool: pool.clone(),
            brand: Brand::of(pool),
            reserves: reserves.clone(),
            meta: meta.clone(),
            geometry: geometry.clone(),
            log: log.clone(),
            grant: Mutex::default(),
            asking: Mutex::default(),
            promised_bytes: AtomicU64::default(),
        })
    }

    fn need(&self, purpose: Purpose, data_bytes: usize, backlog: &Backlog) -> Need {
        let (unsealed, data_shards) = (self.log.unsealed_size(), self.pool.membership().code.data);
        let accepted = unsealed.bytes + data_bytes;
        let padding =
            (unsealed.closed + 2) * (self.geometry.least_segment_bytes() + 2 * data_shards * BLOCK_BYTES);
        let sums_bytes = 2 * self.brand.sums_bytes(accepted as u64) as usize;
        let shard_bytes = if accepted == 0 { 0 } else { (accepted + sums_bytes + padding) / data_shards };
        // A file for each segment that is touched, and a directory that one of them may begin.
        let shard_inodes =
            if accepted == 0 { 0 } else { unsealed.closed + 3 + data_bytes / self.geometry.segment_bytes() };
        let journaled =
            (unsealed.uncommitted_bytes + data_bytes).min(self.geometry.journal_at_most_bytes()) as u64;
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
            headroom_bytes: match purpose {
                Purpose::Grow => self.geometry.headroom_bytes(),
                Purpose::Redeem => self.geometry.headroom_bytes() / 8 * 7,
                Purpose::Keep => self.geometry.headroom_bytes() / 4 * 3,
                Purpose::Move | Purpose::Shrink => 0,
            },
            lets_sleep: self.pool.has_metadata_apart(),
        }
    }

    /// With what the disks hold at all times if they may sleep, which is enough for a whole segment.
    fn with_standing(&self, need: Need) -> Option<Need> {
        let padding_bytes =
            4 * (self.geometry.least_segment_bytes() / self.geometry.spec().data + 2 * BLOCK_BYTES) as u64;
        let shard_bytes = self.geometry.shard_bytes()
            + 4 * self.brand.sums_bytes(self.geometry.shard_bytes())
            + padding_bytes;
        let is_enough =
            need.lets_sleep && need.shard_bytes <= shard_bytes && need.shard_inodes <= STANDING_INODES;
        is_enough.then_some(Need { shard_bytes, shard_inodes: STANDING_INODES, ..need })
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

    /// Whether the disks hold enough for a change already.
    pub(super) fn is_secured(&self, purpose: Purpose, data_bytes: usize, backlog: &Backlog) -> bool {
        self.is_granted(self.need(purpose, data_bytes, backlog))
            && self.spares_promises(purpose, data_bytes, backlog)
    }

    pub(crate) fn promised_bytes(&self) -> u64 {
        self.promised_bytes.load(SeqCst)
    }

    /// Call it inside the batch that changes the figure.
    pub(crate) fn set_promised_bytes(&self, bytes: u64) {
        self.promised_bytes.store(bytes, SeqCst);
    }

    /// The part of the unused space that promises keep from other writes.
    pub(crate) fn kept_bytes(&self) -> u64 {
        self.with_margin(self.promised_bytes())
    }

    fn with_margin(&self, promised_bytes: u64) -> u64 {
        if promised_bytes == 0 {
            return 0;
        }
        let slack_bytes = PROMISE_SLACK_BYTES.min(self.reserves.smallest_disk_bytes() / PROMISE_MARGIN);
        promised_bytes
            .saturating_add(promised_bytes / PROMISE_MARGIN + slack_bytes * self.geometry.spec().data as u64)
    }

    /// How much is lacking for so many bytes to be promised in all. Dead bytes do not count, as compaction may not win them.
    pub(crate) fn short_of_promising(&self, bytes: u64, backlog: &Backlog) -> u64 {
        self.with_margin(bytes)
            .saturating_sub(self.data_bytes_in(self.reserves.open_slots_when_whole(), backlog))
    }

    fn spares_promises(&self, purpose: Purpose, data_bytes: usize, backlog: &Backlog) -> bool {
        let promised_bytes = self.promised_bytes();
        purpose != Purpose::Grow
            || promised_bytes == 0
            || self.short_of_promising(promised_bytes.saturating_add(data_bytes as u64), backlog) == 0
    }

    /// Has the disks hold enough for a change that appends `data_bytes`, unless that space is promised.
    pub(super) fn secure(&self, purpose: Purpose, data_bytes: usize, backlog: &Backlog) -> Result<()> {
        self.hold(self.need(purpose, data_bytes, backlog))?;
        match self.spares_promises(purpose, data_bytes, backlog) {
            true => Ok(()),
            false => Err(Error::full(
                "".as_ref(),
                &"the space that is left is kept for files that called fallocate",
            )),
        }
    }

    fn hold(&self, need: Need) -> Result<()> {
        if self.is_granted(need) {
            return Ok(());
        }
        let _asking = self.asking.lock();
        if self.is_granted(need) {
            return Ok(());
        }
        let shard_bytes = self.geometry.shard_bytes();
        let ample = Need {
            shard_bytes: need.shard_bytes + need.shard_bytes.clamp(MIB / 4, shard_bytes.max(MIB / 4)),
            shard_inodes: 2 * need.shard_inodes,
            meta_bytes: need.meta_bytes + need.meta_bytes / 2,
            ..need
        };
        let standing =
            self.with_standing(need).map(|standing| Need { meta_bytes: ample.meta_bytes, ..standing });
        let (ample, pool_changes) = (standing.unwrap_or(ample), self.pool.changes());
        let need =
            self.reserves.hold(ample).map(|()| ample).or_else(|_| self.reserves.hold(need).map(|()| need))?;
        *self.grant.lock() = Some(Grant { need, pool_changes });
        self.pool.check_writable()
    }

    /// For whoever has written to the disks, and so may have spent what they held.
    pub(super) fn revoke_grant(&self) {
        *self.grant.lock() = None;
    }

    /// Has the disks hold no more than a pool at rest needs.
    pub(super) fn release(&self) {
        let _asking = self.asking.lock();
        self.revoke_grant();
        let need = self.need(Purpose::Shrink, MIB as usize, &self.meta.backlog());
        let standing = self.with_standing(Need { shard_bytes: 0, shard_inodes: 0, ..need });
        // They are awake now, and may not be for the next write.
        self.reserves
            .release(standing.filter(|standing| self.reserves.hold(*standing).is_ok()).unwrap_or(need));
    }

    /// How much more data the disks have room for, without compaction.
    pub(crate) fn unused_bytes(&self) -> u64 {
        self.data_bytes_in(self.reserves.open_slots_when_whole(), &self.meta.backlog())
    }

    /// The same once the shards of retired segments have been deleted, which waits for a commit and any backup.
    pub(crate) fn soon_unused_bytes(&self) -> u64 {
        let mut room = self.reserves.open_slots_when_whole();
        room.iter_mut().for_each(|(slot, room)| {
            *room += self.pool.writer(*slot).map_or(0, |disk| disk.condemned_bytes())
        });
        self.data_bytes_in(room, &self.meta.backlog())
    }

    fn data_bytes_in(&self, room: Vec<(usize, u64)>, backlog: &Backlog) -> u64 {
        let (membership, need) = (self.pool.membership(), self.need(Purpose::Grow, 0, backlog));
        // The last write is let in only if there is room to pad its segment.
        let padding_bytes = 2 * (self.geometry.least_segment_bytes() / membership.code.data) as u64;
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
        (data_bytes - self.brand.sums_bytes(data_bytes)).saturating_sub(self.log.unsealed_size().bytes as u64)
    }

    pub(crate) fn totals(&self) -> Result<Totals> {
        let (usage, sealed_bytes, unsealed_bytes) = self.meta.read(|view| {
            let (usage, head) = (view.get(&usage_key())?.unwrap_or_default(), view.get(&head_key())?);
            Ok((usage, head.map_or(0, |head| head.sealed_bytes), self.log.unsealed_size().bytes as u64))
        })?;
        let stored_bytes = sealed_bytes.saturating_sub(usage.freed_bytes) + unsealed_bytes;
        Ok(Totals { live_bytes: usage.live_bytes, stored_bytes })
    }

    /// The dead bytes in the segment that is being filled.
    pub(crate) fn open_dead_bytes(&self) -> Result<u64> {
        let view = self.meta.view();
        let (id, len_bytes) = self.log.open_segment();
        Ok((len_bytes as u64).saturating_sub(view.get(&live(id))?.map_or(0, |live| live.bytes.into())))
    }
}
