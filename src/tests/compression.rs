//! Compression: what is stored, what a read decodes, and the counts of space.

use std::sync::Arc;

use fastrand::Rng;

use super::model::Model;
use super::snapshots::{delete, read, take};
use super::world::*;
use super::{ops, snapshot_ops};
use crate::code::CodeSpec;
use crate::disk::sim::Sim;
use crate::fs::Inode;
use crate::maintenance::{Urgency, Volume};
use crate::meta::{Key, Read, Table};
use crate::wire::Raw;

const FRAME: usize = 64 << 10;

/// Its segments are long enough for whole frames.
fn pool() -> (World, Arc<Volume>) {
    let world =
        World::with(Sim::new(1), Extras { compresses: true, segment_bytes: 1 << 20, ..Extras::default() });
    let volume = world.open();
    (world, volume)
}

/// What is stored, and what would be with no compression.
fn space(volume: &Volume) -> (u64, u64) {
    volume.tidy().unwrap();
    let stored_bytes = volume.store.accounts.totals().unwrap().live_bytes;
    (stored_bytes, stored_bytes.strict_add_signed(volume.fs.space().saved_bytes))
}

fn keys(volume: &Volume, table: Table) -> usize {
    volume.meta.view().scan(Key::<Raw>::new(table).all(), usize::MAX).unwrap().len()
}

fn pack(volume: &Volume) {
    volume.fs.pack(true, &|| true).unwrap();
}

fn write_in(volume: &Volume, file: Inode, data: &[u8], len: usize) {
    for (at, chunk) in (0..).step_by(len).zip(data.chunks(len)) {
        volume.fs.write(file, at, chunk, false).unwrap();
    }
}

#[test]
fn logical_bytes_are_what_a_twin_without_compression_stores() {
    for seed in 0..number_from("PBFS_LIVES").unwrap_or(10) {
        let lives = [true, false].map(|compresses| {
            let world = World::with(Sim::new(seed), Extras { compresses, ..Extras::default() });
            let (volume, mut model, mut random) = (world.open(), Model::new(), Rng::with_seed(seed));
            let step = |_| {
                match random.u8(..30) {
                    0 => snapshot_ops::step(&mut random, &volume, &mut model, 3).unwrap(),
                    1 => _ = volume.compact(Urgency::Pressing).unwrap(),
                    _ => drop(ops::step(&mut random, &volume.fs, &mut model)),
                }
                volume.clear_snapshots().unwrap();
                space(&volume)
            };
            (0..400).map(step).collect::<Vec<_>>()
        });
        for (step, (compressed, plain)) in lives[0].iter().zip(&lives[1]).enumerate() {
            assert_eq!((compressed.1, plain.1), (plain.0, plain.0), "seed {seed}, step {step}");
        }
        assert!(lives[0].iter().any(|(stored, logical)| stored < logical), "seed {seed}");
    }
}

#[test]
fn aligned_read_decodes_one_frame_however_the_file_was_written() {
    let data = text(1, 3 << 20);
    for write_bytes in [1 << 20, 100_001, 4096, 100] {
        let ((_world, volume), mut random) = (pool(), Rng::with_seed(1));
        let (file, mut block) = (put(&volume, "file", b""), [0; 4096]);
        write_in(&volume, file, &data, write_bytes);
        pack(&volume);
        volume.store.committer.seal_open(1).unwrap();
        let mut decoded = 0;
        for at in (0..100).map(|_| random.usize(..data.len() / 4096) * 4096) {
            volume.fs.take_frames_decoded();
            volume.fs.read(file, at as u64, &mut block).unwrap();
            assert!(block == data[at..][..4096]);
            decoded += volume.fs.take_frames_decoded();
        }
        // Where two long writes meet inside a block, packing may gain too little to be done.
        assert!(
            (100..=if write_bytes == 100_001 { 110 } else { 100 }).contains(&decoded),
            "{write_bytes}: {decoded}"
        );
        (0..16).for_each(|block_number| _ = volume.fs.read(file, block_number * 4096, &mut block).unwrap());
        assert_eq!(volume.fs.take_frames_decoded(), 1);
    }
}

#[test]
fn small_writes_end_up_about_as_small_as_one_large_one() {
    let data = text(1, (1 << 20) + 5000);
    let stored = [1 << 20, 10_240, 4096, 80].map(|write_bytes| {
        let (world, volume) = pool();
        let file = put(&volume, "log", b"");
        write_in(&volume, file, &data, write_bytes);
        let attr = volume.fs.getattr(file).unwrap();
        volume.close().unwrap();
        let volume = world.open();
        assert_holds(&volume, "log", &data);
        assert_eq!((volume.fs.getattr(file).unwrap(), space(&volume).1), (attr, data.len() as u64));
        space(&volume).0
    });
    assert!(
        stored[0] < data.len() as u64 / 2 && stored.iter().all(|it| *it < stored[0] * 107 / 100),
        "{stored:?}"
    );
}

#[test]
fn data_that_does_not_compress_grows_by_nothing_and_text_after_it_is_noticed() {
    let ((_world, volume), noise) = (pool(), bytes(1, 12 << 20));
    write_in(&volume, put(&volume, "in small writes", b""), &noise[..1 << 20], 1000);
    pack(&volume);
    let totals = volume.store.accounts.totals().unwrap();
    assert_eq!((totals.live_bytes, totals.stored_bytes), (1 << 20, 1 << 20));
    let data = [noise, text(1, 8 << 20)].concat();
    put(&volume, "mixed", &data);
    assert_holds(&volume, "mixed", &data);
    assert!(space(&volume).0 < (1 + 12 + 3) << 20);
}

