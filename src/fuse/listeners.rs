//! Keeping a few serving threads warm and awake, and the rest out of the way until they are needed.
//!
//! The kernel gives each request to the thread that has waited longest, whose stack and buffer are
//! the coldest. So after a reply a thread steps aside if enough others are listening. Otherwise it
//! stays awake for a moment, because waking a core costs more than most requests do.
//!
//! The kernel wakes a listener for each request even then. So a run of short requests, each after the other, is served
//! by one thread **alone**. Another keeps watch, and ends that once a request has to wait.

use std::os::fd::OwnedFd;
use std::sync::OnceLock;
use std::time::{Duration, Instant};

use parking_lot::{Condvar, Mutex, MutexGuard};
use rustix::event::{PollFd, PollFlags, Timespec, poll};

use crate::disk::spin_until;

const MOST_LISTENING: u16 = 3;
/// A thread comes back by itself after this, so that it learns of an unmount.
const STEP_ASIDE_FOR: Duration = Duration::from_millis(100);
const STAY_AWAKE_FOR: Duration = Duration::from_micros(50);
const ALONE_FROM_REQUESTS: u32 = 16;
/// Also the longest that a request in a run may take.
const WATCH_EVERY: Duration = Duration::from_millis(1);
/// A longer read or write leaves work for after its reply, or comes with others.
const SHORT_BYTES: usize = 32 << 10;

pub(super) struct Listeners {
    state: Mutex<State>,
    needed: Condvar,
    connection: OnceLock<OwnedFd>,
    /// Held by the one thread that is staying awake.
    awake: Mutex<()>,
}

#[derive(Default)]
struct State {
    /// The threads that are neither at work nor aside.
    listening: u16,
    working: u16,
    /// How many short requests have come one after the other, with no pause.
    run: u32,
    is_watched: bool,
}

impl State {
    fn is_alone(&self) -> bool {
        self.run >= ALONE_FROM_REQUESTS
    }
}

/// Steps aside or stays awake when it is dropped, which must be after the reply.
pub(super) struct Afterwards<'a>(&'a Listeners);

impl Listeners {
    pub fn new(threads: u16) -> Listeners {
        let state = Mutex::new(State { listening: threads, ..State::default() });
        Listeners { state, needed: Condvar::new(), connection: OnceLock::new(), awake: Mutex::default() }
    }

    pub fn watch(&self, connection: OwnedFd) {
        let _ = self.connection.set(connection);
    }

    /// Runs work that may block, and sees to it that some other thread listens meanwhile, or soon.
    pub fn work<T>(&self, work: impl FnOnce() -> T) -> T {
        let (mut state, began) = (self.state.lock(), Instant::now());
        (state.listening, state.working) = (state.listening - 1, state.working + 1);
        if state.working > 1 {
            self.end_run(&mut state);
        }
        if state.listening == 0 && !(state.is_alone() && state.is_watched) {
            self.needed.notify_one();
        }
        let result = MutexGuard::unlocked(&mut state, work);
        (state.listening, state.working) = (state.listening + 1, state.working - 1);
        match began.elapsed() < WATCH_EVERY {
            true => state.run = state.run.saturating_add(1),
            false => self.end_run(&mut state),
        }
        result
    }

    pub fn afterwards(&self) -> Afterwards<'_> {
        Afterwards(self)
    }

    /// The same for a read or a write.
    pub fn after_moving(&self, bytes: usize) -> Afterwards<'_> {
        if bytes > SHORT_BYTES {
            self.end_run(&mut self.state.lock());
        }
        self.afterwards()
    }

    fn end_run(&self, state: &mut State) {
        if state.is_alone() {
            self.needed.notify_one();
        }
        state.run = 0;
    }

    fn has_request(&self) -> bool {
        let ready = |fd| poll(&mut [PollFd::new(fd, PollFlags::IN)], Some(&Timespec::default())) != Ok(0);
        self.connection.get().is_none_or(ready)
    }

    /// Says whether it did.
    fn step_aside(&self) -> bool {
        let mut state = self.state.lock();
        if state.listening <= if state.is_alone() { 1 } else { MOST_LISTENING } {
            return false;
        }
        state.listening -= 1;
        if state.is_alone() && !state.is_watched {
            self.keep_watch(&mut state);
        } else {
            self.needed.wait_for(&mut state, STEP_ASIDE_FOR);
        }
        state.listening += 1;
        true
    }

    /// Returns when the run has ended.
    fn keep_watch(&self, state: &mut MutexGuard<State>) {
        state.is_watched = true;
        while state.is_alone() {
            let before = state.run;
            self.needed.wait_for(state, WATCH_EVERY);
            if state.run == before || state.listening == 0 && self.has_request() {
                state.run = 0;
            }
        }
        state.is_watched = false;
    }

    fn stay_awake(&self) {
        if let Some(_awake) = self.awake.try_lock()
            && !spin_until(STAY_AWAKE_FOR, || self.has_request())
        {
            self.end_run(&mut self.state.lock());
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

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn request_that_blocks_the_thread_that_is_alone_brings_another_back() {
        let listeners = Listeners::new(2);
        listeners.state.lock().run = ALONE_FROM_REQUESTS;
        std::thread::scope(|scope| {
            let other = scope.spawn(|| listeners.step_aside());
            while !listeners.state.lock().is_watched && !other.is_finished() {
                std::thread::yield_now();
            }
            listeners.work(|| other.join().unwrap());
        });
        let state = listeners.state.lock();
        assert!(state.listening == 2 && !state.is_alone() && !state.is_watched);
    }
}
