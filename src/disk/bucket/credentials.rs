//! Finding a bucket's credentials, in the environment or the usual file. No server is ever asked for any.

use std::io;
use std::path::PathBuf;

use ini::{Ini, ParseOption};
use rusty_s3::Credentials;

fn variable(name: &str) -> Option<String> {
    std::env::var(name).ok().filter(|value| !value.is_empty())
}

fn from(value: impl Fn(&str) -> Option<String>) -> Option<Credentials> {
    let (id, secret) = (value("aws_access_key_id")?, value("aws_secret_access_key")?);
    Some(match value("aws_session_token") {
        Some(token) => Credentials::new_with_token(id, secret, token),
        None => Credentials::new(id, secret),
    })
}

/// An error repeats nothing that is in the file.
fn in_text(text: &str, profile: &str) -> Result<Credentials, String> {
    let as_is = ParseOption { enabled_quote: false, enabled_escape: false, ..ParseOption::default() };
    let file = Ini::load_from_str_opt(text.trim_start_matches('\u{feff}'), as_is);
    let file = file.map_err(|error| format!("it is malformed near line {}", error.line))?;
    let section = file.section(Some(profile)).ok_or_else(|| format!("it has no [{profile}]"))?;
    from(|name| section.get(name).map(str::to_owned))
        .ok_or_else(|| format!("its [{profile}] lacks aws_access_key_id or aws_secret_access_key"))
}

/// A profile that is named comes before the environment.
pub(super) fn find(profile: Option<&str>) -> io::Result<Credentials> {
    if let Some(found) = from(|name| variable(&name.to_uppercase())).filter(|_| profile.is_none()) {
        return Ok(found);
    }
    let usual = || std::env::home_dir().unwrap_or_default().join(".aws/credentials");
    let path = variable("AWS_SHARED_CREDENTIALS_FILE").map_or_else(usual, PathBuf::from);
    let name =
        profile.map(str::to_owned).or_else(|| variable("AWS_PROFILE")).unwrap_or_else(|| "default".into());
    let text = std::fs::read_to_string(&path).map_err(|error| error.to_string());
    text.and_then(|text| in_text(&text, &name)).map_err(|cause| {
        let otherwise = if profile.is_none() {
            ", and AWS_ACCESS_KEY_ID and AWS_SECRET_ACCESS_KEY are not set"
        } else {
            ""
        };
        io::Error::other(format!("no credentials were found in {} ({cause}){otherwise}", path.display()))
    })
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn profile_is_read_however_the_file_was_saved() {
        let text = "\u{feff}# mine\r\n[a]\r\naws_access_key_id=x\r\n[b]\r\naws_access_key_id = id\r\naws_secret_access_key = s+/\\=\r\n";
        assert_eq!(
            in_text(text, "b").map(|it| (it.key().to_owned(), it.secret().to_owned())),
            Ok(("id".into(), "s+/\\=".into()))
        );
        assert!(
            in_text(text, "a").unwrap_err().contains("lacks")
                && in_text(text, "c").unwrap_err().contains("no [c]")
        );
    }
}
