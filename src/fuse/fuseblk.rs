//! Mounting as `fuseblk`, the one kind of FUSE mount to which the kernel passes `sync` and `syncfs`.
//!
//! That kind needs a block device, so it gets an empty loop device, which goes away with the mount.

use std::fs::{self, File};
use std::os::fd::{AsRawFd, OwnedFd};
use std::os::unix::fs::MetadataExt;
use std::path::Path;
use std::{io, thread};

use fuser::{MountOption, SessionACL};
use linux_raw_sys::loop_device::{LO_FLAGS_AUTOCLEAR, LOOP_CONFIGURE, LOOP_CTL_GET_FREE, loop_config};
use rustix::fs::{CWD, FileType, MemfdFlags, Mode, memfd_create, mknodat};
use rustix::mount::{
    FsMountFlags, FsOpenFlags, MountAttrFlags, MoveMountFlags, fsconfig_create, fsconfig_set_flag,
    fsconfig_set_string, fsmount, fsopen, move_mount,
};
use rustix::process::{chroot, fchdir, getgid, getuid};
use rustix::thread::{UnshareFlags, unshare_unsafe};

/// Another program may take a free loop device first.
const ATTEMPTS_AT_A_DEVICE: usize = 100;

/// Returns the connection to `/dev/fuse`, which has yet to be answered. On an error, nothing is mounted.
pub(super) fn mount(
    point: &Path,
    source: &str,
    flags: &[MountOption],
    users: SessionACL,
) -> io::Result<OwnedFd> {
    let context = fsopen("fuseblk", FsOpenFlags::FSOPEN_CLOEXEC)?;
    let (device, connection) = (loop_device()?, File::options().read(true).write(true).open(super::DEVICE)?);
    for (name, value) in [
        ("source", source.into()),
        ("subtype", "pbfs".into()),
        ("fd", connection.as_raw_fd().to_string()),
        ("rootmode", format!("{:o}", libc::S_IFDIR)),
        ("user_id", getuid().as_raw().to_string()),
        ("group_id", getgid().as_raw().to_string()),
        ("blksize", "4096".into()),
    ] {
        fsconfig_set_string(&context, name, value)?;
    }
    let has = |flag: MountOption| flags.contains(&flag);
    for (name, is_set) in [
        ("default_permissions", true),
        ("allow_other", users != SessionACL::Owner),
        ("sync", has(MountOption::Sync)),
    ] {
        is_set.then(|| fsconfig_set_flag(&context, name)).transpose()?;
    }
    let mut attributes = MountAttrFlags::MOUNT_ATTR_NOATIME;
    attributes.set(MountAttrFlags::MOUNT_ATTR_NODEV, !has(MountOption::Dev));
    attributes.set(MountAttrFlags::MOUNT_ATTR_NOSUID, !has(MountOption::Suid));
    attributes.set(MountAttrFlags::MOUNT_ATTR_NOEXEC, has(MountOption::NoExec));

    // If this process is the last in its namespace and is killed, the kernel would unmount before it closes the connection,
    // and wait for an answer for ever. An open namespace ends only after all the files.
    std::mem::forget(File::open("/proc/thread-self/ns/mnt")?);
    with_device_at(source, device.metadata()?.rdev(), || Ok(fsconfig_create(&context)?))?;
    let mount;
    // Dropping the filesystem waits for an answer too. Declared last, the connection is closed before that on an error.
    let connection = OwnedFd::from(connection);
    mount = fsmount(&context, FsMountFlags::FSMOUNT_CLOEXEC, attributes)?;
    move_mount(&mount, "", CWD, point, MoveMountFlags::MOVE_MOUNT_F_EMPTY_PATH)?;
    Ok(connection)
}

/// It lasts while it is open or mounted.
fn loop_device() -> io::Result<File> {
    let (control, nothing) = (File::open("/dev/loop-control")?, memfd_create("pbfs", MemfdFlags::CLOEXEC)?);
    let checked = |result: i32| if result < 0 { Err(io::Error::last_os_error()) } else { Ok(result) };
    // SAFETY: it has only integers.
    let mut config: loop_config = unsafe { std::mem::zeroed() };
    (config.fd, config.info.lo_flags) = (nothing.as_raw_fd() as u32, LO_FLAGS_AUTOCLEAR as u32);
    let attempt = || {
        // SAFETY: this request takes no argument.
        let number = checked(unsafe { libc::ioctl(control.as_raw_fd(), LOOP_CTL_GET_FREE as _) })?;
        let device = File::options().read(true).write(true).open(format!("/dev/loop{number}"))?;
        // SAFETY: this request reads one `loop_config`.
        checked(unsafe { libc::ioctl(device.as_raw_fd(), LOOP_CONFIGURE as _, &config) }).map(|_| device)
    };
    let is_taken = |result: &io::Result<File>| {
        result.as_ref().is_err_and(|error| matches!(error.raw_os_error(), Some(libc::EBUSY | libc::ENXIO)))
    };
    std::iter::repeat_with(attempt)
        .take(ATTEMPTS_AT_A_DEVICE)
        .find(|result| !is_taken(result))
        .unwrap_or_else(attempt)
}

/// Runs `work` on a thread whose root directory has nothing but a block device at `path`.
///
/// The mount table shows the path by which the device was found. That must be what fstab says, or `mount -a` would take the
/// pool for unmounted.
fn with_device_at(path: &str, device: u64, work: impl FnOnce() -> io::Result<()> + Send) -> io::Result<()> {
    let context = fsopen("tmpfs", FsOpenFlags::FSOPEN_CLOEXEC)?;
    fsconfig_create(&context)?;
    let root = fsmount(&context, FsMountFlags::FSMOUNT_CLOEXEC, MountAttrFlags::empty())?;
    let apart = || {
        // SAFETY: this flag does not affect descriptors.
        unsafe { unshare_unsafe(UnshareFlags::FS) }?;
        fchdir(&root).and_then(|()| chroot("."))?;
        Path::new(path).parent().map(fs::create_dir_all).transpose()?;
        mknodat(CWD, path, FileType::BlockDevice, Mode::RUSR | Mode::WUSR, device)?;
        work()
    };
    thread::scope(|scope| {
        thread::Builder::new()
            .spawn_scoped(scope, apart)?
            .join()
            .unwrap_or_else(|_| Err(io::Error::other("a panic")))
    })
}
