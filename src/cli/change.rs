//! The commands that change a pool's disks, code or settings: `add`, `remove`, `reshape`, `upgrade`, `set`, `offline` and `online`.

use std::path::{Path, PathBuf};

use super::args::Reshape;
use super::config::Config;
use super::pool_file::{self, PoolFile};
use super::units::printable;
use super::{Verdict, advice, long_request, print, status, unexpected_response};
use crate::control::{Change, Outcome, Request, Response};
use crate::maintenance::Access;

/// Runs a change that is about one directory.
pub(super) fn disk(config: &Config, change: fn(PathBuf) -> Change, dir: &Path) -> Outcome<Verdict> {
    run(config, change(pool_file::absolute(dir)?))
}

pub(super) fn add_metadata_disks(config: &Config, dirs: &[PathBuf]) -> Outcome<Verdict> {
    run(config, Change::AddMetadata(dirs.iter().map(|dir| pool_file::absolute(dir)).collect::<Outcome<_>>()?))
}

pub(super) fn reshape(config: &Config, args: Reshape) -> Outcome<Verdict> {
    run(config, Change::Reshape { code: args.code, segment_bytes: args.segment_size })
}

pub(super) fn run(config: &Config, change: Change) -> Outcome<Verdict> {
    let request = Request::Change(change.clone());
    let Response::Status(mut after) =
        long_request::run_on_pool(&PoolFile::load(config)?, Access::ReadWrite, &request)?
    else {
        return Err(unexpected_response());
    };
    status::forget_future_scrub(&mut after);
    let shown = |dir: &Path| printable(&dir.to_string_lossy());
    let done = match &change {
        Change::Add(dir) => format!("Added {}. The pool has {} disks.", shown(dir), after.disks.len()),
        Change::AddMetadata(dirs) => {
            let added: Vec<String> = dirs.iter().map(|dir| shown(dir)).collect();
            let holders = || after.disks.iter().filter(|disk| disk.metadata);
            let (apart, all) = (holders().filter(|disk| disk.metadata_only).count(), holders().count());
            format!(
                "Added {}. Metadata disks hold {apart} of the {all} copies of the metadata.",
                added.join(", ")
            )
        }
        Change::Remove(dir) => format!("Removed {}. The pool has {} disks.", shown(dir), after.disks.len()),
        Change::Reshape { .. } => format!("All of the data is now in {}.", after.code),
        Change::Upgrade => format!(
            "The pool has every feature: {}. Release 0.1.0 can no longer open it.",
            after.features.join(", ")
        ),
        Change::SetCompression(compression) => match compression.level() {
            Some(_) => format!("What is written from now on is compressed with {compression}."),
            None => "What is written from now on is not compressed.".into(),
        },
        Change::Offline(dir) => format!("{} is offline, and can be unmounted.", shown(dir)),
        Change::Online(dir) => format!("{} is online.", shown(dir)),
    };
    print(&format!("{done}\n{}", advice::conclusion(&after, config)))?;
    Ok(Verdict::Good)
}
