//! Lost data shards decoded whole, for a reader that is going through their segment in order.
//!
//! With several shards lost, one row depends on rows all over the segment, and decoding row by row
//! reads the segment many times over. Decoding once reads it once.

use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};
use std::sync::{Arc, OnceLock};
use std::time::{Duration, Instant};

use crossbeam::channel::{Receiver, Sender, bounded};
use parking_lot::Mutex;

use super::Store;
use super::mend::{Contents, Traffic};
use super::read::Sealed;
use super::segment::{Run, SegmentId};
use crate::code::{Plan, Symbol};
use crate::error::Result;

/// An entry that is still being used keeps its place, so that many readers cannot evict each other.
const ABANDONED_AFTER: Duration = Duration::from_secs(2);

struct Entry {
    id: SegmentId,
    shards: Vec<usize>,
    len_bytes: usize,
    /// Filled by the first reader that needs it. `None` if a helper failed.
    contents: OnceLock<Option<Vec<Contents>>>,
    served_bytes: AtomicUsize,
    last_used: Mutex<Instant>,
}

impl Entry {
    fn is_spent(&self) -> bool {
        self.served_bytes.load(Relaxed) >= self.len_bytes / 2
            || self.last_used.lock().elapsed() > ABANDONED_AFTER
    }
}

pub(super) struct Decoded {
    /// Oldest first.
    entries: Mutex<Vec<Arc<Entry>>>,
    /// Held through a decoding, since there is memory for the inputs of only one.
    decoding: Mutex<()>,
    /// The segment that a reader will come to next. `None` only ends the wait for one.
    next: (Sender<Option<SegmentId>>, Receiver<Option<SegmentId>>),
}

impl Store {
    /// Waits for a reader to near a segment that it would decode whole, and does that ahead of it.
    pub(crate) fn decode_ahead(&self) -> Result<()> {
        let Ok(Some(id)) = self.decoded.next.1.recv() else { return Ok(()) };
        let Some(sealed) = self.sealed(&self.meta.view(), id)? else { return Ok(()) };
        let (lost, segment) = (sealed.absent(false), &sealed.segment);
        let data = lost.iter().copied().filter(|shard| *shard < segment.code.data);
        let mut rows =
            data.flat_map(|shard| (0..segment.rows as usize).map(move |row| Symbol { shard, row }));
        if rows.any(|row| sealed.code.recover(&[row], &lost, &[]).is_ok_and(|plan| sealed.is_costly(&plan))) {
            sealed.decode_whole(&lost);
            self.decoded.find(id).inspect(|entry| _ = sealed.contents(entry));
        }
        Ok(())
    }

    pub(crate) fn expect_reader(&self, id: SegmentId) {
        let _ = self.decoded.next.0.try_send(Some(id));
    }

    pub(crate) fn wake_decoder(&self) {
        let _ = self.decoded.next.0.try_send(None);
    }
}

impl Decoded {
    pub(super) fn new() -> Decoded {
        Decoded { entries: Mutex::default(), decoding: Mutex::default(), next: bounded(1) }
    }

    pub(super) fn clear(&self) {
        self.entries.lock().clear();
    }

    fn find(&self, id: SegmentId) -> Option<Arc<Entry>> {
        self.entries.lock().iter().find(|entry| entry.id == id).cloned()
    }
}

impl Sealed<'_> {
    /// Whether a plan for one row reads more than about one row of each other shard, which a reader
    /// who goes through the segment wants anyway.
    pub(super) fn is_costly(&self, plan: &Plan) -> bool {
        plan.inputs().len() > self.segment.places.len()
    }

    pub(super) fn is_decoded_whole(&self) -> bool {
        self.store.decoded.find(self.segment.id).is_some()
    }

    /// Arranges for the lost data shards to be decoded whole, if memory allows it.
    pub(super) fn decode_whole(&self, lost: &[usize]) {
        let (limit_bytes, _) = self.store.memory.decoding_bytes();
        let mut entries = self.store.decoded.entries.lock();
        if entries.iter().any(|entry| entry.id == self.segment.id) {
            return;
        }
        let shards: Vec<usize> =
            lost.iter().copied().filter(|shard| *shard < self.segment.code.data).collect();
        let len_bytes = shards.len() * self.segment.shard_bytes();
        while entries.iter().map(|entry| entry.len_bytes).sum::<usize>() + len_bytes > limit_bytes {
            let Some(spent) = entries.iter().position(|entry| entry.is_spent()) else { return };
            entries.remove(spent);
        }
        let (contents, served_bytes) = Default::default();
        let last_used = Mutex::new(Instant::now());
        entries.push(Arc::new(Entry {
            id: self.segment.id,
            shards,
            len_bytes,
            contents,
            served_bytes,
            last_used,
        }));
    }

    fn contents<'a>(&self, entry: &'a Entry) -> Option<&'a [Contents]> {
        let decode = || {
            let absent = self.absent(false);
            let helpers: Vec<usize> =
                (0..self.segment.places.len()).filter(|shard| !absent.contains(shard)).collect();
            let plan = self.code.decode(&entry.shards, &helpers).ok()?;
            let _one_at_a_time = self.store.decoded.decoding.lock();
            let (_, input_bytes) = self.store.memory.decoding_bytes();
            self.compute(&plan, input_bytes, false, &mut Traffic::default()).ok()
        };
        entry.contents.get_or_init(decode).as_deref()
    }

    /// Serves a run from a shard that is decoded whole, and says whether it could.
    pub(super) fn read_decoded(&self, run: &Run, into: &mut [u8]) -> bool {
        let Some(entry) = self.store.decoded.find(self.segment.id) else { return false };
        let Some(at) = entry.shards.iter().position(|shard| *shard == run.shard) else { return false };
        let Some(contents) = self.contents(&entry) else { return false };
        into.copy_from_slice(&contents[at].rows[run.in_shard.clone()]);
        entry.served_bytes.fetch_add(into.len(), Relaxed);
        *entry.last_used.lock() = Instant::now();
        true
    }
}
