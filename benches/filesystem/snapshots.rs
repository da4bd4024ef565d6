//! What snapshots cost: to take, to have a thousand of, and to delete, beside a twin without any and beside btrfs.

use std::fs::{self, File};
use std::os::unix::fs::FileExt;
use std::path::{Path, PathBuf};
use std::sync::atomic::{AtomicBool, Ordering::SeqCst};
use std::time::Duration;

use crate::measures::{Measure, take_chosen};
use crate::peers;
use crate::report::{median, ratio, rounds, seconds};
use crate::rig::{MIB, PBFS, Rig, drop_caches, noise, read_file, wait_until, write_file};
use crate::scale::many_extents::write_extents;
use crate::scale::many_files::{create, filled, folder};

const MEASURES: [Measure; 3] = [
    ("take", "one of an idle pool with a thousand files, and with a million", take),
    ("many", "live work with 1,000 of them, and then deleting them", many),
    ("large", "work on one that has kept 300,000 files and a million extents", large),
];
const SNAPSHOTS: usize = 1000;
const FILES: usize = 20_000;
const BIG_MIB: u64 = 512;
const OVERWRITES: usize = 5000;

pub fn run() {
    take_chosen(&MEASURES);
}

/// A tree of files that snapshots can be taken of.
struct Subject<'a> {
    rig: &'a Rig,
    /// Its folder in the rig.
    name: &'static str,
}

impl Subject<'_> {
    fn root(&self) -> PathBuf {
        self.rig.path(self.name)
    }

    fn is_ours(&self) -> bool {
        self.name == "pbfs"
    }

    /// Returns the milliseconds that the command took, with its shell.
    fn take(&self, name: &str) -> f64 {
        let command = match self.is_ours() {
            true => format!("{PBFS} snapshot create {name}"),
            false => format!("btrfs subvolume snapshot -r {} btrfs/snapshot-{name}", self.name),
        };
        1000.0 * seconds(|| drop(self.rig.sh(&command)))
    }

    /// Returns the seconds until the space is free. Neither looks more often than each second.
    fn delete(&self, names: &str) -> f64 {
        seconds(|| match self.is_ours() {
            true => {
                self.rig.sh(&format!("{PBFS} snapshot delete {names}"));
                wait_until("the space is free", || {
                    std::thread::sleep(Duration::from_secs(1));
                    self.rig.sh(&format!("{PBFS} snapshot list --json")).contains("\"deleting\":0")
                });
            }
            false => {
                let delete = format!("btrfs subvolume delete -c btrfs/snapshot-{names}");
                self.rig.sh(&format!("{delete}; btrfs filesystem sync btrfs; btrfs subvolume sync btrfs"));
            }
        })
    }
}

fn pool() -> Rig {
    let rig = Rig::new();
    rig.sh(&format!("mkdir d{{0..5}}; {PBFS} create d{{0..5}}"));
    rig
}

fn subvolumes<'a>(rig: &'a Rig, names: [&'static str; 2]) -> [Subject<'a>; 2] {
    peers::btrfs(rig).unwrap();
    names.map(|name| (rig.sh(&format!("btrfs subvolume create {name}")), Subject { rig, name }).1)
}

fn take() {
    let rigs = [pool(), filled(1_000_000)];
    let _daemons = rigs.each_ref().map(|rig| rig.mount("", "rw"));
    let [few, many] = rigs.each_ref().map(|rig| Subject { rig, name: "pbfs" });
    let [peer_few, peer_many] = subvolumes(&rigs[0], ["btrfs/few", "btrfs/many"]);
    [(&few, 1000), (&peer_few, 1000), (&peer_many, 1_000_000)]
        .iter()
        .for_each(|(it, files)| create(&it.root(), 0..*files));
    rustix::fs::sync();
    let (subjects, mut times) = ([few, many, peer_few, peer_many], [const { Vec::new() }; 4]);
    for (round, at) in (0..7 * rounds()).flat_map(|round| (0..4).map(move |at| (round, at))) {
        times[at].push(subjects[at].take(&format!("{round}-{at}")));
    }
    let [few, many, peer_few, peer_many] = times.each_ref().map(|times| median(times));
    println!("  pbfs {few:.1} ms, then {many:.1} ms, ratio {}", ratio(&times[1], &times[0]));
    println!("  btrfs {peer_few:.1} ms, then {peer_many:.1} ms; pbfs/btrfs {}", ratio(&times[1], &times[3]));
}

fn random_offset() -> u64 {
    fastrand::u64(..BIG_MIB * MIB / 4096) * 4096
}

fn small_file(root: &Path, number: usize) -> PathBuf {
    folder(root, number).join(format!("file-{number}"))
}

/// Returns how many it made each second.
fn overwrite(root: &Path, count: usize) -> f64 {
    let (file, block) = (File::options().write(true).open(root.join("big")).unwrap(), noise(4096));
    let write = || (0..count).for_each(|_| file.write_all_at(&block, random_offset()).unwrap());
    count as f64 / (seconds(write) + seconds(|| file.sync_all().unwrap()))
}

