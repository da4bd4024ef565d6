//! Changing a pool: adding and removing disks, another code, mixed sizes, and taking a disk offline.

use std::fs::{self, File};
use std::io::Write;
use std::process::{Command, Stdio};
use std::sync::atomic::{AtomicBool, Ordering::SeqCst};
use std::thread;

use crate::harness::{MIB, Pool, have_root, run, tree, wait_until};

/// A mounted, filled pool of the first `members` of `disks` directories.
fn filled_part(members: usize, disks: usize, parity: &str) -> Pool {
    let mut pool = Pool::blank(disks);
    let create = ["create", "--segment-size", "1M", "--parity", parity];
    run(pool.pbfs_command().args(create).args(&pool.disks[..members])).ok();
    pool.mount();
    pool.fill();
    pool
}

fn pool_file(pool: &Pool) -> String {
    fs::read_to_string(&pool.config).unwrap()
}

const WRITTEN_BYTES: usize = 100_000;
/// The writer goes round this many files, so that a slow machine does not fill up.
const WRITTEN_FILES: u64 = 40;

/// Runs `work` while another thread writes and syncs files. Returns how many writes it made.
fn under_a_writer(pool: &Pool, work: impl FnOnce()) -> u64 {
    struct Stop<'a>(&'a AtomicBool);
    impl Drop for Stop<'_> {
        fn drop(&mut self) {
            self.0.store(true, SeqCst);
        }
    }
    let stopped = AtomicBool::new(false);
    let write = |index: &u64| {
        let mut file = File::create(pool.mnt.join(format!("new-{}", index % WRITTEN_FILES))).unwrap();
        file.write_all(&tree::noise(*index, WRITTEN_BYTES)).and_then(|()| file.sync_all()).unwrap();
    };
    thread::scope(|scope| {
        let writer = scope.spawn(|| (0..).take_while(|_| !stopped.load(SeqCst)).inspect(write).count());
        let stop = Stop(&stopped);
        wait_until("the writer is under way", || pool.mnt.join("new-1").exists());
        work();
        drop(stop);
        writer.join().unwrap() as u64
    })
}

#[test]
fn pool_grows_from_2_plus_1_to_4_plus_2_under_a_writer_and_shrinks_to_3_plus_2() {
    let mut pool = filled_part(3, 6, "1");
    fs::write(&pool.config, pool_file(&pool).replace("d2\",", "d2\", # bay 2")).unwrap();
    let writes = under_a_writer(&pool, || {
        for disk in ["d3", "d4", "d5"] {
            pool.pbfs(&["add", disk]).ok().prints("Added");
        }
        pool.pbfs(&["reshape", "--data", "4", "--parity", "2"]).ok().prints("4+2");
    });
    println!("{writes} files were written meanwhile");
    assert!(pool_file(&pool).contains("d2\", # bay 2\n"));
    let check = |pool: &Pool| {
        pool.check_files();
        for index in writes.saturating_sub(WRITTEN_FILES)..writes {
            let found = fs::read(pool.mnt.join(format!("new-{}", index % WRITTEN_FILES))).unwrap();
            assert!(found == tree::noise(index, WRITTEN_BYTES), "write {index} differs");
        }
    };
    pool.unmount();
    for first in 0..6 {
        (first + 1..6).for_each(|second| pool.without(&[first, second], check));
    }

    pool.mount();
    pool.pbfs(&["remove", "d1"]).exits(1).complains("pbfs reshape");
    pool.pbfs(&["reshape", "--data", "3"]).ok().prints("3+2");
    pool.pbfs(&["remove", "d1"]).ok().prints("5 disks").prints("healthy");
    assert_eq!(fs::read_dir(&pool.disks[1]).unwrap().count(), 0);
    assert!(!pool_file(&pool).contains("/d1\"") && pool_file(&pool).contains("d2\", # bay 2\n"));
    pool.unmount();
    pool.without(&[0, 5], check);
}

