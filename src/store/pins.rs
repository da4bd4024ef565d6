//! The sealed segments that someone is reading, whose shards must not be deleted meanwhile.

use std::collections::BTreeMap;

use parking_lot::Mutex;

use super::segment::SegmentId;

/// How many readers hold each segment.
#[derive(Default)]
pub(super) struct Pins(Mutex<BTreeMap<SegmentId, usize>>);

pub(super) struct Pin<'a>(&'a Pins, SegmentId);

impl Pins {
    pub(super) fn hold(&self, id: SegmentId) -> Pin<'_> {
        *self.0.lock().entry(id).or_default() += 1;
        Pin(self, id)
    }

    pub(super) fn is_held(&self, id: SegmentId) -> bool {
        self.0.lock().contains_key(&id)
    }
}

impl Drop for Pin<'_> {
    fn drop(&mut self) {
        let Pin(Pins(counts), id) = *self;
        let mut counts = counts.lock();
        let count = counts.entry(id).or_insert(1);
        *count -= 1;
        if *count == 0 {
            counts.remove(&id);
        }
    }
}
