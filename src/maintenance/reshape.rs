//! Changing the pool's shape while it is in use: more disks, fewer disks, or another code.
//!
//! Each change is first written into the labels as an intention, and then carried out one segment
//! at a time, so it resumes after a crash. A shard's old copy goes only after its new one is durable.

use std::path::Path;

use super::{PoolState, Reads, Volume};
use crate::code::CodeSpec;
use crate::error::{Error, Result};
use crate::pool::check_geometry;
use crate::store::{SegmentId, segments};

impl Volume {
    /// Grows the pool by an empty directory, and moves its share of the shards onto it.
    pub(crate) fn add(&self, path: &Path) -> Result<()> {
        let _command = self.begin_command()?;
        self.store.committer.check_writable()?;
        match self.pool.slot_at(path).ok().filter(|slot| self.pool.writer(*slot).is_some()) {
            Some(slot) if self.pool.membership().slots[slot].draining => {
                self.disks.epochs.change(|membership| {
                    (membership.slots[slot].draining, membership.rebalancing) = (false, true)
                })?;
                // It may be kept so that another disk's shards can be rebuilt, and that comes first.
                if !self.pool.has_every_staying_disk() {
                    return Ok(());
                }
            }
            Some(_) if self.pool.membership().rebalancing => {}
            Some(_) => {
                return Err(Error::Usage(format!("{}: this disk is in the pool already", path.display())));
            }
            None => {
                // A removal that has run out of room cannot end without the new disk.
                match self.leaving_slots().is_empty() {
                    true => self.check_healthy()?,
                    false => self.check_redundant()?,
                }
                self.disks.commands.add(path)?;
            }
        }
        self.carry_out(Reads::Minimal)
    }

    /// Moves every shard off a disk, and takes it out of the pool. The disk may be gone already.
    pub(crate) fn remove(&self, path: &Path) -> Result<()> {
        let _command = self.begin_command()?;
        self.store.committer.check_writable()?;
        let slot = self.pool.slot_at(path)?;
        self.begin_draining(&[slot])?;
        self.carry_out(Reads::Minimal)
    }

