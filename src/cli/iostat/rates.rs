//! Turns two looks at the daemon's counts into the figures for the time between. The names are part of the command
//! line's promises.

use serde::Serialize;

use crate::disk::{FlowCounts, Occupancy};
use crate::pool::{DiskTraffic, PoolTraffic};

#[derive(Default, Serialize)]
pub(super) struct Rates {
    pub seconds: f64,
    pub disks: Vec<DiskRates>,
    /// Only a command that fails has one.
    problem: (),
}

#[derive(Serialize)]
pub(super) struct DiskRates {
    pub path: String,
    pub reads: FlowRates,
    pub writes: FlowRates,
    pub syncs: FlowRates,
    pub waiting: f64,
    waiting_now: u64,
}

#[derive(Debug, PartialEq, Serialize)]
pub(super) struct FlowRates {
    requests: u64,
    bytes: u64,
    pub requests_per_second: f64,
    pub bytes_per_second: f64,
    pub latency_ms: Option<f64>,
    pub queue: f64,
    queue_now: u64,
}

impl Rates {
    pub fn between(before: &PoolTraffic, after: &PoolTraffic) -> Rates {
        let seconds = (after.seconds - before.seconds).max(0.0);
        let of_disk = |DiskTraffic { id, path, counts }: &DiskTraffic| {
            let old = before.disks.iter().find(|old| old.id == *id).map(|old| old.counts).unwrap_or_default();
            DiskRates {
                path: path.clone(),
                reads: flow_rates(old.reads, counts.reads, seconds),
                writes: flow_rates(old.writes, counts.writes, seconds),
                syncs: flow_rates(old.syncs, counts.syncs, seconds),
                waiting: mean_occupancy(old.waiting, counts.waiting, seconds),
                waiting_now: counts.waiting.now,
            }
        };
        Rates { seconds, disks: after.disks.iter().map(of_disk).collect(), problem: () }
    }
}

fn flow_rates(before: FlowCounts, after: FlowCounts, seconds: f64) -> FlowRates {
    let (requests, bytes) =
        (after.requests.saturating_sub(before.requests), after.bytes.saturating_sub(before.bytes));
    let latency_micros = after.latency_micros.saturating_sub(before.latency_micros);
    FlowRates {
        requests,
        bytes,
        requests_per_second: per_second(requests, seconds),
        bytes_per_second: per_second(bytes, seconds),
        latency_ms: (requests > 0).then(|| latency_micros as f64 / 1000.0 / requests as f64),
        queue: mean_occupancy(before.running, after.running, seconds),
        queue_now: after.running.now,
    }
}

fn mean_occupancy(before: Occupancy, after: Occupancy, seconds: f64) -> f64 {
    per_second(after.millis.saturating_sub(before.millis), seconds) / 1000.0
}

fn per_second(count: u64, seconds: f64) -> f64 {
    if seconds > 0.0 { count as f64 / seconds } else { 0.0 }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::disk::TrafficCounts;

    fn look(seconds: f64, id: u64, [requests, bytes, latency_micros, now, millis]: [u64; 5]) -> PoolTraffic {
        let reads = FlowCounts { requests, bytes, latency_micros, running: Occupancy { now, millis } };
        let counts = TrafficCounts { reads, ..TrafficCounts::default() };
        PoolTraffic { seconds, disks: vec![DiskTraffic { id, path: "/d0".into(), counts }] }
    }

    #[test]
    fn interval_has_only_its_own_requests() {
        let rates =
            Rates::between(&look(8.0, 1, [5, 100, 900, 0, 1]), &look(10.0, 1, [9, 500, 8900, 2, 1001]));
        let expected = FlowRates {
            requests: 4,
            bytes: 400,
            requests_per_second: 2.0,
            bytes_per_second: 200.0,
            latency_ms: Some(2.0),
            queue: 0.5,
            queue_now: 2,
        };
        assert_eq!((rates.seconds, &rates.disks[0].reads), (2.0, &expected));
    }

    #[test]
    fn hung_call_has_a_queue_and_no_latency() {
        let rates = Rates::between(&look(1.0, 1, [5, 9, 9, 1, 500]), &look(3.0, 1, [5, 9, 9, 1, 2500]));
        assert_eq!((rates.disks[0].reads.latency_ms, rates.disks[0].reads.queue), (None, 1.0));
    }

    #[test]
    fn replacement_at_the_same_path_counts_from_zero() {
        let rates = Rates::between(&look(1.0, 1, [50, 900, 0, 0, 0]), &look(2.0, 2, [3, 30, 0, 0, 0]));
        assert_eq!((rates.disks[0].reads.requests, rates.disks[0].reads.bytes), (3, 30));
    }
}
