//! Reading a segment's bytes: from memory, from its data shards, or by decoding around them.
//!
//! Only blocks that passed their checksums are served or decoded from.

use std::io;
use std::ops::Range;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

use super::Store;
use super::cache::Fetch;
use super::open::OpenSegment;
use super::segment::{Piece, Run, Segment, SegmentId, segments};
use super::shard::{Blocks, whole_blocks};
use crate::code::Code;
use crate::disk::{Buffer, Pending};
use crate::error::{Error, Result};
use crate::meta::Read;
use crate::pool::Member;

/// A reader has to cover this much in order before anything is read ahead for it.
const STREAM_FROM_BYTES: usize = 128 << 10;

/// A segment that can be read. Its shards are not deleted while this lives.
pub(crate) enum Source<'a> {
    Memory(Arc<OpenSegment>),
    Sealed(Sealed<'a>),
}

pub(crate) struct Sealed<'a> {
    pub(super) store: &'a Store,
    pub segment: Segment,
    pub(super) code: Arc<Code>,
}

impl Drop for Sealed<'_> {
    fn drop(&mut self) {
        let mut pins = self.store.pins.lock();
        let count = pins.entry(self.segment.id).or_insert(1);
        *count -= 1;
        if *count == 0 {
            pins.remove(&self.segment.id);
        }
    }
}

/// Where a reader of one segment has got to.
#[derive(Clone, Copy, Default)]
pub(super) struct Stream {
    end_bytes: usize,
    run_bytes: usize,
    fetched_to_bytes: usize,
    is_at_end: bool,
}

/// What to fetch for a reader.
struct Wanted {
    range: Range<usize>,
    /// How much it has read in order, if that is enough to read ahead for it.
    stream_bytes: Option<usize>,
}

impl Store {
    /// Call it in the same view that named the segment, so that it cannot be deleted in between.
    pub(crate) fn source(&self, view: &impl Read, id: SegmentId) -> Result<Source<'_>> {
        if let Some(open) = self.unsealed(id) {
            return Ok(Source::Memory(open));
        }
        let missing =
            || Error::Damaged(format!("the metadata refers to segment {}, which does not exist", id.0));
        self.sealed(view, id)?.map(Source::Sealed).ok_or_else(missing)
    }

    pub(crate) fn sealed(&self, view: &impl Read, id: SegmentId) -> Result<Option<Sealed<'_>>> {
        let Some(segment) = view.get(&segments().number(id.0))? else { return Ok(None) };
        let code = self.code(segment.code)?;
        if !segment.is_sane(code.rows()) {
            return Err(Error::Damaged(format!("the record of segment {} is malformed", id.0)));
        }
        *self.pins.lock().entry(id).or_default() += 1;
        Ok(Some(Sealed { store: self, segment, code }))
    }

    /// Counts what applications read, so that background work can give way.
    pub(crate) fn note_activity(&self) {
        self.activity.fetch_add(1, Relaxed);
    }
}

impl Source<'_> {
    /// Starts reading a piece, and what follows it if the reader is going through in order.
    pub(crate) fn prefetch(&self, piece: Piece) {
        if let Source::Sealed(sealed) = self {
            sealed.prefetch(sealed.follow(piece));
        }
    }

    /// Reads a piece that is all that the reader wants for now, and has not been prefetched.
    pub(crate) fn read_alone(&self, piece: Piece, into: &mut [u8]) -> Result<()> {
        if let Source::Sealed(sealed) = self {
            let wanted = sealed.follow(piece);
            if wanted.stream_bytes.is_none() && sealed.read_at_once(wanted.range.clone(), into).is_some() {
                return Ok(());
            }
            sealed.prefetch(wanted);
        }
        self.read(piece.offset_bytes, into)
    }

    pub(crate) fn read(&self, offset_bytes: u32, into: &mut [u8]) -> Result<()> {
        let range = offset_bytes as usize..offset_bytes as usize + into.len();
        let beyond = || Error::Damaged("the metadata refers to bytes beyond the end of a segment".into());
        match self {
            Source::Memory(open) if range.end > open.capacity_bytes => return Err(beyond()),
            Source::Memory(open) => open.read(range.start, into),
            Source::Sealed(sealed) if range.end > sealed.segment.capacity_bytes() => return Err(beyond()),
            Source::Sealed(sealed) => {
                for run in sealed.segment.runs(range.clone()) {
                    let at = run.segment_offset_bytes - range.start;
                    sealed.read_run(&run, &mut into[at..at + run.in_shard.len()])?;
                }
            }
        }
        Ok(())
    }
}

/// What went wrong with a read of some blocks.
pub(super) enum Fault {
    Slow,
    Unreadable,
}

