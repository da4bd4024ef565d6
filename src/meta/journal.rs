//! The journal: a chain of records in two files, at the same offsets on every replica.
//!
//! Records go into one file while a checkpoint folds the other into the index. Only after that
//! is the other written again, from its start. A record is begun only when the one before it is on
//! every replica that is not stale, so all but the last are known to have been acknowledged.

use std::io;
use std::sync::Arc;

use super::overlay::Layer;
use super::record::{HEADER_BYTES, Header, Position, Scribe};
use super::targets::{Part, Targets};
use crate::disk::{BLOCK_BYTES, Buffer, Caching, Io};
use crate::error::{Error, Result, is_full};
use crate::pool::{Epochs, Member, Pool, write_all};

pub(super) const FILES: [&str; 2] = ["meta/journal.0", "meta/journal.1"];
/// The files grow by this much at a time, in real zeros, so that most syncs change no inode.
pub(super) const STEP_BYTES: u64 = 512 << 10;
/// The most for one write, so that a slow disk shows progress.
const CALL_BYTES: usize = 4 << 20;

pub(super) struct Journal {
    next: Position,
    pub offset_bytes: u64,
    /// How much of each file is known to be backed by written blocks.
    laid_bytes: [u64; 2],
    /// The last append failed, and may be on some replicas. The next must overwrite it.
    unsure: bool,
}

/// A record that was found, and the disks on which it is missing or damaged.
struct Found {
    file: usize,
    offset_bytes: u64,
    bytes: Arc<[u8]>,
    lacking: Vec<Arc<Member>>,
}

pub(super) struct Records(Vec<Found>);

pub(super) struct Replay {
    pub journal: Journal,
    /// The changes before the switch of files, if there was one, and where the switch led.
    pub frozen: Option<(Layer, Position)>,
    pub committed: Layer,
    pub records: Records,
    /// The chain may end early: a later record exists, or no disk could be read where it would go on.
    pub has_gap: bool,
}

impl Journal {
    pub(super) fn append(
        &mut self,
        pool: &Pool,
        epochs: &Epochs,
        targets: &Targets,
        changes: &[u8],
    ) -> Result<()> {
        let scribe = Scribe::of(pool);
        // A replica that left and came back meanwhile may have missed the write.
        loop {
            epochs.settle()?;
            let attempt = pool.attempt();
            let (file, offset_bytes) = (self.next.file(), self.offset_bytes);
            let end = offset_bytes + scribe.record_bytes(changes);
            let laid = if end > self.laid_bytes[file] { end.next_multiple_of(STEP_BYTES) } else { end };
            let mut blocks = Buffer::new((laid - offset_bytes) as usize);
            let header = scribe.write(&mut blocks, changes, pool.membership().epoch(), self.next);
            self.unsure = true;
            targets.write(Part::Rest, move |io| {
                write_blocks(io, file, offset_bytes, &blocks)?;
                io.sync(FILES[file])
            })?;
            epochs.settle()?;
            if attempt == pool.attempt() {
                (self.next, self.offset_bytes, self.unsure) = (self.next.after(&header), end, false);
                self.laid_bytes[file] = self.laid_bytes[file].max(laid);
                return Ok(());
            }
        }
    }

    /// Goes on in the other file, which the index must no longer need.
    pub(super) fn switch(&mut self) -> Option<Position> {
        (!self.unsure && self.offset_bytes > 0).then(|| {
            (self.next, self.offset_bytes) = (self.next.switched(), 0);
            self.next
        })
    }

    /// Shrinks both files. The index must hold all their records.
    pub(super) fn trim(&mut self, pool: &Pool) -> Result<()> {
        if self.offset_bytes > 0 || self.unsure || self.laid_bytes.iter().all(|laid| *laid <= STEP_BYTES) {
            return Ok(());
        }
        self.laid_bytes = self.laid_bytes.map(|laid| laid.min(STEP_BYTES));
        write_all(&pool.replicas(), |io| FILES.iter().try_for_each(|name| io.set_len(name, STEP_BYTES)))
    }

    /// Where the records that were acknowledged end.
    pub(super) fn end(&self) -> Position {
        self.next
    }
}

fn write_blocks(io: &Io, file: usize, offset_bytes: u64, blocks: &[u8]) -> io::Result<()> {
    let mut calls = (offset_bytes..).step_by(CALL_BYTES).zip(blocks.chunks(CALL_BYTES));
    calls.try_for_each(|(at, call)| io.write(FILES[file], at, &[call], Caching::Direct))
}

