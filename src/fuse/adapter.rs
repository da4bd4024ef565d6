//! Answers each FUSE request with a call on [`Fs`].
//!
//! There are no file handles: the kernel's lookup count keeps an unlinked file alive for as long as it is
//! open. So every entry sent to the kernel takes exactly one reference, and `forget` gives them back.

use std::collections::HashSet;
use std::ffi::OsStr;
use std::io;
use std::os::unix::ffi::OsStrExt;
use std::path::Path;
use std::sync::{Arc, OnceLock};
use std::time::SystemTime;

use fuser::*;
use parking_lot::Mutex;

use super::convert::*;
use super::flags::{self, Call};
use super::listeners::Listeners;
use super::privileges;
use super::syncs::SyncQueue;
use crate::error::Result;
use crate::fs::{APPEND_ONLY, Fs, IMMUTABLE, NewNode, SetAttr};

const REQUEST_BYTES: u32 = 1 << 20;
const STATFS_BLOCK_BYTES: u64 = 4096;

/// The least room that an entry takes in a reply to `readdir`, and to `readdirplus`.
const ENTRY_BYTES: usize = 32;
const ENTRY_PLUS_BYTES: usize = 160;

/// Used where the kernel has them.
const WANTED: InitFlags = InitFlags::FUSE_ASYNC_DIO
    .union(InitFlags::FUSE_CACHE_SYMLINKS)
    .union(InitFlags::FUSE_DO_READDIRPLUS)
    .union(InitFlags::FUSE_DONT_MASK)
    .union(InitFlags::FUSE_EXPORT_SUPPORT)
    .union(InitFlags::FUSE_HANDLE_KILLPRIV_V2)
    .union(InitFlags::FUSE_PARALLEL_DIROPS)
    .union(InitFlags::FUSE_POSIX_ACL)
    .union(InitFlags::FUSE_READDIRPLUS_AUTO);

pub(super) struct Adapter {
    fs: Arc<Fs>,
    threads: u16,
    /// Whether the kernel opens and closes files without asking, which saves two round trips a file.
    silent_open: bool,
    /// Whether each change is committed before its reply. The kernel sees to that only for `write`.
    is_sync: bool,
    pub listeners: Arc<Listeners>,
    pub notifier: Arc<OnceLock<Notifier>>,
    spoilt: Mutex<HashSet<INodeNo>>,
    syncs: SyncQueue<ReplyEmpty>,
    /// A stack, so that only as many exist as reads have overlapped, and the warmest is used next.
    read_buffers: Mutex<Vec<Vec<u8>>>,
}

impl Adapter {
    pub fn new(fs: Arc<Fs>, threads: u16, silent_open: bool, is_sync: bool) -> Self {
        let listeners = Arc::new(Listeners::new(threads));
        Self {
            fs,
            threads,
            silent_open,
            is_sync,
            listeners,
            notifier: Arc::default(),
            spoilt: Mutex::default(),
            syncs: SyncQueue::new(),
            read_buffers: Mutex::default(),
        }
    }

    /// The one place where errors become errno values.
    fn call<T>(&self, operation: impl FnOnce(&Fs) -> Result<T>) -> Answer<T> {
        self.listeners.work(|| self.fs.serve(operation)).map_err(|error| {
            if error.errno() == libc::EIO {
                log::warn!("{error}");
            }
            Errno::from_i32(error.errno())
        })
    }

    fn change<T>(&self, operation: impl FnOnce(&Fs) -> Result<T>) -> Answer<T> {
        self.call(|fs| {
            operation(fs).and_then(|done| if self.is_sync { fs.sync().map(|()| done) } else { Ok(done) })
        })
    }

    fn make(&self, parent: INodeNo, name: &OsStr, node: &NewNode<'_>, reply: ReplyEntry) {
        send_entry(reply, self.change(|fs| fs.create(inode(parent), name.as_bytes(), node)));
    }

    /// A write that is refused has been copied into the kernel's pages by then. So the next `open` has it drop them.
    fn without_spoilt_pages(&self, ino: INodeNo, how: FopenFlags) -> FopenFlags {
        if self.spoilt.lock().remove(&ino) { how - FopenFlags::FOPEN_KEEP_CACHE } else { how }
    }

    fn sync(&self, reply: ReplyEmpty) {
        self.syncs.submit(reply, |replies| {
            let answer = self.call(Fs::sync);
            replies.into_iter().for_each(|reply| send_empty(reply, answer));
        });
    }
}

