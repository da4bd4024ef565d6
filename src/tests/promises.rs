//! The space that `fallocate` keeps: exactly what was asked for and not yet written, and nobody else's.

use rangemap::RangeSet;

use super::world::*;
use crate::disk::sim::Sim;
use crate::fs::{Allocate, Inode, SetAttr};
use crate::maintenance::Volume;
use crate::pool::Features;

const KEEP: Allocate = Allocate::Reserve { keep_size: true };

fn promised_bytes(volume: &Volume, file: Inode) -> u64 {
    volume.fs.check_promises().unwrap();
    volume.fs.getattr(file).unwrap().promised_bytes
}

fn truncate(volume: &Volume, file: Inode, size_bytes: u64) {
    volume.fs.setattr(file, &SetAttr { size_bytes: Some(size_bytes), ..SetAttr::default() }).unwrap();
}

#[test]
fn what_is_promised_follows_a_model_through_crashes() {
    let (world, mut random) = (World::new(), fastrand::Rng::with_seed(1));
    let mut volume = world.open();
    let (file, mut stored, mut promised) = (put(&volume, "file", b""), RangeSet::new(), RangeSet::new());
    for step in 0..1500 {
        let (fs, at, len) = (&volume.fs, random.u64(..300), random.u64(1..40));
        let range = at..at + len;
        match random.u8(..12) {
            0..4 => {
                fs.fallocate(file, at, len, Allocate::Reserve { keep_size: random.bool() }).unwrap();
                promised.extend(stored.gaps(&range));
            }
            4..8 => {
                fs.write(file, at, &vec![1; len as usize], false).unwrap();
                stored.insert(range.clone());
                promised.remove(range);
            }
            8 | 9 => {
                fs.fallocate(file, at, len, Allocate::Punch).unwrap();
                [&mut stored, &mut promised].into_iter().for_each(|set| set.remove(range.clone()));
            }
            10 => {
                fs.fallocate(file, at, len, Allocate::Zero { keep_size: true }).unwrap();
                stored.remove(range.clone());
                promised.insert(range);
            }
            _ => {
                if at <= fs.getattr(file).unwrap().size_bytes {
                    [&mut stored, &mut promised].into_iter().for_each(|set| set.remove(at..u64::MAX));
                }
                truncate(&volume, file, at);
            }
        }
        if step % 300 == 0 {
            volume.fs.sync().unwrap();
            volume = world.crash(volume);
        }
        assert_eq!(promised_bytes(&volume, file), promised.iter().map(|it| it.end - it.start).sum::<u64>());
    }
}

#[test]
fn more_ranges_than_a_batch_takes_are_promised_punched_cut_and_deleted() {
    let world = World::new();
    let volume = world.open();
    let (fs, file) = (&volume.fs, put(&volume, "file", b""));
    (0..6000).for_each(|number| fs.fallocate(file, 2 * number, 1, KEEP).unwrap());
    fs.fallocate(file, 0, 3000, KEEP).unwrap();
    assert_eq!(promised_bytes(&volume, file), 7500);
    fs.fallocate(file, 3000, 3000, Allocate::Punch).unwrap();
    assert_eq!(promised_bytes(&volume, file), 6000);
    (0..2).for_each(|_| truncate(&volume, file, 9000));
    assert_eq!(promised_bytes(&volume, file), 4500);
    fs.unlink(Inode::ROOT, b"file").and(volume.tidy()).and(fs.check_promises()).unwrap();
    assert_eq!(volume.store.accounts.promised_bytes(), 0);
}

#[test]
fn dead_space_is_won_back_for_a_promise_which_holds_beside_snapshots_compression_and_encryption() {
    let extras = Extras { compresses: true, encrypts: true, segment_bytes: 256 << 10, disk_bytes: 16 << 20 };
    let world = World::with(Sim::new(1), extras);
    let (volume, block) = (world.open(), bytes(1, 64 << 10));
    let (fs, len) = (&volume.fs, block.len() as u64);
    let fill = |file| (0..).take_while(|at| fs.write(file, at * len, &block, false).is_ok()).count() as u64;
    let [old, download, other] = ["old", "download", "other"].map(|name| put(&volume, name, b""));
    let blocks = fill(old);
    assert_eq!(fs.fallocate(download, 0, blocks / 4 * len, KEEP).unwrap_err().errno(), libc::ENOSPC);
    (0..blocks).step_by(2).for_each(|at| fs.fallocate(old, at * len, len, Allocate::Punch).unwrap());
    fs.fallocate(download, 0, blocks / 4 * len, KEEP).unwrap();
    volume.snapshots.take(Some("before")).unwrap();
    assert!((1..blocks / 4).contains(&fill(other)));
    assert!(fill(download) >= blocks / 4);
}

#[test]
fn pool_of_the_first_release_promises_nothing_until_it_is_upgraded() {
    let world = World::new();
    let volume = world.open();
    volume.disks.epochs.change(|membership| membership.features = Features::default()).unwrap();
    let file = put(&volume, "file", b"");
    assert_eq!(volume.fs.fallocate(file, 0, 1 << 40, KEEP).unwrap_err().errno(), libc::ENOSPC);
    volume.fs.fallocate(file, 0, 100, KEEP).unwrap();
    assert!(promised_bytes(&volume, file) == 0 && volume.status().features.is_empty());
    volume.upgrade().and(volume.fs.fallocate(file, 0, 100, KEEP)).unwrap();
    assert_eq!(promised_bytes(&volume, file), 100);
}
