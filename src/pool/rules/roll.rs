//! The state of a pool's disks, and each change that it can undergo.
//!
//! It is the membership as the labels have it or are about to, the disks that are in hand, and the paths at which
//! disks are looked for.

use std::collections::{BTreeMap, BTreeSet};
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::Duration;

use super::outage::Outage;
use super::quorum;
use crate::error::{Error, Result};
use crate::pool::disk_status::{DiskRole, DiskState};
use crate::pool::label::{DiskId, Epoch, Features, Membership, PoolId, Slot, Standing};

/// What the rules need to know of a disk that is in hand.
pub(in crate::pool) trait InHand {
    fn path(&self) -> &Path;
    fn mount_depth(&self) -> u8;
    fn takes_writes(&self) -> bool;
    fn can_be_read(&self) -> bool;
}

/// Why no working member is at a path, and how bad that is.
pub(in crate::pool) type Trouble = Option<(DiskState, String)>;

/// Whether a change needs a quorum of the membership that it replaces.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(in crate::pool) enum Consent {
    Quorum,
    /// The owner's word stands in for it, and the label records that the history may have forked.
    Owner,
}

/// What is known of a disk that has come back.
#[derive(Clone, Copy, Debug)]
pub(in crate::pool) struct Comeback {
    /// The highest epoch in its label, unless that is damaged.
    pub promised: Option<Epoch>,
    /// Whether all that it missed is recorded as wanting repair, as for a disk that was set aside.
    pub is_whole: bool,
    /// Whether it left too short a time ago to have been copied or repaired meanwhile.
    pub is_prompt: bool,
}

struct Site {
    path: PathBuf,
    trouble: Trouble,
}

pub(in crate::pool) struct Roll<D> {
    pub pool: PoolId,
    membership: Arc<Membership>,
    /// Whether some member may not have the membership in its label yet.
    interrupted: bool,
    outage: Outage,
    /// Whether applications may be waiting for writes.
    has_writers: bool,
    /// Every disk of this pool that is in hand, stale and replaced ones included.
    held: BTreeMap<DiskId, D>,
    /// The disks that have been gone for so long that their shards are rebuilt on the others.
    given_up: BTreeSet<DiskId>,
    /// The disks that had all their shards when they left, with the last epoch that each was in.
    left_whole: BTreeMap<DiskId, Epoch>,
    /// The paths to watch, in the pool file's order.
    sites: Vec<Site>,
    spares: Vec<PathBuf>,
}

/// Who is there.
impl<D: InHand> Roll<D> {
    pub fn new(pool: PoolId, membership: Membership, paths: &[PathBuf], spares: &[PathBuf]) -> Self {
        let mut roll = Roll {
            pool,
            membership: Arc::new(membership),
            interrupted: true,
            outage: Outage::None,
            has_writers: false,
            held: BTreeMap::new(),
            given_up: BTreeSet::new(),
            left_whole: BTreeMap::new(),
            sites: Vec::new(),
            spares: spares.to_vec(),
        };
        paths.iter().for_each(|path| roll.list(path, None));
        roll
    }

    pub fn membership(&self) -> &Arc<Membership> {
        &self.membership
    }

    pub fn held(&self, disk: DiskId) -> Option<&D> {
        self.held.get(&disk)
    }

    pub fn all_held(&self) -> impl Iterator<Item = &D> {
        self.held.values()
    }

    /// Whether a slot's disk is working. If it is stale, it rejoins with the next epoch.
    pub fn is_present(&self, slot: usize) -> bool {
        self.held(self.membership.slots[slot].disk).is_some_and(D::takes_writes)
    }

    /// Whether a slot lacks its disk against its owner's wish.
    pub fn is_awaited(&self, slot: usize) -> bool {
        !self.is_present(slot) && !self.membership.slots[slot].offline
    }

    /// The disk in a slot, if it takes part in writes.
    pub fn writer(&self, slot: usize) -> Option<&D> {
        let slot = self.membership.slots.get(slot).filter(|slot| slot.takes_writes())?;
        self.held(slot.disk).filter(|disk| disk.takes_writes())
    }

    pub fn check_readable(&self) -> Result<()> {
        quorum::check_readable(&self.membership, |slot| self.is_present(slot))
    }

    pub fn check_quorum(&self) -> Result<()> {
        quorum::check_writable(&self.membership, |slot| self.is_present(slot))
    }

