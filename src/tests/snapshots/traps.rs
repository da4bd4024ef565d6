//! What is easy to get wrong about snapshots, one situation at a time.

use super::*;
use crate::code::CodeSpec;
use crate::disk::sim::{Sim, Speed};
use crate::error::{Error, Result};
use crate::fs::{Allocate, NewNode, Rename, Seek, SetAttr, Time};
use crate::maintenance::{Access, Options, Period, Schedule, Urgency};
use crate::meta::SCANNED_KEYS;
use crate::pool::Features;
use crate::tests::model::Model;
use crate::tests::world::*;

const DIR: NewNode = NewNode { mode: libc::S_IFDIR | 0o755, umask: 0, uid: 0, gid: 0, rdev: 0, target: b"" };

fn errno<T>(result: Result<T>) -> Option<i32> {
    result.err().map(|error| error.errno())
}

fn unlink(volume: &Volume, name: &str) {
    volume.fs.unlink(Inode::ROOT, name.as_bytes()).unwrap();
    volume.tidy().unwrap();
}

fn names(volume: &Volume) -> Vec<String> {
    volume.snapshots.list().unwrap().snapshots.into_iter().map(|snapshot| snapshot.name).collect()
}

#[test]
fn taking_and_deleting_are_durable_on_return() {
    let world = World::new();
    let volume = world.open();
    try_put(&volume, "file", b"never synced").unwrap();
    take(&volume, "first");
    let volume = world.crash(volume);
    assert_eq!(read(&volume, "first/file"), b"never synced");
    volume.fs.delete_snapshots(&["first".into()]).unwrap();
    assert!(names(&world.crash(volume)).is_empty());
}

#[test]
fn nothing_changes_a_snapshot_or_its_folder() {
    let volume = World::new().open();
    let (fs, live) = (&volume.fs, put(&volume, "file", b"data"));
    fs.create(Inode::ROOT, b"dir", &DIR).unwrap();
    fs.setxattr(live, b"user.a", b"1", 0).unwrap();
    take(&volume, "s");
    let (before, root, file) = (Model::read(fs).unwrap(), find(&volume, "s"), find(&volume, "s/file"));
    let truncate = SetAttr { size_bytes: Some(0), ..SetAttr::default() };
    let mut refusals = vec![
        errno(fs.write(file, 0, b"x", false)),
        errno(fs.setattr(file, &truncate)),
        errno(fs.fallocate(file, 0, 1, Allocate::Punch)),
        errno(fs.clone_range(live, 0, file, 0, 4)),
        errno(fs.removexattr(file, b"user.a")),
        errno(fs.unlink(root, b"file")),
        errno(fs.rmdir(root, b"dir")),
        errno(fs.rmdir(Inode::SNAPSHOTS, b"s")),
        errno(fs.rmdir(Inode::ROOT, SNAPSHOTS_NAME)),
        errno(fs.create(Inode::ROOT, SNAPSHOTS_NAME, &DIR)),
        errno(fs.rename(root, b"file", Inode::ROOT, b"out", Rename::Replace)),
        errno(fs.rename(Inode::ROOT, SNAPSHOTS_NAME, Inode::ROOT, b"out", Rename::Replace)),
        errno(fs.rename(Inode::ROOT, b"dir", Inode::ROOT, SNAPSHOTS_NAME, Rename::Replace)),
    ];
    for dir in [root, Inode::SNAPSHOTS] {
        refusals.extend([
            errno(fs.create(dir, b"new", &DIR)),
            errno(fs.create_unnamed(dir, &DIR)),
            errno(fs.link(live, dir, b"new")),
            errno(fs.rename(Inode::ROOT, b"file", dir, b"new", Rename::Replace)),
            errno(fs.setattr(dir, &SetAttr { mode: Some(0o777), ..SetAttr::default() })),
            errno(fs.setxattr(dir, b"user.a", b"2", 0)),
        ]);
    }
    assert_eq!(refusals, [Some(libc::EROFS); 25]);
    assert_eq!(errno(fs.link(file, Inode::ROOT, b"new")), Some(libc::EXDEV));
    assert!(Model::read(fs).unwrap() == before);
}

