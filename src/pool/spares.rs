//! Spares: knowing whether each would serve before it is needed, and giving one a slot.
//!
//! A spare is not written to until it is adopted.

use std::collections::BTreeMap;
use std::io;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::Duration;

use parking_lot::Mutex;

use super::probe::{self, DEEP_LOOK_EVERY, Probe};
use super::rules::diagnosis::{self, Found, Sight, SpareTrouble};
use super::rules::health::Refusal;
use super::rules::roll::Consent;
use super::vigil::{Sighting, Vigil};
use super::{Access, Initiative, Joiner, Kind, Pool, SpareState, SpareStatus};
use crate::disk::{Caching, Host, Lock, Space};
use crate::error::Result;

/// Removing it from an empty directory changes nothing, and fails if the filesystem is read-only.
const ABSENT_NAME: &str = "pbfs-absent";

/// A spare that is left to sleep is woken this often, at a moment when the pool is in use, to see that it lives.
const WAKE_EVERY: Duration = Duration::from_secs(24 * 60 * 60);

/// Given a slot and the room on its replacement, fails if the slot's shards would not fit.
pub(super) type Judge = Box<dyn Fn(usize, u64) -> Result<()> + Send>;

/// What was last seen of the spares. Reading it never waits for a disk.
#[derive(Clone, Default)]
pub(crate) struct SpareBoard(Arc<Mutex<Posted>>);

#[derive(Default)]
struct Posted {
    statuses: Vec<SpareStatus>,
    needed_bytes: u64,
}

impl SpareBoard {
    pub(crate) fn statuses(&self) -> Vec<SpareStatus> {
        self.0.lock().statuses.clone()
    }

    /// Says how much room a spare needs, whichever disk it replaces.
    pub(crate) fn require(&self, bytes: u64) {
        self.0.lock().needed_bytes = bytes;
    }
}

pub(super) struct Spares {
    pool: Arc<Pool>,
    joiner: Arc<Joiner>,
    board: SpareBoard,
    watches: BTreeMap<PathBuf, SpareWatch>,
    /// How many requests the members had made at the last review.
    pool_requests: u64,
}

struct SpareWatch {
    vigil: Vigil,
    /// What the last look found, if that worked.
    found: Option<Found>,
    looked_at: Duration,
    /// Unset until the device itself has answered, and after any error.
    next_deep_look: Option<Duration>,
    /// What the last look showed. Unset until one has ended.
    seen: Option<SpareTrouble>,
    refusal: Option<Refusal>,
    announced: SpareState,
}

impl SpareWatch {
    fn trouble(&self) -> SpareTrouble {
        let refused = self.refusal.as_ref().map(|refusal| (SpareState::Unusable, refusal.cause.clone()));
        let unknown = || Some((SpareState::Missing, "it has not answered yet".into()));
        self.seen.clone().unwrap_or_else(unknown).or(refused)
    }
}

/// An empty directory's listing comes from memory long after its disk has died, so a deep look syncs it.
fn look(host: &dyn Host, path: &Path, syncs: bool) -> io::Result<(Probe, Lock)> {
    let probe = probe::probe(host, path, Caching::Cached)?;
    if probe.found.sight == Sight::Empty {
        probe.directory.remove(ABSENT_NAME)?;
        if syncs {
            probe.directory.sync_dir(".")?;
        }
    }
    Ok((probe, Lock::Unsupported))
}

impl Spares {
    pub(super) fn new(pool: Arc<Pool>, joiner: Arc<Joiner>) -> Spares {
        Spares { pool, joiner, board: SpareBoard::default(), watches: BTreeMap::new(), pool_requests: 0 }
    }

    pub(super) fn board(&self) -> SpareBoard {
        self.board.clone()
    }

    fn paths(&self) -> Vec<PathBuf> {
        self.pool.ask(|roll| roll.spares().to_vec())
    }

    /// Has the next review wake them.
    pub(super) fn doubt(&mut self) {
        self.watches.values_mut().for_each(|watch| watch.vigil.doubt());
    }

