//! Letting disks in and out: one that returns, a replacement, an addition, a removal.

use std::path::Path;
use std::sync::Arc;
use std::sync::atomic::Ordering::SeqCst;

use super::create::{check_apart, claim_empty};
use super::epoch::Consent;
use super::label::{DiskId, MAX_SLOTS, Slot, Standing};
use super::probe::{self, Probe, Sight};
use super::{Access, Kind, Member, Pool, Site};
use crate::disk::{Caching, Lock, Queue};
use crate::error::{Error, Result};

impl Pool {
    pub(super) fn probe_now(&self, path: &Path) -> std::io::Result<Probe> {
        let (host, path) = (self.host.clone(), path.to_owned());
        Queue::new(&self.host, 1, self.timeout)
            .submit(move || probe::probe(&*host, &path, Caching::Cached))
            .wait()
    }

    fn prepare(&self, member: &Member) -> Result<()> {
        let (pool, disk) = (self.id, member.id);
        member.write_now(move |io| probe::prepare(&**io, pool, disk))
    }

    /// Takes back a member that had failed or left. It may lack shards, so it starts rebuilding. The
    /// caller begins the epoch, once every disk that has returned is in hand.
    pub(super) fn take_back(&self, path: &Path, disk: DiskId) -> Result<()> {
        let old = self.state.read().attached.get(&disk).cloned();
        let rebuilds = self.access == Access::ReadWrite;
        if !rebuilds && old.as_ref().is_some_and(|old| old.is_readable()) {
            return Ok(());
        }
        // What a disk missed while it was set aside is all recorded as wanting repair.
        let is_whole = old.as_ref().is_some_and(|old| old.is_only_slow() && old.aside.get() == Some(&true));
        old.iter().for_each(|old| old.detach());
        let probe = self.probe_now(path).map_err(|error| Error::disk(path, &error))?;
        let (suspect, promised) = match &probe.sight {
            Sight::Labelled { label, .. } if label.disk == disk => (false, label.promised),
            Sight::Unlabelled { disk: marked, .. } if *marked == disk => (true, Default::default()),
            _ => return Ok(()),
        };
        if probe.directory.lock().map_err(|error| Error::disk(path, &error))? == Lock::Busy {
            // A call that hung is still inside the old handle, and its write could yet land.
            return Ok(());
        }
        let member = self.member(disk, path, probe);
        if !rebuilds {
            // Nothing was written meanwhile, so a disk of this epoch is as good as when it left.
            if suspect || promised != self.membership().epoch() {
                let doubt = "it came back, and is checked when the pool is next mounted for writing";
                let _ = member.failure.set(doubt.into());
            }
            self.state.write().attached.insert(disk, member);
            self.changes.fetch_add(1, SeqCst);
            self.events.of_disk(Kind::DISK_RETURNED, path, "the disk is back");
            return Ok(());
        }
        let prepared = self.prepare(&member);
        let mut highest = self.transition.lock();
        *highest = promised.max(*highest);
        // No write may count on the disk between its return and the epoch that says what it lacks.
        let mut state = self.state.write();
        let Some(slot) = state.membership.slot_of(disk) else { return Ok(()) };
        let is_up_to_date = !suspect && promised >= state.membership.epoch();
        let entry = &mut Arc::make_mut(&mut state.membership).slots[slot];
        // If too many disks left at once, no epoch could mark it, and nothing was acknowledged
        // without it. Its metadata is then as good as any, and may be the last.
        entry.replica &= entry.takes_writes() && is_up_to_date;
        entry.standing = match () {
            () if is_whole && !suspect => Standing::Current,
            () if entry.replica => Standing::Rebuilding,
            () => Standing::Stale,
        };
        self.replica_returns.fetch_add(entry.replica.into(), SeqCst);
        entry.suspect |= suspect;
        state.interrupted = true;
        if prepared.is_err() {
            member.fail("it cannot be written".into());
        }
        state.attached.insert(disk, member);
        drop(state);
        self.changes.fetch_add(1, SeqCst);
        prepared?;
        self.set_trouble(path, None);
        self.events.of_disk(Kind::DISK_RETURNED, path, "the disk is back, and will catch up");
        Ok(())
    }

