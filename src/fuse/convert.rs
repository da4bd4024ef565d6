//! Translation between the types of `fuser` and those of [`crate::fs`], and the replies built from them.

use std::time::Duration;

use fuser::{
    Errno, FileAttr, FileHandle, FileType, FopenFlags, Generation, INodeNo, Owner, RenameFlags, ReplyAttr,
    ReplyCreate, ReplyEmpty, ReplyEntry, ReplyXattr, TimeOrNow,
};

use super::privileges;
use crate::fs::{Allocate, Attr, Inode, NewNode, Rename, SNAPSHOTS_NAME, Seek, Time};

/// The outcome of a request.
pub(super) type Answer<T> = Result<T, Errno>;

/// Inode numbers are never reused, so one generation serves for all.
pub(super) const GENERATION: Generation = Generation(1);

/// Nothing but the list of snapshots changes behind the kernel's back, so its caches need not expire.
const CACHE_TTL: Duration = Duration::from_secs(24 * 60 * 60);

/// Each `write` is a round trip, so tools that size their buffers by `st_blksize` should make large ones.
const PREFERRED_IO_BYTES: u32 = 128 << 10;

pub(super) const OPEN_FLAGS: FopenFlags = FopenFlags::FOPEN_KEEP_CACHE.union(FopenFlags::FOPEN_NOFLUSH);

pub(super) fn inode(number: INodeNo) -> Inode {
    Inode(number.0)
}

/// A write may clear setuid, and its reply has no way to say so. If the kernel cached such a mode, it would
/// run the changed file with the old privileges.
pub(super) fn ttl(attr: &Attr) -> &'static Duration {
    if privileges::is_privileged(attr) || attr.inode == Inode::SNAPSHOTS {
        &Duration::ZERO
    } else {
        &CACHE_TTL
    }
}

/// How long the kernel may believe what the names in a directory lead to.
pub(super) fn entry_ttl(dir: Inode) -> &'static Duration {
    if dir == Inode::SNAPSHOTS { &Duration::ZERO } else { &CACHE_TTL }
}

pub(super) fn file_type(mode: u32) -> FileType {
    match mode & libc::S_IFMT {
        libc::S_IFDIR => FileType::Directory,
        libc::S_IFLNK => FileType::Symlink,
        libc::S_IFIFO => FileType::NamedPipe,
        libc::S_IFSOCK => FileType::Socket,
        libc::S_IFCHR => FileType::CharDevice,
        libc::S_IFBLK => FileType::BlockDevice,
        _ => FileType::RegularFile,
    }
}

pub(super) fn file_attr(attr: &Attr) -> FileAttr {
    FileAttr {
        ino: INodeNo(attr.inode.0),
        size: attr.size_bytes,
        blocks: attr.stored_bytes.saturating_add(attr.promised_bytes).div_ceil(512),
        atime: attr.atime.into(),
        mtime: attr.mtime.into(),
        ctime: attr.ctime.into(),
        crtime: attr.btime.into(),
        kind: file_type(attr.mode),
        perm: (attr.mode & 0o7777) as u16,
        nlink: attr.links,
        uid: attr.uid,
        gid: attr.gid,
        rdev: attr.rdev,
        blksize: PREFERRED_IO_BYTES,
        flags: 0,
    }
}

/// Stands in a listing for attributes that cannot be read. Given an impossible size, the kernel shows
/// the name, caches nothing, and gives the reference back.
pub(super) fn unknown(inode: Inode, mode: u32) -> Attr {
    Attr { inode, mode, size_bytes: u64::MAX, ..Attr::default() }
}

pub(super) fn new_node(mode: u32, umask: u32, owner: Owner) -> NewNode<'static> {
    NewNode { mode, umask, uid: owner.uid, gid: owner.gid, rdev: 0, target: &[] }
}

pub(super) fn time(time: TimeOrNow) -> Time {
    match time {
        TimeOrNow::SpecificTime(time) => time.into(),
        TimeOrNow::Now => Time::now(),
    }
}

