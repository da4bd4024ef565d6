//! Refusing a replacement that is too small. Only the layers above know what a slot holds, so they are asked.

use std::time::Duration;

use super::Pool;
use super::probe::Probe;
use crate::disk::Space;
use crate::error::{Error, Result};

/// Asking may take a look at every segment, so a directory that was refused is left alone for this long.
const ASK_AGAIN_AFTER: Duration = Duration::from_secs(600);

/// Given a slot and the room on its replacement, fails if the slot's shards would not fit.
type Judge = Box<dyn Fn(usize, u64) -> Result<()> + Send>;

#[derive(Default)]
pub(super) struct Fit(Option<Judge>);

impl Fit {
    pub(super) fn check(&self, slot: usize, probe: &Probe) -> Result<()> {
        self.0.as_ref().map_or(Ok(()), |judge| judge(slot, probe.space.free_bytes))
    }
}

/// Why a directory was not adopted.
pub(super) struct Refusal {
    pub cause: String,
    space: Space,
    at: Duration,
}

impl Refusal {
    pub(super) fn new(cause: &Error, space: Space, now: Duration) -> Refusal {
        Refusal { cause: cause.to_string(), space, at: now }
    }

    /// Whether the same filesystem is still there, at the same size.
    pub(super) fn is_about(&self, probe: &Probe) -> bool {
        (self.space.filesystem, self.space.total_bytes) == (probe.space.filesystem, probe.space.total_bytes)
    }

    pub(super) fn is_fresh(&self, now: Duration) -> bool {
        now < self.at + ASK_AGAIN_AFTER
    }
}

impl Pool {
    pub(crate) fn judge_replacements_with(&self, judge: Judge) {
        self.watcher.lock().fit = Fit(Some(judge));
    }
}

/// A size as messages show it.
pub(crate) fn size(bytes: u64) -> String {
    indicatif::BinaryBytes(bytes).to_string()
}
