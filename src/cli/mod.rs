//! The commands: arguments in, text or JSON and an exit status out.
//!
//! Results go to standard output; progress, warnings and errors go to standard error. With `--json`,
//! standard output holds exactly one object, even when the command fails, or one a line if it repeats.
//! Nothing prompts, but for a passphrase.

mod advice;
mod args;
mod change;
mod clear;
mod config;
mod create;
mod daemon;
mod find_or_open;
mod hooks;
mod inherited;
mod iostat;
mod key;
mod logging;
mod long_request;
mod manuals;
mod mount;
mod mount_options;
mod mount_point;
mod opened;
mod passphrase;
mod plan;
mod pool_file;
mod progress;
mod prometheus;
mod reports;
#[cfg(any(test, fuzzing))]
pub(crate) mod samples;
mod snapshot;
mod status;
mod stop;
mod units;
mod unmount;

use std::io::{self, Write};
use std::process::ExitCode;

use clap::Parser;
use rustix::process::{Resource, Rlimit, getrlimit, setrlimit};
use serde::Serialize;

use self::args::{Command, Pbfs, PbfsRepair, Setting};
use crate::control::{Change, Failure, Outcome};

/// How a command that ran to its end left things.
#[derive(Clone, Copy, PartialEq)]
enum Verdict {
    Good,
    NeedsAttention,
}

impl Verdict {
    fn good_if(good: bool) -> Self {
        if good { Self::Good } else { Self::NeedsAttention }
    }
}

/// The `main` of `pbfs`.
pub fn pbfs_main() -> ExitCode {
    let Pbfs { config, command } = Pbfs::parse_from(args::from_mount_helper(std::env::args_os().collect()));
    let config = &config;
    run("pbfs", || match command {
        Command::Create(args) => create::create(config, &args),
        Command::Import { dirs, metadata } => create::import(config, &dirs, &metadata),
        Command::Mount(args) => mount::run(config, &args),
        Command::Unmount { mount_point } => unmount::run(&mount_point),
        Command::Status(args) => status::run(config, &args),
        Command::Iostat { json, seconds } => iostat::run(config, seconds, json),
        Command::Repair(args) => reports::repair(config, &args),
        Command::Scrub { json, stop: false, full } => reports::scrub(config, full, json),
        Command::Scrub { json, stop: true, .. } => stop::run(config, json),
        Command::Clear { json, dir } => clear::run(config, dir.as_deref(), json),
        Command::Export { json, no_snapshots, dir } => reports::export(config, &dir, !no_snapshots, json),
        Command::Snapshot(command) => snapshot::run(config, command),
        Command::Set(Setting::Compression { compression }) => {
            change::run(config, Change::SetCompression(compression))
        }
        Command::Key(command) => key::run(config, command),
        Command::Add { dir: Some(dir), .. } => change::disk(config, Change::Add, &dir),
        Command::Add { metadata, .. } => change::add_metadata_disks(config, &metadata),
        Command::Remove { dir } => change::disk(config, Change::Remove, &dir),
        Command::Reshape(args) => change::reshape(config, args),
        Command::Upgrade => change::run(config, Change::Upgrade),
        Command::Offline { dir } => change::disk(config, Change::Offline, &dir),
        Command::Online { dir } => change::disk(config, Change::Online, &dir),
        Command::Plan(args) => plan::run(config, &args),
        Command::Manuals { dir } => manuals::write(&dir),
    })
}

/// The `main` of `pbfs-repair`.
pub fn repair_main() -> ExitCode {
    let PbfsRepair { config, repair } = PbfsRepair::parse();
    run("pbfs-repair", || reports::repair(&config, &repair))
}

fn run(program: &'static str, command: impl FnOnce() -> Outcome<Verdict>) -> ExitCode {
    logging::start(program);
    logging::abort_on_panic();
    crate::disk::heap::share_between_threads();
    crate::disk::heap::refuse_unasked_huge_pages();
    // An open pool keeps many shard files open, and the usual soft limit is only 1024.
    let most = getrlimit(Resource::Nofile).maximum;
    let _ = setrlimit(Resource::Nofile, Rlimit { current: most, maximum: most });
    match command() {
        Ok(Verdict::Good) => ExitCode::SUCCESS,
        Ok(Verdict::NeedsAttention) => ExitCode::FAILURE,
        Err(failure) => {
            tell(&format!("{program}: {failure}"));
            ExitCode::from(if failure.wrong_call { 2 } else { 1 })
        }
    }
}

/// Writes a line to standard error. Unlike `eprintln!`, it does not panic when that is closed.
fn tell(line: &str) {
    let _ = writeln!(io::stderr(), "{line}");
}

/// Writes a result to standard output. A reader that has seen enough, like `head`, is no failure.
fn print(text: &str) -> Outcome<()> {
    print_if_read(text).map(drop)
}

/// The same, and says whether the reader is still there.
fn print_if_read(text: &str) -> Outcome<bool> {
    match writeln!(io::stdout(), "{}", text.trim_end()) {
        Err(error) if error.kind() != io::ErrorKind::BrokenPipe => {
            Err(Failure::new(format!("cannot write to standard output: {error}")))
        }
        written => Ok(written.is_ok()),
    }
}

fn print_json(object: &impl Serialize) -> Outcome<()> {
    print(&serde_json::to_string(object).map_err(|error| Failure::new(error.to_string()))?)
}

/// Prints the object that scripts expect from a command that failed: `fields`, and the `problem`.
fn print_json_failure(mut fields: serde_json::Value, failure: &Failure) {
    fields["problem"] = failure.message.as_str().into();
    let _ = print_json(&fields);
}

/// For a reply of the wrong kind, which only a daemon of another version could send.
fn unexpected_response() -> Failure {
    Failure::new("the pool's daemon gave an unexpected answer. If pbfs was upgraded, unmount and mount again")
}
