//! Following the readers that go through a file in order, to know which part of it to fetch next.
//!
//! A reader's window is refilled in long batches, since each costs a hard disk a seek. Nothing here does I/O.

use std::ops::Range;
use std::time::{Duration, Instant};

use parking_lot::Mutex;

use super::node::Inode;

const FOLLOWED_READERS: usize = 64;
/// A reader has to cover this much in order before anything is read ahead for it.
const STREAM_FROM_BYTES: u64 = 128 << 10;
/// The kernel's own read-ahead may have this much under way.
const MOST_DISORDER_BYTES: u64 = 32 << 20;
/// A reader that pauses for this long leaves its share of the cache to the others.
const IDLE_AFTER: Duration = Duration::from_secs(10);

#[derive(Default)]
pub(super) struct ReadAhead {
    /// The latest is last.
    readers: Mutex<Vec<Follower>>,
}

struct Follower {
    inode: Inode,
    start_bytes: u64,
    end_bytes: u64,
    run_bytes: u64,
    fetched_to_bytes: u64,
    seen_at: Instant,
}

impl Follower {
    fn new(inode: Inode, first: &Range<u64>, seen_at: Instant) -> Follower {
        Follower {
            inode,
            start_bytes: first.start,
            end_bytes: first.end,
            run_bytes: 0,
            fetched_to_bytes: 0,
            seen_at,
        }
    }

    /// Whether it has read much without becoming a stream, or keeps reading the same.
    fn has_wandered(&self, len_bytes: u64) -> bool {
        match self.fetched_to_bytes {
            0 => self.run_bytes >= STREAM_FROM_BYTES.max(len_bytes * 16),
            _ => self.run_bytes > (self.end_bytes - self.start_bytes) / 4 * 5,
        }
    }

    /// Random reads fall near each other too, but do not cover the stretch that they span just once.
    fn is_stream(&self, len_bytes: u64) -> bool {
        let span_bytes = self.end_bytes - self.start_bytes;
        match self.fetched_to_bytes {
            0 => {
                self.run_bytes >= STREAM_FROM_BYTES.max(len_bytes * 4)
                    && self.run_bytes.abs_diff(span_bytes) <= span_bytes / 8
            }
            _ => self.run_bytes >= span_bytes / 3 * 2,
        }
    }
}

/// A reader that is going through its file.
#[derive(Debug, PartialEq, Eq)]
pub(super) struct Stream {
    /// How much it has read in order.
    pub run_bytes: u64,
    /// The part of the file to fetch now, which is mostly none.
    pub batch: Range<u64>,
}

impl ReadAhead {
    /// `budget` gives the bytes for all readers together.
    pub fn follow(
        &self,
        inode: Inode,
        range: &Range<u64>,
        now: Instant,
        budget: impl Fn() -> usize,
    ) -> Option<Stream> {
        let (mut readers, len_bytes) = (self.readers.lock(), range.end - range.start);
        // The kernel sends a stream's requests in parallel, so they arrive only roughly in order.
        let is_it = |reader: &Follower| {
            let is_streaming = reader.fetched_to_bytes > 0 && len_bytes >= STREAM_FROM_BYTES / 8;
            let slack_bytes =
                (len_bytes * 8).max(if is_streaming { reader.run_bytes.min(MOST_DISORDER_BYTES) } else { 0 });
            reader.inode == inode && range.start.abs_diff(reader.end_bytes) <= slack_bytes
        };
        let mut reader = match readers.iter().rposition(is_it) {
            Some(at) => readers.remove(at),
            None => Follower::new(inode, range, now),
        };
        (reader.end_bytes, reader.seen_at) = (reader.end_bytes.max(range.end), now);
        // What it read before it settled down must not count against it for ever.
        if reader.has_wandered(len_bytes) || reader.fetched_to_bytes == 0 && range.start < reader.start_bytes
        {
            reader = Follower::new(inode, range, now);
        }
        reader.run_bytes += len_bytes;
        let is_active = |other: &Follower| other.fetched_to_bytes > 0 && now - other.seen_at < IDLE_AFTER;
        let stream = reader.is_stream(len_bytes).then(|| {
            let share_bytes =
                budget() as u64 / (1 + readers.iter().filter(|other| is_active(other)).count() as u64);
            let (window_bytes, start) = (
                ((reader.run_bytes - len_bytes) * 3).min(share_bytes),
                reader.fetched_to_bytes.max(range.start),
            );
            let end = if start < range.end + window_bytes / 2 { range.end + window_bytes } else { start };
            reader.fetched_to_bytes = end;
            Stream { run_bytes: reader.run_bytes, batch: start..end }
        });
        if readers.len() == FOLLOWED_READERS {
            // Random reads must not push a stream out.
            let worth = |other: &Follower| if now - other.seen_at < IDLE_AFTER { other.run_bytes } else { 0 };
            let spare = (0..readers.len()).min_by_key(|at| worth(&readers[*at]));
            readers.remove(spare.unwrap_or(0));
        }
        readers.push(reader);
        stream
    }

