//! The pool file's text: reading its keys, and editing its list of disks. No I/O.

use std::ops::Range;
use std::path::{Path, PathBuf};
use std::time::Duration;

use toml_edit::{Array, Document, DocumentMut, Item, Value};

use crate::cli::units;
use crate::disk::{Address, is_bucket};
use crate::maintenance::{Period, Schedule};

const KEYS: [&str; 6] = ["disks", "spares", "spare_after", "snapshots", "key_file", "on_event"];

#[derive(Clone, Debug, Default, PartialEq)]
pub(in crate::cli) struct Contents {
    pub disks: Vec<PathBuf>,
    pub spares: Vec<PathBuf>,
    /// If the file has the key: a time, or `None` for never.
    pub spare_after: Option<Option<Duration>>,
    pub snapshots: Schedule,
    pub key_file: Option<PathBuf>,
    /// A program and its arguments.
    pub on_event: Vec<String>,
}

/// Errors name the line.
pub(super) fn parse(text: &str) -> Result<Contents, String> {
    let at = |span: Option<Range<usize>>, problem: String| {
        let line = text.bytes().take(span.map_or(0, |span| span.start)).filter(|&b| b == b'\n').count() + 1;
        format!("line {line}: {problem}")
    };
    let document = Document::parse(text).map_err(|error| at(error.span(), syntax_problem(text, &error)))?;
    let mut contents = Contents::default();
    for (key, item) in document.iter() {
        let key_span = || document.as_table().key(key).and_then(|key| key.span());
        if !KEYS.contains(&key) {
            let nearest = units::nearest(key, KEYS);
            return Err(at(key_span(), format!("unknown key {key:?}. The nearest known key is {nearest:?}")));
        }
        if key == "spare_after" {
            let expected =
                "spare_after must be a quoted time, such as \"0s\", \"5m\" or \"12h\", or \"never\"";
            let delay = item.as_str().and_then(parse_delay);
            contents.spare_after = Some(delay.ok_or_else(|| at(key_span(), expected.into()))?);
            continue;
        }
        if key == "key_file" {
            // The value is not shown, in case it is the passphrase itself.
            let expected = "key_file must be the quoted, absolute path of a file that holds the passphrase";
            let path = item.as_str().map(PathBuf::from).filter(|path| path.is_absolute());
            contents.key_file = Some(path.ok_or_else(|| at(key_span(), expected.into()))?);
            continue;
        }
        if key == "snapshots" {
            contents.snapshots =
                parse_schedule(item).map_err(|(span, problem)| at(span.or_else(key_span), problem))?;
            continue;
        }
        let not_a_list =
            || format!("{key} must be a list of quoted strings, as in {key} = [\"...\", \"...\"]");
        for value in item.as_array().ok_or_else(|| at(key_span(), not_a_list()))? {
            let word = value.as_str().ok_or_else(|| at(value.span(), not_a_list()))?;
            if key == "on_event" {
                contents.on_event.push(word.to_owned());
                continue;
            }
            let directory = new_directory(word, &contents).map_err(|problem| at(value.span(), problem))?;
            if key == "disks" { &mut contents.disks } else { &mut contents.spares }.push(directory);
        }
    }
    if contents.disks.is_empty() {
        return Err(
            "it lists no disks. Add a line such as disks = [\"/mnt/d0\", \"/mnt/d1\", \"/mnt/d2\"]".into()
        );
    }
    Ok(contents)
}

/// An error comes with its place, if that is not the key's.
fn parse_schedule(item: &Item) -> Result<Schedule, (Option<Range<usize>>, String)> {
    let expected =
        "snapshots must say how many to keep, as in snapshots = { hourly = 36, daily = 30, monthly = 3 }";
    let (table, mut schedule) = (item.as_table_like().ok_or((None, expected.into()))?, Schedule::default());
    for (key, count) in table.iter() {
        let span = || table.key(key).and_then(|key| key.span());
        let Some((_, period)) = Period::NAMES.into_iter().find(|(name, _)| *name == key) else {
            let problem = match KEYS.contains(&key) {
                true => format!("{key} is under [snapshots]. Move it above that line"),
                false => format!(
                    "snapshots has no {key:?}. It takes {}",
                    Period::NAMES.map(|(name, _)| name).join(", ")
                ),
            };
            return Err((span(), problem));
        };
        let count = count.as_integer().and_then(|count| usize::try_from(count).ok());
        schedule.keep(
            period,
            count.ok_or_else(|| (span(), format!("{key} must be a whole number from 0, without quotes")))?,
        );
    }
    Ok(schedule)
}

