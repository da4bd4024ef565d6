//! Rebuilds and scrubs that a command asks for.

use serde_json::Value;

use super::array::{Array, Layout};
use super::figure::Figure;
use super::settings::{share_mib, slowdown};
use super::timing::mib;
use crate::rig::{PBFS, REPAIR};

/// Runs `pbfs-repair` on an unmounted pool, to bring back `lost_bytes`.
///
/// The time is the one that it reports. Opening the pool would be a large part of so short a rebuild, and is no
/// part of a real one.
pub fn by_command(array: &Array, options: &str, lost_bytes: u64) -> Figure {
    let _disks = array.mount_disks();
    let stopwatch = array.stopwatch();
    let output = array.rig.sh(&format!("{REPAIR} --json {options}"));
    let (timing, report) = (stopwatch.stop(), serde_json::from_str::<Value>(&output).unwrap());
    let (lost_mib, read_mib) = (mib(lost_bytes), mib(timing.total(|disk| disk.read_bytes)));
    let whole = lost_mib / timing.seconds;
    Figure::speed_over(lost_mib, report["seconds"].as_f64().unwrap() / slowdown(), 1, timing)
        .note(format!("{:.2} disks read   {whole:.1} over the whole command", read_mib / lost_mib))
}

/// The pool's last disk, and what it holds.
pub fn last_disk(array: &Array) -> (usize, u64) {
    let (disk, _disks) = (array.devices.len() - 1, array.mount_disks());
    (disk, array.shard_bytes(&format!("d{disk}")))
}

fn onto_new_disk(array: &Array, options: &str) -> Figure {
    let (disk, lost_bytes) = last_disk(array);
    array.format(disk);
    by_command(array, options, lost_bytes)
}

pub fn rebuild(layout: Layout) -> Figure {
    if layout != Layout::Btrfs {
        return onto_new_disk(&Array::modelled(layout).filled(layout.large_mib()), "");
    }
    // It is several times slower, so it gets less to do.
    let size_mib = layout.large_mib() / 2;
    let mut array = Array::modelled(layout).filled(size_mib);
    let (lost, new) = (array.devices.pop().unwrap(), array.modelled_device());
    array.rig.sh(&format!("wipefs -qa {0}; btrfs device scan --forget {0} || true", lost.0));
    let _mounted = array.mount();
    let timing =
        array.time(|| drop(array.rig.sh(&format!("btrfs replace start -B -K -f 6 {} btrfs", new.0))));
    Figure::speed((size_mib / layout.data_disks()) as f64, 1, timing)
}

pub fn wide_rebuild() {
    let array = Array::modelled(Layout::WIDE).filled(Layout::WIDE.large_mib() / 2);
    let best = ["minimal", "sequential"].into_iter().fold(0.0, |best: f64, reads| {
        let figure = onto_new_disk(&array, &format!("--reads {reads}"));
        figure.print(reads);
        best.max(figure.value)
    });
    if array.rig.try_sh(&format!("{REPAIR} --reads auto --help")).is_err() {
        return println!("  auto is left out: this pbfs-repair has no `--reads auto`");
    }
    let auto = onto_new_disk(&array, "--reads auto");
    let ratio = best / auto.value;
    auto.note(format!("{ratio:.2} of the time of the better fixed choice")).print("auto");
}

pub fn scrub(layout: Layout) -> Figure {
    let (each_mib, command) = match layout {
        // It is many times slower, so it gets less to do.
        Layout::Btrfs => (share_mib().div_ceil(16), "btrfs scrub start -B btrfs".into()),
        _ => (share_mib(), format!("{PBFS} scrub")),
    };
    let array = Array::modelled(layout).filled(each_mib * layout.data_disks());
    let _mounted = array.mount();
    Figure::speed(each_mib as f64, 1, array.time(|| drop(array.rig.sh(&command))))
}
