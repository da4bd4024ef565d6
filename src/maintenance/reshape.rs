//! Changing the pool's shape while it is in use: more disks, fewer disks, or another code.
//!
//! Each change is first written into the labels as an intention, and then carried out one segment
//! at a time, so it resumes after a crash. A shard's old copy goes only after its new one is durable.

use std::path::Path;

use parking_lot::MutexGuard;

use super::{PoolState, Reads, Volume};
use crate::code::CodeSpec;
use crate::error::{Error, Result};
use crate::pool::{Initiative, check_geometry};
use crate::store::{SegmentId, segments};

impl Volume {
    pub(super) fn begin_command(&self) -> Result<MutexGuard<'_, ()>> {
        // The daemon takes it for a moment each time that it looks for unfinished work.
        self.command.try_lock_for(std::time::Duration::from_secs(2)).ok_or_else(|| {
            Error::Unavailable(
                "a scrub or a change of the pool's shape is running; `pbfs status` shows it".into(),
            )
        })
    }

    /// Grows the pool by an empty directory, and moves its share of the shards onto it.
    pub(crate) fn add(&self, path: &Path) -> Result<()> {
        let _command = self.begin_command()?;
        self.store.check_writable()?;
        match self.pool.slot_at(path).ok().filter(|slot| self.pool.writer(*slot).is_some()) {
            Some(slot) if self.pool.membership().slots[slot].draining => {
                self.pool.change(|membership| {
                    (membership.slots[slot].draining, membership.rebalancing) = (false, true)
                })?;
            }
            Some(_) if self.pool.membership().rebalancing => {}
            Some(_) => {
                return Err(Error::Usage(format!("{}: this disk is in the pool already", path.display())));
            }
            None => {
                self.check_healthy()?;
                self.pool.add(path)?;
            }
        }
        self.carry_out(Reads::Minimal)
    }

    /// Moves every shard off a disk, and takes it out of the pool. The disk may be gone already.
    pub(crate) fn remove(&self, path: &Path) -> Result<()> {
        let _command = self.begin_command()?;
        self.store.check_writable()?;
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
        if absent.is_empty() || self.pool.open_slots().len() < membership.code.shards() {
            return Ok(());
        }
        let _command = self.begin_command()?;
        self.begin_draining(&absent)?;
        self.carry_out(reads)
    }

    fn begin_draining(&self, slots: &[usize]) -> Result<()> {
        let (membership, mut fill) = (self.pool.membership(), self.fill()?);
        fill.retain(|slot, _| !slots.contains(slot));
        let code = membership.code;
        if membership.reshaping {
            return Err(Error::Unavailable(
                "a reshape is unfinished; run `pbfs reshape` to finish it first".into(),
            ));
        }
        if fill.len() < code.shards() {
            return Err(Error::Unavailable(format!(
                "{}+{} needs {} disks, and {} would be left; run `pbfs reshape` to a narrower code or `pbfs add` first",
                code.data,
                code.parity,
                code.shards(),
                fill.len()
            )));
        }
        self.reclaim()?;
        self.check_fits(code, &fill, self.store.totals()?.stored_bytes)?;
        self.pool.change(|membership| slots.iter().for_each(|slot| membership.slots[*slot].draining = true))
    }

    /// Rewrites every segment in another code.
    pub(crate) fn reshape(&self, code: CodeSpec, segment_bytes: Option<u64>) -> Result<()> {
        let _command = self.begin_command()?;
        self.store.check_writable()?;
        let fill = self.fill()?;
        let disks = self.pool.membership().occupied().filter(|(_, slot)| !slot.draining).count();
        if disks < code.shards() {
            let (data, parity, shards) = (code.data, code.parity, code.shards());
            return Err(Error::Usage(format!(
                "{data}+{parity} needs {shards} disks, and the pool has {disks}; run `pbfs add` first, or lower --data or --parity"
            )));
        }
        let segment_bytes = check_geometry(code, disks, self.pool.smallest_disk_bytes(), segment_bytes)?;
        if code != self.pool.membership().code {
            self.check_healthy()?;
            self.check_fits(code, &fill, self.store.totals()?.live_bytes)?;
            self.pool.change(|membership| {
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
        self.store.check_writable()?;
        self.pool.set_offline(self.dispensable_slot(path)?, true)?;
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

    /// Takes a disk back, and waits until it has caught up.
    pub(crate) fn online(&self, path: &Path) -> Result<()> {
        self.store.check_writable()?;
        let slot = self.pool.slot_at(path)?;
        self.pool.set_offline(slot, false)?;
        self.pool.watch(Initiative::Requested)?;
        if self.pool.writer(slot).is_none() {
            let note = self
                .pool
                .disk_statuses()
                .into_iter()
                .find(|disk| Path::new(&disk.path) == path)
                .and_then(|disk| disk.note);
            return Err(Error::Disk {
                path: path.to_owned(),
                cause: note.unwrap_or_else(|| "the disk is not there".into()),
            });
        }
        self.restore(Reads::Minimal, false).and_then(|()| self.summarise())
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
        let membership = self.pool.membership();
        let draining: Vec<usize> =
            membership.occupied().filter(|(_, slot)| slot.draining).map(|(number, _)| number).collect();
        if !draining.is_empty() {
            self.drain(&draining, reads)?;
        }
        if membership.reshaping {
            self.recode(membership.code)?;
        }
        if membership.rebalancing {
            self.rebalance()?;
        }
        self.summarise()
    }

    fn drain(&self, slots: &[usize], reads: Reads) -> Result<()> {
        self.restore(reads, true)?;
        self.reclaim()?;
        let _repairing = self.repairing.lock();
        for found in self.walk(segments, SegmentId(0)) {
            if found?.1.places.iter().any(|place| slots.contains(&place.slot.into())) {
                let advice = "run `pbfs-repair` to see why, and then this command again";
                return Err(Error::Unavailable(format!(
                    "some shards could not be moved off the disk; {advice}"
                )));
            }
        }
        self.mirror_if_needed()?;
        slots.iter().try_for_each(|slot| self.pool.vacate(*slot))
    }

    fn recode(&self, code: CodeSpec) -> Result<()> {
        self.check_redundant()?;
        self.mirror_if_needed()?;
        self.store.seal_open(1)?;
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
        self.check_healthy()?;
        self.pool
            .change(|membership| (membership.tolerance, membership.reshaping) = (code.parity as u8, false))
    }
}
