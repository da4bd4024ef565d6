//! What a segment lacks, given the disks that are there. Nothing here does I/O.

use std::sync::Arc;

use super::foundation::Foundation;
use crate::pool::{Membership, Pool, Reserves};
use crate::store::{Repair, Segment};

/// A rebuild onto the surviving disks leaves each room for this many shards.
const SHARDS_KEPT_FREE: u64 = 16;

/// What a segment lacks.
pub(super) struct Wants {
    /// Shards that can be written now: to their slots, or away from a slot that is being emptied.
    pub missing: Vec<usize>,
    /// Shards that are in place and can be rewritten, but must be checked.
    pub suspects: Vec<usize>,
    /// How many shards cannot be relied on at present.
    pub danger: usize,
}

impl Wants {
    pub fn shards(&self) -> usize {
        self.missing.len() + self.suspects.len()
    }
}

/// Whether the disk that is in a shard's slot has the shard.
pub(super) fn is_placed(segment: &Segment, shard: usize, membership: &Membership) -> bool {
    let place = segment.places[shard];
    place.holder.0 != 0
        && membership.slots.get(usize::from(place.slot)).is_some_and(|slot| slot.disk == place.holder)
}

pub(super) struct Assessor {
    pool: Arc<Pool>,
    reserves: Arc<Reserves>,
}

impl Assessor {
    pub fn new(base: &Foundation) -> Arc<Assessor> {
        Arc::new(Assessor { pool: base.disks.pool.clone(), reserves: base.disks.reserves.clone() })
    }

    pub fn wants(&self, segment: &Segment, repair: &Repair) -> Wants {
        let membership = self.pool.membership();
        let mut wants = Wants { missing: Vec::new(), suspects: Vec::new(), danger: 0 };
        let movers = self.movers(segment, &membership);
        for (shard, place) in segment.places.iter().enumerate() {
            let (slot, suspect) = (usize::from(place.slot), repair.suspects >> shard & 1 == 1);
            let (placed, writable) =
                (is_placed(segment, shard, &membership), self.pool.writer(slot).is_some());
            wants.danger += usize::from(suspect || self.pool.reader(place.holder).is_none());
            if movers.contains(&shard) || writable && !placed {
                wants.missing.push(shard);
            } else if writable && suspect {
                wants.suspects.push(shard);
            }
        }
        // Those that must move have the first choice of the other disks.
        wants.missing.sort_by_key(|shard| (!movers.contains(shard), movers.iter().position(|m| m == shard)));
        wants
    }

    /// The shards on disks that are leaving or were given up, as many as there are disks to take them. Those of absent disks come
    /// first. The rest wait, and do not hold up the segment's other repairs.
    fn movers(&self, segment: &Segment, membership: &Membership) -> Vec<usize> {
        let slot = |shard: &usize| usize::from(segment.places[*shard].slot);
        let is_leaving = |shard: &usize| membership.slots.get(slot(shard)).is_some_and(|slot| slot.draining);
        // Nobody has asked for these to move, so they stay rather than fill the pool up.
        let has_room = || {
            let outside = self.slots_outside(segment);
            outside
                .iter()
                .any(|(_, room_bytes)| *room_bytes > SHARDS_KEPT_FREE * segment.shard_bytes() as u64)
        };
        let moves = |shard: &usize| is_leaving(shard) || self.pool.has_given_up_on(slot(shard)) && has_room();
        let mut movers: Vec<usize> = (0..segment.places.len()).filter(moves).collect();
        if !movers.is_empty() {
            movers.sort_by_key(|shard| self.pool.writer(slot(shard)).is_some());
            movers.truncate(self.slots_outside(segment).len());
        }
        movers
    }

    /// The slots that could take one of a segment's shards, with the room on each.
    pub fn slots_outside(&self, segment: &Segment) -> Vec<(usize, u64)> {
        let mut open = self.reserves.open_slots();
        open.retain(|(slot, _)| segment.places.iter().all(|place| usize::from(place.slot) != *slot));
        open
    }
}
