//! Service with disks gone or damaged: unnoticed up to r, and never wrong beyond it.

use std::fs::{self, File};
use std::io::{Read, Write};

use crate::harness::tree::{self, noise};
use crate::harness::{MIB, Pool, have_root, loops};

#[test]
fn any_two_of_six_disks_can_be_away() {
    let mut pool = Pool::filled();
    for first in 0..6 {
        for second in first + 1..6 {
            pool.without(&[first, second], Pool::check_files);
        }
    }
    pool.pbfs(&["status"]).ok();
}

#[test]
fn four_of_thirteen_disks_can_be_away() {
    let mut pool = Pool::blank(13);
    pool.create(&["--parity", "4", "--segment-size", "6912K"]).ok();
    pool.mount();
    pool.fill();
    pool.unmount();
    pool.without(&[0, 4, 5, 12], Pool::check_files);
}

#[test]
fn pool_mounted_without_two_disks_takes_writes() {
    let mut pool = Pool::filled();
    pool.destroy(0);
    pool.destroy(1);
    pool.mount();
    let status = pool.status();
    assert_eq!((&status["state"], &status["can_lose"]), (&"degraded".into(), &0.into()));
    tree::write_large(&pool.mnt.join("new"), 5);
    pool.remount();
    pool.check_files();
    tree::check_large(&pool.mnt.join("new"), 5);
}

/// Reads one file and writes another, a MiB at a time, and loses two disks on the way.
fn lose_disks_in_the_middle(pool: &mut Pool, disks: [usize; 2], lose: impl Fn(&Pool, usize)) {
    tree::write_large(&pool.mnt.join("old"), 48);
    pool.remount();
    let mut old = File::open(pool.mnt.join("old")).unwrap();
    let mut new = File::create(pool.mnt.join("new")).unwrap();
    let mut chunk = vec![0; MIB];
    for index in 0..48 {
        match index {
            3 => lose(pool, disks[0]),
            10 => lose(pool, disks[1]),
            _ => {}
        }
        old.read_exact(&mut chunk).unwrap();
        assert!(chunk == noise(index, MIB), "MiB {index} differs");
        new.write_all(&chunk).unwrap();
        if index % 7 == 0 {
            new.sync_all().unwrap();
        }
    }
    new.sync_all().unwrap();
    drop((old, new));
    pool.wait_for_loss(&disks);
    pool.remount();
    tree::check_large(&pool.mnt.join("old"), 48);
    tree::check_large(&pool.mnt.join("new"), 48);
}

#[test]
fn disks_deleted_in_the_middle_of_reads_and_writes_go_unnoticed() {
    for disks in [[0, 1], [5, 2]] {
        lose_disks_in_the_middle(&mut Pool::mounted(), disks, Pool::destroy);
    }
}

#[test]
fn devices_failing_in_the_middle_of_reads_and_writes_go_unnoticed() {
    if !have_root() {
        return;
    }
    let mut pool = Pool::blank_on_loops(6, 512 * MIB);
    pool.create(&["--segment-size", "1M"]).ok();
    pool.mount();
    lose_disks_in_the_middle(&mut pool, [1, 4], |pool, disk| loops::kill(&pool.disks[disk]));
}

#[test]
fn flipped_bytes_are_served_around_and_counted() {
    let mut pool = Pool::filled();
    pool.flip_bytes(2);
    pool.mount();
    pool.check_files();
    assert!(pool.status()["disks"][2]["checksum_errors"].as_u64().unwrap() > 0);
}

#[test]
fn mount_is_refused_with_three_disks_away_and_works_when_they_return() {
    let mut pool = Pool::filled();
    for away in [[0, 1, 2], [3, 4, 5], [0, 2, 4]] {
        away.iter().for_each(|&disk| pool.take_away(disk));
        pool.pbfs(&["mount", "mnt"]).exits(1).complains(pool.disks[away[0]].to_str().unwrap());
        assert!(!pool.is_mounted());
        assert_eq!(pool.status()["state"], "failed");
        away.iter().for_each(|&disk| pool.bring_back(disk));
    }
    pool.mount();
    pool.check_files();
}

#[test]
fn three_disks_lost_while_mounted_give_errors_and_never_wrong_bytes() {
    let mut pool = Pool::filled();
    pool.mount();
    [0, 3, 5].into_iter().for_each(|disk| pool.destroy(disk));
    pool.wait_for_state("failed");
    let mut errors = 0;
    for original in tree::files(&pool.path("sample")) {
        match fs::read(pool.mnt.join(original.strip_prefix(pool.path("")).unwrap())) {
            Ok(bytes) => assert!(bytes == fs::read(&original).unwrap(), "wrong bytes in {original:?}"),
            Err(error) => {
                assert_eq!(error.raw_os_error(), Some(libc::EIO), "{original:?}");
                errors += 1;
            }
        }
    }
    assert!(errors > 0);
    let write =
        || File::create(pool.mnt.join("new")).and_then(|mut new| new.write_all(b"x").and(new.sync_all()));
    assert!(write().is_err(), "a write was acknowledged that could not be kept");
    let _ = pool.pbfs(&["unmount", "mnt"]);
    assert!(pool.wait_for_exit().code().is_some());
}

#[test]
fn read_only_mount_takes_back_each_disk_that_drops_out() {
    let mut pool = Pool::filled();
    pool.mount_with("ro");
    for disk in 0..6 {
        pool.take_away(disk);
        pool.wait_for_loss(&[disk]);
        pool.pbfs(&["status"]).exits(1).prints("a read-only mount repairs nothing");
        pool.bring_back(disk);
        pool.wait_for_state("healthy");
    }
    pool.check_files();
    pool.unmount();
    pool.pbfs(&["status"]).ok();
}
