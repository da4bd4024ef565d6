//! What a look at a path shows, and what that means for the pool.

use std::io;
use std::path::Path;

use super::quorum;
use super::roll::{InHand, Roll, Trouble};
use crate::disk::{Lock, Space};
use crate::pool::disk_status::{DiskState, SpareState, size};
use crate::pool::label::{DiskId, Label, PoolId};

#[derive(Clone, Debug, PartialEq, Eq)]
pub(in crate::pool) enum Sight {
    Labelled {
        label: Label,
        both_copies: bool,
    },
    /// No label is intact, but the marker's name says whose disk this is.
    Unlabelled {
        pool: PoolId,
        disk: DiskId,
    },
    Newer {
        format: u32,
        features: u64,
    },
    Empty,
    /// Holds something that is not ours. The name is an example.
    Occupied(String),
}

impl Sight {
    /// Which disk of a pool this is, or was.
    pub fn disk_of(&self, ours: PoolId) -> Option<DiskId> {
        match self {
            Sight::Labelled { label, .. } if label.pool == ours => Some(label.disk),
            Sight::Unlabelled { pool, disk } if *pool == ours => Some(*disk),
            _ => None,
        }
    }

    pub fn label(&self) -> Option<&Label> {
        match self {
            Sight::Labelled { label, .. } => Some(label),
            _ => None,
        }
    }
}

/// A directory, as one look found it.
pub(in crate::pool) struct Found {
    pub sight: Sight,
    pub space: Space,
    pub mount_depth: u8,
    /// Whether any shard or metadata was ever put here.
    pub has_contents: bool,
}

pub(in crate::pool) type Seen<'a> = Result<&'a Found, &'a io::Error>;

/// Why a spare would not serve.
pub(in crate::pool) type SpareTrouble = Option<(SpareState, String)>;

/// The slot of the member that a directory says it is.
pub(in crate::pool) fn member_in(roll: &Roll<impl InHand>, found: &Found) -> Option<(usize, DiskId)> {
    let disk = found.sight.disk_of(roll.pool)?;
    Some((roll.membership().slot_of(disk)?, disk))
}

/// Whether a directory is empty, or holds only the start of an adoption that was cut short.
pub(in crate::pool) fn is_blank(roll: &Roll<impl InHand>, found: &Found) -> bool {
    let is_no_member = |disk: DiskId| roll.membership().slot_of(disk).is_none();
    found.sight == Sight::Empty
        || !found.has_contents && found.sight.disk_of(roll.pool).is_some_and(is_no_member)
}

/// Why what is at a path is not a member in good order, if it is not.
pub(in crate::pool) fn of_path(roll: &Roll<impl InHand>, path: &Path, seen: Seen) -> Trouble {
    let failed = |cause: &str| Some((DiskState::Failed, cause.to_owned()));
    let missing = |cause: &str| Some((DiskState::Missing, cause.to_owned()));
    let found = match seen {
        Ok(found) => found,
        Err(error) if error.kind() == io::ErrorKind::NotFound => {
            return missing("the directory does not exist");
        }
        Err(error) => return failed(&error.to_string()),
    };
    let (membership, repair) = (roll.membership(), format!("`pbfs-repair {}`", path.display()));
    let Some(disk) = found.sight.disk_of(roll.pool) else {
        return match &found.sight {
            Sight::Occupied(name) => failed(&format!(
                "it has no label and holds other files, such as {name:?}; it is left untouched"
            )),
            Sight::Empty => match roll.slot_at(path) {
                Some(slot) if !roll.may_adopt(slot, path, found.mount_depth) => missing(&format!(
                    "the directory is empty and looks unmounted; mount its disk, or run {repair} to fill it anyway"
                )),
                _ => missing("the directory is empty"),
            },
            _ => failed("this disk belongs to another pool, and is left untouched"),
        };
    };
    if let Some(original) = roll.held(disk).filter(|held| held.path() != path && held.can_be_read()) {
        return failed(&format!("it is a copy of {}, and is left untouched", original.path().display()));
    }
    let is_apart = |label: &Label| {
        label.membership.epoch() > membership.epoch() || quorum::has_diverged(label, membership)
    };
    match found.sight.label() {
        _ if membership.slot_of(disk).is_none() => failed(
            "this disk was replaced or removed; once the pool is healthy, it can be emptied and used again",
        ),
        Some(label) if is_apart(label) => {
            failed("it was used apart from the other disks and holds another history; it is left untouched")
        }
        Some(_) => None,
        None => failed(&format!("its label is damaged; run {repair}")),
    }
}

/// What to do with the member that is in hand at a path.
#[derive(Debug, Default, PartialEq, Eq)]
pub(in crate::pool) struct Verdict {
    pub fail: Option<String>,
    /// It is no longer at its path, so its directory is let go.
    pub detach: bool,
    /// One copy of its label looked bad.
    pub check_label: bool,
}

/// `lock` is what the look got when it tried the directory's lock, and `trouble` is from [`of_path`].
pub(in crate::pool) fn of_member(
    member: DiskId,
    has_hung: bool,
    sight: Option<&Sight>,
    lock: Lock,
    trouble: Trouble,
) -> Verdict {
    let (disk, both_copies) = match sight {
        Some(Sight::Labelled { label, both_copies }) => (Some(label.disk), *both_copies),
        Some(Sight::Unlabelled { disk, .. }) => (Some(*disk), true),
        _ => (None, true),
    };
    // We hold the lock on the member's directory. If this one was free, it is another.
    let is_same = disk == Some(member) && lock != Lock::Acquired;
    let fail = match trouble {
        _ if has_hung => Some("it does not answer".into()),
        Some((_, cause)) => Some(cause),
        None => (!is_same).then(|| "another directory has taken its place".into()),
    };
    Verdict { fail, detach: !is_same, check_label: !both_copies }
}

/// Why a spare would not serve, if each disk holds `needed_bytes`.
pub(in crate::pool) fn of_spare(
    roll: &Roll<impl InHand>,
    path: &Path,
    seen: Seen,
    needed_bytes: u64,
) -> SpareTrouble {
    let unusable = |cause: String| Some((SpareState::Unusable, cause));
    let found = match seen {
        Ok(found) => found,
        Err(error) if error.kind() == io::ErrorKind::NotFound => {
            return Some((SpareState::Missing, "the directory does not exist".into()));
        }
        Err(error) => return unusable(error.to_string()),
    };
    if !is_blank(roll, found) {
        return unusable(match (&found.sight, member_in(roll, found)) {
            (_, Some((slot, _))) if roll.writer(slot).is_none() => {
                format!("it is a missing disk of this pool; run `pbfs online {}`", path.display())
            }
            (Sight::Occupied(name), _) => format!("it is not empty: it holds {name:?}"),
            _ => "it is not empty: it is, or was, a disk of a pbfs pool".into(),
        });
    }
    if roll.membership().data_slots().all(|(_, slot)| found.mount_depth > slot.mount_depth) {
        return Some((SpareState::Missing, "the directory looks unmounted; mount its disk".into()));
    }
    if found.space.free_bytes >= needed_bytes {
        return None;
    }
    let (free, needed) = (size(found.space.free_bytes), size(needed_bytes));
    unusable(format!("it is too small: it has {free} free, and each disk holds {needed}"))
}
