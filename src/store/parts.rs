//! The parts of the store, put together.

use std::sync::Arc;

use super::decoded::Decoded;
use super::head::HeadRecords;
use super::pins::Pins;
use super::sealer::Sealer;
use super::segment::{Head, SegmentId, head_key};
use super::suspects::Suspects;
use super::{
    Accounts, Admission, Checkpointer, Collector, Committer, Geometry, Log, Memory, Reader, RepairList,
    SealedSegments, ShardWriter,
};
use crate::error::Result;
use crate::meta::{Layer, Meta};
use crate::pool::{Pool, PoolParts};

/// Whoever opens a pool hands these out, each to those who use it.
#[derive(Clone)]
pub(crate) struct StoreParts {
    pub memory: Arc<Memory>,
    pub geometry: Arc<Geometry>,
    pub log: Arc<Log>,
    pub accounts: Arc<Accounts>,
    pub repair_list: Arc<RepairList>,
    pub sealed: Arc<SealedSegments>,
    pub reader: Arc<Reader>,
    pub collector: Arc<Collector>,
    pub committer: Arc<Committer>,
    pub checkpointer: Arc<Checkpointer>,
    pub admission: Arc<Admission>,
    pub shard_writer: Arc<ShardWriter>,
}

/// Adds the metadata of a pool with no data.
pub(crate) fn format(pool: &Pool, first: &mut Layer) {
    first.put(head_key(), &Head { id: SegmentId(0), nonce: pool.host.random(), sealed_bytes: 0 });
}

impl StoreParts {
    /// Reads what was committed of the open segment back into memory, and writes nothing.
    pub(crate) fn open(disks: &PoolParts, meta: &Arc<Meta>, memory: Memory) -> Result<StoreParts> {
        let PoolParts { pool, reserves, epochs, .. } = disks;
        let (memory, pins, suspects) = (Arc::new(memory), Arc::<Pins>::default(), Arc::<Suspects>::default());

        let geometry = Geometry::new(pool, &memory);
        let (records, committed) = HeadRecords::recover(pool, &geometry, &meta.view())?;
        let log = Log::new(&geometry, records.head.id, committed, records.grown_bytes);
        let accounts = Accounts::new(pool, reserves, meta, &geometry, &log);
        let repair_list = RepairList::new(meta, &suspects);
        let sealed = SealedSegments::new(pool, &geometry, &pins, &suspects, &memory);
        let decoded = Decoded::new(&memory);
        let reader = Reader::new(meta, &log, &sealed, &decoded, &memory);
        let collector = Collector::new(pool, meta, &log, &pins);
        let sealer = Sealer::new(pool, reserves, epochs, &geometry);
        let committer = Committer::new(pool, meta, &log, &accounts, &repair_list, sealer, records);
        let disk_bytes = reserves.smallest_disk_bytes();
        let checkpointer = Checkpointer::new(meta, &memory, &geometry, &accounts, &committer, disk_bytes);
        let admission = Admission::new(meta, &geometry, &log, &accounts, &reader, &committer, &checkpointer);
        let shard_writer = ShardWriter::new(pool, meta, &accounts, &collector, &committer);
        Ok(StoreParts {
            memory,
            geometry,
            log,
            accounts,
            repair_list,
            sealed,
            reader,
            collector,
            committer,
            checkpointer,
            admission,
            shard_writer,
        })
    }
}
