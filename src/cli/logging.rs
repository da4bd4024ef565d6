//! Sends the log to standard error and, in a process that mounts or repairs a pool, to syslog.
//!
//! Logging never blocks on syslog: a message that does not fit its queue is dropped. `RUST_LOG` sets the
//! level, and `PBFS_SYSLOG` names a socket to use in place of `/dev/log`.

use std::io::Write;
use std::os::unix::net::UnixDatagram;
use std::path::PathBuf;
use std::sync::OnceLock;
use std::time::{Duration, Instant};

use log::{Level, LevelFilter, Log, Metadata, Record};
use parking_lot::Mutex;

use super::{progress, units};

/// While the disks are gone, every call fails with the same message.
const REPEAT_AFTER: Duration = Duration::from_secs(5);

static SYSLOG: OnceLock<Syslog> = OnceLock::new();

struct Syslog {
    /// Not connected, so that a restart of the syslog daemon loses nothing after it.
    socket: UnixDatagram,
    path: PathBuf,
}

impl Syslog {
    fn send(&self, level: Level, message: &str) {
        let severity = match level {
            Level::Error => libc::LOG_ERR,
            Level::Warn => libc::LOG_WARNING,
            Level::Info => libc::LOG_INFO,
            Level::Debug | Level::Trace => libc::LOG_DEBUG,
        };
        let priority = libc::LOG_DAEMON | severity;
        let line = format!("<{priority}>pbfs[{}]: {}", std::process::id(), units::printable(message));
        let _ = self.socket.send_to(line.as_bytes(), &self.path);
    }
}

struct Logger {
    stderr: env_logger::Logger,
    last: Mutex<Option<(String, Instant)>>,
}

fn goes_to_syslog(metadata: &Metadata<'_>) -> bool {
    metadata.level() <= if metadata.target().starts_with("pbfs") { Level::Info } else { Level::Error }
}

impl Log for Logger {
    fn enabled(&self, metadata: &Metadata<'_>) -> bool {
        // These would show signed addresses, which open a bucket to whoever reads them.
        let may_tell_secrets = ["ureq", "rustls"].iter().any(|name| metadata.target().starts_with(name));
        !may_tell_secrets && (self.stderr.enabled(metadata) || goes_to_syslog(metadata))
    }

    fn log(&self, record: &Record<'_>) {
        if !self.enabled(record.metadata()) {
            return;
        }
        let (message, mut last) = (record.args().to_string(), self.last.lock());
        if last.as_ref().is_some_and(|(said, at)| *said == message && at.elapsed() < REPEAT_AFTER) {
            return;
        }
        *last = Some((message.clone(), Instant::now()));
        drop(last);
        if self.stderr.matches(record) {
            progress::above_bar(|| self.stderr.log(record));
        }
        if let Some(syslog) = SYSLOG.get().filter(|_| goes_to_syslog(record.metadata())) {
            syslog.send(record.level(), &message);
        }
    }

    fn flush(&self) {}
}

pub(super) fn start(program: &'static str) {
    let levels = env_logger::Env::new().default_filter_or("error,pbfs=warn");
    let stderr = env_logger::Builder::from_env(levels)
        .format(move |out, record| {
            let level = if record.level() == Level::Warn { "warning" } else { record.level().as_str() };
            let message = units::printable(&record.args().to_string());
            writeln!(out, "{program}: {}: {message}", level.to_lowercase())
        })
        .build();
    log::set_max_level(stderr.filter().max(LevelFilter::Info));
    let _ = log::set_logger(Box::leak(Box::new(Logger { stderr, last: Mutex::default() })));
}

/// From now on, also logs to syslog.
pub(super) fn add_syslog() {
    let Ok(socket) = UnixDatagram::unbound() else { return };
    let path = std::env::var_os("PBFS_SYSLOG").map_or_else(|| "/dev/log".into(), PathBuf::from);
    if socket.set_nonblocking(true).is_ok() {
        let _ = SYSLOG.set(Syslog { socket, path });
    }
}

/// Makes a panic on any thread end the process, once it is in syslog.
///
/// The thread may have left a change half made in memory, which the others would commit, or be one that they
/// wait for, which would hang the mount. This way applications get an error at once, and the next mount
/// recovers as after any crash.
pub(super) fn abort_on_panic() {
    let print_panic = std::panic::take_hook();
    std::panic::set_hook(Box::new(move |panic| {
        if let Some(syslog) = SYSLOG.get() {
            syslog.send(Level::Error, &format!("stopping after a bug; mount again to recover: {panic}"));
        }
        print_panic(panic);
        std::process::abort();
    }));
}
