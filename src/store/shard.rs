//! A shard's file: the rows, a checksum for each block, zeros, and a footer that ends a block.
//!
//! The rows come first so that they can be written before their length is known. A block's checksum
//! depends on the segment's nonce, the shard and the block's number, so a block that is intact but
//! in the wrong place fails too.
//!
//! In an encrypted pool each block is encrypted as it is written, and its tag is its checksum. The key is derived for the
//! shard, from a salt in the footer. Only what comes straight from the log, which has one text for each place, has no salt.

use std::cell::RefCell;
use std::io;
use std::ops::Range;
use std::sync::Arc;

use parking_lot::Mutex;

use super::segment::{Segment, SegmentId, shard_name};
use crate::code::CodeSpec;
use crate::crypto::{BlockKey, Cipher, Subject, Tag};
use crate::disk::{AT_ONCE_BYTES, BLOCK_BYTES, Buffer, CALL_BYTES, Caching, Shelf, Sink, Upload};
use crate::pool::{Member, Pool, PoolId};
use crate::wire::{Wire, crc64, stored};

const MAGIC: u64 = u64::from_le_bytes(*b"pbfsshrd");
const FOOTER_BYTES: usize = 128;
const SALT_IN_FOOTER: usize = 64;
const RETRY_BYTES: usize = 64 << 10;
/// So much is encrypted and then written at a time, on each disk.
const ENCRYPTED_BYTES: usize = 2 << 20;

/// A block's tag, or its CRC and zeros.
pub(super) type Sum = Tag;
type Salt = [u8; 16];

const NO_SALT: Salt = [0; 16];

/// What a pool's shards are marked with and checked by.
#[derive(Clone)]
pub(crate) struct Brand {
    pub(super) pool: PoolId,
    pub(super) cipher: Option<Arc<Cipher>>,
}

impl Brand {
    pub(crate) fn of(pool: &Pool) -> Brand {
        Brand { pool: pool.id, cipher: pool.cipher.clone() }
    }

    fn sum_bytes(&self) -> usize {
        if self.cipher.is_some() { size_of::<Tag>() } else { size_of::<u32>() }
    }

    /// What the checksums take for so many bytes of rows.
    pub(crate) fn sums_bytes(&self, rows_bytes: u64) -> u64 {
        rows_bytes / (BLOCK_BYTES / self.sum_bytes()) as u64
    }
}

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
    brand: Brand,
    footer: Footer,
    pub name: String,
    trailer: Mutex<Option<Arc<Trailer>>>,
    /// Held while the trailer is read, so that reads which begin together seek to it once.
    reading_trailer: Mutex<()>,
}

/// The checksums and the footer, as read.
struct Trailer {
    bytes: Buffer,
    salt: Salt,
    key: Option<BlockKey>,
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
    pub(super) fn new(brand: &Brand, segment: &Segment, shard: usize) -> Arc<ShardFile> {
        let Segment { id, nonce, code, rows, row_bytes, cell_bytes, .. } = *segment;
        let footer = Footer {
            magic: MAGIC,
            pool: brand.pool,
            segment: id,
            nonce,
            shard: shard as u8,
            code,
            rows,
            row_bytes,
            cell_bytes,
        };
        Arc::new(ShardFile {
            brand: brand.clone(),
            footer,
            name: shard_name(id, nonce, shard),
            trailer: Mutex::default(),
            reading_trailer: Mutex::default(),
        })
    }

    fn rows_bytes(&self) -> usize {
        self.footer.rows as usize * self.footer.row_bytes as usize
    }

    fn sums_bytes(&self) -> usize {
        self.brand.sums_bytes(self.rows_bytes() as u64) as usize
    }

    /// The length of the checksums and the footer.
    pub(super) fn trailer_bytes(&self) -> usize {
        (FOOTER_BYTES + self.sums_bytes()).next_multiple_of(BLOCK_BYTES)
    }

    pub(super) fn file_bytes(&self) -> u64 {
        (self.trailer_bytes() + self.rows_bytes()) as u64
    }

    fn footer_bytes(&self, salt: Salt) -> Vec<u8> {
        let mut bytes = self.footer.to_bytes();
        bytes.resize(SALT_IN_FOOTER, 0);
        bytes.extend(salt);
        bytes.resize(FOOTER_BYTES - 8, 0);
        crc64(&bytes).put(&mut bytes);
        bytes
    }

