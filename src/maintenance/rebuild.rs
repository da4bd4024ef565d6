//! The rebuild: finding every segment that lacks something, and mending the most endangered first.
//!
//! Progress is in the segments' own records, so a rebuild that is cut short resumes by looking again.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::SeqCst};
use std::time::{Duration, Instant};

use parking_lot::Mutex;
use serde::{Deserialize, Serialize};

use super::repair::Tally;
use super::segment::Wants;
use super::{Kind, Volume};
use crate::code::Plan;
use crate::error::{Error, Result};
use crate::meta::{Meta, Mirrored, Read};
use crate::pool::{DiskId, Member, Standing};
use crate::store::{Repair, Segment, SegmentId, repairs, segments};

const WORKERS: usize = 4;
/// All workers but one wait until applications have left the pool alone for this long.
const STAND_BY_FOR: Duration = Duration::from_millis(250);
const COMMIT_EVERY: Duration = Duration::from_millis(250);

type Mirroring = fn(&Meta, &dyn Fn() -> Result<()>) -> Result<Mirrored>;

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub(crate) enum Reads {
    /// Only the rows that the code needs.
    Minimal,
    /// k whole shards, as a conventional code would.
    Sequential,
}

/// One pass over the segments, with the disks that were there when it began.
struct Pass {
    writers: Vec<(usize, Arc<Member>)>,
    /// Whether any segment may lack something, rather than only those recorded as wanting repair.
    everything: bool,
    /// Whether to try again what was found to be beyond repair.
    retry_lost: bool,
    reads: Reads,
}

impl Volume {
    /// Brings the metadata's replicas and every segment up to what the present disks can hold.
    pub(crate) fn restore(&self, reads: Reads, retry_lost: bool) -> Result<()> {
        self.store.committer.check_writable()?;
        let _repairing = self.repairing.lock();
        let (began, mended) = (Instant::now(), self.mended.load(SeqCst));
        self.tally.lock().damaged_files.retain(|_| !retry_lost);
        let result = loop {
            let mirrored = self.mirror_if_needed();
            let membership = self.pool.membership();
            let behind = |(number, slot): (usize, &crate::pool::Slot)| {
                slot.draining || slot.standing == Standing::Rebuilding && self.pool.writer(number).is_some()
            };
            let pass = Pass {
                writers: self.pool.writers(),
                everything: membership.occupied().any(behind),
                retry_lost,
                reads,
            };
            let result = self.disks.epochs.settle().and_then(|()| self.run(&pass)).and(mirrored);
            // With other disks, other segments are the most endangered.
            if !self.disks_differ(&pass) || self.proceed().and_then(|()| self.pool.check_writable()).is_err()
            {
                break result;
            }
        };
        self.tally.lock().seconds += began.elapsed().as_secs_f64();
        *self.last_rebuild_failure.lock() = result.clone().err();
        result.and(if self.mended.load(SeqCst) == mended {
            self.summarise()
        } else {
            self.summarise_exactly()
        })
    }

    pub(super) fn mirror_if_needed(&self) -> Result<()> {
        if self.meta.needs_mirroring() {
            let mirrored = self.mirror(Meta::mirror_if_needed, &|| self.proceed())?;
            self.tally.lock().metadata_bytes += mirrored.bytes_read;
        }
        Ok(())
    }

    pub(super) fn mirror(&self, how: Mirroring, proceed: &dyn Fn() -> Result<()>) -> Result<Mirrored> {
        // A checkpoint makes the journal needless, so one more try follows damage that only it mends.
        how(&self.meta, proceed).or_else(|error| match self.meta.needs_checkpoint() {
            true => self
                .store
                .committer
                .sync()
                .and_then(|()| self.store.checkpointer.checkpoint())
                .and_then(|()| how(&self.meta, proceed)),
            false => Err(error),
        })
    }

