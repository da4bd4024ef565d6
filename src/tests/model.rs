//! A filesystem in memory, small enough to be plainly right, and reading the real one into it.

use std::collections::BTreeMap;
use std::sync::Arc;

use crate::error::Result;
use crate::fs::{Fs, Inode, Rename};

#[derive(Clone, Default, PartialEq)]
pub struct Item {
    pub mode: u32,
    /// Only regular files get any.
    pub flags: u32,
    /// A file's bytes, or a link's target.
    pub data: Arc<Vec<u8>>,
    pub xattrs: BTreeMap<Vec<u8>, Vec<u8>>,
}

impl Item {
    pub fn is(&self, kind: u32) -> bool {
        self.mode & libc::S_IFMT == kind
    }
}

#[derive(Clone, Default, PartialEq)]
pub struct Model {
    pub items: BTreeMap<Inode, Item>,
    pub names: BTreeMap<Name, Inode>,
    /// Oldest first. They have none of their own.
    pub snapshots: Vec<(String, Arc<Model>)>,
}

pub type Name = (Inode, Vec<u8>);
pub type Outcome = std::result::Result<(), i32>;

impl Model {
    pub fn new() -> Model {
        let root = Item { mode: libc::S_IFDIR | 0o755, ..Item::default() };
        Model { items: BTreeMap::from([(Inode::ROOT, root)]), ..Model::default() }
    }

    /// Reads everything, and checks each inode's size and count of links on the way.
    pub fn read(fs: &Fs) -> Result<Model> {
        fs.check_promises()?;
        let mut model = Model::read_tree(fs, Inode::ROOT)?;
        for entry in fs.readdir(Inode::SNAPSHOTS, 2, 1 << 20)? {
            let files = Model::read_tree(fs, entry.inode)?;
            model.snapshots.push((String::from_utf8(entry.name).unwrap(), Arc::new(files)));
        }
        Ok(model)
    }

    /// The same for the live files or one snapshot.
    pub fn read_tree(fs: &Fs, root: Inode) -> Result<Model> {
        let (mut model, mut unread, mut links) = (Model::default(), vec![root], Vec::new());
        while let Some(inode) = unread.pop() {
            let attr = fs.getattr(inode)?;
            let mut item = Item { mode: attr.mode, flags: attr.flags, ..Item::default() };
            for name in fs.listxattr(inode)?.split(|byte| *byte == 0).filter(|name| !name.is_empty()) {
                item.xattrs.insert(name.to_vec(), fs.getxattr(inode, name)?);
            }
            if item.is(libc::S_IFDIR) {
                for entry in fs.readdir(inode, 2, 1 << 20)? {
                    assert_eq!(fs.lookup(inode, &entry.name)?.inode, entry.inode);
                    fs.forget(entry.inode, 1);
                    assert_eq!(entry.inode.snapshot(), root.snapshot());
                    model.names.insert((inode.live(), entry.name), entry.inode.live());
                    unread.push(entry.inode);
                }
            } else if item.is(libc::S_IFLNK) {
                item.data = Arc::new(fs.readlink(inode)?);
            } else if item.is(libc::S_IFREG) {
                let mut data = vec![0xaa; attr.size_bytes as usize + 1];
                assert_eq!(fs.read(inode, 0, &mut data)? as u64, attr.size_bytes);
                data.pop();
                item.data = Arc::new(data);
            }
            model.items.insert(inode.live(), item);
            links.push((inode.live(), attr.links));
        }
        links
            .into_iter()
            .for_each(|(inode, links)| assert_eq!(links, model.links(inode), "links of {inode:?}"));
        Ok(model)
    }

    /// The first thing that is not the same, for a failed test to show.
    pub fn difference(&self, other: &Model) -> String {
        let mut inodes = self.items.keys().chain(other.items.keys());
        let Some(inode) = inodes.find(|inode| self.items.get(inode) != other.items.get(inode)) else {
            let mut snapshots = self.snapshots.iter().zip(&other.snapshots).filter(|(a, b)| a.0 == b.0);
            return match snapshots.find(|(a, b)| a != b) {
                Some((a, b)) => format!("snapshot {}: {}", a.0, a.1.difference(&b.1)),
                None => "names".into(),
            };
        };
        let Some((a, b)) = self.items.get(inode).zip(other.items.get(inode)) else {
            return format!("having {inode:?}");
        };
        let mut bytes = (0..a.data.len().max(b.data.len())).filter(|at| a.data.get(*at) != b.data.get(*at));
        format!(
            "{inode:?}, of {} and {} bytes, from {:?} to {:?}",
            a.data.len(),
            b.data.len(),
            bytes.next(),
            bytes.next_back()
        )
    }

