//! Lets any number of waiting `fsync` calls occupy one serving thread, so that they cannot starve reads.
//!
//! Invariant: a waiter is answered by a sync that began after it arrived.

use parking_lot::Mutex;

pub(super) struct SyncQueue<W> {
    /// `Some` while a thread is syncing. It holds those who came too late for that sync.
    waiting: Mutex<Option<Vec<W>>>,
}

impl<W> SyncQueue<W> {
    pub fn new() -> Self {
        Self { waiting: Mutex::new(None) }
    }

    /// Hands `waiter` to the thread that is syncing, or else becomes that thread until nobody waits.
    pub fn submit(&self, waiter: W, sync_and_answer: impl Fn(Vec<W>)) {
        match &mut *self.waiting.lock() {
            Some(waiting) => return waiting.push(waiter),
            idle => *idle = Some(Vec::new()),
        }
        let mut batch = vec![waiter];
        loop {
            sync_and_answer(batch);
            let mut waiting = self.waiting.lock();
            batch = waiting.take().unwrap_or_default();
            if batch.is_empty() {
                return;
            }
            *waiting = Some(Vec::new());
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn those_who_arrive_during_a_sync_share_the_next_one() {
        let queue = SyncQueue::new();
        let batches = Mutex::new(Vec::new());
        queue.submit(1, |batch| {
            if batch == [1] {
                queue.submit(2, |_| panic!("a second thread synced"));
                queue.submit(3, |_| panic!("a second thread synced"));
            }
            batches.lock().push(batch);
        });
        queue.submit(4, |batch| batches.lock().push(batch));
        assert_eq!(batches.into_inner(), [vec![1], vec![2, 3], vec![4]]);
    }
}
