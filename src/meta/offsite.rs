//! The metadata's side of its [backup](super::backup): giving it the keys, and making replicas from it.

use std::sync::Arc;
use std::time::Duration;

use super::backup::chain::Reach;
use super::backup::{self, Original, PART_BYTES, Thoroughness, reach_key};
use super::index::Index;
use super::overlay::Change;
use super::pages::Pages;
use super::record::Position;
use super::{Key, Layer, Meta, Read, mark, mirror};
use crate::error::Result;
use crate::pool::{Epochs, Pool, write_all};
use crate::wire::Raw;

/// For each hold of the metadata's lock. A value may be 64 KiB long.
const STEP_KEYS: usize = 64;
/// So much is gathered for each checkpoint of a restore.
const RESTORED_BYTES: u64 = 32 << 20;

impl Original for Meta {
    fn part(&self, from: &[u8]) -> Result<(Layer, Option<Vec<u8>>)> {
        let (mut keys, mut from) = (Layer::default(), from.to_vec());
        while keys.size().contents_bytes < PART_BYTES {
            let found = self.durable_view().scan(Key::<Raw>::all_from(&from), STEP_KEYS)?;
            let next = found.get(STEP_KEYS - 1).map(|(last, _)| [&last.0[..], &[0]].concat());
            let is_local =
                |key: &[u8]| [super::checkpoint_key().as_bytes(), reach_key().as_bytes()].contains(&key);
            found
                .into_iter()
                .filter(|(key, _)| !is_local(&key.0))
                .for_each(|(key, value)| keys.set(key.0.into(), Some(value.0.into())));
            let Some(next) = next else { return Ok((keys, None)) };
            from = next;
        }
        Ok((keys, Some(from)))
    }

    fn value(&self, key: &[u8]) -> Result<Change> {
        Ok(self.durable_view().get(&Key::<Raw>::from_bytes(key))?.map(|value| value.0.into()))
    }

    fn reach(&self) -> Result<Option<Reach>> {
        self.durable_view().get(&reach_key())
    }

    fn index_bytes(&self) -> u64 {
        Meta::index_bytes(self)
    }
}

impl Meta {
    /// Brings the backup up to date, if the pool keeps one.
    pub(crate) fn back_up(&self, how: Thoroughness) -> Result<()> {
        self.backup.upload(self, how).map(drop)
    }

    /// Whether the backup has the last durable change to a key, or there is none.
    pub(crate) fn is_backed_up<V>(&self, key: &Key<V>) -> bool {
        !self.pool.keeps_backup() || !self.backup.outbox.lacks(key.as_bytes())
    }

    /// Whether the backup is being begun afresh, or has not been looked at yet.
    pub(crate) fn lacks_whole_backup(&self) -> bool {
        self.pool.keeps_backup() && !self.backup.outbox.is_whole()
    }

    /// Makes a new pool's backup, and records that it has all that the index does.
    pub(crate) fn begin_backup(&self) -> Result<()> {
        let mut marks = Layer::default();
        self.backup.upload(self, Thoroughness::Whole)?.inspect(|reach| marks.put(reach_key(), reach));
        self.index.fold_in(&[&marks])
    }

    /// How long the oldest commit has waited that the backup lacks.
    pub(crate) fn backup_lag(&self) -> Duration {
        let since = self
            .backup
            .outbox
            .lacking_since()
            .filter(|_| self.pool.keeps_backup() && self.pool.check_writable().is_ok());
        since.map_or(Duration::ZERO, |since| self.pool.host.now().saturating_sub(since))
    }

    /// Fails unless the buckets have a backup that can be read to its end. It writes nothing.
    pub(crate) fn check_restorable(pool: &Pool) -> Result<()> {
        backup::read(pool, |_| Ok(())).map(drop)
    }

    /// Fills new replicas from the backup. Until the end they lack a checkpoint, and so do not open.
    pub(crate) fn restore(pool: &Arc<Pool>, epochs: &Arc<Epochs>, cache_bytes: usize) -> Result<()> {
        write_all(&pool.replicas(), mirror::restore_files)?;
        Index::create(Pages::empty(pool.clone(), epochs.clone()), &[])?;
        let (index, mut gathered) =
            (Index::open(Pages::open(pool.clone(), epochs.clone())?, cache_bytes)?, Layer::default());
        let reach = backup::read(pool, |changes| {
            gathered.absorb(changes);
            match gathered.size().memory_bytes() < RESTORED_BYTES {
                true => Ok(()),
                false => index.fold_in(&[&std::mem::take(&mut gathered)]),
            }
        })?;
        gathered.put(reach_key(), &reach);
        index.fold_in(&[&gathered, &mark(Position::START)])
    }
}
