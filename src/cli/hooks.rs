//! Runs the pool file's `on_event` program for each event.
//!
//! An event reaches the program as environment variables, never through a shell. The programs run one at a
//! time on their own thread, so a slow one delays later alerts and never the pool.

use std::io;
use std::path::Path;
use std::process::{Command, Stdio};
use std::sync::Arc;
use std::thread;
use std::time::{Duration, Instant};

use crossbeam::channel::{self, Sender};

use super::pool_file::PoolFile;
use crate::maintenance::Event;

const QUEUE_LENGTH: usize = 256;
/// A program that runs longer is killed, so that it cannot hold back all later events.
const RUN_TIMEOUT: Duration = Duration::from_secs(60);
/// How long a process that is about to exit waits for the events still queued.
const DRAIN_TIMEOUT: Duration = Duration::from_secs(5);

enum Task {
    Run(Command),
    /// Dropped when all before it is done.
    Marker(Sender<()>),
}

/// Dropping it waits a little for the queued programs.
pub(super) struct Hooks {
    queue: Sender<Task>,
    file: Arc<PoolFile>,
}

impl Hooks {
    pub fn start(file: &PoolFile) -> Self {
        let (queue, tasks) = channel::bounded(QUEUE_LENGTH);
        thread::spawn(move || {
            for task in tasks {
                match task {
                    Task::Run(mut command) => {
                        if let Err(error) = run(&mut command) {
                            log::warn!("on_event: {}: {error}", command.get_program().display());
                        }
                    }
                    Task::Marker(marker) => drop(marker),
                }
            }
        });
        Self { queue, file: Arc::new(file.clone()) }
    }

    /// The function that the pool calls with each event. It never blocks.
    pub fn listener(&self) -> Arc<dyn Fn(&Event) + Send + Sync> {
        let (queue, file) = (self.queue.clone(), self.file.clone());
        Arc::new(move |event| {
            let Some((program, args)) = file.contents.on_event.split_first() else { return };
            let mut command = Command::new(program);
            command
                .args(args)
                .env("PBFS_EVENT", event.kind)
                .env("PBFS_DISK", event.disk.as_deref().unwrap_or(Path::new("")))
                .env("PBFS_MESSAGE", event.message.replace('\0', " "))
                .env("PBFS_CONFIG", &file.path);
            if queue.try_send(Task::Run(command)).is_err() {
                log::warn!("on_event is too far behind, and was not run for {}", event.kind);
            }
        })
    }
}

impl Drop for Hooks {
    fn drop(&mut self) {
        let deadline = Instant::now() + DRAIN_TIMEOUT;
        let (marker, reached) = channel::bounded(0);
        if self.queue.send_deadline(Task::Marker(marker), deadline).is_ok() {
            let _ = reached.recv_deadline(deadline);
        }
    }
}

fn run(command: &mut Command) -> io::Result<()> {
    // It may outlive this process, and must not keep a caller's pipes open or write into its JSON.
    let mut child = command.stdin(Stdio::null()).stdout(Stdio::null()).stderr(Stdio::null()).spawn()?;
    let deadline = Instant::now() + RUN_TIMEOUT;
    while Instant::now() < deadline {
        match child.try_wait()? {
            Some(status) if status.success() => return Ok(()),
            Some(status) => return Err(io::Error::other(status.to_string())),
            None => thread::sleep(Duration::from_millis(20)),
        }
    }
    child.kill()?;
    child.wait()?;
    Err(io::Error::other(format!("killed after {} seconds", RUN_TIMEOUT.as_secs())))
}
