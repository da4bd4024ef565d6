//! pbfs at 4+2, btrfs raid6 and one ext4 disk, on modelled hard disks.

mod amplification;
mod array;
mod automatic;
mod everyday;
mod figure;
mod model;
mod repairs;
mod server;
mod settings;
mod sleep;
mod timing;
mod walks;
mod watch;

use self::array::Layout;
use self::figure::compare;
pub use self::server::{SERVE, serve};
use crate::measures::{Measure, take_chosen};
use crate::rig::PBFS;

const BOTH: &[Layout] = &[Layout::Btrfs, Layout::Ext4];
const BTRFS: &[Layout] = &[Layout::Btrfs];

const MEASURES: [Measure; 19] = [
    ("write", "one large file and an fsync, MiB/s", || compare(BOTH, everyday::write)),
    ("read", "one large file, MiB/s", || compare(BOTH, everyday::read)),
    ("one-of-four", "reading one of four files that were written together, MiB/s", || {
        compare(BOTH, everyday::one_of_four)
    }),
    ("four-readers", "each on a file of its own, MiB/s in all", || compare(BOTH, everyday::four_readers)),
    ("scattered", "reading a file that arrived in random 256 KiB pieces, MiB/s", || {
        compare(BOTH, everyday::scattered)
    }),
    ("synced-files", "files of 5 MiB, each synced, a second", || compare(BOTH, everyday::synced_files)),
    ("fsyncs", "4 KiB appends, each synced, a second", || compare(BOTH, everyday::fsyncs)),
    ("listing", "entries with their attributes, a second", || compare(BOTH, everyday::listing)),
    ("small-reads", "4 KiB files a second", || compare(BOTH, everyday::small_reads)),
    ("walks", "cold, of a tree, in entries a second", walks::run),
    ("rebuild", "onto a new disk, MiB/s", || compare(BTRFS, repairs::rebuild)),
    ("wide-rebuild", "onto a new disk at 10+4, MiB/s", repairs::wide_rebuild),
    ("survivors", "a rebuild onto the rest of 12 disks, MiB/s", automatic::onto_survivors),
    ("scrub", "MiB/s on each disk", || compare(BTRFS, repairs::scrub)),
    (
        "pacing",
        "a mount's rebuild, alone and beside one small read a second, MiB/s",
        automatic::beside_a_reader,
    ),
    ("slow-writes", "written to the devices / (n/k x data), with no model", amplification::slow_writes),
    (
        "compaction",
        "its writes / (n/k x what it must move), beside a syncing writer, with no model",
        amplification::compaction,
    ),
    ("space", "files of 64 MiB, each synced, at 10+4, over their share, with no model", amplification::space),
    ("sleep", "requests at each device, with no model", sleep::run),
];

pub fn run() {
    println!(
        "These figures are a model's, not a real disk's: 7,200 rpm and {:.1} MiB/s, run {} times slower and given \
         in the model's time.\nThat also shrinks the time spent computing, and the filesystems' own timers. \
         Measuring {PBFS}.",
        timing::DISK_MIB_PER_SECOND,
        settings::slowdown()
    );
    take_chosen(&MEASURES);
}
