//! Random bytes overwritten in every file of a disk, labels and metadata included; and who may see those files.

use std::ffi::OsStr;
use std::fs::{self, File};
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::FileExt;
use std::path::Path;

use fastrand::Rng;

use crate::harness::tree::{self, noise};
use crate::harness::{MIB, Pool, Ran};

/// `PBFS_SEED` replays where the damage falls.
fn seeded() -> Rng {
    let seed = std::env::var("PBFS_SEED").map_or_else(|_| fastrand::u64(..), |seed| seed.parse().unwrap());
    println!("seed {seed}");
    Rng::with_seed(seed)
}

/// Overwrites some runs of at most `run_bytes` in each file below `dir`. An empty file gets one too.
fn rot(dir: &Path, runs: usize, run_bytes: usize, random: &mut Rng) {
    for path in tree::files(dir) {
        let file = File::options().write(true).open(path).unwrap();
        let len = file.metadata().unwrap().len().max(1) as usize;
        for _ in 0..runs {
            let run = run_bytes.min(len);
            file.write_all_at(&noise(random.u64(..), run), random.u64(..=(len - run) as u64)).unwrap();
        }
    }
}

/// Pairs with two, one and none of the metadata replicas, and from a few bytes to all of every file.
const DAMAGE: [([usize; 2], usize, usize); 4] =
    [([0, 1], 1, 16), ([2, 4], 40, 600), ([3, 5], 3, 5000), ([1, 2], 1, usize::MAX)];

fn survives_two_rotten_disks(mend: impl Fn(&mut Pool, [usize; 2])) {
    let mut random = seeded();
    for (disks, runs, run_bytes) in DAMAGE {
        println!("{runs} runs of {run_bytes} bytes on {disks:?}");
        let mut pool = Pool::filled();
        // A crash leaves the last of the data in the journal.
        pool.mount();
        pool.shell("echo recent > mnt/recent; sync mnt/recent");
        pool.crash();
        disks.iter().for_each(|&disk| rot(&pool.disks[disk], runs, run_bytes, &mut random));
        let check = |pool: &Pool| {
            pool.check_files();
            assert_eq!(fs::read(pool.mnt.join("recent")).unwrap(), b"recent\n");
        };
        pool.without(&[], check);
        mend(&mut pool, disks);
        pool.pbfs(&["status"]).ok();
        pool.assert_intact();
        let others: Vec<_> = (0..6).filter(|disk| !disks.contains(disk)).take(2).collect();
        pool.without(&others, check);
    }
}

#[test]
fn two_rotten_disks_are_read_around_and_mended_by_a_scrub() {
    survives_two_rotten_disks(|pool, _| {
        pool.mount();
        pool.check_files();
        pool.pbfs(&["scrub"]).ok();
        pool.unmount();
    });
}

#[test]
fn two_rotten_disks_are_mended_by_a_repair_and_a_scrub() {
    survives_two_rotten_disks(|pool, _| {
        pool.repair(&[]).ok();
        pool.pbfs(&["scrub"]).ok();
    });
}

#[track_caller]
fn ends_without_a_panic(ran: Ran) -> Ran {
    assert!(matches!(ran.code, Some(0 | 1)) && !ran.stderr.contains("panicked"), "{ran:?}");
    ran
}

fn named_files(ran: &Ran) -> Vec<String> {
    serde_json::from_value(ran.json()["damaged_files"].clone()).unwrap()
}

/// The files of the sample that are not intact below `copy`, as paths in the pool. None has a wrong byte.
fn unreadable(pool: &Pool, copy: &Path, errnos: &[i32]) -> Vec<String> {
    let mut lost = Vec::new();
    for original in tree::files(&pool.path("sample")) {
        let inside = original.strip_prefix(pool.path("")).unwrap();
        match fs::read(copy.join(inside)) {
            Ok(bytes) => assert!(bytes == fs::read(&original).unwrap(), "wrong bytes in {inside:?}"),
            Err(error) => {
                assert!(errnos.contains(&error.raw_os_error().unwrap()), "{inside:?}: {error}");
                lost.push(format!("/{}", inside.display()));
            }
        }
    }
    lost
}

/// Names that need escaping are another test's concern.
#[track_caller]
fn assert_named(lost: &[String], named: &[String]) {
    for path in lost.iter().filter(|path| path.chars().all(|c| c.is_ascii_graphic())) {
        let covers = |name: &String| name == path || name.ends_with('/') && path.starts_with(name);
        assert!(named.iter().any(covers), "{path} is lost, and not among {named:?}");
    }
}

#[test]
fn shards_rotten_on_all_disks_give_errors_that_name_the_files() {
    let (mut pool, mut random) = (Pool::filled(), seeded());
    pool.disks.iter().for_each(|disk| rot(&disk.join("shards"), 8, 5000, &mut random));
    let export = pool.pbfs(&["export", "--json", "out"]);
    let not_exported = unreadable(&pool, &pool.path("out"), &[libc::ENOENT]);
    assert_named(&not_exported, &named_files(export.exits(1)));

    pool.mount();
    let scrubbed = named_files(pool.pbfs(&["scrub", "--json"]).exits(1));
    let lost = unreadable(&pool, &pool.mnt, &[libc::EIO]);
    assert!(!lost.is_empty());
    assert_named(&lost, &scrubbed);

    // Deleting what is lost makes the pool healthy again.
    fs::remove_dir_all(pool.mnt.join("sample")).unwrap();
    pool.remount();
    pool.pbfs(&["scrub"]).ok();
}

