//! Tests of the whole stack below FUSE, on simulated disks.

mod beneath;
mod crash;
mod fabricate;
mod format;
mod gaps;
mod growth;
mod membership;
mod metadata_disks;
mod model;
mod ops;
mod races;
mod repair;
mod replacing;
mod reshape;
mod scale;
mod slow;
mod spares;
mod streams;
mod survivors;
mod traffic;
mod traps;
mod unreliable;
mod upkeep;
mod waiting;
mod world;
