//! Exports that are cut short, and the runs that finish them.

use std::fs::{self, File};
use std::os::unix::fs::MetadataExt;
use std::path::PathBuf;
use std::process::Stdio;

use crate::harness::{MIB, Pool, Process, have_root, loops, mount_tmpfs, run, tree, wait_until};

const LARGE_MEBIBYTES: usize = 80;

/// Unmounted, with the sample tree and then a large file.
fn pool_with_large_file() -> Pool {
    let mut pool = Pool::mounted();
    pool.fill();
    pool.shell("echo old >mnt/edited; echo old >mnt/disguised; echo old >mnt/retyped; ln mnt/sample/size-1 mnt/early");
    tree::write_large(&pool.mnt.join("large"), LARGE_MEBIBYTES);
    pool.shell("echo last >mnt/last; ln mnt/early mnt/late");
    pool.unmount();
    pool
}

/// Has the kernel kill an export near the end of the large file.
fn interrupt_export(pool: &Pool) {
    let limit = format!("--fsize={}", (LARGE_MEBIBYTES - 5) * MIB);
    let pbfs = env!("CARGO_BIN_EXE_pbfs");
    assert_eq!(run(pool.command("prlimit").args([&limit, "--core=0", pbfs, "export", "out"])).code, None);
    assert!(!pool.path("out/large").exists(), "a part of a file has its real name");
}

fn staging(pool: &Pool) -> Option<PathBuf> {
    let mut inside = fs::read_dir(pool.path("out")).unwrap().map(|entry| entry.unwrap());
    inside.find(|entry| entry.file_name().to_string_lossy().starts_with(".pbfs")).map(|entry| entry.path())
}

#[track_caller]
fn assert_complete(pool: &mut Pool) {
    if !pool.is_mounted() {
        pool.mount();
    }
    tree::assert_same(&pool.mnt, &pool.path("out"));
}

#[test]
fn interrupted_export_leaves_no_partial_file_and_goes_on_where_it_stopped() {
    let mut pool = pool_with_large_file();
    interrupt_export(&pool);
    // Held open, so that no new file can get their inode numbers.
    let staged = tree::files(&staging(&pool).unwrap()).into_iter();
    let partial = File::open(staged.max_by_key(|path| path.metadata().unwrap().len()).unwrap()).unwrap();
    let whole = File::open(pool.path("out/sample/size-300000")).unwrap();

    let report = pool.pbfs(&["export", "--json", "out"]).ok().json();
    for (earlier, name) in [(partial, "out/large"), (whole, "out/sample/size-300000")] {
        assert_eq!(earlier.metadata().unwrap().ino(), pool.path(name).metadata().unwrap().ino(), "{name}");
    }
    let in_one_run = pool.pbfs(&["export", "--json", "again"]).ok().json();
    assert_eq!((&report["resumed"], &report["files"]), (&true.into(), &in_one_run["files"]));
    assert_complete(&mut pool);
    pool.pbfs(&["export", "out"]).exits(2).complains("not empty");
}

#[test]
fn resumed_export_copies_again_what_has_changed_in_between() {
    let mut pool = pool_with_large_file();
    interrupt_export(&pool);
    pool.mount();
    pool.shell(
        "cd mnt; echo new >edited; echo new >disguised; touch -r ../out/disguised disguised
         rm retyped; mkdir retyped; echo new | dd of=large conv=notrunc status=none",
    );
    pool.pbfs(&["export", "out"]).ok().prints("earlier run");
    assert_complete(&mut pool);
}

#[test]
fn unfinished_export_of_another_pool_is_left_alone() {
    let (pool, other) = (pool_with_large_file(), Pool::created());
    interrupt_export(&pool);
    let (out, before) = (pool.path("out"), tree::fingerprint(&pool.path("out")));
    other.pbfs(&["export", out.to_str().unwrap()]).exits(2).complains("no unfinished export of this pool");
    assert_eq!(tree::fingerprint(&out), before);
}

#[test]
fn second_export_waits_for_one_that_goes_on_in_the_daemon() {
    let mut pool = pool_with_large_file();
    interrupt_export(&pool);
    pool.mount();
    // As the first one holds it.
    let first = File::open(pool.path("out")).unwrap();
    first.lock().unwrap();
    let mut second = Process::start(pool.pbfs_command().args(["export", "out"]).stdout(Stdio::null()));
    let descriptors = format!("/proc/{}/fd", pool.pid());
    wait_until("the daemon has opened the target", || {
        let mut open = fs::read_dir(&descriptors).unwrap().flatten();
        open.any(|entry| entry.path().read_link().is_ok_and(|path| path == pool.path("out")))
    });
    assert!(!second.has_ended() && !pool.path("out/large").exists());
    drop(first);
    assert!(second.0.wait().unwrap().success());
    assert_complete(&mut pool);
}

#[test]
fn export_that_fills_its_target_goes_on_once_there_is_room() {
    if !have_root() {
        return;
    }
    let mut pool = pool_with_large_file();
    fs::create_dir(pool.path("out")).unwrap();
    mount_tmpfs(&pool.path("out"), 30 * MIB);
    pool.pbfs(&["export", "out"]).exits(1).complains("No space left").complains("same command");
    assert!(!pool.path("out/large").exists());
    tree::assert_same(&pool.path("sample"), &pool.path("out/sample"));
    pool.shell("mount -o remount,size=200M out");
    pool.pbfs(&["export", "out"]).ok();
    assert_complete(&mut pool);
}

#[test]
fn power_cut_on_the_target_leaves_no_partial_file_under_a_real_name() {
    if !have_root() {
        return;
    }
    let mut pool = pool_with_large_file();
    let out = pool.path("out");
    fs::create_dir(&out).unwrap();
    loops::mount_new(&out, 200 * MIB);
    fs::remove_dir(out.join("lost+found")).unwrap();
    interrupt_export(&pool);
    // This commits the names, and none of the data that the export has not flushed.
    File::open(&out).unwrap().sync_all().unwrap();
    loops::kill(&out);
    loops::make_cold(&out);
    tree::assert_same(&pool.path("sample"), &out.join("sample"));
    pool.pbfs(&["export", "out"]).ok();
    assert_complete(&mut pool);
}
