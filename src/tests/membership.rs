//! Disks that are missing, moved, stale, copied or foreign.

use super::world::*;
use crate::code::CodeSpec;
use crate::disk::sim::Sim;
use crate::disk::two_copies::Version;
use crate::error::Error;
use crate::fs::Inode;
use crate::maintenance::{Access, DiskState, Options, PoolState, Reads, Volume};

fn pool_with_file() -> (World, Vec<u8>) {
    let (world, data) = (World::new(), bytes(1, 2 << 20));
    let volume = world.open();
    put(&volume, "file", &data);
    volume.close().unwrap();
    (world, data)
}

#[test]
fn bare_mount_point_is_never_filled() {
    let (world, data) = pool_with_file();
    let real = world.unplug(2);
    world.swap(2);
    world.sim.faults(world.drive(2), |faults| faults.mount_depth = 2);
    let volume = world.open();
    watch(&volume);
    put(&volume, "more", &data);
    assert!(!volume.repair(Reads::Minimal, None, None).unwrap().healthy);
    assert_eq!(world.sim.files(world.drive(2)), []);
    assert_eq!(volume.status().state, PoolState::Degraded);
    assert!(note(&volume, 2).contains("looks unmounted"));

    world.plug(2, real);
    repair(&volume);
    assert_holds(&volume, "more", &data);
}

#[test]
fn disks_on_each_others_paths_need_no_repair() {
    let (world, data) = pool_with_file();
    let drives: Vec<_> = (0..6).map(|disk| world.unplug(disk)).collect();
    (0..6).for_each(|disk| world.plug(disk, drives[(disk + 1) % 6]));
    let volume = world.open();
    assert_eq!(volume.status().state, PoolState::Healthy);
    assert_eq!(repair(&volume).bytes_read, 0);
    assert_holds(&volume, "file", &data);
}

#[test]
fn stale_disk_does_not_revive_deleted_files_and_gets_only_what_it_missed() {
    let (world, data) = pool_with_file();
    let volume = world.open();
    put(&volume, "doomed", &data);
    volume.close().unwrap();
    let stale = world.unplug(0);
    let (volume, rewritten) = (world.open(), bytes(2, 512 << 10));
    volume.fs.unlink(Inode::ROOT, b"doomed").unwrap();
    put(&volume, "new", &rewritten);
    volume.close().unwrap();

    world.plug(0, stale);
    let volume = world.open();
    assert_eq!(get(&volume, "doomed").unwrap_err().errno(), libc::ENOENT);
    assert_eq!(repair(&volume).bytes_rebuilt, (512 << 10) / 4);
    volume.reclaim().unwrap();
    world.assert_no_stray_shards(&volume);
    volume.close().unwrap();
    world.assert_survives_any_two(&[("file", &data), ("new", &rewritten)]);
}

#[test]
fn stranger_at_a_members_path_is_left_untouched_and_named() {
    let (world, data) = pool_with_file();
    let foreign: Vec<_> = (10..13).map(path).collect();
    foreign.iter().for_each(|path| world.sim.plug(path, world.sim.new_drive(DISK_BYTES)));
    Volume::create(&Options { disks: foreign, ..world.options.clone() }, CodeSpec::new(2, 1), None).unwrap();
    let photos = world.sim.new_drive(DISK_BYTES);
    world.sim.edit(photos, "holiday.jpg", |bytes| bytes.push(1));
    let copy = world.sim.copy_drive(world.drive(4));
    for (stranger, cause) in
        [(world.unplug(10), "another pool"), (copy, "a copy of"), (photos, "holiday.jpg")]
    {
        world.plug(3, stranger);
        let before = world.snapshot(stranger);
        let volume = world.open();
        watch(&volume);
        assert!(note(&volume, 3).contains(cause), "{}", note(&volume, 3));
        assert!(!volume.repair(Reads::Minimal, None, None).unwrap().healthy);
        assert!(refusal(volume.repair(Reads::Minimal, Some(&path(3)), None)).contains("not empty"));
        assert_holds(&volume, "file", &data);
        volume.close().unwrap();
        assert!(world.snapshot(stranger) == before, "{cause}");
    }
}

#[test]
fn pool_cannot_be_opened_twice_or_created_over() {
    let (world, _) = pool_with_file();
    let volume = world.open();
    assert!(matches!(world.try_open(), Err(Error::Locked(_))));
    assert!(matches!(Volume::create(&world.options, CodeSpec::new(4, 2), None), Err(Error::Locked(_))));
    volume.close().unwrap();
    assert!(refusal(Volume::create(&world.options, CodeSpec::new(4, 2), None)).contains("pbfs import"));
}

#[test]
fn stale_replicas_alone_are_not_passed_off_as_current() {
    let (world, data) = pool_with_file();
    let stale = [world.unplug(0), world.unplug(1)];
    let volume = world.open();
    put(&volume, "new", &data);
    world.sim.restart(true);
    drop(volume);
    let current = world.unplug(2);
    world.plug(0, stale[0]);
    world.plug(1, stale[1]);
    let message = refusal(world.try_open());
    assert!(message.contains("metadata") && message.contains("/simulated/d2"), "{message}");

    world.plug(2, current);
    assert_holds(&world.open(), "new", &data);
}

#[test]
fn old_copy_of_a_disk_put_back_in_its_place_is_caught_up() {
    let (world, data) = pool_with_file();
    let volume = world.open();
    let old = world.sim.copy_drive(world.drive(0));
    put(&volume, "new", &data);
    volume.close().unwrap();
    world.plug(0, old);
    let volume = world.open();
    assert_eq!(volume.status().disks[0].state, DiskState::Rebuilding);
    repair(&volume);
    volume.close().unwrap();
    world.assert_survives_any_two(&[("file", &data), ("new", &data)]);
}

