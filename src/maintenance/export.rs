//! Copying out all that can be read, without a mount and however many disks are gone.
//!
//! A file with an unreadable part is never left under its own name. What there is of it goes
//! beside it with its inode number and `.damaged` added, and holes for the rest.

use std::collections::HashMap;
use std::ffi::OsStr;
use std::fs::{self, File};
use std::io;
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::{DirBuilderExt, FileExt, OpenOptionsExt};
use std::path::{Path, PathBuf};

use rustix::fs::{AtFlags, CWD, FileType, Mode, Timespec, Timestamps, XattrFlags};
use serde::{Deserialize, Serialize};

use super::job::Running;
use super::{Volume, printable};
use crate::disk::Buffer;
use crate::error::{Error, Result};
use crate::fs::{Attr, Inode, Seek, Time};

const COPY_BYTES: usize = 1 << 20;
/// Where a copy fails, it is tried again in pieces of this size.
const RETRY_BYTES: usize = 16 << 10;

#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub(crate) struct ExportReport {
    pub files: u64,
    pub bytes: u64,
    /// Paths in the pool. One that ends in `/` is a directory that could not be listed in full.
    pub damaged_files: Vec<String>,
}

struct Export<'a> {
    volume: &'a Volume,
    job: Running<'a>,
    root: &'a Path,
    report: ExportReport,
    /// The first copy of each file that has several names.
    linked: HashMap<Inode, PathBuf>,
}

/// A directory that is being copied.
struct Level {
    attr: Attr,
    path: PathBuf,
    after: u64,
}

impl Volume {
    pub(crate) fn export(&self, to: &Path) -> Result<ExportReport> {
        let refuse =
            |cause: &str| Error::Usage(format!("{}: {cause}; give a new or empty directory", to.display()));
        let real = to.ancestors().find_map(|dir| dir.canonicalize().ok()).unwrap_or_default();
        if self.pool.paths().iter().any(|disk| disk.canonicalize().is_ok_and(|disk| real.starts_with(disk))) {
            return Err(refuse("it lies on one of the pool's own directories"));
        }
        fs::create_dir_all(to).map_err(|error| refuse(&error.to_string()))?;
        let mut inside = fs::read_dir(to).map_err(|error| refuse(&error.to_string()))?.flatten();
        if inside.any(|entry| entry.file_name() != "lost+found") {
            return Err(refuse("the directory is not empty"));
        }
        let job = self.jobs.start("export", self.store.totals().unwrap_or_default().live_bytes);
        let mut export =
            Export { volume: self, job, root: to, report: ExportReport::default(), linked: HashMap::new() };
        export.copy_tree()?;
        let flushed = File::open(to).and_then(|dir| Ok(rustix::fs::syncfs(dir)?));
        flushed.map_err(|error| Error::disk(to, &error)).map(|()| export.report)
    }
}

