//! The disks of a pool: who they are, which can be believed, and where new shards go.
//!
//! Invariants:
//! - A disk is known by its label. Paths only say where to look.
//! - Before a write is acknowledged, every disk that missed it is stale in a confirmed epoch
//!   ([`Pool::settle`]).
//! - A stale disk's shards may be read, since each block is checked. So may pages of its index, but its
//!   root and its journal are never believed.
//!
//! Lock order: `watcher`, `transition`, `state`. No I/O happens under `state`.

mod absence;
mod admit;
mod assemble;
mod create;
mod epoch;
mod event;
mod fit;
mod health;
mod label;
mod member;
mod online;
mod outage;
mod placement;
mod probe;
mod quorum;
mod reserve;
#[cfg(any(test, fuzzing))]
pub(crate) mod samples;
mod spares;
mod watch;

use std::collections::BTreeMap;
use std::path::PathBuf;
use std::sync::Arc;
use std::sync::atomic::AtomicU64;
use std::time::Duration;

use parking_lot::{Mutex, RwLock};

pub(crate) use assemble::identify;
pub(crate) use create::{check_geometry, check_new_disks};
pub(crate) use epoch::Attempt;
pub(crate) use event::{Event, Events, Kind};
pub(crate) use fit::size;
pub(crate) use health::{DiskRole, DiskState, DiskStatus};
pub(crate) use label::{DiskId, Epoch, Membership, PoolId, Slot, Standing};
pub(crate) use member::{Counters, Member, write_all, write_each};
pub(crate) use placement::capacity_bytes;
pub(crate) use probe::{META_DIR, SHARD_DIR};
pub(crate) use reserve::Need;
pub(crate) use spares::{SpareBoard, SpareState, SpareStatus};
pub(crate) use watch::Initiative;

use crate::disk::Host;
use crate::error::{Error, Result};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Access {
    ReadWrite,
    /// Changes nothing on any disk.
    ReadOnly,
    /// Read-only, and makes do with whatever is there, even if it may be out of date.
    Salvage,
}

#[derive(Clone)]
pub(crate) struct Settings {
    pub host: Arc<dyn Host>,
    pub disks: Vec<PathBuf>,
    pub spares: Vec<PathBuf>,
    /// How long a disk must be gone before a spare takes its place. `None` is never.
    pub spare_after: Option<Duration>,
    pub access: Access,
    /// How long a disk may complete nothing before it has failed.
    pub timeout: Duration,
    pub events: Events,
}

pub(crate) struct Pool {
    pub id: PoolId,
    pub host: Arc<dyn Host>,
    pub access: Access,
    pub events: Events,
    timeout: Duration,
    spare_after: Option<Duration>,
    state: Arc<RwLock<State>>,
    /// Held while labels are rewritten. Holds the highest epoch promised to any disk seen.
    transition: Mutex<Epoch>,
    watcher: Mutex<watch::Watcher>,
    looking_for_waiters: Mutex<()>,
    counters: Mutex<BTreeMap<DiskId, Arc<Counters>>>,
    /// Rises whenever a disk joins or leaves.
    changes: AtomicU64,
    /// Rises whenever a disk returns and keeps its copy of the metadata.
    replica_returns: AtomicU64,
}

struct State {
    membership: Arc<Membership>,
    /// Whether some member may not have the membership in its label yet.
    interrupted: bool,
    outage: outage::Outage,
    /// Whether applications may be waiting for writes.
    has_writers: bool,
    /// Every disk of this pool that is in hand, stale and replaced ones included.
    attached: BTreeMap<DiskId, Arc<Member>>,
    /// The paths to watch, in the pool file's order.
    sites: Vec<Site>,
    spares: Vec<PathBuf>,
}

#[derive(Clone)]
struct Site {
    path: PathBuf,
    /// Why no working member is here, and how bad that is.
    trouble: Option<(DiskState, String)>,
}

impl State {
    /// Whether a slot's disk is working. If it is stale, it rejoins with the next epoch.
    fn is_present(&self, slot: usize) -> bool {
        self.attached.get(&self.membership.slots[slot].disk).is_some_and(|member| !member.has_failed())
    }

    /// The disk in a slot, if it takes part in writes.
    fn writer(&self, slot: usize) -> Option<&Arc<Member>> {
        let slot = self.membership.slots.get(slot).filter(|slot| slot.takes_writes())?;
        self.attached.get(&slot.disk).filter(|member| !member.has_failed())
    }
}

