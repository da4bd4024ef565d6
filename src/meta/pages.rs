//! The index file: the same pages on every replica, under a tree of checksums.
//!
//! The root lists a checksum for each page of checksums, and those cover the database's pages. So
//! a page that rotted, was never written or is an older version shows, and any copy that matches
//! is right. The root also holds the database's first page, which is the only one that it rewrites
//! in place. Writing the root is the single step that moves the index from one state to the next.

use std::collections::{BTreeMap, BTreeSet, VecDeque};
use std::io;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::SeqCst};

use lru::LruCache;
use parking_lot::{Mutex, MutexGuard};

use super::hold;
use super::pieces::{Piece, PieceSize};
use super::scheme::{PAGE_BYTES, Scheme};
use super::targets::{Part, Targets};
use crate::crypto::{Cipher, STAMP_BYTES, Subject};
use crate::disk::two_copies::{self, Version};
use crate::disk::{BLOCK_BYTES, Buffer, Caching, Io};
use crate::error::{Error, Result};
use crate::pool::{Attempt, Epochs, META_DIR, Member, Pool, PoolId};
use crate::wire::{Wire, stored};

pub(super) const INDEX: &str = "meta/index";
pub(super) const ROOT: &str = "meta/root";
const CACHED_SUM_PAGES: usize = 1024;
/// The replicas take turns at stretches of this length. A page always comes from the same one, which may have it cached.
const STRETCH_BYTES: u64 = 256 << 10;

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
    pub(super) fn encode(&self, cipher: Option<&Cipher>) -> Version {
        let mut payload = self.to_bytes();
        let stamp =
            cipher.map(|cipher| cipher.seal(Subject::Root, &self.generation.to_bytes(), &mut payload));
        payload.extend(stamp.iter().flatten());
        Version { generation: self.generation, payload }
    }

    pub(super) fn decode(
        Version { generation, mut payload }: Version,
        cipher: Option<&Cipher>,
    ) -> Option<Root> {
        let Some(cipher) = cipher else { return Root::from_bytes(&payload) };
        let (text, stamp) = payload.split_last_chunk_mut::<STAMP_BYTES>()?;
        cipher.open(Subject::Root, &generation.to_bytes(), stamp, text).then(|| Root::from_bytes(text))?
    }

    pub(super) fn group(&self, group: u64) -> GroupEntry {
        self.groups.get(group as usize).copied().unwrap_or_default()
    }
}

/// Pages by their offset and checksum.
pub(super) type PageSet = BTreeSet<(u64, u64)>;

/// The right to write to the index or its root. It shows, by offset, the checksum of each page that was written
/// since the root was published, or zero if that write may have failed.
pub(super) struct PageWriting<'a>(MutexGuard<'a, BTreeMap<u64, u64>>);

impl PageWriting<'_> {
    pub(super) fn has_drafted(&self, offset_bytes: u64) -> bool {
        self.0.contains_key(&offset_bytes)
    }
}

/// What a group of pages should hold on every replica.
pub(super) struct Expected {
    /// The checksum of the group's checksums.
    pub version: u64,
    /// Whether pages of it were written since.
    pub is_changing: bool,
    /// For each of its places. Zero where anything will do.
    pub sums: Vec<u64>,
}

pub(super) struct Pages {
    pub pool: Arc<Pool>,
    pub epochs: Arc<Epochs>,
    pub scheme: Scheme,
    pub targets: Targets,
    pub piece_size: PieceSize,
    /// Counts the reasons to think that the replicas differ.
    pub doubts: Arc<AtomicU64>,
    drafted: Mutex<BTreeMap<u64, u64>>,
    root: Mutex<Arc<Root>>,
    /// Some replica may hold an older root, whose pages a write could destroy.
    root_unsure: AtomicBool,
    sums: Mutex<LruCache<u64, Arc<[u64]>>>,
    /// Set in a view that fails to read these pages, and blames no disk for anything.
    shunned: Option<Arc<PageSet>>,
}

