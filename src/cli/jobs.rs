//! Runs a long request to its end: in the pool's daemon if it is mounted, and otherwise in this process.

use super::hooks::Hooks;
use super::pool_file::PoolFile;
use super::reach::{Reached, reach};
use super::{logging, opened, progress};
use crate::control::{Outcome, Phase, Request, Response};
use crate::maintenance::{Access, Options, Service};

/// Runs a long request and shows its progress. `access` is how to open the pool if it is not mounted.
pub(super) fn run_on_pool(file: &PoolFile, access: Access, request: &Request) -> Outcome<Response> {
    let writes = matches!(access, Access::ReadWrite);
    if writes {
        logging::add_syslog();
    }
    let hooks = Hooks::start(file);
    let open = || Service::open(Options { events: hooks.listener(), ..opened::options(file, access) });
    // Another command would close the pool under this one's job, so only a mount will do.
    match reach(file, |phase| matches!(phase, Phase::Mounted(_) | Phase::Detached), open)? {
        Reached::There(client) => {
            let reconnect = client.reconnect();
            progress::show(|| reconnect()?.call(&Request::Status).ok(), || client.call(request))
        }
        Reached::Here(service) => {
            let dispatcher = opened::dispatcher(file, service, None, writes);
            let server = opened::listen(file, &dispatcher);
            let response = match &server {
                Ok(_) => {
                    let look = || {
                        // The job may take hours, and be interrupted.
                        let _ = dispatcher.record_disks().inspect_err(|failure| log::error!("{failure}"));
                        dispatcher.handle(&Request::Status).ok()
                    };
                    progress::show(look, || dispatcher.handle(request))
                }
                Err(failure) => Err(failure.clone()),
            };
            let closed = dispatcher.close();
            response.and_then(|response| closed.map(|()| response))
        }
    }
}
