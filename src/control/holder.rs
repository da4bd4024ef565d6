//! Finds the process that holds a disk's lock, for a pool that was opened through another pool file.

use std::fs;
use std::os::unix::fs::MetadataExt;
use std::path::Path;

use crate::disk::LOCKED_FILE;

pub(crate) struct Holder {
    pub pid: u32,
    /// The program's name.
    pub name: String,
    pub has_ended: bool,
}

impl Holder {
    /// `None` if the lock was just released, or is held from another machine or container.
    pub fn of(disk: &Path) -> Option<Self> {
        Self::of_file(disk).or_else(|| Self::of_file(&disk.join(LOCKED_FILE)))
    }

    fn of_file(path: &Path) -> Option<Self> {
        let file = fs::metadata(path).ok()?;
        let locks = fs::read_to_string("/proc/locks").ok()?;
        // The table gives the superblock's device, which on btrfs is not the one that `stat` reports. So go
        // by inode number, and then check that the process has this very file open.
        let pid = lockers(&locks, file.ino())
            .find(|&pid| has_ended(pid) || has_open(pid, &file).unwrap_or(true))?;
        let name = fs::read_to_string(format!("/proc/{pid}/comm")).ok()?;
        Some(Self { pid, name: name.trim_end().to_owned(), has_ended: has_ended(pid) })
    }
}

/// Whether a process has exited but for threads that are stuck in the kernel. It keeps its files until they return.
pub(super) fn has_ended(pid: u32) -> bool {
    let stat = fs::read_to_string(format!("/proc/{pid}/stat")).unwrap_or_default();
    stat.rsplit_once(") ").is_some_and(|(_, fields)| fields.starts_with('Z'))
}

/// The processes that hold an `flock` on an inode with this number.
fn lockers(locks: &str, inode: u64) -> impl Iterator<Item = u32> {
    locks.lines().filter_map(move |line| match line.split_whitespace().collect::<Vec<_>>()[..] {
        [_, "FLOCK", _, _, pid, file, ..] if file.rsplit(':').next()?.parse() == Ok(inode) => {
            pid.parse().ok()
        }
        _ => None,
    })
}

/// `None` if the process is not ours to look into.
fn has_open(pid: u32, file: &fs::Metadata) -> Option<bool> {
    let locked_here = format!(":{} ", file.ino());
    let descriptors = fs::read_dir(format!("/proc/{pid}/fdinfo")).ok()?;
    // Only descriptors that hold such a lock are followed: another may lead to a hung disk.
    Some(descriptors.flatten().any(|entry| {
        fs::read_to_string(entry.path()).is_ok_and(|info| info.contains(&locked_here))
            && fs::metadata(Path::new(&format!("/proc/{pid}/fd")).join(entry.file_name()))
                .is_ok_and(|open| open.dev() == file.dev())
    }))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn holder_of_a_locked_directory_is_named() {
        let dir = tempfile::tempdir().unwrap();
        let handle = fs::File::open(dir.path()).unwrap();
        handle.lock().unwrap();
        assert_eq!(Holder::of(dir.path()).unwrap().pid, std::process::id());
    }

    #[test]
    fn waiters_and_other_kinds_of_lock_do_not_count() {
        let locks = "1: POSIX  ADVISORY  WRITE 10 08:01:77 0 EOF\n\
                     2: FLOCK  ADVISORY  WRITE 11 08:01:77 0 EOF\n\
                     2: -> FLOCK  ADVISORY  WRITE 12 08:01:77 0 EOF\n\
                     3: FLOCK  ADVISORY  WRITE 13 08:01:177 0 EOF\n";
        assert_eq!(lockers(locks, 77).collect::<Vec<_>>(), [11]);
    }
}
