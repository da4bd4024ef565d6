//! The filesystem: inodes, directories, extents and extended attributes.
//!
//! Each operation is one batch of metadata changes. Permissions are the kernel's business: this
//! layer stores modes and ACLs, and applies the rules by which new files inherit them.

mod acl;
mod activity;
mod allocate;
mod attr;
mod codec;
mod dir;
mod encoding;
mod extent;
mod file;
mod flags;
mod frames;
mod keys;
mod names;
mod node;
mod pack;
mod promise;
mod read;
mod read_ahead;
mod reap;
mod reference;
mod relocate;
#[cfg(any(test, fuzzing))]
pub(crate) mod samples;
mod snapshot;
mod tally;
mod xattr;
mod xattr_values;

use std::collections::HashMap;
use std::sync::atomic::{AtomicBool, Ordering::SeqCst};
use std::sync::{Arc, OnceLock};

use parking_lot::{Mutex, RwLock};

pub(crate) use activity::Activity;
pub(crate) use allocate::Allocate;
pub(crate) use attr::SetAttr;
pub(crate) use dir::{NewNode, Rename};
pub(crate) use file::Seek;
pub(crate) use flags::{APPEND_ONLY, IMMUTABLE};
pub(crate) use node::{Attr, Inode, Time};
pub(crate) use relocate::Copies;
pub(crate) use snapshot::{Difference, SNAPSHOTS_NAME, Snapshot};

use self::codec::Codec;
use self::keys::{Edit, Keys};
use self::node::{Counts, Node};
use self::pack::Loose;
use self::read_ahead::ReadAhead;
use self::snapshot::Clearing;
use crate::error::{Error, Result};
use crate::meta::{Layer, Meta, OnMiss, Read, restarting};
use crate::pool::{Epochs, Pool, PoolParts};
use crate::store::{Accounts, Admission, Collector, Committer, Geometry, Log, Purpose, Reader, StoreParts};

/// Tries to free space, harder with each attempt from 0 on. Says whether the change may now fit.
type MakeRoom = Box<dyn Fn(u32) -> bool + Send + Sync>;

pub(crate) struct Fs {
    pool: Arc<Pool>,
    epochs: Arc<Epochs>,
    keys: Keys,
    admission: Arc<Admission>,
    log: Arc<Log>,
    reader: Arc<Reader>,
    committer: Arc<Committer>,
    accounts: Arc<Accounts>,
    collector: Arc<Collector>,
    geometry: Arc<Geometry>,
    codec: Codec,
    loose: Loose,
    has_threads: bool,
    activity: Activity,
    read_ahead: ReadAhead,
    /// The references that the kernel holds. An inode without a name lives while it has one.
    held: Mutex<HashMap<Inode, Held>>,
    may_have_orphans: AtomicBool,
    large_deletions: reap::LargeDeletions,
    reaping: Mutex<()>,
    clearing: Clearing,
    /// Whether this mount has durably skipped the inode numbers that an earlier one may have shown.
    has_skipped_inodes: Mutex<bool>,
    make_room: OnceLock<MakeRoom>,
    /// Whether requests are let in. Each holds it while it runs.
    is_serving: RwLock<bool>,
}

#[derive(Default)]
struct Held {
    references: u64,
    /// Whether a search for orphans has passed it over, so that another is due when the last reference goes.
    is_orphan: bool,
}

#[derive(Clone, Copy, Debug, Default)]
pub(crate) struct Space {
    pub total_bytes: u64,
    /// Includes what compaction can win back.
    pub free_bytes: u64,
    pub files: u64,
    /// How much more would be used with no compression.
    pub saved_bytes: i64,
}

fn refuse<T>(errno: i32) -> Result<T> {
    Err(Error::Errno(errno))
}

impl Fs {
    /// The metadata of an empty filesystem that belongs to the calling user.
    pub(crate) fn format(first: &mut Layer) {
        let (uid, gid) = (rustix::process::geteuid().as_raw(), rustix::process::getegid().as_raw());
        let root = Node { links: 2, ..Node::new(libc::S_IFDIR | 0o755, uid, gid) };
        first.put(node::node(Inode::ROOT), &root);
        first.put(node::counts(), &Counts { next_inode: Inode(2), inodes: 1 });
    }

    pub(crate) fn new(disks: &PoolParts, meta: &Arc<Meta>, store: &StoreParts) -> Result<Fs> {
        let (pool, keys) = (&disks.pool, Keys::new(meta, store)?);
        Ok(Fs {
            clearing: Clearing::new(keys.has_had_snapshots()),
            pool: pool.clone(),
            epochs: disks.epochs.clone(),
            keys,
            admission: store.admission.clone(),
            log: store.log.clone(),
            reader: store.reader.clone(),
            committer: store.committer.clone(),
            accounts: store.accounts.clone(),
            collector: store.collector.clone(),
            geometry: store.geometry.clone(),
            codec: Codec::new(pool, &store.geometry),
            loose: Loose::new(),
            has_threads: pool.host.has_threads(),
            activity: Activity::default(),
            read_ahead: ReadAhead::default(),
            held: Mutex::default(),
            large_deletions: Default::default(),
            may_have_orphans: AtomicBool::new(true),
            reaping: Mutex::default(),
            has_skipped_inodes: Mutex::new(false),
            make_room: OnceLock::new(),
            is_serving: RwLock::new(true),
        })
    }

