//! Small reads on the caller's own thread, made so that a hung disk cannot keep it.
//!
//! Handing a read to the disk's thread and back takes longer than a solid-state disk does. These are
//! only a short cut: after any failure, the caller goes through the disk's queue.
//!
//! The caller never starts I/O itself. Even a direct read that is asked not to wait does wait for room
//! in the device's queue, and for its file's map of blocks. So one of the kernel's workers starts it,
//! and only the completion comes straight back.

use std::io::{self, IoSliceMut};
use std::mem::ManuallyDrop;
use std::os::fd::{AsFd, AsRawFd, BorrowedFd};
use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};
use std::time::{Duration, Instant};

use io_uring::types::{Fd, SubmitArgs, Timespec};
use io_uring::{IoUring, opcode, squeue};
use parking_lot::Mutex;
use rustix::io::ReadWriteFlags;

use super::pending::SPIN;
use super::{AT_ONCE_BYTES, BLOCK_BYTES, Buffer, spin_until};

/// Enough for every serving thread, after each has left one with a hung disk.
const MOST_RINGS: usize = 64;
/// Longer than a hard disk's seek.
const PATIENCE: Duration = Duration::from_millis(100);

const QUICK: Duration = Duration::from_millis(1);
const READERS_STAY_FOR: Duration = Duration::from_millis(100);

/// The idle rings. None is ever dropped, so the kernel can finish a read that nobody waits for any more.
static RINGS: Mutex<Vec<&'static mut Ring>> = Mutex::new(Vec::new());
static RINGS_TRIED: AtomicUsize = AtomicUsize::new(0);

struct Ring {
    uring: IoUring,
    /// The kernel owns it from a read's start until its completion is taken.
    buffer: Buffer,
}

impl Ring {
    fn take_idle() -> Option<&'static mut Ring> {
        if let Some(ring) = RINGS.lock().pop() {
            return Some(ring);
        }
        // Where `io_uring` is forbidden, this also ends the attempts.
        RINGS_TRIED.fetch_update(Relaxed, Relaxed, |tried| (tried < MOST_RINGS).then_some(tried + 1)).ok()?;
        let uring = IoUring::new(1).ok()?;
        // A thread would get one worker, and its reads of other disks would queue behind one that is stuck.
        uring.submitter().register_iowq_max_workers(&mut [MOST_RINGS as u32, 0]).ok()?;
        Some(Box::leak(Box::new(Ring { uring, buffer: Buffer::new(AT_ONCE_BYTES) })))
    }

    /// Gives the ring back only if the read has begun. Otherwise it stays out of use.
    fn start(
        &'static mut self,
        file: BorrowedFd,
        offset_bytes: u64,
        len: usize,
    ) -> Option<&'static mut Ring> {
        let read = opcode::Read::new(Fd(file.as_raw_fd()), self.buffer[..len].as_mut_ptr(), len as u32);
        let read = read.offset(offset_bytes).build().flags(squeue::Flags::ASYNC);
        // SAFETY: the buffer is never freed, and not touched again until the completion is taken.
        unsafe { self.uring.submission().push(&read) }.ok()?;
        self.uring.submit().is_ok_and(|submitted| submitted == 1).then_some(self)
    }

    fn completion(&mut self) -> Option<i32> {
        Some(self.uring.completion().next()?.result())
    }

    fn wait_briefly(&mut self) -> Option<i32> {
        let began = Instant::now();
        spin_until(SPIN, || !self.uring.completion().is_empty());
        loop {
            if let Some(result) = self.completion() {
                return Some(result);
            }
            let left = Timespec::from(PATIENCE.checked_sub(began.elapsed())?);
            self.uring.submitter().submit_with_args(1, &SubmitArgs::new().timespec(&left)).ok()?;
        }
    }
}

/// The short cut to one disk.
#[derive(Default)]
pub(super) struct ShortCut {
    /// Shared with each read that was given up and has not ended. While there is one, no other is begun.
    overdue: Arc<()>,
    lately: Mutex<Lately>,
}

#[derive(Default)]
struct Lately {
    ended_at: Option<Instant>,
    /// A bit for each of the last direct reads, set if it was too quick for a seek.
    were_quick: u32,
}

impl ShortCut {
    /// Whether small reads are being made of a disk that has no arm to move.
    pub(super) fn has_quick_readers(&self) -> bool {
        let lately = self.lately.lock();
        lately.were_quick.count_ones() >= u32::BITS / 8
            && lately.ended_at.is_some_and(|at| at.elapsed() < READERS_STAY_FOR)
    }

