//! How a pool is to be opened.

use std::path::PathBuf;
use std::sync::Arc;
use std::time::Duration;

use super::Events;
use crate::crypto::Passphrase;
use crate::disk::Host;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Access {
    ReadWrite,
    /// Changes nothing on any disk.
    ReadOnly,
    /// Read-only, and makes do with whatever is there, even if it may be out of date.
    Salvage,
}

#[derive(Clone)]
pub(crate) struct Settings {
    pub host: Arc<dyn Host>,
    pub disks: Vec<PathBuf>,
    pub spares: Vec<PathBuf>,
    /// How long a disk must be gone before a spare takes its place. `None` is never.
    pub spare_after: Option<Duration>,
    pub access: Access,
    /// How long a disk may complete nothing before it has failed.
    pub timeout: Duration,
    pub events: Events,
    /// With one, a new pool is encrypted, and an existing one must be.
    pub passphrase: Option<Passphrase>,
}
