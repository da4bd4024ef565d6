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
use super::segment::{Piece, SegmentId, tail};
use crate::error::{Error, Result};
use crate::meta::{Read, Txn};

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
    open_bytes: usize,
    /// How much of the head segment is in the metadata as its tail.
    tail_bytes: usize,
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
}

/// How much data is in memory only.
#[derive(Clone, Copy)]
pub(super) struct Unsealed {
    pub bytes: usize,
    pub open_bytes: usize,
    pub open_room_bytes: usize,
    pub closed: usize,
    pub unjournaled_bytes: usize,
}

impl State {
    fn close(&mut self, txn: &Txn) {
        if let Some(segment) = self.open.take() {
            self.closed.push_back(Closed { segment, len_bytes: self.open_bytes, stage: txn.end_stage() });
            (self.open_id, self.open_bytes) = (SegmentId(self.open_id.0 + 1), 0);
        }
    }
}

fn new_segment(geometry: &Geometry, id: SegmentId, at_least_bytes: usize) -> Result<Arc<OpenSegment>> {
    let code = geometry.code(geometry.spec())?;
    Ok(Arc::new(OpenSegment::new(id, code, geometry.segment_bytes().max(at_least_bytes))))
}

impl Log {
    /// Reads the head segment's tail back into memory. Returns the offsets of its chunks too.
    pub(super) fn recover(
        geometry: &Arc<Geometry>,
        view: &impl Read,
        head: SegmentId,
    ) -> Result<(Arc<Log>, Vec<u64>)> {
        let (mut open, mut at, mut offsets) = (None, 0, Vec::new());
        if let Some((last, bytes)) = view.first(tail(head).all().reversed())? {
            let malformed = || Error::Damaged("the data that the journal holds is malformed".into());
            let len_bytes = u32::try_from(last.number(0)).map_err(|_| malformed())? as usize + bytes.len();
            let open = open.insert(new_segment(geometry, head, len_bytes)?);
            while at < len_bytes {
                let bytes = view.get(&tail(head).number(at as u64))?.filter(|bytes| !bytes.is_empty());
                let bytes = bytes.filter(|bytes| at + bytes.len() <= len_bytes).ok_or_else(malformed)?;
                open.write(at, &bytes, &mut Filling::default());
                offsets.push(at as u64);
                at += bytes.len();
            }
        }
        let state = State { closed: VecDeque::new(), open, open_id: head, open_bytes: at, tail_bytes: at };
        let log = Log { geometry: geometry.clone(), state: Mutex::new(state), has_work: Condvar::new() };
        Ok((Arc::new(log), offsets))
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
        let bytes = state.open_bytes + state.closed.iter().map(|closed| closed.len_bytes).sum::<usize>();
        Unsealed {
            bytes,
            open_bytes: state.open_bytes,
            open_room_bytes: state
                .open
                .as_ref()
                .map_or(usize::MAX, |open| open.capacity_bytes - state.open_bytes),
            closed: state.closed.len(),
            unjournaled_bytes: bytes - state.tail_bytes,
        }
    }

    /// The segment that is being filled, and its length.
    pub(super) fn open_segment(&self) -> (SegmentId, usize) {
        let state = self.state.lock();
        (state.open_id, state.open_bytes)
    }

    /// The first segment that is not sealed.
    pub(crate) fn first_unsealed(&self) -> SegmentId {
        let state = self.state.lock();
        state.closed.front().map_or(state.open_id, |closed| closed.segment.id)
    }

    /// Adds bytes to the log, in one piece for each segment touched. They are dead until
    /// [`super::usage::count_new`] is given the pieces.
    pub(crate) fn append<'a>(&self, txn: &Txn, mut data: &'a [u8]) -> Result<(Vec<Piece>, Filling<'a>)> {
        let (mut pieces, mut filling) = (Vec::new(), Filling::default());
        while !data.is_empty() {
            let mut state = self.state.lock();
            let open = match &state.open {
                Some(open) if state.open_bytes < open.capacity_bytes => open.clone(),
                Some(_) => {
                    state.close(txn);
                    self.wake();
                    continue;
                }
                None => {
                    let open = new_segment(&self.geometry, state.open_id, 0)?;
                    state.open.insert(open).clone()
                }
            };
            let (at, len) = (state.open_bytes, data.len().min(open.capacity_bytes - state.open_bytes));
            state.open_bytes += len;
            drop(state);
            open.write(at, &data[..len], &mut filling);
            if at / open.stripe_bytes() != (at + len) / open.stripe_bytes() {
                self.wake();
            }
            data = &data[len..];
            pieces.push(Piece { segment: open.id, offset_bytes: at as u32, len_bytes: len as u32 });
        }
        Ok((pieces, filling))
    }

    /// Whether a commit now would cut a segment short.
    pub(crate) fn is_streaming(&self) -> bool {
        self.unsealed_size().unjournaled_bytes > self.geometry.journal_at_most_bytes()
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

    /// The open segment and its length, if it is the head and has room left.
    ///
    /// While a batch is in the making, its bytes are counted but their stripes may not be locked yet. So the
    /// caller shows that there is none.
    pub(super) fn filling(&self, _no_batch: &Txn) -> Option<(Arc<OpenSegment>, usize)> {
        let state = self.state.lock();
        let open = state
            .open
            .clone()
            .filter(|open| state.closed.is_empty() && state.open_bytes < open.capacity_bytes);
        open.zip(Some(state.open_bytes))
    }

    /// Closes the open segment, if it holds at least this much.
    pub(super) fn close(&self, txn: &Txn, at_least_bytes: usize) {
        let mut state = self.state.lock();
        if state.open_bytes >= at_least_bytes {
            state.close(txn);
        }
    }

    /// Ends a stage for a commit, unless a segment is to be sealed first. A tail that is too long for the journal
    /// closes its segment.
    pub(super) fn cut_tail(&self, txn: &Txn) -> Option<Tail> {
        let at_most_bytes = self.geometry.journal_at_most_bytes();
        let mut state = self.state.lock();
        if state.closed.is_empty() && state.open_bytes - state.tail_bytes > at_most_bytes {
            state.close(txn);
        }
        let fresh = state.tail_bytes..state.open_bytes;
        state.closed.is_empty().then(|| Tail { stage: txn.end_stage(), segment: state.open.clone(), fresh })
    }

    pub(super) fn note_committed(&self, tail: &Tail) {
        self.state.lock().tail_bytes = tail.fresh.end;
    }

    pub(super) fn oldest_closed(&self) -> Option<Closed> {
        self.state.lock().closed.front().cloned()
    }

    /// Lets go of the oldest closed segment, which has its record now.
    pub(super) fn note_sealed(&self) {
        let mut state = self.state.lock();
        state.closed.pop_front();
        state.tail_bytes = 0;
    }
}
