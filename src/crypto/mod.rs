//! All the cryptography: a pool's key, what is derived from it, and the passphrases that open it.
//!
//! The primitives are AES-256-GCM, HKDF and HMAC with SHA-256 from `aws-lc-rs`, and Argon2id from `argon2`.
//!
//! Invariants:
//! - The pool's key encrypts nothing itself. Each text, or each shard, has a key that is derived for it alone.
//! - No type here shows a secret when it is printed.

mod cipher;
mod keyring;
mod passphrase;
#[cfg(any(test, fuzzing))]
pub(crate) mod samples;

pub(crate) use cipher::{BlockKey, Cipher, STAMP_BYTES, Stamp, Subject, Tag};
pub(crate) use keyring::{KeySlot, Keyring};
pub(crate) use passphrase::{MAX_PASSPHRASE_BYTES, Passphrase};
