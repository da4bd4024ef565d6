//! Real directories, reached through a descriptor so that a changed path cannot redirect a write.
//!
//! Every error that leaves here names its file and a remedy. Nothing that only reads writes to the disk.

use std::io::{self, IoSlice};
use std::num::NonZeroU64;
use std::os::fd::OwnedFd;
use std::path::{Path, PathBuf};
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::sync::{Arc, OnceLock};

use rustix::fs::{self, AtFlags, Mode, OFlags};
use rustix::io::{Errno, retry_on_intr};

use super::beneath::Beneath;
use super::bucket::{Bucket, is_bucket, known_space};
use super::handles::{BUFFERED_WRITE, Handle, Handles, Usage, open_quietly};
use super::nowait::ShortCut;
use super::remedy::explain;
use super::{BLOCK_BYTES, Caching, Directory, Glance, Host, LOCKED_FILE, Lock, Space, Wakings};

const NEARBY_BYTES: u64 = 64 << 10;
/// The most for one write while small reads are being made of a quick disk, since they wait for what is at the device.
const BESIDE_READERS_BYTES: usize = 64 << 10;
const FUSE_MAGIC: fs::FsWord = 0x6573_5546;
/// ext4 and XFS, which read from the page cache without waiting for the disk.
const NOWAIT_MAGICS: [fs::FsWord; 2] = [0xef53, 0x5846_5342];

pub(crate) struct LocalHost;

impl Host for LocalHost {
    fn attach(&self, path: &Path) -> io::Result<Arc<dyn Directory>> {
        if is_bucket(path) {
            return Ok(Arc::new(Bucket::attach(path)?));
        }
        let blame = |errno: Errno| explain(path, errno.into());
        let root = fs::open(path, OFlags::DIRECTORY | OFlags::CLOEXEC, Mode::empty()).map_err(blame)?;
        Ok(Arc::new(Local {
            magic: fs::fstatfs(&root).map_err(blame)?.f_type,
            beneath: Beneath::of(&root).map_err(|error| explain(path, error))?,
            root,
            path: path.to_owned(),
            files: Handles::new(),
            short_cut: ShortCut::default(),
            direct_works: AtomicBool::new(true),
            locked_file: OnceLock::new(),
        }))
    }

    fn glance(&self, path: &Path) -> Option<Glance> {
        if is_bucket(path) { known_space(path).map(Glance::unchanging) } else { super::glance::glance(path) }
    }

    fn wakings(&self) -> &Wakings {
        static WAKINGS: Wakings = Wakings::new();
        &WAKINGS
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
    /// Only for messages.
    path: PathBuf,
    /// The type of its filesystem.
    magic: fs::FsWord,
    beneath: Beneath,
    files: Handles,
    short_cut: ShortCut,
    direct_works: AtomicBool,
    locked_file: OnceLock<OwnedFd>,
}

impl Local {
    /// Runs calls that are about one file, and names it in their error.
    fn about<T>(&self, name: &str, calls: impl FnOnce() -> io::Result<T>) -> io::Result<T> {
        calls().map_err(|error| match name {
            "." => explain(&self.path, error),
            _ => explain(&self.path.join(name), error),
        })
    }

    fn open(&self, name: &str, usage: Usage) -> rustix::io::Result<Arc<Handle>> {
        self.files.open(&self.root, name, usage)
    }

    /// Runs `action` on the file, without `O_DIRECT` from now on if the filesystem refuses that.
    fn with_file<T>(
        &self,
        name: &str,
        usage: Usage,
        mut action: impl FnMut(&Handle) -> rustix::io::Result<T>,
    ) -> io::Result<T> {
        self.about(name, || {
            if usage.direct && self.direct_works.load(Relaxed) {
                match self.open(name, usage).and_then(|handle| action(&handle)) {
                    Err(Errno::INVAL) => self.direct_works.store(false, Relaxed),
                    result => return Ok(result?),
                }
            }
            Ok(action(&*self.open(name, Usage { direct: false, ..usage })?)?)
        })
    }

