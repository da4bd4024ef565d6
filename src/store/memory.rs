//! How the daemon's memory is divided.
//!
//! The caches and the metadata have fixed shares. The rest is for work on whole segments: the log
//! takes its part only while it streams, and leaves it to repairs and degraded reads otherwise.

use std::time::{Duration, Instant};

use parking_lot::{Condvar, Mutex};

use crate::code::CodeSpec;

const MIB: usize = 1 << 20;
const DEFAULT_BYTES: usize = 768 * MIB;
pub(crate) const LEAST_MEMORY_BYTES: u64 = 96 << 20;
/// For the program, its threads and the kernel's requests.
const FIXED_BYTES: usize = 48 * MIB;

// The shares, which are MiB at the default bound. The metadata's layers take up to 88 together.
const ALL_SHARES: usize = 720;
const BLOCK_CACHE: usize = 80;
const INDEX_CACHE: usize = 40;
const OVERLAY: usize = 16;
const SEGMENT_WORK: usize = 480;
/// Of the metadata's layers, which only applications fill.
const UNUSED_WITHOUT_A_MOUNT: usize = 64;
// Within `SEGMENT_WORK`:
const QUIET_LOG: usize = 32;
const STREAMING_LOG: usize = 416;
const LOG_UNDER_A_BOUND: usize = 321;
const DECODED: usize = 129;
/// What the block cache, or else degraded reads, may borrow for reading ahead, while no other work wants it.
const LOAN: usize = 160;

/// The log and degraded reads keep their parts for this long after they last needed them.
const STREAM_ENDS_AFTER: Duration = Duration::from_secs(6);
/// A writer does not wait longer for repairs to give memory back, since their disk may be hanging.
const WRITER_WAITS: Duration = Duration::from_secs(2);

pub(crate) struct Memory {
    /// `None` takes what the pool's segments need, and the default for all the rest.
    bound_bytes: Option<usize>,
    /// Whether applications may be reading beside a repair.
    is_mounted: bool,
    state: Mutex<State>,
    freed: Condvar,
}

#[derive(Default)]
struct State {
    /// The log's part, and when it last needed it.
    stream: Option<(usize, Instant)>,
    /// What the log has beside that, for as long as its segment stays open.
    kept_bytes: usize,
    leased_bytes: usize,
    lent_bytes: usize,
    /// When a degraded read last asked for its part.
    decoded_at: Option<Instant>,
    /// What such reads have then, in the block cache's place.
    decoding_loan_bytes: usize,
}

impl State {
    fn is_streaming(&self) -> bool {
        self.stream.is_some_and(|(_, since)| since.elapsed() <= STREAM_ENDS_AFTER)
    }
}

/// Memory for mending one segment. It waits until all its rows fit, since reading them in slices
/// would multiply the seeks.
pub(crate) struct Lease<'a> {
    memory: &'a Memory,
    bytes: usize,
}

impl Memory {
    pub(crate) fn new(bound_bytes: Option<u64>, is_mounted: bool) -> Memory {
        let bound_bytes = bound_bytes.map(|bytes| bytes.try_into().unwrap_or(usize::MAX));
        Memory { bound_bytes, is_mounted, state: Mutex::default(), freed: Condvar::new() }
    }

    fn share(&self, shares: usize) -> usize {
        self.bound_bytes.unwrap_or(DEFAULT_BYTES).saturating_sub(FIXED_BYTES) / ALL_SHARES * shares
    }

    pub(super) fn block_cache_bytes(&self) -> usize {
        self.share(BLOCK_CACHE)
    }

    pub(crate) fn index_cache_bytes(&self) -> usize {
        self.share(INDEX_CACHE)
    }

    /// Changes are committed, and committed ones checkpointed, when they take this much.
    pub(super) fn overlay_bytes(&self) -> u64 {
        self.share(OVERLAY).min(OVERLAY * MIB) as u64
    }

    /// The longest segment with which one can fill while another is encoded and written.
    pub(super) fn segment_bytes(&self, code: CodeSpec) -> usize {
        let affordable = self.share(LOG_UNDER_A_BOUND) / (2 * code.data + code.parity) * code.data;
        self.bound_bytes.map_or(usize::MAX, |_| affordable)
    }

    /// How much of the next segment may fill while one is being sealed.
    pub(super) fn overlap_bytes(&self, code: CodeSpec, segment_bytes: usize) -> usize {
        let left_bytes = self.share(STREAMING_LOG).saturating_sub(segment_bytes / code.data * code.shards());
        left_bytes.clamp(segment_bytes / 8, segment_bytes)
    }

    /// Whether the log can hold and seal this much without taking memory from other work.
    pub(super) fn suits_a_quiet_log(&self, code: CodeSpec, bytes: usize) -> bool {
        bytes / code.data * code.shards() <= self.share(QUIET_LOG)
    }

    /// Gives the log its part, or lets it keep that. Says whether it is new.
    pub(super) fn take_for_stream(&self, code: CodeSpec, segment_bytes: usize) -> bool {
        let bytes = segment_bytes / code.data * code.shards() + self.overlap_bytes(code, segment_bytes);
        let mut state = self.state.lock();
        let old = state.stream.replace((bytes, Instant::now()));
        let is_new = old.is_none_or(|(_, since)| since.elapsed() > STREAM_ENDS_AFTER);
        let is_overdrawn = |state: &mut State| is_new && state.leased_bytes > self.repair_bytes(state);
        self.freed.wait_while_for(&mut state, is_overdrawn, WRITER_WAITS);
        is_new
    }

