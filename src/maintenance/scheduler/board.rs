//! The progress of the jobs that are running, and how long each has left.

use std::sync::Arc;
use std::time::{Duration, Instant};

use parking_lot::Mutex;
use serde::{Deserialize, Serialize};

use super::rules::{JobKind, Rank};

/// A job's rate changes with the applications' load and with what it meets, so only this much of its past counts.
const RECENT_SECONDS: f64 = 60.0;
/// The rate of a shorter run is mostly that of its start.
const LEAST_SECONDS: f64 = 2.0;

#[derive(Clone, Debug, Serialize, Deserialize)]
pub(crate) struct JobStatus {
    pub name: String,
    pub done_bytes: u64,
    pub total_bytes: u64,
    pub seconds: f64,
    #[serde(default)]
    pub seconds_left: Option<u64>,
}

/// How much a job had done after working for so long.
#[derive(Clone, Copy, Default)]
struct Mark {
    seconds: f64,
    done_bytes: u64,
}

/// A job's recent marks, at most one for each second. The first is its start, or the last before the recent time.
struct Trail(Vec<Mark>);

impl Trail {
    fn new() -> Trail {
        Trail(vec![Mark::default()])
    }

    fn last(&self) -> Mark {
        self.0[self.0.len() - 1]
    }

    /// The place of the mark that held when the recent time began.
    fn base(&self, seconds: f64) -> usize {
        self.0.iter().rposition(|mark| mark.seconds <= seconds - RECENT_SECONDS).unwrap_or(0)
    }

    fn advance(&mut self, seconds: f64, bytes: u64) {
        let last = self.last();
        // Discounting a suspension can set the job's clock back a little.
        let seconds = seconds.max(last.seconds);
        if self.0.len() > 1 && last.seconds.floor() == seconds.floor() {
            self.0.pop();
        }
        self.0.push(Mark { seconds, done_bytes: last.done_bytes.saturating_add(bytes) });
        self.0.drain(..self.base(seconds));
    }

    /// At the recent rate, for a job that has worked for `seconds`. Unknown at first, and while that rate is zero.
    fn seconds_left(&self, seconds: f64, total_bytes: u64) -> Option<u64> {
        let done_bytes = self.last().done_bytes;
        let recent_bytes = done_bytes - self.0[self.base(seconds)].done_bytes;
        (seconds >= LEAST_SECONDS && recent_bytes > 0).then(|| {
            let left_bytes = total_bytes.saturating_sub(done_bytes) as f64;
            (left_bytes * seconds.min(RECENT_SECONDS) / recent_bytes as f64).ceil() as u64
        })
    }
}

struct Progress {
    kind: JobKind,
    trail: Mutex<Trail>,
    total_bytes: u64,
    /// Moves on while the job is suspended, so that only the time in which it worked counts.
    began: Mutex<Instant>,
}

impl Progress {
    fn seconds(&self) -> f64 {
        self.began.lock().elapsed().as_secs_f64()
    }

    fn status(&self) -> JobStatus {
        let (seconds, trail) = (self.seconds(), self.trail.lock());
        JobStatus {
            name: self.kind.name().into(),
            done_bytes: trail.last().done_bytes.min(self.total_bytes),
            total_bytes: self.total_bytes,
            seconds,
            seconds_left: trail.seconds_left(seconds, self.total_bytes),
        }
    }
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
        let progress = Arc::new(Progress { kind, trail: Mutex::new(Trail::new()), total_bytes, began });
        self.running.lock().push(progress.clone());
        Shown { board: self, progress }
    }

    /// The job that matters most: the latest of the highest rank.
    pub(super) fn current(&self) -> Option<JobStatus> {
        self.running
            .lock()
            .iter()
            .max_by_key(|progress| progress.kind.rank())
            .map(|progress| progress.status())
    }

    pub(super) fn has(&self, kind: JobKind) -> bool {
        self.running.lock().iter().any(|progress| progress.kind == kind)
    }

    pub(super) fn has_urgent_job(&self) -> bool {
        self.running.lock().iter().any(|progress| progress.kind.rank() == Rank::Urgent)
    }
}

impl Shown<'_> {
    pub fn advance(&self, bytes: u64) {
        let seconds = self.progress.seconds();
        self.progress.trail.lock().advance(seconds, bytes);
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

#[cfg(test)]
mod tests {
    use super::*;

    /// Of a job that goes through phases of so many seconds, at so many bytes a second.
    fn trail(phases: &[(usize, u64)]) -> Trail {
        let mut trail = Trail::new();
        let rates = phases.iter().flat_map(|&(seconds, rate)| std::iter::repeat_n(rate, seconds));
        rates.zip(1..).for_each(|(bytes, second)| trail.advance(f64::from(second), bytes));
        trail
    }

    #[test]
    fn time_left_follows_the_recent_rate() {
        assert_eq!(trail(&[(10, 100)]).seconds_left(10.0, 4000), Some(30));
        assert_eq!(trail(&[(600, 100), (60, 10)]).seconds_left(660.0, 61_600), Some(100));
        assert_eq!(trail(&[(600, 10), (60, 100)]).seconds_left(660.0, 13_000), Some(10));
    }

    #[test]
    fn time_left_grows_in_a_stall_and_then_is_unknown() {
        let stalled = trail(&[(100, 100)]);
        let left = [100.0, 130.0, 160.0].map(|seconds| stalled.seconds_left(seconds, 11_000));
        assert_eq!(left, [Some(10), Some(20), None]);
    }

    #[test]
    fn time_left_is_unknown_at_first_and_never_negative() {
        assert_eq!(Trail::new().seconds_left(30.0, 1000), None);
        assert_eq!(trail(&[(1, 100)]).seconds_left(1.0, 1000), None);
        assert_eq!(trail(&[(20, 100)]).seconds_left(20.0, 1000), Some(0));
    }

    #[test]
    fn trail_stays_short_and_loses_no_bytes() {
        let mut trail = Trail::new();
        (0..50_000).for_each(|step| trail.advance(f64::from(step) / 100.0, 1));
        trail.advance(499.0, 1);
        assert_eq!((trail.0.len(), trail.last().done_bytes), (61, 50_001));
    }
}
