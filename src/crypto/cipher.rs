//! Encrypting and signing with a pool's key.

use std::sync::Arc;

use aws_lc_rs::aead::{AES_256_GCM, Aad, LessSafeKey, Nonce, UnboundKey};
use aws_lc_rs::{hkdf, hmac};
use zeroize::Zeroizing;

use crate::disk::Host;

pub(super) const KEY_BYTES: usize = 32;
const SALT_BYTES: usize = 16;
pub(crate) const STAMP_BYTES: usize = SALT_BYTES + size_of::<Tag>();

pub(super) type Secret = Zeroizing<[u8; KEY_BYTES]>;
pub(crate) type Tag = [u8; 16];
/// The salt and the tag of a text that has a key of its own.
pub(crate) type Stamp = [u8; STAMP_BYTES];

/// What is encrypted or signed. It goes into each key and signature, so that one thing cannot pass for another.
#[derive(Clone, Copy)]
pub(crate) enum Subject {
    Label = 1,
    Record = 2,
    Root = 3,
    Page = 4,
    Shard = 5,
    Backup = 6,
}

pub(crate) struct Cipher {
    pub(super) secret: Secret,
    deriving: hkdf::Prk,
    signing: hmac::Key,
    pub(super) host: Arc<dyn Host>,
}

/// A key for numbered blocks. Whoever has it must never encrypt two texts under one number.
pub(crate) struct BlockKey {
    key: LessSafeKey,
    #[cfg(any(test, fuzzing))]
    witness: (Arc<dyn Host>, Secret),
}

fn derive(from: &hkdf::Prk, info: &[&[u8]]) -> Secret {
    let mut secret = Secret::default();
    from.expand(info, hkdf::HKDF_SHA256)
        .and_then(|key| key.fill(&mut *secret))
        .expect("the length is the hash's");
    secret
}

pub(super) fn fill_randomly(host: &dyn Host, bytes: &mut [u8]) {
    bytes.chunks_mut(8).for_each(|word| word.copy_from_slice(&host.random().to_le_bytes()[..word.len()]));
}

fn nonce(number: u64) -> Nonce {
    let mut nonce = [0; 12];
    nonce[..8].copy_from_slice(&number.to_le_bytes());
    Nonce::assume_unique_for_key(nonce)
}

impl Cipher {
    /// For a new pool.
    pub(crate) fn generate(host: &Arc<dyn Host>) -> Cipher {
        let mut secret = Secret::default();
        fill_randomly(&**host, &mut *secret);
        Cipher::new(secret, host)
    }

    pub(super) fn new(secret: Secret, host: &Arc<dyn Host>) -> Cipher {
        let deriving = hkdf::Prk::new_less_safe(hkdf::HKDF_SHA256, &*secret);
        let signing = hmac::Key::new(hmac::HMAC_SHA256, &*derive(&deriving, &[&[0]]));
        Cipher { secret, deriving, signing, host: host.clone() }
    }

    pub(crate) fn fresh_salt(&self) -> [u8; SALT_BYTES] {
        let mut salt = [0; SALT_BYTES];
        fill_randomly(&*self.host, &mut salt);
        salt
    }

    pub(crate) fn block_key(&self, subject: Subject, context: &[u8]) -> BlockKey {
        BlockKey::new(derive(&self.deriving, &[&[subject as u8], context]), &self.host)
    }

    /// Encrypts a text in place under a fresh key. It opens only with the same `context`, which is not hidden.
    pub(crate) fn seal(&self, subject: Subject, context: &[u8], text: &mut [u8]) -> Stamp {
        let (salt, mut stamp) = (self.fresh_salt(), [0; STAMP_BYTES]);
        stamp[..SALT_BYTES].copy_from_slice(&salt);
        stamp[SALT_BYTES..].copy_from_slice(&self.block_key(subject, &salt).seal_once(context, text));
        stamp
    }

    /// Decrypts a text in place, and says whether it is genuine. If not, what is left is of no use.
    #[must_use]
    pub(crate) fn open(&self, subject: Subject, context: &[u8], stamp: &Stamp, text: &mut [u8]) -> bool {
        let (salt, tag) = stamp.split_at(SALT_BYTES);
        self.block_key(subject, salt).open_once(context, tag, text)
    }

    /// What only a holder of the key can compute of some bytes. Its low half will do as a checksum.
    pub(crate) fn sign(&self, subject: Subject, bytes: &[u8]) -> u128 {
        let mut signing = hmac::Context::with_key(&self.signing);
        signing.update(&[subject as u8]);
        signing.update(bytes);
        u128::from_le_bytes(*signing.sign().as_ref().first_chunk().expect("it has 32 bytes"))
    }
}

impl BlockKey {
    pub(super) fn new(secret: Secret, _host: &Arc<dyn Host>) -> BlockKey {
        BlockKey {
            key: LessSafeKey::new(
                UnboundKey::new(&AES_256_GCM, &*secret).expect("the length is the cipher's"),
            ),
            #[cfg(any(test, fuzzing))]
            witness: (_host.clone(), secret),
        }
    }

    fn show_witness(&self, _number: u64, _text: [&[u8]; 2]) {
        #[cfg(any(test, fuzzing))]
        self.witness.0.note_encryption(&self.witness.1, _number, _text);
    }

    /// `into` is as long as `block`.
    pub(crate) fn seal(&self, number: u64, block: &[u8], into: &mut [u8]) -> Tag {
        self.show_witness(number, [&[], block]);
        let mut tag = Tag::default();
        let sealed =
            self.key.seal_out_of_place_scatter(nonce(number), Aad::empty(), block, into, &[], &mut tag);
        sealed.map(|()| tag).expect("the lengths match")
    }

    /// Decrypts a block in place, and says whether it is genuine. If not, what is left is of no use.
    #[must_use]
    pub(crate) fn open(&self, number: u64, tag: &[u8], block: &mut [u8]) -> bool {
        self.key.open_in_place_separate_tag(nonce(number), Aad::empty(), tag, block).is_ok()
    }

    /// Spends the key on one text.
    pub(super) fn seal_once(self, context: &[u8], text: &mut [u8]) -> Tag {
        self.show_witness(0, [context, text]);
        let tag = self.key.seal_in_place_separate_tag(nonce(0), Aad::from(context), text);
        tag.expect("no text is too long").as_ref().try_into().expect("the length is the cipher's")
    }

    pub(super) fn open_once(self, context: &[u8], tag: &[u8], text: &mut [u8]) -> bool {
        self.key.open_in_place_separate_tag(nonce(0), Aad::from(context), tag, text).is_ok()
    }
}
