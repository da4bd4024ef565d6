//! Reading the metadata through the overlay, and changing it in atomic batches.

use std::sync::atomic::Ordering::SeqCst;
use std::time::Instant;

use super::Meta;
use super::hold::{Hold, OnMiss};
use super::index::Index;
use super::key::{Key, Span, Suffix, decode};
use super::overlay::{Group, Layer, Overlay};
use crate::error::Result;
use crate::wire::Wire;

/// The most that a scan takes from the index at a time.
const CHUNK_ENTRIES: usize = 1024;

#[cfg(test)]
thread_local! {
    /// How many keys this thread has been given by scans.
    pub(crate) static SCANNED_KEYS: std::cell::Cell<usize> = const { std::cell::Cell::new(0) };
}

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
    fn parts(&self) -> (&Hold<'_>, &Index);

    /// Those over the index, newest first.
    fn layers<'a>(&'a self, overlay: &'a Overlay) -> impl Iterator<Item = &'a Layer>;
}

impl<T: Layered> Read for T {
    fn get<V: Wire>(&self, key: &Key<V>) -> Result<Option<V>> {
        let (hold, index) = self.parts();
        let parse = |value: Option<&[u8]>| value.map(|value| decode(&key.bytes, value)).transpose();
        hold.read(|| {
            let changed = hold.in_memory(|overlay| {
                let change = self.layers(overlay).find_map(|layer| layer.changes.get(&*key.bytes));
                change.map(|change| parse(change.as_deref())).transpose()
            })?;
            changed.map_or_else(|| hold.in_index(|| index.get(&key.bytes, parse)), Ok)
        })
    }

    fn scan<V: Wire>(&self, span: Span<V>, limit: usize) -> Result<Vec<(Suffix, V)>> {
        let (hold, index) = self.parts();
        hold.read(|| {
            let (mut rest, mut found, mut count) = (span.clone(), Vec::new(), limit.min(CHUNK_ENTRIES));
            while rest.start < rest.end && found.len() < limit {
                let stored = hold.in_index(|| index.entries(&rest, count))?;
                // The index may go on after this chunk, so the changes beyond it wait for the next.
                let later = stored.get(count - 1).map(|(last, _)| rest.split_after(last));
                hold.in_memory(|overlay| merge(self.layers(overlay), &rest, stored, &mut found, limit))?;
                let Some(later) = later else { break };
                (rest, count) = (later, (2 * count).min(CHUNK_ENTRIES));
            }
            #[cfg(test)]
            SCANNED_KEYS.set(SCANNED_KEYS.get() + found.len());
            Ok(found)
        })
    }
}

/// Adds what the index has `stored` of a span to `found`, as the layers change it.
fn merge<'a, V: Wire>(
    layers: impl Iterator<Item = &'a Layer>,
    span: &Span<V>,
    stored: Vec<(Suffix, Result<V>)>,
    found: &mut Vec<(Suffix, V)>,
    limit: usize,
) -> Result<()> {
    let precedes = |a: &[u8], b: &[u8]| if span.reverse { a > b } else { a < b };
    let layers = layers.filter(|layer| !layer.changes.is_empty());
    let mut layers: Vec<_> =
        layers.map(|layer| layer.range(&span.start, &span.end, span.reverse).peekable()).collect();
    let mut stored = stored.into_iter().peekable();
    while found.len() < limit {
        let heads = layers.iter_mut().filter_map(|layer| layer.peek().copied());
        let changed = heads.reduce(|newer, older| if precedes(older.0, newer.0) { older } else { newer });
        let is_next = |(suffix, _): &(Suffix, _)| {
            changed.is_none_or(|(key, _)| precedes(&suffix.0, &key[span.prefix_len..]))
        };
        if let Some((suffix, value)) = stored.next_if(is_next) {
            found.push((suffix, value?));
            continue;
        }
        let Some((key, change)) = changed else { break };
        stored.next_if(|(hidden, _)| hidden.0 == key[span.prefix_len..]);
        layers.iter_mut().for_each(|layer| _ = layer.next_if(|(other, _)| *other == key));
        if let Some(value) = change {
            found.push((Suffix(key[span.prefix_len..].to_vec()), decode(key, value)?));
        }
    }
    Ok(())
}

/// Holds off changes while it lives: keep it briefly, and never take a second one inside it.
pub(crate) struct View<'a> {
    pub(super) hold: Hold<'a>,
    pub(super) index: &'a Index,
    pub(super) with_pending: bool,
}

impl Layered for View<'_> {
    fn parts(&self) -> (&Hold<'_>, &Index) {
        (&self.hold, self.index)
    }

    fn layers<'a>(&'a self, overlay: &'a Overlay) -> impl Iterator<Item = &'a Layer> {
        overlay.layers(self.with_pending)
    }
}

/// A batch in the making. Only one exists at a time, and dropping it changes nothing.
pub(crate) struct Txn<'a> {
    pub(super) hold: Hold<'a>,
    pub(super) meta: &'a Meta,
    pub(super) batch: Layer,
}

impl Layered for Txn<'_> {
    fn parts(&self) -> (&Hold<'_>, &Index) {
        (&self.hold, &self.meta.index)
    }

    fn layers<'a>(&'a self, overlay: &'a Overlay) -> impl Iterator<Item = &'a Layer> {
        std::iter::once(&self.batch).chain(overlay.layers(true))
    }
}

impl Txn<'_> {
    pub(crate) fn put<V: Wire>(&mut self, key: Key<V>, value: &V) {
        self.batch.put(key, value);
    }

    pub(crate) fn delete<V>(&mut self, key: Key<V>) {
        self.batch.delete(key);
    }

    /// Keeps the lock from here on, for a batch that is about to do what it cannot do twice.
    pub(crate) fn see_through(&self) {
        self.hold.on_miss.set(OnMiss::Wait);
    }

    /// Ends a stage, and returns its number. Every earlier batch is in it or in one before it; this
    /// batch is not. A commit always takes whole stages.
    pub(crate) fn end_stage(&self) -> u64 {
        self.meta.stage.fetch_add(1, SeqCst)
    }

    /// Puts the batch into effect. It is durable after a later commit.
    pub(crate) fn apply(self) {
        let Txn { hold, meta, batch } = self;
        if batch.changes.is_empty() {
            return;
        }
        hold.change(|overlay| {
            let (stage, last_batch) = (meta.stage.load(SeqCst), meta.applied.fetch_add(1, SeqCst) + 1);
            match overlay.pending.back_mut().filter(|group| group.stage == stage) {
                Some(group) => {
                    group.layer.absorb(batch);
                    group.last_batch = last_batch;
                }
                None => overlay.pending.push_back(Group {
                    layer: batch,
                    stage,
                    last_batch,
                    began: Instant::now(),
                }),
            }
        });
    }
}
