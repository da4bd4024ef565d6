//! The layout of a disk's directory: recognising what is at a path, and preparing an empty one.

use std::io;
use std::path::Path;
use std::sync::Arc;

use super::label::{DiskId, Label, PoolId, Unreadable};
use crate::disk::{Caching, Directory, Host, Space, two_copies};

pub(crate) const LABEL: &str = "label";
pub(crate) const META_DIR: &str = "meta";
pub(crate) const SHARD_DIR: &str = "shards";
pub(crate) const RESERVE: &str = crate::disk::LOCKED_FILE;
const MARKER_PREFIX: &str = "disk-";

#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) enum Sight {
    Labelled {
        label: Label,
        both_copies: bool,
    },
    /// No label is intact, but the marker's name says whose disk this is.
    Unlabelled {
        pool: PoolId,
        disk: DiskId,
    },
    Newer {
        format: u32,
        features: u64,
    },
    Empty,
    /// Holds something that is not ours. The name is an example.
    Occupied(String),
}

pub(crate) struct Probe {
    pub directory: Arc<dyn Directory>,
    pub sight: Sight,
    pub space: Space,
    pub mount_depth: u8,
    /// Whether any shard or metadata was ever put here.
    pub has_contents: bool,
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
    [META_DIR, SHARD_DIR, RESERVE].contains(&name)
        || two_copies::names(LABEL).iter().any(|copy| copy == name)
        || parse_marker(name).is_some()
}

/// Fails if this process may not read the metadata or a sample of the shards, which would otherwise pass for
/// damage. Any other error is for the readers of those files to go around.
fn check_allowed(dir: &dyn Directory) -> io::Result<()> {
    fn unless_denied<T: Default>(result: io::Result<T>) -> io::Result<T> {
        match result {
            Err(error) if error.kind() != io::ErrorKind::PermissionDenied => Ok(T::default()),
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

pub(crate) fn probe(host: &dyn Host, path: &Path, caching: Caching) -> io::Result<Probe> {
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
    Ok(Probe { directory, sight, space, mount_depth, has_contents })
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
    erase_tree(dir, SHARD_DIR, 1)?;
    dir.remove(&marker(pool, disk))?;
    dir.sync_dir(".")
}

fn erase_tree(dir: &dyn Directory, name: &str, levels_of_dirs: usize) -> io::Result<()> {
    let inside = match dir.list(name, usize::MAX) {
        Err(error) if error.kind() == io::ErrorKind::NotFound => return Ok(()),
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
