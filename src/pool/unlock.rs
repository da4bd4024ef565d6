//! Getting an encrypted pool's key out of its labels, and changing the passphrases that do that.

use std::cmp::Reverse;
use std::sync::Arc;

use super::label::{Label, Membership, PoolId};
use super::{Epochs, Pool};
use crate::crypto::{Cipher, KeySlot, Passphrase};
use crate::disk::Host;
use crate::error::{Error, Result};

/// A pool's key, and what gave it.
pub(super) struct Unlocked {
    pub cipher: Arc<Cipher>,
    slot: KeySlot,
}

fn wrong_passphrase() -> Error {
    Error::WrongPassphrase("the passphrase is wrong: it is none of this pool's".into())
}

fn not_encrypted() -> Error {
    Error::Usage(
        "this pool is not encrypted, and has no passphrases; only `pbfs create --encrypt` makes one that is"
            .into(),
    )
}

/// Opens the pool that most of the labels belong to, if there are any. None can be believed yet, so all their slots are
/// tried, and the caller goes on to [`Unlocked::check_current`].
pub(super) fn unlock(
    labels: &[&Label],
    passphrase: &Passphrase,
    host: &Arc<dyn Host>,
) -> Result<Option<Unlocked>> {
    let disks_of = |pool: &PoolId| labels.iter().filter(|label| label.pool == *pool).count();
    let Some(pool) = labels.iter().map(|label| label.pool).max_by_key(disks_of) else { return Ok(None) };
    let mut ours: Vec<_> =
        labels.iter().filter(|label| label.pool == pool).map(|label| &label.membership).collect();
    ours.sort_by_key(|membership| Reverse(membership.epoch()));
    let mut tried: Vec<&KeySlot> = Vec::new();
    for slot in ours.iter().flat_map(|membership| &membership.keyring.0) {
        if tried.iter().any(|other| other.is_same_as(slot)) {
            continue;
        } else if let Some(cipher) = slot.open(pool.0, passphrase, host) {
            return Ok(Some(Unlocked { cipher: Arc::new(cipher), slot: slot.clone() }));
        }
        tried.push(slot);
    }
    // Going on without the key would store in the clear what its owner takes to be hidden.
    Err(match tried.is_empty() {
        true => Error::WrongPassphrase(
            "a passphrase was given, but this pool is not encrypted; leave out the key file, or check that these are the \
             right disks"
                .into(),
        ),
        false => wrong_passphrase(),
    })
}

impl Unlocked {
    /// Fails if the passphrase is known only to a label that is out of date.
    pub fn check_current(&self, membership: &Membership) -> Result<()> {
        match membership.keyring.has(&self.slot) {
            true => Ok(()),
            false => {
                Err(Error::WrongPassphrase("the passphrase is wrong: it was removed from this pool".into()))
            }
        }
    }
}

/// Changes a pool's passphrases. Each change is one epoch, so a crash leaves the old ones or the new.
pub(crate) struct Passphrases<'a> {
    pub pool: &'a Pool,
    pub epochs: &'a Epochs,
}

impl Passphrases<'_> {
    fn slot_of(&self, passphrase: &Passphrase) -> Option<KeySlot> {
        let opens = |slot: &&KeySlot| slot.open(self.pool.id.0, passphrase, &self.pool.host).is_some();
        self.pool.membership().keyring.0.iter().find(opens).cloned()
    }

    /// Returns the new one's number. `known` shows that the caller may do this.
    pub(crate) fn add(&self, known: &Passphrase, new: &Passphrase) -> Result<u32> {
        let cipher = self.pool.cipher.as_ref().ok_or_else(not_encrypted)?;
        self.slot_of(known).ok_or_else(wrong_passphrase)?;
        if let Some(slot) = self.slot_of(new) {
            return Err(Error::Usage(format!(
                "the pool has the new passphrase already, as number {}",
                slot.number
            )));
        }
        let slot = KeySlot::new(cipher, self.pool.id.0, new);
        loop {
            let keyring = &self.pool.membership().keyring;
            if let Some(added) = keyring.0.iter().find(|own| own.is_same_as(&slot)) {
                return Ok(added.number);
            }
            keyring.check_room()?;
            self.epochs.change(|membership| membership.keyring.add(&slot))?;
        }
    }

    /// Removes the one with this `number`, or else `known` itself. Returns its number.
    pub(crate) fn remove(&self, known: &Passphrase, number: Option<u32>) -> Result<u32> {
        self.pool.cipher.as_ref().ok_or_else(not_encrypted)?;
        let mut slot = self.slot_of(known).ok_or_else(wrong_passphrase)?;
        if let Some(number) = number {
            let unknown =
                || Error::Usage(format!("the pool has no passphrase number {number}; see `pbfs key list`"));
            let found = self.pool.membership().keyring.0.iter().find(|slot| slot.number == number).cloned();
            slot = found.ok_or_else(unknown)?;
        }
        loop {
            match &self.pool.membership().keyring {
                keyring if !keyring.has(&slot) => return Ok(slot.number),
                keyring if keyring.0.len() == 1 => {
                    let cause = "this is the pool's last passphrase, without which nobody could read it";
                    return Err(Error::Usage(format!("{cause}; add another first with `pbfs key add`")));
                }
                _ => self.epochs.change(|membership| membership.keyring.remove(&slot))?,
            }
        }
    }
}
