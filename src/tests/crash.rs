//! Random lives of a pool: operations, maintenance and faults, with the power cut at any moment.
//!
//! After each recovery the filesystem must equal the model as it was after some operation, and not
//! one before the last sync. Faults stay within r disks between one full repair and the next.
//!
//! `PBFS_SEED` replays one life. `PBFS_CRASHES` sets how many crashes to run in all.

use std::collections::{BTreeMap, BTreeSet};
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::sync::Arc;

use fastrand::Rng;

use super::model::Model;
use super::ops;
use super::world::{DISK_BYTES, World, path};
use crate::code::{CodeSpec, Outer};
use crate::disk::sim::{Drive, Faults, Sim};
use crate::error::{Error, Result};
use crate::maintenance::{Access, Options, Reads, Urgency, Volume};
use crate::pool::Initiative;

const CRASHES: u64 = 3000;
const CRASHES_PER_LIFE: u64 = 20;
const MOST_DISKS: usize = 8;

struct Life {
    world: World,
    random: Rng,
    /// The states that a crash may leave. The last is the present one.
    history: Vec<Model>,
    /// The disks that have had a fault since the last full repair.
    impaired: BTreeSet<usize>,
    away: BTreeMap<usize, Drive>,
    /// How many disks may be impaired.
    budget: usize,
    /// The disk that is being added or removed, which only that command may touch.
    in_transit: Option<usize>,
    /// Whether other programs may have filled a disk.
    crowded: bool,
    verbose: bool,
}

impl Life {
    fn new(seed: u64, ignored_sync: Option<String>) -> Life {
        let coupled = CodeSpec { outer: Outer::Coupled, ..CodeSpec::new(3, 2) };
        let shapes =
            [(CodeSpec::new(4, 2), 6), (CodeSpec::new(2, 1), 3), (coupled, 5), (CodeSpec::new(3, 2), 7)];
        let (code, disks) = shapes[(seed % 4) as usize];
        let sim = Sim::new(seed);
        sim.ignore_sync(ignored_sync);
        Life {
            world: World::create(sim, code, &vec![DISK_BYTES; disks], Some(256 << 10)),
            random: Rng::with_seed(!seed),
            history: vec![Model::new()],
            impaired: BTreeSet::new(),
            away: BTreeMap::new(),
            budget: code.parity,
            in_transit: None,
            crowded: false,
            verbose: std::env::var_os("PBFS_SEED").is_some(),
        }
    }

    fn say(&self, what: std::fmt::Arguments) {
        if self.verbose {
            println!("{what}");
        }
    }

    fn live(&mut self, crashes: u64) {
        for _ in 0..crashes {
            let span = [30, 120, 600, 3000][self.random.usize(..4)];
            self.world.sim.stop_in(Some(self.random.u64(..span)));
            self.run_until_stopped();
            let loses_power = self.random.u8(..5) > 0;
            self.say(format_args!("-- restart, losing power: {loses_power}"));
            self.world.sim.restart(loses_power);
            while self.random.u8(..3) == 0 {
                self.fault();
            }
        }
        let volume = self.open().expect("nothing stops the last mount");
        self.heal(&volume).unwrap();
        volume.close().unwrap();
        self.world.sim.restart(true);
        while self.impaired.len() < self.budget {
            self.take_away();
        }
        let options = Options { access: Access::ReadOnly, ..self.world.options.clone() };
        assert!(
            Model::read(&Volume::open(&options).unwrap().fs).unwrap() == self.history[0],
            "the end is wrong"
        );
    }

    /// Lets an error pass only if the process has been stopped, or a disk may be full.
    fn excuse<T>(&self, result: Result<T>) -> Option<T> {
        match result {
            Ok(value) => Some(value),
            Err(_) if self.world.sim.has_stopped() => None,
            Err(Error::Full(_)) if self.crowded => None,
            Err(error) => panic!("unexpected error: {error}"),
        }
    }

