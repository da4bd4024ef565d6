//! Reading and changing an inode's attributes.

use super::node::{self, Attr, Inode, Node, Time};
use super::{Fs, acl, refuse};
use crate::error::Result;
use crate::meta::Read;
use crate::store::Purpose;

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
}

impl Fs {
    pub(crate) fn getattr(&self, inode: Inode) -> Result<Attr> {
        Ok(Node::load(&self.keys.view(), inode)?.attr(inode))
    }

    pub(crate) fn setattr(&self, inode: Inode, set: &SetAttr) -> Result<Attr> {
        let (mut txn, mut node) = match set.size_bytes {
            Some(_) => self.begin_on_file(inode, Purpose::Shrink, 0)?,
            None => {
                let txn = self.begin(Purpose::Shrink, 0)?;
                let node = Node::load(&txn, inode)?;
                (txn, node)
            }
        };
        let now = Time::now();
        if let Some(size_bytes) = set.size_bytes {
            self.resize(&mut txn, inode, &mut node, size_bytes)?;
            node.touch(now);
        }
        if set.drop_privileges && !node.is_dir() {
            node.drop_privileges();
        }
        if let Some(mode) = set.mode {
            node.mode = node.kind() | mode & 0o7777;
            acl::follow_mode(&mut txn, inode, &node)?;
        }
        node.uid = set.uid.unwrap_or(node.uid);
        node.gid = set.gid.unwrap_or(node.gid);
        node.atime = set.atime.unwrap_or(node.atime);
        node.mtime = set.mtime.unwrap_or(node.mtime);
        node.ctime = now;
        txn.put(node::node(inode), &node);
        txn.apply();
        if node.trimming {
            self.reap(inode)?;
            return self.getattr(inode);
        }
        Ok(node.attr(inode))
    }

    pub(crate) fn readlink(&self, inode: Inode) -> Result<Vec<u8>> {
        self.keys.view().get(&node::symlink_target(inode))?.map_or_else(|| refuse(libc::EINVAL), Ok)
    }
}
