//! Where a passphrase comes from: a key file, the terminal, or systemd's agents at boot.
//!
//! A process that holds one leaves no core dump, and other processes of its user cannot read its memory.

use std::fs::File;
use std::io::{self, IsTerminal, Read};
use std::path::{Path, PathBuf};
use std::process::{Command, Stdio};

use parking_lot::Mutex;
use rustix::process::{DumpableBehavior, Resource, Rlimit, set_dumpable_behavior, setrlimit};
use zeroize::Zeroizing;

use crate::control::{Failure, Outcome};
use crate::crypto::{MAX_PASSPHRASE_BYTES, Passphrase};
use crate::error::Error;

/// A command may open its pool several times, and a pipe or a person gives the passphrase once.
static KNOWN: Mutex<Option<Passphrase>> = Mutex::new(None);

/// What is done without a passphrase.
#[derive(Clone, Copy, PartialEq)]
pub(super) enum Lacking {
    /// Ask, if there is a terminal.
    Ask,
    /// The same, or else through systemd, if that has started this process.
    AskAtBoot,
    /// Fail, and leave the asking to the caller.
    Fail,
    /// Go on, even if there is a key file that cannot be read or is wrong.
    GoOn,
}

#[derive(Clone)]
pub(super) struct KeySource {
    pub file: Option<PathBuf>,
    pub lacking: Lacking,
}

fn keep_memory_private() -> Outcome<()> {
    let _ = setrlimit(Resource::Core, Rlimit { current: Some(0), maximum: Some(0) });
    // The limit alone does not hold back a dump that is piped to a program.
    set_dumpable_behavior(DumpableBehavior::NotDumpable)
        .map_err(|error| Failure::new(format!("cannot keep the passphrase out of core dumps: {error}")))
}

fn read(path: &Path) -> Outcome<Passphrase> {
    keep_memory_private()?;
    let refuse = |cause: &str| Failure::usage(format!("the key file {} {cause}", path.display()));
    let mut bytes = Zeroizing::new(Vec::with_capacity(MAX_PASSPHRASE_BYTES + 2));
    match File::open(path).and_then(|file| file.take(MAX_PASSPHRASE_BYTES as u64 + 1).read_to_end(&mut bytes))
    {
        Ok(len) if len > MAX_PASSPHRASE_BYTES => Err(refuse("is longer than 64 KiB, which no passphrase is")),
        Ok(_) => Passphrase::new(&bytes).ok_or_else(|| refuse("is empty, and so holds no passphrase")),
        Err(error) => Err(refuse(&format!("cannot be read, so the passphrase is missing: {error}"))),
    }
}

fn from_answer(answer: io::Result<Vec<u8>>) -> Outcome<Passphrase> {
    let answer = answer.map_err(|error| Failure::new(format!("cannot ask for the passphrase: {error}")))?;
    Passphrase::new(&Zeroizing::new(answer)).ok_or_else(|| Failure::usage("the passphrase is empty"))
}

fn ask_terminal(prompt: &str) -> Outcome<Passphrase> {
    keep_memory_private()?;
    from_answer(rpassword::prompt_password(prompt).map(String::into_bytes))
}

fn ask_systemd(prompt: &str) -> Outcome<Passphrase> {
    keep_memory_private()?;
    let mut command = Command::new("systemd-ask-password");
    let output = command.args(["--icon=drive-harddisk", "--id=pbfs", prompt]).stdin(Stdio::null()).output();
    from_answer(output.and_then(|output| match output.status.success() {
        true => Ok(output.stdout),
        false => Err(io::Error::other(format!(
            "systemd-ask-password: {}",
            String::from_utf8_lossy(&output.stderr).trim()
        ))),
    }))
}

/// One that a pool is to get. `option` is how its file is named.
pub(super) fn new(file: Option<&Path>, option: &str) -> Outcome<Passphrase> {
    if let Some(file) = file {
        return read(file);
    } else if !io::stdin().is_terminal() {
        let advice = format!("run this on a terminal, or name a file that holds it with {option}");
        return Err(Failure::usage(format!("no new passphrase was given; {advice}")));
    }
    let first = ask_terminal("New passphrase: ")?;
    match ask_terminal("The same again: ")? == first {
        true => Ok(first),
        false => Err(Failure::usage("the two passphrases differ, so nothing was changed")),
    }
}

/// The one that was read or asked for, if any was.
pub(super) fn known() -> Option<Passphrase> {
    KNOWN.lock().clone()
}

impl KeySource {
    /// Reads the key file, if there is one.
    pub fn load(&self) -> Outcome<()> {
        match self.file.as_deref().filter(|_| known().is_none()).map(read) {
            Some(Ok(passphrase)) => *KNOWN.lock() = Some(passphrase),
            Some(Err(failure)) if self.lacking == Lacking::GoOn => log::warn!("{failure}"),
            Some(Err(failure)) => return Err(failure),
            None => {}
        }
        Ok(())
    }

    /// For a pool that has turned out to need a passphrase.
    pub fn require(&self, pool_file: &Path) -> Outcome<Passphrase> {
        self.load()?;
        let prompt = format!("Passphrase for the pool {}: ", pool_file.display());
        let passphrase = match self.lacking {
            _ if let Some(passphrase) = known() => passphrase,
            Lacking::Ask | Lacking::AskAtBoot if io::stdin().is_terminal() => ask_terminal(&prompt)?,
            Lacking::AskAtBoot if std::env::var_os("INVOCATION_ID").is_some() => {
                ask_systemd(prompt.trim_end())?
            }
            _ => return Err(Error::NoPassphrase.into()),
        };
        Ok(KNOWN.lock().insert(passphrase).clone())
    }

    /// For a passphrase that the pool has refused. Returns what to go on with, if that is allowed.
    pub fn after_refusal(&self, refusal: &Error) -> Outcome<KeySource> {
        let origin = self.file.as_ref().map(|file| format!(" (from the key file {})", file.display()));
        let failure = Failure::new(format!("{refusal}{}", origin.unwrap_or_default()));
        if self.lacking != Lacking::GoOn || KNOWN.lock().take().is_none() {
            return Err(failure);
        }
        log::warn!("{failure}");
        Ok(KeySource { file: None, ..*self })
    }
}
