//! Changes that are not in the index yet, in layers by how durable they are.

use std::collections::{BTreeMap, VecDeque};
use std::ops::Bound;
use std::sync::Arc;
use std::time::Instant;

use super::key::Key;
use super::record::Position;
use crate::wire::Wire;

/// What a map entry and its two allocations cost beyond their contents.
const ENTRY_OVERHEAD_BYTES: usize = 96;

/// `None` deletes the key.
pub(super) type Change = Option<Box<[u8]>>;
pub(super) type Changes<'a> = Box<dyn Iterator<Item = (&'a [u8], Option<&'a [u8]>)> + 'a>;

/// The latest change to each of some keys.
#[derive(Default)]
pub(crate) struct Layer {
    pub(super) changes: BTreeMap<Box<[u8]>, Change>,
    contents_bytes: usize,
}

impl Layer {
    pub(crate) fn put<V: Wire>(&mut self, key: Key<V>, value: &V) {
        self.set(key.bytes.into(), Some(value.to_bytes().into()));
    }

    pub(crate) fn delete<V>(&mut self, key: Key<V>) {
        self.set(key.bytes.into(), None);
    }

    pub(super) fn set(&mut self, key: Box<[u8]>, change: Change) {
        let len = |change: &Change| change.as_ref().map_or(0, |value| value.len());
        let key_len = key.len();
        self.contents_bytes += key_len + len(&change);
        if let Some(old) = self.changes.insert(key, change) {
            self.contents_bytes -= key_len + len(&old);
        }
    }

    pub(super) fn absorb(&mut self, newer: Layer) {
        if self.changes.is_empty() {
            *self = newer;
        } else {
            newer.changes.into_iter().for_each(|(key, change)| self.set(key, change));
        }
    }

    pub(super) fn size(&self) -> Size {
        Size { keys: self.changes.len() as u64, contents_bytes: self.contents_bytes as u64 }
    }

    pub(super) fn range<'a>(&'a self, start: &[u8], end: &[u8], reverse: bool) -> Changes<'a> {
        let range = self.changes.range::<[u8], _>((Bound::Included(start), Bound::Excluded(end)));
        let range = range.map(|(key, change)| (&**key, change.as_deref()));
        if reverse { Box::new(range.rev()) } else { Box::new(range) }
    }

    /// Appends each change as a `u16` key length, the key, a `u32` that is zero for a deletion and
    /// otherwise one more than the value's length, and the value.
    pub(super) fn encode(&self, out: &mut Vec<u8>) {
        for (key, change) in &self.changes {
            (key.len() as u16).put(out);
            out.extend_from_slice(key);
            change.as_ref().map_or(0, |value| value.len() as u32 + 1).put(out);
            out.extend_from_slice(change.as_deref().unwrap_or_default());
        }
    }

    pub(super) fn decode(mut input: &[u8]) -> Option<Layer> {
        let mut layer = Layer::default();
        while !input.is_empty() {
            let key_len = u16::take(&mut input)?;
            let key = input.split_off(..usize::from(key_len))?;
            let change = match u32::take(&mut input)?.checked_sub(1) {
                Some(len) => Some(input.split_off(..len as usize)?.into()),
                None => None,
            };
            layer.set(key.into(), change);
        }
        Some(layer)
    }
}

#[derive(Clone, Copy, Default)]
pub(crate) struct Size {
    pub keys: u64,
    pub contents_bytes: u64,
}

impl Size {
    pub(crate) fn memory_bytes(self) -> u64 {
        self.contents_bytes + self.keys * ENTRY_OVERHEAD_BYTES as u64
    }
}

impl std::ops::Add for Size {
    type Output = Size;

    fn add(self, other: Size) -> Size {
        Size { keys: self.keys + other.keys, contents_bytes: self.contents_bytes + other.contents_bytes }
    }
}

/// Consecutive batches that will be committed together.
pub(super) struct Group {
    pub layer: Layer,
    pub stage: u64,
    pub last_batch: u64,
    pub began: Instant,
}

#[derive(Default)]
pub(super) struct Overlay {
    /// In effect, but in no journal. Oldest first.
    pub pending: VecDeque<Group>,
    /// In the journal since the last switch of files.
    pub committed: Layer,
    /// In the journal before that switch, and on its way into the index.
    pub frozen: Option<(Arc<Layer>, Position)>,
}

impl Overlay {
    /// Newest first.
    pub(super) fn layers(&self, with_pending: bool) -> impl Iterator<Item = &Layer> {
        let pending = self.pending.iter().rev().filter(move |_| with_pending).map(|group| &group.layer);
        pending.chain([&self.committed]).chain(self.frozen.iter().map(|(layer, _)| &**layer))
    }
}
