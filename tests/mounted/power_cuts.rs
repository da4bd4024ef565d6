//! Real power cuts: each disk is ext4 on a loop device, and only what reached its image survives.
//!
//! `PBFS_POWER_CUTS` sets the number of rounds.

use std::fs::{self, File};
use std::io;
use std::os::unix::fs::FileExt;
use std::path::Path;
use std::process::Command;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::SeqCst};
use std::thread;
use std::time::Duration;

use rustix::process::Signal;

use crate::harness::tree::noise;
use crate::harness::{MIB, Pool, have_root, have_syncfs, loops, run, wait_until};

/// A used image is no longer sparse, and so is slow to copy.
const ROUNDS_PER_POOL: usize = 5;
const RECORD_BYTES: usize = 3001;
const PAGE_BYTES: usize = 8192;
const PAGES: u64 = 127;
/// Too long for the journal and too short for a segment, so that its commit grows one.
const CHUNK_BYTES: usize = 560_000;
const CHUNKS: u64 = 4;
const QUEUE_LENGTH: u64 = 20;

/// A way of writing, in numbered steps that each end with `fsync`.
struct Writer {
    step: fn(&Path, u64) -> io::Result<()>,
    /// Given the last step that was acknowledged. The one after it may have happened too, or in part.
    check: fn(&Path, u64),
}

const WRITERS: [Writer; 5] = [
    Writer { step: grow, check: check_grown },
    Writer { step: append, check: check_appended },
    Writer { step: overwrite, check: check_overwritten },
    Writer { step: replace, check: check_replaced },
    Writer { step: rotate, check: check_rotated },
];

fn write_synced(path: &Path, bytes: &[u8], offset_bytes: u64) -> io::Result<()> {
    let file = File::options().write(true).create(true).truncate(false).open(path)?;
    file.write_all_at(bytes, offset_bytes)?;
    file.sync_data()
}

fn append(dir: &Path, step: u64) -> io::Result<()> {
    write_synced(&dir.join("log"), &noise(step, RECORD_BYTES), (step - 1) * RECORD_BYTES as u64)
}

fn check_appended(dir: &Path, acknowledged: u64) {
    let log = fs::read(dir.join("log")).unwrap();
    assert!(log.len() >= acknowledged as usize * RECORD_BYTES, "the log is short");
    for (step, record) in (1..).zip(log.chunks(RECORD_BYTES)) {
        assert!(noise(step, RECORD_BYTES).starts_with(record), "record {step} is wrong");
    }
}

fn grow(dir: &Path, step: u64) -> io::Result<()> {
    write_synced(&dir.join(format!("chunk-{}", step % CHUNKS)), &noise(step, CHUNK_BYTES), 0)
}

fn check_grown(dir: &Path, acknowledged: u64) {
    for step in (1..=acknowledged).rev().take(CHUNKS as usize - 1) {
        let found = fs::read(dir.join(format!("chunk-{}", step % CHUNKS))).unwrap();
        assert!(found == noise(step, CHUNK_BYTES), "the chunk of step {step} is wrong");
    }
}

fn page_offset(step: u64) -> u64 {
    step * 37 % PAGES * PAGE_BYTES as u64
}

fn overwrite(dir: &Path, step: u64) -> io::Result<()> {
    write_synced(&dir.join("pages"), &noise(step, PAGE_BYTES), page_offset(step))
}

fn check_overwritten(dir: &Path, acknowledged: u64) {
    let pages = fs::read(dir.join("pages")).unwrap();
    for step in (1..=acknowledged).rev().take(PAGES as usize) {
        let page = &pages[page_offset(step) as usize..][..PAGE_BYTES];
        let is_newer = step + PAGES == acknowledged + 1 && page == noise(step + PAGES, PAGE_BYTES);
        assert!(is_newer || page == noise(step, PAGE_BYTES), "the page of step {step} is wrong");
    }
}

/// From a few bytes, which a commit carries, to more than a segment.
fn version(step: u64) -> Vec<u8> {
    noise(step, fastrand::Rng::with_seed(step).usize(1..[100, 50_000, 300_000, 2 * MIB][step as usize % 4]))
}

