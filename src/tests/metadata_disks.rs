//! Disks that hold only metadata.

use std::sync::Arc;

use super::replacing::{AtHand, assert_whole, follow_advice};
use super::world::*;
use crate::code::CodeSpec;
use crate::disk::sim::Sim;
use crate::fs::Inode;
use crate::maintenance::{Advice, PoolState, Reads, Volume};
use crate::pool::{Blueprint, Features};

const SEGMENT_BYTES: usize = 16 << 20;

/// 4+2 on d0 to d5, with a file. The metadata disks come after those.
fn pool(metadata_disks: usize) -> (World, Arc<Volume>, Vec<u8>) {
    let blueprint = Blueprint { metadata_disks, ..Blueprint::new(CodeSpec::new(4, 2), Some(256 << 10)) };
    let world = World::create_from(Sim::new(1), &vec![DISK_BYTES; 6 + metadata_disks], blueprint);
    let (volume, data) = (world.open(), bytes(1, 1_100_000));
    put(&volume, "file", &data);
    (world, volume, data)
}

/// What the daemon does when a disk has come or gone.
fn settle(world: &World, volume: &Volume) {
    watch(volume);
    world.sim.wait(std::time::Duration::from_secs(10));
    watch(volume);
    volume.restore(Reads::Auto, false).unwrap();
}

#[test]
fn they_take_as_many_replicas_as_they_can_and_no_shards_nor_add_to_the_space() {
    let free_bytes = pool(0).1.fresh_status().free_bytes;
    for (count, expected) in [(1, vec![0, 1, 6]), (3, vec![6, 7, 8]), (4, vec![6, 7, 8])] {
        let (mut world, volume, data) = pool(count);
        let status = volume.fresh_status();
        assert_eq!((replicas(&volume), status.state, status.can_lose), (expected, PoolState::Healthy, 2));
        assert!((6..6 + count).all(|disk| world.shards(disk).is_empty() && status.disks[disk].metadata_only));
        assert!(status.free_bytes.abs_diff(free_bytes) < free_bytes / 10);
        assert_whole(&mut world, &volume, &data);
    }
}

#[test]
fn two_of_them_and_two_other_disks_can_be_lost_at_once() {
    let (world, volume, data) = pool(3);
    for disk in [0, 4, 6, 8] {
        world.unplug(disk);
    }
    let volume = world.crash(volume);
    assert_holds(&volume, "file", &data);
    put(&volume, "more", &data);
    follow_advice(&world, &volume, AtHand::NewDisks);
    assert_eq!((replicas(&volume), volume.fresh_status().state), (vec![6, 7, 8], PoolState::Healthy));
    assert!(world.shards(6).is_empty());
}

#[test]
fn ordinary_disks_take_over_as_they_fail_one_by_one_and_a_repair_drops_them() {
    let (mut world, volume, data) = pool(3);
    for disk in 6..9 {
        world.unplug(disk);
        settle(&world, &volume);
        let status = volume.fresh_status();
        assert_eq!((status.state, status.can_lose, replicas(&volume).len()), (PoolState::Degraded, 2, 3));
    }
    assert_eq!(follow_advice(&world, &volume, AtHand::Nothing), [Advice::Repair]);
    assert_eq!(volume.pool.paths().len(), 6);
    assert_whole(&mut world, &volume, &data);
}

#[test]
fn dead_one_neither_costs_an_offline_disk_its_place_nor_hides_it_from_the_advice() {
    for at_hand in [AtHand::Nothing, AtHand::NewDisks] {
        let (mut world, volume, data) = pool(3);
        volume.offline(&path(5)).unwrap();
        world.unplug(6);
        settle(&world, &volume);
        if at_hand == AtHand::NewDisks {
            world.swap(9);
            volume.repair(Reads::Auto, Some(&path(9)), None).unwrap();
            assert!(world.shards(9).is_empty());
        }
        assert_eq!(follow_advice(&world, &volume, at_hand)[0], Advice::Online(path(5)));
        assert_whole(&mut world, &volume, &data);
    }
}

