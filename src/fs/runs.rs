//! Letting files that stream in together take turns at the log, so that each lies in long runs.
//!
//! It applies only while the disks are what holds writers up, when taking turns costs them nothing. A file keeps its
//! turn only while it keeps writing.

use std::collections::VecDeque;
use std::time::{Duration, Instant};

use parking_lot::{Condvar, Mutex};

use super::node::Inode;

/// Shorter writes are no stream's, and never wait.
pub(super) const STREAM_WRITE_BYTES: usize = 32 << 10;
/// For each data shard. A hard disk takes several seeks' time to read this.
const RUN_BYTES: usize = 8 << 20;
/// A pause of this length ends a turn, and so do shorter ones that add up to `ALL_PAUSES`.
const ONE_PAUSE: Duration = Duration::from_millis(4);
const ALL_PAUSES: Duration = Duration::from_millis(40);

#[derive(Default)]
pub(super) struct Runs {
    state: Mutex<State>,
    changed: Condvar,
}

#[derive(Default)]
struct State {
    turn: Option<Turn>,
    waiting: VecDeque<Inode>,
}

struct Turn {
    inode: Inode,
    left_bytes: usize,
    writes_under_way: usize,
    /// When the last write ended.
    since: Instant,
    paused: Duration,
}

/// A write that has its turn.
pub(super) struct Writing<'a>(&'a Runs, Inode);

impl Turn {
    fn is_over(&self, now: Instant) -> bool {
        let pause = if self.writes_under_way == 0 { now - self.since } else { Duration::ZERO };
        self.left_bytes == 0 || pause >= ONE_PAUSE || self.paused + pause >= ALL_PAUSES
    }
}

impl Runs {
    pub fn wait_for_turn(&self, inode: Inode, len_bytes: usize, data_shards: usize) -> Writing<'_> {
        let mut state = self.state.lock();
        loop {
            let (State { turn, waiting }, now) = (&mut *state, Instant::now());
            turn.take_if(|turn| turn.is_over(now));
            if turn.is_none() && waiting.front().is_none_or(|first| *first == inode) {
                waiting.pop_front();
                let left_bytes = RUN_BYTES * data_shards;
                *turn =
                    Some(Turn { inode, left_bytes, writes_under_way: 0, since: now, paused: Duration::ZERO });
            }
            match turn {
                Some(turn) if turn.inode == inode => {
                    if turn.writes_under_way == 0 {
                        turn.paused += now - turn.since;
                    }
                    turn.left_bytes = turn.left_bytes.saturating_sub(len_bytes);
                    turn.writes_under_way += 1;
                    return Writing(self, inode);
                }
                Some(_) => {}
                None => _ = self.changed.notify_all(),
            }
            if !waiting.contains(&inode) {
                waiting.push_back(inode);
            }
            self.changed.wait_for(&mut state, ONE_PAUSE);
        }
    }
}

impl Drop for Writing<'_> {
    fn drop(&mut self) {
        if let Some(turn) = self.0.state.lock().turn.as_mut().filter(|turn| turn.inode == self.1) {
            (turn.writes_under_way, turn.since) = (turn.writes_under_way.saturating_sub(1), Instant::now());
            if turn.left_bytes == 0 {
                self.0.changed.notify_all();
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn other_file_waits_until_the_run_is_complete() {
        let (runs, order) = (Runs::default(), Mutex::new(Vec::new()));
        std::thread::scope(|scope| {
            // With a write under way, no pause ends the turn.
            let _first = runs.wait_for_turn(Inode(1), 1, 1);
            scope.spawn(|| {
                let _turn = runs.wait_for_turn(Inode(2), 1, 1);
                order.lock().push(2);
            });
            while runs.state.lock().waiting.is_empty() && order.lock().is_empty() {
                std::thread::yield_now();
            }
            for _ in 0..4 {
                order.lock().push(1);
                drop(runs.wait_for_turn(Inode(1), RUN_BYTES / 4, 1));
            }
        });
        assert_eq!(*order.lock(), [1, 1, 1, 1, 2]);
    }
}
