//! Taking disks in hand and letting them go: one that returns, one that is new, one that has lost its slot.

use std::path::Path;
use std::sync::Arc;
use std::time::Duration;

use super::label::{DiskId, Duty, Features, Membership, PoolId, Slot, Standing};
use super::labeller::Labeller;
use super::member::write_each_own;
use super::probe::{self, Probe};
use super::rules::roll::{Comeback, Consent};
use super::{Access, Kind, Member, Pool};
use crate::disk::{Io, Lock};
use crate::error::{Error, Result};

/// A disk that is back within this time has only a sample of its old shards looked for.
const BRIEF_ABSENCE: Duration = Duration::from_secs(300);

pub(crate) struct Joiner {
    pool: Arc<Pool>,
    labeller: Arc<Labeller>,
}

/// Gives each directory whatever it lacks but its label, and returns the first error.
pub(super) fn prepare(pool: PoolId, members: &[Arc<Member>]) -> Result<()> {
    let job = |member: &Member| {
        let disk = member.id;
        move |io: &Io| probe::prepare(&**io, pool, disk)
    };
    write_each_own(members, job).into_iter().collect()
}

impl Joiner {
    pub(super) fn new(pool: Arc<Pool>, labeller: Arc<Labeller>) -> Joiner {
        Joiner { pool, labeller }
    }

    /// Takes back a member that had failed or left. It may lack shards, so it starts rebuilding. The
    /// caller begins the epoch, once every disk that has returned is in hand.
    ///
    /// Says no if the disk could not be tried.
    pub(super) fn take_back(&self, path: &Path, disk: DiskId) -> Result<bool> {
        let (pool, old) = (&*self.pool, self.pool.member(disk));
        let rebuilds = pool.access == Access::ReadWrite;
        if !rebuilds && old.as_ref().is_some_and(|old| old.is_readable()) {
            return Ok(false);
        }
        let is_whole = old.as_ref().is_some_and(|old| old.was_set_aside_whole());
        let is_prompt = old.as_ref().is_some_and(|old| old.has_failed_within(BRIEF_ABSENCE));
        old.iter().for_each(|old| old.detach());
        let probe = pool.probe(path).map_err(|error| Error::disk(path, &error))?;
        if probe.found.sight.disk_of(pool.id) != Some(disk) {
            return Ok(false);
        }
        if probe.directory.lock().map_err(|error| Error::disk(path, &error))? == Lock::Busy {
            // A call that hung is still inside the old handle, and its write could yet land.
            return Ok(false);
        }
        let promised = probe.found.sight.label().map(|label| label.promised);
        let member = pool.new_member(disk, path, probe);
        if rebuilds {
            return self.rejoin(member, Comeback { promised, is_whole, is_prompt }).map(|()| true);
        }
        // Nothing was written meanwhile, so a disk of this epoch is as good as when it left.
        if promised != Some(pool.membership().epoch()) {
            member.exclude("it came back, and is checked when the pool is next mounted for writing");
        }
        pool.update(|roll| roll.hold(disk, member));
        pool.note_change();
        pool.events.of_disk(Kind::DISK_RETURNED, path, "the disk is back");
        Ok(true)
    }

    fn rejoin(&self, member: Arc<Member>, comeback: Comeback) -> Result<()> {
        let pool = &*self.pool;
        let prepared = prepare(pool.id, std::slice::from_ref(&member));
        let mut transition = self.labeller.transition();
        transition.note_promise(comeback.promised.unwrap_or_default());
        let Some(slot) = pool.membership().slot_of(member.id) else { return Ok(()) };
        if prepared.is_err() {
            member.fail("it cannot be written".into());
        }
        // No write may count on the disk between its return and the epoch that says what it lacks.
        pool.update(|roll| {
            if roll.rejoin(slot, comeback) {
                pool.note_replica_return();
            }
            roll.hold(member.id, member.clone());
        });
        pool.note_change();
        prepared?;
        pool.update(|roll| roll.set_trouble(&member.path, None));
        pool.events.of_disk(Kind::DISK_RETURNED, &member.path, "the disk is back, and will catch up");
        Ok(())
    }

    /// Gives a slot to a blank directory, under a new disk id.
    pub(super) fn adopt(&self, slot: usize, path: &Path, probe: Probe, consent: Consent) -> Result<()> {
        self.adopt_for(self.pool.membership().slots[slot].duty, slot, path, probe, consent)
    }

