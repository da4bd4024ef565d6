//! Moves the parity roles from disk to disk, so that a rebuild loads all its helpers alike.
//!
//! Segments walk through the blocks of a design, pass after pass, and each pass uses every block once.
//! Within a pass the next block is the one whose disks have so far shared the parity role least, so any
//! run of segments is nearly balanced, not only a whole pass. Within a block the parities are ordered to
//! even out what they read from each other.
//!
//! The result depends on nothing but the code and the sequence number.

use super::design::{self, Block};

/// Short designs are repeated up to this length, which leaves room to vary the order of the parities.
const MIN_PERIOD: usize = 720;

/// How many unused blocks compete for each place. This bounds the work on the largest designs.
const CANDIDATES: usize = 512;

pub(super) struct Rotation {
    disks: usize,
    /// For each segment of one period, the disk of each parity.
    parity_disks: Vec<Block>,
}

impl Rotation {
    /// `reads[j][c]` is how much parity c gives to the repair of parity j.
    pub(super) fn new(disks: usize, reads: &[Vec<usize>]) -> Rotation {
        let pass = balanced_order(disks, design::blocks(disks, reads.len()));
        let period = MIN_PERIOD.next_multiple_of(pass.len());
        let orders = permutations(reads.len());
        let mut load = vec![vec![0; disks]; disks];
        let mut parity_disks = Vec::with_capacity(period);
        for (index, block) in pass.iter().cycle().take(period).enumerate() {
            let cost = |order: &&Vec<usize>| -> usize {
                pairs(order.len()).map(|(j, c)| reads[j][c] * load[block[order[j]]][block[order[c]]]).sum()
            };
            // Starting somewhere else each time makes ties fall differently.
            let start = (index + index / pass.len()) % orders.len();
            let order = orders[start..].iter().chain(&orders[..start]).min_by_key(cost).unwrap_or(&orders[0]);
            let placed: Block = order.iter().map(|&member| block[member]).collect();
            pairs(placed.len()).for_each(|(j, c)| load[placed[j]][placed[c]] += reads[j][c]);
            parity_disks.push(placed);
        }
        Rotation { disks, parity_disks }
    }

    /// The number of segments after which the parity roles repeat.
    pub(super) fn period(&self) -> usize {
        self.parity_disks.len()
    }

    pub(super) fn placement(&self, sequence: u64) -> Vec<usize> {
        let parity_disks = &self.parity_disks[(sequence % self.period() as u64) as usize];
        let mut disks: Vec<usize> = (0..self.disks).filter(|disk| !parity_disks.contains(disk)).collect();
        // The data roles turn too, so that the first shard of a segment does not favour the first disks.
        let turn = sequence % disks.len() as u64;
        disks.rotate_left(turn as usize);
        disks.extend(parity_disks);
        disks
    }
}

fn balanced_order(disks: usize, mut unused: Vec<Block>) -> Vec<Block> {
    // Scatter the blocks by a multiplicative hash, so that the candidates are a fair sample.
    unused.sort_by_cached_key(|block| {
        let members: u64 = block.iter().map(|disk| 1 << disk).sum();
        let mixed = members.wrapping_mul(0x9e37_79b9_7f4a_7c15);
        (mixed ^ mixed >> 32).wrapping_mul(0x9e37_79b9_7f4a_7c15)
    });
    // The diagonal counts each disk's own turns.
    let mut together = vec![0; disks * disks];
    let mut ordered = Vec::with_capacity(unused.len());
    loop {
        let cost = |block: &Block| -> usize {
            block.iter().map(|a| block.iter().map(|b| together[a * disks + b]).sum::<usize>()).sum()
        };
        let best = (0..unused.len().min(CANDIDATES)).min_by_key(|&index| cost(&unused[index]));
        let Some(best) = best else { return ordered };
        let block = unused.swap_remove(best);
        block.iter().for_each(|a| block.iter().for_each(|b| together[a * disks + b] += 1));
        ordered.push(block);
    }
}

/// Every ordered pair of different numbers below `count`.
fn pairs(count: usize) -> impl Iterator<Item = (usize, usize)> {
    (0..count).flat_map(move |a| (0..count).filter(move |&b| b != a).map(move |b| (a, b)))
}

fn permutations(count: usize) -> Vec<Vec<usize>> {
    (0..count).fold(vec![Vec::new()], |shorter, new| {
        let insertions =
            |order: Vec<usize>| (0..=new).map(move |at| [&order[..at], &[new], &order[at..]].concat());
        shorter.into_iter().flat_map(insertions).collect()
    })
}
