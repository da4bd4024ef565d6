//! Real space held on each disk for what the pool has accepted but not yet written.
//!
//! The space is a file of allocated blocks. A write that finds its disk full shrinks that file and
//! tries again, so another program that fills the disk cannot strand data that was accepted.

use std::io;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::SeqCst};

use parking_lot::Mutex;

use super::probe::RESERVE;
use super::{Member, Pool};
use crate::disk::{Io, Space};
use crate::error::{Error, Result, is_full};

const LEAST_SPENT_BYTES: u64 = 1 << 20;

#[derive(Default)]
pub(super) struct Reserve {
    held_bytes: AtomicU64,
    /// Taken only by the disk's own threads.
    resizing: Mutex<()>,
}

/// What the pool must be able to write, for one disk.
#[derive(Clone, Copy, Debug, Default)]
pub(crate) struct Need {
    /// On each disk that gets a shard.
    pub shard_bytes: u64,
    /// On each replica.
    pub meta_bytes: u64,
    /// Must be free as well, but is not held: room for compaction and repair.
    pub headroom_bytes: u64,
}

impl Reserve {
    /// Frees part of the reserve, and says whether there was any.
    pub(super) fn spend(&self, io: &Io) -> bool {
        let _resizing = self.resizing.lock();
        let held = io.len(RESERVE).unwrap_or(0);
        let left = held.saturating_sub(LEAST_SPENT_BYTES.max(held / 4));
        self.held_bytes.store(left, SeqCst);
        held > 0 && io.set_len(RESERVE, left).is_ok()
    }

    /// Holds at least `bytes` if `spare_bytes` more stay free, and says whether it does.
    fn hold(&self, io: &Io, bytes: u64, spare_bytes: u64, sharers: u64) -> io::Result<(bool, Space)> {
        let _resizing = self.resizing.lock();
        let (held, space) = (io.len(RESERVE)?, io.space()?);
        self.held_bytes.store(held, SeqCst);
        if space.free_bytes / sharers + held < bytes + spare_bytes {
            return Ok((false, space));
        }
        if held >= bytes {
            return Ok((true, space));
        }
        match io.allocate(RESERVE, bytes) {
            Ok(()) => self.held_bytes.store(bytes, SeqCst),
            // The check above is all that such a filesystem allows.
            Err(error) if error.kind() == io::ErrorKind::Unsupported => {}
            Err(error) if is_full(&error) => return io.set_len(RESERVE, held).map(|()| (false, space)),
            Err(error) => return Err(error),
        }
        Ok((true, io.space()?))
    }

    fn shrink(&self, io: &Io, bytes: u64) -> io::Result<()> {
        let _resizing = self.resizing.lock();
        if io.len(RESERVE)? > bytes {
            self.held_bytes.store(bytes, SeqCst);
            io.set_len(RESERVE, bytes)?;
        }
        Ok(())
    }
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
                let (takes_shards, space) =
                    reserve.hold(io, meta_bytes + need.shard_bytes, need.headroom_bytes, sharers)?;
                let takes_commits = takes_shards || reserve.hold(io, meta_bytes, 0, sharers)?.0;
                Ok((takes_shards, takes_commits, space))
            })
        };
        let pending: Vec<_> = disks.iter().map(start).collect();
        let (mut roomy, mut full, mut stuck) = (0, None, None);
        for ((slot, member), pending) in disks.iter().zip(pending) {
            let Ok((takes_shards, takes_commits, space)) = member.written(pending) else { continue };
            *member.space.lock() = space;
            roomy += usize::from(takes_shards && !membership.slots[*slot].draining);
            full = full.or((!takes_shards).then_some(member));
            stuck = stuck.or((!takes_commits).then_some(member));
        }
        let usable =
            disks.iter().filter(|(slot, member)| !member.has_failed() && !membership.slots[*slot].draining);
        let enough = roomy >= usable.count().min(membership.code.shards());
        stuck.or(full.filter(|_| !enough)).map_or(Ok(()), |member| Err(Error::Full(member.path.clone())))
    }

    /// Gives back all but `need`.
    pub(crate) fn release(&self, need: Need) {
        let (disks, membership) = (self.writers(), self.membership());
        let start = |(slot, member): &(usize, Arc<Member>)| {
            let bytes = need.shard_bytes + if membership.slots[*slot].replica { need.meta_bytes } else { 0 };
            let reserve = member.reserve.clone();
            member.write_if_room(move |io| reserve.shrink(io, bytes).and_then(|()| io.space()))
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
        let room = |member: &Member| {
            member.space().free_bytes / sharers(member, &disks) + member.reserve.held_bytes.load(SeqCst)
        };
        disks.iter().map(|(slot, member)| (*slot, room(member))).collect()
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