#[test]
fn file_of_a_deleted_snapshot_is_stale_even_if_the_name_comes_again() {
    let volume = World::new().open();
    let (fs, live) = (&volume.fs, put(&volume, "file", b"old"));
    take(&volume, "s");
    let (root, file) = (find(&volume, "s"), find(&volume, "s/file"));
    fs.write(live, 0, b"new", false).unwrap();
    fs.delete_snapshots(&["s".into()]).unwrap();
    take(&volume, "s");
    let refusals = [
        errno(fs.read(file, 0, &mut [0; 3])),
        errno(fs.getattr(file)),
        errno(fs.seek(file, 0, Seek::Data)),
        errno(fs.listxattr(file)),
        errno(fs.clone_range(file, 0, live, 0, 3)),
        errno(fs.lookup(root, b"file")),
        errno(fs.readdir(root, 2, 9)),
    ];
    assert_eq!(refusals, [Some(libc::ESTALE); 7]);
    assert_eq!(read(&volume, "s/file"), b"new");
}

#[test]
fn file_that_was_only_open_holds_no_space_but_an_older_snapshot_keeps_it() {
    let volume = World::new().open();
    let (data, fs) = (bytes(1, 300_000), &volume.fs);
    let older = put(&volume, "older", &data);
    take(&volume, "first");
    let newer = put(&volume, "newer", &data);
    for (inode, name) in [(older, "older"), (newer, "newer")] {
        fs.retain(inode);
        unlink(&volume, name);
    }
    take(&volume, "second");
    fs.write(older, 10, b"after both", false).unwrap();
    [older, newer].into_iter().for_each(|inode| fs.forget(inode, 1));
    settle(&volume);
    assert_eq!((live_bytes(&volume), sizes(&volume)), (300_000, vec![300_000, 0]));
    assert!(
        read(&volume, "first/older") == data && fs.readdir(find(&volume, "second"), 2, 9).unwrap().is_empty()
    );
    delete(&volume, "first");
    assert_eq!(live_bytes(&volume), 0);
}

#[test]
fn rollback_drops_a_file_that_got_its_first_name_since() {
    let volume = World::new().open();
    let fs = &volume.fs;
    let file = fs.create_unnamed(Inode::ROOT, &NewNode::default()).unwrap().inode;
    fs.write(file, 0, b"before", false).unwrap();
    take(&volume, "s");
    fs.link(file, Inode::ROOT, b"named").unwrap();
    fs.write(file, 3, b"and after", false).unwrap();
    fs.forget(file, 2);
    volume.snapshots.roll_back("s", false).unwrap();
    settle(&volume);
    assert_eq!(
        (live_bytes(&volume), fs.space().files, fs.readdir(Inode::ROOT, 2, 9).unwrap().len()),
        (0, 1, 0)
    );
}

#[test]
fn new_files_and_names_that_come_and_go_keep_nothing() {
    let volume = World::new().open();
    take(&volume, "s");
    for number in 0..50 {
        put(&volume, &number.to_string(), b"brief");
        unlink(&volume, &number.to_string());
    }
    // The root's inode, and the note that this layer has it.
    assert_eq!((kept_keys(&volume), live_bytes(&volume)), (2, 0));
}

#[test]
fn taking_one_and_using_the_live_files_cost_the_same_however_many_there_are() {
    let volume = World::new().open();
    let file = put(&volume, "file", &bytes(1, 8192));
    let round = |number: usize| {
        let before = (SCANNED_KEYS.get(), volume.meta.applied());
        take(&volume, &number.to_string());
        volume.fs.write(file, 0, &bytes(2, 4096), false).unwrap();
        get(&volume, "file").unwrap();
        (SCANNED_KEYS.get() - before.0, volume.meta.applied() - before.1)
    };
    let costs: Vec<_> =
        (0..40).map(|number| (try_put(&volume, &format!("f{number}"), b""), round(number)).1).collect();
    assert!(costs[2..].iter().all(|cost| cost.0 <= costs[1].0 + 2 && cost.1 == costs[1].1), "{costs:?}");
}

