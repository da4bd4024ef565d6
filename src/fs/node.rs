//! What the metadata records about files. All that belongs to one inode has adjacent keys.

use std::time::{Duration, SystemTime, UNIX_EPOCH};

use super::encoding::{Extent, Shape};
use crate::error::{Error, Result};
use crate::meta::{Key, Read, Table};
use crate::store::SegmentId;
use crate::wire::{Wire, stored};

stored! {
    /// Never used twice for anything that was durable. In a snapshot, a file has that snapshot's number above its own.
    pub(crate) struct Inode(u64);
}

stored! {
    /// They count from 1, in the order of taking.
    pub(crate) struct SnapshotId(u64);
}

const MODE_BITS: u32 = 16;
const LIVE_INODE_BITS: u32 = 40;
pub(super) const MAX_NAME_BYTES: usize = 255;

impl SnapshotId {
    /// Stands for the live files, which come after every snapshot.
    pub(super) const LIVE: SnapshotId = SnapshotId((1 << (64 - LIVE_INODE_BITS)) - 1);
}

impl Inode {
    pub(crate) const ROOT: Inode = Inode(1);
    /// Live files have lower numbers, and no file has this one.
    pub(super) const FIRST_SHADOW: Inode = Inode(1 << LIVE_INODE_BITS);
    /// The `.snapshots` directory.
    pub(crate) const SNAPSHOTS: Inode = Inode::FIRST_SHADOW;

    pub(crate) fn is_read_only(self) -> bool {
        self >= Inode::FIRST_SHADOW
    }

    pub(crate) fn snapshot(self) -> Option<SnapshotId> {
        (self > Inode::SNAPSHOTS).then_some(SnapshotId(self.0 >> LIVE_INODE_BITS))
    }

    /// The same file's number outside any snapshot.
    pub(crate) fn live(self) -> Inode {
        Inode(self.0 % Inode::FIRST_SHADOW.0)
    }

    pub(crate) fn within(self, snapshot: SnapshotId) -> Inode {
        Inode(snapshot.0 << LIVE_INODE_BITS | self.live().0)
    }

    /// The same file's number in the snapshot that another is in, if any.
    pub(super) fn beside(self, other: Inode) -> Inode {
        other.snapshot().map_or(self, |snapshot| self.within(snapshot))
    }
}

stored! {
    #[derive(Copy, Default)]
    pub(crate) struct Time {
        pub seconds: i64,
        pub nanos: u32,
    }
}

impl Time {
    pub(crate) fn now() -> Time {
        SystemTime::now().into()
    }
}

impl From<SystemTime> for Time {
    fn from(time: SystemTime) -> Time {
        let nanos = match time.duration_since(UNIX_EPOCH) {
            Ok(after) => after.as_nanos() as i128,
            Err(before) => -(before.duration().as_nanos() as i128),
        };
        Time {
            seconds: nanos.div_euclid(1_000_000_000) as i64,
            nanos: nanos.rem_euclid(1_000_000_000) as u32,
        }
    }
}

impl From<Time> for SystemTime {
    fn from(time: Time) -> SystemTime {
        let seconds = Duration::from_secs(time.seconds.unsigned_abs());
        let whole =
            if time.seconds < 0 { UNIX_EPOCH.checked_sub(seconds) } else { UNIX_EPOCH.checked_add(seconds) };
        whole
            .and_then(|whole| whole.checked_add(Duration::from_nanos(time.nanos.into())))
            .unwrap_or(UNIX_EPOCH)
    }
}

