//! A machine of simulated disks that take time, fail, hang, rot, fill up and lose power, all from one seed.
//!
//! A power cut drops, tears or reorders whatever was not synced, directory entries included. Unless
//! threads are asked for, every job runs on its caller's thread, so a seed replays exactly.

mod handle;
mod media;
mod time;

use std::collections::{BTreeMap, BTreeSet, HashMap};
use std::io;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::Duration;

use fastrand::Rng;
use parking_lot::{Condvar, Mutex};

use self::media::{Entry, Media};
pub(crate) use self::time::{Mishap, Speed};
use self::time::{Timeline, Work};
use super::{Directory, Host, Wakings};

/// A simulated disk, wherever it is plugged in.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) struct Drive(usize);

/// How a drive misbehaves.
#[derive(Clone, Default)]
pub(crate) struct Faults {
    /// After this many more changes, one fails. A sync that fails loses its data.
    pub fail_change_in: Option<u32>,
    /// Reads and listings fail this many times in 256.
    pub read_errors: u8,
    pub read_only: bool,
    /// After this many more changes, one takes this much longer.
    pub stall_in: Option<(u32, Duration)>,
    /// A read of this byte of this file fails after this long, until the byte is written or the file replaced.
    pub bad_sector: Option<(String, u64, Duration)>,
    /// Calls wait until this is cleared.
    pub hung: bool,
    /// What other programs have put on the disk.
    pub foreign_bytes: u64,
    /// Writes to files whose names start with this are acknowledged, and never happen.
    pub loses_writes_to: Option<&'static str>,
    /// How far the directory is below its mount point.
    pub mount_depth: u8,
    /// The most files and directories that the filesystem has room for.
    pub inodes: Option<u64>,
    /// Its limits are a quota's: they give `EDQUOT`, and [`Directory::space`] does not show them.
    pub quota: bool,
    pub no_fallocate: bool,
    /// Reads, listings and changes of the names that start with this fail with this errno.
    pub errno: Option<(&'static str, i32)>,
}

#[derive(Clone)]
struct DriveState {
    media: Media,
    capacity_bytes: u64,
    faults: Faults,
    /// Handles from before it was last unplugged are dead.
    plugged: u64,
    lock_holder: Option<u64>,
    read_bytes: u64,
    written_bytes: u64,
    /// What the running call has asked of it.
    work: Work,
    longest_call: Duration,
}

struct Machine {
    random: Rng,
    time: Timeline,
    speed: Option<Speed>,
    drives: Vec<DriveState>,
    paths: BTreeMap<PathBuf, Drive>,
    /// After this many more changes, on any disk, the process stops.
    stop_in: Option<u64>,
    /// Or before the change for which this says so, given the drive, the call and the file.
    stop_when: Option<Trigger>,
    stopped: bool,
    handles: u64,
    sync_sites: BTreeSet<String>,
    ignored_sync: Option<String>,
    /// By key and nonce, the checksum of each text that was ever encrypted.
    texts: HashMap<([u8; 32], u64), [u64; 2]>,
    reused_nonces: usize,
    onlooker: Option<Onlooker>,
}

impl Machine {
    fn unplug(&mut self, path: &Path) -> Option<Drive> {
        let drive = self.paths.remove(path)?;
        let state = &mut self.drives[drive.0];
        state.media.lose_power(&mut self.random);
        (state.plugged, state.lock_holder) = (state.plugged + 1, None);
        Some(drive)
    }
}

type Onlooker = Box<dyn FnMut(&[u8]) + Send>;
type Trigger = Box<dyn FnMut(Drive, &str, &str) -> bool + Send>;

#[derive(Clone)]
pub(crate) struct Sim {
    machine: Arc<Mutex<Machine>>,
    woken: Arc<Condvar>,
    wakings: Arc<Wakings>,
    threads: bool,
}

impl Sim {
    pub(crate) fn new(seed: u64) -> Sim {
        let machine = Machine {
            random: Rng::with_seed(seed),
            time: Timeline::START,
            speed: None,
            drives: Vec::new(),
            paths: BTreeMap::new(),
            stop_in: None,
            stop_when: None,
            stopped: false,
            handles: 0,
            sync_sites: BTreeSet::new(),
            ignored_sync: None,
            texts: HashMap::new(),
            reused_nonces: 0,
            onlooker: None,
        };
        Sim {
            machine: Arc::new(Mutex::new(machine)),
            woken: Arc::default(),
            wakings: Arc::new(Wakings::new()),
            threads: false,
        }
    }

    /// How many pairs of a key and a nonce were used, and how often one was used again for another text.
    pub(crate) fn nonces(&self) -> (usize, usize) {
        let machine = self.machine.lock();
        (machine.texts.len(), machine.reused_nonces)
    }

    /// Shows every write to `onlooker`, whatever becomes of it.
    pub(crate) fn show_writes_to(&self, onlooker: impl FnMut(&[u8]) + Send + 'static) {
        self.machine.lock().onlooker = Some(Box::new(onlooker));
    }

    pub(crate) fn with_threads(self) -> Sim {
        Sim { threads: true, ..self }
    }

    pub(crate) fn new_drive(&self, capacity_bytes: u64) -> Drive {
        let (media, faults) = Default::default();
        let drives = &mut self.machine.lock().drives;
        drives.push(DriveState {
            media,
            capacity_bytes,
            faults,
            plugged: 0,
            lock_holder: None,
            read_bytes: 0,
            written_bytes: 0,
            work: Work::default(),
            longest_call: Duration::ZERO,
        });
        Drive(drives.len() - 1)
    }

