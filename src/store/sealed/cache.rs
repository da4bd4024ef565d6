//! A bounded cache of checked blocks, of reads still under way, and of shards' checksums.
//!
//! Each read is listed under every cell that it touches. Shards never change, so an entry never goes out of date, but
//! one that holds damage is dropped, so that the disk is asked again after a repair.

use std::ops::Range;
use std::sync::Arc;

use lru::LruCache;
use parking_lot::Mutex;

use crate::disk::{Buffer, Io, Pending};
use crate::pool::{DiskId, Member};
use crate::store::Memory;
use crate::store::segment::{Segment, SegmentId};
use crate::store::shard::{Blocks, Brand, ShardFile};

/// Keeps the search within a cell short.
const FETCHES_PER_CELL: usize = 16;
const LONG_BYTES: usize = 2 << 20;
const REUSED_BYTES: usize = 64 << 10;
const ENTRY_OVERHEAD_BYTES: usize = 256;

pub(super) struct Fetch {
    pub range: Range<usize>,
    /// What each of its cells is charged.
    cost_bytes: usize,
    pub blocks: Pending<Arc<Blocks>>,
}

impl Fetch {
    fn covers(&self, range: &Range<usize>) -> bool {
        self.range.start <= range.start && range.end <= self.range.end
    }
}

/// A shard on one disk.
type ShardKey = (SegmentId, usize, DiskId);

pub(super) struct Cache {
    brand: Brand,
    memory: Arc<Memory>,
    limit_bytes: usize,
    state: Mutex<State>,
}

struct State {
    cells: LruCache<(ShardKey, usize), Vec<Arc<Fetch>>>,
    cells_bytes: usize,
    files: LruCache<ShardKey, Arc<ShardFile>>,
    files_bytes: usize,
}

fn cost(fetches: &[Arc<Fetch>]) -> usize {
    fetches.iter().map(|fetch| fetch.cost_bytes).sum()
}

fn file_cost(file: &ShardFile) -> usize {
    Buffer::footprint(file.trailer_bytes()) + ENTRY_OVERHEAD_BYTES
}

impl Cache {
    pub(super) fn new(brand: Brand, memory: &Arc<Memory>) -> Cache {
        let state = State {
            cells: LruCache::unbounded(),
            cells_bytes: 0,
            files: LruCache::unbounded(),
            files_bytes: 0,
        };
        Cache {
            brand,
            memory: memory.clone(),
            limit_bytes: memory.block_cache_bytes(),
            state: Mutex::new(state),
        }
    }

    pub(super) fn read_ahead_bytes(&self) -> usize {
        self.cells_limit_bytes(&self.state.lock()) / 3 * 2
    }

    fn cells_limit_bytes(&self, state: &State) -> usize {
        let own_bytes = self.limit_bytes / 4 * 3;
        own_bytes + self.memory.lend_to_cache(state.cells_bytes.saturating_sub(own_bytes))
    }

    fn evict(state: &mut State, limit_bytes: usize) {
        while state.cells_bytes > limit_bytes
            && let Some((_, fetches)) = state.cells.pop_lru()
        {
            state.cells_bytes -= cost(&fetches);
        }
    }

    /// Gives back all that is borrowed.
    pub(super) fn shrink(&self) {
        Cache::evict(&mut self.state.lock(), self.limit_bytes / 4 * 3);
        self.memory.lend_to_cache(0);
    }

    /// Has a cell that a stream has left behind go first.
    pub(super) fn note_passed(&self, segment: &Segment, shard: usize, disk: DiskId, offset_bytes: usize) {
        self.state.lock().cells.demote(&((segment.id, shard, disk), segment.cell(offset_bytes).start));
    }

    /// The file of a shard that was read before, unless a read of `range` is at hand too.
    pub(super) fn file_if_uncached(
        &self,
        segment: &Segment,
        shard: usize,
        disk: DiskId,
        range: &Range<usize>,
    ) -> Option<Arc<ShardFile>> {
        let (key, state) = ((segment.id, shard, disk), &mut *self.state.lock());
        let fetches = state.cells.peek(&(key, segment.cell(range.start).start));
        let is_cached = fetches.is_some_and(|fetches| fetches.iter().any(|fetch| fetch.covers(range)));
        state.files.get(&key).filter(|_| !is_cached).cloned()
    }

    /// A read that covers `range`, which is whole blocks. Starts one if there is none.
    pub(super) fn fetch(
        &self,
        segment: &Segment,
        shard: usize,
        disk: &Member,
        range: Range<usize>,
    ) -> Arc<Fetch> {
        let key = (segment.id, shard, disk.id);
        let cell = (key, segment.cell(range.start).start);
        let mut locked = self.state.lock();
        let state = &mut *locked;
        let covers = |fetch: &&Arc<Fetch>| fetch.covers(&range) && disk.has_started(&fetch.blocks);
        if let Some(fetch) = state.cells.peek(&cell).and_then(|fetches| fetches.iter().find(covers)).cloned()
        {
            // What was read ahead is used once, and must not outlast what is yet to be used.
            if fetch.range.len() <= REUSED_BYTES {
                state.cells.promote(&cell);
            }
            return fetch;
        }
        let file = state.files.get_or_insert(key, || {
            let file = ShardFile::new(&self.brand, segment, shard);
            state.files_bytes += file_cost(&file);
            file
        });
        let (file, wanted) = (file.clone(), range.clone());
        // A hung disk's queue may be full, and that must not hold up reads from the others.
        drop(locked);
        let cells = (cell.1..range.end).step_by(segment.cell_bytes as usize);
        let is_long = range.len() >= LONG_BYTES;
        let read = move |io: &Io| file.read(io.shelf(), wanted).map(Arc::new);
        let fetch = Arc::new(Fetch {
            cost_bytes: Buffer::footprint(range.len()) / cells.len().max(1) + ENTRY_OVERHEAD_BYTES,
            range,
            blocks: if is_long { disk.in_turn(read) } else { disk.read(read) },
        });
        let state = &mut *self.state.lock();
        for cell in cells {
            let fetches = state.cells.get_or_insert_mut((key, cell), Vec::new);
            state.cells_bytes -= cost(fetches);
            fetches.truncate(FETCHES_PER_CELL - 1);
            fetches.insert(0, fetch.clone());
            state.cells_bytes += cost(fetches);
        }
        let limit_bytes = self.cells_limit_bytes(state);
        Cache::evict(state, limit_bytes);
        while state.files_bytes > self.limit_bytes / 4
            && let Some((_, file)) = state.files.pop_lru()
        {
            state.files_bytes -= file_cost(&file);
        }
        fetch
    }

    /// Drops what is held of a shard's cells in `range`, and its checksums.
    pub(super) fn forget(&self, segment: &Segment, shard: usize, disk: DiskId, range: Range<usize>) {
        let key = (segment.id, shard, disk);
        let state = &mut *self.state.lock();
        state.files_bytes -= state.files.pop(&key).map_or(0, |file| file_cost(&file));
        for cell in (segment.cell(range.start).start..range.end).step_by(segment.cell_bytes as usize) {
            state.cells_bytes -= state.cells.pop(&(key, cell)).map_or(0, |fetches| cost(&fetches));
        }
    }

    pub(super) fn clear(&self) {
        let state = &mut *self.state.lock();
        state.cells.clear();
        state.files.clear();
        (state.cells_bytes, state.files_bytes) = (0, 0);
        self.memory.lend_to_cache(0);
    }
}
