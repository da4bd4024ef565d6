//! The layers beneath maintenance. Each of its parts is made from these, and keeps only what it uses.

use std::sync::Arc;

use super::printable::printable;
use super::shutdown::Shutdown;
use super::walker::Walker;
use crate::error::{Error, Result};
use crate::fs::Fs;
use crate::meta::Meta;
use crate::pool::{Access, PoolParts};
use crate::store::{Memory, Piece, StoreParts};

pub(super) struct Foundation {
    pub disks: PoolParts,
    pub meta: Arc<Meta>,
    pub store: StoreParts,
    pub fs: Arc<Fs>,
    pub walker: Walker,
    pub shutdown: Shutdown,
}

impl Foundation {
    /// Recovers the latest state, in memory only.
    pub fn open(disks: PoolParts, memory: Memory) -> Result<Foundation> {
        let meta =
            Arc::new(Meta::open(disks.pool.clone(), disks.epochs.clone(), memory.index_cache_bytes())?);
        let (store, shutdown) = (StoreParts::open(&disks, &meta, memory)?, Shutdown::default());
        let (fs, walker) =
            (Arc::new(Fs::new(&disks, &meta, &store)?), Walker::new(&meta, &store.log, &shutdown));
        if disks.pool.access == Access::ReadWrite {
            check_head(&fs, &store.log.lost())?;
        }
        Ok(Foundation { disks, meta, store, fs, walker, shutdown })
    }
}

/// A seal would turn the `lost` pieces of the open segment into zeros with good checksums.
fn check_head(fs: &Fs, lost: &[Piece]) -> Result<()> {
    let Some(first) = lost.first() else { return Ok(()) };
    let files = fs.files_in(first.segment, lost)?;
    let Some(example) = files.first() else { return Ok(()) };
    Err(Error::Damaged(format!(
        "the newest data of {} file(s), such as {}, is damaged or missing on too many disks; bring back any missing \
         disk, or save the rest with `-o ro` or `pbfs export`",
        files.len(),
        printable(example)
    )))
}
