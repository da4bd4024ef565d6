//! Moving files' bytes out of segments, for compaction, for reshaping, and to rescue what is left of a damaged one.
//!
//! They share one list of copies, so whichever fails gives up the others' too.

use std::sync::Arc;

use parking_lot::Mutex;

use super::chores::Chores;
use super::foundation::Foundation;
use crate::error::{Error, Result};
use crate::fs::{Copies, Fs};
use crate::store::{Piece, SegmentId};

pub(super) struct Mover {
    fs: Arc<Fs>,
    chores: Arc<Chores>,
    /// The copies that extents are yet to be moved to. Held while they are made, and while extents move.
    copies: Mutex<Copies>,
}

impl Mover {
    pub fn new(base: &Foundation, chores: &Arc<Chores>) -> Arc<Mover> {
        Arc::new(Mover { fs: base.fs.clone(), chores: chores.clone(), copies: Mutex::default() })
    }

    /// Copies a segment's live bytes to the head of the log. [`Mover::finish_moves`] must follow.
    pub fn rewrite(&self, id: SegmentId, proceed: &dyn Fn(u64) -> Result<()>) -> Result<()> {
        self.rewrite_with(Fs::seal_copies, id, proceed)
    }

    /// If the disks fill up meanwhile, `move_early` moves the files to the copies that there are.
    fn rewrite_with(
        &self,
        move_early: fn(&Fs, &mut Copies) -> Result<()>,
        id: SegmentId,
        proceed: &dyn Fn(u64) -> Result<()>,
    ) -> Result<()> {
        let copies = &mut *self.copies.lock();
        // What fills the disks may be the segments that were copied before this one, or the journal.
        match self.fs.copy_out(copies, id, &[], proceed) {
            Err(Error::Full(_)) => {
                move_early(&self.fs, copies)?;
                self.chores.free_without_rewriting()?;
                self.fs.copy_out(copies, id, &[], proceed)
            }
            result => result,
        }?;
        self.chores.tidy()
    }

    /// A job that rests between two segments calls this every moment.
    pub fn review(&self) -> Result<()> {
        self.fs.review_copies(&mut self.copies.lock())
    }

    /// Moves the files to the copies that are left, or gives those up if `copied` is an error.
    pub fn finish_moves(&self, copied: Result<()>) -> Result<()> {
        let copies = &mut *self.copies.lock();
        copied.and_then(|()| self.fs.seal_copies(copies)).inspect_err(|_| self.fs.abandon_copies(copies))
    }

    /// Copies all but the `lost` pieces, and moves the files there.
    pub fn rescue(&self, id: SegmentId, lost: &[Piece], proceed: &dyn Fn(u64) -> Result<()>) -> Result<()> {
        let copied = self.fs.copy_out(&mut self.copies.lock(), id, lost, proceed);
        self.finish_moves(copied)
    }

    /// For a write that waits for the space: the files move at once, however their copies will be stored.
    pub fn rewrite_at_once(&self, id: SegmentId, proceed: &dyn Fn(u64) -> Result<()>) -> Result<()> {
        self.rewrite_with(Fs::force_copies, id, proceed)?;
        self.fs.force_copies(&mut self.copies.lock())
    }

    /// Moves the files to whatever copies there are, and frees what that leaves dead.
    pub fn free_at_once(&self) -> Result<()> {
        let copies = &mut *self.copies.lock();
        self.fs.force_copies(copies)?;
        self.chores.free_without_rewriting()
    }

    pub fn abandon(&self) {
        self.fs.abandon_copies(&mut self.copies.lock());
    }
}
