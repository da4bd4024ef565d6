//! A scrub among other jobs, the alerts for a disk's errors, and disks that vanish under long work.

use std::sync::Arc;
use std::thread;
use std::time::{Duration, Instant};

use crossbeam::channel::{self, Receiver};

use super::world::*;
use crate::code::CodeSpec;
use crate::disk::sim::Sim;
use crate::fs::Inode;
use crate::maintenance::{Access, DiskRole, Options, PoolState, Volume};

const SEGMENTS: u64 = 12;
/// Only a hang takes this long.
const PATIENCE: Duration = Duration::from_secs(120);

fn filled(sim: Sim, disks: usize) -> (World, Vec<u8>) {
    let world = World::create(sim, CodeSpec::new(4, 2), &vec![DISK_BYTES; disks], Some(256 << 10));
    let (volume, data) = (world.open(), bytes(1, SEGMENTS as usize * (256 << 10)));
    put(&volume, "file", &data);
    volume.close().unwrap();
    (world, data)
}

/// Damages a shard of a segment that is on none of the disks in `not_on`, and returns its disk.
fn rot(world: &World, segment: u64, not_on: &[usize]) -> usize {
    let mut shards = (0..4).map(|shard| world.find_shard(segment, shard));
    let (disk, name) = shards.find(|(disk, _)| !not_on.contains(disk)).unwrap();
    world.damage(disk, &name, 0..1);
    disk
}

/// Opens the pool so that whoever reports a disk's errors waits, until the test drops what it then receives.
fn open_with_gate(world: &World, access: Access) -> (Arc<Volume>, Receiver<channel::Sender<()>>) {
    let (arrived, arrivals) = channel::unbounded();
    let events = Arc::new(move |event: &crate::maintenance::Event| {
        if event.kind == "disk_errors" {
            let (held, released) = channel::bounded::<()>(0);
            drop(arrived.send(held));
            let _ = released.recv_timeout(PATIENCE);
        }
    });
    (Volume::open(&Options { events, access, ..world.options.clone() }).unwrap(), arrivals)
}

#[test]
fn removal_of_a_disk_suspends_a_scrub_which_goes_on_afterwards() {
    let (world, data) = filled(Sim::new(1).with_threads(), 7);
    let first = rot(&world, 2, &[6]);
    rot(&world, 3, &[6, first]);
    let (volume, arrivals) = open_with_gate(&world, Access::ReadWrite);
    thread::scope(|scope| {
        let scrubbing = scope.spawn(|| scrub(&volume));
        let at_first = arrivals.recv_timeout(PATIENCE).unwrap();
        assert!(refusal(volume.scrub()).contains("--stop"));
        let (removing, began) = (scope.spawn(|| volume.remove(&path(6))), Instant::now());
        while volume.status().disks[6].role != DiskRole::Leaving && !removing.is_finished() {
            assert!(began.elapsed() < PATIENCE);
            thread::yield_now();
        }
        drop(at_first);
        let at_next = arrivals.recv_timeout(PATIENCE).unwrap();
        assert_eq!(volume.status().disks.len(), 6, "the scrub did not give way");
        drop((at_next, arrivals));
        removing.join().unwrap().unwrap();
        assert_eq!(scrubbing.join().unwrap().blocks_repaired, 2);
    });
    assert_holds(&volume, "file", &data);
}

#[test]
fn scrub_does_not_pass_over_what_it_cannot_read_once_the_disks_are_gone() {
    let (world, _) = filled(Sim::new(1), 6);
    let rotten = rot(&world, 2, &[]);
    rot(&world, SEGMENTS - 1, &[rotten]);
    let (volume, arrivals) = open_with_gate(&world, Access::ReadWrite);
    thread::scope(|scope| {
        let scrubbing = scope.spawn(|| volume.scrub().unwrap());
        let held = arrivals.recv_timeout(PATIENCE).unwrap();
        let drives = [3, 4, 5].map(|disk| (disk, world.unplug(disk)));
        watch(&volume);
        drop((held, arrivals));
        assert!(!scrubbing.join().unwrap().healthy);
        drives.into_iter().for_each(|(disk, drive)| world.plug(disk, drive));
    });
    watch(&volume);
    let report = scrub(&volume);
    assert!(report.resumed && report.bytes_checked > (SEGMENTS - 3) * (384 << 10), "{report:?}");
    assert_eq!(volume.fresh_status().state, PoolState::Healthy);
}

#[test]
fn export_that_disks_vanish_under_can_be_run_again() {
    let (world, data) = filled(Sim::new(1), 6);
    rot(&world, 2, &[]);
    let (out, (volume, arrivals)) = (tempfile::tempdir().unwrap(), open_with_gate(&world, Access::ReadOnly));
    thread::scope(|scope| {
        let exporting = scope.spawn(|| volume.export(out.path(), true).unwrap());
        let held = arrivals.recv_timeout(PATIENCE).unwrap();
        let drives = [3, 4, 5].map(|disk| (disk, world.unplug(disk)));
        drop((held, arrivals));
        let report = exporting.join().unwrap();
        assert!(report.resumable && report.damaged_files == ["/file"], "{report:?}");
        drives.into_iter().for_each(|(disk, drive)| world.plug(disk, drive));
    });
    drop(volume);
    assert!(!out.path().join("file").exists());
    assert!(world.open().export(out.path(), true).unwrap().damaged_files.is_empty());
    assert!(std::fs::read(out.path().join("file")).unwrap() == data);
    assert_eq!(out.path().read_dir().unwrap().count(), 1);
}

#[test]
fn new_error_raises_an_event_after_600_old_ones_and_after_a_clear() {
    let (world, _) = filled(Sim::new(1), 6);
    let raises_event = |volume: &Volume| {
        world.events.lock().clear();
        volume.pool.writer(4).unwrap().note_bad_blocks(1);
        world.has_event("disk_errors", 4)
    };
    let volume = world.open();
    volume.pool.writer(4).unwrap().note_bad_blocks(600);
    assert!(!raises_event(&volume));
    volume.close().unwrap();

    let volume = world.open();
    assert_eq!([0; 3].map(|_| raises_event(&volume)), [true, true, false]);
    volume.pool.writer(4).unwrap().note_bad_blocks(596);
    assert_eq!(volume.clear_errors(Some(&path(4))).unwrap()[0].checksum_errors, 1200);
    assert!(raises_event(&volume));
    assert_eq!(volume.status().disks[4].checksum_errors, 1);
}

#[test]
fn deleted_data_shows_as_free_before_and_after_its_shards_go() {
    let world = World::with(Sim::new(1), Extras { segment_bytes: 4 << 20, ..Extras::default() });
    let volume = world.open();
    let before = volume.fs.space().free_bytes;
    put(&volume, "large", &bytes(1, 64 << 20));
    volume.fs.unlink(Inode::ROOT, b"large").unwrap();
    for has_shards in [true, false] {
        volume.tidy().unwrap();
        let free_bytes = volume.fs.space().free_bytes;
        assert_eq!(world.shards(0).len() > 10, has_shards);
        assert!(free_bytes.abs_diff(before) <= before / 100, "{free_bytes} of {before}");
        volume.fs.sync().unwrap();
    }
}
