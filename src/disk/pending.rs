//! Waiting for a job on a disk, for as long as it is worth waiting.
//!
//! On a host without threads a job has ended before anyone waits for it. Its longest delay is then judged
//! afterwards by the same rules, so that a simulation meets every timeout too.

use std::io;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::SeqCst};
use std::time::Duration;

use parking_lot::{Condvar, Mutex, MutexGuard};

use super::delay::Delay;
use super::progress::{Progress, Purpose};
use super::spin_until;

/// A fast disk answers a small read sooner than a sleeping core wakes, so a reader stays awake this long.
pub(super) const SPIN: Duration = Duration::from_micros(150);
const POLL: Duration = Duration::from_millis(50);

/// What a queue shares with its jobs.
pub(super) struct Line {
    pub progress: Progress,
    pub is_closed: AtomicBool,
    pub jobs: AtomicU64,
}

/// One job's place in its queue.
pub(super) struct Ticket {
    line: Arc<Line>,
    job: u64,
    is_given_up: AtomicBool,
    /// Kept only on a host without threads.
    longest: Mutex<Option<Delay>>,
}

impl Ticket {
    pub(super) fn new(line: Arc<Line>) -> Ticket {
        let job = line.jobs.fetch_add(1, SeqCst);
        Ticket { line, job, is_given_up: AtomicBool::new(false), longest: Mutex::default() }
    }

    /// See [`Progress::step`].
    pub(super) fn step(&self, next: Option<Purpose>, reached_device: bool) {
        let ended = self.line.progress.step(self.job, next, reached_device);
        if !self.line.progress.host.has_threads() {
            let mut longest = self.longest.lock();
            *longest = Some(longest.filter(|longest| longest.age > ended.age).unwrap_or(ended));
        }
    }

    pub(super) fn check_wanted(&self) -> io::Result<()> {
        if self.is_given_up.load(SeqCst) { Err(self.no_answer()) } else { Ok(()) }
    }

    /// That of the job's own call. One that has not begun waits for whichever running call ends first.
    fn delay(&self) -> Delay {
        let delays = self.line.progress.delays();
        let own = delays.iter().find(|(job, _)| *job == self.job);
        own.or(delays.iter().min_by_key(|(_, delay)| delay.age)).map(|(_, delay)| *delay).unwrap_or_default()
    }

    fn no_answer(&self) -> io::Error {
        let seconds = self.line.progress.timeout.as_secs_f64();
        io::Error::new(io::ErrorKind::TimedOut, format!("no answer for {seconds:.0} s"))
    }

    fn give_up(&self) -> io::Error {
        self.is_given_up.store(true, SeqCst);
        self.no_answer()
    }
}

pub(super) fn detached() -> io::Error {
    io::Error::new(io::ErrorKind::NotConnected, "the disk has left the pool")
}

type Epilogue<T> = Box<dyn FnOnce(&io::Result<T>) + Send>;

struct Outcome<T> {
    result: Option<io::Result<T>>,
    epilogue: Option<Epilogue<T>>,
}

pub(super) struct Slot<T> {
    outcome: Mutex<Outcome<T>>,
    filled: Condvar,
}

impl<T> Slot<T> {
    pub(super) fn fill(&self, result: io::Result<T>) {
        let mut outcome = self.outcome.lock();
        outcome.epilogue.take().into_iter().for_each(|epilogue| epilogue(&result));
        outcome.result = Some(result);
        self.filled.notify_all();
    }
}

/// The outcome of a job that may still be running.
pub(crate) struct Pending<T> {
    pub(super) slot: Arc<Slot<T>>,
    pub(super) ticket: Arc<Ticket>,
}

impl<T> Pending<T> {
    pub(super) fn new(line: Arc<Line>) -> Pending<T> {
        let outcome = Mutex::new(Outcome { result: None, epilogue: None });
        Pending {
            slot: Arc::new(Slot { outcome, filled: Condvar::new() }),
            ticket: Arc::new(Ticket::new(line)),
        }
    }

