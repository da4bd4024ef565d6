//! pbfs: a FUSE filesystem over a box of disks, with piggybacked MSR erasure codes.

pub mod code;
