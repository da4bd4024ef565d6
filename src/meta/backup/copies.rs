//! The backup's objects on the buckets: storing each on r + 1 of them, finding it, and making up for copies that are lost.

use std::collections::{BTreeMap, BTreeSet};
use std::io;
use std::sync::Arc;

use super::chain::Link;
use crate::disk::{BACKUP_DIR, Io, Upload};
use crate::error::{Error, Result};
use crate::meta::Layer;
use crate::meta::targets::is_among;
use crate::pool::{Member, Membership, Pool, write_each};

/// No object is as long.
const MOST_BYTES: u64 = 1 << 30;

/// What the working buckets have.
pub(super) struct Copies<'a> {
    pool: &'a Pool,
    holders: BTreeMap<Link, Vec<Arc<Member>>>,
    /// Whatever else is in their folders.
    strays: Vec<(Arc<Member>, String)>,
}

fn put(io: &Io, name: &str, bytes: &[u8]) -> io::Result<()> {
    io.shelf().draft(Upload {
        name,
        len_bytes: bytes.len() as u64,
        offset_bytes: 0,
        contents: &|sink| sink(&[bytes]),
    })?;
    io.shelf().publish(&[name.into()])
}

fn stays(membership: &Membership, bucket: &Member) -> bool {
    membership.slot_of(bucket.id).is_some_and(|slot| !membership.slots[slot].draining)
}

/// Stores an object until it is on r + 1 buckets, or on all that work. Some have it already.
pub(super) fn store(pool: &Pool, link: Link, object: Vec<u8>, holders: &[Arc<Member>]) -> Result<()> {
    let (membership, object, mut buckets) = (pool.membership(), Arc::new(object), pool.buckets());
    let is_leaving = |bucket: &Arc<Member>| !stays(&membership, bucket);
    let (turn, mut copies) = (
        link.reach.sequence as usize % buckets.len().max(1),
        holders.iter().filter(|it| !is_leaving(it)).count(),
    );
    buckets.rotate_left(turn);
    buckets.retain(|bucket| !is_among(holders, bucket));
    buckets.sort_by_key(|bucket| (is_leaving(bucket), bucket.is_slow()));
    let (mut full, mut stored) = (None, Vec::new());
    while copies < membership.wanted_replicas() && !buckets.is_empty() {
        let next = Vec::from_iter(buckets.drain(..buckets.len().min(membership.wanted_replicas() - copies)));
        let object = object.clone();
        for (written, bucket) in
            write_each(&next, move |io| put(io, &link.name(), &object)).into_iter().zip(next)
        {
            match written {
                Ok(()) => {
                    copies += 1;
                    stored.push(bucket);
                }
                Err(error @ Error::Full(_)) => full = Some(error),
                // The bucket has failed, and so counts against r.
                Err(_) => {}
            }
        }
    }
    if let Some(full) = full.filter(|_| copies < membership.wanted_replicas()) {
        // The next attempt is another object.
        stored.retain(|_| holders.is_empty());
        write_each(&stored, move |io| io.shelf().discard(&link.name()));
        return Err(full);
    }
    match copies + holders.len() {
        0 => Err(Error::Unavailable("no bucket is there to take the metadata's backup".into())),
        _ => Ok(()),
    }
}

impl<'a> Copies<'a> {
    /// A bucket that cannot be listed is failed, if the pool is being written to.
    pub fn list(pool: &'a Pool) -> Copies<'a> {
        Copies::list_on(pool, pool.buckets())
    }

    /// Also on buckets that are stale, as all may be in the labels if they had just returned together.
    pub fn list_all(pool: &'a Pool) -> Copies<'a> {
        Copies::list_on(
            pool,
            pool.readers().into_iter().filter(|disk| disk.is_bucket() && !disk.has_failed()).collect(),
        )
    }

    fn list_on(pool: &'a Pool, buckets: Vec<Arc<Member>>) -> Copies<'a> {
        let list = |io: &Io| {
            io.shelf().names(BACKUP_DIR).or_else(|error| {
                if error.kind() == io::ErrorKind::NotFound { Ok(Vec::new()) } else { Err(error) }
            })
        };
        let pending: Vec<_> = buckets.into_iter().map(|bucket| (bucket.read(list), bucket)).collect();
        let mut copies = Copies { pool, holders: BTreeMap::new(), strays: Vec::new() };
        for (names, bucket) in pending {
            for name in bucket.written_patiently(names).unwrap_or_default() {
                match Link::parse(&name) {
                    Some(link) => copies.holders.entry(link).or_default().push(bucket.clone()),
                    None => copies.strays.push((bucket.clone(), format!("{BACKUP_DIR}/{name}"))),
                }
            }
        }
        copies
    }

    pub fn links(&self) -> BTreeSet<Link> {
        self.holders.keys().copied().collect()
    }

    /// An object as one bucket has it, if it is intact there.
    fn read(&self, link: Link, bucket: &Member) -> Option<(Vec<u8>, Layer)> {
        let read = bucket.read(move |io| {
            let mut object = vec![0; io.shelf().size(&link.name())?.min(MOST_BYTES) as usize];
            io.shelf().get(&link.name(), 0, &mut object).map(|_| object)
        });
        let object = read.wait().inspect_err(|error| bucket.note_read_error(error)).ok()?;
        let changes = link.decode(self.pool.id, self.pool.cipher.as_deref(), &object);
        bucket.note_bad_blocks(changes.is_none().into());
        Some((object, changes?))
    }

    fn holders(&self, link: Link) -> &[Arc<Member>] {
        self.holders.get(&link).map_or(&[], Vec::as_slice)
    }

    pub fn changes(&self, link: Link) -> Option<Layer> {
        self.holders(link).iter().find_map(|bucket| self.read(link, bucket)).map(|(_, changes)| changes)
    }

    /// Gives an object the copies that it lacks, after reading each if it `checks`. Says whether it has any.
    pub fn mend(&self, link: Link, checks: bool) -> Result<bool> {
        let (mut holders, mut object) = (self.holders(link).to_vec(), None);
        let membership = self.pool.membership();
        let stays = |bucket: &&Arc<Member>| stays(&membership, bucket);
        let wanted =
            membership.wanted_replicas().min(self.pool.buckets().iter().filter(stays).count()).max(1);
        if !checks && holders.iter().filter(stays).count() >= wanted {
            return Ok(true);
        }
        holders.retain(|bucket| {
            !checks && object.is_some()
                || self.read(link, bucket).map(|(bytes, _)| object = Some(bytes)).is_some()
        });
        object.map_or(Ok(false), |object| store(self.pool, link, object, &holders).map(|()| true))
    }

    /// Deletes the objects that are older than a whole chain's end, and no part of it.
    pub fn prune(self, chain: &[Link]) {
        let (kept, Some(last)) = (BTreeSet::from_iter(chain), chain.last()) else { return };
        let old = self.holders.iter().filter(|(link, _)| link.reach <= last.reach && !kept.contains(link));
        let old: Vec<_> = old
            .flat_map(|(link, holders)| holders.iter().map(|bucket| (bucket.clone(), link.name())))
            .chain(self.strays)
            .collect();
        for bucket in self.pool.buckets() {
            let names = Vec::from_iter(
                old.iter().filter(|(holder, _)| Arc::ptr_eq(holder, &bucket)).map(|(_, name)| name.clone()),
            );
            if !names.is_empty() {
                // A failure marks the disk.
                let _ = bucket.write_now(move |io| io.shelf().delete(&names));
            }
        }
    }
}
