//! Compressed pools: what `df`, `du` and `status` say, small writes, and a pool that fills up.

use std::fs::{self, File};
use std::io::Write;

use crate::harness::setups::{free_bytes, used_bytes};
use crate::harness::{MIB, Pool, have_root, tree, wait_until};

fn line(number: usize) -> String {
    format!(
        "2026-03-01 12:{:02} request {} was served to host {}\n",
        number / 999 % 60,
        number * 7919 % 100_003,
        number % 37
    )
}

pub fn log(len: usize) -> Vec<u8> {
    (0..).flat_map(|number| line(number).into_bytes()).take(len).collect()
}

/// `used_bytes` and `logical_bytes`, once the second is as expected.
#[track_caller]
fn used_with(pool: &Pool, logical_bytes: usize) -> usize {
    wait_until("status has caught up", || pool.status()["logical_bytes"] == logical_bytes);
    pool.status()["used_bytes"].as_u64().unwrap() as usize
}

#[test]
fn df_counts_what_is_stored_du_what_was_written_and_status_both() {
    let mut pool = Pool::mounted();
    let (data, plain, packed) = (log(8 * MIB), pool.mnt.join("plain"), pool.mnt.join("packed"));
    fs::write(&plain, &data).unwrap();
    assert_eq!((used_with(&pool, 8 * MIB), &pool.status()["compression"]), (8 * MIB, &"none".into()));
    for wrong in ["gzip", "zstd:0", "zstd:20", "zstd:"] {
        pool.pbfs(&["set", "compression", wrong]).exits(2).complains("from 1 to 19");
    }
    pool.pbfs(&["set", "compression", "zstd:3"]).ok().prints("zstd:3");
    fs::write(&packed, &data).unwrap();
    let used = used_with(&pool, 16 * MIB);
    assert!(
        (8 * MIB..10 * MIB).contains(&used) && used_bytes(&pool.mnt).abs_diff(used as u64) <= 8192,
        "{used}"
    );
    assert_eq!(pool.shell("du -B1 mnt/packed | cut -f1").trim(), (8 * MIB).to_string());
    pool.shell("cp mnt/packed mnt/copy; sync mnt");
    pool.unmount();
    assert_eq!(used_with(&pool, 16 * MIB), used);
    pool.pbfs(&["status"]).ok().prints("zstd:3; with no compression 16.00 MiB would be used");

    pool.pbfs(&["set", "compression", "none"]).ok();
    pool.mount();
    assert!(fs::read(&packed).unwrap() == data);
    fs::write(&plain, &data[..MIB]).unwrap();
    assert_eq!(used_with(&pool, 9 * MIB), used - 7 * MIB);
}

#[test]
fn log_that_grows_by_lines_is_compressed_by_itself_and_its_disks_get_the_space_back() {
    let mut pool = Pool::blank(6);
    pool.create(&["--segment-size", "1M", "--compression", "zstd"]).ok().prints("zstd:1");
    pool.mount();
    let mut file = File::options().create(true).append(true).open(pool.mnt.join("log")).unwrap();
    let lines: Vec<String> = (0..60_000).map(line).collect();
    lines.iter().for_each(|line| file.write_all(line.as_bytes()).unwrap());
    let len = lines.concat().len();
    wait_until("it is packed", || used_with(&pool, len) < len / 5);
    wait_until("the lines are gone from the disks", || pool.shard_bytes() < len as u64);
    drop(file);
    pool.remount();
    assert!(fs::read_to_string(pool.mnt.join("log")).unwrap() == lines.concat());
}

#[test]
fn full_pool_holds_more_than_its_size_and_keeps_all_that_it_accepted() {
    if !have_root() {
        return;
    }
    let mut pool = Pool::blank_in_memory(&[16 * MIB; 6]);
    pool.create(&["--compression", "zstd"]).ok();
    pool.mount();
    let (size, chunk) = (free_bytes(&pool.mnt) as usize, [log(MIB), tree::noise(1, MIB)].concat());
    let mut file = File::create(pool.mnt.join("fill")).unwrap();
    let refusal = std::iter::repeat_with(|| file.write_all(&chunk)).find_map(Result::err).unwrap();
    assert_eq!(refusal.raw_os_error(), Some(libc::ENOSPC));
    file.sync_all().unwrap();
    let len = file.metadata().unwrap().len() as usize;
    assert!(len > size * 3 / 2, "{len} of {size}");
    drop(file);
    pool.remount();
    let found = fs::read(pool.mnt.join("fill")).unwrap();
    assert!(found.len() == len && found.chunks(chunk.len()).all(|part| chunk.starts_with(part)));
    fs::remove_file(pool.mnt.join("fill")).unwrap();
    assert_eq!(used_with(&pool, 0), 0);
}
