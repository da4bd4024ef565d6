//! The segments in the order in which they are worth rewriting, so that compaction need not look at all of them.
//!
//! Each has a key by its size, and one by how full it is if some of it is dead. The second lags behind by up to a
//! sixty-fourth of what is live, so that most changes leave it alone. Both only say where to look.

use super::segment::{Segment, SegmentId, segments};
use super::usage::live;
use crate::error::Result;
use crate::meta::{Key, Read, Table, Txn};

/// How full a segment is, in steps. The last step has no keys.
const BANDS: u64 = 64;
const RANKED_ALL: SegmentId = SegmentId(u64::MAX);
const CATCH_UP_SEGMENTS: usize = 64;

/// By a band, or `BANDS` more than a capacity, and then by id.
fn ranks() -> Key<()> {
    Key::new(Table::Rank)
}

fn by_size(segment: &Segment) -> Key<()> {
    ranks().number(BANDS + segment.capacity_bytes() as u64).number(segment.id.0)
}

/// The band in which a segment has its key.
fn band(id: SegmentId) -> Key<u8> {
    Key::new(Table::Band).number(id.0)
}

/// The first segment that may have no rank, as in a pool that was upgraded.
fn unranked_from() -> Key<SegmentId> {
    Key::new(Table::Unranked)
}

/// A segment with nothing live has no rank.
pub(super) fn update(txn: &mut Txn, segment: &Segment, live_bytes: u32) -> Result<()> {
    let id = segment.id;
    let new = u64::from(live_bytes) * BANDS / (segment.capacity_bytes() as u64).max(1);
    let (old, new) = (txn.get(&band(id))?, (live_bytes > 0 && new < BANDS - 1).then_some(new as u8));
    if let Some(old) = old.filter(|_| old != new) {
        txn.delete(ranks().number(old.into()).number(id.0));
        txn.delete(band(id));
    }
    if let Some(new) = new.filter(|_| old != new) {
        txn.put(ranks().number(new.into()).number(id.0), &());
        txn.put(band(id), &new);
    }
    match live_bytes {
        0 => txn.delete(by_size(segment)),
        _ if txn.get(&by_size(segment))?.is_none() => txn.put(by_size(segment), &()),
        _ => {}
    }
    Ok(())
}

pub(super) fn is_complete(view: &impl Read) -> Result<bool> {
    Ok(view.get(&unranked_from())? == Some(RANKED_ALL))
}

/// Ranks some of the segments that are older than the feature.
pub(super) fn catch_up(txn: &mut Txn) -> Result<()> {
    let from = txn.get(&unranked_from())?.unwrap_or_default();
    let found = txn.scan(segments().all().starting_at(from.0), CATCH_UP_SEGMENTS)?;
    for (_, segment) in &found {
        let live_bytes = txn.get(&live(segment.id))?.map_or(0, |live| live.bytes);
        update(txn, segment, live_bytes)?;
    }
    let next = found.get(CATCH_UP_SEGMENTS - 1).map_or(RANKED_ALL, |(_, last)| SegmentId(last.id.0 + 1));
    txn.put(unranked_from(), &next);
    Ok(())
}

/// The emptiest segments, and then the smallest of those under `short_bytes`, up to `counts` of each. `None` if some
/// have no rank yet.
pub(crate) fn best(view: &impl Read, short_bytes: u64, counts: [usize; 2]) -> Result<Option<Vec<SegmentId>>> {
    if !is_complete(view)? {
        return Ok(None);
    }
    let mut found = view.scan(ranks().all().below(BANDS), counts[0])?;
    found.extend(view.scan(ranks().all().starting_at(BANDS).below(BANDS + short_bytes), counts[1])?);
    Ok(Some(found.iter().map(|(key, ())| SegmentId(key.number(1))).collect()))
}
