//! Finding disks that lack shards which the records say they have, as after a copy that was cut short.
//!
//! Nothing here reads a shard. One gap is enough to have a disk caught up, which looks at each of its shards.
//! The records keep naming the disk, so a shard counts again if its file comes back.

use std::collections::BTreeMap;
use std::io;
use std::sync::Arc;

use crate::disk::{Pending, Shelf};
use crate::error::{Error, Result};
use crate::maintenance::foundation::Foundation;
use crate::maintenance::scheduler::{Job, JobKind, Turn};
use crate::meta::{Meta, Read};
use crate::pool::{DiskId, Joiner, Member, Pool, Standing};
use crate::store::{
    Accounts, Expected, Geometry, Log, SEGMENTS_PER_RUN, SHARD_DIRS, Segment, SegmentId, repairs, segments,
};

/// Opening a pool looks at a shard on each disk at this many places, and at both ends.
const SAMPLES: u64 = 16;
/// A repair asks each disk for about this many lengths. Of the other files it sees only the names.
const MOST_LENGTHS: u64 = 1024;
/// After this many segments, the first directory has its turn again.
const ROUND: u64 = SEGMENTS_PER_RUN * SHARD_DIRS;

type Files = BTreeMap<DiskId, Vec<Expected>>;

/// The files that are missing, or have the wrong length.
fn lacking<'a>(shelf: &dyn Shelf, files: impl Iterator<Item = &'a Expected>) -> io::Result<Vec<Expected>> {
    files.filter_map(|file| file.is_lacking(shelf).map(|is| is.then(|| file.clone())).transpose()).collect()
}

/// The same for files of one directory, from its listing and every `stride`th length from the last.
fn lacking_in_directory(shelf: &dyn Shelf, files: &[Expected], stride: usize) -> io::Result<Vec<Expected>> {
    let listed = files[0].list_neighbours(shelf).unwrap_or_default();
    let is_in_doubt = |(at, file): &(usize, &Expected)| at.is_multiple_of(stride) || !file.is_among(&listed);
    lacking(shelf, files.iter().rev().enumerate().filter(is_in_doubt).map(|(_, file)| file))
}

pub(in crate::maintenance) struct GapSearch {
    pool: Arc<Pool>,
    joiner: Arc<Joiner>,
    meta: Arc<Meta>,
    geometry: Arc<Geometry>,
    log: Arc<Log>,
    accounts: Arc<Accounts>,
}

impl Job for GapSearch {
    const KIND: JobKind = JobKind::GapSearch;
    type Order<'a> = ();
    type Report = ();

    /// Makes sure that every shard's file exists, by listing the directories one at a time. No shard moves meanwhile,
    /// and no rebuild that began earlier can take a disk for caught up.
    fn run(&self, (): (), turn: &Turn) -> Result<()> {
        self.meta.look_for_gaps()?;
        let end = self.log.first_unsealed().0;
        let full_segments = self.accounts.totals()?.stored_bytes / self.geometry.segment_bytes() as u64;
        let stride = full_segments.div_ceil(MOST_LENGTHS).max(1) as usize;
        let mut result = Ok(());
        for first in (0..end.min(ROUND)).step_by(SEGMENTS_PER_RUN as usize) {
            turn.proceed()?;
            let mut found = Vec::new();
            for start in (first..end).step_by(ROUND as usize) {
                let run = segments().all().starting_at(start).below(start + SEGMENTS_PER_RUN);
                found.extend(self.meta.view().scan(run, usize::MAX)?);
            }
            let files = self.files_of(found.into_iter().map(|(_, segment)| segment));
            for (disk, pending) in
                self.ask(files, move |shelf, files| lacking_in_directory(shelf, files, stride))
            {
                let answer = pending.wait().inspect_err(|error| disk.note_read_error(error));
                let answer = answer.map_err(|error| Error::disk(&disk.path, &error));
                result = result.and(answer.and_then(|files| self.judge(&disk, files)));
            }
        }
        result
    }
}

impl GapSearch {
    pub fn new(base: &Foundation) -> Arc<GapSearch> {
        Arc::new(GapSearch {
            pool: base.disks.pool.clone(),
            joiner: base.disks.joiner.clone(),
            meta: base.meta.clone(),
            geometry: base.store.geometry.clone(),
            log: base.store.log.clone(),
            accounts: base.store.accounts.clone(),
        })
    }

    /// Looks at a few shards of each disk, whatever the pool's size: other ones in each epoch, and always those
    /// that a copy would come to last.
    pub fn sample(&self) -> Result<()> {
        self.meta.look_for_gaps()?;
        let (end, membership) = (self.log.first_unsealed().0, self.pool.membership());
        let (mut random, step) =
            (fastrand::Rng::with_seed(membership.mark().tag), end.div_ceil(SAMPLES).max(1));
        let below = (0..end).step_by(step as usize).map(|start| start + random.u64(1..=step));
        let all = || segments().all();
        let spans = below.chain([end, end - end % ROUND]).map(|id| all().below(id).reversed()).chain([all()]);
        // In a wide pool it takes several segments to meet every disk.
        let run = 4 * membership.occupied().count().div_ceil(membership.code.shards());
        let mut files = Files::new();
        for span in spans {
            let found = self.meta.view().scan(span, run)?;
            for (disk, mut met) in self.files_of(found.into_iter().map(|(_, segment)| segment)) {
                files.entry(disk).or_default().push(met.swap_remove(0));
            }
        }
        for (disk, pending) in self.ask(files, |shelf, files| lacking(shelf, files.iter())) {
            // A disk that is slow or failing is for the watcher to judge, and must not hold up the mount.
            self.judge(&disk, pending.wait_if(false).unwrap_or_default())?;
        }
        Ok(())
    }

    fn files_of(&self, segments: impl Iterator<Item = Segment>) -> Files {
        let mut files = Files::new();
        for segment in segments {
            for (shard, place) in segment.places.iter().enumerate() {
                files.entry(place.holder).or_default().push(Expected::new(&self.pool, &segment, shard));
            }
        }
        files
    }

    /// Starts a job on each disk that is believed to have all its files.
    fn ask(
        &self,
        mut files: Files,
        job: impl Fn(&dyn Shelf, &[Expected]) -> io::Result<Vec<Expected>> + Copy + Send + 'static,
    ) -> Vec<(Arc<Member>, Pending<Vec<Expected>>)> {
        let (disks, membership) = (self.pool.writers(), self.pool.membership());
        let current =
            disks.into_iter().filter(|(slot, _)| membership.slots[*slot].standing == Standing::Current);
        let start = |(_, disk): (usize, Arc<Member>)| {
            let files = files.remove(&disk.id)?;
            let pending = disk.read(move |io| job(io.shelf(), &files));
            Some((disk, pending))
        };
        current.filter_map(start).collect()
    }

    /// Has a disk caught up if it lacks a file that is still wanted, and that is not known to be damaged.
    fn judge(&self, disk: &Member, lacking: Vec<Expected>) -> Result<()> {
        for Expected { segment: SegmentId(id), shard, .. } in lacking {
            let repair = self.meta.view().get(&repairs().number(id))?;
            let is_known = repair.is_some_and(|repair| repair.suspects >> shard & 1 == 1);
            let is_wanted = self.meta.view().get(&segments().number(id))?.is_some();
            if is_wanted && !is_known {
                self.joiner.note_gaps(disk);
                break;
            }
        }
        Ok(())
    }
}
