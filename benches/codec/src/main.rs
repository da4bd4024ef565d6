//! Times the codec beside ISA-L and `clay-codes`, on one thread and on segments too large for the cache.
//!
//!     cargo run --release --manifest-path benches/codec/Cargo.toml -- [OPTIONS]
//!
//!     --rounds N       rounds of each measure (9)
//!     --pad BYTES      padding after each of our rows (0, so that they collide in the cache)
//!     --call BYTES     how much of each row one call takes (all of it)
//!     --no-clay        leave out the slow peer
//!
//! The contenders take turns within each round and are timed in thread CPU time, so that a busy machine
//! slows them alike. Each ratio is the median over the rounds, with the least and the greatest.

mod peers;
mod segment;

use std::sync::Arc;

use pbfs::code::{Base, Code, CodeSpec, Outer, Plan};
use peers::{Clay, Isal};
use rustix::time::{ClockId, clock_gettime};
use segment::Segment;

const MAX_ROW_BYTES: usize = 4 << 20;
const MAX_DATA_BYTES: usize = 256 << 20;

struct Options {
    rounds: usize,
    pad_bytes: usize,
    call_bytes: usize,
    clay: bool,
}

#[derive(Clone, Copy)]
enum Task {
    Encode,
    RepairData,
    RepairParity,
    /// The first r data shards.
    Decode,
    /// r data shards as far apart as they can be, which ties more rows together.
    DecodeApart,
}

const TASKS: [(Task, &str); 5] = [
    (Task::Encode, "encode"),
    (Task::RepairData, "repair data"),
    (Task::RepairParity, "repair parity"),
    (Task::Decode, "decode adjacent"),
    (Task::DecodeApart, "decode apart"),
];

impl Task {
    /// The plan, checked on the segment.
    fn plan(self, segment: &mut Segment) -> Arc<Plan> {
        let CodeSpec { data: k, parity: r, .. } = segment.code.spec();
        let lost: Vec<usize> = match self {
            Task::Encode => (k..k + r).collect(),
            Task::RepairData => vec![1],
            Task::RepairParity => vec![k + 1],
            Task::Decode => (0..r).collect(),
            Task::DecodeApart => (0..r).map(|index| index * (k - 1) / (r - 1)).collect(),
        };
        let plan = match self {
            Task::Encode => segment.code.encode(),
            _ => segment.code.repair(&lost, &Vec::from_iter(0..k + r)).expect("r losses are recoverable"),
        };
        segment.verify(&plan);
        plan
    }

    fn is_repair(self) -> bool {
        matches!(self, Task::RepairData | Task::RepairParity)
    }
}

fn main() {
    let Some(options) = parse_options() else {
        eprintln!("usage: pbfs-codec-bench [--rounds N] [--pad BYTES] [--call BYTES] [--no-clay]");
        std::process::exit(2);
    };
    println!("GB/s are of data for encode and decode, and of the rebuilt shard for repair.");
    for (data, parity) in [(4, 2), (8, 2), (6, 3), (10, 4)] {
        against_peers(CodeSpec::new(data, parity), &options);
    }
    for (base, outer) in
        [(Base::Long, Outer::Coupled), (Base::Zigzag, Outer::Piggyback), (Base::Zigzag, Outer::Coupled)]
    {
        against_default(CodeSpec { base, outer, ..CodeSpec::new(4, 2) }, &options);
    }
}

fn parse_options() -> Option<Options> {
    let mut options = Options { rounds: 9, pad_bytes: 0, call_bytes: MAX_ROW_BYTES, clay: true };
    let mut words = std::env::args().skip(1);
    while let Some(word) = words.next() {
        match word.as_str() {
            "--rounds" => options.rounds = words.next()?.parse().ok()?,
            "--pad" => options.pad_bytes = words.next()?.parse().ok()?,
            "--call" => options.call_bytes = words.next()?.parse().ok()?,
            "--no-clay" => options.clay = false,
            _ => return None,
        }
    }
    (options.rounds > 0 && options.call_bytes > 0).then_some(options)
}

