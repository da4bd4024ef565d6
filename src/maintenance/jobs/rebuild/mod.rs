//! The rebuild: mending every segment that lacks something, the most endangered first.
//!
//! Progress is in the segments' own records, so a rebuild that is cut short resumes by looking again.

mod spread;
mod survey;

use std::collections::{BTreeMap, VecDeque};
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::SeqCst};
use std::time::{Duration, Instant};

use parking_lot::Mutex;

use self::spread::{Uses, spread};
use self::survey::{Scope, Survey, Workload};
use crate::error::{Error, Result};
use crate::maintenance::foundation::Foundation;
use crate::maintenance::ledger::{Ledger, Tally};
use crate::maintenance::mender::{Drafted, Mender, Prepared};
use crate::maintenance::mirrorer::Mirrorer;
use crate::maintenance::reads::Reads;
use crate::maintenance::room::Room;
use crate::maintenance::scheduler::{Job, JobKind, Scheduler, Shown, Turn};
use crate::maintenance::status::Monitor;
use crate::maintenance::wants::Assessor;
use crate::meta::{Meta, Read, Thoroughness};
use crate::pool::{Epochs, Joiner, Kind, Member, Pool, Standing, Watcher};
use crate::store::{Committer, Log, Repair, RepairList, Segment, repairs};

/// Memory limits how many of them read at once. The others wait for a disk to write to, or for a commit.
const WORKERS: usize = 10;
/// While applications are busy, all workers but one look this often whether they still are.
const STAND_BY_FOR: Duration = Duration::from_millis(250);
/// New shards are synced and recorded when one disk has this many, or the first has waited this long.
const SHARDS_PER_SYNC: usize = 12;
const SYNC_AT_LEAST_EVERY: Duration = Duration::from_secs(10);
/// Shards that change disks get their destinations this many at a time.
const MOVES_PER_COMMIT: usize = 64;

#[derive(Clone, Copy)]
pub(in crate::maintenance) struct RebuildOrder {
    pub reads: Reads,
    /// Whether to try again what was found to be beyond repair.
    pub retry_lost: bool,
}

impl RebuildOrder {
    /// What the daemon does by itself.
    pub const ROUTINE: RebuildOrder = RebuildOrder { reads: Reads::Auto, retry_lost: false };
}

type Writers = [(usize, Arc<Member>)];

/// One pass over the segments, with the disks that were there when it began.
struct Pass<'a> {
    writers: &'a Writers,
    /// The slots of those that are catching up.
    behind: Vec<usize>,
    scope: Scope,
    reads: Reads,
}

/// The segments whose new shards are yet to be synced. A disk that is synced for each would seek as long as it writes.
#[derive(Default)]
struct Batch<'a> {
    drafted: Vec<Drafted<'a>>,
    shards_by_slot: BTreeMap<usize, usize>,
    since: Option<Instant>,
}

impl<'a> Batch<'a> {
    /// Returns them all if they are due now.
    fn add(&mut self, drafted: Drafted<'a>, most_shards: usize) -> Vec<Drafted<'a>> {
        drafted.drafts.iter().for_each(|draft| *self.shards_by_slot.entry(draft.slot).or_default() += 1);
        self.drafted.push(drafted);
        let is_due = self.shards_by_slot.values().any(|shards| *shards >= most_shards)
            || self.since.get_or_insert_with(Instant::now).elapsed() >= SYNC_AT_LEAST_EVERY;
        if is_due { std::mem::take(self).drafted } else { Vec::new() }
    }
}

pub(in crate::maintenance) struct Rebuild {
    pool: Arc<Pool>,
    joiner: Arc<Joiner>,
    watcher: Arc<Watcher>,
    epochs: Arc<Epochs>,
    meta: Arc<Meta>,
    log: Arc<Log>,
    repair_list: Arc<RepairList>,
    committer: Arc<Committer>,
    survey: Survey,
    assessor: Arc<Assessor>,
    room: Arc<Room>,
    mender: Arc<Mender>,
    mirrorer: Arc<Mirrorer>,
    ledger: Arc<Ledger>,
    monitor: Arc<Monitor>,
}

impl Job for Rebuild {
    const KIND: JobKind = JobKind::Rebuild;
    type Order<'a> = RebuildOrder;
    type Report = ();

