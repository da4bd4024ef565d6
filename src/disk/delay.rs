//! Telling a slow disk from a hung one. Nothing here does I/O or reads a clock.
//!
//! A disk is judged by its silence: how long it has completed nothing. The age of one call says little, since
//! a disk that is working through a backlog answers late.

use std::time::Duration;

/// A call that has taken this long makes readers go around the disk.
pub(super) const SLOW: Duration = Duration::from_secs(1);
/// Disks that are silent this long at the same time have a cause in common.
const STALLED: Duration = Duration::from_secs(2);
/// A silence this long makes writers go around the disk, if the pool can spare it.
const HOLDS_UP: Duration = Duration::from_secs(3);
/// The same for a bucket, where a request that hangs is made again and then mostly works.
const BUCKET_HOLDS_UP: Duration = Duration::from_secs(10);
/// How many timeouts any one call may take. A desktop drive tries a bad sector for up to two minutes, and does
/// nothing else meanwhile.
const TIMEOUTS_PER_CALL: u32 = 6;

/// How long a call has kept its caller waiting.
#[derive(Clone, Copy, Debug, Default)]
pub(super) struct Delay {
    pub age: Duration,
    /// The end of that time in which the disk completed nothing like it.
    pub silence: Duration,
    /// If the disk may have been asleep, how long ago any disk last woke. Only that time counts against it.
    pub since_waking: Option<Duration>,
    /// Whether the disk's oldest call reads a file, and so may have met a bad sector.
    pub behind_read: bool,
    pub is_bucket: bool,
}

impl Delay {
    fn unexcused(self, time: Duration) -> Duration {
        self.since_waking.map_or(time, |since| since.min(time))
    }

    /// Whether the call has taken the timeout. That says nothing of the rest of the disk.
    pub(super) fn has_timed_out(self, timeout: Duration) -> bool {
        self.unexcused(self.age) >= timeout
    }

    pub(super) fn is_silent(self, timeout: Duration) -> bool {
        self.unexcused(self.silence) >= timeout
    }

    pub(super) fn is_slow(self) -> bool {
        self.age >= SLOW
    }

    pub(super) fn is_stalled(self) -> bool {
        self.silence >= STALLED
    }

    pub(super) fn holds_up_writers(self, timeout: Duration) -> bool {
        self.silence >= if self.is_bucket { BUCKET_HOLDS_UP } else { HOLDS_UP } || self.has_timed_out(timeout)
    }

    pub(super) fn has_hung(self, timeout: Duration) -> bool {
        self.is_silent(timeout) && !self.behind_read || self.is_overdue(timeout)
    }

    /// Whether nothing excuses it any more.
    pub(super) fn is_overdue(self, timeout: Duration) -> bool {
        self.has_timed_out(timeout.saturating_mul(TIMEOUTS_PER_CALL))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn disk_is_judged_by_its_silence_and_given_longer_for_a_bad_sector() {
        let timeout = Duration::from_secs(20);
        for (age, silence, behind_read, expected) in [
            (2, 2, false, (false, false)),
            (3, 3, false, (true, false)),
            (19, 1, false, (false, false)),
            (60, 1, false, (true, false)),
            (20, 20, false, (true, true)),
            (119, 119, true, (true, false)),
            (120, 120, true, (true, true)),
            (120, 0, false, (true, true)),
        ] {
            let [age, silence] = [age, silence].map(Duration::from_secs);
            let delay = Delay { age, silence, behind_read, ..Delay::default() };
            assert_eq!((delay.holds_up_writers(timeout), delay.has_hung(timeout)), expected, "{delay:?}");
        }
    }
}
