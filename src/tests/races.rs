//! Writers, the daemon's own threads, commands and faults, all at once on real threads.
//!
//! A seed fixes what each thread does, but not how they interleave. Each call to a disk takes a moment, which
//! widens the windows between locks. `PBFS_RACES` sets how many seeds to run, and `PBFS_SEED` picks one.

use std::collections::BTreeMap;
use std::sync::atomic::{AtomicBool, Ordering::SeqCst};
use std::time::Duration;

use fastrand::Rng;

use super::model::Model;
use super::world::*;
use crate::code::CodeSpec;
use crate::disk::sim::{Sim, Speed};
use crate::error::Result;
use crate::fs::Inode;
use crate::maintenance::{Options, PoolState, Reads, Service, Urgency, Volume};
use crate::meta::Thoroughness;
use crate::pool::{Blueprint, Initiative};

const SEEDS: u64 = 3;
const WRITERS: u64 = 3;
const FAULTS: usize = 4;

type Files = BTreeMap<String, Vec<u8>>;

/// Makes and deletes files until it is told to stop. Returns those that were synced and not deleted.
fn write(service: &Service, mut random: Rng, is_over: &AtomicBool) -> Files {
    let mut synced = Files::new();
    while !is_over.load(SeqCst) {
        let len = [10, 5000, 300_000][random.usize(..3)];
        let contents = if random.bool() { bytes } else { text };
        let (name, data) = (format!("{:016x}", random.u64(..)), contents(random.u64(..), len));
        let doomed = random.choice(synced.keys()).filter(|_| synced.len() > 12).cloned();
        let step = |synced: &mut Files| -> Result<()> {
            if let Some((name, data)) = doomed.and_then(|name| synced.remove_entry(&name)) {
                assert!(get(service, &name)? == data, "{name} has the wrong contents");
                service.fs.unlink(Inode::ROOT, name.as_bytes())?;
            }
            let file = try_put(service, &name, &data)?;
            // These leave something to pack.
            for (at, piece) in (0..).step_by(700).zip(data.chunks(700)).take(8) {
                service.fs.write(file, at, piece, false)?;
            }
            if data[0] % 2 == 0 { service.store.committer.sync_at_leisure() } else { service.fs.sync() }
        };
        match step(&mut synced) {
            Ok(()) => drop(synced.insert(name, data)),
            Err(error) => {
                assert_eq!(error.errno(), libc::EIO, "{error}");
                std::thread::sleep(Duration::from_millis(20));
            }
        }
    }
    synced
}

/// Any of these may fail while disks come and go.
fn maintain(service: &Service, mut random: Rng, is_over: &AtomicBool) {
    while !is_over.load(SeqCst) {
        let _ = match random.u8(..10) {
            8 | 9 => service.fs.pack(true, &|| true),
            0..3 => service.store.checkpointer.checkpoint(),
            3 => service.meta.mirror(&|| Ok(())).map(drop),
            4 => service.compact(Urgency::Pressing).map(drop),
            5 => service.store.admission.rest(),
            6 => service.repair(Reads::Minimal, None, None).map(drop),
            _ => service.scrub().map(drop),
        };
        std::thread::sleep(Duration::from_millis(random.u64(..30)));
    }
}

/// Takes snapshots and deletes them. Each must go on reading as it did at first.
fn snapshot(service: &Service, mut random: Rng, is_over: &AtomicBool) -> usize {
    let read = |name: &str| -> Result<Model> {
        Model::read_tree(&service.fs, service.fs.lookup(Inode::SNAPSHOTS, name.as_bytes())?.inode)
    };
    let (mut taken, mut compared) = (Vec::new(), 0);
    while !is_over.load(SeqCst) {
        let name = format!("{:016x}", random.u64(..));
        taken
            .extend(service.snapshots.take(Some(&name)).and_then(|_| read(&name)).map(|files| (name, files)));
        std::thread::sleep(Duration::from_millis(random.u64(..200)));
        if taken.len() > 2 {
            let (name, files) = taken.swap_remove(random.usize(..taken.len()));
            compared +=
                read(&name).iter().inspect(|found| assert!(**found == files, "{name} has changed")).count();
            let _ = service.fs.delete_snapshots(&[name]);
        }
    }
    compared
}

