//! Holding inodes on one disk, as empty directories beside those of the shards.
//!
//! Counting the free ones is not enough: another program may take them, and no count shows a quota. To
//! every release, those that a crash leaves behind look like directories whose shards are gone.

use std::io;

use crate::disk::Io;
use crate::error::is_full;
use crate::pool::SHARD_DIR;

const PREFIX: &str = "held-";

#[derive(Default)]
pub(super) struct HeldInodes {
    /// They are numbered from zero. Any that an earlier mount left are taken over as it grows.
    pub count: u64,
    is_swept: bool,
}

fn name(number: u64) -> String {
    format!("{SHARD_DIR}/{PREFIX}{number}")
}

fn remove(io: &Io, name: &str) -> io::Result<()> {
    io.remove_dir(name)
        .or_else(|error| if error.kind() == io::ErrorKind::NotFound { Ok(()) } else { Err(error) })
}

impl HeldInodes {
    /// Keeps those that it gets, even if they are too few.
    pub(super) fn grow(&mut self, io: &Io, count: u64) -> io::Result<()> {
        while self.count < count {
            io.create_dir(&name(self.count))?;
            self.count += 1;
        }
        Ok(())
    }

    /// Whether the disk has no other. A write that failed does not say what it lacked, but taking one more does.
    pub(super) fn are_the_last(&mut self, io: &Io) -> bool {
        if self.count == 0 {
            return false;
        }
        match self.grow(io, self.count + 1) {
            Ok(()) => {
                self.spend(io);
                false
            }
            // A directory takes a block too, and that may be what is lacking.
            Err(error) if error.kind() == io::ErrorKind::StorageFull => {
                io.space().is_ok_and(|space| space.free_inodes.unwrap_or(0) == 0)
            }
            Err(error) => is_full(&error),
        }
    }

    /// Frees one, and says whether there was any.
    pub(super) fn spend(&mut self, io: &Io) -> bool {
        let Some(last) = self.count.checked_sub(1) else { return false };
        self.count = last;
        remove(io, &name(last)).is_ok()
    }

    /// Frees all, and those of earlier mounts.
    pub(super) fn release(&mut self, io: &Io) -> io::Result<()> {
        if std::mem::take(&mut self.count) == 0 && std::mem::replace(&mut self.is_swept, true) {
            return Ok(());
        }
        let names = io.list(SHARD_DIR, usize::MAX)?;
        let mut held = names.iter().filter(|name| name.starts_with(PREFIX));
        held.try_for_each(|name| remove(io, &format!("{SHARD_DIR}/{name}")))
    }
}
