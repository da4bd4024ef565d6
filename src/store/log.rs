//! The segments that are still in memory: the open one, and those that are full and wait for their seal.
//!
//! Each full segment ends a stage of batches, so that no batch is committed before its data.

use std::collections::VecDeque;
use std::ops::Range;
use std::sync::Arc;
use std::time::Duration;

use parking_lot::{Condvar, Mutex};

use super::Geometry;
use super::open_segment::{Filling, OpenSegment};
use super::runs::{Runs, is_of_a_stream};
use super::segment::{Piece, SegmentId};
use crate::error::Result;
use crate::meta::Txn;

pub(crate) struct Log {
    geometry: Arc<Geometry>,
    state: Mutex<State>,
    /// Signalled when a stripe is complete, or a segment is closed.
    has_work: Condvar,
}

struct State {
    /// Full, and waiting to be sealed. Oldest first.
    closed: VecDeque<Closed>,
    /// Made when the first byte arrives.
    open: Option<Arc<OpenSegment>>,
    open_id: SegmentId,
    runs: Runs,
    /// How much of the head segment is durable, and how much of that as steps rather than as its tail.
    committed_bytes: usize,
    grown_bytes: usize,
}

#[derive(Clone)]
pub(super) struct Closed {
    pub segment: Arc<OpenSegment>,
    pub len_bytes: usize,
    pub stage: u64,
}

/// The open segment's bytes that a commit of `stage` must carry.
pub(super) struct Tail {
    pub stage: u64,
    pub segment: Option<Arc<OpenSegment>>,
    pub fresh: Range<usize>,
    /// Whether they are too many for the journal.
    pub is_too_long: bool,
    /// Whether a step would write less than the journal, and wake no disk for that.
    pub is_worth_a_step: bool,
    /// Whether a step would also be faster than the journal, on disks that do not seek.
    pub suits_quick_disks: bool,
}

/// How much data is in memory only.
#[derive(Clone, Copy)]
pub(super) struct Unsealed {
    pub bytes: usize,
    pub open_bytes: usize,
    /// The same, without the runs that are still empty.
    pub open_memory_bytes: usize,
    pub open_room_bytes: usize,
    pub closed: usize,
    pub uncommitted_bytes: usize,
    pub grown_bytes: usize,
}

impl State {
    fn room_bytes(&self) -> Option<usize> {
        self.open.as_ref().map(|open| self.runs.room_bytes(open.capacity_bytes))
    }

    /// No batch may be in the making, so that whoever has a stripe needs nothing more to let go of it.
    fn end_runs(&mut self, _no_batch: &Txn) {
        let gaps = self.runs.give_up();
        self.open.iter().for_each(|open| gaps.iter().for_each(|gap| open.pad(gap.clone())));
    }

    /// The segment must have no runs left.
    fn close(&mut self, txn: &Txn) {
        if let Some(segment) = self.open.take() {
            self.closed.push_back(Closed { segment, len_bytes: self.runs.end_bytes, stage: txn.end_stage() });
            self.open_id.0 += 1;
            self.runs.start_over();
        }
    }
}

impl Log {
    /// `committed` is what the head segment holds, with its length.
    pub(super) fn new(
        geometry: &Arc<Geometry>,
        head: SegmentId,
        committed: Option<(OpenSegment, usize)>,
        grown_bytes: usize,
    ) -> Arc<Log> {
        let (open, open_bytes) =
            committed.map_or((None, 0), |(open, len_bytes)| (Some(Arc::new(open)), len_bytes));
        let state = State {
            closed: VecDeque::new(),
            open,
            open_id: head,
            runs: Runs::after(open_bytes),
            committed_bytes: open_bytes,
            grown_bytes,
        };
        geometry.keep_in_memory(open_bytes);
        Arc::new(Log { geometry: geometry.clone(), state: Mutex::new(state), has_work: Condvar::new() })
    }

