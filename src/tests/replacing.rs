//! The way back to a healthy pool: following the advice of `status`, and disks that return elsewhere.

use std::path::Path;
use std::sync::Arc;

use super::world::*;
use crate::code::CodeSpec;
use crate::disk::sim::Sim;
use crate::fs::Inode;
use crate::maintenance::{Advice, PoolState, Reads, Volume};

pub const SEGMENT_BYTES: usize = 256 << 10;
pub const SHARD_BYTES: usize = SEGMENT_BYTES / 4;

/// What an owner can put in the place of a disk that is gone.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum AtHand {
    NewDisks,
    Nothing,
}

/// Does as `status` says until it has nothing more to say, and returns the steps. A step may fail, as long as
/// the next ones get further. Stops early only at a step that takes a disk which is not at hand.
pub fn follow_advice(world: &World, volume: &Volume, at_hand: AtHand) -> Vec<Advice> {
    follow_advice_until(world, volume, at_hand, &|| false)
}

pub fn follow_advice_until(
    world: &World,
    volume: &Volume,
    at_hand: AtHand,
    is_over: &dyn Fn() -> bool,
) -> Vec<Advice> {
    let (mut steps, mut outcomes) = (Vec::new(), Vec::new());
    let repair = |dir: Option<&Path>| volume.repair(Reads::Minimal, dir, None).map(|report| report.problem);
    loop {
        let step = match volume.fresh_status().advice() {
            Advice::ReplaceOrBringBack { failing_that: Some(step), .. } if at_hand == AtHand::Nothing => {
                *step
            }
            step => step,
        };
        let outcome = match &step {
            _ if is_over() => return steps,
            Advice::Nothing | Advice::Unlist(_) | Advice::MendSpare(_) => return steps,
            Advice::ReplaceOrBringBack { .. } if at_hand == AtHand::Nothing => return steps,
            Advice::ReplaceOrBringBack { disk, .. } => {
                world.sim.plug(disk, world.sim.new_drive(DISK_BYTES));
                repair(Some(disk))
            }
            Advice::MakeRoom(disk) => {
                world.sim.faults(world.sim.drive_at(disk).unwrap(), |faults| faults.foreign_bytes = 0);
                repair(None)
            }
            Advice::Repair | Advice::WaitForRebuild | Advice::WaitForDisk(_) => repair(None),
            Advice::Online(disk) => volume.online(disk).map(|()| None),
            Advice::Remove(disk) => volume.remove(disk).map(|()| None),
            Advice::Add(disk) => volume.add(disk).map(|()| None),
            Advice::Reshape => volume.reshape(volume.code(), None).map(|()| None),
            Advice::RestoreFiles => volume.scrub().map(|report| {
                for file in &report.damaged_files {
                    volume.fs.unlink(Inode::ROOT, file.trim_start_matches('/').as_bytes()).unwrap();
                }
                report.problem
            }),
            _ => panic!("{step:?} cannot be followed, after {steps:?}: {outcomes:?}"),
        };
        steps.push(step);
        outcomes.push(outcome);
        assert!(steps.len() < 12, "the advice goes round in circles: {steps:?}: {outcomes:?}");
    }
}

/// The pool must be healthy with nothing unfinished, and keep `data` with two more disks away.
#[track_caller]
pub fn assert_whole(world: &mut World, volume: &Volume, data: &[u8]) {
    let status = volume.fresh_status();
    assert_eq!((status.state, status.advice()), (PoolState::Healthy, Advice::Nothing), "{status:?}");
    assert_eq!(status.can_lose, status.parity);
    world.options.disks = volume.pool.paths();
    volume.close().unwrap();
    world.assert_survives_any_two(&[("file", data)]);
}

pub fn pool_of(code: CodeSpec, disks: usize, segments: usize) -> (World, Arc<Volume>, Vec<u8>) {
    let segment_bytes = if code.parity > 2 { 2 * SEGMENT_BYTES } else { SEGMENT_BYTES };
    let world = World::create(Sim::new(1), code, &vec![DISK_BYTES; disks], Some(segment_bytes as u64));
    let (volume, data) = (world.open(), bytes(1, segments * SEGMENT_BYTES));
    put(&volume, "file", &data);
    (world, volume, data)
}

#[derive(Clone, Copy, Debug)]
enum Change {
    Reshape(usize, usize),
    Add(usize),
    Remove(usize),
}

