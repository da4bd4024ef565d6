//! Real directories, reached through a descriptor so that a changed path cannot redirect a write.

use std::fs::File;
use std::io::{self, IoSlice};
use std::num::NonZeroU64;
use std::os::fd::OwnedFd;
use std::path::Path;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::sync::{Arc, OnceLock};

use lru::LruCache;
use parking_lot::Mutex;
use rustix::fs::{self, AtFlags, Mode, OFlags};
use rustix::io::{Errno, retry_on_intr};

use super::{BLOCK_BYTES, Caching, Directory, Host, LOCKED_FILE, Lock, Space, nowait};

const OPEN_FILES: usize = 32;
const NEARBY_BYTES: u64 = 64 << 10;
const FUSE_MAGIC: fs::FsWord = 0x6573_5546;
/// ext4 and XFS, which start a read without waiting for the disk.
const NOWAIT_MAGICS: [fs::FsWord; 2] = [0xef53, 0x5846_5342];

pub(crate) struct LocalHost;

impl Host for LocalHost {
    fn attach(&self, path: &Path) -> io::Result<Arc<dyn Directory>> {
        let root = fs::open(path, OFlags::DIRECTORY | OFlags::CLOEXEC, Mode::empty())?;
        let (magic, files) = (fs::fstatfs(&root)?.f_type, Mutex::new(LruCache::unbounded()));
        Ok(Arc::new(Local {
            root,
            magic,
            files,
            direct_works: AtomicBool::new(true),
            locked_file: OnceLock::new(),
        }))
    }

    fn random(&self) -> u64 {
        getrandom::u64().expect("the kernel provides random bytes")
    }

    fn now(&self) -> std::time::Duration {
        super::clock::running_time()
    }

    fn has_threads(&self) -> bool {
        true
    }
}

struct Local {
    root: OwnedFd,
    /// The type of its filesystem.
    magic: fs::FsWord,
    files: Mutex<LruCache<(String, Usage), Arc<Handle>>>,
    direct_works: AtomicBool,
    locked_file: OnceLock<OwnedFd>,
}

#[derive(Clone, Copy, PartialEq, Eq, Hash)]
struct Usage {
    writes: bool,
    direct: bool,
}

const BUFFERED_WRITE: Usage = Usage { writes: true, direct: false };
const DIRECT_WRITE: Usage = Usage { writes: true, direct: true };

struct Handle {
    file: File,
    /// Stays open until synced: closing it could lose the report of a failed write-back.
    unsynced: AtomicBool,
    /// Some network filesystems count none for any file.
    had_links: bool,
}

impl Handle {
    /// A file that was deleted behind our back syncs without complaint, and keeps nothing.
    fn sync(&self) -> io::Result<()> {
        self.file.sync_data()?;
        if self.had_links && !has_links(&self.file) { Err(Errno::NOENT.into()) } else { Ok(()) }
    }
}

/// Asks for no times, since a file whose times were seen gets new ones with its next write, and
/// from no server.
fn has_links(file: &File) -> bool {
    let stat = fs::statx(file, "", AtFlags::EMPTY_PATH | AtFlags::STATX_DONT_SYNC, fs::StatxFlags::NLINK);
    stat.is_ok_and(|stat| stat.stx_nlink > 0)
}

impl Local {
    fn open(&self, name: &str, usage: Usage) -> rustix::io::Result<Arc<Handle>> {
        let key = (name.to_owned(), usage);
        if let Some(handle) = self.files.lock().get(&key) {
            return Ok(handle.clone());
        }
        let mut flags = OFlags::CLOEXEC | OFlags::NOFOLLOW;
        flags.set(OFlags::RDWR, usage.writes);
        flags.set(OFlags::DIRECT, usage.direct);
        let file = File::from(fs::openat(&self.root, name, flags, Mode::empty())?);
        // Read-ahead would fetch the very rows that a repair skips. Not every filesystem listens.
        let _ = fs::fadvise(&file, 0, None, fs::Advice::Random);
        let handle = Arc::new(Handle {
            had_links: usage.writes && has_links(&file),
            file,
            unsynced: AtomicBool::new(false),
        });
        let mut files = self.files.lock();
        let handle = files.get_or_insert(key, || handle).clone();
        let crowded = files.len() > OPEN_FILES;
        let oldest = files.iter().rev().find(|(_, handle)| crowded && is_idle(handle));
        let evicted = oldest.map(|(key, _)| key.clone()).and_then(|key| files.pop(&key));
        // Closing can block on a network filesystem, so it happens outside the lock.
        drop(files);
        drop(evicted);
        Ok(handle)
    }

