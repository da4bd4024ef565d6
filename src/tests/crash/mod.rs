//! Random lives of a pool: operations, maintenance and faults, with the power cut at any moment.
//!
//! After each recovery the filesystem must equal the model as it was after some operation, and not
//! one before the last sync. Faults stay within r disks between one full repair and the next.
//!
//! Disks take time, stall, and leave together for seconds, and the process is paused. A disk that is only slow must
//! never fail. One that left with others and came back with them does not count against r. Once the faults have
//! ended, the advice of `status` must lead to a healthy pool.
//!
//! A third of the pools begin with metadata disks, which suffer every fault too. Two thirds take, delete and roll back to
//! snapshots, which are part of the model.
//!
//! Two fifths of the pools begin with compression, and any may turn it on or off. As many are encrypted. There no write may
//! show anything of a file, and no key and nonce may meet two texts.
//!
//! A fifth have buckets. Where those are all their disks, the machine is sometimes destroyed with its metadata. The next must
//! find a state from the last backup on.
//!
//! `PBFS_SEED` replays one life. `PBFS_CRASHES` sets how many crashes to run in all.

mod faults;
mod healing;

use std::collections::{BTreeMap, BTreeSet};
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::sync::Arc;
use std::time::Duration;

use fastrand::Rng;
use memchr::memmem::Finder;

use crate::code::{CodeSpec, Outer};
use crate::disk::sim::{Drive, Sim, Speed};
use crate::error::{Error, Result};
use crate::maintenance::{Access, Options, Reads, Urgency, Volume};
use crate::meta::Thoroughness;
use crate::pool::{Blueprint, Features, Initiative};
use crate::tests::model::Model;
use crate::tests::world::{DISK_BYTES, World, compression, name_buckets, number_from, path};
use crate::tests::{ops, snapshot_ops};

const CRASHES: u64 = 3000;
const CRASHES_PER_LIFE: u64 = 20;
const MOST_DISKS: usize = 8;
/// Metadata disks come on top of those.
const MOST_PATHS: usize = MOST_DISKS + 3;

