//! An error from a disk is reported with its file, the system's words and a remedy.

use std::path::Path;

use crate::harness::{MIB, Pool, Ran, have_root, mount_tmpfs, run};

const DENIED: &str = "Permission denied";

/// Runs a command that is bound by the modes of files, even if it is root's.
fn modestly(pool: &Pool, call: &str) -> Ran {
    let (program, args) = match call.strip_prefix("repair") {
        Some(args) => (env!("CARGO_BIN_EXE_pbfs-repair"), args),
        None => (env!("CARGO_BIN_EXE_pbfs"), call),
    };
    let mut command = pool.command("setpriv");
    if rustix::process::geteuid().is_root() {
        command.arg("--bounding-set=-dac_override,-dac_read_search");
    }
    run(command.arg(program).args(args.split_whitespace()))
}

#[track_caller]
fn assert_explains(ran: &Ran, file: &Path, error: &str, remedy: &str) {
    let (all, file) = (format!("{}{}", ran.stdout, ran.stderr), file.to_str().unwrap());
    let explains = |line: &str| {
        let rest = line.split_once(file).and_then(|(_, rest)| rest.split_once(error));
        rest.is_some_and(|(_, rest)| rest.contains(remedy))
    };
    assert!(ran.code != Some(0) && all.lines().any(explains), "{file}, {error}, {remedy}: {ran:#?}");
}

#[test]
fn files_that_may_not_be_opened_are_named_with_the_remedy() {
    let mut pool = Pool::filled();
    for (hidden, named) in [
        ("d?", "d0"),
        ("d?/label.?", "d0/label.0"),
        ("d[012]/label.?", "d2/label.0"),
        ("d[012]/meta", "d1/meta"),
        ("d[012]/meta/index", "d1/meta/index"),
        ("d[012]/meta/journal.?", "d1/meta/journal.0"),
        ("d[345]/shards", "d4/shards"),
        ("d[345]/shards/*", "d4/shards/00"),
        ("d[345]/shards/*/*", "d4/shards/00/0"),
    ] {
        pool.shell(&format!("chmod 0 {hidden}"));
        for call in ["mount mnt", "mount -o ro mnt", "status", "repair", "scrub"] {
            assert_explains(&modestly(&pool, call), &pool.path(named), DENIED, "chown");
        }
        pool.shell(&format!("chmod 700 {hidden}"));
    }
    pool.shell("chmod 0 d0/label.?");
    assert_explains(
        &modestly(&pool, "import --config other.toml d0"),
        &pool.path("d0/label.0"),
        DENIED,
        "chown",
    );
    assert_explains(&modestly(&pool, "status"), &pool.path("d0/label.0"), DENIED, "chown");
    pool.shell("chmod 600 d0/label.?");
    pool.mount();
    pool.check_files();
    pool.assert_intact();
}

#[test]
fn files_that_may_not_be_written_are_named_with_the_remedy() {
    let pool = Pool::created();
    pool.shell("chmod 400 d?/label.?");
    for call in ["mount mnt", "repair"] {
        assert_explains(&modestly(&pool, call), &pool.path("d3/label.0"), DENIED, "chmod");
    }
}

#[test]
fn shard_that_may_not_be_opened_is_named_with_the_remedy() {
    let pool = Pool::filled();
    // Each disk's sample is the first that its directory lists.
    pool.shell("cd d3/shards/00; chmod 0 $(ls -U | tail -n +2)");
    let ran = modestly(&pool, "scrub");
    ran.ok()
        .complains(&format!("{}/", pool.path("d3/shards/00").display()))
        .complains(DENIED)
        .complains("chown");
}

#[test]
fn new_disk_that_cannot_be_used_is_named_with_the_remedy() {
    if !have_root() {
        return;
    }
    let pool = Pool::created();
    pool.shell("mkdir e0 e1 e2 closed immutable read-only; chmod 0 closed");
    ["immutable", "read-only"].iter().for_each(|name| mount_tmpfs(&pool.path(name), 64 * MIB));
    pool.shell("chattr +i immutable; mount -o remount,ro read-only");
    for (dir, error, remedy) in [
        ("closed", DENIED, "chown"),
        ("immutable", "Operation not permitted", "chattr"),
        ("read-only", "Read-only file system", "for writing"),
    ] {
        for call in ["create --config other.toml e0 e1 e2", "add", "repair --replace d1"] {
            assert_explains(&modestly(&pool, &format!("{call} {dir}")), &pool.path(dir), error, remedy);
        }
    }
    assert_eq!(pool.shell("find e? -mindepth 1"), "");
    pool.pbfs(&["status"]).ok();
}
