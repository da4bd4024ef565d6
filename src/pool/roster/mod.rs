//! The disks that are in hand, and the membership: what every other part asks before it does I/O.
//!
//! Nothing waits for a disk under the lock here.

mod report;
mod traffic;

use std::collections::BTreeMap;
use std::io;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::SeqCst};
use std::time::{Duration, Instant};

use parking_lot::{Mutex, RwLock};

pub(crate) use self::traffic::{DiskTraffic, PoolTraffic};
use super::member::{Counters, Member};
use super::probe::{self, Probe};
use super::rules::diagnosis;
use super::rules::roll::{Roll, Trouble};
use super::{Access, DiskId, Events, Features, Membership, PoolId, Settings, Slot};
use crate::crypto::Cipher;
use crate::disk::{Caching, Disk, Host, Queue, real_path};
use crate::error::{Error, Result};

type Members = Roll<Arc<Member>>;

pub(crate) struct Pool {
    pub id: PoolId,
    pub host: Arc<dyn Host>,
    pub access: Access,
    pub events: Events,
    /// `None` if the pool is not encrypted, or if it [is locked](Pool::is_locked).
    pub cipher: Option<Arc<Cipher>>,
    /// How long a disk may complete nothing before it has failed.
    pub(super) timeout: Duration,
    roll: Arc<RwLock<Members>>,
    counters: Mutex<BTreeMap<DiskId, Arc<Counters>>>,
    opened_at: Instant,
    changes: AtomicU64,
    replica_returns: AtomicU64,
}

/// Taken before metadata is written, to learn afterwards whether the write can be relied on.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) struct Attempt(u64);

/// Sets aside a disk that has been silent for this long, unless others were too, or it cannot be spared.
fn go_around(roll: &RwLock<Members>, member: &Member, silence: Duration) -> bool {
    let disks: Vec<Arc<Member>> = roll.read().all_held().cloned().collect();
    let mut others = disks.iter().filter(|other| other.id != member.id && !other.has_failed());
    if others.any(|other| other.disk.was_silent_within(silence)) {
        return false;
    }
    // Exclusive, so that two disks cannot each count on the other.
    let roll = roll.write();
    let is_in_hand = roll.held(member.id).is_some_and(|held| std::ptr::eq(&**held, member));
    let goes_around = is_in_hand && roll.can_spare(member.id);
    if goes_around {
        member.set_aside(roll.is_whole(member.id));
    }
    goes_around
}

/// For the parts of this layer.
impl Pool {
    pub(super) fn new(
        settings: &Settings,
        id: PoolId,
        membership: Membership,
        cipher: Option<Arc<Cipher>>,
    ) -> Pool {
        Pool {
            id,
            host: settings.host.clone(),
            access: settings.access,
            events: settings.events.clone(),
            cipher,
            timeout: settings.timeout,
            roll: Arc::new(RwLock::new(Roll::new(id, membership, &settings.disks, &settings.spares))),
            counters: Mutex::default(),
            opened_at: Instant::now(),
            changes: AtomicU64::new(0),
            replica_returns: AtomicU64::new(0),
        }
    }

    /// Asks the rules a question about one state of the pool.
    pub(super) fn ask<T>(&self, question: impl FnOnce(&Members) -> T) -> T {
        question(&self.roll.read())
    }

    /// Makes changes that everyone else sees together.
    pub(super) fn update<T>(&self, change: impl FnOnce(&mut Members) -> T) -> T {
        change(&mut self.roll.write())
    }

    /// A directory as a disk of this pool. It is not in hand yet.
    pub(super) fn new_member(&self, id: DiskId, path: &Path, probe: Probe) -> Arc<Member> {
        let (counters, roll) = (self.counters(id), Arc::downgrade(&self.roll));
        let disk =
            Disk::new(&self.host, probe.directory.clone(), self.timeout).counted_in(counters.traffic.clone());
        let goes_around = Box::new(move |member: &Member, silence| {
            roll.upgrade().is_some_and(|roll| go_around(&roll, member, silence))
        });
        Arc::new(Member::new(id, path, &probe, disk, counters, self.events.clone(), goes_around))
    }

    /// Every disk that is in hand, whatever its state.
    pub(super) fn members(&self) -> Vec<Arc<Member>> {
        self.ask(|roll| roll.all_held().cloned().collect())
    }

    pub(super) fn member(&self, disk: DiskId) -> Option<Arc<Member>> {
        self.ask(|roll| roll.held(disk).cloned())
    }

