//! Segments that stay open across commits.

use std::sync::Arc;

use super::world::*;
use crate::code::CodeSpec;
use crate::disk::sim::Sim;
use crate::fs::Inode;
use crate::maintenance::{Access, Options, Reads, Volume};
use crate::meta::Read;
use crate::pool::Features;
use crate::store::segments;

const SEGMENT_BYTES: usize = 4 << 20;
const COMMIT_BYTES: usize = 600_000;

fn pool() -> (World, Arc<Volume>) {
    let world =
        World::create(Sim::new(1), CodeSpec::new(4, 2), &[8 * DISK_BYTES; 6], Some(SEGMENT_BYTES as u64));
    let volume = world.open();
    (world, volume)
}

/// Writes a file as a slow download arrives, and does what the daemon would between its commits.
fn trickle(volume: &Volume, name: &str, data: &[u8]) {
    let file = put(volume, name, b"");
    for (at, chunk) in (0..).step_by(COMMIT_BYTES).zip(data.chunks(COMMIT_BYTES)) {
        volume.fs.write(file, at, chunk, false).unwrap();
        volume.store.committer.sync_at_leisure().unwrap();
        volume.restore(Reads::Minimal, false).unwrap();
    }
}

fn short_segments(volume: &Volume) -> usize {
    let all = volume.meta.view().scan(segments().all(), usize::MAX).unwrap();
    all.iter().filter(|(_, segment)| segment.short).count()
}

#[test]
fn slow_data_fills_whole_segments_and_is_written_little_more_than_once_also_with_a_disk_gone() {
    for disks in [6, 5] {
        let ((world, volume), data) = (pool(), bytes(1, 5 * SEGMENT_BYTES));
        (disks..6).for_each(|disk| _ = world.unplug(disk));
        watch(&volume);
        let written = || (3..disks).map(|disk| world.sim.written_bytes(world.drive(disk))).sum::<u64>();
        let before = written();
        trickle(&volume, "file", &data);
        // The disks without metadata show the cost of the shards and their temporary parity alone.
        let ratio = (written() - before) as f64 / ((disks - 3) * data.len() / 4) as f64;
        assert!(ratio < 1.55 && short_segments(&volume) == 0, "{ratio}");
        assert_holds(&world.crash(volume), "file", &data);
    }
}

#[test]
fn grown_part_survives_a_power_cut_and_any_two_disks_and_so_does_its_seal() {
    let ((world, volume), data) = (pool(), bytes(1, 3 * COMMIT_BYTES + 1));
    trickle(&volume, "file", &data);
    put(&volume, "small", b"in the tail");
    assert!((0..6).all(|disk| world.shards(disk).len() == 1), "the segment has not grown");
    world.sim.restart(true);
    let files = [("file", &data[..]), ("small", b"in the tail")];
    world.assert_survives_any_two(&files);
    let volume = world.open();
    repair(&volume);
    volume.reclaim().unwrap();
    world.assert_no_stray_shards(&volume);
    world.sim.restart(true);
    world.assert_survives_any_two(&files);
}

#[test]
fn short_seal_writes_no_committed_block_again() {
    let ((world, volume), data) = (pool(), bytes(1, 3 * COMMIT_BYTES));
    trickle(&volume, "file", &data);
    let disk = (3..6).find(|disk| world.shards(*disk)[0].ends_with(['0', '1', '2', '3'])).unwrap();
    let before = world.sim.written_bytes(world.drive(disk));
    volume.store.committer.seal_open(1).unwrap();
    assert!(world.sim.written_bytes(world.drive(disk)) - before < data.len() as u64 / 4 / 4);
    assert_eq!(scrub(&volume).blocks_repaired, 0);
    volume.close().unwrap();
    world.assert_survives_any_two(&[("file", &data)]);
}

#[test]
fn replacement_gets_its_share_of_a_segment_that_was_growing() {
    for disk in 0..6 {
        let ((world, volume), data) = (pool(), bytes(1, 2 * COMMIT_BYTES));
        trickle(&volume, "file", &data);
        world.swap(disk);
        repair(&volume);
        world.sim.restart(true);
        world.assert_survives_any_two(&[("file", &data)]);
    }
}

#[test]
fn grown_part_that_is_damaged_beyond_repair_is_never_read_wrongly() {
    let ((world, volume), data) = (pool(), bytes(1, COMMIT_BYTES));
    trickle(&volume, "first", &data);
    let lengths: Vec<_> = (0..6).map(|disk| world.sim.written_bytes(world.drive(disk))).collect();
    trickle(&volume, "second", &data);
    assert!((0..6).all(|disk| world.sim.written_bytes(world.drive(disk)) > lengths[disk]));
    world.sim.restart(true);
    (0..3).for_each(|disk| world.damage(disk, &world.shards(disk)[0], 0..1));
    assert!(["/first", "pbfs export"].iter().all(|word| refusal(world.try_open()).contains(word)));
    let salvaged = Volume::open(&Options { access: Access::ReadOnly, ..world.options.clone() }).unwrap();
    assert_eq!(get(&salvaged, "first").unwrap_err().errno(), libc::EIO);
    let (second, mut end) = (salvaged.fs.lookup(Inode::ROOT, b"second").unwrap().inode, vec![0; 100_000]);
    salvaged.fs.read(second, 500_000, &mut end).unwrap();
    assert!(end == data[500_000..]);
}

#[test]
fn damage_to_a_grown_part_that_no_file_has_costs_nothing() {
    let ((world, volume), data) = (pool(), bytes(1, COMMIT_BYTES));
    trickle(&volume, "first", &bytes(2, 3 * COMMIT_BYTES));
    trickle(&volume, "second", &data);
    volume.fs.unlink(Inode::ROOT, b"first").unwrap();
    volume.store.committer.sync().unwrap();
    world.sim.restart(true);
    (0..3).for_each(|disk| world.damage(disk, &world.shards(disk)[0], 0..1));
    let volume = world.open();
    repair(&volume);
    assert_eq!(scrub(&volume).blocks_repaired, 0);
    volume.close().unwrap();
    world.assert_survives_any_two(&[("second", &data)]);
}

#[test]
fn pool_of_the_first_release_grows_no_segment_until_it_is_upgraded() {
    let ((world, volume), data) = (pool(), bytes(1, COMMIT_BYTES));
    volume.disks.epochs.change(|membership| membership.features = Features::default()).unwrap();
    let volume = world.crash(volume);
    trickle(&volume, "before", &data);
    assert!(world.shards(5).is_empty() && volume.status().features.is_empty());
    volume.upgrade().unwrap();
    trickle(&volume, "after", &data);
    assert_eq!(world.shards(5).len(), 1);
    let volume = world.crash(volume);
    assert_eq!(
        volume.status().features,
        [
            "growing_segments",
            "ranked_segments",
            "metadata_disks",
            "snapshots",
            "compression",
            "file_flags",
            "promised_space"
        ]
    );
    ["before", "after"].into_iter().for_each(|name| assert_holds(&volume, name, &data));
}
