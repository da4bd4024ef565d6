//! Deleting the segments of which nothing is live, and the shards that have moved or were never finished.
//!
//! A shard's file is deleted only on the word of a durable tombstone, which any backup has too, and only when no
//! reader holds its segment.

use std::collections::BTreeSet;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::SeqCst};

use parking_lot::Mutex;

use super::expected::SEGMENTS_PER_RUN;
use super::pins::Pins;
use super::segment::{Segment, SegmentId, parse_shard_name, repairs, segments, shard_dir, shard_name};
use super::usage::{emptied, live, usage_key};
use super::{Log, ranks};
use crate::disk::draft_name;
use crate::error::Result;
use crate::meta::{Key, Layer, Meta, Read, Table, Txn};
use crate::pool::{DiskId, Features, Membership, Pool};

const BATCH: usize = 256;
/// A batch starts again for each page that it misses.
const REVIEWS_PER_BATCH: usize = 32;
const CATCH_UP_BATCHES: usize = 32;
/// A tombstone's stand-in for the shard's number when the disk may have any of them.
const ANY_SHARD: u64 = u64::MAX;
const MAX_SHARDS: usize = 32;

/// By disk, segment, nonce and shard, the files to delete.
fn garbage() -> Key<()> {
    Key::new(Table::Garbage)
}

pub(super) fn tombstone(disk: DiskId, id: SegmentId, nonce: u64, shard: u64) -> Key<()> {
    garbage().number(disk.0).number(id.0).number(nonce).number(shard)
}

/// Condemns whatever was written of a segment under this nonce, on any disk.
pub(super) fn abandon(id: SegmentId, nonce: u64, membership: &Membership, changes: &mut Layer) {
    for (_, slot) in membership.occupied() {
        changes.put(tombstone(slot.disk, id, nonce, ANY_SHARD), &());
    }
}

/// Ranks a segment anew. Drops its records if nothing in it is live, and leaves tombstones for its shards. Then it returns it.
fn review(txn: &mut Txn, id: SegmentId, membership: &Membership) -> Result<Option<Segment>> {
    txn.delete(emptied().number(id.0));
    let live_bytes = txn.get(&live(id))?.map_or(0, |live| live.bytes);
    let Some(segment) = txn.get(&segments().number(id.0))? else { return Ok(None) };
    if membership.features.has(Features::RANKED_SEGMENTS) {
        ranks::update(txn, &segment, live_bytes)?;
    }
    if live_bytes > 0 {
        return Ok(None);
    }
    for (shard, place) in (0..).zip(&segment.places) {
        // The slot's disk may have part of the shard from a write that was cut short.
        let in_slot = membership.slots.get(usize::from(place.slot)).map(|slot| slot.disk);
        for disk in in_slot.into_iter().chain([place.holder]).filter(|disk| disk.0 != 0) {
            txn.put(tombstone(disk, id, segment.nonce, shard), &());
        }
    }
    let mut usage = txn.get(&usage_key())?.unwrap_or_default();
    usage.freed_bytes += segment.capacity_bytes() as u64;
    txn.put(usage_key(), &usage);
    txn.delete(segments().number(id.0));
    txn.delete(live(id));
    txn.delete(repairs().number(id.0));
    Ok(Some(segment))
}

pub(crate) struct Collector {
    pool: Arc<Pool>,
    meta: Arc<Meta>,
    log: Arc<Log>,
    pins: Arc<Pins>,
    /// Held from reading tombstones until their files are gone.
    deleting: Mutex<()>,
    /// No segment from this one on is deleted, since extents are yet to be moved there.
    awaited_from: AtomicU64,
}

impl Collector {
    pub(super) fn new(
        pool: &Arc<Pool>,
        meta: &Arc<Meta>,
        log: &Arc<Log>,
        pins: &Arc<Pins>,
    ) -> Arc<Collector> {
        Arc::new(Collector {
            pool: pool.clone(),
            meta: meta.clone(),
            log: log.clone(),
            pins: pins.clone(),
            deleting: Mutex::default(),
            awaited_from: AtomicU64::new(u64::MAX),
        })
    }

    /// Leaves a tombstone for a shard that is about to be written, once no deletion of an older one is under way.
    pub(super) fn condemn_ahead(&self, disk: DiskId, segment: &Segment, shard: usize) {
        let _deleting = self.deleting.lock();
        let mut txn = self.meta.txn();
        txn.put(tombstone(disk, segment.id, segment.nonce, shard as u64), &());
        txn.apply();
    }

    /// Condemns the shards that were sealed after the backup from which the metadata was just restored.
    pub(crate) fn condemn_unrecorded(&self) -> Result<()> {
        let (head, mut found) = (self.log.first_unsealed(), BTreeSet::new());
        for first in (head.0..).step_by(SEGMENTS_PER_RUN as usize) {
            let (before, dir) = (found.len(), shard_dir(SegmentId(first)));
            for (_, disk) in self.pool.writers() {
                let dir = dir.clone();
                let names = disk.read(move |io| io.shelf().names(&dir)).wait().unwrap_or_default();
                found.extend(
                    names.iter().filter_map(|name| parse_shard_name(name)).filter(|(id, _)| *id >= head),
                );
            }
            if found.len() == before && first > head.0 {
                break;
            }
        }
        let (mut txn, membership) = (self.meta.txn(), self.pool.membership());
        for (id, nonce) in found {
            membership
                .data_slots()
                .for_each(|(_, slot)| txn.put(tombstone(slot.disk, id, nonce, ANY_SHARD), &()));
        }
        txn.apply();
        Ok(())
    }

