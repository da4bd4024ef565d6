//! Random operations, each made on the real filesystem and on the model.

use std::sync::Arc;

use fastrand::Rng;

use super::model::{Item, Model, Name, Outcome};
use crate::error::Result;
use crate::fs::{APPEND_ONLY, Allocate, Fs, IMMUTABLE, Inode, NewNode, Rename, Seek, SetAttr};

const MAX_OFFSET: usize = 150_000;

pub fn random_bytes(random: &mut Rng, len: usize) -> Vec<u8> {
    let mut bytes = vec![0; len];
    random.fill(&mut bytes);
    bytes
}

/// What gives away the contents, the names, the attributes and the links that these operations make.
pub const TELLTALES: [&str; 4] = ["confidential", "name-of-", "user.telltale", "some/where"];

/// It compresses to about a third, and worse in short pieces.
pub fn random_text(random: &mut Rng, len: usize) -> Vec<u8> {
    let mut text = Vec::with_capacity(len + 32);
    while text.len() < len {
        let word = Rng::with_seed(random.u64(..200)).u64(..).to_le_bytes().map(|byte| b'a' + byte % 26);
        text.extend(if random.u8(..16) == 0 { &b"confidential\n"[..] } else { &word });
    }
    text.truncate(len);
    text
}

/// Stretches that compress well, hardly and not at all.
fn contents(random: &mut Rng, len: usize) -> Vec<u8> {
    let mut bytes = Vec::new();
    while bytes.len() < len {
        let len = (len - bytes.len()).min(length(random));
        bytes.extend(match random.u8(..8) {
            0..3 => random_bytes(random, len),
            3 => vec![random.u8(..); len],
            _ => random_text(random, len),
        });
    }
    bytes
}

fn any(random: &mut Rng, model: &Model, kind: u32) -> Option<Inode> {
    random.choice(
        model.items.iter().filter(|(_, item)| item.is(kind)).map(|(inode, _)| *inode).collect::<Vec<_>>(),
    )
}

fn name(random: &mut Rng, model: &Model, should_exist: bool) -> Name {
    let existing = random.choice(model.names.keys()).filter(|_| should_exist && random.u8(..8) > 0).cloned();
    existing.unwrap_or_else(|| {
        (
            any(random, model, libc::S_IFDIR).expect("the root"),
            format!("name-of-{}", random.char('a'..'g')).into(),
        )
    })
}

fn length(random: &mut Rng) -> usize {
    let most = [40, 5000, 70_000, 200_000][random.usize(..4)];
    random.usize(1..most)
}

