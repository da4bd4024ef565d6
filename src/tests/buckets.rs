//! The metadata's backup in buckets, and taking a pool over from it. The simulated buckets differ from disks in name only.

use std::path::Path;
use std::sync::Arc;

use super::format::{pattern, tar};
use super::world::{
    DISK_BYTES, World, assert_holds, bytes, checkpoint, get, name_buckets, path, put, refusal, repair,
    replicas, scrub,
};
use crate::code::CodeSpec;
use crate::disk::sim::Sim;
use crate::disk::{Caching, Host};
use crate::fs::Inode;
use crate::maintenance::Volume;
use crate::meta::Thoroughness;
use crate::pool::Blueprint;

const ARCHIVE: &str = concat!(env!("CARGO_MANIFEST_DIR"), "/tests/data/pool-buckets.tar.gz");

/// Six buckets, and metadata on d6, d7 and d8.
fn in_buckets(encrypts: bool) -> World {
    name_buckets(0b11_1111);
    let blueprint = Blueprint { metadata_disks: 3, ..Blueprint::new(CodeSpec::new(4, 2), Some(256 << 10)) };
    World::create_encrypted_if(encrypts, Sim::new(1), &[DISK_BYTES; 9], blueprint)
}

/// Destroys the machine with its metadata disks, and has another take the pool over.
fn take_over(world: &World, volume: Arc<Volume>) -> Arc<Volume> {
    world.sim.restart(true);
    drop(volume);
    (6..9).for_each(|disk| world.swap(disk));
    Volume::take_over(&world.options, 3).unwrap();
    world.open()
}

fn backup_files(world: &World, disk: usize) -> Vec<String> {
    world
        .sim
        .files(world.drive(disk))
        .into_iter()
        .map(|(name, _)| name)
        .filter(|name| name.starts_with("backup/"))
        .collect()
}

#[test]
fn any_four_buckets_give_all_that_an_unmount_left() {
    for (first, second) in (0..6).flat_map(|first| (0..first).map(move |second| (first, second))) {
        let (world, data) = (in_buckets(first % 2 == 0), bytes(1, 700_000));
        let volume = world.open();
        put(&volume, "large", &data);
        put(&volume, "small", b"in the tail");
        volume.close().unwrap();
        let _ = (world.unplug(first), world.unplug(second));
        let volume = take_over(&world, volume);
        assert_holds(&volume, "large", &data);
        assert_holds(&volume, "small", b"in the tail");
    }
}

#[test]
fn shards_stay_while_the_backup_names_them_and_those_that_it_never_knew_go() {
    let (world, data) = (in_buckets(false), bytes(1, 700_000));
    let volume = world.open();
    put(&volume, "old", &data);
    volume.meta.back_up(Thoroughness::Changes).unwrap();
    volume.fs.unlink(Inode::ROOT, b"old").unwrap();
    put(&volume, "new", &bytes(2, 900_000));
    for _ in 0..3 {
        volume.tidy().and(volume.fs.sync()).unwrap();
    }
    let volume = take_over(&world, volume);
    assert_holds(&volume, "old", &data);
    assert!(get(&volume, "new").is_err());
    world.assert_no_stray_shards(&volume);
}

#[test]
fn backup_that_is_begun_afresh_counts_only_once_it_is_whole() {
    let (world, data) = (in_buckets(false), bytes(1, 700_000));
    let volume = world.open();
    volume.meta.back_up(Thoroughness::Changes).unwrap();
    assert!(!volume.meta.lacks_whole_backup(), "the first mount goes on with the one that `create` made");
    put(&volume, "old", &data);
    (0..400).for_each(|number| _ = put(&volume, &number.to_string(), b""));
    volume.meta.back_up(Thoroughness::Changes).unwrap();
    let sound = Vec::from_iter((0..6).map(|disk| backup_files(&world, disk)));

    // The index gets ahead of all that the buckets have.
    put(&volume, "lost", b"");
    volume.store.checkpointer.checkpoint().unwrap();
    world.sim.restart(true);
    for (disk, sound) in sound.iter().enumerate() {
        let later = backup_files(&world, disk).into_iter().filter(|name| !sound.contains(name));
        later.for_each(|name| world.sim.delete(world.drive(disk), &name));
    }
    let volume = world.open();
    volume.fs.unlink(Inode::ROOT, b"old").unwrap();
    for _ in 0..3 {
        volume.tidy().and(volume.fs.sync()).and(volume.meta.back_up(Thoroughness::Changes)).unwrap();
    }
    world.sim.wait(std::time::Duration::from_secs(61));
    assert!(volume.meta.lacks_whole_backup() && volume.meta.backup_lag().as_secs() > 60);
    assert_holds(&take_over(&world, volume), "old", &data);
}