    /// How many slots for shards lack a working disk, and how many more have one that is still rebuilding.
    pub fn shortfall(&self) -> (usize, usize) {
        let slots = || self.membership.data_slots();
        let absent = slots().filter(|(number, _)| self.writer(*number).is_none()).count();
        let is_behind = |(number, slot): &(usize, &Slot)| {
            slot.standing == Standing::Rebuilding && self.writer(*number).is_some()
        };
        (absent, slots().filter(is_behind).count())
    }

    /// Whether writes may go around a disk: if they are being waited for, and would still be redundant.
    pub fn can_spare(&self, disk: DiskId) -> bool {
        let others = |of: fn(&Slot) -> bool| {
            let slots = self.membership.occupied().filter(|(_, slot)| slot.disk != disk && of(slot));
            slots.filter(|(number, _)| self.writer(*number).is_some()).count()
        };
        let (working, tolerance) = (others(Slot::holds_shards), usize::from(self.membership.tolerance));
        let Some(slot) = self.membership.slot_of(disk).filter(|slot| self.writer(*slot).is_some()) else {
            return false;
        };
        let keeps_parity = self.membership.data_slots().count() - working < tolerance && working > tolerance;
        self.has_writers
            && (keeps_parity || !self.membership.slots[slot].holds_shards())
            && others(|slot| slot.replica) > 1
    }

    /// Whether a disk is believed to have every shard that it should.
    pub fn is_whole(&self, disk: DiskId) -> bool {
        let slot = self.membership.slot_of(disk).map(|slot| &self.membership.slots[slot]);
        slot.is_some_and(|slot| slot.standing == Standing::Current && !slot.suspect)
    }

    /// Whether a disk that is catching up is believed to lack only what it is recorded to have missed.
    pub fn lacks_only_what_it_missed(&self, slot: usize) -> bool {
        self.left_whole.contains_key(&self.membership.slots[slot].disk)
    }

    /// The slot for a replacement that names none. A disk that can still be read is the last to give up.
    pub fn slot_to_replace(&self) -> Option<usize> {
        let absent = self.membership.occupied().filter(|(number, _)| self.writer(*number).is_none());
        let rank = |slot: &Slot| {
            (self.held(slot.disk).is_some_and(D::can_be_read), slot.offline, !slot.holds_shards())
        };
        absent.min_by_key(|(_, slot)| rank(slot)).map(|(number, _)| number)
    }

    /// Has an absent disk's shards rebuilt on the others, if there are enough of them. Says whether that is news.
    pub fn give_up_on(&mut self, slot: usize) -> bool {
        let stays = |(number, slot): &(usize, &Slot)| !slot.draining && self.writer(*number).is_some();
        let is_news = self.membership.data_slots().filter(stays).count() >= self.membership.code.shards()
            && self.given_up.insert(self.membership.slots[slot].disk);
        if is_news {
            // It is owed its share again, even if it returns in a later mount.
            Arc::make_mut(&mut self.membership).rebalancing = true;
            self.interrupt();
        }
        is_news
    }

    pub fn has_given_up_on(&self, slot: usize) -> bool {
        self.membership.slots.get(slot).is_some_and(|slot| self.given_up.contains(&slot.disk))
    }

    pub fn expect_writers(&mut self) {
        self.has_writers = true;
    }

    pub fn hold(&mut self, id: DiskId, disk: D) {
        self.held.insert(id, disk);
    }

    /// Gives up the disks that have no slot, of those that `is_meant`.
    pub fn release_former(&mut self, is_meant: impl Fn(DiskId) -> bool) -> Vec<D> {
        let is_former =
            |disk: &DiskId, _: &mut D| is_meant(*disk) && self.membership.slot_of(*disk).is_none();
        self.held.extract_if(.., is_former).map(|(_, disk)| disk).collect()
    }
}

/// Where disks are looked for.
impl<D: InHand> Roll<D> {
    pub fn paths(&self) -> Vec<PathBuf> {
        self.sites.iter().map(|site| site.path.clone()).collect()
    }

    pub fn spares(&self) -> &[PathBuf] {
        &self.spares
    }

