//! Random lives with many snapshots and no faults, which check more than the crash simulator has time for.
//!
//! `PBFS_SEED` replays one, and `PBFS_LIVES` sets how many to run.

use std::collections::{BTreeMap, BTreeSet};

use fastrand::Rng;

use super::{find, kept_keys, live_bytes, settle, sizes};
use crate::disk::sim::Sim;
use crate::fs::{Attr, Fs, Inode, Seek};
use crate::maintenance::{Differences, Urgency, Volume};
use crate::meta::{Key, Read, Table};
use crate::tests::model::Model;
use crate::tests::world::{Extras, World, number_from};
use crate::tests::{ops, snapshot_ops};
use crate::wire::Raw;

/// What the model does not know of each file: its attributes, where its data lies, and its entries' offsets.
type Details = BTreeMap<Inode, (Attr, Vec<u64>)>;

fn details(fs: &Fs, root: Inode, model: &Model) -> Details {
    let of_file = |live: Inode| {
        let inode = root.snapshot().map_or(live, |id| live.within(id));
        let (attr, mut offsets) = (fs.getattr(inode).unwrap(), vec![0]);
        if model.items[&live].is(libc::S_IFDIR) {
            while let Some(entry) = fs.readdir(inode, offsets[offsets.len() - 1], 3).unwrap().pop() {
                offsets.push(entry.offset);
            }
        }
        while let Ok(data) = fs.seek(inode, offsets[offsets.len() - 1], Seek::Data) {
            offsets.extend([data, fs.seek(inode, data, Seek::Hole).unwrap()]);
        }
        (live, (Attr { inode: live, promised_bytes: 0, ..attr }, offsets))
    };
    model.items.keys().copied().map(of_file).collect()
}

fn paths(model: &Model, inode: Inode) -> Vec<String> {
    let names = model.names.iter().filter(|(_, named)| **named == inode);
    let slash = if model.items.get(&inode).is_some_and(|item| item.is(libc::S_IFDIR)) { "/" } else { "" };
    let above = |dir: Inode| paths(model, dir).pop().unwrap_or("/".into());
    names.map(|((dir, name), _)| format!("{}{}{slash}", above(*dir), String::from_utf8_lossy(name))).collect()
}

fn check_diff(volume: &Volume, (old_name, old): (&str, &Model), (new_name, new): (Option<&str>, &Model)) {
    let (mut found, mut place) = (Differences::default(), Some(0));
    while let Some(from) = place {
        let page;
        (page, place) = volume.snapshots.diff(old_name, new_name, from).unwrap();
        found.append(page);
    }
    let only_in = |a: &Model, b: &Model| -> BTreeSet<String> {
        let names = a.names.iter().filter(|(name, inode)| b.names.get(*name) != Some(*inode));
        let path = |((dir, name), inode): (&(Inode, Vec<u8>), &Inode)| {
            let slash = if a.items[inode].is(libc::S_IFDIR) { "/" } else { "" };
            format!("{}{}{slash}", paths(a, *dir).pop().unwrap_or("/".into()), String::from_utf8_lossy(name))
        };
        names.map(path).collect()
    };
    let (from, to): (Vec<_>, Vec<_>) = found.renamed.into_iter().map(|it| (it.from, it.to)).unzip();
    assert_eq!(BTreeSet::from_iter(found.removed.into_iter().chain(from)), only_in(old, new));
    assert_eq!(BTreeSet::from_iter(found.added.into_iter().chain(to)), only_in(new, old));
    for (inode, item) in new.items.iter().filter(|(inode, _)| old.items.contains_key(inode)) {
        let is_named = paths(new, *inode).iter().all(|path| found.changed.contains(path));
        assert!(is_named || *item == old.items[inode], "{inode:?} has changed");
    }
    assert!(found.changed.iter().all(|path| !path.ends_with('/')), "{:?}", found.changed);
}

/// Deleting one, now or after the deletions under way, must free what the list said.
fn check_size(random: &mut Rng, volume: &Volume, model: &mut Model) {
    volume.fs.finish_rollback().unwrap();
    volume.tidy().unwrap();
    let (at, said) = (random.usize(..model.snapshots.len()), sizes(volume));
    settle(volume);
    assert_eq!(said, sizes(volume));
    let before = live_bytes(volume);
    super::delete(volume, &model.snapshots.remove(at).0);
    assert_eq!(before - live_bytes(volume), said[at]);
}