    /// Gives a slot to a blank directory, under a new disk id. A slot past the end is added.
    pub(super) fn adopt(&self, slot: usize, path: &Path, probe: Probe, consent: Consent) -> Result<()> {
        self.check_access()?;
        match self.check_writable() {
            Err(Error::ReadOnly(_)) if consent == Consent::Owner => {}
            result => result?,
        }
        // It may be in hand as a former member, from a look that could not tell that it was blank.
        let former = self
            .state
            .read()
            .attached
            .values()
            .find(|old| old.path == path && old.has_failed() && !old.is_detached())
            .cloned();
        former.iter().for_each(|former| former.detach());
        if probe.directory.lock().map_err(|error| Error::disk(path, &error))? == Lock::Busy {
            return Err(Error::Locked(path.to_owned()));
        }
        let member = self.member(DiskId(self.host.random().max(1)), path, probe);
        self.prepare(&member)?;
        let replaces =
            self.membership().slots.get(slot).is_some_and(|slot| slot.standing != Standing::Vacant);
        let standing = if replaces { Standing::Rebuilding } else { Standing::Current };
        let entry = Slot::new(member.id, standing, path, member.mount_depth);
        let old_path =
            self.state.read().layout().into_iter().find(|row| row.1 == Some(slot)).map(|row| row.0);
        let mut highest = self.transition.lock();
        self.state.write().attached.insert(member.id, member.clone());
        let edit = |membership: &mut super::Membership| {
            // A disk that cannot even take its label must not cost the slot's old disk its place.
            if member.has_failed() {
                return;
            }
            membership.rebalancing |= !replaces;
            match membership.slots.get_mut(slot) {
                Some(old) => *old = entry.clone(),
                None => membership.slots.push(entry.clone()),
            }
        };
        let changed = self.transit_unless_disks_leave(&mut highest, consent, &edit);
        let mut state = self.state.write();
        if state.membership.slot_of(member.id).is_none() {
            state.attached.remove(&member.id);
            drop(state);
            member.detach();
            return changed.and_then(|()| member.check_working());
        }
        state.spares.retain(|spare| spare != path);
        let known = state.sites.iter().position(|site| site.path == path);
        let vacated = state.sites.iter().position(|site| Some(&site.path) == old_path.as_ref());
        let site = Site { path: path.to_owned(), trouble: None };
        match known.or(vacated) {
            Some(at) => state.sites[at] = site,
            None => state.sites.push(site),
        }
        drop(state);
        let what = if replaces {
            "it takes a failed disk's place, and will be rebuilt"
        } else {
            "it joins the pool"
        };
        self.events.of_disk(Kind::DISK_ADOPTED, path, what);
        changed.and_then(|()| member.check_working())
    }

    /// Checks that `path` is blank and apart from the other disks.
    fn claim(&self, path: &Path) -> Result<Probe> {
        let members = self.writers();
        let others = members.iter().map(|(_, member)| member.path.clone());
        check_apart(&others.chain([path.to_owned()]).collect::<Vec<_>>())?;
        match self.probe_now(path) {
            Ok(probe) if self.is_blank(&probe) => Ok(probe),
            probe => claim_empty(path, probe),
        }
    }

    /// The slot that a path stands for.
    pub(crate) fn slot_at(&self, path: &Path) -> Result<usize> {
        let layout = self.state.read().layout();
        let by_name = layout.iter().find(|(site, _)| site == path);
        let real = by_name.is_none().then(|| path.canonicalize().ok()).flatten();
        let row = by_name
            .or_else(|| layout.iter().find(|(site, _)| real.is_some() && site.canonicalize().ok() == real));
        row.and_then(|(_, slot)| *slot).ok_or_else(|| {
            Error::Usage(format!("{}: not a disk of this pool; `pbfs status` lists them", path.display()))
        })
    }

