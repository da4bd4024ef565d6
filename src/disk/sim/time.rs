//! Time on the simulated machine: what each call costs, and the mishaps that last a while.
//!
//! Time passes only in calls and in sleeps. Without threads the drives take turns, so a job on several takes
//! the sum of their times, but each call takes what it would.

use std::path::PathBuf;
use std::time::Duration;

use super::{Drive, Machine, Sim};
use crate::disk::clock::{LONGEST_GAP, RunningTime};

#[derive(Clone, Copy)]
pub(crate) struct Speed {
    pub operations_per_second: u32,
    pub bytes_per_second: u64,
}

/// What a call asks of the device.
#[derive(Clone, Copy, Default)]
pub(super) struct Work {
    pub operations: u32,
    pub bytes: u64,
    /// Time in which the device does nothing useful.
    pub stall: Duration,
}

impl Work {
    pub(super) fn add(&mut self, operations: u32, bytes: usize) {
        self.operations += operations;
        self.bytes += bytes as u64;
    }

    pub(super) fn time(self, speed: Option<Speed>) -> Duration {
        let busy = |speed: Speed| {
            Duration::from_secs(self.operations.into()) / speed.operations_per_second
                + Duration::from_secs_f64(self.bytes as f64 / speed.bytes_per_second as f64)
        };
        self.stall + speed.map(busy).unwrap_or_default()
    }
}

#[derive(Clone, Debug)]
pub(crate) enum Mishap {
    /// The process is stopped in the middle of a call, and continued after this long.
    Pause(Duration),
    /// The drives at these paths lose their power together, each for its own time.
    Glitch(Vec<(PathBuf, Duration)>),
}

pub(super) struct Timeline {
    monotonic: Duration,
    running: RunningTime,
    /// What happens after this many more changes, on any drive.
    due: Option<(u64, Mishap)>,
    /// The drives that a glitch has taken, and when each returns.
    away: Vec<(PathBuf, Drive, Duration)>,
    glitches: u64,
}

impl Timeline {
    pub(super) const START: Timeline = Timeline {
        monotonic: Duration::ZERO,
        running: RunningTime::START,
        due: None,
        away: Vec::new(),
        glitches: 0,
    };

    pub(super) fn now(&mut self) -> Duration {
        self.running.read(self.monotonic)
    }
}

impl Machine {
    /// Lets time pass in which the process runs, and so keeps reading its clock.
    pub(super) fn pass(&mut self, time: Duration) {
        let end = self.time.monotonic + time;
        while self.time.monotonic < end {
            self.time.monotonic = end.min(self.time.monotonic + LONGEST_GAP);
            self.time.now();
        }
        self.bring_back(end);
    }

    fn bring_back(&mut self, until: Duration) {
        let back = self.time.away.extract_if(.., |(.., returns_at)| *returns_at <= until);
        self.paths.extend(back.map(|(path, drive, _)| (path, drive)));
    }

    /// Calls off what is due, and ends any glitch.
    pub(super) fn calm(&mut self) {
        self.time.due = None;
        self.bring_back(Duration::MAX);
    }

    /// Counts a change towards the mishap that is due.
    pub(super) fn tempt_fate(&mut self) {
        match self.time.due.take() {
            Some((0, Mishap::Pause(time))) => self.time.monotonic += time,
            Some((0, Mishap::Glitch(paths))) => {
                self.time.glitches += 1;
                for (path, time) in paths {
                    let drive = self.unplug(&path);
                    self.time.away.extend(drive.map(|drive| (path, drive, self.time.monotonic + time)));
                }
            }
            due => self.time.due = due.map(|(changes, mishap)| (changes - 1, mishap)),
        }
    }
}

impl Sim {
    /// Lets time pass.
    pub(crate) fn wait(&self, time: Duration) {
        self.machine.lock().pass(time);
    }

    /// Sets the speed of every drive, present and future. At first they take no time.
    pub(crate) fn set_speed(&self, speed: Option<Speed>) {
        self.machine.lock().speed = speed;
    }

    /// Has a mishap strike after this many more changes, in place of any that is due.
    pub(crate) fn schedule(&self, changes: u64, mishap: Mishap) {
        self.machine.lock().time.due = Some((changes, mishap));
    }

    /// Calls off the mishap that is due, and ends any glitch.
    pub(crate) fn calm(&self) {
        self.machine.lock().calm();
    }

    /// How many glitches have begun.
    pub(crate) fn glitches(&self) -> u64 {
        self.machine.lock().time.glitches
    }

    pub(crate) fn is_glitching(&self) -> bool {
        !self.machine.lock().time.away.is_empty()
    }

    /// The longest that one call to the drive has taken since this was last asked.
    pub(crate) fn longest_call(&self, drive: Drive) -> Duration {
        std::mem::take(&mut self.machine.lock().drives[drive.0].longest_call)
    }
}
