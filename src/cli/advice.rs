//! What to tell the owner: the verdict on a pool, and its [`Advice`] in words.

use std::path::{Path, PathBuf};
use std::time::{Duration, UNIX_EPOCH};

use super::config::Config;
use super::units::{count, name, printable, shell_word};
use crate::maintenance::{Advice, PoolState, SpareState, SpareStatus, Status};

/// Rot that no read has met is found only by a scrub, so one is suggested this often.
const SCRUB_INTERVAL: Duration = Duration::from_secs(35 * 24 * 60 * 60);

/// A command to suggest, with `--config` and `--key-file` if this one was given them.
pub(super) fn command_line(command: &str, config: &Config, operand: &str) -> String {
    let option = |(name, path): (&str, &Option<PathBuf>)| {
        Some(format!(" --{name} {}", shell_word(&path.as_ref()?.to_string_lossy())))
    };
    let options: String =
        [("config", &config.file), ("key-file", &config.key_file)].into_iter().filter_map(option).collect();
    format!("{command}{options} {operand}").trim_end().to_owned()
}

/// The spares, the verdict, what is wrong, and the command to run next.
pub(super) fn conclusion(status: &Status, config: &Config) -> String {
    let mut lines: Vec<String> = status.spares.iter().map(spare_line).collect();
    lines.push(verdict(status));
    lines.extend(status.problem.as_deref().map(printable));
    lines.push(format!("Next: {}", next_step(status, config)));
    lines.join("\n")
}

pub(super) fn since_scrub(status: &Status) -> Option<Duration> {
    Some(UNIX_EPOCH.elapsed().ok()?.saturating_sub(Duration::from_secs(status.last_scrub?)))
}

fn spare_line(spare: &SpareStatus) -> String {
    // Trouble is in capitals, to stand out.
    let state =
        if spare.state == SpareState::Ready { name(&spare.state) } else { name(&spare.state).to_uppercase() };
    let note = spare.note.as_ref().map(|note| format!(": {note}")).unwrap_or_default();
    printable(&format!("The spare {} is {state}{note}.", spare.path))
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

fn next_step(status: &Status, config: &Config) -> String {
    let run = |command, operand: &str| format!("`{}`", command_line(command, config, operand));
    let word = |disk: &Path| printable(&shell_word(&disk.to_string_lossy()));
    let shown = |disk: &Path| printable(&disk.to_string_lossy());
    let finish = |command| format!("a change is unfinished. Finish it with {command}");
    let repair = run("pbfs-repair", "");
    match status.advice() {
        Advice::List(disk) => format!(
            "add {} to the disks in the pool file, and mount again. If it is gone for good, run {}",
            shown(&disk),
            run("pbfs-repair", "DIR")
        ),
        Advice::BringBackOrExport => format!(
            "bring the missing disks back, with {} for each that is at another path. Failing that, save what is left with {}",
            run("pbfs online", "NEWDIR"),
            run("pbfs export", "DIR")
        ),
        Advice::LeaveReadOnlyMount => format!(
            "a read-only mount repairs nothing. Bring back any missing disk, or unmount and run {} again",
            run("pbfs status", "")
        ),
        Advice::ReplaceOrBringBack { disk, failing_that } => {
            let otherwise = match failing_that.as_deref() {
                Some(Advice::Online(other)) => {
                    format!(". With no disk at hand, start with {}", run("pbfs online", &word(other)))
                }
                Some(Advice::Add(other)) => format!(
                    ". With no disk at hand, keep the one that is being removed: {}",
                    run("pbfs add", &word(other))
                ),
                Some(_)
                    if status
                        .disks
                        .iter()
                        .any(|other| other.metadata_only && Path::new(&other.path) == disk) =>
                {
                    format!(". With no disk at hand, {repair} drops it")
                }
                Some(_) if status.has_a_spare() => format!(". {repair} uses the spare at once"),
                Some(_) => format!(". With no disk at hand, {repair} rebuilds onto the others and drops it"),
                None => String::new(),
            };
            let replace = run("pbfs-repair", &word(&disk));
            format!(
                "bring {} back, or put an empty disk there and run {replace}. If it is back at another path, run {}{otherwise}",
                shown(&disk),
                run("pbfs online", "NEWDIR")
            )
        }
        Advice::Online(disk) if status.state == PoolState::Failed => format!(
            "run {}, or bring the missing disks back. Failing that, save what is left with {}",
            run("pbfs online", &word(&disk)),
            run("pbfs export", "DIR")
        ),
        Advice::Online(disk) => {
            format!("when its disk is mounted again, run {}", run("pbfs online", &word(&disk)))
        }
        Advice::RestoreFiles => format!("{} names the files to restore from a backup", run("pbfs scrub", "")),
        Advice::MakeRoom(disk) => {
            let make_room = format!("delete files or make room on {}, and run {repair}", shown(&disk));
            let replace = run("pbfs-repair", &format!("--replace {} DIR", word(&disk)));
            // A disk is not given up while nothing more may fail.
            match status.can_lose {
                0 => make_room,
                _ => format!("{make_room}. Or replace it with a larger disk: {replace}"),
            }
        }
        Advice::Wait => "wait for the running job. The pool can be used meanwhile".into(),
        Advice::WaitForRebuild => format!("wait, or follow it with {repair}"),
        Advice::WaitForDisk(disk) => format!(
            "wait. {} catches up once it answers, and is failed if it does not. If this recurs, check its cable and SMART data",
            shown(&disk)
        ),
        Advice::Repair => format!("run {repair}"),
        Advice::Remove(disk) => finish(run("pbfs remove", &word(&disk))),
        Advice::Reshape => finish(run("pbfs reshape", "")),
        Advice::Add(disk) => finish(run("pbfs add", &word(&disk))),
        Advice::Unlist(disk) => format!("take {} out of the pool file", shown(&disk)),
        Advice::MendSpare(spare) => {
            format!("mount an empty disk at {}, or take it out of the spares in the pool file", shown(&spare))
        }
        Advice::Nothing if status.locked => {
            "nothing to do, as far as can be told without the passphrase".into()
        }
        Advice::Nothing if status.job.is_none() && is_scrub_due(status) => {
            format!("nothing urgent. Run {} about once a month", run("pbfs scrub", ""))
        }
        Advice::Nothing => "nothing to do".into(),
    }
}

/// A scrub that is dated far ahead shows only that the clock has jumped.
fn is_scrub_due(status: &Status) -> bool {
    let now = UNIX_EPOCH.elapsed().unwrap_or_default();
    status.last_scrub.is_none_or(|at| now.abs_diff(Duration::from_secs(at)) > SCRUB_INTERVAL)
}
