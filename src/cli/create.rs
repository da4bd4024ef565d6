//! `pbfs create` and `pbfs import`: the commands that write a new pool file.
//!
//! Neither replaces a pool file. `create` labels no disk until every check has passed and the pool file is
//! safely written under a temporary name.

use std::path::PathBuf;

use super::advice::command_line;
use super::args::Create;
use super::config::Config;
use super::passphrase::{self, KeySource, Lacking};
use super::pool_file::{self, Draft};
use super::{Verdict, find_or_open, print, units};
use crate::code::CodeSpec;
use crate::control::{Failure, Outcome};
use crate::disk::is_bucket;
use crate::error::Error;
use crate::maintenance;
use crate::pool::Blueprint;

const DEFAULT_PARITY: usize = 2;

pub(super) fn create(config: &Config, args: &Create) -> Outcome<Verdict> {
    let (path, dirs) = destination_and_disks(config, &[&args.dirs[..], &args.metadata].concat())?;
    let code = choose_code(args)?;
    let (metadata_disks, compression) = (args.metadata.len(), args.compression);
    let blueprint = Blueprint { metadata_disks, compression, ..Blueprint::new(code, args.segment_size) };
    if config.key_file.is_some() && !args.encrypt {
        return Err(Failure::usage(
            "--key-file alone would make a pool that is not encrypted. Add --encrypt, or leave it out",
        ));
    }
    let warnings = maintenance::check_create(&dirs, blueprint).map_err(|error| match error {
        Error::Locked(disk) => {
            Failure::usage(format!("{}. Give an empty directory", find_or_open::describe_lock(&disk)))
        }
        error => error.into(),
    })?;
    let passphrase =
        args.encrypt.then(|| passphrase::new(config.key_file.as_deref(), "--key-file")).transpose()?;
    let draft = Draft::write(&path, &dirs)?;
    for warning in warnings {
        log::warn!("{warning}");
    }
    let local = dirs.iter().filter(|dir| !is_bucket(dir)).count();
    if local <= code.parity {
        log::warn!(
            "buckets hold no copy of the journal and the index, so those have only {local}; give {} more with --metadata",
            code.parity + 1 - local
        );
    } else if (1..=code.parity).contains(&args.metadata.len()) {
        log::warn!(
            "the metadata has {} copies, so ordinary disks hold {} of them, and every commit wakes those",
            code.parity + 1,
            code.parity + 1 - args.metadata.len()
        );
    }
    maintenance::create(&dirs, blueprint, passphrase)?;
    draft.publish()?;
    let mut more = compression.level().map(|_| format!("Compression: {compression}\n")).unwrap_or_default();
    if args.encrypt {
        more += "Encrypted: keep a copy of the passphrase elsewhere. Without it nobody can read the pool.\n";
    }
    print(&format!(
        "Created a pool of {} disks that survives the loss of any {}.\nCode: {code}\n{more}Pool file: {}\nNext: {}",
        dirs.len(),
        code.parity,
        path.display(),
        command_line("pbfs mount", config, "MOUNTPOINT"),
    ))?;
    Ok(Verdict::Good)
}

pub(super) fn import(config: &Config, dirs: &[PathBuf], metadata: &[PathBuf]) -> Outcome<Verdict> {
    let (path, dirs) = destination_and_disks(config, &[dirs, metadata].concat())?;
    let key = KeySource { file: config.key_file.clone(), lacking: Lacking::Ask };
    key.load()?;
    if !metadata.is_empty() {
        // Nothing is taken over unless its pool file can be written.
        drop(Draft::write(&path, &dirs)?);
        let take_over = || maintenance::take_over(&dirs, metadata.len(), passphrase::known());
        match take_over() {
            Err(Error::NoPassphrase) => key.require(&path).and_then(|_| Ok(take_over()?))?,
            taken => taken?,
        }
    }
    let disks = maintenance::identify(&dirs, passphrase::known())?;
    Draft::write(&path, &disks)?.publish()?;
    print(&format!(
        "Wrote {}, which lists {}.\nNext: {}",
        path.display(),
        units::count(disks.len() as u64, "disk"),
        command_line("pbfs status", config, "")
    ))?;
    Ok(Verdict::Good)
}

fn destination_and_disks(config: &Config, dirs: &[PathBuf]) -> Outcome<(PathBuf, Vec<PathBuf>)> {
    let path = pool_file::locate(config.file.as_deref())?;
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
