//! Changing the pool's shape while it is in use: more disks, fewer disks, or another code.
//!
//! Each change is first written into the labels as an intention, and then carried out one segment
//! at a time, so it resumes after a crash. A shard's old copy goes only after its new one is durable.

use std::path::{Path, PathBuf};
use std::sync::Arc;

use super::rebalance::Rebalance;
use super::rebuild::{Rebuild, RebuildOrder};
use crate::code::CodeSpec;
use crate::error::{Error, Result};
use crate::maintenance::chores::Chores;
use crate::maintenance::fill::Gauge;
use crate::maintenance::foundation::Foundation;
use crate::maintenance::mirrorer::Mirrorer;
use crate::maintenance::mover::Mover;
use crate::maintenance::reads::Reads;
use crate::maintenance::scheduler::{Job, JobKind, Turn};
use crate::maintenance::status::{Monitor, PoolState};
use crate::maintenance::walker::Walker;
use crate::pool::{DiskCommands, Duty, Epochs, Pool, Reserves, check_geometry};
use crate::store::{Accounts, Committer, SegmentId, segments};

pub(in crate::maintenance) enum Change<'a> {
    /// Grows the pool by an empty directory, and moves its share of the shards onto it.
    Add(&'a Path),
    AddMetadata(&'a [PathBuf]),
    /// Moves every shard off a disk, and takes it out of the pool. The disk may be gone already.
    Remove(&'a Path),
    /// Rebuilds the shards of these slots on the other disks, and drops the slots.
    DoWithout(&'a [usize], Reads),
    /// Rewrites every segment in another code.
    Code {
        code: CodeSpec,
        segment_bytes: Option<u64>,
    },
    /// Goes on with whatever a crash or an unmount cut short.
    Resume,
}

pub(in crate::maintenance) struct Reshape {
    pool: Arc<Pool>,
    reserves: Arc<Reserves>,
    epochs: Arc<Epochs>,
    commands: Arc<DiskCommands>,
    accounts: Arc<Accounts>,
    committer: Arc<Committer>,
    walker: Walker,
    gauge: Arc<Gauge>,
    chores: Arc<Chores>,
    mover: Arc<Mover>,
    mirrorer: Arc<Mirrorer>,
    monitor: Arc<Monitor>,
    rebuild: Arc<Rebuild>,
    rebalance: Arc<Rebalance>,
}

impl Job for Reshape {
    const KIND: JobKind = JobKind::Reshape;
    type Order<'a> = Change<'a>;
    type Report = ();

    fn run(&self, change: Change, turn: &Turn) -> Result<()> {
        match change {
            Change::Add(path) => self.add(path, turn),
            Change::AddMetadata(paths) => self.add_metadata_disks(paths),
            Change::Remove(path) => self.remove(path, turn),
            Change::DoWithout(slots, reads) => {
                self.begin_draining(slots).and_then(|()| self.carry_out(reads, turn))
            }
            Change::Code { code, segment_bytes } => self.change_code(code, segment_bytes, turn),
            Change::Resume => self.carry_out(Reads::Auto, turn),
        }
    }
}

impl Reshape {
    #[expect(clippy::too_many_arguments, reason = "a change of shape draws on most other work")]
    pub fn new(
        base: &Foundation,
        gauge: &Arc<Gauge>,
        chores: &Arc<Chores>,
        mover: &Arc<Mover>,
        mirrorer: &Arc<Mirrorer>,
        monitor: &Arc<Monitor>,
        rebuild: &Arc<Rebuild>,
        rebalance: &Arc<Rebalance>,
    ) -> Arc<Reshape> {
        Arc::new(Reshape {
            pool: base.disks.pool.clone(),
            reserves: base.disks.reserves.clone(),
            epochs: base.disks.epochs.clone(),
            commands: base.disks.commands.clone(),
            accounts: base.store.accounts.clone(),
            committer: base.store.committer.clone(),
            walker: base.walker.clone(),
            gauge: gauge.clone(),
            chores: chores.clone(),
            mover: mover.clone(),
            mirrorer: mirrorer.clone(),
            monitor: monitor.clone(),
            rebuild: rebuild.clone(),
            rebalance: rebalance.clone(),
        })
    }

    fn add(&self, path: &Path, turn: &Turn) -> Result<()> {
        self.committer.check_writable()?;
        match self.pool.slot_at(path).ok().filter(|slot| self.pool.writer(*slot).is_some()) {
            Some(slot) if self.pool.membership().slots[slot].draining => {
                self.epochs.change(|membership| {
                    membership.slots[slot].draining = false;
                    membership.rebalancing |= membership.slots[slot].holds_shards();
                })?;
                // It may be kept so that another disk's shards can be rebuilt, and that comes first.
                if !self.pool.has_every_staying_disk() {
                    return Ok(());
                }
            }
            Some(_) if self.pool.membership().rebalancing => turn.proceed_with_every_disk()?,
            Some(_) => {
                return Err(Error::Usage(format!("{}: this disk is in the pool already", path.display())));
            }
            None => {
                // A removal that has run out of room cannot end without the new disk.
                match self.leaving_slots().is_empty() {
                    true => self.check_healthy(turn)?,
                    false => turn.proceed_with_every_disk()?,
                }
                self.commands.add(path, Duty::Everything)?;
            }
        }
        self.carry_out(Reads::Auto, turn)
    }

    /// Running it again finishes one that was cut short, or calls off a removal.
    fn add_metadata_disks(&self, paths: &[PathBuf]) -> Result<()> {
        self.committer.check_writable()?;
        for path in paths {
            match self.pool.slot_at(path).map(|slot| (slot, self.pool.membership().slots[slot].duty)) {
                Ok((slot, Duty::MetadataOnly)) if self.pool.writer(slot).is_some() => {
                    self.epochs.change(|membership| membership.slots[slot].draining = false)?
                }
                Ok((slot, _)) => {
                    let advice = if self.pool.writer(slot).is_some() {
                        ""
                    } else {
                        "; `pbfs-repair DIR` replaces its disk"
                    };
                    return Err(Error::Usage(format!(
                        "{}: this path is in the pool already{advice}",
                        path.display()
                    )));
                }
                Err(_) => self.commands.add(path, Duty::MetadataOnly)?,
            }
        }
        self.mirrorer.mirror_if_needed()
    }

    fn remove(&self, path: &Path, turn: &Turn) -> Result<()> {
        self.committer.check_writable()?;
        let slot = self.pool.slot_at(path)?;
        self.begin_draining(&[slot])?;
        self.carry_out(Reads::Auto, turn)
    }

    /// The absent disks that have no shards, or whose shards could be rebuilt on the others.
    pub fn dispensable_absentees(&self) -> Vec<usize> {
        let membership = self.pool.membership();
        let has_enough = self.reserves.open_slots().len() >= membership.code.shards();
        let dispensable = membership.occupied().filter(|(_, slot)| has_enough || !slot.holds_shards());
        dispensable.map(|(number, _)| number).filter(|slot| self.pool.has_lost(*slot)).collect()
    }

    fn leaving_slots(&self) -> Vec<usize> {
        self.pool
            .membership()
            .occupied()
            .filter(|(_, slot)| slot.draining)
            .map(|(number, _)| number)
            .collect()
    }

    fn begin_draining(&self, slots: &[usize]) -> Result<()> {
        let membership = self.pool.membership();
        if slots.iter().all(|slot| membership.slots[*slot].draining) {
            return Ok(());
        } else if slots.iter().any(|slot| membership.slots[*slot].holds_shards()) {
            self.check_fits_without(slots)?;
        }
        self.epochs.change(|membership| slots.iter().for_each(|slot| membership.slots[*slot].draining = true))
    }

    fn check_fits_without(&self, slots: &[usize]) -> Result<()> {
        self.chores.reclaim()?;
        let (code, mut fill) = (self.pool.membership().code, self.gauge.fill()?);
        fill.retain(|slot, _| !slots.contains(slot));
        if fill.len() < code.shards() {
            let narrower = if self.pool.has_every_staying_disk() {
                "run `pbfs reshape` to a narrower code or "
            } else {
                ""
            };
            return Err(Error::Unavailable(format!(
                "{}+{} needs {} disks, and {} would be left; {narrower}{} first",
                code.data,
                code.parity,
                code.shards(),
                fill.len(),
                self.gauge.way_to_another_disk()
            )));
        }
        self.gauge.check_fits(code, &fill, self.accounts.totals()?.stored_bytes + self.accounts.kept_bytes())
    }

    fn change_code(&self, code: CodeSpec, segment_bytes: Option<u64>, turn: &Turn) -> Result<()> {
        self.committer.check_writable()?;
        let fill = self.gauge.fill()?;
        let disks = self.pool.membership().data_slots().filter(|(_, slot)| !slot.draining).count();
        if disks < code.shards() {
            let (data, parity, shards) = (code.data, code.parity, code.shards());
            return Err(Error::Usage(format!(
                "{data}+{parity} needs {shards} disks, and the pool has {disks}; run `pbfs add` first, or lower --data or --parity"
            )));
        }
        let segment_bytes = check_geometry(code, disks, self.reserves.smallest_disk_bytes(), segment_bytes)?;
        if code != self.pool.membership().code {
            // One that has lost a disk which it needs can be turned to a code that does without.
            if !self.pool.membership().reshaping || fill.len() < code.shards() {
                self.check_healthy(turn)?;
            }
            self.gauge.check_fits(code, &fill, self.accounts.totals()?.live_bytes)?;
            self.epochs.change(|membership| {
                membership.tolerance = membership.tolerance.min(code.parity as u8);
                (membership.code, membership.segment_bytes, membership.reshaping) =
                    (code, segment_bytes, true);
            })?;
        }
        self.carry_out(Reads::Auto, turn)
    }

    fn check_healthy(&self, turn: &Turn) -> Result<()> {
        turn.scheduler.run(&*self.rebuild, RebuildOrder::ROUTINE)?;
        match self.monitor.fresh_status() {
            status if status.state == PoolState::Healthy => Ok(()),
            status => Err(Error::Unavailable(format!(
                "the pool must be healthy first: {}. `pbfs status` says what to run",
                status.problem.unwrap_or_default()
            ))),
        }
    }

    fn carry_out(&self, reads: Reads, turn: &Turn) -> Result<()> {
        let (membership, leaving) = (self.pool.membership(), self.leaving_slots());
        let drain = || if leaving.is_empty() { Ok(()) } else { self.drain(&leaving, reads, turn) };
        let drained = drain();
        if membership.reshaping {
            // Segments of the old code may be too wide, or too large, for the disks that stay.
            self.recode(membership.code, turn)?;
            drained.or_else(|_| drain())?;
            self.check_healthy(turn)?;
            let parity = membership.code.parity as u8;
            self.epochs
                .change(|membership| (membership.tolerance, membership.reshaping) = (parity, false))?;
        } else {
            drained?;
        }
        let rebalances = membership.rebalancing && self.pool.has_every_staying_disk();
        if rebalances {
            turn.scheduler.run(&*self.rebalance, ())?;
        }
        match membership.reshaping || rebalances || !leaving.is_empty() {
            true => self.monitor.summarise_exactly(),
            false => Ok(()),
        }
    }

    fn drain(&self, slots: &[usize], reads: Reads, turn: &Turn) -> Result<()> {
        turn.scheduler.run(&*self.rebuild, RebuildOrder { reads, retry_lost: true })?;
        self.chores.reclaim()?;
        let _no_shard_moves = turn.step(None)?;
        let had_shards = slots.iter().any(|slot| self.pool.membership().slots[*slot].holds_shards());
        for found in self.walker.walk(segments, SegmentId(0)).take_while(|_| had_shards) {
            if found?.1.places.iter().any(|place| slots.contains(&place.slot.into())) {
                return Err(Error::Unavailable(
                    "some shards could not be moved off the disk; `pbfs status` says what to run first"
                        .into(),
                ));
            }
        }
        self.mirrorer.mirror_if_needed()?;
        self.chores.back_up()?;
        slots.iter().try_for_each(|slot| self.commands.vacate(*slot))
    }

    fn recode(&self, code: CodeSpec, turn: &Turn) -> Result<()> {
        turn.proceed_with_every_disk()?;
        self.mirrorer.mirror_if_needed()?;
        self.committer.seal_open(1)?;
        let old = || {
            self.walker
                .walk(segments, SegmentId(0))
                .filter(|found| !found.as_ref().is_ok_and(|(_, s)| s.code == code))
        };
        let left = || old().map(|found| Ok(found?.1.capacity_bytes() as u64)).sum::<Result<u64>>();
        let (job, mut pace) = (turn.show(left()?), turn.pace());
        // Another job that fails gives up these copies too, so only a later pass that gains nothing shows damage.
        let mut left_bytes = u64::MAX;
        while left_bytes > 0 {
            self.mover.finish_moves(old().try_for_each(|found| {
                let (id, segment) = found?;
                self.mover.rewrite(id, &|_| turn.proceed_with_every_disk())?;
                job.advance(segment.capacity_bytes() as u64);
                pace.give_way_minding(|| self.mover.review())
            }))?;
            turn.proceed_with_every_disk()?;
            self.chores.reclaim()?;
            if std::mem::replace(&mut left_bytes, left()?) <= left_bytes {
                let advice = "`pbfs-repair` lists the damaged files: delete them, and run this command again";
                return Err(Error::Damaged(format!(
                    "some data cannot be read, and so not be rewritten; {advice}"
                )));
            }
        }
        Ok(())
    }
}
