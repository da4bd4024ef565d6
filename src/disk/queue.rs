//! A bounded queue of jobs for one disk, so that a hung disk blocks only its own threads.
//!
//! Waiting is judged by the disk's slowest running call, not by a job's age: a long job on a
//! working disk never times out.

use std::io;
use std::ops::Deref;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::SeqCst};
use std::sync::{Arc, LazyLock};
use std::time::{Duration, Instant};

use crossbeam::channel::{Sender, bounded};
use parking_lot::{Condvar, Mutex, MutexGuard, RwLock};

use super::{Caching, Directory, Host};

const QUEUED_JOBS: usize = 1024;
const THREADS_PER_DISK: usize = 6;
/// A call that has taken this long makes readers go around the disk.
const SLOW: Duration = Duration::from_secs(1);
/// A fast disk answers a small read sooner than a sleeping core wakes, so a reader stays awake this long.
pub(super) const SPIN: Duration = Duration::from_micros(150);
const POLL: Duration = Duration::from_millis(50);

type Job = Box<dyn FnOnce(&Clock) + Send>;

/// When a thread's running call began, in milliseconds since the process started. Zero if idle.
#[derive(Default)]
pub(crate) struct Clock(AtomicU64);

fn now_ms() -> u64 {
    static START: LazyLock<Instant> = LazyLock::new(Instant::now);
    START.elapsed().as_millis() as u64 + 1
}

struct Progress {
    clocks: Vec<Clock>,
    timeout: Duration,
    closed: AtomicBool,
}

impl Progress {
    fn stalled(&self) -> Duration {
        let oldest = self.clocks.iter().map(|clock| clock.0.load(SeqCst)).filter(|since| *since != 0).min();
        Duration::from_millis(oldest.map_or(0, |since| now_ms().saturating_sub(since)))
    }
}

pub(crate) struct Queue {
    /// `None` runs each job on the caller's thread.
    sender: Option<Sender<Job>>,
    progress: Arc<Progress>,
}

impl Queue {
    pub(crate) fn new(host: &dyn Host, threads: usize, timeout: Duration) -> Queue {
        let threads = if host.has_threads() { threads } else { 0 };
        let clocks = (0..threads).map(|_| Clock::default()).collect();
        let progress = Arc::new(Progress { clocks, timeout, closed: AtomicBool::new(false) });
        let sender = (threads > 0).then(|| {
            let (sender, jobs) = bounded::<Job>(QUEUED_JOBS);
            for thread in 0..threads {
                let (jobs, progress) = (jobs.clone(), progress.clone());
                let work = move || {
                    for job in jobs {
                        let clock = &progress.clocks[thread];
                        clock.0.store(now_ms(), SeqCst);
                        job(clock);
                        clock.0.store(0, SeqCst);
                    }
                };
                std::thread::Builder::new().name("pbfs-disk".into()).spawn(work).expect("a thread starts");
            }
            sender
        });
        Queue { sender, progress }
    }

    pub(crate) fn submit<T: Send + 'static>(
        &self,
        job: impl FnOnce(&Clock) -> io::Result<T> + Send + 'static,
    ) -> Pending<T> {
        let slot = Arc::new(Slot { result: Mutex::new(None), filled: Condvar::new() });
        let pending = Pending { slot: slot.clone(), progress: self.progress.clone() };
        let run = move |clock: &Clock| slot.fill(job(clock));
        match &self.sender {
            None => run(&Clock::default()),
            Some(sender) => {
                if sender.send_timeout(Box::new(run), self.progress.timeout).is_err() {
                    pending.slot.fill(Err(no_answer(self.progress.timeout)));
                }
            }
        }
        pending
    }

    pub(crate) fn has_hung(&self) -> bool {
        self.progress.stalled() >= self.progress.timeout
    }
}

fn no_answer(timeout: Duration) -> io::Error {
    io::Error::new(io::ErrorKind::TimedOut, format!("no answer for {:.0} s", timeout.as_secs_f64()))
}

fn detached() -> io::Error {
    io::Error::new(io::ErrorKind::NotConnected, "the disk has left the pool")
}

struct Slot<T> {
    result: Mutex<Option<io::Result<T>>>,
    filled: Condvar,
}

impl<T> Slot<T> {
    fn fill(&self, result: io::Result<T>) {
        *self.result.lock() = Some(result);
        self.filled.notify_all();
    }
}

/// The outcome of a job that may still be running.
pub(crate) struct Pending<T> {
    slot: Arc<Slot<T>>,
    progress: Arc<Progress>,
}

impl<T> Pending<T> {
    /// Waits until the result is there, or says why it gave up.
    fn settle(&self, patient: bool) -> (MutexGuard<'_, Option<io::Result<T>>>, io::Result<()>) {
        let mut result = self.slot.result.lock();
        while result.is_none() {
            if !self.slot.filled.wait_for(&mut result, POLL).timed_out() || result.is_some() {
                continue;
            }
            let stalled = self.progress.stalled();
            if self.progress.closed.load(SeqCst) {
                return (result, Err(detached()));
            } else if stalled >= self.progress.timeout {
                return (result, Err(no_answer(self.progress.timeout)));
            } else if !patient && stalled >= SLOW {
                return (result, Err(io::ErrorKind::WouldBlock.into()));
            }
        }
        (result, Ok(()))
    }

