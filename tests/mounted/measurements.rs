//! Checks at full size, too long for every run. Each prints its figures:
//!
//! ```text
//! scripts/test --release --test mounted -- --ignored --nocapture --test-threads 1
//! ```

use std::fs;
use std::path::PathBuf;
use std::process::Command;
use std::time::Instant;

use crate::harness::{MIB, Pool, run, tree};

fn timed(what: &str, work: impl FnOnce()) {
    let began = Instant::now();
    work();
    println!("{what}: {:.1} s", began.elapsed().as_secs_f64());
}

fn peak_memory_mib(pool: &Pool) -> u64 {
    let status = fs::read_to_string(format!("/proc/{}/status", pool.pid())).unwrap();
    let line = status.lines().find_map(|line| line.strip_prefix("VmHWM:")).unwrap();
    line.split_whitespace().next().unwrap().parse::<u64>().unwrap() / 1024
}

#[test]
#[ignore = "copies the Rust toolchain, and reads it back 16 times"]
fn real_tree_is_identical_with_any_two_disks_away() {
    let toolchain = PathBuf::from(run(Command::new("rustc").args(["--print", "sysroot"])).ok().stdout.trim());
    let files = tree::files(&toolchain);
    let bytes: u64 = files.iter().map(|file| file.metadata().unwrap().len()).sum();
    println!("{} files, {} MiB", files.len(), bytes >> 20);
    // A minimal toolchain is smaller than the 1 GiB that this is about.
    let copies: Vec<_> = (0..(1_u64 << 30).div_ceil(bytes)).map(|copy| format!("mnt/copy-{copy}")).collect();
    let check = |pool: &Pool| copies.iter().for_each(|copy| tree::assert_same(&toolchain, &pool.path(copy)));

    let mut pool = Pool::blank(6);
    pool.create(&[]).ok();
    pool.mount();
    timed(&format!("cp -a {} times, and unmount", copies.len()), || {
        for copy in &copies {
            run(pool.command("cp").arg("-a").arg(&toolchain).arg(copy)).ok();
        }
        pool.unmount();
    });
    timed("compare", || pool.without(&[], check));
    for first in 0..6 {
        for second in first + 1..6 {
            timed("compare", || pool.without(&[first, second], check));
        }
    }
}

#[test]
#[ignore = "needs 16 GiB of disk"]
fn ten_gibibytes_are_written_in_bounded_memory_and_space() {
    const MEBIBYTES: usize = 10 << 10;
    let mut pool = Pool::blank(6);
    pool.create(&[]).ok();
    pool.mount();
    timed("write 10 GiB and fsync", || tree::write_large(&pool.mnt.join("large"), MEBIBYTES));
    let writing = peak_memory_mib(&pool);
    pool.remount();
    timed("read it", || tree::check_large(&pool.mnt.join("large"), MEBIBYTES));
    let reading = peak_memory_mib(&pool);
    pool.unmount();

    let on_disks: u64 = pool.disks.iter().map(|disk| tree::allocated_bytes(disk)).sum();
    let overhead = on_disks as f64 / (1.5 * (MEBIBYTES * MIB) as f64);
    println!("peak memory: {writing} MiB writing, {reading} MiB reading; space: {overhead:.4} × n/k");
    assert!(writing < 768 && reading < 768 && overhead <= 1.02);
}

#[test]
#[ignore = "only prints timings"]
fn wide_pool_is_read_with_up_to_four_disks_away() {
    let mut pool = Pool::blank(13);
    pool.create(&["--parity", "4"]).ok();
    pool.mount();
    tree::write_large(&pool.mnt.join("large"), 512);
    pool.unmount();
    for lost in 0..=4 {
        pool.without(&[0, 1, 2, 3][..lost], |pool| {
            timed("read 512 MiB of 9+4", || tree::check_large(&pool.mnt.join("large"), 512));
        });
    }
}
