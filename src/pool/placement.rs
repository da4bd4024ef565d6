//! Which disks get a new segment or a replica, and how much more data fits.
//!
//! With more disks than shards, each disk is chosen with a chance in proportion to its free space.
//! All of them then fill up together, and every pair shares segments, which spreads a rebuild.

/// The most bytes of shards that fit when each segment needs `shards` different disks.
pub(crate) fn capacity_bytes(room: &[u64], shards: usize) -> u64 {
    let mut room = room.to_vec();
    room.sort_unstable_by(|a, b| b.cmp(a));
    // With the `largest` disks in every segment, the others must provide the remaining shards.
    let per_shard = |largest: usize| room.iter().skip(largest).sum::<u64>() / (shards - largest) as u64;
    (0..shards).map(per_shard).min().unwrap_or(0) * shards as u64
}

/// Picks `count` of the weights, each with a chance in proportion to it as far as that can be.
pub(super) fn choose(weights: &[u64], count: usize, random: &mut fastrand::Rng) -> Vec<usize> {
    let mut order: Vec<usize> = (0..weights.len()).collect();
    random.shuffle(&mut order);
    // Laid end to end and cut off at `step`, the weights are hit at most once by points `step` apart.
    let step = capacity_bytes(weights, count) / count as u64;
    let mut point = random.u64(..step.max(1));
    let mut end = 0;
    let mut chosen = Vec::new();
    for at in &order {
        end += weights[*at].min(step);
        if point < end && chosen.len() < count {
            chosen.push(*at);
            point += step;
        }
    }
    order.sort_by_key(|at| std::cmp::Reverse(weights[*at]));
    order.retain(|at| !chosen.contains(at));
    chosen.extend(order.into_iter().take(count - chosen.len()));
    chosen
}

/// What a directory stands or falls with.
#[derive(Clone)]
pub(crate) struct Footing {
    pub filesystem: u64,
    pub device: Option<String>,
}

impl Footing {
    fn is_shared_with(&self, other: &Footing) -> bool {
        self.filesystem == other.filesystem || self.device.is_some() && self.device == other.device
    }
}

/// The first `count` of all the disks, which come with their footing and whether each is a metadata disk. One that would
/// fall together with a metadata disk goes last, unless they all would, which is then plainly the owner's wish.
pub(crate) fn choose_replicas<T>(disks: Vec<(T, Footing, bool)>, count: usize) -> Vec<T> {
    let are_all_on_one = disks.iter().all(|(_, footing, _)| footing.is_shared_with(&disks[0].1));
    let (mut chosen, mut rest) = (Vec::<(T, Footing, bool)>::new(), Vec::new());
    for disk in disks {
        let clashes = chosen.iter().any(|other| (disk.2 || other.2) && disk.1.is_shared_with(&other.1));
        if clashes && !are_all_on_one { rest.push(disk) } else { chosen.push(disk) }
    }
    chosen.into_iter().chain(rest).take(count).map(|(disk, ..)| disk).collect()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_disk_larger_than_the_others_can_match_is_not_counted_in_full() {
        assert_eq!(capacity_bytes(&[100, 10, 10], 3), 30);
        assert_eq!(capacity_bytes(&[100, 10, 10, 10, 10], 3), 60);
        assert_eq!(capacity_bytes(&[20, 20, 20, 20, 10, 10, 10, 10], 6), 120);
        assert_eq!(capacity_bytes(&[10, 10], 3), 0);
    }

    #[test]
    fn metadata_disks_that_would_fail_together_get_one_replica_between_them() {
        let choose = |disks: [(u64, &str); 6]| {
            let footing =
                |(filesystem, device): (u64, &str)| Footing { filesystem, device: Some(device.into()) };
            choose_replicas((0..6).map(|at| (at, footing(disks[at]), at < 3)).collect(), 3)
        };
        assert_eq!(choose([(1, "a"), (1, "a"), (2, "a"), (3, "b"), (4, "c"), (5, "d")]), [0, 3, 4]);
        assert_eq!(choose([(1, "a"), (2, "b"), (2, "b"), (1, "a"), (4, "c"), (5, "d")]), [0, 1, 4]);
        assert_eq!(choose([(1, "a"); 6]), [0, 1, 2]);
    }

    #[test]
    fn mixed_disks_fill_up_together() {
        let mut random = fastrand::Rng::with_seed(1);
        let mut room = [2000, 2000, 2000, 2000, 1000, 1000, 1000, 1000];
        let mut segments = 0;
        while room.iter().filter(|left| **left > 0).count() >= 6 {
            let mut chosen = choose(&room, 6, &mut random);
            chosen.sort_unstable();
            chosen.dedup();
            assert_eq!(chosen.len(), 6);
            chosen.iter().for_each(|at| room[*at] -= 1);
            segments += 1;
        }
        assert!(segments >= 1990, "{segments} of 2000 segments fit");
    }
}
