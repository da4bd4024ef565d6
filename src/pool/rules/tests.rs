//! Tables for the rules, on a 4+2 pool with its metadata on the first three disks.

use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::Duration;

use super::Outlook;
use super::diagnosis::{self, Found, Sight};
use super::health::Initiative::{Requested, Routine};
use super::health::{Action, Observation, PathHealth, Refusal};
use super::roll::{Comeback, Consent, InHand, Roll};
use crate::code::CodeSpec;
use crate::disk::{Lock, Space};
use crate::pool::label::Standing::{Current, Rebuilding, Stale};
use crate::pool::label::{DiskId, Epoch, EpochMark, Features, Label, Membership, PoolId, Slot};

const POOL: PoolId = PoolId(1);
const EPOCH: Epoch = Epoch(5);

impl InHand for PathBuf {
    fn path(&self) -> &Path {
        self
    }

    fn mount_depth(&self) -> u8 {
        0
    }

    fn takes_writes(&self) -> bool {
        true
    }

    fn can_be_read(&self) -> bool {
        true
    }
}

fn id(slot: usize) -> DiskId {
    DiskId(slot as u64 + 1)
}

fn path(slot: usize) -> PathBuf {
    format!("/d{slot}").into()
}

fn without(gone: &[usize]) -> Roll<PathBuf> {
    let membership = Membership {
        history: vec![EpochMark { epoch: EPOCH, tag: 0 }],
        forks: Vec::new(),
        tolerance: 2,
        code: CodeSpec::new(4, 2),
        reshaping: false,
        rebalancing: false,
        segment_bytes: 1 << 20,
        features: Features::default(),
        compression: Default::default(),
        keyring: Default::default(),
        slots: (0..6)
            .map(|at| Slot { replica: at < 3, ..Slot::new(id(at), Current, &path(at), 0) })
            .collect(),
    };
    let mut roll = Roll::new(POOL, membership, &(0..6).map(path).collect::<Vec<_>>(), &[]);
    (0..6).filter(|slot| !gone.contains(slot)).for_each(|slot| roll.hold(id(slot), path(slot)));
    roll.confirm_epoch();
    roll
}

/// Says whether an epoch could begin.
fn begin_epoch(roll: &mut Roll<PathBuf>) -> bool {
    let mut new = Membership::clone(roll.membership());
    let has_quorum = roll.propose(&mut new, Consent::Quorum, || 0).is_ok();
    if has_quorum {
        new.begin_epoch(EpochMark { epoch: Epoch(new.epoch().0 + 1), tag: 0 });
        roll.enter_epoch(Arc::new(new));
        roll.confirm_epoch();
    }
    has_quorum
}

#[test]
fn epoch_marks_the_absent_disks_stale_unless_too_many_are() {
    for (gone, has_quorum) in [(&[0][..], true), (&[0, 1], true), (&[4, 5], true), (&[3, 4, 5], false)] {
        let mut roll = without(gone);
        assert!(!roll.is_settled());
        assert_eq!((begin_epoch(&mut roll), roll.is_settled()), (has_quorum, has_quorum), "{gone:?}");
        for (number, slot) in roll.membership().occupied() {
            let is_marked = has_quorum && gone.contains(&number);
            assert_eq!((slot.standing == Stale, slot.replica), (is_marked, number < 3 && !is_marked));
        }
    }
}

#[test]
fn disk_that_comes_back_stays_a_replica_only_if_no_epoch_passed_it_by() {
    let older = Some(Epoch(EPOCH.0 - 1));
    // Whether it missed an epoch, its label's promise and whether it was set aside whole; then its slot.
    for (missed, promised, is_whole, expected) in [
        (false, Some(EPOCH), false, (Rebuilding, true, false)),
        (false, older, false, (Stale, false, false)),
        (false, None, false, (Stale, false, true)),
        (true, Some(EPOCH), false, (Stale, false, false)),
        (true, Some(EPOCH), true, (Current, false, false)),
        (true, None, true, (Stale, false, true)),
    ] {
        let mut roll = without(&[0]);
        assert!(!missed || begin_epoch(&mut roll));
        roll.rejoin(0, Comeback { promised, is_whole, is_prompt: true });
        roll.hold(id(0), path(0));
        let slot = &roll.membership().slots[0];
        assert_eq!((slot.standing, slot.replica, slot.suspect), expected, "{missed} {promised:?} {is_whole}");
        assert!(!roll.is_settled());
    }
}

#[test]
fn writes_go_around_a_disk_only_while_they_are_waited_for_and_stay_redundant() {
    for (gone, has_writers, expected) in [(&[][..], true, true), (&[], false, false), (&[5], true, false)] {
        let mut roll = without(gone);
        if has_writers {
            roll.expect_writers();
        }
        assert_eq!(roll.can_spare(id(0)), expected, "{gone:?} {has_writers}");
    }
}

