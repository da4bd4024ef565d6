//! `pbfs create` and `pbfs import`: the commands that write a new pool file.
//!
//! Neither replaces a pool file. `create` labels no disk until every check has passed and the pool file is
//! safely written under a temporary name.

use std::path::{Path, PathBuf};

use super::advice::command_line;
use super::args::Create;
use super::pool_file::{self, Draft};
use super::{Verdict, find_or_open, print, units};
use crate::code::CodeSpec;
use crate::control::{Failure, Outcome};
use crate::error::Error;
use crate::maintenance;
use crate::pool::Blueprint;

const DEFAULT_PARITY: usize = 2;

pub(super) fn create(config: Option<&Path>, args: &Create) -> Outcome<Verdict> {
    let (path, dirs) = destination_and_disks(config, &[&args.dirs[..], &args.metadata].concat())?;
    let code = choose_code(args)?;
    let blueprint = Blueprint { code, segment_bytes: args.segment_size, metadata_disks: args.metadata.len() };
    let warnings = maintenance::check_create(&dirs, blueprint).map_err(|error| match error {
        Error::Locked(disk) => {
            Failure::usage(format!("{}. Give an empty directory", find_or_open::describe_lock(&disk)))
        }
        error => error.into(),
    })?;
    let draft = Draft::write(&path, &dirs)?;
    for warning in warnings {
        log::warn!("{warning}");
    }
    if (1..=code.parity).contains(&args.metadata.len()) {
        log::warn!(
            "the metadata has {} copies, so ordinary disks hold {} of them, and every commit wakes those",
            code.parity + 1,
            code.parity + 1 - args.metadata.len()
        );
    }
    maintenance::create(&dirs, blueprint)?;
    draft.publish()?;
    print(&format!(
        "Created a pool of {} disks that survives the loss of any {}.\nCode: {code}\nPool file: {}\nNext: {}",
        dirs.len(),
        code.parity,
        path.display(),
        command_line("pbfs mount", config, "MOUNTPOINT"),
    ))?;
    Ok(Verdict::Good)
}

pub(super) fn import(config: Option<&Path>, dirs: &[PathBuf]) -> Outcome<Verdict> {
    let (path, dirs) = destination_and_disks(config, dirs)?;
    let disks = maintenance::identify(&dirs)?;
    Draft::write(&path, &disks)?.publish()?;
    print(&format!(
        "Wrote {}, which lists {}.\nNext: {}",
        path.display(),
        units::count(disks.len() as u64, "disk"),
        command_line("pbfs status", config, "")
    ))?;
    Ok(Verdict::Good)
}

fn destination_and_disks(config: Option<&Path>, dirs: &[PathBuf]) -> Outcome<(PathBuf, Vec<PathBuf>)> {
    let path = pool_file::locate(config)?;
    let dirs = dirs.iter().map(|dir| pool_file::absolute(dir)).collect::<Outcome<Vec<_>>>()?;
    let resolved = std::path::absolute(&path).unwrap_or_else(|_| path.clone());
    if let Some(disk) = dirs.iter().find(|dir| resolved.starts_with(dir)) {
        return Err(Failure::usage(format!(
            "the pool file {} would be inside the disk {}, and be lost with it. Choose another --config FILE",
            path.display(),
            disk.display()
        )));
    }
    Ok((path, dirs))
}

fn choose_code(args: &Create) -> Outcome<CodeSpec> {
    let parity = args.code.parity.map_or(DEFAULT_PARITY, usize::from);
    let data = args.code.data.map_or(args.dirs.len().saturating_sub(parity), usize::from);
    // The flags are checked first, so that nobody fetches more disks for a code that does not exist.
    let code = args.code.applied_to(CodeSpec::new(data.max(2), parity))?;
    if data < code.data {
        return Err(Failure::usage(format!(
            "too few directories: --parity {parity} needs at least {}, one on each disk, and got {}",
            parity + 2,
            args.dirs.len()
        )));
    }
    Ok(code)
}
