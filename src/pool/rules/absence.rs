//! Timing a disk's absence: when it is taken back, and when a spare takes its place.
//!
//! Times are readings of [`crate::disk::Host::now`].

use std::time::Duration;

/// A disk that has worked for this long starts with a clean record.
const GOOD_SPELL: Duration = Duration::from_secs(3600);
const LONGEST_PAUSE: Duration = Duration::from_secs(2048);
/// For a disk that was unplugged rather than faulty, and for any disk that the pool cannot write without.
const LONGEST_SHORT_PAUSE: Duration = Duration::from_secs(30);
/// After this many tries, a disk that fails where it stands counts as gone while it waits for the next.
const FAIR_TRIES: u32 = 6;
/// Disks that dropped out together come back one by one, as an enclosure starts them.
const GRACE_AFTER_OUTAGE: Duration = Duration::from_secs(60);

/// What a look shows of a slot's disk.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Presence {
    Working,
    /// It is there, and could be taken back.
    Waiting,
    /// Its path does not answer.
    Silent,
    /// Its path fails, or holds something else.
    Gone,
}

/// How the pool as a whole stands.
#[derive(Clone, Copy, Default)]
pub(in crate::pool) struct Outlook {
    pub now: Duration,
    /// Whether it lacks the disks to write.
    pub is_down: bool,
    /// When it last did.
    pub down_at: Option<Duration>,
    /// Whether one more failure would lose data.
    pub is_on_the_edge: bool,
}

impl Outlook {
    pub fn next(self, now: Duration, has_quorum: bool, is_on_the_edge: bool) -> Outlook {
        let down_at = if has_quorum { self.down_at } else { Some(now) };
        Outlook { now, is_down: !has_quorum, down_at, is_on_the_edge }
    }
}

#[derive(Default)]
pub(super) struct Absence {
    working_since: Option<Duration>,
    gone_since: Option<Duration>,
    looks_gone: u32,
    /// Whether it has been out of its place since it was last tried.
    has_left: bool,
    /// Whether it has worked since it was last tried, and has had few tries.
    deserves_a_try: bool,
    tries: u32,
    tried_at: Duration,
}

impl Absence {
    pub(super) fn note(&mut self, presence: Presence, now: Duration) {
        if presence == Presence::Working {
            if now - *self.working_since.get_or_insert(now) >= GOOD_SPELL {
                self.forgive();
            }
            (self.has_left, self.deserves_a_try) = (false, self.tries < FAIR_TRIES);
        } else {
            self.working_since = None;
            self.has_left |= presence == Presence::Gone;
        }
        let is_a_break = match presence {
            Presence::Working => true,
            Presence::Waiting => self.has_left || self.deserves_a_try,
            Presence::Silent | Presence::Gone => false,
        };
        (self.gone_since, self.looks_gone) = match is_a_break {
            true => (None, 0),
            false => (self.gone_since.or(Some(now)), self.looks_gone.saturating_add(1)),
        };
    }

    /// Forgets the disk's earlier failures.
    pub(super) fn forgive(&mut self) {
        self.tries = 0;
    }

    /// Whether it is tried at once while writes wait for it. One that fails at each write must not hold them for ever.
    pub(super) fn is_worth_waiting_for(&self) -> bool {
        self.tries < if self.has_left { 2 * FAIR_TRIES } else { FAIR_TRIES }
    }

    /// Each return costs an epoch and a look at every segment, so a disk that keeps failing gets ever fewer.
    pub(super) fn may_return(&self, outlook: Outlook) -> bool {
        let pause = Duration::from_secs((1 << self.tries.min(12)) / 2).min(LONGEST_PAUSE);
        let pause = match (self.has_left, outlook.is_down) {
            (true, true) => Duration::ZERO,
            (true, false) => Duration::from_secs(pause.as_secs() / 8).min(LONGEST_SHORT_PAUSE),
            (false, true) => pause.min(LONGEST_SHORT_PAUSE),
            (false, false) => pause,
        };
        outlook.now >= self.tried_at + pause
    }

    pub(super) fn note_try(&mut self, now: Duration) {
        (self.tries, self.tried_at) = (self.tries.saturating_add(1), now);
        self.note_hang();
    }

    /// From now on its being there is no break in its absence.
    pub(super) fn note_hang(&mut self) {
        (self.has_left, self.deserves_a_try) = (false, false);
    }

    /// One look is never enough, since it may be the first sight of a fault that several disks share.
    pub(super) fn calls_for_a_spare(&self, outlook: Outlook, spare_after: Option<Duration>) -> bool {
        let Some((since, spare_after)) = self.gone_since.zip(spare_after) else { return false };
        let is_recovering = outlook.down_at.is_some_and(|at| outlook.now < at + GRACE_AFTER_OUTAGE);
        let gone_for = outlook.now.saturating_sub(since.max(outlook.down_at.unwrap_or_default()));
        self.looks_gone > 1 && !is_recovering && (outlook.is_on_the_edge || gone_for >= spare_after)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const SPARE_AFTER: Option<Duration> = Some(Duration::from_secs(300));

    /// Looks once a second at a disk that shows `presence` unless it has just been taken back. Returns the seconds at
    /// which it was tried, and the first at which it called for a spare.
    fn run(
        absence: &mut Absence,
        seconds: std::ops::Range<u64>,
        presence: Presence,
    ) -> (Vec<u64>, Option<u64>) {
        let (mut tries, mut spare) = (Vec::new(), None);
        for second in seconds {
            let outlook = Outlook { now: Duration::from_secs(second), ..Outlook::default() };
            absence.note(presence, outlook.now);
            if presence == Presence::Waiting && absence.may_return(outlook) {
                absence.note_try(outlook.now);
                absence.note(Presence::Working, outlook.now);
                tries.push(second);
            }
            spare = spare.or(absence.calls_for_a_spare(outlook, SPARE_AFTER).then_some(second));
        }
        (tries, spare)
    }

    #[test]
    fn disk_that_fails_each_time_is_tried_ever_more_rarely_and_then_given_up() {
        let (tries, spare) = run(&mut Absence::default(), 0..1000, Presence::Waiting);
        assert_eq!(tries, [0, 1, 3, 7, 15, 31, 63, 127, 255, 511]);
        assert_eq!(spare, Some(512 + 300));
    }

    #[test]
    fn disk_that_drops_out_at_each_write_soon_holds_writes_no_longer() {
        let (mut absence, outlook) = (Absence::default(), Outlook::default());
        let is_tried = |_: &u32| {
            absence.note(Presence::Gone, outlook.now);
            let is_tried = absence.is_worth_waiting_for() || absence.may_return(outlook);
            absence.note_try(outlook.now);
            is_tried
        };
        assert_eq!((0..100).take_while(is_tried).count(), 12);
    }

    #[test]
    fn long_good_spell_clears_the_record() {
        for (spell, first_tries) in [(3000, vec![4000]), (3700, vec![4700, 4701, 4703, 4707])] {
            let mut absence = Absence::default();
            run(&mut absence, 0..1000, Presence::Waiting);
            run(&mut absence, 1000..1000 + spell, Presence::Working);
            assert_eq!(run(&mut absence, 1000 + spell..1010 + spell, Presence::Waiting).0, first_tries);
        }
    }
}
