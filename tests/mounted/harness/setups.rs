//! Pools in the conditions that several topics test under, and the figures that describe their space.

use std::fs;
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};

use super::{MIB, Pool, mount_tmpfs, run};

/// Makes two tests of a function that takes a mounted pool: one healthy, one with two disks away.
macro_rules! healthy_and_degraded {
    ($($test:ident),+ $(,)?) => {$(
        mod $test {
            #[test]
            fn healthy() {
                super::$test($crate::harness::Pool::mounted());
            }

            #[test]
            fn with_two_disks_away() {
                super::$test($crate::harness::Pool::degraded());
            }
        }
    )+};
}
pub(crate) use healthy_and_degraded;

/// A program that `scripts/test` builds, from where it keeps them or else from the `PATH`.
pub fn tool(name: &str) -> PathBuf {
    let cache = std::env::var_os("XDG_CACHE_HOME").filter(|dir| !dir.is_empty()).map(PathBuf::from);
    let cache = cache.or_else(|| Some(std::env::home_dir()?.join(".cache")));
    let built = cache.map(|cache| cache.join("pbfs-test-tools/bin").join(name));
    built.filter(|built| built.exists()).unwrap_or_else(|| name.into())
}

/// What `df` shows as available.
pub fn free_bytes(path: &Path) -> u64 {
    rustix::fs::statvfs(path).map(|fs| fs.f_bavail * fs.f_frsize).unwrap()
}

/// What `df` shows as used.
pub fn used_bytes(path: &Path) -> u64 {
    rustix::fs::statvfs(path).map(|fs| (fs.f_blocks - fs.f_bfree) * fs.f_frsize).unwrap()
}

/// As `du` counts, in a tree from which files may vanish meanwhile.
fn allocated_bytes(path: &Path) -> u64 {
    let inside = fs::read_dir(path).into_iter().flatten().flatten();
    path.metadata().map_or(0, |found| found.blocks() * 512)
        + inside.map(|entry| allocated_bytes(&entry.path())).sum::<u64>()
}

impl Pool {
    /// As the first release made it, with none of the later features, and mounted.
    pub fn of_format_1() -> Self {
        let mut pool = Self::blank(6);
        let archive = concat!(env!("CARGO_MANIFEST_DIR"), "/tests/data/pool-format-1.tar.gz");
        run(pool.command("tar").args(["--no-same-owner", "-xf", archive])).ok();
        pool.pbfs(&["import", "d0", "d1", "d2", "d3", "d4", "d5"]).ok();
        pool.mount();
        pool
    }

    /// Like [`Pool::mounted`], without one disk that held a metadata replica and one that did not.
    pub fn degraded() -> Self {
        let mut pool = Self::created();
        [1, 4].into_iter().for_each(|disk| pool.take_away(disk));
        pool.mount();
        assert_eq!(pool.status()["can_lose"], 0);
        pool
    }

    /// Mounted, with the default settings, on six disks that hold this much each. Needs root.
    pub fn small(disk_mebibytes: usize) -> Self {
        let mut pool = Self::blank(6);
        (0..6).for_each(|disk| pool.mount_small_disk(disk, disk_mebibytes));
        pool.create(&[]).ok();
        pool.mount();
        pool
    }

    pub fn mount_small_disk(&self, disk: usize, mebibytes: usize) {
        mount_tmpfs(&self.disks[disk], mebibytes * MIB);
    }

    /// All that the pool takes on its disks.
    pub fn disk_bytes(&self) -> u64 {
        self.disks.iter().map(|disk| allocated_bytes(disk)).sum()
    }

    /// The part of that which is in shards.
    pub fn shard_bytes(&self) -> u64 {
        self.disks.iter().map(|disk| allocated_bytes(&disk.join("shards"))).sum()
    }

    /// Runs a `bash` script in the scratch folder, which must succeed. Returns what it printed.
    #[track_caller]
    pub fn shell(&self, script: &str) -> String {
        let mut bash = self.command("bash");
        bash.envs([("LC_ALL", "C"), ("GIT_CONFIG_GLOBAL", "/dev/null"), ("GIT_CONFIG_NOSYSTEM", "1")]);
        run(bash.args(["-euo", "pipefail", "-c", script])).ok().stdout.clone()
    }

    /// Fails unless a scrub finds the pool healthy and nothing to repair.
    #[track_caller]
    pub fn assert_intact(&self) {
        let report = self.pbfs(&["scrub", "--json"]).ok().json();
        assert!(report["healthy"] == true && report["blocks_repaired"] == 0, "{report}");
    }
}