/// Apart from any whiteout.
pub(super) fn rename_mode(flags: RenameFlags) -> Answer<Rename> {
    match flags.bits() & !libc::RENAME_WHITEOUT {
        0 => Ok(Rename::Replace),
        libc::RENAME_NOREPLACE => Ok(Rename::NoReplace),
        libc::RENAME_EXCHANGE => Ok(Rename::Exchange),
        _ => Err(Errno::EINVAL),
    }
}

pub(super) fn allocate_mode(mode: i32) -> Answer<Allocate> {
    let keep_size = mode & libc::FALLOC_FL_KEEP_SIZE != 0;
    match mode & !libc::FALLOC_FL_KEEP_SIZE {
        0 => Ok(Allocate::Reserve { keep_size }),
        libc::FALLOC_FL_ZERO_RANGE => Ok(Allocate::Zero { keep_size }),
        libc::FALLOC_FL_PUNCH_HOLE if keep_size => Ok(Allocate::Punch),
        _ => Err(Errno::EOPNOTSUPP),
    }
}

pub(super) fn seek_target(offset: i64, whence: i32) -> Answer<(u64, Seek)> {
    let offset = u64::try_from(offset).map_err(|_| Errno::ENXIO)?;
    match whence {
        libc::SEEK_DATA => Ok((offset, Seek::Data)),
        libc::SEEK_HOLE => Ok((offset, Seek::Hole)),
        _ => Err(Errno::EINVAL),
    }
}

pub(super) fn send_empty(reply: ReplyEmpty, answer: Answer<()>) {
    match answer {
        Ok(()) => reply.ok(),
        Err(errno) => reply.error(errno),
    }
}

pub(super) fn send_attr(reply: ReplyAttr, answer: Answer<Attr>) {
    match answer {
        Ok(attr) => reply.attr(ttl(&attr), &file_attr(&attr)),
        Err(errno) => reply.error(errno),
    }
}

pub(super) fn send_entry(reply: ReplyEntry, answer: Answer<Attr>) {
    send_entry_for(reply, &CACHE_TTL, answer);
}

pub(super) fn send_entry_for(reply: ReplyEntry, entry_ttl: &Duration, answer: Answer<Attr>) {
    match answer {
        Ok(attr) => reply.entry_with_ttls(ttl(&attr), entry_ttl, &file_attr(&attr), GENERATION),
        Err(errno) => reply.error(errno),
    }
}

/// Says that a name does not exist, in the form that the kernel may cache: an entry for inode 0.
pub(super) fn send_absent(reply: ReplyEntry, dir: Inode, name: &[u8]) {
    let ttl = if dir == Inode::ROOT && name == SNAPSHOTS_NAME { &Duration::ZERO } else { entry_ttl(dir) };
    reply.entry(ttl, &file_attr(&Attr::default()), GENERATION);
}

pub(super) fn send_created(reply: ReplyCreate, answer: Answer<Attr>) {
    match answer {
        Ok(attr) => reply.created(ttl(&attr), &file_attr(&attr), GENERATION, FileHandle(0), OPEN_FLAGS),
        Err(errno) => reply.error(errno),
    }
}

/// A `room_bytes` of 0 asks for the size alone.
pub(super) fn send_xattr(reply: ReplyXattr, room_bytes: u32, answer: Answer<Vec<u8>>) {
    match answer {
        Ok(value) if room_bytes == 0 => reply.size(value.len() as u32),
        Ok(value) if value.len() > room_bytes as usize => reply.error(Errno::ERANGE),
        Ok(value) => reply.data(&value),
        Err(errno) => reply.error(errno),
    }
}

/// Removes the `trusted.*` names from a list of NUL-terminated names. The kernel guards only their values.
pub(super) fn without_trusted(names: &[u8]) -> Vec<u8> {
    let names = names.split_inclusive(|&byte| byte == 0);
    names.filter(|name| !name.starts_with(b"trusted.")).flatten().copied().collect()
}
