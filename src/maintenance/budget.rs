//! Memory shared among the segments that are being mended at once.
//!
//! A segment waits until all its rows fit. Reading them in slices instead would multiply the seeks.

use parking_lot::{Condvar, Mutex};

pub(super) struct Budget {
    total_bytes: usize,
    free_bytes: Mutex<usize>,
    freed: Condvar,
}

pub(super) struct Lease<'a> {
    budget: &'a Budget,
    bytes: usize,
}

impl Budget {
    pub(super) fn new(total_bytes: usize) -> Budget {
        Budget { total_bytes, free_bytes: Mutex::new(total_bytes), freed: Condvar::new() }
    }

    pub(super) fn lease(&self, bytes: usize) -> Lease<'_> {
        let mut lease = Lease { budget: self, bytes: 0 };
        lease.resize(bytes);
        lease
    }
}

impl Lease<'_> {
    /// Returns what it got, which is less only if the whole budget is. It holds nothing while it
    /// waits, so that leases cannot wait for each other.
    pub(super) fn resize(&mut self, bytes: usize) -> usize {
        let mut free_bytes = self.budget.free_bytes.lock();
        *free_bytes += self.bytes;
        self.budget.freed.notify_all();
        self.bytes = bytes.min(self.budget.total_bytes);
        self.budget.freed.wait_while(&mut free_bytes, |free_bytes| *free_bytes < self.bytes);
        *free_bytes -= self.bytes;
        self.bytes
    }
}

impl Drop for Lease<'_> {
    fn drop(&mut self) {
        self.resize(0);
    }
}
