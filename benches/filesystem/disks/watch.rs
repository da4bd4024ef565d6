//! Waiting for what a pool may never do.

use std::time::{Duration, Instant};

/// Each look may start a process, which must not take much from what is measured.
const LOOK_EVERY: Duration = Duration::from_millis(80);

pub fn holds_within(limit: Duration, mut holds: impl FnMut() -> bool) -> bool {
    let deadline = Instant::now() + limit;
    while !holds() {
        if Instant::now() >= deadline {
            return false;
        }
        std::thread::sleep(LOOK_EVERY);
    }
    true
}

/// Waits until `is_quiet` has held for all of `spell`.
pub fn until_quiet(what: &str, spell: Duration, mut is_quiet: impl FnMut() -> bool) {
    let mut since = Instant::now();
    let has_settled = holds_within(Duration::from_secs(180), || {
        if !is_quiet() {
            since = Instant::now();
        }
        since.elapsed() >= spell
    });
    assert!(has_settled, "gave up waiting until {what}");
}