// One parameter a line would triple the length of this block and bury the bodies.
#[rustfmt::skip]
impl Filesystem for Adapter {
    fn init(&mut self, _: &Request, config: &mut KernelConfig) -> io::Result<()> {
        let offered = config.capabilities();
        self.silent_open &= offered.contains(InitFlags::FUSE_NO_OPEN_SUPPORT);
        // Read-ahead and other background requests may take half the threads.
        let accepted = config.add_capabilities(WANTED & offered).is_ok()
            && config.set_max_write(REQUEST_BYTES).is_ok()
            && config.set_max_background(self.threads / 2).is_ok();
        if accepted { Ok(()) } else { Err(io::Error::other("fuser refused the connection's settings")) }
    }

    fn lookup(&self, _: &Request, parent: INodeNo, name: &OsStr, reply: ReplyEntry) {
        let _afterwards = self.listeners.afterwards();
        match self.call(|fs| fs.lookup(inode(parent), name.as_bytes())) {
            Err(errno) if errno == Errno::ENOENT => send_absent(reply, inode(parent), name.as_bytes()),
            answer => send_entry_for(reply, entry_ttl(inode(parent)), answer),
        }
    }

    fn forget(&self, _: &Request, ino: INodeNo, count: u64) {
        self.spoilt.lock().remove(&ino);
        self.fs.forget(inode(ino), count);
    }

    fn getattr(&self, _: &Request, ino: INodeNo, _: Option<FileHandle>, reply: ReplyAttr) {
        let _afterwards = self.listeners.afterwards();
        send_attr(reply, self.call(|fs| fs.getattr(inode(ino))));
    }

    fn statx(
        &self, _: &Request, ino: INodeNo, _: Option<FileHandle>, _: u32, _: StatxMask, reply: ReplyStatx,
    ) {
        match self.call(|fs| fs.getattr(inode(ino))) {
            Ok(attr) => {
                let statx = StatxAttr { btime: Some(attr.btime.into()), ..file_attr(&attr).into() };
                reply.statx(ttl(&attr), &statx);
            }
            Err(errno) => reply.error(errno),
        }
    }

    fn setattr(
        &self, caller: &Request, ino: INodeNo, mode: Option<u32>, uid: Option<u32>, gid: Option<u32>,
        size_bytes: Option<u64>, atime: Option<TimeOrNow>, mtime: Option<TimeOrNow>, _: Option<SystemTime>,
        _: Option<FileHandle>, _: Option<SystemTime>, _: Option<SystemTime>, _: Option<SystemTime>,
        _: Option<BsdFileFlags>, drop_privileges: bool, reply: ReplyAttr,
    ) {
        let _afterwards = self.listeners.afterwards();
        let is_touch = atime == Some(TimeOrNow::Now) && mtime == atime;
        let (atime, mtime) = (atime.map(time), mtime.map(time));
        // `chown(-1, -1)` arrives empty and unchecked. It drops privileges, but only the owner's call may.
        let is_empty = mode.or(uid).or(gid).is_none() && size_bytes.is_none() && atime.or(mtime).is_none();
        let mut change = SetAttr { mode, uid, gid, size_bytes, atime, mtime, drop_privileges, is_touch };
        send_attr(reply, self.change(|fs| {
            if mode.is_none() && (drop_privileges || is_empty) {
                let attr = fs.getattr(inode(ino))?;
                if drop_privileges || privileges::is_root(caller) || caller.uid() == Some(attr.uid) {
                    change.mode = privileges::mode_after_change(caller, &attr);
                    change.drop_privileges |= change.mode.is_some();
                }
            }
            fs.setattr(inode(ino), &change)
        }));
    }

    fn readlink(&self, _: &Request, ino: INodeNo, reply: ReplyData) {
        match self.call(|fs| fs.readlink(inode(ino))) {
            Ok(target) => reply.data(&target),
            Err(errno) => reply.error(errno),
        }
    }

    fn mknod(
        &self, _: &Request, parent: INodeNo, name: &OsStr, mode: u32, umask: u32, rdev: u32, owner: Owner,
        reply: ReplyEntry,
    ) {
        let _afterwards = self.listeners.afterwards();
        self.make(parent, name, &NewNode { rdev, ..new_node(mode, umask, owner) }, reply);
    }

    fn mkdir(
        &self, _: &Request, parent: INodeNo, name: &OsStr, mode: u32, umask: u32, owner: Owner,
        reply: ReplyEntry,
    ) {
        self.make(parent, name, &new_node(libc::S_IFDIR | mode, umask, owner), reply);
    }

