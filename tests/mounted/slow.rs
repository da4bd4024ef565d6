//! Disks that hang or leave together for a moment, and a daemon that is stopped.

use std::fs::{self, File};
use std::io::{self, Write};
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};
use std::process::Command;
use std::sync::Mutex;
use std::sync::atomic::{AtomicBool, Ordering::SeqCst};
use std::thread;
use std::time::{Duration, Instant};

use rustix::process::Signal;

use crate::harness::{MIB, Pool, Process, have_root, loops, run, tree, wait_until};

/// Makes and syncs one file after another.
#[derive(Default)]
pub struct Writer {
    is_over: AtomicBool,
    /// The numbers of the files that were synced.
    synced: Mutex<Vec<u64>>,
    errors: Mutex<Vec<String>>,
    longest_call: Mutex<Duration>,
}

fn contents(number: u64) -> Vec<u8> {
    tree::noise(number, if number % 16 == 15 { 5 * MIB } else { 20_000 })
}

impl Writer {
    /// Writes into the pool, with a pause after each file, for as long as `work` runs.
    pub fn beside(&self, pool: &Pool, pause: Duration, work: impl FnOnce()) {
        struct Ends<'a>(&'a AtomicBool);
        impl Drop for Ends<'_> {
            fn drop(&mut self) {
                self.0.store(true, SeqCst);
            }
        }
        let dir = pool.mnt.join("written");
        fs::create_dir(&dir).unwrap();
        thread::scope(|scope| {
            let _ends = Ends(&self.is_over);
            scope.spawn(|| {
                for number in (0..).take_while(|_| !self.is_over.load(SeqCst)) {
                    match self.write(&dir.join(number.to_string()), &contents(number)) {
                        Ok(()) => self.synced.lock().unwrap().push(number),
                        Err(error) => self.errors.lock().unwrap().push(format!("file {number}: {error}")),
                    }
                    thread::sleep(pause);
                }
            });
            work();
        });
    }

    fn write(&self, path: &Path, data: &[u8]) -> io::Result<()> {
        let mut file = self.timed(|| File::create(path))?;
        data.chunks(MIB).try_for_each(|chunk| self.timed(|| file.write_all(chunk)))?;
        self.timed(|| file.sync_all())
    }

    fn timed<T>(&self, call: impl FnOnce() -> T) -> T {
        let (began, result) = (Instant::now(), call());
        let mut longest = self.longest_call.lock().unwrap();
        *longest = began.elapsed().max(*longest);
        result
    }

    /// Waits until files that were begun after this call are synced.
    #[track_caller]
    pub fn gets_on(&self) {
        let count = || self.synced.lock().unwrap().len();
        let before = count();
        wait_until("the writer gets on", || count() > before + 2);
    }

    pub fn take_errors(&self) -> Vec<String> {
        std::mem::take(&mut self.errors.lock().unwrap())
    }

    pub fn take_longest_call(&self) -> Duration {
        std::mem::take(&mut self.longest_call.lock().unwrap())
    }

    pub fn check_files(&self, pool: &Pool) {
        for number in &*self.synced.lock().unwrap() {
            let path = pool.mnt.join(format!("written/{number}"));
            assert!(fs::read(path).unwrap() == contents(*number), "file {number}");
        }
    }
}

/// A filesystem on which every change hangs while this lives.
pub struct Frozen(PathBuf);

impl Frozen {
    pub fn new(disk: &Path) -> Frozen {
        run(Command::new("fsfreeze").arg("--freeze").arg(disk)).ok();
        Frozen(disk.to_owned())
    }
}

impl Drop for Frozen {
    fn drop(&mut self) {
        let _ = Command::new("fsfreeze").arg("--unfreeze").arg(&self.0).status();
    }
}

pub fn replicas(pool: &Pool) -> Vec<usize> {
    let status = pool.status();
    (0..pool.disks.len()).filter(|disk| status["disks"][disk]["metadata"] == true).collect()
}

pub fn log(pool: &Pool) -> String {
    fs::read_to_string(pool.path("daemon.log")).unwrap()
}

