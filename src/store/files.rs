//! Shards as files, unread: whether those that should be on a disk are, and condemning one that should not be.

use std::io;

use super::Store;
use super::read::Sealed;
use super::segment::{Segment, SegmentId, segments, shard_dir};
use super::shard::ShardFile;
use super::usage::tombstone;
use crate::disk::Io;
use crate::error::Result;
use crate::meta::Read;

/// Segments go to the shard directories in turn, in runs of this many.
pub(crate) const SEGMENTS_PER_RUN: u64 = 256;
pub(crate) const SHARD_DIRS: u64 = 256;

/// A shard's file, as its segment's record describes it.
#[derive(Clone)]
pub(crate) struct Expected {
    pub segment: SegmentId,
    pub shard: usize,
    name: String,
    len_bytes: u64,
}

impl Expected {
    /// Whether the file is missing or has another length. An error proves neither.
    pub(crate) fn is_lacking(&self, io: &Io) -> io::Result<bool> {
        match io.len(&self.name) {
            Err(error) if error.kind() == io::ErrorKind::NotFound => Ok(true),
            len_bytes => Ok(len_bytes? != self.len_bytes),
        }
    }

    /// The sorted names in the file's directory.
    pub(crate) fn list_neighbours(&self, io: &Io) -> io::Result<Vec<String>> {
        io.list(&shard_dir(self.segment), usize::MAX)
    }

    pub(crate) fn is_among(&self, neighbours: &[String]) -> bool {
        let name = self.name.rsplit('/').next().unwrap_or_default();
        neighbours.binary_search_by(|other| other.as_str().cmp(name)).is_ok()
    }
}

impl Store {
    pub(crate) fn expected(&self, segment: &Segment, shard: usize) -> Expected {
        let file = ShardFile::new(self.pool.id, segment, shard);
        Expected { segment: segment.id, shard, name: file.name.clone(), len_bytes: file.file_bytes() }
    }
}

impl Sealed<'_> {
    /// Whether a shard's disk says that it has no such file.
    pub(crate) fn is_absent(&self, shard: usize) -> bool {
        let name = self.store.expected(&self.segment, shard).name;
        let len = self.holder(shard).map(|disk| disk.read(move |io| io.len(&name)).wait());
        len.is_some_and(|len| len.is_err_and(|error| error.kind() == io::ErrorKind::NotFound))
    }

    /// If a shard has moved since this was opened, condemns any attempt at it on the disk in its old slot.
    pub(crate) fn condemn_leftover(&self, shard: usize) -> Result<()> {
        let (old, id) = (self.segment.places[shard], self.segment.id);
        let Some(disk) = self.store.pool.writer(old.slot.into()) else { return Ok(()) };
        let mut txn = self.store.meta.txn();
        if txn.get(&segments().number(id.0))?.is_some_and(|now| now.places[shard].slot != old.slot) {
            txn.put(tombstone(disk.id, id, self.segment.nonce, shard as u64), &());
            txn.apply();
        }
        Ok(())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn runs_of_segments_share_a_directory() {
        let dir = |id| shard_dir(SegmentId(id));
        assert_eq!(dir(0), dir(SEGMENTS_PER_RUN - 1));
        assert_eq!(dir(0), dir(SEGMENTS_PER_RUN * SHARD_DIRS));
        assert!((1..SHARD_DIRS).all(|run| dir(run * SEGMENTS_PER_RUN) != dir(0)));
    }
}
