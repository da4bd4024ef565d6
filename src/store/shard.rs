//! A shard's file: a header, a checksum for each block, zeros up to a whole block, and the rows.
//!
//! A block's checksum depends on the segment's nonce, the shard and the block's number, so a block
//! that is intact but in the wrong place fails too. Reads never need the header: it is there so
//! that a file says what it is.

use std::io;
use std::ops::Range;
use std::sync::{Arc, OnceLock};

use super::segment::{Segment, SegmentId, shard_dir, shard_name};
use crate::code::CodeSpec;
use crate::disk::{BLOCK_BYTES, Buffer, Caching, Io};
use crate::error::is_full;
use crate::pool::{PoolId, SHARD_DIR};
use crate::wire::{Wire, crc64, stored};

const MAGIC: u64 = u64::from_le_bytes(*b"pbfsshrd");
const HEADER_BYTES: usize = 128;
/// The most for one call, so that a slow disk shows progress and reads get their turn.
const CALL_BYTES: usize = 8 << 20;
const RETRY_BYTES: usize = 64 << 10;

stored! {
    pub(super) struct Header {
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
    header: Header,
    pub name: String,
    sums: OnceLock<Buffer>,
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
        let header = Header {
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
        Arc::new(ShardFile { header, name: shard_name(id, nonce, shard), sums: OnceLock::new() })
    }

    fn rows_bytes(&self) -> usize {
        self.header.rows as usize * self.header.row_bytes as usize
    }

    /// The length of the header and the checksums.
    pub(super) fn prefix_bytes(&self) -> usize {
        (HEADER_BYTES + self.rows_bytes() / BLOCK_BYTES * 4).next_multiple_of(BLOCK_BYTES)
    }

    pub(super) fn file_bytes(&self) -> u64 {
        (self.prefix_bytes() + self.rows_bytes()) as u64
    }

    fn header_bytes(&self) -> Vec<u8> {
        let mut bytes = self.header.to_bytes();
        bytes.resize(HEADER_BYTES - 8, 0);
        crc64(&bytes).put(&mut bytes);
        bytes
    }

    fn block_sum(&self, number: usize, block: &[u8]) -> [u8; 4] {
        // The finaliser of SplitMix64, so that nearby places get unrelated seeds.
        let mut seed = self.header.nonce ^ (u64::from(self.header.shard) << 32 | number as u64);
        seed = (seed ^ seed >> 30).wrapping_mul(0xbf58_476d_1ce4_e5b9);
        seed = (seed ^ seed >> 27).wrapping_mul(0x94d0_49bb_1331_11eb);
        (crc_fast::crc32_iscsi(block) ^ (seed >> 32) as u32).to_le_bytes()
    }

    /// Writes the whole file under `name`, durably. The blocks at `lost` get checksums that fail.
    fn write_as(&self, io: &Io, name: &str, parts: &[&[u8]], lost: &[Range<usize>]) -> io::Result<()> {
        let mut prefix = Buffer::zeroed(self.prefix_bytes());
        let (header, sums) = prefix.split_at_mut(HEADER_BYTES);
        header.copy_from_slice(&self.header_bytes());
        let sums = sums.as_chunks_mut::<4>().0;
        for (number, block) in parts.iter().flat_map(|part| part.chunks(BLOCK_BYTES)).enumerate() {
            sums[number] = self.block_sum(number, block);
        }
        for number in lost.iter().flat_map(|range| range.start / BLOCK_BYTES..range.end / BLOCK_BYTES) {
            sums[number][0] ^= 1;
        }
        io.create_dir(&shard_dir(self.header.segment))?;
        io.create(name)?;
        // One piece of the disk, if it has one. Writing finds out whatever else is wrong.
        if let Err(error) = io.allocate(name, self.file_bytes())
            && is_full(&error)
        {
            return Err(error);
        }
        let mut pieces =
            [&*prefix].into_iter().chain(parts.iter().flat_map(|part| part.chunks(CALL_BYTES))).peekable();
        let mut offset_bytes = 0;
        while pieces.peek().is_some() {
            let (mut call, mut len) = (Vec::new(), 0);
            while let Some(piece) = pieces.next_if(|_| len < CALL_BYTES) {
                len += piece.len();
                call.push(piece);
            }
            io.write(name, offset_bytes, &call, Caching::Direct)?;
            offset_bytes += len as u64;
        }
        io.sync(name)
    }

    fn sync_name(&self, io: &Io) -> io::Result<()> {
        io.sync_dir(&shard_dir(self.header.segment))?;
        io.sync_dir(SHARD_DIR)
    }

    /// Writes a shard of a segment that is not sealed yet.
    pub(super) fn write(&self, io: &Io, parts: &[&[u8]]) -> io::Result<()> {
        self.write_as(io, &self.name, parts, &[])?;
        self.sync_name(io)
    }

    /// Writes a shard in place of whatever has its name, which stays until the new one is whole.
    pub(super) fn replace(&self, io: &Io, rows: &[u8], lost: &[Range<usize>]) -> io::Result<()> {
        let draft = draft_name(&self.name);
        io.remove(&draft)?;
        self.write_as(io, &draft, &[rows], lost).inspect_err(|_| drop(io.remove(&draft)))?;
        io.rename(&draft, &self.name)?;
        self.sync_name(io)
    }

    fn prefix(&self, io: &Io) -> io::Result<&Buffer> {
        if let Some(prefix) = self.sums.get() {
            return Ok(prefix);
        }
        let mut prefix = Buffer::zeroed(self.prefix_bytes());
        io.read(&self.name, 0, &mut prefix, Caching::Direct)?;
        Ok(self.sums.get_or_init(|| prefix))
    }

    /// Reads and checks a range of whole blocks. Fails only if nothing of it can be read.
    pub(super) fn read(&self, io: &Io, range: Range<usize>) -> io::Result<Blocks> {
        let sums = self.prefix(io)?[HEADER_BYTES..].as_chunks::<4>().0;
        let mut bytes = Buffer::new(range.len());
        let start = self.prefix_bytes() + range.start;
        let (mut failure, mut any_read) = (None, false);
        // A recycled buffer may hold the right bytes from an earlier read, so gaps are tracked.
        let mut unread = Vec::new();
        for (at, call) in (0..).step_by(CALL_BYTES).zip(bytes.chunks_mut(CALL_BYTES)) {
            let mut attempt = |at: usize, into: &mut [u8], last_try: bool| {
                let count = io.read(&self.name, (start + at) as u64, into, Caching::Direct);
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

    /// Whether all that no block's checksum covers is right: the header, the padding and the length.
    pub(super) fn has_sound_frame(&self, io: &Io) -> io::Result<bool> {
        let prefix = self.prefix(io)?;
        let padding = &prefix[HEADER_BYTES + self.rows_bytes() / BLOCK_BYTES * 4..];
        Ok(prefix[..HEADER_BYTES] == self.header_bytes()
            && padding.iter().all(|byte| *byte == 0)
            && io.len(&self.name)? == self.file_bytes())
    }
}

/// The name of a shard while it is being written again.
pub(super) fn draft_name(name: &str) -> String {
    format!("{name}.new")
}
