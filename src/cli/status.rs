//! `pbfs status`: the pool at a glance, ending with a verdict and the command to run next.

use serde::Serialize;
use serde_json::json;

use super::advice::{conclusion, since_scrub};
use super::config::Config;
use super::find_or_open::{self, Held};
use super::pool_file::PoolFile;
use super::units::{count, duration, errors, name, printable, size};
use super::{
    Verdict, args, opened, print, print_json, print_json_failure, progress, prometheus, unexpected_response,
};
use crate::control::{Client, Outcome, Phase, Request, Response};
use crate::fs::Time;
use crate::fuse::mounts;
use crate::maintenance::{Access, DiskRole, DiskState, DiskStatus, PoolState, Service, Status};

/// A clock that is put right by less than this misleads nobody.
const CLOCK_SLACK_SECONDS: u64 = 24 * 60 * 60;

#[derive(Serialize)]
struct Seen {
    #[serde(flatten)]
    status: Status,
    mount_point: Option<String>,
    /// That one first, then any bind mounts.
    mount_points: Vec<String>,
    /// Whether it has left the mount table, and is still in use.
    detached: bool,
    /// The process that has the pool open.
    pid: Option<u32>,
    #[serde(skip)]
    scrubbed_in_future: bool,
}

impl Seen {
    fn unmounted(mut status: Status) -> Self {
        let scrubbed_in_future = forget_future_scrub(&mut status);
        Self {
            status,
            mount_point: None,
            mount_points: Vec::new(),
            detached: false,
            pid: None,
            scrubbed_in_future,
        }
    }
}

/// A scrub that ended while the clock was ahead would pass as recent for years, and hold back the advice and
/// the alerts that ask for the next. Says whether there was such a time.
pub(super) fn forget_future_scrub(status: &mut Status) -> bool {
    let now = u64::try_from(Time::now().seconds).unwrap_or(0);
    status.last_scrub.take_if(|at| *at > now + CLOCK_SLACK_SECONDS).is_some()
}

pub(super) fn run(config: &Config, args: &args::Status) -> Outcome<Verdict> {
    prometheus::check_distinct(&args.labels)?;
    let seen = look(config);
    match &seen {
        Ok(seen) if args.json => print_json(seen)?,
        Ok(seen) if args.prometheus => {
            print(&prometheus::render(&seen.status, seen.mount_point.is_some(), &args.labels))?
        }
        Ok(seen) => print(&render(seen, config))?,
        Err(failure) if args.json => print_json_failure(
            json!({"state": "failed", "data": 0, "parity": 0, "can_lose": 0, "disks": []}),
            failure,
        ),
        Err(_) => {}
    }
    Ok(Verdict::good_if(matches!(seen?.status.state, PoolState::Healthy)))
}

/// It needs no passphrase.
pub(super) fn of_pool(config: &Config) -> Outcome<Status> {
    look(config).map(|seen| seen.status)
}

fn look(config: &Config) -> Outcome<Seen> {
    let file = PoolFile::load_to_look(config)?;
    let inspect = || Service::inspect(opened::options(&file, Access::ReadOnly));
    // A daemon that is closing no longer watches the disks, so what it knows may be out of date.
    match find_or_open::pool(&file, |greeting| greeting.phase != Phase::Closing, inspect)? {
        Held::Here(status) => Ok(Seen::unmounted(status)),
        Held::There(client) => {
            let (mount_points, pid) = (mount_points(&client), Some(client.greeting.pid));
            let detached = client.greeting.phase == Phase::Detached && mount_points.is_empty();
            let Response::Status(status) = client.call(&Request::Status)? else {
                return Err(unexpected_response());
            };
            let mount_point = mount_points.first().cloned();
            Ok(Seen { mount_point, mount_points, detached, pid, ..Seen::unmounted(status) })
        }
    }
}

