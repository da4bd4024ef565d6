//! Other users in root's mount: modes, ACLs, and the rules for setuid and setgid.

use std::fs::{self, File, Permissions};
use std::io::{ErrorKind, Write};
use std::os::unix::fs::{MetadataExt, PermissionsExt, chown};
use std::path::Path;
use std::process::Command;

use rustix::fs::{FallocateFlags, XattrFlags};

use crate::harness::{NOBODY, Pool, as_user, have_root, run};

const GROUP: u32 = 4321;

fn make(path: &Path, owner: u32, mode: u32) {
    fs::write(path, "contents").unwrap();
    chown(path, Some(owner), Some(GROUP)).unwrap();
    fs::set_permissions(path, Permissions::from_mode(mode)).unwrap();
}

/// Asks for the mode alone, which the kernel answers from its cache if it can, as it does for `exec`.
fn mode(path: &Path) -> u32 {
    let found =
        rustix::fs::statx(rustix::fs::CWD, path, rustix::fs::AtFlags::empty(), rustix::fs::StatxFlags::MODE);
    u32::from(found.unwrap().stx_mode) & 0o7777
}

#[test]
fn other_users_get_in_as_modes_and_acls_allow() {
    if !have_root() {
        return;
    }
    let mut pool = Pool::mounted();
    let (secret, shared) = (pool.mnt.join("secret"), pool.mnt.join("shared"));
    make(&secret, 0, 0o600);
    let read = || as_user(NOBODY, &[NOBODY], || fs::read(&secret).map_err(|error| error.kind()));
    assert_eq!(read(), Err(ErrorKind::PermissionDenied));

    fs::create_dir(&shared).unwrap();
    run(Command::new("setfacl").args(["-m", &format!("u:{NOBODY}:rwx")]).args([&secret, &shared])).ok();
    pool.remount();
    assert_eq!(read(), Ok(b"contents".into()));
    as_user(NOBODY, &[NOBODY], || fs::write(shared.join("mine"), "").unwrap());
    assert_eq!(shared.join("mine").metadata().unwrap().uid(), NOBODY);
}

#[test]
fn changes_by_other_users_drop_privileges_as_on_ext4() {
    if !have_root() {
        return;
    }
    let pool = Pool::mounted();
    let path = pool.mnt.join("program");
    let changes: [fn(&mut File); 3] = [
        |file| file.write_all(b"x").unwrap(),
        |file| file.set_len(1).unwrap(),
        |file| rustix::fs::fallocate(file, FallocateFlags::empty(), 0, 100).unwrap(),
    ];
    for change in changes {
        for (uid, groups, before, after) in [
            (0, &[0][..], 0o6777, 0o6777),
            (NOBODY, &[GROUP], 0o6777, 0o777),
            (NOBODY, &[NOBODY], 0o2666, 0o666),
            (NOBODY, &[NOBODY, GROUP], 0o6666, 0o2666),
        ] {
            make(&path, 0, before);
            as_user(uid, groups, || change(&mut File::options().write(true).open(&path).unwrap()));
            assert_eq!(mode(&path), after, "{before:o} changed by {uid} in {groups:?}");
        }
    }
}

#[test]
fn chown_drops_privileges_but_not_for_a_stranger() {
    if !have_root() {
        return;
    }
    let pool = Pool::mounted();
    let path = pool.mnt.join("program");
    make(&path, 0, 0o6755);
    let _ = as_user(NOBODY, &[NOBODY], || chown(&path, None, None));
    assert_eq!(mode(&path), 0o6755);
    chown(&path, Some(1), None).unwrap();
    assert_eq!(mode(&path), 0o755);
}

#[test]
fn acl_set_from_outside_the_group_clears_setgid() {
    if !have_root() {
        return;
    }
    let pool = Pool::mounted();
    let path = pool.mnt.join("program");
    for (groups, after) in [(format!("--groups={GROUP}"), 0o2755), ("--clear-groups".into(), 0o755)] {
        make(&path, NOBODY, 0o2755);
        let ids = [format!("--reuid={NOBODY}"), format!("--regid={NOBODY}"), groups];
        run(Command::new("setpriv").args(ids).args(["setfacl", "-m", "u:1:r"]).arg(&path)).ok();
        assert_eq!(mode(&path), after);
        fs::remove_file(&path).unwrap();
    }
}

#[test]
fn trusted_attributes_are_listed_only_to_root() {
    if !have_root() {
        return;
    }
    let pool = Pool::mounted();
    for name in ["trusted.a", "user.b"] {
        rustix::fs::setxattr(&pool.mnt, name, b"", XattrFlags::empty()).unwrap();
    }
    let list = || {
        let mut names = [0; 64];
        let length = rustix::fs::listxattr(&pool.mnt, &mut names).unwrap();
        names[..length].to_vec()
    };
    assert_eq!(list().len(), b"trusted.a\0user.b\0".len());
    assert_eq!(as_user(NOBODY, &[NOBODY], list), b"user.b\0");
}
