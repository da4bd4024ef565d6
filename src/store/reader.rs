//! Serving a segment's bytes: from memory, from its data shards, or by decoding around them.

use std::ops::Range;
use std::sync::Arc;

use super::decoded::{Decoded, is_costly};
use super::open_segment::OpenSegment;
use super::segment::{Piece, Run, SegmentId};
use super::shard::whole_blocks;
use super::streams::{Streams, Wanted};
use super::{Log, Memory, Sealed, SealedSegments};
use crate::code::Symbol;
use crate::disk::Buffer;
use crate::error::{Error, Result};
use crate::meta::{Meta, Read};

const LONGEST_FETCH_BYTES: usize = 8 << 20;

pub(crate) struct Reader {
    meta: Arc<Meta>,
    log: Arc<Log>,
    sealed: Arc<SealedSegments>,
    decoded: Arc<Decoded>,
    streams: Streams,
}

/// A segment that can be read. Its shards are not deleted while this lives.
pub(crate) enum Source<'a> {
    Memory(Arc<OpenSegment>),
    Sealed(&'a Reader, Sealed<'a>),
}

/// What is known of a reader, and so what is fetched for it.
#[derive(Clone, Copy)]
pub(crate) enum Fetching {
    /// Just what it asks for.
    Alone,
    /// The same, but it has read this much in order, and asks for what it will want next too.
    Stream(usize),
    /// What follows in the segment as well, once it is seen to go through that in order.
    AlongTheSegment,
}

impl Reader {
    pub(super) fn new(
        meta: &Arc<Meta>,
        log: &Arc<Log>,
        sealed: &Arc<SealedSegments>,
        decoded: &Arc<Decoded>,
        memory: &Memory,
    ) -> Arc<Reader> {
        Arc::new(Reader {
            meta: meta.clone(),
            log: log.clone(),
            sealed: sealed.clone(),
            decoded: decoded.clone(),
            streams: Streams::new(memory.block_cache_bytes() / 6),
        })
    }

    /// Call it in the same view that named the segment, so that it cannot be deleted in between.
    pub(crate) fn source(&self, view: &impl Read, id: SegmentId) -> Result<Source<'_>> {
        if let Some(open) = self.log.unsealed(id) {
            return Ok(Source::Memory(open));
        }
        let missing =
            || Error::Damaged(format!("the metadata refers to segment {}, which does not exist", id.0));
        Ok(Source::Sealed(self, self.sealed.open(view, id)?.ok_or_else(missing)?))
    }

    /// Waits for a reader to near a segment that it would decode whole, and does that ahead of it.
    pub(crate) fn decode_ahead(&self) -> Result<()> {
        let Some(id) = self.decoded.wait_for_next() else { return Ok(()) };
        let sealed = self.sealed.open(&self.meta.view(), id)?;
        sealed.iter().for_each(|sealed| self.decoded.prepare(sealed));
        Ok(())
    }

    /// How much may be fetched for all readers together before they want it.
    pub(crate) fn read_ahead_bytes(&self) -> usize {
        self.sealed.read_ahead_bytes()
    }

    fn wanted(&self, sealed: &Sealed, piece: Piece, fetching: Fetching) -> Wanted {
        let range = piece.offset_bytes as usize..piece.end_bytes() as usize;
        match fetching {
            Fetching::Alone => Wanted { range, stream_bytes: None, whole_cells: false },
            Fetching::Stream(run_bytes) => {
                Wanted { range, stream_bytes: Some(run_bytes), whole_cells: false }
            }
            Fetching::AlongTheSegment => self.streams.follow(&sealed.segment, piece),
        }
    }

    pub(crate) fn expect_reader(&self, id: SegmentId) {
        self.decoded.expect(Some(id));
    }

    /// Ends the wait in [`Reader::decode_ahead`].
    pub(crate) fn wake(&self) {
        self.decoded.expect(None);
    }

    /// Gives back the memory that belongs to other work.
    pub(super) fn give_back(&self) {
        self.sealed.shrink_cache();
        self.decoded.clear();
    }

    pub(crate) fn drop_cache(&self) {
        self.sealed.drop_cache();
        self.decoded.clear();
    }

    fn prefetch(&self, sealed: &Sealed, Wanted { range, stream_bytes, whole_cells }: Wanted) {
        let segment = &sealed.segment;
        let quarter_bytes = segment.capacity_bytes() / 4;
        let is_going_through = range.contains(&quarter_bytes) && stream_bytes >= Some(quarter_bytes / 2);
        if is_going_through && sealed.absent(false).len() > 1 {
            self.expect_reader(SegmentId(segment.id.0 + 1));
        }
        let wanted = !self.decoded.shards_of(segment.id);
        let left = if stream_bytes.is_some() && !whole_cells {
            fetch_stretches(sealed, wanted, &range)
        } else {
            wanted
        };
        for run in segment.runs(range).filter(|run| left >> run.shard & 1 == 1) {
            let blocks =
                if whole_cells { segment.cell(run.in_shard.start) } else { whole_blocks(&run.in_shard) };
            if !sealed.prefetch(run.shard, blocks.clone())
                && let Some(run_bytes) = stream_bytes
            {
                self.prefetch_helpers(sealed, run.shard, blocks, run_bytes);
            }
        }
    }

    /// Prepares for a reader that will want these blocks of a lost shard, having read `run_bytes` in order.
    fn prefetch_helpers(&self, sealed: &Sealed, shard: usize, blocks: Range<usize>, run_bytes: usize) {
        let lost = sealed.absent(false);
        for (row, columns) in sealed.rows(blocks) {
            let Ok(plan) = sealed.code().recover(&[Symbol { shard, row }], &lost, &[]) else { return };
            if is_costly(sealed, &plan) {
                if run_bytes * plan.inputs().len() >= sealed.segment.capacity_bytes() / 4 {
                    self.decoded.arrange(sealed, &lost);
                }
                return;
            }
            if self.decoded.has(sealed.segment.id) {
                return;
            }
            sealed.prefetch_inputs(&plan, &columns);
        }
    }

    fn read_run(&self, sealed: &Sealed, run: &Run, into: &mut [u8]) -> Result<()> {
        if self.decoded.read(sealed, run, into) {
            return Ok(());
        }
        let range = whole_blocks(&run.in_shard);
        match sealed.read_own(run.shard, &range) {
            Some(blocks) => into.copy_from_slice(blocks.slice(&run.in_shard)),
            None if range == run.in_shard => decode_or_fail(sealed, run.shard, range, into)?,
            None => {
                let mut whole = Buffer::new(range.len());
                decode_or_fail(sealed, run.shard, range.clone(), &mut whole)?;
                into.copy_from_slice(&whole[run.in_shard.start - range.start..][..into.len()]);
            }
        }
        Ok(())
    }
}

