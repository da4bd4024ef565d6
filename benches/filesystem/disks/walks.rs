//! Walks of a tree that is in no cache, alone and side by side, and a cached call beside them.

use std::fs::{self, File};
use std::path::Path;
use std::sync::atomic::{AtomicBool, Ordering::SeqCst};
use std::thread;
use std::time::Duration;

use rustix::fs::{AtFlags, CWD, StatxFlags, statx};

use super::array::{Array, Layout};
use super::figure::Figure;
use crate::report::seconds;

const WALKS: usize = 8;
const FOLDERS: usize = 400;
const PER_FOLDER: usize = 50;

/// The folders of a tree that has grown for years were not made in the order in which they are listed.
fn grown() -> Array {
    let array = Array::modelled(Layout::USUAL);
    let mounted = array.mount();
    let folder = |number: usize| array.path(&format!("{}/{}", number % WALKS, number / WALKS));
    let mut order: Vec<usize> = (0..WALKS * FOLDERS).collect();
    let mut random = fastrand::Rng::with_seed(1);
    random.shuffle(&mut order);
    order.iter().for_each(|number| fs::create_dir_all(folder(*number)).unwrap());
    random.shuffle(&mut order);
    for number in order {
        (0..PER_FOLDER).for_each(|file| _ = File::create(folder(number).join(file.to_string())).unwrap());
    }
    File::create(array.path("warm")).unwrap();
    drop(mounted);
    array
}

/// As `find -ls` would, through the first folders only.
fn walk(tree: &Path) -> usize {
    let list = |folder: &Path| fs::read_dir(folder).unwrap().map(|entry| entry.unwrap().path());
    list(tree).take(FOLDERS / 8).flat_map(|folder| list(&folder)).filter(|file| file.is_file()).count()
}

/// Also returns the seconds by the clock that each `stat` took. It goes to the daemon, past the kernel's cache.
fn side_by_side(array: &Array, walks: usize) -> (Figure, Vec<f64>) {
    let (_mounted, warm, is_over) = (array.mount(), array.path("warm"), AtomicBool::new(false));
    let stat =
        || seconds(|| _ = statx(CWD, &warm, AtFlags::STATX_FORCE_SYNC, StatxFlags::BASIC_STATS).unwrap());
    stat();
    thread::scope(|scope| {
        let paced =
            || (!is_over.load(SeqCst)).then(|| thread::sleep(Duration::from_millis(5))).map(|()| stat());
        let (stats, stopwatch) =
            (scope.spawn(move || std::iter::from_fn(paced).collect()), array.stopwatch());
        let trees = (0..walks).map(|tree| array.path(&tree.to_string()));
        let walkers: Vec<_> = trees.map(|tree| scope.spawn(move || walk(&tree))).collect();
        let entries = walkers.into_iter().map(|walker| walker.join().unwrap()).sum();
        is_over.store(true, SeqCst);
        (Figure::per_second(entries, stopwatch.stop()), stats.join().unwrap())
    })
}

pub fn run() {
    let array = grown();
    let (one, _) = side_by_side(&array, 1);
    one.print("one");
    let (all, mut stats) = side_by_side(&array, WALKS);
    stats.sort_by(f64::total_cmp);
    let (times, slow_millis) = (all.value / one.value, 1000.0 * stats[stats.len() * 99 / 100]);
    all.note(format!(
        "{times:.2} times one; 99% of {} cached stats within {slow_millis:.2} ms by the clock",
        stats.len()
    ))
    .print("eight");
}
