//! Lost data shards decoded whole, for a reader that is going through their segment in order.
//!
//! With several shards lost, one row depends on rows all over the segment, and decoding row by row
//! reads the segment many times over. Decoding once reads it once. The data shards that survive are kept too, as far
//! as memory allows, since the reader would have them read again.

use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};
use std::sync::{Arc, OnceLock};
use std::time::{Duration, Instant};

use crossbeam::channel::{Receiver, Sender, bounded};
use parking_lot::Mutex;

use super::segment::{Run, SegmentId};
use super::{Contents, Memory, Sealed, Traffic};
use crate::code::{Plan, Symbol};

/// An entry that is still being used keeps its place, so that many readers cannot evict each other.
const ABANDONED_AFTER: Duration = Duration::from_secs(2);

struct Entry {
    id: SegmentId,
    /// The lost ones, and then those that are kept.
    shards: Vec<usize>,
    lost: usize,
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
    memory: Arc<Memory>,
    /// Oldest first.
    entries: Mutex<Vec<Arc<Entry>>>,
    /// Held through a decoding, since there is memory for the inputs of only one.
    decoding: Mutex<()>,
    /// The segment that a reader will come to next. `None` only ends the wait for one.
    next: (Sender<Option<SegmentId>>, Receiver<Option<SegmentId>>),
}

/// Whether a plan for one row reads more than about one row of each other shard, which a reader
/// who goes through the segment wants anyway.
pub(super) fn is_costly(sealed: &Sealed, plan: &Plan) -> bool {
    plan.inputs().len() > sealed.segment.places.len()
}

impl Decoded {
    pub(super) fn new(memory: &Arc<Memory>) -> Arc<Decoded> {
        Arc::new(Decoded {
            memory: memory.clone(),
            entries: Mutex::default(),
            decoding: Mutex::default(),
            next: bounded(1),
        })
    }

    pub(super) fn clear(&self) {
        self.entries.lock().clear();
    }

    fn find(&self, id: SegmentId) -> Option<Arc<Entry>> {
        self.entries.lock().iter().find(|entry| entry.id == id).cloned()
    }

    pub(super) fn has(&self, id: SegmentId) -> bool {
        self.find(id).is_some()
    }

    /// A bit for each shard of a segment that will be served from here.
    pub(super) fn shards_of(&self, id: SegmentId) -> u32 {
        let entry = self.find(id).filter(|entry| !matches!(entry.contents.get(), Some(None)));
        entry.map_or(0, |entry| entry.shards.iter().map(|shard| 1 << shard).sum())
    }

    /// Names the segment that a reader will come to next, or else only ends the wait for one.
    pub(super) fn expect(&self, next: Option<SegmentId>) {
        let _ = self.next.0.try_send(next);
    }

    pub(super) fn wait_for_next(&self) -> Option<SegmentId> {
        self.next.1.recv().ok().flatten()
    }

    /// Decodes the lost data shards now, if a reader would have them decoded whole.
    pub(super) fn prepare(&self, sealed: &Sealed) {
        let (lost, segment) = (sealed.absent(false), &sealed.segment);
        let data = lost.iter().copied().filter(|shard| *shard < segment.code.data);
        let mut rows =
            data.flat_map(|shard| (0..segment.rows as usize).map(move |row| Symbol { shard, row }));
        if rows
            .any(|row| sealed.code().recover(&[row], &lost, &[]).is_ok_and(|plan| is_costly(sealed, &plan)))
        {
            self.arrange(sealed, &lost);
            self.find(segment.id).inspect(|entry| _ = self.contents(sealed, entry));
        }
    }

    /// Arranges for the lost data shards to be decoded whole, if memory allows it.
    pub(super) fn arrange(&self, sealed: &Sealed, lost: &[usize]) {
        let (own_bytes, _) = self.memory.decoding_bytes();
        let mut entries = self.entries.lock();
        if entries.iter().any(|entry| entry.id == sealed.segment.id) {
            return;
        }
        let (limit_bytes, shard_bytes) =
            (own_bytes + self.memory.lend_to_decoding(), sealed.segment.shard_bytes());
        let (mut shards, others): (Vec<usize>, Vec<usize>) =
            (0..sealed.segment.code.data).partition(|shard| lost.contains(shard));
        let lost = shards.len();
        // The next segment must fit beside it, and another reader's lost shards are worth more.
        let has_company = entries.iter().filter(|entry| !entry.is_spent()).count() > 1;
        let kept = if has_company { 0 } else { (limit_bytes / 2 / shard_bytes).saturating_sub(lost) };
        shards.extend(others.into_iter().take(kept));
        let len_bytes = shards.len() * shard_bytes;
        while entries.iter().map(|entry| entry.len_bytes).sum::<usize>() + len_bytes > limit_bytes {
            let Some(spent) = entries.iter().position(|entry| entry.is_spent()) else { return };
            entries.remove(spent);
        }
        let (contents, served_bytes) = Default::default();
        let last_used = Mutex::new(Instant::now());
        entries.push(Arc::new(Entry {
            id: sealed.segment.id,
            shards,
            lost,
            len_bytes,
            contents,
            served_bytes,
            last_used,
        }));
    }

    fn contents<'a>(&self, sealed: &Sealed, entry: &'a Entry) -> Option<&'a [Contents]> {
        let decode = || {
            let absent = sealed.absent(false);
            let helpers: Vec<usize> =
                (0..sealed.segment.places.len()).filter(|shard| !absent.contains(shard)).collect();
            let (lost, kept) = entry.shards.split_at(entry.lost);
            let plan = sealed.code().decode(lost, &helpers).ok()?;
            let _one_at_a_time = self.decoding.lock();
            let (_, input_bytes) = self.memory.decoding_bytes();
            sealed.compute_keeping(&plan, kept, input_bytes, false, &mut Traffic::default()).ok()
        };
        entry.contents.get_or_init(decode).as_deref()
    }

    /// Serves a run from a shard that is decoded whole, and says whether it could.
    pub(super) fn read(&self, sealed: &Sealed, run: &Run, into: &mut [u8]) -> bool {
        let Some(entry) = self.find(sealed.segment.id) else { return false };
        let Some(at) = entry.shards.iter().position(|shard| *shard == run.shard) else { return false };
        let Some(contents) = self.contents(sealed, &entry) else { return false };
        into.copy_from_slice(&contents[at].rows[run.in_shard.clone()]);
        entry.served_bytes.fetch_add(into.len(), Relaxed);
        *entry.last_used.lock() = Instant::now();
        true
    }
}
