//! Whether the shards that should be on a disk are there, without reading them.

use std::io;

use super::segment::{Segment, SegmentId, shard_dir};
use super::shard::{Brand, ShardFile};
use crate::disk::Shelf;
use crate::pool::Pool;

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
    pub(crate) fn new(pool: &Pool, segment: &Segment, shard: usize) -> Expected {
        let file = ShardFile::new(&Brand::of(pool), segment, shard);
        Expected { segment: segment.id, shard, name: file.name.clone(), len_bytes: file.file_bytes() }
    }

    /// Whether the file is missing or has another length. An error proves neither.
    pub(crate) fn is_lacking(&self, shelf: &dyn Shelf) -> io::Result<bool> {
        match shelf.size(&self.name) {
            Err(error) if error.kind() == io::ErrorKind::NotFound => Ok(true),
            len_bytes => Ok(len_bytes? != self.len_bytes),
        }
    }

    /// The sorted names in the file's directory.
    pub(crate) fn list_neighbours(&self, shelf: &dyn Shelf) -> io::Result<Vec<String>> {
        shelf.names(&shard_dir(self.segment))
    }

    pub(crate) fn is_among(&self, neighbours: &[String]) -> bool {
        let name = self.name.rsplit('/').next().unwrap_or_default();
        neighbours.binary_search_by(|other| other.as_str().cmp(name)).is_ok()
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
