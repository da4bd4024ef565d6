//! Sequences that lose data or lock the pool unless one particular rule holds.

use std::sync::Arc;

use super::world::*;
use crate::disk::sim::Sim;
use crate::fs::{Copies, Inode};
use crate::maintenance::{Reads, Urgency, Volume};
use crate::store::SegmentId;

/// Stops the process at the first change to `name` on any drive but the given disk's, once that
/// disk has synced it `syncs` times.
fn stop_once_only_on(world: &World, disk: usize, name: &'static str, syncs: usize) {
    let (first, mut synced) = (world.drive(disk), 0);
    world.sim.stop_when(move |drive, call, file| {
        synced += usize::from(drive == first && call == "sync" && file.contains(name));
        drive != first && file.contains(name) && synced >= syncs
    });
}

fn many_files(volume: &Volume, range: std::ops::Range<usize>) {
    range.for_each(|number| _ = try_put(volume, &format!("{number:0>100}"), b"x").unwrap());
    volume.fs.sync().unwrap();
}

fn count_files(volume: &Volume) -> usize {
    super::model::Model::read(&volume.fs).unwrap().names.len()
}

#[test]
fn shard_of_a_segment_that_was_never_committed_is_not_taken_for_its_successors() {
    let world = World::new();
    let volume = world.open();
    try_put(&volume, "lost", &bytes(1, 256 << 10)).unwrap();
    world.sim.stop_when(|_, _, name| name.contains("journal"));
    volume.fs.sync().unwrap_err();
    let (abandoned, away) = (world.shards(5), world.unplug(5));
    let (volume, data) = (world.crash(volume), bytes(2, 256 << 10));
    put(&volume, "file", &data);
    world.plug(5, away);
    repair(&volume);
    volume.close().unwrap();
    assert_eq!((abandoned.len(), world.shards(5).len()), (1, 1));
    assert_ne!(world.shards(5), abandoned);
    world.assert_survives_any_two(&[("file", &data)]);
}

#[test]
fn commit_that_reached_one_replica_is_made_durable_before_anything_is_deleted() {
    let world = World::new();
    let volume = world.open();
    put(&volume, "file", &bytes(1, 1 << 20));
    volume.fs.unlink(Inode::ROOT, b"file").unwrap();
    volume.tidy().unwrap();
    stop_once_only_on(&world, 0, "journal", 1);
    volume.fs.sync().unwrap_err();
    let volume = world.crash(volume);
    volume.store.collector.delete_garbage().unwrap();
    assert_eq!(world.shards(5), [""; 0]);
    world.unplug(0);
    assert_eq!(get(&world.crash(volume), "file").unwrap_err().errno(), libc::ENOENT);
}

#[test]
fn epoch_that_reached_one_disk_does_not_make_the_others_look_old() {
    // Two syncs are the promise, and four the epoch itself.
    for (syncs, returns_late) in [(2, false), (4, false), (2, true), (4, true)] {
        let (world, data) = (World::new(), bytes(1, 1 << 20));
        let volume = world.open();
        put(&volume, "file", &data);
        volume.close().unwrap();
        for _ in 0..3 {
            stop_once_only_on(&world, 0, "label", syncs);
            assert!(world.try_open().is_err());
            world.sim.restart(true);
        }
        let away = returns_late.then(|| world.unplug(0));
        let volume = world.open();
        put(&volume, "new", &data);
        away.into_iter().for_each(|drive| world.plug(0, drive));
        let volume = world.crash(volume);
        assert_holds(&volume, "new", &data);
        assert_eq!(repair(&volume).bytes_rebuilt > 0, returns_late);
    }
}

#[test]
fn replica_whose_copy_was_cut_short_is_not_believed() {
    let mut cut_short = 0;
    for changes in 0.. {
        let world = World::new();
        let volume = world.open();
        put(&volume, "small", b"only in the journal");
        world.unplug(0);
        watch(&volume);
        world.sim.stop_in(Some(changes));
        if volume.meta.mirror(&|| Ok(())).is_ok() && !world.sim.has_stopped() {
            break;
        }
        cut_short += 1;
        world.sim.restart(true);
        world.unplug(1);
        assert_holds(&world.open(), "small", b"only in the journal");
    }
    assert!(cut_short > 20);
}

#[test]
fn small_file_survives_a_checkpoint_and_a_power_cut() {
    let world = World::new();
    let volume = world.open();
    put(&volume, "small", b"never sealed");
    for round in 0..3 {
        volume.store.checkpointer.checkpoint().unwrap();
        put(&volume, &round.to_string(), b"reuses the journal");
    }
    world.sim.restart(true);
    assert_eq!(world.shards(5), [""; 0]);
    world.assert_survives_any_two(&[("small", b"never sealed")]);
}

