//! A pool on simulated disks, with the steps that most tests of it need.

use std::cell::Cell;
use std::collections::BTreeSet;
use std::path::PathBuf;
use std::sync::Arc;
use std::time::{Duration, Instant};

use parking_lot::Mutex;

use super::ops::{random_bytes, random_text};
use crate::code::CodeSpec;
use crate::crypto::Passphrase;
use crate::disk::sim::{Drive, Sim};
use crate::error::Result;
use crate::fs::{Inode, NewNode};
use crate::maintenance::{Access, Event, Options, PoolState, Reads, RepairReport, Volume};
use crate::meta::Read;
use crate::pool::{Blueprint, Compression};
use crate::store::segments;

pub const DISK_BYTES: u64 = 64 << 20;

pub struct World {
    pub sim: Sim,
    pub options: Options,
    pub events: Arc<Mutex<Vec<Event>>>,
}

pub const PASSPHRASE: &str = "open sesame";

/// How a 4+2 pool differs from that of [`World::new`].
#[derive(Clone, Copy)]
pub struct Extras {
    pub compresses: bool,
    pub encrypts: bool,
    pub segment_bytes: u64,
    pub disk_bytes: u64,
}

impl Default for Extras {
    fn default() -> Extras {
        Extras { compresses: false, encrypts: false, segment_bytes: 256 << 10, disk_bytes: DISK_BYTES }
    }
}

pub fn passphrase(text: &str) -> Passphrase {
    Passphrase::new(text.as_bytes()).unwrap()
}

pub fn compression(is_on: bool) -> Compression {
    if is_on { "zstd" } else { "none" }.parse().unwrap()
}

thread_local! {
    static BUCKETS: Cell<u32> = const { Cell::new(0) };
}

/// From now on, this test's disks are buckets if they have a bit here.
pub fn name_buckets(bits: u32) {
    BUCKETS.set(bits);
}

pub fn path(disk: usize) -> PathBuf {
    let is_bucket = BUCKETS.get().unbounded_shr(disk as u32) & 1 == 1;
    format!("{}/simulated/d{disk}", if is_bucket { "s3:/" } else { "" }).into()
}

impl World {
    /// A 4+2 pool with segments of 256 KiB. Its metadata is on d0, d1 and d2.
    pub fn new() -> World {
        World::on(Sim::new(1))
    }

    pub fn on(sim: Sim) -> World {
        World::create(sim, CodeSpec::new(4, 2), &[DISK_BYTES; 6], Some(256 << 10))
    }

    pub fn create(sim: Sim, code: CodeSpec, disk_bytes: &[u64], segment_bytes: Option<u64>) -> World {
        World::create_from(sim, disk_bytes, Blueprint::new(code, segment_bytes))
    }

    pub fn create_from(sim: Sim, disk_bytes: &[u64], blueprint: Blueprint) -> World {
        World::create_encrypted_if(false, sim, disk_bytes, blueprint)
    }

    pub fn with(sim: Sim, Extras { compresses, encrypts, segment_bytes, disk_bytes }: Extras) -> World {
        let blueprint = Blueprint::new(CodeSpec::new(4, 2), Some(segment_bytes));
        let blueprint = Blueprint { compression: compression(compresses), ..blueprint };
        World::create_encrypted_if(encrypts, sim, &[disk_bytes; 6], blueprint)
    }

    pub fn create_encrypted_if(encrypts: bool, sim: Sim, disk_bytes: &[u64], blueprint: Blueprint) -> World {
        disk_bytes.iter().enumerate().for_each(|(disk, bytes)| sim.plug(&path(disk), sim.new_drive(*bytes)));
        let events = Arc::<Mutex<Vec<Event>>>::default();
        let sink = events.clone();
        let options = Options {
            host: Arc::new(sim.clone()),
            events: Arc::new(move |event| sink.lock().push(event.clone())),
            passphrase: encrypts.then(|| passphrase(PASSPHRASE)),
            ..Options::new((0..disk_bytes.len()).map(path).collect())
        };
        Volume::create_from(&options, blueprint).unwrap();
        World { sim, options, events }
    }

