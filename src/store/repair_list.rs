//! The segments that want repair. The list is in the metadata, so that it outlasts a restart.

use std::collections::BTreeSet;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::SeqCst};

use parking_lot::Mutex;

use super::segment::{Repair, SegmentId, repairs, segments};
use super::suspects::Suspects;
use crate::error::Result;
use crate::meta::{Meta, Read};

const MOST_FRESH: usize = 4096;

pub(crate) struct RepairList {
    meta: Arc<Meta>,
    suspects: Arc<Suspects>,
    additions: AtomicU64,
    /// Those that were added since they were last taken, unless they are too many.
    fresh: Mutex<Option<BTreeSet<SegmentId>>>,
}

impl RepairList {
    pub(super) fn new(meta: &Arc<Meta>, suspects: &Arc<Suspects>) -> Arc<RepairList> {
        Arc::new(RepairList {
            meta: meta.clone(),
            suspects: suspects.clone(),
            additions: AtomicU64::new(0),
            fresh: Mutex::default(),
        })
    }

    /// Whether reads have met damage that is not on the list yet.
    pub(crate) fn has_suspects(&self) -> bool {
        self.suspects.has_unrecorded()
    }

    /// Records the damage that reads have met.
    pub(crate) fn record_suspects(&self) -> Result<()> {
        self.suspects.take_unrecorded().into_iter().try_for_each(|(id, shards)| self.add(id, shards))
    }

    /// `suspects` has a bit for each shard that must be checked.
    pub(crate) fn add(&self, id: SegmentId, suspects: u32) -> Result<()> {
        let mut txn = self.meta.txn();
        let old = txn.get(&repairs().number(id.0))?;
        let is_news = old.as_ref().is_none_or(|old| old.suspects | suspects != old.suspects);
        if is_news && txn.get(&segments().number(id.0))?.is_some() {
            let old = old.unwrap_or_default();
            txn.put(repairs().number(id.0), &Repair { suspects: old.suspects | suspects, ..old });
            txn.apply();
            self.note_addition(id);
        }
        Ok(())
    }

    pub(super) fn note_addition(&self, id: SegmentId) {
        self.fresh.lock().take_if(|fresh| fresh.insert(id) && fresh.len() > MOST_FRESH);
        self.additions.fetch_add(1, SeqCst);
    }

    /// The segments that were added since the last call, if they are known.
    pub(crate) fn take_fresh(&self) -> Option<BTreeSet<SegmentId>> {
        self.fresh.lock().replace(BTreeSet::new())
    }

    /// A number that differs once another segment wants repair.
    pub(crate) fn additions(&self) -> u64 {
        self.additions.load(SeqCst)
    }
}
