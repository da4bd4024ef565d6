//! Sizes, durations and names, as people type and read them.

use std::borrow::Cow;
use std::time::Duration;

use crate::maintenance::DiskStatus;

/// Reads `4096`, `64M`, `64MiB` or `64mb`. Every suffix is a power of 1024.
pub(super) fn parse_size(text: &str) -> Result<u64, String> {
    let (number, suffix) = split_number(text);
    let shift = match suffix.to_ascii_lowercase().as_str() {
        "" | "b" => Some(0),
        "k" | "kb" | "kib" => Some(10),
        "m" | "mb" | "mib" => Some(20),
        "g" | "gb" | "gib" => Some(30),
        "t" | "tb" | "tib" => Some(40),
        _ => None,
    };
    let bytes = number.zip(shift).and_then(|(number, shift)| number.checked_mul(1 << shift));
    bytes.filter(|&bytes| bytes > 0).ok_or_else(|| "expected a size such as 512K, 64M or 1G".into())
}

/// Reads the size of a disk as it is sold, `8TB`, or as `lsblk` shows it, `7.3T`.
pub(super) fn parse_disk_size(text: &str) -> Result<u64, String> {
    let (number, suffix) =
        text.split_at(text.find(|c: char| !c.is_ascii_digit() && c != '.').unwrap_or(text.len()));
    let unit_bytes = match suffix.trim_start().to_ascii_lowercase().as_str() {
        "gb" => Some(1e9),
        "tb" => Some(1e12),
        binary => parse_size(&format!("1{binary}")).ok().map(|bytes| bytes as f64),
    };
    let bytes = number.parse::<f64>().ok().zip(unit_bytes).map(|(number, unit_bytes)| number * unit_bytes);
    let bytes = bytes.filter(|bytes| (1.0..u64::MAX as f64).contains(bytes));
    bytes.map(|bytes| bytes as u64).ok_or_else(|| "expected a size such as 8TB or 7.3T".into())
}

/// Reads `30`, `30s`, `500ms` or `2m`, up to a day.
pub(super) fn parse_duration(text: &str) -> Result<Duration, String> {
    let (number, suffix) = split_number(text);
    let unit_millis = match suffix {
        "ms" => Some(1),
        "" | "s" => Some(1000),
        "m" | "min" => Some(60_000),
        _ => None,
    };
    let millis = number.zip(unit_millis).and_then(|(number, unit)| number.checked_mul(unit));
    let millis = millis.filter(|millis| (1..=86_400_000).contains(millis));
    millis.map(Duration::from_millis).ok_or_else(|| "expected a time such as 30, 500ms or 2m".into())
}

fn split_number(text: &str) -> (Option<u64>, &str) {
    let (digits, suffix) = text.split_at(text.find(|c: char| !c.is_ascii_digit()).unwrap_or(text.len()));
    (digits.parse().ok(), suffix.trim_start())
}

pub(super) fn size(bytes: u64) -> String {
    indicatif::BinaryBytes(bytes).to_string()
}

pub(super) fn duration(seconds: f64) -> String {
    match Duration::try_from_secs_f64(seconds) {
        Ok(duration) if seconds >= 90.0 => indicatif::HumanDuration(duration).to_string(),
        _ if seconds >= 10.0 || seconds.fract() == 0.0 => format!("{seconds:.0} s"),
        _ => format!("{seconds:.1} s"),
    }
}

/// `1 disk`, `2 disks`.
pub(super) fn count(number: u64, noun: &str) -> String {
    format!("{number} {noun}{}", if number == 1 { "" } else { "s" })
}

/// `3 read, 1 checksum`, or nothing for a disk without errors.
pub(super) fn errors(disk: &DiskStatus) -> Option<String> {
    let counts =
        [(disk.read_errors, "read"), (disk.write_errors, "write"), (disk.checksum_errors, "checksum")];
    let errors: Vec<_> =
        counts.iter().filter(|(n, _)| *n > 0).map(|(n, kind)| format!("{n} {kind}")).collect();
    (!errors.is_empty()).then(|| errors.join(", "))
}

/// A state's name, the same as in JSON.
pub(super) fn name(state: &impl serde::Serialize) -> String {
    serde_json::json!(state).as_str().unwrap_or_default().to_owned()
}

/// Escapes control characters, so that a file's name cannot forge a line or steer the terminal.
pub(super) fn printable(text: &str) -> String {
    text.chars().map(|c| if c.is_control() { c.escape_default().to_string() } else { c.into() }).collect()
}

/// Quotes a word for a command that is meant to be pasted into a shell.
pub(super) fn shell_word(word: &str) -> Cow<'_, str> {
    if word.chars().all(|c| c.is_alphanumeric() || "/._-+:@".contains(c)) {
        word.into()
    } else {
        format!("'{}'", word.replace('\'', r"'\''")).into()
    }
}

/// The one of `known` that `typed` was most likely meant to be.
pub(super) fn nearest<'a>(typed: &str, known: impl IntoIterator<Item = &'a str>) -> &'a str {
    let typed = typed.to_lowercase();
    known.into_iter().min_by_key(|name| strsim::damerau_levenshtein(&typed, name)).unwrap_or_default()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn sizes_are_binary_and_never_overflow() {
        for text in ["64M", "64m", "64MiB", "64 MB", "65536K", "67108864"] {
            assert_eq!(parse_size(text), Ok(64 << 20), "{text}");
        }
        for text in ["", "M", "0", "-1", "1.5G", "64X", "99999999999T"] {
            assert!(parse_size(text).is_err(), "{text}");
        }
    }

    #[test]
    fn disks_are_sold_in_powers_of_ten() {
        for (text, bytes) in [("8TB", 8_000_000_000_000), ("1.5T", 3 << 39), ("500 GB", 500_000_000_000)] {
            assert_eq!(parse_disk_size(text), Ok(bytes));
        }
        assert!(
            ["", "TB", "0T", "1.2.3T", "8X", "99999999999T"]
                .iter()
                .all(|text| parse_disk_size(text).is_err())
        );
    }

    #[test]
    fn durations_default_to_seconds() {
        assert_eq!(parse_duration("30"), Ok(Duration::from_secs(30)));
        assert_eq!(parse_duration("500ms"), Ok(Duration::from_millis(500)));
        for text in ["", "0", "soon", "18446744073709551615m"] {
            assert!(parse_duration(text).is_err(), "{text}");
        }
    }

    #[test]
    fn names_are_safe_to_show_and_to_paste() {
        assert_eq!(printable("café\n\x1b"), r"café\n\u{1b}");
        assert_eq!(shell_word("/mnt/d0"), "/mnt/d0");
        assert_eq!(shell_word("/mnt/Jo's disk"), r"'/mnt/Jo'\''s disk'");
    }
}
