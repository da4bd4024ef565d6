//! How much of each segment is live, and deleting the segments of which nothing is.
//!
//! A byte counts once however many extents share it. A shard's file is deleted only on the word of
//! a durable tombstone, and only when no reader holds its segment.

use std::collections::BTreeSet;
use std::ops::Range;
use std::sync::atomic::Ordering::SeqCst;

use super::Store;
use super::segment::{Head, Piece, SegmentId, head_key, repairs, segments, shard_dir, shard_name};
use super::shard::draft_name;
use crate::error::{Error, Result};
use crate::meta::{Key, Layer, Read, Table, Txn};
use crate::pool::{DiskId, Membership};
use crate::wire::stored;

const BATCH: usize = 256;
/// A tombstone's stand-in for the shard's number when the disk may have any of them.
const ANY_SHARD: u64 = u64::MAX;
const MAX_SHARDS: usize = 32;

stored! {
    #[derive(Default)]
    pub(super) struct Usage {
        pub live_bytes: u64,
        /// The capacity of all segments that were ever deleted.
        pub freed_bytes: u64,
    }
}

stored! {
    #[derive(Default)]
    pub(crate) struct Live {
        pub bytes: u32,
        /// Whether any range of the segment was ever shared.
        pub shared: bool,
    }
}

stored! {
    /// A range that several extents refer to. Such ranges never overlap.
    pub(super) struct Shared {
        pub len_bytes: u32,
        /// The references beyond the first.
        pub extra: u64,
    }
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

fn usage_key() -> Key<Usage> {
    Key::new(Table::Usage)
}

pub(crate) fn live(id: SegmentId) -> Key<Live> {
    Key::new(Table::Live).number(id.0)
}

fn shared(id: SegmentId) -> Key<Shared> {
    Key::new(Table::Shared).number(id.0)
}

/// By id, the segments that may have nothing live.
pub(super) fn emptied() -> Key<()> {
    Key::new(Table::Emptied)
}

/// By disk, segment, nonce and shard, the files to delete.
fn garbage() -> Key<()> {
    Key::new(Table::Garbage)
}

pub(super) fn tombstone(disk: DiskId, id: SegmentId, nonce: u64, shard: u64) -> Key<()> {
    garbage().number(disk.0).number(id.0).number(nonce).number(shard)
}

/// Condemns whatever a seal of the head that was cut short may have left on any disk.
pub(super) fn abandon(head: &Head, membership: &Membership, changes: &mut Layer) {
    for (_, slot) in membership.occupied() {
        changes.put(tombstone(slot.disk, head.id, head.nonce, ANY_SHARD), &());
    }
}

/// Adds or takes one reference to each byte of a piece. Returns how many had just one before.
fn recount(txn: &mut Txn, piece: Piece, add: bool) -> Result<u32> {
    let range = u64::from(piece.offset_bytes)..u64::from(piece.end_bytes());
    let table = || shared(piece.segment);
    let before = txn.first(table().all().below(range.start).reversed())?;
    let within = txn.scan(table().all().starting_at(range.start).below(range.end), usize::MAX)?;
    let set = |txn: &mut Txn, range: Range<u64>, extra: u64| {
        if !range.is_empty() && extra > 0 {
            txn.put(
                table().number(range.start),
                &Shared { len_bytes: (range.end - range.start) as u32, extra },
            );
        }
    };
    let (mut at, mut unshared) = (range.start, 0);
    for (key, Shared { len_bytes, extra }) in before.into_iter().chain(within) {
        let old = key.number(0)..key.number(0) + u64::from(len_bytes);
        if old.end <= range.start {
            continue;
        }
        let common = old.start.max(range.start)..old.end.min(range.end);
        txn.delete(table().number(old.start));
        set(txn, old.start..common.start, extra);
        set(txn, at..common.start, add.into());
        set(txn, common.clone(), if add { extra + 1 } else { extra.saturating_sub(1) });
        set(txn, common.end..old.end, extra);
        unshared += common.start - at;
        at = common.end;
    }
    set(txn, at..range.end, add.into());
    Ok((unshared + range.end - at) as u32)
}

impl Store {
    fn change_live(&self, txn: &mut Txn, id: SegmentId, mut record: Live, by_bytes: i32) -> Result<()> {
        let miscounted = || Error::Damaged(format!("the count of live bytes in segment {} is wrong", id.0));
        record.bytes = record.bytes.checked_add_signed(by_bytes).ok_or_else(miscounted)?;
        let mut usage = txn.get(&usage_key())?.unwrap_or_default();
        usage.live_bytes = usage.live_bytes.saturating_add_signed(by_bytes.into());
        txn.put(usage_key(), &usage);
        txn.put(live(id), &record);
        if record.bytes == 0 {
            txn.put(emptied().number(id.0), &());
        }
        Ok(())
    }

    /// Adds the first reference to bytes that were appended.
    pub(crate) fn count_new(&self, txn: &mut Txn, piece: Piece) -> Result<()> {
        let record = txn.get(&live(piece.segment))?.unwrap_or_default();
        self.change_live(txn, piece.segment, record, piece.len_bytes as i32)
    }

    /// Adds a reference to bytes that are live.
    pub(crate) fn share(&self, txn: &mut Txn, piece: Piece) -> Result<()> {
        let record = txn.get(&live(piece.segment))?.unwrap_or_default();
        txn.put(live(piece.segment), &Live { shared: true, ..record });
        recount(txn, piece, true).map(drop)
    }

    /// Takes a reference away.
    pub(crate) fn release(&self, txn: &mut Txn, piece: Piece) -> Result<()> {
        let record = txn.get(&live(piece.segment))?.unwrap_or_default();
        let dead_bytes = if record.shared { recount(txn, piece, false)? } else { piece.len_bytes };
        self.change_live(txn, piece.segment, record, -(dead_bytes as i32))
    }

    pub(crate) fn totals(&self) -> Result<Totals> {
        let view = self.meta.view();
        let usage = view.get(&usage_key())?.unwrap_or_default();
        let sealed_bytes = view.get(&head_key())?.map_or(0, |head| head.sealed_bytes);
        let stored_bytes = sealed_bytes.saturating_sub(usage.freed_bytes) + self.unsealed_size().bytes as u64;
        Ok(Totals { live_bytes: usage.live_bytes, stored_bytes })
    }

    /// The dead bytes in the segment that is being filled.
    pub(crate) fn open_dead_bytes(&self) -> Result<u64> {
        let view = self.meta.view();
        let (id, len_bytes) = self.open_segment();
        Ok((len_bytes as u64).saturating_sub(view.get(&live(id))?.map_or(0, |live| live.bytes.into())))
    }

    /// Keeps the segments from `first` on, even if nothing in them is live.
    pub(crate) fn keep_from(&self, first: Option<SegmentId>) {
        self.awaited_from.store(first.map_or(u64::MAX, |id| id.0), SeqCst);
    }

    /// Drops the records of empty segments, and leaves tombstones for their shards.
    pub(crate) fn retire_empty_segments(&self) -> Result<()> {
        let span = || emptied().all().below(self.first_unsealed().0.min(self.awaited_from.load(SeqCst)));
        while self.meta.view().first(span())?.is_some() {
            let mut txn = self.meta.txn();
            let membership = self.pool.membership();
            for (key, ()) in txn.scan(span(), BATCH)? {
                let id = SegmentId(key.number(0));
                txn.delete(emptied().number(id.0));
                let is_empty = txn.get(&live(id))?.is_none_or(|live| live.bytes == 0);
                let Some(segment) = txn.get(&segments().number(id.0))?.filter(|_| is_empty) else { continue };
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
            }
            txn.apply();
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
        let (mut due, mut names, mut dirs) = (Vec::new(), Vec::new(), BTreeSet::new());
        let view = self.meta.view();
        for numbers @ [_, id, nonce, shard] in keys.iter().copied() {
            let id = SegmentId(id);
            // An abandoned attempt has another nonce, so no reader of that id can want its files.
            let pinned = shard != ANY_SHARD && self.pins.lock().contains_key(&id);
            if pinned || view.get(&key(numbers))?.is_none() {
                continue;
            }
            due.push(numbers);
            dirs.insert(shard_dir(id));
            match shard {
                ANY_SHARD => names.extend((0..MAX_SHARDS).map(|shard| shard_name(id, nonce, shard))),
                _ => {
                    let name = shard_name(id, nonce, shard as usize);
                    names.extend([draft_name(&name), name]);
                }
            }
        }
        drop(view);
        if due.is_empty() {
            return Ok(());
        }
        if let Some(slot) = slot {
            let Some(disk) = self.pool.writer(slot) else { return Ok(()) };
            let deleted = disk.write_now(move |io| {
                names.iter().try_for_each(|name| io.remove(name))?;
                dirs.iter().try_for_each(|dir| match io.sync_dir(dir) {
                    Err(error) if error.kind() == std::io::ErrorKind::NotFound => Ok(()),
                    result => result,
                })
            });
            if deleted.is_err() {
                return Ok(());
            }
        }
        let mut txn = self.meta.txn();
        due.into_iter().for_each(|numbers| txn.delete(key(numbers)));
        txn.apply();
        Ok(())
    }
}
