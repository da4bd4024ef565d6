//! Snapshots: random lives against the model, and each trap by itself.

mod lives;
mod traps;

use crate::fs::{Inode, SNAPSHOTS_NAME};
use crate::maintenance::Volume;
use crate::meta::{Key, Read, Table};
use crate::wire::Raw;

pub fn take(volume: &Volume, name: &str) {
    volume.snapshots.take(Some(name)).unwrap();
}

/// Deletes a snapshot, and frees its space.
pub fn delete(volume: &Volume, name: &str) {
    volume.fs.delete_snapshots(&[name.into()]).unwrap();
    settle(volume);
}

fn settle(volume: &Volume) {
    volume.clear_snapshots().unwrap();
    volume.tidy().unwrap();
}

fn live_bytes(volume: &Volume) -> u64 {
    volume.store.accounts.totals().unwrap().live_bytes
}

fn sizes(volume: &Volume) -> Vec<u64> {
    volume.snapshots.list().unwrap().snapshots.iter().map(|snapshot| snapshot.bytes).collect()
}

/// The inode at a path below `.snapshots`.
pub fn find(volume: &Volume, path: &str) -> Inode {
    let names = [SNAPSHOTS_NAME].into_iter().chain(path.split('/').map(str::as_bytes));
    names.fold(Inode::ROOT, |dir, name| volume.fs.lookup(dir, name).unwrap().inode)
}

pub fn read(volume: &Volume, path: &str) -> Vec<u8> {
    let inode = find(volume, path);
    let mut data = vec![0; volume.fs.getattr(inode).unwrap().size_bytes as usize];
    volume.store.reader.drop_cache();
    assert_eq!(volume.fs.read(inode, 0, &mut data).unwrap(), data.len());
    data
}

/// How many keys the snapshots' layers take.
fn kept_keys(volume: &Volume) -> usize {
    let spans =
        [Key::<Raw>::new(Table::Inode).all().starting_at(Inode::SNAPSHOTS.0), Key::new(Table::Layer).all()];
    spans.into_iter().map(|span| volume.meta.view().scan(span, usize::MAX).unwrap().len()).sum()
}