/// Makes one operation. Returns the filesystem's answer, and the model's, which has it applied.
pub fn step(random: &mut Rng, fs: &Fs, model: &mut Model) -> (Result<()>, Outcome) {
    let file = any(random, model, libc::S_IFREG);
    let (at, len) = (random.usize(..MAX_OFFSET), length(random));
    match (random.u8(..22), file) {
        (0..14 | 20 | 21, Some(file)) if model.items[&file].flags != 0 => {
            change_flagged(random, fs, model, file)
        }
        (20, Some(file)) if random.bool() => {
            set_flags(fs, model, file, [IMMUTABLE, APPEND_ONLY][random.usize(..2)])
        }
        (20 | 21, Some(file)) => {
            let (keep_size, data) = (random.bool(), model.data(file));
            data.resize(data.len().max(if keep_size { 0 } else { at + len }), 0);
            (fs.fallocate(file, at as u64, len as u64, Allocate::Reserve { keep_size }), Ok(()))
        }
        (0..7, Some(file)) => {
            let at = if random.bool() { at } else { model.items[&file].data.len().min(MAX_OFFSET) };
            let bytes = contents(random, len);
            model.write(file, at, &bytes);
            (fs.write(file, at as u64, &bytes, false).map(drop), Ok(()))
        }
        (7, Some(file)) => {
            model.data(file).resize(at, 0);
            (
                fs.setattr(file, &SetAttr { size_bytes: Some(at as u64), ..SetAttr::default() }).map(drop),
                Ok(()),
            )
        }
        (8, Some(file)) => {
            let keep_size = random.bool();
            let len_kept = model.items[&file].data.len().saturating_sub(at).min(len);
            model.write(file, at, &vec![0; if keep_size { len_kept } else { len }]);
            let how = if keep_size { Allocate::Punch } else { Allocate::Zero { keep_size } };
            (fs.fallocate(file, at as u64, len as u64, how), Ok(()))
        }
        (9 | 10, Some(file)) => {
            let to =
                any(random, model, libc::S_IFREG).filter(|to| model.items[to].flags == 0).unwrap_or(file);
            let (file, source) = match restorable(random, fs, model) {
                Ok(found) => found.unwrap_or_else(|| (file, model.items[&file].data.clone())),
                Err(error) => return (Err(error), Ok(())),
            };
            let from = random.usize(..=source.len());
            let bytes = &source[from..source.len().min(from + len)];
            let result = fs.clone_range(file, from as u64, to, at as u64, len as u64);
            if to == file && from.abs_diff(at) < bytes.len() {
                return (result.map(drop), Err(libc::EINVAL));
            }
            model.write(to, at, bytes);
            (result.map(|count| assert_eq!(count, bytes.len() as u64)), Ok(()))
        }
        (11, Some(file)) => (check_holes(fs, file, &model.items[&file].data), Ok(())),
        (12, Some(file)) => {
            let name = name(random, model, false);
            let result = fs.link(file, name.0, &name.1).map(|_| fs.forget(file, 1));
            (result, model.add_name(&name, file))
        }
        (13, Some(file)) => change_attribute(random, fs, model, file),
        (14 | 15, _) => {
            let (name, as_dir) = (name(random, model, true), random.u8(..4) == 0);
            let result = if as_dir { fs.rmdir(name.0, &name.1) } else { fs.unlink(name.0, &name.1) };
            (result, model.remove(&name, as_dir))
        }
        (16, _) => {
            let (from, exists) = (name(random, model, true), random.bool());
            let to = name(random, model, exists);
            let how =
                [Rename::Replace, Rename::Replace, Rename::NoReplace, Rename::Exchange][random.usize(..4)];
            if how != Rename::Exchange && random.u8(..6) == 0 {
                return rename_leaving_whiteout(fs, model, &from, &to, how);
            }
            (fs.rename(from.0, &from.1, to.0, &to.1, how), model.rename(&from, &to, how))
        }
        _ => create(random, fs, model),
    }
}

fn set_flags(fs: &Fs, model: &mut Model, file: Inode, flags: u32) -> (Result<()>, Outcome) {
    model.item(file).flags = flags;
    (fs.set_flags(file, flags), Ok(()))
}

fn change_flagged(random: &mut Rng, fs: &Fs, model: &mut Model, file: Inode) -> (Result<()>, Outcome) {
    let (flags, len) = (model.items[&file].flags, model.items[&file].data.len());
    let result = match random.u8(..12) {
        0 | 1 if flags == APPEND_ONLY => {
            model.write(file, len, b"appended");
            return (fs.write(file, len as u64, b"appended", false).map(drop), Ok(()));
        }
        0 => fs.write(file, len as u64, b"appended", false).map(drop),
        2 if len > 0 => fs.write(file, random.u64(..len as u64), b"over", false).map(drop),
        3 => fs.setattr(file, &SetAttr { size_bytes: Some(0), ..SetAttr::default() }).map(drop),
        4 => fs.fallocate(file, 0, 1, Allocate::Punch),
        5 => fs.setxattr(file, b"user.telltale1", b"", 0),
        _ => return set_flags(fs, model, file, 0),
    };
    (result, Err(libc::EPERM))
}

