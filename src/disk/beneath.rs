//! What lies beneath a real directory: its mount, whose space it draws on, and its device.
//!
//! `st_dev` tells none of these. Each btrfs subvolume has its own, and a bind mount shares its source's.

use std::io;
use std::os::fd::OwnedFd;
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};

use rustix::fs::{self, AtFlags, Mode, OFlags, Statx, StatxAttributes, StatxFlags};

use crate::wire::crc64;

const BTRFS_SUBVOLUME_INODE: u64 = 256;
/// Added to the depth of a directory that is no mount's root. The first release added nothing, so what it
/// recorded may be of a mount's root, and is taken to be.
const BELOW_A_MOUNT: u8 = 128;
/// Added instead on the system's own filesystem, where most bare mount points are.
const BELOW_THE_ROOT: u8 = 192;

/// One line of the kernel's mount table.
#[derive(Debug, Default, PartialEq)]
struct Mount {
    /// The superblock's, which all subvolumes share.
    device: u64,
    /// How deep in its filesystem the mount starts.
    start_depth: usize,
    /// Whether it is mounted on `/`.
    is_system: bool,
    kind: String,
    source: String,
}

impl Mount {
    fn find(table: &str, id: u64) -> Option<Mount> {
        let id = id.to_string();
        let mut fields = table.lines().find(|line| line.split(' ').next() == Some(&id))?.split(' ');
        let (major, minor) = fields.nth(2)?.split_once(':')?;
        let device = fs::makedev(major.parse().ok()?, minor.parse().ok()?);
        let start_depth = fields.next()?.split('/').filter(|part| !part.is_empty()).count();
        let is_system = fields.next()? == "/";
        let mut rest = fields.skip_while(|field| *field != "-").skip(1).map(str::to_owned);
        Some(Mount { device, start_depth, is_system, kind: rest.next()?, source: rest.next()? })
    }

    fn filesystem(&self) -> u64 {
        match self.source.split('/').next() {
            // Each dataset has a superblock, and all draw on their pool. No device number has the top bit.
            Some(pool) if self.kind == "zfs" => crc64(pool.as_bytes()) | 1 << 63,
            _ => self.device,
        }
    }
}

pub(super) struct Beneath {
    mount: Mount,
    /// How far the directory lies below the root of its mount.
    levels: usize,
    /// Whether that root is a subvolume's, which someone made to be mounted, as a filesystem is.
    is_subvolume: bool,
}

fn stat(dir: &OwnedFd) -> io::Result<Statx> {
    Ok(fs::statx(dir, "", AtFlags::EMPTY_PATH, StatxFlags::MNT_ID | StatxFlags::INO)?)
}

fn device_of(stat: &Statx) -> u64 {
    fs::makedev(stat.stx_dev_major, stat.stx_dev_minor)
}

/// The root of a directory's mount, and how many levels up it is.
fn climb(dir: &OwnedFd) -> io::Result<(Statx, usize)> {
    let (mut here, mut above, mut levels) = (stat(dir)?, None, 0);
    while !here.stx_attributes.contains(StatxAttributes::MOUNT_ROOT) {
        let parent =
            fs::openat(above.as_ref().unwrap_or(dir), "..", OFlags::PATH | OFlags::CLOEXEC, Mode::empty())?;
        let next = stat(&parent)?;
        let ends = match device_of(&next) == device_of(&here) {
            true => next.stx_ino == here.stx_ino,
            // Before Linux 5.8 this is the only sign of a mount.
            false => !here.stx_attributes_mask.contains(StatxAttributes::MOUNT_ROOT),
        };
        if ends || levels == usize::from(u8::MAX) {
            break;
        }
        (here, above, levels) = (next, Some(parent), levels + 1);
    }
    Ok((here, levels))
}

impl Beneath {
    pub(super) fn of(dir: &OwnedFd) -> io::Result<Beneath> {
        let (root, levels) = climb(dir)?;
        let table = std::fs::read("/proc/thread-self/mountinfo").unwrap_or_default();
        let mount = Mount::find(&String::from_utf8_lossy(&table), root.stx_mnt_id)
            .unwrap_or_else(|| Mount { device: device_of(&root), ..Mount::default() });
        let is_subvolume = mount.kind == "btrfs" && root.stx_ino == BTRFS_SUBVOLUME_INODE;
        Ok(Beneath { mount, levels, is_subvolume })
    }

    /// See [`super::Space::filesystem`].
    pub(super) fn filesystem(&self) -> u64 {
        self.mount.filesystem()
    }