stored! {
    #[derive(Default)]
    pub(super) struct Node {
        /// Its upper half holds the flags.
        pub mode: u32,
        pub links: u32,
        pub uid: u32,
        pub gid: u32,
        pub rdev: u32,
        pub size_bytes: u64,
        /// The total length of the extents, before any compression.
        pub stored_bytes: u64,
        pub atime: Time,
        pub mtime: Time,
        pub ctime: Time,
        pub btime: Time,
        /// For a directory, the position that its next entry gets. Positions are never reused.
        pub next_position: u64,
        /// The total length of the extended attributes' names and values.
        pub xattr_bytes: u32,
        /// A truncation has left extents or promises beyond the size. They must go before the file grows.
        pub trimming: bool,
    }
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(crate) struct Attr {
    pub inode: Inode,
    pub mode: u32,
    pub links: u32,
    pub uid: u32,
    pub gid: u32,
    pub rdev: u32,
    pub size_bytes: u64,
    pub stored_bytes: u64,
    /// What `fallocate` keeps for it.
    pub promised_bytes: u64,
    pub flags: u32,
    pub atime: Time,
    pub mtime: Time,
    pub ctime: Time,
    pub btime: Time,
}

impl Node {
    pub(super) fn load(view: &impl Read, inode: Inode) -> Result<Node> {
        view.get(&node(inode))?.ok_or(Error::Errno(libc::ENOENT))
    }

    pub(super) fn kind(&self) -> u32 {
        self.mode & libc::S_IFMT
    }

    pub(super) fn is_dir(&self) -> bool {
        self.kind() == libc::S_IFDIR
    }

    pub(super) fn flags(&self) -> u32 {
        self.mode >> MODE_BITS
    }

    pub(super) fn set_flags(&mut self, flags: u32) {
        self.mode = u32::from(self.mode as u16) | flags << MODE_BITS;
    }

    pub(super) fn touch(&mut self, now: Time) {
        (self.mtime, self.ctime) = (now, now);
    }

    /// Without group execute, the setgid bit grants nothing and stays.
    pub(super) fn drop_privileges(&mut self) {
        self.mode &=
            !if self.mode & libc::S_IXGRP == 0 { libc::S_ISUID } else { libc::S_ISUID | libc::S_ISGID };
    }

    pub(super) fn attr(&self, inode: Inode) -> Attr {
        let (mode, flags, promised_bytes) = ((self.mode as u16).into(), self.flags(), 0);
        let Node { links, uid, gid, rdev, size_bytes, stored_bytes, atime, mtime, ctime, btime, .. } = *self;
        Attr {
            inode,
            mode,
            links,
            uid,
            gid,
            rdev,
            size_bytes,
            stored_bytes,
            promised_bytes,
            flags,
            atime,
            mtime,
            ctime,
            btime,
        }
    }
}

stored! {
    #[derive(Copy)]
    pub(super) struct Entry {
        pub inode: Inode,
        pub position: u64,
    }
}

stored! {
    pub(super) struct Listed {
        pub inode: Inode,
        /// The file type bits of the mode, shifted down by 12.
        pub kind: u8,
        pub name: Vec<u8>,
    }
}

stored! {
    pub(super) struct Counts {
        pub next_inode: Inode,
        pub inodes: u64,
    }
}

impl Counts {
    pub(super) fn load(view: &impl Read) -> Result<Counts> {
        view.get(&counts())?.ok_or_else(|| Error::Damaged("the count of inodes is missing".into()))
    }
}

stored! {
    /// What follows the inode in its keys.
    pub(super) enum Part {
        Node = 0,
        Target = 1,
        Xattr = 2,
        Name = 3,
        Entry = 4,
        Listed = 5,
        Extent = 6,
        /// Only in a snapshot's layer.
        Cover = 7,
    }
}

/// The table, the inode and the part.
const PART_KEY_BYTES: usize = 10;

pub(super) fn part<V>(inode: Inode, part: Part) -> Key<V> {
    Key::new(Table::Inode).number(inode.0).bytes(&[part as u8])
}

/// The inode that a key, or the start of some, belongs to.
pub(super) fn owner(key: &[u8]) -> Option<Inode> {
    Some(Inode(u64::from_be_bytes(*key.strip_prefix(&[Table::Inode as u8])?.first_chunk()?)))
}

pub(super) fn part_of<V>(key: &Key<V>) -> Option<Part> {
    Part::take(&mut key.as_bytes().get(PART_KEY_BYTES - 1..)?)
}

/// The number that follows the part.
pub(super) fn number_in_part<V>(key: &Key<V>) -> u64 {
    key.as_bytes()
        .get(PART_KEY_BYTES..)
        .and_then(<[u8]>::first_chunk)
        .map_or(0, |bytes| u64::from_be_bytes(*bytes))
}

pub(super) fn node(inode: Inode) -> Key<Node> {
    part(inode, Part::Node)
}

pub(super) fn symlink_target(inode: Inode) -> Key<Vec<u8>> {
    part(inode, Part::Target)
}

/// By name.
pub(super) fn xattrs(inode: Inode) -> Key<Vec<u8>> {
    part(inode, Part::Xattr)
}

/// By directory and position, the entries that name an inode.
pub(super) fn names(inode: Inode) -> Key<()> {
    part(inode, Part::Name)
}

/// By name.
pub(super) fn entries(dir: Inode) -> Key<Entry> {
    part(dir, Part::Entry)
}

/// By position, which is the order of creation.
pub(super) fn listing(dir: Inode) -> Key<Listed> {
    part(dir, Part::Listed)
}

/// By offset in the file.
pub(super) fn extents(inode: Inode) -> Key<Extent> {
    part(inode, Part::Extent)
}

/// By offset in the segment, inode and offset in the file: each extent in a segment.
pub(super) fn references(segment: SegmentId) -> Key<Shape> {
    Key::new(Table::Reference).number(segment.0)
}

/// By their starts, the ends of the ranges for whose first write space is kept.
pub(super) fn promises(inode: Inode) -> Key<u64> {
    Key::new(Table::Promise).number(inode.0)
}

/// The length of those ranges together. Inode 0 has that of all files.
pub(super) fn promised_bytes(inode: Inode) -> Key<u64> {
    Key::new(Table::Promised).number(inode.0)
}

/// By inode, those with no name left or with extents to trim.
pub(super) fn orphans() -> Key<()> {
    Key::new(Table::Orphan)
}

pub(super) fn counts() -> Key<Counts> {
    Key::new(Table::Counts)
}