    /// Looks at each spare, and waits for at most `patience` for it.
    pub(super) fn review(&mut self, patience: Duration) {
        let (paths, pool) = (self.paths(), &*self.pool);
        let (now, needed_bytes) = (pool.host.now(), self.board.0.lock().needed_bytes);
        let requests = pool.members().iter().map(|member| member.disk.requests()).sum();
        let is_in_use = std::mem::replace(&mut self.pool_requests, requests) != requests;
        self.watches.retain(|path, _| paths.contains(path));
        for path in &paths {
            let watch = self.watches.entry(path.clone()).or_insert_with(|| SpareWatch {
                vigil: Vigil::new(pool),
                found: None,
                looked_at: now,
                next_deep_look: None,
                seen: None,
                refusal: None,
                announced: SpareState::Ready,
            });
            if watch.vigil.is_idle() {
                if is_in_use && now >= watch.looked_at + WAKE_EVERY {
                    watch.vigil.doubt();
                }
                let syncs =
                    watch.next_deep_look.is_none_or(|at| now >= at) && pool.access == Access::ReadWrite;
                watch.vigil.begin(pool, path, move |host, path| look(host, path, syncs));
            }
        }
        for (path, watch) in &mut self.watches {
            let is_done = watch.vigil.is_done_within(patience.min(pool.timeout));
            let looked = match if is_done { watch.vigil.finish() } else { None } {
                Some(Sighting::Unchanged(space)) => {
                    let Some(found) = watch.found.take() else {
                        watch.vigil.doubt();
                        continue;
                    };
                    Ok(Found { space: Space { filesystem: found.space.filesystem, ..space }, ..found })
                }
                Some(Sighting::Looked(seen)) => {
                    watch.looked_at = now;
                    watch.next_deep_look =
                        watch.next_deep_look.filter(|at| now < *at).or(Some(now + DEEP_LOOK_EVERY));
                    seen.map(|(probe, _)| probe.found)
                }
                None if watch.vigil.queue.has_hung() => Err(io::Error::other("it does not answer")),
                None => continue,
            };
            let seen = looked.as_ref();
            watch.next_deep_look.take_if(|_| seen.is_err());
            let still_stands = |refusal: &Refusal| seen.is_ok_and(|found| refusal.is_about(found.space));
            watch.refusal.take_if(|refusal| !still_stands(refusal) || pool.shortfall().0 == 0);
            watch.seen = Some(pool.ask(|roll| diagnosis::of_spare(roll, path, seen, needed_bytes)));
            watch.found = looked.ok();
        }
        self.post();
    }

    /// Brings the board up to date.
    pub(super) fn post(&self) {
        let status = |path: &PathBuf| {
            let (state, note) = self.watches.get(path)?.trouble().unzip();
            Some(SpareStatus {
                path: path.to_string_lossy().into(),
                state: state.unwrap_or(SpareState::Ready),
                note,
            })
        };
        let statuses = self.paths().iter().filter_map(status).collect();
        self.board.0.lock().statuses = statuses;
    }

    /// Raises an event for each spare whose state has changed.
    pub(super) fn announce(&mut self) {
        for (path, watch) in self.watches.iter_mut().filter(|(_, watch)| watch.seen.is_some()) {
            let (state, cause) = watch.trouble().unwrap_or((SpareState::Ready, String::new()));
            let (kind, what) = match state {
                SpareState::Ready => (Kind::SPARE_READY, "the spare is ready".into()),
                SpareState::Missing => (Kind::SPARE_MISSING, format!("the spare is missing: {cause}")),
                SpareState::Unusable => (Kind::SPARE_UNUSABLE, format!("the spare cannot be used: {cause}")),
            };
            if std::mem::replace(&mut watch.announced, state) != state {
                self.pool.events.of_disk(kind, path, &what);
            }
        }
    }

    /// Gives a slot to the first spare that can take it.
    pub(super) fn use_for(&mut self, slot: usize, judge: &Judge, initiative: Initiative) -> Result<()> {
        let (pool, old) = (&*self.pool, self.pool.membership().slots[slot].clone());
        for path in self.paths() {
            pool.check_writable()?;
            let now = pool.host.now();
            let Some(watch) = self.watches.get_mut(&path) else { continue };
            let is_refused = watch.refusal.as_ref().is_some_and(|refusal| refusal.is_fresh(now));
            if watch.seen != Some(None) || is_refused && initiative == Initiative::Routine {
                continue;
            }
            // A spare whose disk is not mounted would be a bare mount point.
            let is_fit = |probe: &Probe| pool.is_blank(probe) && probe.found.mount_depth <= old.mount_depth;
            let Some(probe) = pool.probe(&path).ok().filter(is_fit) else { continue };
            let space = probe.found.space;
            match judge(slot, space.free_bytes)
                .and_then(|()| self.joiner.adopt(slot, &path, probe, Consent::Quorum))
            {
                Err(error) if pool.membership().slots[slot].disk == old.disk => {
                    let refusal = Refusal { cause: error.to_string(), space, at: now };
                    watch.refusal = pool.check_writable().is_ok().then_some(refusal);
                    self.post();
                }
                adopted => {
                    self.post();
                    return adopted;
                }
            }
        }
        Ok(())
    }
}