#[test]
fn one_that_fills_gives_its_replica_up_without_a_refused_write_and_gets_it_back() {
    for has_quota in [false, true] {
        let (world, volume, data) = pool(3);
        world.sim.faults(world.drive(7), |faults| faults.quota = has_quota);
        world.fill(7);
        for number in 0..40 {
            let file = put(&volume, &number.to_string(), &data[..100_000]);
            volume.fs.setxattr(file, b"user.padding", &[7; 60_000], 0).unwrap();
        }
        settle(&world, &volume);
        assert_eq!((replicas(&volume), volume.fresh_status().state), (vec![0, 6, 8], PoolState::Healthy));
        world.sim.faults(world.drive(7), |faults| faults.foreign_bytes = 0);
        let volume = if has_quota { world.crash(volume) } else { volume };
        settle(&world, &volume);
        assert_eq!(replicas(&volume), [6, 7, 8]);
        assert_holds(&world.crash(volume), "39", &data[..100_000]);
    }
}

#[test]
fn they_are_added_to_a_pool_of_the_first_release_and_removed_again() {
    let (mut world, volume, data) = pool(0);
    volume.disks.epochs.change(|membership| membership.features = Features::default()).unwrap();
    (6..9).for_each(|disk| world.swap(disk));
    volume.add_metadata_disks(&[6, 7, 8].map(path)).unwrap();
    assert!(refusal(volume.add_metadata_disks(&[path(0)])).contains("in the pool already"));
    world.options.disks = volume.pool.paths();
    let volume = world.crash(volume);
    assert_eq!((replicas(&volume), volume.status().features), (vec![6, 7, 8], vec!["metadata_disks".into()]));
    assert!(refusal(volume.reshape(CodeSpec::new(5, 2), None)).contains("needs 7 disks"));
    assert!(refusal(volume.remove(&path(0))).contains("needs 6 disks"));
    for disk in 6..9 {
        volume.remove(&path(disk)).unwrap();
        assert_eq!(world.snapshot(world.drive(disk)), []);
    }
    assert_whole(&mut world, &volume, &data);
}

#[test]
fn small_work_reaches_no_other_disk_until_it_fills_a_segment_and_survives_a_crash() {
    let (code, segment_bytes) = (CodeSpec::new(4, 2), Some(SEGMENT_BYTES as u64));
    let world = World::create_from(
        Sim::new(1),
        &[16 * DISK_BYTES; 9],
        Blueprint { metadata_disks: 3, ..Blueprint::new(code, segment_bytes) },
    );
    let (volume, data) = (world.open(), bytes(1, 50_000));
    volume.store.admission.rest().unwrap();
    let state = || {
        (0..6)
            .map(|disk| world.drive(disk))
            .map(|at| (world.sim.read_bytes(at), world.sim.written_bytes(at), world.sim.files(at)))
    };
    let before: Vec<_> = state().collect();
    for number in 0..300 {
        try_put(&volume, &number.to_string(), &data).unwrap();
        match number {
            0..50 => volume.fs.sync(),
            60 => volume.store.committer.sync_at_leisure(),
            70 | 299 => volume.fs.sync().and(volume.store.admission.rest()),
            _ => volume.tidy(),
        }
        .unwrap();
        assert!(!volume.store.committer.write_ahead());
    }
    assert_eq!(volume.fs.readdir(Inode::ROOT, 2, 1000).unwrap().len(), 300);
    assert!(state().eq(before), "a disk for shards was used");
    let volume = world.crash(volume);
    assert_holds(&volume, "299", &data);
    put(&volume, "more", &bytes(2, SEGMENT_BYTES / 8));
    assert!((0..6).all(|disk| !world.shards(disk).is_empty()));
    world.sim.restart(true);
    world.assert_survives_any_two(&[("0", &data), ("299", &data)]);
}
