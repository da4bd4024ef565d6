//! Real space and inodes, held on each disk for what the pool has accepted but not yet written.
//!
//! A write that finds its disk full gives some of them back and tries again, so another program that
//! fills the disk cannot strand data that was accepted.

mod bytes;
mod inodes;

use std::io;

use parking_lot::Mutex;

use self::bytes::HeldBytes;
use self::inodes::HeldInodes;
use crate::disk::{Io, Space};
use crate::error::is_full;
use crate::pool::label::Slot;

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
    /// Whether a disk that is thought to hold enough is believed, and so need not wake.
    pub lets_sleep: bool,
}

impl Need {
    /// The part that falls to one slot.
    pub(super) fn of(self, slot: &Slot) -> Need {
        let meta_bytes = if slot.replica { self.meta_bytes } else { 0 };
        Need { meta_bytes, ..if slot.holds_shards() { self } else { Need::default() } }
    }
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
    pub(super) fn hold(&self, io: &Io, need: Need, sharers: u64) -> io::Result<(Option<String>, Space)> {
        let bytes = need.shard_bytes + need.meta_bytes;
        self.resize(|held| {
            let believed_bytes =
                held.bytes.known().filter(|held_bytes| need.lets_sleep && *held_bytes >= bytes);
            let (held_bytes, space) =
                (believed_bytes.map_or_else(|| held.bytes.measure(io), Ok)?, io.space()?);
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

    pub(super) fn shrink(&self, io: &Io, need: Need) -> io::Result<()> {
        let is_last = need.shard_bytes == 0;
        self.resize(|held| {
            held.bytes.shrink(io, need.shard_bytes + need.meta_bytes, is_last)?;
            if is_last { held.inodes.release(io) } else { Ok(()) }
        })
    }

    pub(super) fn forget_refusal(&self) {
        self.seen.lock().refusal = None;
    }

    fn lacks_inodes(&self, space: Space, sharers: u64) -> bool {
        lacks_inodes(space, sharers, self.seen.lock().held_inodes)
    }

    /// The bytes that its disk could still take, those that are held included.
    pub(super) fn room_bytes(&self, space: Space, sharers: u64) -> u64 {
        match self.lacks_inodes(space, sharers) {
            true => self.usable_bytes(),
            false => space.free_bytes / sharers + self.seen.lock().held_bytes,
        }
    }

    /// What its disk can be counted on for, if that has refused more.
    pub(super) fn room_after_refusal(&self) -> Option<u64> {
        let has_refused = self.seen.lock().refusal.is_some();
        has_refused.then(|| self.usable_bytes())
    }

    /// Why its disk takes no new data although it has free space, if that is so.
    pub(super) fn shortage(&self, space: Space, sharers: u64) -> Option<String> {
        if self.lacks_inodes(space, sharers) {
            return Some(NO_INODES.into());
        }
        self.seen.lock().refusal.as_ref().map(|cause| format!("it refused the last write: {cause}"))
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
