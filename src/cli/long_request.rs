//! Runs a long request to its end: in the pool's daemon, in a scrub that has the pool open, or else here.

use super::find_or_open::{self, Held};
use super::hooks::Hooks;
use super::pool_file::PoolFile;
use super::{inherited, logging, opened, progress};
use crate::control::{Greeting, Outcome, Phase, Request, Response};
use crate::maintenance::{Access, DiskState, DiskStatus, Options, PoolState, Service};

/// Runs a long request and shows its progress. `access` is how to open the pool if it is not mounted.
pub(super) fn run_on_pool(file: &PoolFile, access: Access, request: &Request) -> Outcome<Response> {
    let writes = matches!(access, Access::ReadWrite);
    if writes {
        logging::add_syslog();
    }
    // An alert's program can outlive this one.
    inherited::keep_from_children();
    inherited::reset_signals();
    let hooks = Hooks::start(file);
    let open_as =
        |access| Service::open(Options { events: hooks.listener(), ..opened::options(file, access) });
    let open = || match access {
        Access::Salvage => {
            open_as(Access::ReadOnly).ok().filter(needs_no_salvage).map_or_else(|| open_as(access), Ok)
        }
        _ => open_as(access),
    };
    // Any other command would close the pool under this one's job.
    let will_stay = |greeting: &Greeting| {
        matches!(greeting.phase, Phase::Mounted(_) | Phase::Detached)
            || greeting.takes_guests && !is_scrub(request)
    };
    loop {
        let client = match find_or_open::pool(file, will_stay, open)? {
            Held::Here(service) => return run_here(file, service, writes, request),
            Held::There(client) => client,
        };
        let reconnect = client.reconnect();
        // If a scrub's process ends first, the job goes on in this one.
        let call = || match client.greeting.takes_guests {
            true => client.call_while_there(request),
            false => Some(client.call(request)),
        };
        if let Some(outcome) = progress::show(|| reconnect()?.call(&Request::Status).ok(), call) {
            return outcome;
        }
    }
}

fn is_scrub(request: &Request) -> bool {
    matches!(request, Request::Scrub | Request::ScrubAll)
}

/// A salvage looks for metadata on every disk, which gains nothing unless one holds a copy that is not believed.
fn needs_no_salvage(service: &Service) -> bool {
    let status = service.status();
    let is_plain = |disk: &DiskStatus| matches!(disk.state, DiskState::Online | DiskState::Missing);
    status.state != PoolState::Failed && status.disks.iter().all(is_plain)
}

fn run_here(file: &PoolFile, service: Service, writes: bool, request: &Request) -> Outcome<Response> {
    let dispatcher = opened::dispatcher(file, service, None, writes);
    if is_scrub(request) {
        dispatcher.take_guests();
    }
    let server = opened::listen(file, &dispatcher);
    let look = || {
        // The job may take hours, and be interrupted.
        let _ = dispatcher.record_disks().inspect_err(|failure| log::error!("{failure}"));
        dispatcher.handle(&Request::Status).ok()
    };
    let work = || {
        let response = dispatcher.handle(request);
        dispatcher.see_off_guests();
        response
    };
    let response = server.as_ref().map_err(Clone::clone).and_then(|_| progress::show(look, work));
    let closed = dispatcher.close();
    response.and_then(|response| closed.map(|()| response))
}
