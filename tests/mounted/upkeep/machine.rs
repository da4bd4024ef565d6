//! What the daemon is handed by its machine and its caller: a clock, huge pages, descriptors and signals.

use std::fs::{self, File};
use std::os::fd::AsRawFd;
use std::process::{Command, Stdio};

use rustix::process::{Pid, PidfdFlags, Signal, pidfd_open, pidfd_send_signal};

use super::{events, on_event};
use crate::harness::{Cover, MIB, Pool, Process, have_root, run, wait_until};

const TEN_YEARS: i64 = 10 * 365 * 24 * 60 * 60;

/// Builds `machine.c`, as a program and as the library that [`on_other_machine`] preloads.
fn build_machine(pool: &Pool) {
    fs::write(pool.path("machine.c"), include_str!("machine.c")).unwrap();
    pool.shell("cc -o machine machine.c; cc -shared -fPIC -o machine.so machine.c");
}

fn on_other_machine(pool: &Pool, args: &[&str]) -> Command {
    let mut pbfs = pool.pbfs_command();
    pbfs.env("LD_PRELOAD", pool.path("machine.so")).env("CLOCK_LINK", pool.path("clock")).args(args);
    pbfs
}

fn daemon(pool: &Pool) -> Pid {
    Pid::from_raw(pool.status()["pid"].as_i64().unwrap() as i32).unwrap()
}

#[test]
fn scrub_under_a_clock_years_ahead_does_not_hold_back_the_next() {
    let mut pool = Pool::created();
    build_machine(&pool);
    pool.shell(&format!("ln -s {TEN_YEARS} clock"));
    run(&mut on_other_machine(&pool, &["scrub"])).ok();
    for mounted in [false, true] {
        if mounted {
            pool.mount();
        }
        pool.pbfs(&["status"]).ok().prints("Run `pbfs scrub`").prints("in the future");
        pool.pbfs(&["status", "--prometheus"]).ok().prints("\npbfs_last_scrub_timestamp_seconds 0\n");
        assert!(pool.status()["last_scrub"].is_null());
    }
    pool.pbfs(&["offline", "d5"]).ok();
    pool.pbfs(&["online", "d5"]).ok().prints("Run `pbfs scrub`");
    pool.pbfs(&["scrub"]).ok();
    pool.pbfs(&["status"]).ok().prints("nothing to do");
}

#[test]
fn clock_that_jumps_under_the_daemon_holds_back_no_alert_and_no_rebuild() {
    let pool = Pool::filled();
    build_machine(&pool);
    on_event(&pool, "echo $PBFS_EVENT");
    run(&mut on_other_machine(&pool, &["mount", "mnt"])).ok();
    for (round, seconds) in [TEN_YEARS, -TEN_YEARS].into_iter().enumerate() {
        pool.shell(&format!("ln -sfn -- {seconds} clock"));
        pool.destroy(3 + round);
        wait_until("the alert is raised", || events(&pool).matches("disk_failed").count() > round);
        fs::create_dir(&pool.disks[3 + round]).unwrap();
        pool.wait_for_state("healthy");
    }
    pool.pbfs(&["unmount", "mnt"]).ok();
}

/// Does at once what the kernel does in time when huge pages are set to `always`. Returns the resident bytes.
fn collapse_into_huge_pages(pid: Pid) -> usize {
    const HUGE_PAGE_BYTES: usize = 2 * MIB;
    let process = pidfd_open(pid, PidfdFlags::empty()).unwrap();
    for line in
        fs::read_to_string(format!("/proc/{pid}/maps")).unwrap().lines().filter(|l| l.contains(" rw-p "))
    {
        let mut ends = line.split(['-', ' ']).map(|end| usize::from_str_radix(end, 16).unwrap());
        let (start, end) = (ends.next().unwrap(), ends.next().unwrap());
        for at in (start.next_multiple_of(HUGE_PAGE_BYTES)..end).step_by(HUGE_PAGE_BYTES) {
            let range = libc::iovec { iov_base: at as *mut _, iov_len: HUGE_PAGE_BYTES };
            // SAFETY: the call reads one `iovec`, and changes the contents of no memory.
            unsafe {
                libc::syscall(
                    libc::SYS_process_madvise,
                    process.as_raw_fd(),
                    &range,
                    1usize,
                    libc::MADV_COLLAPSE,
                    0,
                )
            };
        }
    }
    let pages = fs::read_to_string(format!("/proc/{pid}/statm")).unwrap();
    pages.split(' ').nth(1).unwrap().parse::<usize>().unwrap() * 4096
}

