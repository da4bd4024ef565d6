//! The next step for a pool's owner, decided from its status alone.
//!
//! Invariant: no step is refused in favour of an earlier one. So whoever follows them reaches a healthy pool with
//! nothing unfinished, unless a step asks for a disk, or for room, that they do not have.

use std::path::PathBuf;

use super::report::{PoolState, Status};
use crate::maintenance::scheduler::JobKind;
use crate::pool::{DiskRole, DiskState, DiskStatus, SpareState};

#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) enum Advice {
    /// Put this member in the pool file, and mount again.
    List(PathBuf),
    /// Too many disks are gone: bring them back, or `pbfs export`.
    BringBackOrExport,
    /// A read-only mount repairs nothing.
    LeaveReadOnlyMount,
    /// Bring the disk back, or put an empty one there and run `pbfs-repair` on it.
    ReplaceOrBringBack {
        disk: PathBuf,
        /// The way on with neither, if there is one: [`Advice::Repair`], [`Advice::Online`] or [`Advice::Add`].
        failing_that: Option<Box<Advice>>,
    },
    /// `pbfs online`.
    Online(PathBuf),
    /// Restore or delete the files that `pbfs scrub` names.
    RestoreFiles,
    /// Free space on this disk, and then `pbfs-repair`.
    MakeRoom(PathBuf),
    /// A change of shape is running.
    Wait,
    /// A rebuild is running, which `pbfs-repair` would wait for.
    WaitForRebuild,
    /// This disk is slow. It will catch up once it answers, or else be failed.
    WaitForDisk(PathBuf),
    /// `pbfs-repair`.
    Repair,
    /// `pbfs remove`, to finish a removal.
    Remove(PathBuf),
    /// `pbfs reshape`, to finish one.
    Reshape,
    /// `pbfs add` on a member, to finish an addition or to call off its removal.
    Add(PathBuf),
    /// Take this path out of the pool file.
    Unlist(PathBuf),
    /// This spare would not serve.
    MendSpare(PathBuf),
    Nothing,
}

fn path(disk: &DiskStatus) -> PathBuf {
    PathBuf::from(&disk.path)
}

fn is_working(disk: &DiskStatus) -> bool {
    !matches!(disk.state, DiskState::Missing | DiskState::Failed)
}

impl Status {
    pub(crate) fn advice(&self) -> Advice {
        let members = || self.with_role(DiskRole::Member);
        let offline = self.with_role(DiskRole::Offline).next();
        let is_changing = self.job.as_ref().is_some_and(|job| job.name != JobKind::Compaction.name());
        let is_ailing = matches!(self.state, PoolState::Degraded | PoolState::Rebuilding);
        let unfinished = self.unfinished();
        let absent = |metadata_only: bool| {
            members().find(|disk| !is_working(disk) && disk.metadata_only == metadata_only)
        };
        match self.state {
            _ if let Some(disk) = self.with_role(DiskRole::Unlisted).next() => Advice::List(path(disk)),
            PoolState::Failed => match offline.filter(|_| !self.mounted_ro && self.total_bytes > 0) {
                Some(disk) => Advice::Online(path(disk)),
                None => Advice::BringBackOrExport,
            },
            _ if is_ailing && self.mounted_ro => Advice::LeaveReadOnlyMount,
            _ if let Some(disk) = absent(false) => Advice::ReplaceOrBringBack {
                disk: path(disk),
                failing_that: self.without_a_replacement().map(Box::new),
            },
            _ if let Some(disk) = offline => Advice::Online(path(disk)),
            _ if let Some(disk) = self.disks.iter().find(|disk| disk.set_aside) => {
                Advice::WaitForDisk(path(disk))
            }
            _ if self.damaged_segments > 0 => Advice::RestoreFiles,
            _ if unfinished.is_some() && is_changing => Advice::Wait,
            PoolState::Rebuilding if self.job.is_some() => Advice::WaitForRebuild,
            _ if let Some(disk) = self.full_disk.as_ref().filter(|_| is_ailing || unfinished.is_some()) => {
                Advice::MakeRoom(disk.into())
            }
            // Redundancy comes before a change of shape, which may take days.
            _ if members().any(|disk| is_working(disk) && disk.state != DiskState::Online) => Advice::Repair,
            _ if let Some(disk) = absent(true) => {
                Advice::ReplaceOrBringBack { disk: path(disk), failing_that: Some(Box::new(Advice::Repair)) }
            }
            _ if let Some(step) = unfinished => step,
            _ if is_ailing => Advice::Repair,
            _ if let Some(disk) = self.with_role(DiskRole::Stranger).next() => Advice::Unlist(path(disk)),
            _ if let Some(spare) = self.spares.iter().find(|spare| spare.state != SpareState::Ready) => {
                Advice::MendSpare(PathBuf::from(&spare.path))
            }
            _ => Advice::Nothing,
        }
    }

    pub(crate) fn has_a_spare(&self) -> bool {
        self.spares.iter().any(|spare| spare.state == SpareState::Ready)
    }

    fn with_role(&self, role: DiskRole) -> impl DoubleEndedIterator<Item = &DiskStatus> {
        self.disks.iter().filter(move |disk| disk.role == role)
    }

    /// The command that finishes a change of shape.
    fn unfinished(&self) -> Option<Advice> {
        // A disk that is added goes to the end of the list.
        match (
            self.with_role(DiskRole::Leaving).next(),
            self.with_role(DiskRole::Member).rfind(|disk| !disk.metadata_only),
        ) {
            (Some(disk), _) => Some(Advice::Remove(path(disk))),
            _ if self.reshaping => Some(Advice::Reshape),
            (_, Some(disk)) if self.rebalancing => Some(Advice::Add(path(disk))),
            _ => None,
        }
    }

    /// The first step towards rebuilding onto a spare, or onto the disks that are left if there are enough of them.
    fn without_a_replacement(&self) -> Option<Advice> {
        let working = |role| self.with_role(role).filter(|disk| is_working(disk) && !disk.metadata_only);
        let lacking = (self.data + self.parity).saturating_sub(working(DiskRole::Member).count());
        let offline = self
            .with_role(DiskRole::Offline)
            .filter(|disk| !disk.metadata_only)
            .map(|disk| Advice::Online(path(disk)));
        let leaving = working(DiskRole::Leaving).map(|disk| Advice::Add(path(disk)));
        let recalls: Vec<Advice> = offline.chain(leaving).collect();
        match lacking {
            _ if self.writable && self.has_a_spare() => Some(Advice::Repair),
            0 => Some(Advice::Repair),
            _ => recalls.first().filter(|_| recalls.len() >= lacking).cloned(),
        }
    }
}
