//! Other people's test suites for filesystems: `pjdfstest` for the system calls, `fsx` for the data.

use std::fs;
use std::process::Command;

use crate::harness::setups::{healthy_and_degraded, tool};
use crate::harness::{Pool, have_root, run};

const SETTINGS: &str = concat!(env!("CARGO_MANIFEST_DIR"), "/tests/conformance");

healthy_and_degraded!(pjdfstest_passes, fsx_finds_no_wrong_byte);

fn pjdfstest_passes(pool: Pool) {
    if !have_root() {
        return;
    }
    let mut suite = pool.command(tool("pjdfstest"));
    suite.arg("-c").arg(format!("{SETTINGS}/pjdfstest.toml")).arg("-p").arg(&pool.mnt);
    // ext4 passes one more, which the suite skips where it cannot learn the limit on links.
    run(suite.env("NO_COLOR", "1"))
        .ok()
        .prints(" 0 failed")
        .prints(" 382 passed")
        .prints(" 0 expected failures");
}

/// Works on `mnt/fsx-SEED`.
pub fn fsx(pool: &Pool, seed: u32, operations: u32) -> Command {
    println!("fsx seed {seed}");
    let mut fsx = pool.command(tool("fsx"));
    fsx.arg("-f").arg(format!("{SETTINGS}/fsx.toml"));
    fsx.args(["-S", &seed.to_string(), "-N", &operations.to_string(), &format!("mnt/fsx-{seed}")]);
    fsx
}

fn fsx_finds_no_wrong_byte(mut pool: Pool) {
    let seeds = [1, 2, fastrand::u32(3..)];
    for seed in seeds {
        run(&mut fsx(&pool, seed, 1500)).ok().prints("A-OK");
    }
    // Much of what fsx read came from the kernel's cache.
    let contents = |pool: &Pool| seeds.map(|seed| fs::read(pool.mnt.join(format!("fsx-{seed}"))).unwrap());
    let cached = contents(&pool);
    pool.remount();
    assert!(contents(&pool) == cached);
}
