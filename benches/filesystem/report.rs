//! Medians, spreads and ratios of measurements that were taken in the same rounds.

use std::time::Instant;

/// How many times each contender runs. `PBFS_BENCH_ROUNDS` changes it.
pub fn rounds() -> usize {
    std::env::var("PBFS_BENCH_ROUNDS").map_or(3, |rounds| rounds.parse().expect("a number"))
}

pub fn seconds(work: impl FnOnce()) -> f64 {
    let start = Instant::now();
    work();
    start.elapsed().as_secs_f64()
}

pub fn median(values: &[f64]) -> f64 {
    let mut sorted = values.to_vec();
    sorted.sort_by(f64::total_cmp);
    sorted[sorted.len() / 2]
}

/// The median ratio within a round, with the least and the greatest.
pub fn ratio(ours: &[f64], theirs: &[f64]) -> String {
    let ratios: Vec<f64> = ours.iter().zip(theirs).map(|(ours, theirs)| ours / theirs).collect();
    let (least, most) =
        ratios.iter().fold((f64::MAX, 0.0), |(least, most), ratio| (ratio.min(least), ratio.max(most)));
    format!("{:.2} ({least:.2}-{most:.2})", median(&ratios))
}
