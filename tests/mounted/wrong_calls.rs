//! A wrong call gets one clear message, and changes nothing.

use std::fs;
use std::os::unix::fs::symlink;

use crate::harness::{Cover, Pool, have_root, tree};

#[track_caller]
fn refused(pool: &Pool, call: &str, code: i32, cause: &str) {
    let before = tree::fingerprint(&pool.path(""));
    let ran = pool.pbfs(&call.split(' ').collect::<Vec<_>>());
    ran.exits(code).complains(cause);
    assert_eq!((ran.stderr.lines().count(), ran.stdout.as_str()), (1, ""), "{ran:?}");
    assert_eq!(tree::fingerprint(&pool.path("")), before, "{call} changed something");
}

#[test]
fn create_refuses_bad_directories() {
    let pool = Pool::blank(8);
    fs::create_dir(pool.path("d6/inner")).unwrap();
    fs::write(pool.path("d7/thesis"), "the only copy").unwrap();
    symlink("d0", pool.path("alias")).unwrap();
    for (dirs, cause) in [
        ("d0 d1 d2", "too few"),
        ("--data 4 d0 d1 d2 d3 d4", "needs 6"),
        ("d0 d1 d2 d0/", "twice"),
        ("d0 d1 d2 alias", "twice"),
        ("d0 d1 d6 d6/inner", "nested"),
        ("d0 d1 d2 d7", "not empty"),
        ("d0 d1 d2 d7/thesis", "thesis"),
        ("d0 d1 d2 absent", "absent"),
    ] {
        refused(&pool, &format!("create {dirs}"), 2, cause);
    }
}

#[test]
fn create_refuses_unsupported_geometries() {
    let pool = Pool::blank(8);
    for (flags, cause) in [
        ("--parity 0", "1 to 4"),
        ("--parity 5", "1 to 4"),
        ("--parity 9", "1 to 4"),
        ("--data 1", "2+2"),
        ("--data 200", "18+2"),
        ("--parity 3 --data 6 --code zigzag", "5+3"),
        ("--instances 3", "instances"),
        ("--outer coupled --carriers minor", "--carriers"),
        ("--segment-size 1K", "--segment-size"),
    ] {
        refused(&pool, &format!("create {flags} d0 d1 d2 d3 d4 d5 d6 d7"), 2, cause);
    }
}

#[test]
fn create_labels_nothing_unless_it_can_write_a_new_pool_file() {
    let pool = Pool::blank(4);
    fs::write(&pool.config, "disks = ['/another/pool']").unwrap();
    refused(&pool, "create d0 d1 d2 d3", 2, "exists already");
    refused(&pool, "create d0 d1 d2 d3 --config pool.toml/below", 2, "cannot write the pool file");
    refused(&pool, "create d0 d1 d2 d3 --config d0/pool.toml", 2, "inside the disk");
}

#[test]
fn disks_of_a_pool_cannot_be_created_over() {
    let mut pool = Pool::created();
    refused(&pool, "create --config other.toml d0 d1 d2 d3 d4 d5", 2, "pbfs import");
    pool.mount();
    pool.create(&["--config", "other.toml"]).exits(2).complains(&format!("process {}", pool.pid()));
}

#[test]
fn broken_pool_file_is_named_with_its_line() {
    let pool = Pool::created();
    for (text, cause) in
        [("disks = [", "pool.toml: line 1"), ("\ndiscs = []", "line 2: unknown key \"discs\"")]
    {
        fs::write(&pool.config, text).unwrap();
        ["mount mnt", "status", "scrub"].into_iter().for_each(|call| refused(&pool, call, 2, cause));
    }
    fs::remove_file(&pool.config).unwrap();
    refused(&pool, "mount mnt", 2, "pbfs import");
}

#[test]
fn mount_refuses_bad_options_and_mount_points() {
    let pool = Pool::created();
    symlink("d1", pool.path("alias")).unwrap();
    fs::write(pool.path("file"), "").unwrap();
    for (call, cause) in [
        ("mount -o memroy=1G mnt", "\"memory\""),
        ("mount -o dirsync mnt", "Leave it out"),
        ("mount absent", "does not exist"),
        ("mount file", "not a directory"),
        ("mount .", "would hide"),
        ("mount d0", "would hide the disk"),
        ("mount alias/shards", "is inside the disk"),
        ("unmount mnt", "no pool is mounted"),
        ("unmount absent", "no pool is mounted"),
    ] {
        refused(&pool, call, 2, cause);
    }
}

#[test]
fn mount_without_the_fuse_device_says_so() {
    if !have_root() {
        return;
    }
    let pool = Pool::created();
    fs::create_dir(pool.path("dev")).unwrap();
    fs::write(pool.path("dev/null"), "").unwrap();
    let _without_fuse = Cover::new("/dev", &pool.path("dev"));
    refused(&pool, "mount mnt", 1, "/dev/fuse");
}

#[test]
fn repair_leaves_a_directory_with_someones_files_alone() {
    let pool = Pool::created();
    pool.swap(1);
    fs::write(pool.path("d1/thesis"), "the only copy").unwrap();
    let before = tree::fingerprint(&pool.disks[1]);
    pool.repair(&["d1"]).exits(2).complains("thesis");
    pool.repair(&[]).exits(1);
    assert_eq!(tree::fingerprint(&pool.disks[1]), before);
}
