//! Disks that hang, turn read-only, fail for a moment, or are filled by someone else.

use std::time::Duration;

use super::world::*;
use crate::disk::sim::Sim;
use crate::fs::Inode;
use crate::maintenance::{DiskState, Options, PoolState, Service};
use crate::store::{Piece, SegmentId};

#[test]
fn reads_and_status_go_around_a_disk_that_never_answers() {
    let (world, data) = (World::on(Sim::new(1).with_threads()), bytes(1, 2 << 20));
    let volume = world.open();
    put(&volume, "file", &data);
    volume.close().unwrap();
    // The disk never times out here, so anything that waited for it would never end.
    let options = Options { timeout: Duration::from_secs(1 << 20), automatic: true, ..world.options.clone() };
    let service = Service::open(options).unwrap();
    world.sim.faults(world.drive(0), |faults| faults.hung = true);
    let (done, finished) = std::sync::mpsc::channel();
    std::thread::scope(|scope| {
        scope.spawn(|| {
            assert_holds(&service, "file", &data);
            done.send(service.status()).unwrap();
        });
        let status = finished.recv_timeout(Duration::from_secs(120));
        world.sim.faults(world.drive(0), |faults| faults.hung = false);
        assert!(status.unwrap().disks[0].note.as_ref().unwrap().contains("slow"));
    });
}

#[test]
fn hung_disk_is_failed_so_that_writes_go_on_and_is_taken_back_when_it_answers() {
    let (world, data) = (World::on(Sim::new(1).with_threads()), bytes(1, 2 << 20));
    let options = Options { timeout: Duration::from_secs(3), automatic: true, ..world.options.clone() };
    let service = Service::open(options).unwrap();
    world.sim.faults(world.drive(0), |faults| faults.hung = true);
    put(&service, "file", &data);
    assert_eq!(service.status().disks[0].state, DiskState::Failed);
    assert!(world.has_event("disk_failed", 0));
    wait_until("the metadata has moved", || {
        service.status().disks.iter().filter(|disk| disk.metadata).count() == 3
    });

    world.sim.faults(world.drive(0), |faults| faults.hung = false);
    wait_until("the pool is healthy", || service.status().state == PoolState::Healthy);
    service.close().unwrap();
    world.assert_survives_any_two(&[("file", &data)]);
}

#[test]
fn pool_that_turns_read_only_in_use_says_so() {
    let sim = Sim::new(1).with_threads();
    let world = World::create(sim, crate::code::CodeSpec::new(2, 2), &[DISK_BYTES; 4], Some(256 << 10));
    let _service = Service::open(Options { automatic: true, ..world.options.clone() }).unwrap();
    (2..4).for_each(|disk| _ = world.unplug(disk));
    wait_until("the event comes", || world.events.lock().iter().any(|event| event.kind == "pool_read_only"));
}

#[test]
fn passing_read_errors_during_clean_up_delete_nothing() {
    let (world, data) = (World::new(), bytes(1, 2 << 20));
    let volume = world.open();
    put(&volume, "file", &data);
    volume.close().unwrap();
    let shards = || (0..6).map(|disk| world.shards(disk)).collect::<Vec<_>>();
    let before = shards();
    let set_errors = |rate| {
        (0..6).for_each(|disk| world.sim.faults(world.drive(disk), |faults| faults.read_errors = rate))
    };
    for rate in [20, 60, 128, 255] {
        let volume = world.open();
        set_errors(rate);
        let _ = (
            volume.reclaim(),
            volume.scrub(),
            volume.compact(crate::maintenance::Urgency::Pressing),
            volume.close(),
        );
        set_errors(0);
        let volume = world.open();
        assert_holds(&volume, "file", &data);
        scrub(&volume);
        volume.close().unwrap();
    }
    assert_eq!(shards(), before);
}

#[test]
fn disk_that_turns_read_only_is_still_read_and_is_written_around() {
    let (world, data) = (World::new(), bytes(1, 2 << 20));
    let volume = world.open();
    put(&volume, "old", &data);
    world.sim.faults(world.drive(0), |faults| faults.read_only = true);
    put(&volume, "new", &data);
    watch(&volume);
    assert_eq!(volume.status().disks[0].state, DiskState::Failed);
    let volume = world.crash(volume);
    let before = world.sim.read_bytes(world.drive(0));
    assert_holds(&volume, "old", &data);
    assert!(world.sim.read_bytes(world.drive(0)) > before + (256 << 10));
    assert_holds(&volume, "new", &data);
}

#[test]
fn accepted_data_is_sealed_and_rm_works_after_another_program_fills_a_disk() {
    let (world, data) = (World::new(), bytes(1, 200 << 10));
    let volume = world.open();
    put(&volume, "old", &bytes(2, 4 << 20));
    try_put(&volume, "accepted", &data).unwrap();
    [0, 5].into_iter().for_each(|disk| world.fill(disk));
    volume.fs.sync().unwrap();
    assert_eq!(try_put(&volume, "more", &bytes(3, 4 << 20)).unwrap_err().errno(), libc::ENOSPC);
    volume.fs.unlink(Inode::ROOT, b"old").unwrap();
    volume.reclaim().unwrap();
    volume.store.checkpointer.checkpoint().unwrap();
    assert_eq!(volume.fresh_status().state, PoolState::Healthy);
    assert!(world.shards(5).len() < 4);
    assert_holds(&world.crash(volume), "accepted", &data);
}

