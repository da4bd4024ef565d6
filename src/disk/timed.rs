//! A job's access to its directory, which reports each call to the disk's [`Progress`].

use std::io;
use std::ops::Deref;
use std::sync::Arc;

use super::pending::Ticket;
use super::progress::Purpose::{self, Change, Look, Read};
use super::{Caching, Directory, Lock, Space};

pub(crate) struct Io(Timed);

struct Timed {
    directory: Arc<dyn Directory>,
    ticket: Arc<Ticket>,
}

impl Io {
    pub(super) fn new(directory: Arc<dyn Directory>, ticket: Arc<Ticket>) -> Io {
        Io(Timed { directory, ticket })
    }
}

impl Deref for Io {
    type Target = dyn Directory;

    fn deref(&self) -> &Self::Target {
        &self.0
    }
}

/// A call that is under way.
struct Running<'a> {
    ticket: &'a Ticket,
    reaches_device: bool,
}

impl Drop for Running<'_> {
    fn drop(&mut self) {
        self.ticket.step(Some(Look), self.reaches_device);
    }
}

impl Timed {
    /// A job that was given up does no more. It would only try the same bad sector again.
    fn begin(&self, purpose: Purpose, reaches_device: bool) -> io::Result<Running<'_>> {
        self.ticket.check_wanted()?;
        self.ticket.step(Some(purpose), false);
        Ok(Running { ticket: &self.ticket, reaches_device })
    }
}

/// Implements each call as the directory's own, between its beginning and its end.
macro_rules! timed_calls {
    ($($purpose:expr, $reaches_device:expr => fn $name:ident($($arg:ident: $type:ty),*) -> $value:ty;)*) => {$(
        fn $name(&self, $($arg: $type),*) -> io::Result<$value> {
            let _running = self.begin($purpose, $reaches_device)?;
            self.directory.$name($($arg),*)
        }
    )*};
}

impl Directory for Timed {
    timed_calls! {
        Read, caching == Caching::Direct =>
            fn read(name: &str, offset_bytes: u64, into: &mut [u8], caching: Caching) -> usize;
        Change, caching == Caching::Direct =>
            fn write(name: &str, offset_bytes: u64, parts: &[&[u8]], caching: Caching) -> ();
        Change, true => fn sync(name: &str) -> ();
        Change, true => fn sync_dir(name: &str) -> ();
        Change, false => fn create(name: &str) -> ();
        Change, false => fn set_len(name: &str, len_bytes: u64) -> ();
        Change, false => fn allocate(name: &str, len_bytes: u64) -> ();
        Change, false => fn remove(name: &str) -> ();
        Change, false => fn rename(from: &str, to: &str) -> ();
        Change, false => fn create_dir(name: &str) -> ();
        Change, false => fn remove_dir(name: &str) -> ();
        Look, false => fn len(name: &str) -> u64;
        Look, false => fn allocated_bytes(name: &str) -> u64;
        Look, false => fn list(name: &str, limit: usize) -> Vec<String>;
        Look, false => fn space() -> Space;
        Look, false => fn mount_depth() -> u8;
        Look, false => fn lock() -> Lock;
    }

    fn device(&self) -> Option<String> {
        self.directory.device()
    }

    fn make_private(&self) {
        self.directory.make_private();
    }

    fn close_files(&self) {
        self.directory.close_files();
    }
}
