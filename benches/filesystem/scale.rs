//! How the cost of one operation grows from 100,000 files to 1,000,000.

use std::fs::{self, File};
use std::ops::Range;
use std::path::{Path, PathBuf};

use crate::report::{median, rounds, seconds};
use crate::rig::{PBFS, Rig, drop_caches};

const FILLING_THREADS: usize = 10;
const PER_FOLDER: usize = 1000;
/// How many files each measurement touches.
const SAMPLE: usize = 50_000;
const MEASURES: [&str; 5] =
    ["create", "lookup, first after a mount", "lookup, later", "listed entry", "clean mount"];

fn folder(root: &Path, number: usize) -> PathBuf {
    root.join(format!("folder-{}", number / PER_FOLDER))
}

fn create(root: &Path, files: Range<usize>) {
    for number in files {
        if number.is_multiple_of(PER_FOLDER) {
            fs::create_dir(folder(root, number)).unwrap();
        }
        File::create(folder(root, number).join(format!("file-{number}"))).unwrap();
    }
    File::open(root).unwrap().sync_all().unwrap();
}

/// Grows the pool, and returns the microseconds for each of `MEASURES`.
fn measure(rig: &Rig, files: Range<usize>) -> [f64; 5] {
    let each = |seconds: f64| seconds * 1e6 / SAMPLE as f64;
    let daemon = rig.mount("", "rw");
    // Only the last of the files are timed, so the others may come from several threads at once.
    let (root, share) = (&rig.path("pbfs"), (files.len() - SAMPLE) / FILLING_THREADS);
    std::thread::scope(|scope| {
        for start in (files.start..files.end - SAMPLE).step_by(share) {
            scope.spawn(move || create(root, start..start + share));
        }
    });
    let created = each(seconds(|| create(root, files.end - SAMPLE..files.end)));
    let mut peak_mib = daemon.peak_memory_mib();
    drop(daemon);
    let mut samples = [const { Vec::new() }; 4];
    for _ in 0..rounds() {
        drop_caches();
        let mut daemon = None;
        samples[3].push(seconds(|| daemon = Some(rig.mount("", "rw"))) * 1e6);
        // Each file once, so that the kernel's cache of names answers none.
        let mut order: Vec<usize> = (0..files.end).collect();
        fastrand::shuffle(&mut order);
        let look_up = |number: &usize| assert!(folder(root, *number).join(format!("file-{number}")).exists());
        samples[0].push(each(seconds(|| order[..SAMPLE].iter().for_each(look_up))));
        samples[1].push(each(seconds(|| order[SAMPLE..2 * SAMPLE].iter().for_each(look_up))));
        let list = |number: &usize| {
            assert_eq!(fs::read_dir(folder(root, number * PER_FOLDER)).unwrap().count(), PER_FOLDER)
        };
        order.retain(|number| *number < files.end / PER_FOLDER);
        samples[2].push(each(seconds(|| order[..SAMPLE / PER_FOLDER].iter().for_each(list))));
        peak_mib = peak_mib.max(daemon.map_or(0, |daemon| daemon.peak_memory_mib()));
    }
    println!(
        "{} files: peak memory {peak_mib} MiB, index {} MiB",
        files.end,
        rig.sh("du -m d0/meta/index | cut -f1")
    );
    let [first, later, listed, mounted] = samples.map(|samples| median(&samples));
    [created, first, later, listed, mounted]
}

pub fn run() {
    let rig = Rig::new();
    rig.sh(&format!("mkdir d{{0..5}}; {PBFS} create d{{0..5}}"));
    let (few, many) = (measure(&rig, 0..100_000), measure(&rig, 100_000..1_000_000));
    for ((name, few), many) in MEASURES.iter().zip(few).zip(many) {
        println!("{name}: {few:.1} us, then {many:.1} us, {:.2}x", many / few);
    }
}
