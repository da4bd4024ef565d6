//! The layers beneath maintenance. Each of its parts is made from these, and keeps only what it uses.

use std::sync::Arc;

use super::shutdown::Shutdown;
use super::walker::Walker;
use crate::error::Result;
use crate::fs::Fs;
use crate::meta::Meta;
use crate::pool::PoolParts;
use crate::store::{Memory, StoreParts};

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
        let (fs, walker) = (Arc::new(Fs::new(&meta, &store)), Walker::new(&meta, &store.log, &shutdown));
        Ok(Foundation { disks, meta, store, fs, walker, shutdown })
    }
}
