//! The disks that a change of metadata is written to: the replicas, and the learners that are to become ones.
//!
//! A learner gets every new write while the old contents are copied to it, so a copy holds nothing up. No label
//! says that it is one, and nothing relies on it until it is promoted.

use std::io;
use std::sync::Arc;

use parking_lot::Mutex;

use crate::disk::Io;
use crate::error::{Error, Result};
use crate::pool::{Member, Pool, write_each};

/// What a write is to, in the order in which a learner begins to get them.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(super) enum Part {
    Pages,
    /// The root and the journal, which are of use only with all the pages.
    Rest,
}

pub(super) struct Targets {
    pool: Arc<Pool>,
    learners: Mutex<Vec<(Arc<Member>, Part)>>,
}

/// The disks are learners while this lives.
pub(super) struct Lesson<'a>(&'a Targets);

pub(super) fn is_among(disks: &[Arc<Member>], disk: &Arc<Member>) -> bool {
    disks.iter().any(|other| Arc::ptr_eq(other, disk))
}

impl Targets {
    pub(super) fn new(pool: Arc<Pool>) -> Targets {
        Targets { pool, learners: Mutex::default() }
    }

    /// Like [`crate::pool::write_all`]. A learner that is full is dismissed, and is no error.
    pub(super) fn write(
        &self,
        part: Part,
        job: impl Fn(&Io) -> io::Result<()> + Send + Sync + 'static,
    ) -> Result<()> {
        let learners = self.learners.lock();
        let mut disks = self.pool.replicas();
        for (learner, _) in learners.iter().filter(|(learner, gets)| *gets >= part && !learner.has_failed()) {
            if !is_among(&disks, learner) {
                disks.push(learner.clone());
            }
        }
        drop(learners);
        let mut results = disks.iter().zip(write_each(&disks, job));
        let full = results
            .by_ref()
            .filter(|(disk, result)| matches!(result, Err(Error::Full(_))) && !self.dismiss(disk));
        full.last().map_or(Ok(()), |(_, result)| result)
    }

    /// Says whether the disk is now neither a learner nor a replica.
    fn dismiss(&self, disk: &Arc<Member>) -> bool {
        let mut learners = self.learners.lock();
        learners.retain(|(learner, _)| !Arc::ptr_eq(learner, disk));
        !self.pool.is_replica(disk)
    }

    /// Sends the pages to these disks too. There is one lesson at a time.
    pub(super) fn teach(&self, disks: &[Arc<Member>]) -> Lesson<'_> {
        *self.learners.lock() = disks.iter().map(|disk| (disk.clone(), Part::Pages)).collect();
        Lesson(self)
    }
}

impl Lesson<'_> {
    /// Sends the root and the journal too.
    pub(super) fn widen(&self) {
        self.0.learners.lock().iter_mut().for_each(|(_, gets)| *gets = Part::Rest);
    }

    /// Fails if a learner has missed a write for lack of space.
    pub(super) fn check_attended(&self, disks: &[Arc<Member>]) -> Result<()> {
        check_attended(&self.0.learners.lock(), disks)
    }

    /// Runs `promote` while no write can begin, unless one of the disks was dismissed.
    pub(super) fn finish(self, disks: &[Arc<Member>], promote: impl FnOnce() -> Result<()>) -> Result<()> {
        let learners = self.0.learners.lock();
        check_attended(&learners, disks).and_then(|()| promote())
    }
}

fn check_attended(learners: &[(Arc<Member>, Part)], disks: &[Arc<Member>]) -> Result<()> {
    let dismissed = disks.iter().find(|disk| learners.iter().all(|(learner, _)| !Arc::ptr_eq(learner, disk)));
    dismissed.map_or(Ok(()), |disk| Err(Error::disk(&disk.path, &io::ErrorKind::StorageFull.into())))
}

impl Drop for Lesson<'_> {
    fn drop(&mut self) {
        self.0.learners.lock().clear();
    }
}
