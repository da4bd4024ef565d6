//! A shard's file: the rows, a checksum for each block, zeros, and a footer that ends a block.
//!
//! The rows come first so that they can be written before their length is known. A block's checksum
//! depends on the segment's nonce, the shard and the block's number, so a block that is intact but
//! in the wrong place fails too. Reads never need the footer: it is there so that a file says what it is.

use std::io;
use std::ops::Range;
use std::sync::{Arc, OnceLock};

use super::segment::{Segment, SegmentId, shard_dir, shard_name};
use crate::code::CodeSpec;
use crate::disk::{AT_ONCE_BYTES, BLOCK_BYTES, Buffer, Caching, Io};
use crate::error::is_full;
use crate::pool::{Member, PoolId, SHARD_DIR};
use crate::wire::{Wire, crc64, stored};

const MAGIC: u64 = u64::from_le_bytes(*b"pbfsshrd");
const FOOTER_BYTES: usize = 128;
/// The most for one call, so that a slow disk shows progress and reads get their turn.
const CALL_BYTES: usize = 8 << 20;
const RETRY_BYTES: usize = 64 << 10;

pub(super) type Sum = [u8; 4];

stored! {
    pub(super) struct Footer {
        pub magic: u64,
        pub pool: PoolId,
        pub segment: SegmentId,
        pub nonce: u64,
        pub shard: u8,
        pub code: CodeSpec,
        pub rows: u32,
        pub row_bytes: u32,
        pub cell_bytes: u32,
    }
}

/// One shard's file, and its checksums once they have been read.
pub(super) struct ShardFile {
    footer: Footer,
    pub name: String,
    trailer: OnceLock<Buffer>,
}

/// Whole blocks of a shard, as read.
pub(super) struct Blocks {
    pub start_bytes: usize,
    pub bytes: Buffer,
    /// The offsets in the shard of blocks that are unreadable or fail their checksums, ascending.
    pub bad: Vec<usize>,
}

impl Blocks {
    pub(super) fn slice(&self, range: &Range<usize>) -> &[u8] {
        &self.bytes[range.start - self.start_bytes..range.end - self.start_bytes]
    }

    pub(super) fn is_intact(&self, range: &Range<usize>) -> bool {
        !self.bad.iter().any(|bad| *bad < range.end && range.start < bad + BLOCK_BYTES)
    }
}

/// Widens a range to whole blocks.
pub(super) fn whole_blocks(range: &Range<usize>) -> Range<usize> {
    range.start - range.start % BLOCK_BYTES..range.end.next_multiple_of(BLOCK_BYTES)
}

impl ShardFile {
    pub(super) fn new(pool: PoolId, segment: &Segment, shard: usize) -> Arc<ShardFile> {
        let Segment { id, nonce, code, rows, row_bytes, cell_bytes, .. } = *segment;
        let footer = Footer {
            magic: MAGIC,
            pool,
            segment: id,
            nonce,
            shard: shard as u8,
            code,
            rows,
            row_bytes,
            cell_bytes,
        };
        Arc::new(ShardFile { footer, name: shard_name(id, nonce, shard), trailer: OnceLock::new() })
    }

    fn rows_bytes(&self) -> usize {
        self.footer.rows as usize * self.footer.row_bytes as usize
    }

    /// The length of the checksums and the footer.
    pub(super) fn trailer_bytes(&self) -> usize {
        (FOOTER_BYTES + self.rows_bytes() / BLOCK_BYTES * 4).next_multiple_of(BLOCK_BYTES)
    }

    pub(super) fn file_bytes(&self) -> u64 {
        (self.trailer_bytes() + self.rows_bytes()) as u64
    }

    fn footer_bytes(&self) -> Vec<u8> {
        let mut bytes = self.footer.to_bytes();
        bytes.resize(FOOTER_BYTES - 8, 0);
        crc64(&bytes).put(&mut bytes);
        bytes
    }

