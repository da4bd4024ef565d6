//! The checks that come before a mount touches the pool: the FUSE device, and the mount point.

use std::fs::File;
use std::io::ErrorKind;
use std::path::{Path, PathBuf};
use std::thread;
use std::time::{Duration, Instant};

use crossbeam::channel;
use rustix::fs::{FileType, fstat};

use super::pool_file::PoolFile;
use crate::control::{Client, Failure, Outcome};
use crate::fuse::{self, mounts};

/// A hung disk must not keep the pool from mounting, so its path is given up on after this long.
const RESOLVE_TIMEOUT: Duration = Duration::from_secs(2);

pub(super) fn check_fuse_device() -> Outcome<()> {
    let device = File::options().read(true).write(true).open(fuse::DEVICE).and_then(|device| {
        match FileType::from_raw_mode(fstat(device)?.st_mode) {
            FileType::CharacterDevice => Ok(()),
            _ => Err(std::io::Error::other("it is not a device")),
        }
    });
    device.map_err(|error| {
        let advice = match error.kind() {
            ErrorKind::PermissionDenied => "Mount as root, or give this user access to it",
            _ => "Run `modprobe fuse`, or start the container with `--device /dev/fuse`",
        };
        Failure::new(format!("cannot open {}: {error}. {advice}", fuse::DEVICE))
    })
}

/// Resolves `given`, clears a mount that a crashed daemon left there, and checks that the pool may go there.
pub(super) fn prepare(given: &Path, file: &PoolFile) -> Outcome<PathBuf> {
    let unusable =
        |why: &dyn std::fmt::Display| Failure::usage(format!("cannot mount on {}: {why}", given.display()));
    let point = mounts::resolve(given).map_err(|error| match error.kind() {
        ErrorKind::NotFound => unusable(&"it does not exist. Create it with mkdir"),
        _ => unusable(&error),
    })?;

    // The daemon would wait on its own mount to reach such a path.
    if file.path.starts_with(&point) {
        return Err(unusable(&format!("it would hide the pool file {}", file.path.display())));
    }
    for disk in spellings(file) {
        if disk.starts_with(&point) || point.starts_with(&disk) {
            let relation = if disk.starts_with(&point) { "would hide" } else { "is inside" };
            return Err(unusable(&format!(
                "it {relation} the disk {}. Choose another directory",
                disk.display()
            )));
        }
    }

    while let Some(entry) =
        mounts::at(&point).map_err(|error| unusable(&error))?.filter(|entry| entry.is_pbfs)
    {
        if !Client::has_died(&entry) {
            return Ok(point);
        }
        entry.detach_dead().map_err(|error| {
            Failure::new(format!("cannot clear the dead mount on {}: {error}", point.display()))
        })?;
        log::warn!("cleared the dead mount that an earlier daemon left on {}", point.display());
    }
    match point.metadata() {
        Ok(metadata) if metadata.is_dir() => Ok(point),
        Ok(_) => Err(unusable(&"it is not a directory")),
        Err(error) => Err(unusable(&error)),
    }
}

/// Refuses a mount point on which a pool is being served.
pub(super) fn check_vacant(point: &Path) -> Outcome<()> {
    if mounts::at(point).ok().flatten().is_some_and(|entry| entry.is_pbfs) {
        let point = point.display();
        return Err(Failure::new(format!(
            "a pool is already mounted at {point}. Run `pbfs unmount` on it first"
        )));
    }
    Ok(())
}

/// The paths of the disks and spares, both as listed and with symbolic links resolved.
fn spellings(file: &PoolFile) -> Vec<PathBuf> {
    let mut paths = [&file.contents.disks[..], &file.contents.spares].concat();
    let (sender, resolved) = channel::unbounded();
    for path in paths.clone() {
        let sender = sender.clone();
        thread::spawn(move || path.canonicalize().map(|path| sender.send(path)));
    }
    drop(sender);
    let deadline = Instant::now() + RESOLVE_TIMEOUT;
    paths.extend(std::iter::from_fn(|| resolved.recv_deadline(deadline).ok()));
    paths
}
