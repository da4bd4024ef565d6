//! When writes wait for disks that have left.
//!
//! When several disks fail together the cause is shared, such as a cable or an enclosure, and they are likely to
//! return together. Going on without them would leave all that is written meanwhile, and the metadata as a whole,
//! with little or no redundancy. So no epoch begins until they are back or their time is up.
//!
//! They may leave seconds apart, so a disk that leaves alone is waited for too if nothing more could fail without it.

use std::time::Duration;

/// How long writes wait for disks that left together.
const WAIT_FOR_DISKS: Duration = Duration::from_secs(8);

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Outage {
    None,
    /// Too many disks are gone for any write. The wait for the rest begins when that ends.
    WithoutQuorum,
    Since(Duration),
}

impl Outage {
    /// `lost` is how many disks are gone that no epoch has marked as stale. `ends_redundancy` if marking them would.
    pub(super) fn next(self, lost: usize, ends_redundancy: bool, has_quorum: bool, now: Duration) -> Outage {
        match (self, lost) {
            _ if !has_quorum => Outage::WithoutQuorum,
            (_, 0) => Outage::None,
            (Outage::None, 1) if !ends_redundancy => Outage::None,
            (Outage::Since(began), _) => Outage::Since(began),
            _ => Outage::Since(now),
        }
    }

    pub(super) fn holds_writes(self, now: Duration) -> bool {
        matches!(self, Outage::Since(began) if now < began + WAIT_FOR_DISKS)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn writes_wait_for_disks_that_left_together_and_for_the_last_to_return() {
        // Each step is the time, the disks that are gone, whether a quorum is left, and whether writes wait.
        let alone = [(0, 1, true, false), (9, 1, true, false)];
        let pair = [(0, 2, true, true), (7, 1, true, true), (8, 1, true, false), (9, 1, true, false)];
        let all = [(0, 6, false, false), (60, 2, true, true), (67, 1, true, true), (67, 0, true, false)];
        for steps in [&alone[..], &pair, &all] {
            let mut outage = Outage::None;
            for (seconds, lost, has_quorum, waits) in steps {
                let now = Duration::from_secs(*seconds);
                outage = outage.next(*lost, false, *has_quorum, now);
                assert_eq!(outage.holds_writes(now), *waits, "at {seconds} s of {steps:?}");
            }
        }
    }
}