    fn is_dir(&self, inode: Inode) -> bool {
        self.items[&inode].is(libc::S_IFDIR)
    }

    fn links(&self, inode: Inode) -> u32 {
        match self.is_dir(inode) {
            true => 2 + self.children(inode).filter(|child| self.is_dir(*child)).count() as u32,
            false => self.names.values().filter(|named| **named == inode).count() as u32,
        }
    }

    fn children(&self, dir: Inode) -> impl Iterator<Item = Inode> {
        self.names.iter().filter(move |((parent, _), _)| *parent == dir).map(|(_, child)| *child)
    }

    fn is_within(&self, inode: Inode, ancestor: Inode) -> bool {
        inode == ancestor || self.children(ancestor).any(|child| self.is_within(inode, child))
    }

    pub fn add_name(&mut self, name: &Name, inode: Inode) -> Outcome {
        if self.names.contains_key(name) {
            return Err(libc::EEXIST);
        }
        self.names.insert(name.clone(), inode);
        Ok(())
    }

    fn check_unflagged(&self, inode: Inode) -> Outcome {
        if self.items[&inode].flags == 0 { Ok(()) } else { Err(libc::EPERM) }
    }

    pub fn remove(&mut self, name: &Name, as_dir: bool) -> Outcome {
        let inode = *self.names.get(name).ok_or(libc::ENOENT)?;
        self.check_unflagged(inode)?;
        match (self.is_dir(inode), as_dir) {
            (true, false) => return Err(libc::EISDIR),
            (false, true) => return Err(libc::ENOTDIR),
            _ if self.children(inode).next().is_some() => return Err(libc::ENOTEMPTY),
            _ => self.names.remove(name),
        };
        if self.names.values().all(|named| *named != inode) {
            self.items.remove(&inode);
        }
        Ok(())
    }

    pub fn rename(&mut self, from: &Name, to: &Name, how: Rename) -> Outcome {
        let (moved, target) = (*self.names.get(from).ok_or(libc::ENOENT)?, self.names.get(to).copied());
        match (how, target) {
            (Rename::NoReplace, Some(_)) => return Err(libc::EEXIST),
            (Rename::Exchange, None) => return Err(libc::ENOENT),
            (_, Some(target)) if target == moved => return Ok(()),
            _ if self.is_within(to.0, moved) => return Err(libc::EINVAL),
            (Rename::Exchange, Some(target)) if self.is_within(from.0, target) => return Err(libc::EINVAL),
            (_, Some(target)) if self.check_unflagged(target).is_err() => return Err(libc::EPERM),
            (Rename::Replace, Some(target)) if self.is_dir(target) && !self.is_dir(moved) => {
                return Err(libc::EISDIR);
            }
            _ if self.check_unflagged(moved).is_err() => return Err(libc::EPERM),
            (Rename::Exchange, Some(target)) => self.names.insert(from.clone(), target),
            (_, Some(_)) => self.remove(to, self.is_dir(moved)).map(|()| self.names.remove(from))?,
            (_, None) => self.names.remove(from),
        };
        self.names.insert(to.clone(), moved);
        Ok(())
    }

    pub fn item(&mut self, inode: Inode) -> &mut Item {
        self.items.get_mut(&inode).expect("operations pick inodes that exist")
    }

    pub fn data(&mut self, inode: Inode) -> &mut Vec<u8> {
        Arc::make_mut(&mut self.item(inode).data)
    }

    pub fn write(&mut self, inode: Inode, at: usize, bytes: &[u8]) {
        if !bytes.is_empty() {
            let data = self.data(inode);
            data.resize(data.len().max(at + bytes.len()), 0);
            data[at..at + bytes.len()].copy_from_slice(bytes);
        }
    }
}
