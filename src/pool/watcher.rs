//! Looking at each path again, and doing what the rules make of it: a disk has gone, has returned, or was swapped.
//!
//! Only a directory that is empty, or that carries this pool's marker, is ever written to.

use std::collections::BTreeMap;
use std::io;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::sync::atomic::Ordering::SeqCst;
use std::time::Duration;

use parking_lot::{Mutex, MutexGuard};

use super::labeller::Labeller;
use super::probe::{self, DEEP_LOOK_EVERY, LABEL, Probe};
use super::rules::health::{Action, Observation, PathHealth, Refusal};
use super::rules::roll::Consent;
use super::rules::{Outlook, diagnosis};
use super::spares::{Judge, SpareBoard, Spares};
use super::vigil::{Sighting, Vigil};
use super::{Access, DiskRole, DiskState, Duty, Initiative, Joiner, Kind, Member, Pool, PoolId, Slot};
use crate::crypto::Cipher;
use crate::disk::{Caching, Host, Lock, Space, two_copies};
use crate::error::Result;

/// A slower path is left to answer by the next look.
const PATIENCE: Duration = Duration::from_millis(200);
/// While disks are being waited for.
const LOOK_EVERY: Duration = Duration::from_millis(500);
/// They take 15 seconds, which outlasts the reset of an enclosure.
const LOOKS_FOR_QUORUM: u32 = 30;
/// How long opening a pool waits for a spare to answer.
const FIRST_LOOK_AT_SPARES: Duration = Duration::from_secs(2);

/// A disk that was used this recently is awake, and gets real looks.
const AWAKE_FOR: Duration = Duration::from_secs(5);

type Look = io::Result<(Probe, Lock)>;

pub(crate) struct Watcher {
    pool: Arc<Pool>,
    lookout: Mutex<Lookout>,
    /// Held by the one waiter who looks for all of them.
    looking_for_waiters: Mutex<()>,
}

/// What one look after another has shown. Whoever holds it keeps any other look from acting.
pub(super) struct Lookout {
    pool: Arc<Pool>,
    labeller: Arc<Labeller>,
    joiner: Arc<Joiner>,
    spare_after: Option<Duration>,
    pub spares: Spares,
    pub judge: Judge,
    outlook: Outlook,
    next_deep_look: Option<Duration>,
    paths: BTreeMap<PathBuf, Watch>,
}

struct Watch {
    vigil: Vigil,
    /// How many requests its member had made, or for a bucket how many had failed, and when that last changed.
    used: (u64, Duration),
    /// The epoch in which the pending look began. What it saw is void in any other.
    began_in: u64,
    health: PathHealth,
}

impl Watch {
    /// A look at a bucket costs money, so one that works gets it only after an error.
    fn wants_real_look(&mut self, member: Option<Arc<Member>>, now: Duration) -> bool {
        if let Some(bucket) = member.as_ref().filter(|member| member.is_bucket()) {
            let errors = bucket.counters.read_errors.load(SeqCst);
            return std::mem::replace(&mut self.used.0, errors) != errors;
        }
        let requests = member.filter(|member| !member.is_slow()).map(|member| member.disk.requests());
        if requests != Some(self.used.0) {
            self.used = (requests.unwrap_or(0), now);
        }
        now < self.used.1 + AWAKE_FOR
    }
}

impl Watcher {
    pub(super) fn new(
        pool: Arc<Pool>,
        labeller: Arc<Labeller>,
        joiner: Arc<Joiner>,
        spare_after: Option<Duration>,
    ) -> Watcher {
        let lookout = Lookout {
            spares: Spares::new(pool.clone(), joiner.clone()),
            pool: pool.clone(),
            labeller,
            joiner,
            spare_after,
            judge: Box::new(|_, _| Ok(())),
            outlook: Outlook::default(),
            next_deep_look: None,
            paths: BTreeMap::new(),
        };
        Watcher { pool, lookout: Mutex::new(lookout), looking_for_waiters: Mutex::default() }
    }

    /// Looks at every path once, and acts on what is there.
    pub(crate) fn watch(&self, initiative: Initiative) -> Result<()> {
        self.lookout.lock().watch(initiative)
    }

    /// A look before a command, which goes on whatever comes of it.
    pub(crate) fn look_on_request(&self) {
        let _ = self.watch(Initiative::Requested).inspect_err(|error| log::debug!("{error}"));
    }

    /// Only the layers above know what a slot holds, so they are asked whether a replacement is large enough.
    pub(crate) fn judge_replacements_with(&self, judge: Judge) {
        self.lookout.lock().judge = judge;
    }

    pub(crate) fn spare_board(&self) -> SpareBoard {
        self.lookout.lock().spares.board()
    }