    /// Each path with the slot that it stands for, then the slots that no path is left for.
    pub fn layout(&self) -> Vec<(PathBuf, Option<usize>)> {
        let mut rows: Vec<(PathBuf, Option<usize>)> =
            self.sites.iter().map(|site| (site.path.clone(), None)).collect();
        let mut left: Vec<usize> = self.membership.occupied().map(|(number, _)| number).collect();
        let slots = &self.membership.slots;
        let is_at = |slot: usize, path: &Path| {
            self.held(slots[slot].disk).is_some_and(|disk| disk.path() == path && disk.can_be_read())
        };
        let was_at = |slot: usize, path: &Path| slots[slot].path() == path;
        for fits in [&is_at as &dyn Fn(usize, &Path) -> bool, &was_at, &|_, _| true] {
            for (path, slot) in rows.iter_mut().filter(|(_, slot)| slot.is_none()) {
                *slot = left.iter().position(|slot| fits(*slot, path)).map(|at| left.remove(at));
            }
        }
        rows.extend(left.into_iter().map(|slot| (slots[slot].path().to_owned(), Some(slot))));
        rows
    }

    pub fn slot_at(&self, path: &Path) -> Option<usize> {
        self.layout().into_iter().find(|(site, _)| site == path)?.1
    }

    pub fn path_of(&self, slot: usize) -> Option<PathBuf> {
        self.layout().into_iter().find(|row| row.1 == Some(slot)).map(|row| row.0)
    }

    /// The role of a row of the layout.
    pub fn role(&self, path: &Path, slot: Option<usize>) -> DiskRole {
        match slot.map(|slot| &self.membership.slots[slot]) {
            None => DiskRole::Stranger,
            Some(slot) if slot.draining => DiskRole::Leaving,
            Some(_) if self.line_of(path).is_none() => DiskRole::Unlisted,
            Some(slot) if slot.offline => DiskRole::Offline,
            Some(_) => DiskRole::Member,
        }
    }

    /// Whether an empty directory may take a slot unasked: it must sit on a mount as the old one did.
    pub fn may_adopt(&self, slot: usize, path: &Path, mount_depth: u8) -> bool {
        let slot = &self.membership.slots[slot];
        mount_depth == 0 || (slot.path() == path && mount_depth <= slot.mount_depth)
    }

    fn line_of(&self, path: &Path) -> Option<usize> {
        self.sites.iter().position(|site| site.path == path)
    }

    pub fn trouble(&self, path: &Path) -> Trouble {
        self.sites[self.line_of(path)?].trouble.clone()
    }

    pub fn set_trouble(&mut self, path: &Path, trouble: Trouble) {
        if let Some(line) = self.line_of(path) {
            self.sites[line].trouble = trouble;
        }
    }

    /// Gives a path a line in the pool file: its own, or that of `instead_of`, or a new one.
    pub fn list(&mut self, path: &Path, instead_of: Option<&Path>) {
        let site = Site { path: path.to_owned(), trouble: None };
        match self.line_of(path).or_else(|| self.line_of(instead_of?)) {
            Some(line) => self.sites[line] = site,
            None => self.sites.push(site),
        }
        self.spares.retain(|spare| spare != path);
    }

    pub fn unlist(&mut self, path: &Path) {
        self.sites.retain(|site| site.path != path);
    }
}

/// Epochs. What changes the membership between two of them leaves it unsettled, so that the next records it.
impl<D: InHand> Roll<D> {
    /// Whether the labels have the membership, and it marks every disk that has failed.
    pub fn is_settled(&self) -> bool {
        let writes = |(number, slot): (usize, &Slot)| !slot.takes_writes() || self.writer(number).is_some();
        !self.interrupted && self.membership.occupied().all(writes)
    }

    pub fn is_interrupted(&self) -> bool {
        self.interrupted
    }

    /// Has the labels written again.
    pub fn interrupt(&mut self) {
        self.interrupted = true;
    }

    /// Whether disks have just left together, and are being waited for.
    pub fn is_waiting_for_disks(&mut self, now: Duration) -> bool {
        let slots = || self.membership.occupied();
        let lost = || slots().filter(|(number, slot)| slot.takes_writes() && !self.is_present(*number));
        let replicas = slots().filter(|(number, slot)| slot.replica && self.is_present(*number)).count();
        let is_on_the_edge = self.shortfall().0 >= self.membership.tolerance.into();
        // A disk that never caught up gave no redundancy, and may be one that fails at every try.
        let ends_redundancy = lost().any(|(_, slot)| {
            slot.replica && replicas < 2
                || slot.holds_shards() && slot.standing == Standing::Current && is_on_the_edge
        });
        self.outage = self.outage.next(lost().count(), ends_redundancy, self.check_quorum().is_ok(), now);
        self.outage.holds_writes(ends_redundancy, now)
    }