    /// The shard's length is no part of it, since that is not known when the first blocks are written.
    fn key(&self, salt: Salt) -> Option<BlockKey> {
        let context = [Footer { row_bytes: 0, ..self.footer.clone() }.to_bytes(), salt.to_vec()].concat();
        Some(self.brand.cipher.as_ref()?.block_key(Subject::Shard, &context))
    }

    fn fresh_salt(&self) -> Salt {
        self.brand.cipher.as_ref().map_or(NO_SALT, |cipher| cipher.fresh_salt())
    }

    fn crc(&self, number: usize, block: &[u8]) -> [u8; 4] {
        // The finaliser of SplitMix64, so that nearby places get unrelated seeds.
        let mut seed = self.footer.nonce ^ (u64::from(self.footer.shard) << 32 | number as u64);
        seed = (seed ^ seed >> 30).wrapping_mul(0xbf58_476d_1ce4_e5b9);
        seed = (seed ^ seed >> 27).wrapping_mul(0x94d0_49bb_1331_11eb);
        (crc_fast::crc32_iscsi(block) ^ (seed >> 32) as u32).to_le_bytes()
    }

    /// Hands over the blocks from an offset on as they are to be stored, and returns their checksums.
    fn pour(&self, salt: Salt, offset_bytes: usize, parts: &[&[u8]], sink: Sink) -> io::Result<Vec<Sum>> {
        let blocks =
            (offset_bytes / BLOCK_BYTES..).zip(parts.iter().flat_map(|part| part.chunks(BLOCK_BYTES)));
        let Some(key) = self.key(salt) else {
            let sum = |(number, block)| u128::from(u32::from_le_bytes(self.crc(number, block))).to_le_bytes();
            let sums = blocks.map(sum).collect();
            return sink(parts).map(|()| sums);
        };
        let len_bytes: usize = parts.iter().map(|part| part.len()).sum();
        let (mut blocks, mut sums, mut buffer) =
            (blocks, Vec::new(), Buffer::new(len_bytes.min(ENCRYPTED_BYTES)));
        for done_bytes in (0..len_bytes).step_by(ENCRYPTED_BYTES) {
            let piece = &mut buffer[..ENCRYPTED_BYTES.min(len_bytes - done_bytes)];
            let places = piece.chunks_mut(BLOCK_BYTES).zip(&mut blocks);
            sums.extend(places.map(|(into, (number, block))| key.seal(number as u64, block, into)));
            sink(&[piece])?;
        }
        Ok(sums)
    }

    fn upload<'a>(&'a self, offset_bytes: usize, contents: &'a dyn Fn(Sink) -> io::Result<()>) -> Upload<'a> {
        Upload { name: &self.name, len_bytes: self.file_bytes(), offset_bytes: offset_bytes as u64, contents }
    }

    fn trailer_of(&self, salt: Salt, sums: &[u8]) -> Buffer {
        let mut trailer = Buffer::zeroed(self.trailer_bytes());
        trailer[..sums.len()].copy_from_slice(sums);
        trailer[self.trailer_bytes() - FOOTER_BYTES..].copy_from_slice(&self.footer_bytes(salt));
        trailer
    }

    /// Hands over the `rest` of the blocks, and then the trailer. Those at `lost` get checksums that fail.
    fn pour_to_end(
        &self,
        salt: Salt,
        begun: &[Sum],
        rest: &[&[u8]],
        lost: &[Range<usize>],
        sink: Sink,
    ) -> io::Result<()> {
        let mut sums = [begun, &self.pour(salt, begun.len() * BLOCK_BYTES, rest, sink)?].concat();
        for number in lost.iter().flat_map(|range| range.start / BLOCK_BYTES..range.end / BLOCK_BYTES) {
            match self.brand.cipher {
                // Nobody may be able to put it right.
                Some(_) => sums[number] = Sum::default(),
                None => sums[number][0] ^= 1,
            }
        }
        let sums: Vec<u8> = sums.iter().flat_map(|sum| &sum[..self.brand.sum_bytes()]).copied().collect();
        sink(&[&self.trailer_of(salt, &sums)])
    }

