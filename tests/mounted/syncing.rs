//! The `fuseblk` mount through which `sync` reaches the daemon, and its loop device. `power_cuts` shows that it commits.

use std::fs;
use std::process::Command;

use crate::harness::{Cover, Pool, have_syncfs, run, wait_until};

fn listed(pool: &Pool, columns: &str) -> String {
    pool.shell(&format!("findmnt -rno {columns} mnt")).trim().to_owned()
}

#[test]
fn mount_keeps_its_source_and_options_and_gives_its_loop_device_back_even_after_a_crash() {
    if !have_syncfs() {
        return;
    }
    let mut pool = Pool::created();
    for crashes in [false, true] {
        pool.mount_with("nosuid,noexec,sync");
        assert_eq!(listed(&pool, "SOURCE,FSTYPE"), format!("{} fuseblk.pbfs", pool.config.display()));
        assert_eq!(listed(&pool, "VFS-OPTIONS"), "rw,nosuid,noexec,noatime");
        assert!(
            listed(&pool, "FS-OPTIONS")
                .starts_with("rw,sync,user_id=0,group_id=0,default_permissions,allow_other")
        );
        let device = listed(&pool, "MAJ:MIN");
        assert_eq!(
            fs::read_to_string(format!("/sys/class/bdi/{device}-fuseblk/read_ahead_kb")).unwrap(),
            "4096\n"
        );
        // It changes when the device is let go, whoever takes that next.
        let generation = || fs::read_to_string(format!("/sys/dev/block/{device}/diskseq")).unwrap();
        let before = generation();
        if crashes {
            pool.crash();
        }
        pool.pbfs(&["unmount", "mnt"]).exits(crashes.into());
        wait_until("the loop device is free", || generation() != before);
    }
}

#[test]
fn mount_is_plain_on_request_read_only_and_where_there_are_no_loop_devices() {
    if !have_syncfs() {
        return;
    }
    let mut pool = Pool::filled();
    for options in ["nosyncfs", "ro", "rw"] {
        let _hidden = (options == "rw").then(|| Cover::new("/dev/loop-control", "/dev/null".as_ref()));
        pool.mount_with(options);
        assert_eq!(listed(&pool, "FSTYPE"), "fuse.pbfs");
        pool.check_files();
        pool.unmount();
    }
}

#[test]
fn daemon_that_is_killed_as_the_last_of_its_mount_namespace_ends_and_lets_go_of_the_disks() {
    if !have_syncfs() {
        return;
    }
    let mut pool = Pool::created();
    let script = format!("{} mount mnt && echo kept >mnt/file && sync -f mnt", env!("CARGO_BIN_EXE_pbfs"));
    run(pool.command("unshare").args(["-m", "sh", "-c", &script])).ok();
    let pid = pool.status()["pid"].to_string();
    run(Command::new("sh").args(["-c", &format!("kill -9 {pid}")])).ok();
    wait_until("the disks are free", || {
        pool.disks.iter().all(|disk| fs::File::open(disk).unwrap().try_lock().is_ok())
    });
    pool.mount();
    assert_eq!(fs::read(pool.mnt.join("file")).unwrap(), b"kept\n");
}

#[test]
fn daemon_that_is_killed_while_it_unmounts_itself_ends() {
    if !have_syncfs() {
        return;
    }
    let mut pool = Pool::created();
    for _ in 0..12 {
        pool.mount();
        fs::write(pool.mnt.join("file"), "x").unwrap();
        pool.signal(rustix::process::Signal::TERM);
        while pool.is_mounted() {
            std::thread::yield_now();
        }
        pool.crash();
    }
}
