//! Making the copy of all that is not a directory, unless an earlier run has.

use std::ffi::OsStr;
use std::fs::{self, File};
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::{FileExt, symlink};

use rustix::fs::{AtFlags, CWD, FileType, Mode, Stat, linkat, mknodat};

use super::placing::{Name, Staged};
use super::{Copying, Step, Trouble};
use crate::disk::Buffer;
use crate::error::is_full;
use crate::fs::{Attr, Seek, Time};

const COPY_BYTES: usize = 1 << 20;
/// Where a copy fails, it is tried again in pieces of this size.
const RETRY_BYTES: usize = 16 << 10;
/// FAT keeps times to this.
const COARSEST_TIME_SECONDS: u64 = 2;

impl Copying<'_> {
    pub(super) fn copy_leaf(&mut self, name: &Name) -> Step {
        let attr = &name.attr;
        let linked = self.link(name);
        let is_linked = linked.is_some();
        let staged = match linked {
            Some(staged) => staged,
            None if self.keep_earlier_copy(name) => return Ok(()),
            None => self.stage(name)?,
        };
        if !staged.is_whole {
            self.name_damaged(name.path());
        }
        if staged.is_whole || is_linked || staged.copied_bytes > 0 {
            self.batch.add(name, staged);
        } else if attr.mode & libc::S_IFMT == libc::S_IFREG {
            fs::remove_file(self.staging.path_of(staged.number))?;
        }
        Ok(())
    }

    /// Another name for the copy of a file that has been met before. Failing that, it is copied again.
    fn link(&mut self, name: &Name) -> Option<Staged> {
        let (origin, staging) = (name.origin?, &self.staging);
        let is_whole = !staging.link_source(origin, false).exists();
        let source = staging.link_source(origin, is_whole);
        let number = self.staging.fresh();
        if let Err(error) = fs::hard_link(&source, self.staging.path_of(number)) {
            if fs::remove_file(source).is_ok() {
                self.note_loss("hard links", &name.path(), &error);
            }
            return None;
        }
        Some(Staged { number, is_whole, copied_bytes: 0 })
    }

    fn keep_earlier_copy(&mut self, name: &Name) -> bool {
        let (folder, attr) = (&name.folder, &name.attr);
        if !self.staging.resumed || attr.mode & libc::S_IFMT != libc::S_IFREG {
            return false;
        }
        let called = if folder.had(&name.own) { name.own.clone() } else { self.substitute(name) };
        if !folder.earlier(&called).is_some_and(|copy| is_current(&copy, attr, self.staging.has_exact_times))
        {
            return false;
        }
        if called != name.own {
            self.name_refused(name, "its name was refused in an earlier run".into(), Some(&called));
        }
        if let Some(origin) = name.origin
            && let Err(errno) =
                linkat(&folder.fd, called, CWD, self.staging.link_source(origin, true), AtFlags::empty())
        {
            self.note_loss("hard links", &name.path(), &errno);
        }
        self.report.files += 1;
        self.report.bytes += attr.stored_bytes;
        self.job.advance(attr.stored_bytes);
        true
    }

    fn stage(&mut self, name: &Name) -> Step<Staged> {
        let attr = &name.attr;
        let mut staged = Staged { number: self.staging.fresh(), is_whole: true, copied_bytes: 0 };
        let path = self.staging.path_of(staged.number);
        match FileType::from_raw_mode(attr.mode) {
            FileType::RegularFile => self.copy_file(attr, &mut staged).inspect_err(|trouble| {
                // If the export ends here, its next run wants what there is.
                if matches!(trouble, Trouble::Target(error) if !is_full(error)) {
                    let _ = fs::remove_file(self.staging.path_of(staged.number));
                }
            })?,
            FileType::Symlink => match self.source.fs.readlink(attr.inode) {
                Ok(target) => symlink(OsStr::from_bytes(&target), path)?,
                Err(_) => staged.is_whole = false,
            },
            special => mknodat(CWD, path, special, Mode::RUSR, attr.rdev.into())?,
        }
        let path = self.staging.path_of(staged.number);
        // Before it is given away: a user may link only files of its own.
        if let Some(origin) = name.origin.filter(|_| staged.is_whole || staged.copied_bytes > 0)
            && let Err(error) = fs::hard_link(&path, self.staging.link_source(origin, staged.is_whole))
        {
            self.note_loss("hard links", &name.path(), &error);
        }
        if staged.is_whole {
            self.copy_leaf_attributes(name, &path);
        }
        Ok(staged)
    }

    /// Opens a new staged file, or the one that the last run was at. Returns where to go on.
    fn open_staged(&mut self, attr: &Attr, staged: &mut Staged) -> Step<(File, u64)> {
        if let Some(bookmark) = self.staging.take_bookmark(attr)
            && let Ok(file) = File::options().write(true).open(self.staging.path_of(bookmark.staged))
        {
            file.set_len(bookmark.offset_bytes)?;
            (staged.number, staged.copied_bytes) = (bookmark.staged, bookmark.copied_bytes);
            self.job.advance(bookmark.copied_bytes);
            return Ok((file, bookmark.offset_bytes));
        }
        Ok((self.staging.create(staged.number)?, 0))
    }

    fn copy_file(&mut self, attr: &Attr, staged: &mut Staged) -> Step {
        let (source, (file, mut at)) = (&self.source.fs, self.open_staged(attr, staged)?);
        let (mut buffer, mut careful_until) = (Buffer::new(COPY_BYTES), 0);
        while at < attr.size_bytes {
            self.turn.proceed()?;
            match source.seek(attr.inode, at, Seek::Data) {
                Ok(data) => at = data,
                Err(error) => {
                    staged.is_whole &= error.errno() == libc::ENXIO;
                    break;
                }
            }
            let len = if at < careful_until { RETRY_BYTES } else { COPY_BYTES };
            match source.read(attr.inode, at, &mut buffer[..len]) {
                Ok(count) => {
                    file.write_all_at(&buffer[..count], at)?;
                    staged.copied_bytes += count as u64;
                    self.batch.bytes += count as u64;
                    self.job.advance(count as u64);
                }
                Err(_) if len == COPY_BYTES => {
                    careful_until = at + COPY_BYTES as u64;
                    continue;
                }
                Err(_) => staged.is_whole = false,
            }
            at += len as u64;
            if self.batch.is_full() && at < attr.size_bytes {
                // Its own sync, since that of the whole filesystem does not reach a FUSE target's disk.
                file.sync_data()?;
                self.place_batch()?;
                if staged.is_whole {
                    self.staging.set_bookmark(staged.number, attr, at, staged.copied_bytes)?;
                }
            }
        }
        Ok(file.set_len(attr.size_bytes)?)
    }
}

/// Whether an earlier run's copy is of the file as it is now. The pool may have been used in between.
fn is_current(copy: &Stat, attr: &Attr, has_exact_times: bool) -> bool {
    let has_same_time = match has_exact_times {
        true => (copy.st_mtime, copy.st_mtime_nsec) == (attr.mtime.seconds, attr.mtime.nanos.into()),
        false => copy.st_mtime.abs_diff(attr.mtime.seconds) <= COARSEST_TIME_SECONDS,
    };
    // A change that is dated after the present was timed by another clock, and says nothing.
    let changed = (attr.ctime.seconds, u64::from(attr.ctime.nanos));
    let has_changed_since =
        has_exact_times && changed > (copy.st_ctime, copy.st_ctime_nsec) && changed.0 <= Time::now().seconds;
    FileType::from_raw_mode(copy.st_mode) == FileType::RegularFile
        && copy.st_size as u64 == attr.size_bytes
        && has_same_time
        && !has_changed_since
}
