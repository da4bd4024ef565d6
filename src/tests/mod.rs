//! Tests of the whole stack below FUSE, on simulated disks.

mod crash;
mod format;
mod membership;
mod model;
mod ops;
mod repair;
mod reshape;
mod streams;
mod traps;
mod unreliable;
mod world;
