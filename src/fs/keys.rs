//! The one place where this layer reads or changes a key of the metadata.
//!
//! Whatever must see every change to a file, or show files as they are not now, belongs here.

use std::sync::Arc;

use crate::error::Result;
use crate::meta::{Key, Meta, OnMiss, Read, Span, Suffix, Txn, View, restarting};
use crate::store::{Admission, Purpose};
use crate::wire::Wire;

pub(super) struct Keys {
    meta: Arc<Meta>,
    admission: Arc<Admission>,
}

/// One state of the files. It holds off changes while it lives, as a [`View`] does.
pub(super) struct Tree<'a>(View<'a>);

/// One operation's changes, which it sees itself. Dropping it changes nothing.
pub(super) struct Edit<'a>(Txn<'a>);

impl Keys {
    pub fn new(meta: &Arc<Meta>, admission: &Arc<Admission>) -> Keys {
        Keys { meta: meta.clone(), admission: admission.clone() }
    }

    pub fn view(&self) -> Tree<'_> {
        Tree(self.meta.view())
    }

    pub fn view_with(&self, on_miss: OnMiss) -> Tree<'_> {
        Tree(self.meta.view_with(on_miss))
    }

    /// For several reads that belong together. See [`restarting`].
    pub fn read<T>(&self, mut read: impl FnMut(&Tree) -> Result<T>) -> Result<T> {
        restarting(|on_miss| read(&self.view_with(on_miss)))
    }

    /// Waits for the operation that is under way, if any.
    pub fn catch_up(&self) {
        drop(self.meta.txn());
    }

    /// Begins an operation that will append at most `data_bytes`.
    pub fn edit(&self, purpose: Purpose, data_bytes: usize, on_miss: OnMiss) -> Result<Edit<'_>> {
        self.admission.begin(purpose, data_bytes, on_miss).map(Edit)
    }
}

impl Read for Tree<'_> {
    fn get<V: Wire>(&self, key: &Key<V>) -> Result<Option<V>> {
        self.0.get(key)
    }

    fn scan<V: Wire>(&self, span: Span<V>, limit: usize) -> Result<Vec<(Suffix, V)>> {
        self.0.scan(span, limit)
    }
}

impl Read for Edit<'_> {
    fn get<V: Wire>(&self, key: &Key<V>) -> Result<Option<V>> {
        self.0.get(key)
    }

    fn scan<V: Wire>(&self, span: Span<V>, limit: usize) -> Result<Vec<(Suffix, V)>> {
        self.0.scan(span, limit)
    }
}

impl<'a> Edit<'a> {
    pub fn put<V: Wire>(&mut self, key: Key<V>, value: &V) {
        self.0.put(key, value);
    }

    pub fn delete<V>(&mut self, key: Key<V>) {
        self.0.delete(key);
    }

    /// For the store, which keeps its own keys in the same batch.
    pub fn for_store(&mut self) -> &mut Txn<'a> {
        &mut self.0
    }

    pub fn apply(self) {
        self.0.apply();
    }
}
