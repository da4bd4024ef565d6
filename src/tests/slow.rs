//! Disks that are slow, that stall, or that leave together for a moment.

use std::cell::Cell;
use std::sync::Arc;
use std::time::Duration;

use super::world::*;
use crate::code::CodeSpec;
use crate::disk::sim::{Drive, Mishap, Sim, Speed};
use crate::error::Error;
use crate::fs::{Inode, SetAttr};
use crate::maintenance::{Access, Advice, DiskState, Options, PoolState, Reads, Service, Volume};

const HARD_DISK: Speed = Speed { operations_per_second: 75, bytes_per_second: 100 << 20 };

fn seconds(seconds: u64) -> Duration {
    Duration::from_secs(seconds)
}

/// A pool in which each file has a page of the index to itself.
fn large_index(files: usize) -> (World, Arc<Volume>, Vec<Inode>) {
    let world = World::create(Sim::new(1), CodeSpec::new(4, 2), &[8 * DISK_BYTES; 6], Some(256 << 10));
    let volume = world.open();
    let make = |number: usize| {
        let file = try_put(&volume, &number.to_string(), b"").unwrap();
        volume.fs.setxattr(file, b"user.padding", &[7; 3000], 0).unwrap();
        file
    };
    let files = (0..files).map(make).collect();
    checkpoint(&volume);
    volume.pool.expect_writers();
    (world, volume, files)
}

fn chmod<'a>(volume: &Volume, files: impl Iterator<Item = &'a Inode>, mode: u32) {
    files.for_each(|file| {
        _ = volume.fs.setattr(*file, &SetAttr { mode: Some(mode), ..SetAttr::default() }).unwrap()
    });
}

#[track_caller]
fn assert_no_event(world: &World, kinds: &[&str]) {
    let events = world.events.lock();
    assert!(events.iter().all(|event| !kinds.contains(&event.kind)), "{events:#?}");
}

fn index_bytes(world: &World, disk: usize) -> u64 {
    let index = world.sim.contents(world.drive(disk), "meta/index");
    index.chunks(4096).filter(|page| page.iter().any(|byte| *byte != 0)).count() as u64 * 4096
}

/// Takes d0 away, and its index from it.
fn lose_replica(world: &World, volume: &Volume) -> Drive {
    let drive = world.unplug(0);
    world.sim.delete(drive, "meta/index");
    watch(volume);
    drive
}

/// The pool must open with each of its replicas alone.
fn assert_each_replica_is_whole(world: &World, volume: Arc<Volume>) {
    let (all, expected) = (replicas(&volume), super::model::Model::read(&volume.fs).unwrap());
    assert_eq!(all.len(), 3);
    volume.fs.sync().unwrap();
    world.sim.restart(true);
    for kept in &all {
        let away: Vec<_> =
            all.iter().filter(|disk| *disk != kept).map(|disk| (*disk, world.unplug(*disk))).collect();
        let alone = Volume::open(&Options { access: Access::ReadOnly, ..world.options.clone() }).unwrap();
        assert!(super::model::Model::read(&alone.fs).unwrap() == expected, "d{kept} differs");
        drop(alone);
        away.into_iter().for_each(|(disk, drive)| world.plug(disk, drive));
    }
}

#[test]
fn scattered_checkpoint_fails_no_hard_disk_and_keeps_each_call_short() {
    let (world, volume, files) = large_index(5000);
    world.sim.set_speed(Some(HARD_DISK));
    // The first frees every other page, and a later one reuses them.
    for mode in 0o600..0o603 {
        chmod(&volume, files.iter().step_by(2), mode);
        checkpoint(&volume);
    }
    assert_no_event(&world, &["disk_failed", "disk_slow"]);
    assert!(crate::disk::Host::now(&world.sim) > seconds(3 * 20), "the work was too light to show anything");
    assert!(world.sim.longest_call(world.drive(0)) < seconds(2));
}