    /// Fills `into`, and says whether it did. `direct` says whether the file was opened with `O_DIRECT`.
    pub(super) fn read<F: AsFd + Send + Sync + 'static>(
        &self,
        file: Arc<F>,
        direct: bool,
        offset_bytes: u64,
        into: &mut [u8],
    ) -> bool {
        let was_read = match direct {
            true => self.read_direct(&file, offset_bytes, into).is_some(),
            false => read_cached(file.as_fd(), offset_bytes, into),
        };
        // If the file was deleted meanwhile, closing it frees its blocks.
        if let Some(last) = Arc::into_inner(file) {
            elsewhere(move || drop(last));
        }
        was_read
    }

    fn read_direct<F: AsFd + Send + Sync + 'static>(
        &self,
        file: &Arc<F>,
        offset_bytes: u64,
        into: &mut [u8],
    ) -> Option<()> {
        let len = into.len();
        if len > AT_ONCE_BYTES || Arc::strong_count(&self.overdue) > 1 {
            return None;
        }
        let began = Instant::now();
        let ring = Ring::take_idle()?.start(file.as_fd(), offset_bytes, len)?;
        let Some(result) = ring.wait_briefly() else {
            // The worker may not have looked the descriptor up yet, so its number must stay this file's.
            let kept = ManuallyDrop::new((file.clone(), self.overdue.clone()));
            elsewhere(move || {
                while ring.completion().is_none() {
                    if ring.uring.submit_and_wait(1).is_err() {
                        std::thread::sleep(PATIENCE);
                    }
                }
                RINGS.lock().push(ring);
                drop(ManuallyDrop::into_inner(kept));
            });
            return None;
        };
        let copied = (result == len as i32).then(|| into.copy_from_slice(&ring.buffer[..len]));
        RINGS.lock().push(ring);
        let (now, mut lately) = (Instant::now(), self.lately.lock());
        *lately = Lately {
            ended_at: Some(now),
            were_quick: lately.were_quick << 1 | u32::from(now - began < QUICK),
        };
        copied
    }
}

/// Leaves to a thread of its own what may wait for a disk. If none can be had, `work` is dropped.
fn elsewhere(work: impl FnOnce() + Send + 'static) {
    let _ = std::thread::Builder::new().name("pbfs-overdue".into()).spawn(work);
}

/// Fills `into` if the kernel's cache has all of it, and says whether it did.
fn read_cached(file: BorrowedFd, offset_bytes: u64, into: &mut [u8]) -> bool {
    let len = into.len();
    // Within one block, and so within one page.
    offset_bytes as usize % BLOCK_BYTES + len <= BLOCK_BYTES
        && may_read_without_io(file, offset_bytes, len)
        && rustix::io::preadv2(file, &mut [IoSliceMut::new(into)], offset_bytes, ReadWriteFlags::NOWAIT)
            == Ok(len)
}

/// On a miss, `RWF_NOWAIT` in newer kernels starts the read, which waits if the device's queue is
/// full. Those kernels all have `cachestat`.
fn may_read_without_io(file: BorrowedFd, offset_bytes: u64, len: usize) -> bool {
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

    use super::*;

    #[test]
    fn read_that_never_ends_is_given_up_and_its_late_bytes_reach_nobody() {
        if Ring::take_idle().is_none() {
            return println!("skipped: io_uring is not allowed here");
        }
        let (hung, working) = (ShortCut::default(), ShortCut::default());
        let (reader, mut writer) = io::pipe().unwrap();
        let (file, mut into) = (Arc::new(tempfile::tempfile().unwrap()), [0; 4]);
        (&*file).write_all(b"on time").unwrap();
        // On a busy machine any read can be overdue.
        let reads = |disk: &ShortCut, offset_bytes, into: &mut [u8]| {
            (0..1000).any(|_| {
                let was_read = disk.read(file.clone(), true, offset_bytes, into);
                std::thread::sleep(if was_read { Duration::ZERO } else { PATIENCE });
                was_read
            })
        };

        assert!(!hung.read(Arc::new(reader), true, 0, &mut into));
        assert!(!hung.read(file.clone(), true, 3, &mut into), "a disk with an overdue read is left alone");
        assert!(reads(&working, 0, &mut into) && &into == b"on t");
        writer.write_all(b"late").unwrap();
        for _ in 0..3 {
            assert!(reads(&hung, 3, &mut into) && &into == b"time");
        }
        assert!(!working.read(file.clone(), true, 4, &mut into), "a short read is no success");
    }
}
