//! File data: a log of write-once segments, each stored as one codeword.
//!
//! Invariants:
//! - A sealed segment's bytes never change. Its record names only shards that are durable.
//! - Segments are sealed one at a time, in order.
//! - Every byte served has passed a checksum, or has never left memory.
//!
//! Lock order: `committer`, `deleting`, `asking`, the metadata's, the stripes in order, `log`, then any one
//! of the rest.

mod admit;
mod cache;
mod decoded;
mod files;
mod log;
mod memory;
mod mend;
mod open;
mod read;
mod recover;
#[cfg(any(test, fuzzing))]
pub(crate) mod samples;
mod seal;
mod segment;
mod shard;
mod suspects;
mod usage;

use std::collections::{BTreeMap, HashMap};
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::SeqCst};
use std::time::Duration;

use lru::LruCache;
use parking_lot::{Condvar, Mutex, RwLock};

pub(crate) use admit::Purpose;
pub(crate) use files::{Expected, SEGMENTS_PER_RUN, SHARD_DIRS};
pub(crate) use memory::{LEAST_MEMORY_BYTES, Lease, Memory};
pub(crate) use mend::{Contents, Inspection, Traffic};
pub(crate) use open::Filling;
pub(crate) use read::{Sealed, Source};
pub(crate) use segment::{Piece, Repair, Segment, SegmentId, repairs, segments};
pub(crate) use usage::{Totals, live};

use self::segment::{Head, head_key};
use crate::code::{Code, CodeSpec};
use crate::error::{Error, Result};
use crate::meta::{Layer, Meta, Read};
use crate::pool::{Epochs, Pool, PoolParts, Reserves};

const FOLLOWED_STREAMS: usize = 64;

pub(crate) struct Store {
    pub pool: Arc<Pool>,
    epochs: Arc<Epochs>,
    reserves: Arc<Reserves>,
    pub meta: Meta,
    pub memory: Memory,
    journal_limit_bytes: u64,
    codes: RwLock<HashMap<CodeSpec, Arc<Code>>>,
    cache: cache::Cache,
    decoded: decoded::Decoded,

    streams: Mutex<LruCache<SegmentId, read::Stream>>,
    log: Mutex<log::Log>,
    /// Signalled when a stripe is complete, or a segment is closed.
    closed: Condvar,
    committer: Mutex<log::Committer>,
    grant: Mutex<Option<admit::Grant>>,
    asking: Mutex<()>,
    deleting: Mutex<()>,
    /// How many readers hold each segment.
    pins: Mutex<BTreeMap<SegmentId, usize>>,
    /// No segment from this one on is deleted, since extents are yet to be moved there.
    awaited_from: AtomicU64,
    suspects: Arc<suspects::Suspects>,
    repairs_wanted: AtomicU64,
    activity: AtomicU64,
    writing: AtomicBool,
}

impl Store {
    /// The metadata of a pool with no data.
    pub(crate) fn format(pool: &Pool, first: &mut Layer) {
        first.put(head_key(), &Head { id: SegmentId(0), nonce: pool.host.random(), sealed_bytes: 0 });
    }

    pub(crate) fn open(parts: &PoolParts, meta: Meta, memory: Memory) -> Result<Store> {
        let PoolParts { pool, epochs, reserves, .. } = parts.clone();
        let head = meta.view().get(&head_key())?;
        let (log, committer) =
            log::Log::empty(head.ok_or_else(|| Error::Damaged("the metadata has no head".into()))?);
        let store = Store {
            journal_limit_bytes: (reserves.smallest_disk_bytes() / 128).clamp(512 << 10, 16 << 20),
            cache: cache::Cache::new(pool.id, memory.block_cache_bytes()),
            pool,
            epochs,
            reserves,
            meta,
            memory,
            codes: RwLock::default(),
            decoded: decoded::Decoded::new(),
            streams: Mutex::new(LruCache::new(FOLLOWED_STREAMS.try_into().expect("not zero"))),
            log: Mutex::new(log),
            closed: Condvar::new(),
            committer: Mutex::new(committer),
            grant: Mutex::default(),
            asking: Mutex::default(),
            deleting: Mutex::default(),
            pins: Mutex::default(),
            awaited_from: AtomicU64::new(u64::MAX),
            suspects: Arc::default(),
            repairs_wanted: AtomicU64::new(0),
            activity: AtomicU64::new(0),
            writing: AtomicBool::new(false),
        };
        store.recover_tail()?;
        Ok(store)
    }

