//! Directories: looking up, listing, and adding, removing and moving names.
//!
//! An entry has three keys: by name, by position in the listing, and from the inode back to it.

use std::sync::atomic::Ordering::SeqCst;

use super::attr::attr_of;
use super::keys::{Edit, Tree};
use super::names::parent;
use super::node::{
    self, Attr, Counts, Entry, Inode, Listed, MAX_NAME_BYTES, Node, Time, entries, listing, names, orphans,
};
use super::snapshot::folder;
use super::{Fs, acl, promise, refuse};
use crate::error::{Error, Result};
use crate::meta::Read;
use crate::store::Purpose;

const MAX_TARGET_BYTES: usize = 4095;
const MAX_LINKS: u32 = 65_000;
/// More than the bound on uncommitted changes has room for.
const MOST_UNCOMMITTED_INODES: u64 = 1 << 17;
/// Positions 1 and 2 are `.` and `..`.
const FIRST_POSITION: u64 = 3;
/// What a directory reports as its size, since some programs take zero for "cannot be listed".
const DIR_SIZE_BYTES: u64 = 4096;

#[derive(Clone, Copy, Debug, Default)]
pub(crate) struct NewNode<'a> {
    /// With the file type, and before the umask.
    pub mode: u32,
    pub umask: u32,
    pub uid: u32,
    pub gid: u32,
    pub rdev: u32,
    /// For a symbolic link.
    pub target: &'a [u8],
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Rename {
    Replace,
    NoReplace,
    Exchange,
}

#[derive(Clone, Debug)]
pub(crate) struct DirEntry {
    pub name: Vec<u8>,
    pub inode: Inode,
    /// Only the file type bits.
    pub mode: u32,
    /// Where to go on from. It stays valid whatever happens to the directory.
    pub offset: u64,
}

impl Node {
    pub(super) fn new(mode: u32, uid: u32, gid: u32) -> Node {
        let now = Time::now();
        let mut node =
            Node { mode, uid, gid, atime: now, mtime: now, ctime: now, btime: now, ..Node::default() };
        if node.is_dir() {
            (node.size_bytes, node.next_position) = (DIR_SIZE_BYTES, FIRST_POSITION);
        }
        node
    }
}

fn load_dir(view: &impl Read, dir: Inode) -> Result<Node> {
    match Node::load(view, dir)? {
        node if !node.is_dir() => refuse(libc::ENOTDIR),
        node if node.links == 0 => refuse(libc::ENOENT),
        node => Ok(node),
    }
}

fn check_name(name: &[u8]) -> Result<()> {
    if name.len() > MAX_NAME_BYTES {
        return refuse(libc::ENAMETOOLONG);
    }
    if matches!(name, b"" | b"." | b"..") || name.contains(&b'/') || name.contains(&0) {
        return refuse(libc::EINVAL);
    }
    Ok(())
}

/// For an entry that is to be changed.
fn find(txn: &Edit, dir: Inode, name: &[u8]) -> Result<Option<Entry>> {
    check_name(name)?;
    if folder::is_at(txn, dir, name)? {
        return refuse(libc::EROFS);
    }
    txn.get(&entries(dir).bytes(name))
}

/// What a name leads to, in any directory.
fn follow(view: &Tree, dir: Inode, name: &[u8]) -> Result<Option<Inode>> {
    match name {
        b"." => Ok(Some(dir)),
        b".." => parent(view, dir).map(Some),
        _ if let Err(error) = check_name(name) => Err(error),
        _ if dir == Inode::SNAPSHOTS => folder::find(view, name),
        _ if folder::is_at(view, dir, name)? => Ok(Some(Inode::SNAPSHOTS)),
        _ => Ok(view.get(&entries(dir).bytes(name))?.map(|entry| entry.inode.beside(dir))),
    }
}

/// A directory's entries from a position on, each with its own.
fn list(view: &Tree, dir: Inode, from: u64, limit: usize) -> Result<Vec<(u64, Listed)>> {
    if dir == Inode::SNAPSHOTS {
        return folder::listing(view, from, limit);
    }
    // Of each later entry, a snapshot knows only that it was absent.
    let end = if dir.snapshot().is_some() { Node::load(view, dir)?.next_position } else { u64::MAX };
    let found = view.scan(listing(dir).all().starting_at(from).below(end), limit)?.into_iter();
    Ok(found.map(|(key, it)| (key.number(0), Listed { inode: it.inode.beside(dir), ..it })).collect())
}

