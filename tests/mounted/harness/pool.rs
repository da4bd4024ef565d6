//! A pool in a scratch folder: its disks, its pool file, its mount point and its daemon.

use std::fs::{self, File, Permissions};
use std::os::unix::fs::{FileExt, PermissionsExt};
use std::path::{Path, PathBuf};
use std::process::{Command, ExitStatus, Stdio};
use std::thread;

use rustix::mount::UnmountFlags;
use rustix::process::Signal;
use serde_json::Value;
use tempfile::TempDir;

use super::{Process, Ran, isolate, loops, mount_tmpfs, run, tree, wait_until};

pub struct Pool {
    pub disks: Vec<PathBuf>,
    pub config: PathBuf,
    pub mnt: PathBuf,
    daemon: Option<Process>,
    scratch: TempDir,
}

impl Pool {
    /// Empty directories, not yet labelled.
    pub fn blank(disks: usize) -> Self {
        isolate();
        let scratch = TempDir::with_prefix("pbfs-test-").unwrap();
        fs::set_permissions(&scratch, Permissions::from_mode(0o755)).unwrap();
        let root = scratch.path().canonicalize().unwrap();
        let disks: Vec<_> = (0..disks).map(|disk| root.join(format!("d{disk}"))).collect();
        let mnt = root.join("mnt");
        disks.iter().chain([&mnt]).for_each(|dir| fs::create_dir(dir).unwrap());
        Self { disks, config: root.join("pool.toml"), mnt, daemon: None, scratch }
    }

    /// 4+2 on plain directories, with segments so small that a few MiB make many.
    pub fn created() -> Self {
        let pool = Self::blank(6);
        pool.create(&["--segment-size", "1M"]).ok();
        pool
    }

    /// Like [`Pool::created`], and mounted.
    pub fn mounted() -> Self {
        let mut pool = Self::created();
        pool.mount();
        pool
    }

    /// Like [`Pool::created`], and holding a tree that [`Pool::check_files`] knows.
    pub fn filled() -> Self {
        let mut pool = Self::mounted();
        pool.fill();
        pool.unmount();
        pool
    }

    /// Not yet labelled, with each disk a filesystem on its own loop device. Needs root.
    pub fn blank_on_loops(disks: usize, disk_bytes: usize) -> Self {
        let pool = Self::blank(disks);
        pool.disks.iter().for_each(|disk| loops::mount_new(disk, disk_bytes));
        pool
    }

    /// Not yet labelled, with each disk a tmpfs of the given size. Needs root.
    pub fn blank_in_memory(disk_bytes: &[usize]) -> Self {
        let pool = Self::blank(disk_bytes.len());
        pool.disks.iter().zip(disk_bytes).for_each(|(disk, bytes)| mount_tmpfs(disk, *bytes));
        pool
    }

    /// A path in the scratch folder.
    pub fn path(&self, name: &str) -> PathBuf {
        self.config.with_file_name(name)
    }

    /// Any program, with the environment that points pbfs at this pool and away from the system's log.
    pub fn command(&self, program: impl AsRef<Path>) -> Command {
        let mut command = Command::new(program.as_ref());
        command
            .env("PBFS_CONFIG", &self.config)
            .env("PBFS_SYSLOG", self.path("syslog"))
            .env("AWS_SHARED_CREDENTIALS_FILE", self.path("credentials"))
            .env_remove("AWS_ACCESS_KEY_ID")
            .env_remove("AWS_PROFILE")
            .env_remove("RUST_LOG");
        command.current_dir(&self.scratch);
        command
    }

    pub fn pbfs_command(&self) -> Command {
        self.command(env!("CARGO_BIN_EXE_pbfs"))
    }

    /// Runs in the scratch folder, so `mnt` and `d0` are good arguments.
    pub fn pbfs(&self, args: &[&str]) -> Ran {
        run(self.pbfs_command().args(args))
    }

    pub fn repair(&self, args: &[&str]) -> Ran {
        run(self.command(env!("CARGO_BIN_EXE_pbfs-repair")).args(args))
    }

    pub fn create(&self, args: &[&str]) -> Ran {
        run(self.pbfs_command().arg("create").args(args).args(&self.disks))
    }

    pub fn status(&self) -> Value {
        self.pbfs(&["status", "--json"]).json()
    }

    #[track_caller]
    pub fn wait_for_state(&self, state: &str) {
        wait_until(&format!("the pool is {state}"), || self.status()["state"] == state);
    }

    /// Waits until the daemon has noticed that these disks are gone.
    #[track_caller]
    pub fn wait_for_loss(&self, disks: &[usize]) {
        wait_until("the disks are missed", || {
            let status = self.status();
            disks.iter().all(|&disk| status["disks"][disk]["state"] != "online")
        });
    }

    #[track_caller]
    pub fn mount(&mut self) {
        self.mount_with("rw");
    }

    #[track_caller]
    pub fn mount_with(&mut self, options: &str) {
        assert!(self.try_mount(options), "the mount was refused");
    }

