//! What the tests share: pools, disks to take away, trees to compare, and waiting.
//!
//! A test touches only its own scratch folder, and cleans up even when it fails. Under root, each test also
//! gets its own mount namespace, so its mounts and loop devices go away however it ends.

pub mod loops;
mod pool;
pub mod reads;
mod run;
pub mod setups;
pub mod tree;

use std::io::Write;
use std::path::Path;
use std::process::Command;
use std::thread;
use std::time::{Duration, Instant};

pub use pool::Pool;
pub use run::{Process, Ran, run};
use rustix::mount::{MountPropagationFlags, UnmountFlags, mount_change};
use rustix::thread::{UnshareFlags, unshare_unsafe};

pub const MIB: usize = 1 << 20;
/// The uid and gid of a user with no rights.
pub const NOBODY: u32 = 65534;
/// Only a hang takes this long. It is no measure of speed.
pub const PATIENCE: Duration = Duration::from_secs(180);

#[track_caller]
pub fn wait_until(what: &str, mut holds: impl FnMut() -> bool) {
    let began = Instant::now();
    while !holds() {
        assert!(began.elapsed() < PATIENCE, "gave up waiting until {what}");
        thread::sleep((began.elapsed() / 10).clamp(Duration::from_millis(2), Duration::from_millis(200)));
    }
}

/// Whether a test that needs root can go on. If not, it says so, or fails where `CI` is set.
pub fn have_root() -> bool {
    if isolate() {
        return true;
    }
    assert!(std::env::var_os("CI").is_none(), "this test needs root, and CI must not skip it");
    // Not `eprintln!`, which the test runner hides.
    let _ =
        writeln!(std::io::stderr(), "skipped, needs root: {}", thread::current().name().unwrap_or("a test"));
    false
}

/// The same for a test of `sync`, which also needs Linux 6.18.
pub fn have_syncfs() -> bool {
    let system = rustix::system::uname();
    let version =
        system.release().to_str().unwrap().split(['.', '-']).take(2).map(|part| part.parse().unwrap_or(0));
    let is_recent = version.ge([6, 18]);
    if !is_recent {
        let _ = writeln!(std::io::stderr(), "skipped, needs Linux 6.18: {:?}", thread::current().name());
    }
    have_root() && is_recent
}

/// Gives this thread, and all that it starts, its own file descriptors and, if it may, its own mounts. Without
/// the first, a program that another test is just starting would hold this one's files open.
fn isolate() -> bool {
    thread_local! {
        static OWN_MOUNTS: bool = {
            // SAFETY: a test calls this before it opens anything, and no descriptor passes between tests.
            let _ = unsafe { unshare_unsafe(UnshareFlags::FILES) };
            // SAFETY: this flag does not affect descriptors.
            let unshared = unsafe { unshare_unsafe(UnshareFlags::NEWNS) }.is_ok();
            let private = MountPropagationFlags::PRIVATE | MountPropagationFlags::REC;
            let own = unshared && mount_change("/", private).is_ok();
            if own {
                release_other_pools();
            }
            own
        };
    }
    OWN_MOUNTS.with(|own| *own)
}

/// A new namespace holds a copy of every mount, which would keep someone's daemon alive after they unmount.
/// This drops the copies alone, since the namespace is private.
fn release_other_pools() {
    let needed = [env!("CARGO_BIN_EXE_pbfs").into(), env!("CARGO_MANIFEST_DIR").into(), std::env::temp_dir()];
    let table = std::fs::read("/proc/thread-self/mountinfo").unwrap();
    for line in String::from_utf8_lossy(&table)
        .lines()
        .filter(|line| [" - fuse.pbfs ", " - fuseblk.pbfs "].iter().any(|kind| line.contains(kind)))
    {
        let point = line.split(' ').nth(4).unwrap().replace(r"\040", " ");
        if !needed.iter().any(|path| path.starts_with(&point)) {
            let _ = rustix::mount::unmount(&point, UnmountFlags::DETACH);
        }
    }
}

/// Mounts a new, empty filesystem that lives in memory. Needs root.
pub fn mount_tmpfs(point: &Path, size_bytes: usize) {
    let options = format!("size={size_bytes},mode=755");
    run(Command::new("mount").args(["-t", "tmpfs", "-o", &options, "disk"]).arg(point)).ok();
}

/// Shows another directory at a system path until it is dropped, to this test alone. Needs root.
pub struct Cover(&'static str);

impl Cover {
    pub fn new(path: &'static str, with: &Path) -> Self {
        assert!(isolate());
        rustix::mount::mount_bind(with, path).unwrap();
        Self(path)
    }
}

impl Drop for Cover {
    fn drop(&mut self) {
        let _ = rustix::mount::unmount(self.0, UnmountFlags::DETACH);
    }
}

/// Runs `work` on a thread with the given ids and no capabilities. `groups[0]` is the primary group.
pub fn as_user<T: Send>(uid: u32, groups: &[u32], work: impl FnOnce() -> T + Send) -> T {
    use rustix::thread::{Gid, Uid, set_thread_gid, set_thread_groups, set_thread_uid};
    let groups: Vec<_> = groups.iter().map(|&gid| Gid::from_raw(gid)).collect();
    thread::scope(|scope| {
        let worker = scope.spawn(|| {
            set_thread_groups(&groups[1..]).unwrap();
            set_thread_gid(groups[0]).unwrap();
            set_thread_uid(Uid::from_raw(uid)).unwrap();
            work()
        });
        worker.join().unwrap()
    })
}
