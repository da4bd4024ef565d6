//! Copying out all that can be read, without a mount and however many disks are gone.
//!
//! Invariants:
//! - A file gets its own name only once all of it is durable. What there is of one with an unreadable part
//!   goes beside that name, with its inode number and `.damaged` added, and holes for the rest.
//! - What the target refuses costs only that file. What stops the target from taking any file ends the export,
//!   which can then be resumed.
//! - The snapshots come last. A file that is the same in several, or still live, is copied once and then linked.

mod attributes;
mod contents;
mod folder;
mod placing;
mod staging;

use std::io;
use std::path::Path;
use std::rc::Rc;
use std::sync::Arc;

use serde::{Deserialize, Serialize};

use self::attributes::Loss;
use self::folder::Folder;
use self::placing::{Batch, Name};
use self::staging::Staging;
use crate::error::{Error, Result, is_full};
use crate::fs::{Attr, Fs, Inode, SNAPSHOTS_NAME, Snapshot};
use crate::maintenance::foundation::Foundation;
use crate::maintenance::printable::printable;
use crate::maintenance::scheduler::{Job, JobKind, Shown, Turn};
use crate::pool::Pool;
use crate::store::Accounts;

#[derive(Clone, Debug, Default, Serialize, Deserialize)]
#[serde(default)]
pub(crate) struct ExportReport {
    /// These two include what an earlier run copied.
    pub files: u64,
    pub bytes: u64,
    /// Paths in the pool, of all that is not in the target whole and under its own name. One that ends in `/`
    /// is a directory.
    pub damaged_files: Vec<String>,
    /// Those of them that the target is to blame for.
    pub refused_files: Vec<Refusal>,
    pub lost_attributes: Vec<Loss>,
    /// Whether it went on from where an earlier one was cut short.
    pub resumed: bool,
    /// Whether disks failed meanwhile, so that another run may try the damaged files again.
    pub resumable: bool,
    /// Whether every copy of the metadata that is there had missed changes, so that the files are as they once were.
    pub outdated: bool,
    /// How many snapshots it copied.
    pub snapshots: u64,
    /// Those that were deleted while it copied them, and of which the target has only a part.
    pub deleted_snapshots: Vec<String>,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub(crate) struct Refusal {
    pub path: String,
    pub cause: String,
    /// The name that it has instead, in the same directory.
    pub saved_as: Option<String>,
}

pub(in crate::maintenance) struct Export {
    pool: Arc<Pool>,
    accounts: Arc<Accounts>,
    fs: Arc<Fs>,
}

/// One run of it.
struct Copying<'a> {
    source: &'a Export,
    turn: &'a Turn<'a>,
    job: Shown<'a>,
    staging: Staging,
    batch: Batch,
    report: ExportReport,
    /// The last to copy. One that is taken meanwhile may differ from the live files that were copied.
    last_snapshot: Option<Snapshot>,
}

/// A directory that is being copied.
struct Level {
    folder: Rc<Folder>,
    after: u64,
}

/// Why a step failed.
enum Trouble {
    /// It may hold for this file alone.
    Target(io::Error),
    /// It ends the export.
    Fatal(Error),
}

impl From<io::Error> for Trouble {
    fn from(error: io::Error) -> Trouble {
        Trouble::Target(error)
    }
}

impl From<rustix::io::Errno> for Trouble {
    fn from(errno: rustix::io::Errno) -> Trouble {
        Trouble::Target(errno.into())
    }
}

impl From<Error> for Trouble {
    fn from(error: Error) -> Trouble {
        Trouble::Fatal(error)
    }
}

type Step<T = ()> = Result<T, Trouble>;

impl Job for Export {
    const KIND: JobKind = JobKind::Export;
    /// Where to, and whether with the snapshots.
    type Order<'a> = (&'a Path, bool);
    type Report = ExportReport;

    fn run(&self, (to, with_snapshots): (&Path, bool), turn: &Turn) -> Result<ExportReport> {
        let root = self.fs.getattr(Inode::ROOT)?;
        let staging = Staging::claim(&self.pool, turn, to)?;
        let live_bytes = self.accounts.totals().unwrap_or_default().live_bytes;
        let job = turn.show(live_bytes.saturating_add_signed(self.fs.space().saved_bytes));
        let outdated = !self.pool.readers().iter().any(|disk| self.pool.is_replica(disk));
        let mut report = ExportReport { resumed: staging.resumed, outdated, ..ExportReport::default() };
        let snapshots = if with_snapshots { self.fs.snapshots() } else { Ok(Vec::new()) };
        report.damaged_files.extend(snapshots.is_err().then(|| format!("/{}/", printable(SNAPSHOTS_NAME))));
        let last_snapshot = snapshots.unwrap_or_default().pop();
        let mut export =
            Copying { source: self, turn, job, staging, batch: Batch::default(), report, last_snapshot };
        match export.run(root) {
            Ok(()) => Ok(export.report),
            Err(trouble) => {
                // What is whole by now need not be copied again.
                let _ = export.place_batch();
                Err(match trouble {
                    Trouble::Fatal(error) => error,
                    Trouble::Target(error) => export.staging.failure(&error),
                })
            }
        }
    }
}

