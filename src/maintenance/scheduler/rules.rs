//! Which job comes first, and what each must have to itself. Nothing here waits.

use std::time::Duration;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(in crate::maintenance) enum JobKind {
    Compaction,
    /// What follows the deletion of a snapshot, or a rollback.
    Clearing,
    Scrub,
    GapSearch,
    Rebuild,
    Reshape,
    Rebalance,
    Export,
}

#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(super) enum Rank {
    /// Runs beside anything.
    Background,
    /// Is suspended while anything urgent runs.
    Yielding,
    Urgent,
}

/// What a job has to itself from its start to its end.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Claim {
    Nothing,
    /// The right to change the pool's shape. A second job is refused, since the first may take days.
    Shape,
    /// The right to rewrite shards. Other jobs wait for it. Those that can share it take it for a step at a time.
    Shards,
    /// The right to scrub, which the owner can take away. A second job is refused.
    Scrub,
}

impl JobKind {
    /// As `status` shows it.
    pub fn name(self) -> &'static str {
        match self {
            JobKind::Compaction => "compaction",
            JobKind::Clearing => "clearing",
            JobKind::Scrub => "scrub",
            JobKind::GapSearch => "search",
            JobKind::Rebuild => "rebuild",
            JobKind::Reshape => "reshape",
            JobKind::Rebalance => "rebalance",
            JobKind::Export => "export",
        }
    }

    pub(super) fn rank(self) -> Rank {
        match self {
            JobKind::Compaction | JobKind::Clearing => Rank::Background,
            JobKind::Scrub => Rank::Yielding,
            _ => Rank::Urgent,
        }
    }

    pub(super) const fn claim(self) -> Claim {
        match self {
            JobKind::Reshape => Claim::Shape,
            JobKind::Rebuild | JobKind::GapSearch => Claim::Shards,
            JobKind::Scrub => Claim::Scrub,
            JobKind::Compaction | JobKind::Clearing | JobKind::Rebalance | JobKind::Export => Claim::Nothing,
        }
    }
}

/// Applications that take less than this share of the time hardly notice a job, which goes on at full speed.
const LIGHT_USE: f64 = 0.3;

/// How much of a stretch of time applications were busy for, or zero if their use was light.
pub(super) fn load(busy: Duration, time: Duration) -> f64 {
    let share = busy.as_secs_f64() / time.as_secs_f64().max(1e-6);
    if share < LIGHT_USE { 0.0 } else { share.min(1.0) }
}

/// How long a job rests after a step, so that applications which would use the pool all the time get two thirds of it.
pub(super) fn rest_after(step: Duration, load: f64) -> Duration {
    step.mul_f64(2.0 * load)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn job_rests_in_proportion_to_the_load_and_not_at_all_for_light_use() {
        let second = Duration::from_secs(1);
        for (busy_millis, rest_millis) in [(0, 0), (200, 0), (500, 1000), (1000, 2000), (8000, 2000)] {
            let load = load(Duration::from_millis(busy_millis), second);
            assert_eq!(rest_after(second, load), Duration::from_millis(rest_millis));
        }
    }
}
