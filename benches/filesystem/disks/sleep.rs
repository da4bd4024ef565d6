//! The requests that reach six disks, three metadata disks and a spare, in an idle pool and under small work.

use std::thread::sleep;
use std::time::Duration;

use super::settings::DISK_BYTES;
use crate::rig::{Device, PBFS, Rig, drop_caches, write_file};

const IDLE_SECONDS: u64 = 600;
const SETTLE: Duration = Duration::from_secs(10);

fn count(devices: &[Device], what: &str, work: impl FnOnce()) {
    let before: Vec<u64> = devices.iter().map(Device::requests).collect();
    work();
    let made: Vec<u64> =
        devices.iter().zip(before).map(|(device, before)| device.requests() - before).collect();
    println!("  {what}: disks {:?}, metadata disks {:?}, spare {}", &made[..6], &made[6..9], made[9]);
}

/// Without the `sync` that would flush each device.
fn drop_clean_caches() {
    std::fs::write("/proc/sys/vm/drop_caches", "3").unwrap();
}

pub fn run() {
    let rig = Rig::new();
    let devices: Vec<Device> = (0..10).map(|disk| rig.disk(&format!("d{disk}"), DISK_BYTES)).collect();
    rig.sh(&format!(
        r#"mkdir d{{0..9}}/pool; {PBFS} create --metadata=d{{6..8}}/pool d{{0..5}}/pool
        sed -i "s|^spares.*|spares = ['$PWD/d9/pool']|" pool.toml"#
    ));
    let small_files = |folder: &str| {
        format!(
            "mkdir pbfs/{folder}; for file in {{1..2000}}; do printf %16000s >pbfs/{folder}/$file; ((file % 10)) || sync pbfs/{folder}/$file; done"
        )
    };
    let daemon = rig.mount("", "rw");
    write_file(&rig.path("pbfs/large"), 300);
    rig.sh(&small_files("old"));
    drop(daemon);
    drop_caches();
    let _daemon = rig.mount("", "rw");
    sleep(SETTLE);
    // Otherwise ext4 would write back what the mount did whenever it likes.
    rig.sh("sync -f d?");
    count(&devices, "ten idle minutes with status, df and the metrics, and the caches dropped once", || {
        for second in 0..IDLE_SECONDS {
            rig.sh(&format!("{PBFS} status; {PBFS} status --prometheus; df pbfs"));
            if second == IDLE_SECONDS / 2 {
                drop_clean_caches();
            }
            sleep(Duration::from_secs(1));
        }
    });
    count(&devices, "find -ls, and 2,000 files of 16 KB with 200 syncs", || {
        drop_clean_caches();
        rig.sh(&format!("find pbfs -ls; {}", small_files("new")));
        sleep(SETTLE);
    });
}
