//! Everyday work on a 4+2 pool and on each peer, all on one filesystem, taking turns.

use std::collections::BTreeMap;
use std::fs::{self, File};
use std::io::Write;
use std::os::unix::fs::FileExt;
use std::path::Path;

use crate::peers;
use crate::report::{median, ratio, rounds, seconds};
use crate::rig::{MIB, PBFS, Rig, drop_caches, noise, read_file, write_file};

const BIG_MIB: u64 = 1024;

type Workload = (&'static str, fn(&Rig, &Path) -> f64);

const WORKLOADS: [Workload; 8] = [
    ("write 1 GiB and fsync, MiB/s", |_, dir| {
        BIG_MIB as f64 / seconds(|| write_file(&dir.join("big"), BIG_MIB))
    }),
    ("read it, MiB/s", |_, dir| read_file(&dir.join("big"), |_| false)),
    ("random 4 KiB reads a second", random_reads),
    ("new 4 KiB files a second", new_files),
    ("4 KiB appends with fsync a second", appends),
    ("4-byte appends a second", tiny_appends),
    ("random 4 KiB overwrites a second", overwrites),
    ("4 readers beside 4 writers, reads a second", mixed),
];

fn random_offset() -> u64 {
    fastrand::u64(..BIG_MIB * MIB / 4096) * 4096
}

fn random_reads(_: &Rig, dir: &Path) -> f64 {
    let (file, mut block) = (File::open(dir.join("big")).unwrap(), [0; 4096]);
    8000.0 / seconds(|| (0..8000).for_each(|_| file.read_exact_at(&mut block, random_offset()).unwrap()))
}

pub fn new_files(_: &Rig, dir: &Path) -> f64 {
    let block = noise(4096);
    let write = |number: usize| {
        let folder = dir.join(format!("small{}", number / 500));
        if number.is_multiple_of(500) {
            fs::create_dir(&folder).unwrap();
        }
        fs::write(folder.join(number.to_string()), &block).unwrap();
    };
    // The kernel does not pass `sync` to every FUSE mount, so an `fsync` goes with it.
    let finish =
        || File::open(dir.join("small19/9999")).unwrap().sync_all().map(|()| rustix::fs::sync()).unwrap();
    10_000.0 / (seconds(|| (0..10_000).for_each(write)) + seconds(finish))
}

fn appends(_: &Rig, dir: &Path) -> f64 {
    let (mut file, block) = (File::create(dir.join("log")).unwrap(), noise(4096));
    1000.0
        / seconds(|| (0..1000).for_each(|_| file.write_all(&block).and_then(|()| file.sync_all()).unwrap()))
}

fn tiny_appends(_: &Rig, dir: &Path) -> f64 {
    let mut file = File::options().append(true).create(true).open(dir.join("counts")).unwrap();
    50_000.0 / seconds(|| (0..50_000_u32).for_each(|count| file.write_all(&count.to_le_bytes()).unwrap()))
}

/// MiB a second of data, if the device took data and parity in six streams and did nothing else.
fn device_limit(rig: &Rig) -> f64 {
    let write = format!(
        "fio --name=raw --numjobs=6 --size={}m --bs=4m --rw=write --direct=1 --end_fsync=1",
        BIG_MIB / 4
    );
    let jobs = fio_jobs(&rig.sh(&format!("{write} --output-format=json --group_reporting; rm raw.*")));
    jobs[0]["write"]["bw"].as_f64().unwrap() / 1024.0 * 4.0 / 6.0
}

fn fio_jobs(output: &str) -> serde_json::Value {
    serde_json::from_str::<serde_json::Value>(&output[output.find('{').unwrap()..]).unwrap()["jobs"].take()
}

fn overwrites(_: &Rig, dir: &Path) -> f64 {
    let (file, block) = (File::options().write(true).open(dir.join("big")).unwrap(), noise(4096));
    let write = || (0..5000).for_each(|_| file.write_all_at(&block, random_offset()).unwrap());
    5000.0 / (seconds(write) + seconds(|| file.sync_all().unwrap()))
}

fn mixed(rig: &Rig, dir: &Path) -> f64 {
    let common =
        "--output-format=json --group_reporting --numjobs=4 --time_based --runtime=3 --fallocate=none";
    let readers = "--name=read --filename=big --rw=randread --bs=4k";
    let writers = "--name=write --new_group --size=32m --rw=write --bs=64k --fsync=16 --create_on_open=1";
    let output = rig.sh(&format!("cd {}; fio {common} {readers} {writers}", dir.display()));
    let jobs = fio_jobs(&output);
    let number = |value: &serde_json::Value| value.as_f64().unwrap();
    println!(
        "  {}: the writers got {:.0} MiB/s, and 99% of reads took under {:.1} ms",
        dir.parent().and_then(Path::file_name).unwrap().display(),
        number(&jobs[1]["write"]["bw"]) / 1024.0,
        number(&jobs[0]["read"]["clat_ns"]["percentile"]["99.000000"]) / 1e6
    );
    number(&jobs[0]["read"]["iops"])
}

pub fn run() {
    let rig = Rig::new();
    rig.sh(&format!("mkdir d{{0..5}}; {PBFS} create d{{0..5}}"));
    let (peers, daemon) = (peers::mount_all(&rig), rig.mount("", "rw"));
    let mut results: BTreeMap<(&str, &str), Vec<f64>> = BTreeMap::new();
    let mut limits = Vec::new();
    for _ in 0..rounds() {
        for name in peers.iter().chain(&["pbfs"]) {
            let dir = rig.path(name).join("work");
            fs::create_dir(&dir).unwrap();
            limits.extend((*name == "pbfs").then(|| device_limit(&rig)));
            for (measure, workload) in WORKLOADS {
                drop_caches();
                results.entry((measure, name)).or_default().push(workload(&rig, &dir));
            }
            fs::remove_dir_all(&dir).unwrap();
            // So that pbfs has given the space back before the next contender starts.
            rig.sh(&format!("{PBFS} scrub"));
        }
    }
    for (measure, _) in WORKLOADS {
        let ours = &results[&(measure, "pbfs")];
        println!("{measure}: pbfs {:.0}", median(ours));
        for (peer, theirs) in peers.iter().map(|peer| (peer, &results[&(measure, *peer)])) {
            println!("  {peer:9} {:6.0}   pbfs/{peer} {}", median(theirs), ratio(ours, theirs));
        }
    }
    let writes = &results[&(WORKLOADS[0].0, "pbfs")];
    println!(
        "the device's direct writes × k/n: {:.0} MiB/s   pbfs/that {}",
        median(&limits),
        ratio(writes, &limits)
    );
    write_file(&rig.path("pbfs/big"), BIG_MIB);
    println!("peak memory: {} MiB", daemon.peak_memory_mib());
    drop(daemon);
    degraded_reads(&rig);
}

fn degraded_reads(rig: &Rig) {
    let mut speeds = [const { Vec::new() }; 3];
    for _ in 0..rounds() {
        for (gone, speeds) in speeds.iter_mut().enumerate() {
            (0..gone).for_each(|disk| drop(rig.sh(&format!("mv d{disk} away{disk}"))));
            let daemon = rig.mount("", "ro");
            drop_caches();
            speeds.push(read_file(&rig.path("pbfs/big"), |_| false));
            drop(daemon);
            (0..gone).for_each(|disk| drop(rig.sh(&format!("mv away{disk} d{disk}"))));
        }
    }
    (1..3).for_each(|gone| {
        println!("read with {gone} gone, against healthy: {}", ratio(&speeds[gone], &speeds[0]))
    });
}
