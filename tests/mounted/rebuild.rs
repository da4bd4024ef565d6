//! Rebuilds: started by the daemon or by `pbfs-repair`, and what they read as the kernel counts it.

use std::fs;

use crate::harness::reads::{assert_balanced, measure_rebuild};
use crate::harness::{MIB, Pool, have_root, loops, mount_tmpfs, tree, wait_until};

/// Waits until the daemon has, by itself, put a full set of shards on each of these disks.
fn wait_for_rebuild(pool: &Pool, disks: &[usize]) {
    wait_until("the disks are adopted", || {
        disks.iter().all(|&disk| pool.disks[disk].join("shards").exists())
    });
    pool.wait_for_state("healthy");
}

#[test]
fn emptied_disk_is_rebuilt_by_itself() {
    let mut pool = Pool::filled();
    pool.mount();
    pool.empty(0);
    wait_for_rebuild(&pool, &[0]);
    pool.unmount();
    pool.without(&[1, 2], Pool::check_files);
}

#[test]
fn two_re_created_disks_are_rebuilt_while_the_mount_is_in_use() {
    let mut pool = Pool::filled();
    pool.mount();
    pool.swap(1);
    pool.swap(4);
    let mut written = 0;
    wait_until("both disks are rebuilt", || {
        tree::write_large(&pool.mnt.join(format!("new-{written}")), 1);
        written += 1;
        [1, 4].iter().all(|&disk| pool.disks[disk].join("shards").exists())
            && pool.status()["state"] == "healthy"
    });
    pool.unmount();
    pool.without(&[0, 2], |pool| {
        pool.check_files();
        (0..written).for_each(|index| tree::check_large(&pool.mnt.join(format!("new-{index}")), 1));
    });
}

#[test]
fn new_filesystem_is_rebuilt_by_itself_and_a_bare_mount_point_never() {
    if !have_root() {
        return;
    }
    let mut pool = Pool::blank_on_loops(6, 512 * MIB);
    pool.create(&["--segment-size", "1M"]).ok();
    pool.mount();
    pool.fill();
    loops::unplug(&pool.disks[2]);
    loops::unplug(&pool.disks[3]);
    pool.wait_for_loss(&[2, 3]);

    // By the time that d3 is full, the daemon has had as many chances to fill d2.
    loops::mount_new(&pool.disks[3], 512 * MIB);
    wait_until("d3 is rebuilt", || pool.status()["disks"][3]["state"] == "online");
    pool.repair(&[]).exits(1);
    assert_eq!(fs::read_dir(&pool.disks[2]).unwrap().count(), 0);

    loops::mount_new(&pool.disks[2], 512 * MIB);
    wait_for_rebuild(&pool, &[2]);
    pool.unmount();
    loops::unplug(&pool.disks[0]);
    loops::unplug(&pool.disks[1]);
    pool.mount();
    pool.check_files();
}

#[test]
fn bind_mount_is_rebuilt_by_itself_only_if_it_shows_a_whole_filesystem() {
    if !have_root() {
        return;
    }
    let mut pool = Pool::blank_in_memory(&[512 * MIB; 6]);
    pool.create(&["--segment-size", "1M"]).ok();
    pool.mount();
    pool.fill();
    pool.shell("umount --lazy d2 d3; mkdir new");
    pool.wait_for_loss(&[2, 3]);

    // A container gets d2 like this when the host has not mounted the disk: a mount, but of the system's disk.
    mount_tmpfs(&pool.path("new"), 512 * MIB);
    pool.shell("mount --bind d2 d2; mount --bind new d3");
    // By the time that d3 is full, the daemon has had as many chances to fill d2.
    wait_until("d3 is rebuilt", || pool.status()["disks"][3]["state"] == "online");
    pool.repair(&[]).exits(1).prints("looks unmounted");
    assert_eq!(fs::read_dir(&pool.disks[2]).unwrap().count(), 0);

    pool.repair(&["d2"]).ok();
    assert!(!pool.shards(2).is_empty());
}

