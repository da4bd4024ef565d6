//! What the pool's owner should hear of. The names are part of the command line's promises.

use std::path::{Path, PathBuf};
use std::sync::Arc;

use log::Level;

/// The name that `on_event` is given, and the level at which it is logged.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Kind(&'static str, Level);

impl Kind {
    pub(crate) const DISK_MISSING: Kind = Kind("disk_missing", Level::Warn);
    pub(crate) const DISK_FAILED: Kind = Kind("disk_failed", Level::Warn);
    pub(crate) const DISK_SLOW: Kind = Kind("disk_slow", Level::Warn);
    pub(crate) const DISK_ERRORS: Kind = Kind("disk_errors", Level::Warn);
    pub(crate) const DISK_RETURNED: Kind = Kind("disk_returned", Level::Info);
    pub(crate) const DISK_ADOPTED: Kind = Kind("disk_adopted", Level::Info);
    pub(crate) const SPARE_MISSING: Kind = Kind("spare_missing", Level::Warn);
    pub(crate) const SPARE_UNUSABLE: Kind = Kind("spare_unusable", Level::Warn);
    pub(crate) const SPARE_READY: Kind = Kind("spare_ready", Level::Info);
    pub(crate) const REBUILD_STARTED: Kind = Kind("rebuild_started", Level::Info);
    pub(crate) const REBUILD_FINISHED: Kind = Kind("rebuild_finished", Level::Info);
    pub(crate) const REBUILD_FAILED: Kind = Kind("rebuild_failed", Level::Warn);
    pub(crate) const SCRUB_FINISHED: Kind = Kind("scrub_finished", Level::Info);
    pub(crate) const SNAPSHOT_FAILED: Kind = Kind("snapshot_failed", Level::Warn);
    pub(crate) const DATA_LOST: Kind = Kind("data_lost", Level::Warn);
    pub(crate) const POOL_READ_ONLY: Kind = Kind("pool_read_only", Level::Warn);
    pub(crate) const POOL_FAILED: Kind = Kind("pool_failed", Level::Warn);
}

#[derive(Clone, Debug)]
pub(crate) struct Event {
    pub kind: &'static str,
    pub disk: Option<PathBuf>,
    pub message: String,
}

#[derive(Clone)]
pub(crate) struct Events(pub Arc<dyn Fn(&Event) + Send + Sync>);

impl Events {
    pub(crate) fn of_pool(&self, kind: Kind, message: impl Into<String>) {
        self.emit(kind, None, message.into());
    }

    pub(crate) fn of_disk(&self, kind: Kind, disk: &Path, what: &str) {
        self.emit(kind, Some(disk.to_owned()), format!("{}: {what}", disk.display()));
    }

    fn emit(&self, Kind(kind, level): Kind, disk: Option<PathBuf>, message: String) {
        log::log!(level, "{message}");
        (self.0)(&Event { kind, disk, message });
    }
}