#[test]
fn what_is_at_a_members_path_decides_whether_it_is_failed_and_let_go() {
    let roll = without(&[]);
    let labelled = |pool, slot, both_copies| Sight::Labelled {
        label: Label {
            pool,
            disk: id(slot),
            promised: EPOCH,
            signature: Default::default(),
            membership: Membership::clone(roll.membership()),
        },
        both_copies,
    };
    // What is at d0 and its lock; then part of the cause, whether d0 is let go, and whether its label is checked.
    for (sight, lock, cause, detach, check_label) in [
        (labelled(POOL, 0, true), Lock::Busy, "", false, false),
        (labelled(POOL, 0, false), Lock::Busy, "", false, true),
        (labelled(POOL, 0, true), Lock::Acquired, "another directory", true, false),
        (labelled(POOL, 1, true), Lock::Acquired, "a copy of /d1", true, false),
        (labelled(POOL, 7, true), Lock::Acquired, "replaced or removed", true, false),
        (labelled(PoolId(2), 7, true), Lock::Unsupported, "another pool", true, false),
        (Sight::Unlabelled { pool: POOL, disk: id(0) }, Lock::Unsupported, "label is damaged", false, false),
        (Sight::Empty, Lock::Unsupported, "looks unmounted", true, false),
    ] {
        let found = Found { sight, space: Space::default(), mount_depth: 2, has_contents: true };
        let trouble = diagnosis::of_path(&roll, &path(0), Ok(&found));
        let verdict = diagnosis::of_member(id(0), false, Some(&found.sight), lock, trouble);
        assert_eq!((verdict.detach, verdict.check_label), (detach, check_label), "{verdict:?}");
        assert!(
            verdict.fail.as_ref().map_or(cause.is_empty(), |fail| !cause.is_empty() && fail.contains(cause))
        );
    }
}

#[test]
fn path_is_acted_on_when_its_observations_and_the_time_call_for_it() {
    use Action::{Adopt, Alert, Nothing, TakeBack};
    let blank = |total_bytes| Observation::Looked(Some(Space { total_bytes, ..Space::default() }));
    let lacks = |initiative, may_adopt| Observation::Lacks { is_silent: false, initiative, may_adopt };
    let back =
        |initiative, was_only_slow, is_outage| Observation::Returned { was_only_slow, initiative, is_outage };
    let refused = |seconds| {
        let at = Duration::from_secs(seconds);
        Observation::Refused(Refusal { cause: String::new(), space: Space::default(), at })
    };
    let emptied = vec![
        (0, blank(0), Nothing),
        (0, lacks(Routine, true), Nothing),
        (0, lacks(Requested, true), Adopt),
        (1, blank(0), Nothing),
        (1, lacks(Routine, false), Nothing),
        (1, lacks(Routine, true), Adopt),
        (2, Observation::Looked(None), Nothing),
        (2, lacks(Requested, true), Nothing),
    ];
    let too_small = vec![
        (0, blank(0), Nothing),
        (0, refused(0), Alert),
        (599, blank(0), Nothing),
        (599, lacks(Routine, true), Nothing),
        (600, lacks(Routine, true), Adopt),
        (600, refused(600), Nothing),
        (601, blank(1), Nothing),
        (601, lacks(Routine, true), Adopt),
    ];
    let keeps_failing = vec![
        (0, back(Routine, false, false), TakeBack),
        (0, Observation::Tried, Nothing),
        (0, back(Routine, false, false), Nothing),
        (0, back(Routine, true, false), TakeBack),
        (1, back(Routine, false, false), TakeBack),
        (1, Observation::Tried, Nothing),
        (2, back(Routine, false, false), Nothing),
        (2, back(Routine, false, true), TakeBack),
        (2, Observation::Tried, Nothing),
        (2, back(Requested, false, false), TakeBack),
        (2, Observation::Tried, Nothing),
        (9, back(Routine, false, false), Nothing),
        (9, Observation::PoolWentDown, Nothing),
        (9, back(Routine, false, false), TakeBack),
    ];
    let still_hung = vec![(0, back(Routine, false, false), TakeBack); 20];
    let mut holds_writes_up = vec![(0, Observation::Tried, Nothing); 5];
    holds_writes_up.extend([
        (0, back(Routine, false, true), TakeBack),
        (0, Observation::Tried, Nothing),
        (0, back(Routine, false, true), Nothing),
    ]);
    for table in [emptied, too_small, keeps_failing, still_hung, holds_writes_up] {
        let mut health = PathHealth::default();
        for (seconds, observation, action) in table {
            let outlook = Outlook { now: Duration::from_secs(seconds), ..Outlook::default() };
            assert_eq!(health.step(observation.clone(), outlook), action, "{observation:?} at {seconds} s");
        }
    }
}