#[test]
fn index_that_is_empty_or_old_condemns_no_shard() {
    for is_empty in [true, false] {
        let (world, data) = (World::new(), bytes(1, 1 << 20));
        let volume = world.open();
        let old = world.snapshot(world.drive(0));
        for name in ["a", "b", "c"] {
            put(&volume, name, &data);
            volume.store.checkpointer.checkpoint().unwrap();
        }
        volume.close().unwrap();
        for (name, contents) in old.iter().filter(|(name, _)| name.contains("index") || name.contains("root"))
        {
            world.sim.edit(world.drive(0), name, |bytes| {
                *bytes = if is_empty { Vec::new() } else { contents.clone() }
            });
        }
        let others = [world.unplug(1), world.unplug(2)];
        let message = refusal(world.try_open());
        assert!(message.contains("metadata") || message.contains("journal"), "{message}");
        world.plug(1, others[0]);
        world.plug(2, others[1]);
        let volume = world.open();
        repair(&volume);
        volume.close().unwrap();
        world.assert_survives_any_two(&[("a", &data), ("c", &data)]);
    }
}

#[test]
fn power_cut_at_any_step_of_a_checkpoint_leaves_every_replica_usable() {
    for changes in 0.. {
        let world = World::new();
        let volume = world.open();
        many_files(&volume, 0..40);
        volume.store.checkpointer.checkpoint().unwrap();
        many_files(&volume, 40..80);
        world.sim.stop_in(Some(changes));
        let finished = volume.store.checkpointer.checkpoint().is_ok();
        world.sim.restart(true);
        (0..3).filter(|disk| *disk != changes as usize % 3).for_each(|disk| _ = world.unplug(disk));
        assert_eq!(count_files(&world.open()), 80);
        if finished {
            return assert!(changes > 20);
        }
    }
}

#[test]
fn page_write_that_a_disk_acknowledged_and_lost_shows() {
    let world = World::new();
    let volume = world.open();
    many_files(&volume, 0..100);
    volume.store.checkpointer.checkpoint().unwrap();
    world.sim.faults(world.drive(0), |faults| faults.loses_writes_to = Some("meta/index"));
    many_files(&volume, 100..200);
    volume.close().unwrap();
    world.sim.faults(world.drive(0), |faults| faults.loses_writes_to = None);
    let volume = world.open();
    assert_eq!(count_files(&volume), 200);
    assert!(scrub(&volume).blocks_repaired > 0);
    assert!(volume.status().disks[0].checksum_errors > 0);
}

#[test]
fn replicas_with_different_bad_pages_and_records_make_each_other_whole() {
    let world = World::new();
    let volume = world.open();
    many_files(&volume, 0..300);
    volume.store.checkpointer.checkpoint().unwrap();
    (300..309).for_each(|number| many_files(&volume, number..number + 1));
    world.sim.restart(true);
    // Each block is left intact on just one replica.
    for (disk, name) in (0..3).flat_map(|disk| ["meta/index", "meta/journal.1"].map(|name| (disk, name))) {
        let blocks = world.sim.contents(world.drive(disk), name).len() / 4096;
        (0..blocks)
            .filter(|block| block % 3 != disk)
            .for_each(|block| world.damage(disk, name, block * 4096 + 20..block * 4096 + 21));
    }
    let volume = world.open();
    assert_eq!(count_files(&volume), 309);
    scrub(&volume);
    world.sim.restart(true);
    [0, 1].into_iter().for_each(|disk| _ = world.unplug(disk));
    assert_eq!(count_files(&world.open()), 309);
}

#[test]
fn record_damaged_on_every_replica_is_reported_rather_than_skipped() {
    let world = World::new();
    let volume = world.open();
    (0..5).for_each(|number| many_files(&volume, number..number + 1));
    world.sim.restart(true);
    (0..3).for_each(|disk| world.damage(disk, "meta/journal.0", 2 * 4096 + 60..2 * 4096 + 61));
    assert!(refusal(world.try_open()).contains("journal is damaged"));
}

#[test]
fn page_damaged_on_every_replica_costs_only_the_files_on_it() {
    let world = World::new();
    let volume = world.open();
    many_files(&volume, 0..600);
    volume.close().unwrap();
    let needle = format!("{:0>100}", 300);
    let index = world.sim.contents(world.drive(0), "meta/index");
    for (at, _) in index.windows(100).enumerate().filter(|(_, window)| *window == needle.as_bytes()) {
        (0..3).for_each(|disk| world.damage(disk, "meta/index", at..at + 1));
    }
    let volume = world.open();
    assert_eq!(get(&volume, &needle).unwrap_err().errno(), libc::EIO);
    let readable =
        (0..600).filter(|number| get(&volume, &format!("{number:0>100}")).is_ok_and(|data| data == b"x"));
    assert!(readable.count() > 550);
    assert!(!volume.scrub().unwrap().healthy);
}

/// A pool in which compaction has work, and the contents of each file with an odd number.
fn half_deleted() -> (World, Arc<Volume>, Vec<u8>) {
    let (world, data) = (World::new(), bytes(1, 64 << 10));
    let volume = world.open();
    (0..32).for_each(|number| _ = try_put(&volume, &number.to_string(), &data).unwrap());
    for number in (0..32).step_by(2) {
        volume.fs.unlink(Inode::ROOT, number.to_string().as_bytes()).unwrap();
    }
    volume.reclaim().unwrap();
    (world, volume, data)
}