/// Fetches what each disk has of a range as one stretch, since reads of single cells would reach it out of order.
/// `shards` has a bit for each that is wanted. Returns one for each that must be decoded instead.
fn fetch_stretches(sealed: &Sealed, shards: u32, range: &Range<usize>) -> u32 {
    let (segment, mut lost) = (&sealed.segment, 0);
    let end_bytes = range.end.min(segment.capacity_bytes());
    for shard in (0..segment.code.data).filter(|shard| shards >> shard & 1 == 1) {
        let part = segment.in_shard(shard, range.start.min(end_bytes))..segment.in_shard(shard, end_bytes);
        let blocks = if part.is_empty() { part } else { whole_blocks(&part) };
        let mut at = blocks.start;
        while at < blocks.end {
            let end = (segment.cell(at).start
                + LONGEST_FETCH_BYTES.next_multiple_of(segment.cell_bytes as usize))
            .min(blocks.end);
            lost |= u32::from(!sealed.prefetch(shard, at..end)) << shard;
            at = end;
        }
    }
    lost
}

fn decode_or_fail(sealed: &Sealed, shard: usize, range: Range<usize>, into: &mut [u8]) -> Result<()> {
    if sealed.decode_range(shard, range, into).is_empty() {
        return Ok(());
    }
    Err(unreadable(sealed.segment.id))
}

fn unreadable(SegmentId(id): SegmentId) -> Error {
    Error::Damaged(format!("part of segment {id} is damaged or missing on too many disks to be read"))
}

impl Source<'_> {
    /// Starts reading a piece.
    pub(crate) fn fetch(&self, piece: Piece, fetching: Fetching) {
        if let Source::Sealed(reader, sealed) = self {
            reader.prefetch(sealed, reader.wanted(sealed, piece, fetching));
        }
    }

    /// Reads a piece that is all that the reader wants for now, and has not been fetched.
    pub(crate) fn read_alone(&self, piece: Piece, into: &mut [u8], fetching: Fetching) -> Result<()> {
        if let Source::Sealed(reader, sealed) = self {
            let wanted = reader.wanted(sealed, piece, fetching);
            if wanted.stream_bytes.is_none() && sealed.read_at_once(wanted.range.clone(), into).is_some() {
                return Ok(());
            }
            reader.prefetch(sealed, wanted);
        }
        self.read(piece.offset_bytes, into)
    }

    pub(crate) fn read(&self, offset_bytes: u32, into: &mut [u8]) -> Result<()> {
        let range = offset_bytes as usize..offset_bytes as usize + into.len();
        let beyond = || Error::Damaged("the metadata refers to bytes beyond the end of a segment".into());
        match self {
            Source::Memory(open) if range.end > open.capacity_bytes => return Err(beyond()),
            Source::Memory(open)
                if open.lost.iter().any(|lost| lost.start < range.end && range.start < lost.end) =>
            {
                return Err(unreadable(open.id));
            }
            Source::Memory(open) => open.read(range.start, into),
            Source::Sealed(_, sealed) if range.end > sealed.segment.capacity_bytes() => return Err(beyond()),
            Source::Sealed(reader, sealed) => {
                for run in sealed.segment.runs(range.clone()) {
                    let at = run.segment_offset_bytes - range.start;
                    reader.read_run(sealed, &run, &mut into[at..at + run.in_shard.len()])?;
                }
            }
        }
        Ok(())
    }
}
