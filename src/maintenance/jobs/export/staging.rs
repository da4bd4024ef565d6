//! The private directory in the target where files are made, before they get their names.
//!
//! Its name comes from the pool's id, and it is there from the start of an export to its end. So it also tells
//! an unfinished export of this pool from a directory of somebody's files.

use std::fs::{self, File, TryLockError};
use std::io;
use std::os::unix::fs::{DirBuilderExt, MetadataExt, OpenOptionsExt};
use std::path::{Path, PathBuf};
use std::time::{Duration, UNIX_EPOCH};

use rustix::fs::Mode;
use serde::{Deserialize, Serialize};

use super::folder::{AS_DIRECTORY, Folder};
use crate::error::{Error, Result};
use crate::fs::{Attr, Inode};
use crate::maintenance::scheduler::Turn;
use crate::pool::Pool;

const BOOKMARK: &str = "bookmark";
const RETRY_LOCK_EVERY: Duration = Duration::from_millis(100);

pub(super) struct Staging {
    /// The target, locked.
    root: File,
    name: String,
    path: PathBuf,
    next: u64,
    /// Where the last run had got to in a large file.
    bookmark: Option<Bookmark>,
    are_only_snapshots_left: bool,
    pub resumed: bool,
    /// Whether the target keeps times to the nanosecond.
    pub has_exact_times: bool,
}

/// Says that the start of a staged file is durable, and which version of which file it is from.
#[derive(Serialize, Deserialize)]
pub(super) struct Bookmark {
    pub staged: u64,
    version: Version,
    pub offset_bytes: u64,
    pub copied_bytes: u64,
}

/// The inode, its size and the time of its last change.
type Version = (u64, u64, i64, u32);

fn version(attr: &Attr) -> Version {
    (attr.inode.0, attr.size_bytes, attr.ctime.seconds, attr.ctime.nanos)
}

impl Staging {
    /// Takes a directory that is new, empty, or holds an unfinished export of this pool.
    pub fn claim(pool: &Pool, turn: &Turn, to: &Path) -> Result<Staging> {
        let refuse =
            |cause: &str| Error::Usage(format!("{}: {cause}; give a new or empty directory", to.display()));
        let unusable = |error: io::Error| refuse(&error.to_string());
        let real = to.ancestors().find_map(|dir| dir.canonicalize().ok()).unwrap_or_default();
        if pool.paths().iter().any(|disk| disk.canonicalize().is_ok_and(|disk| real.starts_with(disk))) {
            return Err(refuse("it lies on one of the pool's own directories"));
        }
        let root = fs::create_dir_all(to).and_then(|()| File::open(to)).map_err(unusable)?;
        let name = format!(".pbfs-export-{:016x}", pool.id.0 as u64);
        let path = to.join(&name);
        let is_begun = || path.symlink_metadata().is_ok_and(|found| found.is_dir());
        // An export goes on in the daemon when its command is interrupted, and may finish during this wait.
        let was_begun = is_begun();
        while matches!(root.try_lock(), Err(TryLockError::WouldBlock)) {
            if !was_begun && !is_begun() {
                return Err(refuse("another program has locked it"));
            }
            turn.proceed()?;
            std::thread::sleep(RETRY_LOCK_EVERY);
        }
        let resumed = was_begun || is_begun();
        let mut inside = fs::read_dir(to).map_err(unusable)?.flatten();
        if !resumed && inside.any(|entry| entry.file_name() != "lost+found") {
            return Err(refuse("the directory is not empty, and holds no unfinished export of this pool"));
        }
        let mut staging = Staging {
            root,
            name,
            path,
            next: 0,
            bookmark: None,
            are_only_snapshots_left: false,
            resumed,
            has_exact_times: true,
        };
        staging.prepare().map_err(|error| Error::Disk { path: to.to_owned(), cause: error.to_string() })?;
        Ok(staging)
    }

