//! Long-running work: showing its progress, giving way to users, and walking the segments.

mod turns;

use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::time::{Duration, Instant};

use parking_lot::Mutex;
use serde::{Deserialize, Serialize};

use self::turns::ScrubState;
pub(super) use self::turns::ScrubTurn;
use super::Volume;
use crate::error::Result;
use crate::meta::{Key, Read};
use crate::store::SegmentId;
use crate::wire::Wire;

#[derive(Clone, Debug, Serialize, Deserialize)]
pub(crate) struct Job {
    pub name: String,
    pub done_bytes: u64,
    pub total_bytes: u64,
    pub seconds: f64,
}

struct Progress {
    name: &'static str,
    done_bytes: AtomicU64,
    total_bytes: u64,
    /// Moves on while the job is suspended, so that only the time in which it worked counts.
    began: Mutex<Instant>,
}

#[derive(PartialEq, Eq, PartialOrd, Ord)]
enum Rank {
    Compaction,
    Scrub,
    Urgent,
}

impl Progress {
    fn rank(&self) -> Rank {
        match self.name {
            "compaction" => Rank::Compaction,
            "scrub" => Rank::Scrub,
            _ => Rank::Urgent,
        }
    }
}

#[derive(Default)]
pub(super) struct Board {
    running: Mutex<Vec<Arc<Progress>>>,
    scrub: ScrubState,
}

/// A job is on the board while this lives.
pub(super) struct Running<'a> {
    board: &'a Board,
    progress: Arc<Progress>,
}

impl Board {
    pub(super) fn start(&self, name: &'static str, total_bytes: u64) -> Running<'_> {
        let began = Mutex::new(Instant::now());
        let progress = Arc::new(Progress { name, done_bytes: AtomicU64::new(0), total_bytes, began });
        self.running.lock().push(progress.clone());
        Running { board: self, progress }
    }

    /// The job that matters most: the latest of the highest rank.
    pub(super) fn current(&self) -> Option<Job> {
        self.running.lock().iter().max_by_key(|progress| progress.rank()).map(|progress| Job {
            name: progress.name.into(),
            done_bytes: progress.done_bytes.load(Relaxed).min(progress.total_bytes),
            total_bytes: progress.total_bytes,
            seconds: progress.began.lock().elapsed().as_secs_f64(),
        })
    }

    fn has_urgent_job(&self) -> bool {
        self.running.lock().iter().any(|progress| progress.rank() == Rank::Urgent)
    }
}

impl Running<'_> {
    pub(super) fn advance(&self, bytes: u64) {
        self.progress.done_bytes.fetch_add(bytes, Relaxed);
    }

    fn pause(&self, time: Duration) {
        std::thread::sleep(time);
        *self.progress.began.lock() += time;
    }
}

impl Drop for Running<'_> {
    fn drop(&mut self) {
        self.board.running.lock().retain(|other| !Arc::ptr_eq(other, &self.progress));
    }
}

/// Makes background work rest for twice as long as it worked, whenever applications used the pool meanwhile.
pub(super) struct Pace<'a> {
    volume: &'a Volume,
    last: Mutex<(u64, Instant)>,
}

impl Pace<'_> {
    /// Call it after each step.
    pub(super) fn give_way(&self) -> Result<()> {
        self.give_way_while(|| self.volume.proceed())
    }

    /// For work that has reasons of its own to stop.
    pub(super) fn give_way_while(&self, proceed: impl Fn() -> Result<()>) -> Result<()> {
        let mut last = self.last.lock();
        let busy = self.volume.fs.activity().count() != last.0;
        let until = Instant::now() + last.1.elapsed() * 2;
        while busy && self.volume.pool.host.has_threads() && Instant::now() < until {
            proceed()?;
            std::thread::sleep(
                until.saturating_duration_since(Instant::now()).min(Duration::from_millis(50)),
            );
        }
        *last = (self.volume.fs.activity().count(), Instant::now());
        proceed()
    }
}

impl Volume {
    pub(super) fn pace(&self) -> Pace<'_> {
        Pace { volume: self, last: Mutex::new((self.fs.activity().count(), Instant::now())) }
    }

    /// The entries of a table that is keyed by segment, from `from` to the last one sealed by now.
    /// It holds no lock between items, and only a few of them in memory.
    pub(super) fn walk<V: Wire>(
        &self,
        table: fn() -> Key<V>,
        from: SegmentId,
    ) -> impl Iterator<Item = Result<(SegmentId, V)>> + use<'_, V> {
        let (mut next, until) = (from.0, self.store.log.first_unsealed().0);
        let mut batch = Vec::new().into_iter();
        std::iter::from_fn(move || {
            if batch.len() == 0 {
                let found = self
                    .proceed()
                    .and_then(|()| self.meta.view().scan(table().all().starting_at(next).below(until), 128));
                match found {
                    Ok(found) => batch = found.into_iter(),
                    Err(error) => return Some(Err(error)),
                }
            }
            let (key, value) = batch.next()?;
            next = key.number(0) + 1;
            Some(Ok((SegmentId(key.number(0)), value)))
        })
    }
}
