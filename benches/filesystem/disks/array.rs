//! A filesystem on disks of its own. Every measure makes a new one, so none depends on those before it.
//!
//! Nothing stays mounted between uses. Each use thus starts cold, and the machine's other caches are left alone.

use std::path::PathBuf;

use serde_json::Value;

use super::server::Server;
use super::settings::{DISK_BYTES, share_mib};
use super::timing::{Stopwatch, Timing};
use crate::rig::{Daemon, Device, PBFS, Rig, write_file};

/// The journal is left unwritten, since its zeros would take memory. The inode tables are not, since ext4 would
/// write them during a measure.
const EXT4_OPTIONS: &str = "-q -F -m 0 -T largefile -E nodiscard,lazy_itable_init=0,lazy_journal_init=1";
const UNMOUNT: &str =
    "for dir in d[0-9]* btrfs ext4; do ! mountpoint -q $dir || umount $dir || umount -l $dir; done";

#[derive(Clone, Copy, PartialEq)]
pub enum Layout {
    Pbfs { data: u64, parity: u64, disks: usize },
    Btrfs,
    Ext4,
}

impl Layout {
    pub const USUAL: Layout = Layout::Pbfs { data: 4, parity: 2, disks: 6 };
    pub const WIDE: Layout = Layout::Pbfs { data: 10, parity: 4, disks: 14 };

    pub fn name(self) -> &'static str {
        match self {
            Layout::Pbfs { .. } => "pbfs",
            Layout::Btrfs => "btrfs",
            Layout::Ext4 => "ext4",
        }
    }

    pub fn data_disks(self) -> u64 {
        match self {
            Layout::Pbfs { data, .. } => data,
            Layout::Btrfs => 4,
            Layout::Ext4 => 1,
        }
    }

    pub fn large_mib(self) -> u64 {
        self.data_disks() * share_mib()
    }

    fn disks(self) -> usize {
        match self {
            Layout::Pbfs { disks, .. } => disks,
            Layout::Btrfs => 6,
            Layout::Ext4 => 1,
        }
    }
}

pub struct Array {
    /// Dropped before the servers, which its unmounts need.
    pub rig: Rig,
    pub layout: Layout,
    pub devices: Vec<Device>,
    servers: Vec<Server>,
}

impl Array {
    pub fn modelled(layout: Layout) -> Array {
        Array::new(layout, Array::modelled_device)
    }

    /// On loop devices with no model, for measures that count bytes and not time.
    pub fn plain(layout: Layout) -> Array {
        Array::new(layout, |array| array.rig.loop_device(&format!("d{}", array.devices.len()), DISK_BYTES))
    }

    fn new(layout: Layout, new_device: fn(&mut Array) -> Device) -> Array {
        let mut array =
            Array { rig: Rig::under("/dev/shm"), layout, devices: Vec::new(), servers: Vec::new() };
        for _ in 0..layout.disks() {
            let device = new_device(&mut array);
            array.devices.push(device);
        }
        array.rig.at_end(UNMOUNT.into());
        match layout {
            Layout::Pbfs { data, parity, disks } => {
                (0..disks).for_each(|disk| array.format(disk));
                let _disks = array.mount_disks();
                array.rig.sh(&format!("{PBFS} create --data {data} --parity {parity} d{{0..{}}}", disks - 1));
            }
            Layout::Btrfs => {
                array.rig.sh(&format!(
                    "mkdir btrfs; mkfs.btrfs -q -K -d raid6 -m raid1c3 {}",
                    array.nodes().join(" ")
                ));
            }
            Layout::Ext4 => {
                drop(array.rig.sh(&format!("mkdir ext4; mkfs.ext4 {EXT4_OPTIONS} {}", array.devices[0].0)))
            }
        }
        array
    }

