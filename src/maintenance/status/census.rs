//! Counting the segments that want repair, and finding the worst, however many there are.
//!
//! There may be a record for every segment. So the daemon counts again only when something has changed, rests
//! in proportion to the last count, and goes a step at a time. Each view is held for one small batch.

use std::sync::Arc;
use std::time::Duration;

use crate::error::Result;
use crate::maintenance::foundation::Foundation;
use crate::maintenance::ledger::Ledger;
use crate::maintenance::shutdown::Shutdown;
use crate::maintenance::wants::Assessor;
use crate::meta::{Meta, Read};
use crate::pool::Pool;
use crate::store::{Accounts, Log, RepairList, repairs, segments};

/// Records for each view. A count of no more than this is made afresh each time.
const BATCH: usize = 128;
const BATCHES_PER_STEP: usize = 128;
const LEAST_REST: Duration = Duration::from_secs(1);
const REST_PER_RECORD: Duration = Duration::from_micros(100);

#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Effort {
    /// One batch, which stands for the whole until later steps have counted that.
    Glimpse,
    /// At most one step, and only if it is due.
    Little,
    /// A whole new count.
    Whatever,
}

/// Differs once a count may be out of date.
#[derive(Clone, Copy, Default, PartialEq, Eq)]
struct Stamp {
    absent: usize,
    pool_changes: u64,
    repairs_wanted: u64,
    mended: u64,
    /// With `stored_bytes`, it shows that a segment was deleted.
    sealed: u64,
    stored_bytes: u64,
}

#[derive(Clone, Copy, Default)]
pub(super) struct Census {
    /// From when the count began.
    stamp: Stamp,
    pub wanting_segments: u64,
    pub damaged_segments: u64,
    worst_danger: usize,
}

impl Census {
    /// The store's count of requests for repair that this takes in.
    pub(super) fn repairs_wanted(&self) -> u64 {
        self.stamp.repairs_wanted
    }

    /// The most shards that one segment lacks. Disks that have left since the count are held against it too.
    pub(super) fn worst_danger(&self, absent: usize) -> usize {
        self.worst_danger + absent.saturating_sub(self.stamp.absent)
    }
}

#[derive(Default)]
struct Recount {
    latest: Census,
    ended_at: Duration,
    /// An unfinished count, and the segment at which it goes on.
    under_way: Option<(Census, u64)>,
}

impl Recount {
    fn is_due(&self, stamp: Stamp, now: Duration) -> bool {
        let (records, old) = (self.latest.wanting_segments, self.latest.stamp);
        let rest = match (stamp.absent, stamp.pool_changes) == (old.absent, old.pool_changes) {
            true => LEAST_REST.max(REST_PER_RECORD * records.try_into().unwrap_or(u32::MAX)),
            false => LEAST_REST,
        };
        records <= BATCH as u64 || stamp != old && now >= self.ended_at + rest
    }
}

pub(super) struct CensusTaker {
    pool: Arc<Pool>,
    meta: Arc<Meta>,
    log: Arc<Log>,
    accounts: Arc<Accounts>,
    repair_list: Arc<RepairList>,
    shutdown: Shutdown,
    assessor: Arc<Assessor>,
    ledger: Arc<Ledger>,
    recount: Recount,
}

impl CensusTaker {
    pub fn new(base: &Foundation, assessor: &Arc<Assessor>, ledger: &Arc<Ledger>) -> CensusTaker {
        CensusTaker {
            pool: base.disks.pool.clone(),
            meta: base.meta.clone(),
            log: base.store.log.clone(),
            accounts: base.store.accounts.clone(),
            repair_list: base.store.repair_list.clone(),
            shutdown: base.shutdown.clone(),
            assessor: assessor.clone(),
            ledger: ledger.clone(),
            recount: Recount::default(),
        }
    }

    /// Returns the latest count that is complete.
    pub fn count(&mut self, effort: Effort) -> Result<Census> {
        let stamp = Stamp {
            absent: self.pool.shortfall().0,
            pool_changes: self.pool.changes(),
            repairs_wanted: self.repair_list.additions(),
            mended: self.ledger.mended(),
            sealed: self.log.first_unsealed().0,
            stored_bytes: self.accounts.totals()?.stored_bytes,
        };
        let (mut census, mut next) = match self.recount.under_way.take() {
            Some(under_way) if effort == Effort::Little => under_way,
            None if effort == Effort::Little && !self.recount.is_due(stamp, self.pool.host.now()) => {
                return Ok(self.recount.latest);
            }
            _ => (Census { stamp, ..Census::default() }, 0),
        };
        let batches = match effort {
            Effort::Glimpse => 1,
            Effort::Little => BATCHES_PER_STEP,
            Effort::Whatever => usize::MAX,
        };
        for _ in 0..batches {
            match self.count_batch(&mut census, next)? {
                Some(later) if self.shutdown.proceed().is_ok() => next = later,
                Some(_) => return Ok(self.recount.latest),
                None => {
                    (self.recount.latest, self.recount.ended_at) = (census, self.pool.host.now());
                    return Ok(census);
                }
            }
        }
        self.recount.under_way = Some((census, next));
        if effort == Effort::Glimpse {
            self.recount.latest = census;
        }
        Ok(self.recount.latest)
    }

    /// Returns where the next batch begins, unless this was the last.
    fn count_batch(&self, census: &mut Census, from: u64) -> Result<Option<u64>> {
        let batch = self.meta.view().scan(repairs().all().starting_at(from), BATCH)?;
        for (key, repair) in &batch {
            let segment = self.meta.view().get(&segments().number(key.number(0)))?;
            let Some(segment) = segment else { continue };
            census.wanting_segments += 1;
            census.damaged_segments += u64::from(!repair.lost.is_empty());
            census.worst_danger = census.worst_danger.max(self.assessor.wants(&segment, repair).danger);
        }
        Ok(batch.get(BATCH - 1).map(|(key, _)| key.number(0) + 1))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn long_count_is_made_again_only_after_a_change_and_a_rest() {
        let recount = Recount {
            latest: Census { wanting_segments: 750_000, ..Census::default() },
            ..Recount::default()
        };
        let (same, at) = (Stamp::default(), Duration::from_secs);
        assert!(!recount.is_due(same, at(1 << 30)));
        assert!(!recount.is_due(Stamp { mended: 1, ..same }, at(74)));
        assert!(recount.is_due(Stamp { mended: 1, ..same }, at(75)));
        assert!(recount.is_due(Stamp { absent: 1, ..same }, at(1)));
    }
}
