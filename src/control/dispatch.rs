//! Carries out requests on an open pool, mounted or not.

use std::path::{Path, PathBuf};
use std::sync::OnceLock;
use std::time::Duration;

use parking_lot::Mutex;

use super::guests::{Door, Guests};
use super::{
    Change, Failure, Greeting, KeyRequest, Outcome, Phase, Request, Response, SnapshotRequest,
    SnapshotResponse,
};
use crate::error::Error;
use crate::fuse::Mount;
use crate::maintenance::{Reads, Service, explain_refused_snapshot};

/// How long after an unmount the filesystem may stay in use before the caller is told so.
const RELEASE_TIMEOUT: Duration = Duration::from_secs(3);

/// Writes a new list of disks to the pool file.
type Record = Box<dyn Fn(&[PathBuf]) -> Outcome<()> + Send + Sync>;

pub(crate) struct Dispatcher {
    service: Service,
    mount: Option<Mount>,
    record: Record,
    /// The list last given to `record`.
    recorded: Mutex<Vec<PathBuf>>,
    guests: Guests,
    closed: OnceLock<Outcome<()>>,
}

impl Dispatcher {
    /// `listed` is what the pool file says now, and `record` is called whenever that should change.
    pub fn new(service: Service, mount: Option<Mount>, listed: Vec<PathBuf>, record: Record) -> Self {
        let (recorded, guests) = (Mutex::new(listed), Guests::default());
        Self { service, mount, record, recorded, guests, closed: OnceLock::new() }
    }

    pub fn mount(&self) -> Option<&Mount> {
        self.mount.as_ref()
    }

    pub(super) fn greeting(&self) -> Greeting {
        let points = self.mount().map(Mount::points).unwrap_or_default();
        let mount_points: Vec<_> = points.iter().map(|point| point.display().to_string()).collect();
        let phase = match (&self.mount, mount_points.first()) {
            _ if self.closed.get().is_some() || self.guests.have_all_left() => Phase::Closing,
            (None, _) => Phase::Command,
            (Some(mount), _) if mount.ends_within(Duration::ZERO) => Phase::Closing,
            (Some(_), Some(point)) => Phase::Mounted(point.clone()),
            (Some(_), None) => Phase::Detached,
        };
        let takes_guests = self.guests.door() == Door::Open;
        Greeting { pid: std::process::id(), phase, disks: self.service.disks(), takes_guests, mount_points }
    }

    /// Has other commands send their jobs here, until [`Dispatcher::see_off_guests`].
    pub fn take_guests(&self) {
        self.guests.open();
    }

    /// Waits for the jobs of other commands, and takes no more.
    pub fn see_off_guests(&self) {
        self.guests.see_off();
    }

    /// `None` for a job that comes too late.
    pub(super) fn handle_for_caller(&self, request: &Request) -> Option<Outcome<Response>> {
        let _guest = match request {
            Request::Status | Request::Iostat | Request::StopScrub | Request::AwaitClose => None,
            _ => Some(self.guests.enter()?),
        };
        Some(self.handle(request))
    }

    /// Blocks until the work is done. May be called from several threads.
    pub fn handle(&self, request: &Request) -> Outcome<Response> {
        match request {
            Request::Status => Ok(Response::Status(self.service.status())),
            Request::Iostat => Ok(Response::Traffic(self.service.pool.traffic())),
            Request::Repair { sequential, auto, dir, instead_of } => {
                dir.as_deref().map_or(Ok(()), |dir| self.check_outside_mount(dir))?;
                let reads = if *auto {
                    Reads::Auto
                } else if *sequential {
                    Reads::Sequential
                } else {
                    Reads::Minimal
                };
                let report = self.service.repair(reads, dir.as_deref(), instead_of.as_deref());
                // A repair that failed halfway may still have taken the new disk in.
                let recorded = self.record_disks();
                let report = report?;
                recorded.map(|()| Response::Repaired(report))
            }
            Request::Scrub => Ok(Response::Scrubbed(self.service.scrub_sparingly()?)),
            Request::ScrubAll => Ok(Response::Scrubbed(self.service.scrub()?)),
            Request::StopScrub => Ok(Response::ScrubStopped { was_running: self.stop_scrub()? }),
            Request::Clear { dir } => Ok(Response::Cleared(self.service.clear_errors(dir.as_deref())?)),
            Request::Export { to } | Request::ExportWithoutSnapshots { to } => {
                self.check_outside_mount(to)?;
                Ok(Response::Exported(self.service.export(to, matches!(request, Request::Export { .. }))?))
            }
            Request::Snapshot(request) => self.snapshot(request).map(Response::Snapshot),
            Request::Key(request) => {
                let number = match request {
                    KeyRequest::Add { known, new } => self.service.passphrases()?.add(known, new)?,
                    KeyRequest::Remove { known, number } => {
                        self.service.passphrases()?.remove(known, *number)?
                    }
                };
                Ok(Response::KeyChanged { number, status: self.service.status() })
            }
            Request::Change(change) => {
                let changed = self.change(change);
                // A change that failed halfway may still have taken a disk in or out.
                let recorded = self.record_disks();
                changed.and(recorded).map(|()| Response::Status(self.service.fresh_status()))
            }
            Request::AwaitClose if self.mount().is_some_and(is_released) => {
                self.closed.wait().clone().map(|()| Response::Closed)
            }
            Request::AwaitClose => {
                self.service.fs().sync()?;
                Ok(Response::StillInUse)
            }
        }
    }

