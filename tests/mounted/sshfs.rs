//! Disks on SSHFS. Each has its own `sftp-server`, at the other end of a TCP connection on loopback.

use std::io::{Read, Write};
use std::net::TcpListener;
use std::os::fd::OwnedFd;
use std::os::unix::fs::MetadataExt;
use std::path::Path;
use std::process::{Command, Stdio};
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::SeqCst};
use std::{fs, thread};

use rustix::process::Signal;

use crate::harness::reads::assert_near;
use crate::harness::{Pool, Process, run, tree, wait_until};

/// Those in docs/operations.md that are not about ssh itself.
const DOCUMENTED_OPTIONS: &str = "no_readahead,dir_cache=no";

/// Drop it before its pool, whose daemon cannot die while it waits for a stopped server.
struct Remote {
    server: Process,
    _client: Process,
    bytes_sent: Arc<AtomicU64>,
}

impl Remote {
    fn mount(disk: &Path, options: &str) -> Self {
        let served = disk.with_extension("served");
        fs::create_dir(&served).unwrap();
        let listener = TcpListener::bind("127.0.0.1:0").unwrap();
        let options = format!("directport={},{options}", listener.local_addr().unwrap().port());
        let source = format!("127.0.0.1:{}", served.display());
        let mut sshfs = Command::new("sshfs");
        let mut client =
            Process::start(sshfs.args(["-f", "-o", &options, &source]).arg(disk).stdin(Stdio::null()));

        listener.set_nonblocking(true).unwrap();
        let mut accepted = None;
        wait_until("sshfs connects", || {
            assert!(!client.has_ended(), "sshfs has ended");
            accepted = listener.accept().ok();
            accepted.is_some()
        });
        let (mut stream, _) = accepted.unwrap();
        stream.set_nodelay(true).unwrap();
        let socket = OwnedFd::from(stream.try_clone().unwrap());
        let mut sftp = Command::new("/usr/lib/openssh/sftp-server");
        let mut server = Process::start(sftp.stdin(socket).stdout(Stdio::piped()));
        let (mut replies, bytes_sent) = (server.0.stdout.take().unwrap(), Arc::new(AtomicU64::new(0)));
        let counter = bytes_sent.clone();
        thread::spawn(move || {
            let mut buffer = vec![0; 1 << 16];
            while let Ok(count @ 1..) = replies.read(&mut buffer)
                && stream.write_all(&buffer[..count]).is_ok()
            {
                counter.fetch_add(count as u64, SeqCst);
            }
        });
        wait_until("sshfs has mounted", || {
            disk.metadata().unwrap().dev() != served.metadata().unwrap().dev()
        });
        Self { server, _client: client, bytes_sent }
    }
}

fn mount_all(pool: &Pool, options: &str) -> Vec<Remote> {
    pool.disks.iter().map(|disk| Remote::mount(disk, options)).collect()
}

#[test]
fn server_that_stops_answering_is_done_without_and_taken_back() {
    let mut pool = Pool::blank(6);
    let remotes = mount_all(&pool, DOCUMENTED_OPTIONS);
    pool.create(&["--segment-size", "1M"]).ok();
    pool.mount();
    pool.fill();
    pool.unmount();

    pool.mount_with("timeout=5");
    remotes[0].server.signal(Signal::STOP);
    pool.check_files();
    tree::write_large(&pool.mnt.join("meanwhile"), 5);
    pool.wait_for_loss(&[0]);
    remotes[0].server.signal(Signal::CONT);
    pool.wait_for_state("healthy");
    pool.unmount();

    for disk in &pool.disks[1..3] {
        run(Command::new("fusermount3").arg("-u").arg(disk)).ok();
    }
    pool.mount_with("ro");
    pool.check_files();
    tree::check_large(&pool.mnt.join("meanwhile"), 5);
    pool.unmount();
}

#[test]
fn status_and_reads_finish_while_a_disk_hangs() {
    // The first disk holds a copy of the metadata, and the last does not.
    for (disk, has_metadata) in [(0, true), (5, false)] {
        let mut pool = Pool::blank(6);
        // Declared first so that it is dropped after the server: it cannot die while it waits for that.
        let mut writer;
        let remote = Remote::mount(&pool.disks[disk], DOCUMENTED_OPTIONS);
        pool.create(&["--segment-size", "1M"]).ok();
        pool.mount();
        pool.fill();
        fs::create_dir(pool.mnt.join("apart")).unwrap();
        pool.unmount();

        // The pool would wait a day for the disk, so whatever waits with it never finishes.
        pool.mount_with("timeout=1440m");
        assert_eq!(pool.status()["disks"][disk]["metadata"], has_metadata);
        remote.server.signal(Signal::STOP);
        // A writer may wait for the disk, and the kernel then keeps its directory locked.
        let write = ["if=sample/size-1048577", "of=mnt/apart/new", "bs=1M", "conv=fsync", "status=none"];
        writer = Process::start(pool.command("dd").args(write));
        run(pool.command("diff").args(["-r", "--no-dereference", "sample", "mnt/sample"])).ok();
        wait_until("status calls the disk slow", || {
            pool.status()["disks"][disk]["note"] == "it is slow to answer"
        });
        pool.pbfs(&["status"]).prints("slow to answer");

        remote.server.signal(Signal::CONT);
        wait_until("the write ends", || writer.has_ended());
        assert!(writer.0.wait().unwrap().success());
        pool.assert_intact();
        pool.unmount();
    }
}

/// What the helpers of a 4+2 pool send for a rebuild, in disks' worth.
fn rebuild_traffic(options: &str, segment_size: &str, mebibytes: usize) -> f64 {
    let mut pool = Pool::blank(6);
    let remotes = mount_all(&pool, options);
    pool.create(&["--segment-size", segment_size]).ok();
    pool.mount();
    tree::write_large(&pool.mnt.join("large"), mebibytes);
    pool.unmount();
    let held: u64 = pool.shards(5).iter().map(|shard| shard.metadata().unwrap().len()).sum();
    pool.empty(5);

    let sent = || remotes[..5].iter().map(|remote| remote.bytes_sent.load(SeqCst)).sum::<u64>();
    let before = sent();
    let report = pool.repair(&["--json"]).ok().json();
    let traffic = (sent() - before) as f64 / held as f64;
    println!("{options}, segments of {segment_size}: the helpers sent {traffic:.3} disks' worth");
    println!(
        "{} bytes of shards were asked for, and {} of metadata",
        report["bytes_read"], report["metadata_bytes"]
    );
    traffic
}

#[test]
fn rebuild_over_sshfs_moves_2_67_disks() {
    assert_near("disks sent", rebuild_traffic(DOCUMENTED_OPTIONS, "16M", 240), 2.67);
}

#[test]
#[ignore = "only prints figures"]
fn rebuild_traffic_with_and_without_the_documented_options() {
    for options in ["rw", DOCUMENTED_OPTIONS] {
        rebuild_traffic(options, "4M", 120);
        rebuild_traffic(options, "16M", 240);
    }
}
