//! Long writes: data shards that go to the disks ahead of their seal, and all that can happen in between.

use std::sync::Arc;

use super::world::*;
use crate::code::CodeSpec;
use crate::disk::sim::Sim;
use crate::maintenance::Volume;

/// A pool of 1 MiB segments, and a file that fills most of the first and is partly on the disks.
fn streaming(disks: usize) -> (World, Arc<Volume>, Vec<u8>) {
    let world = World::create(Sim::new(1), CodeSpec::new(4, 2), &vec![DISK_BYTES; disks], Some(1 << 20));
    let (volume, data) = (world.open(), bytes(1, 600 << 10));
    try_put(&volume, "file", &data).unwrap();
    while volume.store.committer.write_ahead() {}
    assert_eq!((0..disks).map(|disk| world.shards(disk).len()).sum::<usize>(), 4);
    (world, volume, data)
}

#[test]
fn segment_that_ends_short_keeps_what_was_written_ahead() {
    let (world, volume, data) = streaming(6);
    volume.fs.sync().unwrap();
    let volume = world.crash(volume);
    assert_eq!(scrub(&volume).blocks_repaired, 0);
    volume.close().unwrap();
    world.assert_survives_any_two(&[("file", &data)]);
}

#[test]
fn crash_before_the_seal_leaves_no_shard_behind() {
    let (world, volume, _) = streaming(6);
    world.sim.restart(false);
    drop(volume);
    let volume = world.open();
    volume.reclaim().unwrap();
    world.assert_no_stray_shards(&volume);
}

#[test]
fn disk_that_was_away_before_the_seal_gets_its_whole_shard() {
    let (world, volume, data) = streaming(6);
    let (disk, name) = world.find_shard(0, 0);
    world.damage(disk, &name, 0..1);
    let drive = world.unplug(disk);
    watch(&volume);
    world.plug(disk, drive);
    watch(&volume);
    volume.fs.sync().unwrap();
    assert_eq!(scrub(&volume).blocks_repaired, 0);
    assert_holds(&volume, "file", &data);
}

#[test]
fn disk_that_is_removed_before_the_seal_is_left_with_nothing() {
    let (mut world, volume, data) = streaming(7);
    let (disk, _) = world.find_shard(0, 0);
    volume.remove(&path(disk)).unwrap();
    assert_eq!(world.sim.files(world.drive(disk)), []);
    volume.close().unwrap();
    world.options.disks.retain(|at| *at != path(disk));
    world.assert_survives_any_two(&[("file", &data)]);
}

#[test]
fn overwrite_of_very_many_extents_takes_several_batches() {
    let (volume, data) = (World::new().open(), bytes(1, 6000));
    let file = put(&volume, "file", b"");
    (0..3000).for_each(|at| drop(volume.fs.write(file, at * 2, b"x", false).unwrap()));
    let before = volume.meta.applied();
    volume.fs.write(file, 0, &data, false).unwrap();
    assert_eq!(volume.meta.applied() - before, 3);
    assert_holds(&volume, "file", &data);
}

#[test]
fn seal_that_fails_and_then_chooses_other_disks_leaves_no_shard_behind() {
    let (world, volume, data) = streaming(7);
    let [failing, full] = [0, 1].map(|shard| world.find_shard(0, shard).0);
    world.sim.faults(world.drive(failing), |faults| faults.read_only = true);
    world.sim.edit(world.drive(full), &world.shards(full)[0], Vec::clear);
    world.sim.faults(world.drive(full), |faults| faults.foreign_bytes = DISK_BYTES);
    assert_eq!(volume.fs.sync().unwrap_err().errno(), libc::ENOSPC);
    world.sim.faults(world.drive(full), |faults| faults.foreign_bytes = 0);
    volume.fs.sync().unwrap();
    world.sim.faults(world.drive(failing), |faults| faults.read_only = false);
    repair(&volume);
    volume.reclaim().unwrap();
    world.assert_no_stray_shards(&volume);
    assert_holds(&volume, "file", &data);
}

#[test]
fn disk_that_fills_up_after_it_was_chosen_gives_way_to_another() {
    for full in 0..7 {
        let (world, volume, data) = streaming(7);
        let drive = world.drive(full);
        if volume.status().disks[full].metadata {
            continue;
        }
        world.sim.edit(drive, "reserve", Vec::clear);
        world.sim.faults(drive, |faults| faults.foreign_bytes = DISK_BYTES);
        volume.close().unwrap();
        world.assert_survives_any_two(&[("file", &data)]);
    }
}