    fn symlink(
        &self, _: &Request, parent: INodeNo, name: &OsStr, to: &Path, owner: Owner, reply: ReplyEntry,
    ) {
        let node = NewNode { target: to.as_os_str().as_bytes(), ..new_node(libc::S_IFLNK | 0o777, 0, owner) };
        self.make(parent, name, &node, reply);
    }

    fn create(
        &self, _: &Request, parent: INodeNo, name: &OsStr, mode: u32, umask: u32, _: i32, _: bool,
        owner: Owner, reply: ReplyCreate,
    ) {
        let _afterwards = self.listeners.afterwards();
        if self.silent_open {
            // The kernel falls back on `mknod`, which needs no `release`.
            return reply.error(Errno::ENOSYS);
        }
        let node = new_node(libc::S_IFREG | mode, umask, owner);
        send_created(reply, self.change(|fs| fs.create(inode(parent), name.as_bytes(), &node)));
    }

    fn tmpfile(
        &self, _: &Request, parent: INodeNo, mode: u32, umask: u32, _: i32, _: bool, owner: Owner,
        reply: ReplyCreate,
    ) {
        let node = new_node(libc::S_IFREG | mode, umask, owner);
        send_created(reply, self.change(|fs| fs.create_unnamed(inode(parent), &node)));
    }

    fn link(&self, _: &Request, ino: INodeNo, parent: INodeNo, name: &OsStr, reply: ReplyEntry) {
        send_entry(reply, self.change(|fs| fs.link(inode(ino), inode(parent), name.as_bytes())));
    }

    fn unlink(&self, _: &Request, parent: INodeNo, name: &OsStr, reply: ReplyEmpty) {
        let _afterwards = self.listeners.afterwards();
        send_empty(reply, self.change(|fs| fs.unlink(inode(parent), name.as_bytes())));
    }

    fn rmdir(&self, _: &Request, parent: INodeNo, name: &OsStr, reply: ReplyEmpty) {
        send_empty(reply, self.change(|fs| fs.rmdir(inode(parent), name.as_bytes())));
    }

    fn rename(
        &self, _: &Request, parent: INodeNo, name: &OsStr, new_parent: INodeNo, new_name: &OsStr,
        flags: RenameFlags, owner: Option<Owner>, reply: ReplyEmpty,
    ) {
        let (from, to) = ((inode(parent), name.as_bytes()), (inode(new_parent), new_name.as_bytes()));
        let owner = owner.map_or((0, 0), |owner| (owner.uid, owner.gid));
        send_empty(reply, rename_mode(flags).and_then(|mode| self.change(|fs| {
            match flags.bits() & libc::RENAME_WHITEOUT {
                0 => fs.rename(from.0, from.1, to.0, to.1, mode),
                _ => fs.rename_leaving_whiteout(from, to, mode, owner),
            }
        })));
    }

    fn open(&self, _: &Request, ino: INodeNo, flags: OpenFlags, _: bool, reply: ReplyOpen) {
        let _afterwards = self.listeners.afterwards();
        let answer = match flags.0 & libc::O_ACCMODE {
            _ if self.silent_open => Err(Errno::ENOSYS),
            libc::O_RDONLY => Ok(OPEN_FLAGS),
            _ if inode(ino).is_read_only() => Err(Errno::EROFS),
            _ => self.call(|fs| fs.getattr(inode(ino))).and_then(|it| flags::open_for_writing(it.flags, flags.0)),
        };
        match answer {
            Ok(how) => reply.opened(FileHandle(0), self.without_spoilt_pages(ino, how)),
            Err(errno) => reply.error(errno),
        }
    }

    fn release(
        &self, _: &Request, _: INodeNo, _: FileHandle, _: OpenFlags, _: Option<LockOwner>, _: bool,
        reply: ReplyEmpty,
    ) {
        let _afterwards = self.listeners.afterwards();
        reply.ok();
    }

    /// `ENOSYS` tells the kernel never to ask again.
    fn flush(&self, _: &Request, _: INodeNo, _: FileHandle, _: LockOwner, reply: ReplyEmpty) {
        reply.error(Errno::ENOSYS);
    }

    fn read(
        &self, _: &Request, ino: INodeNo, _: FileHandle, offset: u64, size: u32, _: OpenFlags,
        _: Option<LockOwner>, reply: ReplyData,
    ) {
        let _afterwards = self.listeners.after_moving(size as usize);
        let size = size as usize;
        let mut buffer = self.read_buffers.lock().pop().unwrap_or_default();
        buffer.resize(buffer.len().max(size), 0);
        match self.call(|fs| fs.read(inode(ino), offset, &mut buffer[..size])) {
            Ok(filled) => reply.data(&buffer[..filled]),
            Err(errno) => reply.error(errno),
        }
        self.read_buffers.lock().push(buffer);
    }