/// The root on each disk, and whether both its copies are good.
pub(super) fn read_roots(pool: &Pool, disks: &[Arc<Member>], caching: Caching) -> Vec<(Option<Root>, bool)> {
    let pending: Vec<_> =
        disks.iter().map(|disk| disk.read(move |io| two_copies::read(&**io, ROOT, caching))).collect();
    let decode = |(disk, pending): (&Arc<Member>, crate::disk::Pending<two_copies::Found>)| {
        let Ok(found) = pending.wait().inspect_err(|error| pool.blame_replica(disk, error)) else {
            return (None, false);
        };
        let root = found.newest.and_then(|version| Root::decode(version, pool.cipher.as_deref()));
        (root.filter(|root| root.pool == pool.id && root.first_page.len() == BLOCK_BYTES), found.whole)
    };
    disks.iter().zip(pending).map(decode).collect()
}

impl Pages {
    pub(super) fn empty(pool: Arc<Pool>, epochs: Arc<Epochs>) -> Pages {
        let root = Root {
            pool: pool.id,
            generation: 0,
            len_bytes: 0,
            first_page: vec![0; BLOCK_BYTES],
            groups: vec![],
        };
        Pages::with_root(pool, epochs, root)
    }

    /// Takes the newest root. Its pages were on every replica before any of them got it.
    pub(super) fn open(pool: Arc<Pool>, epochs: Arc<Epochs>) -> Result<Pages> {
        let roots = read_roots(&pool, &pool.readable_replicas(), Caching::Cached);
        let newest = roots.iter().filter_map(|(root, _)| root.as_ref()).max_by_key(|root| root.generation);
        let newest = newest.ok_or_else(|| {
            Error::Damaged("no intact copy of the metadata's root is on the disks that are present".into())
        })?;
        let lags = |(root, _): &(Option<Root>, bool)| {
            root.as_ref().is_none_or(|root| root.generation + 1 < newest.generation)
        };
        let pages = Pages::with_root(pool, epochs, newest.clone());
        if roots.iter().any(lags) {
            pages.doubt();
        }
        Ok(pages)
    }

    fn with_root(pool: Arc<Pool>, epochs: Arc<Epochs>, root: Root) -> Pages {
        Pages {
            targets: Targets::new(pool.clone()),
            scheme: Scheme(pool.cipher.clone()),
            pool,
            epochs,
            piece_size: PieceSize::new(),
            doubts: Arc::default(),
            drafted: Mutex::default(),
            root: Mutex::new(Arc::new(root)),
            root_unsure: AtomicBool::new(true),
            sums: Mutex::new(LruCache::new(CACHED_SUM_PAGES.try_into().expect("not zero"))),
            shunned: None,
        }
    }

    /// A view of the present root, in which these pages are lost.
    pub(super) fn without(&self, pages: Arc<PageSet>) -> Pages {
        Pages {
            shunned: Some(pages),
            ..Pages::with_root(self.pool.clone(), self.epochs.clone(), Root::clone(&self.root()))
        }
    }

    /// Asks for the replicas to be compared.
    pub(super) fn doubt(&self) {
        self.doubts.fetch_add(1, SeqCst);
    }

    pub(super) fn root(&self) -> Arc<Root> {
        self.root.lock().clone()
    }

    /// A group's page of checksums.
    pub(super) fn sums(&self, group: u64, entry: GroupEntry) -> Result<Arc<[u64]>> {
        if let Some(sums) = self.sums.lock().get(&entry.sum) {
            return Ok(sums.clone());
        }
        let page = self.read(self.scheme.sums_offset(group, entry.second_place), entry.sum)?;
        let sums: Arc<[u64]> = page.as_chunks().0.iter().map(|sum| u64::from_le_bytes(*sum)).collect();
        self.remember_sums(entry.sum, sums.clone());
        Ok(sums)
    }

    pub(super) fn remember_sums(&self, sum: u64, sums: Arc<[u64]>) {
        self.sums.lock().put(sum, sums);
    }

    /// The disks to try for a page: the replicas, and then any other, which may have been one.
    pub(super) fn sources(&self) -> Vec<Arc<Member>> {
        let mut disks = self.pool.readers();
        disks.sort_by_cached_key(|disk| (!self.pool.is_replica(disk), disk.is_slow(), disk.has_failed()));
        disks
    }