    /// Fails with `TimedOut` once the disk has hung.
    pub(crate) fn wait(self) -> io::Result<T> {
        self.wait_if(true)
    }

    /// Unless `patient`, also fails with `WouldBlock` as soon as the disk is slow.
    pub(crate) fn wait_if(self, patient: bool) -> io::Result<T> {
        let (mut result, settled) = self.settle(patient);
        settled?;
        result.take().unwrap_or_else(|| Err(detached()))
    }

    /// Like [`Pending::wait_if`], but leaves the result for other callers.
    pub(crate) fn share(&self, patient: bool) -> io::Result<T>
    where
        T: Clone,
    {
        let began = Instant::now();
        while !self.is_done() && began.elapsed() < SPIN {
            std::thread::yield_now();
        }
        let (result, settled) = self.settle(patient);
        settled?;
        match &*result {
            Some(Ok(value)) => Ok(value.clone()),
            Some(Err(error)) => Err(io::Error::new(error.kind(), error.to_string())),
            None => Err(detached()),
        }
    }

    pub(crate) fn is_done(&self) -> bool {
        self.slot.result.lock().is_some()
    }

    /// Waits for at most `limit`, and says whether the job is done.
    pub(crate) fn done_within(&self, limit: Duration) -> bool {
        let mut result = self.slot.result.lock();
        self.slot.filled.wait_while_for(&mut result, |result| result.is_none(), limit);
        result.is_some()
    }
}

/// A job's access to its directory. Each call through it counts as a sign of life.
pub(crate) struct Io<'a> {
    directory: &'a (dyn Directory + 'static),
    clock: &'a Clock,
}

impl Deref for Io<'_> {
    type Target = dyn Directory;

    fn deref(&self) -> &Self::Target {
        self.clock.0.store(now_ms(), SeqCst);
        self.directory
    }
}

/// A directory with its queue.
pub(crate) struct Disk {
    queue: Queue,
    directory: Arc<RwLock<Option<Arc<dyn Directory>>>>,
}

impl Disk {
    pub(crate) fn new(host: &dyn Host, directory: Arc<dyn Directory>, timeout: Duration) -> Disk {
        let queue = Queue::new(host, THREADS_PER_DISK, timeout);
        Disk { queue, directory: Arc::new(RwLock::new(Some(directory))) }
    }

    pub(crate) fn submit<T: Send + 'static>(
        &self,
        job: impl FnOnce(&Io) -> io::Result<T> + Send + 'static,
    ) -> Pending<T> {
        let directory = self.directory.clone();
        self.queue.submit(move |clock| {
            let directory = directory.read().clone().ok_or_else(detached)?;
            job(&Io { directory: &*directory, clock })
        })
    }

    /// See [`Directory::read_at_once`].
    pub(crate) fn read_at_once(
        &self,
        name: &str,
        offset_bytes: u64,
        into: &mut [u8],
        caching: Caching,
    ) -> bool {
        let directory = self.directory.read().clone().filter(|_| !self.is_slow());
        directory.is_some_and(|directory| directory.read_at_once(name, offset_bytes, into, caching))
    }

    /// Whether the job was given to this disk, and not to an earlier attachment of its directory.
    pub(crate) fn was_given<T>(&self, pending: &Pending<T>) -> bool {
        Arc::ptr_eq(&self.queue.progress, &pending.progress)
    }

    pub(crate) fn is_crowded(&self) -> bool {
        self.queue.sender.as_ref().is_some_and(|sender| sender.len() > QUEUED_JOBS / 2)
    }

    pub(crate) fn is_slow(&self) -> bool {
        self.queue.progress.stalled() >= SLOW
    }

    pub(crate) fn has_hung(&self) -> bool {
        self.queue.has_hung()
    }

    /// Cancels the jobs that have not begun, and lets go of the directory. A running job keeps the
    /// directory's lock until it ends, so the disk cannot be taken back while an old write may land.
    pub(crate) fn close(&self) {
        let directory = self.directory.write().take();
        // Closing files can block too, so the last reference is dropped by one of the threads.
        let closing = self.queue.submit(move |_| {
            drop(directory);
            Ok(())
        });
        let _ = closing.wait_if(false);
        let deadline = Instant::now() + SLOW;
        let busy = || self.queue.progress.clocks.iter().any(|clock| clock.0.load(SeqCst) != 0);
        while busy() && !self.is_slow() && Instant::now() < deadline {
            std::thread::sleep(Duration::from_millis(1));
        }
        self.queue.progress.closed.store(true, SeqCst);
    }
}
