//! The only I/O in pbfs: a [`Directory`] of named files on a [`Host`], behind a queue.
//!
//! Nothing written is durable until [`Directory::sync`] returns, and no name is until
//! [`Directory::sync_dir`] does. An overwrite may tear between sectors, but not within one.

mod beneath;
mod bucket;
mod buffer;
mod clock;
mod delay;
mod glance;
mod handles;
pub(crate) mod heap;
mod local;
mod nowait;
mod objects;
mod pending;
mod progress;
mod queue;
mod remedy;
mod shelf;
#[cfg(any(test, fuzzing))]
pub(crate) mod sim;
mod spin;
mod timed;
mod traffic;
pub(crate) mod two_copies;

use std::io;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::Duration;

pub(crate) use bucket::{Address, is_bucket};
pub(crate) use buffer::Buffer;
pub(crate) use glance::Glance;
pub(crate) use local::LocalHost;
pub(crate) use objects::{Objects, Pulse};
pub(crate) use pending::Pending;
pub(crate) use progress::Wakings;
pub(crate) use queue::{Disk, Queue};
pub(crate) use shelf::{CALL_BYTES, Shelf, Sink, Upload, draft_name};
pub(crate) use spin::spin_until;
pub(crate) use timed::Io;
pub(crate) use traffic::{FlowCounts, Occupancy, Traffic, TrafficCounts};

/// The unit of checksums, and the alignment of rows, journal records and index pages.
pub(crate) const BLOCK_BYTES: usize = 4096;

/// The most that [`Directory::read_at_once`] reads past the page cache.
pub(crate) const AT_ONCE_BYTES: usize = 32 << 10;

/// Where this file exists, it is locked together with its directory.
pub(crate) const LOCKED_FILE: &str = "reserve";

/// Where a bucket has its part of the metadata's backup.
pub(crate) const BACKUP_DIR: &str = "backup";

/// The same for all spellings of one disk's place, and a prefix of that of any place inside it.
pub(crate) fn real_path(path: &Path) -> Option<PathBuf> {
    if is_bucket(path) {
        Some(Address::parse(path).ok()?.identity().into())
    } else {
        path.canonicalize().ok()
    }
}

/// The machine that a pool runs on.
pub(crate) trait Host: Send + Sync {
    /// Opens the directory now at `path`. The handle stays with that directory whatever happens
    /// to the path, so that nothing is ever written into a bare mount point.
    fn attach(&self, path: &Path) -> io::Result<Arc<dyn Directory>>;

    /// What can be seen of the directory at `path` with no I/O, if that will show a change.
    fn glance(&self, _path: &Path) -> Option<Glance> {
        None
    }

    fn wakings(&self) -> &Wakings;

    fn random(&self) -> u64;

    /// How long this process has been running. It stands still while the process is stopped or frozen,
    /// and does not follow the wall clock.
    fn now(&self) -> Duration;

    fn sleep(&self, time: Duration) {
        std::thread::sleep(time);
    }

    /// Whether work may run on other threads. A simulation says no, so that a seed replays.
    fn has_threads(&self) -> bool;

