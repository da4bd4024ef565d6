//! The one place where this layer reads or changes a key of the metadata.
//!
//! A read of a snapshot's inode finds that version of the file. A change first gives the snapshots what they still read.

use std::ops::Range;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::SeqCst};

use parking_lot::Mutex;

use super::extent::{self, Mapped};
use super::node::{Inode, SnapshotId, owner, promised_bytes};
use super::snapshot::catalog::{Snapshot, catalog, newest_before};
use super::snapshot::heir::Heirs;
use super::snapshot::version::Version;
use crate::error::{Error, Result};
use crate::meta::{Backlog, Key, Meta, OnMiss, Read, Span, Suffix, Txn, View, restarting};
use crate::store::{Accounts, Admission, Purpose, StoreParts};
use crate::wire::Wire;

pub(super) struct Keys {
    meta: Arc<Meta>,
    admission: Arc<Admission>,
    accounts: Arc<Accounts>,
    /// These repeat what the catalog says. Each is set inside the edit that changes that, and a rollback ends after it.
    has_had_snapshots: AtomicBool,
    rolling_back_to: AtomicU64,
    /// The newest snapshot, once an edit has looked for it.
    newest: Mutex<Option<Option<Arc<Snapshot>>>>,
}

/// One state of the files. It holds off changes while it lives, as a [`View`] does.
pub(super) struct Tree<'a> {
    view: View<'a>,
    /// The snapshot that stands in for the live files.
    present: Option<SnapshotId>,
    has_promises: bool,
}

/// One operation's changes, which it sees itself. Dropping it changes nothing. A snapshot's inode gives `EROFS`.
pub(super) struct Edit<'a> {
    txn: Txn<'a>,
    keys: &'a Keys,
    /// Of the files that it has touched.
    heirs: Vec<(Inode, Heirs)>,
    has_room_to_keep: bool,
    /// The pool's, if it has changed that.
    promised_bytes: Option<u64>,
}

impl Keys {
    pub fn new(meta: &Arc<Meta>, store: &StoreParts) -> Result<Keys> {
        store.accounts.set_promised_bytes(meta.view().get(&promised_bytes(Inode(0)))?.unwrap_or(0));
        let catalog = meta.view().get(&catalog())?;
        Ok(Keys {
            meta: meta.clone(),
            admission: store.admission.clone(),
            accounts: store.accounts.clone(),
            has_had_snapshots: catalog.is_some().into(),
            rolling_back_to: catalog.map_or(0, |catalog| catalog.rolling_back_to.0).into(),
            newest: Mutex::default(),
        })
    }

    pub fn has_had_snapshots(&self) -> bool {
        self.has_had_snapshots.load(SeqCst)
    }

    pub fn rolling_back_to(&self) -> Option<SnapshotId> {
        Some(SnapshotId(self.rolling_back_to.load(SeqCst))).filter(|id| id.0 > 0)
    }

    pub fn set_rolling_back_to(&self, target: Option<SnapshotId>) {
        self.rolling_back_to.store(target.map_or(0, |id| id.0), SeqCst);
    }

    pub fn view(&self) -> Tree<'_> {
        self.view_with(OnMiss::RepeatFirst)
    }

    pub fn view_with(&self, on_miss: OnMiss) -> Tree<'_> {
        let view = self.meta.view_with(on_miss);
        Tree { view, present: self.rolling_back_to(), has_promises: self.accounts.promised_bytes() > 0 }
    }

    pub fn backlog(&self) -> Backlog {
        self.meta.backlog()
    }

    /// For several reads that belong together. See [`restarting`].
    pub fn read<T>(&self, mut read: impl FnMut(&Tree) -> Result<T>) -> Result<T> {
        restarting(|on_miss| read(&self.view_with(on_miss)))
    }

    /// Waits for the operation that is under way, if any.
    pub fn catch_up(&self) {
        drop(self.meta.txn());
    }

    /// Begins an operation that will append at most `data_bytes`.
    pub fn edit(&self, purpose: Purpose, data_bytes: usize, on_miss: OnMiss) -> Result<Edit<'_>> {
        let txn = self.admission.begin(purpose, data_bytes, on_miss)?;
        Ok(Edit { txn, keys: self, heirs: Vec::new(), has_room_to_keep: true, promised_bytes: None })
    }

    fn newest(&self, txn: &Txn) -> Result<Option<Arc<Snapshot>>> {
        if let Some(newest) = self.newest.lock().clone() {
            return Ok(newest);
        }
        let newest = newest_before(txn, SnapshotId::LIVE)?.map(Arc::new);
        *self.newest.lock() = Some(newest.clone());
        Ok(newest)
    }
}

