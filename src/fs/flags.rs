//! The immutable and append-only flags of `chattr`. The kernel enforces neither on FUSE, so each change asks here.

use super::node::{self, Inode, Node, Time};
use super::{Fs, refuse};
use crate::error::Result;
use crate::pool::Features;
use crate::store::Purpose;

/// These are the bits of `FS_IOC_GETFLAGS`.
pub(crate) const IMMUTABLE: u32 = 0x10;
pub(crate) const APPEND_ONLY: u32 = 0x20;

impl Node {
    /// Refuses a change that neither flag allows.
    pub(super) fn check_unflagged(&self) -> Result<()> {
        if self.flags() == 0 { Ok(()) } else { refuse(libc::EPERM) }
    }

    /// Refuses a change that only adds to a file or a directory, if it may not.
    pub(super) fn check_mutable(&self) -> Result<()> {
        if self.flags() & IMMUTABLE == 0 { Ok(()) } else { refuse(libc::EPERM) }
    }

    pub(super) fn check_writable_at(&self, offset_bytes: u64) -> Result<()> {
        if offset_bytes < self.size_bytes { self.check_unflagged() } else { self.check_mutable() }
    }
}

impl Fs {
    /// Gives a pool that lacks the feature that too.
    pub(crate) fn set_flags(&self, inode: Inode, flags: u32) -> Result<()> {
        if flags & !(IMMUTABLE | APPEND_ONLY) != 0 {
            return refuse(libc::EOPNOTSUPP);
        } else if inode.is_read_only() {
            return refuse(libc::EROFS);
        }
        if flags != 0 {
            self.committer.check_writable()?;
            self.epochs.turn_on(Features::FILE_FLAGS)?;
        }
        self.change(Purpose::Shrink, |mut txn| {
            let mut node = Node::load(&txn, inode)?;
            node.set_flags(flags);
            txn.put(node::node(inode), &Node { ctime: Time::now(), ..node })?;
            txn.apply();
            Ok(())
        })
    }
}
