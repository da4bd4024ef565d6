//! Moves a mount into the background, and lets the caller wait until it works.
//!
//! The daemon keeps the caller's standard error until then, so that warnings such as a missing disk are seen.

use std::fs::File;
use std::io::{self, PipeWriter, Write};

use rustix::stdio::{dup2_stderr, dup2_stdin, dup2_stdout};

use crate::control::{Failure, Outcome};

pub(super) enum Side {
    /// The original process, once the daemon has said how its start went.
    Caller(Outcome<()>),
    Daemon(Report),
}

/// The daemon's one message to its caller.
pub(super) struct Report(PipeWriter);

/// Forks. It must be called before any thread has been started.
pub(super) fn fork() -> io::Result<Side> {
    let (reader, writer) = io::pipe()?;
    if std::fs::read_dir("/proc/self/task")?.count() != 1 {
        return Err(io::Error::other("a thread is already running"));
    }
    // SAFETY: this is the only thread, as just checked, so the child inherits no lock that is held and no
    // structure that is half changed.
    match unsafe { libc::fork() } {
        -1 => Err(io::Error::last_os_error()),
        0 => {
            rustix::process::setsid()?;
            Ok(Side::Daemon(Report(writer)))
        }
        _ => {
            drop(writer);
            let message = serde_json::Deserializer::from_reader(reader).into_iter().next();
            Ok(Side::Caller(message.and_then(Result::ok).unwrap_or_else(|| {
                Err(Failure::new("the daemon died while mounting. Run `pbfs mount -f` to see why"))
            })))
        }
    }
}

impl Report {
    /// Lets go of the caller's terminal or pipes, and then lets the caller return with `outcome`.
    pub fn send(mut self, outcome: &Outcome<()>) {
        if let Ok(null) = File::options().read(true).write(true).open("/dev/null") {
            let _ = dup2_stdin(&null).and(dup2_stdout(&null)).and(dup2_stderr(&null));
        }
        // If the caller was interrupted, the mount stands all the same.
        let _ = self.0.write_all(&serde_json::to_vec(outcome).unwrap_or_default());
    }
}
