//! File data: a log of write-once segments, each stored as one codeword.
//!
//! Each part owns its state and its locks, and uses only those before it:
//!
//! | Part | Job |
//! |---|---|
//! | [`Memory`], [`Geometry`] | How memory is divided, and how large a segment is |
//! | [`Log`] | The segments that are still in memory |
//! | [`Accounts`] | How much is stored, and the room that is held for what was accepted |
//! | [`RepairList`] | The segments that want repair |
//! | [`SealedSegments`] | Checked reads of shards, decoding around those that are lost |
//! | [`Reader`] | Serves a segment's bytes, and reads ahead |
//! | [`Collector`] | Deletes the segments of which nothing is live, and keeps the [`ranks`] of the others |
//! | [`Committer`] | Makes batches durable, and has the [`Sealer`](sealer::Sealer) grow and seal segments |
//! | [`Checkpointer`] | Folds the journal into the index when that is due |
//! | [`Admission`] | Lets a change in when there is memory and room for it |
//! | [`ShardWriter`] | Stores a shard that was computed again |
//!
//! Invariants:
//! - A sealed segment's bytes never change. Its record names only shards that are durable.
//! - Segments are sealed one at a time, in order.
//! - Every byte served has passed a checksum, or has never left memory.

mod accounts;
mod admission;
mod ahead;
mod checkpointer;
mod collector;
mod committer;
mod decoded;
mod expected;
mod geometry;
mod growth;
mod head;
mod log;
mod memory;
mod open_segment;
mod parts;
mod pins;
mod quickness;
pub(crate) mod ranks;
mod reader;
mod repair_list;
mod runs;
#[cfg(any(test, fuzzing))]
pub(crate) mod samples;
mod sealed;
mod sealer;
mod segment;
mod shard;
mod shard_writer;
mod streams;
mod suspects;
pub(crate) mod usage;

pub(crate) use accounts::{Accounts, Purpose, Totals};
pub(crate) use admission::Admission;
pub(crate) use checkpointer::Checkpointer;
pub(crate) use collector::Collector;
pub(crate) use committer::Committer;
pub(crate) use expected::{Expected, SEGMENTS_PER_RUN, SHARD_DIRS};
pub(crate) use geometry::Geometry;
pub(crate) use log::Log;
pub(crate) use memory::{LEAST_MEMORY_BYTES, Lease, Memory};
pub(crate) use open_segment::{Filling, LONGEST_CELL_BYTES};
pub(crate) use parts::{StoreParts, format};
pub(crate) use reader::{Fetching, Reader, Source};
pub(crate) use repair_list::RepairList;
pub(crate) use sealed::{Contents, Inspection, Sealed, SealedSegments, Timing, Traffic, requests_for};
pub(crate) use segment::{Piece, Repair, Segment, SegmentId, repairs, segments};
pub(crate) use shard::Brand;
pub(crate) use shard_writer::{Draft, ShardWriter};
