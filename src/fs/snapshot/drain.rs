//! Taking a layer apart, a batch at a time, for whoever is to get what it has.

use std::ops::Range;

use super::layer::{self, Kept};
use crate::error::{Error, Result};
use crate::fs::extent::{self, Mapped};
use crate::fs::node::{self, Inode, Part, SnapshotId};
use crate::meta::{Key, Read, Suffix, Table, Txn};
use crate::wire::{Raw, Wire};

/// About how many values and extents one batch takes. In tests it is small, so that their layers take several.
pub(super) const BATCH_KEYS: usize = if cfg!(test) { 4 } else { 128 };

/// Gets what leaves a layer, in the same batch. Inodes and keys are the live file's.
pub(super) trait Recipient {
    /// Is called before anything of a file leaves.
    fn prepare(&mut self, _: &Txn, _: Inode) -> Result<()> {
        Ok(())
    }

    fn take_value(&mut self, txn: &mut Txn, inode: Inode, key: Key<Raw>, value: Option<Raw>) -> Result<()>;

    /// Where a range must end for it to fit a batch, and the work that it is.
    fn measure(&mut self, txn: &Txn, inode: Inode, range: &Range<u64>) -> Result<(u64, usize)>;

    fn take_range(
        &mut self,
        txn: &mut Txn,
        inode: Inode,
        range: &Range<u64>,
        extents: &[Mapped],
    ) -> Result<()>;
}

/// How far a layer has been drained. It only saves passing over the keys that were deleted, so a crash may lose it.
#[derive(Clone)]
pub(super) struct Drain {
    pub layer: SnapshotId,
    from: Suffix,
}

struct Found {
    shadow: Inode,
    key: Key<Raw>,
    value: Raw,
}

impl Drain {
    pub fn new(layer: SnapshotId) -> Drain {
        Drain { layer, from: Suffix(Inode(0).within(layer).0.to_be_bytes().into()) }
    }

    /// One batch. Returns where the next begins, or `None` if the layer is empty.
    pub fn advance(mut self, txn: &mut Txn, recipient: &mut impl Recipient) -> Result<Option<Drain>> {
        let (mut next, mut work) = (self.peek(txn)?, 0);
        while let Some(Found { shadow, key, value }) = next.take_if(|_| work < BATCH_KEYS) {
            let malformed =
                || Error::Damaged(format!("what snapshot {} has kept is malformed", self.layer.0));
            recipient.prepare(txn, shadow.live())?;
            txn.delete(key.clone());
            if node::part_of(&key) == Some(Part::Cover) {
                let start = node::number_in_part(&key);
                let end = u64::from_bytes(&value.0).filter(|end| *end > start).ok_or_else(malformed)?;
                work += pass_range(txn, shadow, start..end, recipient)?;
            } else {
                let Kept(value) = Kept::from_bytes(&value.0).ok_or_else(malformed)?;
                recipient.take_value(txn, shadow.live(), key.renumbered(shadow.live().0), value)?;
                work += 1;
            }
            next = self.peek(txn)?;
            if next.as_ref().is_none_or(|next| next.shadow != shadow) {
                txn.delete(layer::layers(shadow).number(self.layer.0));
            }
        }
        Ok(next.map(|_| self))
    }

    /// The next key, but for extents, which go with the range that covers them.
    fn peek(&mut self, view: &impl Read) -> Result<Option<Found>> {
        while let Some((suffix, value)) = view.first(layer::contents(self.layer).starting_from(&self.from))? {
            let (shadow, key) = (Inode(suffix.number(0)), Key::new(Table::Inode).bytes(&suffix.0));
            if node::part_of(&key) != Some(Part::Extent) {
                self.from = suffix;
                return Ok(Some(Found { shadow, key, value }));
            }
            self.from = Suffix(layer::covers(shadow).as_bytes()[1..].into());
        }
        Ok(None)
    }
}

/// Passes on as much of a covered range as fits a batch, and leaves the rest covered. Returns the work that it was.
fn pass_range(
    txn: &mut Txn,
    shadow: Inode,
    whole: Range<u64>,
    recipient: &mut impl Recipient,
) -> Result<usize> {
    let mut found = extent::starting_in(txn, shadow, &whole, BATCH_KEYS)?;
    let most = whole.start..extent::searched_to(&found, BATCH_KEYS, whole.end);
    let (end, work) = recipient.measure(txn, shadow.live(), &most)?;
    let range = whole.start..end;
    found.retain(|mapped| mapped.offset_bytes < range.end);
    let gone = extent::remove(txn, shadow, &range, &found)?;
    if range.end < whole.end {
        txn.put(layer::covers(shadow).number(range.end), &whole.end);
    }
    recipient.take_range(txn, shadow.live(), &range, &gone)?;
    Ok(if range.end < whole.end { BATCH_KEYS } else { 1 + work + gone.len() })
}