    /// The first look at the spares, which raises no events.
    pub(crate) fn look_at_spares(&self) {
        self.lookout.lock().spares.review(FIRST_LOOK_AT_SPARES);
    }

    /// For a command that changes the disks.
    pub(super) fn pause(&self) -> MutexGuard<'_, Lookout> {
        self.lookout.lock()
    }

    /// Waits while disks that left together have time to return.
    pub(super) fn wait_for_disks(&self) {
        while self.pool.is_waiting_for_disks() {
            self.sleep_and_look();
        }
    }

    /// Waits until each disk that has fallen silent answers again, or has failed. For work that should leave none out.
    pub(crate) fn wait_for_slow_disks(&self, proceed: &dyn Fn() -> Result<()>) -> Result<()> {
        let is_awaited = |member: &Arc<Member>| {
            self.pool.membership().slot_of(member.id).is_some()
                && member.failure().is_none()
                && (member.is_set_aside() || member.disk.is_stalled())
        };
        while self.pool.members().iter().any(is_awaited) {
            proceed()?;
            self.sleep_and_look();
        }
        Ok(())
    }

    /// Waits some seconds for the disks that writes need, and says whether they are there.
    pub(crate) fn wait_for_quorum(&self) -> bool {
        for _ in (0..LOOKS_FOR_QUORUM).take_while(|_| self.pool.check_quorum().is_err()) {
            self.sleep_and_look();
        }
        self.pool.check_quorum().is_ok()
    }

    /// A command has no thread that watches the disks, so one of those who wait does it.
    fn sleep_and_look(&self) {
        let looker = self.looking_for_waiters.try_lock();
        self.pool.host.sleep(LOOK_EVERY);
        if let Some(mut lookout) = looker.as_ref().and_then(|_| self.lookout.try_lock())
            && let Err(error) = lookout.watch(Initiative::Routine)
        {
            log::debug!("{error}");
        }
    }
}

impl Lookout {
    fn watch(&mut self, initiative: Initiative) -> Result<()> {
        let mut vacancies = Vec::new();
        for (path, look) in self.look_at_paths(initiative) {
            let lock = look.as_ref().map_or(Lock::Unsupported, |(_, lock)| *lock);
            let seen = look.map(|(probe, _)| probe);
            let blank = seen.as_ref().ok().filter(|probe| self.pool.is_blank(probe));
            self.observe(&path, Observation::Looked(blank.map(|probe| probe.found.space)));
            if self.has_working_member(&path, &seen, lock) {
                self.outlook.now = self.pool.host.now();
                self.observe(&path, Observation::Works);
            } else {
                vacancies.push((path, seen));
            }
        }
        // If this fails, so does the one below, unless a disk returns.
        let _ = self.labeller.try_to_settle();
        self.update_outlook();
        let mut result = Ok(());
        let vacant: Vec<PathBuf> = vacancies.iter().map(|(path, _)| path.clone()).collect();
        for (path, seen) in vacancies {
            result = result.and(self.fill_vacancy(&path, seen, initiative));
        }
        let settled = self.labeller.try_to_settle();
        if initiative == Initiative::Requested {
            self.spares.doubt();
        }
        self.spares.review(PATIENCE);
        // Only now, when every disk that has returned is back in its place.
        for path in &vacant {
            result = result.and(self.use_spare_if_due(path));
        }
        if initiative == Initiative::Routine {
            self.spares.announce();
        }
        result.and(settled)
    }

    fn observe(&mut self, path: &Path, observation: Observation) -> Action {
        let watch = self.paths.get_mut(path).expect("each path that was looked at is watched");
        watch.health.step(observation, self.outlook)
    }

    fn update_outlook(&mut self) {
        let (pool, was_down) = (&self.pool, self.outlook.is_down);
        let (now, has_quorum, (absent, behind)) =
            (pool.host.now(), pool.check_quorum().is_ok(), pool.shortfall());
        self.outlook =
            self.outlook.next(now, has_quorum, absent + behind >= pool.membership().tolerance.into());
        for watch in self.paths.values_mut().filter(|_| self.outlook.is_down && !was_down) {
            watch.health.step(Observation::PoolWentDown, self.outlook);
        }
    }

