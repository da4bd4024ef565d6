//! Compressing again, as one frame, what reached a file in small writes.
//!
//! A write takes effect at once, and alone it compresses badly or not at all. So its **window**, the stretch of the file that one
//! frame could hold, is noted in memory. It is packed once appends have filled it, or writes to it have stopped. That is a move,
//! which no file or snapshot can tell. A crash forgets the notes, and costs only space.

use std::collections::VecDeque;
use std::ops::Range;
use std::time::{Duration, Instant};

use lru::LruCache;
use parking_lot::Mutex;

use super::Fs;
use super::codec::Recipe;
use super::encoding::encode;
use super::extent::{self, Mapped, overlapping};
use super::node::{self, Inode};
use super::tally;
use crate::error::{Error, Result};
use crate::meta::{Read, restarting};
use crate::store::{Fetching, Purpose, Source};

const COOL_AFTER: Duration = Duration::from_secs(2);
/// With more, the oldest is due.
const MOST_WARM: usize = 1 << 15;
/// With more, writers pack some themselves.
const MOST_DUE: usize = 256;
/// A window with more extents is packed in parts.
const MOST_EXTENTS: usize = 1024;
/// A new frame must free this part of its length more than it takes, so a slow log is not written again for each line.
const LEAST_GAIN: u64 = 16;
/// A window costs a seek if some of it is on the disks. Then this part of what it takes must be outside its longest piece.
const LEAST_LOOSE: u32 = 4;

#[derive(Clone, PartialEq, Eq, Hash)]
struct Window {
    inode: Inode,
    range: Range<u64>,
}

/// The windows that wait to be packed.
pub(super) struct Loose(Mutex<Notes>);

struct Notes {
    /// With the time of the last write.
    warm: LruCache<Window, Instant>,
    /// With whether appends have filled it.
    due: VecDeque<(Window, bool)>,
}

impl Loose {
    pub fn new() -> Loose {
        Loose(Mutex::new(Notes { warm: LruCache::unbounded(), due: VecDeque::new() }))
    }

    /// Notes the windows at the ends of a write, if they have other bytes too. `size_bytes` is the file's from before it.
    pub fn note(&self, recipe: Recipe, inode: Inode, written: &Range<u64>, size_bytes: u64) {
        let (frame_bytes, mut notes) = (recipe.frame_bytes as u64, self.0.lock());
        let [first, last] = [written.start, written.end - 1].map(|at| at - at % frame_bytes);
        for start in [Some(first), Some(last).filter(|last| *last != first)].into_iter().flatten() {
            let window = Window { inode, range: start..start + frame_bytes };
            if start >= written.start.min(size_bytes) && written.end >= size_bytes.min(window.range.end) {
                continue;
            } else if written.start == size_bytes && written.end >= window.range.end {
                notes.warm.pop(&window);
                notes.due.push_back((window, true));
            } else {
                notes.warm.put(window, Instant::now());
            }
        }
        while notes.warm.len() > MOST_WARM
            && let Some((window, _)) = notes.warm.pop_lru()
        {
            notes.due.push_back((window, false));
        }
    }

    fn next(&self, quiet_for: Duration) -> Option<(Window, bool)> {
        let notes = &mut *self.0.lock();
        notes.due.pop_front().or_else(|| {
            notes.warm.peek_lru().filter(|(_, written)| written.elapsed() >= quiet_for)?;
            notes.warm.pop_lru().map(|(window, _)| (window, false))
        })
    }

    fn overdue(&self) -> Option<(Window, bool)> {
        let due = &mut self.0.lock().due;
        if due.len() > MOST_DUE { due.pop_front() } else { None }
    }
}

fn clipped(view: &impl Read, inode: Inode, range: &Range<u64>) -> Result<Vec<Mapped>> {
    Ok(overlapping(view, inode, range, MOST_EXTENTS)?
        .iter()
        .filter_map(|mapped| mapped.clip(range))
        .collect())
}

/// Whether extents are one frame already.
fn is_packed(run: &[Mapped]) -> bool {
    let is_one_frame = |mapped: &Mapped| {
        mapped
            .extent
            .placed()
            .map(|(_, it)| u64::from(it.frame.plain_bytes()))
            .eq([mapped.extent.len_bytes()])
    };
    matches!(run, [only] if is_one_frame(only))
}

