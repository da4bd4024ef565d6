//! Opening a pool: looking at every path, and taking in hand the disks that belong to it.

use std::collections::BTreeMap;
use std::io;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use super::label::{DiskId, Epoch, Features, Label, Membership, PoolId};
use super::probe::{self, Probe};
use super::rules::diagnosis::Sight;
use super::rules::quorum;
use super::unlock::unlock;
use super::{Access, Pool, PoolParts, Settings};
use crate::crypto::Cipher;
use crate::disk::{Caching, Lock, Queue};
use crate::error::{Error, Result, at};

/// Looks at all the paths at once. With `lock`, also takes each labelled directory.
pub(super) fn probe_all(settings: &Settings, lock: bool) -> Result<Vec<io::Result<Probe>>> {
    let look = |path: &PathBuf| {
        let (host, path) = (settings.host.clone(), path.clone());
        Queue::new(&settings.host, 1, settings.timeout).submit(move || {
            let first = probe::probe(&*host, &path, Caching::Cached)?;
            if !lock || first.found.sight.label().is_none() {
                return Ok((first, Lock::Unsupported));
            }
            let taken = first.directory.lock()?;
            // The last owner may have rewritten the label until it let go.
            let second = probe::probe(&*host, &path, Caching::Cached)?;
            Ok((Probe { directory: first.directory, ..second }, taken))
        })
    };
    let pending: Vec<_> = settings.disks.iter().map(look).collect();
    let found: Vec<_> = pending.into_iter().map(|pending| pending.wait()).collect();
    for (path, (probe, _)) in
        settings.disks.iter().zip(&found).filter_map(|(p, f)| Some((p, f.as_ref().ok()?)))
    {
        if let Sight::Newer { format, features } = probe.found.sight {
            return Err(Error::Unavailable(format!(
                "{}: the disk has format {format} with features {features:#x}, which this pbfs does not \
                 know; use a newer pbfs",
                path.display()
            )));
        }
    }
    if lock {
        refuse_if_owned(&settings.disks, &found)?;
    }
    Ok(found.into_iter().map(|found| Ok(found?.0)).collect())
}

/// A busy lock on another pool's disk, or on a second path to a directory that we hold, is no bar.
fn refuse_if_owned(paths: &[PathBuf], found: &[io::Result<(Probe, Lock)>]) -> Result<()> {
    let labelled = paths.iter().zip(found).filter_map(|(path, found)| {
        let (probe, lock) = found.as_ref().ok()?;
        Some((path.as_path(), probe.found.sight.label()?, *lock))
    });
    let labelled: Vec<_> = labelled.collect();
    let disks_of = |pool: PoolId| labelled.iter().filter(|(_, label, _)| label.pool == pool).count();
    let most = labelled.iter().map(|(_, label, _)| disks_of(label.pool)).max();
    let held =
        |disk: DiskId| labelled.iter().any(|(_, label, lock)| label.disk == disk && *lock != Lock::Busy);
    match labelled.iter().find(|(_, label, _)| Some(disks_of(label.pool)) == most && !held(label.disk)) {
        Some((path, ..)) => Err(Error::Locked(path.to_path_buf())),
        None => Ok(()),
    }
}

fn labels<'a>(paths: &'a [PathBuf], probes: &'a [io::Result<Probe>]) -> Vec<(&'a Path, &'a Label)> {
    let label = |(path, probe): (&'a PathBuf, &'a io::Result<Probe>)| {
        Some((path.as_path(), probe.as_ref().ok()?.found.sight.label()?))
    };
    paths.iter().zip(probes).filter_map(label).collect()
}

/// Fails if errors are why no label was found. A path that does not exist is the last to be blamed.
fn check_any_readable(paths: &[PathBuf], probes: &[io::Result<Probe>]) -> Result<()> {
    let errors = paths.iter().zip(probes).filter_map(|(path, probe)| Some((path, probe.as_ref().err()?)));
    match errors.min_by_key(|(_, error)| error.kind() == io::ErrorKind::NotFound) {
        Some((path, error)) if labels(paths, probes).is_empty() => {
            Err(Error::Unavailable(format!("no disk of the pool can be read; {}", at(path, error))))
        }
        _ => Ok(()),
    }
}

