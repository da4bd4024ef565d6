//! Timing a disk on one of its shards.

use std::time::Instant;

use super::Sealed;
use crate::disk::{BLOCK_BYTES, Buffer};

const SEEKS: usize = 8;
/// A disk that answers sooner has no arm to move.
const LEAST_SEEK_SECONDS: f64 = 0.0015;
const LONG_READ_BYTES: usize = 4 << 20;

#[derive(Clone, Copy)]
pub(crate) struct Timing {
    /// To a place nearby.
    pub seek_seconds: f64,
    pub bytes_per_second: f64,
}

impl Sealed<'_> {
    /// `None` for a disk that does not seek, or that fails.
    pub(crate) fn time_seeks(&self, shard: usize) -> Option<Timing> {
        let (file, len) = (self.file(shard), self.segment.shard_bytes());
        let timed = self.holder(shard)?.read(move |io| {
            let time = |offset_bytes: usize, len_bytes: usize| {
                let (mut bytes, began) = (Buffer::new(len_bytes), Instant::now());
                io.shelf()
                    .get(&file.name, offset_bytes as u64, &mut bytes)
                    .map(|_| began.elapsed().as_secs_f64())
            };
            // Backwards, so that the disk has read none of them ahead.
            let places = (0..SEEKS).rev().map(|number| len / BLOCK_BYTES / SEEKS * number * BLOCK_BYTES);
            let mut seeks = places.map(|at| time(at, BLOCK_BYTES)).collect::<Result<Vec<f64>, _>>()?;
            // A short one, since other work only ever adds to them.
            seeks.sort_by(f64::total_cmp);
            let (seek_seconds, len_bytes) = (seeks[SEEKS / 4], LONG_READ_BYTES.min(len));
            if seek_seconds < LEAST_SEEK_SECONDS {
                return Ok(None);
            }
            let seconds = time(len - len_bytes, len_bytes)?;
            let bytes_per_second = len_bytes as f64 / (seconds - seek_seconds).max(seconds / 2.0);
            Ok(Some(Timing { seek_seconds, bytes_per_second }))
        });
        timed.wait().ok()?
    }
}
