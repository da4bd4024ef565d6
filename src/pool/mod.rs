//! The disks of a pool: who they are, which can be believed, and where new shards go.
//!
//! [`rules`] makes every decision about health and membership, with no I/O. [`Pool`] holds the state that they
//! decide on, and the other parts carry them out. Each uses only those before it:
//!
//! | Part | Job |
//! |---|---|
//! | [`Reserves`] | Holds space on the disks, and places segments |
//! | [`Labeller`](labeller::Labeller) | Writes one epoch into the labels |
//! | [`Joiner`] | Takes a disk back, or gives a slot to a new one |
//! | [`Watcher`] | Looks at each path and spare, and acts on what is there |
//! | [`Tenure`](tenure::Tenure) | Makes sure that no other machine has taken the buckets |
//! | [`Epochs`] | Settles and changes the membership, waiting for disks that left together |
//! | [`DiskCommands`] | Adds, replaces, drops and pauses a disk at its owner's word |
//! | [`TakeOver`] | Gives a pool that has only its buckets new metadata disks |
//! | [`Passphrases`] | Adds and removes those of an encrypted pool |
//!
//! Invariants:
//! - A disk is known by its label. Paths only say where to look.
//! - Before a write is acknowledged, every disk that missed it is stale in a confirmed epoch
//!   ([`Epochs::settle`]).
//! - A stale disk's shards may be read, since each block is checked. So may pages of its index, but its
//!   root and its journal are never believed.

mod assemble;
mod commands;
mod compression;
mod create;
mod disk_status;
mod epochs;
mod event;
mod joiner;
mod label;
mod labeller;
mod member;
mod parts;
mod placement;
mod probe;
mod reserve;
mod reserves;
mod roster;
mod rules;
#[cfg(any(test, fuzzing))]
pub(crate) mod samples;
mod settings;
mod spares;
mod take_over;
mod tenure;
mod unlock;
mod vigil;
mod watcher;

pub(crate) use assemble::{assemble, identify};
pub(crate) use commands::DiskCommands;
pub(crate) use compression::Compression;
pub(crate) use create::{Blueprint, abandon, check_geometry, check_new_disks, check_whole, create};
pub(crate) use disk_status::{DiskRole, DiskState, DiskStatus, SpareState, SpareStatus, size};
pub(crate) use epochs::Epochs;
pub(crate) use event::{Event, Events, Kind};
pub(crate) use joiner::Joiner;
pub(crate) use label::{DiskId, Duty, Epoch, Features, Membership, PoolId, Slot, Standing};
pub(crate) use member::{Member, write_all, write_each};
pub(crate) use parts::PoolParts;
pub(crate) use placement::{capacity_bytes, choose_replicas};
pub(crate) use probe::{META_DIR, SHARD_DIR};
pub(crate) use reserve::Need;
pub(crate) use reserves::Reserves;
pub(crate) use roster::{Attempt, DiskTraffic, Pool, PoolTraffic};
pub(crate) use rules::health::Initiative;
pub(crate) use settings::{Access, Settings};
pub(crate) use spares::SpareBoard;
pub(crate) use take_over::TakeOver;
pub(crate) use unlock::Passphrases;
pub(crate) use watcher::Watcher;