    fn open(&mut self) -> Option<Arc<Volume>> {
        let opened = self.world.try_open();
        if matches!(opened, Err(Error::Full(_))) {
            self.uncrowd();
            return self.open();
        }
        let volume = self.excuse(opened)?;
        let found = self.excuse(Model::read(&volume.fs))?;
        assert!(self.history.contains(&found), "the state is no prefix, or lacks something that was synced");
        // Only a mount that got as far as writing has made what it found durable.
        if !self.world.sim.has_stopped() {
            self.history = vec![found];
        }
        Some(volume)
    }

    fn run_until_stopped(&mut self) {
        let Some(mut volume) = self.open() else { return };
        while !self.world.sim.has_stopped() {
            match self.random.u8(..100) {
                0..64 => {
                    self.operate(&volume);
                    while self.random.bool() && volume.store.write_ahead() {}
                }
                64..76 => self.sync(volume.fs.sync()),
                76..80 => self.fault(),
                80 => {
                    self.say(format_args!("remount"));
                    self.sync(volume.close());
                    let Some(again) = self.open() else { return };
                    volume = again;
                }
                81..83 => drop(self.heal(&volume).map_err(|error| self.excuse::<()>(Err(error)))),
                83 => self.reshape(&volume),
                _ => self.maintain(&volume),
            }
        }
    }

    fn operate(&mut self, volume: &Volume) {
        let mut model = self.history[self.history.len() - 1].clone();
        let (result, expected) = ops::step(&mut self.random, &volume.fs, &mut model);
        match (result, expected) {
            (Ok(()), Ok(())) => self.history.push(model),
            (Err(Error::Errno(errno)), Err(expected)) => assert_eq!(errno, expected),
            (Ok(()), Err(errno)) => panic!("an operation worked that should have failed with errno {errno}"),
            (result, _) => drop(self.excuse(result)),
        }
    }

    fn sync(&mut self, result: Result<()>) {
        self.say(format_args!("sync: {result:?}"));
        if self.excuse(result).is_some() {
            self.history.drain(..self.history.len() - 1);
        }
    }

    fn maintain(&mut self, volume: &Volume) {
        let choice = self.random.u8(..8);
        let result = match choice {
            0 | 1 => volume.store.checkpoint(),
            2 => volume.tidy(),
            3 => volume.compact(Urgency::Pressing).map(drop),
            4 => volume.store.rest(),
            5 => volume.restore(Reads::Minimal, false),
            _ => volume.pool.watch(if choice == 6 { Initiative::Routine } else { Initiative::Requested }),
        };
        self.say(format_args!("maintenance {choice}: {result:?}"));
        // Work on a disk that fails under it may give up. What matters is that nothing is lost.
        if self.impaired.is_empty() {
            self.excuse(result);
        }
    }

    fn members(&self) -> Vec<usize> {
        (0..MOST_DISKS).filter(|disk| self.world.options.disks.contains(&path(*disk))).collect()
    }

    /// A disk that may suffer without going over the budget.
    fn victim(&mut self) -> Option<usize> {
        let mut disks = self.members();
        disks.retain(|disk| Some(*disk) != self.in_transit);
        disks.retain(|disk| self.impaired.len() < self.budget || self.impaired.contains(disk));
        self.random.choice(disks).inspect(|disk| _ = self.impaired.insert(*disk))
    }

    fn take_away(&mut self) {
        if let Some(disk) = self.victim() {
            self.say(format_args!("d{disk} goes away"));
            self.away.extend(self.world.sim.unplug(&path(disk)).map(|drive| (disk, drive)));
        }
    }

