//! Changing the membership, in two rounds of label writes.
//!
//! First every member promises the new epoch's number; then each records the membership itself. A
//! label that shows an epoch thus proves that all its members know the number is taken, so an
//! attempt that was cut short can never outrank the epoch in use.

use std::os::unix::ffi::OsStrExt;
use std::sync::Arc;
use std::sync::atomic::Ordering::SeqCst;

use super::label::{Epoch, EpochMark, Label, Membership, Standing};
use super::probe::LABEL;
use super::{Member, Pool, quorum};
use crate::disk::two_copies;
use crate::error::{Error, Result};

/// Whether a change needs a quorum of the membership that it replaces.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Consent {
    Quorum,
    /// The owner's word stands in for it, and the label records that the history may have forked.
    Owner,
}

/// Taken before metadata is written, to learn afterwards whether the write can be relied on.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) struct Attempt(u64);

impl Pool {
    pub(crate) fn attempt(&self) -> Attempt {
        Attempt(self.replica_returns())
    }

    /// How often a disk has come back and stayed a replica.
    pub(crate) fn replica_returns(&self) -> u64 {
        self.replica_returns.load(SeqCst)
    }

    /// Makes sure that every disk which is still a replica has all that was written to the
    /// replicas since `attempt` was taken.
    pub(crate) fn conclude(&self, attempt: Attempt) -> Result<()> {
        self.settle()?;
        match self.replica_returns.load(SeqCst) == attempt.0 {
            true => Ok(()),
            false => {
                Err(Error::Unavailable("a disk came back during a write, which must be made again".into()))
            }
        }
    }

    /// Marks every disk that has failed as stale. Call it after a write and before relying on it. It waits some
    /// seconds for disks that left together.
    pub(crate) fn settle(&self) -> Result<()> {
        self.check_access()?;
        while !self.is_settled() {
            self.wait_for_disks();
            self.try_to_settle()?;
        }
        Ok(())
    }

    /// Does what [`Pool::settle`] can without waiting.
    pub(super) fn try_to_settle(&self) -> Result<()> {
        if self.check_access().is_err() || self.is_settled() {
            return Ok(());
        }
        self.settle_unless_waiting(&mut self.transition.lock())
    }

    pub(super) fn is_settled(&self) -> bool {
        let state = self.state.read();
        let writes = |(number, slot): (usize, &super::label::Slot)| {
            !slot.takes_writes() || state.writer(number).is_some()
        };
        !state.interrupted && state.membership.occupied().all(writes)
    }

    /// Begins an epoch in which the membership is as `edit` leaves it. `edit` may run several times.
    pub(crate) fn change(&self, edit: impl Fn(&mut Membership)) -> Result<()> {
        self.check_access()?;
        loop {
            self.wait_for_disks();
            if self.try_epoch(&mut self.transition.lock(), Consent::Quorum, &edit)? {
                break;
            }
        }
        self.settle()
    }

    /// Begins an epoch with the disks that are there, and waits for no other.
    pub(super) fn begin_epoch(&self) -> Result<()> {
        let mut promised = self.transition.lock();
        // Each attempt that fails has lost a disk, so this ends.
        while !self.try_epoch(&mut promised, Consent::Quorum, &|_| {})? || self.state.read().interrupted {}
        Ok(())
    }

    /// Like [`Pool::change`], for a caller that cannot wait. It gives up if disks leave together meanwhile.
    pub(super) fn transit_unless_disks_leave(
        &self,
        promised: &mut Epoch,
        consent: Consent,
        edit: &dyn Fn(&mut Membership),
    ) -> Result<()> {
        while !self.try_epoch(promised, consent, edit)? {
            if self.is_waiting_for_disks() {
                return Err(Error::Unavailable(
                    "several disks have just gone away; try again in a few seconds".into(),
                ));
            }
        }
        self.settle_unless_waiting(promised)
    }

    fn settle_unless_waiting(&self, promised: &mut Epoch) -> Result<()> {
        while !self.is_waiting_for_disks() && !self.is_settled() {
            self.try_epoch(promised, Consent::Quorum, &|_| {})?;
        }
        Ok(())
    }

    /// Says whether the edit was made. Even then a disk may have missed it, which leaves the pool unsettled.
    fn try_epoch(
        &self,
        promised: &mut Epoch,
        consent: Consent,
        edit: &dyn Fn(&mut Membership),
    ) -> Result<bool> {
        let old = self.membership();
        let (mut new, members) = self.propose(&old, consent, edit)?;
        promised.0 += 1;
        new.begin_epoch(EpochMark { epoch: *promised, tag: self.host.random() });
        if !self.write_labels(&members, *promised, &old)? {
            return Ok(false);
        }
        // From here the new membership may be what the next mount finds, so it is the one to
        // build on, but nothing is acknowledged in it until all its members hold it.
        let new = Arc::new(new);
        let mut state = self.state.write();
        (state.membership, state.interrupted, state.outage) = (new.clone(), true, Default::default());
        drop(state);
        self.changes.fetch_add(1, SeqCst);
        if self.write_labels(&members, *promised, &new)? {
            self.state.write().interrupted = false;
        }
        Ok(true)
    }

    fn propose(
        &self,
        old: &Membership,
        consent: Consent,
        edit: &dyn Fn(&mut Membership),
    ) -> Result<(Membership, Vec<Arc<Member>>)> {
        let mut new = old.clone();
        edit(&mut new);
        let state = self.state.read();
        let mut members = Vec::new();
        for slot in new.slots.iter_mut().filter(|slot| slot.standing != Standing::Vacant) {
            match state.attached.get(&slot.disk).filter(|member| !member.has_failed() && !slot.offline) {
                Some(member) => {
                    if slot.standing == Standing::Stale {
                        slot.standing = Standing::Rebuilding;
                    }
                    slot.path = member.path.as_os_str().as_bytes().to_vec();
                    slot.mount_depth = member.mount_depth;
                    members.push(member.clone());
                }
                None => slot.standing = Standing::Stale,
            }
        }
        let takes_part = |slots: &Membership, number: usize| {
            members.iter().any(|member| member.id == slots.slots[number].disk)
        };
        match quorum::check_writable(old, |number| takes_part(old, number)) {
            Err(Error::ReadOnly(_)) if consent == Consent::Owner => new.forks.push(self.host.random()),
            result => result?,
        }
        quorum::check_writable(&new, |number| takes_part(&new, number))?;
        new.slots.iter_mut().for_each(|slot| slot.replica &= slot.takes_writes());
        Ok((new, members))
    }

    /// Says whether every member took its label.
    pub(super) fn write_labels(
        &self,
        members: &[Arc<Member>],
        promised: Epoch,
        membership: &Membership,
    ) -> Result<bool> {
        let start = |member: &Arc<Member>| {
            let label = Label { pool: self.id, disk: member.id, promised, membership: membership.clone() };
            let version = label.encode();
            member.write(move |io| {
                // Someone has emptied the directory: it is theirs now, and must stay empty.
                io.list(super::SHARD_DIR, 0)?;
                two_copies::write(&**io, ".", LABEL, &version)
            })
        };
        let pending: Vec<_> = members.iter().map(start).collect();
        let results: Vec<_> =
            members.iter().zip(pending).map(|(member, pending)| member.written(pending)).collect();
        match results.iter().find(|result| matches!(result, Err(Error::Full(_)))) {
            Some(full) => full.clone().map(|()| false),
            None => Ok(results.iter().all(Result::is_ok)),
        }
    }
}
