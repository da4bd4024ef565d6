//! The one way in which long work runs: who waits for whom, who is suspended, and who gives way to applications.
//!
//! A job runs on the thread of whoever asks for it, and may ask for another as a part of itself. [`rules`] says what
//! each kind claims. A job that yields holds nothing between its steps, so an urgent one waits for one step at most.

mod board;
mod rules;
mod scrub_right;

use std::sync::Arc;
use std::time::{Duration, Instant};

use parking_lot::{Mutex, MutexGuard};

use self::board::Board;
pub(crate) use self::board::JobStatus;
pub(super) use self::board::Shown;
pub(super) use self::rules::JobKind;
use self::rules::{Claim, Rank};
use self::scrub_right::{ScrubRight, Scrubbing};
use super::foundation::Foundation;
use super::shutdown::Shutdown;
use crate::error::{Error, Result};
use crate::fs::Activity;
use crate::pool::Pool;

/// How often a job that is suspended or resting looks whether it may go on, or must stop.
const LOOK_EVERY: Duration = Duration::from_millis(50);
const MEASURE_LOAD_OVER: Duration = Duration::from_secs(1);
/// The daemon claims the shape for a moment each time that it looks for unfinished work.
const WAIT_FOR_SHAPE: Duration = Duration::from_secs(2);

/// Long work. What it has done is recorded in the pool, so that a run which is cut short can be made again.
pub(super) trait Job {
    const KIND: JobKind;
    /// What one run is to do.
    type Order<'a>;
    type Report;

    fn run(&self, order: Self::Order<'_>, turn: &Turn) -> Result<Self::Report>;
}

pub(super) struct Scheduler {
    pool: Arc<Pool>,
    activity: Activity,
    shutdown: Shutdown,
    board: Board,
    scrub: ScrubRight,
    shape: Mutex<()>,
    shards: Mutex<()>,
}

/// One run of a job, and all that it may ask of the scheduler.
pub(super) struct Turn<'a> {
    pub scheduler: &'a Scheduler,
    kind: JobKind,
    scrubbing: Option<Scrubbing<'a>>,
}

/// The right to rewrite shards, for one step of a job.
pub(super) struct Step<'a>(Option<MutexGuard<'a, ()>>);

/// Times the steps of one thread of a job.
pub(super) struct Pace<'a> {
    turn: &'a Turn<'a>,
    /// When the load was last measured, and how long applications had been busy by then.
    measured: (Instant, Duration),
    load: f64,
    step_began: Instant,
}

impl Scheduler {
    pub fn new(base: &Foundation) -> Arc<Scheduler> {
        Arc::new(Scheduler {
            pool: base.disks.pool.clone(),
            activity: base.fs.activity().clone(),
            shutdown: base.shutdown.clone(),
            board: Board::default(),
            scrub: ScrubRight::default(),
            shape: Mutex::default(),
            shards: Mutex::default(),
        })
    }

    pub fn run<J: Job>(&self, job: &J, order: J::Order<'_>) -> Result<J::Report> {
        let is_taken =
            || Error::Unavailable("a change of the pool's shape is running; `pbfs status` shows it".into());
        let (_claim, scrubbing) = match J::KIND.claim() {
            Claim::Nothing => (None, None),
            Claim::Shape => (Some(self.shape.try_lock_for(WAIT_FOR_SHAPE).ok_or_else(is_taken)?), None),
            Claim::Shards => (Some(self.shards.lock()), None),
            Claim::Scrub => (None, Some(self.scrub.take()?)),
        };
        job.run(order, &Turn { scheduler: self, kind: J::KIND, scrubbing })
    }

    /// Does nothing if another job is changing the pool's shape.
    pub fn run_unless_reshaping<J: Job<Report = ()>>(&self, job: &J, order: J::Order<'_>) -> Result<()> {
        const { assert!(matches!(J::KIND.claim(), Claim::Shape)) };
        let Some(_claim) = self.shape.try_lock() else { return Ok(()) };
        job.run(order, &Turn { scheduler: self, kind: J::KIND, scrubbing: None })
    }

    /// The job that matters most.
    pub fn current(&self) -> Option<JobStatus> {
        self.board.current()
    }

    pub fn is_running(&self, kind: JobKind) -> bool {
        self.board.has(kind)
    }

    /// Says whether a scrub was running, and returns once that has recorded its place.
    pub fn stop_scrub(&self) -> Result<bool> {
        self.scrub.revoke()
    }

