//! A very large pool for `scripts/bench scale`: real records, with one sparse file in place of every shard.

use std::fs::{self, File};
use std::path::PathBuf;

use super::world::{checkpoint, number_from, put};
use crate::fs::{Inode, NewNode};
use crate::maintenance::{Options, Volume};
use crate::meta::Read;
use crate::store::samples::{file_of, put_head};
use crate::store::{Piece, Segment, SegmentId, ranks, segments};

const FILES_PER_FOLDER: u64 = 1000;
/// ext4 allows 65,000 names for a file.
const LINKS_PER_FILE: u64 = 60_000;

/// Copies the record of a real segment until there are `count`, and returns that.
fn add_segments(options: &Options, count: u64) -> Segment {
    let volume = Volume::open(options).unwrap();
    put(&volume, "real", &vec![7; volume.store.geometry.segment_bytes()]);
    volume.store.committer.seal_open(1).unwrap();
    let real = volume.meta.view().get(&segments().number(0)).unwrap().unwrap();
    let (membership, mut sparse) = (volume.pool.membership(), vec![PathBuf::new(); real.places.len()]);
    for id in 1..count {
        let segment = Segment { id: SegmentId(id), nonce: fastrand::u64(..), ..real.clone() };
        for (shard, place) in segment.places.iter().enumerate() {
            let (name, len_bytes) = file_of(&volume.pool, &segment, shard);
            let path = membership.slots[usize::from(place.slot)].path().join(name);
            if id % 256 == 0 {
                fs::create_dir_all(path.parent().unwrap()).unwrap();
            }
            if id % LINKS_PER_FILE == 1 {
                File::create(&path).unwrap().set_len(len_bytes).unwrap();
                sparse[shard] = path;
            } else {
                fs::hard_link(&sparse[shard], path).unwrap();
            }
        }
        let mut txn = volume.meta.txn();
        txn.put(segments().number(id), &segment);
        put_head(&mut txn, &segment);
        txn.apply();
        if id % 50_000 == 0 {
            checkpoint(&volume);
        }
    }
    checkpoint(&volume);
    real
}

/// Shares out 99% of each segment but the real one.
fn add_files(volume: &Volume, like: &Segment, segments: u64, files: u64) {
    let mut folder = Inode::ROOT;
    let create = |parent, name: String, mode| {
        let inode =
            volume.fs.create(parent, name.as_bytes(), &NewNode { mode, ..NewNode::default() }).unwrap().inode;
        volume.fs.forget(inode, 1);
        inode
    };
    let first_in = |segment: u64| (segment - 1) * files / (segments - 1);
    for segment in 1..segments {
        let numbers = first_in(segment)..first_in(segment + 1);
        let len_bytes =
            (like.capacity_bytes() as u64 * 99 / 100 / (numbers.end - numbers.start).max(1)) as u32;
        for (at, number) in (0..).zip(numbers) {
            if number % FILES_PER_FOLDER == 0 {
                folder = create(
                    Inode::ROOT,
                    format!("folder-{}", number / FILES_PER_FOLDER),
                    libc::S_IFDIR | 0o755,
                );
            }
            let file = create(folder, format!("file-{number}"), libc::S_IFREG | 0o644);
            volume
                .fs
                .give_piece(
                    file,
                    Piece { segment: SegmentId(segment), offset_bytes: at * len_bytes, len_bytes },
                )
                .unwrap();
        }
    }
}

#[test]
#[ignore = "fills a new pool for a benchmark"]
fn pool() {
    let Some((segments, files)) = number_from("PBFS_SEGMENTS").zip(number_from("PBFS_FILES")) else { return };
    let options = Options::new(std::env::split_paths(&std::env::var_os("PBFS_DISKS").unwrap()).collect());
    let like = add_segments(&options, segments);
    let volume = Volume::open(&options).unwrap();
    add_files(&volume, &like, segments, files);
    while ranks::best(&volume.meta.view(), 0, [0; 2]).unwrap().is_none() {
        volume.tidy().and(volume.store.admission.give_way()).unwrap();
    }
    assert_eq!(volume.fs.space().files, files + files.div_ceil(FILES_PER_FOLDER) + 2);
    volume.close().unwrap();
}