fn find_existing(txn: &Edit, dir: Inode, name: &[u8]) -> Result<Entry> {
    find(txn, dir, name)?.ok_or(Error::Errno(libc::ENOENT))
}

fn check_not_inside(view: &impl Read, mut dir: Inode, moved: Inode) -> Result<()> {
    while dir != moved {
        match parent(view, dir)? {
            above if above == dir => return Ok(()),
            above => dir = above,
        }
    }
    refuse(libc::EINVAL)
}

/// Adds a name. It gets a new position, unless it takes over that of the name it replaces.
fn attach(
    txn: &mut Edit,
    dir: Inode,
    name: &[u8],
    inode: Inode,
    position: Option<u64>,
    now: Time,
) -> Result<Node> {
    let (mut holder, mut node) = (load_dir(txn, dir)?, Node::load(txn, inode)?);
    holder.check_mutable().and(node.check_unflagged())?;
    let position = position.unwrap_or(holder.next_position);
    holder.next_position = holder.next_position.max(position + 1);
    holder.links = holder.links.checked_add(node.is_dir().into()).ok_or(Error::Errno(libc::EMLINK))?;
    holder.touch(now);
    (node.links, node.ctime) = (node.links + 1, now);
    txn.put(entries(dir).bytes(name), &Entry { inode, position })?;
    txn.put(
        listing(dir).number(position),
        &Listed { inode, kind: (node.mode >> 12) as u8, name: name.to_vec() },
    )?;
    txn.put(names(inode).number(dir.0).number(position), &())?;
    txn.put(node::node(dir), &holder)?;
    txn.put(node::node(inode), &node)?;
    Ok(node)
}

fn detach(txn: &mut Edit, dir: Inode, name: &[u8], entry: Entry, now: Time) -> Result<Node> {
    let (mut holder, mut node) = (load_dir(txn, dir)?, Node::load(txn, entry.inode)?);
    holder.check_unflagged().and(node.check_unflagged())?;
    holder.links -= u32::from(node.is_dir());
    holder.touch(now);
    (node.links, node.ctime) = (node.links.saturating_sub(1), now);
    txn.delete(entries(dir).bytes(name))?;
    txn.delete(listing(dir).number(entry.position))?;
    txn.delete(names(entry.inode).number(dir.0).number(entry.position))?;
    txn.put(node::node(dir), &holder)?;
    txn.put(node::node(entry.inode), &node)?;
    Ok(node)
}

impl Fs {
    /// Takes a reference on the inode that it finds.
    pub(crate) fn lookup(&self, dir: Inode, name: &[u8]) -> Result<Attr> {
        self.keys.read(|view| {
            let attr = attr_of(view, follow(view, dir, name)?.ok_or(Error::Errno(libc::ENOENT))?)?;
            if attr.links == 0 && !self.is_held(attr.inode) {
                return refuse(libc::ENOENT);
            }
            self.retain(attr.inode);
            Ok(attr)
        })
    }

    pub(crate) fn readdir(&self, dir: Inode, after: u64, limit: usize) -> Result<Vec<DirEntry>> {
        self.keys.read(|view| {
            let mut found = Vec::new();
            for (offset, name) in
                [(1, "."), (2, "..")].into_iter().filter(|(offset, _)| after < *offset).take(limit)
            {
                let inode = if offset == 1 { dir } else { parent(view, dir)? };
                found.push(DirEntry { name: name.into(), inode, mode: libc::S_IFDIR, offset });
            }
            let rest = list(view, dir, after.saturating_add(1), limit - found.len())?;
            found.extend(rest.into_iter().map(|(offset, Listed { inode, kind, name })| DirEntry {
                name,
                inode,
                mode: u32::from(kind) << 12,
                offset,
            }));
            Ok(found)
        })
    }

    /// Runs an operation that makes an inode. A crash may have lost files whose numbers are still
    /// known outside, as in NFS handles, so each mount first moves on past all that there can be.
    fn change_by_creating<T>(&self, operation: impl FnMut(Edit) -> Result<T>) -> Result<T> {
        let mut has_skipped = self.has_skipped_inodes.lock();
        if !*has_skipped {
            self.change(Purpose::Grow, |mut txn| {
                let counts = Counts::load(&txn)?;
                let next_inode = Inode(counts.next_inode.0 + MOST_UNCOMMITTED_INODES);
                txn.put(node::counts(), &Counts { next_inode, ..counts })?;
                txn.apply();
                Ok(())
            })?;
            self.sync()?;
            *has_skipped = true;
        }
        drop(has_skipped);
        self.change(Purpose::Grow, operation)
    }