    pub(super) fn is_in(&self, line: &Arc<Line>) -> bool {
        Arc::ptr_eq(&self.ticket.line, line)
    }

    /// Waits until the result is there, or `judge` has had enough.
    fn settle(&self, judge: impl Fn(Delay) -> io::Result<()>) -> io::Result<MutexGuard<'_, Outcome<T>>> {
        let longest = *self.ticket.longest.lock();
        longest.map_or(Ok(()), &judge)?;
        let mut outcome = self.slot.outcome.lock();
        while outcome.result.is_none() {
            if self.slot.filled.wait_for(&mut outcome, POLL).timed_out() && outcome.result.is_none() {
                if self.ticket.line.is_closed.load(SeqCst) {
                    return Err(detached());
                }
                MutexGuard::unlocked(&mut outcome, || judge(self.ticket.delay()))?;
            }
        }
        Ok(outcome)
    }

    fn settle_read(&self, patient: bool) -> io::Result<MutexGuard<'_, Outcome<T>>> {
        self.settle(|delay| match () {
            () if !patient && delay.is_slow() => Err(io::ErrorKind::WouldBlock.into()),
            () if delay.has_timed_out(self.ticket.line.progress.timeout) => Err(self.ticket.give_up()),
            () => Ok(()),
        })
    }

    /// Fails with `TimedOut` once one call has taken the timeout. That says nothing of the rest of the disk.
    pub(crate) fn wait(self) -> io::Result<T> {
        self.wait_if(true)
    }

    /// Unless `patient`, also fails with `WouldBlock` as soon as the call is slow.
    pub(crate) fn wait_if(&self, patient: bool) -> io::Result<T> {
        self.settle_read(patient)?.result.take().unwrap_or_else(|| Err(detached()))
    }

    /// Waits for a job that changes the disk, and fails with `TimedOut` once the disk has hung. While the disk
    /// holds writers up, `goes_around` is given its silence, and can end the wait with `WouldBlock`.
    pub(crate) fn wait_for_change(self, goes_around: impl Fn(Duration) -> bool) -> io::Result<T> {
        let timeout = self.ticket.line.progress.timeout;
        let mut outcome = self.settle(|delay| match () {
            () if delay.has_hung(timeout) => Err(self.ticket.give_up()),
            () if delay.holds_up_writers(timeout) && goes_around(delay.silence) => {
                self.ticket.give_up();
                Err(io::Error::new(io::ErrorKind::WouldBlock, "it is slow to answer"))
            }
            () => Ok(()),
        })?;
        outcome.result.take().unwrap_or_else(|| Err(detached()))
    }

    /// Like [`Pending::wait_if`], but leaves the result for other callers.
    pub(crate) fn share(&self, patient: bool) -> io::Result<T>
    where
        T: Clone,
    {
        spin_until(SPIN, || self.is_done());
        match &self.settle_read(patient)?.result {
            Some(Ok(value)) => Ok(value.clone()),
            Some(Err(error)) => Err(io::Error::new(error.kind(), error.to_string())),
            None => Err(detached()),
        }
    }

    /// Has the result looked at when it comes, for a caller that goes on without it. This replaces any earlier
    /// `epilogue`, and must not wait for a disk.
    pub(crate) fn when_done(&self, epilogue: impl FnOnce(&io::Result<T>) + Send + 'static) {
        let mut outcome = self.slot.outcome.lock();
        match &outcome.result {
            Some(result) => epilogue(result),
            None => outcome.epilogue = Some(Box::new(epilogue)),
        }
    }

    pub(crate) fn is_done(&self) -> bool {
        self.slot.outcome.lock().result.is_some()
    }

    /// Waits for at most `limit`, and says whether the job is done.
    pub(crate) fn done_within(&self, limit: Duration) -> bool {
        let mut outcome = self.slot.outcome.lock();
        self.slot.filled.wait_while_for(&mut outcome, |outcome| outcome.result.is_none(), limit);
        outcome.result.is_some()
    }
}
