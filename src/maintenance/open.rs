//! Making a pool, and opening one: putting its parts together, and what comes before it can be used.

use std::path::PathBuf;
use std::sync::Arc;

use super::chores::Chores;
use super::fill::Gauge;
use super::foundation::Foundation;
use super::jobs::compaction::Compaction;
use super::jobs::export::Export;
use super::jobs::gap_search::GapSearch;
use super::jobs::rebalance::Rebalance;
use super::jobs::rebuild::Rebuild;
use super::jobs::reshape::Reshape;
use super::jobs::scrub::Scrub;
use super::ledger::Ledger;
use super::mender::Mender;
use super::mirrorer::Mirrorer;
use super::mover::Mover;
use super::options::Options;
use super::room::Room;
use super::scheduler::Scheduler;
use super::snapshots::Snapshots;
use super::status::Monitor;
use super::volume::{Jobs, Volume};
use super::wants::Assessor;
use crate::code::CodeSpec;
use crate::crypto::Passphrase;
use crate::error::{Error, Result};
use crate::fs::Fs;
use crate::meta::{Layer, Meta};
use crate::pool::{self, Access, Blueprint, Kind, PoolParts, TakeOver};
use crate::store::{LEAST_MEMORY_BYTES, Memory};

/// For a new pool's index.
const FIRST_CACHE_BYTES: usize = 1 << 20;

/// An owner that is still alive may be changing the labels too.
const ATTEMPTS_TO_OUST: u32 = 4;

/// Checks that a pool could be made, changing nothing, and returns what to warn of.
pub(crate) fn check_create(dirs: &[PathBuf], blueprint: Blueprint) -> Result<Vec<String>> {
    pool::check_new_disks(&Options::new(dirs.to_vec()).settings(), blueprint)
}

pub(crate) fn create(dirs: &[PathBuf], blueprint: Blueprint, passphrase: Option<Passphrase>) -> Result<()> {
    Volume::create_from(&Options { passphrase, ..Options::new(dirs.to_vec()) }, blueprint)
}

/// See [`Volume::take_over`].
pub(crate) fn take_over(
    dirs: &[PathBuf],
    metadata_disks: usize,
    passphrase: Option<Passphrase>,
) -> Result<()> {
    Volume::take_over(&Options { passphrase, ..Options::new(dirs.to_vec()) }, metadata_disks)
}

/// The segment size that a code gets by default on large disks.
pub(crate) fn largest_segment_bytes(code: CodeSpec) -> Result<u64> {
    pool::check_geometry(code, code.shards(), u64::MAX, None)
}

/// The paths for a pool file, from the labels in some of the pool's directories. It needs no passphrase, but checks one.
pub(crate) fn identify(dirs: &[PathBuf], passphrase: Option<Passphrase>) -> Result<Vec<PathBuf>> {
    pool::identify(&Options { passphrase, ..Options::new(dirs.to_vec()) }.settings())
}

impl Volume {
    #[cfg(test)]
    pub(crate) fn create(options: &Options, code: CodeSpec, segment_bytes: Option<u64>) -> Result<()> {
        Volume::create_from(options, Blueprint::new(code, segment_bytes))
    }

    /// Makes a pool, or leaves the directories empty.
    pub(crate) fn create_from(options: &Options, blueprint: Blueprint) -> Result<()> {
        let PoolParts { pool, epochs, .. } = pool::create(options.settings(), blueprint)?;
        let mut first = Layer::default();
        crate::store::format(&pool, &mut first);
        Fs::format(&mut first);
        let written = Meta::create(&pool, epochs.clone(), &first);
        let written = written.and_then(|()| match pool.keeps_backup() {
            true => Meta::open(pool.clone(), epochs, FIRST_CACHE_BYTES)?.begin_backup(),
            false => Ok(()),
        });
        pool::check_whole(&pool).and(written).inspect_err(|_| pool::abandon(&pool))
    }

