//! Space: full pools, what `df` says, and what compaction gives back.

use std::fs::{self, File};
use std::io::{self, Write};
use std::os::unix::fs::{FileExt, MetadataExt};
use std::path::Path;
use std::time::Instant;

use rustix::fs::FallocateFlags;
use rustix::io::Errno;

use crate::harness::setups::{free_bytes, used_bytes};
use crate::harness::tree::{self, noise};
use crate::harness::{MIB, Pool, have_root, loops, wait_until};

const CHUNK_BYTES: usize = 128 << 10;
/// Use makes the index grow by a MiB or so, a checkpoint needs as much again, and each MiB on the fullest
/// disk costs k of data. On disks as small as these, that shows.
const METADATA_GROWTH_BYTES: u64 = 12 << 20;

#[track_caller]
fn assert_full(error: io::Error) {
    assert_eq!(error.raw_os_error(), Some(libc::ENOSPC), "{error}");
}

/// Writes until `ENOSPC`, and returns how much was accepted. All of that must then be synced.
fn fill(path: &Path) -> u64 {
    let mut file = File::create(path).unwrap();
    assert_full((0..).find_map(|index| file.write_all(&noise(index, CHUNK_BYTES)).err()).unwrap());
    file.sync_all().unwrap();
    file.metadata().unwrap().len()
}

#[track_caller]
fn check_filled(path: &Path, len_bytes: u64) {
    let (file, mut chunk) = (File::open(path).unwrap(), vec![0; CHUNK_BYTES]);
    assert_eq!(file.metadata().unwrap().len(), len_bytes);
    for (index, at) in (0..).zip((0..len_bytes).step_by(CHUNK_BYTES)) {
        let len = CHUNK_BYTES.min((len_bytes - at) as usize);
        file.read_exact_at(&mut chunk[..len], at).unwrap();
        assert!(chunk[..len] == noise(index, CHUNK_BYTES)[..len], "chunk {index} differs");
    }
}

#[track_caller]
fn assert_near(found: u64, expected: u64, percent: u64) {
    assert!(found.abs_diff(expected) <= expected * percent / 100, "{found} is far from {expected}");
}

#[track_caller]
fn assert_about(held: u64, expected: u64) {
    assert!(held.abs_diff(expected) <= METADATA_GROWTH_BYTES, "{held} bytes fit, and not {expected}");
}

#[track_caller]
fn assert_no_disk_is_blamed(pool: &Pool) {
    let status = pool.status();
    let is_fine = |disk: &serde_json::Value| disk["state"] == "online" && disk["write_errors"] == 0;
    assert!(status["disks"].as_array().unwrap().iter().all(is_fine), "{status}");
}

#[test]
fn full_pool_holds_what_df_promised_and_as_much_again_after_rm() {
    if !have_root() {
        return;
    }
    let mut pool = Pool::small(48);
    let (path, promised) = (pool.mnt.join("file"), free_bytes(&pool.mnt));
    let held = fill(&path);
    assert_about(held, promised);
    assert_near(used_bytes(&pool.mnt), held, 1);
    assert!(free_bytes(&pool.mnt) < promised / 50);
    pool.crash();
    pool.mount();
    check_filled(&path, held);
    for _ in 0..2 {
        fs::remove_file(&path).unwrap();
        assert_about(fill(&path), held);
    }
    fs::remove_file(&path).unwrap();
    wait_until("df shows the space again", || free_bytes(&pool.mnt) > promised - METADATA_GROWTH_BYTES);
    assert_no_disk_is_blamed(&pool);
}

#[test]
fn full_pool_reuses_the_space_of_scattered_files() {
    if !have_root() {
        return;
    }
    let mut pool = Pool::small(24);
    let mnt = pool.mnt.clone();
    let path = |index: u64| mnt.join(index.to_string());
    let failure = |index| Some((index, fs::write(path(index), noise(index, 50_000)).err()?));
    let (count, error) = (0..).find_map(failure).unwrap();
    assert_full(error);

    // All that takes no space still works.
    pool.shell("cd mnt; mv 0 moved; chmod 600 moved; truncate -s 9 moved; fallocate -p -l 5 moved; sync .");
    (2..count).step_by(2).for_each(|index| fs::remove_file(path(index)).unwrap());
    let held = fill(&mnt.join("large"));
    assert_about(held, count / 2 * 50_000);
    assert!(free_bytes(&mnt) < 3 * MIB as u64);
    pool.remount();
    check_filled(&mnt.join("large"), held);
    assert!((1..count).step_by(2).all(|index| fs::read(path(index)).unwrap() == noise(index, 50_000)));
    assert_no_disk_is_blamed(&pool);
}

