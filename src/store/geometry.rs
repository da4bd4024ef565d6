//! The sizes that follow from the pool's code, its disks and the bound on memory.

use std::collections::HashMap;
use std::sync::Arc;
use std::time::Duration;

use parking_lot::RwLock;

use super::Memory;
use super::open_segment::{OpenSegment, unit_bytes};
use super::segment::SegmentId;
use crate::code::{Code, CodeSpec};
use crate::disk::BLOCK_BYTES;
use crate::error::{Error, Result};
use crate::pool::Pool;

/// A commit grows or seals the open segment rather than copy more than this to every replica.
const JOURNAL_AT_MOST_BYTES: usize = 4 << 20;
/// A commit that nobody waits for takes the time to grow it for a part this small of that.
const GROWTH_FROM_PART: usize = 16;
const METADATA_MARGIN_BYTES: u64 = 1 << 20;
/// A tail of this length goes to the shards before a checkpoint, to keep it out of the index.
const LONG_TAIL_BYTES: usize = 1 << 20;
/// Each commit adds a key to the tail, and one batch drops them all.
const MOST_TAIL_KEYS: usize = 1 << 16;
/// Data that fills a segment in this time keeps the disks awake anyway.
const STREAM_PAUSES_FOR: Duration = Duration::from_secs(60);

pub(crate) struct Geometry {
    pool: Arc<Pool>,
    memory: Arc<Memory>,
    codes: RwLock<HashMap<CodeSpec, Arc<Code>>>,
    /// When a segment was last filled.
    filled_at: RwLock<Option<Duration>>,
}

impl Geometry {
    pub(super) fn new(pool: &Arc<Pool>, memory: &Arc<Memory>) -> Arc<Geometry> {
        Arc::new(Geometry {
            pool: pool.clone(),
            memory: memory.clone(),
            codes: RwLock::default(),
            filled_at: RwLock::default(),
        })
    }

    pub(super) fn code(&self, spec: CodeSpec) -> Result<Arc<Code>> {
        if let Some(code) = self.codes.read().get(&spec) {
            return Ok(code.clone());
        }
        let code = Code::new(spec)
            .map_err(|error| Error::Damaged(format!("the pool names an unknown code: {error}")))?;
        Ok(self.codes.write().entry(spec).or_insert(Arc::new(code)).clone())
    }

    /// The code of new segments.
    pub(super) fn spec(&self) -> CodeSpec {
        self.pool.membership().code
    }

    pub(super) fn new_segment(&self, id: SegmentId, at_least_bytes: usize) -> Result<OpenSegment> {
        Ok(OpenSegment::new(id, self.code(self.spec())?, self.segment_bytes().max(at_least_bytes)))
    }

    /// The size of a full segment: the pool's, unless the bound on memory forbids it.
    pub(crate) fn segment_bytes(&self) -> usize {
        let membership = self.pool.membership();
        let unit = self.code(membership.code).map_or(BLOCK_BYTES, |code| unit_bytes(&code));
        let affordable = self.memory.segment_bytes(membership.code);
        ((membership.segment_bytes as usize).min(affordable) / unit).max(1) * unit
    }

    /// The size of a full segment's shard.
    pub(crate) fn shard_bytes(&self) -> u64 {
        (self.segment_bytes() / self.spec().data) as u64
    }

    /// The least that is worth sealing: anything smaller would be mostly padding.
    pub(crate) fn least_segment_bytes(&self) -> usize {
        self.code(self.spec()).map_or(BLOCK_BYTES, |code| unit_bytes(&code))
    }

    pub(super) fn journal_at_most_bytes(&self) -> usize {
        JOURNAL_AT_MOST_BYTES.min(self.segment_bytes() / 2).max(self.least_segment_bytes())
    }

    pub(super) fn note_filled(&self) {
        *self.filled_at.write() = Some(self.pool.host.now());
    }

    /// Whether new data stays on the metadata disks, as the tail, until it fills a segment. With buckets it does not,
    /// since all of it would go into their backup.
    pub(crate) fn lets_disks_sleep(&self) -> bool {
        self.pool.has_metadata_apart()
            && !self.pool.has_buckets()
            && self.filled_at.read().is_none_or(|at| self.pool.host.now() >= at + STREAM_PAUSES_FOR)
    }

    pub(super) fn has_journal_apart(&self) -> bool {
        self.pool.has_metadata_apart()
    }

    /// The length from which a checkpoint has the tail moved to the shards, if it has this many keys.
    pub(super) fn long_tail_bytes(&self, keys: usize) -> usize {
        let usual_bytes = self.least_segment_bytes().max(LONG_TAIL_BYTES.min(self.segment_bytes() / 2));
        let free_bytes = self.pool.replicas().iter().map(|disk| disk.space().free_bytes).min().unwrap_or(0);
        match self.lets_disks_sleep() && keys < MOST_TAIL_KEYS {
            true => usual_bytes.max((free_bytes / 8).try_into().unwrap_or(usize::MAX)),
            false => usual_bytes,
        }
    }

    /// The least for which a step writes less than the journal would.
    pub(super) fn least_growth_bytes(&self) -> usize {
        (JOURNAL_AT_MOST_BYTES.min(self.segment_bytes()) / GROWTH_FROM_PART).max(BLOCK_BYTES)
    }

    /// Keeps memory for the part of the head segment that is committed, and for its seal.
    pub(super) fn keep_in_memory(&self, committed_bytes: usize) {
        let spec = self.spec();
        self.memory.keep_for_log(committed_bytes / spec.data * spec.shards());
    }

    /// What must stay free on each disk: a shard for compaction, a shard for a repair, and a
    /// margin for the metadata.
    pub(crate) fn headroom_bytes(&self) -> u64 {
        2 * self.shard_bytes() + METADATA_MARGIN_BYTES
    }

    /// Gives the log its part of memory if `bytes` are too much for a quiet one. Says whether that part is new.
    pub(super) fn make_room_in_memory(&self, bytes: usize) -> bool {
        let spec = self.spec();
        !self.memory.suits_a_quiet_log(spec, bytes) && self.memory.take_for_stream(spec, self.segment_bytes())
    }

    /// How much of the next segment may fill while one is being sealed.
    pub(super) fn overlap_bytes(&self) -> usize {
        self.memory.overlap_bytes(self.spec(), self.segment_bytes())
    }
}
