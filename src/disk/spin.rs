//! Staying awake for something that comes sooner than a sleeping core wakes.
//!
//! That pays only while a core is free. A thread that gives way to a busy one waits out its whole turn, which a thread that
//! sleeps and is woken does not. So after that has happened, nobody stays awake for a while.

use std::sync::LazyLock;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::time::{Duration, Instant};

/// No thread that answers a small request keeps a core for as long.
const LOST_TURN: Duration = Duration::from_micros(500);
const CROWDED_FOR: Duration = Duration::from_millis(20);

static ORIGIN: LazyLock<Instant> = LazyLock::new(Instant::now);
static CROWDED_UNTIL_MICROS: AtomicU64 = AtomicU64::new(0);

/// Says whether `is_done` held within `limit`.
pub(crate) fn spin_until(limit: Duration, mut is_done: impl FnMut() -> bool) -> bool {
    let began = ORIGIN.elapsed();
    let (mut now, is_crowded) = (began, began < Duration::from_micros(CROWDED_UNTIL_MICROS.load(Relaxed)));
    while !is_done() {
        if is_crowded || now - began >= limit {
            return false;
        }
        std::thread::yield_now();
        let before = std::mem::replace(&mut now, ORIGIN.elapsed());
        if now - before >= LOST_TURN {
            CROWDED_UNTIL_MICROS.store((now + CROWDED_FOR).as_micros() as u64, Relaxed);
        }
    }
    true
}
