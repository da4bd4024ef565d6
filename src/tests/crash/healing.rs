//! What a pool's owner does: making it healthy again, and changing its shape.

use super::{Life, MOST_DISKS, MOST_PATHS};
use crate::code::CodeSpec;
use crate::disk::is_bucket;
use crate::disk::sim::Faults;
use crate::error::{Error, Result};
use crate::maintenance::{PoolState, Volume};
use crate::pool::Initiative;
use crate::tests::replacing::{AtHand, follow_advice_until};
use crate::tests::world::path;

impl Life {
    /// Brings every disk back or replaces it, and scrubs. The budget for faults then starts anew.
    pub(super) fn heal(&mut self, volume: &Volume) -> Result<()> {
        self.say(format_args!("heal"));
        self.check_blame();
        self.uncrowd();
        for (disk, drive) in std::mem::take(&mut self.away) {
            if self.random.bool() { self.world.plug(disk, drive) } else { self.world.swap(disk) }
        }
        for disk in self.members() {
            self.world.sim.faults(self.world.drive(disk), |faults| *faults = Faults::default());
        }
        volume.store.reader.drop_cache();
        volume.disks.watcher.watch(Initiative::Requested)?;
        self.check_undisturbed()?;
        // A disk that was replaced and has come back all the same must be emptied first.
        for disk in self.members().into_iter().filter(|disk| Some(*disk) != self.in_transit) {
            let notes = volume
                .status()
                .disks
                .into_iter()
                .filter(|status| status.path == path(disk).to_str().unwrap());
            if notes.filter_map(|status| status.note).any(|note| note.contains("was replaced")) {
                self.world.swap(disk);
            }
        }
        volume.disks.watcher.watch(Initiative::Requested)?;
        let steps = follow_advice_until(&self.world, volume, AtHand::NewDisks, &|| self.is_disturbed());
        self.check_undisturbed()?;
        assert_eq!(volume.fresh_status().state, PoolState::Healthy, "after {steps:?}");
        // Rot that no read has met is no part of the advice.
        let mut report = volume.scrub()?;
        if report.resumed {
            report = volume.scrub()?;
        }
        self.check_undisturbed()?;
        assert!(report.healthy && report.damaged_files.is_empty(), "{report:?} {:?}", volume.status().disks);
        volume.resume_reshaping()?;
        self.check_undisturbed()?;
        self.finish_transit(volume);
        volume.clear_snapshots()?;
        volume.reclaim()?;
        self.check_undisturbed()?;
        self.world.assert_no_stray_shards(volume);
        self.check_blame();
        self.impaired.clear();
        self.faulty.clear();
        self.budget = volume.pool.membership().tolerance.into();
        Ok(())
    }

    pub(super) fn check_undisturbed(&self) -> Result<()> {
        if self.is_disturbed() { Err(Error::Stopped) } else { Ok(()) }
    }

    pub(super) fn finish_transit(&mut self, volume: &Volume) {
        if let Some(disk) = self.in_transit.take()
            && !volume.pool.disks().iter().any(|(at, _)| *at == path(disk))
        {
            self.world.options.disks.retain(|at| *at != path(disk));
            self.world.sim.unplug(&path(disk));
        }
    }

    /// Adds a disk, removes one, or changes the code.
    pub(super) fn reshape(&mut self, volume: &Volume) {
        let healed = self.heal(volume);
        if self.excuse(healed).is_none() {
            return;
        }
        let (members, code) = (self.members(), volume.code());
        let data_disks = volume.pool.membership().data_slots().count();
        let vacant = (0..MOST_PATHS).find(|disk| !members.contains(disk));
        let result = match (self.random.u8(..3), vacant) {
            (0, Some(disk)) => {
                self.world.swap(disk);
                self.world.options.disks.push(path(disk));
                self.in_transit = Some(disk);
                let is_for_metadata =
                    self.has_buckets || data_disks == MOST_DISKS || self.random.u8(..4) == 0;
                match is_for_metadata && !is_bucket(&path(disk)) {
                    true => volume.add_metadata_disks(&[path(disk)]),
                    false => volume.add(&path(disk)),
                }
            }
            (1, _) if members.len() > code.shards() => {
                let slots = volume.pool.membership().slots.clone();
                let is_spare = |disk: &usize| {
                    data_disks > code.shards()
                        || !slots[volume.pool.slot_at(&path(*disk)).unwrap()].holds_shards()
                };
                let members: Vec<usize> = members.into_iter().filter(is_spare).collect();
                // The replicas could not move to a bucket.
                let members = Vec::from_iter(
                    members.into_iter().filter(|disk| !self.has_buckets || is_bucket(&path(*disk))),
                );
                if members.is_empty() {
                    return;
                }
                // On its way out it is a member like any other, so it counts against the budget.
                self.in_transit = self.random.choice(members);
                volume.remove(&path(self.in_transit.unwrap_or(0)))
            }
            _ => {
                let parity = self.random.usize(1..=2.min(data_disks - 2));
                let data = self.random.usize(parity + 1..=(data_disks - parity).clamp(parity + 1, 4));
                if data + parity > data_disks {
                    return;
                }
                self.budget = self.budget.min(parity);
                volume.reshape(CodeSpec::new(data, parity), Some(256 << 10))
            }
        };
        self.say(format_args!(
            "reshape to {} with {:?} in transit: {result:?}",
            volume.code(),
            self.in_transit
        ));
        if self.excuse(result).is_some() && !self.is_disturbed() {
            self.finish_transit(volume);
        }
    }
}
