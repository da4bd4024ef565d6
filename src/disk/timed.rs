//! A job's access to its directory, which reports each call to the disk's [`Progress`] and [`Traffic`].

use std::io;
use std::ops::Deref;
use std::sync::Arc;

use super::pending::Ticket;
use super::progress::Purpose::{self, Change, Look, Read};
use super::traffic::{Flow, Traffic};
use super::{Caching, Directory, Lock, Space};

pub(crate) struct Io(pub(super) Timed);

pub(super) struct Timed {
    pub directory: Arc<dyn Directory>,
    pub ticket: Arc<Ticket>,
    pub traffic: Arc<Traffic>,
}

impl Io {
    pub(super) fn new(directory: Arc<dyn Directory>, ticket: Arc<Ticket>, traffic: Arc<Traffic>) -> Io {
        Io(Timed { directory, ticket, traffic })
    }
}

impl Deref for Io {
    type Target = dyn Directory;

    fn deref(&self) -> &Self::Target {
        &self.0
    }
}

/// A call that is under way.
pub(super) struct Running<'a> {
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
    pub(super) fn begin(&self, purpose: Purpose, reaches_device: bool) -> io::Result<Running<'_>> {
        self.ticket.check_wanted()?;
        self.ticket.step(Some(purpose), false);
        Ok(Running { ticket: &self.ticket, reaches_device })
    }
}

/// Implements each call as the directory's own, between its beginning and its end. One that is part of a [`Flow`]
/// names it, and how many bytes it has moved if it works.
macro_rules! timed_calls {
    ($(
        $purpose:expr, $reaches_device:expr => fn $name:ident($($arg:ident: $type:ty),*) -> $value:ty
        $(, $flow:expr, $moved_bytes:expr)?;
    )*) => {$(
        fn $name(&self, $($arg: $type),*) -> io::Result<$value> {
            let _running = self.begin($purpose, $reaches_device)?;
            $(let call = self.traffic.begin($flow);)?
            let result = self.directory.$name($($arg),*);
            $(call.end(result.as_ref().map_or(0, $moved_bytes));)?
            result
        }
    )*};
}

impl Directory for Timed {
    timed_calls! {
        Read, caching == Caching::Direct =>
            fn read(name: &str, offset_bytes: u64, into: &mut [u8], caching: Caching) -> usize,
            Flow::Read, |count| *count;
        Change, caching == Caching::Direct =>
            fn write(name: &str, offset_bytes: u64, parts: &[&[u8]], caching: Caching) -> (),
            Flow::Write, |()| parts.iter().map(|part| part.len()).sum();
        Change, true => fn sync(name: &str) -> (), Flow::Sync, |()| 0;
        Change, true => fn sync_dir(name: &str) -> (), Flow::Sync, |()| 0;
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
        Look, false => fn check_tenure() -> ();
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