#[test]
fn replicas_that_vanish_together_all_keep_their_role_so_that_any_can_die_next() {
    for (gone, dies) in [(0..3, 0), (0..3, 2), (0..2, 2), (0..6, 0)] {
        let (world, data) = (World::new(), bytes(1, 1 << 20));
        let volume = world.open();
        put(&volume, "before", &data);
        let away: Vec<_> = gone.map(|disk| (disk, world.unplug(disk))).collect();
        watch(&volume);
        world.sim.wait(seconds(4));
        for (disk, drive) in away {
            world.plug(disk, drive);
            watch(&volume);
            world.sim.wait(seconds(1));
        }
        put(&volume, "after", &data);
        assert_eq!(replicas(&volume), [0, 1, 2]);
        world.swap(dies);
        repair(&volume);
        volume.close().unwrap();
        world.assert_survives_any_two(&[("before", &data), ("after", &data)]);
    }
}

#[test]
fn replicas_that_vanish_seconds_apart_are_not_given_up_one_by_one() {
    for dies in 0..3 {
        let (world, data) = (World::new(), bytes(1, 1 << 20));
        let volume = world.open();
        put(&volume, "file", &data);
        let vanish = |disk| {
            let drive = world.unplug(disk);
            watch(&volume);
            world.sim.wait(seconds(2));
            (disk, drive)
        };
        [0, 1, 2].map(vanish).into_iter().for_each(|(disk, drive)| world.plug(disk, drive));
        watch(&volume);
        world.unplug(dies);
        assert_holds(&world.crash(volume), "file", &data);
    }
}

#[test]
fn replicas_that_take_half_a_minute_more_to_come_back_are_waited_for() {
    let (world, data) = (World::new(), bytes(1, 1 << 20));
    let volume = world.open();
    world.sim.schedule(
        0,
        Mishap::Glitch(
            [4, 34, 40].into_iter().enumerate().map(|(disk, time)| (path(disk), seconds(time))).collect(),
        ),
    );
    volume.disks.epochs.change(|_| {}).unwrap_err();
    world.sim.wait(seconds(5));
    watch(&volume);
    put(&volume, "file", &data);
    world.sim.wait(seconds(40));
    world.unplug(0);
    assert_holds(&world.crash(volume), "file", &data);
}

#[test]
fn write_waits_for_the_second_of_two_disks_that_leave_seconds_apart() {
    let (world, data) = (World::new(), bytes(1, 1 << 20));
    let volume = world.open();
    let first = world.unplug(5);
    watch(&volume);
    world.sim.schedule(0, Mishap::Glitch(vec![(path(4), seconds(4))]));
    put(&volume, "file", &data);
    world.sim.wait(seconds(4));
    world.plug(5, first);
    world.unplug(3);
    assert_holds(&world.crash(volume), "file", &data);
}

#[test]
fn glitch_during_a_scrub_or_an_epoch_counts_as_no_checksum_error() {
    for changes in 0..70 {
        let world = World::new();
        let volume = world.open();
        put(&volume, "file", &bytes(1, 300 << 10));
        world.sim.schedule(changes, Mishap::Glitch((0..3).map(|disk| (path(disk), seconds(4))).collect()));
        let _ = volume.meta.mirror(&|| Ok(())).and(volume.disks.epochs.change(|_| {}));
        for _ in 0..3 {
            world.sim.wait(seconds(4));
            watch(&volume);
        }
        let errors: Vec<_> = volume.status().disks.iter().map(|disk| disk.checksum_errors).collect();
        assert_eq!(errors, [0; 6], "after {changes} changes");
    }
}

#[test]
fn unmount_during_a_glitch_waits_for_the_disks_and_keeps_what_was_accepted() {
    let (world, data) = (World::new(), bytes(1, 100 << 10));
    let volume = world.open();
    try_put(&volume, "file", &data).unwrap();
    world.sim.schedule(0, Mishap::Glitch((0..6).map(|disk| (path(disk), seconds(4))).collect()));
    volume.close().unwrap();
    assert_eq!(world.sim.glitches(), 1);
    world.assert_survives_any_two(&[("file", &data)]);
}

