//! Copying owners, modes, times and extended attributes, and keeping count of those that the target refuses.
//!
//! Such a refusal usually holds for every file, so it is reported once for each kind and cause.

use std::fmt::Display;
use std::os::fd::OwnedFd;
use std::os::unix::fs::{fchown, lchown};
use std::path::Path;

use rustix::fs::{self, AtFlags, CWD, Mode, Timespec, Timestamps, XattrFlags};
use serde::{Deserialize, Serialize};

use super::Copying;
use super::folder::Folder;
use super::placing::Name;
use crate::fs::{Attr, Time};

#[derive(Clone, Debug, Serialize, Deserialize)]
pub(crate) struct Loss {
    pub what: String,
    pub cause: String,
    pub files: u64,
    /// The path in the pool of the first of them.
    pub first: String,
}

#[derive(Clone, Copy)]
enum Made<'a> {
    Folder(&'a OwnedFd),
    Staged(&'a Path),
}

impl Copying<'_> {
    pub(super) fn copy_folder_attributes(&mut self, folder: &Folder) {
        self.copy_attributes(&folder.attr, Made::Folder(&folder.fd), &format!("{}/", folder.path));
    }

    pub(super) fn copy_leaf_attributes(&mut self, name: &Name, staged: &Path) {
        self.copy_attributes(&name.attr, Made::Staged(staged), &name.path());
    }

    fn copy_attributes(&mut self, attr: &Attr, copy: Made, path: &str) {
        let owned = match copy {
            Made::Folder(fd) => fchown(fd, Some(attr.uid), Some(attr.gid)),
            Made::Staged(staged) => lchown(staged, Some(attr.uid), Some(attr.gid)),
        };
        let owned = owned.inspect_err(|error| self.note_loss("owners", path, error)).is_ok();
        if let Some(cause) = self.copy_xattrs(attr, copy) {
            self.note_loss("extended attributes or ACLs", path, &cause);
        }
        // Under another owner, setuid would give that one's rights away.
        let mode = Mode::from_raw_mode(attr.mode & if owned { 0o7777 } else { 0o1777 });
        let moded = match copy {
            Made::Folder(fd) => fs::fchmod(fd, mode),
            Made::Staged(_) if attr.mode & libc::S_IFMT == libc::S_IFLNK => Ok(()),
            Made::Staged(staged) => fs::chmod(staged, mode),
        };
        moded.unwrap_or_else(|errno| self.note_loss("modes", path, &errno));
        let time = |time: Time| Timespec { tv_sec: time.seconds, tv_nsec: time.nanos.into() };
        let times = Timestamps { last_access: time(attr.atime), last_modification: time(attr.mtime) };
        let timed = match copy {
            Made::Folder(fd) => fs::futimens(fd, &times),
            Made::Staged(staged) => fs::utimensat(CWD, staged, &times, AtFlags::SYMLINK_NOFOLLOW),
        };
        timed.unwrap_or_else(|errno| self.note_loss("times", path, &errno));
    }

    /// Copies all that it can, and returns the cause of the first failure.
    fn copy_xattrs(&self, attr: &Attr, copy: Made) -> Option<String> {
        let (source, unread) = (&self.source.fs, || "they cannot be read from the pool".to_owned());
        let Ok(names) = source.listxattr(attr.inode) else { return Some(unread()) };
        let copy_one = |name: &[u8]| {
            let value = source.getxattr(attr.inode, name).map_err(|_| unread())?;
            let set = match copy {
                Made::Folder(fd) => fs::fsetxattr(fd, name, &value, XattrFlags::empty()),
                Made::Staged(staged) => fs::lsetxattr(staged, name, &value, XattrFlags::empty()),
            };
            set.map_err(|errno| errno.to_string())
        };
        let names = names.split(|byte| *byte == 0).filter(|name| !name.is_empty());
        names.map(copy_one).fold(Ok(()), Result::and).err()
    }

    pub(super) fn note_loss(&mut self, what: &str, path: &str, cause: &impl Display) {
        let (losses, cause) = (&mut self.report.lost_attributes, cause.to_string());
        match losses.iter_mut().find(|loss| loss.what == what && loss.cause == cause) {
            Some(loss) => loss.files += 1,
            None => losses.push(Loss { what: what.into(), cause, files: 1, first: path.into() }),
        }
    }
}
