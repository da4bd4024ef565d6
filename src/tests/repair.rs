//! Rebuilds that meet a second fault, and damage of every kind.

use super::world::*;
use crate::disk::sim::Sim;
use crate::fs::Inode;
use crate::maintenance::{Access, Options, PoolState, Reads, Volume};
use crate::meta::Read;
use crate::store::{Contents, SegmentId};

const SEGMENT_BYTES: usize = 256 << 10;
const SHARD_BYTES: usize = SEGMENT_BYTES / 4;
const CELL_BYTES: usize = SHARD_BYTES / 4;

fn filled(sim: Sim, segments: usize) -> (World, std::sync::Arc<Volume>, Vec<u8>) {
    let (world, data) = (World::on(sim), bytes(1, segments * SEGMENT_BYTES));
    let volume = world.open();
    put(&volume, "file", &data);
    (world, volume, data)
}

#[test]
fn bad_helper_costs_one_segment_another_decode_and_is_mended() {
    let (world, volume, data) = filled(Sim::new(1), 12);
    let lost = world.find_shard(3, 0).0;
    let (helper, name) = world.find_shard(3, 1);
    world.damage(helper, &name, 0..1);
    world.swap(lost);
    let report = repair(&volume);
    assert_eq!(report.bytes_rebuilt as usize, 13 * SHARD_BYTES);
    assert!(report.bytes_read < report.conventional_bytes);
    assert!(volume.status().disks[helper].checksum_errors > 0);
    assert_eq!(scrub(&volume).blocks_repaired, 0);
    volume.close().unwrap();
    world.assert_survives_any_two(&[("file", &data)]);
}

#[test]
fn rebuild_resumes_after_a_crash_without_redoing_finished_work() {
    let (world, volume, data) = filled(Sim::new(1), 20);
    world.swap(5);
    let mut shards = 0;
    world.sim.stop_when(move |_, call, _| {
        shards += usize::from(call == "rename");
        shards > 12
    });
    assert!(!volume.repair(Reads::Minimal, None, None).unwrap().healthy);
    let volume = world.crash(volume);
    assert_eq!(repair(&volume).bytes_rebuilt as usize, 8 * SHARD_BYTES);
    volume.close().unwrap();
    world.assert_survives_any_two(&[("file", &data)]);
}

#[test]
fn most_endangered_segments_are_rebuilt_first() {
    let (world, volume, _) = filled(Sim::new(1), 6);
    let away = world.unplug(4);
    put(&volume, "later", &bytes(2, 2 * SEGMENT_BYTES));
    world.plug(4, away);
    world.swap(5);
    let (order, sink) = (std::sync::Arc::<parking_lot::Mutex<Vec<String>>>::default(), world.drive(5));
    let seen = order.clone();
    world.sim.stop_when(move |drive, call, name| {
        seen.lock().extend((drive == sink && call == "rename").then(|| name[18..20].to_owned()));
        false
    });
    repair(&volume);
    assert_eq!(*order.lock(), ["06", "07", "00", "01", "02", "03", "04", "05"]);
}

#[test]
fn rebuild_onto_a_disk_that_fills_up_or_vanishes_reports_failure() {
    for fills_up in [true, false] {
        let (world, volume, data) = filled(Sim::new(1), 20);
        world.swap(5);
        watch(&volume);
        let (sim, new) = (world.sim.clone(), world.drive(5));
        match fills_up {
            true => sim.faults(new, |faults| faults.foreign_bytes = DISK_BYTES - 5 * SHARD_BYTES as u64),
            false => sim.faults(new, |faults| (faults.fail_change_in, faults.read_errors) = (Some(50), 255)),
        }
        let report = volume.repair(Reads::Minimal, None, None).unwrap();
        assert!(!report.healthy && report.problem.is_some());
        assert_ne!(volume.status().state, PoolState::Healthy);
        assert_holds(&volume, "file", &data);
    }
}

#[test]
fn files_written_while_degraded_survive_two_more_losses_after_the_swap() {
    let (world, volume, data) = filled(Sim::new(1), 4);
    world.unplug(1);
    put(&volume, "degraded", &data);
    put(&volume, "small", b"only in the journal");
    world.swap(1);
    repair(&volume);
    world.sim.restart(true);
    world.assert_survives_any_two(&[("file", &data), ("degraded", &data), ("small", b"only in the journal")]);
}

#[test]
fn what_was_synced_survives_a_power_cut_and_any_two_disks() {
    let (world, volume, data) = filled(Sim::new(1), 3);
    put(&volume, "small", b"only in the journal");
    try_put(&volume, "unsynced", &data).unwrap();
    world.sim.restart(true);
    world.assert_survives_any_two(&[("file", &data), ("small", b"only in the journal")]);
}

