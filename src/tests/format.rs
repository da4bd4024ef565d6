//! The stored format: its exact bytes, a pool that was written in it, and garbage in its place.

use std::path::{Path, PathBuf};
use std::process::Command;

use super::snapshots::{delete, find, read, take};
use super::world::{PASSPHRASE, assert_holds, compression, passphrase, put, scrub};
use crate::code::CodeSpec;
use crate::fs::{APPEND_ONLY, Allocate, IMMUTABLE, Inode, NewNode, SetAttr, Time};
use crate::fuzzing;
use crate::maintenance::{Options, Volume};
use crate::pool::Blueprint;
use crate::store::ranks;

const ARCHIVE: &str = concat!(env!("CARGO_MANIFEST_DIR"), "/tests/data/pool-format-1.tar.gz");
const GROWING: &str = concat!(env!("CARGO_MANIFEST_DIR"), "/tests/data/pool-growing-segments.tar.gz");
const APART: &str = concat!(env!("CARGO_MANIFEST_DIR"), "/tests/data/pool-ranks-and-metadata-disks.tar.gz");
const SNAPSHOTS: &str = concat!(env!("CARGO_MANIFEST_DIR"), "/tests/data/pool-snapshots.tar.gz");
const COMPRESSED: &str = concat!(env!("CARGO_MANIFEST_DIR"), "/tests/data/pool-compression.tar.gz");
const ENCRYPTED: &str = concat!(env!("CARGO_MANIFEST_DIR"), "/tests/data/pool-encryption.tar.gz");
const FLAGS: &str = concat!(env!("CARGO_MANIFEST_DIR"), "/tests/data/pool-flags-and-promises.tar.gz");
const MODIFIED: Time = Time { seconds: -86_400, nanos: 123_456_789 };

/// Hexadecimal, with each long run of zeros as its length in brackets.
fn hex(bytes: &[u8]) -> String {
    let run = |run: &[u8]| match run.len() {
        32.. => format!("[{}]", run.len()),
        _ => run.iter().map(|byte| format!("{byte:02x}")).collect(),
    };
    bytes.chunk_by(|a, b| a | b == 0).map(run).collect()
}

#[test]
fn stored_structures_keep_their_bytes() {
    let stored = fuzzing::all().into_iter().filter(|sample| !["control", "options"].contains(&sample.target));
    // These depend on their salts. The pool that has them pins them.
    let stored = stored.filter(|sample| !sample.name.starts_with("encrypted"));
    let found: String = stored.map(|sample| format!("{}: {}\n", sample.name, hex(&sample.bytes))).collect();
    let (of_features, first): (String, String) = found.split_inclusive('\n').partition(|line| {
        ["step:", "label with", "snapshot", "key slot", "compress", "backup"]
            .iter()
            .any(|name| line.starts_with(name))
    });
    assert_eq!(of_features, include_str!("../../tests/data/features.txt"));
    assert!(first == include_str!("../../tests/data/format-1.txt"), "the bytes are now:\n{found}");
}

#[test]
fn parsers_take_any_bytes() {
    let seed = std::env::var("PBFS_SEED").map_or_else(|_| fastrand::u64(..), |seed| seed.parse().unwrap());
    println!("PBFS_SEED={seed}");
    let mut random = fastrand::Rng::with_seed(seed);
    for sample in fuzzing::all() {
        for _ in 0..3000 {
            let mut bytes = sample.bytes.clone();
            for _ in 0..random.usize(..5) {
                let at = random.usize(..=bytes.len()) >> random.u8(..4);
                match random.u8(..6) {
                    0 => bytes.truncate(at),
                    1 => bytes.insert(at, random.u8(..)),
                    2 => bytes.iter_mut().skip(at).take(8).for_each(|byte| *byte = 0xff),
                    _ => bytes.iter_mut().skip(at).take(1).for_each(|byte| *byte = random.u8(..)),
                }
            }
            (sample.check)(&bytes);
        }
    }
}

