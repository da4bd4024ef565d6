//! What must stay the same for a file server: handles, inode numbers and places in a listing.

use std::collections::HashSet;
use std::ffi::CString;
use std::fs::{self, File};
use std::io;
use std::os::fd::{AsRawFd, FromRawFd};
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::{MetadataExt, OpenOptionsExt};
use std::path::Path;
use std::time::Instant;

use rustix::fs::Dir;

use crate::harness::setups::used_bytes;
use crate::harness::{MIB, Pool, have_root, tree, wait_until};

/// `struct file_handle`, which is what an NFS server gives its clients.
#[repr(C)]
#[derive(Clone, Debug, PartialEq)]
struct Handle {
    len_bytes: u32,
    kind: i32,
    bytes: [u8; 128],
}

impl Handle {
    fn of(path: &Path) -> Handle {
        let (mut handle, mut mount) = (Handle { len_bytes: 128, kind: 0, bytes: [0; 128] }, 0_i32);
        let path = CString::new(path.as_os_str().as_bytes()).unwrap();
        // SAFETY: the path ends in a zero, and the handle has the room that it states.
        let result = unsafe {
            libc::syscall(
                libc::SYS_name_to_handle_at,
                libc::AT_FDCWD,
                path.as_ptr(),
                &mut handle,
                &mut mount,
                0,
            )
        };
        assert_eq!(result, 0, "{}", io::Error::last_os_error());
        handle
    }

    fn open(&self, pool: &Pool) -> io::Result<File> {
        let root = File::open(&pool.mnt)?;
        // SAFETY: the descriptor is open, and the kernel made the handle.
        match unsafe { libc::syscall(libc::SYS_open_by_handle_at, root.as_raw_fd(), self, libc::O_RDONLY) } {
            -1 => Err(io::Error::last_os_error()),
            // SAFETY: the descriptor is new, and nothing else owns it.
            descriptor => Ok(unsafe { File::from_raw_fd(descriptor as i32) }),
        }
    }

    fn is_stale(&self, pool: &Pool) -> bool {
        self.open(pool).is_err_and(|error| error.raw_os_error() == Some(libc::ESTALE))
    }
}

#[test]
fn handles_outlive_a_remount_and_a_rename_but_not_their_file() {
    if !have_root() {
        return;
    }
    let mut pool = Pool::mounted();
    pool.shell("cd mnt; mkdir -p a/b/c; echo kept > a/b/file; touch a/deleted");
    let names = ["", "a/b/c", "a/b/file", "a/deleted"];
    let [root, dir, file, deleted] = names.map(|name| Handle::of(&pool.mnt.join(name)));
    let number = pool.mnt.join("a/b/file").metadata().unwrap().ino();
    pool.shell("cd mnt; mv a/b/file moved; rm a/deleted; touch a/deleted");
    pool.remount();

    // Nothing has been looked up by name yet, so the kernel must find the way back to the root.
    let opened = dir.open(&pool).unwrap();
    let path = fs::read_link(format!("/proc/thread-self/fd/{}", opened.as_raw_fd())).unwrap();
    assert_eq!(path, pool.mnt.join("a/b/c"));
    assert_eq!(file.open(&pool).unwrap().metadata().unwrap().ino(), number);
    assert_eq!(io::read_to_string(file.open(&pool).unwrap()).unwrap(), "kept\n");
    assert!(deleted.is_stale(&pool) && root.open(&pool).is_ok());
    assert_eq!(Handle::of(&pool.mnt.join("moved")), file);
}

#[test]
fn handle_of_a_file_lost_in_a_crash_never_opens_another() {
    if !have_root() {
        return;
    }
    let mut pool = Pool::mounted();
    let mut handles = Vec::new();
    for round in 0..4 {
        let path = pool.mnt.join(round.to_string());
        File::create(&path).unwrap();
        let handle = Handle::of(&path);
        assert!(!handles.contains(&handle), "round {round} gave a handle out again");
        handles.push(handle);
        pool.crash();
        pool.mount();
    }
}

#[test]
fn files_that_had_no_name_at_a_crash_are_freed() {
    let mut pool = Pool::mounted();
    let [unlinked, replaced] = ["unlinked", "replaced"].map(|name| {
        tree::write_large(&pool.mnt.join(name), 4);
        File::open(pool.mnt.join(name)).unwrap()
    });
    let mut unnamed = File::options().write(true).custom_flags(libc::O_TMPFILE).open(&pool.mnt).unwrap();
    io::Write::write_all(&mut unnamed, &tree::noise(1, 4 * MIB)).unwrap();
    pool.shell("cd mnt; rm unlinked; touch new; mv new replaced; sync .");
    assert_eq!(used_bytes(&pool.mnt) / MIB as u64, 12);
    pool.crash();
    drop((unlinked, replaced, unnamed));
    pool.mount();
    assert_eq!(pool.shell("ls mnt"), "replaced\n");
    wait_until("the space is free", || used_bytes(&pool.mnt) < 8192 && pool.shard_bytes() < MIB as u64);
}

#[test]
fn place_in_a_listing_outlives_a_remount_and_its_entry() {
    let mut pool = Pool::mounted();
    pool.shell("cd mnt; touch {1..500}");
    let list = |pool: &Pool, from: i64| -> Vec<(String, i64)> {
        let mut dir = Dir::new(File::open(&pool.mnt).unwrap()).unwrap();
        dir.seek(from).unwrap();
        dir.map(Result::unwrap)
            .map(|entry| (entry.file_name().to_str().unwrap().into(), entry.offset()))
            .collect()
    };
    let all = list(&pool, 0);
    all[100..=200].iter().for_each(|(name, _)| fs::remove_file(pool.mnt.join(name)).unwrap());
    pool.remount();
    assert_eq!(list(&pool, all[150].1), all[201..]);
}

/// One entry in ten may be deleted or renamed, and new ones are made, while the directory is listed.
fn list_while_changing(count: usize) {
    let mut pool = Pool::mounted();
    let (mnt, began) = (pool.mnt.clone(), Instant::now());
    let name =
        |index: usize| format!("{}-{index}", if index.is_multiple_of(10) { "changed" } else { "kept" });
    (0..count).for_each(|index| drop(File::create(mnt.join(name(index))).unwrap()));
    println!("{count} entries made in {:.1?}", began.elapsed());
    pool.remount();

    let mut victims: Vec<_> = (0..count).step_by(10).collect();
    fastrand::Rng::with_seed(1).shuffle(&mut victims);
    let (mut seen, began) = (HashSet::new(), Instant::now());
    for (step, entry) in fs::read_dir(&mnt).unwrap().enumerate() {
        let found = entry.unwrap().file_name().into_string().unwrap();
        assert!(!found.starts_with("kept") || seen.insert(found.clone()), "{found} was listed twice");
        let Some(victim) = step.is_multiple_of(10).then(|| victims.pop()).flatten() else { continue };
        match victim / 10 % 3 {
            0 => fs::remove_file(mnt.join(name(victim))).unwrap(),
            1 => fs::rename(mnt.join(name(victim)), mnt.join(format!("renamed-{victim}"))).unwrap(),
            _ => drop(File::create(mnt.join(format!("added-{victim}"))).unwrap()),
        }
    }
    assert_eq!(seen.len(), count - count / 10);
    println!("listed, with {} changes, in {:.1?}", count / 10, began.elapsed());
}

#[test]
fn changing_directory_lists_each_untouched_entry_once() {
    list_while_changing(10_000);
}

#[test]
#[ignore = "makes a million files"]
fn changing_directory_of_a_million_lists_each_untouched_entry_once() {
    list_while_changing(1_000_000);
}
