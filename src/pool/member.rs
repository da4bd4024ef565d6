//! A disk that the pool has in hand, and what its I/O errors mean.
//!
//! A failed write takes the disk out of all later writes. A failed read only counts, since the
//! rest of the disk may be fine. Running out of space is never a failure of the disk.

mod counters;

use std::io;
use std::path::PathBuf;
use std::sync::atomic::{AtomicBool, Ordering::SeqCst};
use std::sync::{Arc, OnceLock, Weak};

use parking_lot::{Mutex, RwLock};

pub(crate) use self::counters::Counters;
use self::counters::Fault;
use super::label::DiskId;
use super::reserve::Reserve;
use super::{Events, Kind};
use crate::disk::{Caching, Disk, Io, Pending, Space};
use crate::error::{Error, Result, is_full};

pub(crate) struct Member {
    pub id: DiskId,
    pub path: PathBuf,
    pub mount_depth: u8,
    pub counters: Arc<Counters>,
    pub(super) disk: Disk,
    pub(super) reserve: Arc<Reserve>,
    pub(super) space: Mutex<Space>,
    /// Why the disk takes no writes. Once set it stays: a disk that returns is a new `Member`.
    pub(super) failure: OnceLock<String>,
    /// Set if it held writers up, which they do not wait for either. Says whether it had every shard then.
    pub(super) aside: OnceLock<bool>,
    pub(super) pool: Weak<RwLock<super::State>>,
    pub(super) detached: AtomicBool,
    pub(super) events: Events,
}

impl Member {
    pub(crate) fn read<T: Send + 'static>(
        &self,
        job: impl FnOnce(&Io) -> io::Result<T> + Send + 'static,
    ) -> Pending<T> {
        self.disk.submit(job)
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
        let goes_around =
            |silence| self.pool.upgrade().is_some_and(|pool| super::outage::go_around(&pool, self, silence));
        self.judge(pending.wait_for_change(|silence| self.is_set_aside() || goes_around(silence)))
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
            self.events.of_disk(Kind::DISK_FAILED, &self.path, &cause);
        }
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

    /// Lets go of the directory, so that its filesystem can be unmounted.
    pub(super) fn detach(&self) {
        let _ = self.failure.set("it is not attached".into());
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
    let start = |member: &Arc<Member>| {
        let job = job.clone();
        member.write(move |io| job(io))
    };
    let pending: Vec<_> = members.iter().map(start).collect();
    members.iter().zip(pending).map(|(member, pending)| member.written(pending)).collect()
}
