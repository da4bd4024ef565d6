//! How many bytes pbfs writes and keeps for those that it is given.
//!
//! These depend on the pool's timers and not on the disks' speed, so they run by the clock, on plain loop devices.

use std::collections::BTreeMap;
use std::fs::{self, File};
use std::io::Write;
use std::thread;
use std::time::{Duration, Instant};

use super::array::{Array, Layout};
use super::timing::mib;
use super::watch::{holds_within, until_quiet};
use crate::rig::{Device, MIB, noise, write_file};

/// Long enough to leave as many short segments as compaction waits for.
const TRICKLE_SECONDS: u32 = 45;
const WRITES_PER_SECOND: u32 = 10;
/// Longer than a pool waits before it commits, or takes itself for idle.
const SETTLED_AFTER: Duration = Duration::from_secs(6);

fn written_bytes(array: &Array) -> u64 {
    array.devices.iter().map(Device::written_bytes).sum()
}

/// The same, with all that the disks' filesystems held back.
fn flushed_bytes(array: &Array) -> u64 {
    array.rig.sh("sync -f d*/");
    written_bytes(array)
}

fn settle(array: &Array) {
    let mut seen_bytes = written_bytes(array);
    until_quiet("the pool has settled", SETTLED_AFTER, || {
        thread::sleep(Duration::from_millis(400));
        let before_bytes = std::mem::replace(&mut seen_bytes, written_bytes(array));
        seen_bytes - before_bytes < MIB && array.rig.status()["job"].is_null()
    });
}

pub fn slow_writes() {
    thread::scope(|scope| {
        for (megabytes_per_second, is_degraded) in [(1, false), (2, false), (1, true), (2, true)] {
            scope.spawn(move || trickle(megabytes_per_second, is_degraded));
        }
    });
}

fn trickle(megabytes_per_second: u32, is_degraded: bool) {
    let array = Array::plain(Layout::USUAL);
    if is_degraded {
        array.unplug(5);
    }
    let mounted = array.mount();
    let mut file = File::create(array.path("slow")).unwrap();
    file.sync_all().unwrap();
    let block = noise((megabytes_per_second * 1_000_000 / WRITES_PER_SECOND) as usize);
    let (before_bytes, began) = (flushed_bytes(&array), Instant::now());
    for number in 0..TRICKLE_SECONDS * WRITES_PER_SECOND {
        thread::sleep((Duration::from_secs(1) * number / WRITES_PER_SECOND).saturating_sub(began.elapsed()));
        file.write_all(&block).unwrap();
    }
    let data_mib = mib(file.metadata().unwrap().len());
    drop(file);
    settle(&array);
    drop(mounted);
    let written_mib = mib(written_bytes(&array) - before_bytes);
    let (state, times) = (if is_degraded { "degraded" } else { "healthy" }, written_mib / (1.5 * data_mib));
    println!(
        "  {megabytes_per_second} MB/s, {state:8} {times:5.2}   {written_mib:.1} MiB written for {data_mib:.1} MiB"
    );
}

/// The length of every shard, by its path.
fn shards(array: &Array) -> BTreeMap<String, u64> {
    let listing = array.rig.sh(r"find d*/shards -type f -printf '%p %s\n'");
    let entries = listing.lines().map(|line| line.split_once(' ').unwrap());
    entries.map(|(path, bytes)| (path.to_owned(), bytes.parse().unwrap())).collect()
}

/// A quarter of every segment stays live, so what must move is a quarter of the shards that go. That leaves enough
/// dead for compaction to start although the pool is busy.
pub fn compaction() {
    const FILES: usize = 384;
    const KEEP_ONE_IN: usize = 4;
    let (array, block) = (Array::plain(Layout::USUAL), noise(4 * MIB as usize));
    let mounted = array.mount();
    (0..FILES).for_each(|number| fs::write(array.path(&number.to_string()), &block).unwrap());
    drop(mounted);

    let mounted = array.mount();
    let (old, mut log) = (shards(&array), File::create(array.path("log")).unwrap());
    let mut append = || log.write_all(&block[..4096]).and_then(|()| log.sync_all()).unwrap();
    // The writer's own cost is taken off at the end, so it is first measured alone, once its files exist.
    append();
    let idle_bytes = flushed_bytes(&array);
    (0..50).for_each(|_| append());
    let before_bytes = flushed_bytes(&array);
    let append_mib = mib(before_bytes - idle_bytes) / 50.0;

    for number in (0..FILES).filter(|number| !number.is_multiple_of(KEEP_ONE_IN)) {
        fs::remove_file(array.path(&number.to_string())).unwrap();
    }
    let mut appends = 0;
    let mut append_and_look = || {
        append();
        appends += 1;
        array.job("compaction").is_some()
    };
    assert!(
        holds_within(Duration::from_secs(60), &mut append_and_look),
        "no compaction began beside the writer"
    );
    until_quiet("compaction has ended", Duration::from_secs(2), || !append_and_look());
    drop(log);
    settle(&array);
    let left = shards(&array);
    drop(mounted);

    let gone_bytes = old.iter().filter(|(path, _)| !left.contains_key(*path)).map(|(_, bytes)| bytes).sum();
    let (must_mib, writer_mib) = (mib(gone_bytes) / KEEP_ONE_IN as f64, f64::from(appends) * append_mib);
    let written_mib = mib(written_bytes(&array) - before_bytes) - writer_mib;
    println!(
        "  pbfs {:5.2}   {written_mib:.1} MiB written to move {must_mib:.1} MiB with its parity, \
         besides {writer_mib:.1} MiB for {appends} fsyncs",
        written_mib / must_mib
    );
}

pub fn space() {
    const FILES: u64 = 16;
    const FILE_MIB: u64 = 64;
    let array = Array::plain(Layout::WIDE);
    let mounted = array.mount();
    (0..FILES).for_each(|number| write_file(&array.path(&number.to_string()), FILE_MIB));
    settle(&array);
    drop(mounted);
    let _disks = array.mount_disks();
    let all_bytes = array.rig.sh("du -scB1 d*/ | tail -1 | cut -f1").parse().unwrap();
    let (shards_mib, share_mib) = (mib(array.shard_bytes("d[0-9]*")), (FILES * FILE_MIB) as f64 * 1.4);
    println!(
        "  pbfs {:6.3}   {shards_mib:.1} MiB of shards for a share of {share_mib:.1} MiB, and {:.1} MiB of other files",
        shards_mib / share_mib,
        mib(all_bytes) - shards_mib
    );
}
