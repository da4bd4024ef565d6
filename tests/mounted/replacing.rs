//! Spares, replacements, and disks that return at another path.

use std::fs;
use std::path::Path;
use std::process::Stdio;

use serde_json::json;

use crate::harness::{MIB, Pool, have_root, loops, mount_tmpfs, run, tree, wait_until};

/// Gives the pool file a spare, further lines, and a hook that logs each event with its disk.
fn configure(pool: &Pool, lines: &str) {
    fs::create_dir_all(pool.path("spare")).unwrap();
    let hook =
        ["/bin/sh", "-c", "echo \"$PBFS_EVENT $PBFS_DISK\" >>\"$0\"", pool.path("events").to_str().unwrap()]
            .map(str::to_owned);
    let text = format!(
        "disks = {:?}\nspares = [{:?}]\non_event = {hook:?}\n{lines}",
        pool.disks,
        pool.path("spare")
    );
    fs::write(&pool.config, text).unwrap();
}

#[track_caller]
fn wait_for_event(pool: &Pool, kind: &str, disk: &Path) {
    let line = format!("{kind} {}\n", disk.display());
    wait_until(&line, || fs::read_to_string(pool.path("events")).is_ok_and(|events| events.contains(&line)));
}

fn is_empty(dir: &Path) -> bool {
    fs::read_dir(dir).unwrap().all(|entry| entry.unwrap().file_name() == "lost+found")
}

#[test]
fn disk_that_dies_during_a_reshape_needs_no_replacement() {
    let mut pool = Pool::blank(8);
    pool.create(&["--data", "4", "--parity", "2", "--segment-size", "1M"]).ok();
    pool.mount();
    tree::write_large(&pool.mnt.join("large"), 48);
    // A reshape can beat the crash, and is then tried in the other direction.
    for parity in ["3", "2"].iter().cycle() {
        let mut reshape = pool.pbfs_command();
        reshape.args(["reshape", "--parity", parity, "--segment-size", "1M"]);
        let mut reshape = reshape.stdout(Stdio::null()).stderr(Stdio::null()).spawn().unwrap();
        wait_until("it has begun", || {
            pool.status()["reshaping"] == true || reshape.try_wait().unwrap().is_some()
        });
        pool.crash();
        reshape.wait().unwrap();
        if pool.status()["reshaping"] == true {
            break;
        }
        pool.mount();
    }
    pool.destroy(1);
    pool.repair(&[]).ok();
    let status = pool.pbfs(&["status", "--json"]).ok().json();
    assert!(status["reshaping"] == false && status["can_lose"] == status["parity"], "{status}");
    pool.without(&[0, 2], |pool| tree::check_large(&pool.mnt.join("large"), 48));
}

#[test]
fn replacement_that_is_too_small_is_refused_and_left_empty() {
    if !have_root() {
        return;
    }
    let mut pool = Pool::blank_in_memory(&[64 * MIB; 6]);
    pool.create(&["--segment-size", "1M"]).ok();
    pool.mount();
    tree::write_large(&pool.mnt.join("large"), 64);
    pool.remount();
    loops::unplug(&pool.disks[2]);
    mount_tmpfs(&pool.disks[2], 8 * MIB);
    pool.repair(&["d2"]).exits(1).complains("8.00 MiB free").complains("need 17.75 MiB");
    pool.pbfs(&["status"]).exits(1).prints("too small");
    assert!(is_empty(&pool.disks[2]));

    loops::unplug(&pool.disks[2]);
    mount_tmpfs(&pool.disks[2], 24 * MIB);
    pool.wait_for_state("healthy");
}

#[test]
fn small_replacement_leaves_the_rest_to_the_other_disks() {
    if !have_root() {
        return;
    }
    let mut pool = Pool::blank_in_memory(&[64 * MIB; 7]);
    pool.create(&["--data", "4", "--segment-size", "1M"]).ok();
    pool.mount();
    tree::write_large(&pool.mnt.join("large"), 64);
    pool.unmount();
    loops::unplug(&pool.disks[2]);
    mount_tmpfs(&pool.disks[2], 8 * MIB);
    pool.repair(&[]).ok();
    assert!(!pool.shards(2).is_empty());
    pool.disks[..2].iter().for_each(|disk| loops::unplug(disk));
    pool.mount_with("ro");
    tree::check_large(&pool.mnt.join("large"), 64);
}