    /// Writes part of a shard ahead of its seal, and returns its checksums, unless the disk takes only whole shards.
    pub(super) fn write_part(
        &self,
        shelf: &dyn Shelf,
        offset_bytes: usize,
        parts: &[&[u8]],
    ) -> io::Result<Option<Vec<Sum>>> {
        let sums = RefCell::default();
        let contents =
            |sink: Sink| self.pour(NO_SALT, offset_bytes, parts, sink).map(|new| *sums.borrow_mut() = new);
        Ok(shelf.put_ahead(self.upload(offset_bytes, &contents))?.then(|| sums.take()))
    }

    /// Completes a shard of a segment that is being sealed. `begun` is for the blocks that it has.
    pub(super) fn write(&self, shelf: &dyn Shelf, begun: &[Sum], rest: &[&[u8]]) -> io::Result<()> {
        // Parity depends on the segment's length too, which another attempt may choose otherwise.
        let salt =
            if usize::from(self.footer.shard) < self.footer.code.data { NO_SALT } else { self.fresh_salt() };
        shelf.put(
            self.upload(begun.len() * BLOCK_BYTES, &|sink| self.pour_to_end(salt, begun, rest, &[], sink)),
        )
    }

    /// Replaces a data shard that was begun with a whole one, which has the same bytes at the same places.
    pub(super) fn write_again(&self, shelf: &dyn Shelf, rows: &[&[u8]]) -> io::Result<()> {
        shelf.draft(self.upload(0, &|sink| self.pour_to_end(NO_SALT, &[], rows, &[], sink)))?;
        shelf.publish(std::slice::from_ref(&self.name))
    }

    /// Writes a shard that is to take the place of whatever has its name. The blocks at `lost` get checksums that fail.
    pub(super) fn draft(&self, shelf: &dyn Shelf, rows: &[&[u8]], lost: &[Range<usize>]) -> io::Result<()> {
        shelf.draft(self.upload(0, &|sink| self.pour_to_end(self.fresh_salt(), &[], rows, lost, sink)))
    }

    /// Decrypts in place what [`ShardFile::write_part`] wrote, and says whether the tags allow that.
    pub(super) fn open_part(&self, offset_bytes: usize, tags: &[u8], part: &mut [u8]) -> bool {
        let (tags, mut blocks) = (tags.chunks(size_of::<Tag>()), part.chunks_mut(BLOCK_BYTES));
        self.key(NO_SALT).is_none_or(|key| {
            let mut numbered = (offset_bytes as u64 / BLOCK_BYTES as u64..).zip(tags);
            blocks.all(|block| numbered.next().is_some_and(|(number, tag)| key.open(number, tag, block)))
        })
    }

    fn trailer(&self, shelf: &dyn Shelf) -> io::Result<Arc<Trailer>> {
        let _alone = self.reading_trailer.lock();
        if let Some(trailer) = self.trailer.lock().clone() {
            return Ok(trailer);
        }
        let mut bytes = Buffer::zeroed(self.trailer_bytes());
        shelf.get(&self.name, self.rows_bytes() as u64, &mut bytes)?;
        let footer = &bytes[bytes.len() - FOOTER_BYTES..];
        // If the footer is damaged, a shard that has no salt can be read all the same.
        let salt = footer[SALT_IN_FOOTER..].first_chunk().copied();
        let salt = salt
            .filter(|salt| self.brand.cipher.is_some() && *footer == self.footer_bytes(*salt))
            .unwrap_or(NO_SALT);
        Ok(self.trailer.lock().insert(Arc::new(Trailer { bytes, salt, key: self.key(salt) })).clone())
    }

    /// Turns a stored block into the segment's bytes, and says whether it is intact.
    fn open_block(&self, trailer: &Trailer, number: usize, block: &mut [u8]) -> bool {
        let sum = &trailer.bytes[number * self.brand.sum_bytes()..][..self.brand.sum_bytes()];
        match &trailer.key {
            Some(key) => key.open(number as u64, sum, block),
            None => *sum == self.crc(number, block),
        }
    }