    /// What is at each path that answers.
    fn look_at_paths(&mut self, initiative: Initiative) -> Vec<(PathBuf, Look)> {
        let (pool, is_requested, now) =
            (&*self.pool, initiative == Initiative::Requested, self.pool.host.now());
        let is_deep = is_requested || now >= *self.next_deep_look.get_or_insert(now + DEEP_LOOK_EVERY);
        if is_deep {
            self.next_deep_look = Some(now + DEEP_LOOK_EVERY);
        }
        let mut paths = pool.paths();
        // A look holds the directory open for a moment, which would make its `umount` fail.
        pool.ask(|roll| {
            let offline =
                roll.layout().into_iter().filter(|(path, slot)| roll.role(path, *slot) == DiskRole::Offline);
            offline.for_each(|(offline, _)| paths.retain(|path| *path != offline));
        });
        self.paths.retain(|path, _| paths.contains(path));
        for path in &paths {
            let new = || Watch {
                vigil: Vigil::new(pool),
                used: (0, now),
                began_in: 0,
                health: PathHealth::default(),
            };
            let watch = self.paths.entry(path.clone()).or_insert_with(new);
            if watch.vigil.is_idle() || is_requested && watch.vigil.is_done() {
                if watch.wants_real_look(working_at(pool, path), now) || is_requested {
                    watch.vigil.doubt();
                }
                let id = pool.id;
                watch.began_in = pool.changes();
                let cipher = pool.cipher.clone();
                watch
                    .vigil
                    .begin(pool, path, move |host, path| look(host, path, id, cipher.as_deref(), is_deep));
            }
        }
        let mut found = Vec::new();
        for (path, watch) in &mut self.paths {
            // The look may be waiting behind the work of other programs, with none of ours to show progress.
            let look_at_device = || {
                pool.members()
                    .iter()
                    .filter(|member| member.path == *path)
                    .for_each(|member| member.disk.look_at_device())
            };
            let is_late = !watch.vigil.is_done_within(PATIENCE);
            if is_late {
                look_at_device();
            }
            let seen = match if is_requested || !is_late { watch.vigil.finish() } else { None } {
                Some(Sighting::Looked(seen)) => seen.inspect_err(|_| look_at_device()),
                Some(Sighting::Unchanged(space)) => {
                    if let Some(member) = working_at(pool, path) {
                        member.note_space(Space { filesystem: member.space().filesystem, ..space });
                        watch.health.step(Observation::Works, Outlook { now, ..self.outlook });
                    }
                    continue;
                }
                None if watch.vigil.queue.has_hung() => {
                    Err(io::Error::new(io::ErrorKind::TimedOut, "it does not answer"))
                }
                None => continue,
            };
            if watch.began_in == pool.changes() || seen.is_err() || is_requested {
                found.push((path.clone(), seen));
            } else {
                watch.vigil.doubt();
            }
        }
        found
    }

    /// Checks the disk that is in hand at a path.
    fn has_working_member(&self, path: &Path, seen: &io::Result<Probe>, lock: Lock) -> bool {
        let trouble = match self.paths[path].health.refusal() {
            Some(cause) => Some((DiskState::Missing, cause.to_owned())),
            None => self.pool.diagnose(path, seen),
        };
        self.pool.update(|roll| roll.set_trouble(path, trouble.clone()));
        let here =
            self.pool.members().into_iter().find(|member| member.path == path && !member.is_detached());
        let Some(member) = here else { return false };
        if self.bear_with(&member, has_timed_out(seen) && !self.paths[path].vigil.queue.is_overdue()) {
            return true;
        }
        let found = probe::seen(seen).ok();
        let sight = found.map(|found| &found.sight);
        let verdict = diagnosis::of_member(member.id, member.disk.has_hung(), sight, lock, trouble);
        verdict.fail.into_iter().for_each(|cause| member.fail(cause));
        if verdict.detach {
            member.detach();
        }
        let Some(found) = found.filter(|_| !member.has_failed()) else { return false };
        member.note_space(found.space);
        drop(member.read(|io| {
            io.close_files();
            Ok(())
        }));
        if verdict.check_label {
            self.labeller.check_label(&member);
        }
        true
    }

    /// Says whether a disk that is slow to answer is to be left as it is for now. `is_late` if a look at its
    /// path has timed out, which may only be waiting behind the disk's other work.
    fn bear_with(&self, member: &Member, is_late: bool) -> bool {
        if member.failure().is_some() || member.disk.has_hung() {
            return false;
        }
        if member.disk.is_silent() && self.pool.check_access().is_ok() {
            self.pool.update(|roll| member.set_aside(roll.is_whole(member.id)));
        }
        if member.disk.is_stalled() {
            // An answer shows that only one sector is at fault.
            drop(member.read(|io| two_copies::read(&**io, LABEL, Caching::Direct)));
        }
        is_late && member.disk.speaks_for_itself() || member.is_set_aside() && member.is_slow()
    }

    /// The slot that a path stands for, if it lacks its disk against its owner's wish.
    fn vacant_slot_at(&self, path: &Path) -> Option<usize> {
        self.pool.ask(|roll| roll.slot_at(path).filter(|slot| roll.is_awaited(*slot)))
    }

