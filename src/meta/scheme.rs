//! Where the index's pages lie in its file, and how they are checked. Both depend on whether the pool is encrypted.
//!
//! A group's page of checksums begins with one for each of its pages, as they are stored. In an encrypted pool those are
//! keyed, and the pages' stamps follow them, so a group has fewer pages.

use std::sync::Arc;

use crate::crypto::{Cipher, STAMP_BYTES, Stamp, Subject};
use crate::disk::BLOCK_BYTES;
use crate::wire::crc64;

pub(super) const PAGE_BYTES: u64 = BLOCK_BYTES as u64;
const WORDS: u64 = PAGE_BYTES / 8;
const STAMP_WORDS: usize = STAMP_BYTES / 8;

#[derive(Clone)]
pub(super) struct Scheme(pub Option<Arc<Cipher>>);

/// What a page of checksums has for one page.
#[derive(Clone, Copy, Default)]
pub(super) struct Entry {
    /// Zero for a page that was never written, and reads as zeros.
    pub sum: u64,
    stamp: Stamp,
}

impl Scheme {
    /// The pages that one page of checksums covers.
    pub fn group_pages(&self) -> u64 {
        if self.0.is_some() { WORDS / (1 + STAMP_WORDS as u64) } else { WORDS }
    }

    /// Never zero.
    pub fn sum(&self, page: &[u8]) -> u64 {
        self.0.as_ref().map_or_else(|| crc64(page), |cipher| cipher.sign(Subject::Page, page) as u64).max(1)
    }

    pub fn sums_offset(&self, group: u64, second_place: bool) -> u64 {
        (group * (self.group_pages() + 2) + u64::from(second_place)) * PAGE_BYTES
    }

    /// A page's group, and its place in that.
    pub fn locate(&self, page: u64) -> (u64, usize) {
        (page / self.group_pages(), (page % self.group_pages()) as usize)
    }

    pub fn page_offset(&self, page: u64) -> u64 {
        let (group, within) = self.locate(page);
        self.sums_offset(group, false) + (2 + within as u64) * PAGE_BYTES
    }

    /// The page at an offset, unless one of checksums is there.
    pub fn page_at(&self, offset_bytes: u64) -> Option<u64> {
        let (block, places) = (offset_bytes / PAGE_BYTES, self.group_pages() + 2);
        Some(block / places * self.group_pages() + (block % places).checked_sub(2)?)
    }

    /// Of a page of checksums, just those.
    pub fn sums<'a>(&self, words: &'a [u64]) -> &'a [u64] {
        &words[..self.group_pages() as usize]
    }

    fn stamp_words(&self, within: usize) -> std::ops::Range<usize> {
        let start = self.group_pages() as usize + within * STAMP_WORDS;
        if self.0.is_some() { start..start + STAMP_WORDS } else { 0..0 }
    }

    pub fn entry(&self, words: &[u64], within: usize) -> Entry {
        let mut entry = Entry { sum: words[within], ..Entry::default() };
        for (bytes, word) in entry.stamp.as_chunks_mut().0.iter_mut().zip(&words[self.stamp_words(within)]) {
            *bytes = word.to_le_bytes();
        }
        entry
    }

    pub fn set_entry(&self, words: &mut [u64], within: usize, entry: Entry) {
        words[within] = entry.sum;
        for (word, bytes) in words[self.stamp_words(within)].iter_mut().zip(entry.stamp.as_chunks().0) {
            *word = u64::from_le_bytes(*bytes);
        }
    }

    /// Turns a page into what is stored.
    pub fn seal(&self, page: u64, bytes: &mut [u8]) -> Entry {
        let seal = |cipher: &Arc<Cipher>| cipher.seal(Subject::Page, &page.to_le_bytes(), bytes);
        let stamp = self.0.as_ref().map(seal).unwrap_or_default();
        Entry { sum: self.sum(bytes), stamp }
    }

    /// Turns what is stored back into a page, and says whether it could.
    pub fn open(&self, page: u64, entry: Entry, bytes: &mut [u8]) -> bool {
        let cipher = self.0.as_ref().filter(|_| entry.sum != 0);
        cipher.is_none_or(|cipher| cipher.open(Subject::Page, &page.to_le_bytes(), &entry.stamp, bytes))
    }
}