    fn close_where(&self, closes: impl Fn(&str, &Arc<Handle>) -> bool) {
        let mut files = self.files.lock();
        let keys: Vec<_> =
            files.iter().filter(|(key, handle)| closes(&key.0, handle)).map(|(key, _)| key.clone()).collect();
        let closed: Vec<_> = keys.iter().map(|key| files.pop(key)).collect();
        drop(files);
        drop(closed);
    }

    /// Runs `action` on the file, without `O_DIRECT` from now on if the filesystem refuses that.
    fn with_file<T>(
        &self,
        name: &str,
        usage: Usage,
        mut action: impl FnMut(&Handle) -> rustix::io::Result<T>,
    ) -> io::Result<T> {
        if usage.direct && self.direct_works.load(Relaxed) {
            match self.open(name, usage).and_then(|handle| action(&handle)) {
                Err(Errno::INVAL) => self.direct_works.store(false, Relaxed),
                result => return Ok(result?),
            }
        }
        Ok(action(&*self.open(name, Usage { direct: false, ..usage })?)?)
    }

    fn open_dir(&self, name: &str) -> io::Result<OwnedFd> {
        let flags = OFlags::DIRECTORY | OFlags::CLOEXEC | OFlags::NOFOLLOW;
        Ok(fs::openat(&self.root, name, flags, Mode::empty())?)
    }

    /// What root makes in another user's pool must stay that user's.
    fn give_to_owner(&self, name: &str) {
        if rustix::process::geteuid().is_root()
            && let Ok(root) = fs::fstat(&self.root)
            && root.st_uid != 0
        {
            let (uid, gid) = (fs::Uid::from_raw(root.st_uid), fs::Gid::from_raw(root.st_gid));
            let _ = fs::chownat(&self.root, name, Some(uid), Some(gid), AtFlags::SYMLINK_NOFOLLOW);
        }
    }
}

fn try_lock(file: &OwnedFd) -> io::Result<Lock> {
    match fs::flock(file, fs::FlockOperation::NonBlockingLockExclusive) {
        Ok(()) => Ok(Lock::Acquired),
        Err(Errno::WOULDBLOCK) => Ok(Lock::Busy),
        Err(Errno::NOLCK | Errno::OPNOTSUPP | Errno::NOSYS | Errno::BADF) => Ok(Lock::Unsupported),
        Err(error) => Err(error.into()),
    }
}

/// How deep in its filesystem a mount starts. A bind mount of a bare mount point is no disk.
fn depth_of_mount_root(mount_id: u64) -> u8 {
    let table = std::fs::read("/proc/self/mountinfo").unwrap_or_default();
    let table = String::from_utf8_lossy(&table);
    let line = table.lines().find(|line| line.split(' ').next() == Some(&mount_id.to_string()));
    let root = line.and_then(|line| line.split(' ').nth(3)).unwrap_or_default();
    root.split('/').filter(|part| !part.is_empty()).count().try_into().unwrap_or(u8::MAX)
}

fn is_idle(handle: &Arc<Handle>) -> bool {
    Arc::strong_count(handle) == 1 && !handle.unsynced.load(Relaxed)
}

fn is_aligned(offset_bytes: u64, bytes: &[u8]) -> bool {
    (offset_bytes as usize | bytes.as_ptr().addr() | bytes.len()).is_multiple_of(BLOCK_BYTES)
}

/// Tells one mount from another, and a directory from its parent.
fn mount_and_inode(dir: &OwnedFd) -> io::Result<((u64, u32, u32), u64)> {
    let stat = fs::statx(dir, "", AtFlags::EMPTY_PATH, fs::StatxFlags::MNT_ID | fs::StatxFlags::INO)?;
    Ok(((stat.stx_mnt_id, stat.stx_dev_major, stat.stx_dev_minor), stat.stx_ino))
}