fn live(seed: u64) {
    println!("PBFS_SEED={seed}");
    let extras = Extras { compresses: seed % 2 == 1, encrypts: seed % 3 == 2, ..Extras::default() };
    let (world, mut random) = (World::with(Sim::new(1), extras), Rng::with_seed(seed));
    let (mut volume, mut model) = (world.open(), Model::new());
    let (mut remembered, mut held) = (BTreeMap::<String, Details>::new(), Vec::new());
    for _ in 0..600 {
        let fs = &volume.fs;
        match (random.u8(..100), random.choice(model.snapshots.clone())) {
            (0..8, _) => {
                let before = details(fs, Inode::ROOT, &model);
                snapshot_ops::step(&mut random, &volume, &mut model, 8).unwrap();
                remembered.retain(|name, _| model.snapshots.iter().any(|(left, _)| left == name));
                if let Some((name, _)) = model.snapshots.last() {
                    remembered.entry(name.clone()).or_insert(before);
                }
                if let Some(id) = fs.rolling_back_to() {
                    assert_eq!(find(&volume, &model.snapshots.last().unwrap().0).snapshot(), Some(id));
                    held.drain(..).for_each(|inode| fs.forget(inode, 1));
                }
            }
            (8..16, _) => (0..random.usize(..6)).for_each(|_| _ = fs.clear_snapshots().unwrap()),
            (16..19, _) => volume.tidy().unwrap(),
            (19, _) => _ = volume.compact(Urgency::Pressing).unwrap(),
            (20, _) => volume.store.checkpointer.checkpoint().unwrap(),
            (21, _) => {
                fs.sync().unwrap();
                held.clear();
                volume = world.crash(volume);
            }
            (34..38, _) => fs.pack(true, &|| true).unwrap(),
            (22..26, _) => {
                held.extend(random.choice(model.items.keys().copied()).inspect(|inode| fs.retain(*inode)))
            }
            (26..28, _) => held.pop().into_iter().for_each(|inode| fs.forget(inode, 1)),
            // It may have no name any more.
            (28..30, _) if let Some(inode) = held.last().filter(|inode| !model.items.contains_key(inode)) => {
                let _ = fs.write(*inode, random.u64(..100_000), &[7; 3000], false);
            }
            (30, Some(_)) => {
                check_size(&mut random, &volume, &mut model);
                remembered.retain(|name, _| model.snapshots.iter().any(|(left, _)| left == name));
            }
            (31..34, Some((name, files))) => {
                let found = Model::read(fs).unwrap();
                assert!(found == model, "{}", model.difference(&found));
                assert_eq!(details(fs, find(&volume, &name), &files), remembered[&name]);
                let other = random.choice(&model.snapshots).filter(|_| random.bool());
                let new = other.map_or((None, &model), |(name, files)| (Some(&**name), &**files));
                check_diff(&volume, (&name, &files), new);
            }
            _ => {
                let (result, expected) = ops::step(&mut random, fs, &mut model);
                assert_eq!(result.map_err(|error| error.errno()), expected);
            }
        }
    }
    held.into_iter().for_each(|inode| volume.fs.forget(inode, 1));
    while !model.snapshots.is_empty() {
        assert!(Model::read(&volume.fs).unwrap() == model);
        check_size(&mut random, &volume, &mut model);
    }
    settle(&volume);
    assert_eq!((kept_keys(&volume), volume.fs.space().files), (0, model.items.len() as u64));
    for (inode, item) in model.items.iter_mut().filter(|(_, item)| item.flags != 0) {
        volume.fs.set_flags(*inode, 0).map(|()| item.flags = 0).unwrap();
    }
    while let Some(name) =
        model.names.keys().rfind(|name| model.clone().remove(name, false) != Err(libc::EISDIR)).cloned()
    {
        volume.fs.unlink(name.0, &name.1).unwrap();
        model.remove(&name, false).unwrap();
    }
    settle(&volume);
    let keys = |table| volume.meta.view().scan(Key::<Raw>::new(table).all(), usize::MAX).unwrap().len();
    // A directory has its inode, and all but the root have three keys for their name.
    let left = [Table::Inode, Table::Reference, Table::Shared, Table::SharedPlain, Table::Orphan].map(keys);
    assert_eq!((live_bytes(&volume), left), (0, [4 * model.items.len() - 3, 0, 0, 0, 0]));
    assert_eq!((volume.fs.space().saved_bytes, keys(Table::Promise), keys(Table::Promised)), (0, 0, 0));
}

#[test]
fn each_snapshot_stays_as_it_was_frees_what_was_said_and_leaves_nothing() {
    let seeds = 0..number_from("PBFS_LIVES").unwrap_or(30);
    number_from("PBFS_SEED").map_or(seeds, |seed| seed..seed + 1).for_each(live);
}
