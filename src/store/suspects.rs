//! Shards in which a read has met damage, from then until that is recorded or mended.

use std::collections::{BTreeMap, BTreeSet};

use parking_lot::Mutex;

use super::segment::SegmentId;
use crate::pool::DiskId;

const REMEMBERED: usize = 4096;

#[derive(Default)]
pub(super) struct Suspects {
    /// A bit for each shard.
    unrecorded: Mutex<BTreeMap<SegmentId, u32>>,
    /// Shards on which a read timed out. Reading one again would stop its disk again.
    stuck: Mutex<BTreeSet<(SegmentId, usize, DiskId)>>,
}

impl Suspects {
    pub(super) fn add(&self, id: SegmentId, shard: usize) {
        let mut unrecorded = self.unrecorded.lock();
        if unrecorded.len() < REMEMBERED {
            *unrecorded.entry(id).or_default() |= 1 << shard;
        }
    }

    pub(super) fn add_stuck(&self, id: SegmentId, shard: usize, disk: DiskId) {
        self.add(id, shard);
        let mut stuck = self.stuck.lock();
        if stuck.len() >= REMEMBERED {
            stuck.pop_first();
        }
        stuck.insert((id, shard, disk));
    }

    pub(super) fn is_stuck(&self, id: SegmentId, shard: usize, disk: DiskId) -> bool {
        self.stuck.lock().contains(&(id, shard, disk))
    }

    /// For a shard that was written again.
    pub(super) fn clear(&self, id: SegmentId, shard: usize, disk: DiskId) {
        self.stuck.lock().remove(&(id, shard, disk));
        self.unrecorded.lock().retain(|other, shards| {
            *shards &= !(u32::from(*other == id) << shard);
            *shards != 0
        });
    }

    pub(super) fn has_unrecorded(&self) -> bool {
        !self.unrecorded.lock().is_empty()
    }

    pub(super) fn take_unrecorded(&self) -> BTreeMap<SegmentId, u32> {
        std::mem::take(&mut *self.unrecorded.lock())
    }
}