impl Directory for Local {
    fn read(&self, name: &str, offset_bytes: u64, into: &mut [u8], caching: Caching) -> io::Result<usize> {
        let direct = caching == Caching::Direct && is_aligned(offset_bytes, into);
        self.with_file(name, Usage { writes: false, direct }, |handle| {
            let mut done = 0;
            while done < into.len() {
                let at = offset_bytes + done as u64;
                let count = retry_on_intr(|| rustix::io::pread(&handle.file, &mut into[done..], at))?;
                done += count;
                if count == 0 || (direct && !done.is_multiple_of(BLOCK_BYTES)) {
                    break;
                }
            }
            if caching == Caching::Nearby {
                let start = offset_bytes - offset_bytes % NEARBY_BYTES;
                let _ = fs::fadvise(&handle.file, start, NonZeroU64::new(NEARBY_BYTES), fs::Advice::WillNeed);
            }
            Ok(done)
        })
    }

    fn read_at_once(&self, name: &str, offset_bytes: u64, into: &mut [u8], caching: Caching) -> bool {
        let direct = caching == Caching::Direct;
        let read = if direct { nowait::read_direct } else { nowait::read_cached };
        // Opening could hang, so the file must be open already.
        let open = || self.files.lock().get(&(name.to_owned(), Usage { writes: false, direct })).cloned();
        NOWAIT_MAGICS.contains(&self.magic)
            && open().is_some_and(|handle| read(&handle.file, offset_bytes, into))
    }

    fn write(&self, name: &str, offset_bytes: u64, parts: &[&[u8]], caching: Caching) -> io::Result<()> {
        let direct = caching == Caching::Direct && parts.iter().all(|part| is_aligned(offset_bytes, part));
        self.with_file(name, Usage { writes: true, direct }, |handle| {
            handle.unsynced.store(true, Relaxed);
            let mut slices: Vec<_> =
                parts.iter().filter(|part| !part.is_empty()).map(|p| IoSlice::new(p)).collect();
            let (mut rest, mut at) = (&mut slices[..], offset_bytes);
            while !rest.is_empty() {
                let count = retry_on_intr(|| rustix::io::pwritev(&handle.file, rest, at))?;
                if count == 0 {
                    return Err(Errno::IO);
                }
                at += count as u64;
                IoSlice::advance_slices(&mut rest, count);
            }
            Ok(())
        })
    }

    fn create(&self, name: &str) -> io::Result<()> {
        self.close_where(|open, handle| open == name && is_idle(handle));
        let flags = OFlags::CREATE | OFlags::WRONLY | OFlags::CLOEXEC | OFlags::NOFOLLOW;
        fs::openat(&self.root, name, flags, Mode::RUSR | Mode::WUSR)?;
        self.give_to_owner(name);
        Ok(())
    }

    fn len(&self, name: &str) -> io::Result<u64> {
        Ok(fs::statat(&self.root, name, AtFlags::SYMLINK_NOFOLLOW)?.st_size as u64)
    }

    fn set_len(&self, name: &str, len_bytes: u64) -> io::Result<()> {
        self.open(name, BUFFERED_WRITE)?.file.set_len(len_bytes)
    }

    fn allocate(&self, name: &str, len_bytes: u64) -> io::Result<()> {
        let handle = self.open(name, BUFFERED_WRITE)?;
        match retry_on_intr(|| fs::fallocate(&handle.file, fs::FallocateFlags::empty(), 0, len_bytes)) {
            Err(Errno::OPNOTSUPP | Errno::NOSYS) => Err(io::ErrorKind::Unsupported.into()),
            result => Ok(result?),
        }
    }