/// One fault, which ends, and the pool's own way back from it.
fn strike(world: &World, service: &Service, random: &mut Rng) {
    let mut disks: Vec<usize> = (0..world.options.disks.len()).collect();
    random.shuffle(&mut disks);
    let moment = |random: &mut Rng| std::thread::sleep(Duration::from_millis(random.u64(..600)));
    moment(random);
    if random.u8(..3) == 0 {
        world.swap(disks[0]);
    } else {
        let away: Vec<_> =
            disks[..random.usize(1..=6)].iter().map(|disk| (*disk, world.unplug(*disk))).collect();
        moment(random);
        away.into_iter().for_each(|(disk, drive)| world.plug(disk, drive));
    }
    let _ = service.disks.watcher.watch(Initiative::Requested);
    wait_until("the pool is healthy", || service.fresh_status().state == PoolState::Healthy);
}

fn race(seed: u64) {
    println!("seed {seed}");
    let (metadata_disks, buckets) = (seed as usize % 2 * 3, if seed % 4 == 3 { 0b11_1111 } else { 0 });
    name_buckets(buckets);
    let blueprint = Blueprint { metadata_disks, ..Blueprint::new(CodeSpec::new(4, 2), Some(256 << 10)) };
    let (blueprint, sim) = (
        Blueprint { compression: compression(!seed.is_multiple_of(3)), ..blueprint },
        Sim::new(seed).with_threads(),
    );
    let world =
        World::create_encrypted_if(seed % 4 >= 2, sim, &vec![DISK_BYTES; 6 + metadata_disks], blueprint);
    world.sim.set_speed(Some(Speed { operations_per_second: 5000, bytes_per_second: 1 << 30 }));
    let service = Service::open(Options { automatic: true, ..world.options.clone() }).unwrap();
    let (mut random, is_over) = (Rng::with_seed(seed), AtomicBool::new(false));
    let synced: Files = std::thread::scope(|scope| {
        let (service, is_over) = (&service, &is_over);
        let forks: Vec<Rng> = (0..=WRITERS).map(|_| random.fork()).collect();
        let mut forks = forks.into_iter();
        forks.next().map(|random| scope.spawn(move || maintain(service, random, is_over)));
        let snapshots = scope.spawn(move || snapshot(service, Rng::with_seed(!seed), is_over));
        let writers: Vec<_> =
            forks.map(|random| scope.spawn(move || write(service, random, is_over))).collect();
        let faults = scope.spawn(|| {
            name_buckets(buckets);
            (0..FAULTS).for_each(|_| strike(&world, service, &mut random));
        });
        let faults = faults.join();
        is_over.store(true, SeqCst);
        assert!(faults.is_ok(), "{:#?}", service.fresh_status());
        println!("{} snapshots were compared", snapshots.join().unwrap());
        writers.into_iter().flat_map(|writer| writer.join().unwrap()).collect()
    });
    wait_until("the pool is healthy", || service.fresh_status().state == PoolState::Healthy);
    service.meta.back_up(Thoroughness::Changes).unwrap();
    // A power cut, so that closing puts nothing right.
    world.sim.stop_in(Some(0));
    drop(service);
    world.sim.restart(true);
    world.sim.set_speed(None);
    if buckets != 0 {
        (6..9).for_each(|disk| world.swap(disk));
        Volume::take_over(&world.options, 3).unwrap();
    }
    assert_eq!(world.sim.nonces().1, 0);
    assert!(synced.len() > 3, "the writers got nowhere");
    world.assert_survives_any_two(&synced.iter().map(|(name, data)| (&**name, &**data)).collect::<Vec<_>>());
}

#[test]
fn what_was_synced_survives_writers_jobs_and_faults_that_race() {
    let seeds = 0..number_from("PBFS_RACES").unwrap_or(SEEDS);
    number_from("PBFS_SEED").map_or(seeds, |seed| seed..seed + 1).for_each(race);
}
