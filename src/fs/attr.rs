//! Reading and changing an inode's attributes.

use super::keys::{Edit, Tree};
use super::node::{self, Attr, Inode, Node, Time};
use super::snapshot::folder;
use super::{Fs, acl, promise, refuse};
use crate::error::{Error, Result};
use crate::meta::{OnMiss, Read};
use crate::store::Purpose;

/// Files that were made together lie together. A listing that has missed this often has others.
const SCATTERED_FROM_MISSES: usize = 2;
const FETCHERS: usize = 12;

#[derive(Clone, Copy, Debug, Default)]
pub(crate) struct SetAttr {
    pub mode: Option<u32>,
    pub uid: Option<u32>,
    pub gid: Option<u32>,
    pub size_bytes: Option<u64>,
    pub atime: Option<Time>,
    pub mtime: Option<Time>,
    /// Clears setuid, and setgid if the group may execute.
    pub drop_privileges: bool,
    /// Whether any times are the present one, which even an append-only file allows.
    pub is_touch: bool,
}

impl SetAttr {
    fn suits_append_only(&self) -> bool {
        (self.mode.is_none() || self.drop_privileges)
            && self.uid.or(self.gid).is_none()
            && self.size_bytes.is_none()
            && (self.atime.or(self.mtime).is_none() || self.is_touch)
    }
}

pub(super) fn attr_of(view: &Tree, inode: Inode) -> Result<Attr> {
    if inode == Inode::SNAPSHOTS {
        folder::attr(view)
    } else {
        promise::add_to(view, Node::load(view, inode)?.attr(inode))
    }
}

impl Fs {
    pub(crate) fn getattr(&self, inode: Inode) -> Result<Attr> {
        self.keys.read(|view| attr_of(view, inode))
    }

    /// The same for the entries of a listing. Those that are not in memory are read side by side.
    pub(crate) fn getattrs(&self, inodes: &[Inode]) -> Vec<Result<Attr>> {
        let at_once = |inode: &Inode| attr_of(&self.keys.view_with(OnMiss::Restart), *inode);
        let (mut attrs, mut misses) = (Vec::with_capacity(inodes.len()), 0);
        for (at, inode) in inodes.iter().enumerate() {
            attrs.push(match at_once(inode) {
                Err(Error::Restart) => {
                    misses += 1;
                    if misses == SCATTERED_FROM_MISSES {
                        self.fetch_nodes(&inodes[at + 1..]);
                    }
                    self.getattr(*inode)
                }
                result => result,
            });
        }
        attrs
    }

    fn fetch_nodes(&self, inodes: &[Inode]) {
        if !self.has_threads {
            return;
        }
        let mut inodes = inodes.to_vec();
        // Neighbours share their pages, and so a thread.
        inodes.sort_unstable();
        std::thread::scope(|scope| {
            for share in inodes.chunks(inodes.len().div_ceil(FETCHERS).max(1)) {
                let fetch = || share.iter().for_each(|inode| drop(self.getattr(*inode)));
                // Without the thread they are only read later.
                let _ = std::thread::Builder::new().name("pbfs-list".into()).spawn_scoped(scope, fetch);
            }
        });
    }

    pub(crate) fn setattr(&self, inode: Inode, set: &SetAttr) -> Result<Attr> {
        let node = match set.size_bytes {
            Some(_) => {
                self.change_file(inode, Purpose::Shrink, 0, |txn, node| self.set(txn, inode, node, set))
            }
            None => self.change(Purpose::Shrink, |txn| {
                let node = Node::load(&txn, inode)?;
                self.set(txn, inode, node, set)
            }),
        }?;
        if node.trimming {
            self.reap(inode)?;
            return self.getattr(inode);
        }
        Ok(self.with_promises(node.attr(inode)))
    }

    /// For the answer to a change, which has been made whether or not they can be read.
    pub(super) fn with_promises(&self, attr: Attr) -> Attr {
        self.keys.read(|view| promise::add_to(view, attr)).unwrap_or(attr)
    }

    fn set(&self, mut txn: Edit, inode: Inode, mut node: Node, set: &SetAttr) -> Result<Node> {
        if set.suits_append_only() { node.check_mutable() } else { node.check_unflagged() }?;
        let now = Time::now();
        if let Some(size_bytes) = set.size_bytes {
            self.resize(&mut txn, inode, &mut node, size_bytes)?;
            node.touch(now);
        }
        if set.drop_privileges && !node.is_dir() {
            node.drop_privileges();
        }
        if let Some(mode) = set.mode {
            node.mode = node.mode & !0o7777 | mode & 0o7777;
            acl::follow_mode(&mut txn, inode, &node)?;
        }
        node.uid = set.uid.unwrap_or(node.uid);
        node.gid = set.gid.unwrap_or(node.gid);
        node.atime = set.atime.unwrap_or(node.atime);
        node.mtime = set.mtime.unwrap_or(node.mtime);
        node.ctime = now;
        txn.put(node::node(inode), &node)?;
        txn.apply();
        Ok(node)
    }

    pub(crate) fn readlink(&self, inode: Inode) -> Result<Vec<u8>> {
        self.keys
            .read(|view| view.get(&node::symlink_target(inode)))?
            .map_or_else(|| refuse(libc::EINVAL), Ok)
    }
}
