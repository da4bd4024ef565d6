//! Spares: knowing whether each would serve before it is needed, and giving one a slot.
//!
//! A spare is not written to until it is adopted.

use std::collections::BTreeMap;
use std::io;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::Duration;

use parking_lot::Mutex;
use serde::{Deserialize, Serialize};

use super::epoch::Consent;
use super::fit::{Refusal, size};
use super::probe::{self, Probe, Sight};
use super::watch::{DEEP_LOOK_EVERY, Watcher};
use super::{Access, Initiative, Kind, Pool};
use crate::disk::{Caching, Pending, Queue};
use crate::error::Result;

/// Removing it from an empty directory changes nothing, and fails if the filesystem is read-only.
const ABSENT_NAME: &str = "pbfs-absent";

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub(crate) enum SpareState {
    Ready,
    /// Its directory does not exist, or its disk is not mounted.
    Missing,
    Unusable,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub(crate) struct SpareStatus {
    pub path: String,
    pub state: SpareState,
    pub note: Option<String>,
}

type Trouble = Option<(SpareState, String)>;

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

#[derive(Default)]
pub(super) struct Spares {
    board: SpareBoard,
    watches: BTreeMap<PathBuf, SpareWatch>,
}

struct SpareWatch {
    queue: Queue,
    pending: Option<Pending<Probe>>,
    /// Unset until the device itself has answered, and after any error.
    next_deep_look: Option<Duration>,
    /// What the last look showed. Unset until one has ended.
    seen: Option<Trouble>,
    refusal: Option<Refusal>,
    announced: SpareState,
}

impl SpareWatch {
    fn trouble(&self) -> Trouble {
        let refused = self.refusal.as_ref().map(|refusal| (SpareState::Unusable, refusal.cause.clone()));
        let unknown = || Some((SpareState::Missing, "it has not answered yet".into()));
        self.seen.clone().unwrap_or_else(unknown).or(refused)
    }
}

impl Pool {
    pub(crate) fn spare_board(&self) -> SpareBoard {
        self.watcher.lock().spares.board.clone()
    }

    /// Looks at the spares without raising events, and waits for at most `patience` for each.
    pub(crate) fn look_at_spares(&self, patience: Duration) {
        self.review_spares(&mut self.watcher.lock().spares, patience);
    }

    pub(super) fn review_spares(&self, spares: &mut Spares, patience: Duration) {
        let (paths, now) = (self.state.read().spares.clone(), self.host.now());
        let needed_bytes = spares.board.0.lock().needed_bytes;
        spares.watches.retain(|path, _| paths.contains(path));
        for path in &paths {
            let watch = spares.watches.entry(path.clone()).or_insert_with(|| SpareWatch {
                queue: Queue::new(&self.host, 1, self.timeout),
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
                watch.pending = Some(self.look_at_spare(&watch.queue, path, is_deep));
            }
        }
        for (path, watch) in &mut spares.watches {
            let seen = match watch.pending.take_if(|look| look.done_within(patience.min(self.timeout))) {
                Some(look) => look.wait(),
                None if watch.queue.has_hung() => Err(io::Error::other("it does not answer")),
                None => continue,
            };
            watch.next_deep_look.take_if(|_| seen.is_err());
            let still_stands = |refusal: &Refusal| seen.as_ref().is_ok_and(|probe| refusal.is_about(probe));
            watch.refusal.take_if(|refusal| !still_stands(refusal) || self.shortfall().0 == 0);
            watch.seen = Some(self.judge_spare(path, &seen, needed_bytes));
        }
        self.post_spares(spares);
    }

    /// An empty directory's listing comes from memory long after its disk has died, so a deep look syncs it.
    fn look_at_spare(&self, queue: &Queue, path: &Path, is_deep: bool) -> Pending<Probe> {
        let (host, path) = (self.host.clone(), path.to_owned());
        let syncs = is_deep && self.access == Access::ReadWrite;
        queue.submit(move || {
            let probe = probe::probe(&*host, &path, Caching::Cached)?;
            if probe.sight == Sight::Empty {
                probe.directory.remove(ABSENT_NAME)?;
                if syncs {
                    probe.directory.sync_dir(".")?;
                }
            }
            Ok(probe)
        })
    }

    fn judge_spare(&self, path: &Path, seen: &io::Result<Probe>, needed_bytes: u64) -> Trouble {
        let unusable = |cause: String| Some((SpareState::Unusable, cause));
        let probe = match seen {
            Ok(probe) => probe,
            Err(error) if error.kind() == io::ErrorKind::NotFound => {
                return Some((SpareState::Missing, "the directory does not exist".into()));
            }
            Err(error) => return unusable(error.to_string()),
        };
        if !self.is_blank(probe) {
            return unusable(match (&probe.sight, self.member_in(probe)) {
                (_, Some((slot, _))) if self.writer(slot).is_none() => {
                    format!("it is a missing disk of this pool; run `pbfs online {}`", path.display())
                }
                (Sight::Occupied(name), _) => format!("it is not empty: it holds {name:?}"),
                _ => "it is not empty: it is, or was, a disk of a pbfs pool".into(),
            });
        }
        if self.membership().occupied().all(|(_, slot)| probe.mount_depth > slot.mount_depth) {
            return Some((SpareState::Missing, "the directory looks unmounted; mount its disk".into()));
        }
        let free_bytes = probe.space.free_bytes;
        (free_bytes < needed_bytes).then(|| {
            let (free, needed) = (size(free_bytes), size(needed_bytes));
            (
                SpareState::Unusable,
                format!("it is too small: it has {free} free, and each disk holds {needed}"),
            )
        })
    }

    pub(super) fn post_spares(&self, spares: &Spares) {
        let status = |path: &PathBuf| {
            let (state, note) = spares.watches.get(path)?.trouble().unzip();
            Some(SpareStatus {
                path: path.to_string_lossy().into(),
                state: state.unwrap_or(SpareState::Ready),
                note,
            })
        };
        let statuses = self.state.read().spares.iter().filter_map(status).collect();
        spares.board.0.lock().statuses = statuses;
    }

    /// Raises an event for each spare whose state has changed.
    pub(super) fn announce_spares(&self, spares: &mut Spares) {
        for (path, watch) in spares.watches.iter_mut().filter(|(_, watch)| watch.seen.is_some()) {
            let (state, cause) = watch.trouble().unwrap_or((SpareState::Ready, String::new()));
            let (kind, what) = match state {
                SpareState::Ready => (Kind::SPARE_READY, "the spare is ready".into()),
                SpareState::Missing => (Kind::SPARE_MISSING, format!("the spare is missing: {cause}")),
                SpareState::Unusable => (Kind::SPARE_UNUSABLE, format!("the spare cannot be used: {cause}")),
            };
            if std::mem::replace(&mut watch.announced, state) != state {
                self.events.of_disk(kind, path, &what);
            }
        }
    }

    /// Gives a spare to each absent disk at once, as far as there are any.
    pub(crate) fn use_spares(&self) -> Result<()> {
        let mut watcher = self.stop_watching();
        self.review_spares(&mut watcher.spares, self.timeout);
        let (layout, listed, membership) = (self.state.read().layout(), self.paths(), self.membership());
        let slots = layout.into_iter().filter(|(path, _)| listed.contains(path)).filter_map(|(_, slot)| slot);
        let is_lost = |slot: &usize| {
            self.writer(*slot).is_none()
                && !membership.slots[*slot].offline
                && !membership.slots[*slot].draining
        };
        slots.filter(is_lost).try_for_each(|slot| self.use_spare(&mut watcher, slot, Initiative::Requested))
    }

    /// Gives a slot to the first spare that can take it.
    pub(super) fn use_spare(&self, watcher: &mut Watcher, slot: usize, initiative: Initiative) -> Result<()> {
        let (paths, old) = (self.state.read().spares.clone(), self.membership().slots[slot].clone());
        for path in paths {
            self.check_writable()?;
            let now = self.host.now();
            let Some(watch) = watcher.spares.watches.get_mut(&path) else { continue };
            let is_refused = watch.refusal.as_ref().is_some_and(|refusal| refusal.is_fresh(now));
            if watch.seen != Some(None) || is_refused && initiative == Initiative::Routine {
                continue;
            }
            // A spare whose disk is not mounted would be a bare mount point.
            let is_fit = |probe: &Probe| self.is_blank(probe) && probe.mount_depth <= old.mount_depth;
            let Some(probe) = self.probe_now(&path).ok().filter(is_fit) else { continue };
            let space = probe.space;
            let adopted = watcher
                .fit
                .check(slot, &probe)
                .and_then(|()| self.adopt(slot, &path, probe, Consent::Quorum));
            match adopted {
                Err(error) if self.membership().slots[slot].disk == old.disk => {
                    watch.refusal = self.check_writable().is_ok().then(|| Refusal::new(&error, space, now));
                    self.post_spares(&watcher.spares);
                }
                adopted => {
                    self.post_spares(&watcher.spares);
                    return adopted;
                }
            }
        }
        Ok(())
    }
}
