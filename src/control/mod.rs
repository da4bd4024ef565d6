//! How a command reaches the process that has the pool open.
//!
//! That process, a mount's daemon or a command working on an unmounted pool, wraps the pool in a
//! [`Dispatcher`] and listens on a Unix socket. A command is one [`Request`], and runs the same code whether
//! it came over the socket or from within. To add one, add a variant and its arm in the dispatcher.
//!
//! Invariants: nothing here is kept in a file, finding a listener touches no disk, and each end of a
//! connection checks who the other is before it believes a byte.

mod address;
mod client;
mod code_choice;
mod dispatch;
mod failure;
mod guests;
mod holder;
mod protocol;
#[cfg(any(test, fuzzing))]
pub(crate) mod samples;
mod server;
mod versions;

pub(crate) use address::{Address, Search};
pub(crate) use client::Client;
pub(crate) use code_choice::CodeChoice;
pub(crate) use dispatch::Dispatcher;
pub(crate) use failure::{Failure, Outcome};
pub(crate) use holder::Holder;
pub(crate) use protocol::{
    Change, Greeting, KeyRequest, Phase, Request, Response, SnapshotRequest, SnapshotResponse,
};
pub(crate) use server::Server;
