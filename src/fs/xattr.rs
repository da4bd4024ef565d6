//! The calls on extended attributes.

use super::acl::{self, Acl};
use super::keys::Edit;
use super::node::{self, Inode, Node, Time, xattrs};
use super::xattr_values::{list, set_value};
use super::{Fs, refuse};
use crate::error::Result;
use crate::meta::Read;
use crate::store::Purpose;

const MAX_NAME_BYTES: usize = 255;
const MAX_VALUE_BYTES: usize = 64 << 10;

fn check_name(name: &[u8]) -> Result<()> {
    let open =
        [&b"user."[..], b"trusted.", b"security."].into_iter().find_map(|space| name.strip_prefix(space));
    match open {
        _ if name.len() > MAX_NAME_BYTES => refuse(libc::ERANGE),
        Some([]) => refuse(libc::EINVAL),
        None if name != acl::ACCESS && name != acl::DEFAULT => refuse(libc::EOPNOTSUPP),
        _ => Ok(()),
    }
}

impl Fs {
    pub(crate) fn getxattr(&self, inode: Inode, name: &[u8]) -> Result<Vec<u8>> {
        check_name(name)?;
        self.keys.read(|view| view.get(&xattrs(inode).bytes(name)))?.map_or_else(|| refuse(libc::ENODATA), Ok)
    }

    /// The names, each ended by a zero byte.
    pub(crate) fn listxattr(&self, inode: Inode) -> Result<Vec<u8>> {
        self.keys.read(|view| list(view, inode))
    }

    pub(crate) fn setxattr(&self, inode: Inode, name: &[u8], value: &[u8], flags: i32) -> Result<()> {
        check_name(name)?;
        if value.len() > MAX_VALUE_BYTES {
            return refuse(libc::E2BIG);
        }
        self.change(Purpose::Grow, |mut txn| {
            let mut node = Node::load(&txn, inode)?;
            node.check_unflagged()?;
            match txn.get(&xattrs(inode).bytes(name))? {
                Some(_) if flags & libc::XATTR_CREATE != 0 => return refuse(libc::EEXIST),
                None if flags & libc::XATTR_REPLACE != 0 => return refuse(libc::ENODATA),
                _ => {}
            }
            let keep = match name {
                acl::ACCESS => Acl::parse(value)?.is_some_and(|acl| {
                    node.mode = node.mode & !0o777 | acl.permission_bits();
                    acl.is_extended()
                }),
                acl::DEFAULT => match Acl::parse(value)? {
                    Some(_) if !node.is_dir() => return refuse(libc::EACCES),
                    acl => acl.is_some(),
                },
                _ => true,
            };
            set_value(&mut txn, inode, &mut node, name, keep.then_some(value))?;
            finish(txn, inode, node)
        })
    }

    pub(crate) fn removexattr(&self, inode: Inode, name: &[u8]) -> Result<()> {
        check_name(name)?;
        self.change(Purpose::Shrink, |mut txn| {
            let mut node = Node::load(&txn, inode)?;
            node.check_unflagged()?;
            if txn.get(&xattrs(inode).bytes(name))?.is_none() {
                // Every file has an ACL in the form of its mode, so there is always one to remove.
                return if [acl::ACCESS, acl::DEFAULT].contains(&name) {
                    Ok(())
                } else {
                    refuse(libc::ENODATA)
                };
            }
            set_value(&mut txn, inode, &mut node, name, None)?;
            finish(txn, inode, node)
        })
    }
}

fn finish(mut txn: Edit, inode: Inode, node: Node) -> Result<()> {
    txn.put(node::node(inode), &Node { ctime: Time::now(), ..node })?;
    txn.apply();
    Ok(())
}