    fn disks_differ(&self, pass: &Pass) -> bool {
        let now = self.pool.writers();
        now.len() != pass.writers.len()
            || now.iter().zip(&pass.writers).any(|(a, b)| !Arc::ptr_eq(&a.1, &b.1))
    }

    /// The segments that may lack something, with what is recorded about that.
    fn candidates<'a>(
        &'a self,
        pass: &'a Pass,
    ) -> impl Iterator<Item = Result<(Segment, Repair)>> + Send + 'a {
        let ids: Box<dyn Iterator<Item = Result<SegmentId>> + Send> = match pass.everything {
            true => Box::new(self.walk(segments, SegmentId(0)).map(|found| Ok(found?.0))),
            false => Box::new(self.walk(repairs, SegmentId(0)).map(|found| Ok(found?.0))),
        };
        let load = move |id: Result<SegmentId>| {
            let (id, view) = (id?, self.meta.view());
            let repair = view.get(&repairs().number(id.0))?.unwrap_or_default();
            let wanted = repair.lost.is_empty() || pass.retry_lost || pass.everything;
            Ok(view.get(&segments().number(id.0))?.filter(|_| wanted).map(|segment| (segment, repair)))
        };
        ids.map(load).filter_map(Result::transpose)
    }

    /// Doubts the shards on a disk that has been away, unless they are plainly still there.
    fn doubt_returned_shards(&self, segment: &Segment) -> Result<u32> {
        let (membership, mut suspects) = (self.pool.membership(), 0);
        let Some(sealed) = self.store.sealed.open(&self.meta.view(), segment.id)? else { return Ok(0) };
        for (shard, place) in segment.places.iter().enumerate() {
            let slot = membership.slot_of(place.holder).map(|slot| &membership.slots[slot]);
            if slot.is_some_and(|slot| {
                slot.standing == Standing::Rebuilding && (slot.suspect || !sealed.is_in_place(shard))
            }) {
                suspects |= 1 << shard;
            }
        }
        if suspects != 0 {
            self.store.repair_list.add(segment.id, suspects)?;
        }
        Ok(suspects)
    }

    fn run(&self, pass: &Pass) -> Result<()> {
        // A seal under way may have chosen its disks before the last change.
        self.store.committer.sync()?;
        self.store.committer.seal_placed()?;
        self.store.repair_list.record_suspects()?;
        let mut bytes_by_danger = BTreeMap::<usize, u64>::new();
        for found in self.candidates(pass) {
            let (segment, mut repair) = found?;
            repair.suspects |= if pass.everything { self.doubt_returned_shards(&segment)? } else { 0 };
            let wants = self.wants(&segment, &repair);
            if wants.shards() == 0 {
                self.forget_repair_if_whole(&segment)?;
            } else {
                *bytes_by_danger.entry(wants.danger).or_default() +=
                    (wants.shards() * segment.shard_bytes()) as u64;
            }
        }
        let job =
            (!bytes_by_danger.is_empty()).then(|| self.jobs.start("rebuild", bytes_by_danger.values().sum()));
        if let Some(job) = &job {
            self.pool.events.of_pool(Kind::REBUILD_STARTED, "a rebuild has started");
            self.load.lock().clear();
            let mut levels = bytes_by_danger.keys().rev();
            let result = levels.try_for_each(|level| self.mend_level(pass, *level, job));
            match result.and(self.store.committer.sync()) {
                Ok(()) => self.pool.events.of_pool(Kind::REBUILD_FINISHED, "the rebuild has finished"),
                Err(Error::Stopped) => return Err(Error::Stopped),
                Err(error) => {
                    self.pool
                        .events
                        .of_pool(Kind::REBUILD_FAILED, format!("the rebuild has failed: {error}"));
                    return Err(error);
                }
            }
        }
        self.finish(pass)
    }

    /// Mends the segments that lack `level` shards. Several are under way at once, so that reading,
    /// computing and writing overlap, unless applications are using the pool.
    fn mend_level(&self, pass: &Pass, level: usize, job: &super::job::Running) -> Result<()> {
        let workers = if self.pool.host.has_threads() { WORKERS } else { 1 };
        let with_wants = |found: Result<(Segment, Repair)>| {
            found.map(|(segment, repair)| (self.wants(&segment, &repair), segment))
        };
        let due = |found: &Result<(Wants, Segment)>| {
            found.as_ref().map_or(true, |(wants, _)| wants.danger == level && wants.shards() > 0)
        };
        let queue = Mutex::new(self.candidates(pass).map(with_wants).filter(due));
        let over = AtomicBool::new(false);
        let work = |worker: usize| {
            let (pace, mut last_commit) = (self.pace(), Instant::now());
            let mut seen = self.fs.activity().count();
            while !over.load(SeqCst) {
                if worker > 0 && std::mem::replace(&mut seen, self.fs.activity().count()) != seen {
                    std::thread::sleep(STAND_BY_FOR);
                    continue;
                }
                let Some((wants, segment)) = queue.lock().next().transpose()? else { break };
                let mut tally = Tally::default();
                let mended = self.mend(segment.id, pass.reads, &mut tally);
                self.tally.lock().add(tally);
                mended?;
                job.advance((wants.shards() * segment.shard_bytes()) as u64);
                if self.disks_differ(pass) {
                    return Err(Error::Unavailable("a disk came or went during the rebuild".into()));
                }
                if worker == 0 {
                    if (workers == 1 || last_commit.elapsed() > COMMIT_EVERY)
                        && !self.store.log.is_streaming()
                    {
                        self.store.committer.sync()?;
                        last_commit = Instant::now();
                    }
                    pace.give_way()?;
                }
            }
            Ok(())
        };
        let work = |worker: usize| {
            let result = work(worker);
            over.store(true, SeqCst);
            result
        };
        std::thread::scope(|scope| {
            let others: Vec<_> = (1..workers).map(|worker| scope.spawn(move || work(worker))).collect();
            others
                .into_iter()
                .fold(work(0), |result, other| result.and(other.join().expect("a worker does not panic")))
        })
    }

    /// Declares the disks that have caught up current, once nothing shows them to lack a shard.
    fn finish(&self, pass: &Pass) -> Result<()> {
        for found in self.candidates(pass) {
            let (segment, repair) = found?;
            // It was sealed meanwhile, or is beyond repair. Its own record keeps the pool degraded.
            if !self.wants(&segment, &repair).missing.is_empty() {
                self.store.repair_list.add(segment.id, 0)?;
            }
        }
        self.store.committer.sync()?;
        let membership = self.pool.membership();
        let caught_up: Vec<_> = pass
            .writers
            .iter()
            .filter(|(slot, _)| membership.slots[*slot].standing == Standing::Rebuilding)
            .collect();
        if pass.everything && !caught_up.is_empty() {
            self.disks.epochs.change(|membership| {
                // The slot may have gone to another disk meanwhile, or the disk may have left and come back.
                let has_caught_up =
                    |disk| caught_up.iter().any(|(_, member)| member.id == disk && !member.has_failed());
                for slot in membership.slots.iter_mut().filter(|slot| has_caught_up(slot.disk)) {
                    (slot.standing, slot.suspect) = (Standing::Current, false);
                }
            })?;
            self.meta.discard_former_replicas()?;
        }
        if self.pool.shortfall() == (0, 0) && self.meta.view().first(repairs().all())?.is_none() {
            self.disks.joiner.release_former_members();
        }
        Ok(())
    }

    /// How much this rebuild has asked of a disk.
    pub(super) fn load_on(&self, disk: DiskId) -> u64 {
        self.load.lock().get(&disk).copied().unwrap_or(0)
    }

    pub(super) fn add_load(&self, segment: &Segment, plan: &Plan) {
        let mut load = self.load.lock();
        for input in plan.inputs() {
            *load.entry(segment.places[input.shard].holder).or_default() += u64::from(segment.row_bytes);
        }
    }
}
