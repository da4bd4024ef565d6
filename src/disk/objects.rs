//! A [`Shelf`] on a disk that stores each shard as an object, with one request.

use std::io;

use super::progress::Purpose;
use super::timed::Timed;
use super::traffic::Flow;
use super::{Shelf, Upload};

/// Says that a long call is still getting on. It fails once nobody waits for the call.
pub(crate) type Pulse<'a> = &'a dyn Fn() -> io::Result<()>;

/// As for a [`Shelf`]. A put replaces what has its name, whole or not at all.
pub(crate) trait Objects {
    fn get(&self, name: &str, offset_bytes: u64, into: &mut [u8], pulse: Pulse) -> io::Result<usize>;

    fn size(&self, name: &str, pulse: Pulse) -> io::Result<u64>;

    fn names(&self, dir: &str, limit: usize, pulse: Pulse) -> io::Result<Vec<String>>;

    fn put(&self, upload: Upload, pulse: Pulse) -> io::Result<()>;

    fn delete(&self, names: &[String], pulse: Pulse) -> io::Result<()>;
}

impl Timed {
    fn request<T>(
        &self,
        purpose: Purpose,
        call: impl FnOnce(&dyn Objects, Pulse) -> io::Result<T>,
    ) -> io::Result<T> {
        let (objects, _running) =
            (self.directory.objects().ok_or(io::ErrorKind::Unsupported)?, self.begin(purpose, true)?);
        call(objects, &|| self.ticket.check_wanted().map(|()| self.ticket.step(Some(purpose), true)))
    }
}

impl Shelf for Timed {
    fn get(&self, name: &str, offset_bytes: u64, into: &mut [u8]) -> io::Result<usize> {
        let call = self.traffic.begin(Flow::Read);
        let count =
            self.request(Purpose::Read, |objects, pulse| objects.get(name, offset_bytes, into, pulse));
        call.end(*count.as_ref().unwrap_or(&0));
        count
    }

    fn size(&self, name: &str) -> io::Result<u64> {
        self.request(Purpose::Look, |objects, pulse| objects.size(name, pulse))
    }

    fn names(&self, dir: &str) -> io::Result<Vec<String>> {
        self.request(Purpose::Look, |objects, pulse| objects.names(dir, usize::MAX, pulse))
    }

    fn put(&self, upload: Upload) -> io::Result<()> {
        let call = self.traffic.begin(Flow::Write);
        let stored = self.request(Purpose::Change, |objects, pulse| objects.put(upload, pulse));
        call.end(if stored.is_ok() { upload.len_bytes as usize } else { 0 });
        stored
    }

    fn delete(&self, names: &[String]) -> io::Result<()> {
        self.request(Purpose::Change, |objects, pulse| objects.delete(names, pulse))
    }
}
