//! A disk that the pool has in hand, and what its I/O errors mean.
//!
//! A failed write takes the disk out of all later writes. A failed read only counts, since the
//! rest of the disk may be fine. Running out of space is never a failure of the disk.
//!
//! A disk that falls silent alone is set aside. Writes go around it, but it has not failed, and it is taken back as
//! soon as it answers.

mod counters;

use std::io;
use std::path::{Path, PathBuf};
use std::sync::atomic::{AtomicBool, Ordering::SeqCst};
use std::sync::{Arc, OnceLock};
use std::time::Duration;

use parking_lot::Mutex;

pub(crate) use self::counters::Counters;
use self::counters::Fault;
use super::label::DiskId;
use super::placement::Footing;
use super::probe::Probe;
use super::reserve::Reserve;
use super::rules::roll::InHand;
use super::{Events, Kind};
use crate::disk::{Caching, Disk, Io, Pending, Space, is_bucket};
use crate::error::{Error, Result, is_full};

/// Given how long a disk has been silent, sets it aside if writes can go around it, and says whether they do.
type GoAround = Box<dyn Fn(&Member, Duration) -> bool + Send + Sync>;

pub(crate) struct Member {
    pub id: DiskId,
    pub path: PathBuf,
    pub mount_depth: u8,
    pub footing: Footing,
    pub counters: Arc<Counters>,
    pub(super) disk: Disk,
    pub(super) reserve: Arc<Reserve>,
    space: Mutex<Space>,
    /// How many shards of retired segments it still has, and their bytes.
    condemned: Mutex<(u64, u64)>,
    /// Why the disk takes no writes. Once set it stays: a disk that returns is a new `Member`.
    failure: OnceLock<String>,
    failed_at: OnceLock<Duration>,
    /// Set if it held writers up, which they do not wait for either. Says whether it had every shard then.
    aside: OnceLock<bool>,
    goes_around: GoAround,
    detached: AtomicBool,
    events: Events,
}

impl InHand for Arc<Member> {
    fn path(&self) -> &Path {
        &self.path
    }

    fn mount_depth(&self) -> u8 {
        self.mount_depth
    }

    fn takes_writes(&self) -> bool {
        !self.has_failed()
    }

    fn can_be_read(&self) -> bool {
        self.is_readable()
    }
}

impl Member {
    pub(super) fn new(
        id: DiskId,
        path: &Path,
        probe: &Probe,
        disk: Disk,
        counters: Arc<Counters>,
        events: Events,
        goes_around: GoAround,
    ) -> Member {
        Member {
            id,
            path: path.to_owned(),
            mount_depth: probe.found.mount_depth,
            footing: probe.footing(),
            counters,
            disk,
            reserve: Arc::default(),
            space: Mutex::new(probe.found.space),
            condemned: Mutex::default(),
            failure: OnceLock::new(),
            failed_at: OnceLock::new(),
            aside: OnceLock::new(),
            goes_around,
            detached: AtomicBool::new(false),
            events,
        }
    }