    fn open_dir(&self, name: &str) -> rustix::io::Result<OwnedFd> {
        open_quietly(&self.root, name, OFlags::DIRECTORY)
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

    /// NFS keeps a directory's lock on this machine, but takes a file's to the server.
    fn lock_file(&self) -> io::Result<Lock> {
        // Only a server wants the file open for writing, which keeps a filesystem from becoming read-only.
        for flags in [OFlags::RDONLY, OFlags::RDWR] {
            let Ok(file) = open_quietly(&self.root, LOCKED_FILE, flags) else { break };
            match try_lock(&file) {
                Ok(Lock::Acquired) => {
                    let _ = self.locked_file.set(file);
                    return Ok(Lock::Acquired);
                }
                Ok(Lock::Unsupported) | Err(_) if flags == OFlags::RDONLY => {}
                result => return result,
            }
        }
        Ok(Lock::Unsupported)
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

fn is_aligned(offset_bytes: u64, bytes: &[u8]) -> bool {
    (offset_bytes as usize | bytes.as_ptr().addr() | bytes.len()).is_multiple_of(BLOCK_BYTES)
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
        // Opening could hang, so the file must be open already.
        let open = || self.files.get(name, Usage { writes: false, direct });
        NOWAIT_MAGICS.contains(&self.magic)
            && open().is_some_and(|handle| self.short_cut.read(handle, direct, offset_bytes, into))
    }

    fn write(&self, name: &str, offset_bytes: u64, parts: &[&[u8]], caching: Caching) -> io::Result<()> {
        let direct = caching == Caching::Direct && parts.iter().all(|part| is_aligned(offset_bytes, part));
        self.with_file(name, Usage { writes: true, direct }, |handle| {
            handle.unsynced.store(true, Relaxed);
            let mut slices: Vec<_> =
                parts.iter().filter(|part| !part.is_empty()).map(|p| IoSlice::new(p)).collect();
            let (mut rest, mut at) = (&mut slices[..], offset_bytes);
            while !rest.is_empty() {
                let count = retry_on_intr(|| match direct && self.short_cut.has_quick_readers() {
                    true => rustix::io::pwrite(
                        &handle.file,
                        &rest[0][..rest[0].len().min(BESIDE_READERS_BYTES)],
                        at,
                    ),
                    false => rustix::io::pwritev(&handle.file, rest, at),
                })?;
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
        self.files.close_where(|open, handle| open == name && handle.is_idle());
        let flags = OFlags::CREATE | OFlags::WRONLY | OFlags::CLOEXEC | OFlags::NOFOLLOW;
        self.about(name, || Ok(fs::openat(&self.root, name, flags, Mode::RUSR | Mode::WUSR)?))?;
        self.give_to_owner(name);
        Ok(())
    }

    fn len(&self, name: &str) -> io::Result<u64> {
        self.about(name, || Ok(fs::statat(&self.root, name, AtFlags::SYMLINK_NOFOLLOW)?.st_size as u64))
    }

    fn allocated_bytes(&self, name: &str) -> io::Result<u64> {
        let stat = || fs::statx(&self.root, name, AtFlags::SYMLINK_NOFOLLOW, fs::StatxFlags::BLOCKS);
        self.about(name, || Ok(stat()?.stx_blocks.saturating_mul(512)))
    }

    fn set_len(&self, name: &str, len_bytes: u64) -> io::Result<()> {
        self.about(name, || self.open(name, BUFFERED_WRITE)?.file.set_len(len_bytes))
    }

    fn allocate(&self, name: &str, len_bytes: u64) -> io::Result<()> {
        self.about(name, || {
            let handle = self.open(name, BUFFERED_WRITE)?;
            match retry_on_intr(|| fs::fallocate(&handle.file, fs::FallocateFlags::empty(), 0, len_bytes)) {
                Err(Errno::OPNOTSUPP | Errno::NOSYS) => Err(io::ErrorKind::Unsupported.into()),
                result => Ok(result?),
            }
        })
    }

    fn sync(&self, name: &str) -> io::Result<()> {
        self.about(name, || match &self.files.take_unsynced(name)[..] {
            [] => self.open(name, BUFFERED_WRITE)?.sync(),
            written => written.iter().try_for_each(|handle| handle.sync()),
        })
    }

    fn remove(&self, name: &str) -> io::Result<()> {
        self.files.close_where(|open, _| open == name);
        self.about(name, || match fs::unlinkat(&self.root, name, AtFlags::empty()) {
            Err(Errno::NOENT) => Ok(()),
            result => Ok(result?),
        })
    }

    fn rename(&self, from: &str, to: &str) -> io::Result<()> {
        let renamed = self.about(to, || Ok(fs::renameat(&self.root, from, &self.root, to)?));
        self.files.close_where(|open, _| open == from || open == to);
        renamed
    }

    fn create_dir(&self, name: &str) -> io::Result<()> {
        self.about(name, || {
            match fs::mkdirat(&self.root, name, Mode::RWXU) {
                Ok(()) => self.give_to_owner(name),
                // SSHFS reports a directory that exists with a vaguer error than `EEXIST`.
                Err(error) => match self.open_dir(name) {
                    Ok(_) => {}
                    Err(Errno::NOENT) => return Err(error.into()),
                    Err(in_the_way) => return Err(in_the_way.into()),
                },
            }
            Ok(())
        })
    }

    fn remove_dir(&self, name: &str) -> io::Result<()> {
        self.about(name, || Ok(fs::unlinkat(&self.root, name, AtFlags::REMOVEDIR)?))
    }

    fn sync_dir(&self, name: &str) -> io::Result<()> {
        self.about(name, || match fs::fsync(self.open_dir(name)?) {
            // Network filesystems change directories synchronously, and some refuse the call.
            Err(Errno::INVAL | Errno::NOSYS) => Ok(()),
            result => Ok(result?),
        })
    }

    fn list(&self, name: &str, limit: usize) -> io::Result<Vec<String>> {
        self.about(name, || {
            let entries = fs::Dir::new(self.open_dir(name)?)?;
            let names = entries.map(|entry| Ok(entry?.file_name().to_string_lossy().into_owned()));
            let names = names.filter(|name| !matches!(name.as_deref(), Ok("." | "..")));
            let mut names = names.take(limit).collect::<io::Result<Vec<String>>>()?;
            names.sort();
            Ok(names)
        })
    }

    fn space(&self) -> io::Result<Space> {
        let stat = self.about(".", || Ok(fs::fstatvfs(&self.root)?))?;
        Ok(Space::of(&stat, self.beneath.filesystem()))
    }

    fn mount_depth(&self) -> io::Result<u8> {
        Ok(self.beneath.mount_depth())
    }

    fn device_number(&self) -> Option<u64> {
        self.beneath.device_number()
    }

    fn device(&self) -> Option<String> {
        self.beneath.device()
    }

    fn lock(&self) -> io::Result<Lock> {
        let on_directory = self.about(".", || try_lock(&self.root))?;
        if on_directory == Lock::Busy || self.locked_file.get().is_some() || self.magic == FUSE_MAGIC {
            return Ok(on_directory);
        }
        let on_file = self.about(LOCKED_FILE, || self.lock_file())?;
        Ok(if on_file == Lock::Busy { Lock::Busy } else { on_directory })
    }

    fn make_private(&self) {
        let _ = fs::fchmod(&self.root, Mode::RWXU);
    }

    fn close_files(&self) {
        self.files.close_where(|_, handle| handle.is_idle());
    }
}
