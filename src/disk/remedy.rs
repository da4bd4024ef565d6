//! Putting an error from a disk into words: the file, what the system said, and what to do about it.

use std::io;
use std::path::Path;

/// Keeps the error's kind, which is all that callers decide by. Only an errno is explained.
pub(super) fn explain(file: &Path, error: io::Error) -> io::Error {
    let Some(errno) = error.raw_os_error() else { return error };
    io::Error::new(error.kind(), format!("{}: {error}; {}", file.display(), remedy(errno)))
}

fn remedy(errno: i32) -> &'static str {
    use libc::*;
    match errno {
        EACCES => {
            "run pbfs as the user who owns the disks, or correct the owner and the mode with `chown` and `chmod`"
        }
        EPERM => {
            "take off any immutable or append-only flag with `chattr`, or have the file server or the security \
             policy allow it"
        }
        EROFS => "see in `dmesg` whether errors made its filesystem read-only, and mount that for writing",
        ENOSPC => "free space or inodes on its filesystem: `df` and `df -i` show which is short",
        EDQUOT => "raise the quota, or delete other files that count against it",
        ENOENT => {
            "check the path and that its disk is mounted; `pbfs-repair` makes a pool's lost files again"
        }
        ENOTDIR | EISDIR | ELOOP | EEXIST | ENOTEMPTY => {
            "check the path, and move away any file, directory or link that pbfs did not put there"
        }
        ENAMETOOLONG => "give the disk a shorter path",
        EIO | ENODATA | EILSEQ | EREMOTEIO | EBADE => {
            "look at `dmesg` and the disk's cable, and replace the disk if it goes on"
        }
        ENXIO | ENODEV | ENOMEDIUM | ESHUTDOWN => "connect the device, and mount its filesystem again",
        EUCLEAN | EBADMSG => "its filesystem is damaged: unmount that and run `fsck`, or replace the disk",
        ESTALE | ENOTCONN | ECONNABORTED | ECONNREFUSED | ECONNRESET | EHOSTDOWN | EHOSTUNREACH
        | ENETDOWN | ENETRESET | ENETUNREACH | ENOLINK | ECOMM | EPIPE | EPROTO | ETIMEDOUT => {
            "restore the connection to whatever serves its filesystem, and mount that again"
        }
        ENOKEY | EKEYEXPIRED | EKEYREJECTED | EKEYREVOKED => {
            "unlock its filesystem, or renew the credentials for its server"
        }
        EMFILE | ENFILE => "raise the limit on open files (`ulimit -n`, `LimitNOFILE=` or `fs.file-max`)",
        ENOMEM | ENOBUFS => "free some memory, or mount with a lower `-o memory=`",
        EBUSY | ETXTBSY | EAGAIN | EDEADLK | ENOLCK | EINTR => {
            "stop any other program that is using it, and try again"
        }
        EFBIG | EOVERFLOW => {
            "raise the limit on a file's size (`ulimit -f`), or use a filesystem for large files"
        }
        EINVAL | EOPNOTSUPP | ENOSYS | EXDEV | EMLINK => {
            "its filesystem cannot do what pbfs needs: use one such as ext4 or XFS"
        }
        _ => "look at `dmesg`, and check the disk and its filesystem",
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn every_errno_keeps_its_kind_and_gets_the_file_the_cause_and_a_remedy() {
        for errno in 1..=libc::EHWPOISON {
            let bare = io::Error::from_raw_os_error(errno);
            let explained = explain(Path::new("/disk/label.0"), io::Error::from_raw_os_error(errno));
            assert_eq!(explained.kind(), bare.kind());
            assert_eq!(crate::error::is_full(&explained), [libc::ENOSPC, libc::EDQUOT].contains(&errno));
            let text = explained.to_string();
            assert!(text.strip_prefix(&format!("/disk/label.0: {bare}; ")).unwrap().len() > 20, "{text}");
            assert_eq!(explain(Path::new("/disk"), explained).to_string(), text);
        }
    }
}
