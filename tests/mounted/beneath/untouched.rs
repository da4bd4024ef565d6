//! What only reads must write nothing, as the devices count it.

use super::{device_of, figure, mount_new};
use crate::harness::{Pool, have_root};

/// Where the count of sectors written is in a device's `stat`.
const SECTORS_WRITTEN: usize = 6;

#[test]
fn read_only_mount_status_and_export_write_nothing_to_disks_that_keep_access_times() {
    if !have_root() {
        return;
    }
    let mut pool = Pool::blank(6);
    for disk in &pool.disks {
        mount_new(&pool, disk, 64, "mkfs.ext4 -Elazy_journal_init=1", "strictatime,noinit_itable");
    }
    pool.create(&["--segment-size", "1M"]).ok();
    pool.mount();
    pool.fill();
    pool.unmount();
    let written = |pool: &Pool| {
        pool.shell("sync -f d?");
        pool.disks
            .iter()
            .map(|disk| figure(&device_of(disk).join("stat"), SECTORS_WRITTEN))
            .collect::<Vec<_>>()
    };
    let before = written(&pool);

    pool.pbfs(&["status"]).ok();
    assert_eq!(written(&pool), before, "status");
    pool.pbfs(&["export", "exported"]).ok();
    assert_eq!(written(&pool), before, "export");
    pool.pbfs(&["import", "--config", "other.toml", "d0", "d1"]).ok();
    assert_eq!(written(&pool), before, "import");
    pool.mount_with("ro");
    pool.check_files();
    pool.unmount();
    assert_eq!(written(&pool), before, "a read-only mount");
}

#[test]
fn read_only_mount_opens_nothing_for_writing() {
    if !have_root() {
        return;
    }
    let mut pool = Pool::blank_in_memory(&[64 << 20; 6]);
    pool.create(&["--segment-size", "1M"]).ok();
    pool.mount();
    pool.fill();
    pool.unmount();
    pool.mount_with("ro");
    pool.check_files();
    // The kernel refuses this while any file is open for writing.
    pool.shell("for disk in d?; do mount -o remount,ro $disk; done");
    assert!(std::fs::File::open(pool.disks[0].join("reserve")).unwrap().try_lock().is_err());
    pool.unmount();
}