#[test]
fn large_directories_and_files_of_many_extents_read_through_several_layers() {
    let volume = World::new().open();
    let (fs, mut random) = (&volume.fs, fastrand::Rng::with_seed(1));
    let (file, mut expected) = (put(&volume, "file", b""), Vec::new());
    for round in 0..4 {
        for _ in 0..2500 {
            let name = random.u32(..3000).to_string();
            let _ =
                fs.unlink(Inode::ROOT, name.as_bytes()).or_else(|_| try_put(&volume, &name, b"").map(drop));
            fs.write(file, random.u64(..1 << 20), &bytes(random.u64(..), 20), false).unwrap();
        }
        fs.fallocate(file, random.u64(..1 << 19), 50_000, Allocate::Punch).unwrap();
        let listed = fs.readdir(Inode::ROOT, 2, 9999).unwrap().into_iter().map(|entry| entry.name);
        expected.push((Vec::from_iter(listed), get(&volume, "file").unwrap()));
        take(&volume, &round.to_string());
    }
    unlink(&volume, "file");
    let check = |round: usize| {
        let listed = fs
            .readdir(find(&volume, &round.to_string()), 2, 9999)
            .unwrap()
            .into_iter()
            .map(|entry| entry.name);
        assert!(
            (Vec::from_iter(listed), read(&volume, &format!("{round}/file"))) == expected[round],
            "{round}"
        );
    };
    (0..4).for_each(check);
    delete(&volume, "2");
    [0, 1, 3].into_iter().for_each(check);
    volume.snapshots.roll_back("0", true).unwrap();
    settle(&volume);
    assert_holds(&volume, "file", &expected[0].1);
    assert_eq!((live_bytes(&volume), kept_keys(&volume)), (fs.getattr(file).unwrap().stored_bytes, 0));
}

#[test]
fn rollback_that_was_cut_short_reads_as_done_without_writing() {
    let world = World::new();
    let volume = world.open();
    let files: Vec<Inode> =
        (0..9).map(|number| put(&volume, &number.to_string(), &bytes(number, 9000))).collect();
    take(&volume, "s");
    let expected = Model::read(&volume.fs).unwrap();
    files.iter().for_each(|file| drop(volume.fs.write(*file, 50, b"changed", false).unwrap()));
    put(&volume, "new", b"new");
    assert!(refusal(volume.snapshots.roll_back("t", false)).contains("no snapshot named \"t\""));
    take(&volume, "t");
    assert!(refusal(volume.snapshots.roll_back("s", false)).contains("\"t\" is later than \"s\""));
    unlink(&volume, "3");
    volume.snapshots.roll_back("s", true).unwrap();
    assert_eq!(volume.snapshots.list().unwrap().rolling_back_to.as_deref(), Some("s"));
    let mut volume = volume;
    while volume.fs.clear_snapshots().unwrap() {
        volume.fs.sync().unwrap();
        world.sim.restart(true);
        let read_only = Volume::open(&Options { access: Access::ReadOnly, ..world.options.clone() }).unwrap();
        assert!(Model::read(&read_only.fs).unwrap() == expected);
        volume = world.crash(read_only);
        // A stage starts anew after a crash, so give it time to pass the part that it has done.
        (0..2).for_each(|_| _ = volume.fs.clear_snapshots().unwrap());
    }
    assert!(Model::read(&volume.fs).unwrap() == expected);
}

#[test]
fn every_job_covers_what_only_a_snapshot_holds() {
    let mut world = World::create(Sim::new(1), CodeSpec::new(4, 2), &[DISK_BYTES; 7], Some(256 << 10));
    let (volume, data) = (world.open(), bytes(1, 900_000));
    let (file, filler) = (put(&volume, "file", b""), put(&volume, "filler", b""));
    for (at, chunk) in (0..).step_by(30_000).zip(data.chunks(30_000)) {
        [file, filler].into_iter().for_each(|inode| drop(volume.fs.write(inode, at, chunk, false).unwrap()));
    }
    volume.fs.clone_range(file, 0, put(&volume, "clone", b""), 0, 900_000).unwrap();
    unlink(&volume, "filler");
    take(&volume, "s");
    ["file", "clone"].into_iter().for_each(|name| unlink(&volume, name));
    let (kept, check) = (kept_keys(&volume), || {
        assert!(read(&volume, "s/file") == data && read(&volume, "s/clone") == data);
        assert_eq!((live_bytes(&volume), sizes(&volume)), (900_000, vec![900_000]));
    });
    volume.fs.sync().unwrap();
    assert!(volume.compact(Urgency::Pressing).unwrap() && kept_keys(&volume) <= kept);
    check();
    volume.reshape(CodeSpec::new(3, 2), Some(256 << 10)).unwrap();
    volume.remove(&path(6)).unwrap();
    for disks in [[0, 1], [2, 3]] {
        disks.into_iter().for_each(|disk| world.swap(disk));
        assert!(repair(&volume).bytes_rebuilt > 0);
        check();
    }
    assert!(scrub(&volume).bytes_checked > 900_000);
    world.options.disks.pop();
    let _away = [4, 5].map(|disk| world.unplug(disk));
    assert!(read(&world.crash(volume.clone()), "s/file") == data);
}

