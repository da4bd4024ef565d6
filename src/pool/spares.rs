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
use super::rules::diagnosis::{self, Sight, SpareTrouble};
use super::rules::health::Refusal;
use super::rules::roll::Consent;
use super::{Access, Initiative, Joiner, Kind, Pool, SpareState, SpareStatus};
use crate::disk::{Caching, Pending, Queue};
use crate::error::Result;

/// Removing it from an empty directory changes nothing, and fails if the filesystem is read-only.
const ABSENT_NAME: &str = "pbfs-absent";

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
}

struct SpareWatch {
    queue: Queue,
    pending: Option<Pending<Probe>>,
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
fn look(pool: &Pool, queue: &Queue, path: &Path, is_deep: bool) -> Pending<Probe> {
    let (host, path) = (pool.host.clone(), path.to_owned());
    let syncs = is_deep && pool.access == Access::ReadWrite;
    queue.submit(move || {
        let probe = probe::probe(&*host, &path, Caching::Cached)?;
        if probe.found.sight == Sight::Empty {
            probe.directory.remove(ABSENT_NAME)?;
            if syncs {
                probe.directory.sync_dir(".")?;
            }
        }
        Ok(probe)
    })
}

impl Spares {
    pub(super) fn new(pool: Arc<Pool>, joiner: Arc<Joiner>) -> Spares {
        Spares { pool, joiner, board: SpareBoard::default(), watches: BTreeMap::new() }
    }

    pub(super) fn board(&self) -> SpareBoard {
        self.board.clone()
    }

    fn paths(&self) -> Vec<PathBuf> {
        self.pool.ask(|roll| roll.spares().to_vec())
    }

    /// Looks at each spare, and waits for at most `patience` for it.
    pub(super) fn review(&mut self, patience: Duration) {
        let (paths, pool) = (self.paths(), &*self.pool);
        let (now, needed_bytes) = (pool.host.now(), self.board.0.lock().needed_bytes);
        self.watches.retain(|path, _| paths.contains(path));
        for path in &paths {
            let watch = self.watches.entry(path.clone()).or_insert_with(|| SpareWatch {
                queue: pool.new_queue(),
                pending: None,
                next_deep_look: None,
                seen: None,
                refusal: None,
                announced: SpareState::Ready,
            });
            if watch.pending.is_none() {
                let is_deep = watch.next_deep_look.is_none_or(|at| now >= at);
                watch.next_deep_look =
                    watch.next_deep_look.filter(|_| !is_deep).or(Some(now + DEEP_LOOK_EVERY));
                watch.pending = Some(look(pool, &watch.queue, path, is_deep));
            }
        }
        for (path, watch) in &mut self.watches {
            let seen = match watch.pending.take_if(|look| look.done_within(patience.min(pool.timeout))) {
                Some(look) => look.wait(),
                None if watch.queue.has_hung() => Err(io::Error::other("it does not answer")),
                None => continue,
            };
            let seen = probe::seen(&seen);
            watch.next_deep_look.take_if(|_| seen.is_err());
            let still_stands = |refusal: &Refusal| seen.is_ok_and(|found| refusal.is_about(found.space));
            watch.refusal.take_if(|refusal| !still_stands(refusal) || pool.shortfall().0 == 0);
            watch.seen = Some(pool.ask(|roll| diagnosis::of_spare(roll, path, seen, needed_bytes)));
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
