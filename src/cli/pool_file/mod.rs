//! The pool file: where it is, what it says, and writing it.
//!
//! It holds only paths and preferences; the disks alone are the pool. People edit it by hand, so a change by pbfs starts from
//! the file as it is at that moment, keeps its comments and encoding, and replaces it atomically.

mod document;
mod encoding;

use std::fs::{self, File, Permissions};
use std::io::{self, Read, Write};
use std::os::unix::fs::{MetadataExt, PermissionsExt, fchown};
use std::path::{Component, Path, PathBuf};

use tempfile::NamedTempFile;

pub(super) use self::document::Contents;
use self::encoding::Encoding;
use super::config::Config;
use super::passphrase::{KeySource, Lacking};
use crate::control::{Failure, Outcome};
use crate::disk::{Address, is_bucket};

const MAX_BYTES: u64 = 1 << 20;

#[derive(Clone)]
pub(super) struct PoolFile {
    /// Resolved, so that every spelling of it leads to the same control socket.
    pub path: PathBuf,
    /// The uid that owns the file.
    pub owner: u32,
    pub contents: Contents,
    pub key: KeySource,
}

/// The pool file to use: the one given, else `$PBFS_CONFIG`, else the user's default.
pub(super) fn locate(given: Option<&Path>) -> Outcome<PathBuf> {
    let variable = |name| std::env::var_os(name).filter(|value| !value.is_empty()).map(PathBuf::from);
    if let Some(path) = given.map(Path::to_owned).or_else(|| variable("PBFS_CONFIG")) {
        return Ok(path);
    }
    let directory = if rustix::process::geteuid().is_root() {
        Some("/etc".into())
    } else {
        let configured = variable("XDG_CONFIG_HOME").filter(|path| path.is_absolute());
        configured.or_else(|| Some(std::env::home_dir()?.join(".config")))
    };
    directory
        .map(|directory| directory.join("pbfs/default.toml"))
        .ok_or_else(|| Failure::usage("there is no home directory to hold a pool file. Pass --config FILE"))
}

/// A directory from the command line, as the pool file spells it. Symbolic links are kept, since they may be
/// the stable names of the disks.
pub(super) fn absolute(dir: &Path) -> Outcome<PathBuf> {
    if is_bucket(dir) {
        return Address::parse(dir).map(|_| dir.to_owned()).map_err(Failure::usage);
    }
    let mut path = std::path::absolute(dir).map_err(|error| {
        Failure::usage(format!("cannot use {:?} as a directory: {error}", dir.as_os_str()))
    })?;
    if path.components().any(|part| part == Component::ParentDir) {
        path = path.canonicalize().unwrap_or(path);
    }
    if path.to_str().is_none() {
        return Err(Failure::usage(format!("{} is not valid UTF-8. Rename it", path.display())));
    }
    Ok(path.components().collect())
}

impl PoolFile {
    pub fn load(config: &Config) -> Outcome<Self> {
        let path = locate(config.file.as_deref())?;
        let unreadable = |error: io::Error| {
            Failure::usage(match error.kind() {
                io::ErrorKind::NotFound => format!(
                    "there is no pool file at {}. Pass --config FILE, or write one with `pbfs create DIR...` \
                     for a new pool or `pbfs import DIR...` for an existing one",
                    path.display()
                ),
                _ => format!("cannot read the pool file {}: {error}", path.display()),
            })
        };
        let (bytes, metadata) = read(&path).map_err(unreadable)?;
        let contents = Encoding::decode(&bytes)
            .and_then(|(text, _)| document::parse(&text))
            .map_err(|problem| Failure::usage(format!("{}: {problem}", path.display())))?;
        let key =
            KeySource { file: config.key_file.clone().or(contents.key_file.clone()), lacking: Lacking::Ask };
        Ok(Self { path: path.canonicalize().map_err(unreadable)?, owner: metadata.uid(), contents, key })
    }

    /// For a command that can do without a passphrase, unless its caller names a key file.
    pub fn load_to_look(config: &Config) -> Outcome<Self> {
        let mut file = PoolFile::load(config)?;
        file.key.lacking = if config.key_file.is_some() { Lacking::Fail } else { Lacking::GoOn };
        Ok(file)
    }
}

fn read(path: &Path) -> io::Result<(Vec<u8>, fs::Metadata)> {
    let file = File::open(path)?;
    let mut bytes = Vec::new();
    if (&file).take(MAX_BYTES).read_to_end(&mut bytes)? as u64 == MAX_BYTES {
        return Err(io::Error::other("it is far too large to be one"));
    }
    Ok((bytes, file.metadata()?))
}

