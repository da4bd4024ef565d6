//! Compression beside btrfs, and encryption beside gocryptfs. All the disks are folders or images on one filesystem.

use std::fs::{self, File};
use std::io::Write;
use std::os::unix::fs::FileExt;
use std::path::Path;

use crate::measures::{Measure, take_chosen};
use crate::peers;
use crate::report::{median, ratio, rounds, seconds};
use crate::rig::{MIB, PBFS, Rig, drop_caches, noise, read_file};

const BIG_MIB: u64 = 1024;

const MEASURES: [Measure; 3] = [
    ("stored", "bytes stored before parity, with zstd:1 on both", stored),
    ("compressing", "speed with compression, against none", compressing),
    ("encrypting", "speed with encryption, against none and against gocryptfs", encrypting),
];

pub fn run() {
    take_chosen(&MEASURES);
}

/// As a web server writes them.
fn log_lines() -> impl Iterator<Item = String> {
    let mut random = fastrand::Rng::with_seed(1);
    (0_u64..).map(move |number| {
        let (client, second) = (random.u64(..4000).pow(2).wrapping_mul(0x9e37_79b9).to_le_bytes(), number / 40);
        let page = ["/index.html", "/api/v2/items", "/static/app.js", "/search", "/img/photo.jpg"][random.usize(..5)];
        let agent = ["Mozilla/5.0 (X11; Linux x86_64) Firefox/140.0", "curl/8.5.0", "Mozilla/5.0 (iPhone) Safari/605.1"];
        format!(
            "{}.{}.{}.{} - - [01/Mar/2026:{:02}:{:02}:{:02} +0000] \"GET {page}?id={} HTTP/1.1\" {} {} \"{}\"\n",
            client[0], client[1], client[2], client[3], second / 3600 % 24, second / 60 % 60, second % 60,
            random.u32(..100_000), [200, 200, 200, 304, 404][random.usize(..5)], random.u32(200..90_000), agent[random.usize(..3)],
        )
    })
}

fn log_text(len_bytes: u64) -> Vec<u8> {
    log_lines().flat_map(String::into_bytes).take(len_bytes as usize).collect()
}

/// Half a million rows with two indexes, in fifty transactions, and then changes to one row in fifty.
const DATABASE: &str = r#"{
    echo 'create table t(id integer primary key, name, city, amount, note); create index n on t(name); create index c on t(city, amount);'
    for i in $(seq 50); do
        echo "insert into t(name, city, amount, note) select 'customer ' || ((value + $i * 10000) * 7919 % 1000003), 'city ' || (value * 31 % 500),
            value * 104729 % 99991, 'order ' || value || ' was shipped on day ' || (value % 365) || ' to the usual address' from generate_series(1, 10000);"
    done
    echo "update t set note = 'returned on day ' || (id % 365) where id % 50 = 0;"
} | sqlite3 "$to/db""#;