/// Compresses well, and never repeats at a distance that matters.
pub fn pattern(len: usize) -> Vec<u8> {
    (0..len).map(|at| (at / 509 + at % 7) as u8).collect()
}

fn disks(root: &Path) -> Vec<PathBuf> {
    (0..6).map(|disk| root.join(format!("d{disk}"))).collect()
}

pub fn tar(dir: &Path, arguments: &[&str]) {
    assert!(Command::new("tar").current_dir(dir).args(arguments).status().unwrap().success());
}

/// A new 4+2 pool, for an archive that does not exist yet.
fn begin_fixture(archive: &str) -> (tempfile::TempDir, std::sync::Arc<Volume>) {
    assert!(!Path::new(archive).exists());
    let root = tempfile::tempdir().unwrap();
    let options = Options::new(disks(root.path()));
    options.disks.iter().for_each(|disk| std::fs::create_dir(disk).unwrap());
    Volume::create(&options, CodeSpec::new(4, 2), Some(256 << 10)).unwrap();
    let volume = Volume::open(&options).unwrap();
    (root, volume)
}

fn archive_fixture(root: &Path, archive: &str) {
    for disk in std::fs::read_dir(root).unwrap() {
        std::fs::write(disk.unwrap().path().join("reserve"), b"").unwrap();
    }
    tar(root, &["--owner=0", "--group=0", "--numeric-owner", "-czf", archive, "."]);
}

#[test]
fn pool_of_format_1_opens_whole() {
    for away in [&[][..], &[0, 3]] {
        let root = tempfile::tempdir().unwrap();
        tar(root.path(), &["--no-same-owner", "-xf", ARCHIVE]);
        let disks = disks(root.path());
        away.iter().for_each(|disk| std::fs::remove_dir_all(&disks[*disk]).unwrap());
        let volume = Volume::open(&Options::new(disks)).unwrap();
        let (fs, big) = (&volume.fs, pattern(400_000));
        assert_holds(&volume, "big", &big);
        assert_holds(&volume, "clone", &[&[0; 5000][..], &big[1000..201_000]].concat());
        assert_holds(&volume, "in the index", b"checkpointed");
        assert_holds(&volume, "in the journal", b"only committed");
        let dir = fs.lookup(Inode::ROOT, b"dir").unwrap().inode;
        assert_eq!(fs.readlink(fs.lookup(dir, b"symlink").unwrap().inode).unwrap(), b"../big");
        let link = fs.lookup(dir, b"link").unwrap();
        assert_eq!((link.links, link.uid, link.mtime, link.mode), (2, 7, MODIFIED, libc::S_IFREG | 0o644));
        assert_eq!(fs.getxattr(link.inode, b"user.key").unwrap(), b"value");
        assert_eq!(fs.readdir(Inode::ROOT, 2, 100).unwrap().len(), 5);
        if away.is_empty() {
            assert_eq!(scrub(&volume).blocks_repaired, 0);
        }
        fs.unlink(Inode::ROOT, b"clone").unwrap();
        volume.reclaim().unwrap();
        assert_eq!(volume.store.accounts.totals().unwrap().live_bytes, 400_000 + 12 + 14);
    }
}

#[test]
#[ignore = "records how the archive was made; a released one must never be made again"]
fn make_the_pool_of_format_1() {
    let (root, volume) = begin_fixture(ARCHIVE);
    let (fs, big) = (&volume.fs, put(&volume, "big", &pattern(400_000)));
    fs.clone_range(big, 1000, put(&volume, "clone", b""), 5000, 200_000).unwrap();
    let dir = fs
        .create(Inode::ROOT, b"dir", &NewNode { mode: libc::S_IFDIR | 0o755, ..NewNode::default() })
        .unwrap();
    fs.create(
        dir.inode,
        b"symlink",
        &NewNode { mode: libc::S_IFLNK, target: b"../big", ..NewNode::default() },
    )
    .unwrap();
    fs.link(big, dir.inode, b"link").unwrap();
    fs.setxattr(big, b"user.key", b"value", 0).unwrap();
    fs.setattr(big, &SetAttr { uid: Some(7), mtime: Some(MODIFIED), ..SetAttr::default() }).unwrap();
    put(&volume, "in the index", b"checkpointed");
    volume.store.checkpointer.checkpoint().unwrap();
    put(&volume, "in the journal", b"only committed");
    drop(volume);
    archive_fixture(root.path(), ARCHIVE);
}

