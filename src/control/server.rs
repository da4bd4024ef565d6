//! The listening end of the control socket.
//!
//! Only root and the user who opened the pool are admitted. Anyone else is refused before a byte of theirs
//! is read or a thread is spent on them. Each admitted caller gets a thread, so that a status is answered
//! while a repair runs.

use std::io::{self, BufReader};
use std::os::linux::net::SocketAddrExt;
use std::os::unix::net::{SocketAddr, UnixListener, UnixStream};
use std::sync::Arc;
use std::thread;
use std::time::Duration;

use parking_lot::RwLock;

use super::protocol::{self, MAX_REQUEST_BYTES};
use super::{Address, Dispatcher, Failure, Greeting, Outcome};
use crate::fuse::Mount;

/// How long a process that is about to exit waits for its callers to get their answers. One may still be
/// inside `umount`, where the kernel frees every inode that it had cached. The disks are released by then.
const FAREWELL_TIMEOUT: Duration = Duration::from_secs(300);

/// Listens for the rest of the process's life. Dropping it waits for the answers still owed.
pub(crate) struct Server {
    /// Each conversation holds this for reading.
    conversations: Arc<RwLock<()>>,
}

impl Server {
    pub fn start(address: &Address, dispatcher: Arc<Dispatcher>) -> io::Result<Self> {
        let address = address.with_device(dispatcher.mount().and_then(Mount::device));
        let listener = UnixListener::bind_addr(&SocketAddr::from_abstract_name(address.as_bytes())?)?;
        let server = Self { conversations: Arc::default() };
        let conversations = server.conversations.clone();
        thread::Builder::new().name("control".into()).spawn(move || {
            for stream in listener.incoming() {
                if let Err(error) = stream.and_then(|stream| admit(stream, &dispatcher, &conversations)) {
                    // Out of descriptors or threads, which passes.
                    log::warn!("cannot accept a control connection: {error}");
                    thread::sleep(Duration::from_millis(200));
                }
            }
        })?;
        Ok(server)
    }
}

impl Drop for Server {
    fn drop(&mut self) {
        // Never released, so that no conversation starts only to be cut off by the exit.
        std::mem::forget(self.conversations.try_write_for(FAREWELL_TIMEOUT));
    }
}

fn admit(
    stream: UnixStream,
    dispatcher: &Arc<Dispatcher>,
    conversations: &Arc<RwLock<()>>,
) -> io::Result<()> {
    let (caller, owner) = (rustix::net::sockopt::socket_peercred(&stream)?.uid, rustix::process::geteuid());
    if !caller.is_root() && caller != owner {
        let refusal = Failure::new(format!(
            "permission denied: only root and the pool's owner (uid {}) may control it. Use sudo",
            owner.as_raw()
        ));
        // This fits the socket's empty buffer, so it cannot block.
        let _ = protocol::send(&stream, &Outcome::<Greeting>::Err(refusal));
        return Ok(());
    }
    let (dispatcher, conversations) = (dispatcher.clone(), conversations.clone());
    thread::Builder::new().name("control-call".into()).spawn(move || {
        let Some(_open) = conversations.try_read() else { return };
        if let Err(error) = converse(&stream, &dispatcher) {
            log::debug!("a control connection ended early: {error}");
        }
    })?;
    Ok(())
}

fn converse(stream: &UnixStream, dispatcher: &Dispatcher) -> io::Result<()> {
    protocol::send(stream, &Outcome::Ok(dispatcher.greeting()))?;
    let outcome = match protocol::receive(BufReader::new(stream), MAX_REQUEST_BYTES) {
        Ok(request) => match dispatcher.handle_for_caller(&request) {
            Some(outcome) => outcome,
            // With no answer, the caller opens the pool itself.
            None => return Ok(()),
        },
        Err(error) if error.kind() == io::ErrorKind::InvalidData => Err(Failure::new(format!(
            "the pool's daemon does not know this request ({error}). If pbfs was upgraded, unmount and \
             mount again"
        ))),
        Err(error) => return Err(error),
    };
    protocol::send(stream, &outcome)
}
