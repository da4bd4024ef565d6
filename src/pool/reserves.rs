//! The room on all the disks together: holding it for what was accepted, and choosing where a segment goes.

use std::collections::BTreeSet;
use std::sync::Arc;

use super::placement::choose;
use super::{Member, Need, Pool, Slot};
use crate::error::{Error, Result, at};

pub(crate) struct Reserves {
    pool: Arc<Pool>,
}

impl Reserves {
    pub(super) fn new(pool: Arc<Pool>) -> Reserves {
        Reserves { pool }
    }

    /// Holds space on every disk that has it. Fails unless that is enough for a segment and a commit.
    pub(crate) fn hold(&self, need: Need) -> Result<()> {
        let (disks, membership) = (self.pool.writers(), self.pool.membership());
        let start = |(slot, member): &(usize, Arc<Member>)| {
            let need = need.of(&membership.slots[*slot]);
            let (reserve, sharers) = (member.reserve.clone(), member.sharers(&disks));
            member.write_if_room(move |io| {
                let (against_shards, space) = reserve.hold(io, need, sharers)?;
                let against_commits = match against_shards {
                    Some(_) => {
                        reserve.hold(io, Need { meta_bytes: need.meta_bytes, ..Need::default() }, sharers)?.0
                    }
                    None => None,
                };
                Ok((against_shards, against_commits, space))
            })
        };
        let pending: Vec<_> = disks.iter().map(start).collect();
        let (mut roomy, mut full, mut stuck) = (0, None, None);
        for ((slot, member), pending) in disks.iter().zip(pending) {
            let Ok((against_shards, against_commits, space)) = member.written(pending) else { continue };
            member.note_space(space);
            if !membership.slots[*slot].holds_shards()
                && membership.slots[*slot].replica
                && against_shards.is_none()
            {
                member.reserve.forget_refusal();
            }
            roomy += usize::from(against_shards.is_none() && membership.slots[*slot].gets_shards());
            full = full.or(against_shards.map(|cause| Error::full(&member.path, &cause)));
            stuck = stuck.or(against_commits.map(|cause| Error::full(&member.path, &cause)));
        }
        let usable = disks
            .iter()
            .filter(|(slot, member)| !member.has_failed() && membership.slots[*slot].gets_shards());
        let enough = roomy >= usable.count().min(membership.code.shards());
        stuck.or(full.filter(|_| !enough)).map_or(Ok(()), Err)
    }

    /// Why new data is refused although the disks have free space, if it is. Does no I/O.
    pub(crate) fn shortage(&self) -> Option<String> {
        let (disks, membership) = (self.pool.writers(), self.pool.membership());
        let open: Vec<_> = disks.iter().filter(|(slot, _)| membership.slots[*slot].gets_shards()).collect();
        let cause = |member: &Member| Some(at(&member.path, &member.shortage(&disks)?));
        let causes: Vec<String> = open.iter().filter_map(|(_, member)| cause(member)).collect();
        (causes.len() > open.len().saturating_sub(membership.code.shards()))
            .then(|| format!("the pool takes no new data; {}", causes.join("; ")))
    }

    /// Gives back all but `need`. If that has no shards, none are expected either.
    pub(crate) fn release(&self, need: Need) {
        let (disks, membership) = (self.pool.writers(), self.pool.membership());
        let start = |(slot, member): &(usize, Arc<Member>)| {
            let (need, reserve) = (need.of(&membership.slots[*slot]), member.reserve.clone());
            member.write_if_room(move |io| reserve.shrink(io, need).and_then(|()| io.space()))
        };
        let pending: Vec<_> = disks.iter().map(start).collect();
        for ((_, member), pending) in disks.iter().zip(pending) {
            if let Ok(space) = member.written(pending) {
                member.note_space(space);
            }
        }
    }

    /// Asks each disk how much room it has now.
    pub(crate) fn measure(&self) {
        self.release(Need { shard_bytes: u64::MAX / 2, meta_bytes: u64::MAX / 2, ..Need::default() });
    }

    /// The bytes that each slot's disk could still take, its reserve included, as last seen.
    fn room(&self) -> Vec<(usize, u64)> {
        let disks = self.pool.writers();
        let room = |member: &Member| member.reserve.room_bytes(member.space(), member.sharers(&disks));
        disks.iter().map(|(slot, member)| (*slot, room(member))).collect()
    }

    /// The size of the smallest disk for shards, with shared space divided among its users.
    pub(crate) fn smallest_disk_bytes(&self) -> u64 {
        let (disks, membership) = (self.pool.writers(), self.pool.membership());
        let for_shards = disks.iter().filter(|(slot, _)| membership.slots[*slot].holds_shards());
        for_shards.map(|(_, member)| member.space().total_bytes / member.sharers(&disks)).min().unwrap_or(0)
    }

    /// The slots that may get new shards, with the room on each.
    pub(crate) fn open_slots(&self) -> Vec<(usize, u64)> {
        let membership = self.pool.membership();
        let mut room = self.room();
        room.retain(|(slot, _)| membership.slots.get(*slot).is_some_and(Slot::gets_shards));
        room
    }

    /// The same, if absent disks share a filesystem with the present ones where all of those do.
    pub(crate) fn open_slots_when_whole(&self) -> Vec<(usize, u64)> {
        let (mut open, present) = (self.open_slots(), self.pool.writers());
        let filesystems: BTreeSet<u64> =
            present.iter().map(|(_, member)| member.space().filesystem).collect();
        if present.len() > 1 && filesystems.len() == 1 {
            let all = self.pool.membership().occupied().count() as u64;
            open.iter_mut().for_each(|(_, room)| *room = *room / all * present.len() as u64);
        }
        open
    }

    /// The slots for a segment of `shards` shards, in order. Absent disks fill in only if they
    /// must. A disk with less than `floor_bytes` of room is the last to be chosen.
    pub(crate) fn place(&self, shards: usize, floor_bytes: u64) -> Vec<usize> {
        let mut open = self.open_slots();
        let after_refusal = |slot: usize| self.pool.writer(slot)?.reserve.room_after_refusal();
        open.iter_mut().for_each(|(slot, room)| *room = after_refusal(*slot).unwrap_or(*room));
        let mut slots: Vec<usize> = if open.len() > shards {
            let weights: Vec<u64> =
                open.iter().map(|(_, room)| room.saturating_sub(floor_bytes) + room / 1024).collect();
            let chosen = choose(&weights, shards, &mut fastrand::Rng::with_seed(self.pool.host.random()));
            chosen.into_iter().map(|at| open[at].0).collect()
        } else {
            open.iter().map(|(slot, _)| *slot).collect()
        };
        let membership = self.pool.membership();
        let mut others: Vec<_> =
            membership.data_slots().filter(|(number, _)| !slots.contains(number)).collect();
        others.sort_by_key(|(_, slot)| slot.draining);
        slots.extend(others.into_iter().map(|(number, _)| number).take(shards - slots.len()));
        slots.sort_unstable();
        slots
    }
}