    /// The same for one page, and how many of them are worth trying before waiting for the first. Metadata disks come
    /// first, and wake no other disk by being slow.
    fn sources_of(&self, offset_bytes: u64) -> (Vec<Arc<Member>>, usize) {
        let (disks, membership) = (self.pool.readers(), self.pool.membership());
        let slot = |disk: &Member| membership.slot_of(disk.id).map(|slot| &membership.slots[slot]);
        let rank = |disk: &Arc<Member>| match slot(disk).filter(|slot| slot.replica) {
            Some(slot) => (false, disk.is_slow(), disk.has_failed(), slot.holds_shards()),
            None => (true, disk.is_slow(), disk.has_failed(), true),
        };
        let mut ranked: Vec<_> = disks.into_iter().map(|disk| (rank(&disk), disk)).collect();
        ranked.sort_by_key(|(rank, _)| *rank);
        let equals = ranked.iter().take_while(|(rank, _)| *rank == ranked[0].0).count();
        ranked[..equals]
            .rotate_left((offset_bytes / STRETCH_BYTES).checked_rem(equals as u64).unwrap_or(0) as usize);
        let has_metadata_disk = ranked.iter().any(|(rank, _)| !rank.3);
        let first_tries = ranked.iter().filter(|(rank, _)| !rank.0 || !has_metadata_disk).count();
        (ranked.into_iter().map(|(_, disk)| disk).collect(), first_tries)
    }

    /// Reads one page from the first disk whose copy matches `sum`.
    pub(super) fn read(&self, offset_bytes: u64, sum: u64) -> Result<Buffer> {
        if sum == 0 {
            return Ok(Buffer::zeroed(BLOCK_BYTES));
        }
        let is_shunned = self.shunned.as_ref().is_some_and(|pages| pages.contains(&(offset_bytes, sum)));
        let (mut disks, first_tries) =
            if is_shunned { Default::default() } else { self.sources_of(offset_bytes) };
        let mut page = Buffer::new(BLOCK_BYTES);
        if disks
            .first()
            .is_some_and(|disk| disk.read_at_once(INDEX, offset_bytes, &mut page, Caching::Nearby))
            && self.scheme.sum(&page) == sum
        {
            return Ok(page);
        }
        hold::let_go();
        let others = disks.split_off(first_tries);
        let page =
            self.read_any(disks, offset_bytes, sum).or_else(|| self.read_any(others, offset_bytes, sum));
        page.ok_or_else(|| {
            Error::Damaged(format!(
                "no disk that is present has an intact copy of the metadata at byte {offset_bytes}"
            ))
        })
    }

    /// Goes on to the next disk when one is slow, and waits for those in the end.
    fn read_any(&self, disks: Vec<Arc<Member>>, offset_bytes: u64, sum: u64) -> Option<Buffer> {
        let mut turns: VecDeque<_> = disks.into_iter().map(|disk| (disk, None)).collect();
        while let Some((disk, begun)) = turns.pop_front() {
            let patient = begun.is_some();
            let read = begun.unwrap_or_else(|| self.start_read(&disk, offset_bytes, sum));
            match read.wait_if(patient) {
                Ok(page) if self.scheme.sum(&page) == sum => return Some(page),
                Err(error) if !patient && error.kind() == io::ErrorKind::WouldBlock => {
                    turns.push_back((disk, Some(read)))
                }
                _ => {}
            }
        }
        None
    }

    /// Damage is noted even if it shows only after the reader has gone to another disk.
    fn start_read(&self, disk: &Arc<Member>, offset_bytes: u64, sum: u64) -> crate::disk::Pending<Buffer> {
        let read = disk.read(move |io| {
            let mut page = Buffer::zeroed(BLOCK_BYTES);
            io.read(INDEX, offset_bytes, &mut page, Caching::Nearby).map(|_| page)
        });
        if self.shunned.is_none() && self.pool.is_replica(disk) {
            let (disk, doubts, scheme) = (disk.clone(), self.doubts.clone(), self.scheme.clone());
            read.when_done(move |page| {
                match page {
                    Ok(page) if scheme.sum(page) == sum => return,
                    Ok(_) => disk.note_bad_blocks(1),
                    Err(error) => disk.note_read_error(error),
                }
                doubts.fetch_add(1, SeqCst);
            });
        }
        read
    }