    /// Reads a few blocks on this thread, if the disk allows that and they are all intact.
    pub(super) fn read_at_once(&self, disk: &Member, range: Range<usize>) -> Option<Blocks> {
        let trailer = self.trailer.lock().clone().filter(|_| range.len() <= AT_ONCE_BYTES)?;
        let mut bytes = Buffer::new(range.len());
        let was_read = disk.read_at_once(&self.name, range.start as u64, &mut bytes, Caching::Direct);
        let mut blocks = (range.start / BLOCK_BYTES..).zip(bytes.chunks_mut(BLOCK_BYTES));
        let is_intact = was_read && blocks.all(|(number, block)| self.open_block(&trailer, number, block));
        is_intact.then_some(Blocks { start_bytes: range.start, bytes, bad: Vec::new() })
    }

    /// Reads and checks a range of whole blocks. Fails only if nothing of it can be read.
    pub(super) fn read(&self, shelf: &dyn Shelf, range: Range<usize>) -> io::Result<Blocks> {
        match self.read_once(shelf, range.clone())? {
            // A repair may have replaced the file between its blocks and its trailer, and has another salt.
            (_, false) if self.brand.cipher.is_some() => {
                *self.trailer.lock() = None;
                self.read_once(shelf, range).map(|(blocks, _)| blocks)
            }
            (blocks, _) => Ok(blocks),
        }
    }

    /// Also says whether every block passed, or the disk gave an error.
    fn read_once(&self, shelf: &dyn Shelf, range: Range<usize>) -> io::Result<(Blocks, bool)> {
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
            let may_retry = call.len() > RETRY_BYTES && shelf.has_sectors();
            if !attempt(at, call, !may_retry) && may_retry {
                // A bad sector should cost only its neighbourhood.
                for (at, piece) in (at..).step_by(RETRY_BYTES).zip(call.chunks_mut(RETRY_BYTES)) {
                    attempt(at, piece, true);
                }
            }
        }
        let has_failed = failure.is_some();
        if let Some(error) = failure.filter(|_| !any_read) {
            return Err(error);
        }
        // Only now, since they follow the rows on the disk.
        let trailer = self.trailer(shelf)?;
        unread.retain(|gap| !gap.is_empty());
        let mut bad = Vec::new();
        for (at, block) in (0..).step_by(BLOCK_BYTES).zip(bytes.chunks_mut(BLOCK_BYTES)) {
            if unread.iter().any(|gap| whole_blocks(gap).contains(&at))
                || !self.open_block(&trailer, (range.start + at) / BLOCK_BYTES, block)
            {
                bad.push(range.start + at);
            }
        }
        let is_final = has_failed || bad.is_empty();
        Ok((Blocks { start_bytes: range.start, bytes, bad }, is_final))
    }

    /// Whether all that no block's checksum covers is right: the footer, the padding and the length.
    pub(super) fn has_sound_frame(&self, shelf: &dyn Shelf) -> io::Result<bool> {
        let Trailer { bytes, salt, .. } = &*self.trailer(shelf)?;
        Ok(**bytes == *self.trailer_of(*salt, &bytes[..self.sums_bytes()])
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

        fn put(&self, upload: Upload) -> io::Result<()> {
            assert_eq!(upload.offset_bytes, 0);
            let mut bytes = Vec::new();
            (upload.contents)(&mut |parts| io::Write::write_all(&mut bytes, &parts.concat()))?;
            self.0.lock().insert(upload.name.into(), bytes);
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
        for cipher in [None, Some(crate::crypto::samples::cipher())] {
            let brand = Brand { pool: PoolId(3), cipher };
            let (shelf, file) = (WholeShards::default(), || ShardFile::new(&brand, &segment, 1));
            assert_eq!(file().write_part(&shelf, 0, &[&[1; 4096]]).unwrap(), None);
            file().write(&shelf, &[], &[&[1; 4096], &[2; 4096]]).unwrap();
            let read = file().read(&shelf, 4096..8192).unwrap();
            assert!(
                read.bad.is_empty() && *read.bytes == [2; 4096] && file().has_sound_frame(&shelf).unwrap()
            );
            let earlier = file();
            earlier.read(&shelf, 0..4096).unwrap();
            file().draft(&shelf, &[&[1; 4096], &[2; 4096]], &[]).unwrap();
            assert!(earlier.read(&shelf, 0..8192).unwrap().bad.is_empty());
            file().draft(&shelf, &[&[3; 8192]], std::slice::from_ref(&(0..4096))).unwrap();
            assert_eq!(file().read(&shelf, 0..8192).unwrap().bad, [0]);
        }
    }
}