#[test]
fn pool_that_is_full_of_metadata_can_be_emptied() {
    if !have_root() {
        return;
    }
    let mut pool = Pool::small(16);
    let mnt = pool.mnt.clone();
    let path = |index: u64| mnt.join(format!("{index:0200}"));
    let (count, error) = (0..).find_map(|index| Some((index, File::create(path(index)).err()?))).unwrap();
    assert_full(error);
    pool.remount();
    let mut order: Vec<u64> = (0..count).collect();
    fastrand::Rng::with_seed(1).shuffle(&mut order);
    order.into_iter().for_each(|index| fs::remove_file(path(index)).unwrap());
    (0..count / 2).for_each(|index| drop(File::create(path(index)).unwrap()));
    assert_no_disk_is_blamed(&pool);
}

#[test]
fn nearly_full_pool_takes_more_overwrites_than_it_has_room_for() {
    if !have_root() {
        return;
    }
    let pool = Pool::small(32);
    let mebibytes = free_bytes(&pool.mnt) as usize * 80 / 100 / MIB;
    tree::write_large(&pool.mnt.join("image"), mebibytes);
    let file = File::options().write(true).open(pool.mnt.join("image")).unwrap();
    let mut random = fastrand::Rng::with_seed(1);
    for _ in 0..mebibytes * 12 {
        let (index, at) = (random.usize(..mebibytes), random.usize(..16) << 16);
        file.write_all_at(&noise(index as u64, MIB)[at..][..1 << 16], (index * MIB + at) as u64).unwrap();
    }
    file.sync_all().unwrap();
    rustix::fs::fadvise(&file, 0, None, rustix::fs::Advice::DontNeed).unwrap();
    tree::check_large(&pool.mnt.join("image"), mebibytes);
}

#[test]
fn fallocate_refuses_what_cannot_fit() {
    if !have_root() {
        return;
    }
    let pool = Pool::small(16);
    let (path, most) = (pool.mnt.join("file"), free_bytes(&pool.mnt) * 2 / 3 / MIB as u64 * MIB as u64);
    let allocate = |path: &Path, at, len| {
        let file = File::options().append(true).create(true).open(path).unwrap();
        rustix::fs::fallocate(file, FallocateFlags::empty(), at, len)
    };
    assert_eq!(allocate(&path, 0, 2 * most), Err(Errno::NOSPC));
    tree::write_large(&path, most as usize / MIB);
    assert_eq!(allocate(&path, 0, most), Ok(()));
    assert_eq!(allocate(&path, most, most), Err(Errno::NOSPC));
    fs::remove_file(&path).unwrap();
    assert_eq!(allocate(&path, 0, most), Ok(()));
}

#[test]
fn space_from_fallocate_stays_for_its_file_through_a_crash_and_a_lost_disk_while_others_fill_the_pool() {
    if !have_root() {
        return;
    }
    let mut pool = Pool::small(48);
    let (path, before) = (pool.mnt.join("download"), free_bytes(&pool.mnt));
    let chunks = before * 2 / 3 / CHUNK_BYTES as u64;
    let len_bytes = chunks * CHUNK_BYTES as u64;
    pool.shell(&format!("fallocate -l {len_bytes} mnt/download; sync mnt/download"));
    assert_eq!((path.metadata().unwrap().blocks() * 512, used_bytes(&pool.mnt)), (len_bytes, len_bytes));
    pool.crash();
    loops::unplug(&pool.disks[5]);
    pool.mount();
    assert_about(fill(&pool.mnt.join("other")), before - len_bytes * 17 / 16 - 4 * 3 * MIB as u64);

    let (file, mut order) = (File::options().write(true).open(&path).unwrap(), Vec::from_iter(0..chunks * 4));
    fastrand::Rng::with_seed(1).shuffle(&mut order);
    for (count, quarter) in order.into_iter().enumerate() {
        let piece =
            &noise(quarter / 4, CHUNK_BYTES)[quarter as usize % 4 * CHUNK_BYTES / 4..][..CHUNK_BYTES / 4];
        file.write_all_at(piece, quarter * CHUNK_BYTES as u64 / 4).unwrap();
        if count % 500 == 0 {
            file.sync_all().unwrap();
            // Whatever comes free is taken at once.
            let _ = File::create(pool.mnt.join(count.to_string()))
                .map(|_| fill(&pool.mnt.join(count.to_string())));
        }
    }
    drop(file);
    pool.remount();
    check_filled(&path, len_bytes);
    assert_eq!(path.metadata().unwrap().blocks() * 512, len_bytes);
}

