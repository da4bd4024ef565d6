//! How much of each segment is live. A byte counts once however many extents share it.

use std::ops::Range;

use super::segment::{Piece, SegmentId};
use crate::error::{Error, Result};
use crate::meta::{Key, Read, Table, Txn};
use crate::wire::{Wire, stored};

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

/// The record of a range that several extents refer to.
pub(crate) trait Sharing: Wire {
    /// `extra` is the references beyond the first.
    fn new(len: u64, extra: u64) -> Self;

    fn len_and_extra(&self) -> (u64, u64);
}

impl Sharing for Shared {
    fn new(len: u64, extra: u64) -> Shared {
        Shared { len_bytes: len as u32, extra }
    }

    fn len_and_extra(&self) -> (u64, u64) {
        (self.len_bytes.into(), self.extra)
    }
}

/// Adds or takes one reference to all of a range. Returns the parts that had just one before. No shared range reaches
/// across `floor`, nor afterwards across the range's start.
pub(crate) fn recount<S: Sharing>(
    txn: &mut Txn,
    table: &Key<S>,
    range: Range<u64>,
    floor: u64,
    add: bool,
) -> Result<Vec<Range<u64>>> {
    let within = txn.scan(table.clone().all().starting_at(range.start).below(range.end), usize::MAX)?;
    let before = match within.first() {
        Some((key, _)) if key.number(0) == range.start => None,
        _ => txn.first(table.clone().all().starting_at(floor).below(range.start).reversed())?,
    };
    let set = |txn: &mut Txn, range: Range<u64>, extra: u64| {
        if !range.is_empty() && extra > 0 {
            txn.put(table.clone().number(range.start), &S::new(range.end - range.start, extra));
        }
    };
    let (mut at, mut unshared) = (range.start, Vec::new());
    for (key, record) in before.into_iter().chain(within) {
        let (len, extra) = record.len_and_extra();
        let old = key.number(0)..key.number(0).saturating_add(len);
        if old.end <= range.start {
            continue;
        }
        let common = old.start.max(range.start)..old.end.min(range.end);
        txn.delete(table.clone().number(old.start));
        set(txn, old.start..common.start, extra);
        set(txn, at..common.start, add.into());
        set(txn, common.clone(), if add { extra + 1 } else { extra.saturating_sub(1) });
        set(txn, common.end..old.end, extra);
        unshared.push(at..common.start);
        at = common.end;
    }
    set(txn, at..range.end, add.into());
    unshared.push(at..range.end);
    Ok(unshared)
}

/// The same for a piece. Returns how many of its bytes had just one reference before.
fn recount_piece(txn: &mut Txn, piece: Piece, floor_bytes: u64, add: bool) -> Result<u32> {
    let range = u64::from(piece.offset_bytes)..u64::from(piece.end_bytes());
    let unshared = recount(txn, &shared(piece.segment), range, floor_bytes, add)?;
    Ok(unshared.iter().map(|range| (range.end - range.start) as u32).sum())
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

/// Items in the order of their starts, each with the start of the one before it in its segment. A search for a shared range that
/// goes no further back passes each deleted key once, and not once for each item.
pub(crate) fn with_floors<T>(
    items: impl IntoIterator<Item = T>,
    start: impl Fn(&T) -> (SegmentId, u64),
) -> impl Iterator<Item = (T, u64)> {
    let mut items = Vec::from_iter(items.into_iter().map(|item| (start(&item), item)));
    items.sort_unstable_by_key(|(start, _)| *start);
    items.into_iter().scan(None, |last: &mut Option<(SegmentId, u64)>, (start, item)| {
        let before = last.replace(start).filter(|last| last.0 == start.0);
        Some((item, before.map_or(0, |before| before.1)))
    })
}

fn start_of(piece: &Piece) -> (SegmentId, u64) {
    (piece.segment, piece.offset_bytes.into())
}

/// Adds a reference to bytes that are live.
pub(crate) fn share(txn: &mut Txn, pieces: impl IntoIterator<Item = Piece>) -> Result<()> {
    with_floors(pieces, start_of).try_for_each(|(piece, floor_bytes)| {
        let record = txn.get(&live(piece.segment))?.unwrap_or_default();
        txn.put(live(piece.segment), &Live { shared: true, ..record });
        recount_piece(txn, piece, floor_bytes, true).map(drop)
    })
}

/// The ranges of a segment that have several references, each with the number beyond the first.
pub(crate) fn shared_ranges(view: &impl Read, segment: SegmentId) -> Result<Vec<(Piece, u64)>> {
    let found = view.scan(shared(segment).all(), usize::MAX)?.into_iter();
    let piece =
        |offset_bytes: u64, len_bytes: u32| Piece { segment, offset_bytes: offset_bytes as u32, len_bytes };
    Ok(found.map(|(key, range)| (piece(key.number(0), range.len_bytes), range.extra)).collect())
}

/// Takes a reference away. Returns how many bytes have none left.
pub(crate) fn release(txn: &mut Txn, pieces: impl IntoIterator<Item = Piece>) -> Result<u64> {
    with_floors(pieces, start_of).try_fold(0, |freed_bytes, (piece, floor_bytes)| {
        let record = txn.get(&live(piece.segment))?.unwrap_or_default();
        let dead_bytes =
            if record.shared { recount_piece(txn, piece, floor_bytes, false)? } else { piece.len_bytes };
        change_live(txn, piece.segment, record, -(dead_bytes as i32))
            .map(|()| freed_bytes + u64::from(dead_bytes))
    })
}
