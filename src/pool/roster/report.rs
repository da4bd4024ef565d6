//! Describing the disks to their owner. Nothing here does I/O or decides anything.

use std::path::Path;
use std::sync::Arc;
use std::sync::atomic::Ordering::SeqCst;

use super::{Members, Pool};
use crate::error::at;
use crate::pool::rules::quorum;
use crate::pool::{DiskState, DiskStatus, Kind, Member, Standing};

type Writers = [(usize, Arc<Member>)];

/// Names the other disks on a member's filesystem. Where all are on one, that is plainly the owner's wish.
fn sharing(member: &Member, disks: &Writers) -> Option<String> {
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
    pub(crate) fn disk_statuses(&self) -> Vec<DiskStatus> {
        let writers = self.writers();
        self.ask(|roll| {
            roll.layout().iter().map(|(path, slot)| self.describe(roll, &writers, path, *slot)).collect()
        })
    }

    fn describe(&self, roll: &Members, writers: &Writers, path: &Path, slot: Option<usize>) -> DiskStatus {
        let mut status = DiskStatus { role: roll.role(path, slot), ..DiskStatus::unknown(path) };
        let is_given_up = slot.is_some_and(|slot| roll.has_given_up_on(slot));
        let Some(slot) = slot.map(|slot| &roll.membership().slots[slot]) else {
            status.note = Some("it is not a disk of the pool; take it out of the pool file".into());
            return status;
        };
        status.metadata_only = !slot.holds_shards();
        let counters = self.counters(slot.disk);
        status.read_errors = counters.read_errors.load(SeqCst);
        status.write_errors = counters.write_errors.load(SeqCst);
        status.checksum_errors = counters.checksum_errors.load(SeqCst);
        let member = roll.held(slot.disk);
        let failure = member.and_then(|member| member.failure());
        (status.state, status.note) = match (member, failure, roll.trouble(path)) {
            _ if slot.offline => {
                (DiskState::Missing, Some(format!("it is offline; run `pbfs online {}`", path.display())))
            }
            (Some(member), None, _) if member.is_set_aside() => {
                status.set_aside = true;
                (DiskState::Stale, Some("it is slow to answer".into()))
            }
            (Some(member), None, _) => {
                status.total_bytes = member.space().total_bytes;
                status.free_bytes = member.space().free_bytes;
                status.metadata = slot.replica;
                let note = slot.draining.then(|| "it is being removed".to_owned());
                let note = note.or_else(|| member.is_slow().then(|| "it is slow to answer".to_owned()));
                let note = note.or_else(|| member.shortage(writers)).or_else(|| sharing(member, writers));
                match slot.standing {
                    Standing::Current => (DiskState::Online, note),
                    Standing::Rebuilding => (DiskState::Rebuilding, note),
                    _ => (DiskState::Stale, Some("it has missed writes, and must catch up".into())),
                }
            }
            (_, _, Some((state, cause))) => (state, Some(cause)),
            (_, Some(cause), None) => (DiskState::Failed, Some(cause.into())),
            (None, None, None) => (DiskState::Missing, Some("the pool file does not list it".into())),
        };
        if let Some(note) = status.note.as_mut().filter(|_| is_given_up) {
            note.push_str("; its shards are rebuilt on the other disks");
        }
        status
    }

    /// What is wrong with the disks that are there but have failed, if there are any.
    pub(in crate::pool) fn causes_of_failure(&self) -> Option<String> {
        let failed = self.disk_statuses().into_iter().filter(|disk| disk.state == DiskState::Failed);
        let causes: Vec<String> =
            failed.filter_map(|disk| Some(at(Path::new(&disk.path), &disk.note?))).collect();
        (!causes.is_empty()).then(|| causes.join(". "))
    }

    /// Raises an alert for each disk that the pool has to do without.
    pub(crate) fn report_absences(&self) {
        for disk in self.disk_statuses() {
            if let (DiskState::Missing | DiskState::Failed, Some(note)) = (disk.state, &disk.note) {
                self.events.of_disk(Kind::DISK_MISSING, Path::new(&disk.path), note);
            }
        }
    }
}
