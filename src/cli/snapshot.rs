//! `pbfs snapshot`: taking, listing, deleting, comparing and rolling back to snapshots.

use serde::Serialize;
use serde_json::json;

use super::args::Snapshot;
use super::config::Config;
use super::pool_file::PoolFile;
use super::units::{count, size};
use super::{Verdict, long_request, print, print_json, print_json_failure, unexpected_response};
use crate::control::{Outcome, Request, Response, SnapshotRequest, SnapshotResponse};
use crate::maintenance::{Access, Differences, SnapshotList, SnapshotStatus};

pub(super) fn run(config: &Config, command: Snapshot) -> Outcome<Verdict> {
    match command {
        Snapshot::Create { name, json } => {
            let text = |taken: &SnapshotStatus| format!("Took the snapshot {}.", taken.name);
            show(create(config, name), json.then(|| json!({"name": null})), text)
        }
        Snapshot::List { json } => show(list(config), json.then(|| json!(SnapshotList::default())), table),
        Snapshot::Delete { names } => delete(config, names),
        Snapshot::Rollback { name, delete_later } => roll_back(config, name, delete_later),
        Snapshot::Diff { old, new, json } => {
            show(diff(config, &old, new.as_deref()), json.then(|| json!(Differences::default())), lines)
        }
    }?;
    Ok(Verdict::Good)
}

/// With `blank`, the result is JSON, and that is what a failure prints.
fn show<T: Serialize>(
    result: Outcome<T>,
    blank: Option<serde_json::Value>,
    text: fn(&T) -> String,
) -> Outcome<()> {
    match blank {
        Some(blank) => print_json(&result.inspect_err(|failure| print_json_failure(blank, failure))?),
        None => Some(text(&result?)).filter(|text| !text.is_empty()).map_or(Ok(()), |text| print(&text)),
    }
}

fn ask(config: &Config, access: Access, request: SnapshotRequest) -> Outcome<SnapshotResponse> {
    match long_request::run_on_pool(&PoolFile::load(config)?, access, &Request::Snapshot(request))? {
        Response::Snapshot(response) => Ok(response),
        _ => Err(unexpected_response()),
    }
}

fn create(config: &Config, name: Option<String>) -> Outcome<SnapshotStatus> {
    match ask(config, Access::ReadWrite, SnapshotRequest::Create { name })? {
        SnapshotResponse::Created(taken) => Ok(taken),
        _ => Err(unexpected_response()),
    }
}

fn list(config: &Config) -> Outcome<SnapshotList> {
    match ask(config, Access::ReadOnly, SnapshotRequest::List)? {
        SnapshotResponse::Listed(list) => Ok(list),
        _ => Err(unexpected_response()),
    }
}

fn delete(config: &Config, mut names: Vec<String>) -> Outcome<()> {
    names.sort();
    names.dedup();
    let deleted = format!("Deleted {}.", count(names.len() as u64, "snapshot"));
    match ask(config, Access::ReadWrite, SnapshotRequest::Delete { names })? {
        SnapshotResponse::Deleted { is_freed: true } => print(&deleted),
        SnapshotResponse::Deleted { .. } => {
            print(&format!("{deleted} The space is freed in the background."))
        }
        _ => Err(unexpected_response()),
    }
}

fn roll_back(config: &Config, name: String, delete_later: bool) -> Outcome<()> {
    let done = format!("The pool is as it was in {name}.");
    match ask(config, Access::ReadWrite, SnapshotRequest::Rollback { name, delete_later })? {
        SnapshotResponse::RolledBack { deleted } if deleted.is_empty() => print(&done),
        SnapshotResponse::RolledBack { deleted } => print(&format!(
            "{done} Deleted {}: {}.",
            count(deleted.len() as u64, "later snapshot"),
            deleted.join(", ")
        )),
        _ => Err(unexpected_response()),
    }
}

fn diff(config: &Config, old: &str, new: Option<&str>) -> Outcome<Differences> {
    let (mut all, mut place) = (Differences::default(), Some(0));
    while let Some(from) = place {
        let request = SnapshotRequest::Diff { old: old.into(), new: new.map(str::to_owned), from };
        let SnapshotResponse::Compared { differences, next } = ask(config, Access::ReadOnly, request)? else {
            return Err(unexpected_response());
        };
        all.append(differences);
        place = next;
    }
    all.sort();
    Ok(all)
}

fn table(SnapshotList { snapshots, deleting, rolling_back_to }: &SnapshotList) -> String {
    let width = snapshots.iter().map(|snapshot| snapshot.name.chars().count()).fold(4, usize::max);
    let row =
        |[name, created, bytes, by]: [&str; 4]| format!("{name:width$}  {created:19}  {bytes:>11}  {by}");
    let mut rows = vec![match snapshots.is_empty() {
        true => "There are no snapshots. `pbfs snapshot create` takes one.".into(),
        false => row(["NAME", "CREATED (UTC)", "WOULD FREE", "TAKEN BY"]),
    }];
    rows.extend(snapshots.iter().map(|SnapshotStatus { name, created, bytes, scheduled }| {
        let created =
            jiff::Timestamp::from_second(*created).unwrap_or_default().strftime("%F %T").to_string();
        row([name, &created, &size(*bytes), if *scheduled { "schedule" } else { "command" }])
    }));
    if *deleting > 0 {
        rows.push(format!(
            "The space of {} is still being freed.",
            count(*deleting as u64, "deleted snapshot")
        ));
    }
    let unfinished =
        |name: &String| format!("The rollback to {name} is not complete. A writable mount finishes it.");
    rows.extend(rolling_back_to.iter().map(unfinished));
    rows.join("\n")
}

/// In the order of the paths.
fn lines(Differences { added, removed, changed, renamed }: &Differences) -> String {
    let plain = [('-', removed), ('+', added), ('M', changed)].into_iter();
    let mut lines: Vec<(&str, String)> =
        renamed.iter().map(|it| (&*it.to, format!("R {} -> {}", it.from, it.to))).collect();
    lines.extend(
        plain.flat_map(|(mark, paths)| paths.iter().map(move |path| (&**path, format!("{mark} {path}")))),
    );
    lines.sort_by_key(|(path, _)| *path);
    lines.into_iter().map(|(_, line)| line).collect::<Vec<_>>().join("\n")
}
