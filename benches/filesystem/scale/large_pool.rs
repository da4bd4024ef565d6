//! A pool of 750,000 segments and 10 million files beside one with a tenth of each.
//!
//! The records are real, and lie on three metadata disks, each ext4 on a loop device. Each shard is a name of a sparse
//! file, on a tmpfs that claims to have 200 TiB. So the times are those of the metadata.

use std::fs::{self, File};
use std::io::Write;
use std::thread::sleep;
use std::time::Duration;

use crate::report::{median, ratio, rounds, seconds};
use crate::rig::{Daemon, MIB, PBFS, Rig, drop_caches, wait_until, write_file};

const SEGMENTS: u64 = 750_000;
const FILES: u64 = 10_000_000;
const MEASURES: [&str; 8] = [
    "clean mount",
    "status",
    "deleting 1 GiB, until its shards are gone",
    "refused write",
    "a disk's return after 5 s",
    "a metadata disk's return after 5 s",
    "mount after a crash",
    "start of a rebuild",
];

fn fabricated(share: u64) -> Rig {
    let rig = Rig::new();
    (0..3).for_each(|disk| _ = rig.disk(&format!("m{disk}"), (16384 / share + 1024) * MIB));
    rig.at_end("umount -l hard".into());
    rig.sh(&format!(
        "mkdir hard m{{0..2}}/pool; mount -t tmpfs -o size=200T,nr_inodes=100M hard hard; mkdir hard/{{0..5}}
        {PBFS} create --metadata=m{{0..2}}/pool hard/{{0..5}} 2>/dev/null
        export PBFS_SEGMENTS={} PBFS_FILES={} PBFS_DISKS=$(printf '%s\n' $PWD/hard/? $PWD/m?/pool | paste -sd:)
        {} --ignored --exact tests::fabricate::pool",
        SEGMENTS / share,
        FILES / share,
        std::env::var("PBFS_BENCH_LIBRARY_TESTS").unwrap_or_else(|_| format!(
            "cd '{}'; cargo test --locked --release --lib --",
            env!("CARGO_MANIFEST_DIR")
        )),
    ));
    rig
}

fn timed_mount(rig: &Rig) -> (Daemon<'_>, f64) {
    drop_caches();
    let mut daemon = None;
    let took = seconds(|| daemon = Some(rig.mount("", "rw")));
    (daemon.unwrap(), took)
}

fn wait_for_health(rig: &Rig) {
    wait_until("the pool is healthy", || rig.status()["state"] == "healthy");
}

/// The pool looks once a second, whatever its size, so that wait is left out of the times.
fn wait_until_seen(rig: &Rig) {
    let is_there = |disk: &serde_json::Value| disk["state"] != "missing";
    wait_until("the disk is seen", || rig.status()["disks"].as_array().unwrap().iter().all(is_there));
}

fn deletion(rig: &Rig) -> f64 {
    let used_bytes =
        || rustix::fs::statvfs(rig.path("hard")).map(|fs| (fs.f_blocks - fs.f_bfree) * fs.f_frsize).unwrap();
    write_file(&rig.path("pbfs/large"), 1024);
    let full_bytes = used_bytes();
    seconds(|| {
        fs::remove_file(rig.path("pbfs/large")).unwrap();
        wait_until("the shards are gone", || used_bytes() < full_bytes - 1024 * MIB);
    })
}

fn refusal(rig: &Rig) -> f64 {
    rig.sh("mount -o remount,size=$(($(df -k --output=used hard | tail -1) + 1024))k hard");
    let (mut file, block) = (File::create(rig.path("pbfs/refused")).ok(), vec![1; MIB as usize]);
    let mut write = || match &mut file {
        Some(file) => file.write_all(&block).is_ok(),
        None => File::create(rig.path("pbfs/refused")).is_ok(),
    };
    while write() {}
    let took = seconds(|| (0..10).for_each(|_| assert!(!write()))) / 10.0;
    drop(file);
    rig.sh("mount -o remount,size=200T hard; rm -f pbfs/refused");
    took
}

fn comeback(rig: &Rig, disk: &str) -> f64 {
    wait_for_health(rig);
    rig.sh(&format!("mv {disk} {disk}.away"));
    wait_until("the disk is missed", || rig.status()["state"] != "healthy");
    rig.sh("echo missed >>pbfs/log; sync pbfs/log");
    sleep(Duration::from_secs(5));
    rig.sh(&format!("mv {disk}.away {disk}"));
    wait_until_seen(rig);
    seconds(|| wait_for_health(rig))
}

/// Until it shows in `status`. The pool is of no use afterwards, since its shards are not real.
fn start_of_rebuild(rig: &Rig) -> f64 {
    let (daemon, _) = timed_mount(rig);
    rig.sh("mv hard/5 hard/dead");
    wait_until("the disk is missed", || rig.status()["state"] != "healthy");
    rig.sh("mkdir hard/5");
    wait_until_seen(rig);
    let took = seconds(|| wait_until("the rebuild runs", || rig.status()["job"]["name"] == "rebuild"));
    daemon.kill();
    took
}

/// The seconds for all of `MEASURES` but the last, and the peak of memory in MiB.
fn measure(rig: &Rig) -> (Vec<f64>, u64) {
    let (daemon, mounted) = timed_mount(rig);
    let status = seconds(|| (0..20).for_each(|_| drop(rig.status()))) / 20.0;
    let mut times =
        vec![mounted, status, deletion(rig), refusal(rig), comeback(rig, "hard/3"), comeback(rig, "m1/pool")];
    rig.sh("chmod 600 pbfs/folder-{0,100,200,300}/*; sync pbfs");
    let peak_mib = daemon.peak_memory_mib();
    daemon.kill();
    times.push(timed_mount(rig).1);
    (times, peak_mib)
}

pub fn run() {
    let pools = [10, 1].map(fabricated);
    let results: Vec<_> = (0..rounds()).map(|_| pools.each_ref().map(measure)).collect();
    let mut times = [0, 1].map(|pool| {
        let of = |at: usize| results.iter().map(|round| round[pool].0[at]).collect::<Vec<_>>();
        let (index_mib, peak_mib) = (
            pools[pool].sh("du -m m0/pool/meta/index | cut -f1"),
            results.iter().map(|round| round[pool].1).max(),
        );
        println!("  index {index_mib} MiB, peak memory {} MiB", peak_mib.unwrap());
        (0..MEASURES.len() - 1).map(of).collect::<Vec<_>>()
    });
    times.iter_mut().zip(&pools).for_each(|(times, rig)| times.push(vec![start_of_rebuild(rig)]));
    for (name, (few, many)) in MEASURES.iter().zip(times[0].iter().zip(&times[1])) {
        println!(
            "  {name}: {:.1} ms, then {:.1} ms, ratio {}",
            1e3 * median(few),
            1e3 * median(many),
            ratio(many, few)
        );
    }
}