/// Reads `never`, or a time with its unit. A bare number could be meant as seconds or as minutes.
fn parse_delay(text: &str) -> Option<Option<Duration>> {
    let (number, unit) = text.split_at(text.find(|c: char| !c.is_ascii_digit())?);
    let unit_millis = match unit.trim_start() {
        "never" if number.is_empty() => return Some(None),
        "ms" => 1,
        "s" => 1000,
        "m" | "min" => 60_000,
        "h" => 3_600_000,
        "d" => 86_400_000,
        _ => return None,
    };
    Some(Some(Duration::from_millis(number.parse::<u64>().ok()?.checked_mul(unit_millis)?)))
}

fn syntax_problem(text: &str, error: &toml_edit::TomlError) -> String {
    let advice = if text.contains(['“', '”', '‘', '’']) {
        "Replace the curly quotes with straight ones"
    } else {
        "Correct it, or move the file away and run `pbfs import DIR...`"
    };
    format!("{}. {advice}", error.message().trim_end().replace('\n', ": "))
}

fn new_directory(word: &str, so_far: &Contents) -> Result<PathBuf, String> {
    let path: PathBuf = match is_bucket(word.as_ref()) {
        true => Address::parse(word.as_ref()).map(|_| word.into())?,
        false => Path::new(word).components().collect(),
    };
    if !path.is_absolute() && !is_bucket(&path) || word.contains('\0') {
        Err(format!("{word:?} is not an absolute path. Spell it out from /"))
    } else if so_far.disks.contains(&path) || so_far.spares.contains(&path) {
        Err(format!("{word:?} is listed twice. Remove one"))
    } else {
        Ok(path)
    }
}

fn quoted(path: &Path) -> Value {
    path.to_string_lossy().as_ref().into()
}

/// The text of a new pool file.
pub(super) fn new(disks: &[PathBuf]) -> String {
    let disks: String = disks.iter().map(|disk| format!("    {},\n", quoted(disk))).collect();
    format!(
        "# A pbfs pool. If this file is lost, `pbfs import DIR...` writes it again.\n\
         disks = [\n{disks}]\n\n\
         # Empty directories. One takes the place of a disk that has been gone for spare_after, by default \"5m\".\n\
         spares = []\n\n\
         # How many snapshots to take and keep by itself, as in\n\
         # snapshots = {{ hourly = 36, daily = 30, monthly = 3 }}\n\n\
         # A program and its arguments, run for each event with PBFS_EVENT, PBFS_DISK and PBFS_MESSAGE set.\n\
         on_event = []\n"
    )
}

/// `text` with its list replaced by `disks`, and without the spares that have become disks.
pub(super) fn with_disks(text: &str, disks: &[PathBuf]) -> Result<String, String> {
    let mut document: DocumentMut = text.parse().map_err(|error| syntax_problem(text, &error))?;
    let is_disk =
        |value: &Value| value.as_str().is_some_and(|word| disks.iter().any(|d| d == Path::new(word)));

    let list = document.get_mut("disks").and_then(Item::as_array_mut).ok_or("it has no list of disks")?;
    while list.len() > disks.len() {
        let gone = list.iter().position(|value| !is_disk(value));
        remove_keeping_comments(list, gone.unwrap_or(list.len() - 1));
    }
    for (index, disk) in disks.iter().enumerate() {
        match list.get(index) {
            Some(value) if value.as_str().map(Path::new) == Some(disk) => {}
            Some(_) => drop(list.replace(index, quoted(disk))),
            None => push_below_comments(list, quoted(disk)),
        }
    }
    if let Some(spares) = document.get_mut("spares").and_then(Item::as_array_mut) {
        while let Some(taken) = { spares.iter().position(is_disk) } {
            remove_keeping_comments(spares, taken);
        }
    }
    Ok(document.to_string())
}

fn text(raw: Option<&toml_edit::RawString>) -> String {
    raw.and_then(|raw| raw.as_str()).unwrap_or("").to_owned()
}

/// In a list of many lines, gives the value a line of its own, so that no comment seems to be about it.
fn push_below_comments(list: &mut Array, value: Value) {
    let trailing = text(Some(list.trailing()));
    let Some(last) = list.iter_mut().last() else { return list.push(value) };
    let after = text(last.decor().suffix()) + &trailing;
    let Some((comments, before_bracket)) = after.rsplit_once('\n') else { return list.push(value) };
    let before = text(last.decor().prefix());
    let indent = before.rsplit_once('\n').map_or("    ", |(_, indent)| indent);
    last.decor_mut().set_suffix("");
    list.push_formatted(value.decorated(format!("{comments}\n{indent}"), ""));
    list.set_trailing_comma(true);
    list.set_trailing(format!("\n{before_bracket}"));
}