    /// Keeps the segments from `first` on, even if nothing in them is live.
    pub(crate) fn keep_from(&self, first: Option<SegmentId>) {
        self.awaited_from.store(first.map_or(u64::MAX, |id| id.0), SeqCst);
    }

    /// Drops the records of empty segments, and leaves tombstones for their shards.
    pub(crate) fn retire_empty_segments(&self) -> Result<()> {
        let until = || self.log.first_unsealed().0.min(self.awaited_from.load(SeqCst));
        let span = |from: u64| emptied().all().starting_at(from).below(until());
        let (mut from, first_due) = (0, |from: u64| self.meta.view().first(span(from)));
        while let Some((first, ())) = first_due(from)? {
            let retired: Vec<Option<Segment>>;
            (from, retired) = self.meta.change(|txn| {
                let (found, membership) =
                    (txn.scan(span(first.number(0)), REVIEWS_PER_BATCH)?, self.pool.membership());
                let retired =
                    found.iter().map(|(key, ())| review(txn, SegmentId(key.number(0)), &membership));
                Ok((
                    found.last().map_or(u64::MAX, |(last, ())| last.number(0) + 1),
                    retired.collect::<Result<_>>()?,
                ))
            })?;
            for segment in retired.iter().flatten() {
                let holders = segment.places.iter().filter_map(|place| self.pool.reader(place.holder));
                holders.for_each(|disk| disk.note_condemned(segment.shard_bytes() as u64));
            }
        }
        Ok(())
    }

    /// Goes on with ranking the segments of a pool that was upgraded.
    pub(crate) fn rank_old_segments(&self) -> Result<()> {
        for _ in (0..CATCH_UP_BATCHES)
            .take_while(|_| self.pool.membership().features.has(Features::RANKED_SEGMENTS))
        {
            if ranks::is_complete(&self.meta.view())? {
                break;
            }
            self.meta.change(ranks::catch_up)?;
        }
        Ok(())
    }

    /// Deletes the files that durable tombstones name, on the disks that are present.
    pub(crate) fn delete_garbage(&self) -> Result<()> {
        let _deleting = self.deleting.lock();
        let mut from = [0; 4];
        loop {
            let found = self.meta.durable_view().scan(garbage().all().starting_with(&from), BATCH)?;
            let Some(disk) = found.first().map(|(key, ())| DiskId(key.number(0))) else { return Ok(()) };
            let keys = found.iter().map(|(key, ())| [0, 1, 2, 3].map(|at| key.number(at)));
            let keys: Vec<[u64; 4]> = keys.filter(|key| key[0] == disk.0).collect();
            let last = keys[keys.len() - 1];
            let slot = self.pool.membership().slot_of(disk);
            let reachable =
                slot.is_none_or(|slot| self.pool.writer(slot).is_some_and(|disk| !disk.is_slow()));
            if reachable {
                self.delete_on(slot, &keys)?;
            }
            // The last key comes up once more, which does no harm.
            from = match reachable && keys.len() == BATCH {
                true => last,
                false if disk.0 == u64::MAX => return Ok(()),
                false => [disk.0 + 1, 0, 0, 0],
            };
        }
    }

    fn delete_on(&self, slot: Option<usize>, keys: &[[u64; 4]]) -> Result<()> {
        let key = |[disk, id, nonce, shard]: [u64; 4]| tombstone(DiskId(disk), SegmentId(id), nonce, shard);
        let (mut due, mut names) = (Vec::new(), Vec::new());
        for numbers @ [_, id, nonce, shard] in keys.iter().copied() {
            let id = SegmentId(id);
            let view = self.meta.view();
            // An abandoned attempt has another nonce, so no reader of that id can want its files.
            let is_wanted =
                shard != ANY_SHARD && self.pins.is_held(id) || !self.meta.is_backed_up(&key(numbers));
            if view.get(&key(numbers))?.is_none() || is_wanted {
                continue;
            }
            due.push(numbers);
            let shards = if shard == ANY_SHARD { 0..MAX_SHARDS } else { shard as usize..shard as usize + 1 };
            names.extend(
                shards.map(|shard| shard_name(id, nonce, shard)).flat_map(|name| [draft_name(&name), name]),
            );
        }
        if due.is_empty() {
            return Ok(());
        }
        if let Some(slot) = slot {
            let Some(disk) = self.pool.writer(slot) else { return Ok(()) };
            let Ok(space) = disk.write_now(move |io| io.shelf().delete(&names).and_then(|()| io.space()))
            else {
                return Ok(());
            };
            disk.note_deleted(due.iter().filter(|key| key[3] != ANY_SHARD).count() as u64, space);
        }
        let mut txn = self.meta.txn();
        due.into_iter().for_each(|numbers| txn.delete(key(numbers)));
        txn.apply();
        Ok(())
    }
}
