//! Metadata disks, and leaving disks alone so that they can sleep.

use std::fs;
use std::thread::sleep;
use std::time::Duration;

use crate::harness::{MIB, Pool, have_root, loops, wait_until};

/// Six disks, three metadata disks and a spare, each a folder in a filesystem of its own.
fn pool() -> Pool {
    let mut pool = Pool::blank_on_loops(10, 256 * MIB);
    pool.shell("mkdir d{0..9}/pool");
    let metadata = ["--metadata", "d6/pool", "--metadata", "d7/pool", "--metadata", "d8/pool"];
    let disks: Vec<_> = (0..6).map(|disk| format!("d{disk}/pool")).collect();
    let disks: Vec<_> = disks.iter().map(String::as_str).collect();
    pool.pbfs(&[&["create", "--segment-size", "16M"][..], &metadata, &disks].concat()).ok();
    pool.shell(r#"sed -i "s|^spares.*|spares = ['$PWD/d9/pool']|" pool.toml"#);
    pool.mount();
    pool
}

fn requests(pool: &Pool) -> Vec<u64> {
    pool.disks.iter().map(|disk| loops::requests(disk)).collect()
}

/// Waits until the daemon has stopped reading its disks, and empties the kernel's caches of those alone.
fn rest(pool: &Pool) -> Vec<u64> {
    wait_until("the pool is at rest", || {
        let before = requests(pool);
        sleep(Duration::from_secs(7));
        requests(pool) == before
    });
    pool.shell(
        "for disk in d?; do
            sync -f $disk; find $disk/pool -type f -exec dd if={} iflag=nocache count=0 status=none \\;
            mount -o remount $disk; blockdev --flushbufs $(findmnt -no SOURCE $disk); sync -f $disk
        done",
    );
    requests(pool)
}

#[test]
fn idle_pool_makes_no_request_and_small_work_only_on_metadata_disks_yet_a_loss_is_seen() {
    if !have_root() {
        return;
    }
    let mut pool = pool();
    pool.shell("head -c 20M /dev/urandom >large; cp large mnt; sync mnt/large");
    pool.remount();
    let before = rest(&pool);
    for _ in 0..8 {
        pool.pbfs(&["status"]).ok().prints("a metadata disk");
        pool.pbfs(&["status", "--prometheus"]).ok();
        pool.shell("df mnt; sleep 0.5");
    }
    assert_eq!(requests(&pool), before);

    pool.shell("for file in {1..150}; do head -c 60K large >mnt/$file; done; sync mnt/150; find mnt -ls");
    sleep(Duration::from_secs(5));
    pool.shell(
        "echo more >mnt/last; sync mnt/last; for disk in d?; do sync -f $disk; done; cmp -n 60K large mnt/7",
    );
    let after = requests(&pool);
    let flushes_only = |disk: usize| after[disk] <= before[disk] + 2;
    assert!((0..6).chain([9]).all(flushes_only) && !(6..9).any(flushes_only), "{before:?} {after:?}");

    loops::kill(&pool.disks[2]);
    fs::write(pool.path("d9/pool/stranger"), b"").unwrap();
    pool.wait_for_loss(&[2]);
    wait_until("the spare is seen to be in use", || pool.status()["spares"][0]["state"] == "unusable");
    pool.shell("cmp large mnt/large");
}

#[test]
fn metadata_disks_are_added_and_removed_by_command_and_wrong_calls_change_nothing() {
    let mut pool = Pool::mounted();
    pool.fill();
    pool.shell("mkdir m0 m1 full; touch full/file");
    pool.pbfs(&["add"]).exits(2);
    pool.pbfs(&["add", "--metadata", "m0", "m1"]).exits(2);
    pool.pbfs(&["add", "--metadata", "full"]).exits(2).complains("not empty");
    pool.pbfs(&["add", "--metadata", "d1"]).exits(2).complains("in the pool already");
    pool.pbfs(&["add", "--metadata", "m0", "--metadata", "m1"]).ok().prints("2 of the 3 copies");
    pool.remount();
    let disks = pool.status()["disks"].clone();
    assert!(
        disks[7]["metadata_only"] == true
            && disks[7]["metadata"] == true
            && disks[0]["metadata_only"] == false
    );
    pool.pbfs(&["remove", "m0"]).ok();
    pool.shell("rmdir m0; mv m1 away");
    pool.wait_for_state("degraded");
    pool.pbfs(&["status"]).exits(1).prints("drops it");
    pool.repair(&[]).ok();
    pool.pbfs(&["upgrade"]).ok().prints("metadata_disks");
    pool.remount();
    pool.check_files();
    pool.assert_intact();

    let few = Pool::blank(4);
    few.pbfs(&["create", "--metadata", "d3", "d0", "d1", "d2"]).exits(2).complains("too few directories");
    few.pbfs(&["create", "--parity", "1", "--metadata", "d2", "d0", "d1", "d2"]).exits(2).complains("twice");
    few.pbfs(&["create", "--parity", "1", "--metadata", "d3", "d0", "d1", "d2"]).ok().complains("wakes");
}
