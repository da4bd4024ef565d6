//! How full each disk is: whether a change of shape fits, and evening the disks out.

use std::collections::BTreeMap;

use super::Volume;
use crate::code::CodeSpec;
use crate::error::{Error, Result};
use crate::pool::capacity_bytes;
use crate::store::{SegmentId, Traffic, segments};

/// For each slot that may keep shards: the bytes of shards on it, and those plus its free room.
type Fill = BTreeMap<usize, (u64, u64)>;

fn gibibytes(bytes: u64) -> String {
    format!("{:.2} GiB", bytes as f64 / f64::from(1 << 30))
}

impl Volume {
    pub(super) fn fill(&self) -> Result<Fill> {
        self.disks.reserves.measure();
        let mut fill: Fill =
            self.disks.reserves.open_slots().into_iter().map(|(slot, room)| (slot, (0, room))).collect();
        for found in self.walk(segments, SegmentId(0)) {
            let (_, segment) = found?;
            for place in &segment.places {
                let bytes = segment.shard_bytes() as u64;
                fill.entry(place.slot.into())
                    .and_modify(|(used, size)| (*used, *size) = (*used + bytes, *size + bytes));
            }
        }
        Ok(fill)
    }

    pub(super) fn check_fits(&self, code: CodeSpec, fill: &Fill, data_bytes: u64) -> Result<()> {
        let kept_bytes = 2 * self.store.geometry.headroom_bytes() + self.meta.index_bytes();
        let sizes: Vec<u64> = fill.values().map(|(_, size)| size.saturating_sub(kept_bytes)).collect();
        let fits_bytes = capacity_bytes(&sizes, code.shards()) / code.shards() as u64 * code.data as u64;
        if data_bytes + data_bytes / 50 > fits_bytes {
            return Err(Error::Unavailable(format!(
                "the pool holds {}, and only {} would fit; delete files or {} first",
                gibibytes(data_bytes),
                gibibytes(fits_bytes),
                self.way_to_another_disk()
            )));
        }
        Ok(())
    }

    /// `pbfs add` is refused while a disk waits for its replacement.
    pub(super) fn way_to_another_disk(&self) -> &'static str {
        match self.pool.has_every_staying_disk() {
            true => "run `pbfs add`",
            false => "replace the missing disk with `pbfs-repair DIR`",
        }
    }

    /// Copies shards from the fullest disks to the emptiest, until all are about equally full.
    pub(super) fn rebalance(&self) -> Result<()> {
        let mut fill = self.fill()?;
        let (used_bytes, size_bytes) =
            fill.values().fold((0, 1), |sum, (used, size)| (sum.0 + used, sum.1 + size));
        let share = |size: u64| (u128::from(size) * u128::from(used_bytes) / u128::from(size_bytes)) as u64;
        let to_move_bytes = fill.values().map(|(used, size)| share(*size).saturating_sub(*used)).sum();
        let (job, pace) = (self.jobs.start("rebalance", to_move_bytes), self.pace());
        for found in self.walk(segments, SegmentId(0)) {
            self.check_redundant()?;
            let repairing = self.repairing.lock();
            let id = found?.0;
            let Some(sealed) = self.store.sealed.open(&self.meta.view(), id)? else { continue };
            let slots: Vec<usize> = sealed.segment.places.iter().map(|place| place.slot.into()).collect();
            let mut moves = Vec::new();
            while let Some((shard, to)) =
                best_move(&fill, &slots, &moves, sealed.segment.shard_bytes() as u64)
            {
                let contents = sealed.salvage(shard, sealed.inspect(shard, &mut Traffic::default()));
                if !contents.lost.is_empty() {
                    break;
                }
                let bytes = contents.rows.len() as u64;
                self.store.shard_writer.put(&sealed, vec![(shard, to, contents)])?;
                fill.entry(slots[shard]).and_modify(|(used, _)| *used = used.saturating_sub(bytes));
                fill.entry(to).and_modify(|(used, _)| *used += bytes);
                moves.push((shard, to));
                job.advance(bytes);
            }
            drop((sealed, repairing));
            pace.give_way()?;
        }
        self.reclaim()?;
        self.disks.epochs.change(|membership| membership.rebalancing = false)
    }
}

/// The shard on the segment's fullest disk and the emptiest disk outside it, if moving the one to
/// the other leaves them closer. `moves` are those already made for this segment.
fn best_move(
    fill: &Fill,
    slots: &[usize],
    moves: &[(usize, usize)],
    shard_bytes: u64,
) -> Option<(usize, usize)> {
    let fullness = |slot: usize, more_bytes: i64| {
        fill.get(&slot).map(|(used, size)| {
            (u128::from(used.saturating_add_signed(more_bytes)) << 32) / u128::from(size + 1)
        })
    };
    let unmoved = (0..slots.len()).filter(|shard| moves.iter().all(|(moved, _)| moved != shard));
    let shard = unmoved.max_by_key(|shard| fullness(slots[*shard], 0))?;
    let outside =
        fill.keys().copied().filter(|slot| !slots.contains(slot) && moves.iter().all(|(_, to)| to != slot));
    let to = outside.min_by_key(|slot| fullness(*slot, shard_bytes as i64))?;
    (fullness(to, shard_bytes as i64)? <= fullness(slots[shard], -(shard_bytes as i64))?)
        .then_some((shard, to))
}