    /// Shows a simulation each text that is encrypted, after what is only authenticated with it.
    #[cfg(any(test, fuzzing))]
    fn note_encryption(&self, _key: &[u8; 32], _nonce: u64, _text: [&[u8]; 2]) {}
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub(crate) enum Caching {
    Cached,
    /// Has the neighbouring blocks fetched too, which costs a disk little more.
    Nearby,
    /// Past the page cache, where the filesystem allows it. Wants whole blocks in a [`Buffer`].
    Direct,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Lock {
    Acquired,
    /// Another handle, in this process or another, holds it.
    Busy,
    Unsupported,
}

#[derive(Clone, Copy, Debug, Default)]
pub(crate) struct Space {
    pub total_bytes: u64,
    pub free_bytes: u64,
    /// How many more files it can take, if it counts them.
    pub free_inodes: Option<u64>,
    /// Equal for directories that draw on the same space.
    pub filesystem: u64,
}

impl Space {
    fn of(figures: &rustix::fs::StatVfs, filesystem: u64) -> Space {
        Space {
            total_bytes: figures.f_blocks.saturating_mul(figures.f_frsize),
            free_bytes: figures.f_bavail.saturating_mul(figures.f_frsize),
            free_inodes: (figures.f_files > 0).then_some(figures.f_favail),
            filesystem,
        }
    }
}

/// One disk's directory. Names are relative to it, with `/` between parts, and `.` is itself.
///
/// An error names its file and a remedy. Decide by its kind: it has no errno.
///
/// The syncs track their callers so that the simulator can leave out each in turn.
pub(crate) trait Directory: Send + Sync {
    /// Fills `into`, and returns less only at the end of the file.
    fn read(&self, name: &str, offset_bytes: u64, into: &mut [u8], caching: Caching) -> io::Result<usize>;

    /// Fills `into` if that needs no call that could hang, and says whether it did.
    fn read_at_once(&self, _name: &str, _offset_bytes: u64, _into: &mut [u8], _caching: Caching) -> bool {
        false
    }

    /// Writes `parts` one after another into a file that exists.
    fn write(&self, name: &str, offset_bytes: u64, parts: &[&[u8]], caching: Caching) -> io::Result<()>;

    /// Makes an empty file that only the owner can reach, unless the file exists.
    fn create(&self, name: &str) -> io::Result<()>;

    fn len(&self, name: &str) -> io::Result<u64>;

    /// The space that a file takes, which is less than its length if it has holes or is compressed.
    fn allocated_bytes(&self, name: &str) -> io::Result<u64> {
        self.len(name)
    }

    fn set_len(&self, name: &str, len_bytes: u64) -> io::Result<()>;

    /// Grows a file with real space behind it, or fails with `Unsupported`. Some filesystems only pretend.
    fn allocate(&self, name: &str, len_bytes: u64) -> io::Result<()>;

    #[track_caller]
    fn sync(&self, name: &str) -> io::Result<()>;

    /// Succeeds if the file is already gone.
    fn remove(&self, name: &str) -> io::Result<()>;

    fn rename(&self, from: &str, to: &str) -> io::Result<()>;

    /// Succeeds if the directory already exists. Does not make its parent.
    fn create_dir(&self, name: &str) -> io::Result<()>;

    fn remove_dir(&self, name: &str) -> io::Result<()>;

    #[track_caller]
    fn sync_dir(&self, name: &str) -> io::Result<()>;

    /// The sorted names in a directory, or `limit` of them if there are more.
    fn list(&self, name: &str, limit: usize) -> io::Result<Vec<String>>;

    fn space(&self) -> io::Result<Space>;

    /// How far the directory is from being a disk of its own. A path's number rises when a mount on it or
    /// above it goes away. It is zero for the root of a mounted filesystem or subvolume, and any other
    /// mount's root has a lower one than any directory that is none. Labels record it.
    fn mount_depth(&self) -> io::Result<u8>;

    /// The number of the block device that its filesystem is on. Must not wait for that device.
    fn device_number(&self) -> Option<u64> {
        None
    }

    /// The name of the device beneath any partition or volume, where that is known.
    fn device(&self) -> Option<String> {
        None
    }

    /// Its shards, if they are objects on a server.
    fn objects(&self) -> Option<&dyn Objects> {
        None
    }

    /// Fails if it lacks something that a new disk needs.
    fn check_fit(&self) -> io::Result<()> {
        Ok(())
    }

    /// Fails if another machine has labelled it since this handle did. It stands in for a lock where there is none.
    fn check_tenure(&self) -> io::Result<()> {
        Ok(())
    }

    /// Takes the directory for this handle until it is dropped.
    fn lock(&self) -> io::Result<Lock>;

    /// Shuts other users out of the directory, where its filesystem has permissions.
    fn make_private(&self);

    /// Closes idle files, so that one deleted or replaced behind our back is noticed.
    fn close_files(&self);
}
