//! What befalls a pool in its life, within its budget of faults.

use std::time::Duration;

use super::Life;
use crate::disk::is_bucket;
use crate::disk::sim::{Drive, Mishap};
use crate::maintenance::Volume;
use crate::pool::Initiative;
use crate::tests::world::{DISK_BYTES, path};

impl Life {
    /// Has something strike that passes by itself, in the middle of whatever runs then.
    pub(super) fn mishap(&mut self) {
        let (sim, changes) = (self.world.sim.clone(), self.random.u64(..400) >> self.random.u8(..6));
        let mut disks = self.members();
        self.random.shuffle(&mut disks);
        let mishap = match self.random.u8(..6) {
            0 => Mishap::Pause(Duration::from_secs(60)),
            1 => return self.stall(changes as u32),
            // Unless it takes them all, an outage that outlasts the pool's patience counts against r.
            2 => {
                let time = Duration::from_secs(self.random.u64(1..40));
                Mishap::Glitch(disks.iter().map(|disk| (path(*disk), time + self.moment())).collect())
            }
            _ => {
                disks.retain(|disk| !self.impaired.contains(disk) && Some(*disk) != self.in_transit);
                if disks.len() < 2 {
                    return;
                }
                disks.truncate(self.random.usize(2..=disks.len()));
                let time = Duration::from_secs(self.random.u64(1..4));
                Mishap::Glitch(disks.iter().map(|disk| (path(*disk), time + self.moment())).collect())
            }
        };
        self.say(format_args!("in {changes} changes: {mishap:?}"));
        self.expects_glitch = matches!(mishap, Mishap::Glitch(_));
        // A stall would pass the time in which the daemon's other threads see the disks return.
        self.drives().into_iter().for_each(|drive| sim.faults(drive, |faults| faults.stall_in = None));
        sim.schedule(changes, mishap);
    }

    pub(super) fn moment(&mut self) -> Duration {
        Duration::from_millis(self.random.u64(..2000))
    }

    /// A disk that is gone around misses writes, so it counts against r, though it has done nothing wrong.
    pub(super) fn stall(&mut self, changes: u32) {
        let (disk, time) = (self.pick_victim(), Duration::from_secs(self.random.u64(2..18)));
        self.say(format_args!("{disk:?} stalls for {time:?} in {changes} changes"));
        for drive in disk.and_then(|disk| self.world.sim.drive_at(&path(disk))).into_iter() {
            self.world.sim.faults(drive, |faults| faults.stall_in = Some((changes / 8, time)));
        }
    }

    /// Does what the daemon would until the disks are back, beside a user who carries on. Then a disk may die.
    pub(super) fn ride_out_glitch(&mut self, volume: &Volume) {
        let sim = self.world.sim.clone();
        if sim.glitches() == self.glitches {
            return;
        }
        self.say(format_args!("a glitch has begun"));
        let mut looks_left = 2;
        while looks_left > 0 && !sim.has_stopped() {
            looks_left -= u32::from(!sim.is_glitching());
            let _ = volume.disks.watcher.watch(Initiative::Routine);
            match self.random.u8(..6) {
                0 => self.operate(volume),
                1 => self.sync(volume.fs.sync()),
                2 => self.sync(volume.store.committer.sync_at_leisure()),
                _ => {}
            }
            sim.wait(Duration::from_millis(500));
        }
        if !sim.has_stopped() {
            self.forget_glitch();
            while self.random.bool() {
                self.take_away();
            }
        }
    }

    pub(super) fn forget_glitch(&mut self) {
        (self.glitches, self.expects_glitch) = (self.world.sim.glitches(), false);
        self.world.events.lock().clear();
    }

    pub(super) fn check_blame(&self) {
        let events = std::mem::take(&mut *self.world.events.lock());
        for event in events.iter().filter(|_| !self.is_disturbed() && !self.crowded) {
            let is_faulty = self.faulty.iter().any(|disk| event.disk == Some(path(*disk)));
            assert!(event.kind != "disk_failed" || is_faulty, "a sound disk was failed: {}", event.message);
        }
    }

    pub(super) fn victim(&mut self) -> Option<usize> {
        self.pick_victim().inspect(|disk| _ = self.faulty.insert(*disk))
    }

