//! When a spare is used, what is known of it beforehand, and replacements that are too small.

use std::sync::Arc;
use std::time::Duration;

use super::replacing::{SEGMENT_BYTES, assert_whole, pool_of};
use super::world::*;
use crate::code::CodeSpec;
use crate::disk::sim::Faults;
use crate::maintenance::{Advice, DiskState, Reads, SpareState, Volume};
use crate::pool::Initiative;

const SPARE: usize = 9;

/// 4+2 with a spare, which is due after five minutes.
fn with_spare(edit: impl FnOnce(&mut World)) -> (World, Arc<Volume>, Vec<u8>) {
    let (mut world, volume, data) = pool_of(CodeSpec::new(4, 2), 6, 32);
    volume.close().unwrap();
    world.swap(SPARE);
    world.options.spares.push(path(SPARE));
    edit(&mut world);
    let volume = world.open();
    (world, volume, data)
}

/// What the daemon does as time passes.
fn pass(world: &World, volume: &Volume, seconds: u64) {
    for _ in 0..seconds {
        let _ = volume.disks.watcher.watch(Initiative::Routine);
        // A rebuild would wait with the writers, on a thread of its own.
        if volume.pool.shortfall().1 > 0 && !volume.pool.is_waiting_for_disks() {
            let _ = volume.restore(Reads::Minimal, false);
        }
        world.sim.wait(Duration::from_secs(1));
    }
}

fn is_used(world: &World) -> bool {
    !world.sim.files(world.drive(SPARE)).is_empty()
}

fn count_events(world: &World, kind: &str) -> usize {
    world.events.lock().iter().filter(|event| event.kind == kind).count()
}

#[test]
fn cable_that_keeps_dropping_never_adds_up_to_a_spare() {
    let (mut world, volume, data) =
        with_spare(|world| world.options.spare_after = Some(Duration::from_secs(5)));
    for drop in 0..20 {
        let drive = world.unplug(2);
        pass(&world, &volume, 4);
        world.plug(2, drive);
        pass(&world, &volume, 1);
        assert!(drop > 5 || volume.status().disks[2].state == DiskState::Online, "drop {drop}");
    }
    pass(&world, &volume, 30);
    assert!(!is_used(&world));
    assert_whole(&mut world, &volume, &data);
}

#[test]
fn spare_is_used_after_spare_after_without_a_break() {
    for fault in ["unplugged", "read-only"] {
        let (mut world, volume, data) = with_spare(|_| {});
        match fault {
            "unplugged" => _ = world.unplug(2),
            _ => world.sim.faults(world.drive(2), |faults| faults.read_only = true),
        }
        put(&volume, "more", &data[..SEGMENT_BYTES]);
        pass(&world, &volume, 298);
        assert!(!is_used(&world), "{fault}");
        pass(&world, &volume, 5);
        assert!(is_used(&world), "{fault}");
        assert!(volume.status().spares.is_empty());
        assert_whole(&mut world, &volume, &data);
    }
}

#[test]
fn spare_is_used_at_once_when_no_redundancy_is_left_unless_it_is_never_to_be() {
    for spare_after in [Some(Duration::from_secs(3600)), None] {
        let (world, volume, _) = with_spare(|world| world.options.spare_after = spare_after);
        world.unplug(2);
        pass(&world, &volume, 10);
        assert!(!is_used(&world));
        world.unplug(4);
        // It may be the second of a pair, and has 8 seconds to come back.
        pass(&world, &volume, 7);
        assert!(!is_used(&world));
        pass(&world, &volume, 3);
        assert_eq!(is_used(&world), spare_after.is_some());
    }
}

#[test]
fn disks_that_drop_out_together_keep_their_slots_while_they_come_back() {
    let (mut world, volume, data) = with_spare(|world| world.options.spare_after = Some(Duration::ZERO));
    for _ in 0..8 {
        let drives: Vec<_> = (0..6).map(|disk| world.unplug(disk)).collect();
        pass(&world, &volume, 100);
        for (disk, drive) in drives.into_iter().enumerate() {
            world.plug(disk, drive);
            pass(&world, &volume, 1);
            assert_ne!(volume.status().disks[disk].state, DiskState::Missing);
            pass(&world, &volume, 14);
        }
    }
    assert!(!is_used(&world));
    world.unplug(5);
    pass(&world, &volume, 60);
    assert!(is_used(&world));
    assert_whole(&mut world, &volume, &data);
}

#[test]
fn only_a_repair_uses_a_spare_early_and_only_for_want_of_another_disk() {
    let (mut world, volume, data) = with_spare(|_| {});
    world.unplug(2);
    assert!(!volume.scrub().unwrap().healthy);
    volume.online(&path(2)).unwrap_err();
    world.swap(7);
    assert!(volume.repair(Reads::Minimal, Some(&path(7)), None).unwrap().healthy);
    assert!(!is_used(&world));
    world.unplug(3);
    repair(&volume);
    assert!(is_used(&world));
    assert_whole(&mut world, &volume, &data);
}

