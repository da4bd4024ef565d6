//! The filesystems beneath the disks, and their quirks.

mod errors;
mod exhausted;
mod mounts;
mod untouched;
mod waiting;

use std::fs;
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};

use crate::harness::Pool;

/// Makes a filesystem on a loop device and mounts it on `point`, a path in the scratch folder.
fn mount_new(pool: &Pool, point: &Path, mebibytes: usize, mkfs: &str, options: &str) {
    let point = point.display();
    pool.shell(&format!(
        "mkdir -p '{point}'; truncate -s {mebibytes}M '{point}.img'; {mkfs} -q '{point}.img'
         mount -o loop,{options} '{point}.img' '{point}'"
    ));
}

/// The directory in sysfs of the device that holds a path.
fn device_of(path: &Path) -> PathBuf {
    let device = path.metadata().unwrap().dev();
    format!("/sys/dev/block/{}:{}", rustix::fs::major(device), rustix::fs::minor(device)).into()
}

/// One of the numbers in a file of sysfs.
fn figure(file: &Path, position: usize) -> u64 {
    fs::read_to_string(file).unwrap().split_whitespace().nth(position).unwrap().parse().unwrap()
}

fn note(pool: &Pool, disk: usize) -> String {
    pool.status()["disks"][disk]["note"].as_str().unwrap_or_default().to_owned()
}
