//! Moving files' bytes out of a segment, in two steps.
//!
//! First the bytes are copied to the head of the log, where nothing refers to them. Only when that
//! segment is sealed with all its shards do the extents move, so disks that drop out in between cost
//! the copy and not the redundancy. The batch that moves them looks the extents up again, so a write
//! in between is never undone, and bytes that several extents share stay shared. Frames move whole, and are not decoded.

use std::collections::VecDeque;
use std::ops::Range;

use super::Fs;
use super::encoding::Extent;
use super::extent::{self, Mapped};
use super::node::references;
use super::reference::{Reference, STEP_REFERENCES, Walk};
use super::tally;
use crate::disk::Buffer;
use crate::error::{Error, Result};
use crate::meta::{OnMiss, Read, Txn, restarting};
use crate::store::{Fetching, Piece, Purpose, SegmentId, Source, segments};

const STEP_BYTES: u32 = 1 << 20;
/// Extents up to this length are fetched many at a time.
const SMALL_BYTES: u32 = 32 << 10;
/// Bounds the memory for a segment of tiny extents. The head is sealed early instead.
const MOST_COPIES: usize = 1 << 17;

/// Two pieces with the same bytes.
#[derive(Clone, Copy)]
struct Copied {
    from: Piece,
    to: Piece,
    /// Where the first extent that reaches into `from` may start: before it, if bytes there could not be read.
    extents_from: u32,
}

/// The copies that no extent has moved to yet, oldest first.
#[derive(Default)]
pub(crate) struct Copies {
    in_log: VecDeque<Copied>,
    /// These wait until they fill the open segment. In the log, each `fsync` of another file would write them too.
    gathered: VecDeque<Gathered>,
    gathered_bytes: usize,
    gathered_memory_bytes: usize,
}

struct Gathered {
    from: Piece,
    extents_from: u32,
    bytes: Buffer,
    /// Where its frames end, if it has any.
    cuts: Vec<usize>,
}

impl Copies {
    fn push(&mut self, new: Copied) {
        match self.in_log.back_mut().filter(|last| last.from.adjoins(new.from) && last.to.adjoins(new.to)) {
            Some(last) => {
                last.from.len_bytes += new.from.len_bytes;
                last.to.len_bytes += new.to.len_bytes;
            }
            None => self.in_log.push_back(new),
        }
    }
}

/// The extents that start from `extents_from` on, cut down to a window, and grouped where they touch.
fn clusters(view: &impl Read, extents_from: u32, window: Piece) -> Result<Vec<(Range<u32>, Vec<Reference>)>> {
    let span = references(window.segment).all().starting_at(extents_from.into());
    let mut clusters: Vec<(Range<u32>, Vec<Reference>)> = Vec::new();
    for found in view.scan(span.below(window.end_bytes().into()), usize::MAX)? {
        let Some(reference) = Reference::new(window.segment, found).within(window) else { continue };
        match clusters.last_mut().filter(|(range, _)| reference.range().start <= range.end) {
            Some((range, members)) => {
                range.end = range.end.max(reference.range().end);
                members.push(reference);
            }
            None => clusters.push((reference.range(), vec![reference])),
        }
    }
    Ok(clusters)
}

/// How much of the start of a piece has few enough extents for one batch.
fn batch_bytes(view: &impl Read, piece: Piece) -> Result<u32> {
    let span = references(piece.segment).all().starting_at(u64::from(piece.offset_bytes) + 1);
    let found = view.scan(span.below(piece.end_bytes().into()), STEP_REFERENCES)?;
    Ok(found
        .get(STEP_REFERENCES - 1)
        .map_or(piece.len_bytes, |(key, _)| key.number(0) as u32 - piece.offset_bytes))
}

/// What to copy at once, and where its frames end.
type Step = (Piece, Vec<usize>);

