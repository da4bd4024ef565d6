//! Designs are designs, and placement spreads a rebuild evenly over its helpers.

use crate::code::design::blocks;
use crate::code::{Code, CodeSpec, Outer};

fn default_code(data: usize, parity: usize) -> Code {
    Code::new(CodeSpec::new(data, parity)).unwrap()
}

#[test]
fn every_design_has_each_pair_equally_often() {
    for (points, size) in (2..=4).flat_map(|size| (size + 2..=20).map(move |points| (points, size))) {
        let design = blocks(points, size);
        assert!(design.iter().all(|block| block.len() == size));
        for (a, b) in (0..points).flat_map(|a| (0..a).map(move |b| (a, b))) {
            let together = design.iter().filter(|block| block.contains(&a) && block.contains(&b)).count();
            assert_eq!(together * points * (points - 1), design.len() * size * (size - 1), "{points}/{size}");
        }
    }
    let small = [(7, 3), (7, 4), (9, 3), (9, 4), (13, 3), (13, 4), (16, 4)];
    assert_eq!(small.map(|(points, size)| blocks(points, size).len()), [7, 7, 12, 18, 26, 13, 20]);
}

#[test]
fn a_placement_gives_each_disk_one_shard() {
    for (data, parity) in [(2, 1), (18, 1), (2, 2), (18, 2), (4, 3), (15, 3), (2, 4), (12, 4), (16, 4)] {
        let code = default_code(data, parity);
        for sequence in (0..1000).chain([u64::MAX]) {
            let mut disks = code.placement(sequence);
            disks.sort_unstable();
            assert!(disks.into_iter().eq(0..data + parity));
        }
    }
}

#[test]
fn any_hundred_segments_or_more_load_the_helpers_evenly() {
    let expected =
        [(4, 2, 2.67), (8, 2, 4.60), (6, 3, 3.11), (6, 4, 2.95), (9, 4, 3.62), (10, 4, 3.85), (12, 4, 4.31)];
    for (data, parity, disks_read) in expected {
        let code = default_code(data, parity);
        let by_shard = code.reads_by_shard();
        for start in (0..1100).step_by(7).chain([1 << 40]) {
            for segments in [100, 101, 107, 150, 333] {
                for helpers in code.reads_by_disk(&by_shard, start..start + segments) {
                    let total: f64 = helpers.iter().sum();
                    let most =
                        helpers.iter().copied().fold(0.0, f64::max) * (data + parity - 1) as f64 / total;
                    let read = total / code.rows() as f64;
                    let case = format!("{data}+{parity}, {segments} segments from {start}");
                    assert!(most <= 1.05, "{case}: a helper gives {most} times the mean");
                    assert!((read / disks_read - 1.0).abs() <= 0.02, "{case}: {read} disks are read");
                }
            }
        }
    }
}

#[test]
fn nine_plus_four_over_four_instances_takes_four_thirteenths_of_each_helper() {
    let code = Code::new(CodeSpec { instances: 4, ..CodeSpec::new(9, 4) }).unwrap();
    let by_shard = code.reads_by_shard();
    for start in [0, 5, 13, 725] {
        for (lost, helpers) in code.reads_by_disk(&by_shard, start..start + 13).iter().enumerate() {
            for (helper, &rows) in helpers.iter().enumerate() {
                assert_eq!(rows, if helper == lost { 0.0 } else { (4 * code.rows()) as f64 / 13.0 });
            }
        }
    }
}

#[test]
fn costs_match_the_formulas() {
    let close = |counted: f64, formula: f64| (counted / formula - 1.0).abs() < 1e-9;
    let costs = default_code(4, 2).costs();
    assert_eq!((costs.rows, costs.data_rows, costs.parity_rows), (8, 20.0, 24.0));
    assert!(close(costs.disk_rows, 64.0 / 3.0));
    assert!(close(costs.min_helper_rows, 64.0 / 15.0) && close(costs.max_helper_rows, 64.0 / 15.0));

    let costs =
        Code::new(CodeSpec { outer: Outer::Coupled, instances: 4, ..CodeSpec::new(10, 4) }).unwrap().costs();
    assert!(close(costs.disk_rows, 3.25 * 256.0) && close(costs.max_helper_rows, 64.0));

    // Here the parities give each other unequal amounts, so their order within a block matters.
    let costs = default_code(6, 4).costs();
    assert!(costs.max_helper_rows < 1.01 * costs.min_helper_rows, "{costs:?}");
}