    /// Brings the metadata's replicas and every segment up to what the present disks can hold.
    fn run(&self, order: RebuildOrder, turn: &Turn) -> Result<()> {
        self.committer.check_writable()?;
        let (began, mended) = (Instant::now(), self.ledger.mended());
        self.ledger.with_tally(|tally| tally.damaged_files.retain(|_| !order.retry_lost));
        let result = loop {
            let mirrored = self.mirrorer.mirror_if_needed();
            let (changes, writers) = (self.pool.changes(), self.pool.writers());
            let result = self.make_pass(changes, &writers, order, turn).and(mirrored);
            // With other disks, other segments are the most endangered.
            if !self.disks_differ(&writers)
                || turn.proceed().and_then(|()| self.pool.check_writable()).is_err()
            {
                break result;
            }
        };
        self.ledger.note_rebuild(began.elapsed(), &result);
        result.and(if self.ledger.mended() == mended {
            self.monitor.summarise()
        } else {
            self.monitor.summarise_exactly()
        })
    }
}

impl Rebuild {
    pub fn new(
        base: &Foundation,
        assessor: &Arc<Assessor>,
        room: &Arc<Room>,
        mender: &Arc<Mender>,
        mirrorer: &Arc<Mirrorer>,
        ledger: &Arc<Ledger>,
        monitor: &Arc<Monitor>,
    ) -> Arc<Rebuild> {
        Arc::new(Rebuild {
            pool: base.disks.pool.clone(),
            joiner: base.disks.joiner.clone(),
            watcher: base.disks.watcher.clone(),
            epochs: base.disks.epochs.clone(),
            meta: base.meta.clone(),
            log: base.store.log.clone(),
            repair_list: base.store.repair_list.clone(),
            committer: base.store.committer.clone(),
            survey: Survey::new(base, assessor, mender),
            assessor: assessor.clone(),
            room: room.clone(),
            mender: mender.clone(),
            mirrorer: mirrorer.clone(),
            ledger: ledger.clone(),
            monitor: monitor.clone(),
        })
    }

    /// A repair can itself come across more damage, or a disk whose files need putting back, so
    /// one that the owner asked for goes round again.
    pub fn run_thoroughly(&self, scheduler: &Scheduler, reads: Reads) -> Result<()> {
        let mut result = scheduler.run(self, RebuildOrder { reads, retry_lost: true });
        for _ in 0..2 {
            let changes = self.pool.changes();
            self.watcher.look_on_request();
            if changes != self.pool.changes()
                || self.repair_list.has_suspects()
                || self.meta.needs_mirroring()
            {
                result = scheduler.run(self, RebuildOrder { reads, retry_lost: false });
            }
        }
        result
    }

    fn disks_differ(&self, writers: &Writers) -> bool {
        let now = self.pool.writers();
        now.len() != writers.len() || now.iter().zip(writers).any(|(a, b)| !Arc::ptr_eq(&a.1, &b.1))
    }

    fn make_pass(&self, changes: u64, writers: &Writers, order: RebuildOrder, turn: &Turn) -> Result<()> {
        self.epochs.settle()?;
        // A seal under way may have chosen its disks before the last change.
        self.committer.sync()?;
        self.committer.seal_placed()?;
        self.repair_list.record_suspects()?;
        let (membership, mut behind) =
            (self.pool.membership(), Vec::from_iter(writers.iter().map(|(slot, _)| *slot)));
        behind.retain(|slot| membership.slots[*slot].standing == Standing::Rebuilding);
        let scope = self.survey.scope(&behind, changes, order.retry_lost)?;
        let (pass, mut job) = (Pass { writers, behind, scope, reads: order.reads }, None);
        let mut mend_all = || {
            if matches!(pass.scope, Scope::Everything(_)) {
                let estimate = self.survey.estimate()?;
                if let Some((worst, _)) = estimate.last_key_value() {
                    let recorded =
                        Pass { scope: Scope::Recorded { retry_lost: false }, behind: Vec::new(), ..pass };
                    self.mend(&recorded, self.survey.worse_than(*worst)?, turn, &mut job)?;
                }
                self.mend(&pass, estimate, turn, &mut job)?;
            }
            self.mend(&pass, self.survey.count(&pass.scope)?, turn, &mut job)
        };
        let mut result = mend_all();
        if job.is_some() {
            result = result.and(self.committer.sync());
            match &result {
                Ok(()) => self.pool.events.of_pool(Kind::REBUILD_FINISHED, "the rebuild has finished"),
                Err(Error::Stopped) => {}
                Err(error) => {
                    self.pool.events.of_pool(Kind::REBUILD_FAILED, format!("the rebuild has failed: {error}"))
                }
            }
        }
        result.and_then(|()| self.finish(&pass)).map(|()| self.survey.note_done(pass.scope, changes))
    }

    /// Goes through a workload, the most endangered first. `job` shows the latest that was not empty.
    fn mend<'a>(
        &self,
        pass: &Pass,
        workload: Workload,
        turn: &Turn<'a>,
        job: &mut Option<Shown<'a>>,
    ) -> Result<()> {
        if workload.is_empty() {
            return Ok(());
        } else if job.is_none() {
            self.pool.events.of_pool(Kind::REBUILD_STARTED, "a rebuild has started");
            self.mender.start_afresh();
        }
        let job = job.insert(turn.show(workload.values().sum()));
        workload.keys().rev().try_for_each(|level| self.mend_level(pass, *level, turn, job))
    }

