//! POSIX ACLs, stored as the kernel passes them: keeping one in step with the mode, and inheriting.

use super::keys::Edit;
use super::node::{Inode, Node, xattrs};
use super::refuse;
use super::xattr_values::set_value;
use crate::error::Result;
use crate::meta::Read;
use crate::wire::{Wire, stored};

pub(super) const ACCESS: &[u8] = b"system.posix_acl_access";
pub(super) const DEFAULT: &[u8] = b"system.posix_acl_default";
const VERSION: u32 = 2;
const OWNER: u16 = 0x01;
const OWNING_GROUP: u16 = 0x04;
const MASK: u16 = 0x10;
const OTHERS: u16 = 0x20;

stored! {
    struct Rule {
        tag: u16,
        permissions: u16,
        id: u32,
    }
}

pub(super) struct Acl {
    rules: Vec<Rule>,
    /// The rules that stand for the owner, group and other bits of the mode.
    classes: [usize; 3],
}

impl Acl {
    /// `None` for an ACL with no rules, which is how one is removed.
    pub(super) fn parse(mut bytes: &[u8]) -> Result<Option<Acl>> {
        if bytes.is_empty() || bytes == VERSION.to_le_bytes() {
            return Ok(None);
        }
        let mut parse = || {
            u32::take(&mut bytes).filter(|version| *version == VERSION)?;
            let rules: Vec<Rule> = bytes.chunks(8).map(Rule::from_bytes).collect::<Option<_>>()?;
            let find = |tag: u16| rules.iter().position(|rule| rule.tag == tag);
            let classes = [find(OWNER)?, find(MASK).or(find(OWNING_GROUP))?, find(OTHERS)?];
            Some(Acl { rules, classes })
        };
        parse().map_or_else(|| refuse(libc::EINVAL), |acl| Ok(Some(acl)))
    }

    fn load(txn: &Edit, inode: Inode, node: &Node, name: &[u8]) -> Result<Option<Acl>> {
        let stored = if node.xattr_bytes > 0 { txn.get(&xattrs(inode).bytes(name))? } else { None };
        Acl::parse(&stored.unwrap_or_default())
    }

    fn to_bytes(&self) -> Vec<u8> {
        let mut bytes = VERSION.to_bytes();
        Rule::put_all(&self.rules, &mut bytes);
        bytes
    }

    pub(super) fn permission_bits(&self) -> u32 {
        self.classes.iter().fold(0, |bits, class| bits << 3 | u32::from(self.rules[*class].permissions & 7))
    }

    fn set_permission_bits(&mut self, mode: u32) {
        for (class, shift) in self.classes.into_iter().zip([6, 3, 0]) {
            self.rules[class].permissions = (mode >> shift & 7) as u16;
        }
    }

    /// Whether it says more than a mode can.
    pub(super) fn is_extended(&self) -> bool {
        self.rules.len() > 3
    }
}

/// Brings the access ACL in line with a mode that has changed.
pub(super) fn follow_mode(txn: &mut Edit, inode: Inode, node: &Node) -> Result<()> {
    if let Some(mut acl) = Acl::load(txn, inode, node, ACCESS)? {
        acl.set_permission_bits(node.mode);
        txn.put(xattrs(inode).bytes(ACCESS), &acl.to_bytes())?;
    }
    Ok(())
}

/// Narrows a new inode's mode by its directory's default ACL, or by the umask if there is none.
pub(super) fn inherit(
    txn: &mut Edit,
    dir: (Inode, &Node),
    inode: Inode,
    node: &mut Node,
    umask: u32,
) -> Result<()> {
    let Some(mut acl) = Acl::load(txn, dir.0, dir.1, DEFAULT)? else {
        node.mode &= !(umask & 0o777);
        return Ok(());
    };
    if node.is_dir() {
        set_value(txn, inode, node, DEFAULT, Some(&acl.to_bytes()))?;
    }
    node.mode &= !0o777 | acl.permission_bits();
    acl.set_permission_bits(node.mode);
    if acl.is_extended() {
        set_value(txn, inode, node, ACCESS, Some(&acl.to_bytes()))?;
    }
    Ok(())
}