#[test]
fn spare_that_would_not_serve_is_shown_and_raises_one_event() {
    type Fault = fn(&World);
    fn set(world: &World, edit: fn(&mut Faults)) {
        world.sim.faults(world.drive(SPARE), edit);
    }
    let faults: [(Fault, SpareState, &str); 6] = [
        (|world| _ = world.unplug(SPARE), SpareState::Missing, "does not exist"),
        (|world| set(world, |faults| faults.mount_depth = 2), SpareState::Missing, "looks unmounted"),
        (|world| set(world, |faults| faults.read_errors = 255), SpareState::Unusable, "Input/output"),
        (|world| set(world, |faults| faults.read_only = true), SpareState::Unusable, "ead-only"),
        (|world| world.sim.edit(world.drive(SPARE), "photo", |_| {}), SpareState::Unusable, "photo"),
        (|world| world.plug(SPARE, world.sim.new_drive(1 << 20)), SpareState::Unusable, "too small"),
    ];
    for ((fault, state, cause), from_the_start) in faults.into_iter().flat_map(|f| [(f, false), (f, true)]) {
        let (world, volume, _) = with_spare(|world| {
            if from_the_start {
                fault(world)
            }
        });
        if !from_the_start {
            assert_eq!(volume.status().spares[0].state, SpareState::Ready);
            fault(&world);
        }
        pass(&world, &volume, 3);
        let status = volume.status();
        assert!(
            status.spares[0].state == state && status.spares[0].note.as_ref().unwrap().contains(cause),
            "{status:?}"
        );
        assert_eq!(status.advice(), Advice::MendSpare(path(SPARE)));
        let kind = if state == SpareState::Missing { "spare_missing" } else { "spare_unusable" };
        assert!(world.has_event(kind, SPARE) && count_events(&world, kind) == 1, "{cause}");

        world.swap(SPARE);
        pass(&world, &volume, 1);
        assert!(world.has_event("spare_ready", SPARE) && volume.status().advice() == Advice::Nothing);
    }
}

#[test]
fn spare_that_is_refused_when_it_is_needed_makes_way_for_the_next() {
    let (mut world, volume, data) = with_spare(|world| {
        world.swap(8);
        world.options.spares.insert(0, path(8));
        world.options.spare_after = Some(Duration::ZERO);
    });
    world.sim.faults(world.drive(8), |faults| faults.foreign_bytes = DISK_BYTES - (2 << 20) - 4096);
    world.unplug(2);
    pass(&world, &volume, 2);
    assert!(is_used(&world) && world.has_event("spare_unusable", 8));
    assert_eq!(world.sim.files(world.drive(8)), []);
    world.unplug(8);
    world.options.spares.clear();
    world.options.disks = volume.pool.paths();
    let volume = world.crash(volume);
    assert_whole(&mut world, &volume, &data);
}

#[test]
fn replacement_that_is_too_small_is_refused_with_both_sizes() {
    for way in ["new path", "in place", "for a working disk", "unasked"] {
        let (mut world, volume, data) = pool_of(CodeSpec::new(4, 2), 6, 64);
        if way != "for a working disk" {
            world.unplug(2);
            watch(&volume);
        }
        let at = if matches!(way, "in place" | "unasked") { 2 } else { 7 };
        world.plug(at, world.sim.new_drive(3 << 20));
        let disks = volume.pool.disks();
        let message = match way {
            "unasked" => {
                pass(&world, &volume, 700);
                assert_eq!(count_events(&world, "rebuild_failed"), 1);
                note(&volume, 2)
            }
            "for a working disk" => refusal(volume.repair(Reads::Minimal, Some(&path(at)), Some(&path(2)))),
            _ => refusal(volume.repair(Reads::Minimal, Some(&path(at)), None)),
        };
        assert!(message.contains("3.00 MiB free") && message.contains("need 5.38 MiB"), "{way}: {message}");
        assert_eq!((volume.pool.disks(), world.sim.files(world.drive(at))), (disks, vec![]));

        world.plug(2, world.sim.new_drive(8 << 20));
        pass(&world, &volume, 2);
        assert_whole(&mut world, &volume, &data);
    }
}

#[test]
fn full_pool_takes_a_replacement_of_the_old_size() {
    let mut world =
        World::create(crate::disk::sim::Sim::new(1), CodeSpec::new(4, 2), &[8 << 20; 6], Some(256 << 10));
    let (volume, data) = (world.open(), bytes(1, 1 << 20));
    put(&volume, "file", &data);
    assert_eq!(try_put(&volume, "rest", &bytes(2, 32 << 20)).unwrap_err().errno(), libc::ENOSPC);
    world.plug(5, world.sim.new_drive(8 << 20));
    repair(&volume);
    assert_whole(&mut world, &volume, &data);
}

#[test]
fn small_replacement_is_taken_if_the_other_disks_have_room_for_the_rest() {
    for others_are_full in [false, true] {
        let (mut world, volume, data) = pool_of(CodeSpec::new(4, 2), 7, 96);
        world.plug(2, world.sim.new_drive(4 << 20));
        if others_are_full {
            (3..7).for_each(|disk| world.fill(disk));
            assert!(refusal(volume.repair(Reads::Minimal, Some(&path(2)), None)).contains("too small"));
            continue;
        }
        repair(&volume);
        assert!(!world.shards(2).is_empty());
        put(&volume, "more", &data[..4 * SEGMENT_BYTES]);
        volume.reclaim().unwrap();
        world.assert_no_stray_shards(&volume);
        assert_whole(&mut world, &volume, &data);
    }
}
