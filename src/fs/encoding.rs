//! The one place where a file's bytes become stored bytes, and back.
//!
//! Elsewhere an extent's length in its file is [`Extent::len_bytes`], and its piece is only the space that it takes.

use std::ops::Range;

use super::codec::{Codec, Compressed};
use super::frames::{Frame, Frames, MOST_FRAMES, Placed};
use crate::disk::Buffer;
use crate::error::Result;
use crate::meta::Txn;
use crate::store::{Fetching, Filling, LONGEST_CELL_BYTES, Log, Piece, SegmentId, Source};
use crate::wire::Wire;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) struct Extent {
    pub piece: Piece,
    /// `None` if the piece holds the bytes as they are.
    pub frames: Option<Frames>,
}

/// All of an extent but where its piece begins.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) struct Shape {
    stored_bytes: u32,
    frames: Option<Frames>,
}

impl Shape {
    pub(super) fn at(self, segment: SegmentId, offset_bytes: u32) -> Extent {
        Extent { piece: Piece { segment, offset_bytes, len_bytes: self.stored_bytes }, frames: self.frames }
    }
}

/// It takes all that is left of the input.
impl Wire for Shape {
    fn put(&self, out: &mut Vec<u8>) {
        self.stored_bytes.put(out);
        self.frames.iter().for_each(|frames| frames.put(out));
    }

    fn take(input: &mut &[u8]) -> Option<Shape> {
        let stored_bytes = u32::take(input)?;
        let frames = if input.is_empty() { None } else { Some(Frames::take(input)?) };
        frames
            .is_none_or(|frames| frames.stored_bytes() == stored_bytes)
            .then_some(Shape { stored_bytes, frames })
    }
}

impl Wire for Extent {
    fn put(&self, out: &mut Vec<u8>) {
        self.frames.is_some().put(out);
        self.piece.segment.put(out);
        self.piece.offset_bytes.put(out);
        self.shape().put(out);
    }

    fn take(input: &mut &[u8]) -> Option<Extent> {
        let (is_compressed, segment, offset_bytes) =
            (bool::take(input)?, Wire::take(input)?, u32::take(input)?);
        let shape = Shape::take(input).filter(|shape| shape.frames.is_some() == is_compressed)?;
        offset_bytes.checked_add(shape.stored_bytes).map(|_| shape.at(segment, offset_bytes))
    }
}

/// Appends a range of `data` to the log, as extents that follow each other in the file. It uses those frames of `data` that
/// lie within the range.
pub(super) fn encode<'a>(
    log: &Log,
    txn: &Txn,
    file: u64,
    (data, compressed): (&'a [u8], &Compressed),
    mut range: Range<usize>,
) -> Result<(Vec<Extent>, Filling<'a>)> {
    let (mut extents, file) = (Vec::new(), Some((file, range.len())));
    let within = |&&(at, _, frame): &&(usize, usize, Frame)| {
        range.start <= at && at + frame.plain_bytes() as usize <= range.end
    };
    let usable: Vec<_> = compressed.frames.iter().filter(within).collect();
    let runs = usable.chunk_by(|(at, _, frame), (next, ..)| at + frame.plain_bytes() as usize == *next);
    for (run, stored) in runs.flat_map(|run| run.chunks(MOST_FRAMES)).zip(compressed.stored.iter().cycle()) {
        let (&(start, stored_start, _), list) =
            (run[0], Vec::from_iter(run.iter().map(|(.., frame)| *frame)));
        extents
            .extend(log.append(txn, file, &data[range.start..start], &[])?.0.into_iter().map(Extent::plain));
        let all = Frames::new(&list);
        let (stored, mut done) = (&stored[stored_start..][..all.stored_bytes() as usize], 0);
        let cuts: Vec<usize> = all.placed().map(|placed| placed.stored.end as usize).collect();
        for piece in log.append(txn, file, stored, &cuts)?.0 {
            let end_bytes = cuts[..done].last().unwrap_or(&0) + piece.len_bytes as usize;
            let from = std::mem::replace(&mut done, cuts.partition_point(|cut| *cut <= end_bytes));
            extents.push(Extent { piece, frames: Some(Frames::new(&list[from..done])) });
        }
        range.start = start + all.len_bytes as usize;
    }
    let (pieces, filling) = log.append(txn, file, &data[range], &[])?;
    extents.extend(pieces.into_iter().map(Extent::plain));
    Ok((extents, filling))
}

impl Extent {
    pub(super) fn plain(piece: Piece) -> Extent {
        Extent { piece, frames: None }
    }