type Workload = (&'static str, fn(&Rig, &Path));

const WORKLOADS: [Workload; 5] = [
    ("/usr/include, by cp", |rig, to| drop(rig.sh(&format!("cp -r /usr/include {}", to.display())))),
    ("the same by tar, in writes of 10 KiB", |rig, to| {
        drop(rig.sh(&format!("tar -cC /usr include | tar -xC {}", to.display())))
    }),
    ("a log of 256 MiB, copied", |_, to| fs::write(to.join("log"), log_text(256 * MIB)).unwrap()),
    ("a log of 500,000 lines, one write each", |_, to| {
        let mut file = File::options().create(true).append(true).open(to.join("log")).unwrap();
        log_lines().take(500_000).for_each(|line| file.write_all(line.as_bytes()).unwrap());
    }),
    ("an SQLite database, built in place", |rig, to| {
        drop(rig.sh(&format!("to={}; {DATABASE}", to.display())))
    }),
];

fn stored() {
    for (name, fill) in WORKLOADS {
        let rig = Rig::new();
        peers::btrfs(&rig).unwrap();
        rig.sh(&format!("mount -o remount,compress=zstd:1 btrfs; mkdir d{{0..5}}; {PBFS} create --compression zstd d{{0..5}}"));
        let daemon = rig.mount("", "rw");
        ["btrfs", "pbfs"].into_iter().for_each(|point| fill(&rig, &rig.path(point)));
        drop(daemon);
        let number = |script: &str| rig.sh(script).parse::<f64>().unwrap() / MIB as f64;
        let theirs = number("sync -f btrfs; compsize -b btrfs | awk '$1 == \"TOTAL\" {print $3}'");
        let [ours, logical] =
            ["used_bytes", "logical_bytes"].map(|field| rig.status()[field].as_f64().unwrap() / MIB as f64);
        let shards = number("du -scB1 d?/shards | awk 'END {print $1}'") / 1.5;
        println!("  {name}: {logical:.1} MiB; btrfs {theirs:.1}, pbfs {ours:.1}, ratio {:.2}", ours / theirs);
        println!("    before compaction its data shards take {shards:.1} MiB");
    }
}

/// Writes, reads and reads at random. The first two are in MiB/s.
fn speeds(dir: &Path, contents: &[u8]) -> [f64; 3] {
    let path = dir.join("big");
    drop_caches();
    let write = || {
        let mut file = File::create(&path).unwrap();
        contents
            .chunks(MIB as usize)
            .cycle()
            .take(BIG_MIB as usize)
            .for_each(|chunk| file.write_all(chunk).unwrap());
        file.sync_all().unwrap();
    };
    let written = BIG_MIB as f64 / seconds(write);
    drop_caches();
    let read = read_file(&path, |_| false);
    drop_caches();
    let (file, mut block) = (File::open(&path).unwrap(), [0; 4096]);
    let read_one = |_| file.read_exact_at(&mut block, fastrand::u64(..BIG_MIB * MIB / 4096) * 4096).unwrap();
    let random = 8000.0 / seconds(|| (0..8000).for_each(read_one));
    fs::remove_file(&path).unwrap();
    [written, read, random]
}

/// On a new pool that `create` is given these options for.
fn of_pbfs(create: &str, contents: &[u8]) -> [f64; 3] {
    let rig = Rig::new();
    let key = if create.contains("--encrypt") { "echo \"key_file = '$PWD/key'\" >>pool.toml" } else { "" };
    rig.sh(&format!("mkdir d{{0..5}}; echo secret >key; {PBFS} create {create} d{{0..5}}\n{key}"));
    let _daemon = rig.mount("", "rw");
    // The first file also pays for the daemon's memory.
    speeds(&rig.path("pbfs"), contents);
    speeds(&rig.path("pbfs"), contents)
}

fn of_gocryptfs(contents: &[u8]) -> [f64; 3] {
    let rig = Rig::new();
    rig.sh("mkdir cipher plain; echo secret >key; gocryptfs -q -init -passfile key cipher");
    rig.sh("gocryptfs -q -passfile key cipher plain </dev/null >/dev/null 2>&1");
    rig.at_end("umount plain".into());
    speeds(&rig.path("plain"), contents);
    speeds(&rig.path("plain"), contents)
}

/// Has them take turns, and prints the first against each other.
fn compare(contenders: &[(&str, &dyn Fn() -> [f64; 3])]) {
    let mut results = vec![Vec::new(); contenders.len()];
    for round in 0..rounds() {
        for at in (0..contenders.len()).map(|turn| (turn + round) % contenders.len()) {
            results[at].push(contenders[at].1());
        }
    }
    for (kind, name) in ["write, MiB/s", "read, MiB/s", "random 4 KiB reads a second"].into_iter().enumerate()
    {
        let of = |at: usize| Vec::from_iter(results[at].iter().map(|speeds| speeds[kind]));
        print!("  {}, {name}: {:.0}", contenders[0].0, median(&of(0)));
        for (at, (other, _)) in contenders.iter().enumerate().skip(1) {
            print!("; {other} {:.0}, ratio {}", median(&of(at)), ratio(&of(0), &of(at)));
        }
        println!();
    }
}

fn compressing() {
    for (name, contents) in [("noise", noise(64 * MIB as usize)), ("a log", log_text(64 * MIB))] {
        compare(&[
            (name, &|| of_pbfs("--compression zstd", &contents)),
            ("none", &|| of_pbfs("", &contents)),
        ]);
    }
}

fn encrypting() {
    let contents = noise(64 * MIB as usize);
    compare(&[
        ("encrypted", &|| of_pbfs("--encrypt --key-file key", &contents)),
        ("none", &|| of_pbfs("", &contents)),
        ("gocryptfs", &|| of_gocryptfs(&contents)),
    ]);
}
