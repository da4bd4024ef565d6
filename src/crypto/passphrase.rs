//! A passphrase, which is the same however it was typed or saved.

use std::fmt;

use serde::{Deserialize, Serialize};
use unicode_normalization::UnicodeNormalization;
use zeroize::Zeroize;

pub(crate) const MAX_PASSPHRASE_BYTES: usize = 64 << 10;

/// It crosses the control socket in requests, and never in an answer.
#[derive(Clone, PartialEq, Serialize, Deserialize)]
pub(crate) struct Passphrase(Vec<u8>);

fn utf16(bytes: &[u8], unit: fn([u8; 2]) -> u16) -> Option<String> {
    let (pairs, odd) = bytes.as_chunks();
    char::decode_utf16(pairs.iter().copied().map(unit))
        .collect::<Result<_, _>>()
        .ok()
        .filter(|_| odd.is_empty())
}

impl Passphrase {
    /// From what was typed, or is in a key file. `None` if nothing is left of that.
    ///
    /// Text loses its byte-order mark and its final line ends, and becomes UTF-8 in composed form with plain newlines.
    /// Other bytes lose only the final line ends. Pools depend on these rules, so they never change.
    pub(crate) fn new(bytes: &[u8]) -> Option<Passphrase> {
        let mut text = match bytes {
            [0xff, 0xfe, ..] => utf16(bytes, u16::from_le_bytes),
            [0xfe, 0xff, ..] => utf16(bytes, u16::from_be_bytes),
            _ => str::from_utf8(bytes).ok().map(str::to_owned),
        };
        let tidy = |text: &str| {
            let lines = text.trim_start_matches('\u{feff}').split("\r\n");
            lines.flat_map(|line| line.nfc().chain(['\n'])).collect::<String>().into_bytes()
        };
        let mut passphrase = Passphrase(text.as_deref().map_or_else(|| bytes.to_vec(), tidy));
        text.zeroize();
        while passphrase.0.pop_if(|last| b"\r\n".contains(last)).is_some() {}
        Some(passphrase).filter(|passphrase| !passphrase.0.is_empty())
    }

    pub(super) fn as_bytes(&self) -> &[u8] {
        &self.0
    }
}

impl Drop for Passphrase {
    fn drop(&mut self) {
        self.0.zeroize();
    }
}

impl fmt::Debug for Passphrase {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("a passphrase")
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn every_way_of_saving_gives_what_was_typed() {
        let typed = Passphrase::new(" café two ".as_bytes()).unwrap();
        assert_eq!(typed.as_bytes(), " café two ".as_bytes());
        for text in [" café two \n", " café two \r\n", "\u{feff} café two \r\n\r\n", " cafe\u{301} two \r"]
        {
            let marked = || "\u{feff}".encode_utf16().chain(text.encode_utf16());
            let [little, big] =
                [u16::to_le_bytes, u16::to_be_bytes].map(|unit| marked().flat_map(unit).collect());
            for saved in [text.as_bytes().to_vec(), little, big] {
                assert_eq!(Passphrase::new(&saved).as_ref(), Some(&typed), "{saved:?}");
            }
        }
    }

    #[test]
    fn lines_and_bytes_that_are_no_text_all_count() {
        let read = |bytes: &[u8]| Passphrase::new(bytes).map(|passphrase| passphrase.as_bytes().to_vec());
        assert_eq!(read(b"one\r\ntwo\r\n").unwrap(), b"one\ntwo");
        assert_eq!(read(b"\xff\xfe\0\r\n\x80\x01\n\n").unwrap(), b"\xff\xfe\0\r\n\x80\x01");
        assert!([&b""[..], b"\n", b"\xef\xbb\xbf\r\n"].into_iter().all(|bytes| read(bytes).is_none()));
    }
}