impl Export {
    pub fn new(base: &Foundation) -> Arc<Export> {
        Arc::new(Export {
            pool: base.disks.pool.clone(),
            accounts: base.store.accounts.clone(),
            fs: base.fs.clone(),
        })
    }

    /// Something that differs once a disk has come, gone or failed a read.
    fn upsets(&self) -> impl PartialEq + use<> {
        let read_errors: u64 = self.pool.disk_statuses().iter().map(|disk| disk.read_errors).sum();
        (self.pool.changes(), self.pool.shortfall(), read_errors)
    }
}

impl Copying<'_> {
    fn run(&mut self, root: Attr) -> Step {
        let (root, upsets) = (Rc::new(self.staging.root(root)?), self.source.upsets());
        self.copy_tree(root.clone())?;
        if self.last_snapshot.is_some() {
            self.place_batch()?;
            self.staging.note_that_only_snapshots_are_left();
            self.copy_snapshots(&root)?;
        }
        self.place_batch()?;
        let is_any_unread = self.report.damaged_files.len() > self.report.refused_files.len();
        self.report.resumable = is_any_unread && upsets != self.source.upsets();
        self.staging.finish(self.report.resumable)?;
        self.copy_folder_attributes(&root);
        Ok(self.staging.sync()?)
    }

    fn copy_snapshots(&mut self, root: &Rc<Folder>) -> Step {
        let attr = self.source.fs.getattr(Inode::SNAPSHOTS)?;
        let name = Name { folder: root.clone(), own: SNAPSHOTS_NAME.into(), position: 0, attr, origin: None };
        match self.enter(&name) {
            Ok(folder) => self.copy_tree(folder.clone()).map(|()| self.batch.finish(folder)),
            Err(trouble) => Ok(self.pass_over(&name, trouble)?),
        }
    }

    /// Counts a directory that has been copied, if it is a snapshot. What went with one that was deleted is no damage.
    fn note_if_snapshot(&mut self, folder: &Folder) {
        if folder.attr.inode.snapshot().is_none() || folder.attr.inode.live() != Inode::ROOT {
            return;
        }
        if self.source.fs.getattr(folder.attr.inode).is_err_and(|error| error.errno() == libc::ESTALE) {
            let inside = format!("{}/", folder.path);
            self.report.damaged_files.retain(|path| !path.starts_with(&inside));
            self.report.refused_files.retain(|refusal| !refusal.path.starts_with(&inside));
            self.report.deleted_snapshots.push(folder.path.clone());
        } else {
            self.report.snapshots += 1;
        }
    }

    /// What a file is known by, if it may be met again.
    fn origin(&self, attr: &Attr) -> Option<Inode> {
        match self.last_snapshot {
            Some(_) => self.source.fs.origin(attr.inode).ok(),
            None => (attr.links > 1).then_some(attr.inode),
        }
    }

    fn copy_tree(&mut self, root: Rc<Folder>) -> Step {
        let fs = &self.source.fs;
        let mut levels = vec![Level { folder: root, after: 2 }];
        while let Some(Level { folder, after }) = levels.last_mut() {
            self.turn.proceed()?;
            if self.batch.is_full() {
                self.place_batch()?;
            }
            let next = fs.readdir(folder.attr.inode, *after, 1);
            if next.is_err() {
                self.name_damaged(format!("{}/", folder.path));
            }
            let last = self.last_snapshot.as_ref().map(|last| last.id);
            let Some(entry) = next.unwrap_or_default().pop().filter(|entry| entry.inode.snapshot() <= last)
            else {
                let finished = levels.pop().filter(|_| !levels.is_empty());
                if let Some(Level { folder, .. }) = finished {
                    self.note_if_snapshot(&folder);
                    self.batch.finish(folder);
                }
                continue;
            };
            *after = entry.offset;
            let (folder, position) = (folder.clone(), entry.offset);
            let Ok(attr) = fs.getattr(entry.inode) else {
                self.name_damaged(folder.path_of(&entry.name));
                continue;
            };
            let name = Name { folder, own: entry.name, position, attr, origin: self.origin(&attr) };
            let copied = match attr.mode & libc::S_IFMT {
                libc::S_IFDIR => self.enter(&name).map(|folder| levels.push(Level { folder, after: 2 })),
                _ => self.copy_leaf(&name),
            };
            copied.or_else(|trouble| self.pass_over(&name, trouble))?;
        }
        Ok(())
    }

    /// Goes on without a file that the target refuses, unless it would refuse any.
    fn pass_over(&mut self, name: &Name, trouble: Trouble) -> Result<()> {
        match trouble {
            Trouble::Target(error) if !is_full(&error) && self.staging.takes_files() => {
                self.name_refused(name, error.to_string(), None);
                Ok(())
            }
            Trouble::Target(error) => Err(self.staging.failure(&error)),
            Trouble::Fatal(error) => Err(error),
        }
    }

    fn name_damaged(&mut self, path: String) {
        self.report.damaged_files.push(path);
    }

    fn name_refused(&mut self, name: &Name, cause: String, saved_as: Option<&[u8]>) {
        self.name_damaged(name.path());
        self.report.refused_files.push(Refusal {
            path: name.path(),
            cause,
            saved_as: saved_as.map(printable),
        });
    }
}
