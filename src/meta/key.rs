//! Typed keys. Numbers in a key are big-endian, so that byte order is numeric order.

use std::marker::PhantomData;

use crate::error::{Error, Result};
use crate::wire::Wire;

/// The first byte of every key. Each table's layout is defined by the layer that owns it.
#[derive(Clone, Copy)]
pub(crate) enum Table {
    Checkpoint = 0x01,
    Catalog = 0x02,
    Backup = 0x03,
    Head = 0x10,
    Usage = 0x11,
    Segment = 0x12,
    Live = 0x13,
    Shared = 0x14,
    Tail = 0x15,
    Emptied = 0x16,
    Garbage = 0x17,
    Repair = 0x18,
    Growth = 0x19,
    Step = 0x1a,
    Rank = 0x1b,
    Band = 0x1c,
    Unranked = 0x1d,
    Counts = 0x20,
    Inode = 0x21,
    Reference = 0x22,
    Orphan = 0x23,
    Snapshot = 0x24,
    SnapshotName = 0x25,
    DeletedSnapshot = 0x26,
    Layer = 0x27,
    Saved = 0x28,
    SharedPlain = 0x29,
    Promise = 0x2a,
    Promised = 0x2b,
    Scrub = 0x30,
    Errors = 0x31,
}

/// A key, or the common start of several, whose value is a `V`.
pub(crate) struct Key<V> {
    pub(super) bytes: Vec<u8>,
    value: PhantomData<fn() -> V>,
}

impl<V> Clone for Key<V> {
    fn clone(&self) -> Key<V> {
        Key { bytes: self.bytes.clone(), value: PhantomData }
    }
}

fn renumbered(key: &[u8], number: u64) -> Vec<u8> {
    [&key[..1], &number.to_be_bytes(), &key[9..]].concat()
}

impl<V> Key<V> {
    pub(crate) fn new(table: Table) -> Key<V> {
        let mut bytes = Vec::with_capacity(40);
        bytes.push(table as u8);
        Key { bytes, value: PhantomData }
    }

    pub(super) fn from_bytes(bytes: &[u8]) -> Key<V> {
        Key { bytes: bytes.into(), value: PhantomData }
    }

    pub(crate) fn number(self, number: u64) -> Key<V> {
        self.bytes(&number.to_be_bytes())
    }

    pub(crate) fn bytes(mut self, more: &[u8]) -> Key<V> {
        self.bytes.extend_from_slice(more);
        self
    }

    pub(crate) fn as_bytes(&self) -> &[u8] {
        &self.bytes
    }

    /// The same key with another first number, and for a value of any type.
    pub(crate) fn renumbered<W>(&self, number: u64) -> Key<W> {
        Key { bytes: renumbered(&self.bytes, number), value: PhantomData }
    }

    /// Every key of every table, from these bytes on.
    pub(super) fn all_from(start: &[u8]) -> Span<V> {
        Span { prefix_len: 0, start: start.into(), end: vec![u8::MAX], reverse: false, value: PhantomData }
    }

    /// Every key that starts with this one.
    pub(crate) fn all(self) -> Span<V> {
        let mut end = self.bytes.clone();
        while end.pop_if(|last| *last == u8::MAX).is_some() {}
        *end.last_mut().expect("no table is numbered 0xff") += 1;
        Span { prefix_len: self.bytes.len(), start: self.bytes, end, reverse: false, value: PhantomData }
    }
}

/// A range of keys with a common prefix, and the direction to walk it in.
pub(crate) struct Span<V> {
    pub(super) start: Vec<u8>,
    pub(super) end: Vec<u8>,
    pub(super) prefix_len: usize,
    pub(super) reverse: bool,
    value: PhantomData<fn() -> V>,
}

impl<V> Clone for Span<V> {
    fn clone(&self) -> Span<V> {
        Span { start: self.start.clone(), end: self.end.clone(), ..*self }
    }
}

impl<V> Span<V> {
    pub(crate) fn prefix(&self) -> &[u8] {
        &self.start[..self.prefix_len]
    }

    /// As for a key. The prefix must go on after that number, and not with 0xff.
    pub(crate) fn renumbered<W>(&self, number: u64) -> Span<W> {
        let (start, end) = (renumbered(&self.start, number), renumbered(&self.end, number));
        Span { start, end, prefix_len: self.prefix_len, reverse: self.reverse, value: PhantomData }
    }

    /// Keeps what a walk meets up to and including one of its keys, and returns the rest.
    pub(crate) fn split_after(&mut self, last: &Suffix) -> Span<V> {
        let mut edge = [&self.start[..self.prefix_len], &last.0].concat();
        if self.reverse {
            return Span { start: std::mem::replace(&mut self.start, edge.clone()), end: edge, ..*self };
        }
        edge.push(0);
        Span { end: std::mem::replace(&mut self.end, edge.clone()), start: edge, ..*self }
    }

    /// Only keys whose number after the prefix is at least this.
    pub(crate) fn starting_at(self, number: u64) -> Span<V> {
        self.starting_with(&[number])
    }

    pub(crate) fn starting_with(mut self, numbers: &[u64]) -> Span<V> {
        self.start.truncate(self.prefix_len);
        self.start.extend(numbers.iter().flat_map(|number| number.to_be_bytes()));
        self
    }

    pub(crate) fn starting_from(mut self, first: &Suffix) -> Span<V> {
        self.start.splice(self.prefix_len.., first.0.iter().copied());
        self
    }

    /// Only keys whose number after the prefix is less than this.
    pub(crate) fn below(mut self, number: u64) -> Span<V> {
        self.end = [&self.start[..self.prefix_len], &number.to_be_bytes()].concat();
        self
    }

    pub(crate) fn reversed(self) -> Span<V> {
        Span { reverse: true, ..self }
    }
}

/// What follows the prefix in a key that a scan found.
#[derive(Clone, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) struct Suffix(pub Vec<u8>);

impl Suffix {
    pub(crate) fn number(&self, position: usize) -> u64 {
        let bytes = self.0.get(position * 8..).and_then(|rest| rest.first_chunk());
        bytes.map_or(0, |bytes| u64::from_be_bytes(*bytes))
    }
}

pub(super) fn decode<V: Wire>(key: &[u8], value: &[u8]) -> Result<V> {
    V::from_bytes(value)
        .ok_or_else(|| Error::Damaged(format!("the metadata under key {key:02x?} is malformed")))
}