    /// Stores an inode that has no name yet.
    fn allocate(&self, txn: &mut Edit, dir: Inode, new: &NewNode) -> Result<(Inode, Node)> {
        let holder = load_dir(txn, dir)?;
        holder.check_mutable()?;
        let counts = Counts::load(txn)?;
        let inode = counts.next_inode;
        if inode.is_read_only() {
            return refuse(libc::ENOSPC);
        }
        let mut node =
            Node { rdev: new.rdev, ..Node::new(new.mode & (libc::S_IFMT | 0o7777), new.uid, new.gid) };
        if holder.mode & libc::S_ISGID != 0 {
            node.gid = holder.gid;
            node.mode |= if node.is_dir() { libc::S_ISGID } else { 0 };
        }
        match node.kind() {
            libc::S_IFLNK if new.target.len() > MAX_TARGET_BYTES => return refuse(libc::ENAMETOOLONG),
            libc::S_IFLNK => {
                (node.mode, node.size_bytes) = (libc::S_IFLNK | 0o777, new.target.len() as u64);
                txn.put(node::symlink_target(inode), &new.target.to_vec())?;
            }
            libc::S_IFREG
            | libc::S_IFDIR
            | libc::S_IFCHR
            | libc::S_IFBLK
            | libc::S_IFIFO
            | libc::S_IFSOCK => {
                acl::inherit(txn, (dir, &holder), inode, &mut node, new.umask)?;
            }
            _ => return refuse(libc::EINVAL),
        }
        node.links = node.is_dir().into();
        txn.put(node::counts(), &Counts { next_inode: Inode(inode.0 + 1), inodes: counts.inodes + 1 })?;
        txn.put(node::node(inode), &node)?;
        Ok((inode, node))
    }

    fn finish_new(&self, txn: Edit, inode: Inode, node: &Node) -> Attr {
        self.retain(inode);
        txn.apply();
        node.attr(inode)
    }

    /// Makes a file of any type, and takes a reference on it.
    pub(crate) fn create(&self, dir: Inode, name: &[u8], new: &NewNode) -> Result<Attr> {
        self.change_by_creating(|mut txn| {
            if find(&txn, dir, name)?.is_some() {
                return refuse(libc::EEXIST);
            }
            let (inode, node) = self.allocate(&mut txn, dir, new)?;
            let node = attach(&mut txn, dir, name, inode, None, node.btime)?;
            Ok(self.finish_new(txn, inode, &node))
        })
    }

    /// Makes a file that lasts only while it is held, unless it is linked.
    pub(crate) fn create_unnamed(&self, dir: Inode, new: &NewNode) -> Result<Attr> {
        self.change_by_creating(|mut txn| {
            let (inode, node) =
                self.allocate(&mut txn, dir, &NewNode { mode: libc::S_IFREG | new.mode & 0o7777, ..*new })?;
            txn.put(orphans().number(inode.0), &())?;
            self.may_have_orphans.store(true, SeqCst);
            Ok(self.finish_new(txn, inode, &node))
        })
    }

    pub(crate) fn link(&self, inode: Inode, dir: Inode, name: &[u8]) -> Result<Attr> {
        self.change(Purpose::Grow, |mut txn| {
            if find(&txn, dir, name)?.is_some() {
                return refuse(libc::EEXIST);
            }
            if inode.is_read_only() {
                return refuse(libc::EXDEV);
            }
            match Node::load(&txn, inode)? {
                node if node.is_dir() => return refuse(libc::EPERM),
                node if node.links >= MAX_LINKS => return refuse(libc::EMLINK),
                node if node.links == 0 && !self.is_held(inode) => return refuse(libc::ENOENT),
                node if node.links == 0 && !node.trimming => txn.delete(orphans().number(inode.0))?,
                _ => {}
            }
            let node = attach(&mut txn, dir, name, inode, None, Time::now())?;
            self.retain(inode);
            txn.apply();
            Ok(node.attr(inode))
        })
        .map(|attr| self.with_promises(attr))
    }

    pub(crate) fn unlink(&self, dir: Inode, name: &[u8]) -> Result<()> {
        self.remove(dir, name, false)
    }

