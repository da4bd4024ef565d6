//! Where a shard is rebuilt when its own disk is short of room, and whether a replacement is large enough.
//!
//! Both go by [`choose`], so a replacement is refused just when its rebuild would run out of room.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::SeqCst};

use parking_lot::Mutex;

use super::foundation::Foundation;
use super::walker::Walker;
use super::wants::Assessor;
use crate::disk::BLOCK_BYTES;
use crate::error::{Error, Result};
use crate::meta::Meta;
use crate::pool::{Pool, Reserves, size};
use crate::store::{Accounts, Brand, Geometry, Segment, SegmentId, segments};

/// How many shards may be on their way to a disk when its room is measured.
const SHARDS_IN_FLIGHT: u64 = 4;

/// Of slots with their free bytes: a shard's own while that has `ample_bytes`, and otherwise the roomiest.
fn choose(own: (usize, u64), outside: impl Iterator<Item = (usize, u64)>, ample_bytes: u64) -> (usize, u64) {
    outside
        .filter(|_| own.1 < ample_bytes)
        .chain([own])
        .max_by_key(|(_, free_bytes)| *free_bytes)
        .unwrap_or(own)
}

fn has_shard_in(segment: &Segment, slot: usize) -> bool {
    segment.places.iter().any(|place| usize::from(place.slot) == slot)
}

/// The rebuild of one slot, on paper.
#[derive(Clone)]
struct Trial {
    slot: usize,
    /// The room on each disk.
    left: BTreeMap<usize, u64>,
    /// What must stay free there.
    kept_bytes: u64,
    needed_bytes: u64,
    fits: bool,
}

impl Trial {
    fn place(&mut self, segment: &Segment, shard_bytes: u64, ample_bytes: u64) {
        if has_shard_in(segment, self.slot) {
            let all = self.left.iter().map(|(slot, bytes)| (*slot, *bytes));
            let outside = all.filter(|(slot, _)| !has_shard_in(segment, *slot));
            let (chosen, bytes) = choose((self.slot, self.left[&self.slot]), outside, ample_bytes);
            self.fits &= bytes >= shard_bytes + self.kept_bytes;
            self.left.insert(chosen, bytes.saturating_sub(shard_bytes));
            self.needed_bytes += shard_bytes;
        }
    }
}

pub(super) struct Room {
    pool: Arc<Pool>,
    reserves: Arc<Reserves>,
    meta: Arc<Meta>,
    geometry: Arc<Geometry>,
    accounts: Arc<Accounts>,
    walker: Walker,
    assessor: Arc<Assessor>,
    /// What rebuilds have written since they last asked the disks for their room.
    unmeasured_bytes: AtomicU64,
    /// By slot, how many shards of other disks the running rebuild has sent there.
    turns: Mutex<BTreeMap<usize, u64>>,
}

impl Room {
    /// What a shard's file takes: its rows, and their checksums in whole blocks.
    fn file_bytes(&self, segment: &Segment) -> u64 {
        let rows_bytes = segment.shard_bytes() as u64;
        rows_bytes + (Brand::of(&self.pool).sums_bytes(rows_bytes) + 1).next_multiple_of(BLOCK_BYTES as u64)
    }

    pub fn new(base: &Foundation, assessor: &Arc<Assessor>) -> Arc<Room> {
        Arc::new(Room {
            pool: base.disks.pool.clone(),
            reserves: base.disks.reserves.clone(),
            meta: base.meta.clone(),
            geometry: base.store.geometry.clone(),
            accounts: base.store.accounts.clone(),
            walker: base.walker.clone(),
            assessor: assessor.clone(),
            unmeasured_bytes: AtomicU64::new(0),
            turns: Mutex::default(),
        })
    }

    pub fn forget_turns(&self) {
        self.turns.lock().clear();
    }

    fn ample_bytes(&self, segment: &Segment) -> u64 {
        self.geometry.headroom_bytes() + SHARDS_IN_FLIGHT * self.file_bytes(segment)
    }

    /// The slot that a shard is to be written to: its own, unless that is being emptied or is nearly full, and
    /// another can take it.
    pub fn destination(&self, segment: &Segment, shard: usize, taken: &[usize]) -> usize {
        let own = usize::from(segment.places[shard].slot);
        let outside =
            || self.assessor.slots_outside(segment).into_iter().filter(|(slot, _)| !taken.contains(slot));
        if outside().next().is_none() {
            return own;
        }
        if self.pool.membership().slots.get(own).is_some_and(|slot| slot.draining)
            || self.pool.has_given_up_on(own)
        {
            let plenty_bytes = 2 * self.ample_bytes(segment);
            self.measure_near(segment, outside().map(|(_, room)| room).min().unwrap_or(0), plenty_bytes);
            // Disks with plenty take turns, in proportion to their room, so that all of them write at once.
            let mut turns = self.turns.lock();
            let rank = |(slot, room): &(usize, u64)| match *room >= plenty_bytes {
                true => (true, room / (1 + turns.get(slot).unwrap_or(&0))),
                false => (false, *room),
            };
            let slot = outside().max_by_key(rank).map_or(own, |(slot, _)| slot);
            *turns.entry(slot).or_default() += 1;
            return slot;
        }
        let free = |slot: usize| (slot, self.pool.writer(slot).map_or(0, |disk| disk.space().free_bytes));
        self.measure_near(segment, free(own).1, self.ample_bytes(segment));
        choose(free(own), outside().map(|(slot, _)| free(slot)), self.ample_bytes(segment)).0
    }

