//! A queue of jobs for one disk, so that a hung disk blocks only its own threads.
//!
//! Adding a job never waits. The queue stays short all the same: a caller waits for its job before it adds
//! another, or else adds none to a disk that is slow or crowded.

use std::io;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::SeqCst};
use std::time::{Duration, Instant};

use crossbeam::channel::{Receiver, Sender, bounded, unbounded};
use parking_lot::{Mutex, RwLock};

use super::delay::{Delay, SLOW};
use super::pending::{Line, Pending, Ticket, detached};
use super::progress::{Progress, Purpose};
use super::traffic::{Flow, Traffic};
use super::{Caching, Directory, Host, Io};

const CROWDED_FROM_JOBS: usize = 512;
/// A hard disk saves most of a turn on each read if it has this many to choose from.
const THREADS_PER_DISK: usize = 16;

/// A long job waits no longer than this for the one before it, which may have met a bad sector.
const WAIT_IN_LINE: Duration = Duration::from_secs(4);

type Job = Box<dyn FnOnce() + Send>;

pub(crate) struct Queue {
    /// `None` runs each job on the caller's thread.
    sender: Option<Sender<Job>>,
    line: Arc<Line>,
}

impl Queue {
    pub(crate) fn new(host: &Arc<dyn Host>, threads: usize, timeout: Duration) -> Queue {
        Queue::following(Progress::new(host.clone(), timeout, None), threads)
    }

    fn following(progress: Progress, threads: usize) -> Queue {
        let sender = progress.host.has_threads().then(|| {
            let (sender, jobs) = unbounded::<Job>();
            for jobs in std::iter::repeat_n(jobs, threads) {
                let work = move || jobs.into_iter().for_each(|job| job());
                std::thread::Builder::new().name("pbfs-disk".into()).spawn(work).expect("a thread starts");
            }
            sender
        });
        let line = Line { progress, is_closed: AtomicBool::new(false), jobs: AtomicU64::new(0) };
        Queue { sender, line: Arc::new(line) }
    }

    /// Starts a job, all of which counts as one call.
    pub(crate) fn submit<T: Send + 'static>(
        &self,
        job: impl FnOnce() -> io::Result<T> + Send + 'static,
    ) -> Pending<T> {
        self.submit_with_ticket(None, |_| job())
    }

    /// The job begins once the sender of `after` is dropped.
    fn submit_with_ticket<T: Send + 'static>(
        &self,
        after: Option<Receiver<()>>,
        job: impl FnOnce(&Arc<Ticket>) -> io::Result<T> + Send + 'static,
    ) -> Pending<T> {
        let pending = Pending::new(self.line.clone());
        let (slot, ticket) = (pending.slot.clone(), pending.ticket.clone());
        let run = move || {
            after.inspect(|after| _ = after.recv_timeout(WAIT_IN_LINE));
            ticket.step(Some(Purpose::Look), false);
            let result = job(&ticket);
            ticket.step(None, false);
            slot.fill(result);
        };
        match &self.sender {
            None => run(),
            Some(sender) if sender.send(Box::new(run)).is_err() => pending.slot.fill(Err(detached())),
            Some(_) => {}
        }
        pending
    }

    fn any_call(&self, is: impl Fn(Delay, Duration) -> bool) -> bool {
        self.line.progress.delays().into_iter().any(|(_, delay)| is(delay, self.line.progress.timeout))
    }

    pub(crate) fn has_hung(&self) -> bool {
        self.any_call(Delay::has_hung)
    }

    pub(crate) fn is_overdue(&self) -> bool {
        self.any_call(Delay::is_overdue)
    }
}

/// A directory with its queue.
pub(crate) struct Disk {
    queue: Queue,
    /// Disconnected once the last long job has ended.
    last_long: Mutex<Option<Receiver<()>>>,
    directory: Arc<RwLock<Option<Arc<dyn Directory>>>>,
    traffic: Arc<Traffic>,
}

impl Disk {
    pub(crate) fn new(host: &Arc<dyn Host>, directory: Arc<dyn Directory>, timeout: Duration) -> Disk {
        let queue =
            Queue::following(Progress::new(host.clone(), timeout, Some(&*directory)), THREADS_PER_DISK);
        Disk {
            queue,
            last_long: Mutex::default(),
            directory: Arc::new(RwLock::new(Some(directory))),
            traffic: Arc::default(),
        }
    }

    /// Has it add to counts that outlive it.
    pub(crate) fn counted_in(self, traffic: Arc<Traffic>) -> Disk {
        Disk { traffic, ..self }
    }