    /// Waits for the jobs that change the shape or rewrite shards, and keeps others out while the result lives.
    pub fn exclude_jobs(&self) -> impl Sized + use<'_> {
        (self.shape.lock(), self.shards.lock())
    }
}

impl<'a> Turn<'a> {
    /// Fails once the job is to stop. Call it between steps.
    pub fn proceed(&self) -> Result<()> {
        if self.is_stopped_by_owner() { Err(Error::Stopped) } else { self.scheduler.shutdown.proceed() }
    }

    /// The same, for work that would trade whole segments for ones that lack a shard.
    pub fn proceed_with_whole_segments(&self) -> Result<()> {
        self.proceed_if(self.scheduler.pool.stores_whole_segments())
    }

    /// The same, for work that is to give each disk its share.
    pub fn proceed_with_every_disk(&self) -> Result<()> {
        self.proceed_if(self.scheduler.pool.has_every_staying_disk())
    }

    fn proceed_if(&self, has_its_disks: bool) -> Result<()> {
        if has_its_disks {
            return self.proceed();
        }
        Err(Error::Unavailable(
            "a disk is missing, and this cannot go on without it; `pbfs status` says what to run first"
                .into(),
        ))
    }

    pub fn is_stopped_by_owner(&self) -> bool {
        self.scrubbing.as_ref().is_some_and(Scrubbing::is_revoked)
    }

    /// From here on the owner cannot stop the job.
    pub fn see_through(&self) -> Result<()> {
        self.scrubbing.as_ref().map_or(Ok(()), Scrubbing::make_irrevocable)
    }

    /// Has `status` show the job while the result lives.
    pub fn show(&self, total_bytes: u64) -> Shown<'a> {
        self.scheduler.board.start(self.kind, total_bytes)
    }

    /// Waits until the job may rewrite shards. It is for those that do not claim that for their whole run.
    pub fn step(&self, shown: Option<&Shown>) -> Result<Step<'a>> {
        let Scheduler { shape, shards, board, .. } = self.scheduler;
        debug_assert!(self.kind.claim() != Claim::Shards);
        if self.kind.rank() != Rank::Yielding {
            return Ok(Step(Some(shards.lock())));
        }
        loop {
            self.proceed()?;
            if !shape.is_locked()
                && !board.has_urgent_job()
                && let Some(shards) = shards.try_lock()
            {
                return Ok(Step(Some(shards)));
            }
            std::thread::sleep(LOOK_EVERY);
            shown.inspect(|shown| shown.discount(LOOK_EVERY));
        }
    }

    pub fn pace(&self) -> Pace<'_> {
        let now = Instant::now();
        Pace { turn: self, measured: (now, self.scheduler.activity.busy()), load: 0.0, step_began: now }
    }
}

impl Drop for Step<'_> {
    /// Whoever is waiting goes before this job's next step.
    fn drop(&mut self) {
        self.0.take().into_iter().for_each(MutexGuard::unlock_fair);
    }
}

impl Pace<'_> {
    fn load(&mut self) -> f64 {
        let (now, busy) = (Instant::now(), self.turn.scheduler.activity.busy());
        // One call can outlast a short step, which must not pass for a heavy load.
        if now - self.measured.0 >= MEASURE_LOAD_OVER {
            self.load = rules::load(busy - self.measured.1, now - self.measured.0);
            self.measured = (now, busy);
        }
        self.load
    }

    /// Whether applications have lately used the pool more than lightly.
    pub fn is_pool_busy(&mut self) -> bool {
        self.load() > 0.0
    }

    /// Leaves the time since the last step out of the next, since it was no work to rest from.
    pub fn begin_step(&mut self) {
        self.step_began = Instant::now();
    }

    /// Call it after each step.
    pub fn give_way(&mut self) -> Result<()> {
        self.give_way_minding(|| Ok(()))
    }

    /// The same, for a job that holds something which it must look after meanwhile.
    pub fn give_way_minding(&mut self, mind: impl Fn() -> Result<()>) -> Result<()> {
        let until = Instant::now() + rules::rest_after(self.step_began.elapsed(), self.load());
        while self.turn.scheduler.pool.host.has_threads() && Instant::now() < until {
            self.turn.proceed().and_then(|()| mind())?;
            std::thread::sleep(until.saturating_duration_since(Instant::now()).min(LOOK_EVERY));
        }
        self.begin_step();
        self.turn.proceed()
    }
}
