//! Lost data shards decoded whole, for a reader that is going through their segment in order.
//!
//! With several shards lost, one row depends on rows all over the segment, and decoding row by row
//! reads the segment many times over. Decoding once reads it once.

use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};
use std::sync::{Arc, OnceLock};
use std::time::{Duration, Instant};

use parking_lot::Mutex;

use super::mend::{Contents, Traffic};
use super::read::Sealed;
use super::segment::{Run, SegmentId};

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

/// Oldest first.
#[derive(Default)]
pub(super) struct Decoded(Mutex<Vec<Arc<Entry>>>);

impl Decoded {
    pub(super) fn clear(&self) {
        self.0.lock().clear();
    }

    fn find(&self, id: SegmentId) -> Option<Arc<Entry>> {
        self.0.lock().iter().find(|entry| entry.id == id).cloned()
    }
}

impl Sealed<'_> {
    pub(super) fn is_decoded_whole(&self) -> bool {
        self.store.decoded.find(self.segment.id).is_some()
    }

    /// Arranges for the lost data shards to be decoded whole, if memory allows it.
    pub(super) fn decode_whole(&self, lost: &[usize]) {
        let (limit_bytes, _) = self.store.memory.decoding_bytes();
        let mut entries = self.store.decoded.0.lock();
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

    /// Serves a run from a shard that is decoded whole, and says whether it could.
    pub(super) fn read_decoded(&self, run: &Run, into: &mut [u8]) -> bool {
        let Some(entry) = self.store.decoded.find(self.segment.id) else { return false };
        let Some(at) = entry.shards.iter().position(|shard| *shard == run.shard) else { return false };
        let contents = entry.contents.get_or_init(|| {
            let absent = self.absent(false);
            let helpers: Vec<usize> =
                (0..self.segment.places.len()).filter(|shard| !absent.contains(shard)).collect();
            let plan = self.code.decode(&entry.shards, &helpers).ok()?;
            let _one_at_a_time = self.store.decoding.lock();
            let (_, input_bytes) = self.store.memory.decoding_bytes();
            self.compute(&plan, input_bytes, &mut Traffic::default()).ok()
        });
        let Some(contents) = contents else { return false };
        into.copy_from_slice(&contents[at].rows[run.in_shard.clone()]);
        entry.served_bytes.fetch_add(into.len(), Relaxed);
        *entry.last_used.lock() = Instant::now();
        true
    }
}