    fn fill_vacancy(&mut self, path: &Path, seen: io::Result<Probe>, initiative: Initiative) -> Result<()> {
        let (pool, is_outage) = (self.pool.clone(), self.pool.is_waiting_for_disks());
        let may_be_taken_back = |probe: &&Probe| match probe.found.sight.label() {
            Some(_) => pool.diagnose(path, &seen).is_none(),
            None => initiative == Initiative::Requested,
        };
        let found = seen.as_ref().ok().filter(may_be_taken_back).and_then(|probe| pool.member_in(probe));
        if let Some((slot, disk)) = found.filter(|(slot, _)| pool.ask(|roll| roll.is_awaited(*slot))) {
            drop(seen);
            let was_only_slow = pool.member(disk).is_some_and(|member| member.is_only_slow());
            if self.observe(path, Observation::Returned { was_only_slow, initiative, is_outage })
                != Action::TakeBack
            {
                return Ok(());
            }
            let taken = self.joiner.take_back(path, disk);
            if !was_only_slow {
                let has_hung = matches!(taken, Ok(false));
                self.observe(path, if has_hung { Observation::StillHangs } else { Observation::Tried });
            }
            if pool.ask(|roll| roll.is_present(slot)) {
                self.observe(path, Observation::Works);
            }
            return taken.map(drop);
        }
        // An adoption begins an epoch, which would give up on the disks that are being waited for.
        let is_gone = |(path, watch): (&PathBuf, &Watch)| {
            !watch.health.looks_blank() && self.vacant_slot_at(path).is_some()
        };
        let (must_wait, is_silent) = (is_outage && self.paths.iter().any(is_gone), has_timed_out(&seen));
        let candidate = seen.ok().zip(self.vacant_slot_at(path));
        let fits = |(probe, slot): &(Probe, usize)| {
            pool.ask(|roll| roll.may_adopt(*slot, path, probe.found.mount_depth))
        };
        let may_adopt = !must_wait && candidate.as_ref().is_some_and(fits);
        match (self.observe(path, Observation::Lacks { is_silent, initiative, may_adopt }), candidate) {
            (Action::Adopt, Some((probe, slot))) => self.adopt(slot, path, probe),
            _ => Ok(()),
        }
    }

    fn adopt(&mut self, slot: usize, path: &Path, probe: Probe) -> Result<()> {
        self.pool.check_writable()?;
        if let Err(error) = (self.judge)(slot, probe.found.space.free_bytes) {
            let cause = error.to_string();
            self.pool.update(|roll| roll.set_trouble(path, Some((DiskState::Missing, cause.clone()))));
            let refusal = Refusal { cause, space: probe.found.space, at: self.outlook.now };
            if self.observe(path, Observation::Refused(refusal)) == Action::Alert {
                self.pool.events.of_disk(Kind::REBUILD_FAILED, path, &error.to_string());
            }
            return Ok(());
        }
        self.observe(path, Observation::Accepted);
        self.joiner.adopt(slot, path, probe, Consent::Quorum)?;
        self.observe(path, Observation::Adopted);
        Ok(())
    }

    fn use_spare_if_due(&mut self, path: &Path) -> Result<()> {
        if self.pool.access != Access::ReadWrite || self.pool.is_waiting_for_disks() {
            return Ok(());
        }
        self.update_outlook();
        let Some(slot) = self.vacant_slot_at(path) else { return Ok(()) };
        let Slot { draining: is_leaving, duty, .. } = self.pool.membership().slots[slot];
        if duty == Duty::MetadataOnly
            || !self.paths[path].health.calls_for_a_spare(self.outlook, self.spare_after, is_leaving)
        {
            return Ok(());
        }
        let used = self.spares.use_for(slot, &self.judge, Initiative::Routine);
        if self.pool.has_lost(slot) && self.pool.update(|roll| roll.give_up_on(slot)) {
            self.pool.note_change();
            log::warn!(
                "{}: no spare can take its place, so its shards are rebuilt on the other disks",
                path.display()
            );
        }
        used
    }
}

fn has_timed_out(seen: &io::Result<Probe>) -> bool {
    seen.as_ref().is_err_and(|error| error.kind() == io::ErrorKind::TimedOut)
}

fn working_at(pool: &Pool, path: &Path) -> Option<Arc<Member>> {
    pool.members().into_iter().find(|member| member.path == path && !member.has_failed())
}

fn look(host: &dyn Host, path: &Path, pool: PoolId, cipher: Option<&Cipher>, is_deep: bool) -> Look {
    let mut probe = probe::probe(host, path, if is_deep { Caching::Direct } else { Caching::Cached })?;
    probe.check_signature(cipher);
    let is_ours = probe.found.sight.label().is_some_and(|label| label.pool == pool);
    let lock = if is_ours { probe.directory.lock()? } else { Lock::Unsupported };
    Ok((probe, lock))
}