/// The steps that copy an extent from an offset of its segment on, around the `lost` pieces, which are in order.
fn steps(extent: &Extent, from_bytes: u32, lost: &[Piece]) -> Vec<Step> {
    let next_gap = |at: u32| lost.get(lost.partition_point(|gap| gap.end_bytes() <= at));
    if extent.frames.is_some() {
        let is_intact = |frame: &Piece| {
            next_gap(frame.offset_bytes).is_none_or(|gap| gap.offset_bytes >= frame.end_bytes())
        };
        let frames = extent
            .placed()
            .map(|(frame, _)| frame)
            .filter(|frame| frame.offset_bytes >= from_bytes && is_intact(frame));
        let step = |run: &[Piece]| {
            let cuts =
                Vec::from_iter(run.iter().map(|frame| (frame.end_bytes() - run[0].offset_bytes) as usize));
            (run[0].slice(0, cuts[run.len() - 1] as u32), cuts)
        };
        return Vec::from_iter(frames).chunk_by(|a, b| a.adjoins(*b)).map(step).collect();
    }
    let (mut at, end, mut steps) =
        (from_bytes.max(extent.piece.offset_bytes), extent.piece.end_bytes(), Vec::new());
    while at < end {
        match next_gap(at) {
            Some(gap) if gap.offset_bytes <= at => at = gap.end_bytes(),
            gap => {
                let len_bytes = STEP_BYTES.min(gap.map_or(end, |gap| gap.offset_bytes.min(end)) - at);
                steps.push((Piece { offset_bytes: at, len_bytes, ..extent.piece }, Vec::new()));
                at += len_bytes;
            }
        }
    }
    steps
}

impl Fs {
    /// Copies all that is live in a segment, calling `proceed` with the bytes of each step. The `lost`
    /// pieces stay where they are, and so does any other step that cannot be read.
    pub(crate) fn copy_out(
        &self,
        copies: &mut Copies,
        id: SegmentId,
        lost: &[Piece],
        proceed: &dyn Fn(u64) -> Result<()>,
    ) -> Result<()> {
        let mut lost = lost.to_vec();
        lost.sort_by_key(|piece| piece.offset_bytes);
        self.move_to_sealed(copies)?;
        let (mut walk, mut copied_to) = (Walk::new(id), 0);
        loop {
            let step = self.keys.read(|view| {
                let mut next = walk;
                let found = next.step(view)?;
                let source = (!found.is_empty()).then(|| self.reader.source(view, id)).transpose()?;
                walk = next;
                Ok(source.zip(Some(found)))
            })?;
            let Some((source, found)) = step else { return Ok(()) };
            let pieces = found.iter().map(|reference| reference.mapped.extent.piece);
            pieces
                .filter(|piece| piece.len_bytes <= SMALL_BYTES)
                .for_each(|piece| source.fetch(piece, Fetching::AlongTheSegment));
            for Mapped { extent, .. } in found.iter().map(|reference| reference.mapped) {
                let from_bytes = copied_to;
                copied_to = copied_to.max(extent.piece.end_bytes());
                for (piece @ Piece { len_bytes, .. }, cuts) in steps(&extent, from_bytes, &lost) {
                    if len_bytes > SMALL_BYTES {
                        source.fetch(piece, Fetching::AlongTheSegment);
                    }
                    self.copy(copies, &source, (piece, cuts), extent.piece.offset_bytes)?;
                    if copies.in_log.len() < MOST_COPIES {
                        self.move_to_sealed(copies)
                    } else {
                        self.seal_copies(copies)
                    }?;
                    proceed(len_bytes.into())?;
                }
            }
        }
    }

    /// Copies a piece, unless it cannot be read.
    fn copy(
        &self,
        copies: &mut Copies,
        source: &Source,
        (from, cuts): Step,
        extents_from: u32,
    ) -> Result<()> {
        let mut bytes = Buffer::new(from.len_bytes as usize);
        match source.read(from.offset_bytes, &mut bytes) {
            Err(Error::Damaged(_)) => return Ok(()),
            result => result?,
        }
        copies.gathered_bytes += bytes.len();
        copies.gathered_memory_bytes += Buffer::footprint(bytes.len()) + size_of::<Gathered>();
        copies.gathered.push_back(Gathered { from, extents_from, bytes, cuts });
        self.review_copies(copies)
    }

    /// Keeps the log's memory for the copies that wait outside it, or appends them if writers have taken that.
    pub(crate) fn review_copies(&self, copies: &mut Copies) -> Result<()> {
        match copies.gathered.is_empty()
            || self.admission.may_gather(copies.gathered_bytes, copies.gathered_memory_bytes)?
        {
            true => Ok(()),
            false => self.append_gathered(copies),
        }
    }