#[track_caller]
fn assert_no_disk_has_failed(pool: &Pool) {
    let (status, log) = (pool.status(), log(pool));
    assert!((0..6).all(|disk| status["disks"][disk]["write_errors"] == 0), "{status}");
    assert!(!log.contains("failed") && !log.contains("does not answer"), "{log}");
}

const PAUSE: Duration = Duration::from_millis(20);

#[test]
fn daemon_that_is_stopped_past_the_timeout_blames_no_disk() {
    if !have_root() {
        return;
    }
    let (mut pool, writer) = (Pool::blank_on_loops(6, 256 * MIB), Writer::default());
    pool.create(&[]).ok();
    pool.mount_with("timeout=5");
    writer.beside(&pool, PAUSE, || {
        writer.gets_on();
        // The daemon is stopped with calls under way, which end only after it has gone on.
        let frozen: Vec<_> = pool.disks[..3].iter().map(|disk| Frozen::new(disk)).collect();
        wait_until("a call is under way", || pool.status()["disks"][0]["note"] == "it is slow to answer");
        pool.signal(Signal::STOP);
        thread::sleep(Duration::from_secs(8));
        pool.signal(Signal::CONT);
        thread::sleep(Duration::from_millis(200));
        drop(frozen);
        writer.gets_on();
    });
    assert_eq!(writer.take_errors(), [""; 0]);
    assert_no_disk_has_failed(&pool);
    pool.unmount();
}

#[test]
fn writer_goes_on_while_a_disk_is_frozen_and_the_disk_catches_up() {
    if !have_root() {
        return;
    }
    let (mut pool, writer) = (Pool::blank_on_loops(6, 256 * MIB), Writer::default());
    pool.create(&[]).ok();
    // The pool would wait a day for the disk, so a writer that waits with it never gets on.
    pool.mount_with("timeout=1440m");
    writer.beside(&pool, PAUSE, || {
        let frozen = Frozen::new(&pool.disks[0]);
        writer.gets_on();
        assert_eq!(pool.status()["disks"][0]["state"], "stale");
        drop(frozen);
        pool.wait_for_state("healthy");
    });
    assert_eq!(writer.take_errors(), [""; 0]);
    assert_no_disk_has_failed(&pool);
    pool.unmount();
    pool.disks[1..3].iter().for_each(|disk| loops::unplug(disk));
    pool.mount_with("ro");
    writer.check_files(&pool);
    pool.unmount();
}

#[test]
fn spare_takes_the_place_of_a_disk_in_which_a_write_hangs() {
    if !have_root() {
        return;
    }
    let (mut pool, writer) = (Pool::blank_on_loops(7, 256 * MIB), Writer::default());
    let spare = pool.disks.pop().unwrap();
    pool.create(&[]).ok();
    let spares = format!("spares = [{spare:?}]\nspare_after = \"2s\"");
    fs::write(&pool.config, fs::read_to_string(&pool.config).unwrap().replace("spares = []", &spares))
        .unwrap();
    pool.mount_with("timeout=5");
    writer.beside(&pool, PAUSE, || {
        let _frozen = Frozen::new(&pool.disks[0]);
        wait_until("the spare is used", || pool.status()["disks"][0]["path"] == spare.to_str().unwrap());
    });
    pool.wait_for_state("healthy");
    writer.check_files(&pool);
    pool.unmount();
}

#[test]
fn mount_names_a_killed_daemon_that_a_frozen_disk_keeps_and_goes_on_after_the_thaw() {
    if !have_root() {
        return;
    }
    let (mut pool, writer) = (Pool::blank_on_loops(6, 256 * MIB), Writer::default());
    pool.create(&[]).ok();
    pool.mount();
    let mut frozen = None;
    writer.beside(&pool, PAUSE, || {
        frozen = Some(Frozen::new(&pool.disks[0]));
        writer.gets_on();
    });
    pool.signal(Signal::KILL);
    let stat = format!("/proc/{}/stat", pool.pid());
    wait_until("only stuck threads are left", || fs::read_to_string(&stat).unwrap().contains(") Z"));
    let messages = pool.path("mount.log");
    let mut command = pool.pbfs_command();
    let mut mounting =
        Process::start(command.args(["mount", "mnt"]).stderr(File::create(&messages).unwrap()));
    wait_until("the cause is named", || fs::read_to_string(&messages).unwrap().contains("a disk that hangs"));
    drop(frozen);
    wait_until("the pool is mounted", || mounting.has_ended());
    writer.check_files(&pool);
    pool.pbfs(&["unmount", "mnt"]).ok();
}

