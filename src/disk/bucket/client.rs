//! The five requests that pbfs makes of an S3 server, each retried with backoff.
//!
//! It contacts the endpoint alone: it uses no proxy, and follows no redirect. An object is put with one request, so an
//! upload that is cut short leaves nothing.

use std::io::{self, ErrorKind, Read, Write};
use std::sync::{Arc, LazyLock};
use std::time::{Duration, Instant};

use parking_lot::RwLock;
use rusty_s3::actions::ListObjectsV2;
use rusty_s3::{Credentials, S3Action, UrlStyle};
use ureq::http::{Method, Request, Response};
use ureq::tls::{Certificate, RootCerts, TlsConfig};
use ureq::{Agent, AsSendBody, Body, SendBody};
use url::Url;

use super::address::Address;
use super::credentials;
use super::refusal::{Outlook, Refusal};
use crate::disk::Pulse;

/// A request on which nothing moves for this long is made again, and the next gets a second more.
const FIRST_PATIENCE: Duration = Duration::from_secs(3);
const MOST_PATIENCE: Duration = Duration::from_secs(15);
/// An upload's end may still lie in buffers, and the server has to store it. So it gets a second for each of these.
const STORED_PER_SECOND_BYTES: u64 = 4 << 20;
/// A passing failure is given up only after both.
const LEAST_ATTEMPTS: u32 = 6;
const RETRY_FOR: Duration = Duration::from_secs(20);
const ATTEMPTS_WHEN_DOWN: u32 = 3;
const FIRST_BACKOFF: Duration = Duration::from_millis(50);
const LONGEST_BACKOFF: Duration = Duration::from_secs(3);
const SIGNED_FOR: Duration = Duration::from_secs(15 * 60);
/// So many bytes that move are a sign of life.
const STRIDE_BYTES: usize = 64 << 10;
/// The most for a page of a listing, a label or a refusal.
const SHORT_BODY_BYTES: u64 = 4 << 20;
const PAGE_KEYS: usize = 1000;

/// Writes an object's bytes, once for each attempt.
pub(super) type Source<'a> = &'a dyn Fn(&mut dyn Write) -> io::Result<()>;

/// What must be at a name for a put to work.
#[derive(Clone, Copy)]
pub(super) enum Expect<'a> {
    Anything,
    Nothing,
    Tag(&'a str),
}

pub(super) struct Client {
    pub address: Address,
    bucket: rusty_s3::Bucket,
    credentials: RwLock<Credentials>,
    agent: Agent,
}

/// The names are relative to the disk's prefix.
#[derive(Default)]
pub(super) struct Listing {
    pub objects: Vec<(String, u64)>,
    pub folders: Vec<String>,
}

static TLS: LazyLock<TlsConfig> = LazyLock::new(|| {
    let found = rustls_native_certs::load_native_certs().certs;
    let roots = Vec::from_iter(found.iter().map(|root| Certificate::from_der(root).to_owned()));
    let provider = Arc::new(rustls::crypto::aws_lc_rs::default_provider());
    TlsConfig::builder()
        .unversioned_rustls_crypto_provider(provider)
        .root_certs(RootCerts::new_with_certs(&roots))
        .build()
});

fn header<'a>(response: &'a Response<Body>, name: &str) -> Option<&'a str> {
    response.headers().get(name)?.to_str().ok()
}

fn tag(response: &Response<Body>) -> String {
    header(response, "etag").unwrap_or_default().into()
}

fn short_body(response: &mut Response<Body>) -> Result<Vec<u8>, Refusal> {
    Ok(response.body_mut().with_config().limit(SHORT_BODY_BYTES).read_to_vec()?)
}

fn retrying<T>(pulse: Pulse, mut attempt: impl FnMut(Duration) -> Result<T, Refusal>) -> io::Result<T> {
    let (began, mut attempts) = (Instant::now(), 0);
    loop {
        let Refusal { error, outlook } = match attempt(FIRST_PATIENCE + Duration::from_secs(attempts.into()))
        {
            Ok(value) => return Ok(value),
            Err(refusal) => refusal,
        };
        attempts += 1;
        match outlook {
            Outlook::Down if attempts < ATTEMPTS_WHEN_DOWN => {}
            Outlook::Passing if attempts < LEAST_ATTEMPTS || began.elapsed() < RETRY_FOR => {}
            _ => return Err(error),
        }
        pulse()?;
        let longest = FIRST_BACKOFF.saturating_mul(1 << attempts.min(16)).min(LONGEST_BACKOFF);
        std::thread::sleep(longest.mul_f64(0.5 + fastrand::f64() / 2.0));
    }
}

fn given_up(error: io::Error) -> Refusal {
    Refusal { error, outlook: Outlook::Final }
}

/// Passes on no more than a stride at a time, and reports each.
struct Pulsing<'a>(io::PipeWriter, Pulse<'a>);

impl Write for Pulsing<'_> {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        self.0.write(&bytes[..bytes.len().min(STRIDE_BYTES)]).and_then(|count| self.1().map(|()| count))
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}