    /// After an error the rest are dropped, and their extents stay where they are.
    fn append_gathered(&self, copies: &mut Copies) -> Result<()> {
        (copies.gathered_bytes, copies.gathered_memory_bytes) = (0, 0);
        for Gathered { from, extents_from, bytes, cuts } in std::mem::take(&mut copies.gathered) {
            let (mut txn, mut done_bytes) = (self.keys.edit(Purpose::Move, bytes.len(), OnMiss::Wait)?, 0);
            let (pieces, _) = self.log.append(txn.unguarded(), None, &bytes, &cuts)?;
            for to in pieces {
                copies.push(Copied { from: from.slice(done_bytes, to.len_bytes), to, extents_from });
                done_bytes += to.len_bytes;
            }
            self.keep(copies);
        }
        Ok(())
    }

    fn keep(&self, copies: &Copies) {
        self.collector.keep_from(copies.in_log.front().map(|copied| copied.to.segment));
    }

    /// Moves extents to the copies that are sealed whole, and drops those that were sealed without a shard.
    fn move_to_sealed(&self, copies: &mut Copies) -> Result<()> {
        while let Some(&copied) =
            copies.in_log.front().filter(|copied| copied.to.segment < self.log.first_unsealed())
        {
            let segment = self.keys.view().get(&segments().number(copied.to.segment.0))?;
            if segment.is_some_and(|segment| segment.unstored() == 0) {
                self.move_extents(copied)?;
            }
            copies.in_log.pop_front();
            self.keep(copies);
        }
        Ok(())
    }

    /// Seals the copies, and moves the extents to them.
    pub(crate) fn seal_copies(&self, copies: &mut Copies) -> Result<()> {
        self.append_gathered(copies)?;
        if copies.in_log.back().is_some_and(|copied| copied.to.segment >= self.log.first_unsealed()) {
            self.committer.seal_open(1)?;
        }
        self.move_to_sealed(copies)
    }

    /// Moves the extents at once, however their copies will be stored. It is for when space forces that.
    pub(crate) fn force_copies(&self, copies: &mut Copies) -> Result<()> {
        match self.append_gathered(copies) {
            Err(Error::Full(_)) => {}
            result => result?,
        }
        while let Some(&copied) = copies.in_log.front() {
            self.move_extents(copied)?;
            copies.in_log.pop_front();
            self.keep(copies);
        }
        Ok(())
    }

    /// Leaves the extents where they are, and the copies as dead bytes.
    pub(crate) fn abandon_copies(&self, copies: &mut Copies) {
        *copies = Copies::default();
        self.keep(copies);
    }

    fn move_extents(&self, Copied { from, to, mut extents_from }: Copied) -> Result<()> {
        let mut done_bytes = 0;
        while done_bytes < from.len_bytes {
            let rest = from.slice(done_bytes, from.len_bytes - done_bytes);
            let window = restarting(|on_miss| {
                let mut txn = self.keys.edit(Purpose::Shrink, 0, on_miss)?;
                let window = rest.slice(0, batch_bytes(&txn, rest)?);
                for (range, members) in clusters(txn.unguarded(), extents_from, window)? {
                    if range.start < window.offset_bytes || range.end > window.end_bytes() {
                        return Err(Error::Damaged(format!(
                            "the frames in segment {} overlap",
                            from.segment.0
                        )));
                    }
                    let copy = to.slice(range.start - from.offset_bytes, range.len() as u32);
                    move_cluster(txn.unguarded(), range.start, copy, &members)?;
                }
                txn.apply();
                Ok(window)
            })?;
            done_bytes += window.len_bytes;
            extents_from = window.end_bytes();
        }
        Ok(())
    }
}

/// Moves extents that together cover the bytes from `start` on of which `copy` is a copy. Their files do not change, so
/// nothing is kept for a snapshot.
fn move_cluster(txn: &mut Txn, start: u32, copy: Piece, members: &[Reference]) -> Result<()> {
    let moved = |Reference { mapped: Mapped { extent, .. }, .. }: &Reference| Extent {
        piece: copy.slice(extent.piece.offset_bytes - start, extent.piece.len_bytes),
        ..*extent
    };
    tally::count_overlapping(txn, &Vec::from_iter(members.iter().map(moved)))?;
    for member @ Reference { inode, mapped } in members {
        let range = mapped.range();
        let found = extent::overlapping(txn, *inode, &range, usize::MAX)?;
        let gone = extent::remove(txn, *inode, &range, &found)?;
        extent::release(txn, gone)?;
        extent::insert(txn, *inode, Mapped { extent: moved(member), ..*mapped })?;
    }
    Ok(())
}
