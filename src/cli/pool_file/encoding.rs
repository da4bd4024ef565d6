//! Turns the bytes that an editor saved into text with plain newlines, and back.
//!
//! UTF-8 and UTF-16 identify themselves. A legacy code page does not, and a wrong guess would name another
//! directory, so it is refused.

const BYTE_ORDER_MARK: &str = "\u{feff}";

#[derive(Clone, Copy)]
enum Units {
    Utf8,
    Utf16Le,
    Utf16Be,
}

/// How a file was saved.
pub(super) struct Encoding {
    units: Units,
    marked: bool,
    line_end: &'static str,
}

impl Encoding {
    pub fn decode(bytes: &[u8]) -> Result<(String, Self), String> {
        // Without a mark, UTF-16 shows in the zero half of its first character, which TOML keeps to ASCII.
        let (units, text) = match bytes {
            [0xff, 0xfe, ..] | [1..=0x7f, 0, ..] => (Units::Utf16Le, utf16(bytes, u16::from_le_bytes)?),
            [0xfe, 0xff, ..] | [0, 1..=0x7f, ..] => (Units::Utf16Be, utf16(bytes, u16::from_be_bytes)?),
            _ => (Units::Utf8, utf8(bytes)?),
        };
        let line_end = ["\r\n", "\r"].into_iter().find(|end| text.contains(end)).unwrap_or("\n");
        let encoding = Self { units, marked: text.starts_with(BYTE_ORDER_MARK), line_end };
        Ok((text.trim_start_matches(BYTE_ORDER_MARK).replace("\r\n", "\n").replace('\r', "\n"), encoding))
    }

    pub fn encode(&self, text: &str) -> Vec<u8> {
        let mark = if self.marked { BYTE_ORDER_MARK } else { "" };
        let text = format!("{mark}{}", text.replace('\n', self.line_end));
        match self.units {
            Units::Utf8 => text.into_bytes(),
            Units::Utf16Le => text.encode_utf16().flat_map(u16::to_le_bytes).collect(),
            Units::Utf16Be => text.encode_utf16().flat_map(u16::to_be_bytes).collect(),
        }
    }
}

fn utf8(bytes: &[u8]) -> Result<String, String> {
    str::from_utf8(bytes).map(str::to_owned).map_err(|error| {
        let line = bytes[..error.valid_up_to()].split(|&byte| byte == b'\n').count();
        format!("line {line}: this is neither UTF-8 nor UTF-16. Save the file as UTF-8")
    })
}

fn utf16(bytes: &[u8], unit: fn([u8; 2]) -> u16) -> Result<String, String> {
    let (pairs, odd) = bytes.as_chunks();
    let text = char::decode_utf16(pairs.iter().copied().map(unit)).collect::<Result<String, _>>().ok();
    text.filter(|text| odd.is_empty() && !text.contains('\0'))
        .ok_or_else(|| "this is neither UTF-8 nor valid UTF-16. Save the file as UTF-8".into())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn every_way_of_saving_gives_the_same_text_and_is_written_back_alike() {
        let text = "disks = [\"/mnt/café 💾\"]\n# end\n";
        for units in [Units::Utf8, Units::Utf16Le, Units::Utf16Be] {
            for (marked, line_end) in [(false, "\n"), (true, "\n"), (false, "\r\n"), (true, "\r")] {
                let bytes = Encoding { units, marked, line_end }.encode(text);
                let (decoded, found) = Encoding::decode(&bytes).unwrap();
                assert_eq!(decoded, text);
                assert_eq!(found.encode(text), bytes);
            }
        }
    }

    #[test]
    fn legacy_code_page_is_refused_with_its_line() {
        assert!(Encoding::decode(b"#\ndisks = [\"/caf\xe9\"]").err().unwrap().starts_with("line 2"));
        assert!(Encoding::decode(b"\xff\xfed\0i").is_err());
    }
}
