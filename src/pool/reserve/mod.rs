//! Real space and inodes, held on each disk for what the pool has accepted but not yet written.
//!
//! A write that finds its disk full gives some of them back and tries again, so another program that
//! fills the disk cannot strand data that was accepted.

mod bytes;
mod inodes;

use std::io;
use std::sync::Arc;

use parking_lot::Mutex;

use self::bytes::HeldBytes;
use self::inodes::HeldInodes;
use super::{Member, Pool};
use crate::disk::{Io, Space};
use crate::error::{Error, Result, at, is_full};

/// With fewer than this, free or held, a disk takes no new data. They are for compaction, repair, and a
/// new replica's files.
const LEAST_INODES: u64 = 32;

const NO_SPACE: &str = "no space left on this disk; delete files or make room on it";
pub(super) const NO_INODES: &str = "its filesystem has run out of inodes, as `df -i` shows; delete other files on it, or use a disk with more";

#[derive(Default)]
pub(super) struct Reserve {
    /// Taken only by the disk's own threads, and held across I/O.
    held: Mutex<Held>,
    /// Taken by anyone, and last.
    seen: Mutex<Seen>,
}

#[derive(Default)]
struct Held {
    bytes: HeldBytes,
    inodes: HeldInodes,
}

#[derive(Default)]
struct Seen {
    held_bytes: u64,
    held_inodes: u64,
    /// Why the disk refused what its filesystem's figures had room for, as under a quota. It stands
    /// until the disk next takes a write.
    refusal: Option<String>,
}

/// What the pool must be able to write, for one disk.
#[derive(Clone, Copy, Debug, Default)]
pub(crate) struct Need {
    /// On each disk that gets a shard.
    pub shard_bytes: u64,
    /// The files and directories that those bytes go into.
    pub shard_inodes: u64,
    /// On each replica.
    pub meta_bytes: u64,
    /// Must be free as well, but is not held: room for compaction and repair.
    pub headroom_bytes: u64,
}

impl Reserve {
    fn resize<T>(&self, resize: impl FnOnce(&mut Held) -> T) -> T {
        let mut held = self.held.lock();
        let result = resize(&mut held);
        let mut seen = self.seen.lock();
        (seen.held_bytes, seen.held_inodes) = (held.bytes.count, held.inodes.count);
        result
    }

    /// Frees part of the reserve, and says whether there was any.
    pub(super) fn spend(&self, io: &Io) -> bool {
        self.resize(|Held { bytes, inodes }| {
            inodes.are_the_last(io) && inodes.spend(io) || bytes.spend(io) || inodes.spend(io)
        })
    }

    /// Holds all of `need`, or says why it cannot.
    fn hold(&self, io: &Io, need: Need, sharers: u64) -> io::Result<(Option<String>, Space)> {
        let bytes = need.shard_bytes + need.meta_bytes;
        self.resize(|held| {
            let (held_bytes, space) = (held.bytes.measure(io)?, io.space()?);
            if space.free_bytes / sharers + held_bytes < bytes + need.headroom_bytes {
                return Ok((Some(NO_SPACE.into()), space));
            }
            let grows = held_bytes < bytes || held.inodes.count < need.shard_inodes;
            let refusal =
                match held.bytes.grow(io, bytes).and_then(|()| held.inodes.grow(io, need.shard_inodes)) {
                    Ok(()) => None,
                    Err(error) if is_full(&error) => Some(error.to_string()),
                    Err(error) => return Err(error),
                };
            let space = if grows { io.space()? } else { space };
            let is_new_data = need.shard_inodes > 0 && need.headroom_bytes > 0;
            let is_short = lacks_inodes(space, sharers, held.inodes.count);
            if is_short && need.shard_inodes > 0 && (is_new_data || refusal.is_some()) {
                return Ok((Some(NO_INODES.into()), space));
            }
            if is_new_data || refusal.is_some() {
                self.seen.lock().refusal.clone_from(&refusal);
            }
            Ok((refusal, space))
        })
    }

    fn shrink(&self, io: &Io, need: Need) -> io::Result<()> {
        let is_last = need.shard_bytes == 0;
        self.resize(|held| {
            held.bytes.shrink(io, need.shard_bytes + need.meta_bytes, is_last)?;
            if is_last { held.inodes.release(io) } else { Ok(()) }
        })
    }

    fn lacks_inodes(&self, space: Space, sharers: u64) -> bool {
        lacks_inodes(space, sharers, self.seen.lock().held_inodes)
    }

    /// What it holds for shards, which take inodes too.
    fn usable_bytes(&self) -> u64 {
        let seen = self.seen.lock();
        if seen.held_inodes > 0 { seen.held_bytes } else { 0 }
    }
}

pub(super) fn lacks_inodes(space: Space, sharers: u64, held: u64) -> bool {
    space.free_inodes.is_some_and(|free| (free / sharers).saturating_add(held) < LEAST_INODES)
}

