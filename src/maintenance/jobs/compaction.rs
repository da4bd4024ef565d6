//! Compaction: which segments to rewrite, and when.
//!
//! Rewriting with a disk away would trade a whole segment for one that lacks shards, so it waits
//! until every disk is back, and files move to a copy only once that is sealed whole. Both rules give
//! way if a write would otherwise be refused.

use std::collections::BTreeSet;
use std::sync::Arc;

use crate::error::Result;
use crate::fs::Fs;
use crate::maintenance::chores::Chores;
use crate::maintenance::foundation::Foundation;
use crate::maintenance::mirrorer::Mirrorer;
use crate::maintenance::mover::Mover;
use crate::maintenance::scheduler::{Job, JobKind, Turn};
use crate::maintenance::shutdown::Shutdown;
use crate::maintenance::walker::Walker;
use crate::meta::{Meta, Read};
use crate::store::usage::live;
use crate::store::{Accounts, Committer, Geometry, SegmentId, Totals, ranks, repairs, segments};

/// How many segments are chosen at a time.
const MOST_VICTIMS: usize = 512;
/// Short segments are left alone until there are this many to merge.
const LEAST_TO_MERGE: usize = 8;
/// Other writers may take all the room that one makes, and it must not wait for ever.
const MOST_ATTEMPTS_AT_ROOM: u32 = 64;
const CLEARING_BATCHES_AT_FIRST: u32 = 16;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Urgency {
    /// Applications are busy and space is plenty. What they write may soon be dead too.
    Lax,
    Normal,
    /// Space is short.
    Pressing,
}

impl Urgency {
    /// The dead bytes above which compaction starts, and those at which it stops.
    fn bounds(self, totals: Totals, segment_bytes: u64) -> (u64, u64) {
        let live = totals.live_bytes;
        match self {
            Urgency::Lax => (live + 4 * segment_bytes, live / 2),
            Urgency::Normal => (live / 6 + (segment_bytes / 4).min(1 << 20), live / 10),
            Urgency::Pressing => (live / 32 + segment_bytes / 4, live / 64),
        }
    }
}

#[derive(Clone, Copy, Debug)]
struct Victim {
    id: SegmentId,
    live_bytes: u64,
    capacity_bytes: u64,
}

/// The emptiest segments until `free_bytes` are won, and the short ones if there are enough.
/// `emptiest` is in order. Sealing pads a segment by up to `unit_bytes`, so a smaller gain is none.
fn choose(emptiest: &[Victim], short: &[Victim], mut free_bytes: u64, unit_bytes: u64) -> Vec<Victim> {
    let mut chosen = Vec::new();
    for victim in emptiest {
        if free_bytes == 0 {
            break;
        }
        free_bytes = free_bytes.saturating_sub(victim.capacity_bytes - victim.live_bytes);
        chosen.push(*victim);
    }
    if chosen.iter().map(|victim| victim.capacity_bytes - victim.live_bytes).sum::<u64>() < unit_bytes {
        chosen.clear();
    }
    if short.len() >= LEAST_TO_MERGE {
        let more: Vec<_> =
            short.iter().filter(|short| chosen.iter().all(|other| other.id != short.id)).collect();
        chosen.extend(more);
    }
    chosen
}

pub(in crate::maintenance) struct Compaction {
    meta: Arc<Meta>,
    fs: Arc<Fs>,
    geometry: Arc<Geometry>,
    accounts: Arc<Accounts>,
    committer: Arc<Committer>,
    walker: Walker,
    shutdown: Shutdown,
    chores: Arc<Chores>,
    mover: Arc<Mover>,
    mirrorer: Arc<Mirrorer>,
}

impl Job for Compaction {
    const KIND: JobKind = JobKind::Compaction;
    type Order<'a> = Urgency;
    type Report = bool;

    /// One round. Says whether it made the pool smaller, so that another may too.
    fn run(&self, urgency: Urgency, turn: &Turn) -> Result<bool> {
        self.committer.check_writable()?;
        self.chores.tidy()?;
        if turn.proceed_with_whole_segments().is_err() {
            return Ok(false);
        }
        let before = self.accounts.totals()?;
        let (start, stop) = urgency.bounds(before, self.geometry.segment_bytes() as u64);
        let excess_bytes = if before.dead_bytes() > start { before.dead_bytes() - stop } else { 0 };
        // Dead bytes in the open segment can be freed only once it is sealed.
        let is_worth_waking = urgency == Urgency::Pressing || !self.geometry.lets_disks_sleep();
        if urgency != Urgency::Lax && is_worth_waking && self.accounts.open_dead_bytes()? > start {
            self.committer.seal_open(self.geometry.least_segment_bytes())?;
            self.chores.tidy()?;
        }
        let (emptiest, short) = self.survey(excess_bytes > 0)?;
        let short = if urgency == Urgency::Lax && short.len() < MOST_VICTIMS / 4 { &[] } else { &short[..] };
        let victims = choose(&emptiest, short, excess_bytes, self.geometry.least_segment_bytes() as u64);
        if victims.is_empty() {
            return Ok(false);
        }
        let (job, mut pace) = (turn.show(victims.iter().map(|v| v.live_bytes).sum()), turn.pace());
        self.mover.finish_moves(victims.iter().try_for_each(|victim| {
            self.mover.rewrite(victim.id, &|bytes| {
                job.advance(bytes);
                turn.proceed_with_whole_segments()
            })?;
            if urgency == Urgency::Pressing { Ok(()) } else { pace.give_way_minding(|| self.mover.review()) }
        }))?;
        self.chores.reclaim()?;
        Ok(self.accounts.totals()?.dead_bytes() < before.dead_bytes())
    }
}