fn is_worth_a_seek(run: &[Mapped]) -> bool {
    let mut pieces = Vec::from_iter(run.iter().map(|mapped| mapped.extent.piece));
    pieces.sort_unstable_by_key(|piece| (piece.len_bytes, piece.segment, piece.offset_bytes));
    pieces.dedup();
    let all_bytes: u32 = pieces.iter().map(|piece| piece.len_bytes).sum();
    pieces.last().is_some_and(|longest| all_bytes - longest.len_bytes >= all_bytes / LEAST_LOOSE)
}

impl Fs {
    /// Packs the windows that are due, while `goes_on` says so. With `all`, each is.
    pub(crate) fn pack(&self, all: bool, goes_on: &dyn Fn() -> bool) -> Result<()> {
        while goes_on()
            && let Some(due) = self.loose.next(if all { Duration::ZERO } else { COOL_AFTER })
        {
            self.pack_window(due)?;
        }
        Ok(())
    }

    /// Has a writer do the work, if that has fallen behind. Whatever goes wrong here, its write meets too.
    pub(super) fn help_to_pack(&self) {
        while self.loose.overdue().is_some_and(|due| self.pack_window(due).is_ok()) {}
    }

    fn pack_window(&self, (Window { inode, mut range }, is_filled): (Window, bool)) -> Result<()> {
        let Some(recipe) = self.codec.recipe() else { return Ok(()) };
        while !range.is_empty() {
            let (run, sources) = self.keys.read(|view| {
                let node =
                    view.raw().get(&node::node(inode))?.filter(|node| node.links > 0 && !node.trimming);
                let found = node.map_or(Ok(Vec::new()), |_| clipped(view.raw(), inode, &range))?;
                // A hole stays one.
                let run = found
                    .chunk_by(|a, b| a.end_bytes() == b.offset_bytes)
                    .next()
                    .unwrap_or_default()
                    .to_vec();
                let sources =
                    run.iter().map(|mapped| self.reader.source(view.raw(), mapped.extent.piece.segment));
                sources.collect::<Result<Vec<_>>>().map(|sources| (run, sources))
            })?;
            range.start = run.last().map_or(range.end, Mapped::end_bytes);
            let is_in_memory = sources.iter().all(|source| matches!(source, Source::Memory(_)));
            let may_seek = || !self.geometry.lets_disks_sleep() && (is_filled || is_worth_a_seek(&run));
            if !run.is_empty() && !is_packed(&run) && (is_in_memory || may_seek()) {
                match self.pack_run(recipe, inode, &run, sources) {
                    // It stays as it is. The read has reported any damage.
                    Err(Error::Full(_) | Error::Damaged(_)) => {}
                    result => result?,
                }
            }
        }
        Ok(())
    }

    fn pack_run(&self, recipe: Recipe, inode: Inode, run: &[Mapped], sources: Vec<Source>) -> Result<()> {
        let range = run[0].offset_bytes..run[run.len() - 1].end_bytes();
        let mut data = vec![0; (range.end - range.start) as usize];
        run.iter()
            .zip(&sources)
            .for_each(|(mapped, source)| source.fetch(mapped.extent.piece, Fetching::Alone));
        for (mapped, source) in run.iter().zip(sources) {
            let into = &mut data[(mapped.offset_bytes - range.start) as usize..]
                [..mapped.extent.len_bytes() as usize];
            mapped.extent.decode(&self.codec, &source, into, None)?;
        }
        let compressed = self.codec.compress(recipe, inode.0, range.start, &data);
        let [(.., frame)] = compressed.frames[..] else { return Ok(()) };
        let stored_bytes = u64::from(frame.stored_bytes());
        restarting(|on_miss| {
            let mut edit = self.keys.edit(Purpose::Grow, data.len(), on_miss)?;
            let txn = edit.unguarded();
            if self.keys.rolling_back_to().is_some() || clipped(txn, inode, &range)? != run {
                return Ok(());
            }
            let found = overlapping(txn, inode, &range, MOST_EXTENTS)?;
            let gone = extent::remove(txn, inode, &range, &found)?;
            // What a clone or a snapshot has too is not freed.
            if extent::release(txn, gone)? <= stored_bytes + stored_bytes / LEAST_GAIN {
                return Ok(());
            }
            let (mut before, mut offset_bytes) = (extent::last_before(txn, inode, range.start)?, range.start);
            for extent in encode(&self.log, txn, inode.0, (&data, &compressed), 0..data.len())?.0 {
                tally::count_new(txn, &extent)?;
                before = Some(extent::insert_after(txn, inode, before, Mapped { offset_bytes, extent }));
                offset_bytes += extent.len_bytes();
            }
            edit.apply();
            Ok(())
        })
    }
}