/// Fills journal files that are empty with their first zeros. Nothing depends on those, so they are not synced.
pub(super) fn lay_out(io: &Io) -> io::Result<()> {
    for file in (0..FILES.len()).filter(|file| io.len(FILES[*file]).is_ok_and(|len| len == 0)) {
        match write_blocks(io, file, 0, &Buffer::zeroed(STEP_BYTES as usize)) {
            Err(error) if is_full(&error) => {}
            result => result?,
        }
    }
    Ok(())
}

/// One of the journal's files as one disk has it.
#[derive(Clone, Default)]
struct Copy {
    /// `None` if not even the file's length could be had.
    bytes: Option<Vec<u8>>,
    /// The offsets of the blocks that gave an error. They hold zeros.
    unreadable: Vec<u64>,
}

impl Copy {
    fn read(io: &Io, name: &str) -> io::Result<Copy> {
        const PIECE_BYTES: usize = 256 << 10;
        const MAX_BYTES: u64 = 1 << 30;
        let (mut bytes, mut unreadable) = (vec![0; io.len(name)?.min(MAX_BYTES) as usize], Vec::new());
        let mut buffer = Buffer::new(PIECE_BYTES);
        let mut read = |at: u64, into: &mut [u8]| {
            let count =
                io.read(name, at, &mut buffer[..into.len().next_multiple_of(BLOCK_BYTES)], Caching::Direct);
            count
                .map(|count| count.min(into.len()))
                .map(|count| into[..count].copy_from_slice(&buffer[..count]))
        };
        for (at, piece) in (0..).step_by(PIECE_BYTES).zip(bytes.chunks_mut(PIECE_BYTES)) {
            if read(at, piece).is_err() {
                // Go around bad sectors. Giving up on the disk could hide the only copy of a record.
                let blocks = (at..).step_by(BLOCK_BYTES).zip(piece.chunks_mut(BLOCK_BYTES));
                unreadable.extend(blocks.filter_map(|(at, block)| read(at, block).err().map(|_| at)));
            }
        }
        Ok(Copy { bytes: Some(bytes), unreadable })
    }

    fn from(&self, offset_bytes: u64) -> &[u8] {
        self.bytes.as_ref().and_then(|bytes| bytes.get(offset_bytes as usize..)).unwrap_or_default()
    }

    /// The header at an offset, if it continues the chain.
    fn header(&self, pool: &Pool, at: Position, offset_bytes: u64) -> Option<Header> {
        Scribe::of(pool)
            .header(self.from(offset_bytes))
            .filter(|found| (found.sequence, found.link) == (at.sequence, at.link))
    }

    fn record(&self, pool: &Pool, at: Position, offset_bytes: u64) -> Option<Header> {
        self.header(pool, at, offset_bytes)
            .filter(|header| Scribe::of(pool).changes(header, self.from(offset_bytes)).is_some())
    }

    /// Whether an error may be hiding a record here.
    fn is_doubtful(&self, pool: &Pool, at: Position, offset_bytes: u64) -> bool {
        let len_bytes = self.header(pool, at, offset_bytes).map_or(1, |header| header.record_bytes());
        self.bytes.is_none()
            || self.unreadable.iter().any(|bad| (offset_bytes..offset_bytes + len_bytes).contains(bad))
    }
}

fn read_copies(pool: &Pool, disks: &[Arc<Member>]) -> Vec<[Copy; 2]> {
    let pending: Vec<_> =
        disks.iter().map(|disk| FILES.map(|name| disk.read(move |io| Copy::read(io, name)))).collect();
    let finish = |(disk, pending): (&Arc<Member>, [crate::disk::Pending<Copy>; 2])| {
        pending.map(|pending| {
            pending.wait().inspect_err(|error| pool.blame_replica(disk, error)).unwrap_or_default()
        })
    };
    disks.iter().zip(pending).map(finish).collect()
}