impl<'a> Tree<'a> {
    /// The keys as they are stored.
    pub fn raw(&self) -> &View<'a> {
        &self.view
    }

    pub fn has_promises(&self) -> bool {
        self.has_promises
    }

    /// The version of the files that an inode is in.
    pub fn version(&self, inode: Inode) -> Result<Version<'_, View<'a>>> {
        match inode.snapshot() {
            Some(_) => Version::of(&self.view, inode),
            None => Ok(Version::at(&self.view, self.present)),
        }
    }

    /// See [`Version::extents`].
    pub fn extents(&self, inode: Inode, range: &Range<u64>, limit: usize) -> Result<Vec<Mapped>> {
        self.version(inode)?.extents(inode, range, limit)
    }
}

impl Read for Tree<'_> {
    fn get<V: Wire>(&self, key: &Key<V>) -> Result<Option<V>> {
        self.version(owner(key.as_bytes()).unwrap_or_default())?.get(key)
    }

    fn scan<V: Wire>(&self, span: Span<V>, limit: usize) -> Result<Vec<(Suffix, V)>> {
        self.version(owner(span.prefix()).unwrap_or_default())?.scan(span, limit)
    }
}

fn stored_bytes(extents: &[Mapped]) -> u64 {
    extents.iter().map(|mapped| mapped.extent.len_bytes()).sum()
}

/// The live inode that a key belongs to, if any.
fn live_owner(key: &[u8]) -> Result<Option<Inode>> {
    match owner(key) {
        Some(inode) if inode.is_read_only() => Err(Error::Errno(libc::EROFS)),
        inode => Ok(inode),
    }
}

impl Read for Edit<'_> {
    fn get<V: Wire>(&self, key: &Key<V>) -> Result<Option<V>> {
        live_owner(key.as_bytes()).and_then(|_| self.txn.get(key))
    }

    fn scan<V: Wire>(&self, span: Span<V>, limit: usize) -> Result<Vec<(Suffix, V)>> {
        live_owner(span.prefix()).and_then(|_| self.txn.scan(span, limit))
    }
}

