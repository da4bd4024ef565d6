//! All that the store asks of a disk: shards, stored whole, read by range, listed and deleted.
//!
//! Shards reach a disk only through [`Io::shelf`]. A disk that cannot append, rename or sync needs just the calls
//! that have no default.

use std::collections::BTreeSet;
use std::io;

use super::{Caching, Io};
use crate::error::is_full;

/// The most for one call, so that a slow disk shows progress and reads get their turn.
pub(crate) const CALL_BYTES: usize = 8 << 20;

/// Takes the next whole blocks of a shard.
pub(crate) type Sink<'a> = &'a mut dyn FnMut(&[&[u8]]) -> io::Result<()>;

/// Whole blocks of a shard, on their way to a disk.
#[derive(Clone, Copy)]
pub(crate) struct Upload<'a> {
    pub name: &'a str,
    /// The length of the whole shard, as far as it is known.
    pub len_bytes: u64,
    /// Where the contents go. All before it was taken by [`Shelf::put_ahead`].
    pub offset_bytes: u64,
    /// Hands over its bytes in order, so that they need not all be in memory at once. It is called once for each attempt.
    pub contents: &'a dyn Fn(Sink) -> io::Result<()>,
}

pub(crate) trait Shelf {
    /// Fills `into`, and returns less only at the end of the shard.
    fn get(&self, name: &str, offset_bytes: u64, into: &mut [u8]) -> io::Result<usize>;

    fn size(&self, name: &str) -> io::Result<u64>;

    /// The sorted names in a directory of shards.
    fn names(&self, dir: &str) -> io::Result<Vec<String>>;

    /// Stores a new shard, to its end. It is durable on return.
    fn put(&self, upload: Upload) -> io::Result<()>;

    /// Deletes shards for good. It is no error if they are gone already.
    fn delete(&self, names: &[String]) -> io::Result<()>;

    /// Takes the first parts of a shard early, with no promise that they last. Says whether it did.
    fn put_ahead(&self, _upload: Upload) -> io::Result<bool> {
        Ok(false)
    }

    /// Makes what [`Shelf::put_ahead`] has taken durable, and says whether it can. `is_new` the first time for a name.
    fn keep(&self, _name: &str, _is_new: bool) -> io::Result<bool> {
        Ok(false)
    }

    /// Like [`Shelf::put`], but a shard of that name may stay, and the new one need not last, until it is published.
    /// If that never comes, it may leave one under [`draft_name`].
    fn draft(&self, upload: Upload) -> io::Result<()> {
        self.put(upload)
    }

    /// Puts drafts in the place of whatever has their names, each whole or not at all. They are durable on return.
    fn publish(&self, _names: &[String]) -> io::Result<()> {
        Ok(())
    }

    /// Frees the space of a shard that nothing refers to. A crash may bring it back.
    fn discard(&self, name: &str) -> io::Result<()> {
        self.delete(&[name.into()])
    }

    /// Discards a draft that was never published.
    fn discard_draft(&self, _name: &str) -> io::Result<()> {
        Ok(())
    }

    /// Has later reads notice a shard that was deleted or replaced behind our back.
    fn reopen(&self) {}

    /// Whether parts of a read that has failed may work.
    fn has_sectors(&self) -> bool {
        false
    }
}

/// The name of a shard while it is being written again.
pub(crate) fn draft_name(name: &str) -> String {
    format!("{name}.new")
}

fn parent(name: &str) -> &str {
    name.rsplit_once('/').map_or(".", |(parent, _)| parent)
}

/// Shards as the files of a directory.
impl Io {
    pub(crate) fn shelf(&self) -> &dyn Shelf {
        if self.0.directory.objects().is_some() { &self.0 } else { self }
    }

