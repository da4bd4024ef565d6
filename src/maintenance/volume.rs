//! An open pool, with a call for each thing that its owner can ask. The work is done by its parts.

use std::path::{Path, PathBuf};
use std::sync::Arc;

use super::chores::Chores;
use super::jobs::compaction::{Compaction, Urgency};
use super::jobs::export::{Export, ExportReport};
use super::jobs::gap_search::GapSearch;
use super::jobs::rebuild::{Rebuild, RebuildOrder};
use super::jobs::reshape::{Change, Reshape};
use super::jobs::scrub::{Depth, Scrub, ScrubReport};
use super::ledger::Ledger;
use super::mirrorer::Mirrorer;
use super::reads::Reads;
use super::repair_report::RepairReport;
use super::room::Room;
use super::scheduler::Scheduler;
use super::shutdown::Shutdown;
use super::snapshots::Snapshots;
use super::status::{Monitor, Status};
use crate::code::CodeSpec;
use crate::error::{Error, Result};
use crate::fs::Fs;
use crate::meta::{Meta, Thoroughness};
use crate::pool::{Access, Compression, DiskStatus, Features, Initiative, Passphrases, Pool, PoolParts};
use crate::store::StoreParts;

pub(crate) struct Volume {
    pub pool: Arc<Pool>,
    pub disks: PoolParts,
    pub meta: Arc<Meta>,
    pub store: StoreParts,
    pub fs: Arc<Fs>,
    pub snapshots: Arc<Snapshots>,
    pub(super) shutdown: Shutdown,
    pub(super) scheduler: Arc<Scheduler>,
    pub(super) jobs: Jobs,
    pub(super) chores: Arc<Chores>,
    pub(super) room: Arc<Room>,
    #[cfg(test)]
    pub(super) mover: Arc<super::mover::Mover>,
    pub(super) mirrorer: Arc<Mirrorer>,
    pub(super) ledger: Arc<Ledger>,
    pub(super) monitor: Arc<Monitor>,
}

pub(super) struct Jobs {
    pub rebuild: Arc<Rebuild>,
    pub scrub: Arc<Scrub>,
    pub compaction: Arc<Compaction>,
    pub reshape: Arc<Reshape>,
    pub gap_search: Arc<GapSearch>,
    pub export: Arc<Export>,
}

impl Volume {
    /// Does no I/O.
    pub(crate) fn status(&self) -> Status {
        Status { snapshot_problem: self.snapshots.problem(), ..self.monitor.status() }
    }

    pub(crate) fn fresh_status(&self) -> Status {
        Status { snapshot_problem: self.snapshots.problem(), ..self.monitor.fresh_status() }
    }

    pub(crate) fn code(&self) -> CodeSpec {
        self.pool.membership().code
    }

    /// Restores full redundancy as far as the disks allow, and reports what it took. The figures
    /// include any rebuild that the daemon began by itself and that no command has reported yet.
    pub(crate) fn repair(
        &self,
        reads: Reads,
        dir: Option<&Path>,
        instead_of: Option<&Path>,
    ) -> Result<RepairReport> {
        let (commands, scheduler) = (&self.disks.commands, &*self.scheduler);
        if dir.is_none() {
            // A slow disk is neither to be given up nor left behind.
            self.disks.watcher.wait_for_slow_disks(&|| self.shutdown.proceed())?;
        }
        let watched = self.disks.watcher.watch(Initiative::Requested);
        match dir {
            Some(dir) if instead_of.is_none() && commands.has_moved_to(dir) => commands.bring_online(dir)?,
            Some(dir) => {
                commands.replace(dir, instead_of.map(|old| self.dispensable_slot(old)).transpose()?)?
            }
            None => drop(watched.inspect_err(|error| log::debug!("{error}"))),
        }
        let _ = commands.use_spares().inspect_err(|error| log::debug!("{error}"));
        let (paths, mut absent_at_first) = (self.pool.paths(), self.jobs.reshape.dispensable_absentees());
        // Dropping a metadata disk gains no redundancy, so it is done only where nothing else can have been meant.
        let (membership, has_other_work) =
            (self.pool.membership(), dir.is_some() || self.pool.shortfall() != (0, 0));
        absent_at_first.retain(|slot| membership.slots[*slot].holds_shards() || !has_other_work);
        let searched = scheduler.run(&*self.jobs.gap_search, ());
        let outcome = self.jobs.rebuild.run_thoroughly(scheduler, reads).and(searched).and_then(|()| {
            // One that has left since may be back in a moment, and the owner did not mean it.
            let mut absent = self.jobs.reshape.dispensable_absentees();
            absent.retain(|slot| absent_at_first.contains(slot));
            if !absent.is_empty() {
                self.change(Change::DoWithout(&absent, reads))?;
            }
            self.tidy()
        });
        let (status, tally) = (self.fresh_status(), self.ledger.with_tally(std::mem::take));
        let left = self.pool.paths();
        let dropped =
            paths.iter().filter(|path| !left.contains(path)).map(|path| path.to_string_lossy().into());
        Ok(RepairReport {
            dropped_disks: dropped.collect(),
            ..RepairReport::new(tally, self.pool.disks(), instead_of, outcome, status)
        })
    }

    /// Rebuilds what the disks that are there can hold.
    pub(crate) fn restore(&self, reads: Reads, retry_lost: bool) -> Result<()> {
        self.scheduler.run(&*self.jobs.rebuild, RebuildOrder { reads, retry_lost })
    }

    pub(crate) fn scrub(&self) -> Result<ScrubReport> {
        self.scheduler.run(&*self.jobs.scrub, Depth::Full)
    }

