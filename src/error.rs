//! The one error type of every layer, and the errno that each case means to an application.

use std::fmt::Display;
use std::io;
use std::ops::Deref;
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
    #[error("{}", at(path, cause))]
    Disk { path: PathBuf, cause: String },
    #[error("{0}")]
    Full(FullDisk),
    /// Too few disks are present, or they cannot be believed.
    #[error("{0}")]
    Unavailable(String),
    /// No intact copy of something is left.
    #[error("{0}")]
    Damaged(String),
    #[error("{0}")]
    ReadOnly(String),
    #[error(
        "the pool is encrypted, and no passphrase was given; run this on a terminal, or name a file that holds it with \
         --key-file, with -o key_file= or with key_file in the pool file"
    )]
    NoPassphrase,
    #[error("{0}")]
    WrongPassphrase(String),
    #[error("stopped before the end, because the pool is closing; run the command again to resume")]
    Stopped,
    /// The work is to begin again. Whoever allowed that sees to it, so this reaches no user.
    #[error("the metadata's lock was let go for a read")]
    Restart,
}

/// The path of a disk that lacks space, inodes or quota, and which of them.
#[derive(Clone, Debug, thiserror::Error)]
#[error("{}", at(path, cause))]
pub(crate) struct FullDisk {
    path: PathBuf,
    cause: String,
}

impl Deref for FullDisk {
    type Target = Path;

    fn deref(&self) -> &Path {
        &self.path
    }
}

impl Error {
    pub(crate) fn full(path: &Path, cause: &dyn Display) -> Error {
        Error::Full(FullDisk { path: path.to_owned(), cause: cause.to_string() })
    }

    pub(crate) fn disk(path: &Path, cause: &io::Error) -> Error {
        if is_full(cause) {
            return Error::full(path, cause);
        }
        Error::Disk { path: path.to_owned(), cause: cause.to_string() }
    }

    pub(crate) fn errno(&self) -> i32 {
        match self {
            Error::Errno(errno) => *errno,
            Error::Usage(_) => libc::EINVAL,
            Error::Locked(_) => libc::EBUSY,
            Error::NoPassphrase | Error::WrongPassphrase(_) => libc::ENOKEY,
            Error::Full(_) => libc::ENOSPC,
            Error::ReadOnly(_) => libc::EROFS,
            Error::Disk { .. }
            | Error::Unavailable(_)
            | Error::Damaged(_)
            | Error::Stopped
            | Error::Restart => libc::EIO,
        }
    }
}

/// A cause with the path that it is about, unless it names that path or a file below it.
pub(crate) fn at(path: &Path, cause: &dyn Display) -> String {
    let (path, cause) = (path.display().to_string(), cause.to_string());
    let is_named = path.is_empty()
        || cause.split(": ").any(|part| {
            part.strip_prefix(&path).is_some_and(|rest| rest.is_empty() || rest.starts_with('/'))
        });
    if is_named { cause } else { format!("{path}: {cause}") }
}

/// Whether a write failed for lack of space, which says nothing about the disk's health.
pub(crate) fn is_full(error: &io::Error) -> bool {
    matches!(error.kind(), io::ErrorKind::StorageFull | io::ErrorKind::QuotaExceeded)
}
