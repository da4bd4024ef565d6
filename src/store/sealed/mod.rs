//! Reading the shards of sealed segments. Only blocks that passed their checksums are served or decoded from.
//!
//! Here a range of one shard is read through the cache. [`decode`] gets such a range from the other shards, and
//! [`whole`] reads and computes whole shards.

mod cache;
mod decode;
mod timing;
mod whole;

use std::io;
use std::ops::Range;
use std::sync::Arc;

use self::cache::{Cache, Fetch};
pub(crate) use self::timing::Timing;
pub(crate) use self::whole::{Contents, Inspection, Traffic, requests_for};
use super::pins::{Pin, Pins};
use super::segment::{Segment, SegmentId, segments};
use super::shard::{Blocks, Brand, ShardFile, whole_blocks};
use super::suspects::Suspects;
use super::{Geometry, Memory};
use crate::code::Code;
use crate::disk::Pending;
use crate::error::{Error, Result};
use crate::meta::Read;
use crate::pool::{DiskId, Member, Pool};

/// A stream has left a cell behind when it reads this much further on in the shard. Its reads are not quite in order.
const PASSED_BYTES: usize = 4 << 20;

pub(crate) struct SealedSegments {
    pool: Arc<Pool>,
    geometry: Arc<Geometry>,
    pins: Arc<Pins>,
    suspects: Arc<Suspects>,
    cache: Cache,
}

/// A sealed segment. Its shards are not deleted while this lives.
pub(crate) struct Sealed<'a> {
    all: &'a SealedSegments,
    pub segment: Segment,
    code: Arc<Code>,
    _pin: Pin<'a>,
}

/// What went wrong with a read of some blocks.
enum Fault {
    Slow,
    Unreadable,
}

impl SealedSegments {
    pub(super) fn new(
        pool: &Arc<Pool>,
        geometry: &Arc<Geometry>,
        pins: &Arc<Pins>,
        suspects: &Arc<Suspects>,
        memory: &Arc<Memory>,
    ) -> Arc<SealedSegments> {
        Arc::new(SealedSegments {
            pool: pool.clone(),
            geometry: geometry.clone(),
            pins: pins.clone(),
            suspects: suspects.clone(),
            cache: Cache::new(Brand::of(pool), memory),
        })
    }

    /// Call it in the same view that named the segment, so that it cannot be deleted in between.
    pub(crate) fn open(&self, view: &impl Read, id: SegmentId) -> Result<Option<Sealed<'_>>> {
        let Some(segment) = view.get(&segments().number(id.0))? else { return Ok(None) };
        let code = self.geometry.code(segment.code)?;
        if !segment.is_sane(code.rows()) {
            return Err(Error::Damaged(format!("the record of segment {} is malformed", id.0)));
        }
        Ok(Some(Sealed { all: self, segment, code, _pin: self.pins.hold(id) }))
    }

    /// How far ahead readers may go without pushing out what they have not used yet.
    pub(super) fn read_ahead_bytes(&self) -> usize {
        self.cache.read_ahead_bytes()
    }

    pub(super) fn shrink_cache(&self) {
        self.cache.shrink();
    }

    pub(super) fn drop_cache(&self) {
        self.cache.clear();
    }
}

