//! Tests of the whole stack below FUSE, on simulated disks.

mod beneath;
mod crash;
mod format;
mod gaps;
mod growth;
mod membership;
mod model;
mod ops;
mod races;
mod repair;
mod replacing;
mod reshape;
mod slow;
mod spares;
mod streams;
mod survivors;
mod traffic;
mod traps;
mod unreliable;
mod upkeep;
mod world;