/// The pool that the disks belong to, its newest membership, and its key if there is a passphrase. With that, labels
/// which it has not signed count as damaged.
pub(super) fn recognise(
    settings: &Settings,
    probes: &mut [io::Result<Probe>],
) -> Result<(PoolId, Membership, Option<Arc<Cipher>>)> {
    check_any_readable(&settings.disks, probes)?;
    let unchecked: Vec<&Label> =
        labels(&settings.disks, probes).into_iter().map(|(_, label)| label).collect();
    let unlocked =
        settings.passphrase.as_ref().map_or(Ok(None), |it| unlock(&unchecked, it, &settings.host))?;
    let cipher = unlocked.as_ref().map(|unlocked| unlocked.cipher.clone());
    probes.iter_mut().flatten().for_each(|probe| probe.check_signature(cipher.as_deref()));
    let (id, membership) = quorum::decide(&labels(&settings.disks, probes))?;
    unlocked.map_or(Ok(()), |unlocked| unlocked.check_current(&membership))?;
    Ok((id, membership, cipher))
}

/// The paths for a pool file: those given, then where each other disk was last seen.
pub(crate) fn identify(settings: &Settings) -> Result<Vec<PathBuf>> {
    let mut probes = probe_all(settings, false)?;
    let (pool, membership, _) = recognise(settings, &mut probes)?;
    let mut found = BTreeMap::new();
    for (path, probe) in settings.disks.iter().zip(&probes) {
        let refuse = |cause: &str| Error::Usage(format!("{}: {cause}; leave it out", path.display()));
        let unreadable = |error: &io::Error| Error::Usage(format!("{}, or leave it out", at(path, error)));
        let sight = &probe::seen(probe).map_err(unreadable)?.sight;
        let disk = match (sight.disk_of(pool), sight) {
            (Some(disk), _) => disk,
            (_, Sight::Empty) => continue,
            (_, Sight::Occupied(_)) => return Err(refuse("not a pbfs disk")),
            _ => return Err(refuse("a disk of another pool")),
        };
        if let Some(twin) = found.insert(disk, path) {
            return Err(refuse(&format!("the same disk as {}, or a copy of it", twin.display())));
        }
    }
    let mut paths = settings.disks.clone();
    for (_, slot) in membership.occupied().filter(|(_, slot)| !found.contains_key(&slot.disk)) {
        if paths.len() < membership.occupied().count() && !paths.iter().any(|path| path == slot.path()) {
            paths.push(slot.path().to_owned());
        }
    }
    Ok(paths)
}

/// The paths to use, if a working member is at a path that `settings` lacks. That is what a crash
/// leaves between a disk's joining and the rewriting of the pool file.
///
/// A partial copy of a pool must not reach for the original's disks. It has no member where the labels
/// last saw it until its first writable mount, and after that the absent ones are stale.
fn with_unlisted_members(
    settings: &Settings,
    probes: &[io::Result<Probe>],
    pool: PoolId,
    membership: &Membership,
) -> Option<Vec<PathBuf>> {
    let member_in =
        |probe: &io::Result<Probe>| membership.slot_of(probe.as_ref().ok()?.found.sight.disk_of(pool)?);
    let found: Vec<Option<usize>> = probes.iter().map(member_in).collect();
    let home = |slot: usize| membership.slots[slot].path();
    settings.disks.iter().zip(&found).find(|(path, slot)| slot.is_some_and(|slot| home(slot) == *path))?;

    let (number, _) = membership.occupied().find(|&(number, slot)| {
        let path = slot.path().to_owned();
        if !slot.takes_writes() || found.contains(&Some(number)) || settings.disks.contains(&path) {
            return false;
        }
        let there = probe_all(&Settings { disks: vec![path], ..settings.clone() }, false);
        there.is_ok_and(|there| there.first().and_then(member_in) == Some(number))
    })?;
    log::warn!(
        "{}: the pool file does not list this disk, but it is a member and is used",
        home(number).display()
    );

    // It takes the line of the disk that it replaced. An empty directory may be the owner's own edit.
    let is_replaced = |at: &usize| {
        found[*at].is_none()
            && membership.occupied().all(|(_, slot)| slot.path() != settings.disks[*at])
            && !probes[*at].as_ref().is_ok_and(|probe| probe.found.sight == Sight::Empty)
    };
    let mut paths = settings.disks.clone();
    match (0..paths.len()).find(is_replaced) {
        Some(at) => paths[at] = home(number).to_owned(),
        None => paths.push(home(number).to_owned()),
    }
    Some(paths)
}

