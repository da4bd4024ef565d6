//! Storing a shard of a sealed segment again, in its old slot or a new one.
//!
//! Whatever a crash could leave on a disk without a record has a durable tombstone before it is written, in any
//! backup too.

use std::sync::Arc;

use super::collector::tombstone;
use super::segment::{Place, Segment, segments};
use super::{Accounts, Collector, Committer, Contents, Sealed};
use crate::error::{Error, Result};
use crate::meta::{Meta, Read, Thoroughness};
use crate::pool::{DiskId, Member, Pool};

pub(crate) struct ShardWriter {
    pool: Arc<Pool>,
    meta: Arc<Meta>,
    accounts: Arc<Accounts>,
    collector: Arc<Collector>,
    committer: Arc<Committer>,
}

/// A shard that is on a disk, and neither durable nor recorded.
pub(crate) struct Draft {
    shard: usize,
    pub slot: usize,
    disk: Arc<Member>,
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
        self.announce(shards.iter().map(|(shard, slot, _)| (&sealed.segment, *shard, *slot)))?;
        let (drafts, result) = self.draft(sealed, shards);
        result.and(self.publish(&[(sealed, &drafts)]))
    }

    /// Must come before the drafts of these shards for these slots, while their segments are pinned. A move may be cut
    /// short, and the pin keeps its copy from being deleted until it is recorded.
    pub(crate) fn announce<'a>(
        &self,
        shards: impl Iterator<Item = (&'a Segment, usize, usize)>,
    ) -> Result<()> {
        let (membership, mut is_any) = (self.pool.membership(), false);
        for (segment, shard, slot) in shards {
            if usize::from(segment.places[shard].slot) != slot {
                self.collector.condemn_ahead(membership.slots[slot].disk, segment, shard);
                is_any = true;
            }
        }
        if is_any {
            self.committer.sync().and_then(|()| self.meta.back_up(Thoroughness::Changes))
        } else {
            Ok(())
        }
    }

    /// Writes shards with no sync. Returns those that arrived, and the first error.
    pub(crate) fn draft(
        &self,
        sealed: &Sealed,
        shards: Vec<(usize, usize, Contents)>,
    ) -> (Vec<Draft>, Result<()>) {
        let (mut drafts, mut result, mut writes) = (Vec::new(), Ok(()), Vec::new());
        for (shard, slot, contents) in shards {
            let Some(disk) = self.pool.writer(slot) else {
                result = Err(Error::Unavailable("a disk went away while it was being rebuilt".into()));
                continue;
            };
            let file = sealed.file(shard);
            let pending = disk.in_turn(move |io| file.draft(io.shelf(), &[&contents.rows], &contents.lost));
            writes.push((Draft { shard, slot, disk }, pending));
        }
        for (draft, pending) in writes {
            match draft.disk.written_patiently(pending) {
                Ok(()) => drafts.push(draft),
                Err(error) => result = result.and(Err(error)),
            }
        }
        self.accounts.revoke_grant();
        (drafts, result)
    }

    /// Makes drafts durable, all that a disk has at once, and records each that is.
    pub(crate) fn publish(&self, batch: &[(&Sealed, &[Draft])]) -> Result<()> {
        let mut drafts: Vec<_> = batch
            .iter()
            .flat_map(|(sealed, drafts)| drafts.iter().map(move |draft| (*sealed, draft)))
            .collect();
        drafts.sort_by_key(|(sealed, draft)| (draft.slot, sealed.segment.id));
        let start = |drafts: &[(&Sealed, &Draft)]| {
            let names: Vec<_> =
                drafts.iter().map(|(sealed, draft)| sealed.file(draft.shard).name.clone()).collect();
            drafts[0].1.disk.write_if_room(move |io| io.shelf().publish(&names))
        };
        let by_disk = drafts.chunk_by(|a, b| Arc::ptr_eq(&a.1.disk, &b.1.disk));
        let mut result = Ok(());
        for (drafts, pending) in by_disk.map(|drafts| (drafts, start(drafts))).collect::<Vec<_>>() {
            let published = drafts[0].1.disk.written_patiently(pending);
            for (sealed, Draft { shard, slot, disk }) in drafts {
                let place = Place { slot: *slot as u16, holder: disk.id };
                let stored = published.clone().and_then(|()| self.record(&sealed.segment, *shard, place));
                sealed.note_rewritten(*shard, disk.id, stored.is_ok());
                result = result.and(stored);
            }
        }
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
        let disk = self.pool.membership().slots[usize::from(old.slot)].disk;
        let mut txn = self.meta.txn();
        if txn.get(&segments().number(id.0))?.is_some_and(|now| now.places[shard].slot != old.slot) {
            txn.put(tombstone(disk, id, segment.nonce, shard as u64), &());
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
