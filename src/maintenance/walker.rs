//! Going through a table that is keyed by segment, with no lock held between items and only a few in memory, or
//! through a sample of the segments.

use std::sync::Arc;

use super::shutdown::Shutdown;
use crate::error::Result;
use crate::meta::{Key, Meta, Read};
use crate::store::{Log, Segment, SegmentId, segments};
use crate::wire::Wire;

/// A sample is this many runs of segments, whose records and files lie together. In tests it is small, so that their
/// pools count as large.
const RUNS: u64 = if cfg!(test) { 4 } else { 16 };
const RUN_SEGMENTS: usize = if cfg!(test) { 4 } else { 64 };

pub(super) struct Sample {
    pub segments: Vec<Segment>,
    pub is_all: bool,
}

impl Sample {
    /// How many segments each stands for, in a pool that stores this much.
    pub fn weight(&self, stored_bytes: u64) -> f64 {
        let bytes: usize = self.segments.iter().map(Segment::capacity_bytes).sum();
        if self.is_all { 1.0 } else { (stored_bytes as f64 / bytes.max(1) as f64).max(1.0) }
    }
}

#[derive(Clone)]
pub(super) struct Walker {
    meta: Arc<Meta>,
    log: Arc<Log>,
    shutdown: Shutdown,
}

impl Walker {
    pub fn new(meta: &Arc<Meta>, log: &Arc<Log>, shutdown: &Shutdown) -> Walker {
        Walker { meta: meta.clone(), log: log.clone(), shutdown: shutdown.clone() }
    }

    /// Segments of every age, the newest included.
    pub fn sample(&self) -> Result<Sample> {
        let (until, most) = (self.log.first_unsealed().0, 2 * RUNS as usize * RUN_SEGMENTS);
        let scan = |span, count| -> Result<Vec<Segment>> {
            Ok(self.meta.view().scan(span, count)?.into_iter().map(|(_, segment)| segment).collect())
        };
        let mut found = scan(segments().all().below(until), most + 1)?;
        if found.len() <= most {
            return Ok(Sample { segments: found, is_all: true });
        }
        found.truncate(RUN_SEGMENTS);
        let first = found[0].id.0;
        for run in 1..RUNS - 1 {
            let start = first + (until - first) / (RUNS - 1) * run;
            found.extend(scan(segments().all().starting_at(start).below(until), RUN_SEGMENTS)?);
        }
        found.extend(scan(segments().all().below(until).reversed(), RUN_SEGMENTS)?);
        found.sort_by_key(|segment| segment.id);
        found.dedup_by_key(|segment| segment.id);
        Ok(Sample { segments: found, is_all: false })
    }

    /// The entries from `from` to the last segment that is sealed by now.
    pub fn walk<V: Wire>(
        &self,
        table: fn() -> Key<V>,
        from: SegmentId,
    ) -> impl Iterator<Item = Result<(SegmentId, V)>> + use<'_, V> {
        let (mut next, until) = (from.0, self.log.first_unsealed().0);
        let mut batch = Vec::new().into_iter();
        std::iter::from_fn(move || {
            if batch.len() == 0 {
                let found = self
                    .shutdown
                    .proceed()
                    .and_then(|()| self.meta.view().scan(table().all().starting_at(next).below(until), 128));
                match found {
                    Ok(found) => batch = found.into_iter(),
                    Err(error) => return Some(Err(error)),
                }
            }
            let (key, value) = batch.next()?;
            next = key.number(0) + 1;
            Some(Ok((SegmentId(key.number(0)), value)))
        })
    }
}