    /// Takes a pool from its buckets, and from any machine that still has it. The last `metadata_disks` of the paths are
    /// empty directories, which get the metadata as it was last backed up.
    pub(crate) fn take_over(options: &Options, metadata_disks: usize) -> Result<()> {
        let mut attempts = 1..ATTEMPTS_TO_OUST;
        let take_over = loop {
            let take_over = TakeOver::prepare(options.settings(), metadata_disks)?;
            Meta::check_restorable(&take_over.parts.pool)?;
            match take_over.oust_the_last_owner().inspect_err(|_| take_over.abandon()) {
                Err(Error::Unavailable(_)) if attempts.next().is_some() => {
                    log::warn!("trying the import again")
                }
                ousted => break ousted.map(|()| take_over)?,
            }
        };
        let PoolParts { pool, epochs, .. } = &take_over.parts;
        let cache_bytes = Memory::new(options.memory_bytes, false).index_cache_bytes();
        Meta::restore(pool, epochs, cache_bytes).inspect_err(|_| take_over.abandon())?;
        let volume = Volume::open_pool(take_over.parts, options)?;
        volume.store.collector.condemn_unrecorded().and(volume.close())
    }

    pub(crate) fn open(options: &Options) -> Result<Arc<Volume>> {
        Volume::open_pool(pool::assemble(options.settings())?, options)
    }

    pub(super) fn open_pool(disks: PoolParts, options: &Options) -> Result<Arc<Volume>> {
        let pool = disks.pool.clone();
        if pool.is_locked() {
            return Err(Error::NoPassphrase);
        }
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
        let base = Foundation::open(disks, memory)?;
        let volume = Volume::new(base, options.automatic);
        let Volume { disks, store, chores, monitor, jobs, .. } = &volume;
        chores.load_error_counts()?;
        if options.access != Access::Salvage {
            let _ = jobs.gap_search.sample().inspect_err(|error| log::debug!("{error}"));
        }
        match pool.check_writable() {
            Ok(()) => store.committer.start_writing()?,
            Err(error) if options.access == Access::ReadWrite => {
                pool.events.of_pool(Kind::POOL_READ_ONLY, error.to_string());
            }
            Err(_) => {}
        }
        volume.answer_the_layers_below();
        if options.automatic {
            pool.expect_writers();
            pool.report_absences();
            disks.reserves.shortage().inspect(|shortage| log::warn!("{shortage}"));
        }
        // A failure is part of the summary, and need not keep other files from being read.
        let _ = monitor.summarise_at_first();
        if options.access != Access::Salvage {
            disks.watcher.look_at_spares();
        }
        Ok(Arc::new(volume))
    }

    fn new(base: Foundation, is_automatic: bool) -> Volume {
        let (scheduler, ledger) = (Scheduler::new(&base), Arc::<Ledger>::default());
        let (chores, assessor, gauge) = (Chores::new(&base), Assessor::new(&base), Gauge::new(&base));
        let (room, mover) = (Room::new(&base, &assessor), Mover::new(&base, &chores));
        let mender = Mender::new(&base, &assessor, &room, &mover, &ledger);
        let mirrorer = Mirrorer::new(&base, &ledger);
        let monitor = Monitor::new(&base, &assessor, &room, &ledger, &scheduler, is_automatic);

        let rebuild = Rebuild::new(&base, &assessor, &room, &mender, &mirrorer, &ledger, &monitor);
        let rebalance = Rebalance::new(&base, &gauge, &chores);
        let jobs = Jobs {
            scrub: Scrub::new(&base, &chores, &mender, &mirrorer, &ledger, &monitor, &rebuild),
            reshape: Reshape::new(&base, &gauge, &chores, &mover, &mirrorer, &monitor, &rebuild, &rebalance),
            compaction: Compaction::new(&base, &chores, &mover, &mirrorer),
            gap_search: GapSearch::new(&base),
            export: Export::new(&base),
            rebuild,
        };
        let snapshots = Snapshots::new(&base);
        let Foundation { disks, meta, store, fs, shutdown, .. } = base;
        let pool = disks.pool.clone();
        Volume {
            pool,
            disks,
            meta,
            store,
            fs,
            snapshots,
            shutdown,
            scheduler,
            jobs,
            chores,
            room,
            #[cfg(test)]
            mover,
            mirrorer,
            ledger,
            monitor,
        }
    }

    /// The only two calls that go up: a change that finds no room asks for some, and the watcher asks whether a
    /// replacement is large enough.
    fn answer_the_layers_below(&self) {
        let compaction = Arc::downgrade(&self.jobs.compaction);
        self.fs.when_full(Box::new(move |attempt| {
            compaction.upgrade().is_some_and(|compaction| compaction.make_room(attempt))
        }));
        let room = Arc::downgrade(&self.room);
        self.disks.watcher.judge_replacements_with(Box::new(move |slot, free_bytes| {
            room.upgrade().ok_or(Error::Stopped)?.check_replacement(slot, free_bytes)
        }));
    }
}