#[test]
fn lost_data_is_named_in_the_snapshots_that_have_it() {
    let world = World::new();
    let volume = world.open();
    take(&volume, "before");
    let files = ["gone", "stays", "rewritten"].map(|name| put(&volume, name, &bytes(1, 4000)));
    put(&volume, "filler", &bytes(2, 600_000));
    unlink(&volume, "filler");
    take(&volume, "a");
    volume.fs.rename(Inode::ROOT, b"gone", Inode::ROOT, b"moved", Rename::Replace).unwrap();
    volume.fs.write(files[2], 0, &bytes(3, 4000), false).unwrap();
    take(&volume, "b");
    unlink(&volume, "moved");
    for shard in 0..6 {
        let (disk, name) = world.find_shard(0, shard);
        world.damage(disk, &name, 0..60_000);
    }
    let expected =
        ["a/gone", "a/rewritten", "a/stays", "b/moved", "b/stays"].map(|path| format!("/.snapshots/{path}"));
    assert_eq!(volume.scrub().unwrap().damaged_files, [&expected[..], &["/stays".into()]].concat());
    unlink(&volume, "stays");
    ["a", "b"].into_iter().for_each(|name| delete(&volume, name));
    scrub(&volume);
}

#[test]
fn full_pool_lets_snapshots_be_deleted_and_a_write_waits_for_their_space() {
    let world = World::create(Sim::new(1), CodeSpec::new(4, 2), &[12 << 20; 6], Some(256 << 10));
    let (volume, data) = (world.open(), bytes(1, 200_000));
    let count = (0..).take_while(|number| try_put(&volume, &format!("f{number}"), &data).is_ok()).count();
    take(&volume, "full");
    let remove = |number: &usize| volume.fs.unlink(Inode::ROOT, format!("f{number}").as_bytes());
    // Deleting frees nothing, and takes room for what the snapshot keeps.
    let removed = (0..count).take_while(|number| !matches!(remove(number), Err(Error::Full(_)))).count();
    assert!(removed >= 50, "{removed} of {count}");
    assert!(matches!(try_put(&volume, "more", &bytes(2, 2 << 20)), Err(Error::Full(_))));
    // Other programs take the last of the room.
    let crowd = |bytes: fn(u64) -> u64| {
        for drive in (0..6).map(|disk| world.drive(disk)) {
            let free_bytes = (12 << 20) - world.sim.used_bytes(drive).min(12 << 20);
            world.sim.faults(drive, |faults| faults.foreign_bytes = bytes(free_bytes));
        }
    };
    crowd(|free_bytes| free_bytes);
    assert!(matches!(volume.snapshots.take(Some("another")), Err(Error::Full(_))));
    assert_eq!(read(&volume, "full/f0"), data);
    volume.fs.delete_snapshots(&["full".into()]).unwrap();
    (0..removed / 2).for_each(|number| _ = put(&volume, &format!("g{number}"), &data));
    (removed..count).try_for_each(|number| remove(&number)).unwrap();
    crowd(|_| 0);
    assert_holds(&world.crash(volume.clone()), "g0", &data);
}

#[test]
fn pool_of_the_first_release_gains_the_feature_only_with_its_first_snapshot() {
    let volume = World::new().open();
    volume.disks.epochs.change(|membership| membership.features = Features::default()).unwrap();
    let own = volume.fs.create(Inode::ROOT, SNAPSHOTS_NAME, &DIR).unwrap().inode;
    assert!(refusal(volume.snapshots.take(None)).contains("of its own named .snapshots"));
    assert_eq!(volume.fs.lookup(Inode::ROOT, SNAPSHOTS_NAME).unwrap().inode, own);
    volume.fs.rename(Inode::ROOT, SNAPSHOTS_NAME, Inode::ROOT, b"mine", Rename::Replace).unwrap();
    let long = "x".repeat(256);
    for (name, cause) in
        [("", "empty"), ("..", "every directory"), ("a/b", "slash"), ("a\n", "control"), (&long, "255")]
    {
        assert!(refusal(volume.snapshots.take(Some(name))).contains(cause), "{name}");
    }
    assert!(volume.status().features.is_empty());
    take(&volume, "s");
    assert_eq!(volume.status().features, ["snapshots"]);
    assert!(refusal(volume.snapshots.take(Some("s"))).contains("exists already"));
    assert!(
        refusal(volume.fs.delete_snapshots(&["s".into(), "t".into()])).contains("no snapshot named \"t\"")
    );
    assert_eq!(names(&volume), ["s"]);
}