    pub(super) fn take_turn(&self) -> PageWriting<'_> {
        PageWriting(self.drafted.lock())
    }

    /// How many groups have pages, those that no root refers to yet included.
    pub(super) fn groups(&self) -> u64 {
        let turn = self.take_turn();
        let drafted =
            turn.0.last_key_value().map_or(0, |(last, _)| last / self.scheme.sums_offset(1, false) + 1);
        drafted.max(self.root().groups.len() as u64)
    }

    pub(super) fn expected(&self, turn: &PageWriting, group: u64) -> Result<Expected> {
        let (entry, start) = (self.root().group(group), self.scheme.sums_offset(group, false));
        let mut sums = [&[0, 0], self.scheme.sums(&self.sums(group, entry)?)].concat();
        sums[usize::from(entry.second_place)] = entry.sum;
        let mut is_changing = false;
        for (offset_bytes, sum) in turn.0.range(start..self.scheme.sums_offset(group + 1, false)) {
            sums[((offset_bytes - start) / PAGE_BYTES) as usize] = *sum;
            is_changing = true;
        }
        Ok(Expected { version: entry.sum, is_changing, sums })
    }

    /// Gives up what was written since the root was published. Not every replica may have it.
    pub(super) fn abandon_draft(&self) {
        self.drafted.lock().values_mut().for_each(|sum| *sum = 0);
    }

    /// The free pages that were written in vain, and now match no checksum.
    pub(super) fn spoilt(&self) -> Vec<u64> {
        let drafted = self.drafted.lock();
        drafted
            .iter()
            .filter(|(_, sum)| **sum == 0)
            .filter_map(|(offset_bytes, _)| self.scheme.page_at(*offset_bytes))
            .collect()
    }

    /// Durably writes pages that the current root does not refer to, by ascending offset.
    pub(super) fn write<'a>(
        &self,
        pages: impl Iterator<Item = (u64, &'a [u8])>,
        attempt: Attempt,
    ) -> Result<()> {
        self.confirm_root()?;
        let mut pages = pages.peekable();
        while let Some(piece) = Piece::take(&mut pages, &self.piece_size).map(Arc::new) {
            let (mut turn, began, job) = (self.take_turn(), self.pool.host.now(), piece.clone());
            let written = self.targets.write(Part::Pages, move |io| job.write(io, INDEX));
            let sum = |page| if written.is_ok() { self.scheme.sum(page) } else { 0 };
            turn.0.extend(piece.pages().map(|(offset_bytes, page)| (offset_bytes, sum(page))));
            drop(turn);
            self.piece_size.learn(&piece, self.pool.host.now() - began);
            written.and_then(|()| self.epochs.conclude(attempt))?;
        }
        Ok(())
    }

    fn file_bytes(&self, root: &Root) -> u64 {
        self.scheme.sums_offset(root.groups.len() as u64, false)
    }

    /// Makes `root` durable. Its pages were all written since `attempt`.
    pub(super) fn publish(&self, root: Root, attempt: Attempt) -> Result<()> {
        self.confirm_root()?;
        self.epochs.conclude(attempt)?;
        let (mut turn, file_bytes) = (self.take_turn(), self.file_bytes(&root));
        let old = std::mem::replace(&mut *self.root.lock(), Arc::new(root));
        turn.0.clear();
        self.root_unsure.store(true, SeqCst);
        drop(turn);
        self.confirm_root()?;
        if file_bytes < self.file_bytes(&old) {
            let _turn = self.take_turn();
            self.targets.write(Part::Pages, move |io| io.set_len(INDEX, file_bytes))?;
        }
        Ok(())
    }

    pub(super) fn is_root_confirmed(&self) -> bool {
        !self.root_unsure.load(SeqCst)
    }

    /// Makes sure that every replica has the current root.
    pub(super) fn confirm_root(&self) -> Result<()> {
        while !self.is_root_confirmed() {
            self.epochs.settle()?;
            let (attempt, turn) = (self.pool.attempt(), self.take_turn());
            let root = self.root();
            self.targets.write(Part::Rest, self.root_writer(&turn))?;
            drop(turn);
            self.epochs.settle()?;
            let _turn = self.take_turn();
            if attempt == self.pool.attempt() && Arc::ptr_eq(&root, &self.root()) {
                self.root_unsure.store(false, SeqCst);
            }
        }
        Ok(())
    }

    /// A job that writes the current root.
    pub(super) fn root_writer(
        &self,
        _: &PageWriting,
    ) -> impl Fn(&Io) -> io::Result<()> + Send + Sync + use<> {
        let version = self.root().encode(self.pool.cipher.as_deref());
        move |io| two_copies::write(&**io, META_DIR, ROOT, &version)
    }
}
