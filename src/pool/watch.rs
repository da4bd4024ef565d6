//! Looking at each path again: noticing that a disk has gone, has returned, or was swapped.
//!
//! Only a directory that is empty, or that carries this pool's marker, is ever written to.

use std::collections::BTreeMap;
use std::io;
use std::path::{Path, PathBuf};
use std::time::{Duration, Instant};

use super::label::Standing;
use super::probe::{self, Probe, Sight};
use super::{Access, DiskId, DiskRole, Pool};
use crate::disk::{Caching, Lock, Pending, Queue};
use crate::error::Result;

/// One look in this many reads the label from the device, to find a disk that died while idle.
const LOOKS_PER_DIRECT_READ: u64 = 60;
/// A slower path is left to answer by the next look.
const PATIENCE: Duration = Duration::from_millis(200);
/// A failed disk's directory stays empty for this many looks before a spare takes its slot.
const LOOKS_BEFORE_SPARE: u32 = 5;

#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Initiative {
    /// The periodic look, which takes no chances.
    Routine,
    /// The owner asked for a repair: waits for slow paths, and mends damaged labels.
    Requested,
}

#[derive(Default)]
pub(super) struct Watcher {
    looks: u64,
    paths: BTreeMap<PathBuf, Watch>,
}

struct Watch {
    queue: Queue,
    pending: Option<Pending<(Probe, Lock)>>,
    /// The epoch in which the pending look began. What it saw is void in any other.
    began_in: u64,
    looks_empty: u32,
    looks_absent: u32,
    returns: u32,
    next_return: Instant,
}

impl Pool {
    /// Looks at every path once, and acts on what is there.
    pub(crate) fn watch(&self, initiative: Initiative) -> Result<()> {
        let mut watcher = self.watcher.lock();
        watcher.looks += 1;
        let direct =
            initiative == Initiative::Requested || watcher.looks.is_multiple_of(LOOKS_PER_DIRECT_READ);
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
        let vacancies: Vec<_> =
            found.into_iter().filter_map(|(path, seen)| self.check_member(path, seen)).collect();
        let settled =
            if self.access == Access::ReadWrite && !self.is_settled() { self.settle() } else { Ok(()) };
        let mut result = Ok(());
        for (path, seen) in vacancies {
            let watch = watcher.paths.get_mut(&path).expect("each path that was looked at is watched");
            result = result.and(self.fill_vacancy(&path, seen, watch, initiative));
        }
        result.and(settled.or_else(|_| self.settle()))
    }

    fn new_watch(&self) -> Watch {
        let queue = Queue::new(&*self.host, 1, self.timeout);
        Watch {
            queue,
            pending: None,
            began_in: 0,
            looks_empty: 0,
            looks_absent: 0,
            returns: 0,
            next_return: Instant::now(),
        }
    }

    fn look(&self, queue: &Queue, path: &Path, caching: Caching) -> Pending<(Probe, Lock)> {
        let (host, path, id) = (self.host.clone(), path.to_owned(), self.id);
        queue.submit(move |_| {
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
    ) -> Option<(PathBuf, io::Result<Probe>)> {
        let lock = seen.as_ref().map_or(Lock::Unsupported, |(_, lock)| *lock);
        let seen = seen.map(|(probe, _)| probe);
        let trouble = self.describe(&path, &seen);
        self.set_trouble(&path, trouble.clone());
        let here = self.state.read().attached.values().find(|m| m.path == path && !m.is_detached()).cloned();
        let Some(member) = here else { return Some((path, seen)) };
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
        let found = member.read(|io| crate::disk::twin::read(&**io, probe::LABEL, Caching::Direct)).wait();
        if self.access == Access::ReadWrite && !found.is_ok_and(|found| found.whole) {
            member.note_bad_blocks(1);
            self.state.write().interrupted = true;
        }
    }

    fn fill_vacancy(
        &self,
        path: &Path,
        seen: io::Result<Probe>,
        watch: &mut Watch,
        initiative: Initiative,
    ) -> Result<()> {
        let requested = initiative == Initiative::Requested;
        let membership = self.membership();
        let slot =
            self.state.read().layout().into_iter().find(|(site, _)| site == path).and_then(|(_, slot)| slot);
        let slot = slot.filter(|slot| self.writer(*slot).is_none() && !membership.slots[*slot].offline);
        let is_blank = seen.as_ref().is_ok_and(|probe| self.is_blank(probe));
        watch.looks_empty = if is_blank { watch.looks_empty + 1 } else { 0 };
        watch.looks_absent = if slot.is_some() { watch.looks_absent + 1 } else { 0 };
        let healthy_label = self.describe(path, &seen).is_none();
        let returning = |disk: DiskId| {
            let slot = membership.slot_of(disk).map(|slot| (slot, &membership.slots[slot]));
            slot.is_some_and(|(number, slot)| {
                !slot.offline && slot.standing != Standing::Vacant && self.writer(number).is_none()
            })
        };
        if let Ok(probe) = seen {
            match probe.sight.clone() {
                // A directory that is still being emptied looks blank too, so wait for a second look.
                _ if is_blank && (requested || watch.looks_empty > 1) => {
                    if let Some(slot) =
                        slot.filter(|slot| self.state.read().may_adopt(*slot, path, probe.mount_depth))
                    {
                        return self.adopt(slot, path, probe, super::epoch::Consent::Quorum);
                    }
                }
                Sight::Labelled { label, .. } if healthy_label && returning(label.disk) => {
                    if requested || Instant::now() >= watch.next_return {
                        // A disk that keeps failing gets ever fewer chances.
                        watch.next_return = Instant::now() + Duration::from_secs(1 << watch.returns.min(11));
                        watch.returns += 1;
                        drop(probe);
                        return self.take_back(path, label.disk);
                    }
                    if watch.returns < 3 {
                        return Ok(());
                    }
                }
                Sight::Unlabelled { pool, disk } if requested && pool == self.id && returning(disk) => {
                    drop(probe);
                    return self.take_back(path, disk);
                }
                _ => {}
            }
        }
        match slot {
            Some(slot) if requested || watch.looks_absent >= LOOKS_BEFORE_SPARE => self.use_spare(slot),
            _ => Ok(()),
        }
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
