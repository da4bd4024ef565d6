//! How long something took by the model's clock, and what the disks did meanwhile.

use std::fmt;
use std::time::Instant;

use super::model::{BYTES_PER_SECOND, Counts};
use super::server::Server;
use super::settings::slowdown;
use crate::rig::MIB;

pub const DISK_MIB_PER_SECOND: f64 = BYTES_PER_SECOND / MIB as f64;

pub fn mib(bytes: u64) -> f64 {
    bytes as f64 / MIB as f64
}

/// The whole machine's idle time and total time, in ticks.
fn processor_ticks() -> [f64; 2] {
    let stat = std::fs::read_to_string("/proc/stat").unwrap();
    let ticks: Vec<f64> =
        stat.split_whitespace().skip(1).take(8).map(|ticks| ticks.parse().unwrap()).collect();
    [ticks[3] + ticks[4], ticks.iter().sum()]
}

pub struct Stopwatch<'a> {
    servers: &'a [Server],
    began: Instant,
    ticks: [f64; 2],
}

impl Stopwatch<'_> {
    pub fn start(servers: &[Server]) -> Stopwatch<'_> {
        for server in servers {
            server.keep_time(true);
        }
        Stopwatch { servers, ticks: processor_ticks(), began: Instant::now() }
    }

    /// Forgets the time and the counts so far.
    pub fn restart(&mut self) {
        *self = Stopwatch::start(self.servers);
    }

    pub fn seconds(&self) -> f64 {
        self.began.elapsed().as_secs_f64() / slowdown()
    }

    pub fn stop(self) -> Timing {
        let (seconds, [idle, total]) = (self.seconds(), processor_ticks());
        Timing {
            seconds,
            disks: self.servers.iter().map(|server| server.keep_time(false)).collect(),
            processors_busy: 1.0 - (idle - self.ticks[0]) / (total - self.ticks[1]).max(1.0),
        }
    }
}

pub struct Timing {
    pub seconds: f64,
    disks: Vec<Counts>,
    /// Near 1, the figure may be the processors' and not the disks'.
    processors_busy: f64,
}

impl Timing {
    pub fn total(&self, count: fn(&Counts) -> u64) -> u64 {
        self.disks.iter().map(count).sum()
    }
}

impl fmt::Display for Timing {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let busy = || self.disks.iter().map(|disk| 100.0 * disk.busy_seconds / self.seconds);
        write!(
            f,
            "model: {:.2} s, {} seeks, {} flushes, {:.1} MiB read, {:.1} MiB written, disks {:.0}% busy \
             (busiest {:.0}%); processors {:.0}% busy",
            self.seconds,
            self.total(|disk| disk.seeks),
            self.total(|disk| disk.flushes),
            mib(self.total(|disk| disk.read_bytes)),
            mib(self.total(|disk| disk.written_bytes)),
            busy().sum::<f64>() / self.disks.len() as f64,
            busy().fold(0.0, f64::max),
            100.0 * self.processors_busy,
        )
    }
}
