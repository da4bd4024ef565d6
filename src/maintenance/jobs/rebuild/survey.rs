//! Finding the segments that a rebuild must mend, at a cost that follows what has happened to the pool.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;

use parking_lot::Mutex;

use crate::error::Result;
use crate::maintenance::foundation::Foundation;
use crate::maintenance::mender::Mender;
use crate::maintenance::walker::Walker;
use crate::maintenance::wants::Assessor;
use crate::meta::{Meta, Read};
use crate::pool::{DiskId, Joiner, Pool, Standing};
use crate::store::{Accounts, Repair, RepairList, SealedSegments, Segment, SegmentId, repairs, segments};

/// A shorter list of repairs is gone through whole each time, in case what held one up has passed.
const LONG_LIST: usize = if cfg!(test) { 32 } else { 1024 };

/// The bytes to write, by the number of shards that their segments lack.
pub(super) type Workload = BTreeMap<usize, u64>;

/// The disks of a pass over all segments.
pub(super) struct Sweep {
    /// Those whose shards move to the others.
    leaving: BTreeSet<DiskId>,
    working: BTreeSet<DiskId>,
}

impl Sweep {
    /// Whether another would find no more to move.
    fn covers(&self, next: &Sweep) -> bool {
        next.leaving == self.leaving && next.working.is_subset(&self.working)
    }
}

/// The segments that may lack something.
pub(super) enum Scope {
    Everything(Sweep),
    /// Those that are recorded as wanting repair, with or without those that were found to be beyond it.
    Recorded {
        retry_lost: bool,
    },
    /// Those that were recorded since the last pass, which had the same disks.
    Fresh(BTreeSet<SegmentId>),
}

pub(super) struct Survey {
    pool: Arc<Pool>,
    joiner: Arc<Joiner>,
    meta: Arc<Meta>,
    accounts: Arc<Accounts>,
    repair_list: Arc<RepairList>,
    sealed: Arc<SealedSegments>,
    walker: Walker,
    assessor: Arc<Assessor>,
    mender: Arc<Mender>,
    /// The state of the disks in the last pass, if that came to its end.
    done_for: Mutex<Option<u64>>,
    swept: Mutex<Option<Sweep>>,
}

impl Survey {
    pub fn new(base: &Foundation, assessor: &Arc<Assessor>, mender: &Arc<Mender>) -> Survey {
        Survey {
            pool: base.disks.pool.clone(),
            joiner: base.disks.joiner.clone(),
            meta: base.meta.clone(),
            accounts: base.store.accounts.clone(),
            repair_list: base.store.repair_list.clone(),
            sealed: base.store.sealed.clone(),
            walker: base.walker.clone(),
            assessor: assessor.clone(),
            mender: mender.clone(),
            done_for: Mutex::default(),
            swept: Mutex::default(),
        }
    }

    /// For a pass in which the disks in the slots `behind` are to catch up. `changes` is from before they were found.
    pub fn scope(&self, behind: &[usize], changes: u64, retry_lost: bool) -> Result<Scope> {
        let is_repeat = self.done_for.lock().take() == Some(changes) && !retry_lost && behind.is_empty();
        let (fresh, membership) = (self.repair_list.take_fresh(), self.pool.membership());
        let leaving = membership
            .data_slots()
            .filter(|(number, slot)| slot.draining || self.pool.has_given_up_on(*number));
        let leaving: BTreeSet<DiskId> = leaving.map(|(_, slot)| slot.disk).collect();
        let sweep = Sweep { leaving, working: self.pool.writers().iter().map(|(_, disk)| disk.id).collect() };
        let is_swept = {
            let mut swept = self.swept.lock();
            swept.take_if(|last| !last.covers(&sweep));
            swept.is_some()
        };
        let must_sweep = !sweep.leaving.is_empty() && (retry_lost || !is_swept);
        let behind: Vec<usize> =
            behind.iter().copied().filter(|slot| membership.slots[*slot].holds_shards()).collect();
        if must_sweep || !behind.is_empty() && (retry_lost || !self.seem_as_they_left(&behind)?) {
            return Ok(Scope::Everything(sweep));
        }
        Ok(match fresh.filter(|_| is_repeat) {
            Some(fresh) if self.meta.view().scan(repairs().all(), LONG_LIST)?.len() == LONG_LIST => {
                Scope::Fresh(fresh)
            }
            // A disk that is back may have what was thought to be lost.
            _ => Scope::Recorded { retry_lost: retry_lost || !behind.is_empty() },
        })
    }

    pub fn note_done(&self, scope: Scope, changes: u64) {
        if let Scope::Everything(sweep) = scope {
            *self.swept.lock() = Some(sweep);
        }
        *self.done_for.lock() = Some(changes);
    }

