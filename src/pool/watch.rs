//! Looking at each path again: noticing that a disk has gone, has returned, or was swapped.
//!
//! Only a directory that is empty, or that carries this pool's marker, is ever written to.

use std::collections::BTreeMap;
use std::io;
use std::path::{Path, PathBuf};
use std::time::Duration;

use super::absence::{Absence, Outlook, Presence};
use super::epoch::Consent;
use super::fit::{Fit, Refusal};
use super::probe::{self, Probe, Sight};
use super::spares::Spares;
use super::{Access, DiskRole, DiskState, Kind, Pool};
use crate::disk::{Caching, Lock, Pending, Queue};
use crate::error::Result;

/// This often a look goes to the device itself, to find a disk that died while idle.
pub(super) const DEEP_LOOK_EVERY: Duration = Duration::from_secs(60);
/// A slower path is left to answer by the next look.
const PATIENCE: Duration = Duration::from_millis(200);

#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Initiative {
    /// The periodic look, which takes no chances.
    Routine,
    /// The owner gave a command: waits for slow paths, takes disks back at once, and mends damaged labels.
    Requested,
}

#[derive(Default)]
pub(super) struct Watcher {
    pub spares: Spares,
    pub fit: Fit,
    outlook: Outlook,
    next_deep_look: Option<Duration>,
    paths: BTreeMap<PathBuf, Watch>,
}

struct Watch {
    queue: Queue,
    pending: Option<Pending<(Probe, Lock)>>,
    /// The epoch in which the pending look began. What it saw is void in any other.
    began_in: u64,
    looks_empty: u32,
    absence: Absence,
    /// Why the empty directory that is there was not adopted.
    refusal: Option<Refusal>,
}

impl Pool {
    /// Looks at every path once, and acts on what is there.
    pub(crate) fn watch(&self, initiative: Initiative) -> Result<()> {
        self.watch_with(&mut self.watcher.lock(), initiative)
    }

    pub(super) fn watch_with(&self, watcher: &mut Watcher, initiative: Initiative) -> Result<()> {
        let mut vacancies = Vec::new();
        for (path, seen) in self.look_at_paths(watcher, initiative) {
            let watch = watcher.paths.get_mut(&path).expect("each path that was looked at is watched");
            let is_blank = seen.as_ref().is_ok_and(|(probe, _)| self.is_blank(probe));
            watch.looks_empty = if is_blank { watch.looks_empty.saturating_add(1) } else { 0 };
            watch.refusal.take_if(|refusal| {
                !is_blank || !seen.as_ref().is_ok_and(|(probe, _)| refusal.is_about(probe))
            });
            match self.check_member(path, seen, watch.refusal.as_ref()) {
                Some(vacancy) => vacancies.push(vacancy),
                None => watch.absence.note(Presence::Working, self.host.now()),
            }
        }
        // If this fails, so does the one below, unless a disk returns.
        let _ = self.try_to_settle();
        self.update_outlook(watcher);
        let mut result = Ok(());
        let vacant: Vec<PathBuf> = vacancies.iter().map(|(path, _)| path.clone()).collect();
        for (path, seen) in vacancies {
            result = result.and(self.fill_vacancy(&path, seen, watcher, initiative));
        }
        let settled = self.try_to_settle();
        self.review_spares(&mut watcher.spares, PATIENCE);
        // Only now, when every disk that has returned is back in its place.
        for path in vacant.iter().filter(|_| self.access == Access::ReadWrite && !self.is_waiting_for_disks())
        {
            self.update_outlook(watcher);
            let is_due = watcher.paths[path].absence.calls_for_a_spare(watcher.outlook, self.spare_after);
            let is_wanted =
                |slot: &usize| watcher.outlook.is_on_the_edge || !self.membership().slots[*slot].draining;
            if let Some(slot) = self.vacant_slot_at(path).filter(|slot| is_due && is_wanted(slot)) {
                result = result.and(self.use_spare(watcher, slot, Initiative::Routine));
            }
        }
        if initiative == Initiative::Routine {
            self.announce_spares(&mut watcher.spares);
        }
        result.and(settled)
    }

    fn update_outlook(&self, watcher: &mut Watcher) {
        let (now, is_down, (absent, behind)) =
            (self.host.now(), self.check_quorum().is_err(), self.shortfall());
        if is_down && !watcher.outlook.is_down {
            // The cause is shared, and says nothing about any one disk.
            watcher.paths.values_mut().for_each(|watch| watch.absence.forgive());
        }
        watcher.outlook = Outlook {
            now,
            is_down,
            down_at: if is_down { Some(now) } else { watcher.outlook.down_at },
            is_on_the_edge: absent + behind >= self.membership().tolerance.into(),
        };
    }