#[test]
fn glitch_during_a_rebuild_or_a_first_checkpoint_is_no_damage() {
    for changes in 0..90 {
        let (world, data) = (World::new(), bytes(1, 1 << 20));
        let volume = world.open();
        put(&volume, "file", &data);
        world.swap(5);
        watch(&volume);
        world.sim.schedule(changes, Mishap::Glitch((0..3).map(|disk| (path(disk), seconds(20))).collect()));
        let _ = volume.store.checkpointer.checkpoint().and_then(|()| volume.restore(Reads::Minimal, false));
        assert_no_event(&world, &["data_lost"]);
        world.sim.calm();
        world.sim.wait(seconds(20));
        repair(&volume);
    }
}

#[test]
fn write_that_meets_a_glitch_of_two_disks_waits_for_them_and_is_fully_redundant() {
    for changes in 0..80 {
        let (world, data) = (World::new(), bytes(1, 300 << 10));
        let volume = world.open();
        world.sim.schedule(changes, Mishap::Glitch(vec![(path(1), seconds(4)), (path(4), seconds(6))]));
        put(&volume, "file", &data);
        world.sim.restart(true);
        world.assert_survives_any_two(&[("file", &data)]);
    }
}

#[test]
fn stale_replicas_are_caught_up_in_place_with_only_what_they_missed() {
    let (world, volume, files) = large_index(3000);
    let away = [0, 1].map(|disk| (disk, world.unplug(disk)));
    chmod(&volume, files[..50].iter(), 0o600);
    checkpoint(&volume);
    put(&volume, "small", b"only in the journal");
    assert_eq!(replicas(&volume), [2]);
    away.into_iter().for_each(|(disk, drive)| world.plug(disk, drive));
    let (before, drives) = (world.sim.written_bytes(away[0].1), away.map(|(_, drive)| drive));
    world.sim.stop_when(move |drive, call, name| {
        drives.contains(&drive) && call == "remove" && name.starts_with("meta/")
    });
    watch(&volume);
    volume.meta.mirror(&|| Ok(())).unwrap();
    assert_eq!(replicas(&volume), [0, 1, 2]);
    assert!(world.sim.written_bytes(away[0].1) - before < index_bytes(&world, 0) / 2);
    assert!(volume.status().disks.iter().all(|disk| disk.checksum_errors == 0));
    assert_each_replica_is_whole(&world, volume);
}

#[test]
fn stale_replica_is_kept_until_its_successors_are_whole_and_is_the_last_resort() {
    let (world, data) = (World::new(), bytes(1, 1 << 20));
    let volume = world.open();
    put(&volume, "old", &data);
    checkpoint(&volume);
    let away = [0, 1].map(|disk| (disk, world.unplug(disk)));
    put(&volume, "new", b"x");
    away.into_iter().for_each(|(disk, drive)| world.plug(disk, drive));
    watch(&volume);
    volume.meta.discard_former_replicas().unwrap();
    let steps = Cell::new(0);
    let stops = || if steps.replace(steps.get() + 1) < 1 { Ok(()) } else { Err(Error::Stopped) };
    volume.meta.mirror(&stops).map(drop).unwrap_err();
    world.unplug(2);
    world.sim.restart(true);
    assert!(refusal(world.try_open()).contains("metadata"));
    let salvaged = Volume::open(&Options { access: Access::Salvage, ..world.options.clone() }).unwrap();
    assert_holds(&salvaged, "old", &data);
    assert!(salvaged.export(tempfile::tempdir().unwrap().path(), true).unwrap().outdated);
}