    pub(crate) fn activity(&self) -> &Activity {
        &self.activity
    }

    /// Sets what is tried before a change is refused for lack of space.
    pub(crate) fn when_full(&self, make_room: MakeRoom) {
        let _ = self.make_room.set(make_room);
    }

    /// Runs one operation, which applies its batch itself. See [`restarting`].
    fn change<T>(&self, purpose: Purpose, mut operation: impl FnMut(Edit) -> Result<T>) -> Result<T> {
        self.attempt(purpose, |purpose, on_miss| operation(self.begin(purpose, 0, on_miss)?))
    }

    /// A change that frees space is let in without room. If it turns out to need some for a snapshot, it begins again.
    fn attempt<T>(&self, purpose: Purpose, mut work: impl FnMut(Purpose, OnMiss) -> Result<T>) -> Result<T> {
        match restarting(|on_miss| work(purpose, on_miss)) {
            Err(Error::Errno(libc::ENOSPC)) if purpose == Purpose::Shrink => {
                restarting(|on_miss| work(Purpose::Keep, on_miss))
            }
            result => result,
        }
    }

    fn begin(&self, purpose: Purpose, data_bytes: usize, on_miss: OnMiss) -> Result<Edit<'_>> {
        let _busy = self.activity.begin(0);
        let mut attempt = 0;
        loop {
            self.finish_rollback()?;
            match self.keys.edit(purpose, data_bytes, on_miss) {
                Ok(_) if self.keys.rolling_back_to().is_some() => {}
                Ok(edit) if purpose == Purpose::Shrink => return Ok(edit.without_room()),
                Err(Error::Full(_)) if self.try_to_make_room(attempt) => attempt += 1,
                result => return result,
            }
        }
    }

    fn try_to_make_room(&self, attempt: u32) -> bool {
        self.make_room.get().is_some_and(|make_room| make_room(attempt))
    }

    /// Makes every operation so far durable.
    pub(crate) fn sync(&self) -> Result<()> {
        let _busy = self.activity.begin(0);
        self.committer.sync()
    }

    pub(crate) fn space(&self) -> Space {
        let totals = self.accounts.totals().unwrap_or_default();
        // `df` asks for the root too. Reading it with the rest keeps it in memory, so that no disk wakes for it.
        let _ = self.getattr(Inode::ROOT);
        let files = self.keys.view().get(&node::counts()).ok().flatten().map_or(0, |counts| counts.inodes);
        let saved_bytes = tally::saved_bytes(&self.keys.view()).unwrap_or(0);
        let unused_bytes = self.accounts.soon_unused_bytes() + totals.dead_bytes();
        let free_bytes = unused_bytes.saturating_sub(self.accounts.kept_bytes());
        let used_bytes = totals.live_bytes + self.accounts.promised_bytes();
        Space { total_bytes: used_bytes + free_bytes, free_bytes, files, saved_bytes }
    }

    pub(crate) fn retain(&self, inode: Inode) {
        self.held.lock().entry(inode).or_default().references += 1;
    }

    pub(crate) fn forget(&self, inode: Inode, count: u64) {
        let mut held = self.held.lock();
        match held.get_mut(&inode) {
            Some(left) if left.references > count => left.references -= count,
            _ => {
                if held.remove(&inode).is_some_and(|held| held.is_orphan) {
                    self.may_have_orphans.store(true, SeqCst);
                }
                if held.capacity() > 1024 && held.len() < held.capacity() / 8 {
                    held.shrink_to_fit();
                }
            }
        }
    }

    /// Runs a request from outside, unless the filesystem has stopped. Requests must not nest.
    pub(crate) fn serve<T>(&self, request: impl FnOnce(&Fs) -> Result<T>) -> Result<T> {
        let is_serving = self.is_serving.read();
        if *is_serving { request(self) } else { refuse(libc::ENOTCONN) }
    }

    /// Waits for the requests that are running, refuses later ones, and gives back every reference.
    pub(crate) fn stop_serving(&self) {
        *self.is_serving.write() = false;
        self.held.lock().clear();
        self.may_have_orphans.store(true, SeqCst);
    }

    /// Says whether an orphan is held, and if so has it looked for again when it no longer is.
    fn must_keep(&self, orphan: Inode) -> bool {
        self.held.lock().get_mut(&orphan).map(|held| held.is_orphan = true).is_some()
    }

    fn is_held(&self, inode: Inode) -> bool {
        self.held.lock().contains_key(&inode)
    }
}