    /// Starts a daemon in the foreground, so that it is ours to kill and cannot outlive the test.
    pub fn try_mount(&mut self, options: &str) -> bool {
        let log = File::options().create(true).append(true).open(self.path("daemon.log")).unwrap();
        let mut command = self.pbfs_command();
        command
            .args(["mount", "-f", "-o", options, "mnt"])
            .stdin(Stdio::null())
            .stdout(Stdio::null())
            .stderr(log);
        let earlier = self.daemon.replace(Process::start(&mut command));
        let mut refused = false;
        wait_until("the mount works or is refused", || {
            refused = self.daemon.as_mut().unwrap().has_ended();
            refused || self.is_mounted() && self.status()["pid"] == self.pid()
        });
        earlier.into_iter().for_each(|mut earlier| drop(earlier.0.wait()));
        !refused
    }

    #[track_caller]
    pub fn unmount(&mut self) {
        self.pbfs(&["unmount", "mnt"]).ok();
        assert!(self.wait_for_exit().success());
    }

    /// Also empties every cache but the disks' own.
    #[track_caller]
    pub fn remount(&mut self) {
        self.unmount();
        self.mount();
    }

    pub fn is_mounted(&self) -> bool {
        mount_points().contains(&self.mnt)
    }

    pub fn pid(&self) -> u32 {
        self.daemon.as_ref().expect("a daemon is running").0.id()
    }

    pub fn signal(&self, signal: Signal) {
        self.daemon.as_ref().unwrap().signal(signal);
    }

    pub fn wait_for_exit(&mut self) -> ExitStatus {
        wait_until("the daemon exits", || self.daemon.as_mut().unwrap().has_ended());
        self.daemon.take().unwrap().0.wait().unwrap()
    }

    /// Kills the daemon, which leaves a dead mount point.
    pub fn crash(&mut self) {
        self.signal(Signal::KILL);
        self.wait_for_exit();
    }

    /// Makes a varied tree outside the pool, and copies it in.
    pub fn fill(&self) {
        tree::make_sample(&self.path("sample"));
        run(Command::new("cp").arg("-a").arg(self.path("sample")).arg(&self.mnt)).ok();
    }

    /// Compares the tree that [`Pool::fill`] copied in with its original.
    #[track_caller]
    pub fn check_files(&self) {
        tree::assert_same(&self.path("sample"), &self.mnt.join("sample"));
    }

    /// Runs `check` on a read-only mount with these disks away, and leaves the unmounted pool as it was.
    #[track_caller]
    pub fn without(&mut self, disks: &[usize], check: impl FnOnce(&Self)) {
        println!("without disks {disks:?}");
        disks.iter().for_each(|&disk| self.take_away(disk));
        self.mount_with("ro");
        check(self);
        self.unmount();
        disks.iter().for_each(|&disk| self.bring_back(disk));
    }

    pub fn take_away(&self, disk: usize) {
        fs::rename(&self.disks[disk], self.disks[disk].with_extension("away")).unwrap();
    }

    pub fn bring_back(&self, disk: usize) {
        fs::rename(self.disks[disk].with_extension("away"), &self.disks[disk]).unwrap();
    }

    /// Removes a disk's directory with all that is in it. The daemon may be writing there, hence the retry.
    pub fn destroy(&self, disk: usize) {
        wait_until("the disk is gone", || fs::remove_dir_all(&self.disks[disk]).is_ok());
    }

    /// Puts a new, empty directory in a disk's place.
    pub fn swap(&self, disk: usize) {
        self.destroy(disk);
        fs::create_dir(&self.disks[disk]).unwrap();
    }

    /// Deletes all that is on a disk, and keeps its directory.
    pub fn empty(&self, disk: usize) {
        for entry in fs::read_dir(&self.disks[disk]).unwrap() {
            let path = entry.unwrap().path();
            wait_until("it is gone", || {
                fs::remove_file(&path).or_else(|_| fs::remove_dir_all(&path)).is_ok()
            });
        }
    }

    pub fn shards(&self, disk: usize) -> Vec<PathBuf> {
        tree::files(&self.disks[disk].join("shards"))
    }

    /// Flips one byte in the middle of each shard on a disk.
    pub fn flip_bytes(&self, disk: usize) {
        for shard in self.shards(disk) {
            let file = File::options().read(true).write(true).open(shard).unwrap();
            let (mut byte, middle) = ([0], file.metadata().unwrap().len() / 2);
            file.read_exact_at(&mut byte, middle).unwrap();
            file.write_all_at(&[!byte[0]], middle).unwrap();
        }
    }
}

fn mount_points() -> Vec<PathBuf> {
    let table = fs::read("/proc/thread-self/mountinfo").unwrap();
    let point = |line: &str| Some(line.split(' ').nth(4)?.replace(r"\040", " ").into());
    String::from_utf8_lossy(&table).lines().filter_map(point).collect()
}

impl Drop for Pool {
    fn drop(&mut self) {
        self.daemon = None;
        // A daemon that went into the background ends when its mount does.
        for point in mount_points().iter().rev().filter(|point| point.starts_with(self.path(""))) {
            if rustix::mount::unmount(point, UnmountFlags::DETACH).is_err() {
                let _ = Command::new("fusermount3").arg("-uz").arg(point).status();
            }
        }
        let log = fs::read_to_string(self.path("daemon.log")).unwrap_or_default();
        if thread::panicking() {
            eprintln!("the daemon's log:\n{log}");
        } else {
            assert!(!log.contains("panicked"), "{log}");
        }
    }
}