fn rename_leaving_whiteout(
    fs: &Fs,
    model: &mut Model,
    from: &Name,
    to: &Name,
    how: Rename,
) -> (Result<()>, Outcome) {
    let (result, outcome) = (
        fs.rename_leaving_whiteout((from.0, &from.1), (to.0, &to.1), how, (0, 0)),
        model.rename(from, to, how),
    );
    if outcome.is_ok() && !model.names.contains_key(from) {
        // The change is still in memory, so this reads no disk.
        let inode = result.as_ref().map_or(Inode(u64::MAX), |()| fs.lookup(from.0, &from.1).unwrap().inode);
        fs.forget(inode, 1);
        model.names.insert(from.clone(), inode);
        model.items.insert(inode, Item { mode: libc::S_IFCHR, ..Item::default() });
    }
    (result, outcome)
}

/// Now and then, a file in a snapshot with its bytes.
fn restorable(random: &mut Rng, fs: &Fs, model: &Model) -> Result<Option<(Inode, Arc<Vec<u8>>)>> {
    let Some((name, files)) = random.choice(&model.snapshots).filter(|_| random.bool()) else {
        return Ok(None);
    };
    let id = fs.snapshot_named(name)?.expect("the model has it").id;
    Ok(any(random, files, libc::S_IFREG).map(|file| (file.within(id), files.items[&file].data.clone())))
}

fn create(random: &mut Rng, fs: &Fs, model: &mut Model) -> (Result<()>, Outcome) {
    // Mostly names that are taken once there are enough files, so that a long run stays small.
    let name = name(random, model, model.items.len() > 12);
    let (mode, target): (u32, &[u8]) = match random.u8(..6) {
        0 => (libc::S_IFDIR | 0o750, b""),
        1 => (libc::S_IFLNK | 0o777, b"some/where"),
        _ => (libc::S_IFREG | 0o640, b""),
    };
    let result = fs.create(name.0, &name.1, &NewNode { mode, target, ..NewNode::default() });
    let inode = result.as_ref().map_or(Inode(u64::MAX), |attr| attr.inode);
    fs.forget(inode, 1);
    let outcome = model.add_name(&name, inode);
    if outcome.is_ok() {
        let earlier =
            model.items.insert(inode, Item { mode, data: target.to_vec().into(), ..Item::default() });
        assert!(earlier.is_none(), "{inode:?} was given out twice");
    }
    (result.map(drop), outcome)
}

fn change_attribute(random: &mut Rng, fs: &Fs, model: &mut Model, file: Inode) -> (Result<()>, Outcome) {
    let (item, name) = (model.item(file), [b"user.telltale1", b"user.telltale2"][random.usize(..2)]);
    match random.u8(..3) {
        0 => {
            item.mode = libc::S_IFREG | random.u32(..0o10000);
            (fs.setattr(file, &SetAttr { mode: Some(item.mode), ..SetAttr::default() }).map(drop), Ok(()))
        }
        1 => (fs.removexattr(file, name), item.xattrs.remove(&name[..]).map(drop).ok_or(libc::ENODATA)),
        _ => {
            let len = random.usize(..6000);
            let value = random_bytes(random, len);
            item.xattrs.insert(name.to_vec(), value.clone());
            (fs.setxattr(file, name, &value, 0), Ok(()))
        }
    }
}

/// Reads the file by its data ranges, which must add up to its blocks, with only zeros between them.
fn check_holes(fs: &Fs, file: Inode, expected: &[u8]) -> Result<()> {
    let (mut found, mut at, mut stored_bytes) = (vec![0; expected.len()], 0, 0);
    loop {
        let start = match fs.seek(file, at, Seek::Data) {
            Err(error) if error.errno() == libc::ENXIO => break,
            start => start?,
        };
        at = fs.seek(file, start, Seek::Hole)?;
        stored_bytes += fs.read(file, start, &mut found[start as usize..at as usize])? as u64;
    }
    assert!(found == expected, "{file:?} has the wrong contents");
    assert_eq!(fs.getattr(file)?.stored_bytes, stored_bytes);
    Ok(())
}
