//! A disk's counts of errors and of traffic, and which errors raise an alert.
//!
//! Errors come in spells, which a quiet day ends. The first of a spell raises an alert, and so does each
//! doubling within it. So old errors cannot hide new ones, and a dying disk cannot flood.

use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::SeqCst};
use std::time::Duration;

use parking_lot::Mutex;
use rustix::time::{ClockId, clock_gettime};

use crate::disk::Traffic;

const QUIET_ENDS_SPELL: Duration = Duration::from_secs(24 * 60 * 60);

#[derive(Default)]
pub(crate) struct Counters {
    pub read_errors: AtomicU64,
    pub write_errors: AtomicU64,
    pub checksum_errors: AtomicU64,
    /// Neither stored nor cleared.
    pub traffic: Arc<Traffic>,
    /// Not stored, so each mount begins a new spell.
    spells: Mutex<[Spell; 2]>,
}

/// The errors that leave a disk in use. A failed write has an alert of its own.
#[derive(Clone, Copy)]
pub(super) enum Fault {
    Read,
    Checksum,
}

#[derive(Clone, Copy, Default)]
struct Spell {
    errors: u64,
    last_at: Duration,
}

/// A clock that nobody can set, and that counts the time for which the machine sleeps.
pub(super) fn since_boot() -> Duration {
    clock_gettime(ClockId::Boottime).try_into().unwrap_or_default()
}

impl Counters {
    /// Adds errors that happened at `now`. If they call for an alert, returns how many there are, in words.
    pub(super) fn add(&self, fault: Fault, more: u64, now: Duration) -> Option<String> {
        if more == 0 {
            return None;
        }
        let spell = &mut self.spells.lock()[fault as usize];
        let counter = match fault {
            Fault::Read => &self.read_errors,
            Fault::Checksum => &self.checksum_errors,
        };
        let total = counter.fetch_add(more, SeqCst).saturating_add(more);
        let before = if now.saturating_sub(spell.last_at) < QUIET_ENDS_SPELL { spell.errors } else { 0 };
        *spell = Spell { errors: before + more, last_at: now };
        (before.leading_zeros() != spell.errors.leading_zeros()).then(|| match spell.errors {
            recent if recent < total => format!("{recent} new, {total} so far"),
            _ => format!("{total} so far"),
        })
    }

    pub(crate) fn clear(&self) {
        let mut spells = self.spells.lock();
        *spells = Default::default();
        for counter in [&self.read_errors, &self.write_errors, &self.checksum_errors] {
            counter.store(0, SeqCst);
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const HOUR: Duration = Duration::from_secs(3600);

    #[test]
    fn first_error_after_a_quiet_day_alerts_however_many_came_before() {
        for fault in [Fault::Read, Fault::Checksum] {
            let counters = Counters::default();
            assert_eq!((0..600).filter_map(|_| counters.add(fault, 1, HOUR)).count(), 10);
            assert_eq!(counters.add(fault, 1, HOUR * 24), None);
            assert_eq!(counters.add(fault, 0, HOUR * 47), None);
            assert_eq!(counters.add(fault, 1, HOUR * 48).unwrap(), "1 new, 602 so far");
            assert_eq!(counters.add(fault, 1, HOUR * 48).unwrap(), "2 new, 603 so far");
            assert_eq!(counters.add(fault, 1, HOUR * 48), None);
        }
    }
}