#[test]
fn compaction_does_not_trade_six_shards_for_four() {
    let (world, volume, data) = half_deleted();
    let away = [3, 4].map(|disk| (disk, world.unplug(disk)));
    watch(&volume);
    assert!(!volume.compact(Urgency::Pressing).unwrap());
    volume.close().unwrap();
    world.swap(5);
    away.into_iter().for_each(|(disk, drive)| world.plug(disk, drive));
    let volume = world.open();
    (1..32).step_by(2).for_each(|number| assert_holds(&volume, &number.to_string(), &data));
    assert!(volume.repair(Reads::Minimal, None, None).unwrap().healthy);
    assert!(volume.compact(Urgency::Pressing).unwrap());
}

#[test]
fn disks_that_drop_out_during_a_compaction_cost_only_the_copy() {
    let (world, volume, data) = half_deleted();
    let mut copies = Copies::default();
    volume.fs.copy_out(&mut copies, SegmentId(0), &[], &|_| Ok(())).unwrap();
    let away = [3, 4].map(|disk| (disk, world.unplug(disk)));
    volume.fs.seal_copies(&mut copies).unwrap();
    volume.close().unwrap();
    world.swap(5);
    away.into_iter().for_each(|(disk, drive)| world.plug(disk, drive));
    let volume = world.open();
    (1..32).step_by(2).for_each(|number| assert_holds(&volume, &number.to_string(), &data));
    repair(&volume);
}

#[test]
fn inode_numbers_lost_in_a_crash_are_not_given_out_again() {
    let world = World::new();
    let (mut volume, mut seen) = (world.open(), Vec::new());
    for _ in 0..4 {
        volume.store.admission.rest().unwrap();
        let inode = try_put(&volume, "never synced", b"").unwrap();
        assert!(!seen.contains(&inode));
        seen.push(inode);
        volume = world.crash(volume);
    }
}

#[test]
fn passing_read_errors_neither_cut_the_journal_short_nor_spoil_a_new_replica() {
    for seed in 0..40 {
        let world = World::on(Sim::new(seed));
        let volume = world.open();
        many_files(&volume, 0..100);
        volume.store.checkpointer.checkpoint().unwrap();
        many_files(&volume, 100..110);
        world.sim.restart(true);
        (1..3).for_each(|disk| world.swap(disk));
        world.sim.faults(world.drive(0), |faults| faults.read_errors = 60);
        let opened = world.try_open();
        let healthy =
            opened.iter().any(|volume| volume.repair(Reads::Minimal, None, None).is_ok_and(|r| r.healthy));
        world.sim.restart(true);
        match healthy {
            true => _ = world.unplug(0),
            false => world.sim.faults(world.drive(0), |faults| faults.read_errors = 0),
        }
        assert_eq!(count_files(&world.open()), 110, "seed {seed}");
    }
}

#[test]
fn half_adopted_directory_is_adopted_even_if_a_read_error_hid_that_it_is_blank() {
    for seed in 0..40 {
        let world = World::on(Sim::new(seed));
        let volume = world.open();
        world.swap(5);
        world.sim.stop_when(|_, _, name| name.contains("label"));
        watch(&volume);
        world.sim.restart(true);
        world.sim.faults(world.drive(5), |faults| faults.read_errors = 100);
        let volume = world.open();
        world.sim.faults(world.drive(5), |faults| faults.read_errors = 0);
        repair(&volume);
    }
}

pub fn new_replica_survives_a_power_cut_and_the_loss_of_the_old_ones(sim: Sim) {
    for _ in 0..6 {
        let world = World::on(sim.clone());
        let volume = world.open();
        put(&volume, "small", b"only in the journal");
        let stale = world.unplug(0);
        watch(&volume);
        volume.meta.mirror(&|| Ok(())).unwrap();
        world.sim.restart(true);
        world.plug(0, stale);
        (1..3).for_each(|disk| _ = world.unplug(disk));
        assert_holds(&world.open(), "small", b"only in the journal");
    }
}

pub fn adoption_that_was_cut_short_leaves_a_directory_that_can_be_adopted(sim: Sim) {
    let world = World::on(sim);
    let mut volume = world.open();
    for _ in 0..60 {
        world.swap(5);
        world.sim.stop_when(|_, call, name| (call, name) == ("create", "reserve"));
        watch(&volume);
        volume = world.crash(volume);
        repair(&volume);
    }
}

pub fn label_survives_a_killed_process_and_then_a_power_cut(sim: Sim) {
    let world = World::on(sim);
    for _ in 0..60 {
        for loses_power in [false, true] {
            let (first, mut has_written) = (world.drive(0), false);
            world.sim.stop_when(move |drive, call, name| {
                let is_label = drive == first && name.starts_with("label");
                has_written |= is_label && call == "write";
                is_label && call == "sync" && has_written
            });
            assert!(world.try_open().is_err());
            world.sim.restart(loses_power);
        }
        assert_eq!(note(&world.open(), 0), "");
    }
}