#[test]
fn page_that_only_a_stale_replica_has_intact_is_taken_from_there() {
    let (world, volume, _) = large_index(200);
    let away = [0, 1].map(|disk| (disk, world.unplug(disk)));
    put(&volume, "small", b"only in the journal");
    world.sim.restart(true);
    away.into_iter().for_each(|(disk, drive)| world.plug(disk, drive));
    world.damage(2, "meta/index", 0..usize::MAX);
    let volume = world.open();
    assert_holds(&volume, "small", b"only in the journal");
    scrub(&volume);
    assert_each_replica_is_whole(&world, volume);
}

#[test]
fn large_replica_is_copied_to_a_slow_disk_and_the_copy_resumes() {
    for restarts in [false, true] {
        let (world, mut volume, _) = large_index(6000);
        world.sim.set_speed(Some(Speed { bytes_per_second: 1 << 20, ..HARD_DISK }));
        let lost = lose_replica(&world, &volume);
        let (learner, whole_bytes) = (world.drive(3), index_bytes(&world, 1));
        assert!(whole_bytes > 21 << 20, "one sync of it all would not time out");
        let is_far = || world.sim.written_bytes(learner) > whole_bytes / 3 * 2;
        volume.meta.mirror(&|| if is_far() { Err(Error::Stopped) } else { Ok(()) }).map(drop).unwrap_err();
        if restarts {
            volume = world.crash(volume);
        }
        let (written, read) = (world.sim.written_bytes(learner), world.sim.read_bytes(learner));
        let is_marked = || replicas(&volume).len() == 3;
        let _ = volume.meta.mirror(&|| if is_marked() { Err(Error::Stopped) } else { Ok(()) });
        assert_eq!(replicas(&volume), [1, 2, 3]);
        assert!(world.sim.written_bytes(learner) - written < whole_bytes / 2);
        assert!(restarts || world.sim.read_bytes(learner) - read < whole_bytes / 2);
        assert!((1..6).all(|disk| !world.has_event("disk_failed", disk)));
        world.sim.set_speed(None);
        world.plug(0, lost);
        assert_each_replica_is_whole(&world, volume);
    }
}

#[test]
fn commits_and_checkpoints_go_on_while_replicas_are_checked_or_copied() {
    for moves in [false, true] {
        let (world, volume, files) = large_index(2000);
        let lost = moves.then(|| lose_replica(&world, &volume));
        let (done, finished) = std::sync::mpsc::channel();
        let mirroring = volume.clone();
        // Each step of the copy waits for a commit and a checkpoint, so it never ends if they wait for it.
        std::thread::spawn(move || {
            let steps = Cell::new(0);
            let work = || {
                steps.set(steps.get() + 1);
                chmod(&mirroring, files.iter().skip(steps.get()).step_by(7), steps.get() as u32);
                checkpoint(&mirroring);
                put(&mirroring, &format!("step {}", steps.get()), b"only in the journal");
                Ok(())
            };
            let repaired = mirroring.meta.mirror(&work).unwrap().blocks_repaired;
            done.send((steps.get(), repaired)).unwrap();
        });
        let (steps, repaired) = finished.recv_timeout(seconds(120)).unwrap();
        assert!(steps > 4 && repaired == 0, "{steps} steps repaired {repaired} blocks");
        lost.into_iter().for_each(|drive| world.plug(0, drive));
        assert_each_replica_is_whole(&world, volume);
    }
}

/// Gives the first data shard of a segment a sector that takes this long to fail.
fn bad_sector(world: &World, segment: u64, time: Duration) -> (usize, Drive) {
    let (disk, name) = world.find_shard(segment, 0);
    world.sim.faults(world.drive(disk), |faults| faults.bad_sector = Some((name, 100, time)));
    (disk, world.drive(disk))
}

fn has_bad_sector(world: &World, drive: Drive) -> bool {
    let mut has_it = false;
    world.sim.faults(drive, |faults| has_it = faults.bad_sector.is_some());
    has_it
}

