//! `chattr +i` and `+a`, which hold for root too.

use std::fs::{self, File};
use std::os::unix::fs::FileExt;
use std::path::Path;

use memmap2::MmapMut;
use rustix::fs::{IFlags, ioctl_setflags};
use rustix::io::Errno;
use serde_json::json;

use crate::harness::{MIB, NOBODY, Pool, as_user, have_root, loops};

/// Each is tried on a fresh `file` and a fresh `dir`, which has `dir/inside`.
const CHANGES: &str = "echo x >>file; echo x >file; truncate -s 9 file; touch file; touch -d @5 file; chmod 600 file; \
    chown 7 file; setfattr -n user.a file; setfattr -x user.old file; setfacl -m u:7:r file; ln file link; mv file moved; \
    mv other file; rm file; fallocate -p -l 1 file; dd if=other of=file conv=notrunc; cat file; \
    dd if=/dev/zero of=file bs=4M count=2 oflag=direct,append conv=notrunc; touch dir/new; mkdir dir/new; \
    ln other dir/new; mv other dir; mv other dir/inside; mv dir/inside out; mv dir/inside dir/new; rm dir/inside; \
    echo x >dir/inside; mv dir moved; chmod 700 dir";

fn outcomes(pool: &Pool, dir: &Path) -> String {
    let script = format!(
        "cd '{}'; IFS=';'; changes='{CHANGES}'
        for flag in i a; do for change in $changes; do
            mkdir work work/dir; cd work; head -c 4096 /dev/zero | tee file other >dir/inside
            setfattr -n user.old file; chattr +$flag file dir
            sh -c \"$change\" >/dev/null 2>&1 && echo \"+$flag$change: done\" || echo \"+$flag$change: refused\"
            chattr -$flag file dir; find . -type f -printf '%p %s %m %U\\n' | sort; cd ..; rm -r work
        done; done",
        dir.display()
    );
    pool.shell(&script)
}

#[test]
fn flags_refuse_and_allow_what_they_do_on_ext4() {
    if !have_root() {
        return;
    }
    let pool = Pool::mounted();
    fs::create_dir(pool.path("ext4")).unwrap();
    loops::mount_new(&pool.path("ext4"), 64 * MIB);
    let (ours, theirs) = (outcomes(&pool, &pool.mnt), outcomes(&pool, &pool.path("ext4")));
    ours.lines().zip(theirs.lines()).for_each(|(ours, theirs)| assert_eq!(ours, theirs));
    assert!(ours == theirs && ours.matches("refused").count() > 40 && ours.matches("done").count() > 8);
}

#[test]
fn flags_are_for_root_to_set_hold_for_open_files_and_last_in_an_old_pool_and_its_snapshots() {
    if !have_root() {
        return;
    }
    let mut pool = Pool::of_format_1();
    let path = pool.mnt.join("file");
    pool.shell(&format!("echo old >mnt/file; chown {NOBODY} mnt/file; lsattr mnt/file"));
    let refused =
        as_user(NOBODY, &[NOBODY], || ioctl_setflags(File::open(&path).unwrap(), IFlags::IMMUTABLE));
    assert_eq!((refused, &pool.status()["features"]), (Err(Errno::PERM), &json!([])));

    let file = File::options().read(true).write(true).open(&path).unwrap();
    // SAFETY: nothing else changes the file.
    let mut mapping = unsafe { MmapMut::map_mut(&file) }.unwrap();
    mapping[..3].copy_from_slice(b"new");
    pool.shell("chattr +a mnt/file");
    drop(mapping);
    assert_eq!(file.write_at(b"x", 0).unwrap_err().raw_os_error(), Some(libc::EPERM));
    drop(file);
    assert_eq!(fs::read(&path).unwrap(), b"new\n", "the kernel keeps nothing of the write that was refused");
    let appending = File::options().read(true).append(true).open(&path).unwrap();
    // SAFETY: it is refused.
    unsafe { MmapMut::map_mut(&appending) }.unwrap_err();
    drop(appending);
    assert_eq!(pool.status()["features"], json!(["file_flags"]));

    pool.pbfs(&["snapshot", "create", "first"]).ok();
    pool.shell("chattr -a +i mnt/file");
    pool.remount();
    let shown = pool.shell("cd mnt; cat file; lsattr -l file .snapshots/first/file; ! chattr -a .snapshots/first/file 2>/dev/null");
    assert_eq!(
        Vec::from_iter(shown.split_whitespace()),
        ["new", "file", "Immutable", ".snapshots/first/file", "Append_Only"]
    );
}
