//! The metadata: one ordered map of keys to values, kept on r + 1 disks.
//!
//! A batch of changes takes effect in memory ([`Txn::apply`]), becomes durable in the journal
//! ([`Meta::commit`]), and is later folded into the index ([`Meta::checkpoint`]). Batches become
//! durable in the order that they were applied, so a crash leaves a prefix of them.

mod backend;
mod backup;
mod compare;
mod gaps;
mod hold;
mod index;
mod journal;
mod key;
mod mirror;
mod offsite;
mod overlay;
mod pages;
mod pieces;
mod record;
#[cfg(any(test, fuzzing))]
pub(crate) mod samples;
mod scheme;
mod targets;
mod view;

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::SeqCst};
use std::time::{Duration, Instant};

use parking_lot::{Mutex, RwLock};

pub(crate) use backup::Thoroughness;
pub(crate) use compare::Mirrored;
pub(crate) use gaps::replicas_in_place;
pub(crate) use hold::{OnMiss, restarting};
pub(crate) use key::{Key, Span, Suffix, Table};
pub(crate) use overlay::{Layer, Size};
#[cfg(test)]
pub(crate) use view::SCANNED_KEYS;
pub(crate) use view::{Read, Txn, View};

use self::backup::Backup;
use self::hold::Hold;
use self::index::Index;
use self::journal::Journal;
use self::overlay::Overlay;
use self::pages::Pages;
use self::record::Position;
use crate::error::{Error, Result};
use crate::pool::{Access, Epochs, Features, Pool, write_all};

/// How many changes move between layers for each hold of the lock.
const MERGE_KEYS: usize = 2048;

pub(crate) struct Meta {
    pool: Arc<Pool>,
    epochs: Arc<Epochs>,
    index: Index,
    backup: Backup,
    overlay: Arc<RwLock<Overlay>>,
    journal: Mutex<Journal>,
    /// The records that recovery found, until they are known to be on every replica.
    recovered: Mutex<Option<journal::Records>>,
    checkpointing: Mutex<()>,
    /// Held to reuse or trim a file of the journal, and to keep that from happening.
    switching: Mutex<()>,
    /// Held while replicas are compared or copied.
    holdings: Mutex<mirror::Holdings>,
    /// How many doubts about the replicas had come up when the last comparison of them began.
    dispelled: Mutex<mirror::Doubts>,
    /// How often a disk became a replica with pages that were not read.
    taken_at_their_word: AtomicU64,
    stage: AtomicU64,
    /// How many batches have been applied since the pool was opened, and how many are durable.
    applied: AtomicU64,
    durable: AtomicU64,
    journal_bytes: AtomicU64,
    journal_damaged: AtomicBool,
}

/// How much is waiting for a commit, and for a checkpoint.
#[derive(Clone, Copy)]
pub(crate) struct Backlog {
    pub pending: Size,
    pub pending_since: Option<Instant>,
    pub committed: Size,
    pub frozen: Size,
    pub journal_bytes: u64,
}

fn checkpoint_key() -> Key<Position> {
    Key::new(Table::Checkpoint)
}

/// The change that tells the index where the journal takes over from it.
fn mark(position: Position) -> Layer {
    let mut layer = Layer::default();
    layer.put(checkpoint_key(), &position);
    layer
}

fn checkpoint_position(index: &Index) -> Result<Position> {
    let key = checkpoint_key().bytes;
    index.get(&key, |value| key::decode(&key, value.unwrap_or_default()))
}

impl Meta {
    /// Writes the metadata of a new pool.
    pub(crate) fn create(pool: &Arc<Pool>, epochs: Arc<Epochs>, first: &Layer) -> Result<()> {
        write_all(&pool.replicas(), mirror::restore_files)?;
        Index::create(Pages::empty(pool.clone(), epochs), &[first, &mark(Position::START)])
    }

