//! Rebuilding a disk that stays away onto the others, in a pool with more disks than shards.

use std::sync::Arc;
use std::time::Duration;

use super::replacing::{AtHand, assert_whole, follow_advice, pool_of};
use super::world::*;
use crate::code::CodeSpec;
use crate::disk::sim::Drive;
use crate::fs::Inode;
use crate::maintenance::{DiskState, Reads, Urgency, Volume};

/// Does what the daemon would, for this long.
fn pass(world: &World, volume: &Volume, seconds: u64) {
    watch(volume);
    world.sim.wait(Duration::from_secs(seconds));
    watch(volume);
    volume.restore(Reads::Auto, false).unwrap();
}

fn shards_on_the_others(world: &World) -> usize {
    (1..8).map(|disk| world.shards(disk).len()).sum()
}

fn without_d0() -> (World, Arc<Volume>, Vec<u8>, Drive) {
    let (world, volume, data) = pool_of(CodeSpec::new(4, 2), 8, 40);
    let (drive, before) = (world.unplug(0), shards_on_the_others(&world));
    pass(&world, &volume, 290);
    assert_eq!(shards_on_the_others(&world), before);
    pass(&world, &volume, 20);
    assert_eq!(shards_on_the_others(&world), 40 * 6);
    let disk = volume.status().disks.remove(0);
    assert!(disk.state == DiskState::Missing && disk.note.unwrap().contains("rebuilt on the other disks"));
    volume.resume_reshaping().unwrap();
    (world, volume, data, drive)
}

#[test]
fn disk_that_returns_afterwards_is_taken_back_and_gets_its_share_again() {
    let (mut world, volume, data, drive) = without_d0();
    let id = volume.pool.membership().slots[0].disk;
    world.plug(0, drive);
    pass(&world, &volume, 1);
    volume.resume_reshaping().unwrap();
    volume.reclaim().unwrap();
    assert!(volume.pool.membership().slots[0].disk == id && world.shards(0).len() > 20);
    world.assert_no_stray_shards(&volume);
    assert_whole(&mut world, &volume, &data);
}

#[test]
fn disk_that_returns_in_a_later_mount_gets_its_share_too() {
    let (mut world, volume, data, drive) = without_d0();
    world.sim.restart(true);
    drop(volume);
    world.plug(0, drive);
    let volume = world.open();
    pass(&world, &volume, 1);
    volume.resume_reshaping().unwrap();
    volume.reclaim().unwrap();
    assert!(world.shards(0).len() > 20);
    assert_whole(&mut world, &volume, &data);
}

#[test]
fn compaction_goes_on_without_the_disk() {
    let (_world, volume, data, _) = without_d0();
    let file = volume.fs.lookup(Inode::ROOT, b"file").unwrap().inode;
    for at in (0..data.len()).step_by(16 << 10) {
        volume.fs.write(file, at as u64, &data[at..][..8 << 10], false).unwrap();
    }
    volume.store.committer.sync().unwrap();
    assert!(volume.compact(Urgency::Normal).unwrap());
    assert_holds(&volume, "file", &data);
}

#[test]
fn replacement_that_comes_afterwards_gets_its_share() {
    let (mut world, volume, data, _) = without_d0();
    follow_advice(&world, &volume, AtHand::NewDisks);
    assert!(world.shards(0).len() > 20);
    assert_whole(&mut world, &volume, &data);
}

#[test]
fn shard_that_moves_and_one_that_is_rebuilt_in_place_each_get_their_own_bytes() {
    let (mut world, volume, data) = pool_of(CodeSpec::new(4, 2), 8, 40);
    world.unplug(0);
    world.swap(1);
    watch(&volume);
    world.sim.wait(Duration::from_secs(310));
    (0..2).for_each(|_| watch(&volume));
    pass(&world, &volume, 310);
    assert_eq!(shards_on_the_others(&world), 40 * 6);
    assert_holds(&volume, "file", &data);
    follow_advice(&world, &volume, AtHand::NewDisks);
    assert_eq!(scrub(&volume).blocks_repaired, 0);
    assert_whole(&mut world, &volume, &data);
}

#[test]
fn data_then_outlasts_two_more_disks() {
    let (world, volume, data, _) = without_d0();
    for name in
        [4, 5].into_iter().flat_map(|disk| world.shards(disk).into_iter().map(move |name| (disk, name)))
    {
        world.sim.delete(world.drive(name.0), &name.1);
    }
    assert_holds(&world.crash(volume), "file", &data);
}