/// Cuts the power once a change has written some shards.
fn interrupt(world: &mut World, volume: Arc<Volume>, change: Change) -> Arc<Volume> {
    let mut left = if matches!(change, Change::Reshape(..)) { 40 } else { 3 };
    world.sim.stop_when(move |_, call, name| {
        left -= i32::from(call == "sync" && name.starts_with("shards/"));
        left < 0
    });
    let stopped = match change {
        Change::Reshape(data, parity) => volume.reshape(CodeSpec::new(data, parity), Some(512 << 10)),
        Change::Remove(disk) => volume.remove(&path(disk)),
        Change::Add(disk) => {
            world.swap(disk);
            volume.add(&path(disk))
        }
    };
    assert!(stopped.is_err() && world.sim.has_stopped(), "{change:?}: {stopped:?}");
    world.options.disks = volume.pool.paths();
    let volume = world.crash(volume);
    assert_ne!(volume.fresh_status().advice(), Advice::Nothing);
    volume
}

fn lose(world: &World, volume: &Volume, disk: usize) {
    world.unplug(disk);
    watch(volume);
}

#[test]
fn disk_that_dies_during_a_reshape_is_done_without_and_the_reshape_ends() {
    let (mut world, volume, data) = pool_of(CodeSpec::new(4, 2), 8, 24);
    let volume = interrupt(&mut world, volume, Change::Reshape(4, 3));
    lose(&world, &volume, 1);
    assert_eq!(follow_advice(&world, &volume, AtHand::Nothing), [Advice::Repair]);
    assert_eq!((volume.status().parity, volume.status().disks.len()), (3, 7));
    assert_whole(&mut world, &volume, &data);
}

#[test]
fn advice_leads_from_every_interrupted_change_and_a_dead_disk_to_a_healthy_pool() {
    // The code, the disks, the change, and the disks that may die.
    let cases = [
        ((4, 2), 8, Change::Reshape(4, 3), [0, 7]),
        ((4, 3), 7, Change::Reshape(4, 2), [0, 6]),
        ((4, 2), 6, Change::Reshape(3, 2), [0, 5]),
        ((4, 2), 6, Change::Add(6), [0, 6]),
        ((4, 2), 7, Change::Remove(3), [0, 3]),
        ((4, 2), 8, Change::Remove(3), [0, 3]),
    ];
    for ((data, parity), disks, change, victims) in cases {
        for (dead, at_hand) in
            victims.iter().flat_map(|dead| [(*dead, AtHand::Nothing), (*dead, AtHand::NewDisks)])
        {
            println!("{data}+{parity} on {disks}, {change:?}, d{dead} dies, {at_hand:?} at hand");
            let (mut world, volume, data) = pool_of(CodeSpec::new(data, parity), disks, 24);
            let volume = interrupt(&mut world, volume, change);
            lose(&world, &volume, dead);
            follow_advice(&world, &volume, at_hand);
            assert_whole(&mut world, &volume, &data);
        }
    }
}

#[test]
fn reshape_that_lost_a_disk_which_it_needs_takes_a_new_one_or_turns_back() {
    for at_hand in [AtHand::NewDisks, AtHand::Nothing] {
        let (mut world, volume, data) = pool_of(CodeSpec::new(4, 2), 7, 24);
        let volume = interrupt(&mut world, volume, Change::Reshape(4, 3));
        lose(&world, &volume, 1);
        if at_hand == AtHand::Nothing {
            assert_eq!(follow_advice(&world, &volume, at_hand), []);
            assert!(refusal(volume.remove(&path(1))).contains("pbfs-repair DIR"));
            assert!(refusal(volume.reshape(CodeSpec::new(4, 2), Some(256 << 10))).contains("pbfs status"));
        }
        follow_advice(&world, &volume, at_hand);
        assert_whole(&mut world, &volume, &data);
    }
}

#[test]
fn removal_with_nowhere_to_move_shards_does_not_hold_up_a_rebuild() {
    let (mut world, volume, data) = pool_of(CodeSpec::new(4, 2), 7, 24);
    let volume = interrupt(&mut world, volume, Change::Remove(3));
    volume.offline(&path(0)).unwrap();
    world.swap(1);
    watch(&volume);
    volume.restore(Reads::Minimal, false).unwrap();
    assert_eq!(volume.fresh_status().can_lose, 1);
    assert_eq!(
        follow_advice(&world, &volume, AtHand::Nothing),
        [Advice::Online(path(0)), Advice::Remove(path(3))]
    );
    assert_whole(&mut world, &volume, &data);
}

#[test]
fn removal_that_ran_out_of_room_ends_once_a_disk_is_added() {
    let (mut world, volume, data) = pool_of(CodeSpec::new(4, 2), 7, 24);
    let volume = interrupt(&mut world, volume, Change::Remove(3));
    world.fill(6);
    volume.remove(&path(3)).unwrap_err();
    assert_eq!(volume.fresh_status().advice(), Advice::MakeRoom(path(6)));
    world.swap(7);
    volume.add(&path(7)).unwrap();
    assert_whole(&mut world, &volume, &data);
}

