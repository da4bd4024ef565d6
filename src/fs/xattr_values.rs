//! Storing an inode's extended attributes, ACLs among them, within the limits on their total.

use super::keys::Edit;
use super::node::{Inode, Node, xattrs};
use super::refuse;
use crate::error::Result;
use crate::meta::Read;

/// The most that `listxattr` can return.
const MAX_LIST_BYTES: usize = 64 << 10;
const MAX_TOTAL_BYTES: u32 = 1 << 20;

pub(super) fn list(view: &impl Read, inode: Inode) -> Result<Vec<u8>> {
    let found = view.scan(xattrs(inode).all(), usize::MAX)?;
    Ok(found.into_iter().flat_map(|(name, _)| name.0.into_iter().chain([0])).collect())
}

/// Sets or removes one attribute, and keeps the inode's total. The caller stores the inode.
pub(super) fn set_value(
    txn: &mut Edit,
    inode: Inode,
    node: &mut Node,
    name: &[u8],
    value: Option<&[u8]>,
) -> Result<()> {
    let cost = |value: Option<&[u8]>| value.map_or(0, |value| (name.len() + 1 + value.len()) as u32);
    let old = txn.get(&xattrs(inode).bytes(name))?;
    node.xattr_bytes = node.xattr_bytes.saturating_sub(cost(old.as_deref())) + cost(value);
    match value {
        Some(value) => txn.put(xattrs(inode).bytes(name), &value.to_vec())?,
        None => txn.delete(xattrs(inode).bytes(name))?,
    }
    let may_overflow_list = old.is_none() && node.xattr_bytes as usize > MAX_LIST_BYTES;
    if node.xattr_bytes > MAX_TOTAL_BYTES || may_overflow_list && list(txn, inode)?.len() > MAX_LIST_BYTES {
        return refuse(libc::ENOSPC);
    }
    Ok(())
}
