//! What a mount and a command have in common when they open the pool in their own process.

use std::path::PathBuf;
use std::sync::Arc;

use super::passphrase;
use super::pool_file::{self, PoolFile};
use crate::control::{Address, Dispatcher, Failure, Outcome, Server};
use crate::fuse::Mount;
use crate::maintenance::{Access, Options, Service};

/// For a pool that does only what it is asked to.
pub(super) fn options(file: &PoolFile, access: Access) -> Options {
    let mut options = Options::new(file.contents.disks.clone());
    options.spares.clone_from(&file.contents.spares);
    options.spare_after = file.contents.spare_after.unwrap_or(options.spare_after);
    options.schedule.clone_from(&file.contents.snapshots);
    options.access = access;
    options.passphrase = passphrase::known();
    options.automatic = false;
    options
}

/// Wraps an open pool in a dispatcher that keeps the pool file up to date, unless it was opened to be read.
pub(super) fn dispatcher(
    file: &PoolFile,
    service: Service,
    mount: Option<Mount>,
    writes: bool,
) -> Arc<Dispatcher> {
    let path = file.path.clone();
    let record = move |disks: &[PathBuf]| if writes { pool_file::record_disks(&path, disks) } else { Ok(()) };
    Arc::new(Dispatcher::new(service, mount, file.contents.disks.clone(), Box::new(record)))
}

/// Lets other commands find this process.
pub(super) fn listen(file: &PoolFile, dispatcher: &Arc<Dispatcher>) -> Outcome<Server> {
    Address::new(&file.path, dispatcher.mount().map(Mount::point))
        .and_then(|address| Server::start(&address, dispatcher.clone()))
        .map_err(|error| Failure::new(format!("cannot open the control socket: {error}")))
}