    pub(crate) fn read<T: Send + 'static>(
        &self,
        job: impl FnOnce(&Io) -> io::Result<T> + Send + 'static,
    ) -> Pending<T> {
        self.disk.submit(job)
    }

    /// Starts to read or write much of a shard, after any other such job unless it is a bucket. A write leaves the reserve alone.
    pub(crate) fn in_turn<T: Send + 'static>(
        &self,
        job: impl FnOnce(&Io) -> io::Result<T> + Send + 'static,
    ) -> Pending<T> {
        if self.is_bucket() { self.disk.submit(job) } else { self.disk.submit_long(job) }
    }

    pub(crate) fn is_bucket(&self) -> bool {
        is_bucket(&self.path)
    }

    /// Whether a job was started on this member, rather than on the same disk before it last returned.
    pub(crate) fn has_started<T>(&self, pending: &Pending<T>) -> bool {
        self.disk.was_given(pending)
    }

    /// A short cut for a small read. If it says no, [`Member::read`] finds out why.
    pub(crate) fn read_at_once(
        &self,
        name: &str,
        offset_bytes: u64,
        into: &mut [u8],
        caching: Caching,
    ) -> bool {
        self.disk.read_at_once(name, offset_bytes, into, caching)
    }

    /// Starts a job that writes. When the disk is full, the job runs again from its start with
    /// space from the reserve. Pass the result to [`Member::written`].
    pub(crate) fn write<T: Send + 'static>(
        &self,
        job: impl Fn(&Io) -> io::Result<T> + Send + 'static,
    ) -> Pending<T> {
        let reserve = self.reserve.clone();
        self.disk.submit(move |io| {
            loop {
                match job(io) {
                    Err(error) if is_full(&error) && reserve.spend(io) => {}
                    result => return result,
                }
            }
        })
    }

    /// Starts a write that can wait for space, and so leaves the reserve to those that cannot.
    pub(crate) fn write_if_room<T: Send + 'static>(
        &self,
        job: impl FnOnce(&Io) -> io::Result<T> + Send + 'static,
    ) -> Pending<T> {
        self.disk.submit(job)
    }

    /// Waits for a write, and fails the disk unless it worked or only lacked space. A disk that takes too long
    /// may be set aside instead.
    pub(crate) fn written<T>(&self, pending: Pending<T>) -> Result<T> {
        self.judge(
            pending.wait_for_change(|silence| self.is_set_aside() || (self.goes_around)(self, silence)),
        )
    }

    /// The same, for a write that no application is waiting for.
    pub(crate) fn written_patiently<T>(&self, pending: Pending<T>) -> Result<T> {
        self.judge(pending.wait_for_change(|_| self.is_set_aside()))
    }

    fn judge<T>(&self, written: io::Result<T>) -> Result<T> {
        written.map_err(|error| {
            let was_gone_around = error.kind() == io::ErrorKind::WouldBlock && self.is_set_aside();
            if !is_full(&error) && !was_gone_around {
                self.counters.write_errors.fetch_add(1, SeqCst);
                self.fail(format!("a write failed: {error}"));
            }
            Error::disk(&self.path, &error)
        })
    }

    pub(crate) fn write_now<T: Send + 'static>(
        &self,
        job: impl Fn(&Io) -> io::Result<T> + Send + 'static,
    ) -> Result<T> {
        self.written(self.write(job))
    }

    pub(crate) fn note_read_error(&self, error: &io::Error) {
        match error.kind() {
            io::ErrorKind::WouldBlock | io::ErrorKind::NotConnected => {}
            _ => self.count(Fault::Read, 1, &format!("a read failed: {error}")),
        }
    }

    pub(crate) fn note_bad_blocks(&self, blocks: u64) {
        self.count(Fault::Checksum, blocks, "it returned data that failed its checksum");
    }

    fn count(&self, fault: Fault, more: u64, what: &str) {
        if let Some(how_many) = self.counters.add(fault, more, counters::since_boot()) {
            self.events.of_disk(Kind::DISK_ERRORS, &self.path, &format!("{what} ({how_many})"));
        }
    }

    pub(crate) fn fail(&self, cause: String) {
        if self.failure.set(cause.clone()).is_ok() {
            let _ = self.failed_at.set(self.disk.now());
            self.events.of_disk(Kind::DISK_FAILED, &self.path, &cause);
        }
    }

    /// Keeps it from writes without an alert, since it has done nothing wrong.
    pub(super) fn exclude(&self, cause: &str) {
        let _ = self.failure.set(cause.into());
    }

    pub(super) fn has_failed_within(&self, time: Duration) -> bool {
        self.failed_at.get().is_some_and(|at| self.disk.now() < *at + time)
    }

    pub(super) fn failure(&self) -> Option<&str> {
        self.failure.get().map(String::as_str)
    }

    pub(super) fn set_aside(&self, is_whole: bool) {
        if !self.has_failed() && self.aside.set(is_whole).is_ok() {
            self.events.of_disk(
                Kind::DISK_SLOW,
                &self.path,
                "it is slow to answer, so writes go around it for now",
            );
        }
    }

    pub(super) fn is_set_aside(&self) -> bool {
        self.aside.get().is_some()
    }

    pub(super) fn is_only_slow(&self) -> bool {
        self.is_set_aside() && self.failure.get().is_none()
    }

    /// Whether all that it lacks is recorded as wanting repair.
    pub(super) fn was_set_aside_whole(&self) -> bool {
        self.is_only_slow() && self.aside.get() == Some(&true)
    }

    /// Whether it takes no more writes, if only because it was set aside.
    pub(crate) fn has_failed(&self) -> bool {
        self.failure.get().is_some() || self.is_set_aside()
    }

    pub(crate) fn check_working(&self) -> Result<()> {
        let cause = self
            .failure
            .get()
            .cloned()
            .or_else(|| self.is_set_aside().then(|| "it is slow to answer".into()));
        cause.map_or(Ok(()), |cause| Err(Error::Disk { path: self.path.clone(), cause }))
    }

    pub(super) fn is_detached(&self) -> bool {
        self.detached.load(SeqCst)
    }

    /// Whether so much is queued that nothing optional should be added.
    pub(crate) fn is_crowded(&self) -> bool {
        self.disk.is_crowded()
    }

    pub(crate) fn is_slow(&self) -> bool {
        self.disk.is_slow()
    }

    pub(crate) fn is_readable(&self) -> bool {
        !self.is_detached() && !self.disk.is_silent()
    }

    pub(crate) fn space(&self) -> Space {
        *self.space.lock()
    }

    pub(super) fn note_space(&self, space: Space) {
        *self.space.lock() = space;
    }

    pub(crate) fn note_condemned(&self, shard_bytes: u64) {
        let (count, bytes) = &mut *self.condemned.lock();
        (*count, *bytes) = (*count + 1, *bytes + shard_bytes);
    }

    /// Each shard is taken to be of the average length.
    pub(crate) fn note_deleted(&self, shards: u64, space: Space) {
        let (count, bytes) = &mut *self.condemned.lock();
        let left = count.saturating_sub(shards);
        (*bytes, *count) = (bytes.checked_div(*count).unwrap_or(0) * left, left);
        self.note_space(space);
    }

    pub(crate) fn condemned_bytes(&self) -> u64 {
        self.condemned.lock().1
    }

    /// How many of the disks draw on the same space as this one, itself included.
    pub(super) fn sharers(&self, disks: &[(usize, Arc<Member>)]) -> u64 {
        let filesystem = self.space().filesystem;
        disks.iter().filter(|(_, other)| other.space().filesystem == filesystem).count().max(1) as u64
    }

    /// What it could still take, or nothing if it has refused what its figures had room for.
    pub(crate) fn sure_room_bytes(&self, disks: &[(usize, Arc<Member>)]) -> u64 {
        match self.reserve.room_after_refusal() {
            Some(_) => 0,
            None => self.reserve.room_bytes(self.space(), self.sharers(disks)),
        }
    }

    /// Why it takes no new data although it has free space, if that is so.
    pub(super) fn shortage(&self, disks: &[(usize, Arc<Member>)]) -> Option<String> {
        self.reserve.shortage(self.space(), self.sharers(disks))
    }

    /// Lets go of the directory, so that its filesystem can be unmounted.
    pub(super) fn detach(&self) {
        self.exclude("it is not attached");
        if !self.detached.swap(true, SeqCst) {
            self.disk.close();
        }
    }
}

