//! What the snapshot commands print, mounted or not, and what they refuse.

use std::fs;
use std::os::unix::fs::MetadataExt;

use serde_json::json;

use crate::harness::{MIB, Pool, tree, wait_until};
use crate::operations::{moved_page, steps};

#[test]
fn names_are_checked_and_default_to_the_time() {
    let mut pool = Pool::created();
    pool.pbfs(&["snapshot", "list"]).ok().prints("There are no snapshots");
    pool.take("unmounted é");
    pool.mount();
    let names = [(); 2].map(|()| pool.pbfs(&["snapshot", "create", "--json"]).ok().json()["name"].clone());
    assert_eq!(pool.snapshots("name")[1..], names);
    let created = &pool.snapshots("created")[2];
    assert_eq!(pool.shell(&format!("date -u -d @{created} +@GMT-%Y.%m.%d-%H.%M.%S")).trim(), names[1]);

    pool.pbfs(&["snapshot", "create", "unmounted é"]).exits(2).complains("exists already");
    assert!(pool.pbfs(&["snapshot", "create", "--json", "a/b"]).exits(2).json()["problem"].is_string());
    pool.pbfs(&["snapshot", "delete", "unmounted é", "other"])
        .exits(2)
        .complains("no snapshot named \"other\"");
    pool.pbfs(&["snapshot", "diff", "other"]).exits(2).complains("no snapshot named \"other\"");
    pool.unmount();
    pool.mount_with("ro");
    pool.pbfs(&["snapshot", "create"]).exits(1).complains("read-only");
    pool.pbfs(&["snapshot", "list"]).ok().prints("unmounted é");
    assert_eq!(pool.shell("ls mnt/.snapshots | wc -l"), "3\n");
}

#[test]
fn diff_names_each_kind_of_change_and_rollback_undoes_them() {
    let mut pool = Pool::mounted();
    pool.fill();
    pool.take("old");
    pool.shell(
        "cd mnt/sample; mv a/b moved; rm size-0; mkdir new; chmod 600 size-4095
        echo saved > draft; mv draft size-4096
        touch -r size-300000 ../time; printf x | dd of=size-300000 conv=notrunc status=none; touch -r ../time size-300000; rm ../time",
    );
    pool.take("new");
    let expected = "R /sample/a/b/ -> /sample/moved/\n+ /sample/new/\n- /sample/size-0\nM /sample/size-300000\n\
                    M /sample/size-4095\nM /sample/size-4096\n";
    assert_eq!(pool.pbfs(&["snapshot", "diff", "old"]).ok().stdout, expected);
    assert_eq!(pool.pbfs(&["snapshot", "diff", "new"]).ok().stdout, "");
    pool.pbfs(&["snapshot", "rollback", "new"]).exits(2).complains("pbfs unmount");
    pool.unmount();
    let backwards = pool.pbfs(&["snapshot", "diff", "--json", "new", "old"]).ok().json();
    assert_eq!(backwards["added"], json!(["/sample/size-0"]));
    assert_eq!(backwards["renamed"], json!([{"from": "/sample/moved/", "to": "/sample/a/b/"}]));

    pool.pbfs(&["snapshot", "rollback", "old"]).exits(2).complains("--delete-later");
    pool.pbfs(&["snapshot", "rollback", "--delete-later", "old"]).ok().prints("1 later snapshot: new");
    assert_eq!((pool.snapshots("name"), pool.snapshots("bytes")), (vec![json!("old")], vec![json!(0)]));
    pool.mount();
    pool.check_files();
    pool.assert_intact();
}

#[test]
fn export_copies_the_snapshots_and_stores_what_they_share_once() {
    let mut pool = Pool::mounted();
    pool.fill();
    ["a", "b"].into_iter().for_each(|name| pool.take(name));
    pool.shell("rm -r mnt/sample/a mnt/sample/size-1048576; echo changed > mnt/sample/size-300000; mv mnt/sample/size-9* mnt/sample/moved");
    pool.unmount();
    [0, 3].into_iter().for_each(|disk| pool.destroy(disk));
    assert!(pool.pbfs(&["export", "--json", "out"]).ok().json()["bytes"].as_u64().unwrap() < 14 * MIB as u64);
    for name in ["a", "b"] {
        tree::assert_same(&pool.path("sample"), &pool.path(&format!("out/.snapshots/{name}/sample")));
    }
    assert_eq!(fs::read(pool.path("out/sample/size-300000")).unwrap(), b"changed\n");
    assert_eq!(pool.path("out/sample/moved").metadata().unwrap().nlink(), 3);
    pool.pbfs(&["export", "--no-snapshots", "live"]).ok();
    assert_eq!(pool.shell("ls -A live"), "sample\n");
}

#[test]
fn daemon_follows_the_schedule_and_says_when_it_cannot() {
    let mut pool = Pool::mounted();
    pool.shell("mkdir mnt/.snapshots; echo mine > mnt/.snapshots/file");
    pool.unmount();
    let hook = format!("['sh', '-c', 'echo $PBFS_EVENT $PBFS_MESSAGE >> {}']", pool.path("events").display());
    let text =
        fs::read_to_string(&pool.config).unwrap().replace("on_event = []", &format!("on_event = {hook}"));
    fs::write(&pool.config, text + "snapshots = { hourly = 36, daily = 30, monthly = 3 }\n").unwrap();
    pool.mount();
    let events = |pool: &Pool| fs::read_to_string(pool.path("events")).unwrap_or_default();
    wait_until("the owner is told", || {
        events(&pool).contains("snapshot_failed cannot take the scheduled snapshot")
    });
    pool.pbfs(&["status"]).ok().prints("Warning:  cannot take the scheduled snapshot").prints(".snapshots");
    pool.shell("mv mnt/.snapshots mnt/mine");
    pool.remount();
    wait_until("one is taken", || pool.snapshots("scheduled").first() == Some(&json!(true)));
    assert_eq!(pool.shell("cat mnt/.snapshots/@GMT-*/mine/file | uniq"), "mine\n");
}

#[test]
fn pool_of_the_first_release_gains_snapshots_in_place() {
    let mut pool = Pool::of_format_1();
    pool.shell("cp mnt/big big");
    pool.take("first");
    assert_eq!(pool.status()["features"], json!(["snapshots"]));
    pool.shell("rm -rf mnt/big mnt/dir mnt/clone");
    pool.remount();
    pool.shell("cmp big mnt/.snapshots/first/dir/link");
}

#[test]
fn every_command_in_the_snapshots_page_works() {
    let pool = Pool::created();
    let programs = std::path::Path::new(env!("CARGO_BIN_EXE_pbfs")).parent().unwrap().display();
    let setup = format!(
        "export PATH='{programs}':$PATH RESTIC_REPOSITORY=$PWD/repo RESTIC_PASSWORD=test RESTIC_CACHE_DIR=$PWD/cache"
    );
    pool.shell(&format!(
        "{setup}; restic init; pbfs mount mnt; mkdir mnt/photos; echo purr > mnt/photos/cat.jpg"
    ));
    let said: String = steps(&pool, &moved_page(&pool, "snapshots.md"))
        .iter()
        .map(|step| pool.shell(&format!("{setup}; {step}")))
        .collect();
    assert!(said.contains("- /photos/cat.jpg\n"), "{said}");
    assert_eq!(pool.shell("cat backup/photos/cat.jpg"), "purr\n");
    pool.pbfs(&["unmount", "mnt"]).ok();
}
