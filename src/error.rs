//! The one error type of every layer, and the errno that each case means to an application.

use std::io;
use std::path::{Path, PathBuf};

pub(crate) type Result<T, E = Error> = std::result::Result<T, E>;

#[derive(Clone, Debug, thiserror::Error)]
pub(crate) enum Error {
    /// An ordinary refusal by the filesystem, such as `ENOENT`.
    #[error("{}", io::Error::from_raw_os_error(*.0))]
    Errno(i32),
    /// A wrong call. Nothing was changed.
    #[error("{0}")]
    Usage(String),
    #[error("{}: another process is using this disk; unmount its pool first", .0.display())]
    Locked(PathBuf),
    #[error("{}: {cause}", path.display())]
    Disk { path: PathBuf, cause: String },
    #[error("{}: no space left on this disk; delete files or make room on it", .0.display())]
    Full(PathBuf),
    /// Too few disks are present, or they cannot be believed.
    #[error("{0}")]
    Unavailable(String),
    /// No intact copy of something is left.
    #[error("{0}")]
    Damaged(String),
    #[error("{0}")]
    ReadOnly(String),
    #[error("stopped before the end, because the pool is closing; run the command again to resume")]
    Stopped,
}

impl Error {
    pub(crate) fn disk(path: &Path, cause: &io::Error) -> Error {
        if is_full(cause) {
            return Error::Full(path.to_owned());
        }
        Error::Disk { path: path.to_owned(), cause: cause.to_string() }
    }

    pub(crate) fn errno(&self) -> i32 {
        match self {
            Error::Errno(errno) => *errno,
            Error::Usage(_) => libc::EINVAL,
            Error::Locked(_) => libc::EBUSY,
            Error::Full(_) => libc::ENOSPC,
            Error::ReadOnly(_) => libc::EROFS,
            Error::Disk { .. } | Error::Unavailable(_) | Error::Damaged(_) | Error::Stopped => libc::EIO,
        }
    }
}

/// Whether a write failed for lack of space, which says nothing about the disk's health.
pub(crate) fn is_full(error: &io::Error) -> bool {
    matches!(error.raw_os_error(), Some(libc::ENOSPC | libc::EDQUOT))
}