type Workload = (&'static str, fn(&Path) -> f64);

const WORKLOADS: [Workload; 4] = [
    ("lookups a second", |root| {
        FILES as f64 / seconds(|| (0..FILES).for_each(|number| assert!(small_file(root, number).exists())))
    }),
    ("random 4 KiB reads a second", |root| {
        let (file, mut block) = (File::open(root.join("big")).unwrap(), [0; 4096]);
        8000.0 / seconds(|| (0..8000).for_each(|_| file.read_exact_at(&mut block, random_offset()).unwrap()))
    }),
    ("read of the whole file, MiB/s", |root| read_file(&root.join("big"), |_| false)),
    ("random 4 KiB overwrites a second", |root| overwrite(root, OVERWRITES)),
];

fn many() {
    let rigs = [pool(), pool()];
    let _daemons = rigs.each_ref().map(|rig| rig.mount("", "rw"));
    let [ours, our_twin] = rigs.each_ref().map(|rig| Subject { rig, name: "pbfs" });
    let [peer, peer_twin] = subvolumes(&rigs[0], ["btrfs/with", "btrfs/without"]);
    let subjects = [&ours, &our_twin, &peer, &peer_twin];
    for (at, subject) in subjects.iter().enumerate() {
        create(&subject.root(), 0..FILES);
        write_file(&subject.root().join("big"), BIG_MIB);
        for number in 0..SNAPSHOTS {
            (0..5).for_each(|_| {
                fs::write(small_file(&subject.root(), fastrand::usize(..FILES)), [1; 100]).unwrap()
            });
            overwrite(&subject.root(), 20);
            at.is_multiple_of(2).then(|| subject.take(&number.to_string()));
        }
    }
    let mut results = WORKLOADS.map(|_| [const { Vec::new() }; 4]);
    for round in 0..3 * rounds() {
        // So that each overwrite is the first of its block since a snapshot.
        [&ours, &peer].iter().for_each(|subject| _ = subject.take(&(SNAPSHOTS + round).to_string()));
        for ((_, workload), results) in WORKLOADS.iter().zip(&mut results) {
            for at in (0..4).map(|at| at ^ (round % 2)) {
                drop_caches();
                results[at].push(workload(&subjects[at].root()));
            }
        }
    }
    for ((name, _), [with, without, peer_with, peer_without]) in WORKLOADS.iter().zip(&results) {
        println!("  {name}: pbfs {:.0}, of its twin {}", median(with), ratio(with, without));
        let (own, against) = (ratio(peer_with, peer_without), ratio(with, peer_with));
        println!("    btrfs {:.0}, of its twin {own}; pbfs/btrfs {against}", median(peer_with));
    }
    drop_caches();
    let oldest = read_file(&ours.root().join(".snapshots/0/big"), |_| false);
    let listed = seconds(|| drop(ours.rig.sh(&format!("{PBFS} snapshot list"))));
    println!("  the file in the oldest snapshot reads at {oldest:.0} MiB/s, and `list` takes {listed:.2} s");
    let last = SNAPSHOTS + 3 * rounds() - 1;
    for (which, names) in
        [("every second one", format!("{{1..{last}..2}}")), ("the rest", format!("{{0..{last}..2}}"))]
    {
        let [(time, longest), (peer_time, peer_longest)] =
            [&ours, &peer].map(|subject| delete_beside_work(subject, &names));
        println!("  deleting {which}: pbfs {time:.1} s, and the longest call meanwhile {longest:.3} s");
        println!("    btrfs {peer_time:.1} s, and {peer_longest:.3} s");
    }
}

fn large() {
    let rig = pool();
    let (daemon, subject) = (rig.mount("", "rw"), Subject { rig: &rig, name: "pbfs" });
    write_file(&subject.root().join("big"), BIG_MIB);
    write_extents(&subject.root().join("many"));
    create(&subject.root(), 0..300_000);
    ["first", "second"].into_iter().for_each(|name| _ = subject.take(name));
    rig.sh("rm -r pbfs/many pbfs/folder-*");
    wait_until("the files are gone", || rig.sh("stat -f -c '%c - %d' pbfs | xargs expr").len() == 1);
    for command in ["list", "diff first"] {
        println!("  {command}: {:.1} s", seconds(|| drop(rig.sh(&format!("{PBFS} snapshot {command}")))));
    }
    for (name, what) in [("second", "all goes to the one before"), ("first", "all is freed")] {
        let (time, longest) = delete_beside_work(&subject, name);
        println!(
            "  deleting one, so that {what}: {time:.1} s, and the longest call meanwhile {longest:.3} s"
        );
    }
    println!("  peak memory {} MiB", daemon.peak_memory_mib());
}

/// Returns the seconds that it took, and those of the longest call of a light writer meanwhile.
fn delete_beside_work(subject: &Subject, names: &str) -> (f64, f64) {
    let (is_over, root) = (AtomicBool::new(false), subject.root());
    let work = || {
        let mut longest = 0.0;
        while !is_over.load(SeqCst) {
            longest = seconds(|| _ = overwrite(&root, 1)).max(longest);
            std::thread::sleep(Duration::from_millis(20));
        }
        longest
    };
    std::thread::scope(|scope| {
        let worker = scope.spawn(work);
        let time = subject.delete(names);
        is_over.store(true, SeqCst);
        (time, worker.join().unwrap())
    })
}