/// A filled pool whose three replicas have left together, with their copies of the index. `None` if the daemon was in the
/// middle of a look and saw one leave first: a renamed directory still takes the label that says so, as no lost disk would.
fn pool_after_a_glitch() -> Option<(Pool, Vec<File>)> {
    let pool = Pool::mounted();
    pool.fill();
    File::open(&pool.mnt).unwrap().sync_all().unwrap();
    let copies = pool.disks[..3].iter().map(|disk| File::open(disk.join("meta/index")).unwrap()).collect();
    let label = || fs::read(pool.disks[5].join("label.0")).unwrap();
    let before = label();
    pool.signal(Signal::STOP);
    (0..3).for_each(|disk| pool.take_away(disk));
    pool.signal(Signal::CONT);
    pool.wait_for_loss(&[0, 1, 2]);
    (label() == before).then_some((pool, copies))
}

#[test]
fn replicas_that_return_one_by_one_after_a_glitch_outlive_the_death_of_the_first() {
    let (mut pool, copies) =
        (0..3).find_map(|_| pool_after_a_glitch()).expect("an epoch began without disks that left together");
    pool.bring_back(0);
    wait_until("the first is back", || pool.status()["disks"][0]["metadata"] == true);
    (1..3).for_each(|disk| pool.bring_back(disk));
    wait_until("the others are back", || replicas(&pool) == [0, 1, 2]);
    assert!(copies.iter().all(|copy| copy.metadata().unwrap().nlink() == 1), "a good copy was deleted");
    pool.crash();
    pool.destroy(0);
    pool.mount();
    pool.check_files();
    pool.swap_in(0);
    pool.unmount();
    pool.without(&[1, 2], Pool::check_files);
}

#[test]
#[ignore = "builds the first release from the repository's history, unless PBFS_FIRST_RELEASE names its pbfs"]
fn first_release_and_this_one_open_each_others_pools() {
    let mut pool = Pool::blank(6);
    let first = std::env::var("PBFS_FIRST_RELEASE").unwrap_or_else(|_| {
        pool.shell(&format!(
            "mkdir first; git -C '{}' archive 2f29232 | tar -xC first
             cargo build --quiet --locked --manifest-path first/Cargo.toml --target-dir first/target --bin pbfs",
            env!("CARGO_MANIFEST_DIR")
        ));
        pool.path("first/target/debug/pbfs").display().to_string()
    });
    let old = |pool: &Pool, args: &str| pool.shell(&format!("'{first}' {args}"));
    old(&pool, "create --segment-size 1M d0 d1 d2 d3 d4 d5");
    old(&pool, "mount mnt");
    pool.fill();
    old(&pool, "unmount mnt");

    pool.mount();
    pool.check_files();
    pool.take_away(0);
    pool.wait_for_loss(&[0]);
    tree::write_large(&pool.mnt.join("later"), 5);
    pool.bring_back(0);
    pool.wait_for_state("healthy");
    pool.destroy(1);
    pool.swap_in(1);
    pool.assert_intact();
    pool.unmount();

    assert!(old(&pool, "scrub").contains("repaired 0 blocks"));
    [2, 5].into_iter().for_each(|disk| pool.take_away(disk));
    old(&pool, "mount mnt");
    pool.check_files();
    tree::check_large(&pool.mnt.join("later"), 5);
    old(&pool, "unmount mnt");
}

impl Pool {
    /// Rebuilds onto a new directory where a disk was destroyed.
    fn swap_in(&self, disk: usize) {
        fs::create_dir(&self.disks[disk]).unwrap();
        self.repair(&[&format!("d{disk}")]).ok();
    }
}