#[test]
fn pool_with_a_growing_segment_opens_whole() {
    for away in [&[][..], &[0, 3], &[1, 2], &[4, 5]] {
        let root = tempfile::tempdir().unwrap();
        tar(root.path(), &["--no-same-owner", "-xf", GROWING]);
        let disks = disks(root.path());
        away.iter().for_each(|disk| std::fs::remove_dir_all(&disks[*disk]).unwrap());
        let volume = Volume::open(&Options::new(disks)).unwrap();
        assert_holds(&volume, "in steps", &pattern(450_000));
        assert_holds(&volume, "in the tail", b"only committed");
    }
}

#[test]
#[ignore = "records how the archive was made; a released one must never be made again"]
fn make_the_pool_with_a_growing_segment() {
    let (root, volume) = begin_fixture(GROWING);
    let file = put(&volume, "in steps", b"");
    for (at, chunk) in (0..).step_by(50_000).zip(pattern(450_000).chunks(50_000)) {
        volume.fs.write(file, at, chunk, false).unwrap();
        volume.store.committer.sync_at_leisure().unwrap();
    }
    put(&volume, "in the tail", b"only committed");
    drop(volume);
    archive_fixture(root.path(), GROWING);
}

fn with_metadata_disks(root: &Path) -> Options {
    Options::new(disks(root).into_iter().chain(["m0", "m1"].map(|name| root.join(name))).collect())
}

#[test]
fn pool_with_ranks_and_metadata_disks_opens_whole() {
    for away in [&[][..], &[1, 3, 6, 7]] {
        let root = tempfile::tempdir().unwrap();
        tar(root.path(), &["--no-same-owner", "-xf", APART]);
        let options = with_metadata_disks(root.path());
        let replica = |disk: &PathBuf| disk.join("meta/index").exists();
        assert!(away.iter().take(2).all(|disk| !replica(&options.disks[*disk])));
        away.iter().for_each(|disk| std::fs::remove_dir_all(&options.disks[*disk]).unwrap());
        let volume = Volume::open(&options).unwrap();
        assert_holds(&volume, "big", &pattern(600_000));
        assert_eq!(volume.status().disks.iter().filter(|disk| disk.metadata_only).count(), 2);
        let best = ranks::best(&volume.meta.view(), 300_000, [10; 2]).unwrap().unwrap();
        assert_eq!(best.iter().map(|id| id.0).collect::<Vec<_>>(), [0, 2, 0, 1, 2]);
    }
}

#[test]
#[ignore = "records how the archive was made; a released one must never be made again"]
fn make_the_pool_with_ranks_and_metadata_disks() {
    assert!(!Path::new(APART).exists());
    let root = tempfile::tempdir().unwrap();
    let options = with_metadata_disks(root.path());
    options.disks.iter().for_each(|disk| std::fs::create_dir(disk).unwrap());
    let blueprint = Blueprint { metadata_disks: 2, ..Blueprint::new(CodeSpec::new(4, 2), Some(256 << 10)) };
    Volume::create_from(&options, blueprint).unwrap();
    let volume = Volume::open(&options).unwrap();
    put(&volume, "deleted", &pattern(100_000));
    put(&volume, "big", &pattern(600_000));
    volume.fs.unlink(Inode::ROOT, b"deleted").unwrap();
    volume.close().unwrap();
    archive_fixture(root.path(), APART);
}

