//! Taking, listing, deleting and rolling back to snapshots. Each change is one batch, and durable on return.

use super::catalog::{self, Catalog, Snapshot, by_name, catalog, deleted, snapshots};
use super::folder::SNAPSHOTS_NAME;
use super::layer;
use crate::error::{Error, Result};
use crate::fs::Fs;
use crate::fs::keys::Edit;
use crate::fs::node::{Counts, Inode, MAX_NAME_BYTES, SnapshotId, Time, entries};
use crate::meta::Read;
use crate::store::Purpose;

/// Fails unless a snapshot can be taken under this name.
fn check_new(view: &impl Read, name: &str) -> Result<()> {
    let bad = |cause: &str| Err(Error::Usage(format!("{name:?} cannot be a snapshot's name: {cause}")));
    match name {
        "" => return bad("it is empty"),
        "." | ".." => return bad("every directory has that name already"),
        _ if name.contains('/') => return bad("it has a slash"),
        _ if name.contains(char::is_control) => return bad("it has a control character"),
        _ if name.len() > MAX_NAME_BYTES => return bad("it is longer than 255 bytes"),
        _ => {}
    }
    if view.get(&by_name(name.as_bytes()))?.is_some() {
        return Err(Error::Usage(format!("a snapshot named {name:?} exists already; choose another name")));
    }
    if view.get(&entries(Inode::ROOT).bytes(SNAPSHOTS_NAME))?.is_some() {
        let cause = "the pool's root has a file or directory of its own named .snapshots, where the snapshots would be";
        return Err(Error::Usage(format!("{cause}; rename it first")));
    }
    Ok(())
}

fn change_catalog(edit: &mut Edit, change: impl FnOnce(&mut Catalog)) -> Result<()> {
    let first = Catalog { next: SnapshotId(1), rolling_back_to: SnapshotId(0), changed: Time::default() };
    let mut record = Catalog { changed: Time::now(), ..edit.get(&catalog())?.unwrap_or(first) };
    change(&mut record);
    edit.put(catalog(), &record)
}

fn mark_deleted(edit: &mut Edit, snapshot: &Snapshot) -> Result<()> {
    edit.delete(snapshots().number(snapshot.id.0))?;
    edit.delete(by_name(&snapshot.name))?;
    edit.put(deleted().number(snapshot.id.0), &())
}

impl Fs {
    pub(crate) fn check_new_snapshot(&self, name: &str) -> Result<()> {
        self.keys.read(|view| check_new(view, name))
    }

    pub(crate) fn take_snapshot(&self, name: &str, created: Time, is_scheduled: bool) -> Result<Snapshot> {
        let snapshot = self.change(Purpose::Keep, |mut edit| {
            check_new(&edit, name)?;
            let (next_inode, mut id) = (Counts::load(&edit)?.next_inode, SnapshotId(0));
            change_catalog(&mut edit, |catalog| {
                (id, catalog.next) = (catalog.next, SnapshotId(catalog.next.0 + 1))
            })?;
            if id >= SnapshotId::LIVE {
                return Err(Error::Unavailable(format!("the pool has had all its {} snapshots", id.0 - 1)));
            }
            let snapshot = Snapshot { id, created, next_inode, is_scheduled, name: name.into() };
            edit.put(snapshots().number(id.0), &snapshot)?;
            edit.put(by_name(name.as_bytes()), &id)?;
            edit.apply_to_catalog();
            Ok(snapshot)
        })?;
        self.sync().map(|()| snapshot)
    }

    /// Oldest first.
    pub(crate) fn snapshots(&self) -> Result<Vec<Snapshot>> {
        self.keys.read(|view| catalog::list(view, snapshots().all(), usize::MAX))
    }

    pub(crate) fn snapshot_named(&self, name: &str) -> Result<Option<Snapshot>> {
        self.keys.read(|view| catalog::find(view, name.as_bytes()))
    }

    /// How many are deleted, and have space that is not free yet.
    pub(crate) fn deletions_under_way(&self) -> Result<usize> {
        Ok(self.keys.view().scan(deleted().all(), usize::MAX)?.len())
    }

    pub(crate) fn has_changed_since(&self, snapshot: &Snapshot) -> Result<bool> {
        let later = layer::contents(snapshot.id).below(u64::MAX);
        Ok(self.keys.view().raw().first(later)?.is_some())
    }

    /// Deletes all of them or none. [`Fs::clear_snapshots`] then frees their space.
    pub(crate) fn delete_snapshots(&self, names: &[String]) -> Result<()> {
        self.delete_found(|edit| names.iter().map(|name| catalog::named(edit, name)).collect())
    }

    /// The same for those of them that are still there.
    pub(crate) fn prune_snapshots(&self, ids: &[SnapshotId]) -> Result<()> {
        self.delete_found(|edit| {
            ids.iter().filter_map(|id| edit.get(&snapshots().number(id.0)).transpose()).collect()
        })
    }

    fn delete_found(&self, find: impl Fn(&Edit) -> Result<Vec<Snapshot>>) -> Result<()> {
        self.change(Purpose::Shrink, |mut edit| {
            find(&edit)?.iter().try_for_each(|snapshot| mark_deleted(&mut edit, snapshot))?;
            change_catalog(&mut edit, |_| {})?;
            self.clearing.expect_work();
            edit.apply_to_catalog();
            Ok(())
        })?;
        self.sync()
    }

    /// The files are the snapshot's from here on, and [`Fs::clear_snapshots`] makes their keys so. No kernel may have
    /// them cached. Returns the later snapshots, which are deleted.
    pub(crate) fn roll_back(&self, name: &str, delete_later: bool) -> Result<Vec<Snapshot>> {
        let later = self.change(Purpose::Shrink, |mut edit| {
            let target = catalog::named(&edit, name)?.id;
            let later = catalog::list(&edit, snapshots().all().starting_at(target.0 + 1), usize::MAX)?;
            if let Some(next) = later.first().filter(|_| !delete_later) {
                let (next, more) = (String::from_utf8_lossy(&next.name), later.len() - 1);
                let which =
                    if more == 0 { format!("{next:?} is") } else { format!("{next:?} and {more} more are") };
                return Err(Error::Usage(format!(
                    "{which} later than {name:?}, and would be deleted; add --delete-later to allow that"
                )));
            }
            later.iter().try_for_each(|snapshot| mark_deleted(&mut edit, snapshot))?;
            change_catalog(&mut edit, |catalog| catalog.rolling_back_to = target)?;
            self.clearing.expect_work();
            self.keys.set_rolling_back_to(Some(target));
            edit.apply_to_catalog();
            Ok(later)
        })?;
        self.sync().map(|()| later)
    }
}
