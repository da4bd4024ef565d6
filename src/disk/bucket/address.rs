//! How a bucket is spelt: `s3://BUCKET/PREFIX?endpoint=URL&region=NAME&profile=NAME&size=SIZE`. Nothing here does I/O.
//!
//! A spelling is stored and shown, so one that could hold a secret is refused, and not repeated in the refusal.

use std::os::unix::ffi::OsStrExt;
use std::path::Path;

use url::Url;

const SCHEME: &str = "s3://";
const DEFAULT_REGION: &str = "us-east-1";

#[derive(Clone, Debug, PartialEq)]
pub(crate) struct Address {
    pub(super) bucket: String,
    /// Empty, or with a final slash.
    pub(super) prefix: String,
    pub(super) endpoint: Url,
    /// Whether the bucket's name goes into the host's, as Amazon wants it.
    pub(super) is_virtual_host: bool,
    pub(super) region: String,
    pub(super) profile: Option<String>,
    pub(super) size_bytes: Option<u64>,
}

/// Whether a disk is meant to be a bucket, however badly it is spelt.
pub(crate) fn is_bucket(path: &Path) -> bool {
    path.as_os_str()
        .as_bytes()
        .get(..SCHEME.len())
        .is_some_and(|start| start.eq_ignore_ascii_case(SCHEME.as_bytes()))
}

fn is_name(text: &str, others: &str) -> bool {
    !text.is_empty() && text.chars().all(|c| c.is_ascii_alphanumeric() || others.contains(c))
}

fn size(text: &str) -> Option<u64> {
    let (number, unit) = text.split_at(text.find(|c: char| !c.is_ascii_digit()).unwrap_or(text.len()));
    let power = ["", "K", "M", "G", "T", "P"].iter().position(|known| known.eq_ignore_ascii_case(unit))?;
    number.parse::<u64>().ok()?.checked_mul(1 << (10 * power)).filter(|bytes| (1..=1 << 54).contains(bytes))
}

fn endpoint(text: &str) -> Option<Url> {
    let is_plain = |url: &Url| {
        url.username().is_empty()
            && url.password().is_none()
            && url.query().is_none()
            && url.fragment().is_none()
    };
    let url = Url::parse(&format!("{}/", text.trim_end_matches('/'))).ok();
    url.filter(|url| ["http", "https"].contains(&url.scheme()) && is_plain(url))
}

impl Address {
    pub(crate) fn parse(path: &Path) -> Result<Address, String> {
        let text = path
            .to_str()
            .and_then(|text| text.strip_prefix(SCHEME))
            .ok_or("a bucket is s3://BUCKET/PREFIX")?;
        let (place, options) = text.split_once('?').unwrap_or((text, ""));
        let (bucket, prefix) = place.split_once('/').unwrap_or((place, ""));
        if !is_name(bucket, "-._") {
            return Err("a bucket's name has only letters, digits, dots, dashes and underscores. Credentials go into \
                        ~/.aws/credentials or the environment"
                .into());
        }
        let parts: Vec<&str> = prefix.split('/').filter(|part| !part.is_empty()).collect();
        if parts.iter().any(|part| !is_name(part, "-._") || part.chars().all(|c| c == '.')) {
            return Err(format!(
                "the prefix in the bucket {bucket} may have only letters, digits, dots, dashes, underscores and slashes"
            ));
        }
        let (mut given, mut region, mut profile, mut size_bytes) = (None, None, None, None);
        for option in options.split('&').filter(|option| !option.is_empty()) {
            let wrong = |expected: &str| format!("for s3://{place}, {expected}");
            let (name, value) = option.split_once('=').unwrap_or((option, ""));
            let named = || {
                Some(value.to_owned())
                    .filter(|value| is_name(value, "-._"))
                    .ok_or_else(|| wrong(&format!("{name} must be a name")))
            };
            let is_repeated = match name {
                "endpoint" => {
                    let expected = "endpoint must be http://HOST[:PORT] or https://HOST[:PORT], with no credentials in it";
                    given.replace(endpoint(value).ok_or_else(|| wrong(expected))?).is_some()
                }
                "region" => region.replace(named()?).is_some(),
                "profile" => profile.replace(named()?).is_some(),
                "size" => size_bytes
                    .replace(size(value).ok_or_else(|| wrong("size must be like 500G or 4T"))?)
                    .is_some(),
                _ => {
                    return Err(wrong(
                        "the options are endpoint, region, profile and size. Credentials go into ~/.aws/credentials or the environment",
                    ));
                }
            };
            if is_repeated {
                return Err(wrong(&format!("{name} is given twice")));
            }
        }
        let region: String = region.unwrap_or_else(|| DEFAULT_REGION.into());
        let amazon = || {
            endpoint(&format!("https://s3.{region}.amazonaws.com"))
                .ok_or("the region is no part of a host's name")
        };
        Ok(Address {
            bucket: bucket.into(),
            prefix: parts.iter().map(|part| format!("{part}/")).collect(),
            is_virtual_host: given.is_none() && !bucket.contains(['.', '_']),
            endpoint: given.map_or_else(amazon, Ok)?,
            region,
            profile,
            size_bytes,
        })
    }

    /// The same for every spelling of one place, and a prefix of that of any place inside it.
    pub(crate) fn identity(&self) -> String {
        format!("{}{}/{}", self.endpoint, self.bucket, self.prefix)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn parse(text: &str) -> Result<Address, String> {
        Address::parse(Path::new(text))
    }

    #[test]
    fn spellings_of_one_place_have_one_identity() {
        let full = parse("s3://b/p/q?endpoint=http://h:9000&region=r&profile=x&size=4T").unwrap();
        assert_eq!((full.identity(), full.size_bytes), ("http://h:9000/b/p/q/".into(), Some(4 << 40)));
        assert_eq!(parse("s3://b//p/q/?endpoint=http://H:9000/").unwrap().identity(), full.identity());
        assert_eq!(
            parse("s3://b?region=eu-west-1").unwrap().identity(),
            "https://s3.eu-west-1.amazonaws.com/b/"
        );
    }

    #[test]
    fn mistakes_are_named_and_secrets_are_not_repeated() {
        for (text, expected) in [
            ("s3://id:SECRET@b/p", "Credentials go"),
            ("s3://b/p?secret_key=SECRET", "Credentials go"),
            ("s3://b/p?endpoint=https://id:SECRET@h", "no credentials in it"),
            ("s3://b/p?endpoint=h:9000", "endpoint must be"),
            ("s3://b/p?size=0", "size must be"),
            ("s3://b/p?region=a&region=b", "twice"),
            ("s3://b/../p", "prefix"),
            ("s3://", "name"),
            ("S3://b?SECRET", "a bucket is s3://"),
        ] {
            let problem = parse(text).unwrap_err();
            assert!(problem.contains(expected) && !problem.contains("SECRET"), "{problem}");
        }
    }
}
