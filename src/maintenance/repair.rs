//! The repair that the owner asks for, and the account of what it took.

use std::collections::BTreeSet;
use std::path::Path;

use serde::{Deserialize, Serialize};

use super::{PoolState, Reads, Volume};
use crate::error::Result;
use crate::pool::{DiskId, Initiative};
use crate::store::Traffic;

const MOST_NAMED_FILES: usize = 100_000;

#[derive(Clone, Debug, Serialize, Deserialize)]
pub(crate) struct Helper {
    pub path: String,
    pub bytes_read: u64,
}

#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub(crate) struct RepairReport {
    pub bytes_rebuilt: u64,
    pub bytes_read: u64,
    pub conventional_bytes: u64,
    pub seconds: f64,
    pub helpers: Vec<Helper>,
    pub damaged_files: Vec<String>,
    /// The part of `bytes_read` that was for segments sealed before they were full.
    pub short_segment_bytes_read: u64,
    /// Read to check and copy the metadata. Not part of `bytes_read`.
    pub metadata_bytes: u64,
    /// How many separate stretches were read.
    pub reads: u64,
    pub healthy: bool,
    pub problem: Option<String>,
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
    pub unread: std::collections::BTreeMap<usize, super::scrub::Unread>,
}

impl Tally {
    pub(super) fn name_damaged(&mut self, paths: impl Iterator<Item = String>) {
        self.damaged_files.extend(paths.take(MOST_NAMED_FILES.saturating_sub(self.damaged_files.len())));
    }

    pub(super) fn add(&mut self, other: Tally) {
        self.traffic.add(&other.traffic);
        self.rebuilt_bytes += other.rebuilt_bytes;
        self.conventional_bytes += other.conventional_bytes;
        self.short_bytes += other.short_bytes;
        self.blocks_repaired += other.blocks_repaired;
        self.name_damaged(other.damaged_files.into_iter());
    }
}

impl Volume {
    /// Restores full redundancy as far as the disks allow, and reports what it took. The figures
    /// include any rebuild that the daemon began by itself and that no command has reported yet.
    pub(crate) fn repair(
        &self,
        reads: Reads,
        dir: Option<&Path>,
        instead_of: Option<&Path>,
    ) -> Result<RepairReport> {
        let watched = self.disks.watcher.watch(Initiative::Requested);
        match dir {
            Some(dir) if instead_of.is_none() && self.disks.commands.has_moved_to(dir) => {
                self.disks.commands.bring_online(dir)?
            }
            Some(dir) => self
                .disks
                .commands
                .replace(dir, instead_of.map(|old| self.dispensable_slot(old)).transpose()?)?,
            None => drop(watched.inspect_err(|error| log::debug!("{error}"))),
        }
        let _ = self.disks.commands.use_spares().inspect_err(|error| log::debug!("{error}"));
        let searched = self.look_for_gaps();
        let outcome = self.restore_fully(reads).and(searched).and_then(|()| {
            self.do_without_absent_disks(reads)?;
            self.tidy()
        });
        let (status, tally) = (self.fresh_status(), std::mem::take(&mut *self.tally.lock()));
        let read_from = |disk: DiskId| tally.traffic.bytes_by_disk.get(&disk).copied();
        let rows = self.pool.disks().into_iter().filter_map(|(path, disk)| Some((path, read_from(disk)?)));
        let mut helpers: Vec<_> = rows
            .map(|(path, bytes_read)| Helper { path: path.to_string_lossy().into(), bytes_read })
            .collect();
        let from_former = tally.traffic.bytes() - helpers.iter().map(|helper| helper.bytes_read).sum::<u64>();
        if from_former > 0 {
            let path = instead_of.map_or("a former disk".into(), |path| path.to_string_lossy().into_owned());
            helpers.push(Helper { path, bytes_read: from_former });
        }
        Ok(RepairReport {
            bytes_rebuilt: tally.rebuilt_bytes,
            bytes_read: tally.traffic.bytes(),
            conventional_bytes: tally.conventional_bytes,
            seconds: tally.seconds,
            helpers,
            damaged_files: tally.damaged_files.into_iter().collect(),
            short_segment_bytes_read: tally.short_bytes,
            metadata_bytes: tally.metadata_bytes,
            reads: tally.traffic.reads,
            healthy: outcome.is_ok() && status.state == PoolState::Healthy,
            problem: outcome.err().map(|error| error.to_string()).or(status.problem),
        })
    }

    /// A repair can itself come across more damage, or a disk whose files need putting back, so
    /// one that the owner asked for goes round again.
    pub(super) fn restore_fully(&self, reads: Reads) -> Result<()> {
        let mut result = self.restore(reads, true);
        for _ in 0..2 {
            let changes = self.pool.changes();
            self.disks.watcher.look_on_request();
            if changes != self.pool.changes()
                || self.store.repair_list.has_suspects()
                || self.meta.needs_mirroring()
            {
                result = self.restore(reads, false);
            }
        }
        result
    }
}
