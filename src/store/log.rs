//! The segments that are still in memory: appending to them, and making them durable.
//!
//! A batch is never durable before its data. Each full segment ends a stage of batches, and that
//! stage is committed together with the segment's record once its shards are on the disks. A commit
//! in between carries the open segment's new bytes itself, as its tail.

use std::collections::{BTreeSet, VecDeque};
use std::sync::Arc;

use super::Store;
use super::open::{Filling, OpenSegment, unit_bytes};
use super::seal::Ahead;
use super::segment::{Head, Piece, Place, Repair, Segment, SegmentId, head_key, repairs, segments, tail};
use super::usage::{emptied, tombstone};
use crate::disk::BLOCK_BYTES;
use crate::error::{Error, Result};
use crate::meta::{Layer, Read, Txn};
use crate::pool::DiskId;

/// Just under a power of two, which is how the index allocates.
const TAIL_CHUNK_BYTES: usize = 63 << 10;
/// A commit seals the open segment rather than copy more than this to every replica.
const JOURNAL_AT_MOST_BYTES: usize = 4 << 20;
const SEAL_ATTEMPTS: usize = 3;

#[derive(Clone)]
struct Closed {
    segment: Arc<OpenSegment>,
    len_bytes: usize,
    stage: u64,
}

pub(super) struct Log {
    /// Full, and waiting to be sealed. Oldest first.
    closed: VecDeque<Closed>,
    /// Made when the first byte arrives.
    open: Option<Arc<OpenSegment>>,
    open_id: SegmentId,
    open_bytes: usize,
    /// How much of the head segment is in the metadata as its tail.
    tail_bytes: usize,
}

/// What only the thread that commits may touch.
pub(super) struct Committer {
    pub head: Head,
    tail_offsets: Vec<u64>,
    ahead: Option<Ahead>,
    /// Where attempts to seal the head have put shards. One that fails may leave some behind.
    tried: BTreeSet<(DiskId, usize)>,
    /// The head's shards are written, but its commit failed. It may be on some replica all the
    /// same, so the shards must not be written again.
    written: Option<Segment>,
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

impl Committer {
    fn new(head: Head) -> Committer {
        Committer { head, tail_offsets: Vec::new(), ahead: None, tried: BTreeSet::new(), written: None }
    }
}

impl Log {
    pub(super) fn empty(head: Head) -> (Log, Committer) {
        let log = Log { closed: VecDeque::new(), open: None, open_id: head.id, open_bytes: 0, tail_bytes: 0 };
        (log, Committer::new(head))
    }

    pub(super) fn has_closed(&self) -> bool {
        !self.closed.is_empty()
    }

    fn close(&mut self, txn: &Txn) {
        if let Some(segment) = self.open.take() {
            self.closed.push_back(Closed { segment, len_bytes: self.open_bytes, stage: txn.end_stage() });
            (self.open_id, self.open_bytes) = (SegmentId(self.open_id.0 + 1), 0);
        }
    }
}

impl Store {
    /// Reads the head segment's tail back into memory.
    pub(super) fn recover_tail(&self) -> Result<()> {
        let mut committer = self.committer.lock();
        let view = self.meta.view();
        let Some((last, bytes)) = view.first(tail(committer.head.id).all().reversed())? else {
            return Ok(());
        };
        let malformed = || Error::Damaged("the data that the journal holds is malformed".into());
        let len_bytes = u32::try_from(last.number(0)).map_err(|_| malformed())? as usize + bytes.len();
        let open = self.new_segment(committer.head.id, len_bytes)?;
        let mut at = 0;
        while at < len_bytes {
            let bytes = view.get(&tail(open.id).number(at as u64))?.filter(|bytes| !bytes.is_empty());
            let bytes = bytes.filter(|bytes| at + bytes.len() <= len_bytes).ok_or_else(malformed)?;
            open.write(at, &bytes, &mut Filling::default());
            committer.tail_offsets.push(at as u64);
            at += bytes.len();
        }
        let mut log = self.log.lock();
        (log.open, log.open_bytes, log.tail_bytes) = (Some(open), len_bytes, len_bytes);
        Ok(())
    }

    fn new_segment(&self, id: SegmentId, at_least_bytes: usize) -> Result<Arc<OpenSegment>> {
        let code = self.code(self.pool.membership().code)?;
        Ok(Arc::new(OpenSegment::new(id, code, self.segment_bytes().max(at_least_bytes))))
    }

    /// The size of a full segment: the pool's, unless the bound on memory forbids it.
    pub(crate) fn segment_bytes(&self) -> usize {
        let membership = self.pool.membership();
        let unit = self.code(membership.code).map_or(BLOCK_BYTES, |code| unit_bytes(&code));
        let affordable = self.memory.segment_bytes(membership.code);
        ((membership.segment_bytes as usize).min(affordable) / unit).max(1) * unit
    }