    /// What is at each path that answers.
    fn look_at_paths(
        &self,
        watcher: &mut Watcher,
        initiative: Initiative,
    ) -> Vec<(PathBuf, io::Result<(Probe, Lock)>)> {
        let now = self.host.now();
        let direct = initiative == Initiative::Requested
            || now >= *watcher.next_deep_look.get_or_insert(now + DEEP_LOOK_EVERY);
        if direct {
            watcher.next_deep_look = Some(now + DEEP_LOOK_EVERY);
        }
        let mut paths = self.paths();
        // A look holds the directory open for a moment, which would make its `umount` fail.
        for disk in self.disk_statuses().iter().filter(|disk| disk.role == DiskRole::Offline) {
            paths.retain(|path| path != Path::new(&disk.path));
        }
        watcher.paths.retain(|path, _| paths.contains(path));
        for path in &paths {
            let watch = watcher.paths.entry(path.clone()).or_insert_with(|| self.new_watch());
            if watch.pending.as_ref().is_none_or(|old| initiative == Initiative::Requested && old.is_done()) {
                watch.began_in = self.changes();
                watch.pending = Some(self.look(
                    &watch.queue,
                    path,
                    if direct { Caching::Direct } else { Caching::Cached },
                ));
            }
        }
        let mut found = Vec::new();
        for (path, watch) in &mut watcher.paths {
            let answered =
                |look: &mut Pending<_>| initiative == Initiative::Requested || look.done_within(PATIENCE);
            let seen = match watch.pending.take_if(answered) {
                Some(look) => look.wait(),
                None if watch.queue.has_hung() => {
                    Err(io::Error::new(io::ErrorKind::TimedOut, "it does not answer"))
                }
                None => continue,
            };
            if watch.began_in == self.changes() || seen.is_err() || initiative == Initiative::Requested {
                found.push((path.clone(), seen));
            }
        }
        found
    }

    fn new_watch(&self) -> Watch {
        let queue = Queue::new(&self.host, 1, self.timeout);
        Watch {
            queue,
            pending: None,
            began_in: 0,
            looks_empty: 0,
            absence: Absence::default(),
            refusal: None,
        }
    }

    fn look(&self, queue: &Queue, path: &Path, caching: Caching) -> Pending<(Probe, Lock)> {
        let (host, path, id) = (self.host.clone(), path.to_owned(), self.id);
        queue.submit(move || {
            let probe = probe::probe(&*host, &path, caching)?;
            let lock = match &probe.sight {
                Sight::Labelled { label, .. } if label.pool == id => probe.directory.lock()?,
                _ => Lock::Unsupported,
            };
            Ok((probe, lock))
        })
    }

    /// Checks the disk attached at a path. Returns what is there if no working member is.
    fn check_member(
        &self,
        path: PathBuf,
        seen: io::Result<(Probe, Lock)>,
        refusal: Option<&Refusal>,
    ) -> Option<(PathBuf, io::Result<Probe>)> {
        let lock = seen.as_ref().map_or(Lock::Unsupported, |(_, lock)| *lock);
        let seen = seen.map(|(probe, _)| probe);
        let trouble = match refusal {
            Some(refusal) => Some((DiskState::Missing, refusal.cause.clone())),
            None => self.describe(&path, &seen),
        };
        self.set_trouble(&path, trouble.clone());
        let here = self.state.read().attached.values().find(|m| m.path == path && !m.is_detached()).cloned();
        let Some(member) = here else { return Some((path, seen)) };
        let is_late = seen.as_ref().is_err_and(|error| error.kind() == io::ErrorKind::TimedOut);
        if self.bear_with(&member, is_late) {
            return None;
        }
        let (disk, both_copies) = match seen.as_ref().map(|probe| &probe.sight) {
            Ok(Sight::Labelled { label, both_copies }) => (Some(label.disk), *both_copies),
            Ok(Sight::Unlabelled { disk, .. }) => (Some(*disk), true),
            _ => (None, true),
        };
        // We hold the lock on the member's directory. If this one was free, it is another.
        let same = disk == Some(member.id) && lock != Lock::Acquired;
        if member.disk.has_hung() {
            member.fail("it does not answer".into());
        } else if let Some((_, cause)) = trouble {
            member.fail(cause);
        } else if !same {
            member.fail("another directory has taken its place".into());
        }
        if !same {
            member.detach();
        }
        match &seen {
            Ok(probe) if !member.has_failed() => {
                *member.space.lock() = probe.space;
                drop(member.read(|io| {
                    io.close_files();
                    Ok(())
                }));
                if !both_copies {
                    self.mend_label(&member);
                }
                None
            }
            _ => Some((path, seen)),
        }
    }

