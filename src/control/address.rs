//! The names of control sockets, and finding them.
//!
//! A socket is abstract, so it needs no writable directory and vanishes with its process. Its name is
//! `pbfs/<pool file hash>/<mount point hash>/<pid>/<random>`, and for a mount `/<device>` after that. The random
//! part keeps another user from taking the name first. Anyone can bind a name that looks right, so a name
//! proves nothing.

use std::io;
use std::os::unix::ffi::OsStrExt;
use std::path::Path;

use crc_fast::CrcAlgorithm;
use rustix::rand::{GetRandomFlags, getrandom};

#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) struct Address(String);

/// What is known about the listener that is wanted. Paths are resolved.
#[derive(Clone, Copy)]
pub(crate) enum Search<'a> {
    PoolFile(&'a Path),
    /// Where it first mounted the pool, which may be somewhere else by now.
    MountPoint(&'a Path),
    /// A filesystem's `major:minor`, which is the same wherever it is bound or moved.
    Device(&'a str),
    Process(u32),
}

impl Address {
    /// A fresh name for this process to listen on.
    pub fn new(pool_file: &Path, mount_point: Option<&Path>) -> io::Result<Self> {
        let mut random = [0; 8];
        getrandom(&mut random, GetRandomFlags::empty())?;
        let (pool, mount) = (hash(pool_file), mount_point.map_or_else(|| "-".into(), hash));
        Ok(Self(format!("pbfs/{pool}/{mount}/{}/{:016x}", std::process::id(), u64::from_le_bytes(random))))
    }

    pub(super) fn with_device(&self, device: Option<&str>) -> Self {
        device.map_or_else(|| self.clone(), |device| Self(format!("{}/{device}", self.0)))
    }

    /// `None` for a command, and for a daemon of release 0.1.0.
    pub(super) fn device(&self) -> Option<&str> {
        self.0.split('/').nth(5)
    }

    pub(super) fn as_bytes(&self) -> &[u8] {
        self.0.as_bytes()
    }

    pub(super) fn find(search: Search<'_>) -> Vec<Self> {
        let table = std::fs::read("/proc/net/unix").unwrap_or_default();
        Self::find_in(&String::from_utf8_lossy(&table), search)
    }

    fn find_in(table: &str, search: Search<'_>) -> Vec<Self> {
        let (position, wanted) = match search {
            Search::PoolFile(path) => (1, hash(path)),
            Search::MountPoint(path) => (2, hash(path)),
            Search::Process(pid) => (3, pid.to_string()),
            Search::Device(device) => (5, device.to_owned()),
        };
        let mut found: Vec<_> = table
            .lines()
            .filter_map(|line| line.split_whitespace().nth(7)?.strip_prefix('@'))
            .filter(|name| name.starts_with("pbfs/") && name.split('/').nth(position) == Some(&wanted))
            .map(|name| Self(name.to_owned()))
            .collect();
        // Each accepted connection is listed under its listener's name.
        found.sort();
        found.dedup();
        found
    }
}

/// The same in every build, so that a new binary finds an old daemon.
fn hash(path: &Path) -> String {
    format!("{:016x}", crc_fast::checksum(CrcAlgorithm::Crc64Nvme, path.as_os_str().as_bytes()))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn listener_is_found_once_by_pool_file_mount_point_device_or_pid() {
        let (file, point) = (Path::new("/etc/pool.toml"), Path::new("/mnt/data"));
        let address = Address::new(file, Some(point)).unwrap().with_device(Some("0:45"));
        let line = |name: &str| format!("0000: 00000002 00000000 00010000 0001 01 123 {name}\n");
        let table = line(&format!("@{}", address.0)).repeat(2) + &line("/run/other") + &line("");
        for search in [
            Search::PoolFile(file),
            Search::MountPoint(point),
            Search::Device("0:45"),
            Search::Process(std::process::id()),
        ] {
            assert_eq!(Address::find_in(&table, search), std::slice::from_ref(&address));
        }
        assert_eq!(Address::find_in(&table, Search::PoolFile(point)), []);
    }
}