#[test]
fn shard_that_is_empty_short_missing_or_swapped_is_served_around_and_repaired() {
    let (world, volume, data) = filled(Sim::new(1), 6);
    let shard = |segment, shard| {
        let (disk, name) = world.find_shard(segment, shard);
        (world.drive(disk), name)
    };
    let swap = |a: (_, String), b: (_, String)| {
        let (first, second) = (world.sim.contents(a.0, &a.1), world.sim.contents(b.0, &b.1));
        world.sim.edit(a.0, &a.1, |bytes| bytes.clone_from(&second));
        world.sim.edit(b.0, &b.1, |bytes| bytes.clone_from(&first));
    };
    let [empty, short, missing] = [shard(0, 0), shard(1, 1), shard(2, 2)];
    world.sim.edit(empty.0, &empty.1, Vec::clear);
    world.sim.edit(short.0, &short.1, |bytes| bytes.truncate(30_000));
    world.sim.delete(missing.0, &missing.1);
    swap(shard(3, 0), shard(3, 1));
    swap(shard(4, 3), shard(5, 3));
    assert_holds(&volume, "file", &data);
    assert_eq!(volume.status().state, PoolState::Degraded);

    // What the daemon does by itself once a read has met damage.
    volume.restore(Reads::Minimal, false).unwrap();
    assert_eq!(scrub(&volume).blocks_repaired, 0);
}

#[test]
fn three_disks_damaged_in_different_places_lose_nothing() {
    let (world, volume, data) = filled(Sim::new(1), 2);
    // Different columns of one row, and then different rows of one column.
    for (segment, shard, at) in
        [(0, 0, 0), (0, 1, 0), (0, 2, 4096), (1, 0, 0), (1, 1, 3 * 8192), (1, 2, 6 * 8192)]
    {
        let (disk, name) = world.find_shard(segment, shard);
        world.damage(disk, &name, at..at + 10);
    }
    assert_holds(&volume, "file", &data);
    assert_eq!(scrub(&volume).blocks_repaired, 6);
}

/// Damages the first of the two blocks in each row, in three data shards of the first segment.
fn damage_beyond_repair(world: &World) {
    for shard in 0..3 {
        let (disk, name) = world.find_shard(0, shard);
        (0..SHARD_BYTES).step_by(8192).for_each(|at| world.damage(disk, &name, at..at + 1));
    }
}

#[test]
fn range_damaged_on_three_disks_costs_only_the_files_in_it_and_names_them() {
    let world = World::new();
    let volume = world.open();
    let names: Vec<String> = (0..64).map(|number| format!("file {number}\n")).collect();
    names.iter().zip(0..).for_each(|(name, seed)| _ = try_put(&volume, name, &bytes(seed, 4096)).unwrap());
    volume.fs.sync().unwrap();
    damage_beyond_repair(&world);
    let unreadable = |volume: &Volume| -> Vec<String> {
        let is_lost = |(name, seed): &(&String, u64)| match get(volume, name) {
            Ok(data) => {
                assert!(data == bytes(*seed, 4096));
                false
            }
            Err(error) => error.errno() == libc::EIO,
        };
        names.iter().zip(0..).filter(is_lost).map(|(name, _)| name.clone()).collect()
    };
    let lost: Vec<String> = names
        .chunks(4 * CELL_BYTES / 4096)
        .flat_map(|stripe| stripe[..3 * CELL_BYTES / 4096].iter().step_by(2))
        .cloned()
        .collect();
    assert_eq!(unreadable(&volume), lost);
    let report = volume.scrub().unwrap();
    assert!(!report.healthy);
    let mut escaped: Vec<_> = lost.iter().map(|name| format!("/{}\\n", name.trim_end())).collect();
    escaped.sort();
    assert_eq!(report.damaged_files, escaped);
    assert_eq!(volume.repair(Reads::Minimal, None, None).unwrap().damaged_files, report.damaged_files);
    assert_eq!(unreadable(&volume), lost);

    lost.iter().for_each(|name| volume.fs.unlink(Inode::ROOT, name.as_bytes()).unwrap());
    repair(&volume);
}

