//! A clock that counts only the time in which this process ran.
//!
//! The system's monotonic clock goes on while a process is stopped or frozen, and a deadline on it would blame
//! the disks for that. Whoever waits for a disk reads this clock many times a second, and a daemon reads it each
//! time that it looks at its disks. So a long gap between two readings means that nothing ran.

use std::sync::LazyLock;
use std::time::{Duration, Instant};

use parking_lot::Mutex;

/// The most that one gap between readings counts for.
pub(super) const LONGEST_GAP: Duration = Duration::from_millis(1250);

pub(super) struct RunningTime {
    read_at: Duration,
    total: Duration,
}

impl RunningTime {
    pub(super) const START: RunningTime = RunningTime { read_at: Duration::ZERO, total: Duration::ZERO };

    pub(super) fn read(&mut self, monotonic: Duration) -> Duration {
        self.total += monotonic.saturating_sub(self.read_at).min(LONGEST_GAP);
        self.read_at = monotonic;
        self.total
    }
}

pub(super) fn running_time() -> Duration {
    static BEGAN: LazyLock<Instant> = LazyLock::new(Instant::now);
    static CLOCK: Mutex<RunningTime> = Mutex::new(RunningTime::START);
    let mut clock = CLOCK.lock();
    clock.read(BEGAN.elapsed())
}
