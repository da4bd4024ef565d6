//! Holding space on one disk, as the blocks of a file.
//!
//! Where the filesystem cannot allocate blocks, or only pretends to, they are written. What is written is
//! random, so that neither compression nor deduplication can make it smaller.

use std::io;

use crate::disk::{BLOCK_BYTES, Buffer, Caching, Io};
use crate::pool::probe::RESERVE;

const LEAST_SPENT_BYTES: u64 = 1 << 20;
/// The most for one call, so that a slow disk shows progress.
const PIECE_BYTES: u64 = 4 << 20;
/// Written blocks are dear, so an idle pool keeps them while this many times as much is free.
const PLENTY: u64 = 8;

#[derive(Default)]
pub(super) struct HeldBytes {
    /// The file's length, as last seen.
    pub count: u64,
    is_checked: bool,
    must_write: bool,
}

impl HeldBytes {
    /// What it holds, unless the file was not looked at yet.
    pub(super) fn known(&self) -> Option<u64> {
        self.is_checked.then_some(self.count)
    }

    pub(super) fn measure(&mut self, io: &Io) -> io::Result<u64> {
        self.count = io.len(RESERVE)?;
        // A copy of the disk may have a hole in the blocks' place.
        if !self.is_checked && io.allocated_bytes(RESERVE)? < self.count - self.count / 8 {
            self.cut(io, 0)?;
        }
        self.is_checked = true;
        Ok(self.count)
    }

    /// Gets all of it or nothing.
    pub(super) fn grow(&mut self, io: &Io, bytes: u64) -> io::Result<()> {
        if bytes > self.count {
            match self.extend(io, bytes) {
                Ok(count) => self.count = count,
                Err(error) => return self.cut(io, self.count).and(Err(error)),
            }
        }
        Ok(())
    }

    fn extend(&mut self, io: &Io, bytes: u64) -> io::Result<u64> {
        if !self.must_write {
            match io.allocate(RESERVE, bytes) {
                Ok(()) if io.allocated_bytes(RESERVE)? >= self.count.midpoint(bytes) => return Ok(bytes),
                Err(error) if error.kind() != io::ErrorKind::Unsupported => return Err(error),
                _ => self.must_write = true,
            }
        }
        let block = BLOCK_BYTES as u64;
        let (start, end) = (self.count / block * block, bytes.next_multiple_of(block));
        let mut noise = Buffer::new((end - start).min(PIECE_BYTES) as usize);
        for at in (start..end).step_by(PIECE_BYTES as usize) {
            let piece = &mut noise[..(end - at).min(PIECE_BYTES) as usize];
            fastrand::fill(piece);
            io.write(RESERVE, at, &[piece], Caching::Direct)?;
            // A server may find out only now that it is full.
            io.sync(RESERVE)?;
        }
        Ok(end)
    }

    /// Frees a part, and says whether there was any.
    pub(super) fn spend(&mut self, io: &Io) -> bool {
        let held = io.len(RESERVE).unwrap_or(0);
        held > 0 && self.cut(io, held.saturating_sub(LEAST_SPENT_BYTES.max(held / 4))).is_ok()
    }

    /// Gives back all but `bytes`, unless more will be wanted later and the rest is worth keeping.
    pub(super) fn shrink(&mut self, io: &Io, bytes: u64, is_last: bool) -> io::Result<()> {
        let held = self.known().map_or_else(|| self.measure(io), Ok)?;
        if held <= bytes || self.must_write && !is_last && io.space()?.free_bytes / PLENTY > held {
            return Ok(());
        }
        self.cut(io, bytes)
    }

    fn cut(&mut self, io: &Io, bytes: u64) -> io::Result<()> {
        self.count = bytes;
        io.set_len(RESERVE, bytes)
    }
}