/// Where this process sees the pool, or else where the daemon does. Each may have its own mount namespace.
fn mount_points(client: &Client) -> Vec<String> {
    let here = client.device().and_then(|device| mounts::points_of(device).ok()).unwrap_or_default();
    match &client.greeting.phase {
        _ if !here.is_empty() => here.iter().map(|point| point.display().to_string()).collect(),
        Phase::Mounted(point) if client.greeting.mount_points.is_empty() => vec![point.clone()],
        _ => client.greeting.mount_points.clone(),
    }
}

fn render(seen @ Seen { status, mount_point, .. }: &Seen, config: &Config) -> String {
    let mut lines = Vec::new();
    // A pool that could not be opened has no figures worth showing.
    if status.total_bytes > 0 {
        let mounted = match mount_point {
            Some(point) if status.writable => format!("at {}", printable(point)),
            Some(point) => format!("at {}, read-only", printable(point)),
            None if seen.detached => {
                "not here, but still in use: through open files, or in a container".into()
            }
            None => "no".into(),
        };
        let others = seen.mount_points.iter().skip(1);
        let mounted = others.fold(mounted, |text, point| format!("{text}; also at {}", printable(point)));
        let unscrubbed = match seen.scrubbed_in_future {
            true => "unknown: the recorded time is in the future, so the clock is or was wrong",
            false => "never",
        };
        let (used, free) = (size(status.used_bytes), size(status.free_bytes));
        let scrubbed = since_scrub(status).map(|age| format!("{} ago", duration(age.as_secs_f64())));
        lines.push(format!("Code:     {}", status.code));
        lines.push(format!("Mounted:  {mounted}"));
        lines.push(format!("Space:    {used} used, {free} free, of {}", size(status.total_bytes)));
        if status.compression.level().is_some() || status.logical_bytes != status.used_bytes {
            let logical = size(status.logical_bytes);
            lines.push(format!(
                "Compress: {}; with no compression {logical} would be used",
                status.compression
            ));
        }
        if status.encrypted {
            lines.push(format!(
                "Key:      encrypted, with {}",
                count(status.passphrases.len() as u64, "passphrase")
            ));
        }
        lines.push(format!("Scrubbed: {}", scrubbed.as_deref().unwrap_or(unscrubbed)));
        lines.extend(
            status.snapshot_problem.iter().map(|problem| format!("Warning:  {}", printable(problem))),
        );
        lines.extend(status.job.iter().map(|job| format!("Running:  {}", progress::describe(job))));
        lines.push(String::new());
    } else if status.locked {
        lines.push(format!("Code:     {}\nMounted:  no", status.code));
        lines.push(
            "Key:      encrypted, and locked. The space, error counts and damaged files need --key-file\n"
                .into(),
        );
    }
    lines.extend(disk_table(&status.disks, if status.locked { "unknown" } else { "none" }));
    lines.push(String::new());
    lines.push(conclusion(status, config));
    lines.join("\n")
}

fn disk_table(disks: &[DiskStatus], no_errors: &str) -> Vec<String> {
    let width = disks.iter().map(|disk| printable(&disk.path).chars().count()).fold(4, usize::max);
    let row = |path: &str, state: &str, free: &str, errors: &str| {
        format!("{path:width$}  {state:10}  {free:>11}  {errors}")
    };
    let mut lines = vec![row("DISK", "STATE", "FREE", "ERRORS")];
    for disk in disks {
        let errors = errors(disk).unwrap_or_else(|| no_errors.into());
        let free = if disk.total_bytes > 0 { size(disk.free_bytes) } else { "-".into() };
        // Trouble is in capitals, to stand out.
        let state = match disk.role {
            DiskRole::Offline => "OFFLINE".into(),
            _ if disk.state == DiskState::Online => name(&disk.state),
            _ => name(&disk.state).to_uppercase(),
        };
        lines.push(row(&printable(&disk.path), &state, &free, &errors));
        if disk.metadata_only && disk.note.is_none() {
            lines.push(format!(
                "    a metadata disk{}",
                if disk.metadata { "" } else { ", which holds no copy now" }
            ));
        }
        lines.extend(disk.note.iter().map(|note| format!("    {}", printable(note))));
    }
    lines
}
