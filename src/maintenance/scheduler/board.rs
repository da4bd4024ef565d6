//! The progress of the jobs that are running.

use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::time::{Duration, Instant};

use parking_lot::Mutex;
use serde::{Deserialize, Serialize};

use super::rules::{JobKind, Rank};

#[derive(Clone, Debug, Serialize, Deserialize)]
pub(crate) struct JobStatus {
    pub name: String,
    pub done_bytes: u64,
    pub total_bytes: u64,
    pub seconds: f64,
}

struct Progress {
    kind: JobKind,
    done_bytes: AtomicU64,
    total_bytes: u64,
    /// Moves on while the job is suspended, so that only the time in which it worked counts.
    began: Mutex<Instant>,
}

#[derive(Default)]
pub(super) struct Board {
    running: Mutex<Vec<Arc<Progress>>>,
}

/// A job is on the board while this lives.
pub(in crate::maintenance) struct Shown<'a> {
    board: &'a Board,
    progress: Arc<Progress>,
}

impl Board {
    pub(super) fn start(&self, kind: JobKind, total_bytes: u64) -> Shown<'_> {
        let began = Mutex::new(Instant::now());
        let progress = Arc::new(Progress { kind, done_bytes: AtomicU64::new(0), total_bytes, began });
        self.running.lock().push(progress.clone());
        Shown { board: self, progress }
    }

    /// The job that matters most: the latest of the highest rank.
    pub(super) fn current(&self) -> Option<JobStatus> {
        self.running.lock().iter().max_by_key(|progress| progress.kind.rank()).map(|progress| JobStatus {
            name: progress.kind.name().into(),
            done_bytes: progress.done_bytes.load(Relaxed).min(progress.total_bytes),
            total_bytes: progress.total_bytes,
            seconds: progress.began.lock().elapsed().as_secs_f64(),
        })
    }

    pub(super) fn has_urgent_job(&self) -> bool {
        self.running.lock().iter().any(|progress| progress.kind.rank() == Rank::Urgent)
    }
}

impl Shown<'_> {
    pub fn advance(&self, bytes: u64) {
        self.progress.done_bytes.fetch_add(bytes, Relaxed);
    }

    /// Leaves time in which it was suspended out of its duration.
    pub(super) fn discount(&self, time: Duration) {
        *self.progress.began.lock() += time;
    }
}

impl Drop for Shown<'_> {
    fn drop(&mut self) {
        self.board.running.lock().retain(|other| !Arc::ptr_eq(other, &self.progress));
    }
}