    pub fn try_open(&self) -> Result<Arc<Volume>> {
        Volume::open(&self.options)
    }

    pub fn open(&self) -> Arc<Volume> {
        self.try_open().unwrap()
    }

    /// Cuts the power, and opens the pool again.
    pub fn crash(&self, volume: Arc<Volume>) -> Arc<Volume> {
        self.sim.restart(true);
        drop(volume);
        self.open()
    }

    pub fn drive(&self, disk: usize) -> Drive {
        self.sim.drive_at(&path(disk)).unwrap()
    }

    pub fn unplug(&self, disk: usize) -> Drive {
        self.sim.unplug(&path(disk)).unwrap()
    }

    pub fn plug(&self, disk: usize, drive: Drive) {
        self.sim.plug(&path(disk), drive);
    }

    pub fn swap(&self, disk: usize) {
        self.plug(disk, self.sim.new_drive(DISK_BYTES));
    }

    /// Has another program take all that is free on a disk.
    pub fn fill(&self, disk: usize) {
        let foreign_bytes = DISK_BYTES - self.sim.used_bytes(self.drive(disk));
        self.sim.faults(self.drive(disk), |faults| faults.foreign_bytes = foreign_bytes);
    }

    pub fn shards(&self, disk: usize) -> Vec<String> {
        let files = self.sim.files(self.drive(disk)).into_iter();
        files.map(|(name, _)| name).filter(|name| name.starts_with("shards/")).collect()
    }

    /// All that is on a drive.
    pub fn snapshot(&self, drive: Drive) -> Vec<(String, Vec<u8>)> {
        self.sim
            .files(drive)
            .into_iter()
            .map(|(name, _)| (name.clone(), self.sim.contents(drive, &name)))
            .collect()
    }

    /// Flips bits in part of a file.
    pub fn damage(&self, disk: usize, name: &str, range: std::ops::Range<usize>) {
        let flip = |bytes: &mut Vec<u8>| {
            bytes.iter_mut().take(range.end).skip(range.start).for_each(|byte| *byte ^= 0x55)
        };
        self.sim.edit(self.drive(disk), name, flip);
    }

    /// The disk and the file of one shard of a segment.
    pub fn find_shard(&self, segment: u64, shard: usize) -> (usize, String) {
        let is_it = |name: &String| {
            name.contains(&format!("/{segment:010x}-")) && name.ends_with(&format!(".{shard}"))
        };
        let on = |disk: usize| Some((disk, self.shards(disk).into_iter().find(is_it)?));
        (0..self.options.disks.len())
            .filter(|disk| self.sim.drive_at(&path(*disk)).is_some())
            .find_map(on)
            .unwrap()
    }

    /// The files must be whole with each pair of disks away.
    pub fn assert_survives_any_two(&self, files: &[(&str, &[u8])]) {
        let disks = &self.options.disks;
        for (first, second) in
            (0..disks.len()).flat_map(|first| (0..first).map(move |second| (first, second)))
        {
            let away = [first, second].map(|disk| (&disks[disk], self.sim.unplug(&disks[disk]).unwrap()));
            let volume = Volume::open(&Options { access: Access::ReadOnly, ..self.options.clone() }).unwrap();
            files.iter().for_each(|(name, data)| assert_holds(&volume, name, data));
            drop(volume);
            away.into_iter().for_each(|(path, drive)| self.sim.plug(path, drive));
        }
    }

    pub fn has_event(&self, kind: &str, disk: usize) -> bool {
        self.events.lock().iter().any(|event| event.kind == kind && event.disk == Some(path(disk)))
    }

