//! A device that takes no more requests.

use std::fs::{self, File};
use std::os::unix::fs::{FileExt, OpenOptionsExt};
use std::path::Path;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::SeqCst};
use std::thread;

use rustix::process::Signal;

use super::{device_of, figure};
use crate::harness::{MIB, Pool, have_root, loops, tree, wait_until};

const READERS: usize = 4;
const MEBIBYTES: usize = 4;
/// Where the count of requests under way is in a device's `stat`.
const IN_FLIGHT: usize = 8;

#[repr(align(4096))]
struct Block([u8; 4096]);

fn open_direct(path: &Path) -> File {
    File::options().read(true).custom_flags(libc::O_DIRECT).open(path).unwrap()
}

fn stop(pool: &Pool) {
    pool.signal(Signal::STOP);
    wait_until("every thread has stopped", || {
        let mut threads = fs::read_dir(format!("/proc/{}/task", pool.pid())).unwrap().flatten();
        threads.all(|thread| {
            fs::read_to_string(thread.path().join("stat")).is_ok_and(|stat| stat.contains(") T "))
        })
    });
}

/// Lets everything go on, however the test ends.
struct Release<'a>([&'a Pool; 2], &'a AtomicBool);

impl Drop for Release<'_> {
    fn drop(&mut self) {
        self.1.store(true, SeqCst);
        self.0.iter().for_each(|pool| pool.signal(Signal::CONT));
    }
}

#[test]
fn small_reads_go_around_a_device_whose_queue_is_full() {
    if !have_root() {
        return;
    }
    for mkfs in ["mkfs.ext4 -b4096 -Elazy_journal_init=1,lazy_itable_init=0", "mkfs.xfs -lsize=64m"] {
        // The device's image lies in another pool, so it stands still while that pool's daemon does.
        let (server, mut pool) = (Pool::mounted(), Pool::blank_on_loops(6, 64 * MIB));
        let (image, disk) = (server.mnt.join("image"), pool.disks[3].clone());
        pool.shell(&format!(
            "umount d3; truncate -s 300M local; {mkfs} -q local; cp --sparse=always local '{0}'
             mount -o loop '{0}' d3; mkdir d3/pool",
            image.display()
        ));
        pool.disks[3] = disk.join("pool");
        pool.create(&["--segment-size", "4M"]).ok();
        pool.mount();
        tree::write_large(&pool.mnt.join("file"), MEBIBYTES);
        tree::write_large(&disk.join("other"), 8);
        pool.unmount();
        pool.mount_with("ro");
        rustix::fs::syncfs(File::open(&disk).unwrap()).unwrap();

        let (device, image) = (device_of(&disk), File::open(&image).unwrap());
        let (file, other) = (open_direct(&pool.mnt.join("file")), open_direct(&disk.join("other")));
        let expected: Vec<u8> = (0..MEBIBYTES).flat_map(|index| tree::noise(index as u64, MIB)).collect();
        let (reads, is_over) = ([const { AtomicU64::new(0) }; READERS], AtomicBool::new(false));
        let all_read_more = || {
            let before = reads.each_ref().map(|count| count.load(SeqCst));
            wait_until("every reader gets on", || {
                reads.iter().zip(before).all(|(count, before)| count.load(SeqCst) > before + 200)
            });
        };
        thread::scope(|scope| {
            let _release = Release([&server, &pool], &is_over);
            for (seed, count) in (0..).zip(&reads) {
                let (file, expected, is_over) = (&file, &expected, &is_over);
                scope.spawn(move || {
                    let (mut random, mut block) = (fastrand::Rng::with_seed(seed), Block([0; 4096]));
                    while !is_over.load(SeqCst) {
                        // Far apart, so that nothing is read ahead and cached.
                        let at = random.usize(..expected.len() >> 16) << 16;
                        file.read_exact_at(&mut block.0, at as u64).unwrap();
                        assert!(block.0 == expected[at..][..4096]);
                        count.fetch_add(1, SeqCst);
                    }
                });
            }
            all_read_more();

            // The daemon must not find the device slow before its queue is full.
            [&pool, &server].into_iter().for_each(stop);
            rustix::fs::fadvise(&image, 0, None, rustix::fs::Advice::DontNeed).unwrap();
            let depth = figure(&device.join("queue/nr_requests"), 0);
            for index in 0..depth + 64 {
                let other = &other;
                scope.spawn(move || {
                    other.read_exact_at(&mut Block([0; 4096]).0, index % 1024 * 8192).unwrap()
                });
            }
            wait_until("the queue is full", || figure(&device.join("stat"), IN_FLIGHT) >= depth);
            pool.signal(Signal::CONT);
            all_read_more();
            let in_flight = figure(&device.join("stat"), IN_FLIGHT);
            assert!(in_flight >= depth, "{in_flight} of {depth}");
        });
        drop((file, other, image));
        pool.unmount();
        loops::unplug(&disk);
    }
}
