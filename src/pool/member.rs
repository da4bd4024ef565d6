//! A disk that the pool has in hand, and what its I/O errors mean.
//!
//! A failed write takes the disk out of all later writes. A failed read only counts, since the
//! rest of the disk may be fine. Running out of space is never a failure of the disk.

mod counters;

use std::io;
use std::path::PathBuf;
use std::sync::atomic::{AtomicBool, Ordering::SeqCst};
use std::sync::{Arc, OnceLock};

use parking_lot::Mutex;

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

    /// Waits for a write, and fails the disk unless it worked or only lacked space.
    pub(crate) fn written<T>(&self, pending: Pending<T>) -> Result<T> {
        pending.wait().map_err(|error| {
            if !is_full(&error) {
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
            io::ErrorKind::TimedOut => self.fail(error.to_string()),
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

    pub(crate) fn has_failed(&self) -> bool {
        self.failure.get().is_some()
    }

    pub(crate) fn check_working(&self) -> Result<()> {
        self.failure
            .get()
            .map_or(Ok(()), |cause| Err(Error::Disk { path: self.path.clone(), cause: cause.clone() }))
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
        !self.is_detached() && !self.disk.has_hung()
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
    let job = Arc::new(job);
    let start = |member: &Arc<Member>| {
        let job = job.clone();
        member.write(move |io| job(io))
    };
    let pending: Vec<_> = members.iter().map(start).collect();
    let results: Vec<_> =
        members.iter().zip(pending).map(|(member, pending)| member.written(pending)).collect();
    results.into_iter().find(|result| matches!(result, Err(Error::Full(_)))).unwrap_or(Ok(()))
}
