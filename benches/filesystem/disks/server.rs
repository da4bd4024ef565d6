//! Serves one modelled disk as a file that a loop device can sit on. Its bytes are in a sparse tmpfs file with no
//! name, which goes when the server does.
//!
//! Each server is a process of its own: a thread of the benchmark that died waiting for a disk in the same
//! process would wait for ever. It ends when its file is unmounted.
//!
//! A disk answers at once until it is told to keep time, so that filling it is quick.

use std::fs::File;
use std::io::{self, BufRead, BufReader, Write};
use std::os::unix::fs::FileExt;
use std::os::unix::process::CommandExt;
use std::path::Path;
use std::process::{Child, ChildStdout, Command, Stdio};
use std::sync::Arc;
use std::thread;
use std::time::{Duration, Instant, UNIX_EPOCH};

use fuser::{
    Config, FileAttr, FileHandle, FileType, Filesystem, FopenFlags, INodeNo, InitFlags, KernelConfig,
    LockOwner, MountOption, OpenFlags, ReplyAttr, ReplyData, ReplyEmpty, ReplyOpen, ReplyWrite, Request,
    Session, SessionACL, WriteFlags,
};
use parking_lot::{Condvar, Mutex, MutexGuard};
use rustix::fs::{MemfdFlags, memfd_create};

use super::model::{Counts, Model};
use super::settings::{DISK_BYTES, slowdown};

/// The argument that makes the benchmark's executable a server.
pub const SERVE: &str = "serve-one-disk";
const FILE_VARIABLE: &str = "PBFS_BENCH_SERVED_FILE";

/// The benchmark's end of a server.
pub struct Server {
    child: Child,
    answers: Mutex<BufReader<ChildStdout>>,
}

impl Server {
    /// Returns once `file` is mounted.
    pub fn start(file: &Path) -> Server {
        File::create(file).unwrap();
        // This name still works after a build has replaced the executable.
        let mut command = Command::new("/proc/self/exe");
        command.arg(SERVE).env(FILE_VARIABLE, file).stdin(Stdio::piped()).stdout(Stdio::piped());
        // Out of reach of Ctrl-C, since unmounting what is on the disk needs the disk.
        let mut child = command.process_group(0).spawn().unwrap();
        let server = Server { answers: Mutex::new(BufReader::new(child.stdout.take().unwrap())), child };
        server.keep_time(false);
        server
    }

    /// Turns the delays on or off, and returns what the disk did since the last call.
    pub fn keep_time(&self, is_timed: bool) -> Counts {
        let (mut answers, mut line) = (self.answers.lock(), String::new());
        writeln!(self.child.stdin.as_ref().unwrap(), "{is_timed}").unwrap();
        answers.read_line(&mut line).unwrap();
        serde_json::from_str(&line).expect("the modelled disk has ended")
    }
}

impl Drop for Server {
    fn drop(&mut self) {
        let deadline = Instant::now() + Duration::from_secs(5);
        while matches!(self.child.try_wait(), Ok(None)) && Instant::now() < deadline {
            thread::sleep(Duration::from_millis(5));
        }
        let _ = (self.child.kill(), self.child.wait());
    }
}

enum Caller {
    Read { offset_bytes: u64, len_bytes: u32, reply: ReplyData },
    Write { len_bytes: u32, reply: ReplyWrite },
    Flush(ReplyEmpty),
}

struct State {
    model: Model<Caller>,
    is_timed: bool,
}

struct Disk {
    image: File,
    state: Mutex<State>,
    has_work: Condvar,
    began: Instant,
    slowdown: f64,
}

impl Disk {
    fn now(&self) -> f64 {
        self.began.elapsed().as_secs_f64() / self.slowdown
    }

    fn answer(&self, caller: Caller) {
        match caller {
            Caller::Read { offset_bytes, len_bytes, reply } => {
                let mut bytes = vec![0; len_bytes as usize];
                match self.image.read_at(&mut bytes, offset_bytes) {
                    Ok(count) => reply.data(&bytes[..count]),
                    Err(error) => reply.error(error.into()),
                }
            }
            Caller::Write { len_bytes, reply } => reply.written(len_bytes),
            Caller::Flush(reply) => reply.ok(),
        }
    }

    fn submit(&self, caller: Caller, enqueue: impl FnOnce(&mut Model<Caller>, f64, Caller)) {
        let mut state = self.state.lock();
        let due = if state.is_timed {
            let (now, was_busy_until) = (self.now(), state.model.busy_until());
            enqueue(&mut state.model, now, caller);
            let due = state.model.advance(now);
            if state.model.busy_until() != was_busy_until {
                self.has_work.notify_one();
            }
            due
        } else {
            vec![caller]
        };
        drop(state);
        due.into_iter().for_each(|caller| self.answer(caller));
    }

