//! An open pool, and all the work that keeps it whole: rebuild, scrub, compaction and reshaping.
//!
//! [`Volume`] has that work as plain calls, and [`Service`] adds the threads that make them.
//!
//! Lock order: `command`, `repairing`, `compacting`, then those of the layers below.

mod advice;
mod balance;
mod census;
mod compact;
mod export;
mod gaps;
mod job;
mod rebuild;
mod repair;
mod reshape;
mod room;
#[cfg(any(test, fuzzing))]
pub(crate) mod samples;
mod scrub;
mod segment;
mod service;
mod status;
mod upkeep;

use std::collections::BTreeMap;
use std::path::PathBuf;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::SeqCst};
use std::time::Duration;

use parking_lot::Mutex;

pub(crate) use advice::Advice;
#[cfg(test)]
pub(crate) use compact::Urgency;
pub(crate) use export::ExportReport;
pub(crate) use job::Job;
pub(crate) use rebuild::Reads;
pub(crate) use repair::RepairReport;
pub(crate) use scrub::ScrubReport;
pub(crate) use service::Service;
pub(crate) use status::{PoolState, Status};

use crate::code::CodeSpec;
use crate::disk::{Host, LocalHost};
use crate::error::{Error, Result};
use crate::fs::{Copies, Fs};
use crate::meta::{Layer, Meta};
use crate::pool::{self, Events, Kind, Pool, PoolParts, Settings};
pub(crate) use crate::pool::{Access, DiskRole, DiskState, DiskStatus, Event, SpareState, SpareStatus};
use crate::store::{LEAST_MEMORY_BYTES, Memory, StoreParts};

/// How long opening a pool waits for a spare to answer.
const FIRST_LOOK_AT_SPARES: Duration = Duration::from_secs(2);

#[derive(Clone)]
pub(crate) struct Options {
    pub disks: Vec<PathBuf>,
    pub spares: Vec<PathBuf>,
    /// How long a disk must be gone before a spare takes its place. `None` is never.
    pub spare_after: Option<Duration>,
    pub access: Access,
    /// A bound on the daemon's memory. Without one, segments have the size that the pool asks for.
    pub memory_bytes: Option<u64>,
    /// How long a disk may complete nothing before it has failed.
    pub timeout: Duration,
    /// Whether to watch the disks, rebuild and compact without being asked.
    pub automatic: bool,
    /// Must not block.
    pub events: Arc<dyn Fn(&Event) + Send + Sync>,
    pub host: Arc<dyn Host>,
}

impl Options {
    pub(crate) fn new(disks: Vec<PathBuf>) -> Options {
        Options {
            disks,
            spares: Vec::new(),
            spare_after: Some(Duration::from_secs(300)),
            access: Access::ReadWrite,
            memory_bytes: None,
            timeout: Duration::from_secs(20),
            automatic: false,
            events: Arc::new(|_| {}),
            host: Arc::new(LocalHost),
        }
    }

    fn settings(&self) -> Settings {
        let Options { disks, spares, spare_after, access, timeout, events, host, .. } = self.clone();
        Settings { host, disks, spares, spare_after, access, timeout, events: Events(events) }
    }
}

/// Checks that a pool could be made, changing nothing, and returns what to warn of.
pub(crate) fn check_create(
    dirs: &[PathBuf],
    code: CodeSpec,
    segment_bytes: Option<u64>,
) -> Result<Vec<String>> {
    pool::check_new_disks(&Options::new(dirs.to_vec()).settings(), code, segment_bytes)
}

pub(crate) fn create(dirs: &[PathBuf], code: CodeSpec, segment_bytes: Option<u64>) -> Result<()> {
    Volume::create(&Options::new(dirs.to_vec()), code, segment_bytes)
}

/// The segment size that a code gets by default on large disks.
pub(crate) fn largest_segment_bytes(code: CodeSpec) -> Result<u64> {
    pool::check_geometry(code, code.shards(), u64::MAX, None)
}

/// The paths for a pool file, from the labels in some of the pool's directories.
pub(crate) fn identify(dirs: &[PathBuf]) -> Result<Vec<PathBuf>> {
    pool::identify(&Options::new(dirs.to_vec()).settings())
}

pub(crate) struct Volume {
    pub pool: Arc<Pool>,
    pub disks: PoolParts,
    pub meta: Arc<Meta>,
    pub store: StoreParts,
    pub fs: Arc<Fs>,
    automatic: bool,
    jobs: job::Board,
    stopping: AtomicBool,
    /// Held through a scrub or a change of shape.
    command: Mutex<()>,
    /// Held while shards are rewritten.
    repairing: Mutex<()>,
    /// Held while extents are moved. Holds the copies that they are yet to be moved to.
    compacting: Mutex<Copies>,
    /// What rebuilds have done since a command last reported it.
    tally: Mutex<repair::Tally>,
    /// The bytes that the running rebuild has asked of each disk.
    load: Mutex<BTreeMap<pool::DiskId, u64>>,
    /// What rebuilds have written since they last asked the disks for their room.
    unmeasured_bytes: AtomicU64,
    /// Rises whenever a segment's repair ends, well or not.
    mended: AtomicU64,
    spares: pool::SpareBoard,
    last_rebuild_failure: Mutex<Option<Error>>,
    summary: Mutex<status::Summary>,
    /// Held while the summary is brought up to date.
    recount: Mutex<census::Recount>,
}

