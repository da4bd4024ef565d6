//! The kernel's view of the filesystem: FUSE requests in, calls on [`Fs`] and errno values out.
//!
//! This layer decides nothing about storage. It relies on the kernel for permission checks and file locks,
//! and on one fact throughout: every change to a file comes through this mount, so the kernel may cache
//! whatever it has been told. Only snapshots come and go by other means.
//!
//! Invariant: no thread of the daemon waits for its own mount. If the others were killed, it would wait for ever, and keep the
//! connection open. So such calls are left to other programs.

mod adapter;
mod convert;
mod flags;
mod fuseblk;
mod listeners;
pub(crate) mod mounts;
mod privileges;
mod syncs;

use std::os::fd::{AsFd, OwnedFd};
use std::path::{Path, PathBuf};
use std::process::Command;
use std::sync::Arc;
use std::time::Duration;
use std::{fs, io, thread};

use fuser::{Config, Session, SessionUnmounter};
pub(crate) use fuser::{MountOption, SessionACL};
use parking_lot::Mutex;
use rustix::event::{PollFd, PollFlags, Timespec, poll};
use rustix::mount::UnmountFlags;

use self::adapter::Adapter;
use crate::fs::Fs;

pub(crate) const DEVICE: &str = "/dev/fuse";

/// Several requests deep, so that a streaming reader keeps every data disk busy.
const READ_AHEAD_KIB: u32 = 4096;

const WRITE_BACK_PATIENCE: Duration = Duration::from_secs(30);

/// From this version of Linux on, it can be left to open files without asking. Before "fuse: fix readahead reclaim deadlock",
/// a serving thread that ran short of memory could then wait on itself.
const SAFE_SILENT_OPEN: [u32; 3] = [6, 18, 3];
const SYNCFS_FOR_FUSEBLK: [u32; 3] = [6, 18, 0];

/// How to mount.
pub(crate) struct Settings {
    /// What the mount table shows as the device.
    pub source: String,
    pub flags: Vec<MountOption>,
    pub users: SessionACL,
    /// Whether `sync` is to reach the daemon, where it can.
    pub wants_syncfs: bool,
    /// The pool's memory bound. Each thread keeps a request buffer, so small machines get fewer.
    pub memory_bytes: Option<u64>,
}

/// A mounted filesystem, served by its own threads until the kernel ends the connection.
pub(crate) struct Mount {
    point: PathBuf,
    /// `major:minor`, which names this mount wherever it is moved or bound.
    device: Option<String>,
    connection: OwnedFd,
    unmounter: Mutex<SessionUnmounter>,
}

impl Mount {
    /// Mounts `fs` on the resolved path `point`. `on_end` runs once the last request has been answered.
    pub fn new(
        fs: Arc<Fs>,
        point: &Path,
        settings: Settings,
        on_end: impl FnOnce() + Send + 'static,
    ) -> io::Result<Self> {
        let threads = (settings.memory_bytes.unwrap_or(u64::MAX) >> 24).clamp(8, 32) as u16;
        let block_mount = mount_for_syncfs(point, &settings);
        let mut config = Config::default();
        config.acl = settings.users;
        config.n_threads = Some(threads.into());
        config.mount_options = settings.flags;
        config.mount_options.extend([
            MountOption::FSName(settings.source),
            // fuser passes `MountOption::Subtype` only to fusermount, and drops it when root mounts.
            MountOption::CUSTOM("subtype=pbfs".into()),
            MountOption::DefaultPermissions,
            MountOption::NoAtime,
        ]);

        // Under `allow_root`, fuser keeps other users out by refusing their `open`. On a writable mount, only refusing
        // `open` keeps a snapshot's file from being mapped for writing, which would change it in the page cache.
        let silent_open = config.mount_options.contains(&MountOption::RO)
            && config.acl != SessionACL::RootAndOwner
            && is_kernel_from(SAFE_SILENT_OPEN);
        let is_sync = config.mount_options.contains(&MountOption::Sync);
        let adapter = Adapter::new(fs, threads, silent_open, is_sync);
        let (listeners, notifier) = (adapter.listeners.clone(), adapter.notifier.clone());
        let mut session = match block_mount {
            Some(connection) => Session::from_fd(adapter, connection, config.acl, config)
                .inspect_err(|_| _ = rustix::mount::unmount(point, UnmountFlags::DETACH))?,
            None => Session::new(adapter, point, &config)?,
        };
        let _ = notifier.set(session.notifier());
        listeners.watch(session.as_fd().try_clone_to_owned()?);
        let mount = Self {
            point: point.to_owned(),
            device: mounts::at(point).ok().flatten().map(|entry| entry.device),
            connection: session.as_fd().try_clone_to_owned()?,
            unmounter: Mutex::new(session.unmount_callable()),
        };
        thread::Builder::new().name("fuse".into()).spawn(move || {
            if let Err(error) = session.run() {
                log::error!("the FUSE session failed: {error}");
            }
            on_end();
        })?;
        mount.raise_read_ahead();
        Ok(mount)
    }