    /// Gives the head a new nonce, since the last owner may have begun to seal it. No change is
    /// let in before this, and calling it again does nothing.
    pub(crate) fn start_writing(&self) -> Result<()> {
        self.pool.check_writable()?;
        let mut committer = self.committer.lock();
        if self.writing.load(SeqCst) {
            return Ok(());
        }
        self.meta.start_writing()?;
        let head = Head { nonce: self.pool.host.random(), ..committer.head };
        let mut changes = Layer::default();
        usage::abandon(&committer.head, &self.pool.membership(), &mut changes);
        changes.put(head_key(), &head);
        let stage = self.meta.txn().end_stage();
        self.meta.commit(stage, changes)?;
        committer.head = head;
        self.writing.store(true, SeqCst);
        Ok(())
    }

    pub(crate) fn check_writable(&self) -> Result<()> {
        self.pool.check_writable()?;
        if self.writing.load(SeqCst) { Ok(()) } else { self.start_writing() }
    }

    fn code(&self, spec: CodeSpec) -> Result<Arc<Code>> {
        if let Some(code) = self.codes.read().get(&spec) {
            return Ok(code.clone());
        }
        let code = Code::new(spec)
            .map_err(|error| Error::Damaged(format!("the pool names an unknown code: {error}")))?;
        Ok(self.codes.write().entry(spec).or_insert(Arc::new(code)).clone())
    }

    pub(crate) fn wake_committer(&self) {
        self.closed.notify_all();
    }

    /// Waits until a segment is ready to seal, for at most `limit`, and says whether one is.
    pub(crate) fn wait_for_closed(&self, limit: Duration) -> bool {
        let mut log = self.log.lock();
        if !log.has_closed() {
            self.closed.wait_for(&mut log, limit);
        }
        log.has_closed()
    }

    /// Whether a commit now would cut a segment short.
    pub(crate) fn is_streaming(&self) -> bool {
        self.unsealed_size().unjournaled_bytes > self.journal_at_most_bytes()
    }

    pub(crate) fn has_suspects(&self) -> bool {
        self.suspects.has_unrecorded()
    }

    /// Records the damage that reads have met, so that it is repaired even after a restart.
    pub(crate) fn record_suspects(&self) -> Result<()> {
        self.suspects.take_unrecorded().into_iter().try_for_each(|(id, shards)| self.want_repair(id, shards))
    }

    pub(crate) fn want_repair(&self, id: SegmentId, suspects: u32) -> Result<()> {
        let mut txn = self.meta.txn();
        let old = txn.get(&repairs().number(id.0))?;
        let is_news = old.as_ref().is_none_or(|old| old.suspects | suspects != old.suspects);
        if is_news && txn.get(&segments().number(id.0))?.is_some() {
            let old = old.unwrap_or_default();
            txn.put(repairs().number(id.0), &Repair { suspects: old.suspects | suspects, ..old });
            txn.apply();
            self.note_repair_wanted();
        }
        Ok(())
    }

    fn note_repair_wanted(&self) {
        self.repairs_wanted.fetch_add(1, SeqCst);
    }

    /// A number that differs once another segment wants repair.
    pub(crate) fn repairs_wanted(&self) -> u64 {
        self.repairs_wanted.load(SeqCst)
    }

    /// A number that differs once an application has read or written.
    pub(crate) fn activity(&self) -> u64 {
        self.activity.load(SeqCst)
    }

    pub(crate) fn drop_cache(&self) {
        self.cache.clear();
        self.decoded.clear();
    }
}