impl Sealed<'_> {
    pub(crate) fn code(&self) -> &Code {
        &self.code
    }

    pub(super) fn file(&self, shard: usize) -> Arc<ShardFile> {
        ShardFile::new(&Brand::of(&self.all.pool), &self.segment, shard)
    }

    /// The disk from which a shard can be read.
    pub(crate) fn holder(&self, shard: usize) -> Option<Arc<Member>> {
        self.all.pool.reader(self.segment.places[shard].holder)
    }

    /// The shards that cannot be read, or, unless `patient`, not quickly.
    pub(super) fn absent(&self, patient: bool) -> Vec<usize> {
        let is_absent = |shard: &usize| self.holder(*shard).is_none_or(|disk| !patient && disk.is_slow());
        (0..self.segment.places.len()).filter(is_absent).collect()
    }

    /// Starts to read whole blocks, unless their disk is busy. Says no if they must be decoded instead.
    pub(super) fn prefetch(&self, shard: usize, blocks: Range<usize>) -> bool {
        let Some(disk) = self.holder(shard).filter(|disk| !disk.is_slow()) else { return false };
        if !disk.is_crowded() {
            self.all.cache.fetch(&self.segment, shard, &disk, blocks);
        }
        true
    }

    /// Whole blocks of one cell from their own disk, if it gives them soon and intact.
    pub(super) fn read_own(&self, shard: usize, blocks: &Range<usize>) -> Option<Arc<Blocks>> {
        let disk = self.holder(shard).filter(|disk| !disk.is_slow())?;
        let fetch = self.all.cache.fetch(&self.segment, shard, &disk, blocks.clone());
        let passed = blocks.start.checked_sub(PASSED_BYTES);
        if let Some(passed) = passed.filter(|_| fetch.range.len() >= self.segment.cell_bytes as usize) {
            self.all.cache.note_passed(&self.segment, shard, disk.id, passed);
        }
        self.finish(shard, &disk, blocks, &fetch, false).ok().filter(|read| read.is_intact(blocks))
    }

    /// Forgets what is known of a shard on a disk that has just been given it, with success or not.
    pub(super) fn note_rewritten(&self, shard: usize, disk: DiskId, is_stored: bool) {
        if is_stored {
            self.all.suspects.clear(self.segment.id, shard, disk);
        }
        self.all.cache.forget(&self.segment, shard, disk, 0..self.segment.shard_bytes());
    }

    /// The short cut for a small range within one cell, past the disk's queue and the cache.
    pub(super) fn read_at_once(&self, range: Range<usize>, into: &mut [u8]) -> Option<()> {
        let run = self.segment.runs(range).next().filter(|run| run.in_shard.len() == into.len())?;
        let (disk, blocks) = (self.holder(run.shard)?, whole_blocks(&run.in_shard));
        let file = self.all.cache.file_if_uncached(&self.segment, run.shard, disk.id, &blocks)?;
        into.copy_from_slice(file.read_at_once(&disk, blocks)?.slice(&run.in_shard));
        Some(())
    }

    /// Waits for a read, and reports any damage in it.
    fn finish(
        &self,
        shard: usize,
        disk: &Arc<Member>,
        range: &Range<usize>,
        fetch: &Fetch,
        patient: bool,
    ) -> Result<Arc<Blocks>, Fault> {
        let result = fetch.blocks.share(patient);
        match &result {
            Ok(blocks) if blocks.is_intact(range) => return Ok(blocks.clone()),
            Err(error) if !patient && error.kind() == io::ErrorKind::WouldBlock => {
                self.judge_later(shard, disk, &fetch.blocks, |blocks| blocks.bad.len());
                return Err(Fault::Slow);
            }
            Ok(blocks) => disk.note_bad_blocks(
                blocks.bad.iter().filter(|bad| whole_blocks(range).contains(bad)).count() as u64,
            ),
            Err(error) => self.note_error(shard, disk, error),
        }
        self.all.cache.forget(&self.segment, shard, disk.id, range.clone());
        self.all.suspects.add(self.segment.id, shard);
        result.map_err(|_| Fault::Unreadable)
    }

    fn note_error(&self, shard: usize, disk: &Member, error: &io::Error) {
        disk.note_read_error(error);
        if error.kind() == io::ErrorKind::TimedOut {
            self.all.suspects.add_stuck(self.segment.id, shard, disk.id);
        }
    }

    /// Has damage reported when a slow read ends, since a bad sector can take minutes to give its error.
    fn judge_later<T: 'static>(
        &self,
        shard: usize,
        disk: &Arc<Member>,
        read: &Pending<T>,
        bad_blocks: fn(&T) -> usize,
    ) {
        let (id, disk, suspects) = (self.segment.id, disk.clone(), self.all.suspects.clone());
        read.when_done(move |result| {
            match result.as_ref().map(bad_blocks) {
                Ok(0) => return,
                Ok(count) => disk.note_bad_blocks(count as u64),
                Err(error) => disk.note_read_error(error),
            }
            suspects.add(id, shard);
        });
    }
}