#[test]
fn everything_rotten_on_all_disks_never_gives_wrong_bytes_or_a_panic() {
    let mut random = seeded();
    for (runs, run_bytes) in [(1, 1), (2, 100), (6, 3000), (40, 600)] {
        let mut pool = Pool::filled();
        pool.disks.iter().for_each(|disk| rot(disk, runs, run_bytes, &mut random));
        let _ = ends_without_a_panic(pool.pbfs(&["status"]));
        let export = ends_without_a_panic(pool.pbfs(&["export", "--json", "out"]));
        let lost = unreadable(&pool, &pool.path("out"), &[libc::ENOENT]);
        let problem = &export.json()["problem"];
        println!("{runs} runs of {run_bytes} bytes: {} files are not exported; {problem}", lost.len());
        assert!(lost.is_empty() || export.code == Some(1));
        if problem.is_null() {
            assert_named(&lost, &named_files(&export));
        }
        if pool.try_mount("rw") {
            unreadable(&pool, &pool.mnt, &[libc::EIO]);
            let scrub = ends_without_a_panic(pool.pbfs(&["scrub"]));
            assert!(unreadable(&pool, &pool.mnt, &[libc::EIO]).is_empty() || scrub.code == Some(1));
            let _ = ends_without_a_panic(pool.pbfs(&["unmount", "mnt"]));
            assert!(pool.wait_for_exit().code().is_some());
        }
        let _ = ends_without_a_panic(pool.repair(&[]));
    }
}

#[test]
fn odd_names_of_lost_files_are_escaped_in_reports() {
    let mut pool = Pool::mounted();
    for name in [&b"caf\xe9"[..], b"two\nlines", b"\x1b[2J", &[b'n'; 255]] {
        fs::write(pool.mnt.join(OsStr::from_bytes(name)), noise(1, MIB)).unwrap();
    }
    pool.unmount();
    pool.disks[..3].iter().for_each(|disk| rot(&disk.join("shards"), 1, usize::MAX, &mut Rng::with_seed(1)));
    for command in [&["scrub"][..], &["export", "out"]] {
        let ran = pool.pbfs(command);
        let text = format!("{}{}", ran.exits(1).stdout, ran.stderr);
        for name in [r"/caf\xe9", r"/two\nlines", &"n".repeat(255)] {
            assert!(text.contains(name), "no {name} in {text}");
        }
        assert!(!text.contains(['\x1b', char::REPLACEMENT_CHARACTER]), "{text}");
    }
}

#[test]
fn all_that_pbfs_puts_on_the_disks_is_private_whatever_the_umask() {
    let pool = Pool::blank(6);
    let (pbfs, repair) = (env!("CARGO_BIN_EXE_pbfs"), env!("CARGO_BIN_EXE_pbfs-repair"));
    let open_to_others = pool.shell(&format!(
        "umask 0
        '{pbfs}' create --segment-size 1M d? >&2
        '{pbfs}' mount mnt
        head -c 5M /dev/urandom > mnt/file
        '{pbfs}' unmount mnt
        rm -r d1; mkdir d1
        '{repair}' d1 >&2
        test -n \"$(find d1/shards -type f)\"
        find d? -mindepth 1 -perm /077"
    ));
    assert_eq!(open_to_others, "");
}

#[test]
fn page_lost_on_every_replica_costs_only_its_own_files() {
    let mut pool = Pool::mounted();
    let target = |number: usize| format!("target number {number:04}");
    let link = |pool: &Pool, number: usize| pool.mnt.join(number.to_string());
    (0..1000).for_each(|number| std::os::unix::fs::symlink(target(number), link(&pool, number)).unwrap());
    pool.unmount();
    for index in pool.disks.iter().map(|disk| disk.join("meta/index")).filter(|index| index.exists()) {
        let mut bytes = fs::read(&index).unwrap();
        while let Some(at) = bytes.windows(18).position(|bytes| bytes == target(20).as_bytes()) {
            bytes[at] ^= 1;
        }
        fs::write(index, bytes).unwrap();
    }
    pool.mount_with("ro");
    assert_eq!(fs::read_dir(&pool.mnt).unwrap().map(Result::unwrap).count(), 1000);
    std::thread::scope(|scope| {
        let others = scope.spawn(|| {
            for number in 100..1000 {
                assert_eq!(fs::read_link(link(&pool, number)).unwrap(), Path::new(&target(number)));
            }
        });
        loop {
            assert_eq!(fs::read_link(link(&pool, 20)).unwrap_err().raw_os_error(), Some(libc::EIO));
            if others.is_finished() {
                break;
            }
        }
    });
}