fn against_peers(spec: CodeSpec, options: &Options) {
    let shard_bytes = shard_bytes(spec);
    let mut ours = segment(spec, shard_bytes, options);
    let mut isal = Isal::new(spec.data, spec.parity, shard_bytes);
    let mut clay = options.clay.then(|| Clay::new(spec.data, spec.parity, shard_bytes));
    println!("\n{spec}, rows of {} KiB", shard_bytes / ours.code.rows() / 1024);
    for (task, name) in TASKS {
        let plan = task.plan(&mut ours);
        let (mut our_times, mut isal_times, mut clay_times) = (Vec::new(), Vec::new(), Vec::new());
        for _ in 0..options.rounds {
            our_times.push(seconds(|| ours.run(&plan)));
            isal_times.push(seconds(|| isal.make_shards(if task.is_repair() { 1 } else { spec.parity })));
            clay_times.extend(clay.as_mut().and_then(|clay| match task {
                Task::Encode => Some(seconds(|| clay.encode())),
                Task::RepairData => Some(seconds(|| clay.repair())),
                Task::Decode => Some(seconds(|| clay.decode())),
                Task::RepairParity | Task::DecodeApart => None,
            }));
        }
        let bytes = if task.is_repair() { shard_bytes } else { spec.data * shard_bytes };
        report(name, bytes, &our_times, &[("ISA-L", &isal_times), ("Clay", &clay_times)]);
    }
}

fn against_default(spec: CodeSpec, options: &Options) {
    let default = CodeSpec::new(spec.data, spec.parity);
    let shard_bytes = shard_bytes(default);
    let (mut other, mut default) =
        (segment(spec, shard_bytes, options), segment(default, shard_bytes, options));
    println!("\n{spec}");
    for (task, name) in TASKS {
        let (other_plan, default_plan) = (task.plan(&mut other), task.plan(&mut default));
        let round = |_| (seconds(|| other.run(&other_plan)), seconds(|| default.run(&default_plan)));
        let (other_times, default_times): (Vec<f64>, Vec<f64>) = (0..options.rounds).map(round).unzip();
        let bytes = if task.is_repair() { shard_bytes } else { spec.data * shard_bytes };
        report(name, bytes, &other_times, &[("default", &default_times)]);
    }
}

/// The largest shard whose rows are a power of two long.
fn shard_bytes(spec: CodeSpec) -> usize {
    let rows = Code::new(spec).expect("an accepted code").rows();
    rows * MAX_ROW_BYTES.min(1 << (MAX_DATA_BYTES / spec.data / rows).ilog2())
}

fn segment(spec: CodeSpec, shard_bytes: usize, options: &Options) -> Segment {
    Segment::new(
        Code::new(spec).expect("an accepted code"),
        shard_bytes,
        options.pad_bytes,
        options.call_bytes,
    )
}

fn seconds(work: impl FnOnce()) -> f64 {
    let now = || {
        let time = clock_gettime(ClockId::ThreadCPUTime);
        time.tv_sec as f64 + time.tv_nsec as f64 / 1e9
    };
    let start = now();
    work();
    now() - start
}

fn report(name: &str, bytes: usize, times: &[f64], peers: &[(&str, &[f64])]) {
    let speed = |times: &[f64]| bytes as f64 / 1e9 / spread(times.to_vec())[1];
    print!("  {name:16}{:5.1} GB/s", speed(times));
    for (peer, peer_times) in peers.iter().filter(|(_, times)| !times.is_empty()) {
        let [least, median, most] =
            spread(peer_times.iter().zip(times).map(|(peer, ours)| peer / ours).collect());
        print!("   {median:5.2}× ({least:.2}–{most:.2}) {peer} at {:4.1}", speed(peer_times));
    }
    println!();
}

/// The least, the median and the greatest.
fn spread(mut values: Vec<f64>) -> [f64; 3] {
    values.sort_by(f64::total_cmp);
    [values[0], values[values.len() / 2], values[values.len() - 1]]
}
