//! `pbfs status`: the pool at a glance, ending with a verdict and the command to run next.

use std::path::Path;
use std::time::{Duration, UNIX_EPOCH};

use serde::Serialize;
use serde_json::json;

use super::pool_file::PoolFile;
use super::reach::{self, Reached};
use super::units::{count, duration, printable, shell_word, size};
use super::{
    Verdict, args, print, print_json, print_json_failure, progress, prometheus, unexpected_response,
};
use crate::control::{Outcome, Phase, Request, Response};
use crate::maintenance::{Access, DiskRole, DiskState, DiskStatus, PoolState, Service, Status};

/// Rot that no read has met is found only by a scrub, so one is suggested this often.
const SCRUB_INTERVAL: Duration = Duration::from_secs(35 * 24 * 60 * 60);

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
    let inspect = || Service::inspect(reach::options(&file, Access::ReadOnly));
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

/// A state's name, the same as in JSON.
pub(super) fn name(state: &impl Serialize) -> String {
    json!(state).as_str().unwrap_or_default().to_owned()
}

/// A command to suggest, with `--config` if this one was given it.
pub(super) fn command_line(command: &str, config: Option<&Path>, operand: &str) -> String {
    let config = config.map(|path| format!(" --config {}", shell_word(&path.to_string_lossy())));
    format!("{command}{} {operand}", config.unwrap_or_default()).trim_end().to_owned()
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

/// The verdict, what is wrong, and the command to run next.
pub(super) fn conclusion(status: &Status, config: Option<&Path>) -> String {
    let mut lines = vec![verdict(status)];
    lines.extend(status.problem.as_deref().map(printable));
    lines.push(format!("Next: {}", next_step(status, config)));
    lines.join("\n")
}

fn since_scrub(status: &Status) -> Option<Duration> {
    Some(UNIX_EPOCH.elapsed().ok()?.saturating_sub(Duration::from_secs(status.last_scrub?)))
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
            _ if is_online(disk) => name(&disk.state),
            _ => name(&disk.state).to_uppercase(),
        };
        lines.push(row(&printable(&disk.path), &state, &free, &errors));
        lines.extend(disk.note.iter().map(|note| format!("    {}", printable(note))));
    }
    lines
}

fn is_online(disk: &DiskStatus) -> bool {
    matches!(disk.state, DiskState::Online)
}

fn verdict(status: &Status) -> String {
    let margin = match status.can_lose {
        0 => "One more failure would lose data.".into(),
        disks => format!("It can lose {} without losing data.", count(disks as u64, "disk")),
    };
    match status.state {
        PoolState::Failed => "The pool has FAILED.".into(),
        _ if status.damaged_segments > 0 => {
            format!("The pool is DAMAGED: {} cannot be read.", count(status.damaged_segments, "segment"))
        }
        PoolState::Healthy => format!("The pool is healthy. {margin}"),
        PoolState::Degraded => format!("The pool is DEGRADED. {margin}"),
        PoolState::Rebuilding => format!("The pool is REBUILDING. {margin}"),
    }
}

fn next_step(status: &Status, config: Option<&Path>) -> String {
    let run = |command, operand| format!("`{}`", command_line(command, config, operand));
    let on = |command, disk: &DiskStatus| {
        format!("`{}`", command_line(command, config, &printable(&shell_word(&disk.path))))
    };
    let with_role = |role| status.disks.iter().find(|disk| disk.role == role);
    let is_lost = |disk: &&DiskStatus| matches!(disk.state, DiskState::Missing | DiskState::Failed);
    let lost = status.disks.iter().filter(is_lost).find(|disk| disk.role == DiskRole::Member);
    // A disk that is added goes to the end of the list.
    let unfinished = match (with_role(DiskRole::Leaving), status.disks.last()) {
        (Some(disk), _) => Some(on("pbfs remove", disk)),
        _ if status.reshaping => Some(run("pbfs reshape", "")),
        (_, Some(disk)) if status.rebalancing => Some(on("pbfs add", disk)),
        _ => None,
    };
    let is_changing = status.job.as_ref().is_some_and(|job| job.name != "compaction");
    match (&status.state, lost) {
        _ if let Some(disk) = with_role(DiskRole::Unlisted) => format!(
            "add {} to the disks in the pool file, and mount again. If it is gone for good, run {}",
            printable(&disk.path),
            run("pbfs-repair", "DIR")
        ),
        (PoolState::Failed, _) => {
            format!(
                "bring the missing disks back. Failing that, save what is left with {}",
                run("pbfs export", "DIR")
            )
        }
        (_, Some(disk)) => format!(
            "bring {} back, or put an empty disk there and run {}",
            printable(&disk.path),
            run("pbfs-repair", &printable(&shell_word(&disk.path)))
        ),
        _ if let Some(disk) = with_role(DiskRole::Offline) => {
            format!("when its disk is mounted again, run {}", on("pbfs online", disk))
        }
        _ if status.damaged_segments > 0 => {
            format!("{} names the files to restore from a backup", run("pbfs scrub", ""))
        }
        _ if unfinished.is_some() && is_changing => {
            "wait for the running job. The pool can be used meanwhile".into()
        }
        _ if let Some(command) = unfinished => format!("a change is unfinished. Finish it with {command}"),
        (PoolState::Rebuilding, _) if status.job.is_some() => {
            format!("wait, or follow it with {}", run("pbfs-repair", ""))
        }
        (PoolState::Degraded | PoolState::Rebuilding, _) => format!("run {}", run("pbfs-repair", "")),
        _ if let Some(disk) = with_role(DiskRole::Stranger) => {
            format!("take {} out of the pool file", printable(&disk.path))
        }
        _ if status.job.is_none() && since_scrub(status).is_none_or(|age| age > SCRUB_INTERVAL) => {
            format!("nothing urgent. Run {} about once a month", run("pbfs scrub", ""))
        }
        _ => "nothing to do".into(),
    }
}
