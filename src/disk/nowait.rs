//! Small reads on the caller's own thread, made so that a hung disk cannot keep it.
//!
//! Handing a read to the disk's thread and back takes longer than a solid-state disk does. These are
//! only a short cut: after any failure, the caller goes through the disk's queue.

use std::fs::File;
use std::io::{self, IoSliceMut};
use std::os::fd::AsRawFd;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};
use std::time::{Duration, Instant};

use io_uring::types::{Fd, SubmitArgs, Timespec};
use io_uring::{IoUring, opcode};
use parking_lot::Mutex;
use rustix::io::ReadWriteFlags;

use super::queue::SPIN;
use super::{AT_ONCE_BYTES, Buffer};

const MOST_RINGS: usize = 32;
/// Longer than a hard disk's seek.
const PATIENCE: Duration = Duration::from_millis(100);

/// Rings are never dropped, so the kernel can finish a read into one that nobody waits for any more.
static RINGS: Mutex<Vec<&'static mut Ring>> = Mutex::new(Vec::new());
static RINGS_TRIED: AtomicUsize = AtomicUsize::new(0);

struct Ring {
    uring: IoUring,
    buffer: Buffer,
    /// The kernel owns the buffer until the read's completion is taken.
    is_reading: bool,
}

impl Ring {
    fn take_idle() -> Option<&'static mut Ring> {
        let mut rings = RINGS.lock();
        let idle = rings.iter_mut().rposition(|ring| !ring.is_reading || ring.completion().is_some());
        if let Some(at) = idle {
            return Some(rings.remove(at));
        }
        drop(rings);
        // Where `io_uring` is forbidden, this also ends the attempts.
        RINGS_TRIED.fetch_update(Relaxed, Relaxed, |tried| (tried < MOST_RINGS).then_some(tried + 1)).ok()?;
        let ring =
            Ring { uring: IoUring::new(1).ok()?, buffer: Buffer::new(AT_ONCE_BYTES), is_reading: false };
        Some(Box::leak(Box::new(ring)))
    }

    fn completion(&mut self) -> Option<i32> {
        let result = self.uring.completion().next()?.result();
        self.is_reading = false;
        Some(result)
    }

    fn read(&mut self, file: &File, offset_bytes: u64, len: usize) -> Option<&[u8]> {
        let read = opcode::Read::new(Fd(file.as_raw_fd()), self.buffer[..len].as_mut_ptr(), len as u32);
        // SAFETY: the buffer is never freed, and not touched again until the completion is taken. If
        // the submission fails, none ever comes, and the ring stays out of use.
        unsafe { self.uring.submission().push(&read.offset(offset_bytes).build()) }.ok()?;
        self.is_reading = true;
        self.uring.submit().ok().filter(|submitted| *submitted == 1)?;
        let began = Instant::now();
        loop {
            if let Some(result) = self.completion() {
                return (result == len as i32).then(|| &self.buffer[..len]);
            }
            if began.elapsed() < SPIN {
                std::thread::yield_now();
            } else {
                let left = Timespec::from(PATIENCE.checked_sub(began.elapsed())?);
                self.uring.submitter().submit_with_args(1, &SubmitArgs::new().timespec(&left)).ok()?;
            }
        }
    }
}

/// Fills `into` from a file that was opened with `O_DIRECT`, and says whether it did.
pub(super) fn read_direct(file: &File, offset_bytes: u64, into: &mut [u8]) -> bool {
    let Some(ring) = (into.len() <= AT_ONCE_BYTES).then(Ring::take_idle).flatten() else { return false };
    let was_read =
        ring.read(file, offset_bytes, into.len()).map(|bytes| into.copy_from_slice(bytes)).is_some();
    RINGS.lock().push(ring);
    was_read
}

/// Fills `into` if the kernel's cache has all of it, and says whether it did.
pub(super) fn read_cached(file: &File, offset_bytes: u64, into: &mut [u8]) -> bool {
    let len = into.len();
    may_read_without_io(file, offset_bytes, len)
        && rustix::io::preadv2(file, &mut [IoSliceMut::new(into)], offset_bytes, ReadWriteFlags::NOWAIT)
            == Ok(len)
}

/// On a miss, `RWF_NOWAIT` in newer kernels starts the read, which waits if the device's queue is
/// full. Those kernels all have `cachestat`.
fn may_read_without_io(file: &File, offset_bytes: u64, len: usize) -> bool {
    const SYS_CACHESTAT: libc::c_long = 451;
    let (range, mut pages) = ([offset_bytes, len as u64], [0u64; 5]);
    // SAFETY: the call reads a `cachestat_range` of two `u64`s, and writes a `cachestat` of five.
    match unsafe { libc::syscall(SYS_CACHESTAT, file.as_raw_fd(), range.as_ptr(), pages.as_mut_ptr(), 0) } {
        0 => pages[0] > 0,
        _ => io::Error::last_os_error().raw_os_error() == Some(libc::ENOSYS),
    }
}

#[cfg(test)]
mod tests {
    use std::io::Write;
    use std::os::fd::OwnedFd;

    use super::*;

    #[test]
    fn read_that_never_ends_is_given_up_and_its_late_bytes_reach_nobody() {
        if IoUring::new(1).is_err() {
            return println!("skipped: io_uring is not allowed here");
        }
        let (reader, mut writer) = io::pipe().unwrap();
        let mut into = [0; 4];
        assert!(!read_direct(&File::from(OwnedFd::from(reader)), 0, &mut into));
        let mut file = tempfile::tempfile().unwrap();
        file.write_all(b"on time").unwrap();
        writer.write_all(b"late").unwrap();
        for _ in 0..3 {
            assert!(read_direct(&file, 3, &mut into));
            assert_eq!(&into, b"time");
        }
        assert!(!read_direct(&file, 4, &mut into), "a short read is no success");
    }
}