    fn answer_when_due(&self) {
        let mut state = self.state.lock();
        loop {
            let due = state.model.advance(self.now());
            MutexGuard::unlocked(&mut state, || due.into_iter().for_each(|caller| self.answer(caller)));
            if let Some(end) = state.model.busy_until() {
                self.has_work
                    .wait_until(&mut state, self.began + Duration::from_secs_f64(end * self.slowdown));
            } else {
                self.has_work.wait(&mut state);
            }
        }
    }

    fn obey(&self) {
        for line in io::stdin().lines().map_while(Result::ok) {
            let mut state = self.state.lock();
            state.is_timed = line == "true";
            let _ = writeln!(io::stdout(), "{}", serde_json::json!(state.model.take_counts()));
        }
        // The benchmark has died, and clearing up after it need not be slow.
        self.state.lock().is_timed = false;
    }
}

struct Adapter(Arc<Disk>);

impl Filesystem for Adapter {
    fn init(&mut self, _: &Request, config: &mut KernelConfig) -> io::Result<()> {
        // Without these the kernel would send one request at a time, and leave nothing to reorder.
        let accepted = config.add_capabilities(InitFlags::FUSE_ASYNC_DIO).is_ok()
            && config.set_max_write(1 << 20).is_ok()
            && config.set_max_background(128).is_ok()
            && config.set_congestion_threshold(128).is_ok();
        if accepted { Ok(()) } else { Err(io::Error::other("fuser refused the connection's settings")) }
    }

    fn getattr(&self, _: &Request, ino: INodeNo, _: Option<FileHandle>, reply: ReplyAttr) {
        let attr = FileAttr {
            ino,
            size: DISK_BYTES,
            blocks: DISK_BYTES / 512,
            atime: UNIX_EPOCH,
            mtime: UNIX_EPOCH,
            ctime: UNIX_EPOCH,
            crtime: UNIX_EPOCH,
            kind: FileType::RegularFile,
            perm: 0o600,
            nlink: 1,
            uid: 0,
            gid: 0,
            rdev: 0,
            blksize: 512,
            flags: 0,
        };
        reply.attr(&Duration::from_secs(1 << 30), &attr);
    }

    fn open(&self, _: &Request, _: INodeNo, _: OpenFlags, _: bool, reply: ReplyOpen) {
        reply.opened(FileHandle(0), FopenFlags::FOPEN_DIRECT_IO | FopenFlags::FOPEN_PARALLEL_DIRECT_WRITES);
    }

    fn read(
        &self,
        _: &Request,
        _: INodeNo,
        _: FileHandle,
        offset_bytes: u64,
        len_bytes: u32,
        _: OpenFlags,
        _: Option<LockOwner>,
        reply: ReplyData,
    ) {
        self.0.submit(Caller::Read { offset_bytes, len_bytes, reply }, |model, now, caller| {
            model.read(offset_bytes, len_bytes.into(), now, caller)
        });
    }

    fn write(
        &self,
        _: &Request,
        _: INodeNo,
        _: FileHandle,
        offset_bytes: u64,
        data: &[u8],
        _: WriteFlags,
        _: OpenFlags,
        _: Option<LockOwner>,
        reply: ReplyWrite,
    ) {
        if let Err(error) = self.0.image.write_all_at(data, offset_bytes) {
            return reply.error(error.into());
        }
        self.0.submit(Caller::Write { len_bytes: data.len() as u32, reply }, |model, now, caller| {
            model.write(offset_bytes, data.len() as u64, now, caller)
        });
    }

    fn fsync(&self, _: &Request, _: INodeNo, _: FileHandle, _: bool, reply: ReplyEmpty) {
        self.0.submit(Caller::Flush(reply), |model, _, caller| model.flush(caller));
    }
}

pub fn serve() {
    // A real disk does not wait for a processor.
    let _ = rustix::process::setpriority_process(None, -10);
    let image = File::from(memfd_create("hard-disk", MemfdFlags::CLOEXEC).unwrap());
    image.set_len(DISK_BYTES).unwrap();
    let state = Mutex::new(State { model: Model::new(DISK_BYTES), is_timed: false });
    let disk = Arc::new(Disk {
        image,
        state,
        has_work: Condvar::new(),
        began: Instant::now(),
        slowdown: slowdown(),
    });
    let mut config = Config::default();
    config.acl = SessionACL::All;
    config.mount_options = vec![MountOption::FSName("hard-disk".into())];
    let file = std::env::var_os(FILE_VARIABLE).expect("only the benchmark starts a server");
    let session = Session::new(Adapter(disk.clone()), file, &config).unwrap();
    for task in [Disk::answer_when_due, Disk::obey] {
        let disk = disk.clone();
        thread::spawn(move || task(&disk));
    }
    session.run().unwrap();
}
