//! The daemon's life: starting from a shell or from `mount`, stopping, and meeting another daemon.

use std::fmt::Debug;
use std::fs::{self, File};
use std::os::unix::fs::symlink;
use std::path::PathBuf;
use std::process::Command;

use rustix::process::Signal;

use crate::harness::{Cover, Pool, Process, have_root, run, tree, wait_until};

fn on_disks(pool: &Pool) -> Vec<impl PartialEq + Debug + use<>> {
    pool.disks.iter().map(|disk| tree::fingerprint(disk)).collect()
}

#[test]
fn mount_returns_once_it_works_and_unmount_once_all_is_on_disk() {
    let pool = Pool::created();
    pool.pbfs(&["mount", "mnt"]).ok();
    assert!(pool.is_mounted());
    pool.fill();
    pool.pbfs(&["unmount", "mnt/"]).ok();
    assert!(pool.disks.iter().all(|disk| File::open(disk).unwrap().try_lock().is_ok()));
    pool.take_away(0);
    pool.pbfs(&["mount", "mnt"]).ok().complains("d0");
    pool.check_files();
    pool.pbfs(&["unmount", "mnt"]).ok();
}

#[test]
fn files_work_on_a_kernel_that_must_announce_each_open() {
    let pool = Pool::created();
    let pbfs = env!("CARGO_BIN_EXE_pbfs");
    run(pool.command("setarch").args(["--uname-2.6", pbfs, "mount", "mnt"])).ok();
    pool.fill();
    pool.check_files();
    pool.pbfs(&["unmount", "mnt"]).ok();
}

#[test]
fn both_forms_of_mount_t_fuse_work() {
    if !have_root() {
        return;
    }
    let pool = Pool::filled();
    // The helper searches only the system's PATH, which this test's own mount namespace can add to.
    fs::create_dir(pool.path("sbin")).unwrap();
    symlink(env!("CARGO_BIN_EXE_pbfs"), pool.path("sbin/pbfs")).unwrap();
    let _installed = Cover::new("/usr/local/sbin", &pool.path("sbin"));

    let (config, mnt) = (pool.config.to_str().unwrap(), pool.mnt.to_str().unwrap());
    let mount = |args: &[&str]| run(pool.command("mount").env("PBFS_CONFIG", pool.path("absent")).args(args));
    fs::write(pool.path("fstab"), format!("pbfs {mnt} fuse defaults,nofail,noatime,config={config} 0 0\n"))
        .unwrap();
    for args in [
        &["-t", "fuse", "pbfs", mnt, "-o", &format!("config={config}")][..],
        &["-t", "fuse.pbfs", config, mnt, "-o", "ro,nosuid,memory=128M,timeout=20"],
        &["--fstab", "fstab", mnt],
    ] {
        mount(args).ok();
        if args[0] == "--fstab" {
            // It finds the line mounted already.
            mount(&["--fstab", "fstab", "-a"]).ok();
        }
        let remounted = mount(&["-o", "remount,ro", mnt]);
        // For a fuseblk mount, `mount` asks only the kernel.
        if pool.shell("findmnt -no FSTYPE mnt").starts_with("fuseblk") {
            remounted.ok();
            assert_eq!(fs::write(pool.mnt.join("new"), "").unwrap_err().raw_os_error(), Some(libc::EROFS));
        } else {
            assert_ne!(remounted.complains("Unmount it first").code, Some(0));
        }
        pool.check_files();
        run(Command::new("umount").arg(mnt)).ok();
    }
    pool.pbfs(&["status"]).ok();
    assert_ne!(mount(&["-t", "fuse", "pbfs", mnt]).complains("no pool file").code, Some(0));
}

#[test]
fn mount_right_after_plain_umount_waits_for_the_last_commit() {
    let mut pool = Pool::mounted();
    for round in 0..5 {
        let bytes = tree::noise(round, 3_000_000);
        fs::write(pool.mnt.join("file"), &bytes).unwrap();
        run(Command::new("fusermount3").arg("-u").arg(&pool.mnt)).ok();
        pool.mount();
        assert!(fs::read(pool.mnt.join("file")).unwrap() == bytes);
    }
}

#[test]
fn second_mount_is_refused_and_names_the_first() {
    let pool = Pool::mounted();
    fs::create_dir(pool.path("second")).unwrap();
    fs::copy(&pool.config, pool.path("copy.toml")).unwrap();
    let owner = format!("mounted at {}, by process {}", pool.mnt.display(), pool.pid());
    for args in
        [&["mount", "mnt"][..], &["mount", "second"], &["mount", "second", "-o", "ro,config=copy.toml"]]
    {
        pool.pbfs(args).exits(1).complains(&owner);
    }
}

