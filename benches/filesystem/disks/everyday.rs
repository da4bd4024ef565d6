//! Reading and writing files, which every contender can do.

use std::fs::{self, File};
use std::io::Write;
use std::os::unix::fs::FileExt;
use std::path::{Path, PathBuf};
use std::thread;
use std::time::{Duration, Instant};

use super::array::{Array, Layout};
use super::figure::Figure;
use super::timing::mib;
use crate::rig::{MIB, noise, read_file, write_file};

const FOUR: [&str; 4] = ["a", "b", "c", "d"];
const PIECE_BYTES: u64 = 256 << 10;
const FOLDERS: usize = 10;
const PER_FOLDER: usize = 500;
/// By the clock, for the measures that repeat one small step.
const REPEAT_FOR: Duration = Duration::from_secs(8);

/// Reads the files at once, cold. They hold `total_mib` between them.
fn read_cold(array: &Array, names: &[&str], total_mib: u64) -> Figure {
    let _mounted = array.mount();
    let timing = array.time(|| {
        thread::scope(|scope| {
            for path in names.iter().map(|name| array.path(name)) {
                scope.spawn(move || read_file(&path, |_| false));
            }
        })
    });
    let times = mib(timing.total(|disk| disk.read_bytes)) / total_mib as f64;
    Figure::speed(total_mib as f64, array.layout.data_disks(), timing)
        .note(format!("read {times:.2} times the size"))
}

/// Steps a second, until the steps or the time run out.
fn repeat<T>(array: &Array, steps: impl Iterator<Item = T>, step: impl FnMut(T)) -> Figure {
    let (stopwatch, deadline) = (array.stopwatch(), Instant::now() + REPEAT_FOR);
    let count = steps.take_while(|_| Instant::now() < deadline).map(step).count();
    Figure::per_second(count, stopwatch.stop())
}

pub fn write(layout: Layout) -> Figure {
    let array = Array::modelled(layout);
    let _mounted = array.mount();
    let timing = array.time(|| write_file(&array.path("large"), layout.large_mib()));
    Figure::speed(layout.large_mib() as f64, layout.data_disks(), timing)
}

pub fn read(layout: Layout) -> Figure {
    read_cold(&Array::modelled(layout).filled(layout.large_mib()), &["large"], layout.large_mib())
}

pub fn one_of_four(layout: Layout) -> Figure {
    let (array, each_mib, block) = (Array::modelled(layout), layout.large_mib() / 4, noise(MIB as usize));
    let mounted = array.mount();
    // One thread takes turns, so that the order of arrival does not depend on the scheduler.
    let files = FOUR.map(|name| File::create(array.path(name)).unwrap());
    for _ in 0..each_mib {
        files.iter().for_each(|mut file| file.write_all(&block).unwrap());
    }
    files.into_iter().for_each(|file| file.sync_all().unwrap());
    drop(mounted);
    read_cold(&array, &FOUR[1..2], each_mib)
}

pub fn four_readers(layout: Layout) -> Figure {
    let (array, each_mib) = (Array::modelled(layout), layout.large_mib() / 4);
    let mounted = array.mount();
    FOUR.iter().for_each(|name| write_file(&array.path(name), each_mib));
    drop(mounted);
    read_cold(&array, &FOUR, 4 * each_mib)
}

pub fn scattered(layout: Layout) -> Figure {
    let (array, size_mib) = (Array::modelled(layout), layout.large_mib() / 2);
    let mut pieces: Vec<u64> = (0..size_mib * MIB / PIECE_BYTES).collect();
    // The same order in every run, so that builds can be compared.
    fastrand::Rng::with_seed(1).shuffle(&mut pieces);
    let mounted = array.mount();
    let (file, block) = (File::create(array.path("large")).unwrap(), noise(PIECE_BYTES as usize));
    pieces.iter().for_each(|piece| file.write_all_at(&block, piece * PIECE_BYTES).unwrap());
    file.sync_all().unwrap();
    drop((file, mounted));
    read_cold(&array, &["large"], size_mib)
}

pub fn synced_files(layout: Layout) -> Figure {
    let array = Array::modelled(layout);
    let _mounted = array.mount();
    repeat(&array, 0..400, |number| write_file(&array.path(&number.to_string()), 5))
}

pub fn fsyncs(layout: Layout) -> Figure {
    let array = Array::modelled(layout);
    let _mounted = array.mount();
    let (mut file, block) = (File::create(array.path("log")).unwrap(), noise(4096));
    file.sync_all().unwrap();
    repeat(&array, 0.., |_| file.write_all(&block).and_then(|()| file.sync_all()).unwrap())
}

fn with_small_files(layout: Layout) -> Array {
    let (array, block) = (Array::modelled(layout), noise(4096));
    let mounted = array.mount();
    for folder in (0..FOLDERS).map(|folder| array.path(&format!("tree/{folder}"))) {
        fs::create_dir_all(&folder).unwrap();
        (0..PER_FOLDER).for_each(|file| fs::write(folder.join(file.to_string()), &block).unwrap());
    }
    drop(mounted);
    array
}

/// The small files in the order in which the folders list them, as `tar` would meet them.
fn walk(array: &Array) -> impl Iterator<Item = PathBuf> {
    let list = |folder: &Path| fs::read_dir(folder).unwrap().map(|entry| entry.unwrap().path());
    list(&array.path("tree")).flat_map(move |folder| list(&folder))
}

pub fn listing(layout: Layout) -> Figure {
    let array = with_small_files(layout);
    let _mounted = array.mount();
    repeat(&array, walk(&array), |path| assert!(path.is_file()))
}

pub fn small_reads(layout: Layout) -> Figure {
    let array = with_small_files(layout);
    let _mounted = array.mount();
    repeat(&array, walk(&array), |path| drop(fs::read(path).unwrap()))
}