#[test]
fn scrub_finds_parity_that_passes_its_checksums_but_not_the_data() {
    let (world, volume, data) = filled(Sim::new(1), 2);
    let sealed = volume.store.sealed.open(&volume.meta.view(), SegmentId(1)).unwrap().unwrap();
    let wrong = Contents { rows: crate::disk::Buffer::zeroed(SHARD_BYTES), lost: Vec::new() };
    volume.store.shard_writer.put(&sealed, vec![(4, sealed.segment.places[4].slot.into(), wrong)]).unwrap();
    drop(sealed);
    assert_eq!(scrub(&volume).blocks_repaired, 16);
    volume.close().unwrap();
    world.assert_survives_any_two(&[("file", &data)]);
}

#[test]
fn scrub_resumes_where_it_was_stopped() {
    let (world, volume, _) = filled(Sim::new(1), 10);
    let whole = scrub(&volume).bytes_checked;
    let (disk, name) = world.find_shard(7, 0);
    world.damage(disk, &name, 0..1);
    world.sim.faults(world.drive(disk), |faults| faults.foreign_bytes = DISK_BYTES);
    world.sim.delete(world.drive(disk), "reserve");
    world.sim.edit(world.drive(disk), "reserve", Vec::clear);
    assert!(!volume.scrub().unwrap().healthy);
    world.sim.faults(world.drive(disk), |faults| faults.foreign_bytes = 0);
    volume.close().unwrap();
    let report = scrub(&world.open());
    assert!(report.resumed && report.bytes_checked < whole - 6 * SEGMENT_BYTES as u64, "{report:?}");
    assert_eq!(report.blocks_repaired, 1);
}

#[test]
fn scrub_deletes_the_draft_of_a_repair_that_was_cut_short() {
    let (world, volume, _) = filled(Sim::new(1), 2);
    let (disk, name) = world.find_shard(1, 0);
    world.sim.edit(world.drive(disk), &format!("{name}.new"), |bytes| bytes.resize(100, 1));
    scrub(&volume);
    world.assert_no_stray_shards(&volume);
}

#[test]
fn error_counts_outlive_a_remount() {
    let (world, volume, data) = filled(Sim::new(1), 1);
    let (disk, name) = world.find_shard(0, 0);
    world.damage(disk, &name, 0..1);
    assert_holds(&volume, "file", &data);
    assert!(world.has_event("disk_errors", disk));
    volume.close().unwrap();
    let volume = world.open();
    let counts: Vec<u64> = volume.status().disks.iter().map(|disk| disk.checksum_errors).collect();
    assert_eq!((counts[disk], counts.iter().sum()), (1, 1));
    assert_eq!(volume.status().state, PoolState::Degraded, "the damage is remembered too");
}

#[test]
fn rotten_replica_is_read_around_and_copied_afresh() {
    let (world, volume, data) = filled(Sim::new(1), 2);
    volume.close().unwrap();
    (0..2).for_each(|disk| world.damage(disk, "meta/index", 0..usize::MAX));
    let volume = world.open();
    assert_holds(&volume, "file", &data);
    volume.meta.view().scan(crate::store::segments().all(), 10).unwrap();
    scrub(&volume);
    volume.close().unwrap();
    world.assert_survives_any_two(&[("file", &data)]);
}

#[test]
fn export_saves_what_is_left_beyond_r_failures_and_names_the_rest() {
    let world = World::new();
    let volume = world.open();
    (0..8).for_each(|seed| _ = try_put(&volume, &seed.to_string(), &bytes(seed, CELL_BYTES)).unwrap());
    // A commit might begin the segment with finer cells.
    volume.store.committer.seal_open(1).and(volume.close()).unwrap();
    let is_kept = |file: &u64| world.find_shard(0, *file as usize % 4).0 < 3;
    let (kept, lost): (Vec<u64>, Vec<u64>) = (0..8).partition(is_kept);
    (3..6).for_each(|disk| _ = world.unplug(disk));
    assert!(refusal(world.try_open()).contains("pbfs export"));
    let volume = Volume::open(&Options { access: Access::Salvage, ..world.options.clone() }).unwrap();
    let out = tempfile::tempdir().unwrap();
    let report = volume.export(out.path(), true).unwrap();
    assert_eq!(report.damaged_files, lost.iter().map(|file| format!("/{file}")).collect::<Vec<_>>());
    kept.iter().for_each(|file| {
        assert!(std::fs::read(out.path().join(file.to_string())).unwrap() == bytes(*file, CELL_BYTES))
    });
    assert_eq!(out.path().read_dir().unwrap().count(), kept.len());
    assert!(!kept.is_empty() && !lost.is_empty());
}

pub fn replica_files_that_were_put_back_survive_a_power_cut(sim: Sim) {
    let (world, mut volume, data) = filled(sim, 1);
    for _ in 0..24 {
        world.sim.delete(world.drive(0), "meta/index");
        volume.meta.mirror(&|| Ok(())).unwrap();
        world.sim.restart(true);
        world.assert_survives_any_two(&[("file", &data)]);
        volume = world.open();
    }
}

