//! The main job, outside the checkout: installed in each way that pbfs is offered, and without root.

use std::fs::{self, Permissions};
use std::os::unix::fs::{MetadataExt, PermissionsExt, chown};
use std::path::{Path, PathBuf};
use std::process::Command;

use rustix::fs::{CWD, FileType, Mode, mknodat};

use crate::harness::{Cover, MIB, NOBODY, Pool, have_root, run};

const CHECKOUT: &str = env!("CARGO_MANIFEST_DIR");

/// Stores a file, loses a disk, rebuilds it, and reads the file back without two others.
const MAIN_JOB: &str = "
    mkdir job && cd job && mkdir d0 d1 d2 d3 d4 d5 mnt
    pbfs create --segment-size 1M d0 d1 d2 d3 d4 d5
    pbfs mount mnt
    head -c 9000000 /dev/urandom | tee original >mnt/file
    pbfs unmount mnt
    rm -r d2 && mkdir d2
    pbfs-repair
    rm -r d0 d1
    pbfs mount mnt
    cmp original mnt/file
    pbfs unmount mnt";

/// `shell` is `sh`, or a command that ends in it.
fn do_main_job(mut shell: Command, binaries: &Path) {
    let path = format!("{}:/usr/bin:/bin", binaries.display());
    run(shell.env("PATH", path).args(["-exc", MAIN_JOB])).ok().prints("conventional");
}

fn built() -> &'static Path {
    Path::new(env!("CARGO_BIN_EXE_pbfs")).parent().unwrap()
}

#[test]
fn install_script_adds_the_umount_helper_only_where_mount_finds_pbfs() {
    let pool = Pool::blank(0);
    let install = |stage: &str, prefix: &str| {
        let mut script = pool.command(format!("{CHECKOUT}/scripts/install"));
        run(script.arg(built()).env("DESTDIR", stage).env("PREFIX", prefix)).ok();
        pool.shell(&format!("find '{stage}' -type f -perm 755 -printf '/%P\\n' | sort"))
    };
    let [plain, block] = ["fuse", "fuseblk"]
        .map(|kind| fs::canonicalize("/sbin").unwrap().join(format!("umount.{kind}.pbfs")));
    let mut expected = [
        plain.to_str().unwrap(),
        block.to_str().unwrap(),
        "/usr/local/bin/pbfs",
        "/usr/local/bin/pbfs-repair",
    ];
    expected.sort();
    assert_eq!(install("the system", "").lines().collect::<Vec<_>>(), expected);
    assert_eq!(install("other", "/opt/"), "/opt/bin/pbfs\n/opt/bin/pbfs-repair\n");
    do_main_job(pool.command("sh"), &pool.path("the system/usr/local/bin"));
}

#[test]
fn debian_package_is_complete_and_does_the_main_job() {
    let pool = Pool::blank(0);
    let mut script = pool.command(format!("{CHECKOUT}/scripts/package"));
    script.env_remove("DEBFULLNAME").env("DEBEMAIL", "R&D / storage <storage@example.org>");
    let packaged = run(script.arg(built()).env("OUT_DIR", "out"));
    let package = packaged.ok().stdout.trim();
    run(pool.command("dpkg-deb").args(["--field", package]))
        .ok()
        .prints("Depends: fuse3, libc6")
        .prints("Maintainer: R&D / storage <storage@example.org>\n");
    run(pool.command("dpkg-deb").args(["--extract", package, "root"])).ok();
    for file in [
        "sbin/umount.fuse.pbfs",
        "sbin/umount.fuseblk.pbfs",
        "share/man/man1/pbfs.1.gz",
        "share/man/man1/pbfs-iostat.1.gz",
        "share/man/man1/pbfs-reshape.1.gz",
        "share/man/man1/pbfs-repair.1.gz",
        "share/bash-completion/completions/pbfs",
        "share/zsh/vendor-completions/_pbfs-repair",
        "share/fish/vendor_completions.d/pbfs.fish",
        "share/doc/pbfs/operations.md",
        "lib/systemd/system/pbfs-scrub@.service",
        "lib/systemd/system/pbfs-scrub@.timer",
    ] {
        assert!(pool.path("root/usr").join(file).metadata().is_ok_and(|found| found.len() > 0), "{file}");
    }
    do_main_job(pool.command("sh"), &pool.path("root/usr/bin"));
}

#[test]
fn user_who_is_not_root_does_the_main_job() {
    if !have_root() {
        return;
    }
    // On a tmpfs, which allows device nodes wherever the scratch folder is.
    let pool = Pool::blank_in_memory(&[MIB]);
    let node = pool.disks[0].join("fuse");
    mknodat(CWD, &node, FileType::CharacterDevice, Mode::empty(), fs::metadata("/dev/fuse").unwrap().rdev())
        .unwrap();
    fs::set_permissions(&node, Permissions::from_mode(0o666)).unwrap();
    let _as_on_a_desktop = Cover::new("/dev/fuse", &node);

    let home = pool.path("home");
    fs::create_dir(&home).unwrap();
    chown(&home, Some(NOBODY), Some(NOBODY)).unwrap();
    for binary in [env!("CARGO_BIN_EXE_pbfs"), env!("CARGO_BIN_EXE_pbfs-repair")].map(Path::new) {
        fs::copy(binary, home.join(binary.file_name().unwrap())).unwrap();
    }
    let mut shell = pool.command("setpriv");
    shell.args([format!("--reuid={NOBODY}"), format!("--regid={NOBODY}")]).args(["--clear-groups", "sh"]);
    shell.current_dir(&home).env("HOME", &home).env_remove("PBFS_CONFIG").env_remove("XDG_CONFIG_HOME");
    do_main_job(shell, &home);
    assert!(home.join(".config/pbfs/default.toml").exists());
}

/// Kept between runs, so that the dependencies are built once.
fn build_dir() -> PathBuf {
    Path::new(env!("CARGO_TARGET_TMPDIR")).join("install")
}

/// Not through `run`, whose patience a build can outlast.
fn cargo(pool: &Pool, args: &[&str]) {
    let mut cargo = pool.command(env!("CARGO"));
    cargo.env("CARGO_TARGET_DIR", build_dir()).env("CARGO_PROFILE_DEV_OPT_LEVEL", "0");
    let status = cargo.args(args).status();
    assert!(status.unwrap().success(), "cargo {args:?}");
}

#[test]
#[ignore = "builds the crate again"]
fn crate_archive_installs_and_does_the_main_job() {
    let pool = Pool::blank(0);
    let manifest = format!("{CHECKOUT}/Cargo.toml");
    cargo(&pool, &["package", "--locked", "--no-verify", "--allow-dirty", "--manifest-path", &manifest]);
    let name = concat!("pbfs-", env!("CARGO_PKG_VERSION"));
    run(pool.command("tar").arg("-xmf").arg(build_dir().join(format!("package/{name}.crate")))).ok();
    cargo(&pool, &["install", "--debug", "--locked", "--root", "root", "--path", name]);
    do_main_job(pool.command("sh"), &pool.path("root/bin"));
}

#[test]
#[ignore = "builds the last commit again"]
fn git_url_installs_and_does_the_main_job() {
    let pool = Pool::blank(0);
    let url = format!("file://{CHECKOUT}");
    cargo(&pool, &["install", "--debug", "--locked", "--root", "root", "--git", &url, "pbfs"]);
    do_main_job(pool.command("sh"), &pool.path("root/bin"));
}
