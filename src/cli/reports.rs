//! The commands that run a long job and report on it: `pbfs-repair`, `pbfs scrub` and `pbfs export`.

use std::collections::HashSet;
use std::path::{Path, PathBuf};

use serde::Serialize;
use serde_json::{Value, json};

use super::args::{Reads, Repair};
use super::config::Config;
use super::pool_file::{self, PoolFile};
use super::units::{count, duration, printable, size};
use super::{Verdict, long_request, print, print_json, print_json_failure, unexpected_response};
use crate::control::{Outcome, Request, Response};
use crate::maintenance::{Access, ExportReport, RepairReport, ScrubReport};

trait Report: Serialize + Sized {
    /// How to open the pool if it is not mounted.
    const ACCESS: Access;
    fn from_response(response: Response) -> Option<Self>;
    /// The fields that scripts rely on, for a job that did not run.
    fn blank() -> Value;
    fn is_good(&self) -> bool;
    fn lines(&self) -> Vec<String>;
}

pub(super) fn repair(config: &Config, args: &Repair) -> Outcome<Verdict> {
    let absolute = |path: &Option<PathBuf>| path.as_deref().map(pool_file::absolute).transpose();
    let (sequential, auto) = (args.reads == Reads::Sequential, args.reads == Reads::Auto);
    let request = absolute(&args.dir).and_then(|dir| {
        Ok(Request::Repair { sequential, auto, dir, instead_of: absolute(&args.instead_of)? })
    });
    run::<RepairReport>(config, request, args.json)
}

pub(super) fn scrub(config: &Config, full: bool, json: bool) -> Outcome<Verdict> {
    run::<ScrubReport>(config, Ok(if full { Request::ScrubAll } else { Request::Scrub }), json)
}

pub(super) fn export(config: &Config, dir: &Path, with_snapshots: bool, json: bool) -> Outcome<Verdict> {
    let request =
        |to| if with_snapshots { Request::Export { to } } else { Request::ExportWithoutSnapshots { to } };
    run::<ExportReport>(config, pool_file::absolute(dir).map(request), json)
}

fn run<R: Report>(config: &Config, request: Outcome<Request>, json: bool) -> Outcome<Verdict> {
    let report = request
        .and_then(|request| long_request::run_on_pool(&PoolFile::load(config)?, R::ACCESS, &request))
        .and_then(|response| R::from_response(response).ok_or_else(unexpected_response));
    match &report {
        Ok(report) if json => print_json(report)?,
        Ok(report) => print(&report.lines().join("\n"))?,
        Err(failure) if json => print_json_failure(R::blank(), failure),
        Err(_) => {}
    }
    Ok(Verdict::good_if(report?.is_good()))
}

fn damaged_lines(files: &[String]) -> Vec<String> {
    let heading = format!("{} cannot be read in full:", count(files.len() as u64, "file"));
    let names = files.iter().map(|name| format!("  {}", printable(name)));
    (!files.is_empty()).then_some(heading).into_iter().chain(names).collect()
}

fn health_line(healthy: bool, problem: Option<&str>) -> String {
    match (healthy, problem) {
        (true, _) => "The pool is healthy.".into(),
        (false, Some(problem)) => format!("The pool needs attention: {}", printable(problem)),
        (false, None) => "The pool needs attention. Run `pbfs status`.".into(),
    }
}

impl Report for RepairReport {
    const ACCESS: Access = Access::ReadWrite;

    fn from_response(response: Response) -> Option<Self> {
        if let Response::Repaired(report) = response { Some(report) } else { None }
    }

    fn blank() -> Value {
        json!({"bytes_rebuilt": 0, "bytes_read": 0, "conventional_bytes": 0, "seconds": 0.0, "helpers": [],
               "damaged_files": [], "healthy": false})
    }

    fn is_good(&self) -> bool {
        self.healthy
    }

