//! The committed changes that the backup lacks.

use std::sync::Arc;
use std::time::Duration;

use parking_lot::Mutex;

use crate::meta::Layer;

pub(in crate::meta) struct Outbox(Mutex<State>);

#[derive(Default)]
struct State {
    /// Those that an upload has been given, oldest first.
    taken: Vec<Arc<Layer>>,
    fresh: Layer,
    /// When the oldest of each was committed.
    since: [Option<Duration>; 2],
    /// Whether changes were left out, so that no backup that there is can go on.
    has_gap: bool,
    /// Since when the buckets have had no whole backup that this one goes on from, as far as is known.
    unsound_since: Option<Duration>,
}

impl Outbox {
    pub fn new(now: Duration) -> Outbox {
        Outbox(Mutex::new(State { unsound_since: Some(now), ..State::default() }))
    }

    pub fn add(&self, changes: Layer, now: Duration) {
        let mut state = self.0.lock();
        state.fresh.absorb(changes);
        state.since[1].get_or_insert(now);
    }

    /// For values that any change in here replaces.
    pub fn add_beneath(&self, values: Layer, now: Duration) {
        if !values.changes.is_empty() {
            let mut state = self.0.lock();
            state.taken.insert(0, Arc::new(values));
            state.since[0].get_or_insert(now);
        }
    }

    /// For changes that are not to be backed up.
    pub fn skip(&self, now: Duration) {
        *self.0.lock() = State { has_gap: true, unsound_since: Some(now), ..State::default() };
    }

    pub fn take_gap(&self) -> bool {
        std::mem::take(&mut self.0.lock().has_gap)
    }

    /// All that there is, which stays until [`Outbox::note_sent`].
    pub fn take(&self) -> Vec<Arc<Layer>> {
        let state = &mut *self.0.lock();
        if let Some(since) = state.since[1].take() {
            state.taken.push(Arc::new(std::mem::take(&mut state.fresh)));
            state.since[0].get_or_insert(since);
        }
        state.taken.clone()
    }

    pub fn note_sent(&self) {
        let state = &mut *self.0.lock();
        (state.taken, state.since[0]) = Default::default();
    }

    /// Until the chain is whole, what is sent to it is of no use to an import.
    pub fn note_whole(&self, is_whole: bool, now: Duration) {
        let state = &mut *self.0.lock();
        let oldest = state.since.into_iter().chain([state.unsound_since]).flatten().min();
        state.unsound_since = (!is_whole).then(|| oldest.unwrap_or(now));
    }

    pub fn is_whole(&self) -> bool {
        self.0.lock().unsound_since.is_none()
    }

    /// When the oldest change was committed that waits to be sent.
    pub fn since(&self) -> Option<Duration> {
        self.0.lock().since.into_iter().flatten().next()
    }

    /// The same for those that an import would lack.
    pub fn lacking_since(&self) -> Option<Duration> {
        let state = self.0.lock();
        state.since.into_iter().chain([state.unsound_since]).flatten().min()
    }

    /// Whether an import might lack the last change to a key.
    pub fn lacks(&self, key: &[u8]) -> bool {
        let state = self.0.lock();
        let mut layers = state.taken.iter().map(|layer| &**layer).chain([&state.fresh]);
        state.unsound_since.is_some() || layers.any(|layer| layer.changes.contains_key(key))
    }
}
