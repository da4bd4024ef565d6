//! Reading the metadata through the overlay, and changing it in atomic batches.

use std::sync::atomic::Ordering::SeqCst;
use std::time::Instant;

use parking_lot::{RwLockReadGuard, RwLockUpgradableReadGuard};

use super::Meta;
use super::index::Index;
use super::key::{Key, Span, Suffix, decode};
use super::overlay::{Group, Layer, Overlay};
use crate::error::Result;
use crate::wire::Wire;

/// One consistent state of the metadata.
pub(crate) trait Read {
    fn get<V: Wire>(&self, key: &Key<V>) -> Result<Option<V>>;

    /// The first `limit` entries of a span.
    fn scan<V: Wire>(&self, span: Span<V>, limit: usize) -> Result<Vec<(Suffix, V)>>;

    fn first<V: Wire>(&self, span: Span<V>) -> Result<Option<(Suffix, V)>> {
        Ok(self.scan(span, 1)?.pop())
    }
}

trait Layered {
    /// The layers over the index, newest first.
    fn sources(&self) -> (impl Iterator<Item = &Layer>, &Index);
}

impl<T: Layered> Read for T {
    fn get<V: Wire>(&self, key: &Key<V>) -> Result<Option<V>> {
        let (mut layers, index) = self.sources();
        let parse = |value: Option<&[u8]>| value.map(|value| decode(&key.bytes, value)).transpose();
        match layers.find_map(|layer| layer.changes.get(&*key.bytes)) {
            Some(change) => parse(change.as_deref()),
            None => index.get(&key.bytes, parse),
        }
    }

    fn scan<V: Wire>(&self, span: Span<V>, limit: usize) -> Result<Vec<(Suffix, V)>> {
        if span.start >= span.end {
            return Ok(Vec::new());
        }
        let precedes = |a: &[u8], b: &[u8]| if span.reverse { a > b } else { a < b };
        self.sources().1.range(&span.start, &span.end, span.reverse, |stored| {
            let layers = self.sources().0.filter(|layer| !layer.changes.is_empty());
            let mut layers: Vec<_> =
                layers.map(|layer| layer.range(&span.start, &span.end, span.reverse).peekable()).collect();
            let mut found = Vec::new();
            let mut keep = |key: &[u8], value: &[u8]| -> Result<bool> {
                found.push((Suffix(key[span.prefix_len..].to_vec()), decode(key, value)?));
                Ok(found.len() < limit)
            };
            let mut more = limit > 0;
            while more {
                let heads = layers.iter_mut().filter_map(|layer| layer.peek().copied());
                let changed =
                    heads.reduce(|newer, older| if precedes(older.0, newer.0) { older } else { newer });
                match (changed, stored.peek()) {
                    (None, None) => break,
                    (_, Some((key, value))) if changed.is_none_or(|(changed, _)| precedes(key, changed)) => {
                        more = keep(key, value)?;
                        if more {
                            stored.advance()?;
                        }
                    }
                    (changed, hidden) => {
                        let (key, change) = changed.expect("the arm above takes every case without a change");
                        if hidden.is_some_and(|(hidden, _)| hidden == key) {
                            stored.advance()?;
                        }
                        for layer in &mut layers {
                            layer.next_if(|(other, _)| *other == key);
                        }
                        more = change.map_or(Ok(true), |value| keep(key, value))?;
                    }
                }
            }
            Ok(found)
        })
    }
}

/// Holds off changes while it lives: keep it briefly, and never take a second one inside it.
pub(crate) struct View<'a> {
    pub(super) overlay: RwLockReadGuard<'a, Overlay>,
    pub(super) index: &'a Index,
    pub(super) with_pending: bool,
}

impl Layered for View<'_> {
    fn sources(&self) -> (impl Iterator<Item = &Layer>, &Index) {
        (self.overlay.layers(self.with_pending), self.index)
    }
}

/// A batch in the making. Only one exists at a time, and dropping it changes nothing.
pub(crate) struct Txn<'a> {
    pub(super) overlay: RwLockUpgradableReadGuard<'a, Overlay>,
    pub(super) meta: &'a Meta,
    pub(super) batch: Layer,
}

impl Layered for Txn<'_> {
    fn sources(&self) -> (impl Iterator<Item = &Layer>, &Index) {
        (std::iter::once(&self.batch).chain(self.overlay.layers(true)), &self.meta.index)
    }
}

impl Txn<'_> {
    pub(crate) fn put<V: Wire>(&mut self, key: Key<V>, value: &V) {
        self.batch.put(key, value);
    }

    pub(crate) fn delete<V>(&mut self, key: Key<V>) {
        self.batch.delete(key);
    }

    /// Ends a stage, and returns its number. Every earlier batch is in it or in one before it; this
    /// batch is not. A commit always takes whole stages.
    pub(crate) fn end_stage(&self) -> u64 {
        self.meta.stage.fetch_add(1, SeqCst)
    }

    /// Puts the batch into effect. It is durable after a later commit.
    pub(crate) fn apply(self) {
        if self.batch.changes.is_empty() {
            return;
        }
        let mut overlay = RwLockUpgradableReadGuard::upgrade(self.overlay);
        let stage = self.meta.stage.load(SeqCst);
        let last_batch = self.meta.applied.fetch_add(1, SeqCst) + 1;
        match overlay.pending.back_mut().filter(|group| group.stage == stage) {
            Some(group) => {
                group.layer.absorb(self.batch);
                group.last_batch = last_batch;
            }
            None => overlay.pending.push_back(Group {
                layer: self.batch,
                stage,
                last_batch,
                began: Instant::now(),
            }),
        }
    }
}