/// Over NFS, these locks are all that one machine sees of a daemon on another.
#[test]
fn pool_whose_reserve_files_are_locked_is_refused_and_left_alone() {
    let mut pool = Pool::created();
    let lock = |disk: &PathBuf| {
        let reserve = disk.join("reserve");
        let holder =
            Process::start(Command::new("flock").arg("--no-fork").arg(&reserve).args(["sleep", "infinity"]));
        wait_until("the file is locked", || File::open(&reserve).unwrap().try_lock().is_err());
        holder
    };
    let holders: Vec<_> = pool.disks.iter().map(lock).collect();
    let before = on_disks(&pool);
    for refused in [pool.pbfs(&["mount", "mnt"]), pool.repair(&[])] {
        refused.exits(1).complains("is locked by sleep (process");
    }
    assert!(!pool.is_mounted());
    assert_eq!(on_disks(&pool), before);

    drop(holders);
    pool.mount();
    for disk in &pool.disks {
        assert!(File::open(disk.join("reserve")).unwrap().try_lock().is_err(), "{disk:?} is not locked");
    }
}

#[test]
fn signals_unmount_cleanly_even_with_a_file_open() {
    let mut pool = Pool::created();
    for (signal, keep_open) in [(Signal::INT, false), (Signal::TERM, true)] {
        pool.mount();
        let path = pool.mnt.join(keep_open.to_string());
        fs::write(&path, "not synced").unwrap();
        let _open = keep_open.then(|| File::open(&path).unwrap());
        pool.signal(signal);
        assert!(pool.wait_for_exit().success());
        assert!(!pool.is_mounted());
        pool.mount();
        assert_eq!(fs::read(&path).unwrap(), b"not synced");
        pool.unmount();
    }
}

#[test]
fn dead_mount_point_is_cleared_by_mount_and_by_unmount() {
    let mut pool = Pool::filled();
    pool.mount();
    pool.crash();
    assert!(pool.is_mounted() && fs::read(pool.mnt.join("sample/size-1")).is_err());
    pool.mount();
    pool.check_files();
    pool.crash();
    pool.pbfs(&["unmount", "mnt"]).exits(1).complains("had died");
    assert!(!pool.is_mounted());
}

#[test]
fn busy_mount_stays_mounted() {
    let mut pool = Pool::mounted();
    let open = File::create(pool.mnt.join("open")).unwrap();
    pool.pbfs(&["unmount", "mnt"]).exits(1).complains("mnt");
    open.sync_all().unwrap();
    drop(open);
    pool.unmount();
}

#[test]
fn unmount_reports_a_last_commit_that_failed() {
    let mut pool = Pool::mounted();
    let mut file = File::create(pool.mnt.join("file")).unwrap();
    std::io::Write::write_all(&mut file, &tree::noise(0, 500_000)).unwrap();
    (0..6).for_each(|disk| pool.destroy(disk));
    pool.wait_for_state("failed");
    let _ = file.set_len(7);
    drop(file);
    pool.pbfs(&["unmount", "mnt"]).exits(1).complains("last commit failed");
    assert_eq!(pool.wait_for_exit().code(), Some(1));
}

#[test]
fn read_only_mount_and_status_change_nothing_on_any_disk() {
    let mut pool = Pool::filled();
    pool.swap(4);
    let before = on_disks(&pool);
    pool.pbfs(&["status"]).exits(1);
    pool.mount_with("ro");
    pool.check_files();
    assert_eq!(fs::write(pool.mnt.join("new"), "").unwrap_err().raw_os_error(), Some(libc::EROFS));
    pool.repair(&[]).exits(1);
    pool.unmount();
    assert_eq!(on_disks(&pool), before);
}

#[test]
fn allow_root_keeps_out_a_user_who_has_a_way_past_the_mount_point() {
    if !have_root() {
        return;
    }
    let mut pool = Pool::created();
    pool.mount_with("allow_root");
    pool.shell(&format!(
        "cd {}; mkdir -m 755 dir; echo secret >dir/file; chmod 666 dir/file",
        pool.mnt.display()
    ));
    let dir = File::open(pool.mnt.join("dir")).unwrap();
    let open = || rustix::fs::openat(&dir, "file", rustix::fs::OFlags::RDWR, rustix::fs::Mode::empty());
    // The kernel then has all that it needs to answer without asking.
    pool.shell(&format!("cd {}; getfacl dir dir/file; cat dir/file", pool.mnt.display()));
    open().unwrap();
    assert_eq!(crate::harness::as_user(65534, &[65534], open).unwrap_err(), rustix::io::Errno::ACCESS);
}