/// Fails where its pipe ends early, so that a short object is never stored.
struct Exactly(io::Take<io::PipeReader>);

impl Read for Exactly {
    fn read(&mut self, into: &mut [u8]) -> io::Result<usize> {
        match self.0.read(into)? {
            0 if self.0.limit() > 0 && !into.is_empty() => Err(ErrorKind::UnexpectedEof.into()),
            count => Ok(count),
        }
    }
}

impl Client {
    pub fn new(address: Address) -> io::Result<Client> {
        let style = if address.is_virtual_host { UrlStyle::VirtualHost } else { UrlStyle::Path };
        let bucket = rusty_s3::Bucket::new(
            address.endpoint.clone(),
            style,
            address.bucket.clone(),
            address.region.clone(),
        );
        let config = Agent::config_builder()
            .proxy(None)
            .max_redirects(0)
            .http_status_as_error(false)
            .user_agent("pbfs");
        let config = config.max_idle_connections(32).max_idle_connections_per_host(32);
        let config =
            if address.endpoint.scheme() == "https" { config.tls_config(TLS.clone()) } else { config };
        Ok(Client {
            bucket: bucket.map_err(io::Error::other)?,
            credentials: RwLock::new(credentials::find(address.profile.as_deref())?),
            agent: config.build().into(),
            address,
        })
    }

    /// Notices keys that were changed. A file that cannot be read just now costs no disk.
    pub fn renew_credentials(&self) {
        if let Ok(found) = credentials::find(self.address.profile.as_deref()) {
            *self.credentials.write() = found;
        }
    }

    fn key(&self, name: &str) -> String {
        format!("{}{name}", self.address.prefix)
    }

    /// One attempt, up to the start of a successful answer's body.
    fn send(
        &self,
        (method, url): (Method, Url),
        headers: &[(&str, &str)],
        body: impl AsSendBody,
        patience: Duration,
    ) -> Result<Response<Body>, Refusal> {
        let request = headers
            .iter()
            .fold(Request::builder().method(method).uri(url.as_str()), |request, (name, value)| {
                request.header(*name, *value)
            });
        let request =
            request.body(body).map_err(|_| given_up(io::Error::other("the request cannot be spelt")))?;
        let limit = Some(patience.min(MOST_PATIENCE));
        let request = self
            .agent
            .configure_request(request)
            .timeout_connect(limit)
            .timeout_per_read(limit)
            .timeout_per_write(limit);
        let mut response = self.agent.run(request.build())?;
        if response.status().is_success() {
            return Ok(response);
        }
        let date = header(&response, "date")
            .and_then(|date| jiff::fmt::rfc2822::DateTimeParser::new().parse_timestamp(date).ok());
        let skew_seconds = date.map_or(0, |date| jiff::Timestamp::now().as_second() - date.as_second());
        let body = short_body(&mut response)?;
        Err(Refusal::of_answer(response.status().as_u16(), &String::from_utf8_lossy(&body), skew_seconds))
    }

    fn getting(&self, name: &str) -> (Method, Url) {
        (
            Method::GET,
            self.bucket.get_object(Some(&self.credentials.read()), &self.key(name)).sign(SIGNED_FOR),
        )
    }

    /// Fills `into`, and returns less only at the end of the object. What is cut short goes on where it was, unless the
    /// object has changed.
    pub fn get(&self, name: &str, offset_bytes: u64, into: &mut [u8], pulse: Pulse) -> io::Result<usize> {
        let (mut done, mut first_tag) = (0, None);
        let read = retrying(pulse, |patience| {
            if done == into.len() {
                return Ok(());
            }
            let start = offset_bytes + done as u64;
            let range = format!("bytes={start}-{}", offset_bytes + into.len() as u64 - 1);
            let mut response = self.send(self.getting(name), &[("range", &range)], (), patience)?;
            if first_tag.replace(tag(&response)).is_some_and(|old| done > 0 && Some(old) != first_tag) {
                done = 0;
                return Err(Refusal::passing("the object keeps changing"));
            }
            let is_from_start = header(&response, "content-range")
                .map_or(start == 0, |got| got.starts_with(&format!("bytes {start}-")));
            if !is_from_start {
                return Err(given_up(io::Error::other(
                    "the server does not serve the range that is asked for",
                )));
            }
            let (mut body, mut reported) = (response.body_mut().as_reader(), done);
            while done < into.len() {
                match body.read(&mut into[done..])? {
                    0 => return Ok(()),
                    count => done += count,
                }
                if done >= reported + STRIDE_BYTES {
                    reported = pulse().map(|()| done).map_err(given_up)?;
                }
            }
            // Only a body that is read to its end frees its connection.
            let _ = body.read(&mut [0]);
            Ok(())
        });
        match read {
            Err(error) if error.kind() != ErrorKind::UnexpectedEof => Err(error),
            _ => Ok(done),
        }
    }