#[test]
fn disk_of_a_full_pool_is_rebuilt() {
    if !have_root() {
        return;
    }
    let mut pool = Pool::small(24);
    let held = fill(&pool.mnt.join("file"));
    for disk in [0, 5] {
        pool.unmount();
        loops::unplug(&pool.disks[disk]);
        pool.mount_small_disk(disk, 24);
        pool.repair(&[&format!("d{disk}")]).ok();
        pool.mount();
    }
    pool.assert_intact();
    pool.unmount();
    [1, 2].into_iter().for_each(|disk| loops::unplug(&pool.disks[disk]));
    pool.mount_with("ro");
    check_filled(&pool.mnt.join("file"), held);
}

#[test]
fn disk_filled_by_another_program_gives_enospc_and_is_not_failed() {
    if !have_root() {
        return;
    }
    // One holds a metadata replica, and the other does not.
    for disk in [0, 5] {
        let mut pool = Pool::small(24);
        let (accepted, foreign) = (pool.mnt.join("accepted"), pool.disks[disk].join("foreign"));
        tree::write_large(&pool.mnt.join("old"), 12);
        fs::write(&accepted, noise(1, 700_000)).unwrap();
        fill(&foreign);
        File::open(&accepted).unwrap().sync_all().unwrap();
        let refused = File::create(pool.mnt.join("new"))
            .and_then(|mut new| (0..24).try_for_each(|index| new.write_all(&noise(index, MIB))));
        assert_full(refused.unwrap_err());
        fs::remove_file(pool.mnt.join("old")).unwrap();
        assert_no_disk_is_blamed(&pool);
        pool.remount();
        assert!(fs::read(&accepted).unwrap() == noise(1, 700_000));
        fs::remove_file(foreign).unwrap();
        tree::write_large(&pool.mnt.join("new"), 24);
        pool.assert_intact();
    }
}

/// Returns the bytes in shards as a multiple of n/k times the data, and the other bytes for each file.
fn store_small_files(count: u64) -> (f64, u64) {
    let mut pool = Pool::blank(6);
    pool.create(&["--segment-size", "8M"]).ok();
    pool.mount();
    pool.unmount();
    let empty = pool.disk_bytes();
    pool.mount();
    (0..count).for_each(|index| fs::write(pool.mnt.join(index.to_string()), noise(index, 1024)).unwrap());
    pool.unmount();
    let shards = pool.shard_bytes();
    (shards as f64 / (count as f64 * 1024.0 * 1.5), (pool.disk_bytes() - shards - empty) / count)
}

#[test]
fn small_files_are_packed_together() {
    let (overhead, metadata_bytes) = store_small_files(10_000);
    assert!(overhead < 1.1 && metadata_bytes < 3 * 1024, "{overhead}, {metadata_bytes}");
}

#[test]
#[ignore = "a measurement"]
fn hundred_thousand_small_files_are_packed_together() {
    let (overhead, metadata_bytes) = store_small_files(100_000);
    println!("shards: {overhead:.3} × n/k; metadata, all replicas together: {metadata_bytes} bytes a file");
    assert!(overhead < 1.05 && metadata_bytes < 3 * 1024);
}

#[test]
fn file_overwritten_many_times_takes_bounded_space() {
    const BLOCK_BYTES: usize = 32 << 10;
    let mut pool = Pool::mounted();
    let (path, mut model) = (pool.mnt.join("image"), noise(0, 8 * MIB));
    fs::write(&path, &model).unwrap();
    let file = File::options().write(true).open(&path).unwrap();
    let mut random = fastrand::Rng::with_seed(1);
    for pass in 1..=12 {
        for _ in 0..model.len() / BLOCK_BYTES {
            let at = random.usize(..model.len() - BLOCK_BYTES);
            random.fill(&mut model[at..][..BLOCK_BYTES]);
            file.write_all_at(&model[at..][..BLOCK_BYTES], at as u64).unwrap();
        }
        file.sync_all().unwrap();
        if pass % 4 == 0 {
            // Compaction must not need a quiet moment for this, so writes go on.
            wait_until("disk use is within its bound", || {
                file.write_all_at(&model[..1], 0).unwrap();
                pool.shard_bytes() < 4 * 12 * MIB as u64
            });
        }
    }
    drop(file);
    wait_until("compaction has finished", || pool.shard_bytes() < 16 * MIB as u64);
    pool.remount();
    assert!(fs::read(path).unwrap() == model);
}

