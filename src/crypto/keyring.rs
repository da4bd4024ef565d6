//! A pool's key, wrapped once for each of its passphrases.

use std::sync::Arc;
use std::time::UNIX_EPOCH;

use argon2::{Algorithm, Argon2, Block, Params, Version};
use zeroize::Zeroizing;

use super::cipher::{BlockKey, KEY_BYTES, Secret, Tag, fill_randomly};
use super::{Cipher, Passphrase};
use crate::disk::Host;
use crate::error::{Error, Result};
use crate::wire::{Wire, stored};

/// They all fit into a label's first block, which every later label overwrites.
const MOST_SLOTS: usize = 16;

/// The second choice of RFC 9106, which suits a small machine. Simulated pools are opened thousands of times.
const COST: Cost = match cfg!(any(test, fuzzing)) {
    true => Cost { memory_kib: 8, passes: 1, lanes: 1 },
    false => Cost { memory_kib: 64 << 10, passes: 3, lanes: 4 },
};
/// A label is read before it can be checked, so it must not ask for more than this.
const HIGHEST_COST: Cost = Cost { memory_kib: 4 * COST.memory_kib, passes: 8, lanes: 16 };

stored! {
    /// Argon2id's parameters.
    #[derive(Copy)]
    pub(super) struct Cost {
        pub memory_kib: u32,
        pub passes: u32,
        pub lanes: u32,
    }
}

stored! {
    pub(crate) struct KeySlot {
        /// What its owner calls it. They count from 1.
        pub number: u32,
        /// In seconds since 1970.
        pub created: u64,
        pub(super) cost: Cost,
        pub(super) salt: [u8; 16],
        pub(super) wrapped: [u8; KEY_BYTES],
        pub(super) tag: Tag,
    }
}

/// Empty, if the pool is not encrypted.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub(crate) struct Keyring(pub Vec<KeySlot>);

/// `None` if the cost is not one that pbfs would ask for.
fn stretch(passphrase: &Passphrase, salt: &[u8], Cost { memory_kib, passes, lanes }: Cost) -> Option<Secret> {
    if memory_kib > HIGHEST_COST.memory_kib || passes > HIGHEST_COST.passes || lanes > HIGHEST_COST.lanes {
        return None;
    }
    let params = Params::new(memory_kib, passes, lanes, None).ok()?;
    let (mut memory, mut secret) =
        (Zeroizing::new(vec![Block::new(); params.block_count()]), Secret::default());
    let argon2 = Argon2::new(Algorithm::Argon2id, Version::V0x13, params);
    argon2.hash_password_into_with_memory(passphrase.as_bytes(), salt, &mut *secret, &mut memory[..]).ok()?;
    Some(secret)
}

impl KeySlot {
    /// `pool` names the one pool that it is good for. It gets its number from [`Keyring::add`].
    pub(crate) fn new(cipher: &Cipher, pool: u128, passphrase: &Passphrase) -> KeySlot {
        let (mut salt, mut wrapped) = ([0; 16], *cipher.secret);
        fill_randomly(&*cipher.host, &mut salt);
        let wrapping = stretch(passphrase, &salt, COST).expect("the cost is valid");
        let tag = BlockKey::new(wrapping, &cipher.host).seal_once(&pool.to_bytes(), &mut wrapped);
        let created = UNIX_EPOCH.elapsed().unwrap_or_default().as_secs();
        KeySlot { number: 0, created, cost: COST, salt, wrapped, tag }
    }

    /// It takes a noticeable time, on purpose.
    pub(crate) fn open(&self, pool: u128, passphrase: &Passphrase, host: &Arc<dyn Host>) -> Option<Cipher> {
        let (wrapping, mut secret) = (stretch(passphrase, &self.salt, self.cost)?, Secret::new(self.wrapped));
        let is_right = BlockKey::new(wrapping, host).open_once(&pool.to_bytes(), &self.tag, &mut *secret);
        is_right.then(|| Cipher::new(secret, host))
    }

    /// Whether both were made for a passphrase at the same time, whatever they claim about themselves.
    pub(crate) fn is_same_as(&self, other: &KeySlot) -> bool {
        (self.cost, self.salt, self.wrapped, self.tag) == (other.cost, other.salt, other.wrapped, other.tag)
    }
}

impl Keyring {
    pub(crate) fn has(&self, slot: &KeySlot) -> bool {
        self.0.iter().any(|own| own.is_same_as(slot))
    }

    pub(crate) fn check_room(&self) -> Result<()> {
        match self.0.len() < MOST_SLOTS {
            true => Ok(()),
            false => Err(Error::Usage(format!(
                "the pool has {MOST_SLOTS} passphrases, which is the most; remove one with `pbfs key remove`"
            ))),
        }
    }

    /// Adds a slot, unless it is there or there is no room.
    pub(crate) fn add(&mut self, slot: &KeySlot) {
        let number = self.0.iter().map(|own| own.number).max().unwrap_or(0).saturating_add(1);
        if self.check_room().is_ok() && !self.has(slot) {
            self.0.push(KeySlot { number, ..slot.clone() });
        }
    }

    /// Removes a slot, unless it is the last.
    pub(crate) fn remove(&mut self, slot: &KeySlot) {
        if self.0.len() > 1 {
            self.0.retain(|own| !own.is_same_as(slot));
        }
    }

    pub(crate) fn is_sane(&self) -> bool {
        (1..=MOST_SLOTS).contains(&self.0.len())
    }
}
