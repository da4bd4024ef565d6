//! Giving a pool new metadata disks in place of all its replicas, for a machine that has only its buckets.

use super::assemble::{probe_all, recognise, take_all_in_hand};
use super::label::{DiskId, Duty, Features, Slot, Standing};
use super::probe::{self, check_apart, check_holds_metadata, claim_empty};
use super::tenure::LEASE_IS_OVER_AFTER;
use super::{PoolParts, Settings};
use crate::error::{Error, Result};

/// A pool whose replicas are new and empty, so far in memory only.
pub(crate) struct TakeOver {
    pub parts: PoolParts,
    new: Vec<DiskId>,
}

impl TakeOver {
    /// The last `metadata_disks` of the paths are the empty directories. It writes nothing.
    pub(crate) fn prepare(settings: Settings, metadata_disks: usize) -> Result<TakeOver> {
        check_apart(&settings.disks)?;
        let (old_paths, new_paths) = settings.disks.split_at(settings.disks.len() - metadata_disks);
        new_paths.iter().try_for_each(|path| check_holds_metadata(path))?;
        let mut probes = probe_all(&settings, true)?;
        let new = new_paths.iter().zip(probes.split_off(old_paths.len()));
        let new = new.map(|(path, probe)| claim_empty(path, probe)).collect::<Result<Vec<_>>>()?;
        let old = Settings { disks: old_paths.to_vec(), ..settings.clone() };
        let (id, mut membership, cipher) = recognise(&old, &mut probes)?;
        let found =
            probes.iter().flatten().filter_map(|probe| membership.slot_of(probe.found.sight.disk_of(id)?));
        if let Some(slot) = found.map(|slot| &membership.slots[slot]).find(|slot| slot.replica) {
            return Err(Error::Usage(format!(
                "{} has the pool's metadata, which is newer than any backup; import without --metadata, and then run `pbfs add --metadata`",
                slot.path().display()
            )));
        } else if !membership.keeps_backup() {
            return Err(Error::Usage("too few of this pool's disks are buckets for them to hold its metadata; import it with a disk that has a replica".into()));
        }
        for slot in &mut membership.slots {
            *slot =
                if slot.holds_shards() { Slot { replica: false, ..slot.clone() } } else { Slot::vacant() };
        }
        let ids: Vec<DiskId> = new.iter().map(|_| DiskId(settings.host.random().max(1))).collect();
        for (number, (path, probe)) in new_paths.iter().zip(&new).enumerate() {
            let slot = Slot::new(ids[number], Standing::Current, path, probe.found.mount_depth);
            let slot =
                Slot { duty: Duty::MetadataOnly, replica: number < membership.wanted_replicas(), ..slot };
            match membership.slots.iter_mut().find(|slot| slot.standing == Standing::Vacant) {
                Some(vacant) => *vacant = slot,
                None => membership.slots.push(slot),
            }
        }
        membership.features = membership.features.with(Features::METADATA_DISKS);
        let (pool, promised) = take_all_in_hand(&settings, (id, membership, cipher), probes)?;
        for ((path, probe), disk) in new_paths.iter().zip(new).zip(&ids) {
            let member = pool.new_member(*disk, path, probe);
            pool.update(|roll| roll.hold(*disk, member));
        }
        if pool.check_quorum().is_err() {
            let (all, tolerance) =
                (pool.membership().data_slots().count(), usize::from(pool.membership().tolerance));
            let (needed, found) = ((all - tolerance).max(tolerance + 1), all - pool.shortfall().0);
            let causes = pool.causes_of_failure().map(|causes| format!(". {causes}")).unwrap_or_default();
            return Err(Error::Unavailable(format!(
                "the import needs {needed} of the pool's {all} disks, and has {found}; give more of them{causes}"
            )));
        } else if ids.len() < pool.membership().wanted_replicas() {
            log::warn!(
                "with fewer than {} metadata disks, an fsync survives fewer failures than the pool",
                pool.membership().wanted_replicas()
            );
        }
        Ok(TakeOver { parts: PoolParts::new(pool, promised, &settings), new: ids })
    }

    /// Puts that into the labels, and returns when no other machine can be writing any more.
    pub(crate) fn oust_the_last_owner(&self) -> Result<()> {
        self.parts.epochs.begin()?;
        self.parts.pool.host.sleep(LEASE_IS_OVER_AFTER);
        Ok(())
    }

    /// Empties the new directories, as far as they allow, so that they can be given again.
    pub(crate) fn abandon(&self) {
        let pool = self.parts.pool.id;
        for member in self.new.iter().filter_map(|disk| self.parts.pool.member(*disk)) {
            let disk = member.id;
            let _ = member.write(move |io| probe::erase(&**io, pool, disk)).wait();
        }
    }
}