impl Compaction {
    pub fn new(
        base: &Foundation,
        chores: &Arc<Chores>,
        mover: &Arc<Mover>,
        mirrorer: &Arc<Mirrorer>,
    ) -> Arc<Compaction> {
        Arc::new(Compaction {
            meta: base.meta.clone(),
            fs: base.fs.clone(),
            geometry: base.store.geometry.clone(),
            accounts: base.store.accounts.clone(),
            committer: base.store.committer.clone(),
            walker: base.walker.clone(),
            shutdown: base.shutdown.clone(),
            chores: chores.clone(),
            mover: mover.clone(),
            mirrorer: mirrorer.clone(),
        })
    }

    /// All of them, unless they are ranked. Some may be damaged, or have changed since.
    fn candidates(
        &self,
        short_bytes: u64,
        with_emptiest: bool,
    ) -> Result<Box<dyn Iterator<Item = Result<SegmentId>> + '_>> {
        Ok(
            match self.meta.read(|view| {
                ranks::best(
                    view,
                    short_bytes,
                    [2 * MOST_VICTIMS * usize::from(with_emptiest), 2 * MOST_VICTIMS],
                )
            })? {
                Some(best) => Box::new(BTreeSet::from_iter(best).into_iter().map(Ok)),
                None => Box::new(self.walker.walk(segments, SegmentId(0)).map(|found| Ok(found?.0))),
            },
        )
    }

    /// `None` for a segment that is gone, or cannot be read whole.
    fn weigh(&self, id: SegmentId) -> Result<Option<Victim>> {
        self.meta.read(|view| {
            let is_lost = view.get(&repairs().number(id.0))?.is_some_and(|repair| !repair.lost.is_empty());
            let Some(segment) = view.get(&segments().number(id.0))?.filter(|_| !is_lost) else {
                return Ok(None);
            };
            let capacity_bytes = (segment.capacity_bytes() as u64).max(1);
            let live_bytes = view.get(&live(id))?.map_or(0, |live| u64::from(live.bytes)).min(capacity_bytes);
            Ok(Some(Victim { id, live_bytes, capacity_bytes }))
        })
    }

    /// The emptiest segments in order, and the short ones.
    fn survey(&self, with_emptiest: bool) -> Result<(Vec<Victim>, Vec<Victim>)> {
        let (mut emptiest, mut short) = (Vec::new(), Vec::new());
        let keep_best = |victims: &mut Vec<Victim>| {
            victims.sort_by_key(|victim| victim.live_bytes * 4096 / victim.capacity_bytes);
            victims.truncate(MOST_VICTIMS);
        };
        let full_bytes = self.geometry.segment_bytes() as u64;
        for id in self.candidates(full_bytes / 4, with_emptiest)? {
            let Some(victim @ Victim { live_bytes, capacity_bytes, .. }) = self.weigh(id?)? else { continue };
            if live_bytes > 0 && capacity_bytes - live_bytes >= capacity_bytes / 32 {
                emptiest.push(victim);
            }
            if live_bytes > 0 && capacity_bytes < full_bytes / 4 && short.len() < MOST_VICTIMS {
                short.push(victim);
            }
            if emptiest.len() > 2 * MOST_VICTIMS {
                keep_best(&mut emptiest);
            }
        }
        keep_best(&mut emptiest);
        Ok((emptiest, short))
    }

    pub fn urgency(&self, busy: bool) -> Urgency {
        let totals = self.accounts.totals().unwrap_or_default();
        match self.accounts.unused_bytes().saturating_sub(self.accounts.kept_bytes()) {
            unused if unused < totals.stored_bytes / 8 + 2 * self.geometry.segment_bytes() as u64 => {
                Urgency::Pressing
            }
            unused if busy && unused > totals.stored_bytes => Urgency::Lax,
            _ => Urgency::Normal,
        }
    }

    /// Frees what it can for a change that was refused, and says whether that should be tried again. It runs at once,
    /// on the thread that made the change.
    ///
    /// Only trying tells whether it fits: what a change needs falls as the backlog does, even if the
    /// disks gain nothing, and other threads free and take space meanwhile.
    pub fn make_room(&self, attempt: u32) -> bool {
        let unit_bytes = self.geometry.least_segment_bytes() as u64;
        let work = || -> Result<bool> {
            if self.meta.has_full_metadata_disk() {
                // If no other disk has room either, what follows may make some.
                let _ = self.mirrorer.mirror_if_needed().inspect_err(|error| log::debug!("{error}"));
            }
            // Only as much of a deletion as this change needs, since all of it may take minutes.
            // If that fails, compaction may still make room.
            let batches = 0..CLEARING_BATCHES_AT_FIRST << attempt.min(16);
            let is_clearing = batches.take_while(|_| self.fs.clear_snapshots().unwrap_or(false)).count() > 0;
            match attempt {
                0 => {}
                // The open segment holds room in the metadata too, and its dead bytes are out of reach.
                1 => self.committer.seal_open(unit_bytes as usize)?,
                MOST_ATTEMPTS_AT_ROOM.. => return Ok(false),
                _ => {
                    let wanted_bytes = (self.geometry.segment_bytes() as u64).max(4 * unit_bytes);
                    let victims = choose(&self.survey(true)?.0, &[], wanted_bytes, 2 * unit_bytes);
                    // The background may have just taken the last of them, hence one more try.
                    if victims.is_empty() && attempt > 2 && !is_clearing {
                        return Ok(false);
                    }
                    for victim in victims {
                        self.mover.rewrite_at_once(victim.id, &|_| self.shutdown.proceed())?;
                    }
                }
            }
            self.mover.free_at_once().map(|()| true)
        };
        work()
            .inspect_err(|error| {
                log::debug!("no room could be made: {error}");
                self.mover.abandon();
            })
            .unwrap_or(false)
    }
}
