//! Tests of the real binaries on real mounts. They form one program, because each program costs a link.

mod harness;

mod applications;
mod beneath;
mod boot;
mod changes;
mod codes;
mod commands;
mod conformance;
mod control;
mod degraded;
mod endurance;
mod files;
mod hard_disks;
mod identity;
mod installed;
mod iostat;
mod limits;
mod measurements;
mod mounting;
mod operations;
mod permissions;
mod power_cuts;
mod rebuild;
mod replacing;
mod rescue;
mod rot;
mod semantics;
mod sleep;
mod slow;
mod snapshots;
mod space;
mod sshfs;
mod stopping;
mod upkeep;
mod wrong_calls;
