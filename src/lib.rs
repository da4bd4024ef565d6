//! pbfs: a FUSE filesystem over a box of disks, with piggybacked MSR erasure codes.

mod cli;
pub mod code;
mod control;
mod crypto;
mod disk;
mod error;
mod fs;
mod fuse;
#[cfg(any(test, fuzzing))]
mod fuzzing;
mod maintenance;
mod meta;
mod pool;
#[cfg(any(test, fuzzing))]
mod sample;
mod store;
#[cfg(test)]
mod tests;
mod wire;

#[doc(hidden)]
pub use cli::{pbfs_main, repair_main};
#[cfg(fuzzing)]
pub use fuzzing::{fuzz, fuzz_seeds};
