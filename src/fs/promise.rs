//! The ranges of files for whose first write space is kept. They belong to the live files, and no snapshot has them.
//!
//! A file's promised ranges neither overlap nor touch. While the pool has none, nothing here reads a key.

use std::ops::Range;

use rangemap::RangeSet;

use super::keys::{Edit, Tree};
use super::node::{Attr, Inode, promised_bytes, promises};
use crate::error::Result;
use crate::meta::Read;

/// The most that one batch changes.
const RANGES_PER_BATCH: usize = 1024;

/// The first of a file's promised ranges that overlap or touch a range, and how far in it they are all.
fn near(view: &impl Read, inode: Inode, range: &Range<u64>) -> Result<(RangeSet<u64>, u64)> {
    let before = view.first(promises(inode).all().below(range.start).reversed())?;
    let within = promises(inode).all().starting_at(range.start).below(range.end.saturating_add(1));
    let within = view.scan(within, RANGES_PER_BATCH)?;
    let end = within.get(RANGES_PER_BATCH - 1).map_or(range.end, |(_, end)| range.end.min(*end));
    let found = before.into_iter().chain(within).map(|(start, end)| start.number(0)..end);
    Ok((found.filter(|found| !found.is_empty() && found.end >= range.start).collect(), end))
}

fn bytes_in(ranges: &RangeSet<u64>) -> u64 {
    ranges.iter().map(|range| range.end - range.start).sum()
}

/// How many bytes of a range are promised.
pub(super) fn covered_bytes(view: &Tree, inode: Inode, range: &Range<u64>) -> Result<u64> {
    let (found, _) = near(view.raw(), inode, range)?;
    Ok(found.overlapping(range).map(|found| found.end.min(range.end) - found.start.max(range.start)).sum())
}

/// Counts a file's promised bytes among those that it takes.
pub(super) fn add_to(view: &Tree, attr: Attr) -> Result<Attr> {
    let may_have_any = view.has_promises() && attr.mode & libc::S_IFMT == libc::S_IFREG;
    let promised = if may_have_any { view.raw().get(&promised_bytes(attr.inode))? } else { None };
    Ok(Attr { promised_bytes: promised.unwrap_or(0), ..attr })
}

pub(super) fn of_file(txn: &Edit, inode: Inode) -> Result<u64> {
    Ok(if txn.promised_bytes() > 0 { txn.get(&promised_bytes(inode))?.unwrap_or(0) } else { 0 })
}

/// Changes what is promised of as much of a range as one batch may. Returns where that ends, which `change` is given too.
fn revise(
    txn: &mut Edit,
    inode: Inode,
    range: &Range<u64>,
    change: impl FnOnce(&mut RangeSet<u64>, u64),
) -> Result<u64> {
    let (old, end) = near(txn, inode, range)?;
    let mut new = old.clone();
    change(&mut new, end);
    if new == old {
        return Ok(end);
    }
    old.iter().try_for_each(|range| txn.delete(promises(inode).number(range.start)))?;
    new.iter().try_for_each(|range| txn.put(promises(inode).number(range.start), &range.end))?;
    let revised = |bytes: u64| bytes.saturating_add(bytes_in(&new)).saturating_sub(bytes_in(&old));
    match revised(of_file(txn, inode)?) {
        0 => txn.delete(promised_bytes(inode))?,
        bytes => txn.put(promised_bytes(inode), &bytes)?,
    }
    txn.set_promised_bytes(revised(txn.promised_bytes()));
    Ok(end)
}

/// Promises the `holes` in as much of a range as one batch may. Returns where that ends.
pub(super) fn make(txn: &mut Edit, inode: Inode, range: &Range<u64>, holes: &RangeSet<u64>) -> Result<u64> {
    revise(txn, inode, range, |promised, end| {
        promised
            .extend(holes.iter().filter(|hole| hole.start < end).map(|hole| hole.start..hole.end.min(end)))
    })
}

/// Ends the promise for as much of a range as one batch may. Returns where that ends.
pub(super) fn end(txn: &mut Edit, inode: Inode, range: &Range<u64>) -> Result<u64> {
    if range.is_empty() || of_file(txn, inode)? == 0 {
        return Ok(range.end);
    }
    revise(txn, inode, range, |promised, end| promised.remove(range.start..end))
}