#[test]
fn replacement_that_comes_at_the_end_of_a_removal_keeps_its_slot() {
    let (mut world, volume, data) = pool_of(CodeSpec::new(4, 2), 7, 24);
    let volume = interrupt(&mut world, volume, Change::Remove(3));
    let slot = volume.pool.slot_at(&path(3)).unwrap();
    volume.restore(Reads::Minimal, false).unwrap();
    world.swap(3);
    watch(&volume);
    put(&volume, "more", &data);
    volume.disks.commands.vacate(slot).unwrap();
    assert!(!world.shards(3).is_empty());
    follow_advice(&world, &volume, AtHand::Nothing);
    assert_whole(&mut world, &volume, &data);
}

#[test]
fn dead_disk_is_dropped_once_the_files_that_only_it_could_save_are_deleted() {
    let (mut world, volume, data) = pool_of(CodeSpec::new(4, 2), 7, 4);
    (0..64).for_each(|number| _ = try_put(&volume, &number.to_string(), &bytes(number, 4096)).unwrap());
    volume.fs.sync().unwrap();
    for (disk, name) in [1, 2].map(|shard| world.find_shard(4, shard)) {
        (0..SHARD_BYTES).step_by(8192).for_each(|at| world.damage(disk, &name, at..at + 1));
    }
    lose(&world, &volume, world.find_shard(4, 0).0);
    assert!(follow_advice(&world, &volume, AtHand::Nothing).contains(&Advice::RestoreFiles));
    assert_whole(&mut world, &volume, &data);
}

#[test]
fn offline_disk_saves_a_pool_that_has_lost_two_others() {
    for remounts in [false, true] {
        let (mut world, mut volume, data) = pool_of(CodeSpec::new(4, 2), 6, 4);
        volume.offline(&path(5)).unwrap();
        [0, 4].into_iter().for_each(|disk| _ = world.unplug(disk));
        watch(&volume);
        assert_eq!(volume.fresh_status().state, PoolState::Failed);
        if remounts {
            volume = world.crash(volume);
        }
        follow_advice(&world, &volume, AtHand::NewDisks);
        assert_whole(&mut world, &volume, &data);
    }
}

#[test]
fn disk_that_returns_at_another_path_gets_only_what_it_missed() {
    for way in ["online", "offline first", "repair"] {
        let (mut world, volume, data) = pool_of(CodeSpec::new(4, 2), 6, 8);
        if way == "offline first" {
            volume.offline(&path(1)).unwrap();
        }
        let drive = world.unplug(1);
        put(&volume, "missed", &data[..2 * SEGMENT_BYTES]);
        world.plug(9, drive);
        if way != "repair" {
            volume.online(&path(9)).unwrap();
        }
        let report = volume.repair(Reads::Minimal, (way == "repair").then_some(&*path(9)), None).unwrap();
        assert_eq!(report.bytes_rebuilt as usize, 2 * SHARD_BYTES, "{way}");
        assert_eq!(volume.pool.paths(), [0, 9, 2, 3, 4, 5].map(path));
        assert_whole(&mut world, &volume, &data);
    }
}

#[test]
fn failed_pool_takes_its_disks_back_at_other_paths_one_by_one() {
    let (mut world, volume, data) = pool_of(CodeSpec::new(4, 2), 6, 4);
    (0..6).for_each(|disk| world.plug(10 + disk, world.unplug(disk)));
    (0..6).rev().for_each(|disk| volume.online(&path(10 + disk)).unwrap());
    assert_eq!(volume.pool.paths(), [10, 11, 12, 13, 14, 15].map(path));
    assert_whole(&mut world, &volume, &data);
}

#[test]
fn disk_is_not_put_online_inside_another() {
    let (world, volume, _) = pool_of(CodeSpec::new(4, 2), 6, 1);
    let inside = path(0).join("inside");
    world.sim.plug(&inside, world.unplug(1));
    assert!(refusal(volume.online(&inside)).contains("nested"));
    assert_eq!(volume.pool.paths(), world.options.disks);
}

#[test]
fn online_refuses_a_copy_a_stranger_and_a_disk_that_was_replaced() {
    let (world, volume, _) = pool_of(CodeSpec::new(4, 2), 6, 1);
    world.plug(7, world.sim.copy_drive(world.drive(0)));
    world.swap(8);
    world.plug(9, world.unplug(1));
    world.swap(1);
    repair(&volume);
    for (disk, cause) in [(7, "a copy of /simulated/d0"), (8, "not a disk of this pool"), (9, "was replaced")]
    {
        let before = world.snapshot(world.drive(disk));
        let message = refusal(volume.online(&path(disk)));
        assert!(message.contains(cause), "{message}");
        assert!(world.snapshot(world.drive(disk)) == before);
    }
    assert_eq!(volume.pool.paths(), world.options.disks);
}
