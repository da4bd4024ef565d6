//! System calls beyond plain reading and writing. Where it can, a test makes the same calls on ext4.

use std::fmt::Debug;
use std::fs::{self, File};
use std::io::Write;
use std::os::fd::AsRawFd;
use std::os::unix::fs::{FileExt, MetadataExt, OpenOptionsExt};
use std::path::Path;
use std::thread;

use memmap2::MmapMut;
use rustix::fs::{FallocateFlags, SeekFrom, XattrFlags};

use crate::harness::tree::noise;
use crate::harness::{MIB, Pool, have_root, loops};

fn open_with(path: &Path, flags: i32) -> File {
    File::options()
        .read(true)
        .write(true)
        .create(true)
        .truncate(false)
        .custom_flags(flags)
        .open(path)
        .unwrap()
}

fn open(path: &Path) -> File {
    open_with(path, 0)
}

/// Makes `calls` on pbfs and on ext4. Their results must agree, and so must those of `look` after a remount.
fn same_as_ext4<T: PartialEq + Debug, U: PartialEq + Debug>(
    calls: impl Fn(&Pool, &Path) -> T,
    look: impl Fn(&Pool, &Path) -> U,
) {
    if !have_root() {
        return;
    }
    let mut pool = Pool::mounted();
    let ext4 = pool.path("ext4");
    fs::create_dir(&ext4).unwrap();
    loops::mount_new(&ext4, 64 * MIB);
    fs::remove_dir(ext4.join("lost+found")).unwrap();
    assert_eq!(calls(&pool, &pool.mnt), calls(&pool, &ext4));
    assert_eq!(look(&pool, &pool.mnt), look(&pool, &ext4));
    pool.remount();
    assert_eq!(look(&pool, &pool.mnt), look(&pool, &ext4));
}

/// Compares what a script prints, its errors too, and the modes, owners, links and attributes that it leaves.
fn script_does_the_same_as_on_ext4(script: &str) {
    const LOOK: &str = r"find . -mindepth 1 -printf '%p %M %U:%G %n %l\n' | sort
        find . -mindepth 1 | sort | xargs getfattr -h -d -m - -e hex
        find . -type f | sort | xargs -r cksum";
    let within = |pool: &Pool, dir: &Path, script: &str| {
        let user = "user() { setpriv --reuid $1 --regid $1 --clear-groups \"${@:2}\"; }";
        pool.shell(&format!("cd '{}'; exec 2>&1; set +e; {user}\n{script}\ntrue", dir.display()))
    };
    same_as_ext4(|pool, dir| within(pool, dir, script), |pool, dir| within(pool, dir, LOOK));
}

#[test]
fn acls_are_inherited_masked_and_enforced() {
    script_does_the_same_as_on_ext4(
        "umask 027; mkdir -m 755 share plain; setfacl -m u:1000:rwx -m d:u:1000:rwx,d:g:2000:r-x,d:o::- share
        user 1000 sh -c 'cd share; echo a > file; mkdir sub; mkfifo sub/fifo; ln -s x sub/link; echo b > sub/f'
        user 2000 cat share/file; user 2000 touch share/file; user 3000 cat share/file
        chmod g-r share/file; user 2000 cat share/file; getfacl share/file
        touch plain/a plain/b plain/c; mv plain/a share/; ln plain/b share/b; cp -p share/sub/f plain/
        setfacl -m u:1000:r plain/c; setfacl -b plain/c; setfacl -d -m u:1:r plain/c
        setfacl -m m::r plain/b; setfacl -k share/sub; touch share/sub/late
        setfacl -d -m o::rwx plain; touch plain/minimal; user 3000 setfacl -m u:3000:rwx share/file",
    );
}

#[test]
fn setgid_and_sticky_directories_rule_their_entries() {
    script_does_the_same_as_on_ext4(
        "mkdir -m 2777 group; chgrp 2000 group; mkdir -m 1777 sticky
        user 1000 sh -c 'cd group; mkdir sub; touch file; ln -s file link; chmod 2755 file; chmod g+s,o+w sub'
        user 1000 touch sticky/mine; user 2000 touch sticky/other
        user 2000 rm -f sticky/mine; user 2000 mv sticky/mine sticky/x; user 2000 mv -f sticky/other sticky/mine
        user 2000 setfattr -n user.a -v b sticky; user 1000 rm sticky/mine
        mknod char c 300 70000; mknod block b 8 1; stat -c '%n %t %T' char block",
    );
}

#[test]
fn attributes_follow_the_rules_of_their_namespaces() {
    script_does_the_same_as_on_ext4(
        "touch file; ln -s file link; mkfifo fifo; chmod 666 file
        for name in user.a trusted.a security.a system.a other.a user. user.empty; do
            for target in file link fifo; do setfattr -h -n $name -v '' $target; done
            user 1000 setfattr -n $name -v 1 file; user 1000 getfattr -n $name file
        done
        setfattr -x user.a file; setfattr -x user.a file; ln file hard; setfattr -n user.b -v 0x00ff00 hard",
    );
}

