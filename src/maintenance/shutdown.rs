//! Telling long work that the pool is closing.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::SeqCst};

use crate::error::{Error, Result};

#[derive(Clone, Default)]
pub(super) struct Shutdown(Arc<AtomicBool>);

impl Shutdown {
    pub fn begin(&self) {
        self.0.store(true, SeqCst);
    }

    /// Long work calls this between steps.
    pub fn proceed(&self) -> Result<()> {
        if self.0.load(SeqCst) { Err(Error::Stopped) } else { Ok(()) }
    }
}