    pub(crate) fn rmdir(&self, dir: Inode, name: &[u8]) -> Result<()> {
        self.remove(dir, name, true)
    }

    fn remove(&self, dir: Inode, name: &[u8], is_dir: bool) -> Result<()> {
        self.change(Purpose::Shrink, |mut txn| {
            let entry = find_existing(&txn, dir, name)?;
            self.drop_name(&mut txn, dir, name, entry, is_dir, Time::now())?;
            txn.apply();
            Ok(())
        })
    }

    /// Removes a name for good. An inode that has no other becomes an orphan.
    fn drop_name(
        &self,
        txn: &mut Edit,
        dir: Inode,
        name: &[u8],
        entry: Entry,
        is_dir: bool,
        now: Time,
    ) -> Result<()> {
        let node = detach(txn, dir, name, entry, now)?;
        match (node.is_dir(), is_dir) {
            (true, false) => return refuse(libc::EISDIR),
            (false, true) => return refuse(libc::ENOTDIR),
            (true, true) if txn.first(listing(entry.inode).all())?.is_some() => {
                return refuse(libc::ENOTEMPTY);
            }
            (false, false) if node.links > 0 => return Ok(()),
            _ => {}
        }
        self.large_deletions.note(node.stored_bytes + promise::of_file(txn, entry.inode)?);
        txn.put(node::node(entry.inode), &Node { links: 0, ..node })?;
        txn.put(orphans().number(entry.inode.0), &())?;
        self.may_have_orphans.store(true, SeqCst);
        Ok(())
    }

    pub(crate) fn rename(
        &self,
        dir: Inode,
        name: &[u8],
        new_dir: Inode,
        new_name: &[u8],
        how: Rename,
    ) -> Result<()> {
        self.change(Purpose::Shrink, |mut txn| {
            if self.move_name(&mut txn, (dir, name), (new_dir, new_name), how)? {
                txn.apply();
            }
            Ok(())
        })
    }

    /// Renames, and in the same step gives the old name to a character device 0:0, by which overlayfs hides a lower file.
    pub(crate) fn rename_leaving_whiteout(
        &self,
        from: (Inode, &[u8]),
        to: (Inode, &[u8]),
        how: Rename,
        (uid, gid): (u32, u32),
    ) -> Result<()> {
        if how == Rename::Exchange {
            return refuse(libc::EINVAL);
        }
        self.change_by_creating(|mut txn| {
            if self.move_name(&mut txn, from, to, how)? {
                let whiteout = NewNode { mode: libc::S_IFCHR, uid, gid, ..NewNode::default() };
                let (inode, node) = self.allocate(&mut txn, from.0, &whiteout)?;
                attach(&mut txn, from.0, from.1, inode, None, node.btime)?;
                txn.apply();
            }
            Ok(())
        })
    }

    /// Says no if both names are of one file, which leaves nothing to do.
    fn move_name(
        &self,
        txn: &mut Edit,
        (dir, name): (Inode, &[u8]),
        (new_dir, new_name): (Inode, &[u8]),
        how: Rename,
    ) -> Result<bool> {
        let (moved, target) = (find_existing(txn, dir, name)?, find(txn, new_dir, new_name)?);
        match (how, target) {
            (Rename::NoReplace, Some(_)) => return refuse(libc::EEXIST),
            (Rename::Exchange, None) => return refuse(libc::ENOENT),
            (_, Some(target)) if target.inode == moved.inode => return Ok(false),
            _ => {}
        }
        let (now, is_dir) = (Time::now(), Node::load(txn, moved.inode)?.is_dir());
        if is_dir {
            check_not_inside(txn, new_dir, moved.inode)?;
        }
        match target {
            Some(target) if how == Rename::Exchange => {
                check_not_inside(txn, dir, target.inode)?;
                detach(txn, new_dir, new_name, target, now)?;
                detach(txn, dir, name, moved, now)?;
                attach(txn, dir, name, target.inode, Some(moved.position), now)?;
            }
            Some(target) => {
                self.drop_name(txn, new_dir, new_name, target, is_dir, now)?;
                detach(txn, dir, name, moved, now)?;
            }
            None => _ = detach(txn, dir, name, moved, now)?,
        }
        // A file that keeps its position is not met twice by a listing that renames as it goes.
        let position = target.map(|target| target.position).or((dir == new_dir).then_some(moved.position));
        attach(txn, new_dir, new_name, moved.inode, position, now)?;
        Ok(true)
    }
}
