//! Subvolumes and bind mounts: which are disks, and which share their space.

use std::fs;

use super::{mount_new, note};
use crate::harness::setups::free_bytes;
use crate::harness::{MIB, Pool, have_root, mount_tmpfs, wait_until};

/// Six disks whose mount points lie at the top of `system`, a btrfs, as does the spare's. `mount_d2` gets
/// another btrfs to use, `data`.
fn with_d2_mounted_by(mount_d2: &str) -> Pool {
    let mut pool = Pool::blank(0);
    ["system", "data"].iter().for_each(|name| mount_new(&pool, &pool.path(name), 512, "mkfs.btrfs", "rw"));
    pool.disks = (0..6).map(|disk| pool.path(&format!("system/d{disk}"))).collect();
    pool.shell(&format!("mkdir system/{{d0,d1,d3,d4,d5,spare}}; {mount_d2}"));
    [0, 1, 3, 4, 5].into_iter().for_each(|disk| mount_tmpfs(&pool.disks[disk], 512 * MIB));
    pool.create(&["--segment-size", "1M"]).ok();
    pool.mount();
    pool.fill();
    pool.unmount();
    pool
}

const SUBVOLUME: &str =
    "btrfs subvolume create data/d2; mount -o subvol=d2 $(findmnt -nvo SOURCE data) system/d2";

#[test]
fn bare_mount_point_of_a_subvolume_or_a_bind_mount_is_left_alone() {
    if !have_root() {
        return;
    }
    for mount_d2 in [
        &format!("mkdir system/d2; {SUBVOLUME}"),
        "mkdir -p system/d2 data/a/b; mount --bind data/a/b system/d2",
        // The mount point is a subvolume itself, and so has a device number of its own.
        "btrfs subvolume create system/d2; mount -t tmpfs disk system/d2",
    ] {
        let mut pool = with_d2_mounted_by(mount_d2);
        let text = fs::read_to_string(&pool.config).unwrap();
        let spares = format!("spares = [{:?}]", pool.path("system/spare"));
        fs::write(&pool.config, text.replace("spares = []", &spares)).unwrap();
        assert!(fs::read_to_string(&pool.config).unwrap().contains(&spares));
        pool.shell("mkdir aside; mount --bind system/d2 aside; umount system/d2");

        pool.mount();
        pool.repair(&[]).exits(1).prints("looks unmounted");
        assert_eq!(pool.shell("find system/d2 system/spare -mindepth 1"), "", "{mount_d2}");
        pool.check_files();
        pool.shell("mount --bind aside system/d2");
        pool.wait_for_state("healthy");
    }
}

#[test]
fn new_subvolume_is_rebuilt_unasked_but_not_a_bind_mount_of_its_mount_point() {
    if !have_root() {
        return;
    }
    let mut pool = with_d2_mounted_by(&format!("mkdir system/d2; {SUBVOLUME}"));
    pool.shell("umount system/d2; mount --bind system/d2 system/d2");
    pool.repair(&[]).exits(1).prints("looks unmounted");

    pool.mount();
    pool.shell(&format!("umount --lazy system/d2; mv data/d2 data/old; {SUBVOLUME}"));
    pool.wait_for_state("healthy");
    assert!(!pool.shards(2).is_empty());
}

#[test]
fn subvolumes_of_one_filesystem_are_warned_of_and_their_space_counts_once() {
    if !have_root() {
        return;
    }
    for is_mounted in [false, true] {
        let mut pool = Pool::blank(6);
        mount_new(&pool, &pool.path("data"), 1024, "mkfs.btrfs", "rw");
        pool.shell(
            "btrfs subvolume create data/d0; for d in d{1..5}; do btrfs subvolume create data/$d; done",
        );
        match is_mounted {
            true => {
                drop(pool.shell("for d in d?; do mount -o subvol=$d $(findmnt -nvo SOURCE data) $d; done"))
            }
            false => pool.disks = (0..6).map(|disk| pool.path(&format!("data/d{disk}"))).collect(),
        }
        let allowed = free_bytes(&pool.path("data")) * 4 / 6;
        pool.create(&[]).ok().complains("d5 are on the same filesystem");
        pool.mount();
        let shown = free_bytes(&pool.mnt);
        assert!((allowed * 8 / 10..=allowed).contains(&shown), "{shown} of {allowed}");
    }
}

#[test]
fn subvolume_that_is_added_beside_another_is_pointed_out_and_adds_no_space() {
    if !have_root() {
        return;
    }
    let mut pool = with_d2_mounted_by(&format!("mkdir system/d2; {SUBVOLUME}"));
    pool.mount();
    let before = pool.status()["total_bytes"].as_u64().unwrap();
    pool.shell("btrfs subvolume create data/d6");
    pool.pbfs(&["add", "data/d6"]).ok();
    let expected = format!("same filesystem as {}", pool.disks[2].display());
    wait_until("the status says so", || note(&pool, 6).contains(&expected));
    let after = pool.status()["total_bytes"].as_u64().unwrap();
    assert!(after < before + before / 20, "{before} became {after}");
}