    /// The same for a slot that may be vacant, or past the end.
    pub(super) fn adopt_for(
        &self,
        duty: Duty,
        slot: usize,
        path: &Path,
        probe: Probe,
        consent: Consent,
    ) -> Result<()> {
        let pool = &*self.pool;
        pool.check_access()?;
        match pool.check_writable() {
            Err(Error::ReadOnly(_)) if consent == Consent::Owner => {}
            result => result?,
        }
        if duty == Duty::MetadataOnly {
            probe::check_holds_metadata(path)?;
        }
        probe.check_fit(path)?;
        // It may be in hand as a former member, from a look that could not tell that it was blank.
        let former =
            pool.members().into_iter().find(|old| old.path == path && old.has_failed() && !old.is_detached());
        former.iter().for_each(|former| former.detach());
        if probe.directory.lock().map_err(|error| Error::disk(path, &error))? == Lock::Busy {
            return Err(Error::Locked(path.to_owned()));
        }
        let member = pool.new_member(DiskId(pool.host.random().max(1)), path, probe);
        prepare(pool.id, std::slice::from_ref(&member))?;
        let replaces =
            pool.membership().slots.get(slot).is_some_and(|slot| slot.standing != Standing::Vacant);
        let standing = if replaces { Standing::Rebuilding } else { Standing::Current };
        let entry = Slot { duty, ..Slot::new(member.id, standing, path, member.mount_depth) };
        let old_path = pool.ask(|roll| roll.path_of(slot));
        let mut transition = self.labeller.transition();
        pool.update(|roll| roll.hold(member.id, member.clone()));
        let edit = |membership: &mut Membership| {
            // A disk that cannot even take its label must not cost the slot's old disk its place.
            if member.has_failed() {
                return;
            }
            match duty {
                Duty::Everything => membership.rebalancing |= !replaces,
                Duty::MetadataOnly => {
                    membership.features = membership.features.with(Features::METADATA_DISKS)
                }
            }
            match membership.slots.get_mut(slot) {
                Some(old) => *old = entry.clone(),
                None => membership.slots.push(entry.clone()),
            }
        };
        let changed = transition.change_unless_disks_leave(consent, &edit);
        if pool.update(|roll| roll.release_former(|disk| disk == member.id)).is_empty() {
            pool.update(|roll| roll.list(path, old_path.as_deref()));
            let what = if replaces {
                "it takes a failed disk's place, and will be rebuilt"
            } else {
                "it joins the pool"
            };
            pool.events.of_disk(Kind::DISK_ADOPTED, path, what);
        } else {
            member.detach();
        }
        changed.and_then(|()| member.check_working())
    }

    /// Looks for a slot's disk at `path` from now on, and ends its time offline. The next epoch records both.
    pub(super) fn expect_at(&self, slot: usize, path: &Path) {
        let _no_change_under_way = self.labeller.transition();
        self.pool.update(|roll| roll.expect_at(slot, path));
    }

    /// Takes the offline disks in hand, for a pool that cannot be opened without them. It writes nothing.
    pub(crate) fn recall_offline_disks(&self) {
        let pool = &*self.pool;
        for path in pool.paths() {
            let seen = pool.probe(&path);
            let is_in_order = pool.diagnose(&path, &seen).is_none();
            let Some(probe) = seen.ok().filter(|_| is_in_order) else { continue };
            let found = pool.member_in(&probe).filter(|(slot, _)| pool.membership().slots[*slot].offline);
            let Some((slot, disk)) = found else { continue };
            if probe.directory.lock().is_ok_and(|lock| lock != Lock::Busy) {
                log::warn!("{}: this disk is offline, but the pool needs it, so it is used", path.display());
                let member = pool.new_member(disk, &path, probe);
                self.expect_at(slot, &path);
                pool.update(|roll| roll.hold(disk, member));
            }
        }
    }

    /// Notes that a disk lacks shards which it should have, so that it is caught up like one that has been away.
    pub(crate) fn note_gaps(&self, member: &Member) {
        let _no_change_under_way = self.labeller.transition();
        if self.pool.update(|roll| roll.doubt(member.id)) {
            self.pool.note_change();
            let what = "some of its shards are missing or short, as after a copy that was cut short, and must be rebuilt";
            self.pool.events.of_disk(Kind::DISK_ERRORS, &member.path, what);
        }
    }

    /// Notes that a disk which is catching up lacks more than it missed.
    pub(crate) fn distrust(&self, disk: DiskId) {
        let _no_change_under_way = self.labeller.transition();
        self.pool.update(|roll| roll.doubt(disk));
    }

    /// Lets go of the disks that have lost their slots.
    pub(crate) fn release_former_members(&self) {
        let _no_adoption_under_way = self.labeller.transition();
        self.pool.update(|roll| roll.release_former(|_| true)).iter().for_each(|member| member.detach());
    }
}