#[test]
fn streams_share_an_extent_among_sixteen_frames_and_clones_and_compaction_decode_none() {
    let ((_world, volume), data) = (pool(), text(1, 8 << 20));
    let (file, other) = (put(&volume, "file", b""), put(&volume, "other", &bytes(1, 500_000)));
    write_in(&volume, file, &data, 128 << 10);
    assert!(keys(&volume, Table::Reference) < 8 + 8, "{}", keys(&volume, Table::Reference));
    volume.fs.clone_range(file, 1000, other, 0, 4 << 20).unwrap();
    let before = space(&volume);
    assert_eq!(before.1, data.len() as u64);
    volume.fs.sync().unwrap();
    volume.reshape(CodeSpec::new(3, 2), Some(96 << 10)).unwrap();
    assert_eq!((space(&volume), volume.fs.take_frames_decoded()), (before, 0));
    assert_holds(&volume, "file", &data);
    assert_holds(&volume, "other", &data[1000..][..4 << 20]);
}

#[test]
fn packing_changes_no_snapshot_fills_no_hole_and_copies_nothing_that_is_shared() {
    let ((_world, volume), data) = (pool(), text(1, 40_000));
    let [file, cloned, clone] = ["file", "cloned", "clone"].map(|name| put(&volume, name, b""));
    [file, cloned].into_iter().for_each(|file| write_in(&volume, file, &data, 100));
    volume.fs.write(file, 50_000, b"after a hole", false).unwrap();
    volume.fs.clone_range(cloned, 0, clone, 0, 40_000).unwrap();
    take(&volume, "before");
    let before = space(&volume);
    pack(&volume);
    let after = space(&volume);
    assert!(after.1 == before.1 && (20_000..35_000).contains(&(before.0 - after.0)), "{before:?} {after:?}");
    assert_eq!(volume.fs.getattr(file).unwrap().stored_bytes, 40_012);
    assert!(read(&volume, "before/file") == get(&volume, "file").unwrap());
    delete(&volume, "before");
    assert_eq!(space(&volume), after);
}

#[test]
fn one_small_write_into_a_frame_on_the_disks_costs_no_read_but_many_do() {
    let ((world, volume), mut data) = (pool(), text(1, 4 * FRAME));
    let file = put(&volume, "file", &data);
    volume.store.committer.seal_open(1).unwrap();
    let (whole, read) = (space(&volume).0, || {
        (3..6).chain(0..3).map(|disk| world.sim.read_bytes(world.drive(disk))).sum::<u64>()
    });
    for blocks in [1, 8] {
        let (before, new) = (read(), text(blocks, 4096));
        for at in (0..blocks as usize).map(|block| FRAME + 8192 * block) {
            data[at..][..4096].copy_from_slice(&new);
            volume.fs.write(file, at as u64, &new, false).unwrap();
        }
        pack(&volume);
        assert_eq!((read() > before, space(&volume).0 < whole), (blocks > 1, blocks > 1));
    }
    assert_holds(&volume, "file", &data);
}

#[test]
fn damage_beyond_repair_costs_only_its_frames() {
    let ((world, volume), data) = (pool(), text(1, 4 << 20));
    let file = put(&volume, "file", &data);
    volume.close().unwrap();
    for (disk, name) in [0, 4, 5].map(|shard| world.find_shard(0, shard)) {
        world.damage(disk, &name, if name.ends_with(".0") { 30_000..30_001 } else { 0..usize::MAX });
    }
    let volume = world.open();
    for _ in 0..2 {
        let mut frame = vec![0; FRAME];
        let is_lost = |at: &usize| {
            volume
                .fs
                .read(file, *at as u64, &mut frame)
                .map(|_| assert!(frame == data[*at..][..FRAME]))
                .is_err()
        };
        assert!((1..=2).contains(&(0..data.len()).step_by(FRAME).filter(is_lost).count()));
        assert_eq!(volume.scrub().unwrap().damaged_files, ["/file"]);
    }
    volume.fs.unlink(Inode::ROOT, b"file").unwrap();
    assert_eq!(space(&volume), (0, 0));
}

#[test]
fn every_write_that_a_filling_pool_accepts_is_kept() {
    for (encrypts, write_bytes) in [(false, 1 << 20), (true, 1 << 20), (true, 3000)] {
        let extras = Extras { compresses: true, encrypts, disk_bytes: 8 << 20, ..Extras::default() };
        let (world, data) =
            (World::with(Sim::new(1), extras), [text(1, 20 << 20), bytes(1, 40 << 20)].concat());
        let volume = world.open();
        let file = put(&volume, "file", b"");
        let write =
            |at: &usize| volume.fs.write(file, *at as u64, &data[*at..][..write_bytes], false).map(drop);
        let is_refused =
            |at: &usize| write(at).inspect_err(|error| assert_eq!(error.errno(), libc::ENOSPC)).is_err();
        let accepted = (0..).step_by(write_bytes).find(is_refused).unwrap();
        pack(&volume);
        volume.fs.sync().unwrap();
        assert!(accepted > 24 << 20, "{accepted}");
        let volume = world.crash(volume);
        assert_holds(&volume, "file", &data[..accepted]);
        volume.fs.unlink(Inode::ROOT, b"file").unwrap();
        assert_eq!(space(&volume), (0, 0));
    }
}

#[test]
fn lines_after_noise_are_packed() {
    let ((_world, volume), lines) = (pool(), text(1, 1 << 20));
    let file = put(&volume, "file", &bytes(1, 2 * FRAME));
    for (at, line) in (2 * FRAME as u64..).step_by(50).zip(lines.chunks(50)) {
        volume.fs.write(file, at, line, false).unwrap();
    }
    pack(&volume);
    assert!(space(&volume).0 < 600_000, "{:?}", space(&volume));
}