impl Sealed<'_> {
    /// The disk from which a shard can be read.
    pub(crate) fn holder(&self, shard: usize) -> Option<Arc<Member>> {
        self.store.pool.reader(self.segment.places[shard].holder)
    }

    /// Notes where a reader has got to.
    fn follow(&self, piece: Piece) -> Wanted {
        let range = piece.offset_bytes as usize..piece.end_bytes() as usize;
        let mut streams = self.store.streams.lock();
        // A long file goes on in the next segment, and its reader need not prove itself again.
        let before =
            streams.peek(&SegmentId(self.segment.id.0.wrapping_sub(1))).filter(|before| before.is_at_end);
        let first = Stream { run_bytes: before.map_or(0, |before| before.run_bytes), ..Stream::default() };
        let stream = streams.get_or_insert_mut(self.segment.id, || first);
        // The kernel sends a stream's requests in parallel, so they arrive only roughly in order.
        if range.start.abs_diff(stream.end_bytes) > range.len() * 8 {
            *stream = Stream::default();
        }
        stream.end_bytes = stream.end_bytes.max(range.end);
        stream.run_bytes += range.len();
        stream.is_at_end =
            stream.end_bytes + self.store.cache.window_bytes() >= self.segment.capacity_bytes();
        if stream.run_bytes < STREAM_FROM_BYTES.max(range.len() * 2) {
            return Wanted { range, stream_bytes: None };
        }
        let ahead = (stream.run_bytes * 2).min(self.store.cache.window_bytes());
        let range = stream.fetched_to_bytes.max(range.start)..range.end + ahead;
        stream.fetched_to_bytes = stream.fetched_to_bytes.max(range.end);
        Wanted { range, stream_bytes: Some(stream.run_bytes) }
    }

    fn prefetch(&self, Wanted { range, stream_bytes }: Wanted) {
        let quarter_bytes = self.segment.capacity_bytes() / 4;
        let is_going_through = range.contains(&quarter_bytes) && stream_bytes >= Some(quarter_bytes / 2);
        if is_going_through && self.absent(false).len() > 1 {
            self.store.expect_reader(SegmentId(self.segment.id.0 + 1));
        }
        for run in self.segment.runs(range) {
            let blocks = match stream_bytes {
                Some(_) => self.segment.cell(run.in_shard.start),
                None => whole_blocks(&run.in_shard),
            };
            match (self.holder(run.shard).filter(|disk| !disk.is_slow()), stream_bytes) {
                (Some(disk), _) if disk.is_crowded() => {}
                (Some(disk), _) => drop(self.store.cache.fetch(&self.segment, run.shard, &disk, blocks)),
                (None, Some(run_bytes)) => self.prefetch_helpers(run.shard, blocks, run_bytes),
                (None, None) => {}
            }
        }
    }

    /// The short cut for a small range within one cell, past the disk's queue and the cache.
    fn read_at_once(&self, range: Range<usize>, into: &mut [u8]) -> Option<()> {
        let run = self.segment.runs(range).next().filter(|run| run.in_shard.len() == into.len())?;
        let (disk, blocks) = (self.holder(run.shard)?, whole_blocks(&run.in_shard));
        let file = self.store.cache.file_if_uncached(&self.segment, run.shard, disk.id, &blocks)?;
        into.copy_from_slice(file.read_at_once(&disk, blocks)?.slice(&run.in_shard));
        Some(())
    }

    /// Waits for a read, and reports any damage in it.
    pub(super) fn finish(
        &self,
        shard: usize,
        disk: &Arc<Member>,
        range: &Range<usize>,
        fetch: &Fetch,
        patient: bool,
    ) -> Result<Arc<Blocks>, Fault> {
        let result = fetch.blocks.share(patient);
        match &result {
            Ok(blocks) if blocks.is_intact(range) => return Ok(blocks.clone()),
            Err(error) if !patient && error.kind() == io::ErrorKind::WouldBlock => {
                self.judge_later(shard, disk, &fetch.blocks, |blocks| blocks.bad.len());
                return Err(Fault::Slow);
            }
            Ok(blocks) => disk.note_bad_blocks(
                blocks.bad.iter().filter(|bad| whole_blocks(range).contains(bad)).count() as u64,
            ),
            Err(error) => self.note_error(shard, disk, error),
        }
        self.store.cache.forget(&self.segment, shard, disk.id, range.clone());
        self.store.suspects.add(self.segment.id, shard);
        result.map_err(|_| Fault::Unreadable)
    }

    pub(super) fn note_error(&self, shard: usize, disk: &Member, error: &io::Error) {
        disk.note_read_error(error);
        if error.kind() == io::ErrorKind::TimedOut {
            self.store.suspects.add_stuck(self.segment.id, shard, disk.id);
        }
    }

    /// Has damage reported when a slow read ends, since a bad sector can take minutes to give its error.
    pub(super) fn judge_later<T: 'static>(
        &self,
        shard: usize,
        disk: &Arc<Member>,
        read: &Pending<T>,
        bad_blocks: fn(&T) -> usize,
    ) {
        let (id, disk, suspects) = (self.segment.id, disk.clone(), self.store.suspects.clone());
        read.when_done(move |result| {
            match result.as_ref().map(bad_blocks) {
                Ok(0) => return,
                Ok(count) => disk.note_bad_blocks(count as u64),
                Err(error) => disk.note_read_error(error),
            }
            suspects.add(id, shard);
        });
    }

    fn read_run(&self, run: &Run, into: &mut [u8]) -> Result<()> {
        if self.read_decoded(run, into) {
            return Ok(());
        }
        let range = whole_blocks(&run.in_shard);
        let mut own = None;
        if let Some(disk) = self.holder(run.shard).filter(|disk| !disk.is_slow()) {
            let fetch = self.store.cache.fetch(&self.segment, run.shard, &disk, range.clone());
            own = self.finish(run.shard, &disk, &range, &fetch, false).ok();
        }
        match own.filter(|blocks| blocks.is_intact(&range)) {
            Some(blocks) => into.copy_from_slice(blocks.slice(&run.in_shard)),
            None if range == run.in_shard => self.recover_or_fail(run.shard, range, into)?,
            None => {
                let mut whole = Buffer::new(range.len());
                self.recover_or_fail(run.shard, range.clone(), &mut whole)?;
                into.copy_from_slice(&whole[run.in_shard.start - range.start..][..into.len()]);
            }
        }
        Ok(())
    }

    fn recover_or_fail(&self, shard: usize, range: Range<usize>, into: &mut [u8]) -> Result<()> {
        if self.recover(shard, range, into).is_empty() {
            return Ok(());
        }
        let id = self.segment.id.0;
        Err(Error::Damaged(format!(
            "part of segment {id} is damaged or missing on too many disks to be read"
        )))
    }
}
