//! Files through a real mount: what applications do, and that it is all still there after a remount.

use std::collections::BTreeSet;
use std::fs::{self, File, FileTimes};
use std::io::Write;
use std::os::fd::AsRawFd;
use std::os::unix::fs::{FileExt, FileTypeExt, MetadataExt, OpenOptionsExt};
use std::path::Path;
use std::thread;
use std::time::{Duration, UNIX_EPOCH};

use rustix::fs::{AtFlags, CWD, FallocateFlags, FileType, Mode, RenameFlags, SeekFrom, XattrFlags};
use rustix::io::Errno;

use crate::harness::tree::{self, noise};
use crate::harness::{MIB, Pool, wait_until};

fn open(path: &Path) -> File {
    File::options().read(true).write(true).create(true).truncate(false).open(path).unwrap()
}

#[test]
fn copied_tree_is_identical_before_and_after_a_remount() {
    let mut pool = Pool::mounted();
    pool.fill();
    pool.check_files();
    pool.remount();
    pool.check_files();
}

#[test]
fn random_writes_truncations_and_holes_match_a_model() {
    let seed = fastrand::u64(..);
    println!("seed {seed}");
    let mut random = fastrand::Rng::with_seed(seed);
    let mut pool = Pool::mounted();
    let path = pool.mnt.join("file");
    let mut model = Vec::new();
    for _ in 0..3 {
        let file = open(&path);
        for _ in 0..150 {
            let (start, length) = (random.usize(..3 * MIB), random.usize(1..200_000));
            match random.u8(..10) {
                0 => {
                    file.set_len(start as u64).unwrap();
                    model.resize(start, 0);
                }
                1 => {
                    let punch = FallocateFlags::PUNCH_HOLE | FallocateFlags::KEEP_SIZE;
                    rustix::fs::fallocate(&file, punch, start as u64, length as u64).unwrap();
                    model.iter_mut().skip(start).take(length).for_each(|byte| *byte = 0);
                }
                2 => file.sync_data().unwrap(),
                _ => {
                    let bytes = noise(random.u64(..), length);
                    file.write_all_at(&bytes, start as u64).unwrap();
                    model.resize(model.len().max(start + length), 0);
                    model[start..][..length].copy_from_slice(&bytes);
                }
            }
        }
        drop(file);
        pool.remount();
        assert!(fs::read(&path).unwrap() == model);
    }
}

#[test]
fn unlinked_and_replaced_files_stay_readable_while_open() {
    let pool = Pool::mounted();
    let (old, new) = (pool.mnt.join("old"), pool.mnt.join("new"));
    fs::write(&old, "old").unwrap();
    fs::write(&new, "new").unwrap();
    let (replaced, unlinked) = (open(&old), open(&new));
    fs::rename(&new, &old).unwrap();
    fs::remove_file(&old).unwrap();
    for (file, expected) in [(replaced, b"old!"), (unlinked, b"new!")] {
        file.write_all_at(b"!", 3).unwrap();
        file.sync_all().unwrap();
        rustix::fs::fadvise(&file, 0, None, rustix::fs::Advice::DontNeed).unwrap();
        let mut bytes = [0; 4];
        file.read_exact_at(&mut bytes, 0).unwrap();
        assert_eq!((&bytes, file.metadata().unwrap().nlink()), (expected, 0));
    }
}

#[test]
fn rename_flags_and_unnamed_files_work() {
    let mut pool = Pool::mounted();
    let (a, b) = (pool.mnt.join("a"), pool.mnt.join("b"));
    fs::write(&a, "a").unwrap();
    let mut unnamed = File::options().write(true).custom_flags(libc::O_TMPFILE).open(&pool.mnt).unwrap();
    unnamed.write_all(b"b").unwrap();
    let handle = format!("/proc/thread-self/fd/{}", unnamed.as_raw_fd());
    rustix::fs::linkat(CWD, handle, CWD, &b, AtFlags::SYMLINK_FOLLOW).unwrap();
    drop(unnamed);
    assert_eq!(rustix::fs::renameat_with(CWD, &a, CWD, &b, RenameFlags::NOREPLACE), Err(Errno::EXIST));
    rustix::fs::renameat_with(CWD, &a, CWD, &b, RenameFlags::EXCHANGE).unwrap();
    pool.remount();
    assert_eq!((fs::read(a).unwrap(), fs::read(b).unwrap()), (b"b".into(), b"a".into()));
}