#[test]
fn pool_with_snapshots_opens_whole() {
    for away in [&[][..], &[0, 3]] {
        let root = tempfile::tempdir().unwrap();
        tar(root.path(), &["--no-same-owner", "-xf", SNAPSHOTS]);
        let disks = disks(root.path());
        away.iter().for_each(|disk| std::fs::remove_dir_all(&disks[*disk]).unwrap());
        let volume = Volume::open(&Options::new(disks)).unwrap();
        let (first, list) = (pattern(300_000), volume.snapshots.list().unwrap());
        assert_eq!((list.snapshots.len(), list.deleting), (2, 1));
        for _ in 0..2 {
            assert!(read(&volume, "first/big") == first && read(&volume, "first/gone") == b"only kept");
            assert!(read(&volume, "last/big") == [&first[..1000], b"two", &first[1003..200_000]].concat());
            assert_eq!(volume.fs.getxattr(find(&volume, "first/big"), b"user.key").unwrap(), b"value");
            assert_eq!(volume.fs.readdir(find(&volume, "first"), 2, 9).unwrap().len(), 2);
            volume.clear_snapshots().unwrap();
        }
        ["first", "last"].into_iter().for_each(|name| delete(&volume, name));
        assert_eq!(volume.store.accounts.totals().unwrap().live_bytes, 200_000 + 4 + 3);
    }
}

#[test]
#[ignore = "records how the archive was made; a released one must never be made again"]
fn make_the_pool_with_snapshots() {
    let (root, volume) = begin_fixture(SNAPSHOTS);
    let (fs, big) = (&volume.fs, put(&volume, "big", &pattern(300_000)));
    put(&volume, "gone", b"only kept");
    fs.setxattr(big, b"user.key", b"value", 0).unwrap();
    take(&volume, "first");
    fs.write(big, 1000, b"two", false).unwrap();
    put(&volume, "new", b"new");
    take(&volume, "being deleted");
    fs.unlink(Inode::ROOT, b"gone").unwrap();
    fs.removexattr(big, b"user.key").unwrap();
    fs.setattr(big, &SetAttr { size_bytes: Some(200_000), ..SetAttr::default() }).unwrap();
    take(&volume, "last");
    fs.write(big, 500_000, b"live", false).unwrap();
    fs.delete_snapshots(&["being deleted".into()]).unwrap();
    volume.close().unwrap();
    archive_fixture(root.path(), SNAPSHOTS);
}

#[test]
fn pool_of_format_1_gains_compression_and_no_other_feature() {
    let root = tempfile::tempdir().unwrap();
    tar(root.path(), &["--no-same-owner", "-xf", ARCHIVE]);
    let open = || Volume::open(&Options::new(disks(root.path()))).unwrap();
    let volume = open();
    volume.set_compression(compression(false)).unwrap();
    assert!(volume.status().features.is_empty());
    volume.set_compression(compression(true)).unwrap();
    put(&volume, "new", &pattern(400_000));
    volume.close().unwrap();
    let volume = open();
    ["big", "new"].into_iter().for_each(|name| assert_holds(&volume, name, &pattern(400_000)));
    let status = volume.status();
    assert!(status.features == ["compression"] && status.logical_bytes > status.used_bytes + 300_000);
}

/// Both have sealed segments, a step, a tail, and changes that are only in the journal.
const CODED: [(&str, bool); 2] = [(COMPRESSED, false), (ENCRYPTED, true)];

fn coded(root: &Path, is_encrypted: bool) -> Options {
    Options { passphrase: is_encrypted.then(|| passphrase(PASSPHRASE)), ..Options::new(disks(root)) }
}

