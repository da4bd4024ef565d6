//! Work whose cost must not follow the size of the pool. It is counted in the keys that are scanned.

use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering::SeqCst};
use std::time::Duration;

use super::replacing::{SEGMENT_BYTES, assert_whole, pool_of};
use super::world::*;
use crate::code::CodeSpec;
use crate::fs::{Allocate, Inode};
use crate::maintenance::{PoolState, Reads, Urgency, Volume};
use crate::meta::SCANNED_KEYS;
use crate::pool::Features;

fn pool(segments: usize) -> (World, Arc<Volume>, Vec<u8>) {
    let (world, volume, data) = pool_of(CodeSpec::new(4, 2), 6, segments);
    volume.reclaim().unwrap();
    checkpoint(&volume);
    (world, volume, data)
}

fn scanned(work: impl FnOnce()) -> usize {
    let before = SCANNED_KEYS.get();
    work();
    SCANNED_KEYS.get() - before
}

#[track_caller]
fn assert_level(keys_for: impl Fn(World, Arc<Volume>) -> usize) {
    let [few, many] = [50, 300].map(pool).map(|(world, volume, _)| keys_for(world, volume));
    assert!(many <= few + 50, "{few} keys in a small pool, and {many} in a large one");
}

fn leave_for(world: &World, volume: &Volume, disk: usize, seconds: u64, meanwhile: impl FnOnce()) {
    let drive = world.drive(disk);
    world.unplug(disk);
    watch(volume);
    meanwhile();
    world.sim.wait(Duration::from_secs(seconds));
    world.plug(disk, drive);
    watch(volume);
}

#[test]
fn refused_write_looks_at_few_segments() {
    assert_level(|world, volume| {
        (0..6).for_each(|disk| world.fill(disk));
        scanned(|| assert_eq!(try_put(&volume, "more", &[1; 8 << 20]).unwrap_err().errno(), libc::ENOSPC))
    });
}

#[test]
fn disk_that_was_away_for_a_moment_gets_what_it_missed_with_no_look_at_the_rest() {
    for disk in [1, 4] {
        assert_level(|world, volume| {
            let data = bytes(2, 3 * SEGMENT_BYTES);
            leave_for(&world, &volume, disk, 5, || _ = put(&volume, "new", &data));
            let keys = scanned(|| volume.restore(Reads::Auto, false).unwrap());
            assert_eq!(volume.fresh_status().state, PoolState::Healthy);
            volume.close().unwrap();
            world.assert_survives_any_two(&[("new", &data)]);
            keys
        });
    }
}

#[test]
fn every_shard_is_looked_for_after_a_long_absence_or_if_the_sample_lacks_one() {
    for (seconds, gone) in [(400, 25..26), (5, 20..50)] {
        let (mut world, volume, data) = pool(50);
        let (drive, shards) = (world.drive(4), world.shards(4));
        leave_for(&world, &volume, 4, seconds, || {
            shards[gone].iter().for_each(|name| world.sim.delete(drive, name))
        });
        volume.restore(Reads::Auto, false).unwrap();
        assert_eq!(world.shards(4), shards);
        assert_whole(&mut world, &volume, &data);
    }
}

#[test]
fn replacement_gets_its_first_shard_before_any_walk() {
    let [few, many] = [200, 600].map(pool).map(|(world, volume, _)| {
        world.swap(4);
        let new = world.drive(4);
        let keys = Arc::new(AtomicUsize::new(0));
        let (at_first, before) = (keys.clone(), SCANNED_KEYS.get());
        world.sim.stop_when(move |drive, _, name| {
            at_first.store(SCANNED_KEYS.get() - before, SeqCst);
            drive == new && name.ends_with(".new")
        });
        watch(&volume);
        assert!(volume.restore(Reads::Auto, false).is_err() && world.sim.has_stopped());
        keys.load(SeqCst)
    });
    assert!(many <= few + 50, "{few} and {many}");
}

#[test]
fn pool_that_stays_degraded_looks_only_at_its_newest_repairs() {
    let (mut world, volume, data) = pool(10);
    world.unplug(4);
    watch(&volume);
    put(&volume, "new", &bytes(2, 200 * SEGMENT_BYTES));
    (0..2).for_each(|_| volume.restore(Reads::Auto, false).unwrap());
    put(&volume, "newer", &bytes(3, SEGMENT_BYTES));
    assert!(scanned(|| volume.restore(Reads::Auto, false).unwrap()) < 100);
    world.swap(4);
    repair(&volume);
    assert_whole(&mut world, &volume, &data);
}

#[test]
fn compaction_finds_the_same_segments_with_ranks_without_them_and_after_an_upgrade() {
    let dead_after = |features: Features, upgrades: bool| {
        let world = World::new();
        let volume = world.open();
        volume.disks.epochs.change(|membership| membership.features = features).unwrap();
        let file = put(&volume, "file", &bytes(1, 100 * SEGMENT_BYTES));
        volume.reclaim().unwrap();
        for (segment, piece) in (70..100).flat_map(|segment| (0..200).map(move |piece| (segment, piece))) {
            volume
                .fs
                .fallocate(file, segment * SEGMENT_BYTES as u64 + piece * 1024, 1024, Allocate::Punch)
                .unwrap();
            volume.tidy().unwrap();
        }
        if upgrades {
            volume.upgrade().unwrap();
        }
        assert!(volume.compact(Urgency::Pressing).unwrap());
        let dead_bytes = volume.store.accounts.totals().unwrap().dead_bytes();
        volume.fs.unlink(Inode::ROOT, b"file").unwrap();
        volume.reclaim().unwrap();
        let ranked = crate::store::ranks::best(&volume.meta.view(), u64::from(u32::MAX), [10; 2]).unwrap();
        assert_eq!(ranked, (features == Features::USUAL || upgrades).then(Vec::new));
        dead_bytes
    };
    let walked = dead_after(Features::default(), false);
    assert_eq!([dead_after(Features::USUAL, false), dead_after(Features::default(), true)], [walked; 2]);
}