    /// Whether these disks were away only briefly, and have a sample of their shards.
    fn seem_as_they_left(&self, slots: &[usize]) -> Result<bool> {
        if !slots.iter().all(|slot| self.pool.lacks_only_what_it_missed(*slot)) {
            return Ok(false);
        }
        for segment in self.walker.sample()?.segments {
            let suspects = self.doubt_returned_shards(&segment)?;
            let doubted = segment.places.iter().enumerate().filter(|(shard, _)| suspects >> shard & 1 == 1);
            doubted.for_each(|(_, place)| self.joiner.distrust(place.holder));
            if suspects != 0 {
                return Ok(false);
            }
        }
        Ok(true)
    }

    /// The segments that may lack something, with what is recorded about that.
    pub fn candidates<'a>(
        &'a self,
        scope: &'a Scope,
    ) -> impl Iterator<Item = Result<(Segment, Repair)>> + Send + 'a {
        let ids: Box<dyn Iterator<Item = Result<SegmentId>> + Send> = match scope {
            Scope::Everything(_) => {
                Box::new(self.walker.walk(segments, SegmentId(0)).map(|found| Ok(found?.0)))
            }
            Scope::Recorded { .. } => {
                Box::new(self.walker.walk(repairs, SegmentId(0)).map(|found| Ok(found?.0)))
            }
            Scope::Fresh(ids) => Box::new(ids.iter().copied().map(Ok)),
        };
        let with_lost = matches!(scope, Scope::Everything(_) | Scope::Recorded { retry_lost: true });
        let load = move |id: Result<SegmentId>| {
            let id = id?;
            self.meta.read(|view| {
                let repair = view.get(&repairs().number(id.0))?.unwrap_or_default();
                let is_wanted = with_lost || repair.lost.is_empty();
                Ok(view.get(&segments().number(id.0))?.filter(|_| is_wanted).map(|segment| (segment, repair)))
            })
        };
        ids.map(load).filter_map(Result::transpose)
    }

    /// Doubts the shards on a disk that has been away, unless they are plainly still there.
    fn doubt_returned_shards(&self, segment: &Segment) -> Result<u32> {
        let (membership, mut suspects) = (self.pool.membership(), 0);
        let Some(sealed) = self.sealed.open(&self.meta.view(), segment.id)? else { return Ok(0) };
        for (shard, place) in segment.places.iter().enumerate() {
            let slot = membership.slot_of(place.holder).map(|slot| &membership.slots[slot]);
            if slot.is_some_and(|slot| {
                slot.standing == Standing::Rebuilding && (slot.suspect || !sealed.is_in_place(shard))
            }) {
                suspects |= 1 << shard;
            }
        }
        if suspects != 0 {
            self.repair_list.add(segment.id, suspects)?;
        }
        Ok(suspects)
    }

    /// Says whether the segment has any work.
    fn add(&self, workload: &mut Workload, segment: &Segment, repair: &Repair, weight: f64) -> bool {
        let wants = self.assessor.wants(segment, repair);
        if wants.shards() > 0 {
            *workload.entry(wants.danger).or_default() +=
                ((wants.shards() * segment.shard_bytes()) as f64 * weight) as u64;
        }
        wants.shards() > 0
    }

    /// What a sample shows, so that a large pool can begin without a look at everything. It may show nothing.
    pub fn estimate(&self) -> Result<Workload> {
        let (sample, mut workload) = (self.walker.sample()?, Workload::new());
        let weight = sample.weight(self.accounts.totals()?.stored_bytes);
        for segment in sample.segments.iter().filter(|_| !sample.is_all) {
            self.add(&mut workload, segment, &Repair::default(), weight);
        }
        if let Some((least, _)) = workload.first_key_value() {
            // The few segments that are worse off must still come first.
            let (absent, behind) = self.pool.shortfall();
            (*least..=absent + behind).for_each(|level| _ = workload.entry(level).or_default());
        }
        Ok(workload)
    }

    /// The first few recorded segments that lack more than `level` shards.
    pub fn worse_than(&self, level: usize) -> Result<Workload> {
        let mut recorded = Workload::new();
        for found in self.candidates(&Scope::Recorded { retry_lost: false }).take(LONG_LIST) {
            found.map(|(segment, repair)| self.add(&mut recorded, &segment, &repair, 1.0))?;
        }
        Ok(recorded.split_off(&(level + 1)))
    }

    /// Looks at each candidate.
    pub fn count(&self, scope: &Scope) -> Result<Workload> {
        let mut workload = Workload::new();
        for found in self.candidates(scope) {
            let (segment, mut repair) = found?;
            if matches!(scope, Scope::Everything(_)) {
                repair.suspects |= self.doubt_returned_shards(&segment)?;
            }
            if !self.add(&mut workload, &segment, &repair, 1.0) {
                self.mender.forget_repair_if_whole(&segment)?;
            }
        }
        Ok(workload)
    }
}
