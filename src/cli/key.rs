//! `pbfs key`: the passphrases of an encrypted pool.

use serde_json::json;

use super::args::Key;
use super::config::Config;
use super::pool_file::PoolFile;
use super::units::{count, printable};
use super::{
    Verdict, long_request, passphrase, print, print_json, print_json_failure, status, unexpected_response,
};
use crate::control::{Failure, KeyRequest, Outcome, Request, Response};
use crate::crypto::Passphrase;
use crate::error::Error;
use crate::maintenance::{Access, DiskRole, DiskState, PassphraseStatus, Status, identify};

pub(super) fn run(config: &Config, command: Key) -> Outcome<Verdict> {
    match command {
        Key::Add { new_key_file } => {
            let new = || passphrase::new(new_key_file.as_deref(), "--new-key-file");
            let (number, after) = change(config, |known| Ok(KeyRequest::Add { known, new: new()? }))?;
            print(&format!("Added passphrase {number}. The pool has {}.", after.passphrases.len()))
        }
        Key::Remove { number } => {
            let spent_file = PoolFile::load(config)?.key.file.filter(|_| number.is_none());
            let (number, after) = change(config, |known| Ok(KeyRequest::Remove { known, number }))?;
            warn_of_old_labels(&after);
            if let Some(file) = spent_file {
                log::warn!(
                    "{} no longer opens the pool. If fstab or the pool file names it, change that now",
                    file.display()
                );
            }
            print(&format!("Removed passphrase {number}. The pool has {}.", after.passphrases.len()))
        }
        Key::List { json } => match passphrases(config) {
            Ok(passphrases) if json => print_json(&json!({ "passphrases": passphrases })),
            Ok(passphrases) => print(&table(&passphrases)),
            Err(failure) if json => {
                Err(failure).inspect_err(|it| print_json_failure(json!({"passphrases": []}), it))
            }
            Err(failure) => Err(failure),
        },
    }
    .map(|()| Verdict::Good)
}

fn passphrases(config: &Config) -> Outcome<Vec<PassphraseStatus>> {
    match status::of_pool(config)? {
        Status { encrypted: true, passphrases, .. } => Ok(passphrases),
        Status { data: 0, problem: Some(problem), .. } => Err(Failure::new(problem)),
        _ => Err(Failure::usage(
            "this pool is not encrypted, and has no passphrases. Only `pbfs create --encrypt` makes one that is",
        )),
    }
}

/// Even a mounted pool wants a passphrase for this. Returns the number of the one that changed.
fn change(
    config: &Config,
    request: impl FnOnce(Passphrase) -> Outcome<KeyRequest>,
) -> Outcome<(u32, Status)> {
    passphrases(config)?;
    let file = PoolFile::load(config)?;
    let known = file.key.require(&file.path)?;
    // Nobody should type a new one in vain.
    if let Err(refusal @ Error::WrongPassphrase(_)) = identify(&file.contents.disks, Some(known.clone())) {
        file.key.after_refusal(&refusal)?;
    }
    let request = Request::Key(request(known)?);
    match long_request::run_on_pool(&file, Access::ReadWrite, &request)? {
        Response::KeyChanged { number, status } => Ok((number, status)),
        _ => Err(unexpected_response()),
    }
}

fn warn_of_old_labels(status: &Status) {
    let members = status.disks.iter().filter(|disk| disk.role != DiskRole::Stranger);
    let away = members.filter(|disk| !matches!(disk.state, DiskState::Online | DiskState::Rebuilding));
    let away: Vec<String> = away.map(|disk| printable(&disk.path)).collect();
    if !away.is_empty() {
        log::warn!(
            "{} missed this: {}. The removed passphrase still gets the pool's key out of the label there, until the disk is \
             back",
            count(away.len() as u64, "disk"),
            away.join(", ")
        );
    }
}

fn table(passphrases: &[PassphraseStatus]) -> String {
    let row = |PassphraseStatus { number, created }: &PassphraseStatus| {
        let created = i64::try_from(*created).ok().and_then(|at| jiff::Timestamp::from_second(at).ok());
        format!("\n{number:<6}  {}", created.unwrap_or_default().strftime("%F %T"))
    };
    format!("NUMBER  ADDED (UTC){}", passphrases.iter().map(row).collect::<String>())
}