#[test]
fn attributes_outlive_a_remount() {
    let mut pool = Pool::mounted();
    let (path, fifo) = (pool.mnt.join("file"), pool.mnt.join("fifo"));
    let (early, late) = (UNIX_EPOCH - Duration::new(1 << 30, 7), UNIX_EPOCH + Duration::new(1 << 33, 9));
    open(&path).set_times(FileTimes::new().set_accessed(early).set_modified(late)).unwrap();
    rustix::fs::setxattr(&path, "user.colour", b"blue", XattrFlags::CREATE).unwrap();
    rustix::fs::mknodat(CWD, &fifo, FileType::Fifo, Mode::RUSR, 0).unwrap();
    let before = path.metadata().unwrap();
    pool.remount();

    let after = path.metadata().unwrap();
    assert_eq!((after.accessed().unwrap(), after.modified().unwrap()), (early, late));
    assert_eq!((after.ino(), after.created().unwrap()), (before.ino(), before.created().unwrap()));
    assert!(fifo.metadata().unwrap().file_type().is_fifo());
    let mut value = [0; 4];
    assert_eq!(rustix::fs::getxattr(&path, "user.colour", &mut value[..3]), Err(Errno::RANGE));
    assert_eq!(rustix::fs::getxattr(&path, "user.colour", &mut value), Ok(4));
    assert_eq!(&value, b"blue");
}

#[test]
fn holes_cost_nothing_and_can_be_found() {
    let pool = Pool::mounted();
    let file = open(&pool.mnt.join("sparse"));
    file.write_all_at(&[1; 4096], 1 << 40).unwrap();
    assert_eq!(rustix::fs::seek(&file, SeekFrom::Data(0)), Ok(1 << 40));
    assert_eq!(rustix::fs::seek(&file, SeekFrom::Hole(0)), Ok(0));
    assert_eq!(file.metadata().unwrap().blocks(), 8);
}

#[test]
fn copy_inside_the_pool_outlives_its_original() {
    let mut pool = Pool::mounted();
    tree::write_large(&pool.mnt.join("original"), 5);
    fs::copy(pool.mnt.join("original"), pool.mnt.join("copy")).unwrap();
    fs::remove_file(pool.mnt.join("original")).unwrap();
    pool.remount();
    tree::check_large(&pool.mnt.join("copy"), 5);
}

#[test]
fn long_directory_lists_each_entry_once_while_it_is_emptied() {
    let mut pool = Pool::mounted();
    let mut names: BTreeSet<_> = (0..3000).map(|index| pool.mnt.join(format!("entry-{index}"))).collect();
    names.iter().for_each(|name| drop(open(name)));
    pool.remount();
    for entry in fs::read_dir(&pool.mnt).unwrap() {
        let path = entry.unwrap().path();
        assert!(names.remove(&path), "{path:?} was listed twice");
        fs::remove_file(path).unwrap();
    }
    assert_eq!(names.len(), 0);
}

#[test]
fn what_many_writers_synced_survives_a_killed_daemon() {
    let mut pool = Pool::mounted();
    let mnt = pool.mnt.clone();
    let path = |writer: u64| mnt.join(writer.to_string());
    thread::scope(|scope| {
        // More writers than the daemon has threads.
        for writer in 0..48 {
            scope.spawn(move || {
                let mut file = open(&path(writer));
                for chunk in noise(writer, 50_000).chunks(10_000) {
                    file.write_all(chunk).and_then(|()| file.sync_all()).unwrap();
                }
            });
        }
    });
    pool.crash();
    pool.mount();
    (0..48).for_each(|writer| assert!(fs::read(path(writer)).unwrap() == noise(writer, 50_000)));
}

