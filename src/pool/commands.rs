//! What the owner does to one disk: adding, replacing, dropping, and taking it offline and online.
//!
//! No look at the paths acts meanwhile. Moving the shards is for the layers above.

use std::path::{Path, PathBuf};
use std::sync::Arc;

use parking_lot::MutexGuard;

use super::label::{Duty, MAX_SLOTS, Slot, Standing};
use super::probe::{self, Probe, check_apart, claim_empty};
use super::rules::roll::{Consent, Roll};
use super::watcher::Lookout;
use super::{Epochs, Initiative, Joiner, Pool, Watcher};
use crate::error::{Error, Result};

pub(crate) struct DiskCommands {
    pool: Arc<Pool>,
    joiner: Arc<Joiner>,
    watcher: Arc<Watcher>,
    epochs: Arc<Epochs>,
}

impl DiskCommands {
    pub(super) fn new(
        pool: Arc<Pool>,
        joiner: Arc<Joiner>,
        watcher: Arc<Watcher>,
        epochs: Arc<Epochs>,
    ) -> Self {
        DiskCommands { pool, joiner, watcher, epochs }
    }

    /// Disks that left together get their time to return first.
    fn stop_watching(&self) -> MutexGuard<'_, Lookout> {
        self.watcher.wait_for_disks();
        self.watcher.pause()
    }

    fn check_apart_from_members(&self, path: &Path) -> Result<()> {
        let others = self.pool.writers().into_iter().map(|(_, member)| member.path.clone());
        check_apart(&others.chain([path.to_owned()]).collect::<Vec<_>>())
    }

    /// Checks that `path` is blank and apart from the other disks.
    fn claim(&self, path: &Path) -> Result<Probe> {
        self.check_apart_from_members(path)?;
        match self.pool.probe(path) {
            Ok(probe) if self.pool.is_blank(&probe) => Ok(probe),
            probe => claim_empty(path, probe),
        }
    }

    pub(crate) fn add(&self, path: &Path, duty: Duty) -> Result<()> {
        let lookout = self.stop_watching();
        let probe = self.claim(path)?;
        let slots = &self.pool.membership().slots;
        let slot = slots.iter().position(|slot| slot.standing == Standing::Vacant).unwrap_or(slots.len());
        if slot >= MAX_SLOTS {
            return Err(Error::Usage(format!("a pool has at most {MAX_SLOTS} disks")));
        }
        self.joiner.adopt_for(duty, slot, path, probe, Consent::Quorum)?;
        lookout.spares.post();
        Ok(())
    }

    /// Puts a blank directory in a failed disk's place, or into the `chosen` slot.
    pub(crate) fn replace(&self, path: &Path, chosen: Option<usize>) -> Result<()> {
        let lookout = self.stop_watching();
        let own = self.pool.slot_at(path).ok();
        if own.is_some_and(|slot| self.pool.writer(slot).is_some()) && chosen.is_none() {
            return Ok(());
        }
        let probe = self.claim(path)?;
        let slot = chosen.or(own).or_else(|| self.pool.ask(Roll::slot_to_replace)).ok_or_else(|| {
            Error::Usage(format!(
                "{}: no disk has failed, so there is no place to take; use `pbfs add` to grow the pool, \
                 or --replace to name a working disk",
                path.display()
            ))
        })?;
        (lookout.judge)(slot, probe.found.space.free_bytes)
            .map_err(|error| Error::Disk { path: path.to_owned(), cause: error.to_string() })?;
        self.joiner.adopt(slot, path, probe, Consent::Owner)?;
        lookout.spares.post();
        Ok(())
    }

    /// Gives a spare to each absent disk at once, as far as there are any.
    pub(crate) fn use_spares(&self) -> Result<()> {
        let Lookout { spares, judge, .. } = &mut *self.stop_watching();
        spares.doubt();
        spares.review(self.pool.timeout);
        let (layout, listed, membership) =
            (self.pool.ask(Roll::layout), self.pool.paths(), self.pool.membership());
        let slots = layout.into_iter().filter(|(path, _)| listed.contains(path)).filter_map(|(_, slot)| slot);
        let is_lost = |slot: &usize| {
            self.pool.has_lost(*slot)
                && !membership.slots[*slot].draining
                && membership.slots[*slot].holds_shards()
        };
        slots.filter(is_lost).try_for_each(|slot| spares.use_for(slot, judge, Initiative::Requested))
    }

    /// Drops a slot that no segment refers to any more, and empties its directory.
    pub(crate) fn vacate(&self, slot: usize) -> Result<()> {
        let _not_watching = self.stop_watching();
        // A replacement may have taken the slot since it was emptied, and have new shards.
        if !self.pool.membership().slots[slot].draining {
            return Ok(());
        }
        let (path, member) = (self.pool.ask(|roll| roll.path_of(slot)), self.pool.writer(slot));
        self.epochs.change(|membership| membership.slots[slot] = Slot::vacant())?;
        path.iter().for_each(|path| self.pool.update(|roll| roll.unlist(path)));
        let erased = member.map_or(Ok(()), |member| {
            let (pool, disk) = (self.pool.id, member.id);
            member.write_now(move |io| probe::erase(&**io, pool, disk))
        });
        self.joiner.release_former_members();
        erased
    }

    pub(crate) fn take_offline(&self, slot: usize) -> Result<()> {
        let _not_watching = self.stop_watching();
        self.epochs.change(|membership| membership.slots[slot].offline = true)?;
        self.pool.member(self.pool.membership().slots[slot].disk).iter().for_each(|member| member.detach());
        Ok(())
    }

    /// Whether a path that is not the pool's holds a member that the pool lacks.
    pub(crate) fn has_moved_to(&self, path: &Path) -> bool {
        let found = || self.pool.member_in(&self.pool.probe(path).ok()?);
        self.pool.slot_at(path).is_err() && found().is_some_and(|(slot, _)| self.pool.writer(slot).is_none())
    }

    /// Takes back the member at `path`, and looks for it there from now on. This needs no quorum beforehand,
    /// since the disk may be the one that makes it.
    pub(crate) fn bring_online(&self, path: &Path) -> Result<()> {
        let pool = &*self.pool;
        pool.check_access()?;
        // The disk may still be in hand under its old path.
        self.watcher.look_on_request();
        let lookout = self.watcher.pause();
        let path = &self.spelling_of(path);
        let seen = pool.probe(path);
        let Some((slot, disk)) = seen.as_ref().ok().and_then(|probe| pool.member_in(probe)) else {
            let trouble = pool.diagnose(path, &seen).map(|(_, cause)| cause).unwrap_or_default();
            drop((seen, lookout));
            return self.look_again_at(path, trouble);
        };
        if let Some(original) = pool.reader(disk).filter(|original| original.path != *path) {
            return Err(Error::Usage(format!(
                "{}: it is a copy of {old}, which is in use; run `pbfs offline {old}` first",
                path.display(),
                old = original.path.display()
            )));
        }
        let is_present = || pool.ask(|roll| roll.is_present(slot));
        if is_present() {
            return Ok(());
        }
        let is_labelled = seen.as_ref().is_ok_and(|probe| probe.found.sight.label().is_some());
        if let Some((_, cause)) = pool.diagnose(path, &seen).filter(|_| is_labelled) {
            return Err(Error::Disk { path: path.clone(), cause });
        }
        drop(seen);
        self.check_apart_from_members(path)?;
        self.joiner.expect_at(slot, path);
        lookout.spares.post();
        let taken = self.joiner.take_back(path, disk);
        drop(lookout);
        // The others that are awaited may have moved too, and need this command next.
        let taken =
            taken.and_then(|_| if pool.is_waiting_for_disks() { Ok(()) } else { self.epochs.settle() });
        if !is_present() {
            return taken.and(Err(Error::Locked(path.clone())));
        }
        if pool.check_quorum().is_ok() { taken } else { Ok(()) }
    }

    /// A path as the pool spells it, if it is one of the pool's.
    fn spelling_of(&self, path: &Path) -> PathBuf {
        let slot = self.pool.slot_at(path).ok();
        slot.and_then(|slot| self.pool.ask(|roll| roll.path_of(slot))).unwrap_or_else(|| path.to_owned())
    }

    /// For a path with no member in it: ends its disk's time offline, so that an empty directory can take its place.
    fn look_again_at(&self, path: &Path, trouble: String) -> Result<()> {
        let is_a_stranger =
            |_| Error::Usage(format!("{}: not a disk of this pool: {trouble}", path.display()));
        let slot = self.pool.slot_at(path).map_err(is_a_stranger)?;
        if self.pool.membership().slots[slot].offline {
            self.epochs.change(|membership| membership.slots[slot].offline = false)?;
            self.watcher.watch(Initiative::Requested)?;
        }
        if self.pool.writer(slot).is_some() {
            return Ok(());
        }
        let status = self.pool.disk_statuses().into_iter().find(|disk| Path::new(&disk.path) == path);
        Err(Error::Disk {
            path: path.to_owned(),
            cause: status.and_then(|disk| disk.note).unwrap_or(trouble),
        })
    }
}