#[test]
fn sector_that_outlasts_the_timeout_is_recorded_and_rewritten_and_its_disk_is_kept() {
    for scrubs in [false, true] {
        let (world, data) = (World::new(), bytes(1, 1 << 20));
        let volume = world.open();
        put(&volume, "file", &data);
        volume.pool.expect_writers();
        let (disk, drive) = bad_sector(&world, 1, seconds(45));
        if scrubs {
            let report = scrub(&volume);
            let unread: Vec<_> =
                report.unread.iter().map(|disk| (&*disk.path, disk.unreadable_bytes)).collect();
            assert_eq!(unread, [(path(disk).to_str().unwrap(), 64 << 10)]);
            assert!(report.blocks_repaired > 0);
        } else {
            assert_holds(&volume, "file", &data);
            assert_eq!(volume.status().state, PoolState::Degraded);
            volume.restore(Reads::Minimal, false).unwrap();
        }
        let status = volume.fresh_status();
        assert!(!has_bad_sector(&world, drive) && status.state == PoolState::Healthy);
        assert!(status.disks[disk].read_errors > 0 && status.disks[disk].checksum_errors == 0);
        assert_no_event(&world, &["disk_failed"]);
    }
}

#[test]
fn slow_sector_in_the_index_is_rewritten_and_its_disk_is_kept() {
    let (world, volume, _) = large_index(200);
    let sector = ("meta/index".to_owned(), index_bytes(&world, 0) / 2, seconds(45));
    world.sim.faults(world.drive(0), |faults| faults.bad_sector = Some(sector));
    assert!(scrub(&volume).blocks_repaired > 0);
    assert!(!has_bad_sector(&world, world.drive(0)) && volume.status().disks[0].read_errors > 0);
    assert_no_event(&world, &["disk_failed"]);
}

#[test]
fn error_that_comes_after_the_reader_has_gone_around_is_still_repaired() {
    let (world, data) = (World::on(Sim::new(1).with_threads()), bytes(1, 256 << 10));
    let service = Service::open(Options { automatic: true, ..world.options.clone() }).unwrap();
    let file = put(&service, "file", &data);
    let ((_, drive), mut block) = (bad_sector(&world, 0, seconds(3)), [0; 4096]);
    service.fs.read(file, 0, &mut block).unwrap();
    assert!(block == data[..4096]);
    wait_until("the shard is written again", || !has_bad_sector(&world, drive));
    assert_no_event(&world, &["disk_failed"]);
}

#[test]
fn scrub_says_what_it_skipped_on_a_disk_that_was_away() {
    let world = World::new();
    let volume = world.open();
    put(&volume, "file", &bytes(1, 1 << 20));
    world.unplug(5);
    let report = volume.scrub().unwrap();
    assert_eq!(
        report.unread[0].to_string(),
        "/simulated/d5: 262144 bytes were not checked, as the disk was away"
    );
    assert!(!report.healthy && report.unread.len() == 1);
}

#[test]
fn minute_in_which_the_daemon_was_stopped_counts_against_no_disk() {
    let (world, data) = (World::new(), bytes(1, 300 << 10));
    let volume = world.open();
    volume.pool.expect_writers();
    for changes in 0..40 {
        world.sim.schedule(changes, Mishap::Pause(seconds(60)));
        put(&volume, &changes.to_string(), &data);
    }
    assert_no_event(&world, &["disk_failed", "disk_slow"]);
}

