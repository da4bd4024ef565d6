//! The main job on devices that are as slow as hard disks, beside a writer. It prints the writer's longest call
//! in each phase:
//!
//! ```text
//! scripts/test --release --test mounted -- --ignored --nocapture hard_disks
//! ```

use std::fs::{self, File, Permissions};
use std::os::unix::fs::{FileExt, OpenOptionsExt, PermissionsExt};
use std::path::{Path, PathBuf};
use std::process::Command;
use std::thread;
use std::time::{Duration, Instant};

use crate::harness::{MIB, Pool, have_root, loops, run, tree, wait_until};
use crate::slow::{Frozen, Writer, log, replicas};

const OPERATIONS_PER_SECOND: u32 = 150;
const FILES: usize = 400_000;
const CHMODS: usize = 12_000;
const LARGE_MEBIBYTES: usize = 1000;
/// Limits in the root of this hierarchy hold for the filesystem's own threads too.
const THROTTLES: &str = "/sys/fs/cgroup/blkio";

/// An ext4 filesystem on a loop device that is limited while this lives.
struct Device {
    node: PathBuf,
    point: PathBuf,
}

impl Device {
    fn new(point: &Path) -> Device {
        let image = point.with_extension("img");
        File::create(&image).unwrap().set_len(16 << 30).unwrap();
        run(Command::new("mkfs.ext4").args(["-q", "-m0", "-Elazy_journal_init=1"]).arg(&image)).ok();
        let node =
            run(Command::new("losetup").args(["--find", "--show"]).arg(&image)).ok().stdout.trim().into();
        let device = Device { node, point: point.to_owned() };
        device.mount();
        device
            .limit(OPERATIONS_PER_SECOND)
            .expect("this test needs the blkio controller of cgroup version 1");
        device
    }

    fn name(&self) -> &Path {
        self.node.strip_prefix("/dev").unwrap()
    }

    /// Zero lifts the limit.
    fn limit(&self, per_second: u32) -> std::io::Result<()> {
        let number = fs::read_to_string(Path::new("/sys/block").join(self.name()).join("dev"))?;
        let groups = fs::read_to_string("/proc/self/cgroup")?;
        let own = groups.lines().find_map(|line| line.split_once(":blkio:")).map_or("", |(_, path)| path);
        for (group, kind) in ["", own].into_iter().flat_map(|group| [(group, "read"), (group, "write")]) {
            fs::write(
                format!("{THROTTLES}{group}/blkio.throttle.{kind}_iops_device"),
                format!("{} {per_second}", number.trim()),
            )?;
        }
        Ok(())
    }

    fn mount(&self) {
        run(Command::new("mount").args(["-o", "noinit_itable"]).arg(&self.node).arg(&self.point)).ok();
    }

    /// Loses what was not synced, and leaves a bare mount point.
    fn vanish(&self) {
        loops::kill(&self.point);
        loops::unplug(&self.point);
    }

    fn come_back(&self) {
        wait_until("the dead filesystem is let go", || !Path::new("/sys/fs/ext4").join(self.name()).exists());
        self.mount();
    }
}

impl Drop for Device {
    fn drop(&mut self) {
        let _ = self.limit(0);
        // It goes with its last mount.
        let _ = Command::new("losetup").arg("--detach").arg(&self.node).status();
    }
}

fn file(pool: &Pool, number: usize) -> PathBuf {
    pool.mnt.join(format!("tree/{}/{number}", number / 1000))
}

fn contents(number: usize) -> Vec<u8> {
    tree::noise(number as u64, 1 + number % 200)
}

/// Waits without a limit, since each phase takes minutes.
fn await_status(pool: &Pool, holds: impl Fn(&serde_json::Value) -> bool) {
    while !holds(&pool.status()) {
        thread::sleep(Duration::from_millis(500));
    }
}

fn together<T: Sync>(items: impl IntoIterator<Item = T>, work: impl Fn(&T) + Sync) {
    let items: Vec<T> = items.into_iter().collect();
    thread::scope(|scope| items.iter().for_each(|item| drop(scope.spawn(|| work(item)))));
}

#[test]
#[ignore = "takes two minutes"]
fn idle_disk_that_another_program_keeps_busy_is_not_failed() {
    if !have_root() {
        return;
    }
    let mut pool = Pool::blank(6);
    let device = Device::new(&pool.disks[5]);
    pool.create(&[]).ok();
    pool.mount_with("timeout=5");
    device.limit(10).unwrap();
    // The pool reads each label from its device once a minute, and then queues behind these readers.
    let until = Instant::now() + Duration::from_secs(85);
    together(0..120, |_| {
        let file = File::options().read(true).custom_flags(libc::O_DIRECT).open(&device.node).unwrap();
        let mut block = memmap2::MmapMut::map_anon(4096).unwrap();
        while Instant::now() < until {
            file.read_exact_at(&mut block, 4096 * fastrand::u64(..1 << 20)).unwrap();
        }
    });
    device.limit(0).unwrap();
    assert!(!log(&pool).contains("does not answer"), "{}", log(&pool));
    pool.unmount();
}

