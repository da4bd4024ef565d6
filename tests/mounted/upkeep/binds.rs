//! A pool that is bound or moved to other places than the one where it was mounted.

use std::fs::{self, File};

use rustix::process::Signal;
use serde_json::json;

use crate::harness::{Pool, have_root, run};

/// Mounted on `mnt`, with `dir` bound to `part` and then all of it to `bound`.
fn bound_pool() -> Pool {
    let pool = Pool::mounted();
    pool.shell("mkdir mnt/dir part bound; mount --bind mnt/dir part; mount --bind mnt bound");
    pool
}

#[test]
fn status_follows_a_bind_mount_once_the_first_mount_is_gone() {
    if !have_root() {
        return;
    }
    let mut pool = bound_pool();
    let [bound, part, moved] = ["bound", "part", "moved"].map(|name| pool.path(name));
    pool.shell("umount -i mnt");
    let status = pool.status();
    assert_eq!(json!([status["mount_point"], status["mount_points"]]), json!([bound, [bound, part]]));
    pool.pbfs(&["status"]).ok().prints(&format!("at {}; also at {}\n", bound.display(), part.display()));
    pool.pbfs(&["mount", "mnt"]).exits(1).complains(&format!("mounted at {}", bound.display()));
    pool.pbfs(&["export", "part/out"]).exits(2).complains("own mount");
    pool.pbfs(&["export", "mnt/out"]).ok();

    pool.shell("mkdir moved; mount --move bound moved");
    assert_eq!(pool.status()["mount_point"], json!(moved));
    pool.pbfs(&["unmount", "moved"]).ok().complains(&format!("still mounted at {}", part.display()));
    pool.pbfs(&["unmount", "part"]).ok();
    assert!(pool.wait_for_exit().success());
    assert_eq!(pool.status()["mount_points"], json!([]));
}

#[test]
fn unmount_asks_the_daemon_of_the_pool_that_is_there_now() {
    if !have_root() {
        return;
    }
    let (first, second) = (bound_pool(), Pool::created());
    first.shell("umount -i mnt");
    let point = first.mnt.to_str().unwrap();
    second.pbfs(&["mount", point]).ok();
    assert_eq!(second.pbfs(&["unmount", point]).ok().stderr, "");
    assert_eq!([first.status()["pid"].is_null(), second.status()["pid"].is_null()], [false, true]);
}

#[test]
fn sigterm_leaves_no_dead_bind_mount_and_spares_what_took_the_first_place() {
    if !have_root() {
        return;
    }
    let mut pool = bound_pool();
    pool.shell("umount -i mnt; mount -t tmpfs other mnt; echo unsynced >part/file");
    pool.signal(Signal::TERM);
    assert!(pool.wait_for_exit().success());
    assert_eq!(
        pool.shell("ls -A part/ bound/; findmnt -no SOURCE mnt; umount mnt"),
        "bound/:\n\npart/:\nother\n"
    );
    pool.mount();
    assert_eq!(fs::read(pool.mnt.join("dir/file")).unwrap(), b"unsynced\n");
}

#[test]
fn status_tells_of_a_mount_that_is_only_in_use_or_in_another_namespace() {
    if !have_root() {
        return;
    }
    let pool = Pool::mounted();
    let script = r#"mkdir inner; mount --move mnt inner; "$0" status --json"#;
    let inside = run(pool.command("unshare").args(["-m", "sh", "-ec", script, env!("CARGO_BIN_EXE_pbfs")]));
    assert_eq!(inside.ok().json()["mount_point"], json!(pool.path("inner")));

    let _open = File::create(pool.mnt.join("file")).unwrap();
    pool.shell("umount -il mnt");
    assert_eq!(pool.status()["detached"], true);
    pool.pbfs(&["status"]).ok().prints("still in use");
}
