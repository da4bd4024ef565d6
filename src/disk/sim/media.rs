//! One simulated disk: what programs see on it, and what would be left after a power cut.

use std::collections::{BTreeMap, BTreeSet};
use std::io;

use fastrand::Rng;

const SECTOR_BYTES: usize = 512;

#[derive(Clone)]
enum FileChange {
    Write(usize, Vec<u8>),
    Resize(usize),
}

#[derive(Clone, Default)]
pub(super) struct File {
    pub seen: Vec<u8>,
    durable: Vec<u8>,
    unsynced: Vec<FileChange>,
    /// The blocks that are only in the machine's cache, which a sync must write out.
    pub dirty: BTreeSet<usize>,
}

fn write_into(bytes: &mut Vec<u8>, at: usize, data: &[u8]) {
    if bytes.len() < at + data.len() {
        bytes.resize(at + data.len(), 0);
    }
    bytes[at..at + data.len()].copy_from_slice(data);
}

impl File {
    pub(super) fn write(&mut self, at: usize, data: Vec<u8>) {
        write_into(&mut self.seen, at, &data);
        self.unsynced.push(FileChange::Write(at, data));
    }

    pub(super) fn resize(&mut self, len: usize) {
        self.seen.resize(len, 0);
        self.unsynced.push(FileChange::Resize(len));
    }

    pub(super) fn sync(&mut self) {
        for change in self.unsynced.drain(..) {
            match change {
                FileChange::Write(at, data) => write_into(&mut self.durable, at, &data),
                FileChange::Resize(len) => self.durable.resize(len, 0),
            }
        }
    }

    /// As Linux does after a failed sync: the data still shows, but will never be written.
    pub(super) fn drop_unsynced(&mut self) {
        self.unsynced.clear();
    }

    /// Changes both what is seen and what is durable, as rot or a person would.
    pub(super) fn edit(&mut self, edit: impl Fn(&mut Vec<u8>)) {
        edit(&mut self.seen);
        edit(&mut self.durable);
    }

    fn lose_power(&mut self, random: &mut Rng, fate: Fate) {
        for change in std::mem::take(&mut self.unsynced) {
            match (change, fate.of_one(random)) {
                (_, Fate::Dropped) => {}
                (FileChange::Resize(len), _) => self.durable.resize(len, 0),
                (FileChange::Write(at, data), Fate::Kept) => write_into(&mut self.durable, at, &data),
                (FileChange::Write(at, data), Fate::Mixed) => {
                    for (sector, part) in data.chunks(SECTOR_BYTES).enumerate().filter(|_| random.bool()) {
                        write_into(&mut self.durable, at + sector * SECTOR_BYTES, part);
                    }
                }
            }
        }
        self.seen.clone_from(&self.durable);
        self.dirty.clear();
    }
}

/// What a power cut does to changes that were not synced.
#[derive(Clone, Copy, PartialEq)]
pub(super) enum Fate {
    Dropped,
    Kept,
    Mixed,
}

impl Fate {
    pub(super) fn random(random: &mut Rng) -> Fate {
        [Fate::Dropped, Fate::Kept, Fate::Mixed, Fate::Mixed][random.usize(..4)]
    }

    fn of_one(self, random: &mut Rng) -> Fate {
        if self == Fate::Mixed { Fate::random(random) } else { self }
    }
}

#[derive(Clone, Copy, PartialEq)]
pub(super) enum Entry {
    Dir,
    File(usize),
}

/// Names that change together, all in one directory.
type NameChange = Vec<(String, Option<Entry>)>;

#[derive(Clone, Default)]
pub(super) struct Media {
    pub names: BTreeMap<String, Entry>,
    durable_names: BTreeMap<String, Entry>,
    unsynced_names: Vec<NameChange>,
    pub files: BTreeMap<usize, File>,
    next_file: usize,
}

pub(super) fn parent(name: &str) -> &str {
    name.rsplit_once('/').map_or(".", |(parent, _)| parent)
}

fn apply(names: &mut BTreeMap<String, Entry>, change: &NameChange) {
    for (name, entry) in change {
        match entry {
            Some(entry) => names.insert(name.clone(), *entry),
            None => names.remove(name),
        };
    }
}

impl Media {
    pub(super) fn file(&mut self, name: &str) -> io::Result<&mut File> {
        match self.names.get(name) {
            Some(Entry::File(number)) => Ok(self.files.entry(*number).or_default()),
            _ => Err(io::Error::from_raw_os_error(libc::ENOENT)),
        }
    }

    pub(super) fn check_dir(&self, name: &str) -> io::Result<()> {
        let exists = name == "." || self.names.get(name) == Some(&Entry::Dir);
        if exists { Ok(()) } else { Err(io::Error::from_raw_os_error(libc::ENOENT)) }
    }

    pub(super) fn make(&mut self, name: &str, is_dir: bool) -> io::Result<()> {
        self.check_dir(parent(name))?;
        if !self.names.contains_key(name) {
            self.next_file += 1;
            self.change(vec![(
                name.into(),
                Some(if is_dir { Entry::Dir } else { Entry::File(self.next_file) }),
            )]);
        }
        Ok(())
    }

    pub(super) fn change(&mut self, change: NameChange) {
        apply(&mut self.names, &change);
        self.unsynced_names.push(change);
    }

    pub(super) fn sync_dir(&mut self, dir: &str) {
        for change in self.unsynced_names.extract_if(.., |change| parent(&change[0].0) == dir) {
            apply(&mut self.durable_names, &change);
        }
        let unsynced = self.unsynced_names.iter().flatten().filter_map(|(_, entry)| entry.as_ref());
        let named: Vec<&Entry> =
            self.names.values().chain(self.durable_names.values()).chain(unsynced).collect();
        self.files.retain(|number, _| named.contains(&&Entry::File(*number)));
    }

    pub(super) fn used_bytes(&self) -> u64 {
        let file =
            |entry: &Entry| if let Entry::File(number) = entry { self.files.get(number) } else { None };
        self.names.values().filter_map(file).map(|file| file.seen.len() as u64).sum()
    }

    pub(super) fn lose_power(&mut self, random: &mut Rng) {
        let fate = Fate::random(random);
        for change in std::mem::take(&mut self.unsynced_names) {
            if fate.of_one(random) != Fate::Dropped {
                apply(&mut self.durable_names, &change);
            }
        }
        self.names.clear();
        // A directory sorts before what is in it.
        for (name, entry) in &self.durable_names {
            if self.check_dir(parent(name)).is_ok() {
                self.names.insert(name.clone(), *entry);
            }
        }
        self.durable_names.clone_from(&self.names);
        let fate = Fate::random(random);
        self.files.values_mut().for_each(|file| file.lose_power(random, fate));
    }
}
