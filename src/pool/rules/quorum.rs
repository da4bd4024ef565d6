//! Decisions about labels: which pool these disks are, which membership is the truth, and
//! whether enough of it is present to read or to write.
//!
//! A write is acknowledged only in an epoch that more than r disks have confirmed, and a pool opens
//! only with at most r missing. So the disks at hand always include a witness of the last write. Metadata
//! disks are left out of both counts.

use std::collections::BTreeMap;
use std::path::Path;

use crate::error::{Error, Result};
use crate::pool::label::{DiskId, Label, Membership, PoolId, Standing};

pub(crate) fn list<'a>(paths: impl IntoIterator<Item = &'a Path>) -> String {
    paths.into_iter().map(|path| path.display().to_string()).collect::<Vec<_>>().join(", ")
}

/// The pool that most of the labels belong to, and its newest membership.
pub(crate) fn decide(labels: &[(&Path, &Label)]) -> Result<(PoolId, Membership)> {
    let mut pools: BTreeMap<PoolId, Vec<(&Path, &Label)>> = BTreeMap::new();
    for (path, label) in labels {
        pools.entry(label.pool).or_default().push((path, label));
    }
    let mut pools: Vec<_> = pools.into_values().collect();
    pools.sort_by_key(|disks| std::cmp::Reverse(disks.len()));
    let paths = |disks: &[(&Path, &Label)]| list(disks.iter().map(|(path, _)| *path));
    let ours = match &pools[..] {
        [first, second, ..] if first.len() == second.len() => {
            return Err(Error::Unavailable(format!(
                "the disks belong to different pools: {} to one, and {} to another; list only one pool's disks",
                paths(first),
                paths(second)
            )));
        }
        [first, ..] => first,
        [] => {
            let advice = "mount the pool's disks, or make a new pool with `pbfs create`";
            return Err(Error::Unavailable(format!("none of the directories has a pbfs label; {advice}")));
        }
    };
    let newest = ours.iter().fold(ours[0].1, |newest, (_, label)| {
        if label.membership.epoch() > newest.membership.epoch() { label } else { newest }
    });
    let (parted, agreed): (Vec<_>, Vec<_>) =
        ours.iter().copied().partition(|(_, label)| has_diverged(label, &newest.membership));
    if !parted.is_empty() {
        return Err(Error::Unavailable(format!(
            "the pool has two histories, because its disks were used apart: one is on {}, the other on {}; \
             take away the disks of the one that you do not want",
            paths(&agreed),
            paths(&parted)
        )));
    }
    Ok((newest.pool, newest.membership.clone()))
}

/// Whether a disk may hold acknowledged writes that `truth` knows nothing of.
pub(crate) fn has_diverged(label: &Label, truth: &Membership) -> bool {
    let mark = label.membership.mark();
    if !truth.forks.starts_with(&label.membership.forks) {
        return true;
    }
    // An unknown epoch on a stale disk is one that was cut short, and acknowledged nothing.
    let trusted = truth.slot_of(label.disk).is_some_and(|slot| truth.slots[slot].takes_writes());
    let remembered = truth.history.first().is_some_and(|oldest| oldest.epoch <= mark.epoch);
    trusted && remembered && !truth.history.contains(&mark)
}

/// Whether a disk is an old copy of itself. A lower epoch alone proves nothing, since an epoch may
/// have been cut short, but every member has at least promised it.
fn was_rolled_back(label: &Label, truth: &Membership) -> bool {
    label.promised < truth.epoch()
}

/// The paths of the originals among a pool's labels. Marks as stale each that is an old copy of itself.
///
/// Of several directories with one label, the original is the newest, or else the one that is where the disk
/// was last seen.
pub(crate) fn originals<'a>(labels: &[(&'a Path, &Label)], membership: &mut Membership) -> Vec<&'a Path> {
    let mut best: BTreeMap<DiskId, (_, &Path, &Label)> = BTreeMap::new();
    for (path, label) in labels {
        let at_home =
            membership.slot_of(label.disk).is_some_and(|slot| membership.slots[slot].path() == *path);
        let rank = (label.promised, at_home);
        if best.get(&label.disk).is_none_or(|(other, ..)| *other < rank) {
            best.insert(label.disk, (rank, path, label));
        }
    }
    for (_, _, label) in best.values() {
        if let Some(slot) = membership.slot_of(label.disk).filter(|_| was_rolled_back(label, membership)) {
            (membership.slots[slot].standing, membership.slots[slot].replica) = (Standing::Stale, false);
        }
    }
    best.values().map(|(_, path, _)| *path).collect()
}

pub(crate) fn check_readable(membership: &Membership, present: impl Fn(usize) -> bool) -> Result<()> {
    let missing: Vec<&Path> = membership
        .data_slots()
        .filter(|(number, _)| !present(*number))
        .map(|(_, slot)| slot.path())
        .collect();
    if missing.len() > membership.tolerance.into() {
        return Err(Error::Unavailable(format!(
            "{} disks are missing or failed ({}), and the pool can do without only {}; bring them back, \
             or save what is left with `pbfs export`",
            missing.len(),
            list(missing),
            membership.tolerance
        )));
    }
    if !membership.occupied().any(|(number, slot)| slot.replica && present(number)) {
        let replicas = membership.slots.iter().filter(|slot| slot.replica).map(|slot| slot.path());
        let otherwise =
            if membership.keeps_backup() { ", or if they are lost use `pbfs import --metadata`" } else { "" };
        return Err(Error::Unavailable(format!(
            "no current copy of the metadata is present; bring back one of {}{otherwise}",
            list(replicas)
        )));
    }
    Ok(())
}

pub(crate) fn check_writable(membership: &Membership, present: impl Fn(usize) -> bool) -> Result<()> {
    check_readable(membership, &present)?;
    let count = membership.data_slots().filter(|(number, _)| present(*number)).count();
    if count <= membership.tolerance.into() {
        return Err(Error::ReadOnly(format!(
            "the pool is read-only, because writing needs more than {} disks and {count} are present; \
             bring one back, or replace one with `pbfs-repair DIR`",
            membership.tolerance
        )));
    }
    Ok(())
}