    fn snapshot(&self, request: &SnapshotRequest) -> Outcome<SnapshotResponse> {
        let snapshots = &self.service.snapshots;
        Ok(match request {
            SnapshotRequest::Create { name } => {
                let refusal =
                    |error: Error| Failure { message: explain_refused_snapshot(&error), ..error.into() };
                SnapshotResponse::Created(snapshots.take(name.as_deref()).map_err(refusal)?)
            }
            SnapshotRequest::List => SnapshotResponse::Listed(snapshots.list()?),
            SnapshotRequest::Delete { names } => {
                self.service.fs().delete_snapshots(names)?;
                // Only a mount has a background.
                if self.mount.is_none() {
                    self.service.clear_snapshots()?;
                }
                SnapshotResponse::Deleted { is_freed: self.mount.is_none() }
            }
            SnapshotRequest::Rollback { .. } if let Some(mount) = &self.mount => {
                return Err(Failure::usage(format!(
                    "the pool is mounted, and its files would change under the programs that use them. Run `pbfs \
                     unmount {0}` first, or copy what you need from {0}/.snapshots",
                    mount.point().display()
                )));
            }
            SnapshotRequest::Rollback { name, delete_later } => {
                let deleted = snapshots.roll_back(name, *delete_later)?;
                self.service.clear_snapshots()?;
                SnapshotResponse::RolledBack { deleted }
            }
            SnapshotRequest::Diff { old, new, from } => {
                let (differences, next) = snapshots.diff(old, new.as_deref(), *from)?;
                SnapshotResponse::Compared { differences, next }
            }
        })
    }

    fn stop_scrub(&self) -> Outcome<bool> {
        let is_own_job = self.guests.door() == Door::Open;
        let mut stopped = self.service.stop_scrub()?;
        // This process's own scrub may be yet to begin. And the caller's next command must not find it staying.
        while is_own_job && self.guests.door() == Door::Open {
            std::thread::sleep(Duration::from_millis(5));
            stopped |= self.service.stop_scrub()?;
        }
        Ok(stopped)
    }

    fn change(&self, change: &Change) -> Outcome<()> {
        match change {
            Change::Add(dir) => {
                self.check_outside_mount(dir)?;
                self.service.add(dir)?;
            }
            Change::AddMetadata(dirs) => {
                dirs.iter().try_for_each(|dir| self.check_outside_mount(dir))?;
                self.service.add_metadata_disks(dirs)?;
            }
            Change::Remove(dir) => self.service.remove(dir)?,
            Change::Reshape { code, segment_bytes } => {
                let present = self.service.code();
                let code = code.applied_to(present)?;
                if code == present && segment_bytes.is_some() && !self.service.status().reshaping {
                    return Err(Failure::usage(format!(
                        "the pool is {code} already, and the segment size changes only with the code. \
                         Leave out --segment-size"
                    )));
                }
                self.service.reshape(code, *segment_bytes)?;
            }
            Change::Upgrade => self.service.upgrade()?,
            Change::SetCompression(compression) => self.service.set_compression(*compression)?,
            Change::Offline(dir) => self.service.offline(dir)?,
            Change::Online(dir) => self.service.online(dir)?,
        }
        Ok(())
    }

    /// A daemon that used its own mount could wait on itself for ever.
    fn check_outside_mount(&self, path: &Path) -> Outcome<()> {
        let Some(mount) = &self.mount else { return Ok(()) };
        let resolved = path.ancestors().find_map(|ancestor| ancestor.canonicalize().ok());
        let holds = |point: &PathBuf| resolved.as_ref().is_some_and(|resolved| resolved.starts_with(point));
        if let Some(point) = mount.points().into_iter().find(holds) {
            return Err(Failure::usage(format!(
                "{} is inside the pool's own mount. Choose a directory outside {}",
                path.display(),
                point.display()
            )));
        }
        Ok(())
    }

    /// Brings the pool file up to date, if a disk has joined or left. Each change is tried once.
    pub fn record_disks(&self) -> Outcome<()> {
        let mut recorded = self.recorded.lock();
        let disks = self.service.disks();
        if *recorded == disks {
            return Ok(());
        }
        *recorded = disks;
        (self.record)(&recorded)
    }

    /// Stops all jobs, makes the last commit and releases the disks.
    pub fn close(&self) -> Outcome<()> {
        let close = || {
            let closed = self.service.close().map_err(Failure::from);
            if let Err(failure) = self.record_disks() {
                log::error!("{failure}");
            }
            closed
        };
        self.closed.get_or_init(close).clone()
    }
}

fn is_released(mount: &Mount) -> bool {
    mount.ends_within(if mount.points().is_empty() { RELEASE_TIMEOUT } else { Duration::ZERO })
}