    fn fault(&mut self) {
        let (sim, choice) = (self.world.sim.clone(), self.random.u8(..10));
        if choice < 3 {
            return self.take_away();
        }
        if choice == 3 {
            let disk = self.random.choice(self.members()).and_then(|disk| sim.drive_at(&path(disk)));
            let left_bytes = self.random.u64(..300_000);
            self.say(format_args!("{disk:?} is filled"));
            for drive in disk.into_iter() {
                let foreign_bytes = DISK_BYTES.saturating_sub(sim.used_bytes(drive) + left_bytes);
                sim.faults(drive, |faults| faults.foreign_bytes = foreign_bytes);
            }
            self.crowded = true;
            return;
        }
        let Some(disk) = self.victim() else { return };
        self.say(format_args!("fault {choice} on d{disk}"));
        if let Some(drive) = self.away.remove(&disk) {
            return if choice < 8 { self.world.plug(disk, drive) } else { self.world.swap(disk) };
        }
        let drive = self.world.drive(disk);
        match choice {
            4 | 5 => sim.faults(drive, |faults| faults.fail_change_in = Some(self.random.u32(..12))),
            6 => sim.faults(drive, |faults| faults.read_errors = self.random.u8(..)),
            7 => self.world.swap(disk),
            _ => self.rot(drive),
        }
    }

    fn rot(&mut self, drive: Drive) {
        for (name, len) in self.world.sim.files(drive) {
            let at = self.random.usize(..=len) >> self.random.u8(..6);
            match self.random.u8(..12) {
                _ if len == 0 => {}
                0 => self.world.sim.edit(drive, &name, |bytes| bytes.truncate(at)),
                1 if name.contains('/') => self.world.sim.delete(drive, &name),
                2..6 => self.world.sim.edit(drive, &name, |bytes| {
                    bytes.iter_mut().skip(at).take(9000).for_each(|b| *b ^= 0x5a)
                }),
                _ => {}
            }
        }
    }

    fn uncrowd(&mut self) {
        let plugged = (0..MOST_DISKS).filter_map(|disk| self.world.sim.drive_at(&path(disk)));
        for drive in plugged.chain(self.away.values().copied()) {
            self.world.sim.faults(drive, |faults| faults.foreign_bytes = 0);
        }
        self.crowded = false;
    }

    /// Brings every disk back or replaces it, and scrubs. The budget for faults then starts anew.
    fn heal(&mut self, volume: &Volume) -> Result<()> {
        self.say(format_args!("heal"));
        self.uncrowd();
        for (disk, drive) in std::mem::take(&mut self.away) {
            if self.random.bool() { self.world.plug(disk, drive) } else { self.world.swap(disk) }
        }
        for disk in self.members() {
            self.world.sim.faults(self.world.drive(disk), |faults| *faults = Faults::default());
        }
        volume.store.drop_cache();
        volume.pool.watch(Initiative::Requested)?;
        // A disk that was replaced and has come back all the same must be emptied first.
        for disk in self.members().into_iter().filter(|disk| Some(*disk) != self.in_transit) {
            let notes = volume
                .status()
                .disks
                .into_iter()
                .filter(|status| status.path == path(disk).to_str().unwrap());
            if notes.filter_map(|status| status.note).any(|note| note.contains("was replaced")) {
                self.world.swap(disk);
            }
        }
        let mut report = volume.scrub()?;
        if report.resumed {
            report = volume.scrub()?;
        }
        if self.world.sim.has_stopped() {
            return Err(Error::Stopped);
        }
        assert!(report.healthy && report.damaged_files.is_empty(), "{report:?} {:?}", volume.status().disks);
        volume.resume_reshaping()?;
        self.finish_transit(volume);
        volume.reclaim()?;
        if self.world.sim.has_stopped() {
            return Err(Error::Stopped);
        }
        self.world.assert_no_stray_shards(volume);
        self.impaired.clear();
        self.budget = volume.pool.membership().tolerance.into();
        Ok(())
    }

    fn finish_transit(&mut self, volume: &Volume) {
        if let Some(disk) = self.in_transit.take()
            && !volume.pool.disks().iter().any(|(at, _)| *at == path(disk))
        {
            self.world.options.disks.retain(|at| *at != path(disk));
            self.world.sim.unplug(&path(disk));
        }
    }