    /// Fits an edited membership to the disks that are there, and returns those that take part in it.
    pub fn propose(
        &self,
        new: &mut Membership,
        consent: Consent,
        fork_tag: impl FnOnce() -> u64,
    ) -> Result<Vec<&D>> {
        let mut members = Vec::new();
        for slot in new.slots.iter_mut().filter(|slot| slot.standing != Standing::Vacant) {
            match self.held(slot.disk).filter(|disk| disk.takes_writes() && !slot.offline) {
                Some(disk) => {
                    if slot.standing == Standing::Stale {
                        slot.standing = Standing::Rebuilding;
                    }
                    slot.path = disk.path().as_os_str().as_bytes().to_vec();
                    slot.mount_depth = disk.mount_depth();
                    slot.replica &= !slot.is_bucket();
                    members.push((slot.disk, disk));
                }
                None => slot.standing = Standing::Stale,
            }
        }
        let check = |of: &Membership| {
            quorum::check_writable(of, |slot| members.iter().any(|(disk, _)| *disk == of.slots[slot].disk))
        };
        match check(&self.membership) {
            Err(Error::ReadOnly(_)) if consent == Consent::Owner => new.forks.push(fork_tag()),
            result => result?,
        }
        check(new)?;
        new.slots.iter_mut().for_each(|slot| slot.replica &= slot.takes_writes());
        if new.slots.iter().any(Slot::is_bucket) {
            new.features = new.features.with(Features::BUCKETS);
        }
        Ok(members.into_iter().map(|(_, disk)| disk).collect())
    }

    /// All its members have promised this membership, so the next mount may find it, and it is the one to build
    /// on. Nothing is acknowledged in it before [`Roll::confirm_epoch`].
    pub fn enter_epoch(&mut self, new: Arc<Membership>) {
        let left_whole = |(_, slot): (usize, &Slot)| {
            let (old, known) = (
                &self.membership.slots[self.membership.slot_of(slot.disk)?],
                self.left_whole.get(&slot.disk),
            );
            let was_whole = (self.is_whole(slot.disk) || known.is_some()) && !slot.offline;
            let epoch = if old.takes_writes() { self.membership.epoch() } else { *known? };
            (was_whole && slot.standing != Standing::Current).then_some((slot.disk, epoch))
        };
        self.left_whole = new.occupied().filter_map(left_whole).collect();
        (self.membership, self.interrupted, self.outage) = (new, true, Outage::None);
    }

    /// All its members hold the membership.
    pub fn confirm_epoch(&mut self) {
        self.interrupted = false;
    }

    fn amend(&mut self, slot: usize) -> &mut Slot {
        self.interrupted = true;
        &mut Arc::make_mut(&mut self.membership).slots[slot]
    }

    /// Records what a disk that has come back may lack. Says whether it is still a replica.
    pub fn rejoin(&mut self, slot: usize, Comeback { promised, is_whole, is_prompt }: Comeback) -> bool {
        let is_up_to_date = promised >= Some(self.membership.epoch());
        let disk = self.membership.slots[slot].disk;
        let last_epoch =
            self.left_whole.remove(&disk).or(self.is_whole(disk).then(|| self.membership.epoch()));
        let is_as_it_left = |last: &Epoch| {
            is_prompt
                && promised >= Some(*last)
                && (is_up_to_date || !self.membership.slots[slot].takes_writes())
        };
        self.left_whole.extend(last_epoch.filter(is_as_it_left).map(|epoch| (disk, epoch)));
        self.given_up.remove(&disk);
        let slot = self.amend(slot);
        // If too many disks left at once, no epoch could mark it, and nothing was acknowledged
        // without it. Its metadata is then as good as any, and may be the last.
        slot.replica &= slot.takes_writes() && is_up_to_date;
        slot.standing = match () {
            () if is_whole && promised.is_some() => Standing::Current,
            () if slot.replica => Standing::Rebuilding,
            () => Standing::Stale,
        };
        slot.suspect |= promised.is_none();
        slot.replica
    }

    /// Has a disk that lacks shards caught up like one that has been away. Says whether that is news.
    pub fn doubt(&mut self, disk: DiskId) -> bool {
        let is_current = |slot: &usize| self.membership.slots[*slot].standing == Standing::Current;
        let was_believed = self.left_whole.remove(&disk).is_some();
        let Some(slot) = self.membership.slot_of(disk).filter(is_current) else { return was_believed };
        self.amend(slot).standing = Standing::Rebuilding;
        true
    }

    /// Gives a slot's line in the pool file to `path`, and ends its time offline.
    pub fn expect_at(&mut self, slot: usize, path: &Path) {
        self.list(path, self.path_of(slot).as_deref());
        self.amend(slot).offline = false;
    }
}
