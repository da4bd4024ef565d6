//! Noticing a replica whose files are missing or short, without reading them through.

use std::io;

use super::pages::{INDEX, ROOT};
use super::scheme::{PAGE_BYTES, Scheme};
use super::{Meta, journal};
use crate::disk::{BLOCK_BYTES, Buffer, Caching, Io, two_copies};
use crate::error::Result;
use crate::pool::{Member, Pool};

/// The length of a replica's index, or `None` if it lacks any of its files.
fn index_bytes(io: &Io) -> io::Result<Option<u64>> {
    let roots = two_copies::names(ROOT);
    let names = roots.iter().map(String::as_str).chain(journal::FILES);
    match names.chain([INDEX]).try_fold(0, |_, name| io.len(name)) {
        Err(error) if error.kind() == io::ErrorKind::NotFound => Ok(None),
        len_bytes => len_bytes.map(Some),
    }
}

/// How many replicas have all their files. It needs no key.
pub(crate) fn replicas_in_place(pool: &Pool) -> usize {
    let pending: Vec<_> = pool.replicas().iter().map(|disk| disk.read(index_bytes)).collect();
    pending.into_iter().filter_map(|len| len.wait().ok().flatten()).count()
}

impl Meta {
    /// Asks for the replicas to be made alike if one lacks a file, or ends before a page that another has.
    pub(crate) fn look_for_gaps(&self) -> Result<()> {
        let _no_write = self.index.pages.take_turn();
        let disks = self.pool.replicas();
        let pending: Vec<_> = disks.iter().map(|disk| disk.read(index_bytes)).collect();
        let lengths: Vec<Option<u64>> =
            pending.into_iter().filter_map(|len| len.wait_if(false).ok()).collect();
        let has_gap = match lengths.iter().min() {
            Some(None) => true,
            // Lengths differ in sound replicas too, by pages that are free or were never written.
            Some(Some(least_bytes)) if lengths.iter().any(|len| *len != Some(*least_bytes)) => {
                let beyond =
                    self.last_page()?.filter(|(offset_bytes, _)| offset_bytes + PAGE_BYTES > *least_bytes);
                beyond.is_some_and(|(offset_bytes, sum)| {
                    disks
                        .iter()
                        .any(|disk| has_page(disk, self.index.pages.scheme.clone(), offset_bytes, sum))
                })
            }
            _ => false,
        };
        if has_gap {
            self.index.pages.doubt();
        }
        Ok(())
    }

    /// The offset and the checksum of the last page that was ever written.
    fn last_page(&self) -> Result<Option<(u64, u64)>> {
        let (root, scheme) = (self.index.pages.root(), &self.index.pages.scheme);
        for (group, entry) in root.groups.iter().enumerate().rev().filter(|(_, entry)| entry.sum != 0) {
            let sums = self.index.pages.sums(group as u64, *entry)?;
            if let Some(at) = scheme.sums(&sums).iter().rposition(|sum| *sum != 0) {
                return Ok(Some((
                    scheme.page_offset(group as u64 * scheme.group_pages() + at as u64),
                    sums[at],
                )));
            }
        }
        Ok(None)
    }
}

fn has_page(disk: &Member, scheme: Scheme, offset_bytes: u64, sum: u64) -> bool {
    let read = disk.read(move |io| {
        let mut page = Buffer::zeroed(BLOCK_BYTES);
        io.read(INDEX, offset_bytes, &mut page, Caching::Cached).map(|_| scheme.sum(&page) == sum)
    });
    read.wait_if(false).unwrap_or(false)
}
