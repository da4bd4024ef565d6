//! Counts of a disk's reads, writes and syncs, for `pbfs iostat`.
//!
//! All are atomics that only grow, so a look at them waits for nothing, and two looks give the figures for the time
//! between. They decide nothing, so they use the system's clock and leave a simulation's alone.

use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::time::Instant;

use serde::{Deserialize, Serialize};

#[derive(Clone, Copy)]
pub(super) enum Flow {
    Read,
    Write,
    Sync,
}

pub(crate) struct Traffic {
    origin: Instant,
    flows: [Meter; 3],
    waiting: Gauge,
}

#[derive(Default)]
struct Meter {
    requests: AtomicU64,
    bytes: AtomicU64,
    latency_micros: AtomicU64,
    running: Gauge,
}

/// What a [`Traffic`] has counted so far. It crosses the control socket.
#[derive(Clone, Copy, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
pub(crate) struct TrafficCounts {
    pub reads: FlowCounts,
    pub writes: FlowCounts,
    pub syncs: FlowCounts,
    /// Jobs that none of the disk's threads has begun.
    pub waiting: Occupancy,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
pub(crate) struct FlowCounts {
    /// Those that have ended, well or not.
    pub requests: u64,
    pub bytes: u64,
    /// The sum over `requests`.
    pub latency_micros: u64,
    pub running: Occupancy,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
pub(crate) struct Occupancy {
    pub now: u64,
    /// The sum of all stays, unfinished ones included, so that a call which hangs shows while it does.
    pub millis: u64,
}

/// How many are inside, in the low bits, and above them the times of leaving less the times of entering. One word
/// holds both so that they are read together. Most stays are under a millisecond, but their rounding evens out.
#[derive(Default)]
struct Gauge(AtomicU64);

impl Gauge {
    const COUNT_BITS: u32 = 20;

    fn step(at_millis: u64) -> u64 {
        (at_millis << Self::COUNT_BITS).wrapping_sub(1)
    }

    fn enter(&self, at_millis: u64) {
        self.0.fetch_sub(Self::step(at_millis), Relaxed);
    }

    fn leave(&self, at_millis: u64) {
        self.0.fetch_add(Self::step(at_millis), Relaxed);
    }

    /// The clock is read last, so that nobody who is counted entered after it.
    fn read(&self, clock_millis: impl FnOnce() -> u64) -> Occupancy {
        let word = self.0.load(Relaxed);
        let now = word % (1 << Self::COUNT_BITS);
        let all_left = word.wrapping_add(Self::step(clock_millis()).wrapping_mul(now));
        Occupancy { now, millis: all_left >> Self::COUNT_BITS }
    }
}

/// A call is in progress while this lives.
pub(super) struct Call<'a> {
    traffic: &'a Traffic,
    meter: &'a Meter,
    began_micros: u64,
    moved_bytes: Option<usize>,
}

/// A job is waiting while this lives.
pub(super) struct Waiting(Arc<Traffic>);

impl Default for Traffic {
    fn default() -> Traffic {
        Traffic { origin: Instant::now(), flows: Default::default(), waiting: Gauge::default() }
    }
}

impl Traffic {
    fn micros(&self) -> u64 {
        self.origin.elapsed().as_micros() as u64
    }

    fn millis(&self) -> u64 {
        self.micros() / 1000
    }

    pub(super) fn begin(&self, flow: Flow) -> Call<'_> {
        let (meter, began_micros) = (&self.flows[flow as usize], self.micros());
        meter.running.enter(began_micros / 1000);
        Call { traffic: self, meter, began_micros, moved_bytes: None }
    }

    pub(super) fn enqueue(self: &Arc<Self>) -> Waiting {
        self.waiting.enter(self.millis());
        Waiting(self.clone())
    }

    pub(crate) fn counts(&self) -> TrafficCounts {
        let [reads, writes, syncs] = self.flows.each_ref().map(|meter| FlowCounts {
            requests: meter.requests.load(Relaxed),
            bytes: meter.bytes.load(Relaxed),
            latency_micros: meter.latency_micros.load(Relaxed),
            running: meter.running.read(|| self.millis()),
        });
        TrafficCounts { reads, writes, syncs, waiting: self.waiting.read(|| self.millis()) }
    }
}

impl Call<'_> {
    /// Counts it as a request. One that is only dropped is none.
    pub(super) fn end(mut self, moved_bytes: usize) {
        self.moved_bytes = Some(moved_bytes);
    }
}

impl Drop for Call<'_> {
    fn drop(&mut self) {
        let now_micros = self.traffic.micros();
        self.meter.running.leave(now_micros / 1000);
        if let Some(bytes) = self.moved_bytes {
            self.meter.requests.fetch_add(1, Relaxed);
            self.meter.bytes.fetch_add(bytes as u64, Relaxed);
            self.meter.latency_micros.fetch_add(now_micros.saturating_sub(self.began_micros), Relaxed);
        }
    }
}

impl Drop for Waiting {
    fn drop(&mut self) {
        self.0.waiting.leave(self.0.millis());
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn gauge_sums_finished_and_unfinished_stays() {
        for start in [0, 1 << 40] {
            let gauge = Gauge::default();
            gauge.enter(start);
            gauge.enter(start + 10);
            assert_eq!(gauge.read(|| start + 15), Occupancy { now: 2, millis: 20 });
            gauge.leave(start + 20);
            assert_eq!(gauge.read(|| start + 100), Occupancy { now: 1, millis: 110 });
            gauge.leave(start + 200);
            assert_eq!(gauge.read(|| start + 900), Occupancy { now: 0, millis: 210 });
        }
    }

    #[test]
    fn short_cut_that_declines_is_no_request() {
        let traffic = Traffic::default();
        drop(traffic.begin(Flow::Read));
        traffic.begin(Flow::Read).end(7);
        let reads = traffic.counts().reads;
        assert_eq!((reads.requests, reads.bytes, reads.running.now), (1, 7, 0));
    }
}
