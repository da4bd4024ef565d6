//! The threads of an open pool.
//!
//! Committing, chores, packing, copying the metadata, backing it up, decoding ahead, watching the disks, rebuilding, taking snapshots and clearing
//! deleted ones each have their own, so that none waits behind a long job. One more reshapes and compacts.

use std::path::PathBuf;
use std::sync::Arc;
use std::thread::JoinHandle;
use std::time::Duration;

use parking_lot::Mutex;

use super::options::Options;
use super::routines::{self, LOOK_AT_DISKS_EVERY, LOOK_AT_SCHEDULE_EVERY, TICK};
use super::status::Status;
use super::volume::Volume;
use crate::error::{Error, Result};
use crate::fs::Fs;
use crate::pool::{self, Access};

pub(crate) struct Service {
    volume: Arc<Volume>,
    threads: Mutex<Option<Vec<JoinHandle<()>>>>,
}

impl Service {
    pub(crate) fn open(options: Options) -> Result<Service> {
        let service = Service { volume: Volume::open(&options)?, threads: Mutex::new(Some(Vec::new())) };
        service.spawn("pbfs-decode", Duration::ZERO, |volume| volume.store.reader.decode_ahead());
        if options.access == Access::ReadWrite {
            service.spawn("pbfs-commit", Duration::ZERO, routines::commit());
            service.spawn("pbfs-upkeep", TICK, routines::do_chores());
            service.spawn("pbfs-pack", TICK, routines::pack);
            service.spawn("pbfs-backup", TICK * 5, routines::back_up);
        }
        if options.automatic {
            service.spawn(
                "pbfs-watch",
                LOOK_AT_DISKS_EVERY,
                routines::watch(service.pool.check_writable().is_ok()),
            );
        }
        if options.automatic && options.access == Access::ReadWrite {
            service.spawn("pbfs-mirror", TICK, routines::mirror());
            service.spawn("pbfs-repair", TICK, routines::rebuild());
            service.spawn("pbfs-rewrite", TICK, routines::rewrite());
            service.spawn("pbfs-clear", TICK, routines::clear_snapshots);
            if !options.schedule.is_empty() {
                service.spawn("pbfs-schedule", LOOK_AT_SCHEDULE_EVERY, routines::follow(options.schedule));
            }
        }
        Ok(service)
    }

    /// The state of a pool that is not mounted. Writes nothing.
    pub(crate) fn inspect(options: Options) -> Result<Status> {
        let options = Options { access: Access::ReadOnly, automatic: false, ..options };
        let disks = match pool::assemble(options.settings()) {
            Ok(disks) => disks,
            Err(error @ (Error::Locked(_) | Error::WrongPassphrase(_))) => return Err(error),
            Err(error) => return Ok(Status::unknown(&options.disks, &error)),
        };
        let writable = disks.pool.check_quorum().is_ok();
        let status = match Volume::open_pool(disks.clone(), &options) {
            Ok(volume) => Status { writable, ..volume.status() },
            Err(Error::NoPassphrase) => Status { writable, ..Status::locked(&disks) },
            Err(error) => Status::failed(&disks, &error),
        };
        disks.pool.close();
        Ok(status)
    }

    /// Runs `step` again and again, and logs each error unless it is the same as the last.
    fn spawn(
        &self,
        name: &str,
        pause: Duration,
        mut step: impl FnMut(&Volume) -> Result<()> + Send + 'static,
    ) {
        let volume = self.volume.clone();
        let work = move || {
            let mut last_error = None;
            while volume.shutdown.proceed().is_ok() {
                let error = step(&volume)
                    .err()
                    .filter(|error| !matches!(error, Error::Stopped))
                    .map(|e| e.to_string());
                if let Some(error) = error.as_ref().filter(|_| error != last_error) {
                    log::warn!("{error}");
                }
                std::thread::park_timeout(if error.is_some() { pause.max(TICK * 5) } else { pause });
                last_error = error;
            }
        };
        let thread = std::thread::Builder::new().name(name.into()).spawn(work).expect("a thread starts");
        self.threads.lock().iter_mut().next().expect("the service is still open").push(thread);
    }

    pub(crate) fn fs(&self) -> &Arc<Fs> {
        &self.volume.fs
    }

    /// The paths that the pool file should list now.
    pub(crate) fn disks(&self) -> Vec<PathBuf> {
        self.volume.pool.paths()
    }

    /// Stops the jobs, makes everything durable, and releases the disks.
    pub(crate) fn close(&self) -> Result<()> {
        let mut threads = self.threads.lock();
        let Some(threads) = threads.take() else { return Ok(()) };
        self.volume.shutdown.begin();
        self.volume.store.log.wake();
        self.volume.store.reader.wake();
        threads.iter().for_each(|thread| thread.thread().unpark());
        threads.into_iter().for_each(|thread| drop(thread.join()));
        // A command on another thread stops at its next step.
        let _idle = self.volume.scheduler.exclude_jobs();
        self.volume.close()
    }
}

impl std::ops::Deref for Service {
    type Target = Volume;

    fn deref(&self) -> &Volume {
        &self.volume
    }
}

impl Drop for Service {
    fn drop(&mut self) {
        if let Err(error) = self.close() {
            log::error!("{error}");
        }
    }
}
