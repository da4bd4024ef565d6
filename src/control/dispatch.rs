//! Carries out requests on an open pool, mounted or not.

use std::path::{Path, PathBuf};
use std::sync::OnceLock;
use std::time::Duration;

use parking_lot::Mutex;

use super::{Change, Failure, Greeting, Outcome, Phase, Request, Response};
use crate::fuse::Mount;
use crate::maintenance::{Reads, Service};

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
    closed: OnceLock<Outcome<()>>,
}

impl Dispatcher {
    /// `listed` is what the pool file says now, and `record` is called whenever that should change.
    pub fn new(service: Service, mount: Option<Mount>, listed: Vec<PathBuf>, record: Record) -> Self {
        Self { service, mount, record, recorded: Mutex::new(listed), closed: OnceLock::new() }
    }

    pub fn mount(&self) -> Option<&Mount> {
        self.mount.as_ref()
    }

    pub(super) fn greeting(&self) -> Greeting {
        let phase = match &self.mount {
            _ if self.closed.get().is_some() => Phase::Closing,
            None => Phase::Command,
            Some(mount) if mount.ends_within(Duration::ZERO) => Phase::Closing,
            Some(mount) if mount.is_attached() => Phase::Mounted(mount.point().display().to_string()),
            Some(_) => Phase::Detached,
        };
        Greeting { pid: std::process::id(), phase, disks: self.service.disks() }
    }

    /// Blocks until the work is done. May be called from several threads.
    pub fn handle(&self, request: &Request) -> Outcome<Response> {
        match request {
            Request::Status => Ok(Response::Status(self.service.status())),
            Request::Repair { sequential, dir, instead_of } => {
                dir.as_deref().map_or(Ok(()), |dir| self.check_outside_mount(dir))?;
                let reads = if *sequential { Reads::Sequential } else { Reads::Minimal };
                let report = self.service.repair(reads, dir.as_deref(), instead_of.as_deref());
                // A repair that failed halfway may still have taken the new disk in.
                let recorded = self.record_disks();
                let report = report?;
                recorded.map(|()| Response::Repaired(report))
            }
            Request::Scrub => Ok(Response::Scrubbed(self.service.scrub()?)),
            Request::Export { to } => {
                self.check_outside_mount(to)?;
                Ok(Response::Exported(self.service.export(to)?))
            }
            Request::Change(change) => {
                let changed = self.change(change);
                // A change that failed halfway may still have taken a disk in or out.
                let recorded = self.record_disks();
                changed.and(recorded).map(|()| Response::Status(self.service.fresh_status()))
            }
            Request::AwaitClose if self.mount().is_some_and(|mount| mount.ends_within(RELEASE_TIMEOUT)) => {
                self.closed.wait().clone().map(|()| Response::Closed)
            }
            Request::AwaitClose => {
                self.service.fs().sync()?;
                Ok(Response::StillInUse)
            }
        }
    }

    fn change(&self, change: &Change) -> Outcome<()> {
        match change {
            Change::Add(dir) => {
                self.check_outside_mount(dir)?;
                self.service.add(dir)?;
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
            Change::Offline(dir) => self.service.offline(dir)?,
            Change::Online(dir) => self.service.online(dir)?,
        }
        Ok(())
    }

    /// A daemon that used its own mount could wait on itself for ever.
    fn check_outside_mount(&self, path: &Path) -> Outcome<()> {
        let Some(mount) = &self.mount else { return Ok(()) };
        let resolved = path.ancestors().find_map(|ancestor| ancestor.canonicalize().ok());
        if resolved.is_some_and(|resolved| resolved.starts_with(mount.point())) {
            return Err(Failure::usage(format!(
                "{} is inside the pool's own mount. Choose a directory outside {}",
                path.display(),
                mount.point().display()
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
