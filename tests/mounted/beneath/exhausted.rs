//! Filesystems that run out of inodes, or of space that they cannot set aside.

use std::fs::{self, File};
use std::io::{self, Write};
use std::os::unix::fs::MetadataExt;
use std::path::Path;

use super::{mount_new, note};
use crate::harness::setups::free_bytes;
use crate::harness::tree::{self, noise};
use crate::harness::{MIB, Pool, have_root, wait_until};

const FEW_INODES: &str = "mkfs.ext4 -N 128";

#[track_caller]
fn assert_full(error: io::Error) {
    assert_eq!(error.raw_os_error(), Some(libc::ENOSPC), "{error}");
}

fn take_inodes(dir: &Path) {
    assert_full((0..).find_map(|index| File::create(dir.join(format!("other-{index}"))).err()).unwrap());
}

/// Goes on until not one block is left, with bytes that cannot be compressed.
fn take_space(path: &Path) {
    let mut file = File::create(path).unwrap();
    for len in [MIB, 1024] {
        assert_full((0..).find_map(|index| file.write_all(&noise(index, len)).err()).unwrap());
        file.sync_all().unwrap();
    }
}

/// Writes until `ENOSPC`, and returns what was accepted. All of that must then be synced.
#[track_caller]
fn fill(path: &Path) -> Vec<u8> {
    let (mut file, mut accepted) = (File::create(path).unwrap(), Vec::new());
    for index in 0..2000 {
        let chunk = noise(index, 128 << 10);
        match file.write(&chunk) {
            Ok(count) => accepted.extend(&chunk[..count]),
            Err(error) => {
                assert_full(error);
                file.sync_all().unwrap();
                return accepted;
            }
        }
    }
    panic!("nothing was refused");
}

fn with_few_inodes_on_d2(disks: usize) -> Pool {
    let mut pool = Pool::blank_in_memory(&vec![512 * MIB; disks]);
    mount_new(&pool, &pool.disks[2], 512, FEW_INODES, "rw");
    pool.create(&["--data", "4", "--segment-size", "256K"]).ok();
    pool.mount();
    pool
}

#[test]
fn disk_that_runs_out_of_inodes_gives_enospc_first_and_status_says_why() {
    if !have_root() {
        return;
    }
    let mut pool = with_few_inodes_on_d2(6);
    let path = pool.mnt.join("file");
    let accepted = fill(&path);
    assert!(accepted.len() > 16 * MIB);
    assert!(note(&pool, 2).contains("run out of inodes") && pool.status()["disks"][2]["state"] == "online");
    assert_eq!(free_bytes(&pool.mnt), 0);
    pool.crash();
    pool.mount();
    assert!(fs::read(&path).unwrap() == accepted);
    pool.unmount();
    pool.pbfs(&["status"]).prints("run out of inodes");

    pool.mount();
    fs::remove_file(&path).unwrap();
    tree::write_large(&path, 8);
    wait_until("the note is gone", || note(&pool, 2).is_empty());
    pool.assert_intact();
}

#[test]
fn inodes_taken_by_another_program_strand_nothing_that_was_accepted() {
    if !have_root() {
        return;
    }
    let mut pool = with_few_inodes_on_d2(6);
    let (path, accepted) = (pool.mnt.join("accepted"), noise(1, 200_000));
    fs::write(&path, &accepted).unwrap();
    take_inodes(&pool.disks[2]);
    File::open(&path).unwrap().sync_all().unwrap();
    let more = fill(&pool.mnt.join("more"));
    pool.remount();
    assert!(fs::read(&path).unwrap() == accepted && fs::read(pool.mnt.join("more")).unwrap() == more);
    pool.assert_intact();
}

#[test]
fn wide_pool_writes_around_a_disk_without_inodes() {
    if !have_root() {
        return;
    }
    let mut pool = with_few_inodes_on_d2(7);
    take_inodes(&pool.disks[2]);
    tree::write_large(&pool.mnt.join("file"), 16);
    assert!(note(&pool, 2).contains("run out of inodes"));
    pool.remount();
    tree::check_large(&pool.mnt.join("file"), 16);
    pool.assert_intact();
}

#[test]
fn create_and_add_name_the_inodes_that_a_new_disk_lacks() {
    if !have_root() {
        return;
    }
    let pool = Pool::created();
    mount_new(&pool, &pool.path("few"), 64, FEW_INODES, "rw");
    pool.shell("mkdir few/disk e0 e1 e2");
    take_inodes(&pool.path("few"));
    pool.pbfs(&["create", "--config", "other.toml", "e0", "e1", "e2", "few/disk"])
        .exits(2)
        .complains("inodes");
    pool.pbfs(&["add", "few/disk"]).exits(1).complains("df -i");
    pool.pbfs(&["status"]).ok();
}

#[test]
fn filesystem_without_fallocate_that_fills_up_strands_nothing_that_was_accepted() {
    if !have_root() {
        return;
    }
    let mut pool = Pool::blank(6);
    pool.disks.iter().for_each(|disk| mount_new(&pool, disk, 48, "mkfs.ext3 -m0 -b4096", "rw"));
    pool.create(&["--segment-size", "2M"]).ok();
    pool.mount();
    let (path, accepted) = (pool.mnt.join("accepted"), noise(1, 1_900_000));
    fs::write(&path, &accepted).unwrap();
    // One holds a metadata replica, and the other does not.
    [5, 0].into_iter().for_each(|disk| take_space(&pool.disks[disk].join("other")));
    File::open(&path).unwrap().sync_all().unwrap();
    pool.shell("rm d0/other d5/other; sync -f d0 d5");

    let more = fill(&pool.mnt.join("more"));
    pool.crash();
    pool.mount();
    assert!(fs::read(&path).unwrap() == accepted && fs::read(pool.mnt.join("more")).unwrap() == more);
    pool.assert_intact();
}

#[test]
fn reserve_is_real_after_a_sparse_copy_and_where_fallocate_only_pretends() {
    // The `fallocate` of a pool that was never upgraded is one that reserves nothing.
    let (server, mut pool) = (Pool::of_format_1(), Pool::blank(6));
    pool.disks[1] = server.mnt.join("disk");
    fs::create_dir(&pool.disks[1]).unwrap();
    pool.create(&["--segment-size", "1M"]).ok();
    pool.shell("truncate -s 64M d0/reserve");
    pool.mount();
    fs::write(pool.mnt.join("file"), noise(0, 500_000)).unwrap();
    for disk in &pool.disks[..2] {
        let reserve = disk.join("reserve").metadata().unwrap();
        assert!(reserve.len() > 0 && reserve.blocks() * 512 >= reserve.len(), "{disk:?}: {reserve:?}");
    }
    let written = fs::read(pool.disks[1].join("reserve")).unwrap();
    assert!(written.chunks(4096).all(|block| block.iter().any(|byte| *byte != 0)));
    pool.unmount();
}