/// The parser attaches a comment to the value after it, though it is usually about the one before.
fn remove_keeping_comments(list: &mut Array, index: usize) {
    let removed = list.remove(index);
    let around = text(removed.decor().prefix()) + &text(removed.decor().suffix());
    if !around.contains('#') {
        return;
    }
    match list.get_mut(index) {
        Some(next) => {
            let prefix = around + &text(next.decor().prefix());
            next.decor_mut().set_prefix(prefix);
        }
        None => list.set_trailing(around + &text(Some(list.trailing()))),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn paths(words: &[&str]) -> Vec<PathBuf> {
        words.iter().map(PathBuf::from).collect()
    }

    #[test]
    fn trailing_slashes_spaces_and_accents_work() {
        let contents = parse("disks = ['/mnt/d0/', \"/mnt//café 1\"]\non_event = ['mail', '-s']").unwrap();
        assert_eq!(format!("{:?}", contents.disks), r#"["/mnt/d0", "/mnt/café 1"]"#);
        assert_eq!(contents.on_event, ["mail", "-s"]);
    }

    #[test]
    fn spare_after_is_a_time_with_its_unit_or_never() {
        let read = |value: &str| {
            parse(&format!("disks = ['/a']\nspare_after = {value}")).map(|file| file.spare_after)
        };
        for (value, seconds) in
            [("'0s'", Some(0)), ("'5m'", Some(300)), ("'2 d'", Some(172_800)), ("'never'", None)]
        {
            assert_eq!(read(value), Ok(Some(seconds.map(Duration::from_secs))));
        }
        for value in ["5", "'5'", "''", "'-1s'", "'m'", "'1never'", "['5m']", "'99999999999999999d'"] {
            assert!(read(value).unwrap_err().starts_with("line 2: spare_after must be"), "{value}");
        }
        assert_eq!(parse("disks = ['/a']").unwrap().spare_after, None);
    }

    #[test]
    fn each_mistake_is_named_with_its_line() {
        for (text, expected) in [
            (
                "disks = ['/a']\n\nspare = []",
                "line 3: unknown key \"spare\". The nearest known key is \"spares\"",
            ),
            ("#\n[Disks]", "line 2: unknown key \"Disks\". The nearest known key is \"disks\""),
            ("disks = '/a'", "line 1: disks must be a list"),
            ("disks = [\n'/a',\n7]", "line 3: disks must be a list"),
            ("disks = ['~/a']", "line 1: \"~/a\" is not an absolute path"),
            ("disks = ['/a']\nspares = ['/a/']", "line 2: \"/a/\" is listed twice"),
            ("disks = [“/a”]", "curly quotes"),
            ("\ndisks = ['/a'", "line 2: "),
            ("disks = ['/a']\nkey_file = 'secret'", "line 2: key_file must be the quoted, absolute path"),
            ("", "lists no disks"),
            ("disks = ['/a']\nsnapshots = 3", "line 2: snapshots must say how many"),
            (
                "disks = ['/a']\nsnapshots = { dayly = 3 }",
                "line 2: snapshots has no \"dayly\". It takes hourly,",
            ),
            ("disks = ['/a']\n[snapshots]\ndaily = -1", "line 3: daily must be a whole number"),
            ("disks = ['/a']\nsnapshots.daily = '3'", "line 2: daily must be a whole number"),
            ("[snapshots]\ndaily = 1\ndisks = ['/a']", "line 3: disks is under [snapshots]"),
        ] {
            let problem = parse(text).unwrap_err();
            assert!(problem.contains(expected), "{problem}");
        }
    }

    #[test]
    fn taking_a_spare_keeps_every_comment() {
        let text = "# top\ndisks = [\n  '/a/', # bay 1\n  '/b', # bay 2\n]\n\
                    spares = [ # shelf\n  '/s', # new\n  '/t',\n] # end\n";
        let edited = with_disks(text, &paths(&["/a", "/s"])).unwrap();
        assert!(edited.starts_with("# top\ndisks = [\n  '/a/', # bay 1\n  \"/s\", # bay 2\n]\n"), "{edited}");
        assert_eq!(edited.matches('#').count(), text.matches('#').count(), "{edited}");
        assert_eq!(parse(&edited).unwrap().spares, paths(&["/t"]));
    }

    #[test]
    fn added_disk_does_not_take_the_comment_of_the_last() {
        for text in ["disks = [\n  '/a', # one\n]\n", "disks = [\n  '/a' # one\n]\n"] {
            let edited = with_disks(text, &paths(&["/a", "/b"])).unwrap();
            assert_eq!(edited, "disks = [\n  '/a', # one\n  \"/b\",\n]\n");
        }
    }

    #[test]
    fn list_can_grow_and_shrink() {
        let text = "disks = [\n  '/a', # one\n  '/b', # two\n  '/c' # three\n]\n";
        for disks in [&["/a", "/c"][..], &["/a"], &["/a", "/b", "/c", "/d"]] {
            let edited = with_disks(text, &paths(disks)).unwrap();
            assert_eq!(parse(&edited).unwrap().disks, paths(disks));
            assert_eq!(edited.matches('#').count(), 3, "{edited}");
        }
    }
}
