//! One record of the journal: a header, the changes, and zeros up to a whole block.
//!
//! In an encrypted pool a stamp follows the changes, and the header's sum is keyed.

use std::borrow::Cow;

use crate::crypto::{Cipher, STAMP_BYTES, Subject};
use crate::disk::BLOCK_BYTES;
use crate::pool::{Epoch, Pool, PoolId};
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

fn record_bytes(body_bytes: u64) -> u64 {
    (HEADER_BYTES as u64 + body_bytes).next_multiple_of(BLOCK_BYTES as u64)
}

impl Header {
    pub(super) fn record_bytes(&self) -> u64 {
        record_bytes(self.body_bytes)
    }

    /// What ties encrypted changes to their place in the chain.
    fn context(&self) -> Vec<u8> {
        [self.epoch.0, self.sequence, self.link].map(u64::to_le_bytes).concat()
    }
}

/// Writes and reads one pool's records.
#[derive(Clone, Copy)]
pub(super) struct Scribe<'a> {
    pub pool: PoolId,
    pub cipher: Option<&'a Cipher>,
}

impl Scribe<'_> {
    pub fn of(pool: &Pool) -> Scribe<'_> {
        Scribe { pool: pool.id, cipher: pool.cipher.as_deref() }
    }

    fn sum(&self, header: &Header) -> u64 {
        let mut bytes = self.pool.to_bytes();
        header.put(&mut bytes);
        bytes.truncate(bytes.len() - 8);
        self.cipher.map_or_else(|| crc64(&bytes), |cipher| cipher.sign(Subject::Record, &bytes) as u64)
    }

    fn body_bytes(&self, changes: &[u8]) -> usize {
        changes.len() + self.cipher.map_or(0, |_| STAMP_BYTES)
    }

    pub fn record_bytes(&self, changes: &[u8]) -> u64 {
        record_bytes(self.body_bytes(changes) as u64)
    }

    /// Fills `into` with a record, and then zeros.
    pub fn write(
        &self,
        into: &mut [u8],
        changes: &[u8],
        epoch: Epoch,
        Position { sequence, link, .. }: Position,
    ) -> Header {
        let (head, rest) = into.split_at_mut(HEADER_BYTES);
        let (body, zeros) = rest.split_at_mut(self.body_bytes(changes));
        let mut header = Header {
            magic: MAGIC,
            epoch,
            sequence,
            link,
            body_bytes: body.len() as u64,
            body_sum: 0,
            sum: 0,
        };
        let (text, stamp) = body.split_at_mut(changes.len());
        text.copy_from_slice(changes);
        if let Some(cipher) = self.cipher {
            stamp.copy_from_slice(&cipher.seal(Subject::Record, &header.context(), text));
        }
        header.body_sum = crc64(body);
        header.sum = self.sum(&header);
        head.copy_from_slice(&header.to_bytes());
        zeros.fill(0);
        header
    }

    pub fn header(&self, mut bytes: &[u8]) -> Option<Header> {
        let header = Header::take(&mut bytes)?;
        let sane = header.magic == MAGIC && header.body_bytes < 1 << 40;
        (sane && header.sum == self.sum(&header)).then_some(header)
    }

    /// The changes in `record`, which starts with this header, if they are intact.
    pub fn changes<'a>(&self, header: &Header, record: &'a [u8]) -> Option<Cow<'a, [u8]>> {
        let body = record.get(HEADER_BYTES..)?.get(..header.body_bytes as usize)?;
        let body = Some(body).filter(|body| crc64(body) == header.body_sum)?;
        let Some(cipher) = self.cipher else { return Some(body.into()) };
        let (mut text, stamp) = body.split_last_chunk().map(|(text, stamp)| (text.to_vec(), stamp))?;
        cipher.open(Subject::Record, &header.context(), stamp, &mut text).then_some(text.into())
    }
}
