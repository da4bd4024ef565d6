//! Making replicas alike: one routine checks them, mends them, and fills a new one.
//!
//! Every page and record is taken from whichever disk has it intact, so replicas that are damaged
//! in different places make each other whole.

use std::sync::Arc;
use std::sync::atomic::Ordering::SeqCst;

use super::pages::{self, GROUP_PAGES, INDEX, PAGE_BYTES, page_sum, sums_offset};
use super::{Meta, journal};
use crate::disk::{BLOCK_BYTES, Buffer, Caching, Io, twin};
use crate::error::{Error, Result};
use crate::pool::{META_DIR, Member, write_all};

const GROUP_BYTES: usize = (GROUP_PAGES as usize + 2) * BLOCK_BYTES;

#[derive(Clone, Copy, Default)]
pub(crate) struct Mirrored {
    pub bytes_read: u64,
    pub blocks_repaired: u64,
}

/// Makes the files of a replica with nothing in them. Their names become durable with the root's.
pub(super) fn lay_out(io: &Io) -> std::io::Result<()> {
    discard(io)?;
    journal::lay_out(io)?;
    io.create(INDEX)
}

fn discard(io: &Io) -> std::io::Result<()> {
    let roots = twin::names(pages::ROOT);
    roots.iter().map(String::as_str).chain([INDEX]).chain(journal::FILES).try_for_each(|name| io.remove(name))
}

/// Puts back any file that has gone missing, so that its contents can be mended.
pub(super) fn restore_files(io: &Io) -> std::io::Result<()> {
    io.close_files();
    journal::FILES.iter().chain([&INDEX]).try_for_each(|name| io.create(name))?;
    io.sync_dir(META_DIR)
}

impl Meta {
    /// Whether a replica is missing, superfluous or known to be damaged.
    pub(crate) fn needs_mirroring(&self) -> bool {
        self.index.pages.needs_mirroring.load(SeqCst)
            || self.pool.replicas().len() != self.wanted_replicas().len()
            || self.wanted_replicas().iter().any(|(slot, _)| !self.pool.membership().slots[*slot].replica)
    }

    /// The disks that should hold the metadata: those that do, then those with most room.
    fn wanted_replicas(&self) -> Vec<(usize, Arc<Member>)> {
        let mut disks = self.pool.writers();
        let membership = self.pool.membership();
        disks.sort_by_key(|(slot, member)| {
            let slot = &membership.slots[*slot];
            (slot.draining, !slot.replica, std::cmp::Reverse(member.space().total_bytes))
        });
        disks.truncate(membership.wanted_replicas());
        disks
    }

    /// Checks every replica, mends what differs, and moves the role to the disks that should have
    /// it. Commits go on while the index is copied. `proceed` may stop it between groups of pages.
    pub(crate) fn mirror(&self, proceed: &dyn Fn() -> Result<()>) -> Result<Mirrored> {
        let _no_checkpoint = self.checkpointing.lock();
        let attempt = self.pool.attempt();
        self.pool.settle()?;
        self.index.pages.confirm_root()?;
        let (old, wanted) = (self.pool.replicas(), self.wanted_replicas());
        let is_in = |disks: &[Arc<Member>], disk: &Member| disks.iter().any(|other| other.id == disk.id);
        let wanted: Vec<_> = wanted.into_iter().map(|(_, member)| member).collect();
        let new: Vec<_> = wanted.iter().filter(|member| !is_in(&old, member)).cloned().collect();
        write_all(&old, restore_files)?;
        write_all(&new, lay_out)?;
        self.index.pages.needs_mirroring.store(false, SeqCst);
        let mut tally = Mirrored::default();
        let copied = self.mirror_index(&old, &new, &mut tally, proceed).and_then(|()| {
            let journal = self.journal.lock();
            self.mirror_journal(&journal, &old, &new, &mut tally)?;
            self.pool.conclude(attempt)?;
            // Under the journal's lock, so that no commit falls between the copy and the change.
            let kept: Vec<_> = wanted.iter().filter(|member| !member.has_failed()).collect();
            if new.is_empty() && old.len() == wanted.len() || kept.len() < wanted.len() {
                return Ok(false);
            }
            self.pool.change(|membership| {
                for slot in &mut membership.slots {
                    // A disk that failed and returned meanwhile is another member, and has no copy.
                    slot.replica = kept.iter().any(|member| member.id == slot.disk && !member.has_failed());
                }
            })?;
            Ok(true)
        });
        if copied.inspect_err(|_| self.index.pages.needs_mirroring.store(true, SeqCst))? {
            self.discard_unmarked_copies()?;
        }
        Ok(tally)
    }

    /// Deletes the metadata from disks that the labels say are no replicas.
    pub(crate) fn discard_former_replicas(&self) -> Result<()> {
        let _no_copy_under_way = self.checkpointing.lock();
        self.discard_unmarked_copies()
    }

    fn discard_unmarked_copies(&self) -> Result<()> {
        self.pool.settle()?;
        let (disks, membership) = (self.pool.writers(), self.pool.membership());
        let former = disks.into_iter().filter(|(slot, _)| !membership.slots[*slot].replica);
        write_all(&former.map(|(_, member)| member).collect::<Vec<_>>(), discard)
    }

