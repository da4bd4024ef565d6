//! Letting go of what the program that started this one handed down: descriptors, and ways with signals.
//!
//! A daemon outlives its caller. A pipe that it kept would never end, and a lock would never be free.

use std::os::fd::{FromRawFd, OwnedFd, RawFd};

/// Closes them when it is dropped.
pub(super) struct Descriptors(#[expect(dead_code, reason = "held only to be closed")] Vec<OwnedFd>);

/// Takes the open descriptors that came through `exec`, other than the standard three.
pub(super) fn descriptors() -> Descriptors {
    // SAFETY: each is open, and nothing else owns it. It is marked here, so a later call passes it over.
    Descriptors(keep_from_children().into_iter().map(|fd| unsafe { OwnedFd::from_raw_fd(fd) }).collect())
}

/// Marks those descriptors to be closed on `exec`, as all that pbfs opens are, and returns them.
pub(super) fn keep_from_children() -> Vec<RawFd> {
    let open = std::fs::read_dir("/proc/self/fd").into_iter().flatten().flatten();
    let numbers = open.filter_map(|entry| entry.file_name().to_str()?.parse().ok());
    // SAFETY: these calls take no pointers, and only fail if the number is not open.
    let mark = |&fd: &RawFd| unsafe {
        libc::fcntl(fd, libc::F_GETFD) == 0 && libc::fcntl(fd, libc::F_SETFD, libc::FD_CLOEXEC) == 0
    };
    numbers.filter(|fd| *fd > libc::STDERR_FILENO).filter(mark).collect()
}

/// With `SIGTERM` blocked the daemon could not be stopped, and with `SIGCHLD` ignored it could not learn how
/// `fusermount3` or an alert ended. Call it before any thread starts, since threads inherit the mask.
pub(super) fn reset_signals() {
    // SAFETY: the set is initialised before it is read, and no handler is installed.
    unsafe {
        let mut none = std::mem::zeroed();
        libc::sigemptyset(&mut none);
        libc::pthread_sigmask(libc::SIG_SETMASK, &none, std::ptr::null_mut());
        libc::signal(libc::SIGCHLD, libc::SIG_DFL);
    }
}