    /// A blank disk, which is timed with the others but is not yet a part of the filesystem.
    pub fn modelled_device(&mut self) -> Device {
        let file = format!("model{}", self.servers.len());
        // Lazily, because a loop device lets go of its file a little after it is detached.
        self.rig.at_end(format!("umount -cl $PWD/{file}"));
        self.servers.push(Server::start(&self.rig.path(&file)));
        let node = self.rig.sh(&format!("losetup --direct-io=on --show -f {file}"));
        self.rig.at_end(format!("losetup -d {node}"));
        // btrfs lays data out differently on what it takes for a solid-state disk.
        let flag = node.replace("/dev/", "/sys/block/") + "/queue/rotational";
        let was = self.rig.sh(&format!("cat {flag}; echo 1 >{flag}"));
        self.rig.at_end(format!("echo {was} >{flag}"));
        if self.layout == Layout::Btrfs {
            self.rig.at_end(format!("btrfs device scan --forget {node} 2>/dev/null || true"));
            // A disk that joined later would otherwise be forgotten while it is still mounted.
            self.rig.at_end(UNMOUNT.into());
        }
        Device(node)
    }

    fn nodes(&self) -> Vec<&str> {
        self.devices.iter().map(|device| device.0.as_str()).collect()
    }

    /// Makes one of a pool's disks new and empty.
    pub fn format(&self, disk: usize) {
        self.rig.sh(&format!("mkdir -p d{disk}; mkfs.ext4 {EXT4_OPTIONS} {}", self.devices[disk].0));
    }

    /// Takes one of a pool's disks away for good, mounted or not.
    pub fn unplug(&self, disk: usize) {
        self.rig.sh(&format!("! mountpoint -q d{disk} || umount -l d{disk}; rmdir d{disk}"));
    }

    /// Mounts what the kernel serves: a peer, or the disks beneath a pool.
    pub fn mount_disks(&self) -> Mounted<'_> {
        let (mounted, nodes) = (Mounted { array: self, daemon: None }, self.nodes());
        self.rig.sh(&match self.layout {
            Layout::Pbfs { .. } => {
                let mount = |(disk, node)| format!("[[ ! -d d{disk} ]] || mount -o noatime {node} d{disk}\n");
                nodes.iter().enumerate().map(mount).collect()
            }
            Layout::Btrfs => {
                let degraded = if nodes.len() < self.layout.disks() { "degraded," } else { "" };
                format!(
                    "mount -o {degraded}noatime,nodiscard,device={} {} btrfs",
                    nodes.join(",device="),
                    nodes[0]
                )
            }
            Layout::Ext4 => format!("mount -o noatime {} ext4", nodes[0]),
        });
        mounted
    }

    pub fn mount(&self) -> Mounted<'_> {
        let mut mounted = self.mount_disks();
        mounted.daemon = matches!(self.layout, Layout::Pbfs { .. }).then(|| self.rig.mount("", "rw"));
        mounted
    }

    /// A path in the mounted filesystem.
    pub fn path(&self, name: &str) -> PathBuf {
        self.rig.path(self.layout.name()).join(name)
    }

    /// Writes the file `large`.
    pub fn filled(self, mib: u64) -> Array {
        let mounted = self.mount();
        write_file(&self.path("large"), mib);
        drop(mounted);
        self
    }

    /// The disks keep time while the stopwatch runs.
    pub fn stopwatch(&self) -> Stopwatch<'_> {
        Stopwatch::start(&self.servers)
    }

    pub fn time(&self, work: impl FnOnce()) -> Timing {
        let stopwatch = self.stopwatch();
        work();
        stopwatch.stop()
    }

    /// The mounted pool's job, if it has that name.
    pub fn job(&self, name: &str) -> Option<Value> {
        Some(self.rig.status()["job"].take()).filter(|job| job["name"] == name)
    }

    /// The space that the shards in these folders take. `folders` may be a pattern.
    pub fn shard_bytes(&self, folders: &str) -> u64 {
        self.rig.sh(&format!("du -scB1 {folders}/shards | tail -1 | cut -f1")).parse().unwrap()
    }
}

pub struct Mounted<'a> {
    array: &'a Array,
    daemon: Option<Daemon<'a>>,
}

impl Drop for Mounted<'_> {
    fn drop(&mut self) {
        self.daemon = None;
        let _ = self.array.rig.try_sh(UNMOUNT).inspect_err(|error| eprintln!("{error}"));
    }
}
