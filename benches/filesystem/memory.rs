//! The daemon's peak memory when all that takes memory happens at once.

use std::sync::atomic::{AtomicBool, Ordering::SeqCst};
use std::thread;

use crate::files::new_files;
use crate::rig::{PBFS, REPAIR, Rig, drop_caches, read_file, write_file};

const FILE_MIB: u64 = 2048;
const STREAMS: usize = 16;

pub fn run() {
    for (data, parity, options) in [(4, 2, "rw"), (10, 4, "rw"), (4, 2, "memory=128M")] {
        println!(
            "{data}+{parity} with -o {options}: {} MiB at the peak",
            peak_mib(data, parity, data + parity, options)
        );
    }
    for (data, parity) in [(4, 2), (10, 4)] {
        println!(
            "{data}+{parity} with {STREAMS} streams: {} MiB at the peak",
            streams_peak_mib(data, parity)
        );
    }
}

/// Files are written side by side, and then read side by side while as many more are written.
fn streams_peak_mib(data: usize, parity: usize) -> u64 {
    let rig = Rig::new();
    rig.sh(&format!("mkdir d{{1..{0}}}; {PBFS} create --parity {parity} d{{1..{0}}}", data + parity));
    let daemon = rig.mount("", "rw");
    let path = &|round: usize, stream: usize| rig.path(&format!("pbfs/{round}-{stream}"));
    for round in 0..2 {
        drop_caches();
        thread::scope(|scope| {
            for stream in 0..STREAMS {
                scope.spawn(move || write_file(&path(round, stream), 2 * FILE_MIB / STREAMS as u64));
                scope.spawn(move || (0..round).for_each(|old| _ = read_file(&path(old, stream), |_| false)));
            }
        });
    }
    daemon.peak_memory_mib()
}

/// Two disks are rebuilt beside a stream of writes, new small files, and two readers of what is lost.
pub fn peak_mib(data: usize, parity: usize, disks: usize, options: &str) -> u64 {
    let rig = Rig::new();
    rig.sh(&format!("mkdir d{{1..{disks}}}; {PBFS} create --data {data} --parity {parity} d{{1..{disks}}}"));
    let daemon = rig.mount("", options);
    let old = ["pbfs/first", "pbfs/second"].map(|name| rig.path(name));
    old.iter().for_each(|path| write_file(path, FILE_MIB));
    drop(daemon);
    rig.sh("rm -r d1/* d4/*");
    drop_caches();
    let (daemon, new, is_over) = (rig.mount("", options), rig.path("pbfs/new"), &AtomicBool::new(false));
    thread::scope(|scope| {
        let mut repair = rig.command(&format!("{REPAIR} >repair.log 2>&1")).spawn().unwrap();
        for path in &old {
            scope.spawn(move || read_file(path, |_| is_over.load(SeqCst)));
        }
        scope.spawn(|| write_file(&new, FILE_MIB));
        for round in 0..3 {
            std::fs::create_dir(rig.path(&format!("pbfs/{round}"))).unwrap();
            new_files(&rig, &rig.path(&format!("pbfs/{round}")));
        }
        let repaired = repair.wait().unwrap();
        is_over.store(true, SeqCst);
        assert!(repaired.success());
    });
    daemon.peak_memory_mib()
}