    fn write(
        &self, caller: &Request, ino: INodeNo, _: FileHandle, offset: u64, data: &[u8], how: WriteFlags,
        flags: OpenFlags, _: Option<LockOwner>, reply: ReplyWrite,
    ) {
        let _afterwards = self.listeners.after_moving(data.len());
        const DIRECT_AND_SYNC: i32 = libc::O_DIRECT | libc::O_DSYNC;
        let drop_privileges = how.contains(WriteFlags::FUSE_WRITE_KILL_SUIDGID);
        let is_of_a_mapping = how.contains(WriteFlags::FUSE_WRITE_CACHE);
        let answer = self.call(|fs| {
            if drop_privileges {
                privileges::drop_before_change(fs, caller, inode(ino))?;
            }
            let filling = match is_of_a_mapping {
                true => fs.write_back(inode(ino), offset, data)?,
                false => fs.write(inode(ino), offset, data, drop_privileges)?,
            };
            // The kernel follows an `O_SYNC` write with `fsync`, unless it is direct and asynchronous.
            if flags.0 & DIRECT_AND_SYNC != DIRECT_AND_SYNC {
                return Ok(Some(filling));
            }
            drop(filling);
            fs.sync().map(|()| None)
        });
        match answer {
            // The bytes are copied after the reply, while the application prepares its next write.
            Ok(_filling) => reply.written(data.len() as u32),
            Err(errno) => {
                self.spoilt.lock().insert(ino);
                reply.error(errno);
            }
        }
    }

    fn fsync(&self, _: &Request, _: INodeNo, _: FileHandle, _: bool, reply: ReplyEmpty) {
        let _afterwards = self.listeners.afterwards();
        self.sync(reply);
    }

    fn fsyncdir(&self, _: &Request, _: INodeNo, _: FileHandle, _: bool, reply: ReplyEmpty) {
        self.sync(reply);
    }

    fn syncfs(&self, _: &Request, _: INodeNo, reply: ReplyEmpty) {
        self.sync(reply);
    }

    /// Asked of a `fuseblk` mount, for a swap file.
    fn bmap(&self, _: &Request, _: INodeNo, _: u32, _: u64, reply: ReplyBmap) {
        reply.error(Errno::ENOSYS);
    }

    fn ioctl(
        &self, caller: &Request, ino: INodeNo, _: FileHandle, _: IoctlFlags, command: u32, argument: &[u8],
        room_bytes: u32, reply: ReplyIoctl,
    ) {
        let answer = Call::parse(command, argument).and_then(|call| {
            let flags = self.call(|fs| fs.getattr(inode(ino)))?.flags;
            match call {
                Call::Set(new) if new == flags => {}
                // Kernels before 5.13 leave this check to the filesystem.
                Call::Set(new) if (new ^ flags) & (IMMUTABLE | APPEND_ONLY) != 0 && !privileges::is_root(caller) => {
                    return Err(Errno::EPERM);
                }
                Call::Set(new) => {
                    self.change(|fs| fs.set_flags(inode(ino), new))?;
                    // Its time of change is new. With this offset the kernel touches no page, and so waits for nothing.
                    let _ = self.notifier.get().map(|notifier| notifier.inval_inode(ino, -1, 0));
                }
                _ => {}
            }
            Ok(call.answer(flags))
        });
        match answer {
            Ok(bytes) => reply.ioctl(0, &bytes[..bytes.len().min(room_bytes as usize)]),
            Err(errno) => reply.error(errno),
        }
    }

    fn fallocate(
        &self, caller: &Request, ino: INodeNo, _: FileHandle, offset: u64, length: u64, mode: i32,
        reply: ReplyEmpty,
    ) {
        send_empty(reply, allocate_mode(mode).and_then(|mode| self.change(|fs| {
            if !privileges::is_root(caller) {
                privileges::drop_before_change(fs, caller, inode(ino))?;
            }
            fs.fallocate(inode(ino), offset, length, mode)
        })));
    }

    fn lseek(&self, _: &Request, ino: INodeNo, _: FileHandle, offset: i64, whence: i32, reply: ReplyLseek) {
        let target = seek_target(offset, whence);
        match target.and_then(|(from, to)| self.call(|fs| fs.seek(inode(ino), from, to))) {
            Ok(found) => reply.offset(found as i64),
            Err(errno) => reply.error(errno),
        }
    }

