//! The open files of one real directory. No call that could wait for the disk is made under the lock.

use std::fs::File;
use std::io;
use std::os::fd::{AsFd, BorrowedFd, OwnedFd};
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};

use lru::LruCache;
use parking_lot::Mutex;
use rustix::fs::{self, AtFlags, Mode, OFlags};
use rustix::io::Errno;

const OPEN_FILES: usize = 32;

#[derive(Clone, Copy, PartialEq, Eq, Hash)]
pub(super) struct Usage {
    pub writes: bool,
    pub direct: bool,
}

pub(super) const BUFFERED_WRITE: Usage = Usage { writes: true, direct: false };
const DIRECT_WRITE: Usage = Usage { writes: true, direct: true };

pub(super) struct Handle {
    pub file: File,
    /// Stays open until synced: closing it could lose the report of a failed write-back.
    pub unsynced: AtomicBool,
    /// Some network filesystems count none for any file.
    had_links: bool,
}

impl Handle {
    /// A file that was deleted behind our back syncs without complaint, and keeps nothing.
    pub(super) fn sync(&self) -> io::Result<()> {
        self.file.sync_data()?;
        if self.had_links && !has_links(&self.file) { Err(Errno::NOENT.into()) } else { Ok(()) }
    }

    pub(super) fn is_idle(self: &Arc<Self>) -> bool {
        Arc::strong_count(self) == 1 && !self.unsynced.load(Relaxed)
    }
}

impl AsFd for Handle {
    fn as_fd(&self) -> BorrowedFd<'_> {
        self.file.as_fd()
    }
}

/// Asks for no times, since a file whose times were seen gets new ones with its next write, and
/// from no server.
fn has_links(file: &File) -> bool {
    let stat = fs::statx(file, "", AtFlags::EMPTY_PATH | AtFlags::STATX_DONT_SYNC, fs::StatxFlags::NLINK);
    stat.is_ok_and(|stat| stat.stx_nlink > 0)
}

/// Opens so that reading changes no access time, which would be a write to the disk and could wait for
/// its journal. Only the file's owner and root may ask for that.
pub(super) fn open_quietly(dir: &OwnedFd, name: &str, flags: OFlags) -> rustix::io::Result<OwnedFd> {
    let open = |flags| fs::openat(dir, name, flags | OFlags::CLOEXEC | OFlags::NOFOLLOW, Mode::empty());
    match open(flags | OFlags::NOATIME) {
        Err(Errno::PERM) => open(flags),
        result => result,
    }
}

pub(super) struct Handles(Mutex<LruCache<(String, Usage), Arc<Handle>>>);

impl Handles {
    pub(super) fn new() -> Handles {
        Handles(Mutex::new(LruCache::unbounded()))
    }

    /// The file, if it is open already.
    pub(super) fn get(&self, name: &str, usage: Usage) -> Option<Arc<Handle>> {
        self.0.lock().get(&(name.to_owned(), usage)).cloned()
    }

    pub(super) fn open(&self, root: &OwnedFd, name: &str, usage: Usage) -> rustix::io::Result<Arc<Handle>> {
        if let Some(handle) = self.get(name, usage) {
            return Ok(handle);
        }
        let mut flags = OFlags::empty();
        flags.set(OFlags::RDWR, usage.writes);
        flags.set(OFlags::DIRECT, usage.direct);
        let file = File::from(open_quietly(root, name, flags)?);
        // Read-ahead would fetch the very rows that a repair skips. Not every filesystem listens.
        let _ = fs::fadvise(&file, 0, None, fs::Advice::Random);
        let opened = Arc::new(Handle {
            had_links: usage.writes && has_links(&file),
            file,
            unsynced: AtomicBool::new(false),
        });
        let mut files = self.0.lock();
        let handle = files.get_or_insert((name.to_owned(), usage), || opened.clone()).clone();
        let crowded = files.len() > OPEN_FILES;
        let oldest = files.iter().rev().find(|(_, handle)| crowded && handle.is_idle());
        let evicted = oldest.map(|(key, _)| key.clone()).and_then(|key| files.pop(&key));
        // Closing can block on a network filesystem, so it happens outside the lock.
        drop(files);
        drop((evicted, opened));
        Ok(handle)
    }

    /// The handles through which a file was written since this was last asked.
    pub(super) fn take_unsynced(&self, name: &str) -> Vec<Arc<Handle>> {
        [BUFFERED_WRITE, DIRECT_WRITE]
            .iter()
            .filter_map(|usage| self.0.lock().peek(&(name.to_owned(), *usage)).cloned())
            .filter(|handle| handle.unsynced.swap(false, Relaxed))
            .collect()
    }

    pub(super) fn close_where(&self, closes: impl Fn(&str, &Arc<Handle>) -> bool) {
        let mut files = self.0.lock();
        let keys: Vec<_> =
            files.iter().filter(|(key, handle)| closes(&key.0, handle)).map(|(key, _)| key.clone()).collect();
        let closed: Vec<_> = keys.iter().map(|key| files.pop(key)).collect();
        drop(files);
        drop(closed);
    }
}