    /// Rebuilds the shards of absent disks on the others, if there are enough with room.
    pub(super) fn do_without_absent_disks(&self, reads: Reads) -> Result<()> {
        let membership = self.pool.membership();
        let absent = membership
            .occupied()
            .filter(|(number, slot)| self.pool.writer(*number).is_none() && !slot.offline);
        let absent: Vec<usize> = absent.map(|(number, _)| number).collect();
        if absent.is_empty() || self.disks.reserves.open_slots().len() < membership.code.shards() {
            return Ok(());
        }
        let _command = self.begin_command()?;
        self.begin_draining(&absent)?;
        self.carry_out(reads)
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
        }
        self.reclaim()?;
        let (code, mut fill) = (membership.code, self.fill()?);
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
                self.way_to_another_disk()
            )));
        }
        self.check_fits(code, &fill, self.store.accounts.totals()?.stored_bytes)?;
        self.disks
            .epochs
            .change(|membership| slots.iter().for_each(|slot| membership.slots[*slot].draining = true))
    }

    /// Rewrites every segment in another code.
    pub(crate) fn reshape(&self, code: CodeSpec, segment_bytes: Option<u64>) -> Result<()> {
        let _command = self.begin_command()?;
        self.store.committer.check_writable()?;
        let fill = self.fill()?;
        let disks = self.pool.membership().occupied().filter(|(_, slot)| !slot.draining).count();
        if disks < code.shards() {
            let (data, parity, shards) = (code.data, code.parity, code.shards());
            return Err(Error::Usage(format!(
                "{data}+{parity} needs {shards} disks, and the pool has {disks}; run `pbfs add` first, or lower --data or --parity"
            )));
        }
        let segment_bytes =
            check_geometry(code, disks, self.disks.reserves.smallest_disk_bytes(), segment_bytes)?;
        if code != self.pool.membership().code {
            // One that has lost a disk which it needs can be turned to a code that does without.
            if !self.pool.membership().reshaping || fill.len() < code.shards() {
                self.check_healthy()?;
            }
            self.check_fits(code, &fill, self.store.accounts.totals()?.live_bytes)?;
            self.disks.epochs.change(|membership| {
                membership.tolerance = membership.tolerance.min(code.parity as u8);
                (membership.code, membership.segment_bytes, membership.reshaping) =
                    (code, segment_bytes, true);
            })?;
        }
        self.carry_out(Reads::Minimal)
    }

    pub(crate) fn code(&self) -> CodeSpec {
        self.pool.membership().code
    }

    /// Lets go of a disk, so that its filesystem can be unmounted.
    pub(crate) fn offline(&self, path: &Path) -> Result<()> {
        self.store.committer.check_writable()?;
        self.disks.commands.take_offline(self.dispensable_slot(path)?)?;
        self.mirror_if_needed()
    }

    /// The slot of a disk, if the pool can do without it.
    pub(super) fn dispensable_slot(&self, path: &Path) -> Result<usize> {
        let slot = self.pool.slot_at(path)?;
        if self.pool.writer(slot).is_some() && self.fresh_status().can_lose == 0 {
            let cause = "the pool cannot do without it; run `pbfs-repair` first";
            return Err(Error::Unavailable(format!("{}: {cause}", path.display())));
        }
        Ok(slot)
    }

    /// Takes a disk back, at its own path or a new one, and waits until it has caught up.
    pub(crate) fn online(&self, path: &Path) -> Result<()> {
        self.disks.commands.bring_online(path)?;
        // It may be the first of several that the pool needs before it can write.
        if self.pool.check_writable().is_err() {
            return Ok(());
        }
        self.restore(Reads::Minimal, false)
    }

    fn check_healthy(&self) -> Result<()> {
        self.restore(Reads::Minimal, false)?;
        match self.fresh_status() {
            status if status.state == PoolState::Healthy => Ok(()),
            status => Err(Error::Unavailable(format!(
                "the pool must be healthy first: {}. `pbfs status` says what to run",
                status.problem.unwrap_or_default()
            ))),
        }
    }

    /// Goes on with whatever a crash or an unmount cut short, unless a command is at it.
    pub(crate) fn resume_reshaping(&self) -> Result<()> {
        self.command.try_lock().map_or(Ok(()), |_command| self.carry_out(Reads::Minimal))
    }

    fn carry_out(&self, reads: Reads) -> Result<()> {
        let (membership, leaving) = (self.pool.membership(), self.leaving_slots());
        let drain = || if leaving.is_empty() { Ok(()) } else { self.drain(&leaving, reads) };
        let drained = drain();
        if membership.reshaping {
            // Segments of the old code may be too wide, or too large, for the disks that stay.
            self.recode(membership.code)?;
            drained.or_else(|_| drain())?;
            self.check_healthy()?;
            let parity = membership.code.parity as u8;
            self.disks
                .epochs
                .change(|membership| (membership.tolerance, membership.reshaping) = (parity, false))?;
        } else {
            drained?;
        }
        if membership.rebalancing {
            self.rebalance()?;
        }
        match membership.reshaping || membership.rebalancing || !leaving.is_empty() {
            true => self.summarise_exactly(),
            false => Ok(()),
        }
    }

    fn drain(&self, slots: &[usize], reads: Reads) -> Result<()> {
        self.restore(reads, true)?;
        self.reclaim()?;
        let _repairing = self.repairing.lock();
        for found in self.walk(segments, SegmentId(0)) {
            if found?.1.places.iter().any(|place| slots.contains(&place.slot.into())) {
                return Err(Error::Unavailable(
                    "some shards could not be moved off the disk; `pbfs status` says what to run first"
                        .into(),
                ));
            }
        }
        self.mirror_if_needed()?;
        slots.iter().try_for_each(|slot| self.disks.commands.vacate(*slot))
    }

    fn recode(&self, code: CodeSpec) -> Result<()> {
        self.check_redundant()?;
        self.mirror_if_needed()?;
        self.store.committer.seal_open(1)?;
        let old = || {
            self.walk(segments, SegmentId(0))
                .filter(|found| !found.as_ref().is_ok_and(|(_, s)| s.code == code))
        };
        let left = || old().map(|found| Ok(found?.1.capacity_bytes() as u64)).sum::<Result<u64>>();
        let (job, pace) = (self.jobs.start("reshape", left()?), self.pace());
        // Another job that fails gives up these copies too, so only a later pass that gains nothing shows damage.
        let mut left_bytes = u64::MAX;
        while left_bytes > 0 {
            self.finish_moves(old().try_for_each(|found| {
                let (id, segment) = found?;
                self.rewrite(id, &|_| self.check_redundant())?;
                job.advance(segment.capacity_bytes() as u64);
                pace.give_way()
            }))?;
            self.check_redundant()?;
            self.reclaim()?;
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