    fn mirror_index(
        &self,
        old: &[Arc<Member>],
        new: &[Arc<Member>],
        tally: &mut Mirrored,
        proceed: &dyn Fn() -> Result<()>,
    ) -> Result<()> {
        let root = self.index.pages.root();
        let mut all_found = true;
        for (group, entry) in (0..).zip(&root.groups).filter(|(_, entry)| entry.sum != 0) {
            proceed()?;
            let start = sums_offset(group, false);
            let copies = read_group(old, start, tally);
            let sums = self.index.pages.sums(group, *entry)?;
            let places = [(u64::from(entry.second_place), entry.sum)]
                .into_iter()
                .chain((2..).zip(sums.iter().copied()));
            let mut writes = vec![Vec::new(); old.len() + new.len()];
            for (place, sum) in places.filter(|(_, sum)| *sum != 0) {
                let offset_bytes = start + place * PAGE_BYTES;
                let page = |copy: usize| &copies[copy][place as usize * BLOCK_BYTES..][..BLOCK_BYTES];
                let intact: Vec<bool> = (0..old.len()).map(|copy| page_sum(page(copy)) == sum).collect();
                let Some(source) = intact.iter().position(|intact| *intact) else {
                    all_found = false;
                    continue;
                };
                for (disk, writes) in
                    writes.iter_mut().enumerate().filter(|(disk, _)| intact.get(*disk) != Some(&true))
                {
                    writes.push((offset_bytes, page(source).to_vec()));
                    if let Some(damaged) = old.get(disk) {
                        damaged.note_bad_blocks(1);
                        tally.blocks_repaired += 1;
                    }
                }
            }
            for (disk, writes) in old.iter().chain(new).zip(writes).filter(|(_, writes)| !writes.is_empty()) {
                let write = disk.write_if_room(move |io| {
                    writes.iter().try_for_each(|(at, page)| io.write(INDEX, *at, &[page], Caching::Cached))
                });
                if let Err(full @ Error::Full(_)) = disk.written(write) {
                    return Err(full);
                }
            }
        }
        let disks = [old, new].concat();
        write_all(&disks, pages::sync_index)?;
        if !all_found {
            // A checkpoint that was cut short leaves free pages that match nothing. Only a walk
            // tells those from pages that are lost, or that a passing error has kept from a copy.
            let mut working = disks.iter().filter(|disk| !disk.has_failed());
            working.try_for_each(|disk| self.index.walk(disk))?;
        }
        for (disk, found) in old.iter().zip(pages::read_roots(&self.pool, old, Caching::Direct)) {
            if found.0.as_ref() != Some(&*root) || !found.1 {
                disk.note_bad_blocks(1);
                tally.blocks_repaired += 1;
            }
        }
        self.index.pages.write_root(&disks)
    }

    fn mirror_journal(
        &self,
        journal: &journal::Journal,
        old: &[Arc<Member>],
        new: &[Arc<Member>],
        tally: &mut Mirrored,
    ) -> Result<()> {
        if journal.is_unsure() {
            return Err(Error::Unavailable(
                "the metadata cannot be copied until the last commit succeeds".into(),
            ));
        }
        let disks = [old, new].concat();
        let replay = journal::replay(&self.pool, &disks, self.checkpoint_position()?)?;
        if !replay.ends_like(journal) {
            // Memory still has what the disks have lost, and a checkpoint will store it again.
            self.journal_damaged.store(true, SeqCst);
            return Err(Error::Damaged(
                "a record of the journal is damaged on every disk that holds it".into(),
            ));
        }
        tally.bytes_read += replay.records.len_bytes() * old.len() as u64;
        for (at, disk) in disks.iter().enumerate() {
            let blocks = replay.records.restore(disk)? / PAGE_BYTES;
            if at < old.len() && blocks > 0 {
                disk.note_bad_blocks(blocks);
                tally.blocks_repaired += blocks;
            }
        }
        Ok(())
    }
}

/// One group of pages from each disk, with zeros for what cannot be read.
fn read_group(disks: &[Arc<Member>], start: u64, tally: &mut Mirrored) -> Vec<Buffer> {
    let read = move |io: &Io| {
        let mut group = Buffer::zeroed(GROUP_BYTES);
        let count = io.read(INDEX, start, &mut group, Caching::Direct).unwrap_or_else(|_| {
            let pages = (0..).zip(group.chunks_mut(BLOCK_BYTES));
            pages
                .map(|(page, into)| {
                    io.read(INDEX, start + page * PAGE_BYTES, into, Caching::Direct).unwrap_or(0)
                })
                .sum()
        });
        Ok((group, count))
    };
    let pending: Vec<_> = disks.iter().map(|disk| disk.read(read)).collect();
    let finish = |(disk, pending): (&Arc<Member>, crate::disk::Pending<(Buffer, usize)>)| {
        let (group, count) = pending.wait().unwrap_or_else(|error| {
            disk.note_read_error(&error);
            (Buffer::zeroed(GROUP_BYTES), 0)
        });
        tally.bytes_read += count as u64;
        group
    };
    disks.iter().zip(pending).map(finish).collect()
}
