//! The contents of regular files: writing, holes, and sharing extents.

use std::ops::Range;
use std::sync::atomic::Ordering::SeqCst;

use super::encoding::encode;
use super::extent::{self, Mapped, overlapping};
use super::keys::Edit;
use super::node::{self, Inode, Node, Time, orphans};
use super::{Fs, promise, refuse, tally};
use crate::error::Result;
use crate::meta::Read;
use crate::store::{Filling, Purpose};

const MAX_FILE_BYTES: u64 = i64::MAX as u64;
/// The most extents that one batch removes or shares, so that none grows without bound.
pub(super) const EXTENTS_PER_BATCH: usize = 1024;
/// What one reply to the kernel can report.
const MAX_CLONE_BYTES: u64 = 1 << 31;
/// A write to promised space may have so much more, as when a log's last page is written again with what follows it.
const REWRITTEN_BYTES: u64 = 64 << 10;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Seek {
    Data,
    Hole,
}

#[derive(Clone, Copy, PartialEq)]
enum Origin {
    Call { drop_privileges: bool },
    Mapping,
}

pub(super) fn span(offset_bytes: u64, len_bytes: u64) -> Result<Range<u64>> {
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

pub(super) fn end_of_batch(found: &[Mapped], range: &Range<u64>) -> u64 {
    extent::searched_to(found, EXTENTS_PER_BATCH, range.end)
}

/// Clears as much of a range as one batch may, for new extents. Returns where that ends.
fn make_way(txn: &mut Edit, inode: Inode, node: &mut Node, range: &Range<u64>) -> Result<u64> {
    let is_beyond = range.start >= node.size_bytes;
    let found = if is_beyond { Vec::new() } else { overlapping(txn, inode, range, EXTENTS_PER_BATCH)? };
    let end = end_of_batch(&found, range);
    node.stored_bytes -= txn.clear(inode, &(range.start..end), &found)?;
    // With more promised ranges than a batch takes, the rest keep their space until the file is cut or deleted.
    promise::end(txn, inode, &(range.start..end))?;
    Ok(end)
}

pub(super) fn finish(mut txn: Edit, inode: Inode, mut node: Node, at_least_bytes: u64) -> Result<()> {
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

    fn promised_bytes_in(&self, inode: Inode, range: &Range<u64>) -> Result<u64> {
        match self.accounts.promised_bytes() {
            0 => Ok(0),
            _ => self.keys.read(|view| promise::covered_bytes(view, inode, range)),
        }
    }

    fn purpose_of_write(&self, inode: Inode, range: &Range<u64>) -> Result<Purpose> {
        let covered_bytes = self.promised_bytes_in(inode, range)?;
        let is_promised = covered_bytes > 0 && range.end - range.start <= covered_bytes + REWRITTEN_BYTES;
        Ok(if is_promised { Purpose::Redeem } else { Purpose::Grow })
    }

    /// The write is in effect on return. Drop the result before any other call.
    pub(crate) fn write<'a>(
        &self,
        inode: Inode,
        offset_bytes: u64,
        data: &'a [u8],
        drop_privileges: bool,
    ) -> Result<Filling<'a>> {
        self.write_from(Origin::Call { drop_privileges }, inode, offset_bytes, data)
    }

    /// The same for what was stored through a mapping. That is older than any flag, so none refuses it.
    pub(crate) fn write_back<'a>(
        &self,
        inode: Inode,
        offset_bytes: u64,
        data: &'a [u8],
    ) -> Result<Filling<'a>> {
        self.write_from(Origin::Mapping, inode, offset_bytes, data)
    }

    fn write_from<'a>(
        &self,
        origin: Origin,
        inode: Inode,
        offset_bytes: u64,
        data: &'a [u8],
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
                self.purpose_of_write(inode, &range)?,
                data.len() - in_data(range.start),
                |mut txn, mut node| {
                    if origin != Origin::Mapping {
                        node.check_writable_at(range.start)?;
                    }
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
                    if origin == (Origin::Call { drop_privileges: true }) {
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

    /// Sets the size, and removes one batch of the extents and promises beyond it, unless it grows. The caller stores the inode.
    pub(super) fn resize(
        &self,
        txn: &mut Edit,
        inode: Inode,
        node: &mut Node,
        size_bytes: u64,
    ) -> Result<()> {
        span(size_bytes, 0)?;
        let beyond = size_bytes..u64::MAX;
        let is_cut = size_bytes <= node.size_bytes || node.trimming;
        if size_bytes < node.size_bytes || node.trimming {
            let found = overlapping(txn, inode, &beyond, EXTENTS_PER_BATCH)?;
            node.stored_bytes -= txn.punch(inode, &beyond, &found)?;
            node.trimming = found.len() == EXTENTS_PER_BATCH;
        }
        node.trimming |= is_cut && promise::end(txn, inode, &beyond)? < beyond.end;
        if node.trimming {
            txn.put(orphans().number(inode.0), &())?;
            self.may_have_orphans.store(true, SeqCst);
        }
        node.size_bytes = size_bytes;
        Ok(())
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
        let is_promised = self.promised_bytes_in(to, &(to_bytes..to_bytes.saturating_add(1)))? > 0;
        let (mut extents, purpose) = (0, if is_promised { Purpose::Redeem } else { Purpose::Grow });
        let cloned_bytes = self.change_file(to, purpose, 0, |mut txn, mut node| {
            node.check_unflagged()?;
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
