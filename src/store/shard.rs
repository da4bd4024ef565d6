//! A shard's file: the rows, a checksum for each block, zeros, and a footer that ends a block.
//!
//! The rows come first so that they can be written before their length is known. A block's checksum
//! depends on the segment's nonce, the shard and the block's number, so a block that is intact but
//! in the wrong place fails too. Reads never need the footer: it is there so that a file says what it is.

use std::io;
use std::ops::Range;
use std::sync::{Arc, OnceLock};

use parking_lot::Mutex;

use super::segment::{Segment, SegmentId, shard_name};
use crate::code::CodeSpec;
use crate::disk::{AT_ONCE_BYTES, BLOCK_BYTES, Buffer, CALL_BYTES, Caching, Shelf, Upload};
use crate::pool::{Member, PoolId};
use crate::wire::{Wire, crc64, stored};

const MAGIC: u64 = u64::from_le_bytes(*b"pbfsshrd");
const FOOTER_BYTES: usize = 128;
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
    /// Held while the trailer is read, so that reads which begin together seek to it once.
    reading_trailer: Mutex<()>,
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
        Arc::new(ShardFile {
            footer,
            name: shard_name(id, nonce, shard),
            trailer: OnceLock::new(),
            reading_trailer: Mutex::default(),
        })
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

    /// The checksums of the blocks from an offset on.
    fn sums(&self, offset_bytes: usize, parts: &[&[u8]]) -> Vec<Sum> {
        let blocks =
            (offset_bytes / BLOCK_BYTES..).zip(parts.iter().flat_map(|part| part.chunks(BLOCK_BYTES)));
        blocks.map(|(number, block)| self.block_sum(number, block)).collect()
    }

    fn upload<'a>(&'a self, offset_bytes: usize, parts: &'a [&'a [u8]]) -> Upload<'a> {
        Upload { name: &self.name, len_bytes: self.file_bytes(), offset_bytes: offset_bytes as u64, parts }
    }

    fn trailer_of(&self, sums: &[u8]) -> Buffer {
        let mut trailer = Buffer::zeroed(self.trailer_bytes());
        trailer[..sums.len()].copy_from_slice(sums);
        trailer[self.trailer_bytes() - FOOTER_BYTES..].copy_from_slice(&self.footer_bytes());
        trailer
    }

    /// Writes part of a shard ahead of its seal, and returns its checksums, unless the disk takes only whole shards.
    pub(super) fn write_part(
        &self,
        shelf: &dyn Shelf,
        offset_bytes: usize,
        parts: &[&[u8]],
    ) -> io::Result<Option<Vec<Sum>>> {
        let sums = self.sums(offset_bytes, parts);
        Ok(shelf.put_ahead(self.upload(offset_bytes, parts))?.then_some(sums))
    }

    /// Completes a shard of a segment that is being sealed. `begun` is for the blocks that it has.
    pub(super) fn write(&self, shelf: &dyn Shelf, begun: &[Sum], rest: &[&[u8]]) -> io::Result<()> {
        let offset_bytes = begun.len() * BLOCK_BYTES;
        let sums = [begun, &self.sums(offset_bytes, rest)].concat();
        shelf.put(self.upload(offset_bytes, rest), &self.trailer_of(sums.as_flattened()))
    }

    /// Writes a shard that is to take the place of whatever has its name. The blocks at `lost` get checksums that fail.
    pub(super) fn draft(&self, shelf: &dyn Shelf, rows: &[&[u8]], lost: &[Range<usize>]) -> io::Result<()> {
        let mut sums = self.sums(0, rows);
        for number in lost.iter().flat_map(|range| range.start / BLOCK_BYTES..range.end / BLOCK_BYTES) {
            sums[number][0] ^= 1;
        }
        shelf.draft(self.upload(0, rows), &self.trailer_of(sums.as_flattened()))
    }

    fn trailer(&self, shelf: &dyn Shelf) -> io::Result<&Buffer> {
        let _alone = self.reading_trailer.lock();
        if let Some(trailer) = self.trailer.get() {
            return Ok(trailer);
        }
        let mut trailer = Buffer::zeroed(self.trailer_bytes());
        shelf.get(&self.name, self.rows_bytes() as u64, &mut trailer)?;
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
    pub(super) fn read(&self, shelf: &dyn Shelf, range: Range<usize>) -> io::Result<Blocks> {
        let mut bytes = Buffer::new(range.len());
        let (mut failure, mut any_read) = (None, false);
        // A recycled buffer may hold the right bytes from an earlier read, so gaps are tracked.
        let mut unread = Vec::new();
        for (at, call) in (0..).step_by(CALL_BYTES).zip(bytes.chunks_mut(CALL_BYTES)) {
            let mut attempt = |at: usize, into: &mut [u8], last_try: bool| {
                let count = shelf.get(&self.name, (range.start + at) as u64, into);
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
        // Only now, since they follow the rows on the disk.
        let sums = self.trailer(shelf)?.as_chunks().0;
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
    pub(super) fn has_sound_frame(&self, shelf: &dyn Shelf) -> io::Result<bool> {
        let trailer = self.trailer(shelf)?;
        Ok(**trailer == *self.trailer_of(&trailer[..self.rows_bytes() / BLOCK_BYTES * size_of::<Sum>()])
            && shelf.size(&self.name)? == self.file_bytes())
    }
}

#[cfg(test)]
mod tests {
    use std::collections::BTreeMap;

    use super::*;

    /// Has only what every shelf must have.
    #[derive(Default)]
    struct WholeShards(Mutex<BTreeMap<String, Vec<u8>>>);

    impl Shelf for WholeShards {
        fn get(&self, name: &str, offset_bytes: u64, into: &mut [u8]) -> io::Result<usize> {
            into.copy_from_slice(&self.0.lock()[name][offset_bytes as usize..][..into.len()]);
            Ok(into.len())
        }

        fn size(&self, name: &str) -> io::Result<u64> {
            Ok(self.0.lock()[name].len() as u64)
        }

        fn names(&self, _dir: &str) -> io::Result<Vec<String>> {
            Ok(self.0.lock().keys().cloned().collect())
        }

        fn put(&self, upload: Upload, end: &[u8]) -> io::Result<()> {
            assert_eq!(upload.offset_bytes, 0);
            self.0.lock().insert(upload.name.into(), [upload.parts, &[end]].concat().concat());
            Ok(())
        }

        fn delete(&self, names: &[String]) -> io::Result<()> {
            self.0.lock().retain(|name, _| !names.contains(name));
            Ok(())
        }
    }

    #[test]
    fn shard_is_stored_read_and_replaced_on_a_disk_that_takes_only_whole_ones() {
        let (id, code, places) = (SegmentId(1), CodeSpec::new(2, 1), Vec::new());
        let segment =
            Segment { id, nonce: 2, code, rows: 1, row_bytes: 8192, cell_bytes: 4096, short: true, places };
        let (shelf, file) = (WholeShards::default(), || ShardFile::new(PoolId(3), &segment, 1));
        assert_eq!(file().write_part(&shelf, 0, &[&[1; 4096]]).unwrap(), None);
        file().write(&shelf, &[], &[&[1; 4096], &[2; 4096]]).unwrap();
        let read = file().read(&shelf, 4096..8192).unwrap();
        assert!(read.bad.is_empty() && *read.bytes == [2; 4096] && file().has_sound_frame(&shelf).unwrap());
        file().draft(&shelf, &[&[3; 8192]], std::slice::from_ref(&(0..4096))).unwrap();
        assert_eq!(file().read(&shelf, 0..8192).unwrap().bad, [0]);
    }
}
