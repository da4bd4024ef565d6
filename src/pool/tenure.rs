//! Making sure that no other machine has taken a pool with buckets.
//!
//! One that does changes the labels of all but r disks, and then waits out the lease. So whoever finds r + 1 of them unchanged
//! may go on for that long. Only a writer looks, so an idle pool makes no request.

use std::sync::Arc;
use std::time::{Duration, SystemTime};

use parking_lot::Mutex;

use super::Pool;

const LEASE: Duration = Duration::from_secs(5);
/// With room for clocks that run at different rates.
pub(super) const LEASE_IS_OVER_AFTER: Duration = Duration::from_secs(6);

pub(super) struct Tenure {
    pool: Arc<Pool>,
    /// When the last look began. It is by the wall clock, which goes on while the machine is suspended.
    checked_at: Mutex<Option<SystemTime>>,
}

impl Tenure {
    pub fn new(pool: Arc<Pool>) -> Tenure {
        Tenure { pool, checked_at: Mutex::default() }
    }

    /// Fails each bucket that is no longer this machine's, unless the lease is still running and will do.
    pub fn check(&self, lease_will_do: bool) {
        let is_running = |at: SystemTime| at.elapsed().is_ok_and(|age| age < LEASE);
        if !self.pool.has_buckets() || lease_will_do && self.checked_at.lock().is_some_and(is_running) {
            return;
        }
        let (began, mut wanted) = (SystemTime::now(), usize::from(self.pool.membership().tolerance) + 1);
        let buckets = self.pool.buckets().into_iter();
        let mut pending: Vec<_> =
            buckets.map(|bucket| (bucket.read(|io| io.check_tenure()), bucket)).collect();
        // A bucket that is slow is waited for only if the others are too few.
        while wanted > 0 && !pending.is_empty() {
            let next = match pending.iter().position(|(look, _)| look.done_within(Duration::from_micros(200)))
            {
                None if pending.len() > wanted
                    && began.elapsed().is_ok_and(|age| age < self.pool.timeout) =>
                {
                    continue;
                }
                next => next.unwrap_or(0),
            };
            let (look, bucket) = pending.swap_remove(next);
            wanted -= usize::from(bucket.written_patiently(look).is_ok());
        }
        *self.checked_at.lock() = Some(began).filter(|_| self.pool.check_quorum().is_ok());
    }
}