    /// Looks at a path, and waits for the answer until the timeout.
    pub(super) fn probe(&self, path: &Path) -> io::Result<Probe> {
        let (host, path) = (self.host.clone(), path.to_owned());
        let mut probe =
            self.new_queue().submit(move || probe::probe(&*host, &path, Caching::Cached)).wait()?;
        probe.check_signature(self.cipher.as_deref());
        Ok(probe)
    }

    /// Whether it is encrypted, and was opened without its key. Then only its disks can be described.
    pub(crate) fn is_locked(&self) -> bool {
        self.cipher.is_none() && self.membership().features.has(Features::ENCRYPTION)
    }

    /// A thread for the looks at one path, which may hang.
    pub(super) fn new_queue(&self) -> Queue {
        Queue::new(&self.host, 1, self.timeout)
    }

    pub(super) fn diagnose(&self, path: &Path, probe: &io::Result<Probe>) -> Trouble {
        self.ask(|roll| diagnosis::of_path(roll, path, probe::seen(probe)))
    }

    pub(super) fn is_blank(&self, probe: &Probe) -> bool {
        self.ask(|roll| diagnosis::is_blank(roll, &probe.found))
    }

    pub(super) fn member_in(&self, probe: &Probe) -> Option<(usize, DiskId)> {
        self.ask(|roll| diagnosis::member_in(roll, &probe.found))
    }

    /// Whether disks have left, and writes wait for them.
    pub(crate) fn is_waiting_for_disks(&self) -> bool {
        let now = self.host.now();
        self.update(|roll| roll.is_waiting_for_disks(now))
    }

    pub(super) fn note_change(&self) {
        self.changes.fetch_add(1, SeqCst);
    }

    pub(super) fn note_replica_return(&self) {
        self.replica_returns.fetch_add(1, SeqCst);
    }

    pub(super) fn check_access(&self) -> Result<()> {
        match self.access {
            Access::ReadWrite => Ok(()),
            _ => Err(Error::ReadOnly("the pool is mounted read-only; mount it without `-o ro` first".into())),
        }
    }
}

impl Pool {
    pub(crate) fn membership(&self) -> Arc<Membership> {
        self.ask(|roll| roll.membership().clone())
    }

    /// The disk with this id, if it can be read.
    pub(crate) fn reader(&self, disk: DiskId) -> Option<Arc<Member>> {
        self.ask(|roll| roll.held(disk).filter(|member| member.is_readable()).cloned())
    }

    /// The disk in this slot, if it takes part in writes.
    pub(crate) fn writer(&self, slot: usize) -> Option<Arc<Member>> {
        self.ask(|roll| roll.writer(slot).cloned())
    }

    /// Whether a slot's disk is gone or has failed, rather than offline or only slow.
    pub(crate) fn has_lost(&self, slot: usize) -> bool {
        self.ask(|roll| {
            let Slot { disk, offline, .. } = roll.membership().slots[slot];
            roll.writer(slot).is_none()
                && !offline
                && !roll.held(disk).is_some_and(|disk| disk.is_only_slow())
        })
    }

    /// Whether an absent disk's shards are to be rebuilt on the others. It keeps its slot.
    pub(crate) fn has_given_up_on(&self, slot: usize) -> bool {
        self.ask(|roll| roll.has_given_up_on(slot))
    }

    /// Whether a disk that is catching up is believed to lack only what it is recorded to have missed.
    pub(crate) fn lacks_only_what_it_missed(&self, slot: usize) -> bool {
        self.ask(|roll| roll.lacks_only_what_it_missed(slot))
    }

    /// Every disk that takes part in writes, with its slot. Slots are only ever added, so each is
    /// in any membership that is fetched afterwards.
    pub(crate) fn writers(&self) -> Vec<(usize, Arc<Member>)> {
        self.ask(|roll| {
            let slots = 0..roll.membership().slots.len();
            slots.filter_map(|slot| Some((slot, roll.writer(slot)?.clone()))).collect()
        })
    }

    /// The disks that a change of metadata must reach.
    pub(crate) fn replicas(&self) -> Vec<Arc<Member>> {
        self.ask(|roll| {
            let slots = roll.membership().occupied().filter(|(_, slot)| slot.replica);
            slots.filter_map(|(number, _)| roll.writer(number).cloned()).collect()
        })
    }

    /// The buckets that take part in writes.
    pub(crate) fn buckets(&self) -> Vec<Arc<Member>> {
        self.writers().into_iter().map(|(_, member)| member).filter(|member| member.is_bucket()).collect()
    }

