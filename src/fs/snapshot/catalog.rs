//! The records of which snapshots there are.

use crate::error::{Error, Result};
use crate::fs::node::{Inode, SnapshotId, Time};
use crate::meta::{Key, Read, Span, Table};
use crate::wire::stored;

stored! {
    /// A pool has this from its first snapshot on.
    pub(in crate::fs) struct Catalog {
        pub next: SnapshotId,
        /// The snapshot that the live files are being returned to, or 0.
        pub rolling_back_to: SnapshotId,
        /// When a snapshot was last taken or deleted.
        pub changed: Time,
    }
}

stored! {
    pub(crate) struct Snapshot {
        pub id: SnapshotId,
        pub created: Time,
        /// It has no inode from this one on, so those keep nothing for it.
        pub next_inode: Inode,
        /// Whether the schedule took it, and so may delete it.
        pub is_scheduled: bool,
        pub name: Vec<u8>,
    }
}

pub(in crate::fs) fn catalog() -> Key<Catalog> {
    Key::new(Table::Catalog)
}

/// By number.
pub(in crate::fs) fn snapshots() -> Key<Snapshot> {
    Key::new(Table::Snapshot)
}

pub(super) fn by_name(name: &[u8]) -> Key<SnapshotId> {
    Key::new(Table::SnapshotName).bytes(name)
}

/// By number, the snapshots that are deleted and whose layers are still to be drained.
pub(super) fn deleted() -> Key<()> {
    Key::new(Table::DeletedSnapshot)
}

pub(super) fn find(view: &impl Read, name: &[u8]) -> Result<Option<Snapshot>> {
    view.get(&by_name(name))?.map_or(Ok(None), |id| view.get(&snapshots().number(id.0)))
}

/// The same, for a name that the owner has given.
pub(super) fn named(view: &impl Read, name: &str) -> Result<Snapshot> {
    let unknown = || format!("there is no snapshot named {name:?}; `pbfs snapshot list` shows them all");
    find(view, name.as_bytes())?.ok_or_else(|| Error::Usage(unknown()))
}

pub(in crate::fs) fn newest_before(view: &impl Read, before: SnapshotId) -> Result<Option<Snapshot>> {
    Ok(view.first(snapshots().all().below(before.0).reversed())?.map(|(_, snapshot)| snapshot))
}

pub(super) fn list(view: &impl Read, span: Span<Snapshot>, limit: usize) -> Result<Vec<Snapshot>> {
    Ok(view.scan(span, limit)?.into_iter().map(|(_, snapshot)| snapshot).collect())
}
