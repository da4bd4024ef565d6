//! Finds the process that has the pool open, or else gets the pool's lock for this one.
//!
//! `umount` returns before the daemon has finished, so a pool can be locked by a process that is about to
//! go. A command waits for such a process, and never for one that is staying.

use std::os::unix::fs::MetadataExt;
use std::path::Path;
use std::thread;
use std::time::{Duration, Instant};

use super::pool_file::PoolFile;
use super::tell;
use crate::control::{Client, Failure, Greeting, Holder, Outcome, Phase, Search};
use crate::error::{self, Error};

const RETRY_INTERVAL: Duration = Duration::from_millis(25);
/// A wait that lasts longer is announced.
const QUIET_WAIT: Duration = Duration::from_secs(2);
/// How long to wait for a process that gives no sign of letting go.
const SHORT_WAIT: Duration = Duration::from_secs(5);
/// How long to wait for a pbfs that does not listen, which may be replaying its journal.
const LONG_WAIT: Duration = Duration::from_secs(120);

pub(super) enum Held<T> {
    Here(T),
    /// Another process has the pool, and the caller accepts it.
    There(Client),
}

/// Calls `open` until it gets the pool's lock, or finds it with a process whose greeting it `accepts`.
pub(super) fn pool<T>(
    file: &PoolFile,
    accepts: impl Fn(&Greeting) -> bool,
    open: impl Fn() -> error::Result<T>,
) -> Outcome<Held<T>> {
    // The file may have been rewritten for another pool since a daemon read it.
    let same_pool =
        |client: &Client| client.greeting.disks.iter().any(|disk| file.contents.disks.contains(disk));
    let mut key = file.key.clone();
    let mut wait = Wait { began: Instant::now(), last_promise: Instant::now(), announced: false };
    loop {
        let client = match Client::find(Search::PoolFile(&file.path), file.owner, same_pool)? {
            Some(client) => Some(client),
            None => match key.load().map(|()| open())? {
                Err(Error::NoPassphrase) => key.require(&file.path).map(|_| None)?,
                Err(refusal @ Error::WrongPassphrase(_)) => {
                    key = key.after_refusal(&refusal)?;
                    None
                }
                Err(Error::Locked(disk)) => holder_or_wait(&disk, &mut wait)?,
                result => return Ok(Held::Here(result?)),
            },
        };
        match client {
            Some(client) if accepts(&client.greeting) => return Ok(Held::There(client)),
            Some(client) => wait.for_listener(&client.greeting)?,
            None => {}
        }
        thread::sleep(RETRY_INTERVAL);
    }
}

fn holder_or_wait(disk: &Path, wait: &mut Wait) -> Outcome<Option<Client>> {
    let holder = Holder::of(disk);
    let client = holder.as_ref().map_or(Ok(None), |holder| connect_to(holder, disk))?;
    if client.is_none() {
        let is_pbfs = holder.as_ref().is_some_and(|holder| holder.name.starts_with("pbfs"));
        wait.at_most(if is_pbfs { LONG_WAIT } else { SHORT_WAIT }, &locked_by(holder.as_ref(), disk))?;
    }
    Ok(client)
}

fn connect_to(holder: &Holder, disk: &Path) -> Outcome<Option<Client>> {
    Client::find(Search::Process(holder.pid), disk.metadata().map_or(0, |disk| disk.uid()), |_| true)
}

fn locked_by(holder: Option<&Holder>, disk: &Path) -> String {
    match holder {
        Some(Holder { pid, name, has_ended: true }) => format!(
            "{name} (process {pid}) has ended but for a call to a disk that hangs, and has the pool until that disk \
             is thawed, reset or unplugged. Syslog names the disk"
        ),
        Some(Holder { pid, name, .. }) => format!("{} is locked by {name} (process {pid})", disk.display()),
        None => {
            format!("{} is locked by a process in another container or on another machine", disk.display())
        }
    }
}

/// Says who has locked `disk`.
pub(super) fn describe_lock(disk: &Path) -> String {
    let holder = Holder::of(disk);
    match holder.as_ref().and_then(|holder| connect_to(holder, disk).ok()?) {
        Some(client) => format!("{} belongs to a pool, and {}", disk.display(), describe(&client.greeting)),
        None => locked_by(holder.as_ref(), disk),
    }
}

struct Wait {
    began: Instant,
    /// When the pool's holder last said that it would let go.
    last_promise: Instant,
    announced: bool,
}

impl Wait {
    fn for_listener(&mut self, greeting: &Greeting) -> Outcome<()> {
        if matches!(greeting.phase, Phase::Closing | Phase::Command) {
            self.last_promise = Instant::now();
        }
        self.at_most(SHORT_WAIT, &describe(greeting))
    }

    fn at_most(&mut self, limit: Duration, owner: &str) -> Outcome<()> {
        if self.last_promise.elapsed() > limit {
            return Err(Failure::new(format!("{owner}. Try again once it has let go")));
        }
        if !self.announced && self.began.elapsed() > QUIET_WAIT {
            self.announced = true;
            tell(&format!("Waiting: {owner}"));
        }
        Ok(())
    }
}

/// Says who has the pool.
pub(super) fn describe(Greeting { pid, phase, takes_guests, .. }: &Greeting) -> String {
    match phase {
        Phase::Mounted(point) => format!("the pool is already mounted at {point}, by process {pid}"),
        Phase::Detached => {
            format!("the pool was unmounted, but process {pid} still serves files that are in use")
        }
        Phase::Closing => format!("process {pid} is making the pool's last commit"),
        Phase::Command if *takes_guests => {
            format!("process {pid} is scrubbing the pool, until it is done or `pbfs scrub --stop` is run")
        }
        Phase::Command => format!("another pbfs command (process {pid}) is working on the pool"),
    }
}
