//! The layout of a disk's directory: recognising what is at a path, and preparing an empty one.

use std::io::{self, ErrorKind};
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::Duration;

use super::label::{DiskId, Label, PoolId, Unreadable};
use super::placement::Footing;
use super::rules::diagnosis::{Found, Seen, Sight};
use crate::crypto::Cipher;
use crate::disk::{BACKUP_DIR, Caching, Directory, Host, Lock, is_bucket, real_path, two_copies};
use crate::error::{Error, Result, at};

pub(crate) const LABEL: &str = "label";
pub(crate) const META_DIR: &str = "meta";
pub(crate) const SHARD_DIR: &str = "shards";
pub(crate) const RESERVE: &str = crate::disk::LOCKED_FILE;
const MARKER_PREFIX: &str = "disk-";

/// This often a look goes to the device itself, unless that is left to sleep.
pub(super) const DEEP_LOOK_EVERY: Duration = Duration::from_secs(60);

/// An open directory, and what is in it.
pub(super) struct Probe {
    pub directory: Arc<dyn Directory>,
    pub found: Found,
}

impl Probe {
    pub fn check_fit(&self, path: &Path) -> Result<()> {
        self.directory.check_fit().map_err(|error| Error::Usage(at(path, &error)))
    }

    pub fn footing(&self) -> Footing {
        Footing { filesystem: self.found.space.filesystem, device: self.directory.device() }
    }

    /// Takes a label for damaged unless it is signed with the key, if there is one.
    pub fn check_signature(&mut self, cipher: Option<&Cipher>) {
        let label =
            self.found.sight.label().filter(|label| cipher.is_some_and(|cipher| !label.is_signed_by(cipher)));
        if let Some(&Label { pool, disk, .. }) = label {
            self.found.sight = Sight::Unlabelled { pool, disk };
        }
    }
}

pub(super) fn seen(probe: &io::Result<Probe>) -> Seen<'_> {
    probe.as_ref().map(|probe| &probe.found)
}

/// An empty file whose name outlives damage to the contents of every file.
fn marker(pool: PoolId, disk: DiskId) -> String {
    format!("{MARKER_PREFIX}{:032x}-{:016x}", pool.0, disk.0)
}

fn parse_marker(name: &str) -> Option<(PoolId, DiskId)> {
    let (pool, disk) = name.strip_prefix(MARKER_PREFIX)?.split_once('-')?;
    let ids = (PoolId(u128::from_str_radix(pool, 16).ok()?), DiskId(u64::from_str_radix(disk, 16).ok()?));
    (marker(ids.0, ids.1) == name).then_some(ids)
}

fn is_ours(name: &str) -> bool {
    [META_DIR, SHARD_DIR, BACKUP_DIR, RESERVE].contains(&name)
        || two_copies::names(LABEL).iter().any(|copy| copy == name)
        || parse_marker(name).is_some()
}

/// Fails if this process may not read the metadata or a sample of the shards, which would otherwise pass for
/// damage. Any other error is for the readers of those files to go around.
fn check_allowed(dir: &dyn Directory) -> io::Result<()> {
    fn unless_denied<T: Default>(result: io::Result<T>) -> io::Result<T> {
        match result {
            Err(error) if error.kind() != ErrorKind::PermissionDenied => Ok(T::default()),
            result => result,
        }
    }
    let open_some = |parent: &str, most: usize| {
        let open = |name: &String| dir.read(&format!("{parent}/{name}"), 0, &mut [], Caching::Cached);
        unless_denied(dir.list(parent, most))?.iter().try_for_each(|name| unless_denied(open(name)).map(drop))
    };
    open_some(META_DIR, 16)?;
    let runs = unless_denied(dir.list(SHARD_DIR, 64))?;
    // Sorted, those of shards come before those that only hold an inode.
    runs.first().map_or(Ok(()), |run| open_some(&format!("{SHARD_DIR}/{run}"), 1))
}

pub(super) fn probe(host: &dyn Host, path: &Path, caching: Caching) -> io::Result<Probe> {
    let directory = host.attach(path)?;
    let found = two_copies::read(&*directory, LABEL, caching);
    let allowed = check_allowed(&*directory);
    directory.close_files();
    let found = found.and_then(|found| allowed.map(|()| found))?;
    let mut names = directory.list(".", 64)?;
    names.retain(|name| name != "lost+found");
    let mut has_contents = false;
    for dir in names.iter().filter(|name| [META_DIR, SHARD_DIR].contains(&name.as_str())) {
        has_contents |= directory.list(dir, 1).map_or(true, |inside| !inside.is_empty());
    }
    let sight = match found.newest.map(|version| Label::decode(&version.payload)) {
        Some(Ok(label)) => Sight::Labelled { label, both_copies: found.whole },
        Some(Err(Unreadable::Newer { format, features })) => Sight::Newer { format, features },
        Some(Err(Unreadable::Malformed)) | None => {
            let stranger = names.iter().find(|name| !is_ours(name));
            match (names.iter().find_map(|name| parse_marker(name)), stranger) {
                (Some((pool, disk)), None) => Sight::Unlabelled { pool, disk },
                _ => stranger.or(names.first()).map_or(Sight::Empty, |name| Sight::Occupied(name.clone())),
            }
        }
    };
    let (space, mount_depth) = (directory.space()?, directory.mount_depth()?);
    Ok(Probe { directory, found: Found { sight, space, mount_depth, has_contents } })
}

