//! pbfs: a FUSE filesystem over a box of disks, with piggybacked MSR erasure codes.

pub mod code;
mod disk;
mod error;
mod fs;
mod maintenance;
mod meta;
mod pool;
mod store;
mod wire;
