//! Work on a file of a million extents, and how long calls on another file take meanwhile.

use std::fs::{self, File};
use std::os::unix::fs::FileExt;
use std::path::Path;
use std::sync::atomic::{AtomicBool, Ordering::SeqCst};
use std::thread;
use std::time::Duration;

use crate::report::seconds;
use crate::rig::{PBFS, Rig, drop_caches, read_file, wait_until};

const EXTENTS: u64 = 1_000_000;
const EXTENT_BYTES: usize = 64;

fn beside_a_neighbour(rig: &Rig, what: &str, work: impl FnOnce()) {
    let (path, is_over) = (rig.path("pbfs/other"), AtomicBool::new(false));
    let neighbour = || {
        let mut longest = 0.0_f64;
        while !is_over.load(SeqCst) {
            longest = longest.max(seconds(|| fs::write(&path, [1; 4096]).unwrap()));
            longest = longest.max(seconds(|| drop(fs::read(&path).unwrap())));
            longest = longest.max(seconds(|| File::open(&path).unwrap().sync_all().unwrap()));
            thread::sleep(Duration::from_millis(10));
        }
        longest
    };
    thread::scope(|scope| {
        let (neighbour, took) = (scope.spawn(neighbour), seconds(work));
        is_over.store(true, SeqCst);
        println!(
            "  {what}: {took:.1} s, and the other file's longest call {:.3} s",
            neighbour.join().unwrap()
        );
    });
}

pub fn write_extents(path: &Path) {
    let file = File::create(path).unwrap();
    (0..EXTENTS).for_each(|at| file.write_all_at(&[7; EXTENT_BYTES], at * 2 * EXTENT_BYTES as u64).unwrap());
}

pub fn run() {
    let rig = Rig::new();
    rig.sh(&format!("mkdir d{{0..5}}; {PBFS} create d{{0..5}}"));
    let (daemon, path) = (rig.mount("", "rw"), rig.path("pbfs/many"));
    write_extents(&path);
    drop(daemon);
    drop_caches();
    let daemon = rig.mount("", "rw");
    beside_a_neighbour(&rig, "read", || _ = read_file(&path, |_| false));
    beside_a_neighbour(&rig, "clone", || _ = fs::copy(&path, rig.path("pbfs/clone")).unwrap());
    beside_a_neighbour(&rig, "truncate", || drop(File::create(rig.path("pbfs/clone")).unwrap()));
    beside_a_neighbour(&rig, "delete, until the space is free", || {
        fs::remove_file(&path).unwrap();
        let used_bytes =
            || rustix::fs::statvfs(rig.path("pbfs")).map(|fs| (fs.f_blocks - fs.f_bfree) * fs.f_frsize);
        wait_until("the file is gone", || used_bytes().unwrap() < 100_000);
    });
    println!("  peak memory {} MiB", daemon.peak_memory_mib());
}
