//! Describing the disks to their owner. Nothing here does I/O or decides anything.

use std::io;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::sync::atomic::Ordering::SeqCst;

use serde::{Deserialize, Serialize};

use super::label::Standing;
use super::probe::{Probe, Sight};
use super::{Kind, Member, Pool, State, quorum, reserve};
use crate::error::at;

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub(crate) enum DiskState {
    Online,
    Missing,
    Stale,
    Failed,
    Rebuilding,
}

/// What a path is to the pool, whatever the state of the disk there.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub(crate) enum DiskRole {
    Member,
    /// Left alone at its owner's wish.
    Offline,
    /// Being emptied for removal.
    Leaving,
    /// A member that the pool file does not list.
    Unlisted,
    /// In the pool file, but not in the pool.
    Stranger,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub(crate) struct DiskStatus {
    pub path: String,
    pub state: DiskState,
    pub role: DiskRole,
    pub read_errors: u64,
    pub write_errors: u64,
    pub checksum_errors: u64,
    /// Whether it holds a copy of the metadata.
    pub metadata: bool,
    pub total_bytes: u64,
    pub free_bytes: u64,
    pub note: Option<String>,
}

impl DiskStatus {
    pub(crate) fn unknown(path: &Path) -> DiskStatus {
        DiskStatus {
            path: path.to_string_lossy().into_owned(),
            state: DiskState::Missing,
            role: DiskRole::Member,
            read_errors: 0,
            write_errors: 0,
            checksum_errors: 0,
            metadata: false,
            total_bytes: 0,
            free_bytes: 0,
            note: None,
        }
    }
}

impl State {
    /// Each path with the slot that it stands for, then the slots that no path is left for.
    pub(super) fn layout(&self) -> Vec<(PathBuf, Option<usize>)> {
        let mut rows: Vec<(PathBuf, Option<usize>)> =
            self.sites.iter().map(|site| (site.path.clone(), None)).collect();
        let mut left: Vec<usize> = self.membership.occupied().map(|(number, _)| number).collect();
        let slots = &self.membership.slots;
        let is_at = |slot: usize, path: &Path| {
            self.attached
                .get(&slots[slot].disk)
                .is_some_and(|member| member.path == path && member.is_readable())
        };
        let was_at = |slot: usize, path: &Path| slots[slot].path() == path;
        for fits in [&is_at as &dyn Fn(usize, &Path) -> bool, &was_at, &|_, _| true] {
            for (path, slot) in rows.iter_mut().filter(|(_, slot)| slot.is_none()) {
                *slot = left.iter().position(|slot| fits(*slot, path)).map(|at| left.remove(at));
            }
        }
        rows.extend(left.into_iter().map(|slot| (slots[slot].path().to_owned(), Some(slot))));
        rows
    }

    /// Whether an empty directory may take a slot unasked: it must sit on a mount as the old one did.
    pub(super) fn may_adopt(&self, slot: usize, path: &Path, mount_depth: u8) -> bool {
        let slot = &self.membership.slots[slot];
        mount_depth == 0 || (slot.path() == path && mount_depth <= slot.mount_depth)
    }
}

/// Names the other disks on a member's filesystem. Where all are on one, that is plainly the owner's wish.
fn sharing(member: &Member, disks: &[(usize, Arc<Member>)]) -> Option<String> {
    let shares =
        |other: &&Arc<Member>| other.id != member.id && other.space().filesystem == member.space().filesystem;
    let others: Vec<&Path> =
        disks.iter().map(|(_, other)| other).filter(shares).map(|other| &*other.path).collect();
    (1..disks.len().saturating_sub(1)).contains(&others.len()).then(|| {
        format!(
            "it is on the same filesystem as {}, so one failing disk takes them all",
            quorum::list(others)
        )
    })
}

impl Pool {
    /// Why what is at a path is not a member in good order, if it is not.
    pub(super) fn describe(&self, path: &Path, probe: &io::Result<Probe>) -> Option<(DiskState, String)> {
        let failed = |cause: &str| Some((DiskState::Failed, cause.to_owned()));
        let probe = match probe {
            Ok(probe) => probe,
            Err(error) if error.kind() == io::ErrorKind::NotFound => {
                return Some((DiskState::Missing, "the directory does not exist".into()));
            }
            Err(error) => return failed(&error.to_string()),
        };
        let state = self.state.read();
        let repair = format!("`pbfs-repair {}`", path.display());
        let disk = match &probe.sight {
            Sight::Labelled { label, .. } if label.pool == self.id => label.disk,
            Sight::Unlabelled { pool, disk } if *pool == self.id => *disk,
            Sight::Labelled { .. } | Sight::Unlabelled { .. } | Sight::Newer { .. } => {
                return failed("this disk belongs to another pool, and is left untouched");
            }
            Sight::Occupied(name) => {
                return failed(&format!(
                    "it has no label and holds other files, such as {name:?}; it is left untouched"
                ));
            }
            Sight::Empty => {
                let slot =
                    state.layout().into_iter().find(|(site, _)| site == path).and_then(|(_, slot)| slot);
                let cause = match slot {
                    Some(slot) if !state.may_adopt(slot, path, probe.mount_depth) => format!(
                        "the directory is empty and looks unmounted; mount its disk, or run {repair} to fill it anyway"
                    ),
                    _ => "the directory is empty".into(),
                };
                return Some((DiskState::Missing, cause));
            }
        };
        if let Some(original) =
            state.attached.get(&disk).filter(|member| member.path != path && member.is_readable())
        {
            return failed(&format!("it is a copy of {}, and is left untouched", original.path.display()));
        }
        match &probe.sight {
            _ if state.membership.slot_of(disk).is_none() => failed(
                "this disk was replaced or removed; once the pool is healthy, it can be emptied and used again",
            ),
            Sight::Labelled { label, .. }
                if label.membership.epoch() > state.membership.epoch()
                    || quorum::has_diverged(label, &state.membership) =>
            {
                failed(
                    "it was used apart from the other disks and holds another history; it is left untouched",
                )
            }
            Sight::Labelled { .. } => None,
            _ => failed(&format!("its label is damaged; run {repair}")),
        }
    }