    /// Mends the segments that lack `level` shards. Several are under way at once, so that reading,
    /// computing and writing overlap, unless applications keep the pool busy.
    fn mend_level(&self, pass: &Pass, level: usize, turn: &Turn, job: &Shown) -> Result<()> {
        let workers = if self.pool.host.has_threads() { WORKERS } else { 1 };
        let is_due = |found: &Result<(Segment, Repair)>| {
            let wants = found.as_ref().map(|(segment, repair)| self.assessor.wants(segment, repair));
            wants.map_or(true, |wants| wants.danger == level && wants.shards() > 0)
        };
        let queue = Mutex::new((self.survey.candidates(&pass.scope).filter(is_due), VecDeque::new()));
        let take_next = || -> Result<Option<Prepared>> {
            let (due, ready) = &mut *queue.lock();
            while ready.is_empty() {
                let Some((first, _)) = due.next().transpose()? else { break };
                *ready = self.prepare(&first, due.by_ref())?;
            }
            Ok(ready.pop_front())
        };
        let (over, batch) = (AtomicBool::new(false), Mutex::new(Batch::default()));
        // With no redundancy left, nothing matters more.
        let gives_way = level < self.pool.membership().tolerance.into();
        let work = |worker: usize| {
            let mut pace = turn.pace();
            while !over.load(SeqCst) {
                if gives_way && worker > 0 && pace.is_pool_busy() {
                    std::thread::sleep(STAND_BY_FOR);
                    continue;
                }
                let Some(prepared) = take_next()? else { break };
                let bytes = prepared.wants.shards() * prepared.sealed.segment.shard_bytes();
                let mut tally = Tally::default();
                let drafted = self.mender.begin(prepared, pass.reads, &mut tally);
                self.ledger.with_tally(|total| total.add(tally));
                let due = drafted?
                    .map(|drafted| batch.lock().add(drafted, if workers == 1 { 2 } else { SHARDS_PER_SYNC }));
                job.advance(bytes as u64);
                self.publish(due.unwrap_or_default())?;
                if self.disks_differ(pass.writers) {
                    return Err(Error::Unavailable("a disk came or went during the rebuild".into()));
                }
                if gives_way && worker == 0 { pace.give_way() } else { turn.proceed() }?;
            }
            Ok(())
        };
        let work = |worker: usize| {
            let result = work(worker);
            over.store(true, SeqCst);
            result
        };
        let result = std::thread::scope(|scope| {
            let others: Vec<_> = (1..workers).map(|worker| scope.spawn(move || work(worker))).collect();
            others
                .into_iter()
                .fold(work(0), |result, other| result.and(other.join().expect("a worker does not panic")))
        });
        result.and(self.publish(batch.into_inner().drafted))
    }

    /// Prepares one segment, and some of the `rest` with it if shards are leaving a disk.
    fn prepare(
        &self,
        first: &Segment,
        rest: impl Iterator<Item = Result<(Segment, Repair)>>,
    ) -> Result<VecDeque<Prepared<'_>>> {
        let membership = self.pool.membership();
        let is_leaving = |slot: usize| membership.slots[slot].draining || self.pool.has_given_up_on(slot);
        let count = match membership.data_slots().any(|(slot, _)| is_leaving(slot)) {
            true => self.room.segments_at_once(first, MOVES_PER_COMMIT),
            false => 1,
        };
        let more = rest.take(count - 1).map(|found| Ok(found?.0.id));
        let ids = std::iter::once(Ok(first.id)).chain(more).collect::<Result<Vec<_>>>()?;
        let with_uses = |prepared| {
            let Prepared { sealed, slots, .. } = &prepared;
            let places =
                sealed.segment.places.iter().filter(|place| self.pool.reader(place.holder).is_some());
            let uses = Uses { read: places.map(|place| place.slot.into()).collect(), written: slots.clone() };
            (prepared, uses)
        };
        Ok(spread(self.mender.prepare(&ids)?.into_iter().map(with_uses).collect()))
    }

    fn publish(&self, batch: Vec<Drafted>) -> Result<()> {
        if batch.is_empty() {
            return Ok(());
        }
        let mut tally = Tally::default();
        let published = self.mender.finish(batch, &mut tally);
        self.ledger.with_tally(|total| total.add(tally));
        // A stream's next seal commits this too.
        published.and_then(|()| if self.log.is_streaming() { Ok(()) } else { self.committer.sync() })
    }

    /// Declares the disks that have caught up current, once nothing shows them to lack a shard.
    fn finish(&self, pass: &Pass) -> Result<()> {
        for found in self.survey.candidates(&pass.scope) {
            let (segment, repair) = found?;
            // It was sealed meanwhile, or is beyond repair. Its own record keeps the pool degraded.
            if !self.assessor.wants(&segment, &repair).missing.is_empty() {
                self.repair_list.add(segment.id, 0)?;
            }
        }
        self.committer.sync()?;
        let caught_up: Vec<_> = pass.writers.iter().filter(|(slot, _)| pass.behind.contains(slot)).collect();
        if !caught_up.is_empty() {
            self.meta.back_up(Thoroughness::Whole)?;
            self.epochs.change(|membership| {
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
            self.joiner.release_former_members();
        }
        Ok(())
    }
}