#[test]
fn changes_to_a_file_take_its_capabilities_away() {
    script_does_the_same_as_on_ext4(
        "count=0; for change in 'dd if=/dev/zero bs=4K count=1 conv=notrunc status=none of=F' 'truncate -s 1 F' \\
            'dd if=/dev/zero bs=4K count=1 conv=notrunc oflag=direct status=none of=F' 'chown 1000 F' \\
            'fallocate -p -l 1 F' 'fallocate -l 9000 F' 'cp kept F' 'touch F' 'chmod 700 F'; do
            file=file-$((++count)); echo contents | tee kept > $file; chown 1000 $file
            setfattr -n security.capability -v 0x0100000200200000000000000000000000000000 $file
            user 1000 ${change/F/$file}
        done",
    );
}

#[test]
fn links_and_renames_keep_their_counts() {
    script_does_the_same_as_on_ext4(
        "mkdir -p a/b/c d/e full/x; echo 1 > one; ln one two; ln one a/three; echo 2 > other
        mv other two; mv -T a/b d/e; mv -T d full; mv -T one a; mv d d/e/c/; ln a link; rmdir a
        exec 3< one; rm one a/three; stat -L -c %h /dev/fd/3; cat <&3
        mkdir gone; (cd gone; rmdir ../gone; touch x; ls -a; stat -c %h .)",
    );
}

#[test]
fn fallocate_and_seek_agree_with_ext4() {
    const BLOCK: u64 = 4096;
    let (keep, zero) = (FallocateFlags::KEEP_SIZE, FallocateFlags::ZERO_RANGE);
    let (plain, punch) = (FallocateFlags::empty(), FallocateFlags::PUNCH_HOLE);
    let calls = |_: &Pool, dir: &Path| {
        let (file, holes) = (open(&dir.join("file")), open(&dir.join("holes")));
        file.write_all_at(&noise(1, 50_000), 0).unwrap();
        for block in [2, 3, 4, 5, 9] {
            holes.write_all_at(&[1; BLOCK as usize], block * BLOCK).unwrap();
        }
        rustix::fs::fallocate(&holes, punch | keep, 3 * BLOCK, BLOCK).unwrap();
        holes.set_len(12 * BLOCK).unwrap();
        let steps = [
            (plain, 10, 100),
            (keep, 0, 70_000),
            (punch | keep, 5, 9000),
            (punch | keep, 49_000, 9000),
            (punch, 0, 1),
            (zero | keep, 48_000, 9000),
            (zero, 20_001, 7),
            (zero, 60_000, 7),
            (plain, 0, 80_001),
            (plain, 0, 0),
            (plain, i64::MAX as u64, 1),
        ];
        steps.map(|(how, at, len)| {
            (rustix::fs::fallocate(&file, how, at, len), file.metadata().unwrap().len())
        })
    };
    let look = |pool: &Pool, dir: &Path| {
        let holes = open(&dir.join("holes"));
        let seeks =
            (0..26).map(|half| half * BLOCK / 2).flat_map(|at| [SeekFrom::Data(at), SeekFrom::Hole(at)]);
        let found: Vec<_> = seeks.map(|to| rustix::fs::seek(&holes, to)).collect();
        (found, holes.metadata().unwrap().blocks(), pool.shell(&format!("cksum < {}/file", dir.display())))
    };
    same_as_ext4(calls, look);
}

#[test]
fn each_call_moves_the_same_times_as_on_ext4() {
    let calls = |_: &Pool, dir: &Path| {
        let (path, source) = (dir.join("file"), open(&dir.join("source")));
        source.write_all_at(b"source", 0).unwrap();
        let file = open(&path);
        let calls: [(&str, &dyn Fn()); 12] = [
            ("write", &|| file.write_all_at(&[1; 9000], 0).unwrap()),
            ("empty write", &|| assert_eq!(file.write_at(&[], 0).unwrap(), 0)),
            ("ftruncate", &|| file.set_len(8000).unwrap()),
            ("ftruncate to the same size", &|| file.set_len(8000).unwrap()),
            ("fallocate", &|| rustix::fs::fallocate(&file, FallocateFlags::empty(), 0, 9000).unwrap()),
            ("copy", &|| {
                assert_eq!(rustix::fs::copy_file_range(&source, Some(&mut 0), &file, None, 6), Ok(6))
            }),
            ("setxattr", &|| rustix::fs::fsetxattr(&file, "user.a", b"", XattrFlags::empty()).unwrap()),
            ("removexattr", &|| rustix::fs::fremovexattr(&file, "user.a").unwrap()),
            ("link", &|| fs::hard_link(&path, dir.join("link")).unwrap()),
            ("fsync", &|| file.sync_all().unwrap()),
            ("msync", &|| {
                let mut map = map(&file);
                map[0] = 2;
                map.flush().unwrap();
            }),
            ("O_TRUNC", &|| drop(File::create(&path).unwrap())),
        ];
        let times =
            || file.metadata().map(|it| [(it.mtime(), it.mtime_nsec()), (it.ctime(), it.ctime_nsec())]);
        calls.map(|(name, call)| {
            let before = times().unwrap();
            // Longer than a tick of the coarse clock that ext4 reads.
            thread::sleep(std::time::Duration::from_millis(25));
            call();
            (name, [0, 1].map(|which| times().unwrap()[which] != before[which]))
        })
    };
    same_as_ext4(calls, |_, _| ());
}

