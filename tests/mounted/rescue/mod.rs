//! Getting files out with `export`: into targets that refuse some, and in several runs.

mod refusals;
mod resuming;

use crate::harness::{Pool, tree};

#[test]
fn export_blames_no_disk_that_is_sound() {
    let pool = Pool::filled();
    for (target, away) in [("healthy", None), ("one-away", Some(1)), ("two-away", Some(4))] {
        away.into_iter().for_each(|disk| pool.take_away(disk));
        assert_eq!(pool.pbfs(&["export", target]).ok().stderr, "", "{target}");
        tree::assert_same(&pool.path("sample"), &pool.path(target).join("sample"));
    }
}

#[test]
fn export_blames_the_disk_that_is_rotten_and_no_other() {
    let pool = Pool::filled();
    pool.flip_bytes(4);
    let export = pool.pbfs(&["export", "out"]);
    export.ok().complains("failed its checksum");
    assert!(export.stderr.lines().all(|line| line.contains("/d4: ")), "{}", export.stderr);
}
