//! A clock that counts only the time in which this process ran.
//!
//! The system's monotonic clock goes on while a process is stopped or frozen, and a deadline on it would blame
//! the disks for that. Whoever waits for a disk reads this clock many times a second, and a daemon reads it each
//! time that it looks at its disks. So a long gap between two readings means that nothing ran.

use std::time::{Duration, Instant};

use parking_lot::Mutex;

/// The most that one gap between readings counts for.
const LONGEST_GAP: Duration = Duration::from_millis(1250);

struct RunningTime {
    read_at: Instant,
    total: Duration,
}

impl RunningTime {
    fn read(&mut self, now: Instant) -> Duration {
        self.total += now.saturating_duration_since(self.read_at).min(LONGEST_GAP);
        self.read_at = now;
        self.total
    }
}

pub(super) fn running_time() -> Duration {
    static CLOCK: Mutex<Option<RunningTime>> = Mutex::new(None);
    let (mut clock, now) = (CLOCK.lock(), Instant::now());
    clock.get_or_insert(RunningTime { read_at: now, total: Duration::ZERO }).read(now)
}