    pub(crate) fn copy_drive(&self, drive: Drive) -> Drive {
        let drives = &mut self.machine.lock().drives;
        drives.push(DriveState { lock_holder: None, ..drives[drive.0].clone() });
        Drive(drives.len() - 1)
    }

    /// Puts a drive at a path, in place of any that is there.
    pub(crate) fn plug(&self, path: &Path, drive: Drive) {
        self.unplug(path);
        self.machine.lock().paths.insert(path.to_owned(), drive);
    }

    /// The drive loses its power as it goes.
    pub(crate) fn unplug(&self, path: &Path) -> Option<Drive> {
        self.machine.lock().unplug(path)
    }

    pub(crate) fn drive_at(&self, path: &Path) -> Option<Drive> {
        self.machine.lock().paths.get(path).copied()
    }

    pub(crate) fn faults(&self, drive: Drive, edit: impl FnOnce(&mut Faults)) {
        edit(&mut self.machine.lock().drives[drive.0].faults);
        self.woken.notify_all();
    }

    pub(crate) fn stop_in(&self, changes: Option<u64>) {
        self.machine.lock().stop_in = changes;
    }

    pub(crate) fn stop_when(&self, trigger: impl FnMut(Drive, &str, &str) -> bool + Send + 'static) {
        self.machine.lock().stop_when = Some(Box::new(trigger));
    }

    pub(crate) fn has_stopped(&self) -> bool {
        self.machine.lock().stopped
    }

    /// Ends the process. The machine's caches survive, unless it loses power too.
    pub(crate) fn restart(&self, loses_power: bool) {
        let machine = &mut *self.machine.lock();
        (machine.stop_in, machine.stop_when, machine.stopped) = (None, None, false);
        machine.calm();
        for drive in &mut machine.drives {
            (drive.plugged, drive.lock_holder) = (drive.plugged + 1, None);
            if loses_power {
                drive.media.lose_power(&mut machine.random);
            }
        }
    }

    /// Each file's name and length.
    pub(crate) fn files(&self, drive: Drive) -> Vec<(String, usize)> {
        let media = &self.machine.lock().drives[drive.0].media;
        let file = |(name, entry): (&String, &Entry)| match entry {
            Entry::File(number) => {
                Some((name.clone(), media.files.get(number).map_or(0, |file| file.seen.len())))
            }
            Entry::Dir => None,
        };
        media.names.iter().filter_map(file).collect()
    }

    pub(crate) fn contents(&self, drive: Drive, name: &str) -> Vec<u8> {
        self.machine.lock().drives[drive.0].media.file(name).expect("the file exists").seen.clone()
    }

    /// Changes a file behind the pool's back, making it if need be.
    pub(crate) fn edit(&self, drive: Drive, name: &str, edit: impl Fn(&mut Vec<u8>)) {
        let media = &mut self.machine.lock().drives[drive.0].media;
        media.make(name, false).expect("the directory exists");
        media.file(name).expect("it was just made").edit(edit);
    }

    pub(crate) fn delete(&self, drive: Drive, name: &str) {
        let media = &mut self.machine.lock().drives[drive.0].media;
        media.change(vec![(name.into(), None)]);
        media.sync_dir(media::parent(name));
    }

    pub(crate) fn used_bytes(&self, drive: Drive) -> u64 {
        self.machine.lock().drives[drive.0].media.used_bytes()
    }

    pub(crate) fn used_inodes(&self, drive: Drive) -> u64 {
        self.machine.lock().drives[drive.0].media.names.len() as u64
    }

    pub(crate) fn read_bytes(&self, drive: Drive) -> u64 {
        self.machine.lock().drives[drive.0].read_bytes
    }

    pub(crate) fn written_bytes(&self, drive: Drive) -> u64 {
        self.machine.lock().drives[drive.0].written_bytes
    }

    /// The places in the source that have synced anything so far.
    pub(crate) fn sync_sites(&self) -> BTreeSet<String> {
        self.machine.lock().sync_sites.clone()
    }

    /// Makes the sync at one place in the source do nothing.
    pub(crate) fn ignore_sync(&self, site: Option<String>) {
        self.machine.lock().ignored_sync = site;
    }
}

impl Host for Sim {
    fn attach(&self, path: &Path) -> io::Result<Arc<dyn Directory>> {
        let mut machine = self.machine.lock();
        let drive = *machine.paths.get(path).ok_or(io::Error::from_raw_os_error(libc::ENOENT))?;
        machine.handles += 1;
        let (number, plugged) = (machine.handles, machine.drives[drive.0].plugged);
        Ok(Arc::new(handle::Handle { sim: self.clone(), drive, number, plugged }))
    }

    fn wakings(&self) -> &Wakings {
        &self.wakings
    }

    fn random(&self) -> u64 {
        self.machine.lock().random.u64(..)
    }

    fn now(&self) -> Duration {
        self.machine.lock().time.now()
            + if self.threads { super::clock::running_time() } else { Duration::ZERO }
    }

    fn sleep(&self, time: Duration) {
        if self.threads { std::thread::sleep(time) } else { self.wait(time) }
    }

    fn has_threads(&self) -> bool {
        self.threads
    }

    fn note_encryption(&self, key: &[u8; 32], nonce: u64, text: [&[u8]; 2]) {
        let (sums, mut machine) = (text.map(crate::wire::crc64), self.machine.lock());
        let is_reused = *machine.texts.entry((*key, nonce)).or_insert(sums) != sums;
        machine.reused_nonces += usize::from(is_reused);
    }
}
