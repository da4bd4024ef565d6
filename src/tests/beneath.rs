//! The filesystems beneath the disks, and their errors.

use std::collections::BTreeSet;
use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering::SeqCst};

use super::world::*;
use crate::code::CodeSpec;
use crate::disk::Host;
use crate::disk::sim::Sim;
use crate::error::Error;
use crate::fs::Inode;
use crate::maintenance::{DiskState, Volume};
use crate::pool::Need;

const CHUNK_BYTES: usize = 100_000;

/// Has another program take all of a disk's free inodes but `left`.
fn leave_inodes(world: &World, disk: usize, left: u64) {
    let most = world.sim.used_inodes(world.drive(disk)) + left;
    world.sim.faults(world.drive(disk), |faults| faults.inodes = Some(most));
}

/// Writes until that is refused, and returns what was accepted and why no more was.
fn write_until_full(volume: &Volume, inode: Inode) -> (Vec<u8>, String) {
    let mut accepted = Vec::new();
    loop {
        let chunk = bytes(accepted.len() as u64, CHUNK_BYTES);
        match volume.fs.write(inode, accepted.len() as u64, &chunk, false).map(drop) {
            Ok(()) => accepted.extend(&chunk),
            Err(Error::Full(cause)) => return (accepted, cause.to_string()),
            Err(error) => panic!("{error}"),
        }
    }
}

#[test]
fn writes_are_refused_before_inodes_or_their_quota_run_out() {
    for (quota, why) in [(false, "inodes"), (true, "quota")] {
        for left in [0, 1, 2, 5, 23, 24, 60] {
            let world = World::new();
            let volume = world.open();
            let (file, unsynced) = (put(&volume, "file", b""), bytes(1, 700_000));
            try_put(&volume, "unsynced", &unsynced).unwrap();
            world.sim.faults(world.drive(2), |faults| faults.quota = quota);
            leave_inodes(&world, 2, left);
            let (accepted, cause) = write_until_full(&volume, file);
            volume.fs.sync().unwrap();
            for text in [cause, note(&volume, 2), volume.disks.reserves.shortage().unwrap()] {
                assert!(text.contains(why), "{text}");
            }
            assert_eq!(volume.status().disks[2].state, DiskState::Online);

            let volume = world.crash(volume);
            assert_holds(&volume, "unsynced", &unsynced);
            assert_holds(&volume, "file", &accepted);
            leave_inodes(&world, 2, 100);
            put(&volume, "more", &unsynced);
            assert_eq!((note(&volume, 2), volume.disks.reserves.shortage()), (String::new(), None));
        }
    }
}

#[test]
fn quota_on_space_is_named_and_strands_nothing() {
    for no_fallocate in [false, true] {
        let world = World::new();
        let foreign_bytes = DISK_BYTES - (6 << 20);
        world.sim.faults(world.drive(4), |faults| {
            (faults.quota, faults.no_fallocate, faults.foreign_bytes) = (true, no_fallocate, foreign_bytes)
        });
        let volume = world.open();
        let (accepted, cause) = write_until_full(&volume, put(&volume, "file", b""));
        volume.fs.sync().unwrap();
        assert!(cause.contains("raise the quota") && note(&volume, 4).contains("raise the quota"), "{cause}");
        world.sim.faults(world.drive(4), |faults| faults.foreign_bytes = 0);
        put(&volume, "more", &bytes(1, 1 << 20));
        assert_eq!(note(&volume, 4), "");
        assert_holds(&world.crash(volume), "file", &accepted);
    }
}

#[test]
fn wide_pool_writes_around_a_disk_whose_quota_is_used_up() {
    let world = World::create(Sim::new(1), CodeSpec::new(4, 2), &[DISK_BYTES; 7], Some(256 << 10));
    let (volume, data) = (world.open(), bytes(1, 8 << 20));
    world.sim.faults(world.drive(5), |faults| faults.quota = true);
    leave_inodes(&world, 5, 0);
    put(&volume, "file", &data);
    assert!(note(&volume, 5).contains("quota") && volume.disks.reserves.shortage().is_none());
    assert_holds(&world.crash(volume), "file", &data);
}

#[test]
fn held_inodes_are_given_back_by_an_unmount_and_by_a_removal() {
    let world = World::create(Sim::new(1), CodeSpec::new(4, 2), &[DISK_BYTES; 7], Some(256 << 10));
    let held = |disk| {
        let names = world.sim.attach(&path(disk)).unwrap().list("shards", usize::MAX).unwrap();
        names.iter().any(|name| name.starts_with("held-"))
    };
    let volume = world.open();
    put(&volume, "file", &bytes(1, 1 << 20));
    assert!((0..7).all(held));
    volume.remove(&path(6)).unwrap();
    assert_eq!(world.sim.used_inodes(world.drive(6)), 0);
    world.crash(volume).close().unwrap();
    assert!(!(0..6).any(held));
}

#[test]
fn reserve_without_fallocate_is_written_in_pieces_that_cannot_be_compressed() {
    let (world, writes) = (World::new(), Arc::new(AtomicUsize::new(0)));
    let (volume, drive, counter) = (world.open(), world.drive(4), writes.clone());
    world.sim.faults(drive, |faults| faults.no_fallocate = true);
    world.sim.stop_when(move |_, call, name| {
        counter.fetch_add(usize::from((call, name) == ("write", "reserve")), SeqCst);
        false
    });
    volume.disks.reserves.hold(Need { shard_bytes: 20 << 20, ..Need::default() }).unwrap();
    assert_eq!(writes.load(SeqCst), 5);
    let reserve = world.sim.contents(drive, "reserve");
    assert_eq!(reserve.chunks(64).collect::<BTreeSet<_>>().len(), (20 << 20) / 64);
}

#[test]
fn idle_pool_keeps_a_written_reserve_only_while_space_is_plentiful() {
    let world = World::new();
    let (volume, drive) = (world.open(), world.drive(4));
    world.sim.faults(drive, |faults| faults.no_fallocate = true);
    let held_after_rest = || {
        volume.store.admission.rest().unwrap();
        world.sim.contents(drive, "reserve").len()
    };
    volume.disks.reserves.hold(Need { shard_bytes: 4 << 20, ..Need::default() }).unwrap();
    assert_eq!(held_after_rest(), 4 << 20);
    world.fill(4);
    assert!(held_after_rest() < 1 << 20);
}

#[test]
fn any_errno_that_fails_a_disk_reaches_the_status_with_its_file() {
    for errno in (1..=libc::EHWPOISON).filter(|errno| ![libc::ENOSPC, libc::EDQUOT].contains(errno)) {
        let world = World::new();
        let volume = world.open();
        world.sim.faults(world.drive(4), |faults| faults.errno = Some(("shards/00", errno)));
        put(&volume, "file", &bytes(1, 300_000));
        let expected = format!("shards/00: {}; ", std::io::Error::from_raw_os_error(errno));
        assert!(note(&volume, 4).contains(&expected), "{}", note(&volume, 4));
    }
}