fn map(file: &File) -> MmapMut {
    // SAFETY: only the test knows the file, and it does not shrink it while it is mapped.
    unsafe { MmapMut::map_mut(file) }.unwrap()
}

#[test]
fn shared_mappings_agree_with_reads_and_writes_and_survive_a_crash_after_msync() {
    let mut pool = Pool::mounted();
    let (path, mut model) = (pool.mnt.join("file"), noise(1, 3 * MIB + 5));
    let file = open(&path);
    file.set_len(model.len() as u64).unwrap();
    let (mut first, second) = (map(&file), map(&open(&path)));
    first.copy_from_slice(&model);
    file.write_all_at(b"written", 4093).unwrap();
    model[4093..][..7].copy_from_slice(b"written");
    assert!(second[..] == model && fs::read(&path).unwrap() == model);
    first.flush().unwrap();
    pool.crash();
    drop((first, second, file));
    pool.mount();
    assert!(fs::read(&path).unwrap() == model);
}

/// Programs that skip holes would otherwise copy zeros in place of these bytes.
#[test]
fn data_written_through_a_mapping_is_no_hole_after_msync_or_munmap() {
    let calls = |_: &Pool, dir: &Path| {
        let file = open(&dir.join("file"));
        file.set_len(MIB as u64).unwrap();
        let mut map = map(&file);
        map[MIB / 2] = 1;
        map.flush().unwrap();
        let after_msync = rustix::fs::seek(&file, SeekFrom::Data(0));
        map[MIB / 4] = 1;
        drop(map);
        let after_munmap = rustix::fs::seek(&file, SeekFrom::Data(0));
        (
            after_msync.is_ok_and(|data| data <= MIB as u64 / 2),
            after_munmap.is_ok_and(|data| data <= MIB as u64 / 4),
        )
    };
    same_as_ext4(calls, |_, _| ());
}

#[test]
fn appenders_never_overwrite_each_other() {
    let mut pool = Pool::mounted();
    let path = pool.mnt.join("log");
    thread::scope(|scope| {
        for writer in 0..4 {
            let mut file = open_with(&path, libc::O_APPEND);
            scope.spawn(move || (0..300).for_each(|_| file.write_all(&[writer; 1000]).unwrap()));
        }
    });
    pool.remount();
    let log = fs::read(path).unwrap();
    for writer in 0..4 {
        assert_eq!(log.chunks(1000).filter(|record| *record == [writer; 1000]).count(), 300);
    }
}

#[test]
fn direct_and_cached_access_see_each_other() {
    let pool = Pool::mounted();
    let path = pool.mnt.join("file");
    let (cached, direct) = (open(&path), open_with(&path, libc::O_DIRECT));
    let mut found = vec![0; 2 * MIB + 3];
    for (seed, writer, reader) in [(1, &cached, &direct), (2, &direct, &cached), (3, &cached, &direct)] {
        writer.write_all_at(&noise(seed, found.len()), 7).unwrap();
        reader.read_exact_at(&mut found, 7).unwrap();
        assert!(found == noise(seed, found.len()));
    }
}

#[test]
fn locks_exclude_through_any_name_until_the_file_is_closed() {
    let pool = Pool::mounted();
    let first = open(&pool.mnt.join("file"));
    fs::hard_link(pool.mnt.join("file"), pool.mnt.join("link")).unwrap();
    let second = open(&pool.mnt.join("link"));
    let lock_range = |file: &File, l_start, l_len| {
        let lock = libc::flock { l_type: libc::F_WRLCK as _, l_whence: 0, l_start, l_len, l_pid: 0 };
        // SAFETY: the descriptor is open, and this request reads one `flock` through the pointer.
        unsafe { libc::fcntl(file.as_raw_fd(), libc::F_OFD_SETLK, &lock) == 0 }
    };
    assert!(first.try_lock().is_ok() && second.try_lock_shared().is_err());
    assert!(lock_range(&first, 0, 10) && !lock_range(&second, 9, 1) && lock_range(&second, 10, 1));
    drop(first);
    assert!(second.try_lock().is_ok() && lock_range(&second, 9, 1));
}

#[test]
fn small_write_is_one_request_to_the_daemon() {
    const WRITES: u64 = 5000;
    let pool = Pool::mounted();
    // The daemon takes each request with one `read`, and makes few others.
    let requests = || -> u64 {
        let counts = fs::read_to_string(format!("/proc/{}/io", pool.pid())).unwrap();
        counts.lines().find_map(|line| line.strip_prefix("syscr: ")).unwrap().parse().unwrap()
    };
    let (mut file, before) = (open(&pool.mnt.join("file")), requests());
    (0..WRITES).for_each(|_| file.write_all(b"small").unwrap());
    let made = requests() - before;
    assert!((WRITES..WRITES * 3 / 2).contains(&made), "{made} requests for {WRITES} writes");
}
