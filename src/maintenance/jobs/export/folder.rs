//! A directory of the target, and what was in it before this run.
//!
//! It is held open, so that a path of any length can be copied and no symbolic link is followed.

use std::collections::HashSet;
use std::io;
use std::os::fd::OwnedFd;

use rustix::fs::{self, AtFlags, Dir, FileType, Mode, OFlags, Stat};
use rustix::io::Errno;

use crate::fs::Attr;
use crate::maintenance::printable::printable;
use crate::wire::crc64;

pub(super) const AS_DIRECTORY: OFlags = OFlags::DIRECTORY.union(OFlags::CLOEXEC);

pub(super) struct Folder {
    pub fd: OwnedFd,
    /// Of the directory in the pool.
    pub attr: Attr,
    /// As reports show it. The root's is empty.
    pub path: String,
    /// Checksums of the names that were here. Only these may be replaced: where the target ignores case, a
    /// name that merely exists can be another file's.
    earlier: HashSet<u64>,
}

/// Calls `each` with every name in a directory.
fn list(dir: &OwnedFd, mut each: impl FnMut(&[u8])) -> io::Result<()> {
    for entry in Dir::read_from(dir)? {
        let entry = entry?;
        match entry.file_name().to_bytes() {
            b"." | b".." => {}
            name => each(name),
        }
    }
    Ok(())
}

impl Folder {
    /// `reserved` is a name in it that is not to be replaced.
    pub fn new(fd: OwnedFd, attr: Attr, path: String, reserved: &[u8]) -> io::Result<Folder> {
        let mut earlier = HashSet::new();
        list(&fd, |name| earlier.extend((name != reserved).then(|| crc64(name))))?;
        Ok(Folder { fd, attr, path, earlier })
    }

    pub fn path_of(&self, name: &[u8]) -> String {
        format!("{}/{}", self.path, printable(name))
    }

    pub fn had(&self, name: &[u8]) -> bool {
        self.earlier.contains(&crc64(name))
    }

    /// What an earlier run left under this name.
    pub fn earlier(&self, name: &[u8]) -> Option<Stat> {
        self.had(name).then(|| fs::statat(&self.fd, name, AtFlags::SYMLINK_NOFOLLOW).ok())?
    }

    /// Fails if a name is taken by anything but an earlier run's copy.
    pub fn check_free(&self, name: &[u8]) -> io::Result<()> {
        match fs::statat(&self.fd, name, AtFlags::SYMLINK_NOFOLLOW) {
            Ok(_) if !self.had(name) => Err(Errno::EXIST.into()),
            Ok(_) | Err(Errno::NOENT) => Ok(()),
            Err(errno) => Err(errno.into()),
        }
    }

    /// Makes a directory in this one, or opens an earlier run's. It stays private until it is filled.
    pub fn open_or_make(&self, name: &[u8]) -> io::Result<OwnedFd> {
        match self.earlier(name).map(|found| FileType::from_raw_mode(found.st_mode)) {
            // Where this is refused it may not be needed.
            Some(FileType::Directory) => _ = fs::chmodat(&self.fd, name, Mode::RWXU, AtFlags::empty()),
            earlier => {
                earlier.map_or(Ok(()), |_| fs::unlinkat(&self.fd, name, AtFlags::empty()))?;
                fs::mkdirat(&self.fd, name, Mode::RWXU)?;
            }
        }
        Ok(fs::openat(&self.fd, name, AS_DIRECTORY | OFlags::NOFOLLOW, Mode::empty())?)
    }
}
