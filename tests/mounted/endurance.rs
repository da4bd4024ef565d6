//! Long runs of real programs. Each prints its figures:
//!
//! ```text
//! scripts/test --release --test mounted endurance -- --ignored --nocapture --test-threads 1
//! ```

use std::fs::{self, File};
use std::process::{Child, Command};
use std::thread;
use std::time::{Duration, Instant};

use crate::conformance::fsx;
use crate::harness::tree::{self, noise};
use crate::harness::{MIB, Pool, wait_until};

fn pool_with_segments_of(size: &str) -> Pool {
    let mut pool = Pool::blank(6);
    pool.create(&["--segment-size", size]).ok();
    pool.mount();
    pool
}

/// Runs a program for as long as it takes, and prints the end of its output.
fn run_long(command: &mut Command, lines: usize) -> String {
    let began = Instant::now();
    let output = command.output().unwrap();
    let text = String::from_utf8_lossy(&[output.stdout, output.stderr].concat()).into_owned();
    assert!(output.status.success(), "{command:?}: {}\n{text}", output.status);
    text.lines().skip(text.lines().count().saturating_sub(lines)).for_each(|line| println!("{line}"));
    println!("{:?} took {:.0} s", command.get_program(), began.elapsed().as_secs_f64());
    text
}

struct KilledOnDrop(Child);

impl Drop for KilledOnDrop {
    fn drop(&mut self) {
        let _ = self.0.kill().and_then(|()| self.0.wait());
    }
}

#[test]
#[ignore = "takes many minutes"]
fn million_fsx_operations_pass_beside_compaction_and_rebuilds() {
    let mut pool = pool_with_segments_of("4M");
    tree::write_large(&pool.mnt.join("ballast"), 32);
    // fsx leaves a mapping behind at each mapped read, and slows with the square of a run's length.
    const RUNS: u32 = 50;
    let start = |pool: &Pool| {
        let log = File::create(pool.path("fsx.log")).unwrap();
        let mut command = fsx(pool, fastrand::u32(..), 1_000_000 / RUNS);
        KilledOnDrop(command.stdout(log.try_clone().unwrap()).stderr(log).spawn().unwrap())
    };
    let (began, mut running, mut passed) = (Instant::now(), start(&pool), 0);
    let (mut rebuilds, mut looks, mut compacting, mut most_bytes) = (0, 0, 0, 0);
    loop {
        if let Some(exit) = running.0.try_wait().unwrap() {
            let output = fs::read_to_string(pool.path("fsx.log")).unwrap();
            assert!(exit.success() && output.contains("A-OK"), "{output}");
            passed += 1;
            if passed == RUNS {
                break;
            }
            running = start(&pool);
        }
        let status = pool.status();
        looks += 1;
        compacting += u32::from(status["job"]["name"] == "compaction");
        most_bytes = most_bytes.max(pool.disk_bytes());
        if looks % 40 == 1 && status["state"] == "healthy" {
            let disk = rebuilds % 6;
            pool.swap(disk);
            wait_until("the new disk is taken in", || pool.disks[disk].join("shards").exists());
            rebuilds += 1;
            // Files that keep parts of segments alive, so that compaction has more to move.
            for index in 0..64 {
                fs::write(pool.mnt.join(format!("small-{index}")), noise(index, 64 << 10)).unwrap();
            }
        }
        thread::sleep(Duration::from_millis(500));
    }

    println!(
        "1,000,000 operations in {:.0} s, {rebuilds} rebuilds, compacting at {compacting} of {looks} looks, \
         at most {} MiB on the disks",
        began.elapsed().as_secs_f64(),
        most_bytes / MIB as u64
    );
    pool.wait_for_state("healthy");
    pool.remount();
    tree::check_large(&pool.mnt.join("ballast"), 32);
    pool.assert_intact();
}

#[test]
#[ignore = "runs for half a minute"]
fn dbench_runs_without_an_error() {
    let mut pool = pool_with_segments_of("32M");
    let output = run_long(pool.command("dbench").args(["-D", "mnt", "-t", "20", "4"]), 2);
    assert!(output.contains("Throughput") && !output.contains("ERROR") && !output.contains("failed:"));
    pool.remount();
    pool.assert_intact();
}

#[test]
#[ignore = "runs for minutes"]
fn file_stressors_of_stress_ng_verify() {
    const STRESSORS: &str = "access,chdir,chmod,chown,copy-file,dentry,dir,dirdeep,dirmany,fallocate,fcntl,\
        filename,flock,fpunch,fsize,hdd,link,lockf,lockofd,mknod,msync,readahead,rename,seek,\
        symlink,touch,utime,xattr";
    let mut pool = pool_with_segments_of("32M");
    // Left out: `getdent` and `open` also visit /proc, /sys and /dev, and `iomix` drops the whole machine's caches.
    for name in STRESSORS.split(',') {
        let mut stress = pool.command("stress-ng");
        stress.args([&format!("--{name}"), "2", "--verify", "--timeout", "2", "--temp-path", "mnt"]);
        if ["copy-file", "fallocate", "hdd", "readahead"].contains(&name) {
            stress.args([&format!("--{name}-bytes"), "256M"]);
        }
        println!("{name}");
        let output = run_long(&mut stress, 1);
        assert!(!output.contains("fail:") && !output.contains("skipping"), "{output}");
    }
    pool.remount();
    pool.assert_intact();
}

#[test]
#[ignore = "compiles for minutes"]
fn this_project_builds_inside_a_mount() {
    let mut pool = pool_with_segments_of("32M");
    run_long(pool.command("git").args(["clone", "-q", env!("CARGO_MANIFEST_DIR"), "mnt/pbfs"]), 0);
    let mut cargo = pool.command(env!("CARGO"));
    cargo.current_dir(pool.mnt.join("pbfs")).env("CARGO_PROFILE_DEV_OPT_LEVEL", "0");
    cargo.args(["build", "--locked", "-j1", "--target-dir", "target"]);
    cargo.args(["--config", r#"profile.dev.package."*".opt-level=0"#]);
    run_long(&mut cargo, 1);
    pool.remount();
    assert!(!run_long(&mut cargo, 1).contains("Compiling"), "a second build found something to do");
    run_long(pool.command(pool.mnt.join("pbfs/target/debug/pbfs")).arg("status"), 1);
}
