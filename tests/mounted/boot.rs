//! The fstab lines in docs/operations.md: the units that systemd makes of them, a boot with a disk missing, and
//! a shutdown. No test here starts systemd.

use std::fs;
use std::os::unix::fs::symlink;
use std::process::Command;

use crate::harness::{Cover, MIB, Pool, have_root, run, tree, wait_until};
use crate::operations::page_for;

const UMOUNT_HELPER: &str = concat!(env!("CARGO_MANIFEST_DIR"), "/packaging/umount.fuse.pbfs");

fn write_fstab(pool: &Pool) {
    let page = page_for(pool);
    let (lines, _) = page.split_once("```fstab\n").unwrap().1.split_once("```").unwrap();
    fs::write(pool.path("fstab"), lines).unwrap();
}

#[test]
fn systemd_orders_the_pool_after_every_disk_and_requires_none() {
    let pool = Pool::blank(6);
    write_fstab(&pool);
    let units = pool.path("units");
    fs::create_dir(&units).unwrap();
    let mut generator = Command::new("/lib/systemd/system-generators/systemd-fstab-generator");
    generator.env("SYSTEMD_FSTAB", pool.path("fstab")).env("SYSTEMD_PROC_CMDLINE", "");
    run(generator.env("SYSTEMD_LOG_TARGET", "console").args([&units; 3])).ok();

    let unit_of = |point| {
        run(Command::new("systemd-escape").args(["--path", "--suffix=mount"]).arg(point))
            .ok()
            .stdout
            .trim()
            .to_owned()
    };
    let unit = fs::read_to_string(units.join(unit_of(&pool.mnt))).unwrap();
    let after: Vec<_> = unit
        .lines()
        .filter_map(|line| line.strip_prefix("After="))
        .flat_map(|list| list.split(' '))
        .collect();
    for disk in pool.disks.iter().map(unit_of) {
        assert!(after.contains(&&*disk), "{unit}");
        assert!(units.join("local-fs.target.wants").join(disk).is_symlink());
    }
    assert!(!unit.contains("Requires"), "{unit}");
}

#[test]
fn fstab_line_mounts_without_a_disk_and_alerts_and_umount_waits_for_the_daemon() {
    if !have_root() {
        return;
    }
    let mut pool = Pool::blank_in_memory(&[512 * MIB; 6]);
    pool.create(&["--segment-size", "1M"]).ok();
    write_fstab(&pool);
    let alert = format!("echo $PBFS_EVENT $PBFS_DISK >> {}", pool.path("alerts").display());
    let text = fs::read_to_string(&pool.config).unwrap();
    fs::write(&pool.config, text.replace("on_event = []", &format!("on_event = ['sh', '-c', '{alert}']")))
        .unwrap();

    // `mount` and `umount` look for their helpers only in /sbin.
    fs::create_dir(pool.path("sbin")).unwrap();
    fs::copy("/sbin/mount.fuse", pool.path("sbin/mount.fuse")).unwrap();
    for kind in ["fuse", "fuseblk"] {
        symlink(UMOUNT_HELPER, pool.path(&format!("sbin/umount.{kind}.pbfs"))).unwrap();
    }
    symlink(env!("CARGO_BIN_EXE_pbfs"), pool.path("sbin/pbfs")).unwrap();
    let _installed = Cover::new("/sbin", &pool.path("sbin"));
    // The `x-systemd` options would be noted in the system's table.
    let system = |program: &str| {
        let mut command = pool.command(program);
        command.env("PATH", "/sbin:/usr/bin:/bin").env("LIBMOUNT_UTAB", pool.path("utab"));
        command
    };

    run(system("umount").arg("d2")).ok();
    run(system("mount").args(["-T", "fstab"]).arg(&pool.mnt)).ok().complains("looks unmounted");
    let expected = format!("disk_missing {}", pool.disks[2].display());
    wait_until("the alert is raised", || {
        fs::read_to_string(pool.path("alerts")).is_ok_and(|all| all.contains(&expected))
    });
    assert_eq!(pool.status()["state"], "degraded");

    let unsynced = tree::noise(0, 20 * MIB + 1);
    fs::write(pool.mnt.join("unsynced"), &unsynced).unwrap();
    run(system("umount").arg(&pool.mnt).arg("-c")).ok();
    for disk in &pool.disks {
        assert!(fs::File::open(disk).unwrap().try_lock().is_ok(), "the daemon still has {disk:?}");
    }
    run(system("umount").arg("d0")).ok();
    assert_eq!(fs::read_dir(&pool.disks[2]).unwrap().count(), 0);
    pool.mount_with("ro");
    assert!(fs::read(pool.mnt.join("unsynced")).unwrap() == unsynced);
}

#[test]
fn umount_helper_finds_pbfs_beyond_a_short_path_and_unmounts_even_without_it() {
    if !have_root() {
        return;
    }
    let mut pool = Pool::created();
    fs::create_dir(pool.path("bin")).unwrap();
    let _installed = Cover::new("/usr/local/bin", &pool.path("bin"));
    let umount = |pool: &Pool| run(pool.command(UMOUNT_HELPER).env("PATH", "/usr/bin:/bin").arg(&pool.mnt));

    pool.mount();
    umount(&pool).ok();
    assert!(pool.wait_for_exit().success() && !pool.is_mounted());

    // Only `pbfs unmount` would notice that the daemon has died.
    symlink(env!("CARGO_BIN_EXE_pbfs"), pool.path("bin/pbfs")).unwrap();
    pool.mount();
    pool.crash();
    umount(&pool).ok().complains("had died");
    assert!(!pool.is_mounted());
}