#[test]
fn writers_go_around_a_hung_disk_which_catches_up_without_having_failed() {
    for disk in [0, 5] {
        let (world, data) = (World::on(Sim::new(1).with_threads()), bytes(1, 2 << 20));
        // The disk never times out here, so a writer that waited for it would never end.
        let options = Options { timeout: seconds(1 << 20), automatic: true, ..world.options.clone() };
        let service = Service::open(options).unwrap();
        world.sim.faults(world.drive(disk), |faults| faults.hung = true);
        let (done, finished) = std::sync::mpsc::channel();
        std::thread::scope(|scope| {
            scope.spawn(|| done.send((put(&service, "file", &data), service.status())).unwrap());
            let written = finished.recv_timeout(seconds(120));
            world.sim.faults(world.drive(disk), |faults| faults.hung = false);
            assert_eq!(written.unwrap().1.disks[disk].state, DiskState::Stale);
        });
        wait_until("the pool is healthy", || service.status().state == PoolState::Healthy);
        assert!(world.has_event("disk_slow", disk) && service.status().disks[disk].write_errors == 0);
        assert_no_event(&world, &["disk_failed"]);
        service.close().unwrap();
        world.assert_survives_any_two(&[("file", &data)]);
    }
}

#[test]
fn slow_disk_is_waited_for_if_writes_would_have_no_redundancy_without_it() {
    let (world, data) = (World::new(), bytes(1, 1 << 20));
    let volume = world.open();
    volume.pool.expect_writers();
    world.unplug(5);
    watch(&volume);
    world.sim.faults(world.drive(4), |faults| faults.stall_in = Some((3, seconds(15))));
    put(&volume, "file", &data);
    assert!(world.sim.longest_call(world.drive(4)) >= seconds(15));
    assert_eq!(volume.status().disks[4].state, DiskState::Online);
}

#[test]
fn repair_neither_drops_a_slow_disk_nor_spends_the_spare_on_it() {
    for has_spare in [false, true] {
        let sim = Sim::new(1).with_threads();
        let world = World::create(sim, CodeSpec::new(4, 2), &[DISK_BYTES; 7], Some(256 << 10));
        world.swap(7);
        let spares = if has_spare { vec![path(7)] } else { Vec::new() };
        let options = Options { timeout: seconds(1 << 20), automatic: true, spares, ..world.options.clone() };
        let service = Service::open(options).unwrap();
        world.sim.faults(world.drive(0), |faults| faults.hung = true);
        put(&service, "file", &bytes(1, 1 << 20));
        let advice = service.status().advice();
        let report = std::thread::scope(|scope| {
            let repairing = scope.spawn(|| service.repair(Reads::Minimal, None, None));
            // Time in which the repair must do nothing.
            std::thread::sleep(seconds(2));
            world.sim.faults(world.drive(0), |faults| faults.hung = false);
            repairing.join().unwrap().unwrap()
        });
        assert_eq!(advice, Advice::WaitForDisk(path(0)));
        assert!(report.healthy && report.dropped_disks.is_empty(), "{report:?}");
        assert_eq!(service.disks(), world.options.disks);
    }
}

#[test]
fn rebuild_does_not_wait_for_a_compaction_that_is_under_way() {
    let (world, data) = (World::on(Sim::new(1).with_threads()), bytes(1, 100 << 10));
    let volume = world.open();
    (0..200).for_each(|number| _ = try_put(&volume, &number.to_string(), &data).unwrap());
    (0..200)
        .step_by(2)
        .for_each(|number| volume.fs.unlink(Inode::ROOT, number.to_string().as_bytes()).unwrap());
    put(&volume, "file", &bytes(2, 1 << 20));
    volume.close().unwrap();
    world.sim.set_speed(Some(HARD_DISK));
    let service = Service::open(Options { automatic: true, ..world.options.clone() }).unwrap();
    let compacted = || service.status().job.filter(|job| job.name == "compaction");
    wait_until("compaction has begun", || compacted().is_some());
    let (disk, name) = world.find_shard(80, 0);
    world.damage(disk, &name, 0..1);
    assert_holds(&service, "file", &bytes(2, 1 << 20));
    wait_until("the rebuild has finished", || {
        world.events.lock().iter().any(|event| event.kind == "rebuild_finished")
    });
    wait_until("the same compaction goes on", || compacted().is_some_and(|job| job.total_bytes > 5 << 20));
}