#[test]
fn after_a_swap_and_repair_any_two_other_disks_can_go() {
    let mut pool = Pool::filled();
    pool.swap(0);
    pool.repair(&[]).ok().prints("conventional").prints(pool.disks[5].to_str().unwrap());
    for first in 1..6 {
        for second in first + 1..6 {
            pool.without(&[first, second], Pool::check_files);
        }
    }
}

#[test]
fn repair_through_the_daemon_takes_a_new_path_into_the_pool_file() {
    let mut pool = Pool::filled();
    let text = fs::read_to_string(&pool.config).unwrap();
    fs::write(&pool.config, text.replace("d3\",", "d3\", # bay 3")).unwrap();
    pool.mount();
    pool.destroy(3);
    fs::create_dir(pool.path("new")).unwrap();
    let report = pool.repair(&["--json", "new"]).ok().json();
    assert!(report["bytes_rebuilt"].as_u64().unwrap() > 0, "{report}");
    assert_eq!(fs::read_to_string(&pool.config).unwrap(), text.replace("d3\",", "new\", # bay 3"));
    pool.unmount();
    pool.without(&[0, 1], Pool::check_files);
}

#[test]
fn working_disk_can_be_replaced() {
    let mut pool = Pool::filled();
    fs::create_dir(pool.path("new")).unwrap();
    pool.repair(&["new"]).exits(2).complains("--replace");
    pool.repair(&["--replace", "d3", "new"]).ok();
    pool.destroy(3);
    pool.without(&[0, 1], Pool::check_files);
}

#[test]
fn spare_is_taken_and_the_pool_file_follows() {
    let mut pool = Pool::filled();
    let spare = pool.path("spare");
    fs::create_dir(&spare).unwrap();
    let text = fs::read_to_string(&pool.config).unwrap() + "spare_after = \"2s\"\n";
    fs::write(&pool.config, text.replace("spares = []", &format!("spares = [{spare:?}]"))).unwrap();
    pool.mount();
    pool.destroy(5);
    let expected = text.replace("d5\"", "spare\"");
    wait_until("the pool file lists the spare", || fs::read_to_string(&pool.config).unwrap() == expected);
    pool.wait_for_state("healthy");
    pool.unmount();
    pool.without(&[0, 1], Pool::check_files);
}

#[test]
fn repair_with_nothing_to_rebuild_on_fails() {
    let pool = Pool::filled();
    pool.repair(&[]).ok();
    pool.destroy(2);
    assert_eq!(pool.repair(&["--json"]).exits(1).json()["bytes_rebuilt"], 0);
}

/// A pool on loop devices that holds one file of `mebibytes`.
fn full_pool(data: usize, parity: usize, segment_size: &str, mebibytes: usize) -> Pool {
    let mut pool = Pool::blank_on_loops(data + parity, 1024 * MIB);
    pool.create(&["--parity", &parity.to_string(), "--segment-size", segment_size]).ok();
    pool.mount();
    tree::write_large(&pool.mnt.join("large"), mebibytes);
    pool.unmount();
    assert!(pool.shards(0).len() >= 100);
    pool
}

#[test]
fn rebuild_of_4_plus_2_reads_2_67_disks_where_a_conventional_one_reads_4() {
    if !have_root() {
        return;
    }
    let mut pool = full_pool(4, 2, "4M", 420);
    measure_rebuild(&pool, "sequential", 4.0);
    assert_balanced(&measure_rebuild(&pool, "minimal", 2.67));
    pool.disks[..2].iter().for_each(|disk| loops::unplug(disk));
    pool.mount();
    tree::check_large(&pool.mnt.join("large"), 420);
}

#[test]
fn rebuild_of_9_plus_4_reads_3_62_disks_where_a_conventional_one_reads_9() {
    if !have_root() {
        return;
    }
    // Opening the pool reads over a MiB from each replica, which must stay well under 5% of what a helper gives.
    let pool = full_pool(9, 4, "6912K", 1053);
    measure_rebuild(&pool, "sequential", 9.0);
    assert_balanced(&measure_rebuild(&pool, "minimal", 3.62));
    assert_eq!(pool.pbfs(&["scrub", "--json"]).ok().json()["blocks_repaired"], 0);
}
