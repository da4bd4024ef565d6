//! The contents of regular files: writing, holes, and sharing extents.

use std::ops::Range;
use std::sync::atomic::Ordering::SeqCst;
use std::time::Duration;

use super::encoding::encode;
use super::extent::{self, Mapped, overlapping};
use super::keys::Edit;
use super::node::{self, Inode, Node, Time, orphans};
use super::{Fs, refuse, tally};
use crate::error::Result;
use crate::meta::Read;
use crate::store::{Filling, Purpose};

const MAX_FILE_BYTES: u64 = i64::MAX as u64;
/// The most extents that one batch removes or shares, so that none grows without bound.
pub(super) const EXTENTS_PER_BATCH: usize = 1024;
/// What one reply to the kernel can report.
const MAX_CLONE_BYTES: u64 = 1 << 31;
const LOOKS_FOR_FREED_SPACE: u32 = 50;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Allocate {
    /// Checks that there is room now. A log cannot set any aside for later.
    Reserve {
        keep_size: bool,
    },
    Zero {
        keep_size: bool,
    },
    Punch,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Seek {
    Data,
    Hole,
}

fn span(offset_bytes: u64, len_bytes: u64) -> Result<Range<u64>> {
    let end = offset_bytes.checked_add(len_bytes).filter(|end| *end <= MAX_FILE_BYTES);
    end.map_or_else(|| refuse(libc::EFBIG), |end| Ok(offset_bytes..end))
}

pub(super) fn load_file(view: &impl Read, inode: Inode) -> Result<Node> {
    match Node::load(view, inode)? {
        node if node.kind() == libc::S_IFREG => Ok(node),
        node => refuse(if node.is_dir() { libc::EISDIR } else { libc::EINVAL }),
    }
}

/// Where a range must end so that it touches no more extents than one batch may.
fn batch_end(view: &impl Read, inode: Inode, range: &Range<u64>) -> Result<u64> {
    Ok(end_of_batch(&overlapping(view, inode, range, EXTENTS_PER_BATCH)?, range))
}

fn end_of_batch(found: &[Mapped], range: &Range<u64>) -> u64 {
    extent::searched_to(found, EXTENTS_PER_BATCH, range.end)
}

/// Clears as much of a range as one batch may, for new extents. Returns where that ends.
fn make_way(txn: &mut Edit, inode: Inode, node: &mut Node, range: &Range<u64>) -> Result<u64> {
    let is_beyond = range.start >= node.size_bytes;
    let found = if is_beyond { Vec::new() } else { overlapping(txn, inode, range, EXTENTS_PER_BATCH)? };
    let end = end_of_batch(&found, range);
    node.stored_bytes -= txn.clear(inode, &(range.start..end), &found)?;
    Ok(end)
}

fn finish(mut txn: Edit, inode: Inode, mut node: Node, at_least_bytes: u64) -> Result<()> {
    node.size_bytes = node.size_bytes.max(at_least_bytes);
    node.touch(Time::now());
    txn.put(node::node(inode), &node)?;
    txn.apply();
    Ok(())
}

impl Fs {
    /// Runs an operation on a regular file that has no extents beyond its size. See [`Fs::change`].
    pub(super) fn change_file<T>(
        &self,
        inode: Inode,
        purpose: Purpose,
        data_bytes: usize,
        mut operation: impl FnMut(Edit, Node) -> Result<T>,
    ) -> Result<T> {
        self.attempt(purpose, |purpose, on_miss| {
            loop {
                let txn = self.begin(purpose, data_bytes, on_miss)?;
                let node = load_file(&txn, inode)?;
                if !node.trimming {
                    return operation(txn, node);
                }
                drop(txn);
                self.reap(inode)?;
            }
        })
    }

    /// The write is in effect on return. Drop the result before any other call.
    pub(crate) fn write<'a>(
        &self,
        inode: Inode,
        offset_bytes: u64,
        data: &'a [u8],
        drop_privileges: bool,
    ) -> Result<Filling<'a>> {
        let mut range = span(offset_bytes, data.len() as u64)?;
        let _busy = self.activity.begin(data.len());
        let recipe = self.codec.recipe().inspect(|_| self.help_to_pack());
        let compressed =
            recipe.map(|recipe| self.codec.compress(recipe, inode.0, offset_bytes, data)).unwrap_or_default();
        let in_data = |at: u64| (at - offset_bytes) as usize;
        while !range.is_empty() {
            let filling = self.change_file(
                inode,
                Purpose::Grow,
                data.len() - in_data(range.start),
                |mut txn, mut node| {
                    let end = make_way(&mut txn, inode, &mut node, &range)?;
                    // From the append on, a miss would hold everyone up.
                    txn.prepare_put(&node::node(inode))?;
                    let mut before = extent::last_before(&txn, inode, range.start)?;
                    let (written, size_bytes) = (range.start..end, node.size_bytes);
                    let (extents, filling) = encode(
                        &self.log,
                        txn.unguarded(),
                        inode.0,
                        (data, &compressed),
                        in_data(range.start)..in_data(end),
                    )?;
                    for extent in extents {
                        tally::count_new(txn.unguarded(), &extent)?;
                        let new = Mapped { offset_bytes: range.start, extent };
                        before = Some(extent::insert_after(txn.unguarded(), inode, before, new));
                        range.start += extent.len_bytes();
                        node.stored_bytes += extent.len_bytes();
                    }
                    if drop_privileges {
                        node.drop_privileges();
                    }
                    finish(txn, inode, node, end)?;
                    if let Some(recipe) = recipe.filter(|_| !compressed.resists) {
                        self.loose.note(recipe, inode, &written, size_bytes);
                    }
                    Ok(filling)
                },
            )?;
            if range.is_empty() {
                return Ok(filling);
            }
        }
        Ok(Filling::default())
    }

    /// Sets the size, and removes one batch of the extents beyond it. The caller stores the inode.
    pub(super) fn resize(
        &self,
        txn: &mut Edit,
        inode: Inode,
        node: &mut Node,
        size_bytes: u64,
    ) -> Result<()> {
        span(size_bytes, 0)?;
        if size_bytes < node.size_bytes || node.trimming {
            let beyond = size_bytes..u64::MAX;
            let found = overlapping(txn, inode, &beyond, EXTENTS_PER_BATCH)?;
            node.stored_bytes -= txn.punch(inode, &beyond, &found)?;
            node.trimming = found.len() == EXTENTS_PER_BATCH;
        }
        if node.trimming {
            txn.put(orphans().number(inode.0), &())?;
            self.may_have_orphans.store(true, SeqCst);
        }
        node.size_bytes = size_bytes;
        Ok(())
    }

    pub(crate) fn fallocate(
        &self,
        inode: Inode,
        offset_bytes: u64,
        len_bytes: u64,
        how: Allocate,
    ) -> Result<()> {
        let range = span(offset_bytes, len_bytes)?;
        if matches!(how, Allocate::Reserve { .. }) {
            self.check_room_for(inode, range.clone())?;
        }
        let grows =
            matches!(how, Allocate::Reserve { keep_size: false } | Allocate::Zero { keep_size: false });
        let mut hole =
            if matches!(how, Allocate::Reserve { .. }) { range.end..range.end } else { range.clone() };
        loop {
            hole.start = self.change_file(inode, Purpose::Shrink, 0, |mut txn, mut node| {
                let found = overlapping(&txn, inode, &hole, EXTENTS_PER_BATCH)?;
                let end = end_of_batch(&found, &hole);
                node.stored_bytes -= txn.punch(inode, &hole, &found)?;
                finish(txn, inode, node, if grows && end == hole.end { range.end } else { 0 })?;
                Ok(end)
            })?;
            if hole.is_empty() {
                return Ok(());
            }
            self.admission.give_way()?;
        }
    }

    /// Fails unless the pool has room to fill the holes in a range.
    fn check_room_for(&self, inode: Inode, mut range: Range<u64>) -> Result<()> {
        let mut wanted_bytes = range.end - range.start;
        if wanted_bytes <= self.space().free_bytes {
            return Ok(());
        }
        self.committer.check_writable()?;
        while !range.is_empty() {
            let found = self.keys.read(|view| view.extents(inode, &range, EXTENTS_PER_BATCH))?;
            let stored = found.iter().filter_map(|mapped| mapped.clip(&range));
            wanted_bytes -= stored.map(|mapped| mapped.extent.len_bytes()).sum::<u64>();
            range.start = found.last().map_or(range.end, Mapped::end_bytes);
        }
        // What was deleted a moment ago does not count as free yet, and the kernel lets go of it a little later still.
        for _ in 0..LOOKS_FOR_FREED_SPACE {
            let has_orphans = self.keys.view().first(orphans().all())?.is_some();
            self.reap_orphans()?;
            if wanted_bytes <= self.space().free_bytes {
                return Ok(());
            } else if !has_orphans {
                break;
            }
            std::thread::sleep(Duration::from_millis(10));
        }
        refuse(libc::ENOSPC)
    }

    pub(crate) fn seek(&self, inode: Inode, offset_bytes: u64, what: Seek) -> Result<u64> {
        let mut at = offset_bytes;
        loop {
            let (size_bytes, found) = self.keys.read(|view| match load_file(view, inode)?.size_bytes {
                size_bytes if offset_bytes >= size_bytes => refuse(libc::ENXIO),
                size_bytes => {
                    let limit = if what == Seek::Data { 1 } else { 64 };
                    Ok((size_bytes, view.extents(inode, &(at..size_bytes), limit)?))
                }
            })?;
            if what == Seek::Data {
                return found
                    .first()
                    .map_or_else(|| refuse(libc::ENXIO), |first| Ok(first.offset_bytes.max(at)));
            }
            let before = at;
            for mapped in &found {
                at = if mapped.offset_bytes <= at { mapped.end_bytes() } else { break };
            }
            if at == before || at >= size_bytes {
                return Ok(at.min(size_bytes));
            }
        }
    }

    /// Makes a range of one file share the bytes of another. Returns how much, which may be less.
    pub(crate) fn clone_range(
        &self,
        from: Inode,
        from_bytes: u64,
        to: Inode,
        to_bytes: u64,
        len_bytes: u64,
    ) -> Result<u64> {
        let mut extents = 0;
        let cloned_bytes = self.change_file(to, Purpose::Grow, 0, |mut txn, mut node| {
            let len_bytes = len_bytes
                .min(load_file(&txn.version(from)?, from)?.size_bytes.saturating_sub(from_bytes))
                .min(MAX_CLONE_BYTES);
            if len_bytes == 0 {
                return Ok(0);
            }
            if from == to && from_bytes.abs_diff(to_bytes) < len_bytes {
                return refuse(libc::EINVAL);
            }
            let end = batch_end(&txn, to, &span(to_bytes, len_bytes)?)?;
            let len_bytes = txn.clear_end(to, &(to_bytes..end), EXTENTS_PER_BATCH)? - to_bytes;
            let wanted = from_bytes..from_bytes + len_bytes;
            let found = txn.version(from)?.extents(from, &wanted, EXTENTS_PER_BATCH)?;
            let source = from_bytes..end_of_batch(&found, &wanted);
            let target = to_bytes..to_bytes + (source.end - source.start);
            let found: Vec<Mapped> = found.iter().filter_map(|mapped| mapped.clip(&source)).collect();
            extents = found.len();
            tally::share(txn.unguarded(), found.iter().map(|mapped| mapped.extent))?;
            make_way(&mut txn, to, &mut node, &target)?;
            for Mapped { offset_bytes, extent } in found {
                extent::insert(
                    txn.unguarded(),
                    to,
                    Mapped { offset_bytes: offset_bytes - from_bytes + to_bytes, extent },
                )?;
                node.stored_bytes += extent.len_bytes();
            }
            finish(txn, to, node, target.end)?;
            Ok(target.end - target.start)
        })?;
        // The clone has been made. Whatever goes wrong here, the next change meets too.
        if extents > EXTENTS_PER_BATCH / 2 {
            let _ = self.admission.give_way();
        }
        Ok(cloned_bytes)
    }
}