    pub(super) fn shape(&self) -> Shape {
        Shape { stored_bytes: self.piece.len_bytes, frames: self.frames }
    }

    /// Each frame, with its piece. A plain extent has none.
    pub(super) fn placed(&self) -> impl Iterator<Item = (Piece, Placed)> {
        let all = self.frames.iter().flat_map(Frames::placed);
        all.map(|placed| (self.piece.slice(placed.stored.start, placed.stored.len() as u32), placed))
    }

    /// Fills `into`, which has the extent's length. `alone` says how to fetch it, if it is all that is wanted.
    pub(super) fn decode(
        &self,
        codec: &Codec,
        source: &Source,
        into: &mut [u8],
        alone: Option<Fetching>,
    ) -> Result<()> {
        let read = |into: &mut [u8]| match alone {
            Some(fetching) => source.read_alone(self.piece, into, fetching),
            None => source.read(self.piece.offset_bytes, into),
        };
        if self.frames.is_none() {
            return read(into);
        }
        let mut all_stored: Option<Buffer> = None;
        for (piece, Placed { frame, stored, used, offset_bytes }) in self.placed() {
            let (into, used) =
                (&mut into[offset_bytes as usize..][..used.len()], used.start as usize..used.end as usize);
            let is_whole = used.len() == frame.plain_bytes() as usize;
            if !is_whole && let Some(plain) = codec.recall(piece).filter(|plain| plain.len() >= used.end) {
                into.copy_from_slice(&plain[used]);
                continue;
            }
            let all_stored = match &mut all_stored {
                Some(bytes) => bytes,
                None => {
                    let bytes = all_stored.insert(Buffer::new(self.piece.len_bytes as usize));
                    read(bytes).map(|()| bytes)?
                }
            };
            let stored = &all_stored[stored.start as usize..stored.end as usize];
            match is_whole {
                true => codec.decode(stored, into)?,
                false => into.copy_from_slice(&codec.decode_and_keep(piece, stored, frame)?[used]),
            }
        }
        Ok(())
    }

    /// The first place from `len_bytes` on at which a fetch can end, so that no later read spans two fetches.
    pub(super) fn next_break(&self, len_bytes: u64) -> u64 {
        let start = u64::from(self.piece.offset_bytes);
        match self.frames {
            None => ((start + len_bytes).next_multiple_of(LONGEST_CELL_BYTES as u64) - start)
                .min(self.len_bytes()),
            Some(_) => self.len_bytes(),
        }
    }

    /// How much of its file it holds.
    pub(super) fn len_bytes(&self) -> u64 {
        self.frames.map_or(self.piece.len_bytes, |frames| frames.len_bytes).into()
    }

    /// The extent for a part of those bytes. Two parts may have a frame in common.
    pub(super) fn slice(&self, skip_bytes: u64, len_bytes: u64) -> Extent {
        match self.frames.map(|frames| frames.slice(skip_bytes as u32, len_bytes as u32)) {
            None => Extent::plain(self.piece.slice(skip_bytes as u32, len_bytes as u32)),
            Some((frames, stored)) => {
                Extent { piece: self.piece.slice(stored.start, stored.len() as u32), frames: Some(frames) }
            }
        }
    }

    /// Which of its bytes depend on a range of its segment.
    pub(super) fn depending_on(&self, window: Range<u32>) -> Range<u64> {
        if self.frames.is_none() {
            let within = |at: u32| u64::from(at.saturating_sub(self.piece.offset_bytes));
            return within(window.start)..within(window.end);
        }
        let hit = self
            .placed()
            .filter(|(piece, _)| piece.offset_bytes < window.end && window.start < piece.end_bytes());
        let ranges =
            hit.map(|(_, it)| u64::from(it.offset_bytes)..u64::from(it.offset_bytes) + it.used.len() as u64);
        ranges.reduce(|first, next| first.start..next.end).unwrap_or_default()
    }

    /// One extent for this and the `next` in its file, if there can be one.
    pub(super) fn join(&self, next: Extent) -> Option<Extent> {
        let piece = self
            .piece
            .adjoins(next.piece)
            .then(|| self.piece.slice(0, self.piece.len_bytes + next.piece.len_bytes))?;
        match (self.frames, next.frames) {
            (None, None) => Some(Extent::plain(piece)),
            (Some(first), Some(second)) => Some(Extent { piece, frames: Some(first.join(&second)?) }),
            _ => None,
        }
    }
}