#[test]
fn synchronous_writes_survive_a_killed_daemon() {
    let mut pool = Pool::mounted();
    for flags in [libc::O_SYNC, libc::O_DSYNC | libc::O_DIRECT] {
        let path = pool.mnt.join(flags.to_string());
        let mut file = File::options().write(true).create_new(true).custom_flags(flags).open(&path).unwrap();
        file.write_all(&noise(1, 8192)).unwrap();
        pool.crash();
        pool.mount();
        assert!(fs::read(path).unwrap() == noise(1, 8192));
    }
}

#[test]
fn deleting_a_listed_file_gives_its_shards_back() {
    let mut pool = Pool::mounted();
    tree::write_large(&pool.mnt.join("large"), 16);
    pool.remount();
    assert!(pool.shards(0).len() >= 16);
    // Listing takes a reference on each entry, and one too many would keep the file for ever.
    for path in tree::files(&pool.mnt) {
        fs::remove_file(path).unwrap();
    }
    let count = || fs::read_dir(pool.disks[0].join("shards")).unwrap().flatten();
    wait_until("the shards are gone", || {
        count().flat_map(|dir| fs::read_dir(dir.path())).flatten().count() == 0
    });
}

#[test]
fn large_files_take_little_more_than_the_code_needs() {
    let mut pool = Pool::blank(6);
    pool.create(&["--segment-size", "32M"]).ok();
    pool.mount();
    let on_disks = |pool: &Pool| pool.disks.iter().map(|disk| tree::allocated_bytes(disk)).sum::<u64>();
    let free_bytes =
        |pool: &Pool| rustix::fs::statvfs(&pool.mnt).map(|fs| fs.f_bavail * fs.f_frsize).unwrap();
    assert!(free_bytes(&pool) > 0);
    pool.unmount();
    let empty = on_disks(&pool);
    pool.mount();
    tree::write_large(&pool.mnt.join("large"), 256);
    pool.unmount();
    let overhead = (on_disks(&pool) - empty) as f64 / (256.0 * MIB as f64 * 1.5);
    assert!(overhead <= 1.02, "the disks grew by {overhead:.4} × n/k times the data");
}

/// As xfstests' generic/069 does: several writers at once, each adding four bytes at a time to a file of its own.
fn append_counts(counts: &[u32]) {
    use std::io::Write;
    let mut pool = Pool::mounted();
    let path = |pool: &Pool, count: u32| pool.mnt.join(count.to_string());
    std::thread::scope(|scope| {
        for &count in counts {
            let mut file = File::options().append(true).create(true).open(path(&pool, count)).unwrap();
            scope.spawn(move || (0..count).for_each(|number| file.write_all(&number.to_le_bytes()).unwrap()));
        }
    });
    pool.remount();
    for &count in counts {
        assert!(
            fs::read(path(&pool, count)).unwrap() == Vec::from_iter((0..count).flat_map(u32::to_le_bytes))
        );
    }
    let data_bytes = 4 * u64::from(counts.iter().sum::<u32>());
    assert!(pool.disk_bytes() < 3 * data_bytes + 32 * MIB as u64, "{} bytes", pool.disk_bytes());
}

#[test]
fn appends_of_four_bytes_from_several_writers_are_all_kept() {
    append_counts(&[1, 20, 300, 4000, 12_345, 30_000]);
}

#[test]
#[ignore = "makes three million writes"]
fn three_million_appends_of_four_bytes_are_all_kept() {
    append_counts(&[1, 20, 300, 12_345, 40_000, 3_000_000]);
}