#[test]
fn idle_daemon_does_not_grow_when_huge_pages_are_always_on() {
    const SETTINGS: &str = "/sys/kernel/mm/transparent_hugepage";
    if !have_root() || !fs::exists(SETTINGS).unwrap() {
        return;
    }
    let pool = Pool::created();
    build_machine(&pool);
    pool.shell("mkdir settings; echo '[always] madvise never' >settings/enabled");
    let _settings = Cover::new(SETTINGS, &pool.path("settings"));
    run(&mut on_other_machine(&pool, &["mount", "-o", "memory=512M", "mnt"])).ok();
    pool.shell("for i in $(seq 64); do echo $i >mnt/$i & done; wait");
    let resident_bytes = collapse_into_huge_pages(daemon(&pool));
    assert!(resident_bytes < 48 * MIB, "{resident_bytes} bytes is more than the program's share");
    pool.pbfs(&["unmount", "mnt"]).ok();
}

#[test]
fn daemon_gets_only_the_huge_pages_that_it_asks_for_where_the_kernel_allows() {
    let pool = Pool::created();
    build_machine(&pool);
    on_event(&pool, pool.path("machine").to_str().unwrap());
    pool.pbfs(&["mount", "mnt"]).ok();
    pool.pbfs(&["scrub"]).ok();
    wait_until("the program has run", || events(&pool).ends_with('\n'));
    assert!(events(&pool).starts_with("3 1\n") || events(&pool).ends_with(" 0\n"), "{}", events(&pool));
    pool.pbfs(&["unmount", "mnt"]).ok();
}

#[test]
fn daemon_closes_the_pipes_and_locks_that_it_inherited() {
    for mount in ["mount mnt", "mount -f mnt", "mount /dev/fd/8"] {
        let pool = Pool::created();
        let script = format!(r#"exec 7>&1 >/dev/null 8<mnt 200>lock; flock 200; exec "$0" {mount}"#);
        let mut bash = pool.command("bash");
        let mut caller =
            Process::start(bash.args(["-c", &script, env!("CARGO_BIN_EXE_pbfs")]).stdout(Stdio::piped()));
        wait_until("the pool is mounted", || pool.is_mounted());
        wait_until("the caller has returned", || mount.contains(" -f") || caller.has_ended());
        assert!(File::open(pool.path("lock")).unwrap().try_lock().is_ok(), "{mount} keeps the lock");
        let pipe = caller.0.stdout.take().unwrap();
        rustix::io::ioctl_fionbio(&pipe, true).unwrap();
        assert_eq!(rustix::io::read(&pipe, &mut [0]), Ok(0), "{mount} keeps the pipe");
        wait_until("the daemon listens", || !pool.status()["pid"].is_null());
        pool.pbfs(&["unmount", "mnt"]).ok();
    }
}

#[test]
fn alert_of_a_command_is_not_handed_what_that_inherited() {
    let pool = Pool::created();
    on_event(&pool, "ls -l /proc/self/fd");
    pool.shell(&format!("'{}' scrub 9>lock", env!("CARGO_BIN_EXE_pbfs")));
    wait_until("the program has run", || events(&pool).contains("/events"));
    assert!(!events(&pool).contains("/lock"), "{}", events(&pool));
}

#[test]
fn daemon_stops_on_a_signal_that_its_caller_had_blocked() {
    let pool = Pool::created();
    let odd = ["--block-signal=TERM", "--ignore-signal=CHLD", env!("CARGO_BIN_EXE_pbfs"), "mount", "mnt"];
    run(pool.command("env").args(odd)).ok();
    pidfd_send_signal(pidfd_open(daemon(&pool), PidfdFlags::empty()).unwrap(), Signal::TERM).unwrap();
    wait_until("the pool is unmounted", || !pool.is_mounted());
    wait_until("the daemon has gone", || pool.status()["pid"].is_null());
}