    pub(crate) fn has_buckets(&self) -> bool {
        self.ask(|roll| roll.membership().buckets() > 0)
    }

    pub(crate) fn keeps_backup(&self) -> bool {
        self.ask(|roll| roll.membership().keeps_backup())
    }

    /// Whether a commit and a checkpoint reach none but metadata disks.
    pub(crate) fn has_metadata_apart(&self) -> bool {
        self.ask(|roll| roll.membership().data_slots().all(|(_, slot)| !slot.replica))
    }

    /// Every disk that can be read, former members included.
    pub(crate) fn readers(&self) -> Vec<Arc<Member>> {
        let mut disks = self.members();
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
        let membership = self.membership();
        membership.slot_of(member.id).is_some_and(|slot| membership.slots[slot].replica)
    }

    /// Counts an error in reading metadata, unless the disk never promised to have any.
    pub(crate) fn blame_replica(&self, member: &Member, error: &io::Error) {
        if self.is_replica(member) {
            member.note_read_error(error);
        }
    }

    pub(crate) fn check_writable(&self) -> Result<()> {
        self.check_access().and_then(|()| self.check_quorum())
    }

    /// Whether enough disks are working for writes to be safe.
    pub(crate) fn check_quorum(&self) -> Result<()> {
        self.ask(Roll::check_quorum)
    }

    /// Whether the disks in hand are sure to show the latest state.
    pub(crate) fn check_readable(&self) -> Result<()> {
        self.ask(Roll::check_readable)
    }

    /// How many slots for shards lack a working disk, and how many more have one that is still rebuilding.
    pub(crate) fn shortfall(&self) -> (usize, usize) {
        self.ask(Roll::shortfall)
    }

    /// Whether new segments get all their shards, and no disk is awaited that may have some of the old.
    pub(crate) fn stores_whole_segments(&self) -> bool {
        self.ask(|roll| {
            let is_fine = |(number, slot): (usize, &Slot)| {
                slot.draining || roll.writer(number).is_some() || roll.has_given_up_on(number)
            };
            roll.membership().data_slots().all(is_fine)
        })
    }

    /// Whether every disk for shards is working, apart from those that are leaving.
    pub(crate) fn has_every_staying_disk(&self) -> bool {
        self.ask(|roll| {
            roll.membership()
                .data_slots()
                .all(|(number, slot)| slot.draining || roll.writer(number).is_some())
        })
    }

    /// From now on applications may be waiting, so a disk that holds them up is set aside.
    pub(crate) fn expect_writers(&self) {
        self.update(Roll::expect_writers);
    }

    /// A number that differs once a disk has joined or left.
    pub(crate) fn changes(&self) -> u64 {
        self.changes.load(SeqCst)
    }

    /// How often a disk has come back and stayed a replica.
    pub(crate) fn replica_returns(&self) -> u64 {
        self.replica_returns.load(SeqCst)
    }

    pub(crate) fn attempt(&self) -> Attempt {
        Attempt(self.replica_returns())
    }

    pub(crate) fn counters(&self, disk: DiskId) -> Arc<Counters> {
        self.counters.lock().entry(disk).or_default().clone()
    }

    /// The paths that the pool file should list.
    pub(crate) fn paths(&self) -> Vec<PathBuf> {
        self.ask(Roll::paths)
    }

    /// The disk that each path stands for, in the pool file's order.
    pub(crate) fn disks(&self) -> Vec<(PathBuf, DiskId)> {
        self.ask(|roll| {
            let disk =
                |(path, slot): (PathBuf, Option<usize>)| Some((path, roll.membership().slots[slot?].disk));
            roll.layout().into_iter().filter_map(disk).collect()
        })
    }

    /// The slot that a path stands for, however it is spelt.
    pub(crate) fn slot_at(&self, path: &Path) -> Result<usize> {
        let layout = self.ask(Roll::layout);
        let by_name = layout.iter().find(|(site, _)| site == path);
        let real = by_name.is_none().then(|| real_path(path)).flatten();
        let row =
            by_name.or_else(|| layout.iter().find(|(site, _)| real.is_some() && real_path(site) == real));
        row.and_then(|(_, slot)| *slot).ok_or_else(|| {
            Error::Usage(format!("{}: not a disk of this pool; `pbfs status` lists them", path.display()))
        })
    }

    /// Lets go of every disk, and so of the locks.
    pub(crate) fn close(&self) {
        self.members().iter().for_each(|member| member.detach());
    }
}

impl Drop for Pool {
    fn drop(&mut self) {
        self.close();
    }
}
