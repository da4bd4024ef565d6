//! Each limit in docs/semantics.md: what is at it is kept exactly, and what is past it gets the usual errno.

use std::ffi::OsStr;
use std::fs::{self, File};
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::{FileExt, MetadataExt};

use rustix::fs::{
    AtFlags, CWD, FallocateFlags, SeekFrom, Timespec, Timestamps, XattrFlags, fallocate, getxattr, link,
    listxattr, mkdir, rename, setxattr, symlink,
};
use rustix::io::Errno;

use crate::harness::tree::noise;
use crate::harness::{MIB, Pool};

#[test]
fn names_hold_any_255_bytes_and_link_targets_4095() {
    let mut pool = Pool::mounted();
    let name: Vec<u8> = (1..=255).map(|byte| if byte == b'/' { b'\n' } else { byte }).collect();
    let (path, target) = (pool.mnt.join(OsStr::from_bytes(&name)), "t".repeat(4095));
    symlink(&target, &path).unwrap();
    let long = pool.mnt.join("n".repeat(256));
    for refused in [mkdir(&long, 0o700.into()), rename(&path, &long), link(&path, &long)] {
        assert_eq!(refused, Err(Errno::NAMETOOLONG));
    }
    assert_eq!(symlink("t".repeat(4096), pool.mnt.join("link")), Err(Errno::NAMETOOLONG));
    pool.remount();
    let listed: Vec<_> = fs::read_dir(&pool.mnt).unwrap().map(|entry| entry.unwrap().path()).collect();
    assert_eq!(path.read_link().unwrap().as_os_str(), &*target);
    assert_eq!(listed, [path]);
}

#[test]
fn times_are_kept_to_the_nanosecond_in_any_year() {
    let mut pool = Pool::mounted();
    let times = [(-1, 999_999_999), (-1, 1), (-(1 << 40), 5), (0, 0), (1 << 31, 1), (1 << 40, 999_999_999)];
    let times = [&times[..], &[(i64::MAX, 0), (i64::MIN + 1, 0), (i64::MIN, 0)]].concat();
    for (index, &(tv_sec, tv_nsec)) in times.iter().enumerate() {
        let (path, time) = (pool.mnt.join(index.to_string()), Timespec { tv_sec, tv_nsec });
        File::create(&path).unwrap();
        let both = Timestamps { last_access: time, last_modification: time };
        rustix::fs::utimensat(CWD, &path, &both, AtFlags::empty()).unwrap();
    }
    pool.remount();
    for (index, time) in times.into_iter().enumerate() {
        let found = pool.mnt.join(index.to_string()).metadata().unwrap();
        assert_eq!([(found.atime(), found.atime_nsec()), (found.mtime(), found.mtime_nsec())], [time; 2]);
    }
}

#[test]
fn huge_sparse_files_cost_nothing() {
    let mut pool = Pool::mounted();
    let sizes = [8 << 40, i64::MAX as u64];
    for size in sizes {
        let file = File::create(pool.mnt.join(size.to_string())).unwrap();
        file.write_all_at(b"end", size - 3).unwrap();
    }
    pool.shell(&format!("cp mnt/{} mnt/copy", sizes[0]));
    pool.remount();
    for (name, size) in
        sizes.map(|size| (size.to_string(), size)).into_iter().chain([("copy".into(), sizes[0])])
    {
        let (file, mut end) = (File::open(pool.mnt.join(name)).unwrap(), [1; 5]);
        assert_eq!(file.metadata().map(|found| (found.len(), found.blocks())).unwrap(), (size, 1));
        assert_eq!(rustix::fs::seek(&file, SeekFrom::Data(0)), Ok(size - 3));
        file.read_exact_at(&mut end, size - 5).unwrap();
        assert_eq!(&end, b"\0\0end");
    }
    assert!(pool.shard_bytes() < MIB as u64);
}

