//! A disk that is a prefix in an S3 bucket. It holds shards, labels and the metadata's backup, but never a replica.
//!
//! An object is written whole and is durable at once, so there is nothing to sync, and folders need no making.
//!
//! Invariant: a handle replaces a label only while that is as the handle first read it, or last wrote it. That is what keeps
//! two machines from both writing.

mod address;
mod client;
mod credentials;
mod refusal;
mod site;

use std::collections::{BTreeMap, BTreeSet};
use std::io::{self, ErrorKind};
use std::path::Path;
use std::sync::Arc;

use parking_lot::Mutex;

pub(crate) use self::address::{Address, is_bucket};
use self::client::Expect;
use self::site::{Site, USAGE};
use super::{BACKUP_DIR, Caching, Directory, LOCKED_FILE, Lock, Objects, Pulse, Space, Upload};

/// A directory's calls are short, and each counts as one for the disk's health.
const NO_PULSE: Pulse = &|| Ok(());
/// It is made and deleted to try the server's conditions.
const TRIAL: &str = "trial";

pub(super) struct Bucket {
    site: Arc<Site>,
    /// Each label's tag, or `None` if it was absent. It is held while one is written or checked.
    tags: Mutex<BTreeMap<String, Option<String>>>,
    /// The label whose length was last asked for, which is about to be read.
    fetched: Mutex<Option<(String, Vec<u8>)>>,
}

fn is_label(name: &str) -> bool {
    name.starts_with("label.")
}

/// No bucket has these, so nobody is asked.
fn is_of_a_replica(name: &str) -> bool {
    name.split('/').next() == Some("meta")
}

fn unless_absent<T>(result: io::Result<T>) -> io::Result<Option<T>> {
    result.map(Some).or_else(|error| if error.kind() == ErrorKind::NotFound { Ok(None) } else { Err(error) })
}

fn is_unmet(error: &io::Error) -> bool {
    matches!(error.kind(), ErrorKind::AlreadyExists | ErrorKind::NotFound)
}

fn taken_over() -> io::Error {
    io::Error::other(
        "its label has changed behind this machine's back: another has opened the pool, or the bucket was emptied",
    )
}

fn unsupported<T>() -> io::Result<T> {
    Err(io::Error::new(ErrorKind::Unsupported, "a bucket's objects are only written whole"))
}

/// The room in a bucket that has been attached, with no request.
pub(super) fn known_space(path: &Path) -> Option<Space> {
    Site::known(path).map(|site| site.space())
}

impl Bucket {
    pub fn attach(path: &Path) -> io::Result<Bucket> {
        Ok(Bucket { site: Site::at(path)?, tags: Mutex::default(), fetched: Mutex::default() })
    }

    fn fetch_label(&self, name: &str) -> io::Result<Vec<u8>> {
        let found = unless_absent(self.site.client.get_short(name, NO_PULSE))?;
        self.tags.lock().entry(name.into()).or_insert_with(|| found.as_ref().map(|(_, tag)| tag.clone()));
        found.map(|(bytes, _)| bytes).ok_or_else(|| ErrorKind::NotFound.into())
    }

    fn put_short(&self, name: &str, bytes: &[u8], expect: Expect) -> io::Result<String> {
        self.site.client.put(name, bytes.len() as u64, &|to| to.write_all(bytes), expect, NO_PULSE)
    }

    fn write_label(&self, name: &str, bytes: &[u8]) -> io::Result<()> {
        let mut tags = self.tags.lock();
        let expect = tags.get(name).and_then(Option::as_deref).map_or(Expect::Nothing, Expect::Tag);
        let tag = match self.put_short(name, bytes, expect) {
            // An earlier attempt may have worked, and its answer been lost.
            Err(error) if is_unmet(&error) => {
                let found = unless_absent(self.site.client.get_short(name, NO_PULSE))?;
                found.filter(|(found, _)| found == bytes).ok_or_else(taken_over)?.1
            }
            tag => tag?,
        };
        tags.insert(name.into(), Some(tag));
        drop(tags);
        self.site.record(NO_PULSE)
    }

