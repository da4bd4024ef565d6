//! What the commands print and return, mounted or not, and how the daemon raises an alarm.

use std::fs;
use std::os::unix::net::UnixDatagram;

use serde_json::json;

use crate::harness::{PATIENCE, Pool, run, tree, wait_until};

#[test]
fn every_kind_of_code_stores_and_rebuilds() {
    for (disks, flags) in [
        (3, "--parity 1"),
        (5, "--code zigzag"),
        (6, "--outer coupled"),
        (7, "--data 4 --parity 3 --instances 3 --carriers minor"),
    ] {
        let mut pool = Pool::blank(disks);
        let flags: Vec<_> = flags.split(' ').chain(["--segment-size", "2M"]).collect();
        pool.create(&flags).ok().complains("same filesystem");
        pool.mount();
        pool.fill();
        pool.unmount();
        pool.swap(1);
        pool.repair(&[]).ok();
        pool.without(&[0], Pool::check_files);
    }
}

#[test]
fn status_gives_the_documented_fields_mounted_or_not() {
    let mut pool = Pool::created();
    for mounted in [false, true] {
        if mounted {
            pool.mount();
        }
        let status = pool.pbfs(&["status", "--json"]).ok().json();
        let summary = json!([status["state"], status["data"], status["parity"], status["can_lose"]]);
        assert_eq!(summary, json!(["healthy", 4, 2, 2]));
        assert_eq!(status["mount_point"], json!(mounted.then_some(&pool.mnt)));
        for (index, path) in pool.disks.iter().enumerate() {
            let fields = ["path", "state", "read_errors", "write_errors", "checksum_errors"];
            assert_eq!(
                json!(fields.map(|field| &status["disks"][index][field])),
                json!([path, "online", 0, 0, 0])
            );
        }
        pool.pbfs(&["status"]).ok().prints("healthy. It can lose 2 disks");
        pool.pbfs(&["status", "--prometheus"]).ok().prints("\npbfs_can_lose_disks 2\n");
    }
}

#[test]
fn status_of_a_degraded_pool_ends_with_a_command_that_mends_it() {
    let pool = Pool::filled();
    pool.destroy(4);
    let status = pool.pbfs(&["status"]);
    status.exits(1).prints("MISSING").prints("DEGRADED");
    let next = status.stdout.lines().last().unwrap().split('`').nth(1).unwrap();
    fs::create_dir(&pool.disks[4]).unwrap();
    pool.repair(&[next.strip_prefix("pbfs-repair ").unwrap()]).ok();
    pool.pbfs(&["status"]).ok();
}

#[test]
fn repair_is_also_a_subcommand() {
    let pool = Pool::filled();
    pool.swap(2);
    let report = pool.pbfs(&["repair", "--json", "d2", "--config", "pool.toml"]).ok().json();
    assert!(report["bytes_rebuilt"].as_u64().unwrap() > 0, "{report}");
}

#[test]
fn json_is_one_object_whatever_the_state() {
    let pool = Pool::created();
    let check = |code| {
        assert_eq!(pool.pbfs(&["status", "--json"]).exits(code).json()["state"], "failed");
        assert_eq!(pool.pbfs(&["scrub", "--json"]).exits(code).json()["bytes_checked"], 0);
        assert_eq!(pool.repair(&["--json"]).exits(code).json()["helpers"], json!([]));
    };
    (0..3).for_each(|disk| pool.destroy(disk));
    check(1);
    (3..6).for_each(|disk| pool.destroy(disk));
    check(1);
    fs::write(&pool.config, "nonsense").unwrap();
    check(2);
}

#[test]
fn scrub_repairs_flipped_bytes_mounted_or_not() {
    let mut pool = Pool::filled();
    for (disk, mounted) in [(0, false), (1, true)] {
        pool.flip_bytes(disk);
        if mounted {
            pool.mount();
        }
        let report = pool.pbfs(&["scrub", "--json"]).ok().json();
        assert!(report["blocks_repaired"].as_u64().unwrap() > 0, "{report}");
        assert_eq!(report["damaged_files"], json!([]));
    }
    pool.pbfs(&["scrub"]).ok().prints("repaired 0 blocks");
    pool.unmount();
    pool.without(&[2, 3], Pool::check_files);
}

#[test]
fn import_brings_back_a_lost_pool_file() {
    let mut pool = Pool::filled();
    pool.pbfs(&["import", "d0"]).exits(2).complains("exists already");
    fs::remove_file(&pool.config).unwrap();
    pool.pbfs(&["import", "d5", "d3", "d1", "d0", "d2", "d4"]).ok();
    pool.pbfs(&["status"]).ok();
    pool.mount();
    pool.check_files();
}

#[test]
fn export_copies_everything_out_mounted_or_not() {
    let mut pool = Pool::filled();
    pool.destroy(0);
    for target in ["unmounted", "mounted"] {
        if target == "mounted" {
            pool.mount();
        }
        pool.pbfs(&["export", target]).ok();
        tree::assert_same(&pool.path("sample"), &pool.path(target).join("sample"));
    }
    pool.pbfs(&["export", "mnt/inside"]).exits(2).complains("own mount");
}

#[test]
fn pool_file_saved_on_windows_works() {
    let mut pool = Pool::blank(4);
    let odd = pool.path("disque n° 3");
    fs::rename(&pool.disks[3], &odd).unwrap();
    pool.disks[3] = odd;
    pool.create(&[]).ok();
    let text = fs::read_to_string(&pool.config).unwrap().replace("\",\n", "/\",\n").replace('\n', "\r\n");
    let utf16: Vec<u8> = format!("\u{feff}{text}").encode_utf16().flat_map(u16::to_le_bytes).collect();
    fs::write(&pool.config, utf16).unwrap();
    run(pool.pbfs_command().env_remove("PBFS_CONFIG").args(["status", "--config", "pool.toml"])).ok();
}

#[test]
fn disk_that_dies_unwatched_reaches_syslog_and_on_event() {
    let mut pool = Pool::blank(4);
    let odd = pool.path("$(echo d2); 'x'");
    fs::rename(&pool.disks[2], &odd).unwrap();
    pool.disks[2] = odd;
    pool.create(&[]).ok();
    let events = pool.path("events");
    let hook = format!(r#"on_event = ["sh", "-c", 'echo "$PBFS_EVENT $PBFS_DISK" >> "$0"', {events:?}]"#);
    fs::write(&pool.config, fs::read_to_string(&pool.config).unwrap().replace("on_event = []", &hook))
        .unwrap();
    let syslog = UnixDatagram::bind(pool.path("syslog")).unwrap();
    syslog.set_read_timeout(Some(PATIENCE)).unwrap();

    pool.mount();
    pool.destroy(2);
    let disk = pool.disks[2].to_str().unwrap();
    let mut message = [0; 4096];
    let mut messages = std::iter::repeat_with(|| {
        let length = syslog.recv(&mut message).unwrap();
        String::from_utf8_lossy(&message[..length]).into_owned()
    });
    let alarm = messages.find(|message| message.contains(disk)).unwrap();
    assert!(alarm.starts_with("<27>pbfs[") || alarm.starts_with("<28>pbfs["), "{alarm}");
    let expected = format!("disk_failed {disk}\n");
    wait_until("on_event has run", || fs::read_to_string(&events).is_ok_and(|text| text.contains(&expected)));
}