pub fn shard_directory_that_was_put_back_survives_a_power_cut(sim: Sim) {
    let (world, mut volume, _) = filled(sim, 0);
    for round in 0..6 {
        volume.close().unwrap();
        world.shards(5).iter().for_each(|name| world.sim.delete(world.drive(5), name));
        ["shards/00", "shards"].iter().for_each(|name| world.sim.delete(world.drive(5), name));
        volume = world.open();
        put(&volume, &round.to_string(), &bytes(1, SEGMENT_BYTES));
        volume = world.crash(volume);
        assert_eq!(world.shards(5).len(), 1);
    }
}

#[test]
fn small_read_with_a_disk_gone_fetches_at_most_two_blocks_for_each_disk() {
    let (world, volume, data) = filled(Sim::new(1), 6);
    world.unplug(0);
    watch(&volume);
    let file = volume.fs.lookup(Inode::ROOT, b"file").unwrap().inode;
    let read_bytes = || (1..6).map(|disk| world.sim.read_bytes(world.drive(disk))).sum::<u64>();
    for step in 0..300 {
        let (at, mut block) = (step * 70_001 % (data.len() - 4096), [0; 4096]);
        volume.store.reader.drop_cache();
        let before = read_bytes();
        volume.fs.read(file, (at & !4095) as u64, &mut block).unwrap();
        assert!(block == data[at & !4095..][..4096]);
        assert!(read_bytes() - before <= 2 * 6 * 4096, "checksums included, {} bytes", read_bytes() - before);
    }
}

/// How many times its length is read from the disks for a file of 54 MiB, without the first `gone` of them.
fn read_without(mut world: World, gone: usize) -> f64 {
    world.options.memory_bytes = Some(160 << 20);
    let (volume, data) = (world.open(), bytes(1, 54 << 20));
    let file = put(&volume, "file", &data);
    volume.close().unwrap();
    (0..gone).for_each(|disk| _ = world.unplug(disk));
    let (volume, disks) = (world.open(), gone..world.options.disks.len());
    let read_bytes = || disks.clone().map(|disk| world.sim.read_bytes(world.drive(disk))).sum::<u64>();
    let (before, mut chunk) = (read_bytes(), vec![0; 128 << 10]);
    for (at, expected) in (0..).step_by(chunk.len()).zip(data.chunks(chunk.len())) {
        volume.fs.read(file, at, &mut chunk).unwrap();
        assert!(chunk == expected);
    }
    (read_bytes() - before) as f64 / data.len() as f64
}

#[test]
fn long_read_with_r_disks_gone_does_not_read_segments_over_and_over() {
    let wide =
        World::create(Sim::new(1), crate::code::CodeSpec::new(9, 4), &[4 * DISK_BYTES; 13], Some(14 << 20));
    let usual =
        World::create(Sim::new(1), crate::code::CodeSpec::new(4, 2), &[4 * DISK_BYTES; 6], Some(8 << 20));
    let times = [read_without(wide, 4), read_without(usual, 2)];
    assert!(times[0] < 2.5 && times[1] < 1.5, "it read {times:?} times the data");
}

#[test]
fn all_that_can_be_read_of_a_damaged_file_gets_its_redundancy_back() {
    let (world, volume, data) = filled(Sim::new(1), 1);
    let (file, clone) = (volume.fs.lookup(Inode::ROOT, b"file").unwrap().inode, put(&volume, "clone", b""));
    volume.fs.clone_range(file, 1000, clone, 1000, 200_000).unwrap();
    damage_beyond_repair(&world);
    let readable = |volume: &Volume, inode| -> Vec<usize> {
        let is_readable = |at: &usize| {
            let mut block = [0; 4096];
            volume.store.reader.drop_cache();
            let read = volume.fs.read(inode, *at as u64, &mut block);
            read.inspect(|len| assert!(block[..*len] == data[*at..][..*len])).is_ok()
        };
        (4096..201_000).step_by(4096).filter(is_readable).collect()
    };
    let before = readable(&volume, file);
    assert!((20..40).contains(&before.len()), "{before:?}");
    assert_eq!(volume.scrub().unwrap().damaged_files, ["/clone", "/file"]);
    for shard in [3, 4] {
        world.unplug(world.find_shard(0, shard).0);
    }
    assert_eq!([file, clone].map(|inode| readable(&volume, inode)), [before.clone(), before]);
}
