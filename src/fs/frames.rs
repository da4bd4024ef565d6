//! The frames of a compressed extent: where each lies, and which of their bytes the extent has. Nothing here does I/O.
//!
//! A frame is stored, moved and freed whole. An extent may have only a part of its first and of its last.

use std::ops::Range;

use crate::wire::{Wire, stored};

/// The most of a file that one frame holds.
pub(super) const FRAME_BYTES: usize = 64 << 10;
pub(super) const MOST_FRAMES: usize = 16;

stored! {
    #[derive(Copy, Default)]
    pub(super) struct Frame {
        stored_bytes: u16,
        /// Its length when decoded, less one.
        last_byte: u16,
    }
}

impl Frame {
    pub fn new(stored_bytes: usize, plain_bytes: usize) -> Frame {
        Frame { stored_bytes: stored_bytes as u16, last_byte: (plain_bytes - 1) as u16 }
    }

    pub fn stored_bytes(self) -> u32 {
        self.stored_bytes.into()
    }

    pub fn plain_bytes(self) -> u32 {
        u32::from(self.last_byte) + 1
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) struct Frames {
    /// The extent's bytes, among all that the frames decode to.
    skip_bytes: u32,
    pub len_bytes: u32,
    count: u8,
    list: [Frame; MOST_FRAMES],
}

/// One frame of an extent.
pub(super) struct Placed {
    pub frame: Frame,
    /// Where it is in the extent's piece.
    pub stored: Range<u32>,
    /// What the extent has of its bytes, and where in the extent that begins.
    pub used: Range<u32>,
    pub offset_bytes: u32,
}

impl Frames {
    /// With all the bytes of at most [`MOST_FRAMES`].
    pub fn new(frames: &[Frame]) -> Frames {
        let mut list = [Frame::default(); MOST_FRAMES];
        list[..frames.len()].copy_from_slice(frames);
        let len_bytes = frames.iter().map(|frame| frame.plain_bytes()).sum();
        Frames { skip_bytes: 0, len_bytes, count: frames.len() as u8, list }
    }

    fn list(&self) -> &[Frame] {
        &self.list[..self.count.into()]
    }

    pub fn stored_bytes(&self) -> u32 {
        self.list().iter().map(|frame| frame.stored_bytes()).sum()
    }

    pub fn placed(&self) -> impl Iterator<Item = Placed> {
        self.list().iter().scan((0, 0), |(stored_at, plain_at), &frame| {
            let (stored, start) = (*stored_at..*stored_at + frame.stored_bytes(), *plain_at);
            (*stored_at, *plain_at) = (stored.end, start + frame.plain_bytes());
            let used = self.skip_bytes.saturating_sub(start)
                ..(self.skip_bytes + self.len_bytes).min(*plain_at) - start;
            Some(Placed { frame, stored, offset_bytes: start + used.start - self.skip_bytes, used })
        })
    }

    /// The frames for some of the extent's bytes, and where in its piece they lie.
    pub fn slice(&self, skip_bytes: u32, len_bytes: u32) -> (Frames, Range<u32>) {
        let first = self.placed().take_while(|it| it.offset_bytes <= skip_bytes).enumerate().last();
        let (from, first) = first.expect("the first frame begins the extent");
        let to = self.placed().take_while(|it| it.offset_bytes < skip_bytes + len_bytes).count();
        let skip_bytes = first.used.start + (skip_bytes - first.offset_bytes);
        let frames = Frames { skip_bytes, len_bytes, ..Frames::new(&self.list()[from..to]) };
        (frames, first.stored.start..first.stored.start + frames.stored_bytes())
    }

    /// These and the `next`, if no byte is left out between them and they are not too many.
    pub fn join(&self, next: &Frames) -> Option<Frames> {
        let ends_whole = self.skip_bytes + self.len_bytes == Frames::new(self.list()).len_bytes;
        (ends_whole && next.skip_bytes == 0 && usize::from(self.count + next.count) <= MOST_FRAMES).then(
            || Frames {
                skip_bytes: self.skip_bytes,
                len_bytes: self.len_bytes + next.len_bytes,
                ..Frames::new(&[self.list(), next.list()].concat())
            },
        )
    }
}

impl Wire for Frames {
    fn put(&self, out: &mut Vec<u8>) {
        (self.skip_bytes as u16).put(out);
        self.len_bytes.put(out);
        self.count.put(out);
        Frame::put_all(self.list(), out);
    }

    fn take(input: &mut &[u8]) -> Option<Frames> {
        let (skip_bytes, len_bytes) = (u32::from(u16::take(input)?), u32::take(input)?);
        let list =
            Frame::take_all(u8::take(input).map(usize::from).filter(|count| *count <= MOST_FRAMES)?, input)?;
        let whole = Frames::new(&list);
        let spare_bytes = whole.len_bytes.checked_sub(skip_bytes)?.checked_sub(len_bytes)?;
        let uses_each = len_bytes > 0
            && skip_bytes < list.first()?.plain_bytes()
            && spare_bytes < list.last()?.plain_bytes();
        (uses_each && list.iter().all(|frame| frame.stored_bytes > 0)).then_some(Frames {
            skip_bytes,
            len_bytes,
            ..whole
        })
    }
}