    /// Puts a blank directory in a failed disk's place, or into the `chosen` slot.
    pub(crate) fn replace(&self, path: &Path, chosen: Option<usize>) -> Result<()> {
        let watcher = self.stop_watching();
        let own = self.slot_at(path).ok();
        if own.is_some_and(|slot| self.writer(slot).is_some()) && chosen.is_none() {
            return Ok(());
        }
        let probe = self.claim(path)?;
        let membership = self.membership();
        let absent = membership.occupied().filter(|(number, _)| self.writer(*number).is_none());
        // A disk that can still be read is the last to give up.
        let absent = absent.min_by_key(|(_, slot)| (self.reader(slot.disk).is_some(), slot.offline));

        let slot = chosen.or(own).or(absent.map(|(number, _)| number)).ok_or_else(|| {
            Error::Usage(format!(
                "{}: no disk has failed, so there is no place to take; use `pbfs add` to grow the pool, \
                 or --replace to name a working disk",
                path.display()
            ))
        })?;
        watcher
            .fit
            .check(slot, &probe)
            .map_err(|error| Error::Disk { path: path.to_owned(), cause: error.to_string() })?;
        self.adopt(slot, path, probe, Consent::Owner)?;
        self.post_spares(&watcher.spares);
        Ok(())
    }

    pub(crate) fn add(&self, path: &Path) -> Result<()> {
        let watcher = self.stop_watching();
        let probe = self.claim(path)?;
        let slots = &self.membership().slots;
        let slot = slots.iter().position(|slot| slot.standing == Standing::Vacant).unwrap_or(slots.len());
        if slot >= MAX_SLOTS {
            return Err(Error::Usage(format!("a pool has at most {MAX_SLOTS} disks")));
        }
        self.adopt(slot, path, probe, Consent::Quorum)?;
        self.post_spares(&watcher.spares);
        Ok(())
    }

    /// Drops a slot that no segment refers to any more, and empties its directory.
    pub(crate) fn vacate(&self, slot: usize) -> Result<()> {
        let _not_watching = self.stop_watching();
        // A replacement may have taken the slot since it was emptied, and have new shards.
        if !self.membership().slots[slot].draining {
            return Ok(());
        }
        let path = self.state.read().layout().into_iter().find(|row| row.1 == Some(slot)).map(|row| row.0);
        let member = self.writer(slot);
        self.change(|membership| {
            membership.slots[slot] = Slot::new(DiskId(0), Standing::Vacant, Path::new(""), 0)
        })?;
        self.state.write().sites.retain(|site| Some(&site.path) != path.as_ref());
        let erased = member.map_or(Ok(()), |member| {
            let (pool, disk) = (self.id, member.id);
            member.write_now(move |io| probe::erase(&**io, pool, disk))
        });
        self.release_former_members();
        erased
    }

    /// Lets go of the disks that have lost their slots.
    pub(crate) fn release_former_members(&self) {
        let _no_adoption_under_way = self.transition.lock();
        let mut state = self.state.write();
        let membership = state.membership.clone();
        let former: Vec<_> =
            state.attached.extract_if(.., |disk, _| membership.slot_of(*disk).is_none()).collect();
        drop(state);
        former.iter().for_each(|(_, member)| member.detach());
    }

    /// Notes that a disk lacks shards which it should have, so that it is caught up like one that has been away.
    pub(crate) fn note_gaps(&self, member: &Member) {
        let _no_change_under_way = self.transition.lock();
        let mut state = self.state.write();
        let slot = state.membership.slot_of(member.id);
        let Some(slot) = slot.filter(|slot| state.membership.slots[*slot].standing == Standing::Current)
        else {
            return;
        };
        Arc::make_mut(&mut state.membership).slots[slot].standing = Standing::Rebuilding;
        state.interrupted = true;
        drop(state);
        self.changes.fetch_add(1, SeqCst);
        let what = "some of its shards are missing or short, as after a copy that was cut short, and must be rebuilt";
        self.events.of_disk(Kind::DISK_ERRORS, &member.path, what);
    }

    /// Stops using a disk at its owner's wish.
    pub(crate) fn take_offline(&self, slot: usize) -> Result<()> {
        let _not_watching = self.stop_watching();
        self.change(|membership| membership.slots[slot].offline = true)?;
        let disk = self.membership().slots[slot].disk;
        let member = self.state.read().attached.get(&disk).cloned();
        member.iter().for_each(|member| member.detach());
        Ok(())
    }
}
