//! What is counted for `pbfs iostat`.

use std::sync::Arc;
use std::time::Duration;

use super::world::{World, bytes, path, put, repair, wait_until, watch};
use crate::disk::sim::{Drive, Sim};
use crate::disk::{Caching, Disk, Host, Traffic};

fn counted_disk(sim: &Sim) -> (Drive, Disk, Arc<Traffic>) {
    let (drive, traffic) = (sim.new_drive(1 << 20), Arc::<Traffic>::default());
    sim.plug(&path(0), drive);
    let disk = Disk::new(&(Arc::new(sim.clone()) as _), sim.attach(&path(0)).unwrap(), Duration::MAX);
    (drive, disk.counted_in(traffic.clone()), traffic)
}

#[test]
fn reads_writes_and_syncs_are_counted_apart_with_the_bytes_that_moved() {
    let (_, disk, traffic) = counted_disk(&Sim::new(1));
    let job = disk.submit(|io| {
        io.create("file")?;
        io.write("file", 0, &[&[1; 100], &[2; 20]], Caching::Cached)?;
        io.sync("file")?;
        io.sync_dir(".")?;
        io.read("file", 90, &mut [0; 500], Caching::Cached)?;
        io.read("absent", 0, &mut [0; 500], Caching::Cached)
    });
    assert!(job.wait().is_err());
    let counts = traffic.counts();
    let flows = [counts.reads, counts.writes, counts.syncs];
    assert_eq!(flows.map(|flow| (flow.requests, flow.bytes)), [(2, 30), (1, 120), (2, 0)]);
}

#[test]
fn hung_disk_shows_its_calls_and_the_jobs_behind_them() {
    let sim = Sim::new(1).with_threads();
    let (drive, disk, traffic) = counted_disk(&sim);
    sim.faults(drive, |faults| faults.hung = true);
    let jobs: Vec<_> = (0..20).map(|_| disk.submit(|io| io.sync_dir("."))).collect();
    let seen = || {
        let counts = traffic.counts();
        (counts.syncs.requests, counts.syncs.running.now, counts.waiting.now)
    };
    wait_until("every thread is stuck", || seen() == (0, 16, 4));
    sim.faults(drive, |faults| faults.hung = false);
    jobs.into_iter().for_each(|job| job.wait().unwrap());
    assert_eq!(seen(), (20, 0, 0));
}

#[test]
fn counts_go_on_when_a_disk_returns() {
    let world = World::new();
    let volume = world.open();
    let written = || volume.pool.traffic().disks[4].counts.writes.bytes;
    put(&volume, "first", &bytes(1, 4 << 20));
    let before = written();
    assert!(before >= 1 << 20);
    let drive = world.unplug(4);
    watch(&volume);
    put(&volume, "second", &bytes(2, 1 << 20));
    assert_eq!(written(), before);
    world.plug(4, drive);
    repair(&volume);
    assert!(written() >= before + (256 << 10));
}