    /// Has the labels rewritten if one copy is bad, rather than caught in the middle of a change.
    fn mend_label(&self, member: &super::Member) {
        let _no_change_under_way = self.transition.lock();
        let found =
            member.read(|io| crate::disk::two_copies::read(&**io, probe::LABEL, Caching::Direct)).wait();
        if self.access == Access::ReadWrite && !found.is_ok_and(|found| found.whole) {
            member.note_bad_blocks(1);
            self.state.write().interrupted = true;
        }
    }

    /// The slot that a path stands for, if it lacks its disk against its owner's wish.
    fn vacant_slot_at(&self, path: &Path) -> Option<usize> {
        let slot = self.state.read().layout().into_iter().find(|(site, _)| site == path)?.1?;
        let is_present = self.state.read().is_present(slot);
        (!is_present && !self.membership().slots[slot].offline).then_some(slot)
    }

    fn fill_vacancy(
        &self,
        path: &Path,
        seen: io::Result<Probe>,
        watcher: &mut Watcher,
        initiative: Initiative,
    ) -> Result<()> {
        let (requested, now) = (initiative == Initiative::Requested, watcher.outlook.now);
        // An adoption begins an epoch, which would give up on the disks that are being waited for.
        let is_gone =
            |(path, watch): (&PathBuf, &Watch)| watch.looks_empty == 0 && self.vacant_slot_at(path).is_some();
        let must_wait = self.is_waiting_for_disks() && watcher.paths.iter().any(is_gone);
        let watch = watcher.paths.get_mut(path).expect("each path that was looked at is watched");
        let may_be_taken_back = |probe: &&Probe| match probe.sight {
            Sight::Unlabelled { .. } => requested,
            _ => self.describe(path, &seen).is_none(),
        };
        let found = seen.as_ref().ok().filter(may_be_taken_back).and_then(|probe| self.member_in(probe));
        let is_awaited =
            |slot: usize| !self.state.read().is_present(slot) && !self.membership().slots[slot].offline;
        if let Some((slot, disk)) = found.filter(|(slot, _)| is_awaited(*slot)) {
            drop(seen);
            watch.absence.note(Presence::Waiting, now);
            if !self.was_only_slow(disk) {
                if !requested && !self.is_waiting_for_disks() && !watch.absence.may_return(watcher.outlook) {
                    return Ok(());
                }
                watch.absence.note_try(now);
            }
            let taken = self.take_back(path, disk);
            if self.state.read().is_present(slot) {
                watch.absence.note(Presence::Working, now);
            }
            return taken;
        }
        let is_silent = seen.as_ref().is_err_and(|error| error.kind() == io::ErrorKind::TimedOut);
        watch.absence.note(if is_silent { Presence::Silent } else { Presence::Gone }, now);
        // A directory that is still being emptied looks blank too, so wait for a second look.
        let is_refused = watch.refusal.as_ref().is_some_and(|refusal| refusal.is_fresh(now));
        let is_due =
            !must_wait && watch.looks_empty > 0 && (requested || watch.looks_empty > 1 && !is_refused);
        let Some((probe, slot)) = seen.ok().filter(|_| is_due).zip(self.vacant_slot_at(path)) else {
            return Ok(());
        };
        if !self.state.read().may_adopt(slot, path, probe.mount_depth) {
            return Ok(());
        }
        self.check_writable()?;
        if let Err(error) = watcher.fit.check(slot, &probe) {
            self.set_trouble(path, Some((DiskState::Missing, error.to_string())));
            if watch.refusal.replace(Refusal::new(&error, probe.space, now)).is_none() {
                self.events.of_disk(Kind::REBUILD_FAILED, path, &error.to_string());
            }
            return Ok(());
        }
        watch.refusal = None;
        self.adopt(slot, path, probe, Consent::Quorum)?;
        watch.absence = Absence::default();
        Ok(())
    }

    /// Whether a directory is empty, or holds only the start of an adoption that was cut short.
    pub(super) fn is_blank(&self, probe: &Probe) -> bool {
        let (pool, disk) = match &probe.sight {
            Sight::Empty => return true,
            Sight::Labelled { label, .. } => (label.pool, label.disk),
            Sight::Unlabelled { pool, disk } => (*pool, *disk),
            _ => return false,
        };
        pool == self.id && !probe.has_contents && self.membership().slot_of(disk).is_none()
    }
}