/// Why a disk takes no new data although it has free space, if that is so.
pub(super) fn shortage(member: &Member, disks: &[(usize, Arc<Member>)]) -> Option<String> {
    if member.reserve.lacks_inodes(member.space(), sharers(member, disks)) {
        return Some(NO_INODES.into());
    }
    member.reserve.seen.lock().refusal.as_ref().map(|cause| format!("it refused the last write: {cause}"))
}

/// How many of the disks draw on the same space as `member`, itself included.
fn sharers(member: &Member, disks: &[(usize, Arc<Member>)]) -> u64 {
    let filesystem = member.space().filesystem;
    disks.iter().filter(|(_, other)| other.space().filesystem == filesystem).count().max(1) as u64
}

impl Pool {
    /// Holds space on every disk that has it. Fails unless that is enough for a segment and a commit.
    pub(crate) fn hold(&self, need: Need) -> Result<()> {
        let (disks, membership) = (self.writers(), self.membership());
        let start = |(slot, member): &(usize, Arc<Member>)| {
            let meta_bytes = if membership.slots[*slot].replica { need.meta_bytes } else { 0 };
            let (reserve, sharers) = (member.reserve.clone(), sharers(member, &disks));
            member.write_if_room(move |io| {
                let (against_shards, space) = reserve.hold(io, Need { meta_bytes, ..need }, sharers)?;
                let against_commits = match against_shards {
                    Some(_) => reserve.hold(io, Need { meta_bytes, ..Need::default() }, sharers)?.0,
                    None => None,
                };
                Ok((against_shards, against_commits, space))
            })
        };
        let pending: Vec<_> = disks.iter().map(start).collect();
        let (mut roomy, mut full, mut stuck) = (0, None, None);
        for ((slot, member), pending) in disks.iter().zip(pending) {
            let Ok((against_shards, against_commits, space)) = member.written(pending) else { continue };
            *member.space.lock() = space;
            roomy += usize::from(against_shards.is_none() && !membership.slots[*slot].draining);
            full = full.or(against_shards.map(|cause| Error::full(&member.path, &cause)));
            stuck = stuck.or(against_commits.map(|cause| Error::full(&member.path, &cause)));
        }
        let usable =
            disks.iter().filter(|(slot, member)| !member.has_failed() && !membership.slots[*slot].draining);
        let enough = roomy >= usable.count().min(membership.code.shards());
        stuck.or(full.filter(|_| !enough)).map_or(Ok(()), Err)
    }

    /// Why new data is refused although the disks have free space, if it is. Does no I/O.
    pub(crate) fn shortage(&self) -> Option<String> {
        let (disks, membership) = (self.writers(), self.membership());
        let open: Vec<_> = disks.iter().filter(|(slot, _)| !membership.slots[*slot].draining).collect();
        let cause = |member: &Member| Some(at(&member.path, &shortage(member, &disks)?));
        let causes: Vec<String> = open.iter().filter_map(|(_, member)| cause(member)).collect();
        (causes.len() > open.len().saturating_sub(membership.code.shards()))
            .then(|| format!("the pool takes no new data; {}", causes.join("; ")))
    }

    /// Gives back all but `need`. If that has no shards, none are expected either.
    pub(crate) fn release(&self, need: Need) {
        let (disks, membership) = (self.writers(), self.membership());
        let start = |(slot, member): &(usize, Arc<Member>)| {
            let meta_bytes = if membership.slots[*slot].replica { need.meta_bytes } else { 0 };
            let reserve = member.reserve.clone();
            member.write_if_room(move |io| {
                reserve.shrink(io, Need { meta_bytes, ..need }).and_then(|()| io.space())
            })
        };
        let pending: Vec<_> = disks.iter().map(start).collect();
        for ((_, member), pending) in disks.iter().zip(pending) {
            if let Ok(space) = member.written(pending) {
                *member.space.lock() = space;
            }
        }
    }

    /// Asks each disk how much room it has now.
    pub(crate) fn measure(&self) {
        self.release(Need { shard_bytes: u64::MAX, ..Need::default() });
    }

    /// The bytes that each slot's disk could still take, its reserve included, as last seen.
    pub(crate) fn room(&self) -> Vec<(usize, u64)> {
        let disks = self.writers();
        let room = |member: &Member| match (member.space(), sharers(member, &disks)) {
            (space, sharers) if member.reserve.lacks_inodes(space, sharers) => member.reserve.usable_bytes(),
            (space, sharers) => space.free_bytes / sharers + member.reserve.seen.lock().held_bytes,
        };
        disks.iter().map(|(slot, member)| (*slot, room(member))).collect()
    }

    /// What a slot's disk can be counted on for, if it has refused more.
    pub(super) fn room_after_refusal(&self, slot: usize) -> Option<u64> {
        let reserve = self.writer(slot)?.reserve.clone();
        let has_refused = reserve.seen.lock().refusal.is_some();
        has_refused.then(|| reserve.usable_bytes())
    }

    /// The size of the smallest disk, with shared space divided among its users.
    pub(crate) fn smallest_disk_bytes(&self) -> u64 {
        let disks = self.writers();
        disks
            .iter()
            .map(|(_, member)| member.space().total_bytes / sharers(member, &disks))
            .min()
            .unwrap_or(0)
    }
}