/// Makes the existing pool file at the resolved `path` list `disks`.
pub(super) fn record_disks(path: &Path, disks: &[PathBuf]) -> Outcome<()> {
    let rewrite = || -> io::Result<()> {
        let (bytes, old) = read(path)?;
        let (text, encoding) = Encoding::decode(&bytes).map_err(io::Error::other)?;
        let text = document::with_disks(&text, disks).map_err(io::Error::other)?;
        let new = stage(path, &encoding.encode(&text), old.permissions())?;
        // Only root can give a file away. Anyone else who may replace it becomes its owner.
        let _ = fchown(&new, Some(old.uid()), Some(old.gid()));
        new.persist(path)?;
        File::open(parent(path))?.sync_all()
    };
    rewrite().map_err(|error| {
        Failure::new(format!(
            "cannot update the pool file {}: {error}. Edit it to say disks = {disks:?}",
            path.display()
        ))
    })
}

/// A new pool file, written out but not yet under its name. Dropping it leaves no trace.
pub(super) struct Draft {
    file: NamedTempFile,
    path: PathBuf,
    /// Dropped after `file`, when they are empty again.
    _parents: NewDirectories,
}

/// Directories that were made for a draft, innermost first. Those that hold nothing are removed on drop.
struct NewDirectories(Vec<PathBuf>);

impl Drop for NewDirectories {
    fn drop(&mut self) {
        for directory in &self.0 {
            let _ = fs::remove_dir(directory);
        }
    }
}

impl Draft {
    pub fn write(path: &Path, disks: &[PathBuf]) -> Outcome<Self> {
        if path.symlink_metadata().is_ok() {
            return Err(Failure::usage(format!(
                "the pool file {} exists already. Choose another with --config FILE, or move that one away",
                path.display()
            )));
        }
        let missing = parent(path).ancestors().take_while(|ancestor| !ancestor.exists());
        let parents = NewDirectories(missing.map(Path::to_owned).collect());
        let file = fs::create_dir_all(parent(path))
            .and_then(|()| stage(path, document::new(disks).as_bytes(), Permissions::from_mode(0o644)))
            .map_err(|error| {
                Failure::usage(format!(
                    "cannot write the pool file {}: {}. Choose another place with --config FILE",
                    path.display(),
                    error.kind()
                ))
            })?;
        Ok(Self { file, path: path.to_owned(), _parents: parents })
    }

    /// Gives the file its name, unless another has taken it meanwhile.
    pub fn publish(self) -> Outcome<()> {
        let published = self.file.persist_noclobber(&self.path).map_err(io::Error::from);
        published.and_then(|_| File::open(parent(&self.path))?.sync_all()).map_err(|error| {
            Failure::new(format!(
                "cannot write the pool file {}: {error}. The disks are labelled, so run `pbfs import DIR...`",
                self.path.display()
            ))
        })
    }
}

/// Writes `bytes` durably to a temporary file beside `path`.
fn stage(path: &Path, bytes: &[u8], permissions: Permissions) -> io::Result<NamedTempFile> {
    let mut file = NamedTempFile::with_prefix_in(".pbfs-", parent(path))?;
    file.write_all(bytes)?;
    file.as_file().set_permissions(permissions)?;
    file.as_file().sync_all()?;
    Ok(file)
}

fn parent(path: &Path) -> &Path {
    path.parent().filter(|parent| !parent.as_os_str().is_empty()).unwrap_or(Path::new("."))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn draft_that_is_not_published_leaves_nothing() {
        let dir = tempfile::tempdir().unwrap();
        drop(Draft::write(&dir.path().join("a/b/pool.toml"), &["/d0".into()]).unwrap());
        assert_eq!(fs::read_dir(dir.path()).unwrap().count(), 0);
    }

    #[test]
    fn new_file_reads_back_and_is_never_clobbered() {
        let dir = tempfile::tempdir().unwrap();
        let path = dir.path().join("a/pool.toml");
        let disks = [PathBuf::from("/mnt/Jo's \"café\""), "/mnt/a\\b\nc".into()];
        let (first, second) = (Draft::write(&path, &disks).unwrap(), Draft::write(&path, &[]).unwrap());
        first.publish().unwrap();
        assert!(second.publish().is_err());
        assert!(Draft::write(&path, &[]).is_err());
        assert_eq!(
            PoolFile::load(&Config { file: Some(path), key_file: None }).unwrap().contents.disks,
            disks
        );
    }

    #[test]
    fn rewrite_keeps_encoding_line_ends_and_mode() {
        let utf16 = |text: &str| text.encode_utf16().flat_map(u16::to_le_bytes).collect::<Vec<_>>();
        let dir = tempfile::tempdir().unwrap();
        let path = dir.path().join("pool.toml");
        fs::write(&path, utf16("\u{feff}# é\r\ndisks = [\"/a\", \"/b\"]\r\n")).unwrap();
        fs::set_permissions(&path, Permissions::from_mode(0o640)).unwrap();
        record_disks(&path, &["/a".into(), "/c".into()]).unwrap();
        assert_eq!(fs::read(&path).unwrap(), utf16("\u{feff}# é\r\ndisks = [\"/a\", \"/c\"]\r\n"));
        assert_eq!(fs::metadata(&path).unwrap().mode() & 0o777, 0o640);
    }
}
