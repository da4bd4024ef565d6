//! Tests of the whole stack below FUSE, on simulated disks.

mod crash;
mod model;
mod ops;
mod world;
