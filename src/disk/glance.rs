//! What the kernel knows of a directory without asking its disk, so that watching one lets that sleep.

use std::os::fd::OwnedFd;
use std::path::Path;

use rustix::fs::{self, AtFlags, Mode, OFlags, ResolveFlags, StatxFlags};
use rustix::io::Errno;

use super::Space;

const EXT4_MAGIC: u32 = 0xef53;
/// ext4, XFS, btrfs, ZFS, F2FS, bcachefs and tmpfs. On a network the kernel may not hear of a change.
const LOCAL_MAGICS: [u32; 7] =
    [EXT4_MAGIC, 0x5846_5342, 0x9123_683e, 0x2fc1_2fc1, 0xf2f5_2010, 0xca45_1a4e, 0x0102_1994];

/// A directory's inode, and when that last changed.
type Stamp = (u64, i64, u32);

#[derive(Clone, Debug)]
pub(crate) struct Glance {
    /// The mount, its device and its flags, and whether that device still exists.
    mount: (u64, u32, u32, u64, bool),
    /// Of the directory and of its parent, as far as the kernel has them in memory.
    stamps: [Option<Stamp>; 2],
    /// It does not say which filesystem it is.
    pub space: Space,
}

impl Glance {
    /// For a disk of which nothing can be seen for free.
    pub(super) fn unchanging(space: Space) -> Glance {
        Glance { mount: Default::default(), stamps: [Some(Stamp::default()), None], space }
    }

    /// Whether there is no sign of a change since `before`.
    pub(crate) fn is_like(&self, before: &Glance) -> bool {
        let is_same = |at: usize| self.stamps[at].is_none_or(|stamp| Some(stamp) == before.stamps[at]);
        self.mount == before.mount && before.stamps[0].is_some() && is_same(self.stamps[0].is_none().into())
    }
}

/// Fails with `AGAIN` if the path is not all in memory. Before Linux 5.12 it is read from the disk then.
fn open_cached(path: &Path) -> rustix::io::Result<OwnedFd> {
    let flags = OFlags::PATH | OFlags::DIRECTORY | OFlags::CLOEXEC;
    match fs::openat2(fs::CWD, path, flags, Mode::empty(), ResolveFlags::CACHED) {
        Err(Errno::NOSYS | Errno::INVAL | Errno::PERM) => fs::open(path, flags, Mode::empty()),
        result => result,
    }
}

/// An ext4 that has shut down still answers `stat`, but not this. The others fail that, or become read-only.
fn has_shut_down(dir: &OwnedFd) -> bool {
    let opened = fs::openat(dir, ".", OFlags::DIRECTORY | OFlags::CLOEXEC, Mode::empty());
    opened.and_then(|dir| fs::fgetxattr(dir, "user.pbfs-absent", &mut [0_u8; 0][..])) == Err(Errno::IO)
}

/// `None` if anything seems wrong, or only a real look can tell.
pub(super) fn glance(path: &Path) -> Option<Glance> {
    let mut opened = path.ancestors().map(open_cached).enumerate();
    let (levels, dir) = opened.find(|(_, dir)| !matches!(dir, Err(Errno::AGAIN)))?;
    let dir = dir.ok()?;
    let stat = |dir: &OwnedFd| {
        fs::statx(dir, "", AtFlags::EMPTY_PATH, StatxFlags::MNT_ID | StatxFlags::INO | StatxFlags::CTIME).ok()
    };
    let magic = fs::fstatfs(&dir).ok()?.f_type as u32;
    if !LOCAL_MAGICS.contains(&magic) || magic == EXT4_MAGIC && has_shut_down(&dir) {
        return None;
    }
    let (own, figures) = (stat(&dir)?, fs::fstatvfs(&dir).ok()?);
    let stamp = |stat: &fs::Statx| (stat.stx_ino, stat.stx_ctime.tv_sec, stat.stx_ctime.tv_nsec);
    let stamps = match levels {
        0 => {
            [Some(stamp(&own)), opened.next().and_then(|(_, parent)| stat(&parent.ok()?)).as_ref().map(stamp)]
        }
        1 => [None, Some(stamp(&own))],
        _ => [None, None],
    };
    let (major, minor) = (own.stx_dev_major, own.stx_dev_minor);
    let has_device = Path::new(&format!("/sys/dev/block/{major}:{minor}")).exists();
    let mount = (own.stx_mnt_id, major, minor, figures.f_flag.bits(), has_device);
    Some(Glance { mount, stamps, space: Space::of(&figures, 0) })
}
