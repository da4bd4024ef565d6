//! Which job comes first, and what each must have to itself. Nothing here waits.

use std::time::Duration;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(in crate::maintenance) enum JobKind {
    Compaction,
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
            JobKind::Compaction => Rank::Background,
            JobKind::Scrub => Rank::Yielding,
            _ => Rank::Urgent,
        }
    }

    pub(super) const fn claim(self) -> Claim {
        match self {
            JobKind::Reshape => Claim::Shape,
            JobKind::Rebuild | JobKind::GapSearch => Claim::Shards,
            JobKind::Scrub => Claim::Scrub,
            JobKind::Compaction | JobKind::Rebalance | JobKind::Export => Claim::Nothing,
        }
    }
}

/// How long a job rests after a step, so that applications which are using the pool get two thirds of the time.
pub(super) fn rest_after(step: Duration, is_pool_busy: bool) -> Duration {
    if is_pool_busy { step * 2 } else { Duration::ZERO }
}