impl<'a> Edit<'a> {
    /// For an edit that was let in with no room held for it. It gives `ENOSPC` rather than keep something for a snapshot.
    pub fn without_room(self) -> Edit<'a> {
        Edit { has_room_to_keep: false, ..self }
    }

    fn heirs(&mut self, inode: Inode) -> Result<(&mut Heirs, &mut Txn<'a>)> {
        let at = self.heirs.iter().position(|(known, _)| *known == inode).unwrap_or(self.heirs.len());
        if at == self.heirs.len() {
            let newest = if self.keys.has_had_snapshots() { self.keys.newest(&self.txn)? } else { None };
            self.heirs.push((inode, Heirs::from(&self.txn, inode, SnapshotId::LIVE, newest.as_deref())?));
        }
        Ok((&mut self.heirs[at].1, &mut self.txn))
    }

    /// Calls `keep` with a file's heirs. That says whether it has kept anything.
    fn bequeath(
        &mut self,
        inode: Inode,
        keep: impl FnOnce(&mut Heirs, &mut Txn) -> Result<bool>,
    ) -> Result<()> {
        let (heirs, txn) = self.heirs(inode)?;
        if keep(heirs, txn)? && !self.has_room_to_keep { Err(Error::Errno(libc::ENOSPC)) } else { Ok(()) }
    }

    fn keep_value<V>(&mut self, key: &Key<V>, is_deleted: bool) -> Result<()> {
        let Some(inode) = live_owner(key.as_bytes())?.filter(|_| self.keys.has_had_snapshots()) else {
            return Ok(());
        };
        let key = key.renumbered(inode.0);
        self.bequeath(inode, |heirs, txn| heirs.keep_value(txn, &key, is_deleted, |txn| txn.get(&key)))
    }

    /// Keeps a key's old value now, so that a later [`Edit::put`] of it reads nothing.
    pub fn prepare_put<V>(&mut self, key: &Key<V>) -> Result<()> {
        self.keep_value(key, false)
    }

    pub fn put<V: Wire>(&mut self, key: Key<V>, value: &V) -> Result<()> {
        self.keep_value(&key, false).map(|()| self.txn.put(key, value))
    }

    pub fn delete<V>(&mut self, key: Key<V>) -> Result<()> {
        self.keep_value(&key, true).map(|()| self.txn.delete(key))
    }

    /// Turns a range of a file into a hole, given all the extents in it, and returns the bytes that it stored there.
    pub fn punch(&mut self, inode: Inode, range: &Range<u64>, found: &[Mapped]) -> Result<u64> {
        let gone = extent::remove(&mut self.txn, inode, range, found)?;
        let ranges = gone.iter().map(Mapped::range);
        self.bequeath(inode, |heirs, txn| heirs.keep_ranges(txn, ranges, &gone)).map(|()| stored_bytes(&gone))
    }

    /// The same for a range that is about to get new extents, whose holes are therefore kept too.
    pub fn clear(&mut self, inode: Inode, range: &Range<u64>, found: &[Mapped]) -> Result<u64> {
        let gone = extent::remove(&mut self.txn, inode, range, found)?;
        self.bequeath(inode, |heirs, txn| heirs.keep_ranges(txn, [range.clone()], &gone))
            .map(|()| stored_bytes(&gone))
    }

    /// Where a long range must end for [`Edit::clear`] to change about `limit` keys of a snapshot at most.
    pub fn clear_end(&mut self, inode: Inode, range: &Range<u64>, limit: usize) -> Result<u64> {
        self.heirs(inode).and_then(|(heirs, txn)| heirs.batch_end(txn, range, limit))
    }

    /// The version of the files that an inode is in, to read from.
    pub fn version(&self, inode: Inode) -> Result<Version<'_, Txn<'a>>> {
        Version::of(&self.txn, inode)
    }

    /// For what no snapshot can see: the store's keys, moving extents, and filling a range that was just cleared.
    pub fn unguarded(&mut self) -> &mut Txn<'a> {
        &mut self.txn
    }

    /// To all files together.
    pub fn promised_bytes(&self) -> u64 {
        self.promised_bytes.unwrap_or_else(|| self.keys.accounts.promised_bytes())
    }

    pub fn set_promised_bytes(&mut self, bytes: u64) {
        self.promised_bytes = Some(bytes);
        match bytes {
            0 => self.txn.delete(promised_bytes(Inode(0))),
            _ => self.txn.put(promised_bytes(Inode(0)), &bytes),
        }
    }

    pub fn apply(self) {
        self.promised_bytes.inspect(|bytes| self.keys.accounts.set_promised_bytes(*bytes));
        self.txn.apply();
    }

    /// For an edit that takes or deletes snapshots.
    pub fn apply_to_catalog(self) {
        self.keys.has_had_snapshots.store(true, SeqCst);
        *self.keys.newest.lock() = None;
        self.apply();
    }
}
