//! The index file: the same pages on every replica, under a tree of checksums.
//!
//! The root lists a checksum for each page of checksums, and those cover the database's pages. So
//! a page that rotted, was never written or is an older version shows, and any copy that matches
//! is right. The root also holds the database's first page, which is the only one that it rewrites
//! in place. Writing the root is the single step that moves the index from one state to the next.

use std::collections::VecDeque;
use std::io;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::SeqCst};

use lru::LruCache;
use parking_lot::Mutex;

use crate::disk::twin::{self, Version};
use crate::disk::{BLOCK_BYTES, Buffer, Caching};
use crate::error::{Error, Result};
use crate::pool::{Attempt, META_DIR, Member, Pool, PoolId, write_all};
use crate::wire::{Wire, crc64, stored};

pub(super) const INDEX: &str = "meta/index";
pub(super) const ROOT: &str = "meta/root";
pub(super) const PAGE_BYTES: u64 = BLOCK_BYTES as u64;
/// The pages that one page of checksums covers.
pub(super) const GROUP_PAGES: u64 = PAGE_BYTES / 8;
const CACHED_SUM_PAGES: usize = 1024;

stored! {
    #[derive(Copy, Default)]
    pub(super) struct GroupEntry {
        /// A group has two places for its checksums, and a change goes to the one not in use.
        pub second_place: bool,
        /// Zero if no page of the group was ever written.
        pub sum: u64,
    }
}

stored! {
    pub(super) struct Root {
        pub pool: PoolId,
        pub generation: u64,
        /// The length that the database believes its file to have.
        pub len_bytes: u64,
        pub first_page: Vec<u8>,
        pub groups: Vec<GroupEntry>,
    }
}

impl Root {
    fn version(&self) -> Version {
        Version { generation: self.generation, payload: self.to_bytes() }
    }

    pub(super) fn group(&self, group: u64) -> GroupEntry {
        self.groups.get(group as usize).copied().unwrap_or_default()
    }

    pub(super) fn file_bytes(&self) -> u64 {
        sums_offset(self.groups.len() as u64, false)
    }
}

/// Never zero, which stands for a page that was never written and reads as zeros.
pub(super) fn page_sum(page: &[u8]) -> u64 {
    crc64(page).max(1)
}

pub(super) fn sums_offset(group: u64, second_place: bool) -> u64 {
    (group * (GROUP_PAGES + 2) + u64::from(second_place)) * PAGE_BYTES
}

pub(super) fn page_offset(page: u64) -> u64 {
    sums_offset(page / GROUP_PAGES, false) + (2 + page % GROUP_PAGES) * PAGE_BYTES
}

pub(super) struct Pages {
    pub pool: Arc<Pool>,
    root: Mutex<Arc<Root>>,
    /// Some replica may hold an older root, whose pages a write could destroy.
    root_unsure: AtomicBool,
    sums: Mutex<LruCache<u64, Arc<[u64]>>>,
    /// A replica was seen to differ from the others.
    pub needs_mirroring: AtomicBool,
    /// Set to read from one disk alone.
    only: Option<Arc<Member>>,
}

/// The root on each disk, and whether both its copies are good.
pub(super) fn read_roots(pool: &Pool, disks: &[Arc<Member>], caching: Caching) -> Vec<(Option<Root>, bool)> {
    let pending: Vec<_> =
        disks.iter().map(|disk| disk.read(move |io| twin::read(&**io, ROOT, caching))).collect();
    let decode = |(disk, pending): (&Arc<Member>, crate::disk::Pending<twin::Found>)| {
        let Ok(found) = pending.wait().inspect_err(|error| disk.note_read_error(error)) else {
            return (None, false);
        };
        let root = found.newest.and_then(|version| Root::from_bytes(&version.payload));
        (root.filter(|root| root.pool == pool.id && root.first_page.len() == BLOCK_BYTES), found.whole)
    };
    disks.iter().zip(pending).map(decode).collect()
}

impl Pages {
    pub(super) fn empty(pool: Arc<Pool>) -> Pages {
        let root = Root {
            pool: pool.id,
            generation: 0,
            len_bytes: 0,
            first_page: vec![0; BLOCK_BYTES],
            groups: vec![],
        };
        Pages::with_root(pool, root, false)
    }

    /// Takes the newest root. Its pages were on every replica before any of them got it.
    pub(super) fn open(pool: Arc<Pool>) -> Result<Pages> {
        let roots = read_roots(&pool, &pool.readable_replicas(), Caching::Cached);
        let newest = roots.iter().filter_map(|(root, _)| root.as_ref()).max_by_key(|root| root.generation);
        let newest = newest.ok_or_else(|| {
            Error::Damaged("no intact copy of the metadata's root is on the disks that are present".into())
        })?;
        let lags = |(root, _): &(Option<Root>, bool)| {
            root.as_ref().is_none_or(|root| root.generation + 1 < newest.generation)
        };
        Ok(Pages::with_root(pool, newest.clone(), roots.iter().any(lags)))
    }

