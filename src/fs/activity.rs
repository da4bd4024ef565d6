//! Counting what applications read and change, so that background work can give way.

use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

#[derive(Clone, Default)]
pub(crate) struct Activity(Arc<AtomicU64>);

impl Activity {
    pub(super) fn note(&self) {
        self.0.fetch_add(1, Relaxed);
    }

    /// A number that differs once an application has read or written.
    pub(crate) fn count(&self) -> u64 {
        self.0.load(Relaxed)
    }
}
