//! A copy of the metadata in the buckets, from which another machine can have the pool.
//!
//! It is a chain of objects. Each holds all that was committed since the one before, so each ends a state that the pool was in.
//! A **pass** adds every key to them, a part at a time, after which the objects from before it are not needed.
//!
//! Invariants:
//! - Nothing is folded into the index before it is in the backup. So after a crash the journal has all that the backup lacks.
//! - Until a chain is whole, nothing counts as backed up. An import would read the one before, or none.
//! - An object counts as stored only if this machine still has the pool afterwards.

pub(super) mod chain;
mod copies;
mod outbox;

use std::sync::Arc;
use std::time::Duration;

use parking_lot::Mutex;

use self::chain::{Link, Reach, newest_whole};
use self::copies::Copies;
use self::outbox::Outbox;
use super::overlay::Change;
use super::{Key, Layer, Table};
use crate::error::{Error, Result};
use crate::pool::{Epochs, Pool};

/// A pass begins when the chain has this many objects, or bytes, beyond twice what a pass takes.
const SPARE_OBJECTS: u64 = if cfg!(test) { 8 } else { 256 };
const SPARE_BYTES: u64 = 64 << 20;
/// About how much of a pass goes into one object.
pub(super) const PART_BYTES: u64 = if cfg!(test) { 8 << 10 } else { 4 << 20 };

/// In the index alone: a backup that has come this far has all that the index does.
pub(super) fn reach_key() -> Key<Reach> {
    Key::new(Table::Backup)
}

/// What the backup needs of the metadata.
pub(super) trait Original {
    /// Some durable keys from this one on, and the key to go on from.
    fn part(&self, from: &[u8]) -> Result<(Layer, Option<Vec<u8>>)>;

    fn value(&self, key: &[u8]) -> Result<Change>;

    fn reach(&self) -> Result<Option<Reach>>;

    fn index_bytes(&self) -> u64;
}

/// How much is asked of an upload.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Thoroughness {
    /// One step of what is due, if changes may wait this long.
    Routine(Duration),
    /// All that is committed.
    Changes,
    /// That, and until the backup is whole and has all its copies.
    Whole,
    /// That, after reading every copy.
    Checked,
}

pub(super) struct Backup {
    pool: Arc<Pool>,
    epochs: Arc<Epochs>,
    pub outbox: Outbox,
    /// Held through an upload. `None` until the buckets have been listed.
    progress: Mutex<Option<Progress>>,
}

#[derive(Default)]
struct Progress {
    /// The objects that are needed, oldest first.
    chain: Vec<Link>,
    sequence: u64,
    /// The sequence with which it began, and the next key.
    pass: Option<(u64, Vec<u8>)>,
    /// What this mount has added since a pass.
    added_bytes: u64,
    /// [`Pool::changes`] when each object last had its copies.
    mended_at: Option<u64>,
}

impl Progress {
    fn is_whole(&self) -> bool {
        self.chain.last().is_some_and(|last| last.whole_from > 0)
    }

    fn start_over(&mut self) {
        *self = Progress {
            sequence: self.sequence,
            pass: Some((self.sequence + 1, Vec::new())),
            ..Progress::default()
        };
    }
}

impl Backup {
    pub fn new(pool: &Arc<Pool>, epochs: &Arc<Epochs>) -> Backup {
        Backup {
            pool: pool.clone(),
            epochs: epochs.clone(),
            outbox: Outbox::new(pool.host.now()),
            progress: Mutex::default(),
        }
    }

    /// Is given each record's changes before they can be read as durable.
    pub fn note_committed(&self, changes: &[u8]) {
        match self.pool.keeps_backup().then(|| Layer::decode(changes)).flatten() {
            Some(changes) => self.outbox.add(changes, self.pool.host.now()),
            None => self.outbox.skip(self.pool.host.now()),
        }
    }

