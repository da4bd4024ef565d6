//! Tests of the real binaries on real mounts. They form one program, because each program costs a link.

mod harness;

mod boot;
mod changes;
mod codes;
mod commands;
mod control;
mod degraded;
mod files;
mod installed;
mod measurements;
mod mounting;
mod operations;
mod permissions;
mod rebuild;
mod sshfs;
mod wrong_calls;
