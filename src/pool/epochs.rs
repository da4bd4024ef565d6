//! What a writer needs of the membership: that it is settled, or changed, and in the labels.
//!
//! These calls wait some seconds for disks that left together, and have them looked for meanwhile.

use std::sync::Arc;

use super::joiner::prepare;
use super::labeller::Labeller;
use super::rules::roll::{Consent, Roll};
use super::tenure::{LEASE_IS_OVER_AFTER, Tenure};
use super::{Attempt, Features, Membership, Pool, Watcher};
use crate::error::{Error, Result};

pub(crate) struct Epochs {
    pool: Arc<Pool>,
    labeller: Arc<Labeller>,
    watcher: Arc<Watcher>,
    tenure: Tenure,
}

impl Epochs {
    pub(super) fn new(pool: Arc<Pool>, labeller: Arc<Labeller>, watcher: Arc<Watcher>) -> Epochs {
        Epochs { tenure: Tenure::new(pool.clone()), pool, labeller, watcher }
    }

    /// Begins this mount's epoch, and waits for no disk: absent ones become stale, and stale ones that are here rejoin.
    pub(crate) fn begin(&self) -> Result<()> {
        self.pool.check_writable()?;
        let mut working = self.pool.members();
        working.retain(|member| !member.has_failed());
        // A disk that cannot be written is marked by this, and left out below.
        let _ = prepare(self.pool.id, &working);
        // Another machine may have it, and be writing.
        let lacks_replica = self.pool.replicas().len()
            < self.pool.membership().occupied().filter(|(_, slot)| slot.replica).count();
        let begin = || {
            let mut transition = self.labeller.transition();
            // Each attempt that fails has lost a disk, so this ends.
            while !transition.try_epoch(Consent::Quorum, &|_| {})? || self.pool.ask(Roll::is_interrupted) {}
            drop(transition);
            if lacks_replica && self.pool.has_buckets() {
                self.pool.host.sleep(LEASE_IS_OVER_AFTER);
            }
            Ok(())
        };
        begin().map_err(|error| match (&error, self.pool.causes_of_failure()) {
            (Error::Unavailable(_), Some(causes)) => Error::Unavailable(format!("{error}. {causes}")),
            (Error::ReadOnly(_), Some(causes)) => Error::ReadOnly(format!("{error}. {causes}")),
            _ => error,
        })
    }

    /// Marks every disk that has failed as stale. Call it after a write and before relying on it.
    pub(crate) fn settle(&self) -> Result<()> {
        self.pool.check_access()?;
        self.tenure.check(true);
        while !self.pool.ask(Roll::is_settled) {
            self.watcher.wait_for_disks();
            self.labeller.try_to_settle()?;
        }
        Ok(())
    }

    /// Fails unless the pool is this machine's now, whatever is left of its lease.
    pub(crate) fn renew_tenure(&self) -> Result<()> {
        self.tenure.check(false);
        self.settle()
    }

    /// Makes sure that every disk which is still a replica has all that was written to the
    /// replicas since `attempt` was taken.
    pub(crate) fn conclude(&self, attempt: Attempt) -> Result<()> {
        self.settle()?;
        match self.pool.attempt() == attempt {
            true => Ok(()),
            false => {
                Err(Error::Unavailable("a disk came back during a write, which must be made again".into()))
            }
        }
    }

    /// For a feature that its first use turns on.
    pub(crate) fn turn_on(&self, feature: Features) -> Result<()> {
        if !self.pool.membership().features.has(feature) {
            self.change(|membership| membership.features = membership.features.with(feature))?;
            log::warn!(
                "the pool now has the {} feature, so release 0.1.0 can no longer open it",
                feature.names().join(", ")
            );
        }
        Ok(())
    }

    /// Begins an epoch in which the membership is as `edit` leaves it. `edit` may run several times.
    pub(crate) fn change(&self, edit: impl Fn(&mut Membership)) -> Result<()> {
        self.pool.check_access()?;
        loop {
            self.watcher.wait_for_disks();
            if self.labeller.transition().try_epoch(Consent::Quorum, &edit)? {
                break;
            }
        }
        self.settle()
    }
}
