//! Rebalancing: copying shards from the fullest disks to the emptiest, until all are about equally full.

use std::sync::Arc;

use crate::error::Result;
use crate::maintenance::chores::Chores;
use crate::maintenance::fill::{Fill, Gauge};
use crate::maintenance::foundation::Foundation;
use crate::maintenance::scheduler::{Job, JobKind, Turn};
use crate::maintenance::walker::Walker;
use crate::meta::Meta;
use crate::pool::Epochs;
use crate::store::{SealedSegments, SegmentId, ShardWriter, Traffic, segments};

pub(in crate::maintenance) struct Rebalance {
    epochs: Arc<Epochs>,
    meta: Arc<Meta>,
    sealed: Arc<SealedSegments>,
    shard_writer: Arc<ShardWriter>,
    walker: Walker,
    gauge: Arc<Gauge>,
    chores: Arc<Chores>,
}

impl Job for Rebalance {
    const KIND: JobKind = JobKind::Rebalance;
    type Order<'a> = ();
    type Report = ();

    fn run(&self, (): (), turn: &Turn) -> Result<()> {
        let mut fill = self.gauge.fill()?;
        let (used_bytes, size_bytes) =
            fill.values().fold((0, 1), |sum, (used, size)| (sum.0 + used, sum.1 + size));
        let share = |size: u64| (u128::from(size) * u128::from(used_bytes) / u128::from(size_bytes)) as u64;
        let to_move_bytes = fill.values().map(|(used, size)| share(*size).saturating_sub(*used)).sum();
        let (job, mut pace) = (turn.show(to_move_bytes), turn.pace());
        for found in self.walker.walk(segments, SegmentId(0)) {
            turn.proceed_with_every_disk()?;
            let step = turn.step(Some(&job))?;
            let id = found?.0;
            let Some(sealed) = self.sealed.open(&self.meta.view(), id)? else { continue };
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
                self.shard_writer.put(&sealed, vec![(shard, to, contents)])?;
                fill.entry(slots[shard]).and_modify(|(used, _)| *used = used.saturating_sub(bytes));
                fill.entry(to).and_modify(|(used, _)| *used += bytes);
                moves.push((shard, to));
                job.advance(bytes);
            }
            drop((sealed, step));
            pace.give_way()?;
        }
        self.chores.reclaim()?;
        self.epochs.change(|membership| membership.rebalancing = false)
    }
}

impl Rebalance {
    pub fn new(base: &Foundation, gauge: &Arc<Gauge>, chores: &Arc<Chores>) -> Arc<Rebalance> {
        Arc::new(Rebalance {
            epochs: base.disks.epochs.clone(),
            meta: base.meta.clone(),
            sealed: base.store.sealed.clone(),
            shard_writer: base.store.shard_writer.clone(),
            walker: base.walker.clone(),
            gauge: gauge.clone(),
            chores: chores.clone(),
        })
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
