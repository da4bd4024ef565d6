//! The rules for clearing setuid and setgid that depend on who is calling.
//!
//! With `FUSE_HANDLE_KILLPRIV_V2` the kernel flags a write, truncate or chown that must drop privileges, and
//! the filesystem clears setuid, and setgid where the group may execute. This module adds what ext4 does and
//! the flag does not cover. A request carries no capabilities, so root stands for `CAP_FSETID`. The kernel
//! holds the inode's lock across each of these requests, so no `chmod` comes between a check and its change.

use fuser::Request;
use libc::{S_IFDIR, S_IFMT, S_ISGID, S_ISUID, S_IXGRP};

use crate::error::Result;
use crate::fs::{Attr, Fs, Inode, SetAttr};

pub(super) fn is_root(caller: &Request) -> bool {
    caller.uid() == Some(0)
}

/// Whether running this file grants privileges, which a write would take away.
pub(super) fn is_privileged(attr: &Attr) -> bool {
    attr.mode & (S_ISUID | S_ISGID) != 0 && attr.mode & S_IFMT != S_IFDIR
}

/// The permission bits left after `caller` changes a file's contents or owner, if any must go.
pub(super) fn mode_after_change(caller: &Request, attr: &Attr) -> Option<u32> {
    if !is_privileged(attr) {
        return None;
    }
    let loses_setgid = attr.mode & S_IXGRP != 0 || !may_keep_setgid(caller, attr);
    let lost = attr.mode & (S_ISUID | if loses_setgid { S_ISGID } else { 0 });
    (lost != 0).then_some(attr.mode & 0o7777 & !lost)
}

/// Drops a file's privileges ahead of a change to its contents by an unprivileged caller.
pub(super) fn drop_before_change(fs: &Fs, caller: &Request, inode: Inode) -> Result<()> {
    let mode = mode_after_change(caller, &fs.getattr(inode)?);
    set_mode(fs, inode, SetAttr { mode, drop_privileges: true, ..SetAttr::default() })
}

/// Setting an access ACL sets the mode, so it clears setgid for a caller outside the group, as `chmod` does.
pub(super) fn drop_after_acl_change(fs: &Fs, caller: &Request, inode: Inode) -> Result<()> {
    let attr = fs.getattr(inode)?;
    let lost = attr.mode & S_ISGID != 0 && !may_keep_setgid(caller, &attr);
    set_mode(fs, inode, SetAttr { mode: lost.then_some(attr.mode & 0o7777 & !S_ISGID), ..SetAttr::default() })
}

fn set_mode(fs: &Fs, inode: Inode, change: SetAttr) -> Result<()> {
    if change.mode.is_some() {
        fs.setattr(inode, &change)?;
    }
    Ok(())
}

fn may_keep_setgid(caller: &Request, attr: &Attr) -> bool {
    is_root(caller) || caller.gid() == Some(attr.gid) || has_supplementary_group(caller.pid(), attr.gid)
}

/// FUSE sends only the primary group. The caller is blocked in this request, so its pid is still its own.
fn has_supplementary_group(pid: u32, gid: u32) -> bool {
    let Ok(status) = std::fs::read(format!("/proc/{pid}/status")) else { return false };
    String::from_utf8_lossy(&status)
        .lines()
        .filter_map(|line| line.strip_prefix("Groups:"))
        .flat_map(str::split_whitespace)
        .any(|group| group.parse() == Ok(gid))
}