    fn block_sum(&self, number: usize, block: &[u8]) -> Sum {
        // The finaliser of SplitMix64, so that nearby places get unrelated seeds.
        let mut seed = self.footer.nonce ^ (u64::from(self.footer.shard) << 32 | number as u64);
        seed = (seed ^ seed >> 30).wrapping_mul(0xbf58_476d_1ce4_e5b9);
        seed = (seed ^ seed >> 27).wrapping_mul(0x94d0_49bb_1331_11eb);
        (crc_fast::crc32_iscsi(block) ^ (seed >> 32) as u32).to_le_bytes()
    }

    /// Writes rows from an offset on, and returns their checksums. At offset zero it makes the file.
    fn write_rows(
        &self,
        io: &Io,
        name: &str,
        mut offset_bytes: usize,
        parts: &[&[u8]],
    ) -> io::Result<Vec<Sum>> {
        if offset_bytes == 0 {
            io.create_dir(&shard_dir(self.footer.segment))?;
            io.create(name)?;
            // One piece of the disk, if it has one. Writing finds out whatever else is wrong.
            if let Err(error) = io.allocate(name, self.file_bytes())
                && is_full(&error)
            {
                return Err(error);
            }
        }
        let (mut pieces, mut sums) =
            (parts.iter().flat_map(|part| part.chunks(CALL_BYTES)).peekable(), Vec::new());
        while pieces.peek().is_some() {
            let (mut call, mut len) = (Vec::new(), 0);
            while let Some(piece) = pieces.next_if(|_| len < CALL_BYTES) {
                len += piece.len();
                call.push(piece);
            }
            let blocks =
                (offset_bytes / BLOCK_BYTES..).zip(call.iter().flat_map(|piece| piece.chunks(BLOCK_BYTES)));
            sums.extend(blocks.map(|(number, block)| self.block_sum(number, block)));
            io.write(name, offset_bytes as u64, &call, Caching::Direct)?;
            offset_bytes += len;
        }
        Ok(sums)
    }

    fn trailer_of(&self, sums: &[u8]) -> Buffer {
        let mut trailer = Buffer::zeroed(self.trailer_bytes());
        trailer[..sums.len()].copy_from_slice(sums);
        trailer[self.trailer_bytes() - FOOTER_BYTES..].copy_from_slice(&self.footer_bytes());
        trailer
    }

    /// Ends a file whose rows are written, and makes it durable.
    fn write_trailer(&self, io: &Io, name: &str, sums: &[Sum]) -> io::Result<()> {
        io.write(name, self.rows_bytes() as u64, &[&self.trailer_of(sums.as_flattened())], Caching::Direct)?;
        // It may have been begun for a full segment.
        if io.len(name)? > self.file_bytes() {
            io.set_len(name, self.file_bytes())?;
        }
        io.sync(name)
    }

    fn sync_name(&self, io: &Io) -> io::Result<()> {
        io.sync_dir(&shard_dir(self.footer.segment))?;
        io.sync_dir(SHARD_DIR)
    }

    /// Writes part of a shard ahead of its seal, with no promise that it lasts.
    pub(super) fn write_part(&self, io: &Io, offset_bytes: usize, parts: &[&[u8]]) -> io::Result<Vec<Sum>> {
        self.write_rows(io, &self.name, offset_bytes, parts)
    }

    /// Completes a shard of a segment that is being sealed. `begun` is for the blocks that it has.
    pub(super) fn write(&self, io: &Io, begun: &[Sum], rest: &[&[u8]]) -> io::Result<()> {
        let sums = self.write_part(io, begun.len() * BLOCK_BYTES, rest)?;
        self.write_trailer(io, &self.name, &[begun, &sums].concat())?;
        self.sync_name(io)
    }

    /// Writes a shard in place of whatever has its name, which stays until the new one is whole.
    /// The blocks at `lost` get checksums that fail.
    pub(super) fn replace(&self, io: &Io, rows: &[u8], lost: &[Range<usize>]) -> io::Result<()> {
        let draft = draft_name(&self.name);
        io.remove(&draft)?;
        let written = self.write_rows(io, &draft, 0, &[rows]).and_then(|mut sums| {
            for number in lost.iter().flat_map(|range| range.start / BLOCK_BYTES..range.end / BLOCK_BYTES) {
                sums[number][0] ^= 1;
            }
            self.write_trailer(io, &draft, &sums)
        });
        written.inspect_err(|_| drop(io.remove(&draft)))?;
        io.rename(&draft, &self.name)?;
        self.sync_name(io)
    }

