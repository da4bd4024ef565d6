//! An open pool, and all the work that keeps it whole.
//!
//! Each part owns its state, and uses only those before it:
//!
//! | Part | Job |
//! |---|---|
//! | [`scheduler`] | Runs jobs: who waits for whom, who is suspended, who gives way to applications |
//! | [`chores`] | Deletes what is dead, and keeps the counts of errors |
//! | [`wants`], [`room`], [`fill`] | What a segment lacks, where its shards go, and how full the disks are |
//! | [`mover`] | Moves files' bytes out of a segment |
//! | [`mender`] | Makes one segment whole |
//! | [`mirrorer`] | Makes the metadata's replicas whole |
//! | [`status`] | The pool's state, and the advice that follows from it |
//! | [`jobs`] | Rebuild, scrub, compaction, reshaping, rebalancing, export, and the search for missing shards |
//! | [`snapshots`] | Takes and lists snapshots, follows their schedule, and frees what deleted ones held |
//! | [`Volume`] | A call for each thing that the owner can ask. [`open`] makes one |
//! | [`Service`] | Adds the threads that run [`routines`] |

mod chores;
mod fill;
mod foundation;
mod jobs;
mod ledger;
mod mender;
mod mirrorer;
mod mover;
mod open;
mod options;
mod printable;
mod reads;
mod repair_report;
mod room;
mod routines;
#[cfg(any(test, fuzzing))]
pub(crate) mod samples;
mod scheduler;
mod scrub_record;
mod service;
mod shutdown;
mod snapshots;
mod status;
mod volume;
mod walker;
mod wants;

#[cfg(test)]
pub(crate) use jobs::compaction::Urgency;
pub(crate) use jobs::export::ExportReport;
pub(crate) use jobs::scrub::ScrubReport;
pub(crate) use open::{check_create, create, identify, largest_segment_bytes, take_over};
pub(crate) use options::Options;
pub(crate) use reads::Reads;
pub(crate) use repair_report::RepairReport;
pub(crate) use scheduler::JobStatus;
pub(crate) use service::Service;
pub(crate) use snapshots::{
    Differences, Period, Schedule, SnapshotList, SnapshotStatus, explain as explain_refused_snapshot,
};
pub(crate) use status::{Advice, PassphraseStatus, PoolState, Status};
#[cfg(test)]
pub(crate) use volume::Volume;

pub(crate) use crate::pool::{Access, DiskRole, DiskState, DiskStatus, Event, SpareState, SpareStatus};
