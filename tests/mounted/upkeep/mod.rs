//! Living with a pool: its scrubs and counts of errors, and the machine that its daemon runs on.

mod binds;
mod machine;
mod scrubs;

use std::collections::BTreeSet;
use std::fs;

use serde_json::json;

use crate::harness::Pool;

/// Has `on_event` run a shell command, whose output goes to the file `events`.
fn on_event(pool: &Pool, command: &str) {
    let hook = format!(r#"on_event = ["sh", "-c", '{command} >>"$0"', {:?}]"#, pool.path("events"));
    fs::write(&pool.config, fs::read_to_string(&pool.config).unwrap().replace("on_event = []", &hook))
        .unwrap();
    fs::write(pool.path("events"), "").unwrap();
}

fn events(pool: &Pool) -> String {
    fs::read_to_string(pool.path("events")).unwrap()
}

#[test]
fn errors_of_a_replaced_cable_are_cleared_for_good_mounted_or_not() {
    let mut pool = Pool::filled();
    let errors =
        |pool: &Pool| [3, 4].map(|disk| pool.status()["disks"][disk]["checksum_errors"].as_u64().unwrap());
    for mounted in [false, true] {
        [3, 4].into_iter().for_each(|disk| pool.flip_bytes(disk));
        if mounted {
            pool.mount();
        }
        pool.pbfs(&["scrub"]).ok();
        let before = errors(&pool);
        assert!(!before.contains(&0));
        pool.pbfs(&["clear", "elsewhere"]).exits(2).complains("not a disk of this pool");
        pool.pbfs(&["clear", "d3/"]).ok().prints(&format!("/d3: {} checksum.", before[0]));
        assert_eq!(errors(&pool), [0, before[1]]);
        let cleared = pool.pbfs(&["clear", "--json"]).ok().json();
        assert_eq!(cleared["cleared"][4]["checksum_errors"], before[1]);
        if mounted {
            pool.crash();
        }
        assert_eq!(errors(&pool), [0, 0]);
    }
    pool.pbfs(&["clear"]).ok().prints("no errors");
    pool.mount_with("ro");
    let refused = pool.pbfs(&["clear", "--json"]);
    assert_eq!(refused.exits(1).complains("read-only").json()["cleared"], json!([]));
}

#[test]
fn two_pools_feed_one_collector_without_a_collision() {
    let series = |pool: &Pool, args: &[&str]| -> BTreeSet<String> {
        let metrics = pool.pbfs(&[&["status", "--prometheus"], args].concat());
        let samples = metrics.ok().stdout.lines().filter(|line| !line.starts_with('#'));
        samples.map(|line| line.rsplit_once(' ').unwrap().0.to_owned()).collect()
    };
    let (tank, vault) = (Pool::created(), Pool::mounted());
    let of_tank = series(&tank, &["--label", "pool=tank"]);
    let of_vault = series(&vault, &["--label", "pool=\"vault\"", "--label", "site=a=b"]);
    assert!(of_tank.is_disjoint(&of_vault) && of_tank.iter().all(|name| name.contains(r#"{pool="tank""#)));
    assert!(of_vault.contains(r#"pbfs_state{pool="\"vault\"",site="a=b",state="healthy"}"#), "{of_vault:?}");
    let plain = series(&tank, &[]);
    assert!(plain.contains("pbfs_mounted") && plain.len() == of_tank.len());

    for labels in ["pool", "pool=", "=a", "1a=b", "a-b=c", "__a=b", "disk=a", "a=b --label a=c"] {
        let args: Vec<_> =
            ["status", "--prometheus", "--label"].into_iter().chain(labels.split(' ')).collect();
        assert_eq!(tank.pbfs(&args).exits(2).stdout, "");
    }
    tank.pbfs(&["status", "--label", "a=b"]).exits(2);
}

#[test]
fn spare_that_is_missing_reaches_the_collector() {
    let pool = Pool::created();
    let (spare, text) = (pool.path("spare"), fs::read_to_string(&pool.config).unwrap());
    fs::write(&pool.config, text.replace("spares = []", &format!("spares = [{spare:?}]"))).unwrap();
    pool.pbfs(&["status", "--prometheus"])
        .prints(&format!("\npbfs_spare_state{{spare={spare:?},state=\"missing\"}} 1\n"))
        .prints(",state=\"ready\"} 0\n");
}
