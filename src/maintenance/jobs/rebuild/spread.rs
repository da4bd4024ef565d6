//! An order of segments in which all disks have work at every moment. Nothing here does I/O.
//!
//! Memory holds only a few segments at a time. In a pool with more disks than shards, those that follow each other
//! by chance would queue at some disks and leave the others idle.

use std::collections::{BTreeMap, VecDeque};

/// What a segment costs a disk that helps, and one that gets a shard.
const READ_COST: u64 = 2;
const WRITE_COST: u64 = 3;

/// The slots that mending one segment reads and writes.
pub(super) struct Uses {
    pub read: Vec<usize>,
    pub written: Vec<usize>,
}

impl Uses {
    fn costs(&self) -> impl Iterator<Item = (usize, u64)> {
        let read = self.read.iter().map(|slot| (*slot, READ_COST));
        read.chain(self.written.iter().map(|slot| (*slot, WRITE_COST)))
    }
}

/// Each next one is that whose disks have had least to do. Equals keep their order.
pub(super) fn spread<T>(mut rest: Vec<(T, Uses)>) -> VecDeque<T> {
    let (mut order, mut loads) = (VecDeque::new(), BTreeMap::<usize, u64>::new());
    loop {
        let load =
            |uses: &Uses| uses.costs().map(|(slot, cost)| cost * loads.get(&slot).unwrap_or(&0)).sum::<u64>();
        let Some(next) = (0..rest.len()).min_by_key(|at| load(&rest[*at].1)) else { return order };
        let (item, uses) = rest.remove(next);
        uses.costs().for_each(|(slot, cost)| *loads.entry(slot).or_default() += cost);
        order.push_back(item);
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn segments_on_other_disks_take_turns() {
        let on = |first: usize| Uses { read: (first..first + 5).collect(), written: vec![first + 5] };
        let segments = (0..6).map(|number| (number, on(number / 3 * 6))).collect();
        assert_eq!(spread(segments), [0, 3, 1, 4, 2, 5]);
    }
}
