//! What `redb` takes for its file: a draft of the next root, over the checked pages.
//!
//! Each sync by `redb` publishes the draft. A draft that may not write keeps its changes in memory,
//! so that opening and closing the database touches no disk.

use std::collections::BTreeMap;
use std::io;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::SeqCst};

use parking_lot::Mutex;
use redb::{BackendError, StorageBackend};

use super::pages::{GroupEntry, Pages, Root};
use super::scheme::{Entry, PAGE_BYTES};
use crate::disk::BLOCK_BYTES;
use crate::error::{Error, Result};

const FLUSH_AT_PAGES: usize = 512;

pub(super) struct Draft {
    pages: Arc<Pages>,
    attempt: crate::pool::Attempt,
    pub writes: AtomicBool,
    /// The first error, which `redb` would report only as "a previous error".
    pub failure: Mutex<Option<Error>>,
    state: Mutex<State>,
}

struct State {
    root: Root,
    /// As they will be stored.
    unwritten: BTreeMap<u64, Arc<[u8]>>,
    /// The checksums of each group that has changed since the root was published.
    sums: BTreeMap<u64, Vec<u64>>,
}

impl Draft {
    pub(super) fn new(pages: Arc<Pages>, writes: bool) -> Draft {
        let state =
            State { root: Root::clone(&pages.root()), unwritten: BTreeMap::new(), sums: BTreeMap::new() };
        Draft {
            attempt: pages.pool.attempt(),
            pages,
            writes: AtomicBool::new(writes),
            failure: Mutex::new(None),
            state: Mutex::new(state),
        }
    }

    fn read_page(&self, page: u64, into: &mut [u8]) -> Result<()> {
        let (scheme, state) = (&self.pages.scheme, self.state.lock());
        if page == 0 {
            into.copy_from_slice(&state.root.first_page);
            return Ok(());
        }
        let ((group, within), held) = (scheme.locate(page), state.unwritten.get(&page).cloned());
        let (changed, of_group) =
            (state.sums.get(&group).map(|sums| scheme.entry(sums, within)), state.root.group(group));
        drop(state);
        let published = || self.pages.sums(group, of_group).map(|sums| scheme.entry(&sums, within));
        let entry = changed.map_or_else(published, Ok)?;
        match held {
            Some(bytes) => into.copy_from_slice(&bytes),
            None => into.copy_from_slice(&self.pages.read(scheme.page_offset(page), entry.sum)?),
        }
        match scheme.open(page, entry, into) {
            true => Ok(()),
            false => Err(Error::Damaged(format!("page {page} of the metadata does not decrypt"))),
        }
    }

    fn set_entry(&self, page: u64, entry: Entry) -> Result<()> {
        let (group, within) = self.pages.scheme.locate(page);
        self.edit_sums(group, |sums| self.pages.scheme.set_entry(sums, within, entry))
    }

    /// Changes some of a group's checksums.
    fn edit_sums(&self, group: u64, edit: impl FnOnce(&mut [u64])) -> Result<()> {
        let state = self.state.lock();
        let unchanged = (!state.sums.contains_key(&group)).then(|| state.root.group(group));
        // Readers need the state too, and must not wait for this read.
        drop(state);
        let old = unchanged.map(|entry| self.pages.sums(group, entry)).transpose()?.unwrap_or_default();
        edit(self.state.lock().sums.entry(group).or_insert_with(|| old.to_vec()));
        Ok(())
    }

    fn write_page(&self, page: u64, bytes: &[u8]) -> Result<()> {
        if page == 0 {
            self.state.lock().root.first_page.copy_from_slice(bytes);
            return Ok(());
        }
        let mut stored: Arc<[u8]> = bytes.into();
        let entry = self.pages.scheme.seal(page, Arc::make_mut(&mut stored));
        self.state.lock().unwritten.insert(page, stored);
        self.set_entry(page, entry)
    }

    fn flush(&self) -> Result<()> {
        let written = self.state.lock().unwritten.clone();
        self.pages.write(
            written.iter().map(|(page, bytes)| (self.pages.scheme.page_offset(*page), &**bytes)),
            self.attempt,
        )?;
        let is_written =
            |page: &u64, bytes: &Arc<[u8]>| written.get(page).is_some_and(|old| Arc::ptr_eq(old, bytes));
        self.state.lock().unwritten.retain(|page, bytes| !is_written(page, bytes));
        Ok(())
    }