impl Export<'_> {
    fn copy_tree(&mut self) -> Result<()> {
        let fs = &self.volume.fs;
        let mut levels = vec![Level { attr: fs.getattr(Inode::ROOT)?, path: self.root.to_owned(), after: 2 }];
        while let Some(level) = levels.last_mut() {
            self.volume.proceed()?;
            let next = fs.readdir(level.attr.inode, level.after, 1);
            if next.is_err() {
                self.name_damaged(&level.path, "/");
            }
            let Some(entry) = next.unwrap_or_default().pop() else {
                self.copy_attributes(&level.attr, &level.path);
                levels.pop();
                continue;
            };
            level.after = entry.offset;
            let path = level.path.join(OsStr::from_bytes(&entry.name));
            match fs.getattr(entry.inode) {
                Ok(attr) if attr.mode & libc::S_IFMT == libc::S_IFDIR => {
                    let made = fs::DirBuilder::new().recursive(true).mode(0o700).create(&path);
                    made.map_err(|error| Error::disk(&path, &error))?;
                    levels.push(Level { attr, path, after: 2 });
                }
                Ok(attr) => self.copy_leaf(&attr, &path).map_err(|error| Error::disk(&path, &error))?,
                Err(_) => self.name_damaged(&path, ""),
            }
        }
        Ok(())
    }

    fn name_damaged(&mut self, path: &Path, suffix: &str) {
        let inside = Path::new("/").join(path.strip_prefix(self.root).unwrap_or(path));
        let name = printable(inside.as_os_str().as_bytes());
        self.report.damaged_files.push(format!("{}{suffix}", name.trim_end_matches('/')));
    }

    fn copy_leaf(&mut self, attr: &Attr, path: &Path) -> io::Result<()> {
        if let Some(first) = self.linked.get(&attr.inode) {
            return fs::hard_link(first, path).map(|()| self.report.files += 1);
        }
        let whole = match attr.mode & libc::S_IFMT {
            libc::S_IFREG => self.copy_file(attr, path)?,
            libc::S_IFLNK => match self.volume.fs.readlink(attr.inode) {
                Ok(target) => std::os::unix::fs::symlink(OsStr::from_bytes(&target), path).map(|()| true)?,
                Err(_) => false,
            },
            _ => rustix::fs::mknodat(
                CWD,
                path,
                FileType::from_raw_mode(attr.mode),
                Mode::RUSR,
                attr.rdev.into(),
            )
            .is_ok(),
        };
        if !whole {
            self.name_damaged(path, "");
            return Ok(());
        }
        self.copy_attributes(attr, path);
        self.report.files += 1;
        if attr.links > 1 {
            self.linked.insert(attr.inode, path.to_owned());
        }
        Ok(())
    }

    /// Says whether all of the file could be read.
    fn copy_file(&mut self, attr: &Attr, path: &Path) -> io::Result<bool> {
        let (source, file) =
            (&self.volume.fs, File::options().write(true).create_new(true).mode(0o600).open(path)?);
        let (mut buffer, mut at, mut whole, mut copied) = (Buffer::new(COPY_BYTES), 0, true, 0);
        let mut careful_until = 0;
        while at < attr.size_bytes {
            match source.seek(attr.inode, at, Seek::Data) {
                Ok(data) => at = data,
                Err(error) => {
                    whole &= error.errno() == libc::ENXIO;
                    break;
                }
            }
            let len = if at < careful_until { RETRY_BYTES } else { COPY_BYTES };
            match source.read(attr.inode, at, &mut buffer[..len]) {
                Ok(count) => {
                    file.write_all_at(&buffer[..count], at)?;
                    copied += count as u64;
                }
                Err(_) if len == COPY_BYTES => {
                    careful_until = at + COPY_BYTES as u64;
                    continue;
                }
                Err(_) => whole = false,
            }
            at += len as u64;
        }
        file.set_len(attr.size_bytes)?;
        self.job.advance(attr.stored_bytes);
        self.report.bytes += copied;
        if !whole {
            self.set_aside(attr, path, copied > 0)?;
        }
        Ok(whole)
    }

    fn set_aside(&self, attr: &Attr, path: &Path, keep: bool) -> io::Result<()> {
        if !keep {
            return fs::remove_file(path);
        }
        // The inode's number keeps the name from being that of another file, or too long.
        let name = path.file_name().unwrap_or_default().as_bytes();
        let name = [&name[..name.len().min(220)], format!(".{}.damaged", attr.inode.0).as_bytes()].concat();
        fs::rename(path, path.with_file_name(OsStr::from_bytes(&name)))
    }

    /// As far as the destination and the user's rights allow.
    fn copy_attributes(&self, attr: &Attr, path: &Path) {
        let owned = std::os::unix::fs::lchown(path, Some(attr.uid), Some(attr.gid)).is_ok();
        let names = self.volume.fs.listxattr(attr.inode).unwrap_or_default();
        for name in names.split(|byte| *byte == 0).filter(|name| !name.is_empty()) {
            if let Ok(value) = self.volume.fs.getxattr(attr.inode, name) {
                let _ = rustix::fs::lsetxattr(path, name, &value, XattrFlags::empty());
            }
        }
        if attr.mode & libc::S_IFMT != libc::S_IFLNK {
            let _ =
                rustix::fs::chmod(path, Mode::from_raw_mode(attr.mode & if owned { 0o7777 } else { 0o1777 }));
        }
        let time = |time: Time| Timespec { tv_sec: time.seconds, tv_nsec: time.nanos.into() };
        let times = Timestamps { last_access: time(attr.atime), last_modification: time(attr.mtime) };
        let _ = rustix::fs::utimensat(CWD, path, &times, AtFlags::SYMLINK_NOFOLLOW);
    }
}
