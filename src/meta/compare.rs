//! Comparing copies of the index with what they should hold, a group of pages at a time, and mending them.
//!
//! Any page that matches its checksum is good, wherever it lies, so damaged and stale copies make each other
//! whole. Checkpoints go on meanwhile: a page that one changes between the read and the write is left alone,
//! since the checkpoint has written it to every copy.

use std::sync::Arc;

use super::pages::{INDEX, PageSet, Pages};
use super::pieces::Piece;
use super::scheme::PAGE_BYTES;
use super::targets::is_among;
use crate::disk::{BLOCK_BYTES, Buffer, Caching, Io};
use crate::error::{Error, Result};
use crate::pool::Member;

/// With more pages to mend than this, one long write of the whole group is faster.
const MOST_SINGLE_PAGES: usize = 16;

#[derive(Clone, Copy, Default)]
pub(crate) struct Mirrored {
    pub bytes_read: u64,
    pub blocks_repaired: u64,
}

/// A group as one disk has it, with zeros for what could not be read.
struct Copy {
    bytes: Buffer,
    sums: Vec<u64>,
    was_read: bool,
}

impl Copy {
    fn page(&self, place: usize) -> &[u8] {
        &self.bytes[place * BLOCK_BYTES..][..BLOCK_BYTES]
    }
}

pub(super) struct Comparison<'a> {
    pub pages: &'a Pages,
    pub tally: &'a mut Mirrored,
    /// The pages that no disk had.
    pub unmatched: PageSet,
}

impl Comparison<'_> {
    /// Gives each disk every page of the group that should hold `expected`. Says whether all were found.
    pub(super) fn mend_group(&mut self, group: u64, expected: &[u64], disks: &[Arc<Member>]) -> Result<bool> {
        let (pool, start) = (&self.pages.pool, self.pages.scheme.sums_offset(group, false));
        let mut copies = self.read(disks, start);
        let source = |copies: &[Copy], place: usize| {
            copies.iter().position(|copy| copy.sums[place] == expected[place])
        };
        let wanted = || (0..expected.len()).filter(|place| expected[*place] != 0);
        for other in self.pages.sources().into_iter().filter(|other| !is_among(disks, other)) {
            if wanted().all(|place| source(&copies, place).is_some()) {
                break;
            }
            copies.extend(self.read(&[other], start));
        }
        let turn = self.pages.take_turn();
        let now = self.pages.expected(&turn, group)?.sums;
        let (mut found, mut all_found) = (Vec::new(), true);
        for place in wanted().filter(|place| now[*place] == expected[*place]) {
            match source(&copies, place) {
                Some(source) => found.push((place, copies[source].page(place))),
                // No walk can tell yet whether it will be needed.
                None if turn.has_drafted(start + place as u64 * PAGE_BYTES) => {
                    return Err(Error::Damaged(
                        "a page of the metadata that was just written cannot be read".into(),
                    ));
                }
                None => {
                    self.unmatched.insert((start + place as u64 * PAGE_BYTES, expected[place]));
                    all_found = false;
                }
            }
        }
        let mut writes = Vec::new();
        for (disk, copy) in disks.iter().zip(&copies) {
            let lacks = |place: usize| copy.sums[place] != expected[place];
            let lacking = found.iter().filter(|(place, _)| lacks(*place)).count();
            if lacking > 0 && pool.is_replica(disk) {
                self.tally.blocks_repaired += lacking as u64;
                disk.note_bad_blocks(if copy.was_read { lacking as u64 } else { 0 });
            }
            let pages = found.iter().filter(|(place, _)| lacking > MOST_SINGLE_PAGES || lacks(*place));
            let mut pages = pages.map(|(place, page)| (start + *place as u64 * PAGE_BYTES, *page)).peekable();
            let pieces: Vec<_> =
                std::iter::from_fn(|| Piece::take(&mut pages, &self.pages.piece_size)).collect();
            if !pieces.is_empty() {
                writes.push((
                    disk,
                    disk.write_if_room(move |io| pieces.iter().try_for_each(|piece| piece.write(io, INDEX))),
                ));
            }
        }
        let results: Vec<_> =
            writes.into_iter().map(|(disk, pending)| disk.written_patiently(pending)).collect();
        results.into_iter().find(|result| matches!(result, Err(Error::Full(_)))).unwrap_or(Ok(()))?;
        Ok(all_found)
    }

    fn read(&mut self, disks: &[Arc<Member>], start: u64) -> Vec<Copy> {
        let len = self.pages.scheme.sums_offset(1, false) as usize;
        let pending: Vec<_> =
            disks.iter().map(|disk| disk.read(move |io| read_group(io, start, len))).collect();
        let mut copies = Vec::new();
        for (disk, pending) in disks.iter().zip(pending) {
            let (bytes, count, error) =
                pending.wait().unwrap_or_else(|error| (Buffer::zeroed(len), 0, Some(error)));
            error.iter().for_each(|error| self.pages.pool.blame_replica(disk, error));
            self.tally.bytes_read += count as u64;
            let sums = bytes.chunks(BLOCK_BYTES).map(|page| self.pages.scheme.sum(page)).collect();
            copies.push(Copy { bytes, sums, was_read: error.is_none() });
        }
        copies
    }
}

/// Returns the pages, how many bytes were read, and any error on the way.
fn read_group(io: &Io, start: u64, len: usize) -> std::io::Result<(Buffer, usize, Option<std::io::Error>)> {
    let mut group = Buffer::zeroed(len);
    match io.read(INDEX, start, &mut group, Caching::Direct) {
        Ok(count) => Ok((group, count, None)),
        Err(error) if error.kind() == std::io::ErrorKind::NotFound => Err(error),
        // A bad sector should cost only its own page.
        Err(error) => {
            let pages = (start..).step_by(BLOCK_BYTES).zip(group.chunks_mut(BLOCK_BYTES));
            let count = pages.map(|(at, page)| io.read(INDEX, at, page, Caching::Direct).unwrap_or(0)).sum();
            Ok((group, count, Some(error)))
        }
    }
}
