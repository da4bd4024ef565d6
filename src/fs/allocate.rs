//! `fallocate`: making holes, and keeping space for the first write to one.

use std::ops::Range;
use std::time::Duration;

use rangemap::RangeSet;

use super::extent::{Mapped, overlapping};
use super::file::{EXTENTS_PER_BATCH, end_of_batch, finish, span};
use super::node::{Inode, orphans};
use super::{Fs, promise};
use crate::error::{Error, Result};
use crate::meta::Read;
use crate::pool::Features;
use crate::store::Purpose;

const LOOKS_FOR_FREED_SPACE: u32 = 50;
/// From this attempt on, making room is compacting, and gives up once that gains nothing.
const STEADY_ATTEMPT: u32 = 3;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Allocate {
    /// Keeps space for the holes. A pool without that feature only checks that there is some now.
    Reserve {
        keep_size: bool,
    },
    /// Makes a hole, and keeps space for it if there is any.
    Zero {
        keep_size: bool,
    },
    Punch,
}

/// What became of one batch.
enum Reserved {
    UpTo(u64),
    /// Nothing, for lack of so many bytes.
    Short(u64),
}

fn no_room() -> Result<()> {
    Err(Error::full("".as_ref(), &"the pool has no room for all of the range"))
}

impl Fs {
    pub(crate) fn fallocate(
        &self,
        inode: Inode,
        offset_bytes: u64,
        len_bytes: u64,
        how: Allocate,
    ) -> Result<()> {
        let range = span(offset_bytes, len_bytes)?;
        let least_size = |keep_size: bool| if keep_size { 0 } else { range.end };
        match how {
            Allocate::Reserve { keep_size } => {
                self.reserve(inode, range.clone(), least_size(keep_size), true)
            }
            Allocate::Zero { keep_size } => {
                self.punch(inode, range.clone(), least_size(keep_size), false)?;
                // The zeros are there. Whatever goes wrong here, the write meets too.
                let _ = self.reserve(inode, range, 0, false);
                Ok(())
            }
            Allocate::Punch => self.punch(inode, range, 0, true),
        }
    }

    fn punch(
        &self,
        inode: Inode,
        mut hole: Range<u64>,
        least_size_bytes: u64,
        frees_space: bool,
    ) -> Result<()> {
        loop {
            hole.start = self.change_file(inode, Purpose::Shrink, 0, |mut txn, mut node| {
                node.check_unflagged()?;
                let end = if frees_space { promise::end(&mut txn, inode, &hole)? } else { hole.end };
                let part = hole.start..end;
                let found = overlapping(&txn, inode, &part, EXTENTS_PER_BATCH)?;
                let end = end_of_batch(&found, &part);
                node.stored_bytes -= txn.punch(inode, &part, &found)?;
                finish(txn, inode, node, if end == hole.end { least_size_bytes } else { 0 })?;
                Ok(end)
            })?;
            if hole.is_empty() {
                return Ok(());
            }
            self.admission.give_way()?;
        }
    }

    /// Unless it `insists`, it does nothing to make room.
    fn reserve(
        &self,
        inode: Inode,
        mut range: Range<u64>,
        least_size_bytes: u64,
        insists: bool,
    ) -> Result<()> {
        let (mut attempt, mut looks, mut least_short_bytes) = (0, 0, u64::MAX);
        loop {
            match self.reserve_some(inode, &range, least_size_bytes)? {
                Reserved::UpTo(end) if end == range.end => return Ok(()),
                Reserved::UpTo(end) => {
                    (range.start, least_short_bytes) = (end, u64::MAX);
                    self.admission.give_way()?;
                }
                Reserved::Short(_) if !insists => return no_room(),
                Reserved::Short(bytes) if bytes <= self.reclaimable_bytes() => {
                    attempt = if bytes < least_short_bytes { attempt.min(STEADY_ATTEMPT) } else { attempt };
                    if !self.try_to_make_room(attempt) {
                        return no_room();
                    }
                    (attempt, least_short_bytes) = (attempt + 1, least_short_bytes.min(bytes));
                }
                // What was deleted a moment ago does not count as free yet, and the kernel lets go of it a little later still.
                Reserved::Short(_) if looks < LOOKS_FOR_FREED_SPACE => {
                    let has_orphans = self.keys.view().first(orphans().all())?.is_some();
                    self.reap_orphans()?;
                    looks = if has_orphans { looks + 1 } else { LOOKS_FOR_FREED_SPACE };
                    std::thread::sleep(Duration::from_millis(if has_orphans { 10 } else { 0 }));
                }
                // The metadata needs less once its changes are in the index.
                Reserved::Short(_) if attempt == 0 && self.try_to_make_room(0) => attempt = 1,
                Reserved::Short(_) => return no_room(),
            }
        }
    }

    /// What making room might add to the space that can be promised.
    fn reclaimable_bytes(&self) -> u64 {
        let dead_bytes = self.accounts.totals().unwrap_or_default().dead_bytes();
        dead_bytes + self.accounts.soon_unused_bytes().saturating_sub(self.accounts.unused_bytes())
    }

    fn reserve_some(&self, inode: Inode, range: &Range<u64>, least_size_bytes: u64) -> Result<Reserved> {
        let keeps_promises = self.pool.membership().features.has(Features::PROMISED_SPACE);
        let backlog = self.keys.backlog();
        let free_bytes = if keeps_promises { 0 } else { self.space().free_bytes };
        self.change_file(inode, Purpose::Shrink, 0, |mut txn, node| {
            node.check_mutable()?;
            let found = overlapping(&txn, inode, range, EXTENTS_PER_BATCH)?;
            let part = range.start..end_of_batch(&found, range);
            let holes = RangeSet::from_iter(RangeSet::from_iter(found.iter().map(Mapped::range)).gaps(&part));
            let (end, short_bytes) = if keeps_promises {
                let before_bytes = txn.promised_bytes();
                let end = promise::make(&mut txn, inode, &part, &holes)?;
                let is_more = txn.promised_bytes() > before_bytes;
                (
                    end,
                    if is_more {
                        self.accounts.short_of_promising(txn.promised_bytes(), &backlog)
                    } else {
                        0
                    },
                )
            } else {
                (
                    part.end,
                    holes.iter().map(|hole| hole.end - hole.start).sum::<u64>().saturating_sub(free_bytes),
                )
            };
            if short_bytes > 0 {
                return Ok(Reserved::Short(short_bytes));
            }
            finish(txn, inode, node, if end == range.end { least_size_bytes } else { 0 })?;
            Ok(Reserved::UpTo(end))
        })
    }
}