    pub(crate) fn submit<T: Send + 'static>(
        &self,
        job: impl FnOnce(&Io) -> io::Result<T> + Send + 'static,
    ) -> Pending<T> {
        self.submit_after(None, job)
    }

    /// For a job that reads or writes much. Such jobs take turns, since a disk would seek between two at once.
    pub(crate) fn submit_long<T: Send + 'static>(
        &self,
        job: impl FnOnce(&Io) -> io::Result<T> + Send + 'static,
    ) -> Pending<T> {
        let (running, ended) = bounded(0);
        // Held until the job is queued, so that the threads take them in this order.
        let mut last = self.last_long.lock();
        self.submit_after(last.replace(ended), move |io| {
            let _running = running;
            job(io)
        })
    }

    fn submit_after<T: Send + 'static>(
        &self,
        after: Option<Receiver<()>>,
        job: impl FnOnce(&Io) -> io::Result<T> + Send + 'static,
    ) -> Pending<T> {
        let directory = self.directory.clone();
        let (traffic, waiting) = (self.traffic.clone(), self.traffic.enqueue());
        self.queue.submit_with_ticket(after, move |ticket| {
            drop(waiting);
            let directory = directory.read().clone().ok_or_else(detached)?;
            job(&Io::new(directory, ticket.clone(), traffic))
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
        let Some(directory) = self.directory.read().clone() else { return false };
        if self.is_slow() {
            return false;
        }
        let call = self.traffic.begin(Flow::Read);
        let was_read = directory.read_at_once(name, offset_bytes, into, caching);
        // Otherwise the read is made again through the queue, and counted there.
        if was_read {
            call.end(into.len());
        }
        was_read
    }

    /// Whether the job was given to this disk, and not to an earlier attachment of its directory.
    pub(crate) fn was_given<T>(&self, pending: &Pending<T>) -> bool {
        pending.is_in(&self.queue.line)
    }

    /// How many reads, writes and syncs have ended.
    pub(crate) fn requests(&self) -> u64 {
        let counts = self.traffic.counts();
        counts.reads.requests + counts.writes.requests + counts.syncs.requests
    }

    /// Its host's clock.
    pub(crate) fn now(&self) -> Duration {
        self.queue.line.progress.host.now()
    }

    pub(crate) fn is_crowded(&self) -> bool {
        self.queue.sender.as_ref().is_some_and(|sender| sender.len() > CROWDED_FROM_JOBS)
    }

    pub(crate) fn is_slow(&self) -> bool {
        self.queue.any_call(|delay, _| delay.is_slow())
    }

    /// Whether it has completed nothing for some seconds.
    pub(crate) fn is_stalled(&self) -> bool {
        self.queue.any_call(|delay, _| delay.is_stalled())
    }

    /// Whether it has completed nothing for the timeout. It may yet be working on a bad sector.
    pub(crate) fn is_silent(&self) -> bool {
        self.queue.any_call(Delay::is_silent)
    }

    pub(crate) fn has_hung(&self) -> bool {
        self.queue.has_hung()
    }

    /// Whether it has kept a call waiting, with no sign of life, at some point in the last `time`.
    pub(crate) fn was_silent_within(&self, time: Duration) -> bool {
        self.queue.line.progress.was_silent_within(time)
    }

    /// Notes whether the device is completing anybody's requests. It does not wait for the device.
    pub(crate) fn look_at_device(&self) {
        self.queue.line.progress.look_at_device();
    }

    /// Whether its own calls tell how it is: one is slow, or the device has lately completed one.
    pub(crate) fn speaks_for_itself(&self) -> bool {
        let progress = &self.queue.line.progress;
        self.is_slow() || progress.has_answered_within(progress.timeout)
    }

    /// Cancels the jobs that have not begun, and lets go of the directory. A running job keeps the
    /// directory's lock until it ends, so the disk cannot be taken back while an old write may land.
    pub(crate) fn close(&self) {
        let directory = self.directory.write().take();
        // Closing files can block too, so the last reference is dropped by one of the threads.
        let closing = self.queue.submit(move || {
            drop(directory);
            Ok(())
        });
        let _ = closing.wait_if(false);
        let deadline = Instant::now() + SLOW;
        while self.queue.any_call(|_, _| true) && !self.is_slow() && Instant::now() < deadline {
            std::thread::sleep(Duration::from_millis(1));
        }
        self.queue.line.is_closed.store(true, SeqCst);
    }
}