    /// Corrects where a batch ended.
    pub fn note_fetched(&self, inode: Inode, batch: &Range<u64>, end_bytes: u64) {
        let is_it = |reader: &&mut Follower| (reader.inode, reader.fetched_to_bytes) == (inode, batch.end);
        self.readers.lock().iter_mut().filter(is_it).for_each(|reader| reader.fetched_to_bytes = end_bytes);
    }

    /// Leaves the share of a reader that has come to its file's end to the others.
    pub fn note_end(&self, inode: Inode, size_bytes: u64) {
        self.readers.lock().retain(|reader| reader.inode != inode || reader.end_bytes < size_bytes);
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const MIB: u64 = 1 << 20;

    #[test]
    fn readers_share_the_budget_and_get_each_byte_once_in_long_batches_beside_random_reads() {
        let (ahead, now) = (ReadAhead::default(), Instant::now());
        let mut batches = vec![Vec::<Range<u64>>::new(); 4];
        for at in (0..100).map(|number| number * MIB) {
            for (inode, batches) in (0..).zip(&mut batches) {
                let stream = ahead.follow(Inode(inode), &(at..at + MIB), now, || 40 << 20);
                batches.extend(stream.map(|stream| stream.batch).filter(|batch| !batch.is_empty()));
                assert!(batches.last().is_none_or(|batch| batch.end <= at + 11 * MIB));
            }
            for random in (0..100).map(|number| (at + number) * 10 * MIB) {
                assert_eq!(ahead.follow(Inode(9), &(random..random + 4096), now, || 40 << 20), None);
            }
        }
        for pair in batches.iter().flat_map(|batches| batches.windows(2)) {
            assert!(pair[0].end == pair[1].start && pair[1].end - pair[1].start >= 5 * MIB, "{pair:?}");
        }
        assert!(batches.iter().all(|batches| batches.last().unwrap().end > 100 * MIB));
    }

    #[test]
    fn random_reads_get_little_read_ahead_and_a_stream_after_them_gets_its_own() {
        for (len_bytes, size_bytes) in
            [(MIB / 8, 64 * MIB), (MIB / 4, 256 * MIB), (MIB, 1024 * MIB), (MIB, 64 * MIB)]
        {
            let (ahead, now, mut random) =
                (ReadAhead::default(), Instant::now(), fastrand::Rng::with_seed(1));
            let follow = |number: u64| {
                ahead.follow(Inode(1), &(number * len_bytes..(number + 1) * len_bytes), now, || 150 << 20)
            };
            let batches = (0..4000).filter_map(|_| follow(random.u64(..size_bytes / len_bytes)));
            let fetched_bytes: u64 = batches
                .map(|stream| stream.batch.end.min(size_bytes).saturating_sub(stream.batch.start))
                .sum();
            assert!(fetched_bytes < 4000 * len_bytes / 4, "{len_bytes} of {size_bytes}: {fetched_bytes}");
            assert!((0..64).filter_map(follow).count() > 32);
        }
    }
}