    fn sync(&self, name: &str) -> io::Result<()> {
        let written: Vec<Arc<Handle>> = [BUFFERED_WRITE, DIRECT_WRITE]
            .iter()
            .filter_map(|usage| self.files.lock().peek(&(name.to_owned(), *usage)).cloned())
            .filter(|handle| handle.unsynced.swap(false, Relaxed))
            .collect();
        if written.is_empty() {
            return self.open(name, BUFFERED_WRITE)?.sync();
        }
        written.iter().try_for_each(|handle| handle.sync())
    }

    fn remove(&self, name: &str) -> io::Result<()> {
        self.close_where(|open, _| open == name);
        match fs::unlinkat(&self.root, name, AtFlags::empty()) {
            Err(Errno::NOENT) => Ok(()),
            result => Ok(result?),
        }
    }

    fn rename(&self, from: &str, to: &str) -> io::Result<()> {
        let renamed = fs::renameat(&self.root, from, &self.root, to);
        self.close_where(|open, _| open == from || open == to);
        Ok(renamed?)
    }

    fn create_dir(&self, name: &str) -> io::Result<()> {
        match fs::mkdirat(&self.root, name, Mode::RWXU) {
            Ok(()) => self.give_to_owner(name),
            // SSHFS reports a directory that exists with a vaguer error than `EEXIST`.
            Err(error) => drop(self.open_dir(name).map_err(|_| error)?),
        }
        Ok(())
    }

    fn remove_dir(&self, name: &str) -> io::Result<()> {
        Ok(fs::unlinkat(&self.root, name, AtFlags::REMOVEDIR)?)
    }

    fn sync_dir(&self, name: &str) -> io::Result<()> {
        match fs::fsync(self.open_dir(name)?) {
            // Network filesystems change directories synchronously, and some refuse the call.
            Err(Errno::INVAL | Errno::NOSYS) => Ok(()),
            result => Ok(result?),
        }
    }

    fn list(&self, name: &str, limit: usize) -> io::Result<Vec<String>> {
        let entries = fs::Dir::new(self.open_dir(name)?)?;
        let names = entries.map(|entry| Ok(entry?.file_name().to_string_lossy().into_owned()));
        let names = names.filter(|name| !matches!(name.as_deref(), Ok("." | "..")));
        let mut names = names.take(limit).collect::<io::Result<Vec<String>>>()?;
        names.sort();
        Ok(names)
    }

    fn space(&self) -> io::Result<Space> {
        let stat = fs::fstatvfs(&self.root)?;
        Ok(Space {
            total_bytes: stat.f_blocks.saturating_mul(stat.f_frsize),
            free_bytes: stat.f_bavail.saturating_mul(stat.f_frsize),
            filesystem: fs::fstat(&self.root)?.st_dev,
        })
    }

    fn mount_depth(&self) -> io::Result<u8> {
        let mut dir = self.open_dir(".")?;
        let (mount, mut inode) = mount_and_inode(&dir)?;
        for depth in 0..u8::MAX {
            dir = fs::openat(&dir, "..", OFlags::PATH | OFlags::CLOEXEC, Mode::empty())?;
            let parent = mount_and_inode(&dir)?;
            if parent.0 != mount || parent.1 == inode {
                return Ok(depth.saturating_add(depth_of_mount_root(mount.0)));
            }
            inode = parent.1;
        }
        Ok(u8::MAX)
    }

    fn lock(&self) -> io::Result<Lock> {
        let on_directory = try_lock(&self.root)?;
        if on_directory == Lock::Busy || self.locked_file.get().is_some() || self.magic == FUSE_MAGIC {
            return Ok(on_directory);
        }
        // NFS keeps a directory's lock on this machine, but takes a file's to the server.
        let Ok(file) = fs::openat(
            &self.root,
            LOCKED_FILE,
            OFlags::RDWR | OFlags::CLOEXEC | OFlags::NOFOLLOW,
            Mode::empty(),
        ) else {
            return Ok(on_directory);
        };
        if try_lock(&file)? == Lock::Busy {
            return Ok(Lock::Busy);
        }
        let _ = self.locked_file.set(file);
        Ok(on_directory)
    }

    fn make_private(&self) {
        let _ = fs::fchmod(&self.root, Mode::RWXU);
    }

    fn close_files(&self) {
        self.close_where(|_, handle| is_idle(handle));
    }
}