    fn trailer(&self, io: &Io) -> io::Result<&Buffer> {
        if let Some(trailer) = self.trailer.get() {
            return Ok(trailer);
        }
        let mut trailer = Buffer::zeroed(self.trailer_bytes());
        io.read(&self.name, self.rows_bytes() as u64, &mut trailer, Caching::Direct)?;
        Ok(self.trailer.get_or_init(|| trailer))
    }

    /// Reads a few blocks on this thread, if the disk allows that and they are all intact.
    pub(super) fn read_at_once(&self, disk: &Member, range: Range<usize>) -> Option<Blocks> {
        let sums = self.trailer.get().filter(|_| range.len() <= AT_ONCE_BYTES)?.as_chunks().0;
        let mut bytes = Buffer::new(range.len());
        let was_read = disk.read_at_once(&self.name, range.start as u64, &mut bytes, Caching::Direct);
        let mut blocks = (range.start / BLOCK_BYTES..).zip(bytes.chunks(BLOCK_BYTES));
        let is_intact =
            was_read && blocks.all(|(number, block)| sums[number] == self.block_sum(number, block));
        is_intact.then_some(Blocks { start_bytes: range.start, bytes, bad: Vec::new() })
    }

    /// Reads and checks a range of whole blocks. Fails only if nothing of it can be read.
    pub(super) fn read(&self, io: &Io, range: Range<usize>) -> io::Result<Blocks> {
        let sums = self.trailer(io)?.as_chunks().0;
        let mut bytes = Buffer::new(range.len());
        let (mut failure, mut any_read) = (None, false);
        // A recycled buffer may hold the right bytes from an earlier read, so gaps are tracked.
        let mut unread = Vec::new();
        for (at, call) in (0..).step_by(CALL_BYTES).zip(bytes.chunks_mut(CALL_BYTES)) {
            let mut attempt = |at: usize, into: &mut [u8], last_try: bool| {
                let count = io.read(&self.name, (range.start + at) as u64, into, Caching::Direct);
                let count = count.map_err(|error| failure = Some(error));
                any_read |= count.is_ok();
                if count.is_ok() || last_try {
                    unread.push(at + count.unwrap_or(0)..at + into.len());
                }
                count.is_ok()
            };
            if !attempt(at, call, call.len() <= RETRY_BYTES) && call.len() > RETRY_BYTES {
                // A bad sector should cost only its neighbourhood.
                for (at, piece) in (at..).step_by(RETRY_BYTES).zip(call.chunks_mut(RETRY_BYTES)) {
                    attempt(at, piece, true);
                }
            }
        }
        if let Some(error) = failure.filter(|_| !any_read) {
            return Err(error);
        }
        unread.retain(|gap| !gap.is_empty());
        let is_bad = |(at, block): &(usize, &[u8])| {
            let number = (range.start + at) / BLOCK_BYTES;
            sums[number] != self.block_sum(number, block)
                || unread.iter().any(|gap| whole_blocks(gap).contains(at))
        };
        let blocks = (0..).step_by(BLOCK_BYTES).zip(bytes.chunks(BLOCK_BYTES));
        let bad = blocks.filter(is_bad).map(|(at, _)| range.start + at).collect();
        Ok(Blocks { start_bytes: range.start, bytes, bad })
    }

    /// Whether all that no block's checksum covers is right: the footer, the padding and the length.
    pub(super) fn has_sound_frame(&self, io: &Io) -> io::Result<bool> {
        let trailer = self.trailer(io)?;
        Ok(**trailer == *self.trailer_of(&trailer[..self.rows_bytes() / BLOCK_BYTES * size_of::<Sum>()])
            && io.len(&self.name)? == self.file_bytes())
    }
}

/// The name of a shard while it is being written again.
pub(super) fn draft_name(name: &str) -> String {
    format!("{name}.new")
}