#[test]
fn spare_takes_over_from_a_disk_that_stays_away() {
    let (mut world, data) = (World::new(), bytes(1, 1 << 20));
    world.swap(9);
    world.options.spares.push(path(9));
    let volume = world.open();
    put(&volume, "file", &data);
    world.unplug(2);
    watch(&volume);
    world.sim.wait(world.options.spare_after.unwrap());
    watch(&volume);
    assert!(world.has_event("disk_adopted", 9));
    repair(&volume);
    world.options.disks = volume.pool.paths();
    assert_eq!(world.options.disks, [0, 1, 9, 3, 4, 5].map(path));
    volume.close().unwrap();
    world.assert_survives_any_two(&[("file", &data)]);
}

#[test]
fn rebuild_onto_a_filling_disk_leaves_the_reserve_to_accepted_writes() {
    let (world, data) = (World::new(), bytes(1, 200 << 10));
    let volume = world.open();
    put(&volume, "old", &bytes(2, 8 << 20));
    world.swap(5);
    watch(&volume);
    try_put(&volume, "first", &data).unwrap();
    world.fill(5);
    let sealed = volume.store.sealed.open(&volume.meta.view(), crate::store::SegmentId(0)).unwrap().unwrap();
    let shard = sealed.segment.places.iter().position(|place| place.slot == 5).unwrap();
    let rebuilt = vec![(shard, 5, sealed.salvage(shard, None))];
    assert_eq!(volume.store.shard_writer.put(&sealed, rebuilt).unwrap_err().errno(), libc::ENOSPC);
    drop(sealed);
    volume.fs.sync().unwrap();
    assert_holds(&world.crash(volume), "first", &data);
}

#[test]
fn writers_that_arrive_together_each_have_space_held() {
    let sim = Sim::new(1).with_threads();
    let world = World::create(sim, crate::code::CodeSpec::new(4, 2), &[DISK_BYTES; 6], Some(32 << 20));
    let (volume, data) = (world.open(), bytes(1, 1 << 20));
    let files: Vec<Inode> = (0..16).map(|number| put(&volume, &number.to_string(), b"")).collect();
    volume.store.admission.rest().unwrap();
    std::thread::scope(|scope| {
        let _no_batch = volume.meta.txn();
        for file in &files {
            scope.spawn(|| drop(volume.fs.write(*file, 0, &data, false).unwrap()));
        }
        // Nothing shows that they are waiting. One that comes late only makes the test easier.
        std::thread::sleep(Duration::from_millis(300));
    });
    world.fill(5);
    volume.fs.sync().unwrap();
    assert_holds(&volume, "15", &data);
}

#[test]
fn read_ahead_that_failed_is_not_held_against_a_disk_that_returns() {
    let (world, data) = (World::new(), bytes(1, 256 << 10));
    let volume = world.open();
    let file = put(&volume, "file", &data);
    let (disk, _) = world.find_shard(0, 0);
    let drive = world.unplug(disk);
    let (id, view) = (SegmentId(0), volume.meta.view());
    let source = volume.store.reader.source(&view, id).unwrap();
    drop(view);
    source.fetch(Piece { segment: id, offset_bytes: 0, len_bytes: 64 << 10 }, crate::store::Fetching::Alone);
    watch(&volume);
    world.plug(disk, drive);
    watch(&volume);
    let (before, mut read) = (world.sim.read_bytes(drive), vec![0; 4096]);
    volume.fs.read(file, 0, &mut read).unwrap();
    assert!(read == data[..4096] && world.sim.read_bytes(drive) > before);
    assert_eq!(volume.status().disks[disk].read_errors, 0);
}

#[test]
fn whole_shards_are_not_decoded_from_a_disk_that_never_answers() {
    let sim = Sim::new(1).with_threads();
    let mut world = World::create(sim, crate::code::CodeSpec::new(6, 3), &[DISK_BYTES; 9], Some(4 << 20));
    world.options.timeout = Duration::from_secs(1 << 20);
    let (volume, data) = (world.open(), bytes(1, 3 << 20));
    let file = put(&volume, "file", &data);
    let [first, second, helper] = [0, 3, 6].map(|shard| world.find_shard(0, shard).0);
    [first, second].into_iter().for_each(|disk| _ = world.unplug(disk));
    watch(&volume);
    let (done, finished) = std::sync::mpsc::channel();
    world.sim.faults(world.drive(helper), |faults| faults.hung = true);
    std::thread::scope(|scope| {
        scope.spawn(|| {
            let mut read = vec![0; data.len()];
            volume.store.reader.expect_reader(SegmentId(0));
            volume.store.reader.decode_ahead().unwrap();
            volume.fs.read(file, 0, &mut read).unwrap();
            done.send(read).unwrap();
        });
        let read = finished.recv_timeout(Duration::from_secs(60));
        world.sim.faults(world.drive(helper), |faults| faults.hung = false);
        assert!(read.unwrap() == data);
    });
}