/// Follows the chain from `start`, taking each record from whichever disk has it intact. If the journal
/// is in use, `end` says where to stop.
pub(super) fn replay(
    pool: &Pool,
    disks: &[Arc<Member>],
    start: Position,
    end: Option<Position>,
) -> Result<Replay> {
    let copies = read_copies(pool, disks);
    let find =
        |copy: &[Copy; 2], at: Position, offset_bytes: u64| copy[at.file()].record(pool, at, offset_bytes);
    let laid_bytes =
        [0, 1].map(|file| copies.iter().map(|copy| copy[file].from(0).len() as u64).max().unwrap_or(0));
    let mut journal = Journal { next: start, offset_bytes: 0, laid_bytes, unsure: false };
    let (mut frozen, mut committed, mut records) = (None, Layer::default(), Vec::new());
    let end_is_doubtful = loop {
        if end.is_some_and(|end| end.sequence == journal.next.sequence) {
            break false;
        }
        let may_switch = frozen.is_none() && journal.offset_bytes > 0;
        let places =
            [Some((journal.next, journal.offset_bytes)), may_switch.then(|| (journal.next.switched(), 0))];
        let candidates = places.into_iter().flatten().flat_map(|(at, offset_bytes)| {
            copies
                .iter()
                .filter_map(move |copy| Some((find(copy, at, offset_bytes)?, at, offset_bytes, copy)))
        });
        // A record of an older epoch in the same place was cut short, and written over since.
        let Some((header, at, offset_bytes, copy)) = candidates.max_by_key(|(header, ..)| header.epoch)
        else {
            let is_doubtful = |(at, offset): (Position, u64)| {
                copies.iter().all(|copy| copy[at.file()].is_doubtful(pool, at, offset))
            };
            break places.into_iter().flatten().any(is_doubtful);
        };
        if at != journal.next {
            frozen = Some((std::mem::take(&mut committed), at));
        }
        let mut bytes =
            copy[at.file()].from(offset_bytes)[..HEADER_BYTES + header.body_bytes as usize].to_vec();
        let changes = Scribe::of(pool).changes(&header, &bytes).and_then(|changes| Layer::decode(&changes));
        committed
            .absorb(changes.ok_or_else(|| Error::Damaged("a record of the journal is malformed".into()))?);
        bytes.resize(header.record_bytes() as usize, 0);
        let lacks = |(_, copy): &(_, &[Copy; 2])| find(copy, at, offset_bytes).as_ref() != Some(&header);
        let lacking = disks.iter().zip(&copies).filter(lacks).map(|(disk, _)| disk.clone()).collect();
        records.push(Found { file: at.file(), offset_bytes, bytes: bytes.into(), lacking });
        (journal.next, journal.offset_bytes) = (at.after(&header), offset_bytes + header.record_bytes());
    };
    let blocks = copies.iter().flatten().flat_map(|copy| copy.from(0).chunks(BLOCK_BYTES));
    let has_gap = end_is_doubtful
        || blocks
            .filter_map(|block| Scribe::of(pool).header(block))
            .any(|h| h.sequence > journal.next.sequence);
    Ok(Replay { journal, frozen, committed, records: Records(records), has_gap })
}

impl Records {
    /// Makes every record durable on `disk`, and returns how many bytes it lacked.
    ///
    /// The last record is always written: the disk may show it from a cache after a failed sync.
    pub(super) fn restore(&self, disk: &Arc<Member>) -> Result<u64> {
        let lacks = |record: &Found| record.lacking.iter().any(|other| other.id == disk.id);
        let wanted = self.0.iter().enumerate().filter(|(at, record)| lacks(record) || at + 1 == self.0.len());
        write_records(disk, wanted.map(|(_, record)| record))?;
        Ok(self.0.iter().filter(|record| lacks(record)).map(|record| record.bytes.len() as u64).sum())
    }

    /// Makes every record durable on a disk that was not read.
    pub(super) fn copy_to(&self, disk: &Arc<Member>) -> Result<()> {
        write_records(disk, self.0.iter())
    }

    /// The disks that lack a record which they once acknowledged.
    pub(super) fn damaged(&self) -> impl Iterator<Item = &Arc<Member>> {
        self.0.iter().rev().skip(1).flat_map(|record| &record.lacking)
    }

    pub(super) fn len_bytes(&self) -> u64 {
        self.0.iter().map(|record| record.bytes.len() as u64).sum()
    }
}

/// Records that adjoin are written together.
fn write_records<'a>(disk: &Arc<Member>, records: impl Iterator<Item = &'a Found>) -> Result<()> {
    let records: Vec<Found> =
        records.map(|record| Found { bytes: record.bytes.clone(), lacking: Vec::new(), ..*record }).collect();
    write_all(std::slice::from_ref(disk), move |io| {
        let adjoin = |a: &Found, b: &Found| {
            (a.file, a.offset_bytes + a.bytes.len() as u64) == (b.file, b.offset_bytes)
        };
        for run in records.chunk_by(adjoin) {
            let mut blocks = Buffer::new(run.iter().map(|record| record.bytes.len()).sum());
            for record in run {
                blocks[(record.offset_bytes - run[0].offset_bytes) as usize..][..record.bytes.len()]
                    .copy_from_slice(&record.bytes);
            }
            write_blocks(io, run[0].file, run[0].offset_bytes, &blocks)?;
        }
        FILES.iter().try_for_each(|name| io.sync(name))
    })
}

impl Replay {
    pub(super) fn ends_at(&self, end: Position) -> bool {
        (self.journal.next.sequence, self.journal.next.link) == (end.sequence, end.link)
    }
}
