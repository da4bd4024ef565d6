//! Disks that stop for a while: waiting for several, and going around one.
//!
//! When several disks fail together the cause is shared, such as a cable or an enclosure, and they are likely to
//! return together. Going on without them would leave all that is written meanwhile, and the metadata as a whole,
//! with little or no redundancy. So no epoch begins until they are back or their time is up.
//!
//! One disk that falls silent alone is set aside instead. Writes go around it, but it has not failed, and it is
//! taken back as soon as it answers.

use std::sync::Arc;
use std::time::Duration;

use parking_lot::{MutexGuard, RwLock};

use super::label::{DiskId, Standing};
use super::probe::LABEL;
use super::watch::Watcher;
use super::{Initiative, Member, Pool, State, quorum};
use crate::disk::{Caching, two_copies};
use crate::error::Result;

/// How long writes wait for disks that left together.
const WAIT_FOR_DISKS: Duration = Duration::from_secs(8);
const LOOK_EVERY: Duration = Duration::from_millis(500);

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(super) enum Outage {
    #[default]
    None,
    /// Too many disks are gone for any write. The wait for the rest begins when that ends.
    WithoutQuorum,
    Since(Duration),
}

impl Outage {
    /// `lost` is how many disks are gone that no epoch has marked as stale.
    fn next(self, lost: usize, has_quorum: bool, now: Duration) -> Outage {
        match (self, lost) {
            _ if !has_quorum => Outage::WithoutQuorum,
            (_, 0) | (Outage::None, 1) => Outage::None,
            (Outage::Since(began), _) => Outage::Since(began),
            _ => Outage::Since(now),
        }
    }

    fn holds_writes(self, now: Duration) -> bool {
        matches!(self, Outage::Since(began) if now < began + WAIT_FOR_DISKS)
    }
}

impl State {
    /// Whether new data and the metadata would still be redundant without this disk.
    fn can_spare(&self, member: &Member) -> bool {
        let others = |of: fn(&super::Slot) -> bool| {
            let slots = self.membership.occupied().filter(|(_, slot)| slot.disk != member.id && of(slot));
            slots.filter(|(number, _)| self.writer(*number).is_some()).count()
        };
        let (working, tolerance) = (others(|_| true), usize::from(self.membership.tolerance));
        let is_writer = |slot: usize| self.writer(slot).is_some_and(|writer| std::ptr::eq(&**writer, member));
        self.membership.slot_of(member.id).is_some_and(is_writer)
            && self.membership.occupied().count() - working < tolerance
            && working > tolerance
            && others(|slot| slot.replica) > 1
    }

    fn set_aside(&self, member: &Member) {
        let slot = self.membership.slot_of(member.id).map(|slot| &self.membership.slots[slot]);
        member.set_aside(slot.is_some_and(|slot| slot.standing == Standing::Current && !slot.suspect));
    }
}

/// Sets aside a disk that has been silent for this long, unless others were too, or it cannot be spared.
pub(super) fn go_around(state: &RwLock<State>, member: &Member, silence: Duration) -> bool {
    let disks: Vec<Arc<Member>> = state.read().attached.values().cloned().collect();
    let mut others = disks.iter().filter(|other| other.id != member.id && !other.has_failed());
    if others.any(|other| other.disk.was_silent_within(silence)) {
        return false;
    }
    let state = state.write();
    let goes_around = state.has_writers && state.can_spare(member);
    if goes_around {
        state.set_aside(member);
    }
    goes_around
}

impl Pool {
    /// From now on applications may be waiting, so a disk that holds them up is set aside.
    pub(crate) fn expect_writers(&self) {
        self.state.write().has_writers = true;
    }

    /// Whether disks have just left together, and are being waited for.
    pub(super) fn is_waiting_for_disks(&self) -> bool {
        let (now, mut state) = (self.host.now(), self.state.write());
        let slots = state.membership.occupied();
        let lost = slots.filter(|(number, slot)| slot.takes_writes() && !state.is_present(*number)).count();
        let has_quorum = quorum::check_writable(&state.membership, |slot| state.is_present(slot)).is_ok();
        state.outage = state.outage.next(lost, has_quorum, now);
        state.outage.holds_writes(now)
    }

    pub(super) fn wait_for_disks(&self) {
        while self.is_waiting_for_disks() {
            self.pause_and_look();
        }
    }

    /// For a command that changes the disks. Those that left together get their time to return first.
    pub(super) fn stop_watching(&self) -> MutexGuard<'_, Watcher> {
        self.wait_for_disks();
        self.watcher.lock()
    }

    /// Waits until each disk that has fallen silent answers again, or has failed. For work that should leave none out.
    pub(crate) fn wait_for_slow_disks(&self, proceed: &dyn Fn() -> Result<()>) -> Result<()> {
        let is_awaited = |member: &Arc<Member>| {
            member.failure.get().is_none() && (member.is_set_aside() || member.disk.is_stalled())
        };
        loop {
            let disks: Vec<Arc<Member>> = self.state.read().attached.values().cloned().collect();
            if !disks.iter().any(is_awaited) {
                return Ok(());
            }
            proceed()?;
            self.pause_and_look();
        }
    }

    /// Says whether a disk that is slow to answer is to be left as it is for now. `is_late` if a look at its
    /// path has timed out, which may only be waiting behind the disk's other work.
    pub(super) fn bear_with(&self, member: &Member, is_late: bool) -> bool {
        if member.failure.get().is_some() || member.disk.has_hung() {
            return false;
        }
        if member.disk.is_silent() && self.check_access().is_ok() {
            self.state.write().set_aside(member);
        }
        if member.disk.is_stalled() {
            // An answer shows that only one sector is at fault.
            drop(member.read(|io| two_copies::read(&**io, LABEL, Caching::Direct)));
        }
        is_late && member.disk.speaks_for_itself() || member.is_set_aside() && member.is_slow()
    }

    /// Whether a disk was set aside, and nothing else is known against it.
    pub(super) fn was_only_slow(&self, disk: DiskId) -> bool {
        self.state.read().attached.get(&disk).is_some_and(|member| member.is_only_slow())
    }

    /// A command has no thread that watches the disks, so one of those who wait does it.
    fn pause_and_look(&self) {
        let looker = self.looking_for_waiters.try_lock();
        self.host.sleep(LOOK_EVERY);
        if let Some(mut watcher) = looker.as_ref().and_then(|_| self.watcher.try_lock())
            && let Err(error) = self.watch_with(&mut watcher, Initiative::Routine)
        {
            log::debug!("{error}");
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn writes_wait_for_disks_that_left_together_and_for_the_last_to_return() {
        // Each step is the time, the disks that are gone, whether a quorum is left, and whether writes wait.
        let alone = [(0, 1, true, false), (9, 1, true, false)];
        let pair = [(0, 2, true, true), (7, 1, true, true), (8, 1, true, false), (9, 1, true, false)];
        let all = [(0, 6, false, false), (60, 2, true, true), (67, 1, true, true), (67, 0, true, false)];
        for steps in [&alone[..], &pair, &all] {
            let mut outage = Outage::None;
            for (seconds, lost, has_quorum, waits) in steps {
                let now = Duration::from_secs(*seconds);
                outage = outage.next(*lost, *has_quorum, now);
                assert_eq!(outage.holds_writes(now), *waits, "at {seconds} s of {steps:?}");
            }
        }
    }
}
