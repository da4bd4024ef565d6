//! Taking back a disk that the pool was not looking for: one that is offline, or has come back at another path.
//!
//! None of this needs a quorum beforehand, since the disk may be the one that makes it.

use std::path::{Path, PathBuf};
use std::sync::Arc;

use super::create::check_apart;
use super::probe::{Probe, Sight};
use super::{DiskId, Initiative, Pool, Site};
use crate::disk::Lock;
use crate::error::{Error, Result};

impl Pool {
    /// The member that a directory says it is.
    pub(super) fn member_in(&self, probe: &Probe) -> Option<(usize, DiskId)> {
        let disk = match &probe.sight {
            Sight::Labelled { label, .. } if label.pool == self.id => label.disk,
            Sight::Unlabelled { pool, disk } if *pool == self.id => *disk,
            _ => return None,
        };
        Some((self.membership().slot_of(disk)?, disk))
    }

    /// Whether a path that is not the pool's holds a member that the pool lacks.
    pub(crate) fn has_moved_to(&self, path: &Path) -> bool {
        let found = || self.member_in(&self.probe_now(path).ok()?);
        self.slot_at(path).is_err() && found().is_some_and(|(slot, _)| self.writer(slot).is_none())
    }

    /// Takes back the member at `path`, and looks for it there from now on.
    pub(crate) fn bring_online(&self, path: &Path) -> Result<()> {
        self.check_access()?;
        // The disk may still be in hand under its old path.
        let _ = self.watch(Initiative::Requested).inspect_err(|error| log::debug!("{error}"));
        let watcher = self.watcher.lock();
        let path = &self.spelling_of(path);
        let seen = self.probe_now(path);
        let Some((slot, disk)) = seen.as_ref().ok().and_then(|probe| self.member_in(probe)) else {
            let trouble = self.describe(path, &seen).map(|(_, cause)| cause).unwrap_or_default();
            drop((seen, watcher));
            return self.look_again_at(path, trouble);
        };
        let original = self.reader(disk).filter(|original| original.path != *path);
        if let Some(original) = original {
            return Err(Error::Usage(format!(
                "{}: it is a copy of {old}, which is in use; run `pbfs offline {old}` first",
                path.display(),
                old = original.path.display()
            )));
        }
        if self.state.read().is_present(slot) {
            return Ok(());
        }
        let is_labelled = seen.as_ref().is_ok_and(|probe| matches!(probe.sight, Sight::Labelled { .. }));
        if let Some((_, cause)) = self.describe(path, &seen).filter(|_| is_labelled) {
            return Err(Error::Disk { path: path.clone(), cause });
        }
        drop(seen);
        let others = self.writers().into_iter().map(|(_, member)| member.path.clone());
        check_apart(&others.chain([path.clone()]).collect::<Vec<_>>())?;
        self.expect_at(slot, path);
        self.post_spares(&watcher.spares);
        let taken = self.take_back(path, disk);
        drop(watcher);
        let taken = taken.and_then(|()| self.settle());
        if !self.state.read().is_present(slot) {
            return taken.and(Err(Error::Locked(path.clone())));
        }
        if self.check_quorum().is_ok() { taken } else { Ok(()) }
    }

    /// A path as the pool spells it, if it is one of the pool's.
    fn spelling_of(&self, path: &Path) -> PathBuf {
        let slot = self.slot_at(path).ok();
        let layout = self.state.read().layout();
        layout.into_iter().find(|row| slot.is_some() && row.1 == slot).map_or(path.to_owned(), |row| row.0)
    }

    /// For a path with no member in it: ends its disk's time offline, so that an empty directory can take its place.
    fn look_again_at(&self, path: &Path, trouble: String) -> Result<()> {
        let slot = self
            .slot_at(path)
            .map_err(|_| Error::Usage(format!("{}: not a disk of this pool: {trouble}", path.display())))?;
        if self.membership().slots[slot].offline {
            self.change(|membership| membership.slots[slot].offline = false)?;
            self.watch(Initiative::Requested)?;
        }
        if self.writer(slot).is_some() {
            return Ok(());
        }
        let status = self.disk_statuses().into_iter().find(|disk| Path::new(&disk.path) == path);
        Err(Error::Disk {
            path: path.to_owned(),
            cause: status.and_then(|disk| disk.note).unwrap_or(trouble),
        })
    }

    /// Gives a slot's line in the pool file to `path`, and ends its time offline. The next epoch records both.
    fn expect_at(&self, slot: usize, path: &Path) {
        let _no_change_under_way = self.transition.lock();
        let mut state = self.state.write();
        let old = state.layout().into_iter().find(|row| row.1 == Some(slot)).map(|row| row.0);
        let line = |path: &Path| state.sites.iter().position(|site| site.path == path);
        let site = Site { path: path.to_owned(), trouble: None };
        match line(path).or(old.as_deref().and_then(line)) {
            Some(at) => state.sites[at] = site,
            None => state.sites.push(site),
        }
        state.spares.retain(|spare| spare != path);
        Arc::make_mut(&mut state.membership).slots[slot].offline = false;
        state.interrupted = true;
    }

    /// Takes the offline disks in hand, for a pool that cannot be opened without them. It writes nothing.
    pub(crate) fn recall_offline_disks(&self) {
        for path in self.paths() {
            let seen = self.probe_now(&path);
            let is_in_order = self.describe(&path, &seen).is_none();
            let Some(probe) = seen.ok().filter(|_| is_in_order) else { continue };
            let found = self.member_in(&probe).filter(|(slot, _)| self.membership().slots[*slot].offline);
            let Some((slot, disk)) = found else { continue };
            if probe.directory.lock().is_ok_and(|lock| lock != Lock::Busy) {
                log::warn!("{}: this disk is offline, but the pool needs it, so it is used", path.display());
                let member = self.member(disk, &path, probe);
                self.expect_at(slot, &path);
                self.state.write().attached.insert(disk, member);
            }
        }
    }
}