#[test]
fn read_only_mount_changes_nothing_even_after_a_crash() {
    let (world, data) = pool_with_file();
    let volume = world.open();
    put(&volume, "small", b"in the journal");
    world.sim.restart(true);
    drop(volume);
    world.swap(5);
    let everything = || (0..6).map(|disk| world.snapshot(world.drive(disk))).collect::<Vec<_>>();
    let before = everything();
    let volume = Volume::open(&Options { access: Access::ReadOnly, ..world.options.clone() }).unwrap();
    assert_holds(&volume, "file", &data);
    assert_holds(&volume, "small", b"in the journal");
    watch(&volume);
    assert_eq!(try_put(&volume, "new", b"x").unwrap_err().errno(), libc::EROFS);
    volume.close().unwrap();
    assert!(everything() == before);
}

#[test]
fn unknown_format_or_feature_is_refused_without_writing() {
    for (byte, expected) in [(0, "format 3"), (11, "features 0x200000000000000")] {
        let (world, _) = pool_with_file();
        for copy in ["label.0", "label.1"] {
            world.sim.edit(world.drive(4), copy, |bytes| {
                let mut version = Version::decode(bytes).unwrap();
                version.payload[byte] |= 2;
                *bytes = version.encode();
            });
        }
        let everything = || (0..6).map(|disk| world.snapshot(world.drive(disk))).collect::<Vec<_>>();
        let before = everything();
        assert!(refusal(world.try_open()).contains(expected));
        assert!(everything() == before);
    }
}

#[test]
fn half_of_a_mirror_is_read_only_until_a_disk_is_replaced_and_two_histories_are_refused() {
    let world = World::create(Sim::new(1), CodeSpec::new(2, 2), &[DISK_BYTES; 4], Some(256 << 10));
    let (volume, data) = (world.open(), bytes(1, 1 << 20));
    put(&volume, "file", &data);
    volume.close().unwrap();
    let drives: Vec<_> = (0..4).map(|disk| world.unplug(disk)).collect();
    let go_on_with = |kept: [usize; 2], replaced: usize| {
        kept.iter().for_each(|disk| world.plug(*disk, drives[*disk]));
        world.swap(replaced);
        let volume = world.open();
        watch(&volume);
        assert_holds(&volume, "file", &data);
        assert_eq!(try_put(&volume, "new", b"x").unwrap_err().errno(), libc::EROFS);
        volume.repair(Reads::Minimal, Some(&path(replaced)), None).unwrap();
        put(&volume, "new", b"x");
        volume.close().unwrap();
        [kept[0], kept[1], replaced].into_iter().for_each(|disk| _ = world.unplug(disk));
    };
    go_on_with([0, 1], 2);
    go_on_with([2, 3], 0);
    (0..4).for_each(|disk| world.plug(disk, drives[disk]));
    let message = refusal(world.try_open());
    assert!(message.contains("two histories"), "{message}");
    assert!(message.contains("d0, /simulated/d1") && message.contains("d2, /simulated/d3"), "{message}");
}

#[test]
fn disks_from_a_copy_of_the_pool_that_was_used_apart_are_refused() {
    let (world, _) = pool_with_file();
    let copies: Vec<_> = (0..6).map(|disk| world.sim.copy_drive(world.drive(disk))).collect();
    world.open().close().unwrap();
    let original = world.drive(5);
    (0..6).for_each(|disk| world.plug(disk, copies[disk]));
    world.open().close().unwrap();
    world.plug(5, original);
    assert!(refusal(world.try_open()).contains("two histories"));
}

#[test]
fn pool_goes_on_when_too_many_disks_come_back_after_a_glitch() {
    for gone in [3..6, 0..3, 0..6] {
        let (world, data) = pool_with_file();
        let volume = world.open();
        put(&volume, "synced", b"before");
        try_put(&volume, "accepted", &data[..200_000]).unwrap();
        let away: Vec<_> = gone.map(|disk| (disk, world.unplug(disk))).collect();
        assert_eq!(volume.fs.sync().unwrap_err().errno(), libc::EIO);
        volume.meta.checkpoint().unwrap_err();
        watch(&volume);
        assert_eq!(volume.status().state, PoolState::Failed);
        assert_eq!(try_put(&volume, "new", b"x").unwrap_err().errno(), libc::EIO);
        away.into_iter().for_each(|(disk, drive)| world.plug(disk, drive));
        watch(&volume);
        put(&volume, "new", &data);
        volume.store.checkpointer.checkpoint().unwrap();
        repair(&volume);
        world.sim.restart(true);
        world.assert_survives_any_two(&[
            ("synced", b"before"),
            ("accepted", &data[..200_000]),
            ("new", &data),
        ]);
    }
}

#[test]
fn read_only_mount_does_not_trust_a_returning_disk_that_missed_writes() {
    let (world, data) = pool_with_file();
    let stale = world.unplug(0);
    let volume = world.open();
    put(&volume, "newer", &data);
    volume.close().unwrap();
    let volume = Volume::open(&Options { access: Access::ReadOnly, ..world.options.clone() }).unwrap();
    world.plug(0, stale);
    let before = world.snapshot(stale);
    watch(&volume);
    assert!(note(&volume, 0).contains("came back"), "{}", note(&volume, 0));
    assert_eq!(volume.fresh_status().can_lose, 1);
    assert_holds(&volume, "newer", &data);
    assert!(world.snapshot(stale) == before);
}
