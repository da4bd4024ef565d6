//! How much of each segment is live. A byte counts once however many extents share it.

use std::ops::Range;

use super::segment::{Piece, SegmentId};
use crate::error::{Error, Result};
use crate::meta::{Key, Read, Table, Txn};
use crate::wire::stored;

const REVIEWS_PER_HALVING: u32 = 64;

stored! {
    #[derive(Default)]
    pub(super) struct Usage {
        pub live_bytes: u64,
        /// The capacity of all segments that were ever deleted.
        pub freed_bytes: u64,
    }
}

stored! {
    #[derive(Default)]
    pub(crate) struct Live {
        pub bytes: u32,
        /// Whether any range of the segment was ever shared.
        pub shared: bool,
    }
}

stored! {
    /// A range that several extents refer to. Such ranges never overlap.
    pub(super) struct Shared {
        pub len_bytes: u32,
        /// The references beyond the first.
        pub extra: u64,
    }
}

pub(super) fn usage_key() -> Key<Usage> {
    Key::new(Table::Usage)
}

pub(crate) fn live(id: SegmentId) -> Key<Live> {
    Key::new(Table::Live).number(id.0)
}

fn shared(id: SegmentId) -> Key<Shared> {
    Key::new(Table::Shared).number(id.0)
}

/// By id, the segments that may have nothing live, or much less than when they were last ranked.
pub(super) fn emptied() -> Key<()> {
    Key::new(Table::Emptied)
}

/// Adds or takes one reference to each byte of a piece. Returns how many had just one before. No shared range reaches
/// across `floor_bytes`, nor afterwards across the piece's start.
fn recount(txn: &mut Txn, piece: Piece, floor_bytes: u32, add: bool) -> Result<u32> {
    let range = u64::from(piece.offset_bytes)..u64::from(piece.end_bytes());
    let table = || shared(piece.segment);
    let within = txn.scan(table().all().starting_at(range.start).below(range.end), usize::MAX)?;
    let before = match within.first() {
        Some((key, _)) if key.number(0) == range.start => None,
        _ => txn.first(table().all().starting_at(floor_bytes.into()).below(range.start).reversed())?,
    };
    let set = |txn: &mut Txn, range: Range<u64>, extra: u64| {
        if !range.is_empty() && extra > 0 {
            txn.put(
                table().number(range.start),
                &Shared { len_bytes: (range.end - range.start) as u32, extra },
            );
        }
    };
    let (mut at, mut unshared) = (range.start, 0);
    for (key, Shared { len_bytes, extra }) in before.into_iter().chain(within) {
        let old = key.number(0)..key.number(0) + u64::from(len_bytes);
        if old.end <= range.start {
            continue;
        }
        let common = old.start.max(range.start)..old.end.min(range.end);
        txn.delete(table().number(old.start));
        set(txn, old.start..common.start, extra);
        set(txn, at..common.start, add.into());
        set(txn, common.clone(), if add { extra + 1 } else { extra.saturating_sub(1) });
        set(txn, common.end..old.end, extra);
        unshared += common.start - at;
        at = common.end;
    }
    set(txn, at..range.end, add.into());
    Ok((unshared + range.end - at) as u32)
}

fn change_live(txn: &mut Txn, id: SegmentId, mut record: Live, by_bytes: i32) -> Result<()> {
    let miscounted = || Error::Damaged(format!("the count of live bytes in segment {} is wrong", id.0));
    let step = |bytes: u32| bytes >> record.bytes.max(1).ilog2().saturating_sub(REVIEWS_PER_HALVING.ilog2());
    let is_due = by_bytes < 0 && step(record.bytes) != step(record.bytes.saturating_add_signed(by_bytes));
    record.bytes = record.bytes.checked_add_signed(by_bytes).ok_or_else(miscounted)?;
    let mut usage = txn.get(&usage_key())?.unwrap_or_default();
    usage.live_bytes = usage.live_bytes.saturating_add_signed(by_bytes.into());
    txn.put(usage_key(), &usage);
    txn.put(live(id), &record);
    if record.bytes == 0 || is_due {
        txn.put(emptied().number(id.0), &());
    }
    Ok(())
}

/// Adds the first reference to bytes that were appended.
pub(crate) fn count_new(txn: &mut Txn, piece: Piece) -> Result<()> {
    let record = txn.get(&live(piece.segment))?.unwrap_or_default();
    change_live(txn, piece.segment, record, piece.len_bytes as i32)
}

/// The pieces in order, each with the start of the one before it in its segment. A search for a shared range that goes
/// no further back passes each deleted key once, and not once for each piece.
fn with_floors(pieces: impl IntoIterator<Item = Piece>) -> impl Iterator<Item = (Piece, u32)> {
    let mut pieces = Vec::from_iter(pieces);
    pieces.sort_unstable_by_key(|piece| (piece.segment, piece.offset_bytes));
    pieces.into_iter().scan(None, |last: &mut Option<Piece>, piece| {
        let before = last.replace(piece).filter(|last| last.segment == piece.segment);
        Some((piece, before.map_or(0, |before| before.offset_bytes)))
    })
}

/// Adds a reference to bytes that are live.
pub(crate) fn share(txn: &mut Txn, pieces: impl IntoIterator<Item = Piece>) -> Result<()> {
    with_floors(pieces).try_for_each(|(piece, floor_bytes)| {
        let record = txn.get(&live(piece.segment))?.unwrap_or_default();
        txn.put(live(piece.segment), &Live { shared: true, ..record });
        recount(txn, piece, floor_bytes, true).map(drop)
    })
}

/// The ranges of a segment that have several references, each with the number beyond the first.
pub(crate) fn shared_ranges(view: &impl Read, segment: SegmentId) -> Result<Vec<(Piece, u64)>> {
    let found = view.scan(shared(segment).all(), usize::MAX)?.into_iter();
    let piece =
        |offset_bytes: u64, len_bytes: u32| Piece { segment, offset_bytes: offset_bytes as u32, len_bytes };
    Ok(found.map(|(key, range)| (piece(key.number(0), range.len_bytes), range.extra)).collect())
}

/// Takes a reference away.
pub(crate) fn release(txn: &mut Txn, pieces: impl IntoIterator<Item = Piece>) -> Result<()> {
    with_floors(pieces).try_for_each(|(piece, floor_bytes)| {
        let record = txn.get(&live(piece.segment))?.unwrap_or_default();
        let dead_bytes =
            if record.shared { recount(txn, piece, floor_bytes, false)? } else { piece.len_bytes };
        change_live(txn, piece.segment, record, -(dead_bytes as i32))
    })
}
