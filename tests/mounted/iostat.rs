//! `pbfs iostat` on a real mount.

use std::fs::{self, File};
use std::io::{BufRead, BufReader, Read};
use std::process::{ChildStdout, Stdio};

use serde_json::{Value, json};

use crate::harness::{MIB, Pool, Process, tree, wait_until};

fn total(report: &Value, flow: &str, field: &str) -> usize {
    report["disks"].as_array().unwrap().iter().map(|disk| disk[flow][field].as_u64().unwrap() as usize).sum()
}

fn write_file(pool: &Pool) {
    fs::write(pool.mnt.join("file"), tree::noise(1, 8 * MIB)).unwrap();
    File::open(pool.mnt.join("file")).unwrap().sync_all().unwrap();
}

fn repeating(pool: &Pool) -> (Process, BufReader<ChildStdout>) {
    let mut command = pool.pbfs_command();
    let mut iostat = Process::start(
        command.args(["iostat", "--json", "0.1"]).stdout(Stdio::piped()).stderr(Stdio::piped()),
    );
    let output = BufReader::new(iostat.0.stdout.take().unwrap());
    (iostat, output)
}

fn next_report(output: &mut impl BufRead) -> Value {
    serde_json::from_str(&output.lines().next().unwrap().unwrap()).unwrap()
}

/// The exit status and standard error.
fn ending(mut iostat: Process) -> (Option<i32>, String) {
    wait_until("iostat ends", || iostat.has_ended());
    let mut complaint = String::new();
    iostat.0.stderr.take().unwrap().read_to_string(&mut complaint).unwrap();
    (iostat.0.wait().unwrap().code(), complaint)
}

#[test]
fn counts_what_was_written_and_read_since_the_mount() {
    let mut pool = Pool::mounted();
    write_file(&pool);
    let report = pool.pbfs(&["iostat", "--json"]).ok().json();
    assert!(total(&report, "writes", "bytes") >= 12 * MIB, "{report}");
    assert!(total(&report, "syncs", "requests") >= 6, "{report}");
    assert!(report["disks"][5]["writes"]["latency_ms"].as_f64().unwrap() > 0.0, "{report}");
    assert_eq!((&report["disks"][5]["path"], &report["problem"]), (&json!(pool.disks[5]), &Value::Null));

    pool.remount();
    fs::read(pool.mnt.join("file")).unwrap();
    let report = pool.pbfs(&["iostat", "--json"]).ok().json();
    assert!(total(&report, "reads", "bytes") >= 7 * MIB, "{report}");
    pool.pbfs(&["iostat"]).ok().prints("since the mount").prints("SYNCS").prints("/d5 ");
}

#[test]
fn repeats_with_the_figures_of_each_interval_until_the_pipe_closes() {
    let pool = Pool::mounted();
    let (iostat, mut output) = repeating(&pool);
    next_report(&mut output);
    write_file(&pool);
    let mut written = 0;
    wait_until("the intervals add up to the file", || {
        written += total(&next_report(&mut output), "writes", "bytes");
        written >= 12 * MIB
    });
    wait_until("an interval is idle", || total(&next_report(&mut output), "writes", "bytes") == 0);
    drop(output);
    assert_eq!(ending(iostat), (Some(0), String::new()));
}

#[test]
fn says_when_the_pool_is_not_mounted_or_no_longer() {
    let mut pool = Pool::created();
    let refused = pool.pbfs(&["iostat", "--json"]);
    assert_eq!(refused.exits(1).complains("not mounted").json()["disks"], json!([]));

    pool.mount();
    let (iostat, mut output) = repeating(&pool);
    next_report(&mut output);
    pool.unmount();
    let last: Value = serde_json::from_str(&output.lines().last().unwrap().unwrap()).unwrap();
    assert_eq!(last["problem"], "the pool is no longer mounted");
    assert_eq!(ending(iostat).0, Some(1));
}

#[test]
fn bad_interval_is_a_wrong_call() {
    let pool = Pool::blank(0);
    for seconds in ["0", "-1", "soon"] {
        pool.pbfs(&["iostat", seconds]).exits(2).complains("seconds from 0.1");
    }
}