    /// Goes on with the chain that the buckets have, if it has all that the index does.
    fn resume(&self, original: &impl Original) -> Result<Progress> {
        let (copies, needed) = (Copies::list(&self.pool), original.reach()?);
        let chain = newest_whole(&copies.links()).unwrap_or_default();
        let last =
            chain.last().map(|last| last.reach).filter(|last| needed.is_some_and(|needed| *last >= needed));
        let unknown = chain.iter().filter(|link| Some(link.reach) > needed);
        if let Some(Reach { sequence, .. }) = last
            && self.take_back_strange_changes(original, unknown.map(|link| copies.changes(*link)))?
        {
            // The objects from before these could have deleted a key, unknown to the journal.
            let pass = (Some(chain[0].reach) > needed).then(|| (sequence + 1, Vec::new()));
            return Ok(Progress { chain, sequence, pass, ..Progress::default() });
        }
        let mut progress = Progress {
            sequence: copies.links().iter().map(|link| link.reach.sequence).max().unwrap_or(0),
            ..Progress::default()
        };
        progress.start_over();
        Ok(progress)
    }

    /// Has the next object undo whatever these did that the metadata lacks, as it does if its disks were rolled back. Says
    /// no if one cannot be read.
    fn take_back_strange_changes(
        &self,
        original: &impl Original,
        objects: impl Iterator<Item = Option<Layer>>,
    ) -> Result<bool> {
        let mut corrections = Layer::default();
        for object in objects {
            let Some(object) = object else { return Ok(false) };
            for (key, change) in object.changes {
                let own = original.value(&key)?;
                if own != change {
                    corrections.set(key, own);
                }
            }
        }
        self.outbox.add_beneath(corrections, self.pool.host.now());
        Ok(true)
    }

    /// Returns how far the backup has come, if it is whole.
    pub fn upload(&self, original: &impl Original, how: Thoroughness) -> Result<Option<Reach>> {
        if !self.pool.keeps_backup() {
            self.outbox.skip(self.pool.host.now());
            return Ok(None);
        }
        self.pool.check_writable()?;
        let progress = &mut *self.progress.lock();
        let progress = match progress {
            Some(progress) => progress,
            None => progress.insert(self.undisturbed(|| self.resume(original))?.0),
        };
        if self.outbox.take_gap() {
            progress.start_over();
        }
        self.mend(progress, how == Thoroughness::Checked)?;
        self.outbox.note_whole(progress.is_whole(), self.pool.host.now());
        if how != Thoroughness::Changes {
            let pass_bytes = 2 * original.index_bytes();
            if progress.chain.len() as u64 > SPARE_OBJECTS + pass_bytes / PART_BYTES.max(1 << 20)
                || progress.added_bytes > SPARE_BYTES + pass_bytes
            {
                progress.pass.get_or_insert((progress.sequence + 1, Vec::new()));
            }
        }
        let is_due = |since: Duration| !matches!(how, Thoroughness::Routine(wait) if self.pool.host.now() < since + wait);
        if self.outbox.since().is_some_and(is_due) || progress.pass.is_some() && how != Thoroughness::Changes
        {
            self.add(original, progress)?;
        }
        while matches!(how, Thoroughness::Whole | Thoroughness::Checked)
            && progress.pass.is_some()
            && (!progress.is_whole() || original.index_bytes() < SPARE_BYTES)
        {
            self.add(original, progress)?;
        }
        Ok(progress.chain.last().filter(|_| progress.is_whole()).map(|last| last.reach))
    }

