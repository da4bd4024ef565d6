//! A daemon that is told to stop, or killed, while applications are still at work.

use std::fs::{self, File};
use std::io::Write;
use std::os::unix::fs::FileExt;
use std::thread;

use memmap2::MmapMut;
use rustix::fs::{Advice, fadvise};
use rustix::process::Signal;

use crate::harness::Pool;

fn create(pool: &Pool, name: &str) -> File {
    File::options().read(true).write(true).create_new(true).open(pool.mnt.join(name)).unwrap()
}

#[test]
fn sigterm_keeps_all_that_was_accepted_or_stored_through_a_mapping() {
    let mut pool = Pool::mounted();
    let (mut log, mapped) = (create(&pool, "log"), create(&pool, "mapped"));
    mapped.set_len(6).unwrap();
    // SAFETY: nothing else changes the file while it is mapped.
    let mut map = unsafe { MmapMut::map_mut(&mapped) }.unwrap();
    map.copy_from_slice(b"stored");
    let writer = thread::spawn(move || (0u64..).find(|_| log.write_all(b"x").is_err()).unwrap());
    pool.signal(Signal::TERM);
    assert!(pool.wait_for_exit().success());
    let accepted = writer.join().unwrap();
    pool.mount();
    assert_eq!(fs::metadata(pool.mnt.join("log")).unwrap().len(), accepted);
    assert_eq!(fs::read(pool.mnt.join("mapped")).unwrap(), b"stored");
}

#[test]
fn reader_of_an_unlinked_file_gets_an_error_at_sigterm_and_never_a_false_end() {
    let mut pool = Pool::mounted();
    let file = create(&pool, "file");
    (0..20_000).for_each(|at| file.write_all_at(b"x", at * 2).unwrap());
    fs::remove_file(pool.mnt.join("file")).unwrap();
    let reader = thread::spawn(move || {
        while let Ok(count) = file.read_at(&mut [0], 0) {
            assert_eq!(count, 1);
            fadvise(&file, 0, None, Advice::DontNeed).unwrap();
        }
    });
    pool.signal(Signal::TERM);
    assert!(pool.wait_for_exit().success());
    reader.join().unwrap();
}

#[test]
fn under_the_sync_option_each_kind_of_change_survives_a_crash() {
    let mut pool = Pool::created();
    pool.mount_with("sync");
    fs::write(pool.mnt.join("a"), "contents").unwrap();
    for (change, check) in [
        ("cp a b", "cmp a b"),
        ("mv b c", "cmp a c"),
        ("chmod 751 c", "test -x c"),
        ("ln c d", "test -e d"),
        ("rm c", "test ! -e c"),
        ("mkdir e", "test -d e"),
    ] {
        pool.shell(&format!("cd {}; {change}", pool.mnt.display()));
        pool.crash();
        pool.mount_with("sync");
        pool.shell(&format!("cd {}; {check}", pool.mnt.display()));
    }
}
