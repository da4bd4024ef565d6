//! The looks at one path, each on a thread that may hang, and how deep each must go.
//!
//! A look may read from the disk. So while nothing else uses that, a glance stands in for it, until one shows a change.

use std::io;
use std::path::Path;
use std::time::Duration;

use super::Pool;
use super::probe::Probe;
use crate::disk::{Glance, Host, Lock, Pending, Queue, Space};

#[expect(clippy::large_enum_variant, reason = "there is one for each path")]
pub(super) enum Sighting {
    /// It is as the last look found it, with this much room. That does not say which filesystem it is.
    Unchanged(Space),
    Looked(io::Result<(Probe, Lock)>),
}

pub(super) struct Vigil {
    pub queue: Queue,
    pending: Option<Pending<(Sighting, Option<Glance>)>>,
    /// From just before the last look.
    glance: Option<Glance>,
}

impl Vigil {
    pub fn new(pool: &Pool) -> Vigil {
        Vigil { queue: pool.new_queue(), pending: None, glance: None }
    }

    pub fn is_idle(&self) -> bool {
        self.pending.is_none()
    }

    pub fn is_done(&self) -> bool {
        self.pending.as_ref().is_none_or(Pending::is_done)
    }

    /// Waits for at most `limit`.
    pub fn is_done_within(&self, limit: Duration) -> bool {
        self.pending.as_ref().is_none_or(|look| look.done_within(limit))
    }

    /// Has the next look be a real one.
    pub fn doubt(&mut self) {
        self.glance = None;
    }

    /// Starts `look`, unless a glance shows no change.
    pub fn begin(
        &mut self,
        pool: &Pool,
        path: &Path,
        look: impl FnOnce(&dyn Host, &Path) -> io::Result<(Probe, Lock)> + Send + 'static,
    ) {
        let (host, path, before) = (pool.host.clone(), path.to_owned(), self.glance.take());
        self.pending = Some(self.queue.submit(move || {
            Ok(match host.glance(&path) {
                Some(now) if before.as_ref().is_some_and(|before| now.is_like(before)) => {
                    (Sighting::Unchanged(now.space), before)
                }
                now => {
                    let seen = look(&*host, &path);
                    let glance = now.filter(|_| seen.is_ok());
                    (Sighting::Looked(seen), glance)
                }
            })
        }));
    }

    /// Waits for the look, until the timeout.
    pub fn finish(&mut self) -> Option<Sighting> {
        let sighting;
        (sighting, self.glance) =
            self.pending.take()?.wait().unwrap_or_else(|error| (Sighting::Looked(Err(error)), None));
        Some(sighting)
    }
}
