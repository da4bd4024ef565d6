//! The kernel's mount table, and unmounting.
//!
//! Only [`Entry::is_dead`] sends a request to a mounted filesystem, so the rest works when its daemon is
//! gone or stuck.

use std::ffi::OsString;
use std::os::unix::ffi::OsStringExt;
use std::path::{Path, PathBuf};
use std::process::Command;
use std::{fs, io};

use rustix::io::Errno;
use rustix::mount::UnmountFlags;

/// One line of `/proc/self/mountinfo`.
#[derive(Debug, PartialEq)]
pub(crate) struct Entry {
    pub point: PathBuf,
    /// `major:minor`.
    pub device: String,
    /// Whether it shows the filesystem from its root, rather than a part that was bound.
    pub is_whole: bool,
    pub is_pbfs: bool,
    /// Who mounted it, for a FUSE filesystem.
    pub owner: Option<u32>,
}

impl Entry {
    fn parse(line: &[u8]) -> Option<Self> {
        let mut fields = line.split(|&byte| byte == b' ');
        let device = String::from_utf8_lossy(fields.nth(2)?).into_owned();
        let is_whole = fields.next()? == b"/";
        let point = unescape(fields.next()?);
        let kind = fields.by_ref().skip_while(|field| *field != b"-").nth(1)?;
        let is_pbfs = matches!(kind, b"fuse.pbfs" | b"fuseblk.pbfs");
        let options = String::from_utf8_lossy(fields.nth(1)?);
        let owner = options.split(',').find_map(|option| option.strip_prefix("user_id=")?.parse().ok());
        Some(Self { point, device, is_whole, is_pbfs, owner })
    }

    /// Whether the daemon behind this mount has gone. Unlike `stat`, `statfs` is never answered from a cache.
    pub fn is_dead(&self) -> bool {
        matches!(rustix::fs::statfs(&self.point), Err(Errno::NOTCONN | Errno::CONNABORTED))
    }

    /// Unmounts, and fails if the filesystem is in use.
    pub fn unmount(&self) -> io::Result<()> {
        self.remove(UnmountFlags::empty(), "-u")
    }

    /// Unmounts a filesystem whose daemon has died. Without force, the kernel would wait for one that is stuck on its way out.
    pub fn detach_dead(&self) -> io::Result<()> {
        self.remove(UnmountFlags::DETACH | UnmountFlags::FORCE, "-uz")
    }

    /// Unmounts this process's own filesystem, even if it is in use. The kernel asks the daemon before a `fuseblk` mount ends.
    pub(super) fn detach_own(&self) -> io::Result<()> {
        let flags = ["--lazy", "--internal-only", "--no-canonicalize", "--no-mtab", "--"];
        match self.is_on_block_device() && run(Command::new("umount").args(flags).arg(&self.point)).is_ok() {
            true => Ok(()),
            false => self.remove(UnmountFlags::DETACH, "-uz"),
        }
    }

    fn is_on_block_device(&self) -> bool {
        !self.device.starts_with("0:")
    }

    fn remove(&self, flags: UnmountFlags, helper_flags: &str) -> io::Result<()> {
        match rustix::mount::unmount(&self.point, flags | UnmountFlags::NOFOLLOW) {
            Err(Errno::PERM) => {}
            result => return Ok(result?),
        }
        run(Command::new("fusermount3").args([helper_flags, "--"]).arg(&self.point)).map_err(|error| {
            match error.kind() {
                io::ErrorKind::Other => error,
                _ => io::Error::other(format!("cannot run fusermount3 ({error}); install fuse3")),
            }
        })
    }
}

/// Fails with what the program says, if it does.
pub(super) fn run(command: &mut Command) -> io::Result<()> {
    let output = command.output()?;
    match output.status.success() {
        true => Ok(()),
        false => Err(io::Error::other(String::from_utf8_lossy(&output.stderr).trim().to_owned())),
    }
}

/// The kernel writes a space, tab, newline or backslash as a backslash and three octal digits.
fn unescape(mut field: &[u8]) -> PathBuf {
    let mut path = Vec::with_capacity(field.len());
    loop {
        let (byte, rest) = match field {
            [b'\\', a @ b'0'..=b'3', b @ b'0'..=b'7', c @ b'0'..=b'7', rest @ ..] => {
                ((a - b'0') << 6 | (b - b'0') << 3 | (c - b'0'), rest)
            }
            [byte, rest @ ..] => (*byte, rest),
            [] => return OsString::from_vec(path).into(),
        };
        path.push(byte);
        field = rest;
    }
}

fn table() -> io::Result<Vec<Entry>> {
    Ok(fs::read("/proc/self/mountinfo")?.split(|&byte| byte == b'\n').filter_map(Entry::parse).collect())
}

/// The topmost mount on the resolved path `point`.
pub(crate) fn at(point: &Path) -> io::Result<Option<Entry>> {
    Ok(table()?.into_iter().rfind(|entry| entry.point == point))
}

/// Every place where the filesystem on `device` is mounted. The best way in comes first: one that no other
/// mount covers, that shows all of it, and that is the oldest.
pub(crate) fn points_of(device: &str) -> io::Result<Vec<PathBuf>> {
    Ok(points_in(&table()?, device))
}

fn points_in(table: &[Entry], device: &str) -> Vec<PathBuf> {
    let mut found: Vec<_> = table.iter().filter(|entry| entry.device == device).collect();
    found.sort_by_key(|entry| {
        let on_top = table.iter().rfind(|other| other.point == entry.point);
        (on_top.is_some_and(|top| top.device != device), !entry.is_whole)
    });
    found.into_iter().map(|entry| entry.point.clone()).collect()
}

/// Spells a mount point as the mount table does, even if a dead mount sits on it.
pub(crate) fn resolve(point: &Path) -> io::Result<PathBuf> {
    let point: PathBuf = std::path::absolute(point)?.components().collect();
    fs::canonicalize(&point).or_else(|error| match (point.parent(), point.file_name()) {
        (Some(parent), Some(name)) if error.kind() != io::ErrorKind::NotFound => {
            Ok(fs::canonicalize(parent)?.join(name))
        }
        _ => Err(error),
    })
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn mount_table_line_gives_path_device_and_owner() {
        let line =
            br"36 25 0:45 / /mnt/my\040pool\134 rw shared:1 master:2 - fuse.pbfs /etc/p.toml rw,user_id=7";
        let expected = Entry {
            point: r"/mnt/my pool\".into(),
            device: "0:45".into(),
            is_whole: true,
            is_pbfs: true,
            owner: Some(7),
        };
        assert_eq!(Entry::parse(line), Some(expected));
        assert!(!Entry::parse(b"25 1 8:1 / / rw - ext4 /dev/sda1 rw").unwrap().is_pbfs);
        assert_eq!(Entry::parse(b"25 1 8:1 / / rw"), None);
    }

    #[test]
    fn mount_that_is_whole_and_in_sight_comes_first() {
        let mounts =
            ["0:45 / /covered", "0:45 /dir /part", "0:45 / /whole", "0:46 / /covered", "0:45 / /later"];
        let table =
            mounts.map(|mount| Entry::parse(format!("1 1 {mount} rw - any any rw").as_bytes()).unwrap());
        assert_eq!(points_in(&table, "0:45"), ["/whole", "/later", "/part", "/covered"].map(Path::new));
    }
}