    /// The same, but of what buckets hold it reads only a sample.
    pub(crate) fn scrub_sparingly(&self) -> Result<ScrubReport> {
        self.scheduler.run(&*self.jobs.scrub, Depth::Sample)
    }

    /// Says whether a scrub was running.
    pub(crate) fn stop_scrub(&self) -> Result<bool> {
        self.scheduler.stop_scrub()
    }

    /// Says whether another round may make the pool smaller still.
    pub(crate) fn compact(&self, urgency: Urgency) -> Result<bool> {
        self.scheduler.run(&*self.jobs.compaction, urgency)
    }

    pub(crate) fn export(&self, to: &Path, with_snapshots: bool) -> Result<ExportReport> {
        self.scheduler.run(&*self.jobs.export, (to, with_snapshots))
    }

    /// Frees what deleted snapshots held, and completes a rollback.
    pub(crate) fn clear_snapshots(&self) -> Result<()> {
        self.scheduler.run(&*self.snapshots, ())
    }

    fn change(&self, change: Change) -> Result<()> {
        self.scheduler.run(&*self.jobs.reshape, change)
    }

    pub(crate) fn add(&self, path: &Path) -> Result<()> {
        self.change(Change::Add(path))
    }

    pub(crate) fn add_metadata_disks(&self, paths: &[PathBuf]) -> Result<()> {
        self.change(Change::AddMetadata(paths))
    }

    pub(crate) fn remove(&self, path: &Path) -> Result<()> {
        self.change(Change::Remove(path))
    }

    pub(crate) fn reshape(&self, code: CodeSpec, segment_bytes: Option<u64>) -> Result<()> {
        self.change(Change::Code { code, segment_bytes })
    }

    pub(crate) fn resume_reshaping(&self) -> Result<()> {
        self.scheduler.run_unless_reshaping(&*self.jobs.reshape, Change::Resume)
    }

    /// Turns on every stored feature. It rewrites nothing but the labels.
    pub(crate) fn upgrade(&self) -> Result<()> {
        self.store.committer.check_writable()?;
        self.disks.epochs.change(|membership| membership.features = membership.features.with(Features::USUAL))
    }

    /// For what is written from now on.
    pub(crate) fn set_compression(&self, compression: Compression) -> Result<()> {
        self.store.committer.check_writable()?;
        self.disks.epochs.change(|membership| {
            membership.compression = compression;
            if compression.level().is_some() {
                membership.features = membership.features.with(Features::COMPRESSION);
            }
        })
    }

    pub(crate) fn passphrases(&self) -> Result<Passphrases<'_>> {
        self.store.committer.check_writable()?;
        Ok(Passphrases { pool: &self.pool, epochs: &self.disks.epochs })
    }

    /// Lets go of a disk, so that its filesystem can be unmounted.
    pub(crate) fn offline(&self, path: &Path) -> Result<()> {
        self.store.committer.check_writable()?;
        self.disks.commands.take_offline(self.dispensable_slot(path)?)?;
        self.mirrorer.mirror_if_needed()
    }

    /// The slot of a disk, if the pool can do without it.
    fn dispensable_slot(&self, path: &Path) -> Result<usize> {
        let slot = self.pool.slot_at(path)?;
        let is_needed = || match self.pool.membership().slots[slot].holds_shards() {
            true => self.fresh_status().can_lose == 0,
            false => self.pool.membership().slots[slot].replica && self.pool.replicas().len() < 2,
        };
        if self.pool.writer(slot).is_some() && is_needed() {
            let cause = "the pool cannot do without it; run `pbfs-repair` first";
            return Err(Error::Unavailable(format!("{}: {cause}", path.display())));
        }
        Ok(slot)
    }

    /// Takes a disk back, at its own path or a new one, and waits until it has caught up.
    pub(crate) fn online(&self, path: &Path) -> Result<()> {
        self.disks.commands.bring_online(path)?;
        // It may be the first of several that the pool needs before it can write.
        if self.pool.check_writable().is_err() || self.pool.is_waiting_for_disks() {
            return Ok(());
        }
        self.restore(Reads::Auto, false)
    }

    /// Resets the error counts of one disk or of all. Returns those disks as they were.
    pub(crate) fn clear_errors(&self, path: Option<&Path>) -> Result<Vec<DiskStatus>> {
        self.chores.clear_errors(path)
    }

    pub(crate) fn tidy(&self) -> Result<()> {
        self.chores.tidy()
    }

    /// Makes everything durable and lets go of the disks. Fails only if something accepted is lost.
    pub(crate) fn close(&self) -> Result<()> {
        self.shutdown.begin();
        let mut result = Ok(());
        if self.pool.access == Access::ReadWrite {
            self.fs.stop_serving();
            result = self.store.committer.sync();
            // Disks that dropped out together may be back in a moment, and then nothing is lost.
            if result.is_err() && self.pool.check_quorum().is_err() && self.disks.watcher.wait_for_quorum() {
                result = self.store.committer.sync();
            }
            if let Err(error) = result.clone().and_then(|()| self.chores.leave_tidy()) {
                log::debug!("the pool is not left tidy: {error}");
                if let Err(error) = self.meta.back_up(Thoroughness::Whole) {
                    log::warn!(
                        "the buckets' backup may lack the last changes, so keep the metadata disks: {error}"
                    );
                }
            }
        }
        self.pool.close();
        result
    }
}

#[cfg(test)]
impl Volume {
    pub(crate) fn reclaim(&self) -> Result<()> {
        self.chores.reclaim()
    }

    pub(crate) fn finish_moves(&self, copied: Result<()>) -> Result<()> {
        self.mover.finish_moves(copied)
    }
}