/// With no `fsync` of the file: the rename must not be durable before the data.
fn replace(dir: &Path, step: u64) -> io::Result<()> {
    fs::write(dir.join("draft"), version(step))?;
    fs::rename(dir.join("draft"), dir.join("current"))?;
    File::open(dir)?.sync_all()
}

fn check_replaced(dir: &Path, acknowledged: u64) {
    let found = fs::read(dir.join("current")).unwrap();
    assert!(found == version(acknowledged) || found == version(acknowledged + 1), "the version is wrong");
}

fn rotate(dir: &Path, step: u64) -> io::Result<()> {
    let path = |step: u64| dir.join(format!("queued-{step}"));
    // A step that was cut short is done again.
    if step > QUEUE_LENGTH && path(step - QUEUE_LENGTH).try_exists()? {
        fs::remove_file(path(step - QUEUE_LENGTH))?;
    }
    write_synced(&path(step), &noise(step, 20_000), 0)
}

fn check_rotated(dir: &Path, acknowledged: u64) {
    for step in 1..=acknowledged {
        match fs::read(dir.join(format!("queued-{step}"))) {
            Ok(bytes) => {
                assert!(step + QUEUE_LENGTH > acknowledged, "deleted file {step} is back");
                assert!(bytes == noise(step, 20_000), "file {step} is wrong");
            }
            Err(error) => {
                assert_eq!(error.kind(), io::ErrorKind::NotFound);
                assert!(step + QUEUE_LENGTH <= acknowledged + 1, "file {step} is lost");
            }
        }
    }
}

/// The last step of each writer that `fsync` acknowledged.
type Acknowledged = [AtomicU64; WRITERS.len()];

fn write_until_the_power_fails(pool: &Pool, acknowledged: &Acknowledged, random: &mut fastrand::Rng) {
    let is_cut = AtomicBool::new(false);
    let total = || acknowledged.iter().map(|last| last.load(SeqCst)).sum::<u64>();
    let enough = total() + random.u64(1..160);
    thread::scope(|scope| {
        let start = |(writer, last): (&'static Writer, _)| {
            let (is_cut, last): (_, &AtomicU64) = (&is_cut, last);
            scope.spawn(move || {
                while !is_cut.load(SeqCst) {
                    match (writer.step)(&pool.mnt, last.load(SeqCst) + 1) {
                        Ok(()) => drop(last.fetch_add(1, SeqCst)),
                        Err(error) => assert!(is_cut.load(SeqCst), "before the cut: {error}"),
                    }
                }
            })
        };
        let writers: Vec<_> = WRITERS.iter().zip(acknowledged).map(start).collect();
        let _cut = Cut { pool, is_cut: &is_cut };
        wait_until("enough is acknowledged", || {
            writers.iter().any(|writer| writer.is_finished())
                || total() >= enough && acknowledged.iter().all(|last| last.load(SeqCst) > 0)
        });
        thread::sleep(Duration::from_micros(random.u64(..5000)));
        pool.disks.iter().for_each(|disk| fs::write(disk.join("lost+found/unsynced"), "unsynced").unwrap());
    });
}

/// Cuts the power when it is dropped, so that the writers end however the test does.
struct Cut<'a> {
    pool: &'a Pool,
    is_cut: &'a AtomicBool,
}

impl Drop for Cut<'_> {
    fn drop(&mut self) {
        self.is_cut.store(true, SeqCst);
        // The daemon runs no further, and the disks stop before its calls in progress can finish.
        self.pool.signal(Signal::KILL);
        self.pool.disks.iter().for_each(|disk| loops::kill(disk));
    }
}

/// Unmounts a stopped disk, and puts a copy of its image from before the unmount in the image's place.
fn take_copy(disk: &Path) {
    let (image, copy) = (disk.with_extension("img"), disk.with_extension("copy"));
    let changed = || image.metadata().unwrap().modified().unwrap();
    wait_until("the image holds still for a whole copy", || {
        let before = changed();
        run(Command::new("cp").arg("--sparse=always").arg(&image).arg(&copy)).ok();
        changed() == before
    });
    loops::unplug(disk);
    fs::rename(copy, image).unwrap();
}