    /// Counts one shard as written. Measuring waits for every disk, so it is left until one that had `room_bytes` may
    /// have less than `limit_bytes`.
    fn measure_near(&self, segment: &Segment, room_bytes: u64, limit_bytes: u64) {
        if room_bytes < self.unmeasured_bytes.fetch_add(self.file_bytes(segment), SeqCst) + limit_bytes {
            self.reserves.measure();
            self.unmeasured_bytes.store(SHARDS_IN_FLIGHT * self.file_bytes(segment), SeqCst);
        }
    }

    /// How many segments like this one may get their destinations before any of them is written, up to `most`.
    pub fn segments_at_once(&self, segment: &Segment, most: usize) -> usize {
        self.reserves.measure();
        let least_bytes = self.reserves.open_slots().iter().map(|(_, room)| *room).min().unwrap_or(0);
        let spare_bytes = least_bytes.saturating_sub(2 * self.ample_bytes(segment));
        (spare_bytes / self.file_bytes(segment).max(self.geometry.shard_bytes())).clamp(1, most as u64)
            as usize
    }

    /// What any replacement must have room for. It is zero where other disks might take a share.
    pub fn least_replacement_bytes(&self) -> Result<u64> {
        let membership = self.pool.membership();
        let holds_every_segment =
            !membership.reshaping && membership.data_slots().count() == membership.code.shards();
        Ok(if holds_every_segment {
            self.accounts.totals()?.stored_bytes / membership.code.data as u64
        } else {
            0
        })
    }

    /// Fails unless a slot's shards fit on a disk with `free_bytes`, and on the others where that has too little.
    pub fn check_replacement(&self, slot: usize, free_bytes: u64) -> Result<()> {
        let (membership, headroom_bytes) = (self.pool.membership(), self.geometry.headroom_bytes());
        if !membership.slots[slot].holds_shards() {
            return Ok(());
        }
        let is_needed_as_replica = self.pool.writers().iter().filter(|(other, _)| *other != slot).count()
            < membership.wanted_replicas();
        let index_bytes = if is_needed_as_replica { self.meta.index_bytes() } else { 0 };
        // A disk has at most one shard of each segment, which settles it for most replacements.
        let most_bytes = self.accounts.totals()?.stored_bytes / membership.code.data as u64;
        if !membership.reshaping && free_bytes >= most_bytes + most_bytes / 8 + index_bytes + headroom_bytes {
            return Ok(());
        }
        self.reserves.measure();
        let others = self.reserves.open_slots().into_iter().filter(|(other, _)| *other != slot);
        let free = |(other, room): (usize, u64)| {
            Some((other, room.min(self.pool.writer(other)?.space().free_bytes)))
        };
        let mut left: BTreeMap<usize, u64> = others.filter_map(free).collect();
        // A disk like the others must do, even in a pool that has eaten into its headroom.
        let kept_bytes = left.values().fold(headroom_bytes, |least, bytes| least.min(*bytes));
        left.insert(slot, free_bytes.saturating_sub(index_bytes));
        let mut trial = Trial { slot, left, kept_bytes, needed_bytes: index_bytes + kept_bytes, fits: true };
        if !membership.reshaping && self.surely_fits(trial.clone())? {
            return Ok(());
        }
        for found in self.walker.walk(segments, SegmentId(0)) {
            let (_, segment) = found?;
            trial.place(&segment, self.file_bytes(&segment), self.ample_bytes(&segment));
        }
        let Trial { fits: false, needed_bytes, .. } = trial else { return Ok(()) };
        Err(Error::Unavailable(format!(
            "it is too small: it has {} free, the shards of {} need {}, and no other disk can take the rest; \
             give a larger disk, or delete files first",
            size(free_bytes),
            membership.slots[slot].path().display(),
            size(needed_bytes)
        )))
    }

    /// Whether a sample of the segments fits with room to spare for its error.
    fn surely_fits(&self, mut trial: Trial) -> Result<bool> {
        let sample = self.walker.sample()?;
        let hits = sample.segments.iter().filter(|segment| has_shard_in(segment, trial.slot)).count() as f64;
        if sample.is_all || hits == 0.0 {
            return Ok(false);
        }
        // A disk that has a shard of every segment has an exact share of what is stored.
        let error = (1.0 - hits / sample.segments.len() as f64) * (0.25 + 3.0 / hits.sqrt());
        let weight = sample.weight(self.accounts.totals()?.stored_bytes) * (1.001 + error);
        for segment in &sample.segments {
            trial.place(
                segment,
                (self.file_bytes(segment) as f64 * weight) as u64,
                self.ample_bytes(segment),
            );
        }
        Ok(trial.fits)
    }
}