impl Pool {
    pub(crate) fn membership(&self) -> Arc<Membership> {
        self.state.read().membership.clone()
    }

    /// The disk with this id, if it can be read.
    pub(crate) fn reader(&self, disk: DiskId) -> Option<Arc<Member>> {
        self.state.read().attached.get(&disk).filter(|member| member.is_readable()).cloned()
    }

    /// The disk in this slot, if it takes part in writes.
    pub(crate) fn writer(&self, slot: usize) -> Option<Arc<Member>> {
        self.state.read().writer(slot).cloned()
    }

    /// Every disk that takes part in writes, with its slot. Slots are only ever added, so each is
    /// in any membership that is fetched afterwards.
    pub(crate) fn writers(&self) -> Vec<(usize, Arc<Member>)> {
        let state = self.state.read();
        (0..state.membership.slots.len())
            .filter_map(|slot| Some((slot, state.writer(slot)?.clone())))
            .collect()
    }

    /// The disks that a change of metadata must reach.
    pub(crate) fn replicas(&self) -> Vec<Arc<Member>> {
        let state = self.state.read();
        let slots = state.membership.occupied().filter(|(_, slot)| slot.replica);
        slots.filter_map(|(number, _)| state.writer(number).cloned()).collect()
    }

    /// Every disk that can be read, former members included.
    pub(crate) fn readers(&self) -> Vec<Arc<Member>> {
        let mut disks: Vec<_> = self.state.read().attached.values().cloned().collect();
        disks.retain(|member| member.is_readable());
        disks
    }

    /// The disks whose root and journal are believed.
    pub(crate) fn readable_replicas(&self) -> Vec<Arc<Member>> {
        let mut disks = self.readers();
        disks.retain(|member| self.access == Access::Salvage || self.is_replica(member));
        disks
    }

    pub(crate) fn is_replica(&self, member: &Member) -> bool {
        let membership = &self.state.read().membership;
        membership.slot_of(member.id).is_some_and(|slot| membership.slots[slot].replica)
    }

    /// Counts an error in reading metadata, unless the disk never promised to have any.
    pub(crate) fn blame_replica(&self, member: &Member, error: &std::io::Error) {
        if self.is_replica(member) {
            member.note_read_error(error);
        }
    }

    pub(crate) fn check_writable(&self) -> Result<()> {
        self.check_access().and_then(|()| self.check_quorum())
    }

    /// Whether enough disks are working for writes to be safe.
    pub(crate) fn check_quorum(&self) -> Result<()> {
        let state = self.state.read();
        quorum::check_writable(&state.membership, |slot| state.is_present(slot))
    }

    /// Whether the disks in hand are sure to show the latest state.
    pub(crate) fn check_readable(&self) -> Result<()> {
        let state = self.state.read();
        quorum::check_readable(&state.membership, |slot| state.is_present(slot))
    }

    fn check_access(&self) -> Result<()> {
        match self.access {
            Access::ReadWrite => Ok(()),
            _ => Err(Error::ReadOnly("the pool is mounted read-only; mount it without `-o ro` first".into())),
        }
    }

    /// A number that differs once a disk has joined or left.
    pub(crate) fn changes(&self) -> u64 {
        self.changes.load(std::sync::atomic::Ordering::SeqCst)
    }

    pub(crate) fn counters(&self, disk: DiskId) -> Arc<Counters> {
        self.counters.lock().entry(disk).or_default().clone()
    }

    /// The paths that the pool file should list.
    pub(crate) fn paths(&self) -> Vec<PathBuf> {
        self.state.read().sites.iter().map(|site| site.path.clone()).collect()
    }

    /// The disk that each path stands for, in the pool file's order.
    pub(crate) fn disks(&self) -> Vec<(PathBuf, DiskId)> {
        let state = self.state.read();
        let disk = |(path, slot): (PathBuf, Option<usize>)| Some((path, state.membership.slots[slot?].disk));
        state.layout().into_iter().filter_map(disk).collect()
    }

    /// Lets go of every disk, and so of the locks.
    pub(crate) fn close(&self) {
        let members: Vec<_> = self.state.read().attached.values().cloned().collect();
        members.iter().for_each(|member| member.detach());
    }
}

impl Drop for Pool {
    fn drop(&mut self) {
        self.close();
    }
}