    fn publish(&self) -> Result<()> {
        self.flush()?;
        for page in self.pages.spoilt() {
            self.set_entry(page, Entry::default())?;
        }
        let (scheme, state) = (&self.pages.scheme, self.state.lock());
        let mut root = Root { generation: state.root.generation + 1, ..state.root.clone() };
        root.groups.resize(
            root.len_bytes.div_ceil(scheme.group_pages() * PAGE_BYTES) as usize,
            GroupEntry::default(),
        );
        let mut runs = Vec::new();
        for (group, sums) in state.sums.range(..root.groups.len() as u64) {
            let page: Vec<u8> = sums.iter().flat_map(|sum| sum.to_le_bytes()).collect();
            let entry =
                GroupEntry { second_place: !state.root.group(*group).second_place, sum: scheme.sum(&page) };
            root.groups[*group as usize] = entry;
            self.pages.remember_sums(entry.sum, sums[..].into());
            runs.push((scheme.sums_offset(*group, entry.second_place), page));
        }
        drop(state);
        self.pages.write(runs.iter().map(|(offset_bytes, page)| (*offset_bytes, &**page)), self.attempt)?;
        self.pages.publish(root.clone(), self.attempt)?;
        let mut state = self.state.lock();
        state.root = root;
        state.sums.clear();
        Ok(())
    }

    fn resize(&self, len_bytes: u64) -> Result<()> {
        let old_pages = self.state.lock().root.len_bytes.div_ceil(PAGE_BYTES);
        let (pages, group_pages) = (len_bytes.div_ceil(PAGE_BYTES), self.pages.scheme.group_pages());
        // What is cut off must read as zeros if the file grows again.
        for group in (pages / group_pages..old_pages.div_ceil(group_pages)).filter(|_| pages < old_pages) {
            self.edit_sums(group, |sums| {
                sums[pages.saturating_sub(group * group_pages) as usize..group_pages as usize].fill(0)
            })?;
        }
        let mut state = self.state.lock();
        state.unwritten.split_off(&pages);
        state.root.len_bytes = len_bytes;
        Ok(())
    }

    /// Whether every replica has had all the writes of this draft.
    pub(super) fn is_unbroken(&self) -> bool {
        self.attempt == self.pages.pool.attempt()
    }

    fn report<T>(&self, result: Result<T>) -> Result<T, BackendError> {
        result.map_err(|error| io::Error::other(self.failure.lock().get_or_insert(error).to_string()).into())
    }
}

/// Splits a byte range at page boundaries, into (page, offset in the page, offset in the range, length).
fn pieces(offset_bytes: u64, len: usize) -> impl Iterator<Item = (u64, usize, usize, usize)> {
    let end = offset_bytes + len as u64;
    (offset_bytes / PAGE_BYTES..end.div_ceil(PAGE_BYTES)).map(move |page| {
        let (from, to) = (offset_bytes.max(page * PAGE_BYTES), end.min((page + 1) * PAGE_BYTES));
        (page, (from % PAGE_BYTES) as usize, (from - offset_bytes) as usize, (to - from) as usize)
    })
}

pub(super) struct Backend(pub Arc<Draft>);

impl std::fmt::Debug for Backend {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.write_str("the index")
    }
}

impl StorageBackend for Backend {
    fn len(&self) -> Result<u64, BackendError> {
        Ok(self.0.state.lock().root.len_bytes)
    }

    fn read(&self, offset: u64, out: &mut [u8]) -> Result<(), BackendError> {
        if offset + out.len() as u64 > self.len()? {
            return Err(io::Error::from(io::ErrorKind::UnexpectedEof).into());
        }
        let mut whole = [0; BLOCK_BYTES];
        for (page, within, at, len) in pieces(offset, out.len()) {
            self.0.report(self.0.read_page(page, &mut whole))?;
            out[at..][..len].copy_from_slice(&whole[within..][..len]);
        }
        Ok(())
    }

    fn set_len(&self, len: u64) -> Result<(), BackendError> {
        self.0.report(self.0.resize(len))
    }

    fn sync_data(&self) -> Result<(), BackendError> {
        if self.0.writes.load(SeqCst) { self.0.report(self.0.publish()) } else { Ok(()) }
    }

    fn write(&self, offset: u64, data: &[u8]) -> Result<(), BackendError> {
        let mut whole = [0; BLOCK_BYTES];
        for (page, within, at, len) in pieces(offset, data.len()) {
            if len < BLOCK_BYTES {
                self.0.report(self.0.read_page(page, &mut whole))?;
            }
            whole[within..][..len].copy_from_slice(&data[at..][..len]);
            self.0.report(self.0.write_page(page, &whole))?;
        }
        if self.0.writes.load(SeqCst) && self.0.state.lock().unwritten.len() >= FLUSH_AT_PAGES {
            self.0.report(self.0.flush())?;
        }
        Ok(())
    }
}
