//! The timing of one 7,200 rpm hard disk. It does no I/O and reads no clock: requests and the time go in, and
//! the callers that are due an answer come out.
//!
//! It has one arm, a queue that it reorders, a read look-ahead and a write cache that a flush drains. It has
//! no zones, no shingling and no spin-up, and it never loses a write. All times are the model's seconds.

use std::collections::VecDeque;
use std::mem;

use serde::{Deserialize, Serialize};

pub const BYTES_PER_SECOND: f64 = 200e6;
const HALF_TURN_SECONDS: f64 = 30.0 / 7200.0;
/// With the full stroke, this makes a mean seek of 8.5 ms.
const SETTLE_SECONDS: f64 = 0.001;
const FULL_STROKE_SECONDS: f64 = 0.014;
const LOOK_AHEAD_BYTES: u64 = 2 << 20;
const WRITE_CACHE_BYTES: u64 = 64 << 20;
const QUEUE_DEPTH: usize = 32;
const STARVED_SECONDS: f64 = 0.5;

#[derive(Clone, Copy, Default, Serialize, Deserialize)]
pub struct Counts {
    pub seeks: u64,
    pub flushes: u64,
    pub read_bytes: u64,
    pub written_bytes: u64,
    pub busy_seconds: f64,
}

struct Job<Caller> {
    offset_bytes: u64,
    len_bytes: u64,
    arrived: f64,
    /// Nobody waits for a cached write.
    reader: Option<Caller>,
}

pub struct Model<Caller> {
    size_bytes: u64,
    reads: VecDeque<Job<Caller>>,
    dirty: VecDeque<Job<Caller>>,
    dirty_bytes: u64,
    held_writes: Vec<Caller>,
    flushes: Vec<Caller>,
    due: Vec<Caller>,
    current: Option<Job<Caller>>,
    head_bytes: u64,
    free_at: f64,
    was_reading: bool,
    counts: Counts,
}

impl<Caller> Model<Caller> {
    pub fn new(size_bytes: u64) -> Self {
        Model {
            size_bytes,
            reads: VecDeque::new(),
            dirty: VecDeque::new(),
            dirty_bytes: 0,
            held_writes: Vec::new(),
            flushes: Vec::new(),
            due: Vec::new(),
            current: None,
            head_bytes: 0,
            free_at: 0.0,
            was_reading: false,
            counts: Counts::default(),
        }
    }

    pub fn read(&mut self, offset_bytes: u64, len_bytes: u64, now: f64, caller: Caller) {
        self.reads.push_back(Job { offset_bytes, len_bytes, arrived: now, reader: Some(caller) });
    }

    pub fn write(&mut self, offset_bytes: u64, len_bytes: u64, now: f64, caller: Caller) {
        self.dirty.push_back(Job { offset_bytes, len_bytes, arrived: now, reader: None });
        self.dirty_bytes += len_bytes;
        if self.dirty_bytes <= WRITE_CACHE_BYTES { &mut self.due } else { &mut self.held_writes }
            .push(caller);
    }

    pub fn flush(&mut self, caller: Caller) {
        self.counts.flushes += 1;
        self.flushes.push(caller);
    }

    pub fn take_counts(&mut self) -> Counts {
        mem::take(&mut self.counts)
    }

    /// When `advance` next has something to do, unless a request comes first.
    pub fn busy_until(&self) -> Option<f64> {
        self.current.as_ref().map(|_| self.free_at)
    }

    /// Runs the disk up to `now`, and returns those whose requests are complete.
    pub fn advance(&mut self, now: f64) -> Vec<Caller> {
        while self.busy_until().is_none_or(|end| end <= now) {
            match self.current.take() {
                Some(Job { reader: Some(reader), .. }) => self.due.push(reader),
                Some(write) => self.dirty_bytes -= write.len_bytes,
                None => {}
            }
            if self.dirty_bytes <= WRITE_CACHE_BYTES {
                self.due.append(&mut self.held_writes);
            }
            if self.dirty_bytes == 0 {
                self.due.append(&mut self.flushes);
            }
            let Some((job, start, choices)) = self.take_next() else { break };
            self.start(job, start, choices);
        }
        mem::take(&mut self.due)
    }

    /// Seconds until the head is over the job, and whether the arm has to seek.
    fn positioning(&self, job: &Job<Caller>, choices: usize) -> (f64, bool) {
        let gap_bytes = job.offset_bytes as f64 - self.head_bytes as f64;
        let seek = SETTLE_SECONDS
            + FULL_STROKE_SECONDS * (gap_bytes.abs() / self.size_bytes as f64).sqrt()
            + HALF_TURN_SECONDS / (choices as f64).sqrt();
        let pass_over = gap_bytes / BYTES_PER_SECOND;
        if (0.0..seek).contains(&pass_over) { (pass_over, false) } else { (seek, true) }
    }

    /// The nearest job or a starved read, when it starts, and how many there were to choose from.
    fn take_next(&mut self) -> Option<(Job<Caller>, f64, usize)> {
        let must_write = !self.flushes.is_empty() || !self.held_writes.is_empty() || self.reads.is_empty();
        let writes = self.dirty.iter().take(if must_write { QUEUE_DEPTH } else { 0 });
        let mut jobs: Vec<_> =
            self.reads.iter().take(QUEUE_DEPTH).enumerate().chain(writes.enumerate()).collect();
        // The start does not depend on when this is called, so a late caller costs the disk no time.
        let start = jobs.iter().map(|(_, job)| job.arrived).reduce(f64::min)?.max(self.free_at);
        jobs.retain(|(_, job)| job.arrived <= start);
        let starved =
            jobs.first().filter(|(_, job)| job.reader.is_some() && start - job.arrived > STARVED_SECONDS);
        let distance = |job| self.positioning(job, 1).0;
        let (at, job) =
            *starved.or_else(|| jobs.iter().min_by(|a, b| distance(a.1).total_cmp(&distance(b.1))))?;
        let (is_read, choices) = (job.reader.is_some(), jobs.len());
        let queue = if is_read { &mut self.reads } else { &mut self.dirty };
        Some((queue.remove(at)?, start, choices))
    }

    fn start(&mut self, job: Job<Caller>, start: f64, choices: usize) {
        let (mut seconds, seeks) = self.positioning(&job, choices);
        let (is_read, idle) = (job.reader.is_some(), start - self.free_at);
        if !is_read && idle > 0.0 && !seeks {
            // The sector has gone by.
            seconds += HALF_TURN_SECONDS;
        }
        seconds += job.len_bytes as f64 / BYTES_PER_SECOND;
        self.counts.busy_seconds += seconds;
        if is_read && self.was_reading && !seeks {
            seconds -= seconds.min(idle).min(LOOK_AHEAD_BYTES as f64 / BYTES_PER_SECOND);
        }
        self.counts.seeks += u64::from(seeks);
        *if is_read { &mut self.counts.read_bytes } else { &mut self.counts.written_bytes } += job.len_bytes;
        (self.head_bytes, self.was_reading) = (job.offset_bytes + job.len_bytes, is_read);
        (self.current, self.free_at) = (Some(job), start + seconds);
    }
}
