//! The long work of a pool. Each is a [`Job`](super::scheduler::Job), and owns its state.

pub(super) mod compaction;
pub(super) mod export;
pub(super) mod gap_search;
pub(super) mod rebalance;
pub(super) mod rebuild;
pub(super) mod reshape;
pub(super) mod scrub;
