//! Rebuilding one disk, with each disk on a loop device and the helpers' read rate limited.

use std::path::Path;

use crate::peers;
use crate::report::{median, ratio, rounds};
use crate::rig::{Device, MIB, PBFS, REPAIR, Rig, drop_caches, read_file, wait_until, write_file};

const DISK_BYTES: u64 = 4096 * MIB;
/// The model of a hard disk.
const SEEK_SECONDS: f64 = 0.008;
const BYTES_PER_SECOND: f64 = 200e6;

pub fn run() {
    geometry(4, 2, 3072, 60 * MIB);
    geometry(10, 4, 3584, 30 * MIB);
    btrfs();
    snapraid();
}

fn total(devices: &[Device], counter: fn(&Device) -> u64) -> f64 {
    devices.iter().map(counter).sum::<u64>() as f64
}

/// Makes a cgroup that limits reads from the devices, and returns the command that joins it.
fn throttle(rig: &Rig, devices: &[Device], rate_bytes: u64) -> String {
    let is_v1 = Path::new("/sys/fs/cgroup/blkio").exists();
    let group =
        format!("/sys/fs/cgroup{}/pbfs-bench-{}", if is_v1 { "/blkio" } else { "" }, std::process::id());
    rig.sh(&format!("mkdir {group}"));
    rig.at_end(format!("rmdir {group}"));
    for number in devices.iter().map(Device::number) {
        rig.sh(&match is_v1 {
            true => format!("echo {number} {rate_bytes} >{group}/blkio.throttle.read_bps_device"),
            false => format!("echo {number} rbps={rate_bytes} >{group}/io.max"),
        });
    }
    format!("echo $$ >{group}/cgroup.procs")
}

fn geometry(data: usize, parity: usize, file_mib: u64, rate_bytes: u64) {
    let (rig, last) = (Rig::new(), data + parity - 1);
    let devices: Vec<Device> = (0..=last).map(|disk| rig.disk(&format!("d{disk}"), DISK_BYTES)).collect();
    rig.sh(&format!("{PBFS} create --parity {parity} d{{0..{last}}}"));
    let (daemon, before) = (rig.mount("", "rw"), total(&devices, Device::written_bytes));
    write_file(&rig.path("pbfs/big"), file_mib);
    drop(daemon);
    drop_caches();
    let ideal = (file_mib * MIB) as f64 * (data + parity) as f64 / data as f64;
    println!(
        "{data}+{parity}: the devices took {:.4} x n/k times the data",
        (total(&devices, Device::written_bytes) - before) / ideal
    );

    let (helpers, join) = (&devices[..last], throttle(&rig, &devices, rate_bytes));
    let mut times = [Vec::new(), Vec::new()];
    for round in 0..rounds() {
        for (reads, times) in ["minimal", "sequential"].iter().zip(&mut times) {
            rig.format(&format!("d{last}"), &devices[last]);
            drop_caches();
            let before = total(helpers, Device::read_bytes);
            let report: serde_json::Value =
                serde_json::from_str(&rig.sh(&format!("{join}; exec {REPAIR} --json --reads {reads}")))
                    .unwrap();
            let [seconds, rebuilt, read, count] = ["seconds", "bytes_rebuilt", "bytes_read", "reads"]
                .map(|field| report[field].as_f64().unwrap());
            times.push(seconds);
            if round == 0 {
                let disks_read = (total(helpers, Device::read_bytes) - before) / rebuilt;
                let model = (count * SEEK_SECONDS + read / BYTES_PER_SECOND)
                    / last as f64
                    / (rebuilt / BYTES_PER_SECOND);
                println!(
                    "  {reads}: {disks_read:.2} disks read, in {count} reads of {:.0} KiB on average",
                    read / count / 1024.0
                );
                println!(
                    "    model of hard disks: a helper needs {model:.2} times as long as the new disk's writes"
                );
            }
        }
    }
    let (minimal, rate_mib) = (median(&times[0]), rate_bytes / MIB);
    println!(
        "  at {rate_mib} MiB/s a helper: {minimal:.1} s, minimal/sequential {}",
        ratio(&times[0], &times[1])
    );
    if parity == 2 {
        beside_a_client(&rig, &devices, &join, minimal);
    }
}