    /// Recovers the latest state, in memory only.
    pub(crate) fn open(pool: Arc<Pool>, epochs: Arc<Epochs>, cache_bytes: usize) -> Result<Meta> {
        let index = Index::open(Pages::open(pool.clone(), epochs.clone())?, cache_bytes)?;
        let replay = journal::replay(&pool, &pool.readable_replicas(), checkpoint_position(&index)?, None)?;
        if replay.has_gap {
            let gap = "a record of the journal is damaged on every disk that is present and holds it";
            if pool.access != Access::Salvage {
                let advice = "bring back any missing disk, or save the state before it with `pbfs export`";
                return Err(Error::Damaged(format!("{gap}; {advice}")));
            }
            log::warn!("{gap}; the changes after it are left out");
        }
        for disk in replay.records.damaged().filter(|disk| pool.is_replica(disk)) {
            disk.note_bad_blocks(1);
            index.pages.doubt();
        }
        let frozen = replay.frozen.map(|(layer, position)| (Arc::new(layer), position));
        let backup = Backup::new(&pool, &epochs);
        if pool.access == Access::ReadWrite && pool.keeps_backup() {
            let mut changes = Vec::new();
            frozen
                .iter()
                .map(|(layer, _)| &**layer)
                .chain([&replay.committed])
                .for_each(|layer| layer.encode(&mut changes));
            backup.note_committed(&changes);
        }
        Ok(Meta {
            backup,
            pool,
            epochs,
            index,
            overlay: Arc::new(RwLock::new(Overlay {
                pending: Default::default(),
                committed: replay.committed,
                frozen,
            })),
            journal_bytes: AtomicU64::new(replay.journal.offset_bytes),
            journal: Mutex::new(replay.journal),
            recovered: Mutex::new(Some(replay.records)),
            checkpointing: Mutex::new(()),
            switching: Mutex::new(()),
            holdings: Mutex::default(),
            dispelled: Mutex::default(),
            taken_at_their_word: AtomicU64::new(0),
            stage: AtomicU64::new(0),
            applied: AtomicU64::new(0),
            durable: AtomicU64::new(0),
            journal_damaged: AtomicBool::new(false),
        })
    }

    /// Starts an epoch, and makes the recovered state durable on every replica, so that nothing is
    /// acknowledged or deleted on the word of one disk. It must come before the first commit.
    pub(crate) fn start_writing(&self) -> Result<()> {
        let mut recovered = self.recovered.lock();
        let Some(records) = &*recovered else { return Ok(()) };
        self.epochs.begin()?;
        write_all(&self.pool.replicas(), mirror::restore_files)?;
        self.index.pages.confirm_root()?;
        // One at a time, so that a power cut can tear only one copy of a record.
        self.pool.replicas().iter().try_for_each(|disk| records.restore(disk).map(drop))?;
        self.epochs.settle()?;
        *recovered = None;
        Ok(())
    }

    fn checkpoint_position(&self) -> Result<Position> {
        checkpoint_position(&self.index)
    }