    pub(super) fn set_trouble(&self, path: &Path, trouble: Option<(DiskState, String)>) {
        if let Some(site) = self.state.write().sites.iter_mut().find(|site| site.path == path) {
            site.trouble = trouble;
        }
    }

    pub(crate) fn disk_statuses(&self) -> Vec<DiskStatus> {
        let writers = self.writers();
        let state = self.state.read();
        let describe = |(path, slot): (PathBuf, Option<usize>)| {
            let mut status = DiskStatus::unknown(&path);
            let trouble =
                state.sites.iter().find(|site| site.path == path).and_then(|site| site.trouble.clone());
            let Some(slot) = slot.map(|slot| &state.membership.slots[slot]) else {
                status.note = Some("it is not a disk of the pool; take it out of the pool file".into());
                status.role = DiskRole::Stranger;
                return status;
            };
            status.role = match () {
                () if slot.draining => DiskRole::Leaving,
                () if state.sites.iter().all(|site| site.path != path) => DiskRole::Unlisted,
                () if slot.offline => DiskRole::Offline,
                () => DiskRole::Member,
            };
            let counters = self.counters(slot.disk);
            status.read_errors = counters.read_errors.load(SeqCst);
            status.write_errors = counters.write_errors.load(SeqCst);
            status.checksum_errors = counters.checksum_errors.load(SeqCst);
            let member = state.attached.get(&slot.disk);
            let failure = member.and_then(|member| member.failure.get().cloned());
            (status.state, status.note) = match (member, failure, trouble) {
                _ if slot.offline => {
                    (DiskState::Missing, Some(format!("it is offline; run `pbfs online {}`", path.display())))
                }
                (Some(member), None, _) if member.is_set_aside() => {
                    (DiskState::Stale, Some("it is slow to answer".into()))
                }
                (Some(member), None, _) => {
                    status.total_bytes = member.space().total_bytes;
                    status.free_bytes = member.space().free_bytes;
                    status.metadata = slot.replica;
                    let note = slot.draining.then(|| "it is being removed".to_owned());
                    let note = note.or_else(|| member.is_slow().then(|| "it is slow to answer".to_owned()));
                    let note = note.or_else(|| reserve::shortage(member, &writers));
                    let note = note.or_else(|| sharing(member, &writers));
                    match slot.standing {
                        Standing::Current => (DiskState::Online, note),
                        Standing::Rebuilding => (DiskState::Rebuilding, note),
                        _ => (DiskState::Stale, Some("it has missed writes, and must catch up".into())),
                    }
                }
                (_, _, Some((state, cause))) => (state, Some(cause)),
                (_, Some(cause), None) => (DiskState::Failed, Some(cause)),
                (None, None, None) => (DiskState::Missing, Some("the pool file does not list it".into())),
            };
            status
        };
        state.layout().into_iter().map(describe).collect()
    }

    /// What is wrong with the disks that are there but have failed, if there are any.
    pub(super) fn causes_of_failure(&self) -> Option<String> {
        let failed = self.disk_statuses().into_iter().filter(|disk| disk.state == DiskState::Failed);
        let causes: Vec<String> =
            failed.filter_map(|disk| Some(at(Path::new(&disk.path), &disk.note?))).collect();
        (!causes.is_empty()).then(|| causes.join(". "))
    }

    /// Raises an alert for each disk that the pool has to do without, and logs why it takes no data.
    pub(crate) fn report_absences(&self) {
        for disk in self.disk_statuses() {
            if let (DiskState::Missing | DiskState::Failed, Some(note)) = (disk.state, &disk.note) {
                self.events.of_disk(Kind::DISK_MISSING, Path::new(&disk.path), note);
            }
        }
        self.shortage().inspect(|shortage| log::warn!("{shortage}"));
    }

    /// How many slots lack a working disk, and how many more have one that is still rebuilding.
    pub(crate) fn shortfall(&self) -> (usize, usize) {
        let state = self.state.read();
        let slots = || state.membership.occupied();
        let absent = slots().filter(|(number, _)| state.writer(*number).is_none()).count();
        let behind = |(number, slot): &(usize, &super::label::Slot)| {
            slot.standing == Standing::Rebuilding && state.writer(*number).is_some()
        };
        (absent, slots().filter(behind).count())
    }
}
