//! Keeping a few serving threads warm and awake, and the rest out of the way until they are needed.
//!
//! The kernel gives each request to the thread that has waited longest, whose stack and buffer are
//! the coldest. So after a reply a thread steps aside if enough others are listening. Otherwise it
//! stays awake for a moment, because waking a core costs more than most requests do.

use std::os::fd::OwnedFd;
use std::sync::OnceLock;
use std::time::{Duration, Instant};

use parking_lot::{Condvar, Mutex};
use rustix::event::{PollFd, PollFlags, Timespec, poll};

const MOST_LISTENING: u16 = 3;
/// A thread comes back by itself after this, so that it learns of an unmount.
const STEP_ASIDE_FOR: Duration = Duration::from_millis(100);
const STAY_AWAKE_FOR: Duration = Duration::from_micros(50);

pub(super) struct Listeners {
    /// The threads that are neither at work nor aside.
    listening: Mutex<u16>,
    needed: Condvar,
    /// Locked by the one thread that is staying awake.
    connection: OnceLock<Mutex<OwnedFd>>,
}

/// Steps aside or stays awake when it is dropped, which must be after the reply.
pub(super) struct Afterwards<'a>(&'a Listeners);

impl Listeners {
    pub fn new(threads: u16) -> Listeners {
        Listeners { listening: Mutex::new(threads), needed: Condvar::new(), connection: OnceLock::new() }
    }

    pub fn watch(&self, connection: OwnedFd) {
        let _ = self.connection.set(Mutex::new(connection));
    }

    /// Runs work that may block, and sees to it that some other thread listens meanwhile.
    pub fn work<T>(&self, work: impl FnOnce() -> T) -> T {
        let mut listening = self.listening.lock();
        *listening -= 1;
        if *listening == 0 {
            self.needed.notify_one();
        }
        drop(listening);
        let result = work();
        *self.listening.lock() += 1;
        result
    }

    pub fn afterwards(&self) -> Afterwards<'_> {
        Afterwards(self)
    }

    /// Says whether it did.
    fn step_aside(&self) -> bool {
        let mut listening = self.listening.lock();
        let is_spare = *listening > MOST_LISTENING;
        if is_spare {
            *listening -= 1;
            self.needed.wait_for(&mut listening, STEP_ASIDE_FOR);
            *listening += 1;
        }
        is_spare
    }

    fn stay_awake(&self) {
        let Some(connection) = self.connection.get().and_then(Mutex::try_lock) else { return };
        let (began, at_once) = (Instant::now(), Timespec::default());
        let is_idle = || poll(&mut [PollFd::new(&*connection, PollFlags::IN)], Some(&at_once)) == Ok(0);
        while began.elapsed() < STAY_AWAKE_FOR && is_idle() {
            std::thread::yield_now();
        }
    }
}

impl Drop for Afterwards<'_> {
    fn drop(&mut self) {
        if !self.0.step_aside() {
            self.0.stay_awake();
        }
    }
}
