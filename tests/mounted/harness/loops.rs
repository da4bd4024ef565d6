//! Disks that are ext4 filesystems on loop devices, so that they can really fail and the kernel counts their
//! reads. Each image sits beside its mount point, and its device is freed by the unmount.

use std::fs::{self, File};
use std::os::fd::AsRawFd;
use std::os::unix::fs::MetadataExt;
use std::path::Path;
use std::process::Command;

use super::run;

/// Mounts a new, empty filesystem on `disk`.
pub fn mount_new(disk: &Path, size_bytes: usize) {
    let image = disk.with_extension("img");
    let _ = fs::remove_file(&image);
    File::create(&image).unwrap().set_len(size_bytes as u64).unwrap();
    run(Command::new("mkfs.ext4").args(["-q", "-b4096", "-m0", "-Elazy_journal_init=1"]).arg(&image)).ok();
    mount(disk);
}

pub fn mount(disk: &Path) {
    // Both options keep ext4 from doing I/O of its own in the background.
    let options = "loop,noinit_itable,no_prefetch_block_bitmaps";
    run(Command::new("mount").args(["-o", options]).arg(disk.with_extension("img")).arg(disk)).ok();
}

/// Unmounts even if the daemon has the disk open, which leaves a bare mount point.
pub fn unplug(disk: &Path) {
    run(Command::new("umount").arg("--lazy").arg(disk)).ok();
}

/// Empties the disk's caches by mounting it afresh.
pub fn make_cold(disk: &Path) {
    run(Command::new("umount").arg(disk)).ok();
    mount(disk);
}

/// Makes all further I/O on the disk fail, and loses what was not synced.
pub fn kill(disk: &Path) {
    const EXT4_IOC_SHUTDOWN: u32 = 0x8004_587d;
    const NO_LOG_FLUSH: u32 = 2;
    let root = File::open(disk).unwrap();
    assert_ne!(
        root.metadata().unwrap().dev(),
        disk.join("..").metadata().unwrap().dev(),
        "not our loop device"
    );
    // SAFETY: the descriptor is open, and this request reads one `u32` through the pointer.
    assert_eq!(unsafe { libc::ioctl(root.as_raw_fd(), EXT4_IOC_SHUTDOWN as _, &NO_LOG_FLUSH) }, 0);
}

fn counters(disk: &Path) -> Vec<u64> {
    let device = disk.metadata().unwrap().dev();
    let path = format!("/sys/dev/block/{}:{}/stat", rustix::fs::major(device), rustix::fs::minor(device));
    fs::read_to_string(path).unwrap().split_whitespace().map(|field| field.parse().unwrap()).collect()
}

/// What the kernel has read from the disk's device so far.
pub fn bytes_read(disk: &Path) -> u64 {
    counters(disk)[2] * 512
}

/// How many reads, writes and flushes the disk's device has had.
pub fn requests(disk: &Path) -> u64 {
    let counters = counters(disk);
    counters[0] + counters[4] + counters[15]
}