    pub(super) fn unsealed(&self, id: SegmentId) -> Option<Arc<OpenSegment>> {
        let log = self.log.lock();
        log.closed.iter().map(|closed| &closed.segment).chain(&log.open).find(|open| open.id == id).cloned()
    }

    pub(super) fn unsealed_size(&self) -> Unsealed {
        let log = self.log.lock();
        let bytes = log.open_bytes + log.closed.iter().map(|closed| closed.len_bytes).sum::<usize>();
        Unsealed {
            bytes,
            open_bytes: log.open_bytes,
            open_room_bytes: log
                .open
                .as_ref()
                .map_or(usize::MAX, |open| open.capacity_bytes - log.open_bytes),
            closed: log.closed.len(),
            unjournaled_bytes: bytes - log.tail_bytes,
        }
    }

    /// The segment that is being filled, and its length.
    pub(super) fn open_segment(&self) -> (SegmentId, usize) {
        let log = self.log.lock();
        (log.open_id, log.open_bytes)
    }

    /// The first segment that is not sealed.
    pub(crate) fn first_unsealed(&self) -> SegmentId {
        let log = self.log.lock();
        log.closed.front().map_or(log.open_id, |closed| closed.segment.id)
    }

    /// Adds bytes to the log, in one piece for each segment touched. They are dead until
    /// [`Store::count_new`] is given the pieces.
    pub(crate) fn append<'a>(&self, txn: &Txn, mut data: &'a [u8]) -> Result<(Vec<Piece>, Filling<'a>)> {
        let (mut pieces, mut filling) = (Vec::new(), Filling::default());
        while !data.is_empty() {
            let mut log = self.log.lock();
            let open = match &log.open {
                Some(open) if log.open_bytes < open.capacity_bytes => open.clone(),
                Some(_) => {
                    log.close(txn);
                    self.wake_committer();
                    continue;
                }
                None => {
                    let open = self.new_segment(log.open_id, 0)?;
                    log.open.insert(open).clone()
                }
            };
            let (at, len) = (log.open_bytes, data.len().min(open.capacity_bytes - log.open_bytes));
            log.open_bytes += len;
            drop(log);
            open.write(at, &data[..len], &mut filling);
            if at / open.stripe_bytes() != (at + len) / open.stripe_bytes() {
                self.wake_committer();
            }
            data = &data[len..];
            pieces.push(Piece { segment: open.id, offset_bytes: at as u32, len_bytes: len as u32 });
        }

        Ok((pieces, filling))
    }

    /// Makes everything that was applied before this call durable. Concurrent calls share a commit.
    pub(crate) fn sync(&self) -> Result<()> {
        let target = self.meta.applied();
        if self.meta.durable() >= target {
            return Ok(());
        }
        let mut committer = self.committer.lock();
        while self.meta.durable() < target {
            if !self.seal_oldest(&mut committer)? {
                self.commit_tail(&mut committer)?;
            }
        }
        Ok(())
    }

    /// Seals the segments that are full.
    pub(crate) fn seal_closed(&self) -> Result<()> {
        let until = self.log.lock().open_id;
        let mut committer = self.committer.lock();
        while committer.head.id < until && self.seal_oldest(&mut committer)? {}
        Ok(())
    }

    /// Writes some of the open segment's data shards, if it is too long for the journal by now.
    /// Says whether it did, so that there may be more.
    pub(crate) fn write_ahead(&self) -> bool {
        if !self.is_streaming() || self.pool.check_writable().is_err() {
            return false;
        }
        let committer = &mut *self.committer.lock();
        // While a batch is in the making, its bytes are counted but their stripes may not be locked yet.
        let no_batch = self.meta.txn();
        let log = self.log.lock();
        let (open, len_bytes) = (log.open.clone().filter(|_| log.closed.is_empty()), log.open_bytes);
        drop((log, no_batch));
        let Some(open) = open.filter(|open| len_bytes < open.capacity_bytes) else { return false };
        if committer.ahead.is_none() && self.is_streaming() {
            committer.ahead = self.plan_ahead(&open, committer.head.nonce);
        }
        committer.ahead.as_mut().is_some_and(|ahead| self.step_ahead(ahead, &open, len_bytes))
    }

    /// Seals every segment whose disks are chosen, so that later ones go by the present membership.
    pub(crate) fn seal_placed(&self) -> Result<()> {
        let is_placed = self.committer.lock().ahead.is_some();
        if is_placed { self.seal_open(1) } else { self.seal_closed() }
    }

