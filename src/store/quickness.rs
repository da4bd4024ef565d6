//! Telling disks that seek from those that do not, by how long commits take. Nothing here does I/O.

use std::sync::atomic::{AtomicBool, AtomicU16, Ordering::Relaxed};
use std::time::Duration;

/// Less than a quarter of a hard disk's turn.
const QUICK_COMMIT: Duration = Duration::from_millis(2);
const QUICK_GROWTH: Duration = Duration::from_millis(25);

#[derive(Default)]
pub(super) struct Quickness {
    has_quick_journal: AtomicBool,
    /// A bit for each of the last short growths, set if it was slow. The replicas may be quicker than the other disks.
    slow_growths: AtomicU16,
}

impl Quickness {
    pub fn note_commit(&self, time: Duration) {
        self.has_quick_journal.fetch_or(time < QUICK_COMMIT, Relaxed);
    }

    pub fn note_short_growth(&self, time: Duration) {
        self.slow_growths
            .store(self.slow_growths.load(Relaxed) << 1 | u16::from(time >= QUICK_GROWTH), Relaxed);
    }

    /// Whether bytes cost the disks more than another round of syncs does.
    pub fn prefers_steps(&self) -> bool {
        self.has_quick_journal.load(Relaxed) && self.slow_growths.load(Relaxed) != u16::MAX
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn steps_are_preferred_only_while_the_journal_and_the_other_disks_are_both_quick() {
        let (quickness, ms) = (Quickness::default(), Duration::from_millis);
        quickness.note_commit(ms(9));
        assert!(!quickness.prefers_steps());
        [1, 30].into_iter().for_each(|time| quickness.note_commit(ms(time)));
        (0..15).for_each(|_| quickness.note_short_growth(ms(40)));
        assert!(quickness.prefers_steps());
        quickness.note_short_growth(ms(40));
        assert!(!quickness.prefers_steps());
    }
}
