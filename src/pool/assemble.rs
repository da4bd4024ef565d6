//! Opening a pool: looking at every path, and taking in hand the disks that belong to it.

use std::collections::BTreeMap;
use std::io;
use std::path::{Path, PathBuf};
use std::sync::atomic::{AtomicBool, AtomicU64};
use std::sync::{Arc, OnceLock};

use parking_lot::{Mutex, RwLock};

use super::label::{DiskId, FORMAT, Label, Membership, PoolId, Standing};
use super::probe::{self, Probe, Sight};
use super::{Access, Member, Pool, Settings, Site, State, quorum};
use crate::disk::{Caching, Disk, Lock, Queue};
use crate::error::{Error, Result, at};

/// Looks at all the paths at once. With `lock`, also takes each labelled directory.
pub(super) fn probe_all(settings: &Settings, lock: bool) -> Result<Vec<io::Result<Probe>>> {
    let look = |path: &PathBuf| {
        let (host, path) = (settings.host.clone(), path.clone());
        Queue::new(&settings.host, 1, settings.timeout).submit(move || {
            let first = probe::probe(&*host, &path, Caching::Cached)?;
            if !lock || !matches!(first.sight, Sight::Labelled { .. }) {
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
        if let Sight::Newer { format, features } = probe.sight {
            return Err(Error::Unavailable(format!(
                "{}: the disk has format {format} with features {features:#x}, and this pbfs knows only \
                 format {FORMAT} with none; use a newer pbfs",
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
    let labelled = paths.iter().zip(found).filter_map(|(path, found)| match found {
        Ok((Probe { sight: Sight::Labelled { label, .. }, .. }, lock)) => {
            Some((path.as_path(), label, *lock))
        }
        _ => None,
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
    let label = |(path, probe): (&'a PathBuf, &'a io::Result<Probe>)| match &probe.as_ref().ok()?.sight {
        Sight::Labelled { label, .. } => Some((path.as_path(), label)),
        _ => None,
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

/// The paths for a pool file: those given, then where each other disk was last seen.
pub(crate) fn identify(settings: &Settings) -> Result<Vec<PathBuf>> {
    let probes = probe_all(settings, false)?;
    check_any_readable(&settings.disks, &probes)?;
    let labels = labels(&settings.disks, &probes);
    let (pool, membership) = quorum::decide(&labels)?;
    let mut found = BTreeMap::new();
    for (path, probe) in settings.disks.iter().zip(&probes) {
        let refuse = |cause: &str| Error::Usage(format!("{}: {cause}; leave it out", path.display()));
        let unreadable = |error: &io::Error| Error::Usage(format!("{}, or leave it out", at(path, error)));
        let disk = match &probe.as_ref().map_err(unreadable)?.sight {
            Sight::Labelled { label, .. } if label.pool == pool => label.disk,
            Sight::Unlabelled { pool: marked, disk } if *marked == pool => *disk,
            Sight::Empty => continue,
            Sight::Occupied(_) => return Err(refuse("not a pbfs disk")),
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
    let member_in = |probe: &io::Result<Probe>| match &probe.as_ref().ok()?.sight {
        Sight::Labelled { label, .. } if label.pool == pool => membership.slot_of(label.disk),
        Sight::Unlabelled { pool: marked, disk } if *marked == pool => membership.slot_of(*disk),
        _ => None,
    };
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
            && !probes[*at].as_ref().is_ok_and(|probe| probe.sight == Sight::Empty)
    };
    let mut paths = settings.disks.clone();
    match (0..paths.len()).find(is_replaced) {
        Some(at) => paths[at] = home(number).to_owned(),
        None => paths.push(home(number).to_owned()),
    }
    Some(paths)
}

impl Pool {
    /// Takes the disks in hand, and writes nothing. Check [`Pool::check_readable`] before use.
    pub(crate) fn assemble(settings: Settings) -> Result<Pool> {
        let probes = probe_all(&settings, true)?;
        check_any_readable(&settings.disks, &probes)?;
        let labels = labels(&settings.disks, &probes);
        let (id, mut membership) = quorum::decide(&labels)?;
        if let Some(disks) = with_unlisted_members(&settings, &probes, id, &membership) {
            drop(probes);
            return Pool::assemble(Settings { disks, ..settings });
        }
        let ours = || labels.iter().filter(|(_, label)| label.pool == id);
        let promised = ours().map(|(_, label)| label.promised).max().unwrap_or_default();

        // Of several directories with one label, the original is the newest, or else the one that
        // is where the disk was last seen.
        let mut best: BTreeMap<DiskId, (_, &Path, &Label)> = BTreeMap::new();
        for (path, label) in ours() {
            let at_home =
                membership.slot_of(label.disk).is_some_and(|slot| membership.slots[slot].path() == *path);
            let rank = (label.promised, at_home);
            if best.get(&label.disk).is_none_or(|(other, ..)| *other < rank) {
                best.insert(label.disk, (rank, path, label));
            }
        }
        for (_, _, label) in best.values() {
            if let Some(slot) =
                membership.slot_of(label.disk).filter(|_| quorum::was_rolled_back(label, &membership))
            {
                (membership.slots[slot].standing, membership.slots[slot].replica) = (Standing::Stale, false);
            }
        }
        let originals: Vec<PathBuf> = best.values().map(|(_, path, _)| path.to_path_buf()).collect();

        let pool = Pool::new(&settings, id, membership);
        *pool.transition.lock() = promised;
        let mut probes: Vec<_> = settings.disks.iter().zip(probes).collect();
        probes.sort_by_key(|(path, _)| !originals.contains(path));
        for (path, probe) in probes {
            pool.take_in_hand(path, probe);
        }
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
        Ok(pool)
    }

    pub(super) fn new(settings: &Settings, id: PoolId, membership: Membership) -> Pool {
        let mut sites: Vec<Site> = Vec::new();
        for path in &settings.disks {
            if sites.iter().all(|site| site.path != *path) {
                sites.push(Site { path: path.clone(), trouble: None });
            }
        }
        let mut spares = settings.spares.clone();
        spares.retain(|spare| !settings.disks.contains(spare));
        let state = State {
            membership: Arc::new(membership),
            interrupted: true,
            outage: Default::default(),
            has_writers: false,
            attached: BTreeMap::new(),
            sites,
            spares,
        };
        Pool {
            id,
            host: settings.host.clone(),
            access: settings.access,
            events: settings.events.clone(),
            timeout: settings.timeout,
            spare_after: settings.spare_after,
            state: Arc::new(RwLock::new(state)),
            looking_for_waiters: Mutex::default(),
            transition: Mutex::default(),
            watcher: Mutex::default(),
            counters: Mutex::default(),
            changes: AtomicU64::new(0),
            replica_returns: AtomicU64::new(0),
        }
    }

    fn take_in_hand(&self, path: &Path, probe: io::Result<Probe>) {
        let trouble = self.describe(path, &probe);
        self.set_trouble(path, trouble);
        let Ok(probe) = probe else { return };
        let (disk, labelled) = match &probe.sight {
            Sight::Labelled { label, .. } if label.pool == self.id => (label.disk, true),
            Sight::Unlabelled { pool, disk } if *pool == self.id => (*disk, false),
            _ => return,
        };
        let membership = self.membership();
        let slot = membership.slot_of(disk).map(|slot| &membership.slots[slot]);
        if self.reader(disk).is_some() || slot.map_or(!probe.has_contents, |slot| slot.offline) {
            return;
        }
        let member = self.member(disk, path, probe);
        if !labelled || slot.is_none() {
            // It is no witness and takes no writes, but its shards can be checked and used.
            let _ = member.failure.set("it is not a member".into());
        }
        self.state.write().attached.insert(disk, member);
    }

    pub(super) fn member(&self, id: DiskId, path: &Path, probe: Probe) -> Arc<Member> {
        Arc::new(Member {
            id,
            path: path.to_owned(),
            mount_depth: probe.mount_depth,
            counters: self.counters(id),
            disk: Disk::new(&self.host, probe.directory, self.timeout),
            reserve: Arc::default(),
            space: Mutex::new(probe.space),
            failure: OnceLock::new(),
            aside: OnceLock::new(),
            pool: Arc::downgrade(&self.state),
            detached: AtomicBool::new(false),
            events: self.events.clone(),
        })
    }

    /// Begins this mount's epoch: absent disks become stale, and stale ones that are here rejoin.
    pub(crate) fn begin(&self) -> Result<()> {
        self.check_writable()?;
        // A disk that cannot be written is marked by this, and left out below.
        let _ = self.prepare_all();
        self.begin_epoch().map_err(|error| match (&error, self.causes_of_failure()) {
            (Error::Unavailable(_), Some(causes)) => Error::Unavailable(format!("{error}. {causes}")),
            (Error::ReadOnly(_), Some(causes)) => Error::ReadOnly(format!("{error}. {causes}")),
            _ => error,
        })
    }

    /// Prepares every working disk, and returns the first error.
    pub(super) fn prepare_all(&self) -> Result<()> {
        let members: Vec<_> =
            self.state.read().attached.values().filter(|m| !m.has_failed()).cloned().collect();
        let pool = self.id;
        let prepare = |member: &Arc<Member>| {
            let disk = member.id;
            member.write(move |io| probe::prepare(&**io, pool, disk))
        };
        let pending: Vec<_> = members.iter().map(prepare).collect();
        let results: Vec<_> =
            members.iter().zip(pending).map(|(member, pending)| member.written(pending)).collect();
        results.into_iter().collect()
    }
}
