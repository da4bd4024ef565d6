//! Following the readers that go through a segment in order, to know how far to read ahead for each.

use std::ops::Range;

use lru::LruCache;
use parking_lot::Mutex;

use super::segment::{Piece, Segment, SegmentId};

const FOLLOWED_STREAMS: usize = 64;
/// A reader has to cover this much in order before anything is read ahead for it.
const STREAM_FROM_BYTES: usize = 128 << 10;

pub(super) struct Streams {
    /// The farthest that anything is read ahead.
    window_bytes: usize,
    followed: Mutex<LruCache<SegmentId, Stream>>,
}

/// Where a reader of one segment has got to.
#[derive(Clone, Copy, Default)]
struct Stream {
    end_bytes: usize,
    run_bytes: usize,
    fetched_to_bytes: usize,
    is_at_end: bool,
}

/// What to fetch for a reader.
pub(super) struct Wanted {
    pub range: Range<usize>,
    /// How much it has read in order, if that is enough to read ahead for it.
    pub stream_bytes: Option<usize>,
    pub whole_cells: bool,
}

impl Streams {
    pub(super) fn new(window_bytes: usize) -> Streams {
        let followed = LruCache::new(FOLLOWED_STREAMS.try_into().expect("not zero"));
        Streams { window_bytes, followed: Mutex::new(followed) }
    }

    /// Notes where a reader has got to.
    pub(super) fn follow(&self, segment: &Segment, piece: Piece) -> Wanted {
        let range = piece.offset_bytes as usize..piece.end_bytes() as usize;
        let mut streams = self.followed.lock();
        // A long file goes on in the next segment, and its reader need not prove itself again.
        let before = streams.peek(&SegmentId(segment.id.0.wrapping_sub(1))).filter(|before| before.is_at_end);
        let first = Stream { run_bytes: before.map_or(0, |before| before.run_bytes), ..Stream::default() };
        let stream = streams.get_or_insert_mut(segment.id, || first);
        // The kernel sends a stream's requests in parallel, so they arrive only roughly in order.
        if range.start.abs_diff(stream.end_bytes) > range.len() * 8 {
            *stream = Stream::default();
        }
        stream.end_bytes = stream.end_bytes.max(range.end);
        stream.run_bytes += range.len();
        stream.is_at_end = stream.end_bytes + self.window_bytes >= segment.capacity_bytes();
        if stream.run_bytes < STREAM_FROM_BYTES.max(range.len() * 2) {
            return Wanted { range, stream_bytes: None, whole_cells: false };
        }
        let ahead = (stream.run_bytes * 2).min(self.window_bytes);
        let range = stream.fetched_to_bytes.max(range.start)..range.end + ahead;
        stream.fetched_to_bytes = stream.fetched_to_bytes.max(range.end);
        Wanted { range, stream_bytes: Some(stream.run_bytes), whole_cells: true }
    }
}
