//! Tests of the whole stack below FUSE, on simulated disks.

mod beneath;
mod crash;
mod format;
mod gaps;
mod membership;
mod model;
mod ops;
mod repair;
mod replacing;
mod reshape;
mod spares;
mod streams;
mod traps;
mod unreliable;
mod upkeep;
mod world;