    fn lines(&self) -> Vec<String> {
        let mut lines = damaged_lines(&self.damaged_files);
        lines.extend(self.dropped_disks.iter().map(|disk| {
            format!(
                "{} is no longer in the pool: its shards were rebuilt on the other disks.",
                printable(disk)
            )
        }));
        lines.push(health_line(self.healthy, self.problem.as_deref()));
        if self.metadata_bytes > 0 {
            lines.push(format!("Copied {} of metadata.", size(self.metadata_bytes)));
        }
        if self.bytes_rebuilt == 0 {
            lines.push("No shards were rebuilt.".into());
            return lines;
        }
        lines.push(format!("Rebuilt {} in {}.", size(self.bytes_rebuilt), duration(self.seconds)));
        if self.short_segment_bytes_read > 0 {
            lines.push(format!("Short segments took {} of reads.", size(self.short_segment_bytes_read)));
        }

        let helpers = self.helpers.iter().map(|helper| (printable(&helper.path), helper.bytes_read));
        let totals = [("Total", self.bytes_read), ("A conventional rebuild", self.conventional_bytes)];
        let rows: Vec<_> = helpers.chain(totals.map(|(name, bytes)| (name.to_owned(), bytes))).collect();
        let width = rows.iter().map(|(name, _)| name.chars().count()).max().unwrap_or(0);
        lines.push(format!("\n{:width$}  {:>11}  PER BYTE REBUILT", "HELPER", "READ"));
        lines.extend(rows.iter().map(|(name, bytes)| {
            format!("{name:width$}  {:>11}  {:.2}", size(*bytes), *bytes as f64 / self.bytes_rebuilt as f64)
        }));
        lines
    }
}

impl Report for ScrubReport {
    const ACCESS: Access = Access::ReadWrite;

    fn from_response(response: Response) -> Option<Self> {
        if let Response::Scrubbed(report) = response { Some(report) } else { None }
    }

    fn blank() -> Value {
        json!({"bytes_checked": 0, "blocks_repaired": 0, "damaged_files": [], "healthy": false})
    }

    fn is_good(&self) -> bool {
        self.healthy
    }

    fn lines(&self) -> Vec<String> {
        let repaired = count(self.blocks_repaired, "block");
        let mut lines = vec![format!("Checked {}, and repaired {repaired}.", size(self.bytes_checked))];
        lines.extend(self.sampled.then(|| {
            "Every object in the buckets was looked for, and a sample was read. --full reads them all.".into()
        }));
        lines.extend(self.unread.iter().map(|disk| format!("{}.", printable(&disk.to_string()))));
        lines.extend(damaged_lines(&self.damaged_files));
        lines.push(match (self.stopped, self.problem.as_deref()) {
            (true, Some(problem)) => format!("Not finished: {}.", printable(problem)),
            (_, problem) => health_line(self.healthy, problem),
        });
        lines
    }
}

impl Report for ExportReport {
    const ACCESS: Access = Access::Salvage;

    fn from_response(response: Response) -> Option<Self> {
        if let Response::Exported(report) = response { Some(report) } else { None }
    }

    fn blank() -> Value {
        json!(Self::default())
    }

    fn is_good(&self) -> bool {
        self.damaged_files.is_empty() && !self.outdated
    }

    fn lines(&self) -> Vec<String> {
        let earlier = if self.resumed { ", with what an earlier run had copied" } else { "" };
        let mut lines =
            vec![format!("Exported {}, {}{earlier}.", count(self.files, "file"), size(self.bytes))];
        if self.snapshots > 0 {
            lines.push(format!(
                "That includes {}, in .snapshots. A file that did not change is one file with several names, so an edit \
                 changes them all.",
                count(self.snapshots, "snapshot")
            ));
        }
        let deleted =
            |path: &String| format!("{} was deleted meanwhile, so its copy is incomplete.", printable(path));
        lines.extend(self.deleted_snapshots.iter().map(deleted));
        lines.extend(self.lost_attributes.iter().map(|loss| {
            let (files, first) = (count(loss.files, "file"), printable(&loss.first));
            format!("The {} of {files}, such as {first}, were not kept: {}", loss.what, loss.cause)
        }));
        let refused: HashSet<_> = self.refused_files.iter().map(|refusal| &refusal.path).collect();
        if !refused.is_empty() {
            lines.push(format!("The target refused {}:", count(refused.len() as u64, "file")));
        }
        lines.extend(self.refused_files.iter().map(|refusal| {
            let saved = refusal.saved_as.as_ref().map(|name| format!("; saved there as {name}"));
            printable(&format!("  {}: {}{}", refusal.path, refusal.cause, saved.unwrap_or_default()))
        }));
        let unread = self.damaged_files.iter().filter(|path| !refused.contains(path));
        lines.extend(damaged_lines(&unread.cloned().collect::<Vec<_>>()));
        if self.outdated {
            lines.push("Only outdated copies of the metadata are present, so the latest changes are missing. `pbfs status` names the disks that have them.".into());
        }
        if self.resumable {
            lines.push("Disks failed meanwhile. Run the same command to try those files again.".into());
        }
        lines
    }
}