#[test]
fn rsync_of_a_member_that_stopped_halfway_is_noticed_and_completed() {
    for by_the_daemon in [false, true] {
        let mut pool = Pool::filled();
        let shards = pool.shards(3);
        pool.take_away(3);
        let mut rsync = pool.command("rsync");
        for shard in &shards[shards.len() / 2..] {
            rsync.arg("--exclude").arg(shard.file_name().unwrap());
        }
        run(rsync.args(["-a", "d3.away/", "d3"])).ok();
        pool.pbfs(&["status"]).exits(1).prints("run `pbfs-repair`");
        if by_the_daemon {
            pool.mount();
            pool.wait_for_state("healthy");
            pool.unmount();
        } else {
            pool.repair(&[]).ok();
        }
        assert!(shards.iter().all(|shard| shard.exists()));
        pool.without(&[0, 1], Pool::check_files);
    }
}

#[test]
fn cable_that_drops_again_and_again_does_not_use_the_spare() {
    let mut pool = Pool::filled();
    configure(&pool, "");
    pool.mount();
    for _ in 0..7 {
        pool.take_away(2);
        pool.wait_for_loss(&[2]);
        pool.bring_back(2);
        pool.wait_for_state("healthy");
        assert!(is_empty(&pool.path("spare")));
    }
    // With no redundancy left it is used without delay.
    pool.unmount();
    configure(&pool, "spare_after = \"1d\"");
    pool.mount();
    [2, 4].into_iter().for_each(|disk| pool.destroy(disk));
    wait_for_event(&pool, "disk_adopted", &pool.path("spare"));
}

#[test]
fn spare_that_was_never_mounted_or_has_died_is_shown_and_raises_an_event() {
    if !have_root() {
        return;
    }
    let mut pool = Pool::blank_in_memory(&[64 * MIB; 6]);
    pool.create(&["--segment-size", "1M"]).ok();
    configure(&pool, "");
    let spare = pool.path("spare");
    assert_eq!(pool.status()["spares"][0]["state"], "missing");
    pool.mount();
    pool.pbfs(&["status"]).ok().prints("is MISSING").prints("looks unmounted");
    wait_for_event(&pool, "spare_missing", &spare);

    loops::mount_new(&spare, 64 * MIB);
    wait_for_event(&pool, "spare_ready", &spare);
    assert_eq!(pool.status()["spares"], json!([{"path": spare, "state": "ready", "note": null}]));

    loops::kill(&spare);
    wait_for_event(&pool, "spare_unusable", &spare);
    assert_eq!(pool.status()["spares"][0]["state"], "unusable");
}

#[test]
fn disk_that_returns_at_another_path_is_put_online_there() {
    for is_mounted in [true, false] {
        let mut pool = Pool::filled();
        let text = fs::read_to_string(&pool.config).unwrap();
        pool.mount();
        fs::rename(&pool.disks[1], pool.path("moved")).unwrap();
        pool.wait_for_loss(&[1]);
        tree::write_large(&pool.mnt.join("missed"), 3);
        if !is_mounted {
            pool.unmount();
        }
        pool.disks[1] = pool.path("moved");
        let written_at =
            |shard: &std::path::PathBuf| shard.metadata().and_then(|found| found.modified()).ok();
        let before: Vec<_> = pool.shards(1).into_iter().map(|shard| (written_at(&shard), shard)).collect();
        pool.pbfs(&["online", "moved"]).ok().prints("healthy");
        assert_eq!(fs::read_to_string(&pool.config).unwrap(), text.replace("/d1\"", "/moved\""));
        assert!(before.iter().all(|(time, shard)| !shard.exists() || written_at(shard) == *time));
        if is_mounted {
            pool.unmount();
        }
        pool.without(&[0, 2], |pool| {
            pool.check_files();
            tree::check_large(&pool.mnt.join("missed"), 3);
        });
    }
}

#[test]
fn status_shows_a_lost_segment_behind_a_thousand_that_want_repair() {
    let mut pool = Pool::blank(3);
    pool.create(&["--parity", "1", "--segment-size", "32K"]).ok();
    pool.destroy(2);
    pool.mount();
    tree::write_large(&pool.mnt.join("large"), 36);
    pool.unmount();
    let shards = pool.shards(0);
    assert!(shards.len() > 1100);
    fs::write(&shards[1090], vec![1; shards[1090].metadata().unwrap().len() as usize]).unwrap();
    assert_eq!(pool.pbfs(&["scrub", "--json"]).exits(1).json()["damaged_files"], json!(["/large"]));
    assert_eq!(pool.status()["damaged_segments"], 1);
}
