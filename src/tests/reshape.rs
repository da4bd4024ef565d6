//! Pools that are wider than their code, and pools that grow, shrink and change their code.

use super::world::*;
use crate::code::CodeSpec;
use crate::disk::sim::Sim;
use crate::maintenance::{PoolState, Reads, Volume};

fn wide(sim: Sim, disks: usize, data: &[u8]) -> (World, std::sync::Arc<Volume>) {
    let world = World::create(sim, CodeSpec::new(4, 2), &vec![DISK_BYTES; disks], Some(256 << 10));
    let volume = world.open();
    put(&volume, "file", data);
    (world, volume)
}

#[test]
fn wide_pool_rebuilds_from_all_its_disks_and_needs_no_replacement() {
    let data = bytes(1, 16 << 20);
    let (mut world, volume) = wide(Sim::new(1), 8, &data);
    world.unplug(1);
    let report = repair(&volume);
    assert_eq!(report.helpers.len(), 7);
    assert!(report.bytes_read * 4 < report.conventional_bytes * 3);
    world.options.disks = volume.pool.paths();
    assert_eq!(world.options.disks.len(), 7);
    volume.close().unwrap();
    world.assert_survives_any_two(&[("file", &data)]);
}

#[test]
fn added_disk_gets_its_share_of_the_shards() {
    let data = bytes(1, 14 << 20);
    let (mut world, volume) = wide(Sim::new(1), 6, &data);
    world.swap(6);
    volume.add(&path(6)).unwrap();
    world.options.disks = volume.pool.paths();
    (0..7).for_each(|disk| {
        assert!(world.shards(disk).len().abs_diff(48) <= 3, "d{disk}: {}", world.shards(disk).len())
    });
    world.assert_no_stray_shards(&volume);
    volume.close().unwrap();
    world.assert_survives_any_two(&[("file", &data)]);
}

#[test]
fn working_disk_is_replaced_by_copying_from_it() {
    let data = bytes(1, 4 << 20);
    let (mut world, volume) = wide(Sim::new(1), 6, &data);
    world.swap(9);
    let report = volume.repair(Reads::Minimal, Some(&path(9)), Some(&path(1))).unwrap();
    assert!(report.healthy, "{report:?}");
    assert_eq!(report.helpers.iter().map(|helper| &*helper.path).collect::<Vec<_>>(), ["/simulated/d1"]);
    world.options.disks = volume.pool.paths();
    volume.close().unwrap();
    world.assert_survives_any_two(&[("file", &data)]);
}

#[test]
fn change_that_cannot_fit_is_refused_before_it_starts() {
    let world = World::create(Sim::new(1), CodeSpec::new(4, 1), &[16 << 20; 6], Some(256 << 10));
    let volume = world.open();
    assert_eq!(try_put(&volume, "file", &bytes(1, 80 << 20)).unwrap_err().errno(), libc::ENOSPC);
    volume.reclaim().unwrap();
    let membership = volume.pool.membership();
    assert!(refusal(volume.remove(&path(0))).contains("would fit"));
    assert!(refusal(volume.reshape(CodeSpec::new(2, 2), None)).contains("would fit"));
    assert!(refusal(volume.reshape(CodeSpec::new(5, 2), None)).contains("needs 7 disks"));
    assert_eq!(volume.pool.membership(), membership);
}

#[test]
fn reshape_that_was_cut_short_resumes_and_raises_the_promise_only_at_its_end() {
    let (world, data) = (
        World::create(Sim::new(1), CodeSpec::new(4, 1), &[DISK_BYTES; 6], Some(256 << 10)),
        bytes(1, 4 << 20),
    );
    let volume = world.open();
    put(&volume, "file", &data);
    world.sim.stop_in(Some(600));
    volume.reshape(CodeSpec::new(4, 2), Some(256 << 10)).unwrap_err();
    let volume = world.crash(volume);
    assert_eq!((volume.status().parity, volume.status().can_lose), (2, 1));
    volume.resume_reshaping().unwrap();
    assert_eq!(volume.status().can_lose, 2);
    volume.close().unwrap();
    world.assert_survives_any_two(&[("file", &data)]);
}

#[test]
fn offline_disk_is_left_alone_until_it_is_put_online() {
    let data = bytes(1, 1 << 20);
    let (world, volume) = wide(Sim::new(1), 6, &data);
    volume.offline(&path(0)).unwrap();
    volume.offline(&path(1)).unwrap();
    assert!(refusal(volume.offline(&path(2))).contains("cannot do without"));
    // So that the power cut below finds nothing unsynced on it.
    world.plug(0, world.unplug(0));
    let before = world.snapshot(world.drive(0));
    put(&volume, "new", &data);
    let volume = world.crash(volume);
    assert!(!volume.repair(Reads::Minimal, None, None).unwrap().healthy);
    assert!(world.snapshot(world.drive(0)) == before);
    volume.online(&path(0)).unwrap();
    volume.online(&path(1)).unwrap();
    assert_eq!(volume.status().state, PoolState::Healthy);
    volume.close().unwrap();
    world.assert_survives_any_two(&[("new", &data)]);
}

pub fn removed_disk_stays_empty_after_a_power_cut(sim: Sim) {
    let data = bytes(1, 1 << 20);
    let (mut world, mut volume) = wide(sim, 10, &data);
    for disk in 0..4 {
        volume.remove(&path(disk)).unwrap();
        world.options.disks = volume.pool.paths();
        volume = world.crash(volume);
        assert_eq!(world.sim.files(world.drive(disk)), []);
    }
    assert_holds(&volume, "file", &data);
}

#[test]
fn working_disk_keeps_its_place_if_its_replacement_fails_or_the_pool_cannot_spare_it() {
    let data = bytes(1, 1 << 20);
    let (world, volume) = wide(Sim::new(1), 6, &data);
    world.swap(9);
    // Just after the directory is laid out, so that it is the label which fails.
    world.sim.faults(world.drive(9), |faults| faults.fail_change_in = Some(7));
    assert!(refusal(volume.repair(Reads::Minimal, Some(&path(9)), Some(&path(1)))).contains("d9"));
    assert_eq!(volume.fresh_status().state, PoolState::Healthy);

    (4..6).for_each(|disk| _ = world.unplug(disk));
    assert!(
        refusal(volume.repair(Reads::Minimal, Some(&path(9)), Some(&path(1)))).contains("cannot do without")
    );
    assert_holds(&volume, "file", &data);
}

#[test]
fn reshape_makes_again_the_copies_that_another_job_gave_up() {
    let data = bytes(1, 8 << 20);
    let (world, volume) = wide(Sim::new(1).with_threads(), 6, &data);
    std::thread::scope(|scope| {
        let reshape = scope.spawn(|| volume.reshape(CodeSpec::new(3, 2), Some(16 << 20)));
        while volume.status().job.is_none_or(|job| job.done_bytes == 0) && !reshape.is_finished() {
            std::thread::yield_now();
        }
        volume.finish_moves(Err(crate::error::Error::Stopped)).unwrap_err();
        reshape.join().unwrap().unwrap();
    });
    volume.close().unwrap();
    world.assert_survives_any_two(&[("file", &data)]);
}
