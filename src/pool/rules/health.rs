//! The health of one path, as a state machine: what a look showed and the time go in, and an action comes out.

use std::time::Duration;

use super::absence::{Absence, Outlook, Presence};
use crate::disk::Space;

/// Judging a replacement may take a look at every segment, so one that was refused is left alone for this long.
const ASK_AGAIN_AFTER: Duration = Duration::from_secs(600);

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Initiative {
    /// The periodic look, which takes no chances.
    Routine,
    /// The owner gave a command: waits for slow paths, takes disks back at once, and mends damaged labels.
    Requested,
}

/// Why a directory was not adopted.
#[derive(Clone, Debug)]
pub(in crate::pool) struct Refusal {
    pub cause: String,
    pub space: Space,
    pub at: Duration,
}

impl Refusal {
    /// Whether the same filesystem is still there, at the same size.
    pub fn is_about(&self, space: Space) -> bool {
        (self.space.filesystem, self.space.total_bytes) == (space.filesystem, space.total_bytes)
    }

    pub fn is_fresh(&self, now: Duration) -> bool {
        now < self.at + ASK_AGAIN_AFTER
    }
}

#[derive(Clone, Debug)]
pub(in crate::pool) enum Observation {
    /// A look has ended. If the directory is blank, this is its space.
    Looked(Option<Space>),
    /// Its member works.
    Works,
    /// The disk of a slot that lacks it is there.
    Returned {
        was_only_slow: bool,
        initiative: Initiative,
        is_outage: bool,
    },
    /// It had failed, and was let back in.
    Tried,
    /// It could not be let back in, since a call still hangs in it.
    StillHangs,
    /// No disk of the pool is there.
    Lacks {
        is_silent: bool,
        initiative: Initiative,
        /// Whether the directory would do for the path's slot, and an epoch now would give up on no other disk.
        may_adopt: bool,
    },
    /// The blank directory is too small.
    Refused(Refusal),
    Accepted,
    Adopted,
    /// The pool has lost its quorum. The cause is shared, and says nothing about any one disk.
    PoolWentDown,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(in crate::pool) enum Action {
    Nothing,
    TakeBack,
    Adopt,
    /// Tell the owner of the refusal.
    Alert,
}

#[derive(Default)]
pub(in crate::pool) struct PathHealth {
    looks_blank: u32,
    absence: Absence,
    refusal: Option<Refusal>,
}

impl PathHealth {
    pub fn step(&mut self, observation: Observation, outlook: Outlook) -> Action {
        let now = outlook.now;
        match observation {
            Observation::Looked(blank) => {
                self.looks_blank = blank.map_or(0, |_| self.looks_blank.saturating_add(1));
                self.refusal.take_if(|refusal| !blank.is_some_and(|space| refusal.is_about(space)));
            }
            Observation::Works => self.absence.note(Presence::Working, now),
            Observation::Returned { was_only_slow, initiative, is_outage } => {
                self.absence.note(Presence::Waiting, now);
                if was_only_slow {
                    return Action::TakeBack;
                }
                if initiative == Initiative::Requested
                    || is_outage && self.absence.is_worth_waiting_for()
                    || self.absence.may_return(outlook)
                {
                    return Action::TakeBack;
                }
            }
            Observation::StillHangs => self.absence.note_hang(),
            Observation::Tried => self.absence.note_try(now),
            Observation::Lacks { is_silent, initiative, may_adopt } => {
                self.absence.note(if is_silent { Presence::Silent } else { Presence::Gone }, now);
                let is_refused = self.refusal.as_ref().is_some_and(|refusal| refusal.is_fresh(now));
                let is_due = match initiative {
                    Initiative::Requested => self.looks_blank > 0,
                    // A directory that is still being emptied looks blank too, so wait for a second look.
                    Initiative::Routine => self.looks_blank > 1 && !is_refused,
                };
                if is_due && may_adopt {
                    return Action::Adopt;
                }
            }
            Observation::Refused(refusal) => {
                if self.refusal.replace(refusal).is_none() {
                    return Action::Alert;
                }
            }
            Observation::Accepted => self.refusal = None,
            Observation::Adopted => self.absence = Absence::default(),
            Observation::PoolWentDown => self.absence.forgive(),
        }
        Action::Nothing
    }

    pub fn looks_blank(&self) -> bool {
        self.looks_blank > 0
    }

    /// Why the blank directory that is there was not adopted.
    pub fn refusal(&self) -> Option<&str> {
        self.refusal.as_ref().map(|refusal| &*refusal.cause)
    }

    /// A disk that is leaving gets a spare only if nothing more may fail.
    pub fn calls_for_a_spare(
        &self,
        outlook: Outlook,
        spare_after: Option<Duration>,
        is_leaving: bool,
    ) -> bool {
        self.absence.calls_for_a_spare(outlook, spare_after) && (outlook.is_on_the_edge || !is_leaving)
    }
}
