//! The daemon's peak memory when all that takes memory happens at once.

use std::sync::atomic::{AtomicBool, Ordering::SeqCst};
use std::thread;

use crate::files::new_files;
use crate::rig::{PBFS, REPAIR, Rig, drop_caches, read_file, write_file};

const FILE_MIB: u64 = 2048;

pub fn run() {
    for (data, parity, options) in [(4, 2, "rw"), (10, 4, "rw"), (4, 2, "memory=128M")] {
        println!("{data}+{parity} with -o {options}: {} MiB at the peak", peak_mib(data, parity, options));
    }
}

/// Two disks are rebuilt beside a stream of writes, new small files, and two readers of what is lost.
fn peak_mib(data: usize, parity: usize, options: &str) -> u64 {
    let rig = Rig::new();
    rig.sh(&format!("mkdir d{{1..{0}}}; {PBFS} create --parity {parity} d{{1..{0}}}", data + parity));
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