    /// A short object, whole, with its tag.
    pub fn get_short(&self, name: &str, pulse: Pulse) -> io::Result<(Vec<u8>, String)> {
        retrying(pulse, |patience| {
            let mut response = self.send(self.getting(name), &[], (), patience)?;
            Ok((short_body(&mut response)?, tag(&response)))
        })
    }

    /// An object's length and tag.
    pub fn head(&self, name: &str, pulse: Pulse) -> io::Result<(u64, String)> {
        retrying(pulse, |patience| {
            let url =
                self.bucket.head_object(Some(&self.credentials.read()), &self.key(name)).sign(SIGNED_FOR);
            let response = self.send((Method::HEAD, url), &[], (), patience)?;
            let len_bytes = header(&response, "content-length").and_then(|len| len.parse().ok());
            Ok((len_bytes.ok_or_else(|| Refusal::passing("the server gives no length"))?, tag(&response)))
        })
    }

    /// Returns the new tag. Fails with `AlreadyExists` or `NotFound` if the name does not have what is expected.
    pub fn put(
        &self,
        name: &str,
        len_bytes: u64,
        source: Source,
        expect: Expect,
        pulse: Pulse,
    ) -> io::Result<String> {
        let (key, len) = (self.key(name), len_bytes.to_string());
        let condition = match expect {
            Expect::Anything => None,
            Expect::Nothing => Some(("if-none-match", "*")),
            Expect::Tag(tag) => Some(("if-match", tag)),
        };
        let headers = Vec::from_iter(condition.into_iter().chain([("content-length", &*len)]));
        retrying(pulse, |patience| {
            let credentials = self.credentials.read().clone();
            let mut action = self.bucket.put_object(Some(&credentials), &key);
            condition.into_iter().for_each(|(name, value)| action.headers_mut().insert(name, value));
            let request = (Method::PUT, action.sign(SIGNED_FOR));
            let patience = patience + Duration::from_secs(len_bytes / STORED_PER_SECOND_BYTES);
            let (reader, writer) = io::pipe()?;
            // The source pushes and the request pulls, so each has a thread.
            std::thread::scope(|scope| {
                let sending = scope.spawn(|| {
                    let mut body = Exactly(reader.take(len_bytes));
                    let mut response =
                        self.send(request, &headers, SendBody::from_reader(&mut body), patience)?;
                    short_body(&mut response).map(|_| tag(&response))
                });
                let written = source(&mut Pulsing(writer, pulse));
                match (written, sending.join().expect("a panic ends the process")) {
                    (Err(error), _) if error.kind() != ErrorKind::BrokenPipe => Err(given_up(error)),
                    (_, sent) => sent,
                }
            })
        })
    }

    /// It is no error if the object is gone already.
    pub fn delete(&self, name: &str, pulse: Pulse) -> io::Result<()> {
        let deleted = retrying(pulse, |patience| {
            let url =
                self.bucket.delete_object(Some(&self.credentials.read()), &self.key(name)).sign(SIGNED_FOR);
            short_body(&mut self.send((Method::DELETE, url), &[], (), patience)?).map(drop)
        });
        deleted.or_else(|error| if error.kind() == ErrorKind::NotFound { Ok(()) } else { Err(error) })
    }

    /// Shows `page` what begins with `prefix`, until that returns false. With `folds`, all below a further slash is one folder.
    pub fn list(
        &self,
        prefix: &str,
        folds: bool,
        pulse: Pulse,
        mut page: impl FnMut(Listing) -> bool,
    ) -> io::Result<()> {
        let mut token: Option<String> = None;
        loop {
            let found = retrying(pulse, |patience| {
                let credentials = self.credentials.read().clone();
                let mut action = self.bucket.list_objects_v2(Some(&credentials));
                action.with_prefix(self.key(prefix));
                action.with_max_keys(PAGE_KEYS);
                folds.then(|| action.with_delimiter("/"));
                token.iter().for_each(|token| action.with_continuation_token(token.clone()));
                let body =
                    short_body(&mut self.send((Method::GET, action.sign(SIGNED_FOR)), &[], (), patience)?)?;
                let not_s3 = |_| {
                    given_up(io::Error::other(
                        "the server's listing is malformed; check that the endpoint is an S3 server",
                    ))
                };
                ListObjectsV2::parse_response(&String::from_utf8_lossy(&body)).map_err(not_s3)
            });
            // An empty prefix is no error, so this is.
            let found = found.map_err(|error| match error.kind() {
                ErrorKind::NotFound => {
                    io::Error::other("the bucket does not exist; create it on the server (404)")
                }
                _ => error,
            })?;
            let relative = |key: &str| key.strip_prefix(&self.address.prefix).map(str::to_owned);
            let listing = Listing {
                objects: found
                    .contents
                    .iter()
                    .filter_map(|it| Some((relative(&it.key)?, it.size.unwrap_or(0))))
                    .collect(),
                folders: found.common_prefixes.iter().filter_map(|it| relative(&it.prefix)).collect(),
            };
            token = found.next_continuation_token;
            if !page(listing) || token.is_none() {
                return Ok(());
            }
            pulse()?;
        }
    }
}
