//! Files that are missing from a disk in good standing, and a status that is exact however much wants repair.

use std::time::{Duration, Instant};

use super::replacing::{SEGMENT_BYTES, SHARD_BYTES, assert_whole, pool_of};
use super::world::*;
use crate::code::CodeSpec;
use crate::disk::sim::Sim;
use crate::maintenance::{Access, Advice, DiskState, Options, PoolState, Reads, Service, Volume};
use crate::meta::Read;
use crate::store::{Piece, Repair, Segment, SegmentId, repairs, segments};

fn inspect(world: &World) -> crate::maintenance::Status {
    Service::inspect(world.options.clone()).unwrap()
}

#[test]
fn copy_of_a_disk_that_was_cut_short_is_noticed_and_completed() {
    for (disks, copied) in [(6, 0), (6, 100), (6, 199), (9, 60)] {
        let (mut world, volume, data) = pool_of(CodeSpec::new(4, 2), disks, 200);
        volume.close().unwrap();
        let lacking = world.shards(4).split_off(copied);
        lacking.iter().for_each(|name| world.sim.delete(world.drive(4), name));
        let status = inspect(&world);
        assert_eq!(
            (status.state, status.can_lose, status.advice()),
            (PoolState::Degraded, 1, Advice::Repair)
        );
        assert_eq!(status.disks[4].state, DiskState::Rebuilding);

        // What the daemon does by itself.
        let volume = world.open();
        volume.restore(Reads::Minimal, false).unwrap();
        assert!(lacking.iter().all(|name| world.shards(4).contains(name)));
        let (report, disk) = (repair(&volume), &volume.status().disks[4]);
        assert_eq!(report.bytes_rebuilt as usize, lacking.len() * SHARD_BYTES);
        assert!(report.bytes_read < report.conventional_bytes);
        assert_eq!((disk.read_errors, disk.checksum_errors), (0, 0));
        if disks == 6 && copied == 100 {
            assert_whole(&mut world, &volume, &data);
        }
    }
}

#[test]
fn repair_finds_any_one_shard_that_is_missing_or_short_without_reading_the_others() {
    // More than one directory's worth.
    let world = World::create(Sim::new(1), CodeSpec::new(4, 2), &[DISK_BYTES; 6], Some(128 << 10));
    let volume = world.open();
    put(&volume, "file", &bytes(1, 300 << 17));
    for (segment, is_short) in [(0, false), (77, true), (255, false), (256, true), (283, false)] {
        let (disk, name) = world.find_shard(segment, 5);
        let whole = world.sim.contents(world.drive(disk), &name);
        match is_short {
            true => world.sim.edit(world.drive(disk), &name, |bytes| bytes.truncate(9000)),
            false => world.sim.delete(world.drive(disk), &name),
        }
        let read_bytes = || (0..6).map(|disk| world.sim.read_bytes(world.drive(disk))).sum::<u64>();
        let before = read_bytes();
        repair(&volume);
        assert!(read_bytes() - before < 1 << 20);
        assert!(world.sim.contents(world.drive(disk), &name) == whole);
    }
}

#[test]
fn shards_count_again_when_the_copies_are_finished_after_all() {
    let (mut world, volume, data) = pool_of(CodeSpec::new(4, 2), 6, 8);
    volume.close().unwrap();
    let originals: Vec<_> = (3..6).map(|disk| (disk, world.snapshot(world.drive(disk)))).collect();
    (3..6).for_each(|disk| {
        world.shards(disk)[4..].iter().for_each(|name| world.sim.delete(world.drive(disk), name))
    });
    let volume = world.open();
    assert_eq!(volume.repair(Reads::Minimal, None, None).unwrap().damaged_files, ["/file"]);
    for (disk, files) in originals {
        for (name, contents) in files.iter().filter(|(name, _)| name.starts_with("shards/")) {
            world.sim.edit(world.drive(disk), name, |bytes| bytes.clone_from(contents));
        }
        // That also syncs the directory.
        world.sim.delete(world.drive(disk), "shards/00/.partial");
    }
    repair(&volume);
    assert_whole(&mut world, &volume, &data);
}

#[test]
fn replica_with_a_missing_or_short_file_is_noticed_and_completed() {
    for (name, is_short) in [("index", true), ("index", false), ("journal.1", false), ("root.1", false)] {
        for is_mounted in [false, true] {
            let (world, mut volume, data) = pool_of(CodeSpec::new(4, 2), 6, 2);
            volume.store.checkpointer.checkpoint().unwrap();
            if !is_mounted {
                volume.close().unwrap();
            }
            let name = format!("meta/{name}");
            match is_short {
                true => world.sim.edit(world.drive(2), &name, |bytes| bytes.truncate(3 * 4096)),
                false => world.sim.delete(world.drive(2), &name),
            }
            if !is_mounted {
                assert_eq!(inspect(&world).advice(), Advice::Repair, "{name}");
                volume = world.open();
            }
            repair(&volume);
            assert!(world.sim.files(world.drive(2)).iter().any(|(found, _)| *found == name));
            world.sim.restart(true);
            world.assert_survives_any_two(&[("file", &data)]);
        }
    }
}

#[test]
fn status_is_exact_with_the_worst_segment_after_a_thousand_others() {
    let world = World::create(Sim::new(1), CodeSpec::new(4, 2), &[DISK_BYTES; 6], Some(128 << 10));
    let volume = world.open();
    world.unplug(world.options.disks.len() - 1);
    put(&volume, "early", &bytes(1, 1100 << 17));
    put(&volume, "late", &bytes(2, SEGMENT_BYTES / 2));
    volume.store.committer.seal_open(1).unwrap();
    assert_eq!(volume.fresh_status().can_lose, 1);
    for disk in 0..3 {
        world.damage(disk, world.shards(disk).last().unwrap(), 0..SHARD_BYTES);
    }
    refusal(get(&volume, "late"));
    assert_eq!(volume.repair(Reads::Minimal, None, None).unwrap().damaged_files, ["/late"]);
    volume.close().unwrap();
    let status =
        Volume::open(&Options { access: Access::ReadOnly, ..world.options.clone() }).unwrap().status();
    assert_eq!((status.damaged_segments, status.can_lose), (1, 0));
}

#[test]
fn daemon_counts_more_repairs_than_it_takes_in_one_step() {
    let world = World::on(Sim::new(1).with_threads());
    let service = Service::open(world.options.clone()).unwrap();
    put(&service, "file", &bytes(1, SEGMENT_BYTES));
    let mut txn = service.meta.txn();
    let model: Segment = txn.get(&segments().number(0)).unwrap().unwrap();
    for id in 1000..21_000 {
        let lost =
            (id % 10_000 == 999).then_some(Piece { segment: SegmentId(id), offset_bytes: 0, len_bytes: 1 });
        txn.put(segments().number(id), &Segment { id: SegmentId(id), ..model.clone() });
        txn.put(repairs().number(id), &Repair { suspects: 1, lost: lost.into_iter().collect() });
    }
    txn.apply();
    let deadline = Instant::now() + Duration::from_secs(120);
    while service.status().damaged_segments != 2 {
        assert!(Instant::now() < deadline, "gave up waiting for the count");
        std::thread::sleep(Duration::from_millis(20));
    }
}
