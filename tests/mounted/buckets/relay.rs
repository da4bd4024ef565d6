//! A link to a server, which counts what passes, and can be cut or made to misbehave.

use std::io::{self, BufRead, BufReader, Read, Write};
use std::net::{Shutdown, TcpListener, TcpStream};
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::SeqCst};
use std::thread;

#[derive(Default)]
pub struct State {
    pub requests: AtomicU64,
    pub answered_bytes: AtomicU64,
    /// Every so many requests, one goes wrong.
    pub fault_every: AtomicU64,
    pub faults: AtomicU64,
    /// Nothing is answered.
    pub is_silent: AtomicBool,
    /// The server is made to ignore the conditions of writes.
    pub drops_conditions: AtomicBool,
    is_closed: AtomicBool,
}

/// Dropping it takes the server away.
pub struct Relay {
    pub state: Arc<State>,
    listener: TcpListener,
}

#[derive(Clone, Copy, PartialEq)]
enum Fault {
    Busy,
    RequestCut,
    AnswerCut,
    RequestLost,
    AnswerLost,
}

const FAULTS: [Fault; 6] =
    [Fault::Busy, Fault::RequestCut, Fault::RequestLost, Fault::Busy, Fault::AnswerCut, Fault::AnswerLost];

impl Relay {
    pub fn start(port: u16, server: u16) -> Relay {
        let (listener, state) = (TcpListener::bind(("127.0.0.1", port)).unwrap(), Arc::<State>::default());
        let (accepting, shared) = (listener.try_clone().unwrap(), state.clone());
        thread::spawn(move || {
            for client in accepting.incoming().map_while(Result::ok) {
                let state = shared.clone();
                thread::spawn(move || {
                    serve(&client, server, &state).or_else(|_| client.shutdown(Shutdown::Both))
                });
            }
        });
        Relay { state, listener }
    }
}

impl Drop for Relay {
    fn drop(&mut self) {
        self.state.is_closed.store(true, SeqCst);
        let _ = rustix::net::shutdown(&self.listener, rustix::net::Shutdown::Both);
    }
}

fn length(head: &str) -> Option<u64> {
    head.to_lowercase().split_once("\ncontent-length:")?.1.lines().next()?.trim().parse().ok()
}

fn read_head(from: &mut impl BufRead) -> io::Result<String> {
    let mut head = String::new();
    while !head.ends_with("\r\n\r\n") {
        if from.read_line(&mut head)? == 0 {
            return Err(io::ErrorKind::UnexpectedEof.into());
        }
    }
    Ok(head)
}

/// Ends only with an error, or when it is the client's turn to give up.
fn serve(mut client: &TcpStream, port: u16, state: &State) -> io::Result<()> {
    let (mut requests, cut) = (BufReader::new(client), || Err(io::ErrorKind::ConnectionReset.into()));
    client.set_nodelay(true)?;
    loop {
        let mut head = read_head(&mut requests)?;
        if state.is_closed.load(SeqCst) {
            return cut();
        }
        let (number, every) = (state.requests.fetch_add(1, SeqCst), state.fault_every.load(SeqCst));
        let is_due = every > 0 && number % every == 0;
        let fault = is_due.then(|| FAULTS[state.faults.fetch_add(1, SeqCst) as usize % FAULTS.len()]);
        let (fault, len) = (
            if state.is_silent.load(SeqCst) { Some(Fault::RequestLost) } else { fault },
            length(&head).unwrap_or(0),
        );
        if fault == Some(Fault::RequestLost) {
            return io::copy(&mut requests, &mut io::sink()).map(drop);
        } else if fault == Some(Fault::Busy) {
            io::copy(&mut requests.by_ref().take(len), &mut io::sink())?;
            client.write_all(b"HTTP/1.1 503 Slow Down\r\ncontent-length: 0\r\n\r\n")?;
            continue;
        }
        if state.drops_conditions.load(SeqCst) && head.contains("\r\nif-") {
            // They are signed, so the server cannot be asked without them.
            io::copy(&mut requests.by_ref().take(len), &mut io::sink())?;
            client.write_all(b"HTTP/1.1 200 OK\r\netag: \"x\"\r\ncontent-length: 0\r\n\r\n")?;
            continue;
        }
        head.insert_str(head.len() - 2, "connection: close\r\n");
        let mut server = TcpStream::connect(("127.0.0.1", port))?;
        server.set_nodelay(true)?;
        let mut request = head.into_bytes();
        requests
            .by_ref()
            .take(if fault == Some(Fault::RequestCut) { len / 2 } else { len })
            .read_to_end(&mut request)?;
        let sent = server.write_all(&request);
        if fault == Some(Fault::RequestCut) {
            return cut();
        }
        // A server that refuses a request without reading it answers, and then resets the connection.
        let mut answer = Vec::new();
        let received = server.read_to_end(&mut answer);
        if answer.is_empty() {
            return sent.and(received).and(cut());
        }
        match fault {
            Some(Fault::AnswerLost) => return io::copy(&mut requests, &mut io::sink()).map(drop),
            Some(_) => return client.write_all(&answer[..answer.len() / 2]).and(cut()),
            None => client.write_all(&answer)?,
        }
        state.answered_bytes.fetch_add(answer.len() as u64, SeqCst);
    }
}
