//! Making, measuring and comparing trees of files.

use std::collections::BTreeMap;
use std::ffi::OsStr;
use std::fs::{self, File, Metadata, Permissions};
use std::io::{Read, Write};
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::{FileExt, MetadataExt, PermissionsExt, symlink};
use std::path::{Path, PathBuf};

use super::MIB;

/// Bytes that are always the same for one seed.
pub fn noise(seed: u64, length: usize) -> Vec<u8> {
    let mut bytes = vec![0; length];
    fastrand::Rng::with_seed(seed).fill(&mut bytes);
    bytes
}

/// Writes and syncs a large file, in which every MiB differs.
pub fn write_large(path: &Path, mebibytes: usize) {
    let mut file = File::create(path).unwrap();
    (0..mebibytes).for_each(|index| file.write_all(&noise(index as u64, MIB)).unwrap());
    file.sync_all().unwrap();
}

#[track_caller]
pub fn check_large(path: &Path, mebibytes: usize) {
    let mut file = File::open(path).unwrap();
    assert_eq!(file.metadata().unwrap().len(), (mebibytes * MIB) as u64);
    let mut chunk = vec![0; MIB];
    for index in 0..mebibytes {
        file.read_exact(&mut chunk).unwrap();
        assert!(chunk == noise(index as u64, MIB), "MiB {index} of {} differs", path.display());
    }
}

/// About 14 MiB: files of awkward sizes and names, many small ones, a hole, and both kinds of link.
pub fn make_sample(root: &Path) {
    fs::create_dir_all(root.join("a/b/empty")).unwrap();
    for size in [0, 1, 4095, 4096, 4097, 300_000, MIB, MIB + 1, 9 * MIB + 17] {
        fs::write(root.join(format!("size-{size}")), noise(size as u64, size)).unwrap();
    }
    for index in 0..150 {
        fs::write(root.join(format!("a/small-{index}")), noise(index, index as usize * 97)).unwrap();
    }
    for name in [&b"caf\xe9"[..], b"two\nlines", "日本 語".as_bytes(), &[b'n'; 255]] {
        fs::write(root.join("a/b").join(OsStr::from_bytes(name)), name).unwrap();
    }
    File::create(root.join("sparse")).unwrap().write_all_at(b"end", 3 * MIB as u64).unwrap();
    fs::hard_link(root.join("size-4097"), root.join("a/hard")).unwrap();
    symlink("../nowhere", root.join("a/soft")).unwrap();
    fs::set_permissions(root.join("size-1"), Permissions::from_mode(0o4711)).unwrap();
}

/// Everything below `root`, by relative path.
fn walk(root: &Path) -> BTreeMap<PathBuf, Metadata> {
    let mut found = BTreeMap::new();
    let mut pending = vec![root.to_owned()];
    while let Some(dir) = pending.pop() {
        for entry in fs::read_dir(dir).unwrap() {
            let path = entry.unwrap().path();
            let metadata = path.symlink_metadata().unwrap();
            pending.extend(metadata.is_dir().then(|| path.clone()));
            assert!(found.insert(path.strip_prefix(root).unwrap().to_owned(), metadata).is_none());
        }
    }
    found
}

pub fn files(root: &Path) -> Vec<PathBuf> {
    walk(root)
        .into_iter()
        .filter(|(_, metadata)| metadata.is_file())
        .map(|(path, _)| root.join(path))
        .collect()
}

/// The space that the tree takes, as `du` counts it.
pub fn allocated_bytes(root: &Path) -> u64 {
    walk(root).values().map(|metadata| metadata.blocks() * 512).sum()
}

/// Something that differs if anything in the tree has been added, removed or written.
pub fn fingerprint(root: &Path) -> Vec<(PathBuf, u64, i64, i64)> {
    walk(root)
        .into_iter()
        .map(|(path, found)| (path, found.len(), found.ctime(), found.ctime_nsec()))
        .collect()
}

/// Compares names, contents, types, modes, owners, modification times and hard links.
#[track_caller]
pub fn assert_same(original: &Path, copy: &Path) {
    let (expected, found) = (walk(original), walk(copy));
    assert_eq!(expected.keys().collect::<Vec<_>>(), found.keys().collect::<Vec<_>>());
    let mut inodes = BTreeMap::new();
    for ((path, expected), found) in expected.iter().zip(found.values()) {
        let describe = |it: &Metadata| (it.mode(), it.uid(), it.gid(), it.mtime(), it.mtime_nsec());
        assert_eq!(describe(expected), describe(found), "{path:?}");
        assert_eq!(
            *inodes.entry(expected.ino()).or_insert(found.ino()),
            found.ino(),
            "{path:?} is a hard link"
        );
        let (original, copy) = (original.join(path), copy.join(path));
        if expected.is_symlink() {
            assert_eq!(original.read_link().unwrap(), copy.read_link().unwrap());
        } else if expected.is_file() {
            let bytes = fs::read(&copy).unwrap_or_else(|error| panic!("{copy:?}: {error}"));
            assert!(fs::read(original).unwrap() == bytes, "the contents of {path:?} differ");
        }
    }
}