#[test]
fn compressed_and_encrypted_pools_open_whole() {
    for ((archive, is_encrypted), away) in CODED.into_iter().flat_map(|it| [(it, &[][..]), (it, &[0, 3])]) {
        let root = tempfile::tempdir().unwrap();
        tar(root.path(), &["--no-same-owner", "-xf", archive]);
        away.iter().for_each(|disk| std::fs::remove_dir_all(&disks(root.path())[*disk]).unwrap());
        let (volume, big) = (Volume::open(&coded(root.path(), is_encrypted)).unwrap(), pattern(100_000));
        assert_holds(&volume, "big", &[&big[..20_000], b"two", &big[20_003..]].concat());
        assert_holds(&volume, "clone", &big[1000..51_000]);
        assert_holds(&volume, "in a step", &pattern(20_000));
        assert_holds(&volume, "in the tail", b"only committed");
        if away.is_empty() {
            assert_eq!(scrub(&volume).blocks_repaired, 0);
        }
        [&b"big"[..], b"clone"].into_iter().for_each(|name| volume.fs.unlink(Inode::ROOT, name).unwrap());
        volume.reclaim().unwrap();
        assert_eq!(
            (volume.store.accounts.totals().unwrap().live_bytes, volume.fs.space().saved_bytes),
            (20_014, 0)
        );
    }
}

#[test]
#[ignore = "records how the archives were made; a released one must never be made again"]
fn make_the_compressed_and_the_encrypted_pool() {
    for (archive, is_encrypted) in CODED {
        assert!(!Path::new(archive).exists());
        let root = tempfile::tempdir().unwrap();
        let options = coded(root.path(), is_encrypted);
        options.disks.iter().for_each(|disk| std::fs::create_dir(disk).unwrap());
        Volume::create(&options, CodeSpec::new(4, 2), Some(256 << 10)).unwrap();
        let volume = Volume::open(&options).unwrap();
        volume.set_compression(compression(true)).unwrap();
        let big = put(&volume, "big", &pattern(100_000));
        volume.fs.clone_range(big, 1000, put(&volume, "clone", b""), 0, 50_000).unwrap();
        volume.fs.write(big, 20_000, b"two", false).unwrap();
        volume.store.committer.seal_open(1).unwrap();
        // A shard that was repaired has a salt.
        std::fs::remove_dir_all(options.disks[5].join("shards/00")).unwrap();
        scrub(&volume);
        volume.store.checkpointer.checkpoint().unwrap();
        volume.set_compression(compression(false)).unwrap();
        volume.fs.write(put(&volume, "in a step", b""), 0, &pattern(20_000), false).unwrap();
        volume.store.committer.sync_at_leisure().unwrap();
        put(&volume, "in the tail", b"only committed");
        drop(volume);
        options.disks.iter().for_each(|disk| std::fs::write(disk.join("reserve"), b"").unwrap());
        tar(root.path(), &["--owner=0", "--group=0", "--numeric-owner", "-czf", archive, "."]);
    }
}

#[test]
fn pool_with_flags_and_promises_opens_whole() {
    let root = tempfile::tempdir().unwrap();
    tar(root.path(), &["--no-same-owner", "-xf", FLAGS]);
    let volume = Volume::open(&Options::new(disks(root.path()))).unwrap();
    let found =
        ["immutable", "log", "download"].map(|name| volume.fs.lookup(Inode::ROOT, name.as_bytes()).unwrap());
    assert_eq!(
        found.map(|it| (it.flags, it.promised_bytes)),
        [(IMMUTABLE, 0), (APPEND_ONLY, 0), (0, 99_995)]
    );
    assert!(found.iter().all(|attr| attr.mode == libc::S_IFREG | 0o644));
    assert_holds(&volume, "download", &[&[0; 500][..], b"piece", &[0; 99_495]].concat());
    volume.fs.check_promises().unwrap();
}

#[test]
#[ignore = "records how the archive was made; a released one must never be made again"]
fn make_the_pool_with_flags_and_promises() {
    let (root, volume) = begin_fixture(FLAGS);
    let (fs, download) = (&volume.fs, put(&volume, "download", b""));
    fs.set_flags(put(&volume, "immutable", b"kept"), IMMUTABLE).unwrap();
    fs.set_flags(put(&volume, "log", b"line"), APPEND_ONLY).unwrap();
    fs.fallocate(download, 0, 100_000, Allocate::Reserve { keep_size: false }).unwrap();
    fs.write(download, 500, b"piece", false).unwrap();
    volume.close().unwrap();
    archive_fixture(root.path(), FLAGS);
}
