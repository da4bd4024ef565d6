//! How the cost of one operation grows from 100,000 files to 1,000,000, in two pools that take turns.

use std::fs::{self, File};
use std::ops::Range;
use std::path::{Path, PathBuf};

use crate::report::{median, ratio, rounds, seconds};
use crate::rig::{PBFS, Rig, drop_caches};

const FILLING_THREADS: usize = 10;
const PER_FOLDER: usize = 1000;
/// How many files each measurement touches.
const SAMPLE: usize = 50_000;
const MEASURES: [&str; 5] =
    ["create", "lookup, first after a mount", "lookup, later", "listed entry", "clean mount"];

pub fn folder(root: &Path, number: usize) -> PathBuf {
    root.join(format!("folder-{}", number / PER_FOLDER))
}

pub fn create(root: &Path, files: Range<usize>) {
    for number in files {
        if number.is_multiple_of(PER_FOLDER) {
            fs::create_dir(folder(root, number)).unwrap();
        }
        File::create(folder(root, number).join(format!("file-{number}"))).unwrap();
    }
    File::open(root).unwrap().sync_all().unwrap();
}

pub fn filled(files: usize) -> Rig {
    let rig = Rig::new();
    rig.sh(&format!("mkdir d{{0..5}}; {PBFS} create d{{0..5}}"));
    let (daemon, root, share) = (rig.mount("", "rw"), &rig.path("pbfs"), files / FILLING_THREADS);
    std::thread::scope(|scope| {
        for start in (0..files).step_by(share) {
            scope.spawn(move || create(root, start..start + share));
        }
    });
    let index_mib = rig.sh("du -m d0/meta/index | cut -f1");
    println!("{files} files: index {index_mib} MiB, peak memory {} MiB", daemon.peak_memory_mib());
    drop(daemon);
    rig
}

/// The microseconds for each of `MEASURES`.
fn measure(rig: &Rig, files: usize) -> [f64; 5] {
    let (root, each) = (&rig.path("pbfs"), |seconds: f64| seconds * 1e6 / SAMPLE as f64);
    drop_caches();
    let mut daemon = None;
    let mounted = seconds(|| daemon = Some(rig.mount("", "rw"))) * 1e6;
    // Each file once, so that the kernel's cache of names answers none.
    let mut order: Vec<usize> = (0..files).collect();
    fastrand::shuffle(&mut order);
    let look_up = |number: &usize| assert!(folder(root, *number).join(format!("file-{number}")).exists());
    let first = each(seconds(|| order[..SAMPLE].iter().for_each(look_up)));
    let later = each(seconds(|| order[SAMPLE..2 * SAMPLE].iter().for_each(look_up)));
    // The lookups have left all of the small pool in the kernel's caches, and a tenth of the large one.
    drop(daemon);
    drop_caches();
    let _daemon = rig.mount("", "rw");
    let list = |number: &usize| {
        assert_eq!(fs::read_dir(folder(root, number * PER_FOLDER)).unwrap().count(), PER_FOLDER)
    };
    order.retain(|number| *number < files / PER_FOLDER);
    let listed = each(seconds(|| order[..SAMPLE / PER_FOLDER].iter().for_each(list)));
    let created = each(seconds(|| create(root, files..files + SAMPLE)));
    for number in (files..files + SAMPLE).step_by(PER_FOLDER) {
        fs::remove_dir_all(folder(root, number)).unwrap();
    }
    [created, first, later, listed, mounted]
}

pub fn run() {
    let pools = [100_000, 1_000_000].map(|files| (filled(files), files));
    let take_turns = |_| pools.each_ref().map(|(rig, files)| measure(rig, *files));
    let results: Vec<[[f64; 5]; 2]> = (0..rounds()).map(take_turns).collect();
    for (at, name) in MEASURES.iter().enumerate() {
        let [few, many] = [0, 1].map(|pool| results.iter().map(|round| round[pool][at]).collect::<Vec<_>>());
        println!(
            "{name}: {:.1} us, then {:.1} us, ratio {}",
            median(&few),
            median(&many),
            ratio(&many, &few)
        );
    }
}
