//! What a rebuild reads, as the kernel counts it.

use serde_json::Value;

use super::{MIB, Pool, loops};

/// Replaces the last disk, and rebuilds it with cold caches. Checks the kernel's count of what was read, in
/// disks' worth, against `expected` and the report. Returns each helper's count.
pub fn measure_rebuild(pool: &Pool, reads: &str, expected: f64) -> Vec<u64> {
    let (lost, helpers) = pool.disks.split_last().unwrap();
    let held: u64 = pool.shards(helpers.len()).iter().map(|shard| shard.metadata().unwrap().len()).sum();
    loops::unplug(lost);
    loops::mount_new(lost, 1024 * MIB);
    helpers.iter().for_each(|disk| loops::make_cold(disk));

    let before: Vec<_> = helpers.iter().map(|disk| loops::bytes_read(disk)).collect();
    let report = pool.repair(&["--json", "--reads", reads]).ok().json();
    let counted: Vec<_> =
        helpers.iter().zip(before).map(|(disk, before)| loops::bytes_read(disk) - before).collect();
    let total: u64 = counted.iter().sum();
    println!(
        "{reads}: the devices read {:.3} disks' worth: {counted:?}\n{report}",
        total as f64 / held as f64
    );

    let number = |value: &Value| value.as_f64().unwrap();
    assert_near("disks read", total as f64 / held as f64, expected);
    assert_near("bytes_read", number(&report["bytes_read"]), total as f64);
    assert_near("bytes_rebuilt", number(&report["bytes_rebuilt"]), held as f64);
    let data = number(&pool.status()["data"]);
    assert_near("conventional_bytes", number(&report["conventional_bytes"]), held as f64 * data);
    for (disk, counted) in helpers.iter().zip(&counted) {
        let mut reported = report["helpers"].as_array().unwrap().iter();
        let reported = reported.find(|helper| helper["path"] == disk.to_str().unwrap()).unwrap();
        assert_near("a helper's bytes_read", number(&reported["bytes_read"]), *counted as f64);
    }
    counted
}

#[track_caller]
pub fn assert_near(what: &str, found: f64, expected: f64) {
    assert!((found / expected - 1.0).abs() <= 0.05, "{what}: {found} is not within 5% of {expected}");
}

#[track_caller]
pub fn assert_balanced(counted: &[u64]) {
    let mean = counted.iter().sum::<u64>() as f64 / counted.len() as f64;
    assert!(counted.iter().all(|&bytes| bytes as f64 <= mean * 1.05), "unbalanced: {counted:?}");
}
