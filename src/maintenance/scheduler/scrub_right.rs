//! The right to scrub, which one caller has at a time, and which the owner can take away.

use parking_lot::{Condvar, Mutex};

use crate::error::{Error, Result};

#[derive(Clone, Copy, Default, PartialEq)]
enum Stage {
    #[default]
    Idle,
    Reading,
    /// Asked to stop, and yet to record its place.
    Stopping,
    /// Everything is read. What is left is a rebuild like any other.
    Repairing,
}

#[derive(Default)]
pub(super) struct ScrubRight {
    stage: Mutex<Stage>,
    changed: Condvar,
}

pub(super) struct Scrubbing<'a>(&'a ScrubRight);

impl ScrubRight {
    pub fn take(&self) -> Result<Scrubbing<'_>> {
        let mut stage = self.stage.lock();
        if *stage != Stage::Idle {
            return Err(Error::Unavailable(
                "a scrub is running; `pbfs status` shows it, and `pbfs scrub --stop` stops it".into(),
            ));
        }
        *stage = Stage::Reading;
        Ok(Scrubbing(self))
    }

    /// Says whether a scrub was running, and returns once that has recorded its place.
    pub fn revoke(&self) -> Result<bool> {
        let mut stage = self.stage.lock();
        match *stage {
            Stage::Idle => Ok(false),
            Stage::Repairing => Err(Error::Unavailable(
                "the scrub has read everything and is restoring redundancy, which is not stopped; \
                 `pbfs status` shows it"
                    .into(),
            )),
            Stage::Reading | Stage::Stopping => {
                *stage = Stage::Stopping;
                self.changed.wait_while(&mut stage, |stage| *stage == Stage::Stopping);
                Ok(true)
            }
        }
    }
}

impl Scrubbing<'_> {
    pub fn is_revoked(&self) -> bool {
        *self.0.stage.lock() == Stage::Stopping
    }

    pub fn make_irrevocable(&self) -> Result<()> {
        let mut stage = self.0.stage.lock();
        if *stage == Stage::Stopping {
            return Err(Error::Stopped);
        }
        *stage = Stage::Repairing;
        Ok(())
    }
}

impl Drop for Scrubbing<'_> {
    fn drop(&mut self) {
        *self.0.stage.lock() = Stage::Idle;
        self.0.changed.notify_all();
    }
}