    /// Given what the block cache holds beyond its share, returns how much it may.
    pub(super) fn lend_to_cache(&self, holds_bytes: usize) -> usize {
        let mut state = self.state.lock();
        let is_recent = |at: Instant| at.elapsed() <= STREAM_ENDS_AFTER;
        let is_wanted =
            state.leased_bytes > 0 || state.is_streaming() || state.decoded_at.is_some_and(is_recent);
        let loan_bytes = if is_wanted { 0 } else { self.share(LOAN).saturating_sub(state.kept_bytes / 2) };
        state.lent_bytes = holds_bytes.min(loan_bytes);
        loan_bytes
    }

    pub(super) fn keep_for_log(&self, bytes: usize) {
        self.state.lock().kept_bytes = bytes;
        self.freed.notify_all();
    }

    fn beside_the_log_bytes(&self, state: &State) -> usize {
        let stream = state.stream.filter(|(_, since)| since.elapsed() <= STREAM_ENDS_AFTER);
        let log_bytes = stream.map_or(state.kept_bytes + self.share(QUIET_LOG), |(bytes, _)| bytes);
        self.share(SEGMENT_WORK)
            - (log_bytes + state.lent_bytes).clamp(self.share(QUIET_LOG), self.share(STREAMING_LOG))
    }

    fn decoding_bytes_in(&self, state: &State) -> (usize, usize) {
        let eighth_bytes = self.beside_the_log_bytes(state) / 8;
        (self.share(DECODED).min(eighth_bytes * 7 / 2), eighth_bytes)
    }

    /// For shards that are decoded whole, and for the inputs of one such decoding.
    pub(super) fn decoding_bytes(&self) -> (usize, usize) {
        let mut state = self.state.lock();
        state.decoded_at = Some(Instant::now());
        let (decoded_bytes, input_bytes) = self.decoding_bytes_in(&state);
        // Repairs may have that part until their next segment.
        let free_bytes = self.beside_the_log_bytes(&state).saturating_sub(state.leased_bytes + input_bytes);
        (decoded_bytes.min(free_bytes), input_bytes)
    }

    /// How much more the shards that are decoded whole may take, while no other work wants it.
    pub(super) fn lend_to_decoding(&self) -> usize {
        let mut state = self.state.lock();
        let is_wanted = state.leased_bytes > 0 || state.is_streaming();
        let taken_bytes = if is_wanted { usize::MAX } else { state.kept_bytes / 2 };
        state.decoding_loan_bytes = self.share(LOAN).saturating_sub(taken_bytes);
        state.decoding_loan_bytes
    }

    fn repair_bytes(&self, state: &State) -> usize {
        if !self.is_mounted {
            return self.beside_the_log_bytes(state) + self.share(UNUSED_WITHOUT_A_MOUNT);
        }
        let is_wanted = state.decoded_at.is_some_and(|at| at.elapsed() <= STREAM_ENDS_AFTER);
        let (decoded, inputs) = if is_wanted { self.decoding_bytes_in(state) } else { (0, 0) };
        let left_bytes = self.beside_the_log_bytes(state) - decoded - inputs;
        left_bytes - if is_wanted { state.decoding_loan_bytes.min(left_bytes / 3 * 2) } else { 0 }
    }

    pub(crate) fn lease(&self) -> Lease<'_> {
        Lease { memory: self, bytes: 0 }
    }
}

impl Lease<'_> {
    /// Returns what it got, which is less only if all that repairs may have is. It holds nothing
    /// while it waits, so that leases cannot wait for each other.
    pub(crate) fn resize(&mut self, bytes: usize) -> usize {
        let memory = self.memory;
        let mut state = memory.state.lock();
        state.leased_bytes -= self.bytes;
        memory.freed.notify_all();
        let is_shrinking = bytes <= self.bytes;
        loop {
            let all_bytes = memory.repair_bytes(&state);
            self.bytes = if is_shrinking { bytes } else { bytes.min(all_bytes) };
            if is_shrinking || state.leased_bytes + self.bytes <= all_bytes {
                state.leased_bytes += self.bytes;
                return self.bytes;
            }
            memory.freed.wait(&mut state);
        }
    }

    /// Makes room for a computation, and returns how much of its inputs it may hold at a time.
    pub(crate) fn fit(&mut self, input_bytes: usize, output_bytes: usize) -> usize {
        let leased_bytes = self.resize(input_bytes + output_bytes);
        leased_bytes.saturating_sub(output_bytes).max(leased_bytes / 4)
    }
}

impl Drop for Lease<'_> {
    fn drop(&mut self) {
        self.resize(0);
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_stream_a_repair_and_decoding_fit_their_share_together() {
        for (data, parity, segment_mib) in [(4, 2, 128), (6, 3, 256), (10, 4, 256), (4, 4, 192)] {
            let (memory, code) = (Memory::new(None, true), CodeSpec::new(data, parity));
            let alone_bytes = memory.lease().resize(usize::MAX);
            let segment_bytes = segment_mib * MIB;
            assert!(memory.take_for_stream(code, segment_bytes));
            let log_bytes = segment_bytes / data * code.shards() + memory.overlap_bytes(code, segment_bytes);
            let ((decoded, inputs), repair_bytes) =
                (memory.decoding_bytes(), memory.lease().resize(usize::MAX));
            assert!(0 < repair_bytes && repair_bytes < alone_bytes);
            assert!(log_bytes + repair_bytes + decoded + inputs <= SEGMENT_WORK * MIB, "{code}");
        }
    }
}