impl Volume {
    /// Makes a pool, or leaves the directories empty.
    pub(crate) fn create(options: &Options, code: CodeSpec, segment_bytes: Option<u64>) -> Result<()> {
        let PoolParts { pool, epochs, .. } = pool::create(options.settings(), code, segment_bytes)?;
        let mut first = Layer::default();
        crate::store::format(&pool, &mut first);
        Fs::format(&mut first);
        let written = Meta::create(&pool, epochs, &first);
        pool::check_whole(&pool).and(written).inspect_err(|_| pool::abandon(&pool))
    }

    pub(crate) fn open(options: &Options) -> Result<Arc<Volume>> {
        Volume::open_pool(pool::assemble(options.settings())?, options)
    }

    fn open_pool(disks: PoolParts, options: &Options) -> Result<Arc<Volume>> {
        let pool = disks.pool.clone();
        if options.memory_bytes.is_some_and(|bytes| bytes < LEAST_MEMORY_BYTES) {
            return Err(Error::Usage(format!(
                "the memory option must be at least {}M",
                LEAST_MEMORY_BYTES >> 20
            )));
        }
        if pool.check_readable().is_err() {
            disks.joiner.recall_offline_disks();
        }
        if options.access != Access::Salvage {
            pool.check_readable()?;
        }
        let memory = Memory::new(options.memory_bytes, options.automatic);
        let meta = Arc::new(Meta::open(pool.clone(), disks.epochs.clone(), memory.index_cache_bytes())?);
        let store = StoreParts::open(&disks, &meta, memory)?;
        let volume = Arc::new(Volume {
            fs: Arc::new(Fs::new(&meta, &store)),
            meta,
            spares: disks.watcher.spare_board(),
            disks,
            pool,
            store,
            automatic: options.automatic,
            jobs: job::Board::default(),
            stopping: AtomicBool::new(false),
            command: Mutex::default(),
            repairing: Mutex::default(),
            compacting: Mutex::default(),
            tally: Mutex::default(),
            load: Mutex::default(),
            unmeasured_bytes: AtomicU64::new(0),
            mended: AtomicU64::new(0),
            last_rebuild_failure: Mutex::default(),
            summary: Mutex::default(),
            recount: Mutex::default(),
        });
        volume.load_error_counts()?;
        if options.access != Access::Salvage {
            let _ = volume.sample_for_gaps().inspect_err(|error| log::debug!("{error}"));
        }
        match volume.pool.check_writable() {
            Ok(()) => volume.store.committer.start_writing()?,
            Err(error) if options.access == Access::ReadWrite => {
                volume.pool.events.of_pool(Kind::POOL_READ_ONLY, error.to_string());
            }
            Err(_) => {}
        }
        let weak = Arc::downgrade(&volume);
        volume.fs.when_full(Box::new(move |attempt| {
            weak.upgrade().is_some_and(|volume| volume.make_room(attempt))
        }));
        let weak = Arc::downgrade(&volume);
        volume.disks.watcher.judge_replacements_with(Box::new(move |slot, free_bytes| {
            weak.upgrade().ok_or(Error::Stopped)?.check_replacement(slot, free_bytes)
        }));
        if options.automatic {
            volume.pool.expect_writers();
            volume.pool.report_absences();
            volume.disks.reserves.shortage().inspect(|shortage| log::warn!("{shortage}"));
        }
        // A failure is part of the summary, and need not keep other files from being read.
        let _ = volume.summarise_exactly();
        if options.access != Access::Salvage {
            volume.disks.watcher.look_at_spares(FIRST_LOOK_AT_SPARES);
        }
        Ok(volume)
    }

    /// Long work calls this between steps.
    fn proceed(&self) -> Result<()> {
        if self.stopping.load(SeqCst) { Err(Error::Stopped) } else { Ok(()) }
    }
}

/// A path or a name as reports show it: one line, with what is not printable UTF-8 escaped.
fn printable(bytes: &[u8]) -> String {
    let mut text = String::new();
    for chunk in bytes.utf8_chunks() {
        for character in chunk.valid().chars() {
            match character.is_control() || character == '\\' {
                true => text.extend(character.escape_default()),
                false => text.push(character),
            }
        }
        text.extend(chunk.invalid().iter().map(|byte| format!("\\x{byte:02x}")));
    }
    text
}