fn beside_a_client(rig: &Rig, devices: &[Device], join: &str, command_seconds: f64) {
    let swap = || rig.format("d5", &devices[5]);
    let status = || rig.try_sh(&format!("{PBFS} status --json || true")).unwrap_or_default();
    let read = || {
        drop_caches();
        read_file(&rig.path("pbfs/big"), |elapsed| elapsed.as_secs() >= 8)
    };
    let (mut alone, mut beside) = (Vec::new(), Vec::new());
    for _ in 0..rounds() {
        let daemon = rig.mount(join, "rw");
        alone.push(read());
        drop(daemon);
        swap();
        let _daemon = rig.mount(join, "rw");
        wait_until("the rebuild has begun", || status().contains("\"rebuild\""));
        beside.push(read());
        assert!(status().contains("\"rebuild\""), "the rebuild ended before the client did");
        rig.sh(&REPAIR.to_string());
    }
    println!("  a client during the rebuild, against a healthy pool: {}", ratio(&beside, &alone));
    swap();
    let _daemon = rig.mount(join, "rw");
    wait_until("the rebuild has begun", || status().contains("\"rebuild\""));
    let report: serde_json::Value = serde_json::from_str(&rig.sh(&format!("{REPAIR} --json"))).unwrap();
    println!(
        "  an idle mount's own rebuild, time against the command's: {:.2}",
        report["seconds"].as_f64().unwrap() / command_seconds
    );
}

/// Prints what `work` read from the helpers, in disks' worth of a 1 GiB file on four data disks.
fn count(name: &str, helpers: &[Device], work: impl FnOnce()) {
    drop_caches();
    let before = total(helpers, Device::read_bytes);
    work();
    println!("{name}: {:.2} disks read", (total(helpers, Device::read_bytes) - before) / (256 * MIB) as f64);
}

fn btrfs() {
    let rig = Rig::new();
    let new = rig.loop_device("new", DISK_BYTES);
    let Ok(devices) = peers::btrfs(&rig).inspect_err(|error| println!("btrfs is left out: {error}")) else {
        return;
    };
    write_file(&rig.path("btrfs/big"), 1024);
    let helpers: Vec<&str> = devices[..5].iter().map(|device| device.0.as_str()).collect();
    rig.sh(&format!("umount btrfs; wipefs -qa {0}; btrfs device scan --forget {0} || true", devices[5].0));
    rig.sh(&format!("mount -o degraded,device={} {} btrfs", helpers.join(",device="), helpers[0]));
    count("btrfs replace", &devices[..5], || {
        drop(rig.sh(&format!("btrfs replace start -B -f 6 {} btrfs", new.0)))
    });
}

fn snapraid() {
    let rig = Rig::new();
    let devices: Vec<Device> = (0..6).map(|disk| rig.disk(&format!("d{disk}"), DISK_BYTES)).collect();
    (0..4).for_each(|disk| write_file(&rig.path(&format!("d{disk}/file")), 256));
    let data: String = (0..4).map(|disk| format!("data d{disk} $PWD/d{disk}\n")).collect();
    let content: String = ["d4", "d5", "."].map(|dir| format!("content $PWD/{dir}/content\n")).concat();
    let settings = format!("parity $PWD/d4/parity\n2-parity $PWD/d5/parity\n{content}{data}");
    rig.sh(&format!("echo \"{settings}\" >snapraid.conf; snapraid -c snapraid.conf sync; rm d0/file"));
    count("snapraid fix", &devices[1..], || drop(rig.sh("snapraid -c snapraid.conf -d d0 fix")));
}