    /// A disk that may suffer without going over the budget.
    pub(super) fn pick_victim(&mut self) -> Option<usize> {
        let mut disks = self.members();
        disks.retain(|disk| Some(*disk) != self.in_transit);
        disks.retain(|disk| self.impaired.len() < self.budget || self.impaired.contains(disk));
        self.random.choice(disks).inspect(|disk| _ = self.impaired.insert(*disk))
    }

    pub(super) fn take_away(&mut self) {
        if let Some(disk) = self.victim() {
            self.say(format_args!("d{disk} goes away"));
            self.away.extend(self.world.sim.unplug(&path(disk)).map(|drive| (disk, drive)));
        }
    }

    pub(super) fn fault(&mut self) {
        let (sim, choice) = (self.world.sim.clone(), self.random.u8(..10));
        if choice < 3 {
            return self.take_away();
        }
        if choice == 3 {
            let disk = self.random.choice(self.members()).and_then(|disk| sim.drive_at(&path(disk)));
            let left_bytes = self.random.u64(..300_000);
            self.say(format_args!("{disk:?} is filled"));
            for drive in disk.into_iter() {
                let foreign_bytes = DISK_BYTES.saturating_sub(sim.used_bytes(drive) + left_bytes);
                sim.faults(drive, |faults| faults.foreign_bytes = foreign_bytes);
            }
            self.crowded = true;
            return;
        }
        let Some(disk) = self.victim() else { return };
        self.say(format_args!("fault {choice} on d{disk}"));
        if let Some(drive) = self.away.remove(&disk) {
            return if choice < 8 { self.world.plug(disk, drive) } else { self.world.swap(disk) };
        }
        let drive = self.world.drive(disk);
        match choice {
            4 | 5 => sim.faults(drive, |faults| faults.fail_change_in = Some(self.random.u32(..12))),
            6 => sim.faults(drive, |faults| faults.read_errors = self.random.u8(..)),
            7 => self.world.swap(disk),
            _ => self.rot(drive),
        }
    }

    pub(super) fn rot(&mut self, drive: Drive) {
        for (name, len) in self.world.sim.files(drive) {
            let at = self.random.usize(..=len) >> self.random.u8(..6);
            match self.random.u8(..12) {
                _ if len == 0 => {}
                0 => self.world.sim.edit(drive, &name, |bytes| bytes.truncate(at)),
                1 if name.contains('/') => self.world.sim.delete(drive, &name),
                2..6 => self.world.sim.edit(drive, &name, |bytes| {
                    bytes.iter_mut().skip(at).take(9000).for_each(|b| *b ^= 0x5a)
                }),
                _ => {}
            }
        }
    }

    pub(super) fn uncrowd(&mut self) {
        for drive in self.drives() {
            self.world.sim.faults(drive, |faults| faults.foreign_bytes = 0);
        }
        self.crowded = false;
    }

    /// Another takes the pool over, and may be destroyed in the middle of that too.
    pub(super) fn destroy_machine(&mut self) {
        let (local, buckets): (Vec<usize>, _) =
            self.members().into_iter().partition(|disk| !is_bucket(&path(*disk)));
        self.world.options.disks = buckets.iter().chain(&local).map(|disk| path(*disk)).collect();
        self.uncrowd();
        for stop_in in [Some(self.random.u64(..600)), None] {
            self.say(format_args!("-- the machine is destroyed"));
            for drive in self.drives().into_iter().filter(|_| self.verbose) {
                let files =
                    self.world.sim.files(drive).into_iter().filter(|(name, _)| name.starts_with("backup"));
                files.for_each(|(name, _)| println!("{drive:?} has {name}"));
            }
            for disk in &local {
                self.world.swap(*disk);
                let _ = (self.away.remove(disk), self.impaired.remove(disk));
            }
            self.world.sim.stop_in(stop_in);
            let taken = Volume::take_over(&self.world.options, local.len());
            self.excuse(taken);
            self.world.sim.restart(true);
        }
        self.history.splice(..0, self.backed_up.iter_mut().flat_map(std::mem::take));
        self.forget_glitch();
    }
}
