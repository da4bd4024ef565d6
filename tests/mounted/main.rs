//! Tests of the real binaries on real mounts. They form one program, because each program costs a link.

mod harness;

mod commands;
mod control;
mod degraded;
mod files;
mod measurements;
mod mounting;
mod permissions;
mod rebuild;
mod wrong_calls;