#[test]
#[ignore = "takes half an hour"]
fn busy_evening_a_glitch_and_a_dead_disk_lose_nothing() {
    if !have_root() {
        return;
    }
    let (mut pool, writer) = (Pool::blank(6), Writer::default());
    let devices: Vec<Device> = pool.disks.iter().map(|disk| Device::new(disk)).collect();
    let mut replacement = None;
    pool.create(&[]).ok();
    pool.mount();
    let mut changed: Vec<usize> = (0..FILES).collect();
    fastrand::Rng::with_seed(1).shuffle(&mut changed);
    changed.truncate(CHMODS);
    changed.sort_unstable();

    let mut logged = 0;
    // No disk but the `faulty` ones may be blamed, and no call may fail unless several are.
    let mut phase = |name: &str, faulty: &[usize], work: &mut dyn FnMut()| {
        let began = Instant::now();
        work();
        writer.gets_on();
        let (errors, stall) = (writer.take_errors(), writer.take_longest_call().as_secs_f64());
        println!(
            "{name}: {:.0} s, longest call {stall:.2} s, {} errors",
            began.elapsed().as_secs_f64(),
            errors.len()
        );
        assert!(errors.is_empty() || faulty.len() > 2, "{errors:?}");
        let news = log(&pool).split_off(logged);
        logged += news.len();
        print!("{news}");
        for (disk, path) in pool.disks.iter().enumerate().filter(|(disk, _)| !faulty.contains(disk)) {
            assert!(!news.contains(&format!("{}: ", path.display())), "d{disk} was blamed");
        }
    };
    let wait_for_health = || await_status(&pool, |status| status["state"] == "healthy");
    writer.beside(&pool, Duration::from_millis(100), || {
        phase("filling", &[], &mut || {
            for number in 0..FILES {
                if number % 1000 == 0 {
                    fs::create_dir_all(file(&pool, number).parent().unwrap()).unwrap();
                }
                fs::write(file(&pool, number), contents(number)).unwrap();
            }
            tree::write_large(&pool.mnt.join("large"), LARGE_MEBIBYTES);
        });
        phase("scattered chmods, and their checkpoint", &[], &mut || {
            let root = || fs::read(pool.disks[0].join("meta/root.0")).unwrap();
            for number in &changed {
                fs::set_permissions(file(&pool, *number), Permissions::from_mode(0o400)).unwrap();
            }
            // A checkpoint writes the root twice, and one may be under way.
            for _ in 0..4 {
                let before = root();
                await_status(&pool, |_| root() != before);
            }
        });
        phase("scrub", &[], &mut || pool.assert_intact());
        phase("a replica hangs for 15 s", &[0], &mut || {
            let _frozen = Frozen::new(&pool.disks[0]);
            thread::sleep(Duration::from_secs(15));
        });
        phase("it catches up", &[0], &mut || wait_for_health());
        let gone = replicas(&pool);
        phase("glitch of all replicas", &gone, &mut || {
            together(&gone, |disk| devices[**disk].vanish());
            thread::sleep(Duration::from_secs(4));
            together(&gone, |disk| devices[**disk].come_back());
            await_status(&pool, |status| gone.iter().all(|disk| status["disks"][disk]["total_bytes"] != 0));
        });
        let dead = gone[0];
        phase("a replica dies, and its role moves", &[dead], &mut || {
            devices[dead].vanish();
            pool.wait_for_loss(&[dead]);
            await_status(&pool, |_| replicas(&pool).len() == 3);
        });
        phase("rebuild", &[dead], &mut || {
            fs::remove_file(pool.disks[dead].with_extension("img")).unwrap();
            replacement = Some(Device::new(&pool.disks[dead]));
            wait_for_health();
        });
    });
    let away = replicas(&pool);
    println!(
        "the index takes {} MiB",
        pool.disks[away[0]].join("meta/index").metadata().unwrap().len() as usize / MIB
    );
    pool.unmount();

    devices.iter().chain(&replacement).for_each(|device| device.limit(0).unwrap());
    away[..2].iter().for_each(|disk| loops::unplug(&pool.disks[*disk]));
    pool.mount_with("ro");
    for number in 0..FILES {
        assert!(fs::read(file(&pool, number)).unwrap() == contents(number), "file {number}");
        let is_changed = file(&pool, number).metadata().unwrap().permissions().mode() & 0o777 == 0o400;
        assert_eq!(is_changed, changed.binary_search(&number).is_ok());
    }
    tree::check_large(&pool.mnt.join("large"), LARGE_MEBIBYTES);
    writer.check_files(&pool);
    pool.unmount();
}