    fn copy_file_range(
        &self, caller: &Request, from: INodeNo, _: FileHandle, from_offset: u64, to: INodeNo, _: FileHandle,
        to_offset: u64, length: u64, _: CopyFileRangeFlags, reply: ReplyWrite,
    ) {
        // The reply counts in 32 bits.
        let length = length.min(1 << 30);
        let answer = self.change(|fs| {
            if !privileges::is_root(caller) {
                privileges::drop_before_change(fs, caller, inode(to))?;
            }
            fs.clone_range(inode(from), from_offset, inode(to), to_offset, length)
        });
        match answer {
            Ok(copied) => reply.written(copied as u32),
            Err(errno) => reply.error(errno),
        }
    }

    fn readdir(&self, _: &Request, dir: INodeNo, _: FileHandle, after: u64, mut reply: ReplyDirectory) {
        let limit = reply.remaining_capacity() / ENTRY_BYTES;
        let entries = match self.call(|fs| fs.readdir(inode(dir), after, limit)) {
            Ok(entries) => entries,
            Err(errno) => return reply.error(errno),
        };
        for entry in entries {
            let name = OsStr::from_bytes(&entry.name);
            if reply.add(INodeNo(entry.inode.0), entry.offset, file_type(entry.mode), name) {
                break;
            }
        }
        reply.ok();
    }

    fn readdirplus(
        &self, _: &Request, dir: INodeNo, _: FileHandle, after: u64, mut reply: ReplyDirectoryPlus,
    ) {
        let limit = reply.remaining_capacity() / ENTRY_PLUS_BYTES;
        // The kernel holds the directory's lock, so no entry goes away in between.
        let listed = self.call(|fs| {
            let entries = fs.readdir(inode(dir), after, limit)?;
            Ok((fs.getattrs(&entries.iter().map(|entry| entry.inode).collect::<Vec<_>>()), entries))
        });
        let (attrs, entries) = match listed {
            Ok(listed) => listed,
            Err(errno) => return reply.error(errno),
        };
        for (attr, entry) in attrs.into_iter().zip(entries) {
            let attr = attr.unwrap_or_else(|_| unknown(entry.inode, entry.mode));
            let (name, sent) = (OsStr::from_bytes(&entry.name), file_attr(&attr));
            let ttl = ttl(&attr).min(entry_ttl(inode(dir)));
            if reply.add(sent.ino, entry.offset, name, ttl, &sent, GENERATION) {
                break;
            }
            if name != "." && name != ".." {
                self.fs.retain(entry.inode);
            }
        }
        reply.ok();
    }

    fn statfs(&self, _: &Request, _: INodeNo, reply: ReplyStatfs) {
        self.listeners.work(|| self.fs.wait_for_large_deletions());
        let space = self.fs.space();
        let (total, free) = (space.total_bytes / STATFS_BLOCK_BYTES, space.free_bytes / STATFS_BLOCK_BYTES);
        // There is no inode table to run out of, so report room for a file in each free block.
        let block_bytes = STATFS_BLOCK_BYTES as u32;
        reply.statfs(total, free, free, space.files + free, free, block_bytes, 255, block_bytes);
    }

    fn getxattr(&self, _: &Request, ino: INodeNo, name: &OsStr, room_bytes: u32, reply: ReplyXattr) {
        let _afterwards = self.listeners.afterwards();
        send_xattr(reply, room_bytes, self.call(|fs| fs.getxattr(inode(ino), name.as_bytes())));
    }

    fn listxattr(&self, caller: &Request, ino: INodeNo, room_bytes: u32, reply: ReplyXattr) {
        let names = self.call(|fs| fs.listxattr(inode(ino)));
        let visible = |all: Vec<u8>| if privileges::is_root(caller) { all } else { without_trusted(&all) };
        send_xattr(reply, room_bytes, names.map(visible));
    }

    fn setxattr(
        &self, caller: &Request, ino: INodeNo, name: &OsStr, value: &[u8], flags: i32, _: u32,
        reply: ReplyEmpty,
    ) {
        send_empty(reply, self.change(|fs| {
            fs.setxattr(inode(ino), name.as_bytes(), value, flags)?;
            if name == "system.posix_acl_access" {
                privileges::drop_after_acl_change(fs, caller, inode(ino))?;
            }
            Ok(())
        }));
    }

    fn removexattr(&self, _: &Request, ino: INodeNo, name: &OsStr, reply: ReplyEmpty) {
        send_empty(reply, self.change(|fs| fs.removexattr(inode(ino), name.as_bytes())));
    }
}
