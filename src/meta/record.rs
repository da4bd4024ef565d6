//! One record of the journal: a header, the changes, and zeros up to a whole block.

use crate::disk::BLOCK_BYTES;
use crate::pool::{Epoch, PoolId};
use crate::wire::{Wire, crc64, stored};

const MAGIC: u64 = u64::from_le_bytes(*b"pbfsjrnl");
pub(super) const HEADER_BYTES: usize = 56;

stored! {
    /// Where the next record goes, apart from its offset.
    #[derive(Copy)]
    pub(super) struct Position {
        pub second_file: bool,
        pub sequence: u64,
        pub link: u64,
    }
}

impl Position {
    pub(super) const START: Position = Position { second_file: false, sequence: 1, link: 0 };

    pub(super) fn file(&self) -> usize {
        usize::from(self.second_file)
    }

    pub(super) fn switched(self) -> Position {
        Position { second_file: !self.second_file, ..self }
    }

    pub(super) fn after(self, header: &Header) -> Position {
        Position { sequence: header.sequence + 1, link: header.sum, ..self }
    }
}

stored! {
    pub(super) struct Header {
        pub magic: u64,
        pub epoch: Epoch,
        pub sequence: u64,
        /// The `sum` of the record before.
        pub link: u64,
        pub body_bytes: u64,
        pub body_sum: u64,
        /// Of the pool id and the fields above. File data cannot pose as a record without the id.
        pub sum: u64,
    }
}

impl Header {
    fn expected_sum(&self, pool: PoolId) -> u64 {
        let mut bytes = pool.to_bytes();
        self.put(&mut bytes);
        crc64(&bytes[..bytes.len() - 8])
    }

    pub(super) fn decode(mut bytes: &[u8], pool: PoolId) -> Option<Header> {
        let header = Header::take(&mut bytes)?;
        let sane = header.magic == MAGIC && header.body_bytes < 1 << 40;
        (sane && header.sum == header.expected_sum(pool)).then_some(header)
    }

    pub(super) fn record_bytes(&self) -> u64 {
        (HEADER_BYTES as u64 + self.body_bytes).next_multiple_of(BLOCK_BYTES as u64)
    }

    /// The changes in `record`, which starts with this header, if they are intact.
    pub(super) fn body<'a>(&self, record: &'a [u8]) -> Option<&'a [u8]> {
        let body = record.get(HEADER_BYTES..)?.get(..self.body_bytes as usize)?;
        (crc64(body) == self.body_sum).then_some(body)
    }
}

/// Completes a record whose changes follow `HEADER_BYTES` of room for the header.
pub(super) fn seal(record: &mut Vec<u8>, pool: PoolId, epoch: Epoch, sequence: u64, link: u64) -> Header {
    let body = &record[HEADER_BYTES..];
    let mut header = Header {
        magic: MAGIC,
        epoch,
        sequence,
        link,
        body_bytes: body.len() as u64,
        body_sum: crc64(body),
        sum: 0,
    };
    header.sum = header.expected_sum(pool);
    record[..HEADER_BYTES].copy_from_slice(&header.to_bytes());
    record.resize(header.record_bytes() as usize, 0);
    header
}