#[test]
fn unmounted_pool_takes_every_change() {
    let mut pool = filled_part(5, 6, "2");
    pool.unmount();
    pool.pbfs(&["add", "d5"]).ok();
    assert!(!pool.shards(5).is_empty());
    pool.pbfs(&["reshape", "--outer", "coupled"]).ok().prints("3+2 long, coupled");
    pool.pbfs(&["reshape", "--code", "zigzag"]).ok().prints("3+2 zigzag, coupled");
    pool.pbfs(&["offline", "d2"]).ok();
    pool.pbfs(&["status"]).exits(1).prints("run `pbfs online ");
    pool.pbfs(&["online", "d2"]).ok();
    pool.destroy(0);
    pool.pbfs(&["remove", "d0"]).ok();
    pool.pbfs(&["status"]).ok();
    pool.without(&[1, 3], Pool::check_files);
}

#[test]
fn change_that_makes_no_sense_is_refused_and_changes_nothing() {
    let pool = Pool::mounted();
    let before = pool_file(&pool);
    fs::create_dir(pool.mnt.join("inside")).unwrap();
    fs::create_dir_all(pool.path("used/photos")).unwrap();
    for (args, cause) in [
        (&["add", "d0"][..], "in the pool already"),
        (&["add", "used"], "not empty"),
        (&["add", "absent"], "existing"),
        (&["add", "mnt/inside"], "own mount"),
        (&["remove", "used"], "not a disk of this pool"),
        (&["offline", "used"], "not a disk of this pool"),
        (&["reshape", "--parity", "3"], "needs 7"),
        (&["reshape", "--parity", "9"], "unsupported"),
        (&["reshape", "--segment-size", "8M"], "only with the code"),
    ] {
        pool.pbfs(args).exits(2).complains(cause);
    }
    assert_eq!(pool_file(&pool), before);
    pool.pbfs(&["status"]).ok().prints("4+2");
}

/// Putting the old pool file back is what a crash just before its rewriting leaves.
#[test]
fn disk_that_joined_just_before_a_crash_is_found_without_the_pool_file() {
    let mut pool = filled_part(4, 6, "2");
    pool.unmount();
    let survives_the_old_file = |pool: &Pool, old: String| {
        let new = pool_file(pool);
        fs::write(&pool.config, old).unwrap();
        pool.pbfs(&["status"]).ok().complains("does not list");
        assert_eq!(pool.repair(&["--json"]).ok().json()["bytes_rebuilt"], 0);
        assert_eq!(pool_file(pool), new);
    };
    let old = pool_file(&pool);
    pool.pbfs(&["add", "d4"]).ok();
    survives_the_old_file(&pool, old);

    let old = pool_file(&pool);
    pool.destroy(1);
    pool.repair(&["d5"]).ok();
    survives_the_old_file(&pool, old);

    let old = pool_file(&pool);
    pool.pbfs(&["remove", "d0"]).ok();
    fs::write(&pool.config, old).unwrap();
    pool.pbfs(&["status"]).ok().prints("d0 out of the pool file");
    pool.without(&[2, 3], Pool::check_files);
}

#[test]
fn partial_copy_of_a_pool_leaves_the_disks_of_the_original_alone() {
    let pool = Pool::filled();
    fs::create_dir(pool.path("copy")).unwrap();
    run(pool.command("cp").arg("-a").args(&pool.disks[..5]).arg("copy")).ok();
    let copies: Vec<_> = (0..5).map(|disk| pool.path(&format!("copy/d{disk}"))).collect();
    fs::write(pool.path("copy.toml"), format!("disks = {copies:?}")).unwrap();
    let before = tree::fingerprint(&pool.disks[5]);
    for _ in 0..2 {
        pool.repair(&["--config", "copy.toml"]).exits(1);
    }
    pool.pbfs(&["status", "--config", "copy.toml"]).exits(1).prints("d5 to the disks in the pool file");
    assert_eq!(tree::fingerprint(&pool.disks[5]), before);
}

