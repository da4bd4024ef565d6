//! `pbfs iostat`: each disk's throughput, requests, latency and queue, as the daemon counts them.
//!
//! It is wanted most when a disk hangs, so it touches none. That is why it finds the daemon by the pool file alone,
//! where other commands also try the disks' locks.

mod rates;

use std::thread;
use std::time::Duration;

use serde_json::json;

use self::rates::{FlowRates, Rates};
use super::config::Config;
use super::pool_file::PoolFile;
use super::units::{duration, printable};
use super::{Verdict, print_if_read, print_json_failure, unexpected_response};
use crate::control::{Client, Failure, Outcome, Phase, Request, Response, Search};
use crate::pool::PoolTraffic;

const MIB: f64 = (1 << 20) as f64;

pub(super) fn parse_interval(text: &str) -> Result<Duration, String> {
    let seconds = text.parse().ok().filter(|seconds| (0.1..=86_400.0).contains(seconds));
    seconds
        .map(Duration::from_secs_f64)
        .ok_or_else(|| "expected a number of seconds from 0.1 to 86400".into())
}

pub(super) fn run(config: &Config, interval: Option<Duration>, json: bool) -> Outcome<Verdict> {
    report(config, interval, json).map(|()| Verdict::Good).inspect_err(|failure| {
        if json {
            print_json_failure(json!(Rates::default()), failure);
        }
    })
}

fn report(config: &Config, interval: Option<Duration>, json: bool) -> Outcome<()> {
    let show = |rates: Rates, period: &str| {
        print_if_read(&if json { json!(rates).to_string() } else { render(&rates, period) })
    };
    let client = find(&PoolFile::load(config)?)?;
    // Another daemon's counts would not follow on from this one's.
    let reconnect = client.reconnect();
    let mut before = ask(client)?;
    let Some(interval) = interval else {
        return show(Rates::between(&PoolTraffic::default(), &before), "since the mount").map(drop);
    };
    loop {
        thread::sleep(interval);
        let gone = || Failure::new("the pool is no longer mounted");
        let now = ask(reconnect().filter(is_staying).ok_or_else(gone)?)?;
        if !show(Rates::between(&before, &now), "since the last look")? {
            return Ok(());
        }
        before = now;
    }
}

fn is_staying(client: &Client) -> bool {
    client.greeting.phase != Phase::Closing
}

fn find(file: &PoolFile) -> Outcome<Client> {
    // The file may have been rewritten for another pool since a daemon read it.
    let is_wanted = |client: &Client| {
        is_staying(client) && client.greeting.disks.iter().any(|disk| file.contents.disks.contains(disk))
    };
    Client::find(Search::PoolFile(&file.path), file.owner, is_wanted)?.ok_or_else(|| {
        Failure::new(format!(
            "the pool is not mounted from {}, and only its daemon has these counts. Run `pbfs mount`, or give \
             the pool file that it was mounted with",
            file.path.display()
        ))
    })
}

fn ask(client: Client) -> Outcome<PoolTraffic> {
    match client.call(&Request::Iostat)? {
        Response::Traffic(traffic) => Ok(traffic),
        _ => Err(unexpected_response()),
    }
}

fn render(rates: &Rates, period: &str) -> String {
    let width = rates.disks.iter().map(|disk| printable(&disk.path).chars().count()).fold(4, usize::max);
    let calls = |requests: &str, latency: &str, queue: &str| format!("{requests:>7} {latency:>7} {queue:>5}");
    let figures = |flow: &FlowRates| {
        let latency = flow.latency_ms.map_or_else(|| "-".into(), |ms| format!("{ms:.2}"));
        calls(&format!("{:.1}", flow.requests_per_second), &latency, &format!("{:.2}", flow.queue))
    };
    let transfers = |flow: &FlowRates| format!("{:7.2} {}", flow.bytes_per_second / MIB, figures(flow));
    let headings = calls("REQ/s", "ms", "QUEUE");
    let mut lines = vec![
        format!("Averages over the {} {period}:", duration(rates.seconds)),
        format!("{:width$}  {:-^29}  {:-^29}  {:-^21}", "", " READS ", " WRITES ", " SYNCS "),
        format!("{:width$}    MiB/s {headings}    MiB/s {headings}  {headings}  WAITING", "DISK"),
    ];
    lines.extend(rates.disks.iter().map(|disk| {
        let (reads, writes, syncs) = (transfers(&disk.reads), transfers(&disk.writes), figures(&disk.syncs));
        format!("{:width$}  {reads}  {writes}  {syncs}  {:7.2}", printable(&disk.path), disk.waiting)
    }));
    lines.join("\n")
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn interval_is_a_number_of_seconds_within_bounds() {
        assert_eq!(parse_interval("5"), Ok(Duration::from_secs(5)));
        assert_eq!(parse_interval("0.5"), Ok(Duration::from_millis(500)));
        for text in ["", "0", "0.01", "-1", "soon", "NaN", "inf", "1e30"] {
            assert!(parse_interval(text).is_err(), "{text}");
        }
    }
}
