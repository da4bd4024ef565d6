//! What this process knows of one bucket, whoever has it attached: its connections, and how much of its `size` is used.
//!
//! Without a `size` nothing is counted. With one, the count is stored at each change of the labels, and that record is deleted
//! before the next change of the count. So only a mount after a crash lists the objects.

use std::collections::BTreeMap;
use std::io::{self, ErrorKind};
use std::path::{Path, PathBuf};
use std::sync::Arc;

use parking_lot::Mutex;

use super::address::Address;
use super::client::{Client, Expect};
use crate::disk::{Pulse, Space};
use crate::wire::crc64;

pub(super) const USAGE: &str = "usage";
/// What a bucket with no `size` is taken to hold.
const BOUNDLESS_BYTES: u64 = 1 << 50;

static SITES: Mutex<BTreeMap<PathBuf, Arc<Site>>> = Mutex::new(BTreeMap::new());

pub(super) struct Site {
    pub client: Client,
    counts: Mutex<Counts>,
    /// Whether the record is known to be stored, or known not to be. It is held while that changes.
    is_recorded: Mutex<Option<bool>>,
}

#[derive(Default)]
struct Counts {
    used_bytes: Option<u64>,
    /// For writes that were accepted.
    held_bytes: u64,
}

fn full() -> io::Error {
    io::Error::new(ErrorKind::StorageFull, "the bucket has reached its size=; delete files or raise it")
}

impl Site {
    /// It makes no request.
    pub fn at(path: &Path) -> io::Result<Arc<Site>> {
        if let Some(site) = Site::known(path) {
            site.client.renew_credentials();
            return Ok(site);
        }
        let client = Client::new(Address::parse(path).map_err(io::Error::other)?)?;
        let site = Arc::new(Site { client, counts: Mutex::default(), is_recorded: Mutex::default() });
        Ok(SITES.lock().entry(path.to_owned()).or_insert(site).clone())
    }

    pub fn known(path: &Path) -> Option<Arc<Site>> {
        SITES.lock().get(path).cloned()
    }

    pub fn is_capped(&self) -> bool {
        self.client.address.size_bytes.is_some()
    }

    /// As last counted.
    pub fn space(&self) -> Space {
        let (address, counts) = (&self.client.address, self.counts.lock());
        let total_bytes = address.size_bytes.unwrap_or(BOUNDLESS_BYTES);
        let free_bytes = total_bytes.saturating_sub(counts.used_bytes.unwrap_or(0) + counts.held_bytes);
        Space { total_bytes, free_bytes, free_inodes: None, filesystem: crc64(address.identity().as_bytes()) }
    }

    /// Counts what is used, unless that is known or does not matter.
    pub fn measure(&self, pulse: Pulse) -> io::Result<()> {
        if !self.is_capped() || self.counts.lock().used_bytes.is_some() {
            return Ok(());
        }
        let recorded = match self.client.get_short(USAGE, pulse) {
            Err(error) if error.kind() == ErrorKind::NotFound => None,
            found => str::from_utf8(&found?.0)
                .ok()
                .and_then(|text| text.parse().ok())
                .filter(|bytes| *bytes < 1 << 60),
        };
        let mut used_bytes = recorded.unwrap_or(0);
        if recorded.is_none() {
            self.client.list("", false, pulse, |page| {
                let inside = page.objects.iter().filter(|(name, _)| name.contains('/'));
                used_bytes += inside.map(|(_, len_bytes)| len_bytes).sum::<u64>();
                true
            })?;
        }
        self.counts.lock().used_bytes.get_or_insert(used_bytes);
        Ok(())
    }

    pub fn held_bytes(&self) -> u64 {
        self.counts.lock().held_bytes
    }

    pub fn hold(&self, bytes: u64) -> io::Result<()> {
        if bytes.saturating_sub(self.held_bytes()) > self.space().free_bytes {
            return Err(full());
        }
        self.counts.lock().held_bytes = bytes;
        Ok(())
    }

    pub fn check_room(&self, bytes: u64, pulse: Pulse) -> io::Result<()> {
        self.measure(pulse)?;
        if bytes > self.space().free_bytes { Err(full()) } else { Ok(()) }
    }

    /// Runs `change`, which makes the bucket use so many bytes more.
    pub fn changing(
        &self,
        by_bytes: i64,
        pulse: Pulse,
        change: impl FnOnce() -> io::Result<()>,
    ) -> io::Result<()> {
        self.measure(pulse)?;
        // Also with no size, which a later mount may give.
        let mut is_recorded = self.is_recorded.lock();
        if *is_recorded != Some(false) {
            self.client.delete(USAGE, pulse)?;
            *is_recorded = Some(false);
        }
        drop(is_recorded);
        change()?;
        let (mut is_recorded, mut counts) = (self.is_recorded.lock(), self.counts.lock());
        counts.used_bytes = counts.used_bytes.map(|bytes| bytes.saturating_add_signed(by_bytes));
        // One that was stored meanwhile lacks this change.
        is_recorded.take_if(|is_recorded| *is_recorded);
        Ok(())
    }

    pub fn record(&self, pulse: Pulse) -> io::Result<()> {
        let mut is_recorded = self.is_recorded.lock();
        let used_bytes = self.counts.lock().used_bytes;
        if let Some(text) = used_bytes.filter(|_| *is_recorded != Some(true)).map(|bytes| bytes.to_string()) {
            *is_recorded = None;
            self.client.put(
                USAGE,
                text.len() as u64,
                &|to| to.write_all(text.as_bytes()),
                Expect::Anything,
                pulse,
            )?;
            *is_recorded = Some(true);
        }
        Ok(())
    }
}
