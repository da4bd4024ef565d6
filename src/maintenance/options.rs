//! How a pool is to be opened and run.

use std::path::PathBuf;
use std::sync::Arc;
use std::time::Duration;

use super::snapshots::Schedule;
use crate::crypto::Passphrase;
use crate::disk::{Host, LocalHost};
use crate::pool::{Access, Event, Events, Settings};

#[derive(Clone)]
pub(crate) struct Options {
    pub disks: Vec<PathBuf>,
    pub spares: Vec<PathBuf>,
    /// How long a disk must be gone before a spare takes its place. `None` is never.
    pub spare_after: Option<Duration>,
    pub access: Access,
    /// A bound on the daemon's memory. Without one, segments have the size that the pool asks for.
    pub memory_bytes: Option<u64>,
    /// How long a disk may complete nothing before it has failed.
    pub timeout: Duration,
    /// Whether to watch the disks, rebuild and compact without being asked.
    pub automatic: bool,
    /// The snapshots to take, if it is `automatic`.
    pub schedule: Schedule,
    /// Must not block.
    pub events: Arc<dyn Fn(&Event) + Send + Sync>,
    pub host: Arc<dyn Host>,
    /// With one, a new pool is encrypted, and an existing one must be.
    pub passphrase: Option<Passphrase>,
}

impl Options {
    pub(crate) fn new(disks: Vec<PathBuf>) -> Options {
        Options {
            disks,
            spares: Vec::new(),
            spare_after: Some(Duration::from_secs(300)),
            access: Access::ReadWrite,
            memory_bytes: None,
            timeout: Duration::from_secs(20),
            automatic: false,
            schedule: Schedule::default(),
            events: Arc::new(|_| {}),
            host: Arc::new(LocalHost),
            passphrase: None,
        }
    }

    pub(super) fn settings(&self) -> Settings {
        let Options { disks, spares, spare_after, access, timeout, events, host, passphrase, .. } =
            self.clone();
        Settings { host, disks, spares, spare_after, access, timeout, events: Events(events), passphrase }
    }
}
