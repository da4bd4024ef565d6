//! Measuring how much applications use the pool, so that background work can give way.

use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::time::{Duration, Instant};

/// What a byte costs a hard disk. Its caller may not wait for that, since writes are buffered and reads fetched ahead.
const NANOS_PER_BYTE: u64 = 5;

#[derive(Clone, Default)]
pub(crate) struct Activity(Arc<Counts>);

#[derive(Default)]
struct Counts {
    calls: AtomicU64,
    ended: AtomicU64,
    busy_nanos: AtomicU64,
}

/// A call that is under way.
pub(super) struct Busy<'a>(&'a Counts, Instant);

impl Activity {
    pub(super) fn begin(&self, data_bytes: usize) -> Busy<'_> {
        self.0.calls.fetch_add(1, Relaxed);
        self.0.busy_nanos.fetch_add(data_bytes as u64 * NANOS_PER_BYTE, Relaxed);
        Busy(&self.0, Instant::now())
    }

    /// A number that differs once an application has read or written.
    pub(crate) fn count(&self) -> u64 {
        self.0.calls.load(Relaxed) + self.0.ended.load(Relaxed)
    }

    /// Whether a call is under way. It may be waiting for a disk, with nothing to show for seconds.
    pub(crate) fn has_caller(&self) -> bool {
        self.0.ended.load(Relaxed) != self.0.calls.load(Relaxed)
    }

    /// The time that all calls so far have taken, of their callers and of the disks.
    pub(crate) fn busy(&self) -> Duration {
        Duration::from_nanos(self.0.busy_nanos.load(Relaxed))
    }
}

impl Busy<'_> {
    pub fn began(&self) -> Instant {
        self.1
    }
}

impl Drop for Busy<'_> {
    fn drop(&mut self) {
        self.0.ended.fetch_add(1, Relaxed);
        self.0.busy_nanos.fetch_add(self.1.elapsed().as_nanos() as u64, Relaxed);
    }
}