    /// Whether the server takes a put whose condition holds, and refuses one whose does not.
    fn honours_conditions(&self) -> io::Result<bool> {
        let is_taken = |bytes: &[u8], expect| match self.put_short(TRIAL, bytes, expect) {
            Err(error) if is_unmet(&error) => Ok(false),
            result => result.map(|_| true),
        };
        let first = self.put_short(TRIAL, b"first", Expect::Anything)?;
        let refuses = !is_taken(b"second", Expect::Nothing)?;
        // It may be refused because an earlier attempt has worked.
        is_taken(b"third", Expect::Tag(&first))?;
        Ok(refuses
            && !is_taken(b"fourth", Expect::Tag(&first))?
            && self.site.client.get_short(TRIAL, NO_PULSE)?.0 == b"third")
    }
}

impl Directory for Bucket {
    fn read(&self, name: &str, offset_bytes: u64, into: &mut [u8], _: Caching) -> io::Result<usize> {
        if is_of_a_replica(name) {
            return Err(ErrorKind::NotFound.into());
        } else if !is_label(name) {
            return self.site.client.get(name, offset_bytes, into, NO_PULSE);
        }
        let fetched = self.fetched.lock().take().filter(|(own, _)| own == name);
        let bytes = fetched.map_or_else(|| self.fetch_label(name), |(_, bytes)| Ok(bytes))?;
        io::Read::read(&mut bytes.get(offset_bytes as usize..).unwrap_or_default(), into)
    }

    fn write(&self, name: &str, offset_bytes: u64, parts: &[&[u8]], _: Caching) -> io::Result<()> {
        if is_label(name) && offset_bytes == 0 {
            self.write_label(name, &parts.concat())
        } else {
            unsupported()
        }
    }

    fn create(&self, name: &str) -> io::Result<()> {
        match name {
            _ if is_label(name) || name == LOCKED_FILE => Ok(()),
            _ if name.contains('/') => unsupported(),
            _ => self.put_short(name, b"", Expect::Anything).map(drop),
        }
    }

    fn len(&self, name: &str) -> io::Result<u64> {
        match name {
            LOCKED_FILE => Ok(self.site.held_bytes()),
            _ if is_of_a_replica(name) => Err(ErrorKind::NotFound.into()),
            _ if is_label(name) => {
                let bytes = self.fetch_label(name)?;
                Ok(self.fetched.lock().insert((name.into(), bytes)).1.len() as u64)
            }
            _ => self.size(name, NO_PULSE),
        }
    }

    fn set_len(&self, name: &str, len_bytes: u64) -> io::Result<()> {
        if name == LOCKED_FILE { self.site.hold(len_bytes) } else { unsupported() }
    }

    fn allocate(&self, name: &str, len_bytes: u64) -> io::Result<()> {
        self.set_len(name, len_bytes)
    }

    fn sync(&self, _: &str) -> io::Result<()> {
        Ok(())
    }

    fn remove(&self, name: &str) -> io::Result<()> {
        match name {
            LOCKED_FILE => self.site.hold(0),
            _ if is_of_a_replica(name) => Ok(()),
            _ if name.contains('/') => self.delete(&[name.into()], NO_PULSE),
            _ => self.site.client.delete(name, NO_PULSE),
        }
    }

    fn rename(&self, _: &str, _: &str) -> io::Result<()> {
        unsupported()
    }

    fn create_dir(&self, _: &str) -> io::Result<()> {
        Ok(())
    }

    fn remove_dir(&self, _: &str) -> io::Result<()> {
        Ok(())
    }

    fn sync_dir(&self, _: &str) -> io::Result<()> {
        Ok(())
    }

    fn list(&self, name: &str, limit: usize) -> io::Result<Vec<String>> {
        let mut names = self.names(name, limit, NO_PULSE)?;
        names.retain(|found| name != "." || ![USAGE, TRIAL].contains(&found.as_str()));
        Ok(names)
    }

    fn space(&self) -> io::Result<Space> {
        self.site.measure(NO_PULSE).map(|()| self.site.space())
    }

    /// An empty prefix takes a disk's place unasked only where that disk was.
    fn mount_depth(&self) -> io::Result<u8> {
        Ok(1)
    }

