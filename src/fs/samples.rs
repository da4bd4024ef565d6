//! Examples of the records about files, for pinning their bytes and for fuzzing.

use super::acl::Acl;
use super::encoding::Extent;
use super::node::{self, Counts, Entry, Inode, Listed, Node, SnapshotId, Time};
use super::snapshot::catalog::{Catalog, Snapshot};
use super::snapshot::layer::Kept;
use crate::sample::Sample;
use crate::store::{Piece, SegmentId};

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
    let acl = [2_u32, 0x6_0001, u32::MAX, 0x4_0004, u32::MAX, 0x20, u32::MAX].map(u32::to_le_bytes).concat();
    vec![
        Sample { check: check_node, ..Sample::value("inode", &node) },
        Sample::value("entry", &Entry { inode: Inode(1), position: 2 }),
        Sample::value("listed", &Listed { inode: Inode(1), kind: 8, name: b"name".to_vec() }),
        Sample::value("extent", &Extent::plain(piece)),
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

fn check_node(bytes: &[u8]) {
    if let Some(node) = <node::Node as crate::wire::Wire>::from_bytes(bytes) {
        let _ = [node.atime, node.mtime].map(std::time::SystemTime::from);
    }
}

#[cfg(test)]
impl super::Fs {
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
