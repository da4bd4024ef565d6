//! The calls that are running on one disk, and when it last showed life.
//!
//! Only what must have reached the device is a sign of life, since a dead disk's filesystem still answers from
//! its caches. Reads and changes are followed apart, since a frozen filesystem still reads.

use std::sync::Arc;
use std::time::Duration;

use parking_lot::Mutex;

use super::delay::{Delay, SLOW};
use super::{Directory, Host};

/// The kernel's counters are read this often, and only while something is slow.
const SAMPLE_EVERY: Duration = Duration::from_millis(250);

/// A disk that has shown no life for this long may have spun down.
const MAY_SLEEP_AFTER: Duration = Duration::from_secs(5);
/// Sixty disks that take 20 seconds each.
const LONGEST_EXCUSE: Duration = Duration::from_secs(1200);

/// When any disk last woke. An enclosure may spin its disks up one after another, and those that wait their turn are
/// not to blame.
pub(crate) struct Wakings(Mutex<Duration>);

impl Wakings {
    pub(super) const fn new() -> Wakings {
        Wakings(Mutex::new(Duration::ZERO))
    }
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Purpose {
    /// Reads the contents of a file.
    Read,
    /// Reads names or sizes.
    Look,
    Change,
}

struct Call {
    job: u64,
    purpose: Purpose,
    since: Duration,
    may_be_waking: bool,
}

#[derive(Default)]
struct State {
    is_bucket: bool,
    /// One for each job that is running.
    calls: Vec<Call>,
    answered_at: Duration,
    changed_at: Duration,
    /// When the last stall ended.
    silent_at: Option<Duration>,
    /// When the device's counters were last read, and what they said.
    sample: Option<(Duration, [u64; 2])>,
}

pub(super) struct Progress {
    pub host: Arc<dyn Host>,
    pub timeout: Duration,
    /// The block device beneath the disk, where there is just one.
    device: Option<u64>,
    state: Mutex<State>,
}

impl State {
    fn delay(&self, call: &Call, now: Duration, woke_at: Duration) -> Delay {
        let life = if call.purpose == Purpose::Change { self.changed_at } else { self.answered_at };
        let oldest = self.calls.iter().min_by_key(|call| call.since);
        Delay {
            age: now.saturating_sub(call.since),
            silence: now.saturating_sub(call.since.max(life)),
            since_waking: call
                .may_be_waking
                .then(|| now.saturating_sub(woke_at.min(call.since + LONGEST_EXCUSE))),
            is_bucket: self.is_bucket,
            behind_read: oldest.is_some_and(|oldest| oldest.purpose == Purpose::Read),
        }
    }

    fn may_be_asleep(&self, now: Duration) -> bool {
        let life = self.answered_at.max(self.silent_at.unwrap_or_default());
        life.is_zero() || now >= life + MAY_SLEEP_AFTER
    }

    fn note_life(&mut self, changed: bool, now: Duration) {
        self.answered_at = now;
        if changed {
            self.changed_at = now;
        }
    }
}

impl Progress {
    pub(super) fn new(host: Arc<dyn Host>, timeout: Duration, disk: Option<&dyn Directory>) -> Progress {
        let state =
            State { is_bucket: disk.is_some_and(|disk| disk.objects().is_some()), ..State::default() };
        Progress { host, timeout, device: disk.and_then(Directory::device_number), state: Mutex::new(state) }
    }

    /// Notes that a job is now in a call, or in none. Returns the delay of the call that it was in, which is a
    /// sign of life if it `reached_device`.
    pub(super) fn step(&self, job: u64, next: Option<Purpose>, reached_device: bool) -> Delay {
        let (now, mut state) = (self.host.now(), self.state.lock());
        let mut ended = Delay::default();
        if let Some(at) = state.calls.iter().position(|call| call.job == job) {
            ended = state.delay(&state.calls[at], now, self.woke_at());
            if ended.is_stalled() || reached_device {
                self.note_answer(&mut state, now);
            }
            let call = state.calls.swap_remove(at);
            if ended.is_stalled() {
                state.silent_at = Some(now);
            }
            if reached_device {
                state.note_life(call.purpose == Purpose::Change, now);
            }
        }
        let may_be_waking = state.may_be_asleep(now);
        state.calls.extend(next.map(|purpose| Call { job, purpose, since: now, may_be_waking }));
        ended
    }

    /// Call it before any sign of life is noted. The first after a stall may be that of a disk which has woken.
    fn note_answer(&self, state: &mut State, now: Duration) {
        let has_waited = |call: &Call| call.may_be_waking && state.delay(call, now, now).is_stalled();
        if state.may_be_asleep(now) && state.calls.iter().any(has_waited) {
            (*self.host.wakings().0.lock(), state.silent_at) = (now, Some(now));
        }
    }

    fn woke_at(&self) -> Duration {
        *self.host.wakings().0.lock()
    }

    /// The delay of each running call, with its job.
    pub(super) fn delays(&self) -> Vec<(u64, Delay)> {
        if self.state.lock().calls.is_empty() {
            return Vec::new();
        }
        let (now, mut state) = (self.host.now(), self.state.lock());
        if state.calls.iter().any(|call| now.saturating_sub(call.since) >= SLOW) {
            self.sample_device(&mut state, now);
        }
        state.calls.iter().map(|call| (call.job, state.delay(call, now, self.woke_at()))).collect()
    }

    /// One sync can wait for much that others have written. The kernel shows whether the device is at it.
    fn sample_device(&self, state: &mut State, now: Duration) {
        let is_due = state.sample.is_none_or(|(at, _)| now.saturating_sub(at) >= SAMPLE_EVERY);
        let Some(counts) = self.device.filter(|_| is_due).and_then(completed_requests) else { return };
        if let Some((at, before)) = state.sample.replace((now, counts))
            && before != counts
        {
            if state.calls.iter().any(|call| call.since <= at) {
                self.note_answer(state, now);
            }
            // They completed at some time since the last sample, which may be long ago.
            let at = if now.saturating_sub(at) <= SLOW { now } else { at };
            state.answered_at = state.answered_at.max(at);
            if before[1] != counts[1] {
                state.changed_at = state.changed_at.max(at);
            }
        }
    }

    /// For when something other than a call on this disk is slow.
    pub(super) fn look_at_device(&self) {
        self.sample_device(&mut self.state.lock(), self.host.now());
    }

    pub(super) fn was_silent_within(&self, time: Duration) -> bool {
        let (now, silent_at) = (self.host.now(), self.state.lock().silent_at);
        silent_at.is_some_and(|at| now.saturating_sub(at) < time)
            || self.delays().iter().any(|(_, delay)| delay.is_stalled())
    }

    pub(super) fn has_answered_within(&self, time: Duration) -> bool {
        let answered_at = self.state.lock().answered_at;
        self.host.now().saturating_sub(answered_at) < time
    }
}

/// How many reads and writes a block device has completed. The kernel answers without asking the device.
fn completed_requests(device: u64) -> Option<[u64; 2]> {
    let (major, minor) = (rustix::fs::major(device), rustix::fs::minor(device));
    let counters = std::fs::read_to_string(format!("/sys/dev/block/{major}:{minor}/stat")).ok()?;
    let field = |number: usize| counters.split_whitespace().nth(number)?.parse().ok();
    Some([field(0)?, field(4)?])
}
