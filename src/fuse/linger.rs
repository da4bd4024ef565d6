//! Staying awake for a moment after a reply, because the same application is likely to ask again.
//!
//! Waking a core that has gone to sleep costs more than most requests do. One thread at a time
//! lingers, and it gives way to any other that can run.

use std::os::fd::OwnedFd;
use std::sync::OnceLock;
use std::time::{Duration, Instant};

use parking_lot::Mutex;
use rustix::event::{PollFd, PollFlags, Timespec, poll};

const LINGER: Duration = Duration::from_micros(50);

#[derive(Default)]
pub(super) struct Linger {
    connection: OnceLock<Mutex<OwnedFd>>,
}

/// Lingers when it is dropped.
pub(super) struct Afterwards<'a>(&'a Linger);

impl Linger {
    pub fn watch(&self, connection: OwnedFd) {
        let _ = self.connection.set(Mutex::new(connection));
    }

    pub fn afterwards(&self) -> Afterwards<'_> {
        Afterwards(self)
    }
}

impl Drop for Afterwards<'_> {
    fn drop(&mut self) {
        let Some(connection) = self.0.connection.get().and_then(Mutex::try_lock) else { return };
        let began = Instant::now();
        let is_idle =
            || poll(&mut [PollFd::new(&*connection, PollFlags::IN)], Some(&Timespec::default())) == Ok(0);
        while began.elapsed() < LINGER && is_idle() {
            std::thread::yield_now();
        }
    }
}
