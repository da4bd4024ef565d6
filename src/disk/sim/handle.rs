//! A directory on a simulated drive: where each call meets the faults that were set for it.

use std::io;
use std::panic::Location;
use std::time::Duration;

use parking_lot::MutexGuard;

use super::media::parent;
use super::{Drive, DriveState, Machine, Sim};
use crate::disk::{BLOCK_BYTES, Caching, Directory, Host, Lock, Space};

pub(super) struct Handle {
    pub sim: Sim,
    pub drive: Drive,
    pub number: u64,
    pub plugged: u64,
}

fn error<T>(errno: i32) -> io::Result<T> {
    Err(io::Error::from_raw_os_error(errno))
}

fn error_on(name: &str, errno: i32) -> io::Result<()> {
    error(errno).map_err(|error| crate::disk::remedy::explain(name.as_ref(), error))
}

impl DriveState {
    fn free_bytes(&self) -> u64 {
        self.capacity_bytes.saturating_sub(self.media.used_bytes() + self.faults.foreign_bytes)
    }

    fn check_room(&mut self, name: &str, len: usize) -> io::Result<()> {
        let growth = len.saturating_sub(self.media.file(name)?.seen.len()) as u64;
        if growth > 0 && growth > self.free_bytes() { self.full(name) } else { Ok(()) }
    }

    /// How long a read of this range takes to fail, if it does.
    fn bad_sector_in(&self, name: &str, offset_bytes: u64, len: usize) -> Option<Duration> {
        let (file, at, time) = self.faults.bad_sector.as_ref()?;
        (file == name && (offset_bytes..offset_bytes + len as u64).contains(at)).then_some(*time)
    }

    fn free_inodes(&self) -> Option<u64> {
        self.faults.inodes.map(|most| most.saturating_sub(self.media.names.len() as u64))
    }

    fn make(&mut self, name: &str, is_dir: bool) -> io::Result<()> {
        let lacks_inode = self.free_inodes() == Some(0) && !self.media.names.contains_key(name);
        if lacks_inode { self.full(name) } else { self.media.make(name, is_dir) }
    }

    fn full(&self, name: &str) -> io::Result<()> {
        error_on(name, if self.faults.quota { libc::EDQUOT } else { libc::ENOSPC })
    }

    fn check_errno(&self, name: &str) -> io::Result<()> {
        let errno = self.faults.errno.filter(|(prefix, _)| name.starts_with(prefix));
        errno.map_or(Ok(()), |(_, errno)| error_on(name, errno))
    }
}