/// Writes files of up to 1 MiB, deletes half, and returns the live bytes once few enough are dead.
fn delete_half(pool: &Pool, count: u64) -> u64 {
    let path = |index: u64| pool.mnt.join(index.to_string());
    let contents = |index: u64| noise(index, fastrand::Rng::with_seed(index).usize(..MIB >> (index % 6)));
    let mut order: Vec<u64> = (0..count).collect();
    order.iter().for_each(|index| fs::write(path(*index), contents(*index)).unwrap());
    File::open(&pool.mnt).unwrap().sync_all().unwrap();
    fastrand::Rng::with_seed(1).shuffle(&mut order);
    let (deleted, kept) = order.split_at(order.len() / 2);
    deleted.iter().for_each(|index| fs::remove_file(path(*index)).unwrap());
    let live: u64 = kept.iter().map(|index| path(*index).metadata().unwrap().len()).sum();
    wait_until("compaction has finished", || {
        pool.shard_bytes() < live * 15 / 8 && pool.status()["job"].is_null()
    });
    assert_near(used_bytes(&pool.mnt), live, 1);
    for index in kept {
        rustix::fs::fadvise(File::open(path(*index)).unwrap(), 0, None, rustix::fs::Advice::DontNeed)
            .unwrap();
        assert!(fs::read(path(*index)).unwrap() == contents(*index));
    }
    live
}

#[test]
fn compaction_gives_back_the_space_of_deleted_files() {
    let pool = Pool::mounted();
    delete_half(&pool, 300);
    pool.assert_intact();
}

#[test]
#[ignore = "a measurement"]
fn disks_hold_little_more_than_the_live_data_after_half_is_deleted() {
    let mut pool = Pool::blank(6);
    pool.create(&[]).ok();
    pool.mount();
    let live = delete_half(&pool, 12_000);
    let ratio = |pool: &Pool| pool.disk_bytes() as f64 / (1.5 * live as f64);
    wait_until("the reserves are given back", || ratio(&pool) <= 1.25);
    let mounted = ratio(&pool);
    pool.unmount();
    println!("{} MiB live: {mounted:.3} × n/k on the disks, {:.3} unmounted", live >> 20, ratio(&pool));
}

#[test]
#[ignore = "a measurement"]
fn full_pool_holds_nine_tenths_of_what_the_code_allows() {
    if !have_root() {
        return;
    }
    let mut pool = Pool::blank_on_loops(6, 512 * MIB);
    let allowed = pool.disks.iter().map(|disk| free_bytes(disk)).sum::<u64>() * 4 / 6;
    pool.create(&[]).ok();
    pool.mount();
    println!("k/n of the free space: {} MiB; df: {} MiB", allowed >> 20, free_bytes(&pool.mnt) >> 20);
    for pass in ["empty", "after rm"] {
        let (began, held) = (Instant::now(), fill(&pool.mnt.join("file")));
        let percent = held as f64 * 100.0 / allowed as f64;
        println!("{pass}: {} MiB fit, {percent:.1}%, in {:.0?}", held >> 20, began.elapsed());
        assert!(percent >= 90.0);
        fs::remove_file(pool.mnt.join("file")).unwrap();
    }
}

#[test]
fn df_does_not_grow_when_disks_on_a_shared_filesystem_are_away() {
    if !have_root() {
        return;
    }
    let mut pool = Pool::blank_in_memory(&[600 * MIB]);
    pool.disks = (0..6).map(|disk| pool.disks[0].join(disk.to_string())).collect();
    pool.disks.iter().for_each(|disk| fs::create_dir(disk).unwrap());
    pool.create(&[]).ok();
    pool.mount();
    let whole_bytes = free_bytes(&pool.mnt);
    pool.unmount();
    pool.disks[4..].iter().for_each(|disk| fs::rename(disk, disk.with_extension("away")).unwrap());
    pool.mount();
    assert_near(free_bytes(&pool.mnt), whole_bytes, 5);
}

#[test]
fn df_is_back_where_it_began_once_the_file_that_filled_the_pool_is_deleted() {
    if !have_root() {
        return;
    }
    let mut pool = Pool::blank_in_memory(&[64 * MIB; 6]);
    pool.create(&[]).ok();
    pool.mount();
    let (before, path, block) = (free_bytes(&pool.mnt), pool.mnt.join("all"), noise(1, MIB));
    let mut file = File::create(&path).unwrap();
    while file.write_all(&block).is_ok() {}
    file.sync_all().unwrap();
    drop(file);
    assert!(free_bytes(&pool.mnt) < before / 20);
    fs::remove_file(&path).unwrap();
    wait_until("all is free again", || free_bytes(&pool.mnt).abs_diff(before) <= before / 100);
}
