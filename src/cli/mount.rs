//! `pbfs mount`: the daemon's life, from opening the pool to its last commit.
//!
//! Once the pool is open, every way out but a crash goes through that commit.

use std::path::Path;
use std::sync::Arc;
use std::time::Duration;
use std::{io, thread};

use crossbeam::channel::{self, Receiver, RecvTimeoutError, Sender};
use signal_hook::consts::{SIGHUP, SIGINT, SIGTERM};
use signal_hook::iterator::Signals;

use super::config::Config;
use super::daemon::{self, Side};
use super::find_or_open::{self, Held};
use super::hooks::Hooks;
use super::mount_options::MountOptions;
use super::passphrase::{self, Lacking};
use super::pool_file::PoolFile;
use super::{Verdict, args, inherited, logging, mount_point, opened};
use crate::control::{Dispatcher, Failure, Greeting, Outcome, Phase, Server};
use crate::fuse::{self, Mount};
use crate::maintenance::{Access, Options, Service};

/// How often the daemon checks whether the pool file should list other disks.
const RECORD_INTERVAL: Duration = Duration::from_millis(500);
/// How long after a signal the files that are still open are served.
const GRACE: Duration = Duration::from_secs(3);

enum Stop {
    Signal,
    /// The kernel has ended the connection, and every request has been answered.
    Unmounted,
}

struct Daemon {
    dispatcher: Arc<Dispatcher>,
    stops: Receiver<Stop>,
    /// Dropped in this order, so that callers get their answers before slow alerts are waited for.
    _server: Server,
    _hooks: Hooks,
}

pub(super) fn run(config: &Config, args: &args::Mount) -> Outcome<Verdict> {
    let options = MountOptions::parse(&args.options, rustix::process::geteuid().is_root())?;
    let (file, key_file) = (
        options.config.clone().or(config.file.clone()),
        options.key_file.clone().or(config.key_file.clone()),
    );
    let mut file = PoolFile::load(&Config { file, key_file })?;
    if args.source.is_some() {
        file.key.lacking = Lacking::AskAtBoot;
    }
    mount_point::check_fuse_device()?;
    // The daemon gives up its working directory and its descriptors.
    file.key.load()?;
    if args.foreground {
        Daemon::start(&file, args, options)?.serve()?;
        return Ok(Verdict::Good);
    }
    let key = file.key.clone();
    // It has no terminal either.
    file.key.lacking = Lacking::Fail;
    loop {
        match daemon::fork().map_err(|error| Failure::new(format!("cannot start the daemon: {error}")))? {
            Side::Caller(Err(failure)) if failure.lacks_passphrase && passphrase::known().is_none() => {
                key.require(&file.path)?;
            }
            Side::Caller(started) => return started.map(|()| Verdict::Good),
            Side::Daemon(report) => {
                let daemon = Daemon::start(&file, args, options);
                report.send(&daemon.as_ref().map(drop).map_err(Failure::clone));
                return daemon?.serve().map(|()| Verdict::Good);
            }
        }
    }
}

impl Daemon {
    fn start(file: &PoolFile, args: &args::Mount, options: MountOptions) -> Outcome<Self> {
        inherited::reset_signals();
        let descriptors = inherited::descriptors();
        logging::add_syslog();
        let point = mount_point::prepare(&args.mount_point, file)?;
        // Only now, since the mount point may have been given as `/dev/fd/N`.
        drop(descriptors);
        // A working directory would keep its filesystem from being unmounted.
        let _ = std::env::set_current_dir("/");

        let hooks = Hooks::start(file);
        let writes = !options.is_read_only();
        let pool_options = || {
            let defaults = opened::options(file, if writes { Access::ReadWrite } else { Access::ReadOnly });
            Options {
                memory_bytes: options.memory_bytes,
                timeout: options.timeout.unwrap_or(defaults.timeout),
                automatic: true,
                events: hooks.listener(),
                ..defaults
            }
        };
        let service = open(file, &point, pool_options)?;

        let source = args.source.as_deref().unwrap_or(file.path.as_os_str()).to_string_lossy().into_owned();
        let settings = fuse::Settings {
            source,
            flags: options.flags,
            users: options.users,
            wants_syncfs: options.wants_syncfs,
            memory_bytes: options.memory_bytes,
        };
        let (stop, stops) = channel::unbounded();
        let mounted = forward_signals(stop.clone()).and_then(|()| {
            Mount::new(service.fs().clone(), &point, settings, move || drop(stop.send(Stop::Unmounted)))
        });
        let mount = match mounted {
            Ok(mount) => mount,
            Err(error) => {
                service.close()?;
                return Err(mount_failure(&point, &error));
            }
        };
        let dispatcher = opened::dispatcher(file, service, Some(mount), writes);
        let server = opened::listen(file, &dispatcher).inspect_err(|_| {
            detach(&dispatcher);
            let _ = dispatcher.close();
        })?;
        log::info!("mounted {} at {}", file.path.display(), point.display());
        Ok(Self { dispatcher, stops, _server: server, _hooks: hooks })
    }

    fn serve(self) -> Outcome<()> {
        loop {
            match self.stops.recv_timeout(RECORD_INTERVAL) {
                Err(RecvTimeoutError::Timeout) => {
                    if let Err(failure) = self.dispatcher.record_disks() {
                        log::error!("{failure}");
                    }
                }
                Ok(Stop::Signal) => {
                    detach(&self.dispatcher);
                    if !matches!(self.stops.recv_timeout(GRACE), Ok(Stop::Unmounted)) {
                        log::warn!("stopping while files are still open");
                    }
                    break;
                }
                Ok(Stop::Unmounted) | Err(RecvTimeoutError::Disconnected) => break,
            }
        }
        self.dispatcher
            .close()
            .inspect(|()| log::info!("unmounted"))
            .inspect_err(|failure| log::error!("the last commit failed: {failure}"))
    }
}

/// Opens the pool, waiting for a daemon that is finishing and refusing if another process is staying.
fn open(file: &PoolFile, point: &Path, options: impl Fn() -> Options) -> Outcome<Service> {
    let is_staying = |greeting: &Greeting| matches!(greeting.phase, Phase::Mounted(_) | Phase::Command);
    // Checked after looking for this pool's own daemon, which makes for the better message.
    let open = || match mount_point::check_vacant(point) {
        Ok(()) => Service::open(options()).map(Ok),
        Err(occupied) => Ok(Err(occupied)),
    };
    match find_or_open::pool(file, is_staying, open)? {
        Held::Here(service) => service,
        Held::There(client) => Err(Failure::new(format!(
            "{}. Only one process can have it open; `pbfs status` shows what it is doing",
            find_or_open::describe(&client.greeting)
        ))),
    }
}

fn forward_signals(stop: Sender<Stop>) -> io::Result<()> {
    let mut signals = Signals::new([SIGTERM, SIGINT, SIGHUP])?;
    let forward = move || signals.forever().for_each(|_| drop(stop.send(Stop::Signal)));
    thread::Builder::new().name("signals".into()).spawn(forward).map(drop)
}

fn detach(dispatcher: &Dispatcher) {
    if let Some(Err(error)) = dispatcher.mount().map(Mount::detach) {
        log::error!("cannot unmount: {error}");
    }
}

fn mount_failure(point: &Path, error: &io::Error) -> Failure {
    let advice = match error.kind() {
        io::ErrorKind::NotFound => ". Install fuse3, or mount as root",
        _ => "",
    };
    Failure::new(format!("cannot mount on {}: {}{advice}", point.display(), error.to_string().trim_end()))
}
