//! Writing an epoch into the labels, in two rounds.
//!
//! First every member promises the new epoch's number; then each records the membership itself. A
//! label that shows an epoch thus proves that all its members know the number is taken, so an
//! attempt that was cut short can never outrank the epoch in use.
//!
//! Nothing here waits for a disk that has left.

use std::sync::Arc;

use parking_lot::{Mutex, MutexGuard};

use super::label::{Epoch, EpochMark, Label, Membership};
use super::member::write_each_own;
use super::probe::{LABEL, SHARD_DIR};
use super::rules::roll::{Consent, Roll};
use super::{Access, Member, Pool};
use crate::disk::{Caching, Io, two_copies};
use crate::error::{Error, Result};

pub(super) struct Labeller {
    pool: Arc<Pool>,
    /// The highest epoch promised to any disk seen.
    promised: Mutex<Epoch>,
}

/// The sole right to change the membership, in memory or in the labels.
pub(super) struct Transition<'a> {
    pool: &'a Pool,
    promised: MutexGuard<'a, Epoch>,
}

impl Labeller {
    pub(super) fn new(pool: Arc<Pool>, promised: Epoch) -> Labeller {
        Labeller { pool, promised: Mutex::new(promised) }
    }

    pub(super) fn transition(&self) -> Transition<'_> {
        Transition { pool: &self.pool, promised: self.promised.lock() }
    }

    /// Marks every disk that has failed as stale, unless disks are being waited for.
    pub(super) fn try_to_settle(&self) -> Result<()> {
        if self.pool.check_access().is_err() || self.pool.ask(Roll::is_settled) {
            return Ok(());
        }
        self.transition().settle_unless_waiting()
    }

    /// Has the labels rewritten if one copy is bad, rather than caught in the middle of a change.
    pub(super) fn check_label(&self, member: &Member) {
        let _no_change_under_way = self.transition();
        let found = member.read(|io| two_copies::read(&**io, LABEL, Caching::Direct)).wait();
        if self.pool.access != Access::ReadWrite || found.as_ref().is_ok_and(|found| found.whole) {
            return;
        }
        match found {
            // An epoch was cut short, or this has been counted.
            _ if self.pool.ask(Roll::is_interrupted) => {}
            Ok(_) => member.note_bad_blocks(1),
            Err(error) => member.note_read_error(&error),
        }
        self.pool.update(Roll::interrupt);
    }
}

impl Transition<'_> {
    /// Keeps later epochs above one that a disk has promised.
    pub(super) fn note_promise(&mut self, promised: Epoch) {
        *self.promised = promised.max(*self.promised);
    }

    /// Begins an epoch in which the membership is as `edit` leaves it, unless disks leave together meanwhile.
    pub(super) fn change_unless_disks_leave(
        &mut self,
        consent: Consent,
        edit: &dyn Fn(&mut Membership),
    ) -> Result<()> {
        while !self.try_epoch(consent, edit)? {
            if self.pool.is_waiting_for_disks() {
                return Err(Error::Unavailable(
                    "a disk has just gone away, and is being waited for; try again in a few seconds".into(),
                ));
            }
        }
        self.settle_unless_waiting()
    }

    fn settle_unless_waiting(&mut self) -> Result<()> {
        while !self.pool.is_waiting_for_disks() && !self.pool.ask(Roll::is_settled) {
            self.try_epoch(Consent::Quorum, &|_| {})?;
        }
        Ok(())
    }

    /// Says whether the edit was made. Even then a disk may have missed it, which leaves the pool unsettled.
    pub(super) fn try_epoch(&mut self, consent: Consent, edit: &dyn Fn(&mut Membership)) -> Result<bool> {
        let (pool, old) = (self.pool, self.pool.membership());
        let mut new = Membership::clone(&old);
        edit(&mut new);
        let members: Vec<Arc<Member>> = pool.ask(|roll| {
            roll.propose(&mut new, consent, || pool.host.random())
                .map(|disks| disks.into_iter().cloned().collect())
        })?;
        self.promised.0 += 1;
        new.begin_epoch(EpochMark { epoch: *self.promised, tag: pool.host.random() });
        if !self.write_labels(&members, &old)? {
            return Ok(false);
        }
        let new = Arc::new(new);
        pool.update(|roll| roll.enter_epoch(new.clone()));
        pool.note_change();
        if self.write_labels(&members, &new)? {
            pool.update(Roll::confirm_epoch);
        }
        Ok(true)
    }

    /// Says whether every member took its label.
    fn write_labels(&self, members: &[Arc<Member>], membership: &Membership) -> Result<bool> {
        let results = write_each_own(members, |member| {
            let (pool, promised, membership) = (self.pool.id, *self.promised, membership.clone());
            let label = Label { pool, disk: member.id, promised, membership, signature: Default::default() };
            let version = label.signed(self.pool.cipher.as_deref()).encode();
            move |io: &Io| {
                // Someone has emptied the directory: it is theirs now, and must stay empty.
                io.list(SHARD_DIR, 0)?;
                two_copies::write(&**io, ".", LABEL, &version)
            }
        });
        match results.iter().find(|result| matches!(result, Err(Error::Full(_)))) {
            Some(full) => full.clone().map(|()| false),
            None => Ok(results.iter().all(Result::is_ok)),
        }
    }
}
