//! A scrub that is running when the disks are wanted for something else.

use std::fs::{self, File};
use std::os::fd::AsRawFd;
use std::process::Stdio;

use rustix::process::Signal;
use serde_json::Value;

use crate::harness::{MIB, Pool, Process, tree, wait_until};

const MEBIBYTES: usize = 48;

/// Holds a lease on each shard of one disk, so that whoever opens one waits until the test lets it.
struct Brake(Vec<File>);

impl Brake {
    fn new(pool: &Pool) -> Self {
        let lease = |path| {
            let file = File::open(path).unwrap();
            // With no owner, nobody gets a signal.
            assert_eq!(
                [(libc::F_SETLEASE, libc::F_WRLCK), (libc::F_SETOWN, 0)].map(|call| fcntl(&file, call)),
                [0; 2]
            );
            file
        };
        Self(pool.shards(5).into_iter().map(lease).collect())
    }

    /// Lets one shard after another be opened, until `holds`. That must be before the last.
    #[track_caller]
    fn creep_until(&mut self, what: &str, mut holds: impl FnMut(&Self) -> bool) {
        wait_until(what, || {
            std::thread::sleep(std::time::Duration::from_millis(50));
            self.0.retain(|file| fcntl(file, (libc::F_GETLEASE, 0)) == libc::F_WRLCK);
            assert!(!self.0.is_empty(), "the scrub has ended before {what}");
            holds(self)
        });
    }
}

fn fcntl(file: &File, (command, argument): (i32, i32)) -> i32 {
    // SAFETY: the descriptor is open, and none of the commands here takes a pointer.
    unsafe { libc::fcntl(file.as_raw_fd(), command, argument) }
}

/// Runs a command beside the test, with its output in a file of the given name.
fn start(pool: &Pool, name: &str, args: &[&str]) -> Process {
    let output = File::create(pool.path(name)).unwrap();
    Process::start(pool.pbfs_command().args(args).stdout(output).stderr(Stdio::null()))
}

#[track_caller]
fn finish(pool: &Pool, name: &str, mut process: Process, code: i32) -> String {
    wait_until("the command ends", || process.has_ended());
    let output = fs::read_to_string(pool.path(name)).unwrap();
    assert_eq!(process.0.wait().unwrap().code(), Some(code), "{name}: {output}");
    output
}

fn report(pool: &Pool, scrub: Process, code: i32) -> Value {
    serde_json::from_str(&finish(pool, "scrub.json", scrub, code)).unwrap()
}

/// A pool of many segments, and a scrub that has read a few of them.
fn scrubbing(mounted: bool) -> (Pool, Process, Brake) {
    let mut pool = Pool::blank(6);
    pool.create(&["--segment-size", "256K"]).ok();
    pool.mount();
    tree::write_large(&pool.mnt.join("file"), MEBIBYTES);
    pool.unmount();
    if mounted {
        pool.mount();
    }
    let mut brake = Brake::new(&pool);
    let (shards, scrub) = (brake.0.len(), start(&pool, "scrub.json", &["scrub", "--json"]));
    brake.creep_until("the scrub is under way", |brake| brake.0.len() + 3 < shards);
    (pool, scrub, brake)
}

#[test]
fn scrub_is_stopped_and_the_next_resumes_it_mounted_or_not() {
    for mounted in [false, true] {
        let (mut pool, scrub, mut brake) = scrubbing(mounted);
        let mut stop = start(&pool, "stop", &["scrub", "--stop"]);
        brake.creep_until("it is stopped", |_| stop.has_ended());
        assert!(finish(&pool, "stop", stop, 0).contains("has stopped"));
        drop(brake);
        if mounted {
            assert_eq!(pool.status()["job"], Value::Null);
            pool.crash();
        }
        pool.mount();
        let first = report(&pool, scrub, 1);
        assert!(first["stopped"] == true && pool.status()["last_scrub"].is_null(), "{first}");

        let [second, whole] = [0; 2].map(|_| pool.pbfs(&["scrub", "--json"]).ok().json());
        let bytes = |report: &Value| report["bytes_checked"].as_u64().unwrap();
        assert!(second["resumed"] == true && bytes(&second) + MIB as u64 <= bytes(&whole), "{second}");
        assert!(bytes(&first) + bytes(&second) >= (MEBIBYTES * MIB * 6 / 4) as u64);
    }
}

#[test]
fn stopping_no_scrub_is_no_error_and_does_not_stop_the_next() {
    let mut pool = Pool::created();
    pool.pbfs(&["scrub", "--stop"]).ok().prints("No scrub is running");
    pool.mount();
    assert_eq!(pool.pbfs(&["scrub", "--stop", "--json"]).ok().json()["stopped"], false);
    pool.assert_intact();
}

fn begin_adding(pool: &Pool, brake: &mut Brake) -> Process {
    fs::create_dir(pool.path("d6")).unwrap();
    let add = start(pool, "add", &["add", "d6"]);
    brake.creep_until("the new disk is being filled", |_| pool.status()["job"]["name"] == "rebalance");
    add
}

#[test]
fn add_does_not_wait_behind_a_scrub_which_goes_on_afterwards_mounted_or_not() {
    for mounted in [false, true] {
        let (pool, scrub, mut brake) = scrubbing(mounted);
        let add = begin_adding(&pool, &mut brake);
        drop(brake);
        finish(&pool, "add", add, 0);
        assert!(
            report(&pool, scrub, 0)["bytes_checked"].as_u64().unwrap() >= (MEBIBYTES * MIB * 6 / 4) as u64
        );
        assert!(fs::read_to_string(&pool.config).unwrap().contains("/d6"));
    }
}

#[test]
fn add_is_finished_though_the_scrub_that_it_suspended_is_stopped_or_killed() {
    for is_killed in [false, true] {
        let (mut pool, scrub, mut brake) = scrubbing(false);
        pool.pbfs(&["mount", "mnt"]).exits(1).complains("`pbfs scrub --stop`");
        let add = begin_adding(&pool, &mut brake);
        if is_killed {
            scrub.signal(Signal::KILL);
        } else {
            pool.pbfs(&["scrub", "--stop"]).ok().prints("has stopped");
        }
        drop(brake);
        assert!(finish(&pool, "add", add, 0).contains("7 disks"));
        assert_eq!(pool.pbfs(&["status", "--json"]).ok().json()["rebalancing"], false);
        pool.without(&[0, 1], |pool| tree::check_large(&pool.mnt.join("file"), MEBIBYTES));
    }
}
