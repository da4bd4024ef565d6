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
/// After the pool was down, its disks come back one by one, as each spins up and its filesystem recovers. It waits this
/// long for those that it needs for any redundancy.
const WAIT_AFTER_OUTAGE: Duration = Duration::from_secs(60);

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Outage {
    None,
    /// Too many disks are gone for any write. The wait for the rest begins when that ends.
    WithoutQuorum,
    Since(Duration),
    /// The same, counted from the return of the quorum.
    Recovering(Duration),
}

impl Outage {
    /// `lost` is how many disks are gone that no epoch has marked as stale. `ends_redundancy` if marking them would.
    pub(super) fn next(self, lost: usize, ends_redundancy: bool, has_quorum: bool, now: Duration) -> Outage {
        match (self, lost) {
            _ if !has_quorum => Outage::WithoutQuorum,
            (_, 0) => Outage::None,
            (Outage::None, 1) if !ends_redundancy => Outage::None,
            (Outage::WithoutQuorum, _) => Outage::Recovering(now),
            (Outage::Since(_) | Outage::Recovering(_), _) => self,
            _ => Outage::Since(now),
        }
    }

    pub(super) fn holds_writes(self, ends_redundancy: bool, now: Duration) -> bool {
        match self {
            Outage::Recovering(began) if ends_redundancy => now < began + WAIT_AFTER_OUTAGE,
            Outage::Since(began) | Outage::Recovering(began) => now < began + WAIT_FOR_DISKS,
            Outage::None | Outage::WithoutQuorum => false,
        }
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
                assert_eq!(outage.holds_writes(false, now), *waits, "at {seconds} s of {steps:?}");
            }
        }
    }
}
