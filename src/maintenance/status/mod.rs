//! The pool's state as its owner sees it, and what to do about it.

mod advice;
mod census;
mod monitor;
mod report;

pub(crate) use advice::Advice;
pub(super) use monitor::Monitor;
pub(crate) use report::{PassphraseStatus, PoolState, Status};