/// Takes the disks in hand, and writes nothing. Check [`Pool::is_locked`] and [`Pool::check_readable`] before use.
pub(crate) fn assemble(settings: Settings) -> Result<PoolParts> {
    let mut probes = probe_all(&settings, true)?;
    let (id, membership, cipher) = recognise(&settings, &mut probes)?;
    if let Some(disks) = with_unlisted_members(&settings, &probes, id, &membership) {
        drop(probes);
        return assemble(Settings { disks, ..settings });
    }
    let (pool, promised) = take_all_in_hand(&settings, (id, membership, cipher), probes)?;
    if settings.access != Access::Salvage
        && let Err(refusal) = pool.check_readable()
        && let Some(causes) = pool.causes_of_failure()
    {
        // Whoever only reads may want the pool all the same, to describe it.
        match settings.access {
            Access::ReadWrite => return Err(Error::Unavailable(format!("{refusal}. {causes}"))),
            _ => log::warn!("{causes}"),
        }
    }
    Ok(PoolParts::new(pool, promised, &settings))
}

/// Also returns the highest epoch in any label.
pub(super) fn take_all_in_hand(
    settings: &Settings,
    (id, mut membership, cipher): (PoolId, Membership, Option<Arc<Cipher>>),
    probes: Vec<io::Result<Probe>>,
) -> Result<(Pool, Epoch)> {
    if membership.features.has(Features::ENCRYPTION)
        && cipher.is_none()
        && settings.access != Access::ReadOnly
    {
        return Err(Error::NoPassphrase);
    }
    let mut labels = labels(&settings.disks, &probes);
    labels.retain(|(_, label)| label.pool == id);
    let promised = labels.iter().map(|(_, label)| label.promised).max().unwrap_or_default();
    let originals: Vec<PathBuf> =
        quorum::originals(&labels, &mut membership).into_iter().map(Path::to_owned).collect();

    let pool = Pool::new(settings, id, membership, cipher);
    let mut probes: Vec<_> = settings.disks.iter().zip(probes).collect();
    probes.sort_by_key(|(path, _)| !originals.contains(path));
    for (path, probe) in probes {
        take_in_hand(&pool, path, probe);
    }
    Ok((pool, promised))
}

fn take_in_hand(pool: &Pool, path: &Path, probe: io::Result<Probe>) {
    let trouble = pool.diagnose(path, &probe);
    pool.update(|roll| roll.set_trouble(path, trouble));
    let Ok(probe) = probe else { return };
    let Some(disk) = probe.found.sight.disk_of(pool.id) else { return };
    let (membership, is_labelled) = (pool.membership(), probe.found.sight.label().is_some());
    let slot = membership.slot_of(disk).map(|slot| &membership.slots[slot]);
    if pool.reader(disk).is_some() || slot.map_or(!probe.found.has_contents, |slot| slot.offline) {
        return;
    }
    let member = pool.new_member(disk, path, probe);
    if !is_labelled || slot.is_none() {
        // It is no witness and takes no writes, but its shards can be checked and used.
        member.exclude("it is not a member");
    }
    pool.update(|roll| roll.hold(disk, member));
}
