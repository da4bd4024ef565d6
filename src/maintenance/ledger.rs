//! The account of what rebuilds and scrubs have done, kept until a command reports it.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::atomic::{AtomicU64, Ordering::SeqCst};
use std::time::Duration;

use parking_lot::Mutex;
use serde::{Deserialize, Serialize};

use crate::error::{Error, Result};
use crate::store::Traffic;

const MOST_NAMED_FILES: usize = 100_000;

/// What a scrub could not read of one disk.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub(crate) struct Unread {
    pub path: String,
    /// In shards of which nothing could be read. They are written again like any that are damaged.
    pub unreadable_bytes: u64,
    /// In shards that were not checked, because the disk was away.
    pub skipped_bytes: u64,
}

impl std::fmt::Display for Unread {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        let parts = [
            (self.unreadable_bytes, "could not be read"),
            (self.skipped_bytes, "were not checked, as the disk was away"),
        ];
        let parts: Vec<_> = parts
            .iter()
            .filter(|(bytes, _)| *bytes > 0)
            .map(|(bytes, what)| format!("{bytes} bytes {what}"))
            .collect();
        write!(f, "{}: {}", self.path, parts.join(", and "))
    }
}

#[derive(Default)]
pub(super) struct Tally {
    pub traffic: Traffic,
    pub rebuilt_bytes: u64,
    pub conventional_bytes: u64,
    pub short_bytes: u64,
    pub metadata_bytes: u64,
    pub blocks_repaired: u64,
    pub seconds: f64,
    pub damaged_files: BTreeSet<String>,
    /// By slot.
    pub unread: BTreeMap<usize, Unread>,
}

impl Tally {
    pub fn name_damaged(&mut self, paths: impl Iterator<Item = String>) {
        self.damaged_files.extend(paths.take(MOST_NAMED_FILES.saturating_sub(self.damaged_files.len())));
    }

    pub fn add(&mut self, other: Tally) {
        self.traffic.add(&other.traffic);
        self.rebuilt_bytes += other.rebuilt_bytes;
        self.conventional_bytes += other.conventional_bytes;
        self.short_bytes += other.short_bytes;
        self.blocks_repaired += other.blocks_repaired;
        self.name_damaged(other.damaged_files.into_iter());
    }
}

#[derive(Default)]
pub(super) struct Ledger {
    tally: Mutex<Tally>,
    mended: AtomicU64,
    last_failure: Mutex<Option<Error>>,
}

impl Ledger {
    /// Reads or changes what rebuilds have done since a command last reported it.
    pub fn with_tally<T>(&self, change: impl FnOnce(&mut Tally) -> T) -> T {
        change(&mut self.tally.lock())
    }

    pub fn note_mended(&self) {
        self.mended.fetch_add(1, SeqCst);
    }

    /// Rises whenever a segment's repair ends, well or not.
    pub fn mended(&self) -> u64 {
        self.mended.load(SeqCst)
    }

    pub fn note_rebuild(&self, took: Duration, outcome: &Result<()>) {
        self.tally.lock().seconds += took.as_secs_f64();
        *self.last_failure.lock() = outcome.clone().err();
    }

    /// Why the last rebuild failed, if it did.
    pub fn last_failure(&self) -> Option<Error> {
        self.last_failure.lock().clone()
    }
}
