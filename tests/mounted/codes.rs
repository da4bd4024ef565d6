//! Each code that `create` offers, through the mount, and what `pbfs plan` says of them.

use std::fs;

use crate::harness::reads::{assert_balanced, assert_near, measure_rebuild};
use crate::harness::{MIB, Pool, have_root, tree};

/// Reads with R disks away, rebuilds a disk at about the cost that `plan` gives for `planned`, and then
/// depends on that disk.
fn check_code(data: usize, parity: usize, flags: &[&str], planned: &str, shown: &str) {
    let mut pool = Pool::blank(data + parity);
    let geometry = ["--data", &data.to_string(), "--parity", &parity.to_string()];
    let plan = pool.pbfs(&[&["plan", "--json"], &geometry[..]].concat()).ok().json();
    let planned = plan["codes"].as_array().unwrap().iter().find(|code| code["name"] == planned).unwrap();

    pool.create(&[&geometry, flags, &["--segment-size", "2M"]].concat()).ok();
    pool.mount();
    pool.fill();
    pool.pbfs(&["status"]).ok().prints(shown);
    pool.unmount();
    let others: Vec<_> = (1..=parity).collect();
    pool.without(&others, Pool::check_files);

    pool.swap(0);
    let report = pool.repair(&["--json"]).ok().json();
    let reads = report["bytes_read"].as_f64().unwrap() / report["bytes_rebuilt"].as_f64().unwrap();
    // So few segments do not give the disk every role equally often, and their headers count too.
    let [least, most] = ["data_reads", "parity_reads"].map(|role| planned[role].as_f64().unwrap());
    assert!(least * 0.9 < reads && reads < most * 1.1, "{report}\n{planned}");
    pool.without(&others, Pool::check_files);
}

#[test]
fn zigzag_code_is_read_degraded_and_repaired() {
    check_code(4, 2, &["--code", "zigzag"], "zigzag, piggyback, 2 instances", "4+2 zigzag, piggybacked");
}

#[test]
fn coupled_code_is_read_degraded_and_repaired() {
    check_code(5, 3, &["--outer", "coupled"], "long, coupled", "5+3 long, coupled");
}

#[test]
fn coupled_zigzag_code_is_read_degraded_and_repaired() {
    check_code(3, 2, &["--code", "zigzag", "--outer", "coupled"], "zigzag, coupled", "3+2 zigzag, coupled");
}

#[test]
fn code_with_more_instances_is_read_degraded_and_repaired() {
    check_code(6, 3, &["--instances", "3"], "long, piggyback, 3 instances", "over 3 instances");
}

#[test]
fn code_on_the_minor_diagonal_is_read_degraded_and_repaired() {
    check_code(4, 3, &["--carriers", "minor"], "long, piggyback, 2 instances", "minor diagonal");
}

fn check_coupled_rebuild(data: usize, parity: usize, segment_size: &str, mebibytes: usize, expected: f64) {
    if !have_root() {
        return;
    }
    let mut pool = Pool::blank_on_loops(data + parity, 1024 * MIB);
    pool.create(&["--parity", &parity.to_string(), "--outer", "coupled", "--segment-size", segment_size])
        .ok();
    pool.mount();
    tree::write_large(&pool.mnt.join("large"), mebibytes);
    pool.unmount();
    assert_balanced(&measure_rebuild(&pool, "minimal", expected));
    assert_eq!(pool.pbfs(&["scrub", "--json"]).ok().json()["blocks_repaired"], 0);
}

#[test]
fn rebuild_of_coupled_4_plus_2_reads_2_50_disks() {
    check_coupled_rebuild(4, 2, "8M", 256, 2.5);
}

#[test]
#[ignore = "writes 1.4 GiB to 14 loop devices"]
fn rebuild_of_coupled_10_plus_4_reads_3_25_disks() {
    check_coupled_rebuild(10, 4, "40M", 1000, 3.25);
}

#[test]
fn plan_gives_the_known_costs_and_a_command_that_works() {
    let pool = Pool::blank(6);
    let plan = pool.pbfs(&["plan", "--data", "4", "--parity", "2", "--json"]).ok().json();
    let reads = |table: &str| -> Vec<f64> {
        plan[table].as_array().unwrap().iter().map(|row| row["disk_reads"].as_f64().unwrap()).collect()
    };
    let rounded = |table| reads(table).iter().map(|reads| format!("{reads:.2}")).collect::<Vec<_>>();
    assert_eq!(rounded("codes"), ["2.67", "2.50", "2.67", "2.50"]);
    assert_eq!(rounded("formulas"), ["4.00", "2.50", "2.75", "5.00"]);
    assert_near("a helper's share", plan["codes"][1]["helper_max"].as_f64().unwrap(), 0.5);

    let command = plan["command"].as_str().unwrap();
    pool.pbfs(&["plan", "--data", "4"]).ok().prints("BY FORMULA").prints(command);
    assert!(fs::metadata(&pool.config).is_err());
    let flags = command.strip_prefix("pbfs create ").unwrap().strip_suffix(" DIR...").unwrap();
    pool.create(&flags.split(' ').collect::<Vec<_>>()).ok().prints("4+2 long, coupled");
}

#[test]
fn plan_names_the_nearest_accepted_geometries() {
    let pool = Pool::blank(0);
    let refused = pool.pbfs(&["plan", "--data", "20", "--json"]);
    assert_eq!(refused.exits(2).complains("nearest accepted are 18+2").json()["nearest"][0]["data"], 18);
}

#[test]
fn plan_estimates_a_rebuild_on_hard_disks_when_asked() {
    let pool = Pool::blank(0);
    let plan = |more: &[&str]| pool.pbfs(&[&["plan", "--data", "4"], more].concat());
    let seconds = |more: &[&str]| plan(more).ok().json()["codes"][0]["rebuild"]["seconds"].as_f64();
    assert_eq!(seconds(&["--json"]), None);
    assert_eq!(seconds(&["--json", "--disk-size", "2000000000000"]), Some(10_000.0));
    assert!(seconds(&["--json", "--disk-size", "2000000000000", "--disks", "12"]).unwrap() < 5000.0);
    plan(&["--disks", "6"]).ok().prints("BY A MODEL").prints("12.2 h").prints("K <= 2R").prints("sooner");
    assert_eq!(plan(&["--disks", "5", "--json"]).exits(2).complains("at least 6 disks").json()["data"], 4);
    plan(&["--disks", "999"]).exits(2).complains("at most 256 disks");
}
