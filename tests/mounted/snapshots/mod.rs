//! Snapshots through the commands and the mount.

mod commands;
mod programs;

use std::fs::{self, File};
use std::os::unix::fs::{FileExt, MetadataExt};

use crate::harness::setups::{healthy_and_degraded, used_bytes};
use crate::harness::{MIB, NOBODY, Pool, as_user, have_root, tree, wait_until};

healthy_and_degraded!(snapshot_keeps_all_that_a_file_has_and_cp_brings_it_back_for_nothing);

impl Pool {
    fn take(&self, name: &str) {
        self.pbfs(&["snapshot", "create", name]).ok();
    }

    /// One field of each snapshot, oldest first.
    fn snapshots(&self, field: &str) -> Vec<serde_json::Value> {
        let list = self.pbfs(&["snapshot", "list", "--json"]).ok().json();
        list["snapshots"].as_array().unwrap().iter().map(|snapshot| snapshot[field].clone()).collect()
    }

    fn wait_for_deletions(&self) {
        wait_until("the space is free", || {
            self.pbfs(&["snapshot", "list", "--json"]).json()["deleting"] == 0
        });
    }
}

fn snapshot_keeps_all_that_a_file_has_and_cp_brings_it_back_for_nothing(mut pool: Pool) {
    pool.fill();
    let describe = "find . -printf '%p %M %n %U %s %b %A@ %T@ %C@ %l\\n' | sort; getfattr -dR -m - . 2>/dev/null || true";
    pool.shell(
        "cd mnt/sample; setfattr -n user.colour -v blue a; setfacl -m u:12345:r size-4095; mkfifo ../fifo",
    );
    let before = pool.shell(&format!("cd mnt; {describe}"));
    pool.take("before");
    pool.shell("cd mnt/sample; setfattr -x user.colour a; setfacl -b size-4095; echo new > sparse; chmod 0 size-1; mv a b");
    pool.take("between");
    pool.shell("rm -r mnt/*");
    pool.crash();
    pool.mount();
    assert_eq!(pool.shell(&format!("cd mnt/.snapshots/before; {describe}")), before);

    pool.shell("rm -rf mnt/*");
    let used = used_bytes(&pool.mnt);
    pool.shell("cp -a mnt/.snapshots/before/sample mnt/");
    assert_eq!(used_bytes(&pool.mnt), used);
    pool.pbfs(&["snapshot", "delete", "before", "between"]).ok();
    pool.wait_for_deletions();
    pool.remount();
    pool.shell("setfacl -b mnt/sample/size-4095");
    pool.check_files();
}

#[test]
fn nothing_changes_a_snapshot_and_walks_of_the_mount_do_not_enter_it() {
    let pool = Pool::mounted();
    pool.shell("mkdir mnt/dir; echo data > mnt/file; test ! -e mnt/.snapshots");
    pool.take("s");
    let error = File::options().read(true).write(true).open(pool.mnt.join(".snapshots/s/file")).unwrap_err();
    assert_eq!(error.raw_os_error(), Some(libc::EROFS));
    for attempt in [
        "echo x >> s/file",
        "truncate -s 0 s/file",
        "chmod 777 s/file",
        "touch s/file",
        "setfattr -n user.a -v 1 s/file",
        "touch s/dir/new",
        "rm s/file",
        "rmdir s/dir",
        "mv s/file ..",
        "mv s t",
        "mkdir t",
        "rmdir ../.snapshots",
    ] {
        let said = pool.shell(&format!("cd mnt/.snapshots; ({attempt}) 2>&1 || true"));
        assert!(said.contains("Read-only file system"), "{attempt}: {said}");
    }
    assert_eq!(pool.shell("ls -A mnt; find mnt | wc -l; du -a mnt | wc -l"), "dir\nfile\n3\n3\n");
    pool.shell("rm -r mnt 2>rm.log || true; ! grep snapshots rm.log");
    assert_eq!(pool.shell("ls -A mnt; cd -P mnt/.snapshots/s/dir/..; cat file; ls .."), "data\ns\n");
}

#[test]
fn files_have_their_own_lasting_numbers_and_go_stale_with_their_snapshot() {
    let mut pool = Pool::mounted();
    tree::write_large(&pool.mnt.join("file"), 2);
    ["a", "b"].into_iter().for_each(|name| pool.take(name));
    let paths = ["file", ".snapshots/a/file", ".snapshots/b/file"].map(|path| pool.mnt.join(path));
    let numbers = || paths.each_ref().map(|path| path.metadata().unwrap().ino());
    let before = numbers();
    pool.remount();
    assert!(numbers() == before && before[0] != before[1] && before[1] != before[2]);

    let open = File::open(&paths[1]).unwrap();
    pool.pbfs(&["snapshot", "delete", "a"]).ok();
    assert_eq!(pool.shell("ls mnt/.snapshots; test ! -e mnt/.snapshots/a/file"), "b\n");
    fs::write(&paths[0], "another").unwrap();
    pool.take("a");
    assert_eq!(open.read_at(&mut [0; 9], MIB as u64).unwrap_err().raw_os_error(), Some(libc::ESTALE));
    assert_eq!(fs::read(&paths[1]).unwrap(), b"another");
}

#[test]
fn files_keep_the_permissions_that_they_had() {
    if !have_root() {
        return;
    }
    let pool = Pool::mounted();
    pool.shell(&format!(
        "cd mnt; touch open secret shared; chmod 600 secret shared; setfacl -m u:{NOBODY}:r shared"
    ));
    pool.take("s");
    pool.shell("cd mnt; chmod 600 open; chmod 644 secret; setfacl -b shared");
    let may_read = |path: &str| as_user(NOBODY, &[NOBODY], || File::open(pool.mnt.join(path)).is_ok());
    assert_eq!(["open", "secret", "shared"].map(may_read), [false, true, false]);
    assert_eq!(
        ["open", "secret", "shared"].map(|name| may_read(&format!(".snapshots/s/{name}"))),
        [true, false, true]
    );
}

#[test]
fn deleting_on_a_full_pool_frees_what_the_list_said() {
    if !have_root() {
        return;
    }
    let pool = Pool::small(64);
    pool.shell("for ((n = 0; ; n++)); do head -c 3M /dev/urandom > mnt/old$n 2>/dev/null || break; done");
    pool.take("full");
    pool.shell("rm mnt/old[0-9] mnt/old1?; ! head -c 3M /dev/urandom > mnt/more 2>/dev/null");
    wait_until("the files are gone", || pool.snapshots("bytes") == [60 * MIB]);
    let used = used_bytes(&pool.mnt);
    pool.pbfs(&["snapshot", "delete", "full"]).ok();
    pool.wait_for_deletions();
    assert!((used - used_bytes(&pool.mnt)).abs_diff(60 * MIB as u64) <= 4096);
    pool.shell("head -c 50M /dev/urandom > mnt/new");
    pool.assert_intact();
}