#[test]
fn backup_stays_short_and_gets_its_lost_copies_again() {
    let world = in_buckets(true);
    let volume = world.open();
    for file in 0..200 {
        put(&volume, &file.to_string(), &bytes(file, 100));
        volume.meta.back_up(Thoroughness::Routine(Default::default())).unwrap();
    }
    checkpoint(&volume);
    assert!((0..6).map(|disk| backup_files(&world, disk).len()).sum::<usize>() < 3 * 40);
    for disks in [[0, 1], [2, 3]] {
        disks.into_iter().for_each(|disk| world.swap(disk));
        repair(&volume);
    }
    for disk in [4, 5] {
        backup_files(&world, disk).iter().for_each(|name| world.damage(disk, name, 0..8));
    }
    scrub(&volume);
    let _ = (world.unplug(0), world.unplug(3));
    let volume = take_over(&world, volume);
    (0..200).for_each(|file| assert_holds(&volume, &file.to_string(), &bytes(file, 100)));
}

#[test]
fn pool_of_directories_moves_into_buckets_and_is_then_backed_up() {
    name_buckets(0b11_1111 << 9);
    let (world, data) = (World::new(), bytes(1, 700_000));
    let volume = world.open();
    put(&volume, "file", &data);
    (6..15).for_each(|disk| world.swap(disk));
    volume.add_metadata_disks(&[6, 7, 8].map(path)).unwrap();
    for disk in 0..6 {
        volume.add(&path(9 + disk)).and_then(|()| volume.remove(&path(disk))).unwrap();
    }
    assert_eq!(replicas(&volume).len(), 3);
    let mut world = world;
    world.options.disks = (9..15).chain(6..9).map(path).collect();
    assert_holds(&take_over(&world, volume), "file", &data);
}

#[test]
fn take_over_is_refused_without_a_write_where_it_would_lose_something() {
    let mut world = in_buckets(false);
    world.open().close().unwrap();
    let contents = |world: &World| Vec::from_iter((0..9).map(|disk| world.snapshot(world.drive(disk))));
    [7, 8].into_iter().for_each(|disk| world.swap(disk));
    let before = contents(&world);
    assert!(refusal(Volume::take_over(&world.options, 2)).contains("newer than any backup"));
    assert!(refusal(Volume::take_over(&world.options, 3)).contains("not empty"));
    world.options.disks = [0, 1, 2, 7, 8].map(path).into();
    refusal(Volume::take_over(&world.options, 2));
    assert!(contents(&world) == before);
}

#[test]
fn backup_with_too_few_copies_does_not_count() {
    let world = in_buckets(false);
    let volume = world.open();
    put(&volume, "file", &bytes(1, 20_000));
    volume.disks.reserves.release(Default::default());
    (2..6).for_each(|disk| world.fill(disk));
    let before = [0, 1].map(|disk| backup_files(&world, disk));
    assert!(refusal(volume.meta.back_up(Thoroughness::Changes)).contains("space"));
    assert_eq!([0, 1].map(|disk| backup_files(&world, disk)), before);
}

