//! `pbfs status`: the pool at a glance, ending with a verdict and the command to run next.

use std::path::Path;

use serde::Serialize;
use serde_json::json;

use super::advice::{conclusion, since_scrub};
use super::pool_file::PoolFile;
use super::reach::{self, Reached};
use super::units::{duration, name, printable, size};
use super::{
    Verdict, args, opened, print, print_json, print_json_failure, progress, prometheus, unexpected_response,
};
use crate::control::{Outcome, Phase, Request, Response};
use crate::maintenance::{Access, DiskRole, DiskState, DiskStatus, PoolState, Service, Status};

#[derive(Serialize)]
struct Seen {
    #[serde(flatten)]
    status: Status,
    mount_point: Option<String>,
    /// The process that has the pool open.
    pid: Option<u32>,
}

pub(super) fn run(config: Option<&Path>, args: &args::Status) -> Outcome<Verdict> {
    let seen = look(config);
    match &seen {
        Ok(seen) if args.json => print_json(seen)?,
        Ok(seen) if args.prometheus => print(&prometheus::render(&seen.status, seen.mount_point.is_some()))?,
        Ok(seen) => print(&render(seen, config))?,
        Err(failure) if args.json => print_json_failure(
            json!({"state": "failed", "data": 0, "parity": 0, "can_lose": 0, "disks": []}),
            failure,
        ),
        Err(_) => {}
    }
    Ok(Verdict::good_if(matches!(seen?.status.state, PoolState::Healthy)))
}

fn look(config: Option<&Path>) -> Outcome<Seen> {
    let file = PoolFile::load(config)?;
    let inspect = || Service::inspect(opened::options(&file, Access::ReadOnly));
    // A daemon that is closing no longer watches the disks, so what it knows may be out of date.
    match reach::reach(&file, |phase| *phase != Phase::Closing, inspect)? {
        Reached::Here(status) => Ok(Seen { status, mount_point: None, pid: None }),
        Reached::There(client) => {
            let mount_point = match &client.greeting.phase {
                Phase::Mounted(point) => Some(point.clone()),
                _ => None,
            };
            let pid = Some(client.greeting.pid);
            match client.call(&Request::Status)? {
                Response::Status(status) => Ok(Seen { status, mount_point, pid }),
                _ => Err(unexpected_response()),
            }
        }
    }
}

fn render(Seen { status, mount_point, .. }: &Seen, config: Option<&Path>) -> String {
    let mut lines = Vec::new();
    // A pool that could not be opened has no figures worth showing.
    if status.total_bytes > 0 {
        let mounted = match mount_point {
            Some(point) if status.writable => format!("at {}", printable(point)),
            Some(point) => format!("at {}, read-only", printable(point)),
            None => "no".into(),
        };
        let (used, free) = (size(status.used_bytes), size(status.free_bytes));
        let scrubbed = since_scrub(status).map(|age| format!("{} ago", duration(age.as_secs_f64())));
        lines.push(format!("Code:     {}", status.code));
        lines.push(format!("Mounted:  {mounted}"));
        lines.push(format!("Space:    {used} used, {free} free, of {}", size(status.total_bytes)));
        lines.push(format!("Scrubbed: {}", scrubbed.as_deref().unwrap_or("never")));
        lines.extend(status.job.iter().map(|job| format!("Running:  {}", progress::describe(job))));
        lines.push(String::new());
    }
    lines.extend(disk_table(&status.disks));
    lines.push(String::new());
    lines.push(conclusion(status, config));
    lines.join("\n")
}

fn disk_table(disks: &[DiskStatus]) -> Vec<String> {
    let width = disks.iter().map(|disk| printable(&disk.path).chars().count()).fold(4, usize::max);
    let row = |path: &str, state: &str, free: &str, errors: &str| {
        format!("{path:width$}  {state:10}  {free:>11}  {errors}")
    };
    let mut lines = vec![row("DISK", "STATE", "FREE", "ERRORS")];
    for disk in disks {
        let counts =
            [(disk.read_errors, "read"), (disk.write_errors, "write"), (disk.checksum_errors, "checksum")];
        let errors: Vec<_> =
            counts.iter().filter(|(n, _)| *n > 0).map(|(n, kind)| format!("{n} {kind}")).collect();
        let errors = if errors.is_empty() { "none".into() } else { errors.join(", ") };
        let free = if disk.total_bytes > 0 { size(disk.free_bytes) } else { "-".into() };
        // Trouble is in capitals, to stand out.
        let state = match disk.role {
            DiskRole::Offline => "OFFLINE".into(),
            _ if disk.state == DiskState::Online => name(&disk.state),
            _ => name(&disk.state).to_uppercase(),
        };
        lines.push(row(&printable(&disk.path), &state, &free, &errors));
        lines.extend(disk.note.iter().map(|note| format!("    {}", printable(note))));
    }
    lines
}
