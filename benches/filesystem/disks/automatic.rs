//! Rebuilds that a mounted pool starts by itself, timed by watching its status.

use std::fs::File;
use std::os::unix::fs::FileExt;
use std::sync::mpsc::{self, RecvTimeoutError};
use std::thread;
use std::time::Duration;

use super::array::{Array, Layout};
use super::figure::Figure;
use super::repairs::{by_command, last_disk};
use super::settings::{share_mib, slowdown};
use super::timing::{Stopwatch, mib};
use super::watch::holds_within;
use crate::rig::MIB;

const TWELVE: Layout = Layout::Pbfs { data: 4, parity: 2, disks: 12 };
const STARTS_WITHIN: Duration = Duration::from_secs(20);
/// A rebuild that takes longer is judged by how far it got.
const WATCH_FOR: Duration = Duration::from_secs(40);

/// Times the rebuild from when it shows until it has gone. `None` if none shows.
fn watch_rebuild(array: &Array, mut stopwatch: Stopwatch, lost_bytes: u64) -> Option<Figure> {
    if !holds_within(STARTS_WITHIN, || array.job("rebuild").is_some()) {
        stopwatch.stop();
        return None;
    }
    stopwatch.restart();
    let mut job = None;
    holds_within(WATCH_FOR, || {
        job = array.job("rebuild");
        job.is_none()
    });
    let timing = stopwatch.stop();
    let Some(job) = job else { return Some(Figure::speed(mib(lost_bytes), 1, timing)) };
    let done = job["done_bytes"].as_f64().unwrap() / job["total_bytes"].as_f64().unwrap();
    Some(Figure::speed(done * mib(lost_bytes), 1, timing).note(format!("cut short at {:.0}%", 100.0 * done)))
}

pub fn onto_survivors() {
    let new_pool = || Array::modelled(TWELVE).filled(12 * share_mib());
    let automatic = automatically_onto_survivors(&new_pool());
    match &automatic {
        Some(figure) => figure.print("automatic"),
        None => println!("  automatic is left out: this pbfs did not rebuild onto the survivors by itself"),
    }
    let array = new_pool();
    let (disk, lost_bytes) = last_disk(&array);
    array.unplug(disk);
    let sequential = by_command(&array, "--reads sequential", lost_bytes);
    sequential.print("sequential");
    if let Some(automatic) = automatic {
        println!("  automatic takes {:.2} of the time of sequential", sequential.value / automatic.value);
    }
}

fn automatically_onto_survivors(array: &Array) -> Option<Figure> {
    let (disk, lost_bytes) = last_disk(array);
    array.rig.sh(r#"echo 'spare_after = "0s"' >>pool.toml"#);
    let _mounted = array.mount();
    let (before_bytes, stopwatch) = (array.shard_bytes("d[0-9]*"), array.stopwatch());
    array.unplug(disk);
    let figure = watch_rebuild(array, stopwatch, lost_bytes)?;
    // A job that looked, found nowhere to write and ended would otherwise pass for a very fast one.
    let is_cut_short = array.job("rebuild").is_some();
    (is_cut_short || array.shard_bytes("d[0-9]*") + lost_bytes / 10 >= before_bytes).then_some(figure)
}

pub fn beside_a_reader() {
    let size_mib = Layout::USUAL.large_mib();
    let array = Array::modelled(Layout::USUAL).filled(size_mib);
    let (disk, lost_bytes) = last_disk(&array);
    let rebuild = |has_reader: bool| {
        array.format(disk);
        // From before the mount, so that the rebuild gets no head start.
        let stopwatch = array.stopwatch();
        let _mounted = array.mount();
        let (stop, stopped) = mpsc::channel::<()>();
        let path = array.path("large");
        thread::scope(|scope| {
            if has_reader {
                scope.spawn(move || {
                    let (file, mut random) = (File::open(path).unwrap(), fastrand::Rng::with_seed(1));
                    loop {
                        file.read_exact_at(&mut [0; 4096], random.u64(..size_mib) * MIB).unwrap();
                        if stopped.recv_timeout(Duration::from_secs_f64(slowdown()))
                            != Err(RecvTimeoutError::Timeout)
                        {
                            break;
                        }
                    }
                });
            }
            let figure = watch_rebuild(&array, stopwatch, lost_bytes);
            drop(stop);
            figure.expect("no rebuild began")
        })
    };
    let alone = rebuild(false);
    alone.print("alone");
    let beside = rebuild(true);
    let times = alone.value / beside.value;
    beside.note(format!("{times:.2} times as long")).print("beside");
}