    /// See [`super::Directory::mount_depth`].
    pub(super) fn mount_depth(&self) -> u8 {
        // A bind mount of a bare mount point is a mount, but no disk.
        let start_depth = if self.is_subvolume { 0 } else { self.mount.start_depth };
        match self.levels {
            0 => start_depth.min(usize::from(BELOW_A_MOUNT) - 1) as u8,
            levels if self.mount.is_system => BELOW_THE_ROOT + levels.min(63) as u8,
            levels => BELOW_A_MOUNT + (levels.min(7) * 8 + start_depth.min(7)) as u8,
        }
    }

    /// See [`super::Directory::device_number`].
    pub(super) fn device_number(&self) -> Option<u64> {
        match self.mount.kind.as_str() {
            "btrfs" => Some(std::fs::metadata(&self.mount.source).ok()?.rdev()),
            _ => Some(self.mount.device),
        }
    }

    /// See [`super::Directory::device`].
    pub(super) fn device(&self) -> Option<String> {
        let number = self.device_number()?;
        let entry = format!("/sys/dev/block/{}:{}", fs::major(number), fs::minor(number));
        Some(whole_device(Path::new(&entry))?.file_name()?.to_string_lossy().into_owned())
    }
}

/// Follows an entry of sysfs from a partition to its disk, and from a volume to the one device that it is on.
fn whole_device(entry: &Path) -> Option<PathBuf> {
    let entry = entry.canonicalize().ok()?;
    if entry.join("partition").exists() {
        return whole_device(entry.parent()?);
    }
    match &std::fs::read_dir(entry.join("slaves")).into_iter().flatten().flatten().collect::<Vec<_>>()[..] {
        [only] => whole_device(&only.path()),
        _ => Some(entry),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const TABLE: &str = "2 1 0:40 /@/d0 /mnt/d0 rw shared:1 - btrfs /dev/sda rw\n\
                         21 1 0:40 /d1 /mnt/d1 rw - btrfs /dev/sda rw\n\
                         22 1 0:51 / /tank/a rw - zfs tank/a rw\n\
                         23 1 0:52 / /tank/b rw - zfs tank/deep/b rw\n\
                         24 1 0:53 / /vat rw - zfs vat rw\n\
                         25 1 8:1 / / rw - ext4 /dev/sdb1 rw\n\
                         26 1 8:1 /d2 /d2 rw - ext4 /dev/sdb1 rw\n";

    #[test]
    fn subvolumes_and_datasets_share_the_space_of_what_they_are_in() {
        let [d0, d1, a, b, vat] = [2, 21, 22, 23, 24].map(|id| Mount::find(TABLE, id).unwrap().filesystem());
        assert!(d0 == d1 && a == b && a != vat && a != d0);
        assert_eq!(Mount::find(TABLE, 2).unwrap().start_depth, 2);
        assert_eq!(Mount::find(TABLE, 1), None);
    }

    #[test]
    fn directories_rank_from_a_disk_of_its_own_to_a_bare_mount_point() {
        let depth = |(id, levels)| {
            Beneath { mount: Mount::find(TABLE, id).unwrap(), levels, is_subvolume: id == 2 }.mount_depth()
        };
        assert_eq!([(24, 0), (2, 0)].map(depth), [0, 0]);
        let ranks = [(24, 0), (26, 0), (24, 1), (26, 1), (24, 2), (26, 255), (25, 1), (25, 255)].map(depth);
        assert!(ranks.is_sorted_by(|better, worse| better < worse), "{ranks:?}");
        // The first release recorded the number of directories above a subvolume or a bind mount's source.
        assert!(ranks[2] > 100);
    }

    #[test]
    fn partitions_and_volumes_lead_to_their_disk_unless_they_span_several() {
        let sys = tempfile::tempdir().unwrap();
        let at = |name: &str| sys.path().canonicalize().unwrap().join(name);
        for dir in ["sda/sda1/partition", "sdb", "dm-0/slaves", "md0/slaves"] {
            std::fs::create_dir_all(at(dir)).unwrap();
        }
        for (link, to) in [("dm-0/slaves/a", "sda/sda1"), ("md0/slaves/a", "sda"), ("md0/slaves/b", "sdb")] {
            std::os::unix::fs::symlink(at(to), at(link)).unwrap();
        }
        for (entry, whole) in [("sda/sda1", "sda"), ("dm-0", "sda"), ("sdb", "sdb"), ("md0", "md0")] {
            assert_eq!(whole_device(&at(entry)), Some(at(whole)));
        }
    }
}