struct Life {
    world: World,
    random: Rng,
    /// The states that a crash may leave. The last is the present one.
    history: Vec<Model>,
    /// The earlier ones that a backup may still have, if the machine may be destroyed.
    backed_up: Option<Vec<Model>>,
    has_buckets: bool,
    /// The disks that have had a fault since the last full repair.
    impaired: BTreeSet<usize>,
    /// The disks that have been worse than slow since then.
    faulty: BTreeSet<usize>,
    /// How many glitches the pool has got over.
    glitches: u64,
    /// Whether a glitch may be due. No other fault comes until it is over.
    expects_glitch: bool,
    away: BTreeMap<usize, Drive>,
    /// How many disks may be impaired.
    budget: usize,
    /// The disk that is being added or removed, which only that command may touch.
    in_transit: Option<usize>,
    /// Whether other programs may have filled a disk.
    crowded: bool,
    most_snapshots: usize,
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
        let hard_disk =
            Speed { operations_per_second: 75 + (seed % 206) as u32, bytes_per_second: 100 << 20 };
        sim.set_speed(Some(hard_disk).filter(|_| !seed.is_multiple_of(5)));
        let is_old = seed % 7 == 6;
        let metadata_disks =
            if seed % 3 == 2 && !is_old { [3, 1, 3, 2, 3][(seed / 15 % 5) as usize] } else { 0 };
        let (has_buckets, is_mixed) = (seed % 17 < 4 && !is_old, seed.is_multiple_of(17));
        let metadata_disks = if has_buckets { if is_mixed { 1 } else { 3 } } else { metadata_disks };
        let buckets = ((1 << disks) - if is_mixed { 4 } else { 1 }) | 1 << (disks + metadata_disks);
        name_buckets(if has_buckets { buckets } else { 0 });
        let (compresses, encrypts) = (seed % 11 % 2 == 1 && !is_old, seed % 13 < 6 && !is_old);
        let blueprint = Blueprint::new(code, Some(256 << 10));
        let blueprint = Blueprint { metadata_disks, compression: compression(compresses), ..blueprint };
        if encrypts {
            let telltales = ops::TELLTALES.map(Finder::new);
            sim.show_writes_to(move |bytes| {
                assert!(telltales.iter().all(|it| it.find(bytes).is_none()), "a write shows text")
            });
        }
        let mut world =
            World::create_encrypted_if(encrypts, sim, &vec![DISK_BYTES; disks + metadata_disks], blueprint);
        if seed % 8 == 7 {
            world.options.spare_after = Some(Duration::ZERO);
        }
        if is_old {
            // As the first release made it.
            world.open().disks.epochs.change(|membership| membership.features = Features::default()).unwrap();
        }
        Life {
            world,
            random: Rng::with_seed(!seed),
            history: vec![Model::new()],
            backed_up: (has_buckets && !is_mixed).then(Vec::new),
            has_buckets,
            impaired: BTreeSet::new(),
            faulty: BTreeSet::new(),
            glitches: 0,
            expects_glitch: false,
            away: BTreeMap::new(),
            budget: code.parity,
            in_transit: None,
            crowded: false,
            most_snapshots: [3, 0, 4][(seed / 4 % 3) as usize],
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
            self.world.events.lock().clear();
            (self.glitches, self.expects_glitch) = (self.world.sim.glitches(), false);
            while self.random.u8(..3) == 0 {
                self.fault();
            }
            if self.backed_up.is_some() && self.in_transit.is_none() && self.random.u8(..4) == 0 {
                self.destroy_machine();
            }
        }
        let volume = self.open().expect("nothing stops the last mount");
        self.heal(&volume).unwrap();
        assert!(Model::read(&volume.fs).unwrap() == self.history[0], "healing has changed the files");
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
        let (used, reused) = self.world.sim.nonces();
        assert_eq!((used > 0, reused), (options.passphrase.is_some(), 0), "nonces");
    }

    /// Leaves only the last state for a crash, and with `is_backed_up` for the loss of the machine.
    fn forget_history(&mut self, is_backed_up: bool) {
        let earlier = self.history.drain(..self.history.len() - 1);
        match &mut self.backed_up {
            Some(states) if is_backed_up => states.clear(),
            Some(states) => states.extend(earlier),
            None => {}
        }
    }

    fn back_up(&mut self, volume: &Volume) {
        let result =
            volume.fs.sync().and_then(|()| volume.meta.back_up(Thoroughness::Routine(Duration::ZERO)));
        self.say(format_args!("backup: {result:?}"));
        if self.excuse(result).is_some() {
            self.forget_history(!volume.meta.lacks_whole_backup());
        }
    }

    /// Whether the process has been stopped, or a glitch has begun.
    fn is_disturbed(&self) -> bool {
        self.world.sim.has_stopped() || self.world.sim.glitches() != self.glitches
    }

    /// Lets an error pass only if the pool is disturbed, or a disk may be full.
    fn excuse<T>(&self, result: Result<T>) -> Option<T> {
        match result {
            Ok(value) => Some(value),
            Err(_) if self.is_disturbed() => None,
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
        volume.pool.expect_writers();
        let found = self.excuse(Model::read(&volume.fs))?;
        assert!(
            self.history.contains(&found),
            "the state is no prefix, or lacks something that was synced. From each that it may be, it differs in {:#?}",
            self.history.iter().map(|model| model.difference(&found)).collect::<Vec<_>>()
        );
        // Only a mount that got as far as writing has made what it found durable.
        if !self.world.sim.has_stopped() {
            self.history.push(found);
            self.forget_history(false);
        }
        Some(volume)
    }

    fn run_until_stopped(&mut self) {
        let Some(mut volume) = self.open() else { return };
        while !self.world.sim.has_stopped() {
            match self.random.u8(..100) {
                0..5 if self.most_snapshots > 0 => self.change_snapshots(&volume),
                5..8 if self.most_snapshots > 0 => self.clear_snapshots(&volume),
                8..11 if self.has_buckets => self.back_up(&volume),
                0..64 => {
                    self.operate(&volume);
                    while self.random.bool() && volume.store.committer.write_ahead() {}
                }
                64..70 => self.sync(volume.fs.sync()),
                70..76 => self.sync(volume.store.committer.sync_at_leisure()),
                76..80 if !self.expects_glitch => self.fault(),
                80 => {
                    self.say(format_args!("remount"));
                    self.sync(volume.close());
                    self.world.sim.calm();
                    self.forget_glitch();
                    let Some(again) = self.open() else { return };
                    volume = again;
                }
                81..83 => drop(self.heal(&volume).map_err(|error| self.excuse::<()>(Err(error)))),
                83 => self.reshape(&volume),
                84..87 if !self.expects_glitch => self.mishap(),
                _ => self.maintain(&volume),
            }
            self.ride_out_glitch(&volume);
            self.check_blame();
        }
    }

    fn operate(&mut self, volume: &Volume) {
        let mut model = self.history[self.history.len() - 1].clone();
        let (result, expected) = ops::step(&mut self.random, &volume.fs, &mut model);
        self.say(format_args!("operation: {result:?}"));
        match (result, expected) {
            (Ok(()), Ok(())) => self.history.push(model),
            (Err(Error::Errno(errno)), Err(expected)) => assert_eq!(errno, expected),
            (Ok(()), Err(errno)) => panic!("an operation worked that should have failed with errno {errno}"),
            (result, _) => drop(self.excuse(result)),
        }
    }

    fn change_snapshots(&mut self, volume: &Volume) {
        let mut model = self.history[self.history.len() - 1].clone();
        let result = snapshot_ops::step(&mut self.random, volume, &mut model, self.most_snapshots);
        self.say(format_args!(
            "snapshots: {:?}",
            Vec::from_iter(model.snapshots.iter().map(|(name, _)| name))
        ));
        self.history.push(model);
        self.sync(result);
    }

    /// Mostly not to the end, so that all else happens in the middle of it.
    fn clear_snapshots(&mut self, volume: &Volume) {
        let result = (0..self.random.usize(1..8)).try_for_each(|_| volume.fs.clear_snapshots().map(drop));
        self.say(format_args!("clearing: {result:?}"));
        self.excuse(result);
    }

    fn sync(&mut self, result: Result<()>) {
        self.say(format_args!("sync: {result:?}"));
        if self.excuse(result).is_some() {
            self.forget_history(false);
        }
    }

    fn maintain(&mut self, volume: &Volume) {
        let choice = self.random.u8(..10);
        let result = match choice {
            8 if self.random.u8(..8) == 0 => volume.set_compression(compression(self.random.bool())),
            8 | 9 => volume.fs.pack(true, &|| true),
            0 | 1 => volume.store.checkpointer.checkpoint(),
            2 => volume.tidy(),
            3 => volume.compact(Urgency::Pressing).map(drop),
            4 if self.random.u8(..20) == 0 => volume.upgrade(),
            4 => volume.store.admission.rest(),
            5 => volume.restore(Reads::Minimal, false),
            _ => volume.disks.watcher.watch(if choice == 6 {
                Initiative::Routine
            } else {
                Initiative::Requested
            }),
        };
        self.say(format_args!("maintenance {choice}: {result:?}"));
        // Work on a disk that fails under it may give up. What matters is that nothing is lost.
        if self.impaired.is_empty() {
            self.excuse(result);
        }
    }

    fn members(&self) -> Vec<usize> {
        (0..MOST_PATHS).filter(|disk| self.world.options.disks.contains(&path(*disk))).collect()
    }

    fn drives(&self) -> Vec<Drive> {
        let plugged = (0..MOST_PATHS).filter_map(|disk| self.world.sim.drive_at(&path(disk)));
        plugged.chain(self.away.values().copied()).collect()
    }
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
const RARE_SITUATIONS: [fn(Sim); 6] = [
    crate::tests::traps::label_survives_a_killed_process_and_then_a_power_cut,
    crate::tests::traps::new_replica_survives_a_power_cut_and_the_loss_of_the_old_ones,
    crate::tests::traps::adoption_that_was_cut_short_leaves_a_directory_that_can_be_adopted,
    crate::tests::repair::replica_files_that_were_put_back_survive_a_power_cut,
    crate::tests::repair::shard_directory_that_was_put_back_survives_a_power_cut,
    crate::tests::reshape::removed_disk_stays_empty_after_a_power_cut,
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
