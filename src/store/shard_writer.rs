//! Storing a shard of a sealed segment again, in its old slot or a new one.
//!
//! Whatever a crash could leave on a disk without a record has a durable tombstone before it is written.

use std::sync::Arc;

use super::collector::tombstone;
use super::segment::{Place, Segment, segments};
use super::{Accounts, Collector, Committer, Contents, Sealed};
use crate::error::{Error, Result};
use crate::meta::{Meta, Read};
use crate::pool::{DiskId, Pool};

pub(crate) struct ShardWriter {
    pool: Arc<Pool>,
    meta: Arc<Meta>,
    accounts: Arc<Accounts>,
    collector: Arc<Collector>,
    committer: Arc<Committer>,
}

impl ShardWriter {
    pub(super) fn new(
        pool: &Arc<Pool>,
        meta: &Arc<Meta>,
        accounts: &Arc<Accounts>,
        collector: &Arc<Collector>,
        committer: &Arc<Committer>,
    ) -> Arc<ShardWriter> {
        Arc::new(ShardWriter {
            pool: pool.clone(),
            meta: meta.clone(),
            accounts: accounts.clone(),
            collector: collector.clone(),
            committer: committer.clone(),
        })
    }

    /// Writes shards to the disks in the given slots, and records each that arrives.
    pub(crate) fn put(&self, sealed: &Sealed, shards: Vec<(usize, usize, Contents)>) -> Result<()> {
        let (segment, mut result, mut writes) = (&sealed.segment, Ok(()), Vec::new());
        for (shard, slot, contents) in shards {
            let Some(disk) = self.pool.writer(slot) else {
                result = Err(Error::Unavailable("a disk went away while it was being rebuilt".into()));
                continue;
            };
            if usize::from(segment.places[shard].slot) != slot {
                // The move may be cut short. Our pin keeps the copy from being deleted until it is recorded.
                self.collector.condemn_ahead(disk.id, segment, shard);
                self.committer.sync()?;
            }
            let file = sealed.file(shard);
            let pending =
                disk.write_if_room(move |io| file.replace(io.shelf(), &[&contents.rows], &contents.lost));
            writes.push((shard, slot, disk, pending));
        }
        for (shard, slot, disk, pending) in writes {
            let place = Place { slot: slot as u16, holder: disk.id };
            let stored = disk.written_patiently(pending).and_then(|()| self.record(segment, shard, place));
            sealed.note_rewritten(shard, disk.id, stored.is_ok());
            result = result.and(stored);
        }
        self.accounts.revoke_grant();
        result
    }

    fn record(&self, &Segment { id, nonce, .. }: &Segment, shard: usize, place: Place) -> Result<()> {
        let mut txn = self.meta.txn();
        match txn.get(&segments().number(id.0))? {
            Some(mut segment) => {
                let old = std::mem::replace(&mut segment.places[shard], place);
                if old.holder != place.holder && old.holder != DiskId(0) && old.slot != place.slot {
                    txn.put(tombstone(old.holder, id, nonce, shard as u64), &());
                }
                txn.delete(tombstone(place.holder, id, nonce, shard as u64));
                txn.put(segments().number(id.0), &segment);
            }
            None => txn.put(tombstone(place.holder, id, nonce, shard as u64), &()),
        }
        txn.apply();
        Ok(())
    }

    /// If a shard has moved since `segment` was read, condemns any attempt at it on the disk in its old slot.
    pub(crate) fn condemn_leftover(&self, segment: &Segment, shard: usize) -> Result<()> {
        let (old, id) = (segment.places[shard], segment.id);
        let Some(disk) = self.pool.writer(old.slot.into()) else { return Ok(()) };
        let mut txn = self.meta.txn();
        if txn.get(&segments().number(id.0))?.is_some_and(|now| now.places[shard].slot != old.slot) {
            txn.put(tombstone(disk.id, id, segment.nonce, shard as u64), &());
            txn.apply();
        }
        Ok(())
    }

    /// Deletes what a repair of a shard that was cut short has left. No other may be under way.
    pub(crate) fn discard_draft(&self, sealed: &Sealed, shard: usize) {
        let file = sealed.file(shard);
        if let Some(disk) = self.pool.writer(sealed.segment.places[shard].slot.into()) {
            // A failure marks the disk.
            let _ = disk.write_now(move |io| io.shelf().discard_draft(&file.name));
        }
    }
}
