//! Targets that do not take every name, size, kind of file or attribute.

use std::fs;
use std::os::unix::fs::MetadataExt;
use std::process::Stdio;

use serde_json::{Value, json};

use crate::harness::{NOBODY, Pool, Process, have_root, run, wait_until};

/// Mounts SSHFS on `out`, with the files in `served`. It has no extended attributes and no special files.
fn mount_target(pool: &Pool, options: &str) -> Process {
    pool.shell(
        "mkdir out served; printf '#!/bin/sh\\nexec /usr/lib/openssh/sftp-server\\n' >ssh; chmod +x ssh",
    );
    let options = format!("ssh_command={},dir_cache=no,{options}", pool.path("ssh").display());
    let mut sshfs = pool.command("sshfs");
    sshfs.args(["-f", "-o", &options, &format!("none:{}", pool.path("served").display()), "out"]);
    let mut client = Process::start(sshfs.env("LC_ALL", "C.UTF-8").stdin(Stdio::null()));
    wait_until("sshfs has mounted", || {
        assert!(!client.has_ended(), "sshfs has ended");
        pool.path("out").metadata().unwrap().dev() != pool.path("served").metadata().unwrap().dev()
    });
    client
}

fn pool_with(script: &str) -> Pool {
    let mut pool = Pool::mounted();
    pool.shell(&format!("cd mnt; {script}"));
    pool.unmount();
    pool
}

fn saved_as(report: &Value, refusal: usize) -> &str {
    report["refused_files"][refusal]["saved_as"].as_str().unwrap()
}

#[test]
fn name_that_the_target_refuses_is_named_and_the_rest_is_copied() {
    let pool = pool_with("echo 1 >before; echo 2 >café; mkdir été; echo 3 >été/inside; echo 4 >after");
    let _target = mount_target(&pool, "modules=iconv,from_code=ASCII,to_code=UTF-8");
    let report = pool.pbfs(&["export", "--json", "out"]).exits(1).json();
    assert_eq!(report["damaged_files"], json!(["/été/", "/café"]));
    let (dir, file) = (saved_as(&report, 0), saved_as(&report, 1));
    assert_eq!(pool.shell(&format!("cd served; cat before {file} {dir}/inside after")), "1\n2\n3\n4\n");
    assert_eq!(fs::read_dir(pool.path("served")).unwrap().count(), 4);
    pool.pbfs(&["export", "out/again"])
        .exits(1)
        .prints("refused 2 files")
        .prints("/café: Invalid or incomplete");
}

/// As on a target that ignores case.
#[test]
fn names_that_are_one_to_the_target_do_not_overwrite_each_other() {
    let pool = pool_with("echo 1 >cafè; echo 2 >café; mkdir è é; echo 3 >è/file; echo 4 >é/file");
    let _target = mount_target(&pool, "modules=iconv,from_code=ASCII//TRANSLIT,to_code=UTF-8");
    let report = pool.pbfs(&["export", "--json", "out"]).exits(1).json();
    assert_eq!(report["damaged_files"], json!(["/é/", "/café"]));
    let (dir, file) = (saved_as(&report, 0), saved_as(&report, 1));
    assert_eq!(pool.shell(&format!("cd out; cat cafè {file} è/file {dir}/file")), "1\n2\n3\n4\n");
}

#[test]
fn links_attributes_and_special_files_that_the_target_refuses_cost_no_data() {
    let pool = pool_with("echo 1 >a; ln a b; setfattr -n user.x -v y a; mkfifo pipe; echo 2 >z");
    let _target = mount_target(&pool, "disable_hardlink");
    let report = pool.pbfs(&["export", "--json", "out"]).exits(1).json();
    assert_eq!(pool.shell("cd served; ls -A; cat a b z"), "a\nb\nz\n1\n1\n2\n");
    assert_eq!(
        json!([report["damaged_files"], report["refused_files"][0]["path"]]),
        json!([["/pipe"], "/pipe"])
    );
    let losses = report["lost_attributes"].as_array().unwrap().iter();
    let losses: Vec<_> = losses.map(|loss| json!([loss["what"], loss["files"], loss["first"]])).collect();
    assert_eq!(json!(losses), json!([["hard links", 2, "/a"], ["extended attributes or ACLs", 2, "/a"]]));
}

#[test]
fn file_too_large_for_the_target_is_named_and_leaves_nothing() {
    let pool = pool_with("echo 1 >a; head -c 3M /dev/urandom >large; echo 2 >z");
    let script = r#"trap '' XFSZ; exec prlimit --fsize=2000000 "$0" export out"#;
    run(pool.command("sh").args(["-c", script, env!("CARGO_BIN_EXE_pbfs")]))
        .exits(1)
        .prints("/large: File too large");
    assert_eq!(pool.shell("cd out; ls -A; cat a z"), "a\nz\n1\n2\n");
}

#[test]
fn path_longer_than_the_system_takes_is_copied() {
    let descend = |step: &str| format!("n=$(printf %0200d 0); for i in $(seq 25); do {step} cd $n; done");
    let pool = pool_with(&format!("echo 1 >top; {}; echo 2 >deep", descend("mkdir $n;")));
    pool.pbfs(&["export", "out"]).ok();
    assert_eq!(pool.shell(&format!("cd out; cat top; {}; cat deep", descend(""))), "1\n2\n");
}

#[test]
fn user_who_cannot_keep_owners_or_make_devices_is_told_so() {
    if !have_root() {
        return;
    }
    let pool = pool_with("mkdir -m 555 dir; echo 1 >dir/file; chmod 4755 dir/file; mknod null c 1 3");
    let pbfs = env!("CARGO_BIN_EXE_pbfs");
    pool.shell(&format!("cp '{pbfs}' pbfs; mkdir out; chown -R {NOBODY} out d? pool.toml"));
    let ids = [format!("--reuid={NOBODY}"), format!("--regid={NOBODY}")];
    run(pool.command("setpriv").args(ids).args(["--clear-groups", "./pbfs", "export", "out"]))
        .exits(1)
        .prints("The owners of 3 files, such as /dir/file, were not kept")
        .prints("/null: Operation not permitted");
    assert_eq!(pool.shell("cd out; stat -c %a dir dir/file; cat dir/file"), "555\n755\n1\n");
}