    /// The protocol can only lower the read-ahead from 128 KiB. Root can raise it through sysfs.
    fn raise_read_ahead(&self) {
        let Some(device) = &self.device else { return };
        let kind = if device.starts_with("0:") { "" } else { "-fuseblk" };
        let setting = format!("/sys/class/bdi/{device}{kind}/read_ahead_kb");
        if let Err(error) = fs::write(&setting, READ_AHEAD_KIB.to_string()) {
            log::debug!("cannot write {setting}: {error}");
        }
    }

    /// Where it was first mounted.
    pub fn point(&self) -> &Path {
        &self.point
    }

    pub fn device(&self) -> Option<&str> {
        self.device.as_deref()
    }

    /// Whether the kernel ends the connection within `patience`. It does so before `umount` returns, unless
    /// an open file, a bind mount or another mount namespace still holds the filesystem.
    pub fn ends_within(&self, patience: Duration) -> bool {
        let timeout = Timespec::try_from(patience).ok();
        let mut fds = [PollFd::new(&self.connection, PollFlags::empty())];
        rustix::io::retry_on_intr(|| poll(&mut fds, timeout.as_ref())).is_ok()
            && fds[0].revents().contains(PollFlags::ERR)
    }

    /// Where it is mounted now, bind mounts included. Empty once it has left the mount table.
    pub fn points(&self) -> Vec<PathBuf> {
        let found = self.device().and_then(|device| mounts::points_of(device).ok());
        found.unwrap_or_else(|| vec![self.point.clone()])
    }

    /// Unmounts lazily: files that are open stay usable for as long as this process serves them. Bind mounts
    /// go too, since they would be left dead.
    pub fn detach(&self) -> io::Result<()> {
        let Some(device) = self.device() else {
            write_back_mappings(&self.point);
            return self.unmounter.lock().unmount();
        };
        // All goes by path, and by now something else may be mounted there.
        let on_top = |point: &Path| mounts::at(point).map(|top| top.filter(|top| top.device == device));
        let points = self.points();
        if let Some(point) = points.iter().find(|point| matches!(on_top(point), Ok(Some(_)))) {
            write_back_mappings(point);
        }
        let detach = |point: &PathBuf| on_top(point)?.map_or(Ok(()), |entry| entry.detach_own());
        points.iter().rev().map(detach).fold(Ok(()), Result::and)
    }
}

/// Has the kernel send what was stored through mappings, which it would keep while they are in use.
fn write_back_mappings(point: &Path) {
    let ((done, finished), point) = (crossbeam::channel::bounded(1), point.to_owned());
    let sync = move || _ = done.send(mounts::run(Command::new("sync").args(["-f", "--"]).arg(point)));
    if thread::Builder::new().name("write-back".into()).spawn(sync).is_ok() {
        let _ = finished.recv_timeout(WRITE_BACK_PATIENCE);
    }
}

/// The connection of a `fuseblk` mount, if one is of use and can be had.
fn mount_for_syncfs(point: &Path, settings: &Settings) -> Option<OwnedFd> {
    if !settings.wants_syncfs || settings.flags.contains(&MountOption::RO) {
        return None;
    }
    const LOSS: &str = "`sync` and `syncfs` will not wait for a commit";
    if !rustix::process::geteuid().is_root() || !is_kernel_from(SYNCFS_FOR_FUSEBLK) {
        log::info!("{LOSS}, which needs root and Linux 6.18");
        return None;
    }
    fuseblk::mount(point, &settings.source, &settings.flags, settings.users)
        .inspect_err(|error| {
            log::warn!(
                "{LOSS}, which needs a loop device and a fuseblk mount: {error}. -o nosyncfs accepts that"
            )
        })
        .ok()
}

fn is_kernel_from(version: [u32; 3]) -> bool {
    is_release_from(&rustix::system::uname().release().to_string_lossy(), version)
}

fn is_release_from(release: &str, version: [u32; 3]) -> bool {
    release
        .split(|c: char| !c.is_ascii_digit())
        .take(3)
        .map_while(|part| part.parse::<u32>().ok())
        .ge(version)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn silent_open_needs_a_fixed_kernel() {
        let is_safe = |release| is_release_from(release, SAFE_SILENT_OPEN);
        assert!(["6.18.3", "6.18.44-generic", "6.19-rc8", "7.0.0"].into_iter().all(is_safe));
        assert!(!["6.18.2-9", "6.9.12", "6.1.0-40-amd64", "5.19.17", ""].into_iter().any(is_safe));
    }
}
