//! `pbfs clear`: resets the error counts, and says what they were.

use std::path::Path;

use serde_json::json;

use super::config::Config;
use super::pool_file::{self, PoolFile};
use super::units::{errors, printable};
use super::{Verdict, long_request, print, print_json, print_json_failure, unexpected_response};
use crate::control::{Outcome, Request, Response};
use crate::maintenance::{Access, DiskStatus};

pub(super) fn run(config: &Config, dir: Option<&Path>, json: bool) -> Outcome<Verdict> {
    let disks = clear(config, dir).inspect_err(|failure| {
        if json {
            print_json_failure(json!({"cleared": []}), failure);
        }
    })?;
    if json {
        let counts = |disk: &DiskStatus| {
            json!({"path": disk.path, "read_errors": disk.read_errors, "write_errors": disk.write_errors,
                   "checksum_errors": disk.checksum_errors})
        };
        print_json(&json!({"cleared": disks.iter().map(counts).collect::<Vec<_>>(), "problem": null}))?;
    } else {
        let line = |disk: &DiskStatus| {
            Some(format!("Cleared the errors of {}: {}.", printable(&disk.path), errors(disk)?))
        };
        let lines = disks.iter().filter_map(line).collect::<Vec<_>>().join("\n");
        print(if lines.is_empty() { "There were no errors to clear." } else { &lines })?;
    }
    Ok(Verdict::Good)
}

/// Returns the disks as they were.
fn clear(config: &Config, dir: Option<&Path>) -> Outcome<Vec<DiskStatus>> {
    let request = Request::Clear { dir: dir.map(pool_file::absolute).transpose()? };
    match long_request::run_on_pool(&PoolFile::load(config)?, Access::ReadWrite, &request)? {
        Response::Cleared(disks) => Ok(disks),
        _ => Err(unexpected_response()),
    }
}