#[test]
fn backup_with_a_gap_or_damage_ousts_nobody() {
    for deletes in [true, false] {
        let world = in_buckets(false);
        let volume = world.open();
        for name in ["x", "y", "z"] {
            put(&volume, name, b"kept");
            volume.meta.back_up(Thoroughness::Changes).unwrap();
        }
        volume.close().unwrap();
        for disk in 0..6 {
            for name in backup_files(&world, disk)
                .iter()
                .filter(|name| name.contains("-0000000003-") && !name.ends_with('3'))
            {
                if deletes {
                    world.sim.delete(world.drive(disk), name)
                } else {
                    world.damage(disk, name, 0..8)
                }
            }
        }
        let kept = [6, 7, 8].map(|disk| (disk, world.unplug(disk)));
        (6..9).for_each(|disk| world.swap(disk));
        assert!(refusal(Volume::take_over(&world.options, 3)).contains("give more of them"));
        kept.into_iter().for_each(|(disk, drive)| world.plug(disk, drive));
        let volume = world.open();
        scrub(&volume);
        assert_holds(&take_over(&world, volume), "z", b"kept");
    }
}

#[test]
fn backup_follows_metadata_disks_that_were_rolled_back() {
    let (world, data) = (in_buckets(false), bytes(1, 700_000));
    let volume = world.open();
    put(&volume, "old", b"old");
    checkpoint(&volume);
    let copies = [6, 7, 8].map(|disk| (disk, world.sim.copy_drive(world.drive(disk))));
    put(&volume, "abandoned", &bytes(2, 700_000));
    volume.fs.unlink(Inode::ROOT, b"old").unwrap();
    checkpoint(&volume);
    copies.into_iter().for_each(|(disk, drive)| world.plug(disk, drive));
    let volume = world.crash(volume);
    put(&volume, "new", &data);
    volume.close().unwrap();
    let volume = take_over(&world, volume);
    assert_holds(&volume, "old", b"old");
    assert_holds(&volume, "new", &data);
    assert!(get(&volume, "abandoned").is_err());
}

/// Each line names a bucket and an object, whose contents are in the file with the line's number.
const INDEX: &str = "objects";

#[test]
fn stored_buckets_open_whole() {
    let (world, root) = (in_buckets(true), tempfile::tempdir().unwrap());
    tar(root.path(), &["--no-same-owner", "-xf", ARCHIVE]);
    (0..9).for_each(|disk| world.swap(disk));
    for (number, line) in std::fs::read_to_string(root.path().join(INDEX)).unwrap().lines().enumerate() {
        let (disk, name) = line.split_once(' ').unwrap();
        let (bucket, contents) = (
            world.sim.attach(&path(disk.parse().unwrap())).unwrap(),
            std::fs::read(root.path().join(number.to_string())).unwrap(),
        );
        name.match_indices('/').for_each(|(end, _)| bucket.create_dir(&name[..end]).unwrap());
        bucket.create(name).and_then(|()| bucket.write(name, 0, &[&contents], Caching::Cached)).unwrap();
    }
    let _ = (world.unplug(1), world.unplug(4));
    Volume::take_over(&world.options, 3).unwrap();
    let volume = world.open();
    assert_holds(&volume, "big", &pattern(70_000));
    assert_holds(&volume, "small", b"in the tail");
}

#[test]
#[ignore = "records how the archive was made; a released one must never be made again"]
fn make_the_stored_buckets() {
    assert!(!Path::new(ARCHIVE).exists());
    let (world, root, mut index) = (in_buckets(true), tempfile::tempdir().unwrap(), Vec::new());
    for (name, data) in [("big", &pattern(70_000)[..]), ("small", b"in the tail")] {
        let volume = world.open();
        put(&volume, name, data);
        volume.close().unwrap();
    }
    for disk in 0..6 {
        for (name, contents) in
            world.snapshot(world.drive(disk)).into_iter().filter(|(name, _)| name != "reserve")
        {
            std::fs::write(root.path().join(index.len().to_string()), contents).unwrap();
            index.push(format!("{disk} {name}\n"));
        }
    }
    std::fs::write(root.path().join(INDEX), index.concat()).unwrap();
    tar(root.path(), &["--owner=0", "--group=0", "--numeric-owner", "-czf", ARCHIVE, "."]);
}