    fn prepare(&mut self) -> io::Result<()> {
        fs::DirBuilder::new().recursive(true).mode(0o700).create(&self.path)?;
        let bookmark = fs::read(self.path.join(BOOKMARK)).unwrap_or_default();
        self.bookmark = serde_json::from_slice(&bookmark).ok().filter(|bookmark: &Bookmark| {
            let found = self.path_of(bookmark.staged).symlink_metadata();
            found.is_ok_and(|found| found.is_file() && found.len() >= bookmark.offset_bytes)
        });
        self.clear()?;
        self.next = self.bookmark.as_ref().map_or(0, |bookmark| bookmark.staged.saturating_add(1));

        let staged = self.fresh();
        let (probe, odd_time) = (self.create(staged)?, UNIX_EPOCH + Duration::new(1_000_000_001, 1));
        let found = probe.set_modified(odd_time).and_then(|()| probe.metadata());
        self.has_exact_times = found.is_ok_and(|found| found.mtime_nsec() == 1);
        // The target may map owners, so the one to expect is that of a file just made.
        if probe.metadata()?.uid() != self.path.symlink_metadata()?.uid() {
            return Err(io::Error::other("another user began this export, and only that user can resume it"));
        }
        self.sync()
    }

    /// Deletes all but the bookmark and its file.
    fn clear(&self) -> io::Result<()> {
        let kept = self.bookmark.as_ref().map(|mark| [self.path.join(BOOKMARK), self.path_of(mark.staged)]);
        for entry in fs::read_dir(&self.path)? {
            let path = entry?.path();
            if !kept.as_ref().is_some_and(|kept| kept.contains(&path)) {
                fs::remove_file(path)?;
            }
        }
        Ok(())
    }

    pub fn root(&self, attr: Attr) -> io::Result<Folder> {
        let fd = rustix::fs::openat(&self.root, ".", AS_DIRECTORY, Mode::empty())?;
        Folder::new(fd, attr, String::new(), self.name.as_bytes())
    }

    /// A number that no staged file has.
    pub fn fresh(&mut self) -> u64 {
        self.next = self.next.wrapping_add(1);
        self.next
    }

    pub fn path_of(&self, staged: u64) -> PathBuf {
        self.path.join(staged.to_string())
    }

    /// Where a copy of a file with several names is kept, for the others to be linked to.
    pub fn link_source(&self, origin: Inode, is_whole: bool) -> PathBuf {
        self.path.join(format!("{}{:x}", if is_whole { 'i' } else { 'x' }, origin.0))
    }

    pub fn create(&self, staged: u64) -> io::Result<File> {
        File::options().write(true).create_new(true).mode(0o600).open(self.path_of(staged))
    }

    /// Whether the target still works, which tells a refusal of one file from a failure of all.
    pub fn takes_files(&mut self) -> bool {
        let staged = self.fresh();
        self.create(staged).map(drop).and_then(|()| fs::remove_file(self.path_of(staged))).is_ok()
    }

    pub fn take_bookmark(&mut self, attr: &Attr) -> Option<Bookmark> {
        self.bookmark.take_if(|bookmark| bookmark.version == version(attr))
    }

    /// Call it once that much of the file is durable. A bookmark that is torn or lost only costs time.
    pub fn set_bookmark(
        &self,
        staged: u64,
        attr: &Attr,
        offset_bytes: u64,
        copied_bytes: u64,
    ) -> io::Result<()> {
        let bookmark = Bookmark { staged, version: version(attr), offset_bytes, copied_bytes };
        let draft = self.path.join("draft");
        fs::write(&draft, serde_json::to_vec(&bookmark)?)?;
        fs::rename(draft, self.path.join(BOOKMARK))
    }

    pub fn note_that_only_snapshots_are_left(&mut self) {
        self.are_only_snapshots_left = true;
    }

    pub fn failure(&self, cause: &io::Error) -> Error {
        let path = self.path.parent().unwrap_or(&self.path).to_owned();
        let mut cause = format!("{cause}; once that is mended, run the same command to go on");
        if self.are_only_snapshots_left {
            cause += ". The live files are copied, so to do without the snapshots, delete .snapshots there and add --no-snapshots";
        }
        Error::Disk { path, cause }
    }

    pub fn sync(&self) -> io::Result<()> {
        Ok(rustix::fs::syncfs(&self.root)?)
    }

    /// Leaves nothing of its own behind, or if the export is to be `resumable`, only its empty directory.
    pub fn finish(&mut self, resumable: bool) -> io::Result<()> {
        self.bookmark = None;
        self.clear()?;
        self.sync()?;
        if resumable { Ok(()) } else { fs::remove_dir(&self.path) }
    }
}