    pub(super) fn unsealed(&self, id: SegmentId) -> Option<Arc<OpenSegment>> {
        let state = self.state.lock();
        state
            .closed
            .iter()
            .map(|closed| &closed.segment)
            .chain(&state.open)
            .find(|open| open.id == id)
            .cloned()
    }

    pub(super) fn unsealed_size(&self) -> Unsealed {
        let state = self.state.lock();
        let bytes = state.runs.end_bytes + state.closed.iter().map(|closed| closed.len_bytes).sum::<usize>();
        Unsealed {
            bytes,
            open_bytes: state.runs.end_bytes,
            open_memory_bytes: state
                .open
                .as_ref()
                .map_or(0, |open| state.runs.touched_bytes(open.stripe_bytes())),
            open_room_bytes: state.room_bytes().unwrap_or(usize::MAX),
            closed: state.closed.len(),
            uncommitted_bytes: bytes - state.committed_bytes,
            grown_bytes: state.grown_bytes,
        }
    }

    /// What could not be read back of the open segment after a crash.
    pub(crate) fn lost(&self) -> Vec<Piece> {
        let Some(open) = self.state.lock().open.clone() else { return Vec::new() };
        let piece = |range: &Range<usize>| Piece {
            segment: open.id,
            offset_bytes: range.start as u32,
            len_bytes: range.len() as u32,
        };
        open.lost.iter().map(piece).collect()
    }

    /// The segment that is being filled, and its length.
    pub(super) fn open_segment(&self) -> (SegmentId, usize) {
        let state = self.state.lock();
        (state.open_id, state.runs.end_bytes)
    }

    /// The first segment that is not sealed.
    pub(crate) fn first_unsealed(&self) -> SegmentId {
        let state = self.state.lock();
        state.closed.front().map_or(state.open_id, |closed| closed.segment.id)
    }

