//! What to tell the owner: the verdict on a pool, and the command to run next.

use std::path::Path;
use std::time::{Duration, UNIX_EPOCH};

use super::units::{count, printable, shell_word};
use crate::maintenance::{DiskRole, DiskState, DiskStatus, PoolState, Status};

/// Rot that no read has met is found only by a scrub, so one is suggested this often.
const SCRUB_INTERVAL: Duration = Duration::from_secs(35 * 24 * 60 * 60);

/// A command to suggest, with `--config` if this one was given it.
pub(super) fn command_line(command: &str, config: Option<&Path>, operand: &str) -> String {
    let config = config.map(|path| format!(" --config {}", shell_word(&path.to_string_lossy())));
    format!("{command}{} {operand}", config.unwrap_or_default()).trim_end().to_owned()
}

/// The verdict, what is wrong, and the command to run next.
pub(super) fn conclusion(status: &Status, config: Option<&Path>) -> String {
    let mut lines = vec![verdict(status)];
    lines.extend(status.problem.as_deref().map(printable));
    lines.push(format!("Next: {}", next_step(status, config)));
    lines.join("\n")
}

pub(super) fn since_scrub(status: &Status) -> Option<Duration> {
    Some(UNIX_EPOCH.elapsed().ok()?.saturating_sub(Duration::from_secs(status.last_scrub?)))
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
        (PoolState::Degraded | PoolState::Rebuilding, _) if status.mounted_ro => {
            format!(
                "a read-only mount repairs nothing. Bring back any missing disk, or unmount and run {} again",
                run("pbfs status", "")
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
