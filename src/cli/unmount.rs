//! `pbfs unmount`: unmounts, and succeeds only if the daemon says that its last commit is on disk.

use std::io::ErrorKind;
use std::os::fd::OwnedFd;
use std::path::Path;

use rustix::event::{PollFd, PollFlags, Timespec, poll};
use rustix::process::{Pid, PidfdFlags, pidfd_open};

use super::{Verdict, unexpected_response};
use crate::control::{Client, Failure, Outcome, Phase, Request, Response, Search};
use crate::fuse::mounts::{self, Entry};

const EXIT_TIMEOUT: Timespec = Timespec { tv_sec: 15, tv_nsec: 0 };

pub(super) fn run(given: &Path) -> Outcome<Verdict> {
    let shown = given.display();
    let entry = mounts::resolve(given)
        .and_then(|point| mounts::at(&point))
        .or_else(|error| if error.kind() == ErrorKind::NotFound { Ok(None) } else { Err(error) })
        .map_err(|error| Failure::usage(format!("cannot unmount {shown}: {error}")))?
        .filter(|entry| entry.is_pbfs)
        .ok_or_else(|| {
            Failure::usage(format!("no pool is mounted at {shown}. See `findmnt -t fuse.pbfs,fuseblk.pbfs`"))
        })?;

    // Connected first, because the daemon waits for its callers before it exits.
    let client = find_daemon(&entry)?;
    if client.is_none() && Client::has_died(&entry) {
        entry.detach_dead().map_err(|error| Failure::new(format!("cannot unmount {shown}: {error}")))?;
        return Err(Failure::new(format!(
            "unmounted {shown}, but its daemon had died, so unsynced writes may be lost. See syslog"
        )));
    }
    let daemon = client.as_ref().and_then(|client| watch(client.greeting.pid));
    entry.unmount().map_err(|error| {
        Failure::new(match error.kind() {
            ErrorKind::ResourceBusy => {
                format!("{shown} is in use. `fuser -vm` on it names the programs to close")
            }
            _ => format!("cannot unmount {shown}: {error}"),
        })
    })?;

    let Some(client) = client else {
        return Err(Failure::new(format!(
            "unmounted {shown}, but found no daemon to confirm the last commit, as happens in another \
             network namespace, or with a bind mount of an older pbfs. Run `pbfs status`"
        )));
    };
    match client.call(&Request::AwaitClose) {
        Ok(Response::Closed) => {
            // Until the daemon has exited, its open files could keep a disk from being unmounted.
            if let Some(daemon) = daemon {
                let _ = poll(&mut [PollFd::new(&daemon, PollFlags::IN)], Some(&EXIT_TIMEOUT));
            }
        }
        Ok(Response::StillInUse) => {
            let user = match mounts::points_of(&entry.device).unwrap_or_default().first() {
                Some(point) => format!("the pool is still mounted at {}", point.display()),
                None => "an open file or a container still uses the pool".into(),
            };
            log::warn!("everything is on disk, but the daemon goes on: {user}");
        }
        Ok(_) => return Err(unexpected_response()),
        Err(failure) => {
            return Err(Failure::new(format!("unmounted {shown}, but the last commit failed: {failure}")));
        }
    }
    Ok(Verdict::Good)
}

fn find_daemon(entry: &Entry) -> Outcome<Option<Client>> {
    let owner = entry.owner.unwrap_or(0);
    // One that is closing has given up its device's number, which may be another's by now.
    let is_serving = |client: &Client| matches!(client.greeting.phase, Phase::Mounted(_) | Phase::Detached);
    if let Some(client) = Client::find(Search::Device(&entry.device), owner, is_serving)? {
        return Ok(Some(client));
    }
    // An older daemon is known only by where it first mounted.
    Client::find(Search::MountPoint(&entry.point), owner, |client| {
        client.device().is_none() && matches!(client.greeting.phase, Phase::Mounted(_))
    })
}

/// A descriptor that becomes readable when the process has exited.
fn watch(pid: u32) -> Option<OwnedFd> {
    pidfd_open(Pid::from_raw(pid.try_into().ok()?)?, PidfdFlags::empty()).ok()
}