    /// Adds one object.
    fn add(&self, original: &impl Original, progress: &mut Progress) -> Result<()> {
        // The part is read first. Whatever has changed meanwhile is then in the outbox, and replaces it.
        let part = progress.pass.as_ref().map(|(_, from)| original.part(from)).transpose()?;
        let mut changes = Vec::new();
        part.iter().for_each(|(keys, _)| keys.encode(&mut changes));
        self.outbox.take().iter().for_each(|layer| layer.encode(&mut changes));
        let previous = progress.chain.last().copied().unwrap_or_default();
        let ended_pass =
            progress.pass.as_ref().filter(|_| matches!(part, Some((_, None)))).map(|(first, _)| *first);
        let link = Link {
            reach: Reach { epoch: self.pool.membership().epoch().0, sequence: progress.sequence + 1 },
            tag: self.pool.host.random(),
            previous_tag: previous.tag,
            whole_from: ended_pass.unwrap_or(previous.whole_from),
        };
        let len_bytes = changes.len() as u64;
        copies::store(
            &self.pool,
            link,
            link.encode(self.pool.id, self.pool.cipher.as_deref(), changes),
            &[],
        )?;
        self.epochs.renew_tenure()?;
        progress.chain.push(link);
        (progress.sequence, progress.added_bytes) = (link.reach.sequence, progress.added_bytes + len_bytes);
        progress.pass =
            progress.pass.take().zip(part.and_then(|(_, next)| next)).map(|((first, _), next)| (first, next));
        if let Some(first) = ended_pass {
            progress.chain.retain(|link| link.reach.sequence >= first);
            (progress.added_bytes, progress.mended_at) = (0, None);
        }
        // Buckets that were away for a moment do not count against r, so they must not have cost it a copy.
        self.mend(progress, false)?;
        self.outbox.note_whole(progress.is_whole(), self.pool.host.now());
        self.outbox.note_sent();
        Ok(())
    }

    /// Does `work` until no disk has come or gone meanwhile, since a bucket that is away seems to have nothing. Also returns
    /// [`Pool::changes`].
    fn undisturbed<T>(&self, mut work: impl FnMut() -> Result<T>) -> Result<(T, u64)> {
        loop {
            let (changes, done) = (self.pool.changes(), work());
            self.epochs.renew_tenure()?;
            if self.pool.changes() == changes {
                return done.map(|done| (done, changes));
            }
        }
    }

    /// Once disks have come or gone, gives each object its copies again, and deletes those that are not needed.
    fn mend(&self, progress: &mut Progress, checks: bool) -> Result<()> {
        if progress.mended_at == Some(self.pool.changes()) && !checks {
            return Ok(());
        }
        let (found, changes) = self.undisturbed(|| {
            let copies = Copies::list(&self.pool);
            let has_all = progress
                .chain
                .iter()
                .try_fold(true, |has_all, link| Ok::<_, Error>(has_all && copies.mend(*link, checks)?))?;
            Ok(has_all.then_some(copies))
        })?;
        match found {
            Some(copies) if progress.is_whole() => copies.prune(&progress.chain),
            Some(_) => {}
            None => progress.start_over(),
        }
        progress.mended_at = Some(changes);
        Ok(())
    }
}

/// Shows `apply` the newest backup, in order. Returns how far that had come.
pub(super) fn read(pool: &Pool, mut apply: impl FnMut(Layer) -> Result<()>) -> Result<Reach> {
    let copies = Copies::list_all(pool);
    let (links, none) = (
        copies.links(),
        "the buckets that are present have no whole backup of the metadata; give more of them",
    );
    let chain = newest_whole(&links).ok_or_else(|| Error::Damaged(none.into()))?;
    if let Some(later) =
        links.iter().find(|link| link.whole_from > 0 && link.reach > chain[chain.len() - 1].reach)
    {
        return Err(Error::Damaged(format!(
            "the buckets that are present lack a part of the metadata's backup; give more of them. To accept an older state \
             and lose the rest, delete {} and the names after it in that folder, in each bucket",
            later.name()
        )));
    }
    let lost = |link: &Link| {
        Error::Damaged(format!(
            "{} is damaged in every bucket that is present and has it; give more of them",
            link.name()
        ))
    };
    chain.iter().try_for_each(|link| apply(copies.changes(*link).ok_or_else(|| lost(link))?))?;
    Ok(chain[chain.len() - 1].reach)
}