    pub(crate) fn view(&self) -> View<'_> {
        self.view_with(OnMiss::RepeatFirst)
    }

    pub(crate) fn view_with(&self, on_miss: OnMiss) -> View<'_> {
        View { hold: Hold::new(&self.overlay, false, on_miss), index: &self.index, with_pending: true }
    }

    /// For several reads that belong together. See [`restarting`].
    pub(crate) fn read<T>(&self, mut read: impl FnMut(&View) -> Result<T>) -> Result<T> {
        restarting(|on_miss| read(&self.view_with(on_miss)))
    }

    /// The state that a crash would leave.
    pub(crate) fn durable_view(&self) -> View<'_> {
        View { with_pending: false, ..self.view() }
    }

    pub(crate) fn txn(&self) -> Txn<'_> {
        self.txn_with(OnMiss::RepeatFirst)
    }

    pub(crate) fn txn_with(&self, on_miss: OnMiss) -> Txn<'_> {
        Txn { hold: Hold::new(&self.overlay, true, on_miss), meta: self, batch: Layer::default() }
    }

    /// Applies a batch that takes several reads to make, unless `make` fails. See [`restarting`].
    pub(crate) fn change<T>(&self, mut make: impl FnMut(&mut Txn) -> Result<T>) -> Result<T> {
        restarting(|on_miss| {
            let mut txn = self.txn_with(on_miss);
            make(&mut txn).inspect(|_| txn.apply())
        })
    }

    pub(crate) fn applied(&self) -> u64 {
        self.applied.load(SeqCst)
    }

    pub(crate) fn durable(&self) -> u64 {
        self.durable.load(SeqCst)
    }

    pub(crate) fn index_bytes(&self) -> u64 {
        self.index.pages.root().len_bytes
    }

    pub(crate) fn backlog(&self) -> Backlog {
        let overlay = self.overlay.read();
        Backlog {
            pending: overlay.pending.iter().fold(Size::default(), |total, group| total + group.layer.size()),
            pending_since: overlay.pending.front().map(|group| group.began),
            committed: overlay.committed.size(),
            frozen: overlay.frozen.as_ref().map(|(layer, _)| layer.size()).unwrap_or_default(),
            journal_bytes: self.journal_bytes.load(SeqCst),
        }
    }

    /// Makes every batch up to the end of `stage` durable, in one record with `also`.
    ///
    /// `also` takes effect only now, beneath any later batches, so they must not have written its keys.
    pub(crate) fn commit(&self, stage: u64, also: Layer) -> Result<()> {
        let mut journal = self.journal.lock();
        let mut changes = Vec::new();
        let overlay = self.overlay.read();
        let groups = overlay.pending.iter().take_while(|group| group.stage <= stage).count();
        overlay.pending.iter().take(groups).for_each(|group| group.layer.encode(&mut changes));
        drop(overlay);
        also.encode(&mut changes);
        journal.append(&self.pool, &self.epochs, &self.index.pages.targets, &changes)?;
        self.backup.note_committed(&changes);
        self.journal_bytes.store(journal.offset_bytes, SeqCst);
        let mut last_batch = self.durable();
        for _ in 0..groups {
            last_batch = self.merge_oldest_group();
        }
        self.overlay.write().committed.absorb(also);
        self.durable.store(last_batch, SeqCst);
        Ok(())
    }

    /// Moves a group that is in the journal to the committed layer, a little at a time.
    fn merge_oldest_group(&self) -> u64 {
        loop {
            let overlay = &mut *self.overlay.write();
            let group = overlay.pending.front_mut().expect("only a commit removes groups");
            if group.layer.changes.len() <= MERGE_KEYS || overlay.committed.changes.is_empty() {
                let (layer, last_batch) = (std::mem::take(&mut group.layer), group.last_batch);
                overlay.pending.pop_front();
                overlay.committed.absorb(layer);
                return last_batch;
            }
            for (key, change) in std::iter::from_fn(|| group.layer.changes.pop_first()).take(MERGE_KEYS) {
                overlay.committed.set(key, change);
            }
        }
    }

    /// Folds everything that is committed into the index. Commits go on meanwhile.
    pub(crate) fn checkpoint(&self) -> Result<()> {
        let _checkpointing = self.checkpointing.lock();
        self.freeze().and_then(|()| self.fold_frozen())
    }

    /// Finishes any checkpoint that is under way, and if `is_due` then, only begins the next.
    pub(crate) fn begin_checkpoint(&self, is_due: impl Fn(&Backlog) -> bool) -> Result<()> {
        loop {
            // The thread that folds may go straight on to the next checkpoint, which is as good.
            let checkpointing = self.checkpointing.try_lock_for(Duration::from_millis(50));
            if !is_due(&self.backlog()) {
                return Ok(());
            } else if checkpointing.is_some() {
                return self.freeze();
            }
        }
    }

    fn freeze(&self) -> Result<()> {
        self.fold_frozen()?;
        let _switching = self.switching.lock();
        let mut journal = self.journal.lock();
        if let Some(position) = journal.switch() {
            let overlay = &mut *self.overlay.write();
            overlay.frozen = Some((Arc::new(std::mem::take(&mut overlay.committed)), position));
            self.journal_bytes.store(0, SeqCst);
        }
        self.journal_damaged.store(false, SeqCst);
        Ok(())
    }

    fn fold_frozen(&self) -> Result<()> {
        let Some((layer, position)) = self.overlay.read().frozen.clone() else { return Ok(()) };
        let mut marks = mark(position);
        match self.backup.upload(self, Thoroughness::Changes)? {
            Some(reach) => marks.put(backup::reach_key(), &reach),
            None if self.pool.membership().features.has(Features::BUCKETS) => {
                marks.delete(backup::reach_key())
            }
            None => {}
        }
        self.index.fold_in(&[&layer, &marks])?;
        self.overlay.write().frozen = None;
        Ok(())
    }

    /// Whether only a checkpoint can make what was committed safe again.
    pub(crate) fn needs_checkpoint(&self) -> bool {
        self.journal_damaged.load(SeqCst)
    }

    /// Gives back the space of journal files that a checkpoint has emptied.
    pub(crate) fn trim_journal(&self) -> Result<()> {
        let (_checkpointing, _switching) = (self.checkpointing.lock(), self.switching.lock());
        let mut journal = self.journal.lock();
        if self.overlay.read().frozen.is_some() { Ok(()) } else { journal.trim(&self.pool) }
    }
}