impl Handle {
    fn enter(&self) -> io::Result<MutexGuard<'_, Machine>> {
        let mut machine = self.sim.machine.lock();
        self.sim.woken.wait_while(&mut machine, |machine| machine.drives[self.drive.0].faults.hung);
        if machine.stopped || machine.drives[self.drive.0].plugged != self.plugged {
            return error(libc::EIO);
        }
        Ok(machine)
    }

    /// Makes a call, and lets the time pass that it takes.
    fn timed<T>(&self, call: impl FnOnce(&mut Machine) -> io::Result<T>) -> io::Result<T> {
        let mut machine = self.enter()?;
        let (result, speed) = (call(&mut machine), machine.speed);
        let drive = &mut machine.drives[self.drive.0];
        let time = std::mem::take(&mut drive.work).time(speed);
        drive.longest_call = drive.longest_call.max(time);
        drop(machine);
        if !time.is_zero() {
            self.sim.sleep(time);
        }
        result
    }

    fn look<T>(
        &self,
        may_fail: bool,
        action: impl FnOnce(&mut DriveState) -> io::Result<T>,
    ) -> io::Result<T> {
        self.timed(|machine| {
            let drive = &mut machine.drives[self.drive.0];
            if may_fail && drive.faults.read_errors > 0 && machine.random.u8(..) < drive.faults.read_errors {
                return error(libc::EIO);
            }
            action(drive)
        })
    }

    fn change(
        &self,
        call: &str,
        name: &str,
        action: impl FnOnce(&mut DriveState) -> io::Result<()>,
    ) -> io::Result<()> {
        self.timed(|machine| {
            self.meet_faults(machine, call, name).and_then(|()| action(&mut machine.drives[self.drive.0]))
        })
    }

    fn meet_faults(&self, machine: &mut Machine, call: &str, name: &str) -> io::Result<()> {
        let triggered = machine.stop_when.as_mut().is_some_and(|trigger| trigger(self.drive, call, name));
        if triggered || machine.stop_in == Some(0) {
            machine.stopped = true;
            return error(libc::EIO);
        }
        machine.stop_in = machine.stop_in.map(|changes| changes - 1);
        machine.tempt_fate();
        let drive = &mut machine.drives[self.drive.0];
        if drive.plugged != self.plugged {
            return error(libc::EIO);
        }
        match drive.faults.stall_in.take() {
            Some((0, time)) => drive.work.stall += time,
            later => drive.faults.stall_in = later.map(|(changes, time)| (changes - 1, time)),
        }
        drive.check_errno(name)?;
        if drive.faults.read_only {
            return error(libc::EROFS);
        }
        if drive.faults.fail_change_in.take_if(|changes| *changes == 0).is_some() {
            if call == "sync" {
                drive.media.file(name)?.drop_unsynced();
            }
            return error(libc::EIO);
        }
        drive.faults.fail_change_in = drive.faults.fail_change_in.map(|changes| changes - 1);
        Ok(())
    }

    /// Notes the caller's place in the source, and says whether its sync is to work.
    fn honours(&self, caller: &Location) -> bool {
        let (site, mut machine) = (format!("{}:{}", caller.file(), caller.line()), self.sim.machine.lock());
        let honoured = machine.ignored_sync.as_ref() != Some(&site);
        machine.sync_sites.insert(site);
        honoured
    }
}

impl Drop for Handle {
    fn drop(&mut self) {
        self.sim.machine.lock().drives[self.drive.0].lock_holder.take_if(|holder| *holder == self.number);
    }
}

impl Directory for Handle {
    fn read(&self, name: &str, offset_bytes: u64, into: &mut [u8], _: Caching) -> io::Result<usize> {
        self.look(true, |drive| {
            drive.check_errno(name)?;
            if let Some(time) = drive.bad_sector_in(name, offset_bytes, into.len()) {
                drive.work.stall += time;
                return error(libc::EIO);
            }
            let rest = drive.media.file(name)?.seen.get(offset_bytes as usize..).unwrap_or_default();
            let count = rest.len().min(into.len());
            into[..count].copy_from_slice(&rest[..count]);
            drive.read_bytes += count as u64;
            drive.work.add(1, count);
            Ok(count)
        })
    }

    fn write(&self, name: &str, offset_bytes: u64, parts: &[&[u8]], caching: Caching) -> io::Result<()> {
        let data = parts.concat();
        self.sim.machine.lock().onlooker.iter_mut().for_each(|onlooker| onlooker(&data));
        self.change("write", name, |drive| {
            drive.check_room(name, offset_bytes as usize + data.len())?;
            drive.written_bytes += data.len() as u64;
            if drive.bad_sector_in(name, offset_bytes, data.len()).is_some() {
                drive.faults.bad_sector = None;
            }
            let blocks = offset_bytes as usize / BLOCK_BYTES
                ..(offset_bytes as usize + data.len()).div_ceil(BLOCK_BYTES);
            match caching {
                Caching::Direct => drive.work.add(1, data.len()),
                _ => drive.media.file(name)?.dirty.extend(blocks),
            }
            if !drive.faults.loses_writes_to.is_some_and(|prefix| name.starts_with(prefix)) {
                drive.media.file(name)?.write(offset_bytes as usize, data);
            }
            Ok(())
        })
    }

    fn create(&self, name: &str) -> io::Result<()> {
        self.change("create", name, |drive| drive.make(name, false))
    }