    fn device(&self) -> Option<String> {
        Some(self.site.client.address.endpoint.to_string())
    }

    fn objects(&self) -> Option<&dyn Objects> {
        Some(self)
    }

    fn check_fit(&self) -> io::Result<()> {
        let honours = self
            .honours_conditions()
            .or_else(|error| if error.kind() == ErrorKind::Unsupported { Ok(false) } else { Err(error) })?;
        self.site.client.delete(TRIAL, NO_PULSE)?;
        let cause = "the server does not honour conditional writes (If-Match and If-None-Match), which keep two machines from \
                     writing to one pool; use a newer or another server";
        if honours { Ok(()) } else { Err(io::Error::other(cause)) }
    }

    fn check_tenure(&self) -> io::Result<()> {
        let tags = self.tags.lock().clone();
        let Some((name, Some(own))) = tags.first_key_value() else { return Ok(()) };
        let found = unless_absent(self.site.client.head(name, NO_PULSE))?.map(|(_, tag)| tag);
        match found.as_ref() == Some(own) {
            true => Ok(()),
            false if self.tags.lock()[name].as_ref() != Some(own) => self.check_tenure(),
            false => Err(taken_over()),
        }
    }

    fn lock(&self) -> io::Result<Lock> {
        Ok(Lock::Unsupported)
    }

    fn make_private(&self) {}

    fn close_files(&self) {}
}

impl Objects for Bucket {
    fn get(&self, name: &str, offset_bytes: u64, into: &mut [u8], pulse: Pulse) -> io::Result<usize> {
        self.site.client.get(name, offset_bytes, into, pulse)
    }

    fn size(&self, name: &str, pulse: Pulse) -> io::Result<u64> {
        self.site.client.head(name, pulse).map(|(len_bytes, _)| len_bytes)
    }

    fn names(&self, dir: &str, limit: usize, pulse: Pulse) -> io::Result<Vec<String>> {
        let (prefix, mut names) =
            (if dir == "." { String::new() } else { format!("{dir}/") }, BTreeSet::new());
        if limit > 0 && !is_of_a_replica(dir) {
            self.site.client.list(&prefix, true, pulse, |page| {
                let found = page.objects.iter().map(|(name, _)| name).chain(&page.folders);
                let found = found
                    .filter_map(|name| name.strip_prefix(&prefix))
                    .map(|name| name.trim_end_matches('/'));
                names.extend(found.filter(|name| !name.is_empty()).map(str::to_owned));
                names.len() < limit
            })?;
        }
        Ok(names.into_iter().take(limit).collect())
    }

    fn put(&self, Upload { name, len_bytes, contents, .. }: Upload, pulse: Pulse) -> io::Result<()> {
        let old_bytes =
            if self.site.is_capped() { unless_absent(self.size(name, pulse))?.unwrap_or(0) } else { 0 };
        // Nothing can be deleted before the backup says so, so that is never refused.
        if !name.starts_with(BACKUP_DIR) {
            self.site.check_room(len_bytes.saturating_sub(old_bytes), pulse)?;
        }
        let source = |to: &mut dyn io::Write| {
            contents(&mut |parts| parts.iter().try_for_each(|part| to.write_all(part)))
        };
        let put = || self.site.client.put(name, len_bytes, &source, Expect::Anything, pulse).map(drop);
        self.site.changing(len_bytes as i64 - old_bytes as i64, pulse, put)
    }

    /// Most of the names do not exist, so it lists each stem once, rather than asks for each name.
    fn delete(&self, names: &[String], pulse: Pulse) -> io::Result<()> {
        let stems = BTreeSet::from_iter(names.iter().map(|name| name.split('.').next().unwrap_or(name)));
        for stem in stems {
            let mut found = Vec::new();
            self.site.client.list(stem, false, pulse, |page| {
                found.extend(page.objects.into_iter().filter(|(name, _)| names.contains(name)));
                true
            })?;
            for (name, len_bytes) in found {
                self.site.changing(-(len_bytes as i64), pulse, || self.site.client.delete(&name, pulse))?;
            }
            pulse()?;
        }
        Ok(())
    }
}