    fn with_root(pool: Arc<Pool>, root: Root, needs_mirroring: bool) -> Pages {
        Pages {
            pool,
            root: Mutex::new(Arc::new(root)),
            root_unsure: AtomicBool::new(true),
            sums: Mutex::new(LruCache::new(CACHED_SUM_PAGES.try_into().expect("not zero"))),
            needs_mirroring: AtomicBool::new(needs_mirroring),
            only: None,
        }
    }

    /// The same pages as one disk has them, with nothing cached.
    pub(super) fn as_held_by(&self, disk: &Arc<Member>) -> Pages {
        Pages {
            only: Some(disk.clone()),
            ..Pages::with_root(self.pool.clone(), Root::clone(&self.root()), false)
        }
    }

    pub(super) fn root(&self) -> Arc<Root> {
        self.root.lock().clone()
    }

    /// The checksums of a group's pages.
    pub(super) fn sums(&self, group: u64, entry: GroupEntry) -> Result<Arc<[u64]>> {
        if let Some(sums) = self.sums.lock().get(&entry.sum) {
            return Ok(sums.clone());
        }
        let page = self.read(sums_offset(group, entry.second_place), entry.sum)?;
        let sums: Arc<[u64]> = page.as_chunks().0.iter().map(|sum| u64::from_le_bytes(*sum)).collect();
        self.remember_sums(entry.sum, sums.clone());
        Ok(sums)
    }

    pub(super) fn remember_sums(&self, sum: u64, sums: Arc<[u64]>) {
        self.sums.lock().put(sum, sums);
    }

    /// Reads one page from the first replica whose copy matches `sum`.
    pub(super) fn read(&self, offset_bytes: u64, sum: u64) -> Result<Buffer> {
        if sum == 0 {
            return Ok(Buffer::zeroed(BLOCK_BYTES));
        }
        let mut disks = self.only.clone().map_or_else(|| self.pool.readable_replicas(), |disk| vec![disk]);
        disks.sort_by_key(|disk| (disk.is_slow(), disk.has_failed()));
        let mut page = Buffer::new(BLOCK_BYTES);
        if disks
            .first()
            .is_some_and(|disk| disk.read_at_once(INDEX, offset_bytes, &mut page, Caching::Nearby))
            && page_sum(&page) == sum
        {
            return Ok(page);
        }
        let mut turns: VecDeque<_> = disks.into_iter().map(|disk| (disk, false)).collect();
        while let Some((disk, patient)) = turns.pop_front() {
            let read = disk.read(move |io| {
                let mut page = Buffer::zeroed(BLOCK_BYTES);
                io.read(INDEX, offset_bytes, &mut page, Caching::Nearby).map(|_| page)
            });
            match read.wait_if(patient) {
                Ok(page) if page_sum(&page) == sum => return Ok(page),
                Ok(_) => disk.note_bad_blocks(1),
                Err(error) if !patient && error.kind() == io::ErrorKind::WouldBlock => {
                    turns.push_back((disk, true));
                    continue;
                }
                Err(error) => disk.note_read_error(&error),
            }
            self.needs_mirroring.store(true, SeqCst);
        }
        Err(Error::Damaged(format!(
            "no disk that is present has an intact copy of the metadata at byte {offset_bytes}"
        )))
    }

    /// Writes pages that the current root does not refer to, as runs of (offset, bytes).
    pub(super) fn write(&self, runs: Vec<(u64, Vec<u8>)>) -> Result<()> {
        self.confirm_root()?;
        write_all(&self.pool.replicas(), move |io| {
            runs.iter().try_for_each(|(offset_bytes, bytes)| {
                io.write(INDEX, *offset_bytes, &[bytes], Caching::Cached)
            })
        })
    }

    /// Makes the pages written since `attempt` durable, and then `root`.
    pub(super) fn publish(&self, root: Root, attempt: Attempt) -> Result<()> {
        self.confirm_root()?;
        write_all(&self.pool.replicas(), sync_index)?;
        self.pool.conclude(attempt)?;
        let old = std::mem::replace(&mut *self.root.lock(), Arc::new(root));
        self.root_unsure.store(true, SeqCst);
        self.confirm_root()?;
        let file_bytes = self.root().file_bytes();
        if file_bytes < old.file_bytes() {
            write_all(&self.pool.replicas(), move |io| io.set_len(INDEX, file_bytes))?;
        }
        Ok(())
    }

    /// Makes sure that every replica has the current root.
    pub(super) fn confirm_root(&self) -> Result<()> {
        if self.root_unsure.load(SeqCst) {
            let attempt = self.pool.attempt();
            self.pool.settle()?;
            self.write_root(&self.pool.replicas())?;
            self.pool.conclude(attempt)?;
            self.root_unsure.store(false, SeqCst);
        }
        Ok(())
    }

    pub(super) fn write_root(&self, disks: &[Arc<Member>]) -> Result<()> {
        let version = self.root().version();
        write_all(disks, move |io| twin::write(&**io, META_DIR, ROOT, &version))
    }
}

/// A failed sync has dropped the pages, so not even a full disk may be answered by syncing again.
pub(super) fn sync_index(io: &crate::disk::Io) -> io::Result<()> {
    io.sync(INDEX).map_err(|error| io::Error::other(error.to_string()))
}