    /// Adds a disk, removes one, or changes the code.
    fn reshape(&mut self, volume: &Volume) {
        let healed = self.heal(volume);
        if self.excuse(healed).is_none() {
            return;
        }
        let (members, code) = (self.members(), volume.code());
        let vacant = (0..MOST_DISKS).find(|disk| !members.contains(disk));
        let result = match (self.random.u8(..3), vacant) {
            (0, Some(disk)) => {
                self.world.swap(disk);
                self.world.options.disks.push(path(disk));
                self.in_transit = Some(disk);
                volume.add(&path(disk))
            }
            (1, _) if members.len() > code.shards() => {
                // On its way out it is a member like any other, so it counts against the budget.
                self.in_transit = self.random.choice(members);
                volume.remove(&path(self.in_transit.unwrap_or(0)))
            }
            _ => {
                let parity = self.random.usize(1..=2.min(members.len() - 2));
                let data = self.random.usize(parity + 1..=(members.len() - parity).clamp(parity + 1, 4));
                if data + parity > members.len() {
                    return;
                }
                self.budget = self.budget.min(parity);
                volume.reshape(CodeSpec::new(data, parity), Some(256 << 10))
            }
        };
        self.say(format_args!(
            "reshape to {} with {:?} in transit: {result:?}",
            volume.code(),
            self.in_transit
        ));
        if self.excuse(result).is_some() && !self.world.sim.has_stopped() {
            self.finish_transit(volume);
        }
    }
}

fn number_from(variable: &str) -> Option<u64> {
    std::env::var(variable).ok().map(|value| value.parse().expect("a number"))
}

fn survives(seed: u64, ignored_sync: Option<String>) -> bool {
    catch_unwind(AssertUnwindSafe(|| Life::new(seed, ignored_sync).live(CRASHES_PER_LIFE))).is_ok()
}

#[test]
fn what_was_synced_survives_and_the_rest_is_a_prefix() {
    let first = number_from("PBFS_FIRST_SEED").unwrap_or(0);
    let lives = number_from("PBFS_CRASHES").unwrap_or(CRASHES).div_ceil(CRASHES_PER_LIFE);
    let seeds = number_from("PBFS_SEED").map_or(first..first + lives, |seed| seed..seed + 1);
    let failed: Vec<u64> = seeds.filter(|seed| !survives(*seed, None)).take(10).collect();
    assert!(failed.is_empty(), "replay with PBFS_SEED set to one of {failed:?}");
}

#[test]
fn a_seed_replays_exactly() {
    let run = || {
        let mut life = Life::new(4, None);
        life.live(CRASHES_PER_LIFE);
        (crate::disk::Host::random(&life.world.sim), life.random.u64(..))
    };
    assert_eq!(run(), run());
}

/// Syncs that matter only in situations too rare for a random life to meet soon.
const RARE_SITUATIONS: [fn(Sim); 5] = [
    super::traps::new_replica_survives_a_power_cut_and_the_loss_of_the_old_ones,
    super::traps::adoption_that_was_cut_short_leaves_a_directory_that_can_be_adopted,
    super::repair::replica_files_that_were_put_back_survive_a_power_cut,
    super::repair::shard_directory_that_was_put_back_survives_a_power_cut,
    super::reshape::removed_disk_stays_empty_after_a_power_cut,
];

#[test]
fn leaving_out_any_one_sync_is_noticed() {
    let mut sites = BTreeSet::new();
    for seed in 0..12 {
        let mut life = Life::new(seed, None);
        life.live(CRASHES_PER_LIFE);
        sites.extend(life.world.sim.sync_sites());
    }
    for situation in RARE_SITUATIONS {
        let sim = Sim::new(0);
        situation(sim.clone());
        sites.extend(sim.sync_sites());
    }
    assert!(sites.len() >= 8, "{sites:?}");
    let is_missed = |site: &&String| {
        let passes = |situation: fn(Sim)| {
            let sim = Sim::new(0);
            sim.ignore_sync(Some(site.to_string()));
            catch_unwind(AssertUnwindSafe(|| situation(sim))).is_ok()
        };
        RARE_SITUATIONS.into_iter().all(passes)
            && (0..CRASHES / CRASHES_PER_LIFE).all(|seed| survives(seed, Some(site.to_string())))
    };
    let missed: Vec<_> = sites.iter().filter(is_missed).collect();
    assert!(missed.is_empty(), "nothing misses the syncs at {missed:?}");
}