#[test]
fn schedule_skips_idle_hours_and_prunes_only_its_own() {
    let (volume, mut schedule) = (World::new().open(), Schedule::default());
    schedule.keep(Period::Hour, 2);
    let look = |minutes: i64| {
        assert!(volume.snapshots.take_if_due(&schedule, Time { seconds: minutes * 60, nanos: 0 }, true));
        volume.snapshots.prune(&schedule).unwrap();
    };
    take(&volume, "@GMT-1970.01.01-00.00.00");
    for minutes in [0, 1, 30, 60, 120, 180] {
        put(&volume, &minutes.to_string(), b"");
        look(minutes);
    }
    let kept = |times: [&str; 3]| times.map(|time| format!("@GMT-1970.01.01-{time}.00"));
    assert_eq!(names(&volume), kept(["00.00", "02.00", "03.00"]));
    look(240);
    put(&volume, "at last", b"");
    look(270);
    assert_eq!(names(&volume), kept(["00.00", "03.00", "04.30"]));
    delete(&volume, "@GMT-1970.01.01-04.30.00");
    look(271);
    assert_eq!(names(&volume).len(), 2);
}

#[test]
fn no_batch_grows_with_the_holes_that_a_snapshot_has_kept() {
    let volume = World::new().open();
    let (fs, file, source) = (&volume.fs, put(&volume, "file", b"first"), put(&volume, "source", b""));
    [file, source].into_iter().for_each(|inode| drop(fs.write(inode, 1 << 20, b"last", false).unwrap()));
    take(&volume, "s");
    for at in (1..3000).rev().map(|number| number * 100) {
        fs.write(file, at, b"x", false).unwrap();
        fs.fallocate(file, at, 1, Allocate::Punch).unwrap();
    }
    let before = SCANNED_KEYS.get();
    fs.setattr(file, &SetAttr { size_bytes: Some(0), ..SetAttr::default() }).unwrap();
    assert!(SCANNED_KEYS.get() - before < 20);
    assert_eq!(fs.clone_range(source, 0, file, 0, 1 << 20).unwrap(), 102_301);
    assert!(read(&volume, "s/file") == [&b"first"[..], &[0; (1 << 20) - 5], b"last"].concat());
}

#[test]
fn file_with_more_names_than_one_step_takes_is_named_by_each() {
    let volume = World::new().open();
    let file = put(&volume, "file", b"old");
    (0..600)
        .for_each(|number| _ = volume.fs.link(file, Inode::ROOT, format!("{number}").as_bytes()).unwrap());
    take(&volume, "s");
    volume.fs.write(file, 0, b"new", false).unwrap();
    assert_eq!(volume.snapshots.diff("s", None, 0).unwrap().0.changed.len(), 601);
}

#[test]
fn snapshot_that_is_deleted_during_an_export_is_no_damage() {
    let world = World::on(Sim::new(1).with_threads());
    let (volume, out) = (world.open(), tempfile::tempdir().unwrap());
    (0..60).for_each(|number| _ = try_put(&volume, &number.to_string(), &bytes(number, 100_000)).unwrap());
    take(&volume, "s");
    (0..60).for_each(|number| unlink(&volume, &number.to_string()));
    volume.store.reader.drop_cache();
    world.sim.set_speed(Some(Speed { operations_per_second: 10, bytes_per_second: 200_000 }));
    let report = std::thread::scope(|scope| {
        let exporting = scope.spawn(|| volume.export(out.path(), true).unwrap());
        wait_until("it is at the snapshot", || out.path().join(".snapshots/s").exists());
        volume.fs.delete_snapshots(&["s".into()]).unwrap();
        exporting.join().unwrap()
    });
    assert_eq!((report.damaged_files, report.deleted_snapshots), (vec![], vec!["/.snapshots/s".to_owned()]));
}