/// Mounts the disk, and says whether it lost the file that was never synced.
fn plug_in(disk: &Path) -> bool {
    loops::mount(disk);
    let unsynced = disk.join("lost+found/unsynced");
    let is_lost = fs::read(&unsynced).map_or(true, |bytes| bytes != b"unsynced");
    let _ = fs::remove_file(unsynced);
    is_lost
}

fn check(pool: &Pool, acknowledged: &Acknowledged) {
    WRITERS.iter().zip(acknowledged).for_each(|(writer, last)| (writer.check)(&pool.mnt, last.load(SeqCst)));
}

#[test]
fn what_fsync_acknowledged_survives_a_power_cut_and_two_lost_disks() {
    if !have_root() {
        return;
    }
    let rounds: usize = std::env::var("PBFS_POWER_CUTS").map_or(3, |rounds| rounds.parse().unwrap());
    let seed = fastrand::u64(..);
    println!("seed {seed}");
    let mut random = fastrand::Rng::with_seed(seed);
    let (mut syncs, mut unsynced_lost) = (0, 0);
    for first in (0..rounds).step_by(ROUNDS_PER_POOL) {
        let (mut pool, acknowledged) = (Pool::blank_on_loops(6, 256 * MIB), Acknowledged::default());
        pool.create(&["--segment-size", "1M"]).ok();
        pool.mount();
        for round in first..rounds.min(first + ROUNDS_PER_POOL) {
            write_until_the_power_fails(&pool, &acknowledged, &mut random);
            pool.wait_for_exit();
            pool.disks.iter().for_each(|disk| take_copy(disk));

            let mut disks = pool.disks.clone();
            random.shuffle(&mut disks);
            let (withheld, kept) = disks.split_at(2);
            println!("round {round}: {acknowledged:?} acknowledged, {withheld:?} withheld");
            unsynced_lost += kept.iter().filter(|disk| plug_in(disk)).count();
            pool.mount();
            check(&pool, &acknowledged);
            pool.unmount();

            // The two come back with whatever they had of the commits that were cut short.
            unsynced_lost += withheld.iter().filter(|disk| plug_in(disk)).count();
            pool.repair(&[]).ok();
            pool.mount();
            check(&pool, &acknowledged);
        }
        pool.assert_intact();
        syncs += acknowledged.iter().map(|last| last.load(SeqCst)).sum::<u64>();
    }
    println!(
        "{rounds} power cuts, {syncs} acknowledged, none lost; {unsynced_lost} unsynced files were lost"
    );
    assert!(unsynced_lost > 0, "the cuts lose nothing, so they prove nothing");
}

#[test]
fn what_sync_and_syncfs_acknowledged_survives_a_power_cut_and_two_lost_disks() {
    if !have_syncfs() {
        return;
    }
    let mut pool = Pool::blank_on_loops(6, 64 * MIB);
    pool.create(&["--segment-size", "1M"]).ok();
    // `sync` itself would wait for every other test's filesystem, and is the same request to this one.
    let calls = [
        "sync --file-system mnt",
        if std::env::var_os("PBFS_POWER_CUTS").is_some() { "sync" } else { "sync -f mnt/0" },
    ];
    for (round, call) in calls.into_iter().enumerate() {
        pool.mount();
        let (path, bytes) = (pool.mnt.join(round.to_string()), noise(round as u64, 1_300_000));
        fs::write(&path, &bytes).unwrap();
        pool.shell(call);
        drop(Cut { pool: &pool, is_cut: &AtomicBool::new(false) });
        pool.wait_for_exit();
        pool.disks.iter().for_each(|disk| take_copy(disk));
        pool.disks[2..].iter().for_each(|disk| _ = plug_in(disk));
        pool.mount_with("ro");
        assert!(fs::read(&path).is_ok_and(|found| found == bytes), "{call} has not committed");
        pool.unmount();
        pool.disks[..2].iter().for_each(|disk| _ = plug_in(disk));
    }
}