/// Runs one job on several disks at once. A disk that fails it is marked, and is no error here:
/// the caller must settle the pool before it relies on the write. A full disk is an error.
pub(crate) fn write_all(
    members: &[Arc<Member>],
    job: impl Fn(&Io) -> io::Result<()> + Send + Sync + 'static,
) -> Result<()> {
    write_each(members, job)
        .into_iter()
        .find(|result| matches!(result, Err(Error::Full(_))))
        .unwrap_or(Ok(()))
}

/// Runs one job on several disks at once, and says how it went on each.
pub(crate) fn write_each(
    members: &[Arc<Member>],
    job: impl Fn(&Io) -> io::Result<()> + Send + Sync + 'static,
) -> Vec<Result<()>> {
    let job = Arc::new(job);
    write_each_own(members, |_| {
        let job = job.clone();
        move |io: &Io| job(io)
    })
}

/// The same, with a job of its own for each disk.
pub(super) fn write_each_own<Job: Fn(&Io) -> io::Result<()> + Send + 'static>(
    members: &[Arc<Member>],
    job_for: impl Fn(&Member) -> Job,
) -> Vec<Result<()>> {
    let pending: Vec<_> = members.iter().map(|member| member.write(job_for(member))).collect();
    members.iter().zip(pending).map(|(member, pending)| member.written(pending)).collect()
}