    /// At offset zero it makes the file.
    fn write_contents(
        &self,
        Upload { name, len_bytes, mut offset_bytes, contents }: Upload,
    ) -> io::Result<()> {
        if offset_bytes == 0 {
            self.create_dir(parent(name))?;
            self.create(name)?;
            // One piece of the disk, if it has one. Writing finds out whatever else is wrong.
            if let Err(error) = self.allocate(name, len_bytes)
                && is_full(&error)
            {
                return Err(error);
            }
        }
        contents(&mut |parts| {
            let mut pieces = parts.iter().flat_map(|part| part.chunks(CALL_BYTES)).peekable();
            while pieces.peek().is_some() {
                let (mut call, mut len) = (Vec::new(), 0);
                while let Some(piece) = pieces.next_if(|_| len < CALL_BYTES) {
                    len += piece.len();
                    call.push(piece);
                }
                self.write(name, offset_bytes, &call, Caching::Direct)?;
                offset_bytes += len as u64;
            }
            Ok(())
        })
    }

    fn write_to_end(&self, upload: Upload) -> io::Result<()> {
        self.write_contents(upload)?;
        // It may have been begun for a full segment.
        if self.len(upload.name)? > upload.len_bytes {
            self.set_len(upload.name, upload.len_bytes)?;
        }
        Ok(())
    }

    fn sync_name(&self, name: &str) -> io::Result<()> {
        self.sync_dir(parent(name))?;
        self.sync_dir(parent(parent(name)))
    }
}

impl Shelf for Io {
    fn get(&self, name: &str, offset_bytes: u64, into: &mut [u8]) -> io::Result<usize> {
        self.read(name, offset_bytes, into, Caching::Direct)
    }

    fn size(&self, name: &str) -> io::Result<u64> {
        self.len(name)
    }

    fn names(&self, dir: &str) -> io::Result<Vec<String>> {
        self.list(dir, usize::MAX)
    }

    fn put(&self, upload: Upload) -> io::Result<()> {
        self.write_to_end(upload)?;
        self.sync(upload.name)?;
        self.sync_name(upload.name)
    }

    fn delete(&self, names: &[String]) -> io::Result<()> {
        names.iter().try_for_each(|name| self.remove(name))?;
        let dirs: BTreeSet<&str> = names.iter().map(|name| parent(name)).collect();
        dirs.into_iter().try_for_each(|dir| match self.sync_dir(dir) {
            Err(error) if error.kind() == io::ErrorKind::NotFound => Ok(()),
            result => result,
        })
    }

    fn put_ahead(&self, upload: Upload) -> io::Result<bool> {
        self.write_contents(upload).map(|()| true)
    }

    fn keep(&self, name: &str, is_new: bool) -> io::Result<bool> {
        self.sync(name)?;
        if is_new { self.sync_name(name) } else { Ok(()) }.map(|()| true)
    }

    fn draft(&self, upload: Upload) -> io::Result<()> {
        let draft = draft_name(upload.name);
        self.remove(&draft)?;
        self.write_to_end(Upload { name: &draft, ..upload }).inspect_err(|_| drop(self.remove(&draft)))
    }

    fn publish(&self, names: &[String]) -> io::Result<()> {
        let drafts: Vec<String> = names.iter().map(|name| draft_name(name)).collect();
        let synced = drafts.iter().try_for_each(|draft| self.sync(draft));
        synced.inspect_err(|_| drafts.iter().for_each(|draft| drop(self.remove(draft))))?;
        drafts.iter().zip(names).try_for_each(|(draft, name)| self.rename(draft, name))?;
        names.chunk_by(|a, b| parent(a) == parent(b)).try_for_each(|names| self.sync_name(&names[0]))
    }

    fn discard(&self, name: &str) -> io::Result<()> {
        self.remove(name)
    }

    fn discard_draft(&self, name: &str) -> io::Result<()> {
        let draft = draft_name(name);
        // Looking first spares a disk that has turned read-only.
        if self.len(&draft).is_ok() { self.remove(&draft) } else { Ok(()) }
    }

    fn reopen(&self) {
        self.close_files();
    }

    fn has_sectors(&self) -> bool {
        true
    }
}