/// Refuses a directory that is given twice, or lies inside another.
pub(super) fn check_apart(paths: &[PathBuf]) -> Result<()> {
    let real: Vec<PathBuf> =
        paths.iter().map(|path| real_path(path).unwrap_or_else(|| path.clone())).collect();
    for (inner, outer) in (0..paths.len()).flat_map(|a| (0..paths.len()).map(move |b| (a, b))) {
        if inner != outer && real[inner].starts_with(&real[outer]) {
            let (first, second) = (paths[inner].display(), paths[outer].display());
            let cause = match real[inner] == real[outer] {
                true if paths[inner] == paths[outer] => format!("{first} is given twice"),
                true => format!("{first} and {second} are the same directory, given twice"),
                false => format!("{first} is nested inside {second}"),
            };
            return Err(Error::Usage(format!("{cause}; give one separate directory on each disk")));
        }
    }
    Ok(())
}

/// Refuses anything but an empty directory, and takes its lock.
pub(super) fn claim_empty(path: &Path, probe: io::Result<Probe>) -> Result<Probe> {
    let refuse = |cause: &str| Error::Usage(format!("{}: {cause}", path.display()));
    let probe = probe.map_err(|error| match error.kind() {
        ErrorKind::NotFound => refuse("the directory does not exist; give an existing, empty directory"),
        ErrorKind::NotADirectory => refuse("it is not a directory; give an existing, empty directory"),
        _ => Error::Usage(at(path, &error)),
    })?;
    let lock = probe.directory.lock().map_err(|error| Error::disk(path, &error))?;
    match (&probe.found.sight, lock) {
        (Sight::Empty, Lock::Busy) => {
            Err(refuse("the directory is given twice, or another process is using it"))
        }
        (_, Lock::Busy) => Err(Error::Locked(path.to_owned())),
        (Sight::Empty, _) => Ok(probe),
        (Sight::Occupied(name), _) => {
            Err(refuse(&format!("the directory is not empty (it holds {name:?}); give an empty one")))
        }
        _ => Err(refuse(
            "the directory is not empty: it is a disk of a pbfs pool; use `pbfs import` to get that pool's \
             file back, or give an empty one",
        )),
    }
}

pub(super) fn check_holds_metadata(path: &Path) -> Result<()> {
    match is_bucket(path) {
        true => Err(Error::Usage(format!(
            "{}: a metadata disk must be a directory on this machine",
            path.display()
        ))),
        false => Ok(()),
    }
}

/// Makes whatever the directory lacks but its label. It also proves that the disk takes writes.
pub(crate) fn prepare(dir: &dyn Directory, pool: PoolId, disk: DiskId) -> io::Result<()> {
    dir.make_private();
    let own = marker(pool, disk);
    dir.create(&own)?;
    // First, so that no crash leaves our other names here with nothing to say whose they are.
    dir.sync_dir(".")?;
    for name in dir.list(".", 64)? {
        if name != own && parse_marker(&name).is_some() {
            dir.remove(&name)?;
        }
    }
    dir.create_dir(SHARD_DIR)?;
    dir.create_dir(META_DIR)?;
    dir.create(RESERVE)?;
    dir.sync_dir(".")
}

/// Empties the directory of a disk that the pool no longer refers to. The marker goes last.
pub(crate) fn erase(dir: &dyn Directory, pool: PoolId, disk: DiskId) -> io::Result<()> {
    let [first, second] = two_copies::names(LABEL);
    for name in [RESERVE, &first, &second] {
        dir.remove(name)?;
    }
    erase_tree(dir, META_DIR, 0)?;
    erase_tree(dir, BACKUP_DIR, 0)?;
    erase_tree(dir, SHARD_DIR, 1)?;
    dir.remove(&marker(pool, disk))?;
    dir.sync_dir(".")
}

fn erase_tree(dir: &dyn Directory, name: &str, levels_of_dirs: usize) -> io::Result<()> {
    let inside = match dir.list(name, usize::MAX) {
        Err(error) if error.kind() == ErrorKind::NotFound => return Ok(()),
        inside => inside?,
    };
    for child in inside.iter().map(|child| format!("{name}/{child}")) {
        match levels_of_dirs {
            0 => dir.remove(&child)?,
            _ => erase_tree(dir, &child, levels_of_dirs - 1)?,
        }
    }
    dir.remove_dir(name)
}
