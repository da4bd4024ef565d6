//! Giving staged files their names, and finding another name where the target refuses one.
//!
//! A flush for each file would cost a hard disk a seek or two. So files wait in a batch, one flush makes them all
//! durable, and only then are they renamed.

use std::io;
use std::rc::Rc;

use rustix::fs::{AtFlags, CWD, renameat, unlinkat};

use super::folder::Folder;
use super::{Copying, Step};
use crate::error::{Result, is_full};
use crate::fs::{Attr, Inode};

const BATCH_FILES: usize = 4096;
/// Each is held open.
const BATCH_FOLDERS: usize = 256;
/// An interruption costs this much work at most.
const BATCH_BYTES: u64 = 64 << 20;

/// An entry of one of the pool's directories, and where its copy goes.
#[derive(Clone)]
pub(super) struct Name {
    pub folder: Rc<Folder>,
    pub own: Vec<u8>,
    /// In the directory's listing, where no other entry has it.
    pub position: u64,
    pub attr: Attr,
    /// The same for all names that can share one copy. `None` if no other can.
    pub origin: Option<Inode>,
}

impl Name {
    pub fn path(&self) -> String {
        let is_dir = self.attr.mode & libc::S_IFMT == libc::S_IFDIR;
        self.folder.path_of(&self.own) + if is_dir { "/" } else { "" }
    }

    /// The inode's number keeps the name from being that of another file, or too long.
    fn damaged(&self) -> Vec<u8> {
        [&self.own[..self.own.len().min(220)], format!(".{}.damaged", self.attr.inode.live().0).as_bytes()]
            .concat()
    }
}

pub(super) struct Staged {
    pub number: u64,
    pub is_whole: bool,
    pub copied_bytes: u64,
}

#[derive(Default)]
pub(super) struct Batch {
    files: Vec<(Name, Staged)>,
    /// Those that get their attributes once the files are in them, children first.
    folders: Vec<Rc<Folder>>,
    /// Written since the last flush.
    pub bytes: u64,
}

impl Batch {
    pub fn add(&mut self, name: &Name, staged: Staged) {
        self.files.push((name.clone(), staged));
    }

    pub fn finish(&mut self, folder: Rc<Folder>) {
        self.folders.push(folder);
    }

    pub fn is_full(&self) -> bool {
        self.files.len() >= BATCH_FILES || self.folders.len() >= BATCH_FOLDERS || self.bytes >= BATCH_BYTES
    }
}

impl Copying<'_> {
    pub(super) fn place_batch(&mut self) -> Result<()> {
        // Taken first: after a flush that failed, a second one would prove nothing.
        let batch = std::mem::take(&mut self.batch);
        self.staging.sync().map_err(|error| self.staging.failure(&error))?;
        for (name, staged) in &batch.files {
            self.place(name, staged).or_else(|trouble| {
                let _ = std::fs::remove_file(self.staging.path_of(staged.number));
                self.pass_over(name, trouble)
            })?;
        }
        batch.folders.iter().for_each(|folder| self.copy_folder_attributes(folder));
        Ok(())
    }

    fn place(&mut self, name: &Name, staged: &Staged) -> Step {
        let (from, folder) = (self.staging.path_of(staged.number), &name.folder);
        let rename =
            |to: &[u8]| folder.check_free(to).and_then(|()| Ok(renameat(CWD, &from, &folder.fd, to)?));
        if staged.is_whole {
            self.under_some_name(name, rename)?;
            self.report.files += 1;
            if folder.had(&name.damaged()) && !self.is_in_pool(folder, &name.damaged()) {
                let _ = unlinkat(&folder.fd, name.damaged(), AtFlags::empty());
            }
        } else {
            let substitute = || [self.substitute(name), b".damaged".into()].concat();
            rename(&name.damaged()).or_else(|_| rename(&substitute()))?;
        }
        self.report.bytes += staged.copied_bytes;
        Ok(())
    }

    pub(super) fn enter(&mut self, name: &Name) -> Step<Rc<Folder>> {
        let fd = self.under_some_name(name, |to| name.folder.open_or_make(to))?;
        Ok(Rc::new(Folder::new(fd, name.attr, name.folder.path_of(&name.own), b"")?))
    }

    /// Calls `make` with the entry's own name, and if the target refuses that, with a substitute.
    fn under_some_name<T>(&mut self, name: &Name, make: impl Fn(&[u8]) -> io::Result<T>) -> Step<T> {
        let refusal = match make(&name.own) {
            Err(error) if !is_full(&error) => error,
            result => return Ok(result?),
        };
        let substitute = self.substitute(name);
        let Ok(made) = make(&substitute) else { return Err(refusal.into()) };
        self.name_refused(name, refusal.to_string(), Some(&substitute));
        Ok(made)
    }

    /// A name that any filesystem takes, and that is the same in each run.
    pub(super) fn substitute(&self, name: &Name) -> Vec<u8> {
        let mut substitute = format!("renamed-{}", name.position).into_bytes();
        while self.is_in_pool(&name.folder, &substitute) {
            substitute.push(b'_');
        }
        substitute
    }

    fn is_in_pool(&self, folder: &Folder, name: &[u8]) -> bool {
        let fs = &self.source.fs;
        fs.lookup(folder.attr.inode, name).map(|found| fs.forget(found.inode, 1)).is_ok()
    }
}