#[test]
fn attributes_hold_64_kibibytes_each_and_a_mebibyte_together() {
    let mut pool = Pool::mounted();
    let [large, many] = ["large", "many"].map(|name| pool.mnt.join(name));
    pool.shell("touch mnt/large mnt/many");
    let any = XattrFlags::empty();
    assert_eq!(setxattr(&large, "user.a", &noise(0, 65_537), any), Err(Errno::TOOBIG));
    assert_eq!(setxattr(&large, format!("user.{:0251}", 0), b"", any), Err(Errno::RANGE));
    assert_eq!(setxattr(&large, "user.a", b"", XattrFlags::REPLACE), Err(Errno::NODATA));
    let set = |index| setxattr(&large, format!("user.{index}"), &noise(index, 65_536), any);
    assert_eq!((0..).find_map(|index| Some((index, set(index).err()?))), Some((15, Errno::NOSPC)));
    assert_eq!(setxattr(&large, "user.0", b"", XattrFlags::CREATE), Err(Errno::EXIST));
    let set = |index| setxattr(&many, format!("user.{index:0250}"), b"", any);
    assert_eq!((0..).find_map(|index| Some((index, set(index).err()?))), Some((256, Errno::NOSPC)));
    pool.remount();
    let mut buffer = vec![0; 65_536];
    assert_eq!(listxattr(&many, &mut buffer[..]), Ok(65_536));
    assert_eq!(getxattr(&large, "user.14", &mut buffer[..]), Ok(65_536));
    assert!(buffer == noise(14, 65_536));
}

#[test]
fn file_has_at_most_65000_names() {
    let pool = Pool::mounted();
    let first = pool.mnt.join("first");
    File::create(&first).unwrap();
    let add = |count: u32| link(&first, pool.mnt.join(count.to_string()));
    assert_eq!((2..).find_map(|count| Some((count, add(count).err()?))), Some((65_001, Errno::MLINK)));
}

#[test]
fn file_in_very_many_pieces_is_copied_punched_and_truncated() {
    const PIECES: usize = 3000;
    let mut pool = Pool::mounted();
    let file = File::create(pool.mnt.join("pieces")).unwrap();
    (0..PIECES as u64).for_each(|index| file.write_all_at(b"x", 2 * index + 1).unwrap());
    drop(file);
    for copy in ["punched", "truncated", "covered"] {
        fs::copy(pool.mnt.join("pieces"), pool.mnt.join(copy)).unwrap();
    }
    pool.shell(
        "cd mnt; fallocate -p -o 2 -l 5996 punched; truncate -s 2 truncated; truncate -s 6000 truncated",
    );
    let source = File::open(pool.mnt.join("truncated")).unwrap();
    let mut covered = File::options().write(true).open(pool.mnt.join("covered")).unwrap();
    assert_eq!(std::io::copy(&mut &source, &mut covered).unwrap(), 2 * PIECES as u64);
    drop((source, covered));
    pool.remount();
    let (whole, zeros) = (b"\0x".repeat(PIECES), vec![0; 2 * PIECES - 4]);
    let read = |name| fs::read(pool.mnt.join(name)).unwrap();
    assert!(read("pieces") == whole && read("punched") == [b"\0x", &zeros[..], b"\0x"].concat());
    assert!(
        read("truncated") == [b"\0x", &zeros[..], b"\0\0"].concat() && read("covered") == read("truncated")
    );
}

#[test]
fn what_is_not_supported_is_refused() {
    let pool = Pool::mounted();
    let path = pool.mnt.join("file");
    fs::write(&path, noise(1, 16_384)).unwrap();
    let file = File::options().read(true).write(true).open(&path).unwrap();
    for mode in [FallocateFlags::COLLAPSE_RANGE, FallocateFlags::INSERT_RANGE] {
        assert_eq!(fallocate(&file, mode, 0, 4096), Err(Errno::OPNOTSUPP));
    }
    let clone = File::create(pool.mnt.join("clone")).unwrap();
    assert_eq!(rustix::fs::ioctl_ficlone(&clone, &file), Err(Errno::OPNOTSUPP));
    assert_eq!(rustix::fs::ioctl_setflags(&file, rustix::fs::IFlags::NOCOW), Err(Errno::OPNOTSUPP));
}
