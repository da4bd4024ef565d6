//! Snapshots: the files as they once were.
//!
//! The live keys stay where they are. The first time that one changes after a snapshot, its old value is **kept** in that
//! snapshot's **layer**. A snapshot reads the first layer from its own on that has the key, and else the live key. Extents
//! are kept by byte range, holes included, since they split and join.
//!
//! | Part | Job |
//! |---|---|
//! | [`catalog`], [`layer`] | The keys: which snapshots there are, and what each has kept |
//! | [`version`] | Reading the files as of a snapshot |
//! | [`heir`] | Which snapshot gets a value that is about to go |
//! | [`drain`] | Taking a layer apart in batches |
//! | [`calls`], [`clearing`], [`rollback`] | Taking, deleting and rolling back |
//! | [`folder`] | The `.snapshots` directory |
//! | [`space`], [`diff`] | What deleting one would free, and what has changed |
//!
//! Invariants:
//! - No batch changes what a snapshot that is not deleted reads. So all background work can stop after any batch.
//! - A snapshot's number is never used again.
//! - A layer that has anything of a file that the snapshot holds has its inode, or is being drained.

mod calls;
pub(super) mod catalog;
mod clearing;
mod diff;
mod drain;
pub(super) mod folder;
pub(super) mod heir;
pub(super) mod layer;
mod rollback;
mod space;
pub(super) mod version;

pub(crate) use catalog::Snapshot;
pub(super) use clearing::Clearing;
pub(crate) use diff::Difference;
pub(crate) use folder::SNAPSHOTS_NAME;
