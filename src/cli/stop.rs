//! `pbfs scrub --stop`: stops the scrub, in whichever process runs it.

use serde_json::json;

use super::advice::command_line;
use super::config::Config;
use super::find_or_open::{self, Held};
use super::pool_file::PoolFile;
use super::{Verdict, opened, print, print_json, print_json_failure, unexpected_response};
use crate::control::{Outcome, Request, Response};
use crate::maintenance::{Access, Service};

pub(super) fn run(config: &Config, json: bool) -> Outcome<Verdict> {
    match stop(config) {
        Ok(stopped) if json => print_json(&json!({"stopped": stopped, "problem": null}))?,
        Ok(true) => {
            let scrub = command_line("pbfs scrub", config, "");
            print(&format!("The scrub has stopped. `{scrub}` goes on from where it was."))?;
        }
        Ok(false) => print("No scrub is running.")?,
        Err(failure) => {
            if json {
                print_json_failure(json!({"stopped": false}), &failure);
            }
            return Err(failure);
        }
    }
    Ok(Verdict::Good)
}

/// Says whether there was a scrub to stop.
fn stop(config: &Config) -> Outcome<bool> {
    let file = PoolFile::load_to_look(config)?;
    // Only the pool's lock tells of a scrub that is still opening it.
    let inspect = || Service::inspect(opened::options(&file, Access::ReadOnly));
    let Held::There(client) = find_or_open::pool(&file, |_| true, inspect)? else { return Ok(false) };
    match client.call(&Request::StopScrub)? {
        Response::ScrubStopped { was_running } => Ok(was_running),
        _ => Err(unexpected_response()),
    }
}
