//! How costs grow with the number of files, segments, extents and disks.

mod large_pool;
pub mod many_extents;
pub mod many_files;

use crate::measures::{Measure, take_chosen};
use crate::memory::peak_mib;

const MEASURES: [Measure; 4] = [
    ("files", "from 100,000 empty files to 1,000,000", many_files::run),
    ("segments", "a tenth of a large pool, and then all of it", large_pool::run),
    ("extents", "a file of a million, and the longest call on another file meanwhile", many_extents::run),
    ("disks", "the peak of memory with 60", || println!("  10+4: {} MiB", peak_mib(10, 4, 60, "rw"))),
];

pub fn run() {
    take_chosen(&MEASURES);
}