    /// Every disk must hold exactly the shards that the records give it.
    pub fn assert_no_stray_shards(&self, volume: &Volume) {
        let records = volume.meta.view().scan(segments().all(), usize::MAX).unwrap();
        for (path, disk) in volume.pool.disks() {
            let held =
                records.iter().filter(|(_, segment)| segment.places.iter().any(|place| place.holder == disk));
            let files = self.sim.files(self.sim.drive_at(&path).unwrap());
            let files: BTreeSet<_> = files.iter().filter(|(name, _)| name.starts_with("shards/")).collect();
            assert_eq!(files.len(), held.count(), "{} holds {files:?}", path.display());
        }
    }
}

pub fn bytes(seed: u64, len: usize) -> Vec<u8> {
    random_bytes(&mut fastrand::Rng::with_seed(seed), len)
}

pub fn text(seed: u64, len: usize) -> Vec<u8> {
    random_text(&mut fastrand::Rng::with_seed(seed), len)
}

pub fn try_put(volume: &Volume, name: &str, data: &[u8]) -> Result<Inode> {
    let new = NewNode { mode: libc::S_IFREG | 0o644, ..NewNode::default() };
    let inode = volume.fs.create(Inode::ROOT, name.as_bytes(), &new)?.inode;
    volume.fs.forget(inode, 1);
    for (at, chunk) in (0..).step_by(128 << 10).zip(data.chunks(128 << 10)) {
        volume.fs.write(inode, at, chunk, false)?;
    }
    Ok(inode)
}

/// Writes a file, and syncs.
pub fn put(volume: &Volume, name: &str, data: &[u8]) -> Inode {
    let inode = try_put(volume, name, data).unwrap();
    volume.fs.sync().unwrap();
    inode
}

pub fn get(volume: &Volume, name: &str) -> Result<Vec<u8>> {
    let attr = volume.fs.lookup(Inode::ROOT, name.as_bytes())?;
    volume.fs.forget(attr.inode, 1);
    let mut data = vec![0; attr.size_bytes as usize];
    volume.store.reader.drop_cache();
    volume.fs.read(attr.inode, 0, &mut data).map(|_| data)
}

#[track_caller]
pub fn assert_holds(volume: &Volume, name: &str, data: &[u8]) {
    assert!(get(volume, name).unwrap() == data, "{name} has the wrong contents");
}

/// Repairs the pool, which must end up healthy.
#[track_caller]
pub fn repair(volume: &Volume) -> RepairReport {
    let report = volume.repair(Reads::Minimal, None, None).unwrap();
    assert!(report.healthy, "{:?}", report.problem);
    assert_eq!(volume.fresh_status().state, PoolState::Healthy);
    report
}

#[track_caller]
pub fn scrub(volume: &Volume) -> crate::maintenance::ScrubReport {
    let report = volume.scrub().unwrap();
    assert!(report.healthy && report.damaged_files.is_empty(), "{report:?}");
    report
}

/// Two routine looks, which is what it takes to adopt an empty directory.
pub fn watch(volume: &Volume) {
    for _ in 0..2 {
        let _ = volume.disks.watcher.watch(crate::pool::Initiative::Routine);
    }
}

pub fn checkpoint(volume: &Volume) {
    volume.fs.sync().unwrap();
    volume.store.checkpointer.checkpoint().unwrap();
}

pub fn replicas(volume: &Volume) -> Vec<usize> {
    let disks = volume.status().disks;
    (0..disks.len()).filter(|disk| disks[*disk].metadata).collect()
}

pub fn note(volume: &Volume, disk: usize) -> String {
    volume.status().disks[disk].note.clone().unwrap_or_default()
}

#[track_caller]
pub fn refusal<T>(result: Result<T>) -> String {
    result.map(drop).expect_err("it should have been refused").to_string()
}

#[track_caller]
pub fn wait_until(what: &str, mut holds: impl FnMut() -> bool) {
    let deadline = Instant::now() + Duration::from_secs(120);
    while !holds() {
        assert!(Instant::now() < deadline, "gave up waiting until {what}");
        std::thread::sleep(Duration::from_millis(20));
    }
}

pub fn number_from(variable: &str) -> Option<u64> {
    std::env::var(variable).ok().map(|value| value.parse().expect("a number"))
}
