//! The calling end of the control socket.
//!
//! A listener is believed only if it runs as root, as the caller or as the pool's owner. One that does not
//! can neither answer for the pool nor make the caller wait.

use std::io::{self, BufReader};
use std::os::unix::net::UnixStream;
use std::time::Duration;

use rustix::net::{self, AddressFamily, SocketAddrUnix, SocketFlags, SocketType};

use super::protocol::{self, MAX_RESPONSE_BYTES};
use super::{Address, Failure, Greeting, Outcome, Request, Response, Search, holder, versions};
use crate::fuse::mounts::Entry;

/// For the greeting, a status and the counts of traffic, none of which waits for a disk.
const ANSWER_TIMEOUT: Duration = Duration::from_secs(10);

/// A connection that is good for one request.
pub(crate) struct Client {
    stream: BufReader<UnixStream>,
    address: Address,
    owner: u32,
    pub greeting: Greeting,
}

impl Client {
    /// Connects to the first listener that matches `search` and is `wanted`. `owner` is the pool's owner.
    pub fn find(search: Search<'_>, owner: u32, wanted: impl Fn(&Self) -> bool) -> Outcome<Option<Self>> {
        for address in Address::find(search) {
            if let Some(client) = Self::connect(address, owner)?.filter(&wanted) {
                return Ok(Some(client));
            }
        }
        Ok(None)
    }

    /// Whether the daemon of a mount has gone. One that is stuck on its way out would leave any request unanswered.
    pub fn has_died(mount: &Entry) -> bool {
        let addresses = Address::find(Search::Device(&mount.device));
        let connect = |address| open(address, mount.owner.unwrap_or(0)).ok().flatten();
        let listeners: Vec<_> = addresses.iter().filter_map(connect).collect();
        !listeners.is_empty() && listeners.iter().all(has_ended) || mount.is_dead()
    }

    /// The `major:minor` of the filesystem that the listener serves, if it says.
    pub fn device(&self) -> Option<&str> {
        self.address.device()
    }

    /// A second connection to the same process, if it is still there.
    pub fn reconnect(&self) -> impl Fn() -> Option<Self> + use<> {
        let (address, owner) = (self.address.clone(), self.owner);
        move || Self::connect(address.clone(), owner).ok().flatten()
    }

    /// `None` if the listener has gone, or is not to be believed.
    fn connect(address: Address, owner: u32) -> Outcome<Option<Self>> {
        let Ok(Some(stream)) = open(&address, owner) else { return Ok(None) };
        if has_ended(&stream) {
            return Ok(None);
        }
        let mut stream = BufReader::new(stream);
        let message = protocol::receive(&mut stream, MAX_RESPONSE_BYTES);
        match message.and_then(|message| Ok(versions::greeting(message)?)) {
            Ok(greeting) => Ok(Some(Self { stream, address, owner, greeting: greeting? })),
            Err(error) if is_still_there(&error) => Err(unanswered(&error)),
            Err(_) => Ok(None),
        }
    }

    /// Sends `request`, and waits for as long as the work takes.
    pub fn call(self, request: &Request) -> Outcome<Response> {
        self.exchange(request).map_err(|error| unanswered(&error))?
    }

    /// Like [`Client::call`], but `None` if the listener went away without an answer.
    pub fn call_while_there(self, request: &Request) -> Option<Outcome<Response>> {
        match self.exchange(request) {
            Err(error) if !is_still_there(&error) => None,
            result => Some(result.unwrap_or_else(|error| Err(unanswered(&error)))),
        }
    }

    fn exchange(mut self, request: &Request) -> io::Result<Outcome<Response>> {
        let timeout = matches!(request, Request::Status | Request::Iostat).then_some(ANSWER_TIMEOUT);
        let socket = self.stream.get_ref();
        socket
            .set_read_timeout(timeout)
            .and_then(|()| protocol::send(socket, request))
            .and_then(|()| protocol::receive(&mut self.stream, MAX_RESPONSE_BYTES))
            .and_then(|message| Ok(versions::response(message)?))
    }
}

fn open(address: &Address, owner: u32) -> io::Result<Option<UnixStream>> {
    // Not blocking, because connecting to a listener with a full backlog would wait for ever.
    let flags = SocketFlags::CLOEXEC | SocketFlags::NONBLOCK;
    let socket = net::socket_with(AddressFamily::UNIX, SocketType::STREAM, flags, None)?;
    net::connect(&socket, &SocketAddrUnix::new_abstract_name(address.as_bytes())?)?;
    let listener = net::sockopt::socket_peercred(&socket)?.uid;
    if ![0, owner, rustix::process::geteuid().as_raw()].contains(&listener.as_raw()) {
        return Ok(None);
    }
    let stream = UnixStream::from(socket);
    stream.set_nonblocking(false)?;
    stream.set_read_timeout(Some(ANSWER_TIMEOUT))?;
    Ok(Some(stream))
}

fn has_ended(listener: &UnixStream) -> bool {
    net::sockopt::socket_peercred(listener)
        .is_ok_and(|peer| holder::has_ended(peer.pid.as_raw_pid().cast_unsigned()))
}

fn is_still_there(error: &io::Error) -> bool {
    matches!(error.kind(), io::ErrorKind::WouldBlock | io::ErrorKind::InvalidData)
}

fn unanswered(error: &io::Error) -> Failure {
    Failure::new(match error.kind() {
        io::ErrorKind::WouldBlock => {
            "the pool's daemon does not answer. Check whether it has been stopped".into()
        }
        io::ErrorKind::InvalidData => format!(
            "cannot understand the pool's daemon ({error}). If pbfs was upgraded, unmount and mount again"
        ),
        _ => {
            format!("the pool's daemon ended before it answered ({error}). See syslog, and run `pbfs status`")
        }
    })
}