    /// Seals the open segment too, if it holds at least this much.
    pub(crate) fn seal_open(&self, at_least_bytes: usize) -> Result<()> {
        let txn = self.meta.txn();
        let mut log = self.log.lock();
        if log.open_bytes >= at_least_bytes {
            log.close(&txn);
        }
        drop((log, txn));
        self.seal_closed()
    }

    /// The least that is worth sealing: anything smaller would be mostly padding.
    pub(crate) fn least_segment_bytes(&self) -> usize {
        self.code(self.pool.membership().code).map_or(BLOCK_BYTES, |code| unit_bytes(&code))
    }

    pub(super) fn journal_at_most_bytes(&self) -> usize {
        JOURNAL_AT_MOST_BYTES.min(self.segment_bytes() / 2).max(self.least_segment_bytes())
    }

    fn commit_tail(&self, committer: &mut Committer) -> Result<()> {
        let at_most_bytes = self.journal_at_most_bytes();
        let txn = self.meta.txn();
        let mut log = self.log.lock();
        if log.closed.is_empty() && log.open_bytes - log.tail_bytes > at_most_bytes {
            log.close(&txn);
        }
        if !log.closed.is_empty() {
            return Ok(());
        }
        let (stage, open, fresh) = (txn.end_stage(), log.open.clone(), log.tail_bytes..log.open_bytes);
        drop((log, txn));
        let mut chunks = Layer::default();
        let offsets = fresh.clone().step_by(TAIL_CHUNK_BYTES);
        for (at, open) in offsets.clone().zip(open.iter().cycle()) {
            let mut bytes = vec![0; (fresh.end - at).min(TAIL_CHUNK_BYTES)];
            open.read(at, &mut bytes);
            chunks.put(tail(open.id).number(at as u64), &bytes);
        }
        self.meta.commit(stage, chunks)?;
        committer.tail_offsets.extend(offsets.map(|at| at as u64));
        self.log.lock().tail_bytes = fresh.end;
        Ok(())
    }

    /// Writes the head's shards, again if the disks have changed for the better meanwhile.
    fn store_shards(&self, committer: &mut Committer, closed: &Closed) -> Result<Segment> {
        self.epochs.settle()?;
        let mut attempts = 0;
        loop {
            let (nonce, ahead) = (committer.head.nonce, committer.ahead.take());
            let written =
                self.write_shards(&closed.segment, closed.len_bytes, nonce, ahead, &mut committer.tried);
            self.epochs.settle()?;
            let has_returned =
                |place: &Place| place.holder == DiskId(0) && self.pool.writer(place.slot.into()).is_some();
            attempts += 1;
            match &written {
                _ if attempts == SEAL_ATTEMPTS => return written,
                // Space was held on enough disks, but not on each one that was chosen.
                Err(Error::Full(_))
                    if attempts == 1
                        && self.reserves.open_slots().len() > closed.segment.code.spec().shards() =>
                {
                    self.reserves.measure()
                }
                Err(Error::Unavailable(_)) => {}
                Ok(segment) if segment.places.iter().any(has_returned) => {}
                _ => return written,
            }
        }
    }

    /// Says whether there was a closed segment.
    fn seal_oldest(&self, committer: &mut Committer) -> Result<bool> {
        let Some(closed) = self.log.lock().closed.front().cloned() else { return Ok(false) };
        self.pool.check_writable()?;
        let segment = match &committer.written {
            Some(segment) => segment.clone(),
            None => {
                let written = self.store_shards(committer, &closed);
                self.revoke_grant();
                committer.written.insert(written?).clone()
            }
        };
        let sealed_bytes = committer.head.sealed_bytes + segment.capacity_bytes() as u64;
        let head = Head { id: SegmentId(segment.id.0 + 1), nonce: self.pool.host.random(), sealed_bytes };
        let mut changes = Layer::default();
        changes.put(segments().number(segment.id.0), &segment);
        changes.put(head_key(), &head);
        committer.tail_offsets.iter().for_each(|at| changes.delete(tail(segment.id).number(*at)));
        // Nothing may refer to it: its batch can have failed, or be lost in a crash.
        changes.put(emptied().number(segment.id.0), &());
        let mut kept = self.destinations(&segment);
        kept.extend(segment.places.iter().map(|place| place.holder).zip(0..));
        for (disk, shard) in committer.tried.difference(&kept) {
            changes.put(tombstone(*disk, segment.id, segment.nonce, *shard as u64), &());
        }
        let incomplete = segment.unstored() > 0;
        if incomplete {
            changes.put(repairs().number(segment.id.0), &Repair::default());
        }
        self.meta.commit(closed.stage, changes)?;
        *committer = Committer::new(head);
        let mut log = self.log.lock();
        log.closed.pop_front();
        log.tail_bytes = 0;
        drop(log);
        if incomplete {
            self.note_repair_wanted();
        }
        Ok(true)
    }
}