    fn len(&self, name: &str) -> io::Result<u64> {
        self.look(false, |drive| Ok(drive.media.file(name)?.seen.len() as u64))
    }

    fn set_len(&self, name: &str, len_bytes: u64) -> io::Result<()> {
        self.change("set_len", name, |drive| {
            drive.media.file(name).map(|file| file.resize(len_bytes as usize))
        })
    }

    fn allocate(&self, name: &str, len_bytes: u64) -> io::Result<()> {
        self.change("allocate", name, |drive| {
            if drive.faults.no_fallocate {
                return Err(io::ErrorKind::Unsupported.into());
            }
            drive.check_room(name, len_bytes as usize)?;
            drive.media.file(name).map(|file| file.resize(file.seen.len().max(len_bytes as usize)))
        })
    }

    fn sync(&self, name: &str) -> io::Result<()> {
        let honoured = self.honours(Location::caller());
        self.change("sync", name, |drive| {
            // A seek for each separate run, and a flush.
            let dirty = std::mem::take(&mut drive.media.file(name)?.dirty);
            let runs = dirty.iter().filter(|block| !dirty.contains(&(*block + 1))).count();
            drive.work.add(runs as u32 + 1, dirty.len() * BLOCK_BYTES);
            drive.media.file(name).map(|file| honoured.then(|| file.sync())).map(drop)
        })
    }

    fn remove(&self, name: &str) -> io::Result<()> {
        self.change("remove", name, |drive| {
            if drive.media.names.contains_key(name) {
                drive.media.change(vec![(name.into(), None)]);
            }
            Ok(())
        })
    }

    fn rename(&self, from: &str, to: &str) -> io::Result<()> {
        self.change("rename", to, |drive| {
            drive.media.file(from)?;
            drive.faults.bad_sector.take_if(|(name, ..)| name == to);
            let entry = drive.media.names.get(from).copied();
            drive.media.change(vec![(from.into(), None), (to.into(), entry)]);
            Ok(())
        })
    }

    fn create_dir(&self, name: &str) -> io::Result<()> {
        self.change("create_dir", name, |drive| drive.make(name, true))
    }

    fn remove_dir(&self, name: &str) -> io::Result<()> {
        self.remove(name)
    }

    fn sync_dir(&self, name: &str) -> io::Result<()> {
        let honoured = self.honours(Location::caller());
        self.change("sync_dir", name, |drive| {
            drive.media.check_dir(name)?;
            drive.work.add(2, 0);
            if honoured {
                drive.media.sync_dir(name);
            }
            Ok(())
        })
    }

    fn list(&self, name: &str, limit: usize) -> io::Result<Vec<String>> {
        self.look(true, |drive| {
            drive.check_errno(name).and_then(|()| drive.media.check_dir(name))?;
            let inside = drive.media.names.keys().filter(|other| parent(other) == name);
            Ok(inside.filter_map(|other| other.rsplit('/').next()).map(str::to_owned).take(limit).collect())
        })
    }

    fn space(&self) -> io::Result<Space> {
        let filesystem = self.drive.0 as u64;
        self.look(false, |drive| {
            let (free_bytes, free_inodes) = match drive.faults.quota {
                true => (drive.capacity_bytes.saturating_sub(drive.media.used_bytes()), None),
                false => (drive.free_bytes(), drive.free_inodes()),
            };
            Ok(Space { total_bytes: drive.capacity_bytes, free_bytes, free_inodes, filesystem })
        })
    }

    fn mount_depth(&self) -> io::Result<u8> {
        self.look(false, |drive| Ok(drive.faults.mount_depth))
    }

    fn lock(&self) -> io::Result<Lock> {
        self.look(false, |drive| {
            Ok(if *drive.lock_holder.get_or_insert(self.number) == self.number {
                Lock::Acquired
            } else {
                Lock::Busy
            })
        })
    }

    fn make_private(&self) {}

    fn close_files(&self) {}
}