#[test]
fn status_names_the_command_that_finishes_a_change_cut_short() {
    let mut pool = filled_part(4, 5, "2");
    tree::write_large(&pool.mnt.join("large"), 48);
    pool.unmount();
    for (args, next) in [(&["add", "d4"][..], "add"), (&["reshape", "--outer", "coupled"], "reshape")] {
        pool.mount();
        let mut command =
            pool.pbfs_command().args(args).stdout(Stdio::null()).stderr(Stdio::null()).spawn().unwrap();
        let is_unfinished = |pool: &Pool| {
            let status = pool.status();
            status["rebalancing"] == true || status["reshaping"] == true
        };
        wait_until("the change has begun", || is_unfinished(&pool) || command.try_wait().unwrap().is_some());
        pool.crash();
        command.wait().unwrap();
        // On a fast machine the change may have beaten the crash.
        if is_unfinished(&pool) {
            let status = pool.pbfs(&["status"]);
            let advice =
                status.prints(&format!("Finish it with `pbfs {next}")).stdout.rsplit('`').nth(1).unwrap();
            println!("cut short, so: {advice}");
            pool.pbfs(&advice.split(' ').skip(1).collect::<Vec<_>>()).ok();
        }
        assert!(!is_unfinished(&pool));
    }
    pool.without(&[0, 1], |pool| tree::check_large(&pool.mnt.join("large"), 48));
}

#[test]
fn offline_disk_can_be_unmounted_gets_no_spare_and_catches_up() {
    if !have_root() {
        return;
    }
    let mut pool = Pool::blank_on_loops(4, 512 * MIB);
    pool.create(&["--segment-size", "1M"]).ok();
    fs::create_dir(pool.path("spare")).unwrap();
    let spares = format!("spares = [{:?}]\nspare_after = \"0s\"", pool.path("spare"));
    fs::write(&pool.config, pool_file(&pool).replace("spares = []", &spares)).unwrap();
    pool.mount();
    pool.fill();
    pool.pbfs(&["offline", "d0"]).ok();
    run(pool.command("umount").arg("d0")).ok();
    tree::write_large(&pool.mnt.join("meanwhile"), 5);
    pool.remount();
    pool.repair(&[]).exits(1);
    pool.pbfs(&["status"])
        .exits(1)
        .prints("OFFLINE")
        .prints(&format!("run `pbfs online {}`", pool.disks[0].display()));
    assert_eq!(fs::read_dir(pool.path("spare")).unwrap().count(), 0);

    run(pool.command("mount").args(["-o", "loop", "d0.img", "d0"])).ok();
    pool.pbfs(&["online", "d0"]).ok().prints("healthy");
    pool.unmount();
    run(Command::new("umount").args(&pool.disks[1..3])).ok();
    pool.mount_with("ro");
    pool.check_files();
    tree::check_large(&pool.mnt.join("meanwhile"), 5);
}

#[test]
fn disks_of_two_sizes_hold_85_percent_of_k_over_n_of_their_space() {
    if !have_root() {
        return;
    }
    let sizes = [1, 1, 1, 1, 2, 2, 2, 2].map(|times| times * 256 * MIB);
    let mut pool = Pool::blank_in_memory(&sizes);
    pool.create(&["--data", "4", "--parity", "2"]).ok();
    pool.mount();
    let (mut file, chunk) = (File::create(pool.mnt.join("large")).unwrap(), tree::noise(0, MIB));
    let error = std::iter::repeat_with(|| file.write_all(&chunk)).find_map(Result::err).unwrap();
    assert_eq!(error.raw_os_error(), Some(libc::ENOSPC));
    file.sync_all().unwrap();
    let share = file.metadata().unwrap().len() as f64 / (sizes.iter().sum::<usize>() as f64 * 4.0 / 6.0);
    println!("the pool holds {:.1}% of k/n of its disks", share * 100.0);
    assert!(share >= 0.85);
    drop(file);
    pool.pbfs(&["status"]).ok();
    pool.unmount();
}