    /// Adds bytes to the log, in as few pieces as there is room for. They are dead until
    /// [`super::usage::count_new`] is given the pieces.
    ///
    /// `writer` is a file, and how much it writes before any compression. If there are `cuts`, pieces end only at those
    /// offsets of `data`, the last of which is its end, and room that is too short for the next stays empty.
    pub(crate) fn append<'a>(
        &self,
        txn: &Txn,
        writer: Option<(u64, usize)>,
        data: &'a [u8],
        cuts: &[usize],
    ) -> Result<(Vec<Piece>, Filling<'a>)> {
        txn.see_through();
        let (mut pieces, mut filling, mut done) = (Vec::new(), Filling::default(), 0);
        while done < data.len() {
            let mut state = self.state.lock();
            let open = match &state.open {
                Some(open) if state.room_bytes() > Some(0) => open.clone(),
                Some(_) => {
                    state.close(txn);
                    self.geometry.note_filled();
                    self.wake();
                    continue;
                }
                None => {
                    let least_bytes = cuts.iter().find(|cut| **cut > done).map_or(0, |cut| cut - done);
                    let open = Arc::new(self.geometry.new_segment(state.open_id, least_bytes)?);
                    state.open.insert(open).clone()
                }
            };
            let file = writer.filter(|(_, write_bytes)| is_of_a_stream(*write_bytes, open.capacity_bytes));
            let place = state.runs.place(file.map(|(file, _)| file), data.len() - done, open.capacity_bytes);
            drop(state);
            // An earlier piece may lie in the same stripe.
            drop(std::mem::take(&mut filling));
            let last_cut = cuts.iter().rfind(|cut| **cut <= done + place.len()).unwrap_or(&0);
            let (at, len) =
                (place.start, if cuts.is_empty() { place.len() } else { last_cut.saturating_sub(done) });
            if len < place.len() {
                open.pad(at + len..place.end);
            }
            if len > 0 {
                open.write(at, &data[done..][..len], &mut filling);
                pieces.push(Piece { segment: open.id, offset_bytes: at as u32, len_bytes: len as u32 });
            }
            if at / open.stripe_bytes() != place.end / open.stripe_bytes() {
                self.wake();
            }
            done += len;
        }
        Ok((pieces, filling))
    }

    /// Whether a commit now would have more to write than suits the journal.
    pub(crate) fn is_streaming(&self) -> bool {
        self.unsealed_size().uncommitted_bytes > self.geometry.journal_at_most_bytes()
    }

    /// Ends [`Log::wait_for_closed`].
    pub(crate) fn wake(&self) {
        self.has_work.notify_all();
    }

    /// Waits until a segment is ready to seal, for at most `limit`, and says whether one is.
    pub(crate) fn wait_for_closed(&self, limit: Duration) -> bool {
        let mut state = self.state.lock();
        if state.closed.is_empty() {
            self.has_work.wait_for(&mut state, limit);
        }
        !state.closed.is_empty()
    }

    /// The open segment and its length up to any gap, if it is the head and has room left.
    ///
    /// While a batch is in the making, its bytes are counted but their stripes may not be locked yet. So the
    /// caller shows that there is none.
    pub(super) fn filling(&self, _no_batch: &Txn) -> Option<(Arc<OpenSegment>, usize)> {
        let state = self.state.lock();
        let open = state.open.clone().filter(|_| state.closed.is_empty() && state.room_bytes() > Some(0));
        open.zip(Some(state.runs.filled_bytes()))
    }

    /// Closes the open segment, if it holds at least this much.
    pub(super) fn close(&self, txn: &Txn, at_least_bytes: usize) {
        let mut state = self.state.lock();
        if state.runs.end_bytes >= at_least_bytes {
            state.end_runs(txn);
            state.close(txn);
        }
    }

    /// Ends a stage for a commit, unless a segment is to be sealed first. A tail that is too long for the journal
    /// closes its segment, unless that `may_grow` and has room left.
    pub(super) fn cut_tail(&self, txn: &Txn, may_grow: bool) -> Option<Tail> {
        let (at_most_bytes, least_growth_bytes) =
            (self.geometry.journal_at_most_bytes(), self.geometry.least_growth_bytes());
        let (lets_sleep, is_journal_apart) =
            (self.geometry.lets_disks_sleep(), self.geometry.has_journal_apart());
        let mut state = self.state.lock();
        if !state.closed.is_empty() {
            return None;
        }
        state.end_runs(txn);
        let may_grow = may_grow && state.room_bytes() > Some(0);
        if !may_grow && state.runs.end_bytes - state.committed_bytes > at_most_bytes {
            state.close(txn);
        }
        let fresh = state.committed_bytes..state.runs.end_bytes;
        let is_too_long = fresh.len() > at_most_bytes;
        let is_worth_a_step = is_too_long || !lets_sleep && fresh.len() >= least_growth_bytes;
        let suits_quick_disks = !is_journal_apart && fresh.len() >= at_most_bytes / 4;
        let tail = || Tail {
            stage: txn.end_stage(),
            segment: state.open.clone(),
            fresh,
            is_too_long,
            is_worth_a_step,
            suits_quick_disks,
        };
        state.closed.is_empty().then(tail)
    }

    pub(super) fn note_committed(&self, tail: &Tail, grown_bytes: usize) {
        let mut state = self.state.lock();
        (state.committed_bytes, state.grown_bytes) = (tail.fresh.end, grown_bytes);
        self.geometry.keep_in_memory(tail.fresh.end);
    }

    pub(super) fn oldest_closed(&self) -> Option<Closed> {
        self.state.lock().closed.front().cloned()
    }

    /// Lets go of the oldest closed segment, which has its record now.
    pub(super) fn note_sealed(&self) {
        let mut state = self.state.lock();
        state.closed.pop_front();
        (state.committed_bytes, state.grown_bytes) = (0, 0);
        self.geometry.keep_in_memory(0);
    }
}
