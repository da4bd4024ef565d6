//! Examples of the records about files, for pinning their bytes and for fuzzing.

use super::acl::Acl;
use super::codec::decode_with;
use super::encoding::Extent;
use super::frames::{Frame, Frames};
use super::node::{self, Counts, Entry, Inode, Listed, Node, SnapshotId, Time};
use super::snapshot::catalog::{Catalog, Snapshot};
use super::snapshot::layer::Kept;
use super::tally::SharedPlain;
use crate::sample::Sample;
use crate::store::{Piece, SegmentId};
use crate::wire::Wire;

pub(crate) fn all() -> Vec<Sample> {
    let [atime, mtime, ctime, btime] = [8, 10, 12, -14].map(|seconds| Time { seconds, nanos: 9 });
    let (mode, links, uid, gid, rdev, size_bytes, stored_bytes) = (1, 2, 3, 4, 5, 6, 7);
    let (next_position, xattr_bytes, trimming) = (15, 16, true);
    let node = Node {
        mode,
        links,
        uid,
        gid,
        rdev,
        size_bytes,
        stored_bytes,
        atime,
        mtime,
        ctime,
        btime,
        next_position,
        xattr_bytes,
        trimming,
    };
    let piece = Piece { segment: SegmentId(1), offset_bytes: 2, len_bytes: 3 };
    let frames = Some(Frames::new(&[Frame::new(4, 50), Frame::new(6, 70)]));
    let compressed = Extent { piece: piece.slice(0, 10), frames }.slice(8, 90);
    let acl = [2_u32, 0x6_0001, u32::MAX, 0x4_0004, u32::MAX, 0x20, u32::MAX].map(u32::to_le_bytes).concat();
    vec![
        Sample { check: check_node, ..Sample::value("inode", &node) },
        Sample::value("entry", &Entry { inode: Inode(1), position: 2 }),
        Sample::value("listed", &Listed { inode: Inode(1), kind: 8, name: b"name".to_vec() }),
        Sample::value("extent", &Extent::plain(piece)),
        Sample { check: check_extent, ..Sample::value("compressed extent", &compressed) },
        Sample::value("compressed extent's shape", &compressed.shape()),
        Sample::value("compressed and shared", &SharedPlain { len: 1, extra: 2 }),
        Sample { target: "metadata", name: "compressed frame", bytes: FRAME.to_vec(), check: check_frame },
        Sample::value("counts", &Counts { next_inode: Inode(1), inodes: 2 }),
        Sample::value(
            "snapshot catalog",
            &Catalog { next: SnapshotId(1), rolling_back_to: SnapshotId(2), changed: atime },
        ),
        Sample::value(
            "snapshot",
            &Snapshot {
                id: SnapshotId(1),
                created: atime,
                next_inode: Inode(2),
                is_scheduled: true,
                name: b"name".to_vec(),
            },
        ),
        Sample::value("snapshot's kept entry", &Kept(Some(Entry { inode: Inode(1), position: 2 }))),
        Sample::value("snapshot's kept absence", &Kept::<Entry>(None)),
        Sample { target: "metadata", name: "acl", bytes: acl, check: |bytes| drop(Acl::parse(bytes)) },
    ]
}

/// A hundred sevens.
const FRAME: &[u8] = b"\x28\xb5\x2f\xfd\x20\x64\x23\x03\x00\x07";

fn check_frame(bytes: &[u8]) {
    let mut plain = [0; 100];
    let decoded = decode_with(&mut Default::default(), bytes, &mut plain);
    assert!(bytes != FRAME || decoded.is_ok() && plain == [7; 100]);
}

/// Whatever is accepted can be cut anywhere, into parts that are valid too.
fn check_extent(bytes: &[u8]) {
    let Some(extent) = Extent::from_bytes(bytes).filter(|extent| extent.len_bytes() > 1) else { return };
    assert_eq!(extent.to_bytes(), bytes);
    let cut = 1 + extent.piece.segment.0 % (extent.len_bytes() - 1);
    let [head, tail] = [extent.slice(0, cut), extent.slice(cut, extent.len_bytes() - cut)];
    assert!([head, tail].iter().all(|part| Extent::from_bytes(&part.to_bytes()) == Some(*part)));
    assert!(
        head.join(tail).map_or(head.piece.end_bytes() > tail.piece.offset_bytes, |whole| whole == extent)
    );
}

fn check_node(bytes: &[u8]) {
    if let Some(node) = Node::from_bytes(bytes) {
        let _ = [node.atime, node.mtime].map(std::time::SystemTime::from);
    }
}

#[cfg(test)]
impl super::Fs {
    /// How many frames were decoded since the last call. None of them is remembered.
    pub(crate) fn take_frames_decoded(&self) -> u64 {
        self.codec.take_frames_decoded()
    }

    /// Panics unless the promised ranges lie apart, belong to files, and add up to each total.
    pub(crate) fn check_promises(&self) -> crate::error::Result<()> {
        use crate::meta::{Key, Read, Table};
        self.keys.read(|view| {
            let (view, mut sums, mut last) = (view.raw(), std::collections::BTreeMap::new(), (0, 0));
            for (key, end) in view.scan(Key::<u64>::new(Table::Promise).all(), usize::MAX)? {
                let (inode, start) = (key.number(0), key.number(1));
                assert!(
                    last < (inode, start) && start < end && view.get(&node::node(Inode(inode)))?.is_some()
                );
                [0, inode].into_iter().for_each(|inode| *sums.entry(inode).or_default() += end - start);
                last = (inode, end);
            }
            let totals = view.scan(Key::<u64>::new(Table::Promised).all(), usize::MAX)?;
            assert_eq!(sums, totals.iter().map(|(key, bytes)| (key.number(0), *bytes)).collect());
            assert_eq!(self.accounts.promised_bytes(), sums.get(&0).copied().unwrap_or(0));
            Ok(())
        })
    }

    /// Gives an empty file bytes of a sealed segment that no other has.
    pub(crate) fn give_piece(&self, inode: Inode, piece: Piece) -> crate::error::Result<()> {
        self.change_file(inode, crate::store::Purpose::Shrink, 0, |mut txn, mut node| {
            crate::store::usage::count_new(txn.unguarded(), piece)?;
            let extent = Extent::plain(piece);
            super::extent::insert(txn.unguarded(), inode, super::extent::Mapped { offset_bytes: 0, extent })?;
            (node.size_bytes, node.stored_bytes) = (piece.len_bytes.into(), piece.len_bytes.into());
            txn.put(node::node(inode), &node)?;
            txn.apply();
            Ok(())
        })
    }
}
