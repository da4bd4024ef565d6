//! What a failed request means: whether to try again, and what to tell the owner. Nothing here does I/O.
//!
//! No message holds a request's address, which is signed, or a server's own text, which may repeat the key's id.

use std::io::{self, ErrorKind};

/// Amazon allows fifteen minutes, and others less.
const SUSPICIOUS_SKEW_SECONDS: i64 = 120;

#[derive(Clone, Copy, Debug, PartialEq)]
pub(super) enum Outlook {
    /// Trying again would change nothing.
    Final,
    /// Nobody listens there. That is soon believed.
    Down,
    Passing,
}

#[derive(Debug)]
pub(super) struct Refusal {
    pub error: io::Error,
    pub outlook: Outlook,
}

impl Refusal {
    pub fn new(outlook: Outlook, kind: ErrorKind, message: impl Into<String>) -> Refusal {
        Refusal { error: io::Error::new(kind, message.into()), outlook }
    }

    pub fn passing(message: impl Into<String>) -> Refusal {
        Refusal::new(Outlook::Passing, ErrorKind::Other, message)
    }

    /// For an answer that is no success. `skew_seconds` is how far this machine's clock is ahead of the server's.
    pub fn of_answer(status: u16, body: &str, skew_seconds: i64) -> Refusal {
        let code =
            body.split_once("<Code>").and_then(|(_, rest)| rest.split_once("</Code>")).map(|(code, _)| code);
        let code = code
            .filter(|code| code.len() < 64 && code.chars().all(|c| c.is_ascii_alphanumeric()))
            .unwrap_or_default();
        let said = format!("{status} {code}");
        let (kind, cause) = match (status, code) {
            (_, "NoSuchBucket") => (ErrorKind::Other, "the bucket does not exist; create it on the server".into()),
            (404, _) => (ErrorKind::NotFound, "there is no such object".into()),
            (412, _) => (ErrorKind::AlreadyExists, "the object is not as it was".into()),
            (416, _) => (ErrorKind::UnexpectedEof, "the object is shorter".into()),
            (507, _) | (_, "QuotaExceeded" | "XMinioAdminBucketQuotaExceeded") => (ErrorKind::StorageFull, "the server has no room for more".into()),
            (501, _) => (ErrorKind::Unsupported, "the server lacks what was asked of it".into()),
            (408 | 409 | 429 | 500.., _) | (_, "RequestTimeout" | "IncompleteBody") => {
                return Refusal::passing(format!("the server is busy or failing ({})", said.trim_end()));
            }
            (400..=403, _) if skew_seconds.abs() > SUSPICIOUS_SKEW_SECONDS || code == "RequestTimeTooSkewed" => {
                let way = if skew_seconds > 0 { "ahead of" } else { "behind" };
                let minutes = skew_seconds.unsigned_abs().div_ceil(60);
                (ErrorKind::PermissionDenied, format!("this machine's clock is about {minutes} minutes {way} the server's; set the clock"))
            }
            (_, "InvalidAccessKeyId") => (ErrorKind::PermissionDenied, "the server does not know the access key; check the credentials".into()),
            (_, "SignatureDoesNotMatch") => (ErrorKind::PermissionDenied, "the secret key is wrong; check the credentials".into()),
            (300..400, _) | (_, "AuthorizationQueryParametersError" | "AuthorizationHeaderMalformed") => {
                (ErrorKind::Other, "the bucket is in another region or at another endpoint; give region= and endpoint=".into())
            }
            (401 | 403, _) | (_, "ExpiredToken" | "InvalidToken") => {
                (ErrorKind::PermissionDenied, "access is denied; check the credentials, and that their key may list, read, write and delete here".into())
            }
            _ => (ErrorKind::Other, "the server refuses the request; check that the endpoint is an S3 server".into()),
        };
        Refusal::new(Outlook::Final, kind, format!("{cause} ({})", said.trim_end()))
    }
}

fn of_tls(error: &rustls::Error) -> Refusal {
    let message = match error {
        rustls::Error::InvalidCertificate(_) => {
            format!(
                "the server's certificate is not trusted ({error}); install its authority on this machine, or name it in SSL_CERT_FILE"
            )
        }
        _ => format!("TLS fails ({error}); check whether the endpoint is http or https"),
    };
    Refusal::new(Outlook::Final, ErrorKind::Other, message)
}

impl From<io::Error> for Refusal {
    fn from(error: io::Error) -> Refusal {
        match error.kind() {
            _ if let Some(tls) = error.get_ref().and_then(|inner| inner.downcast_ref()) => of_tls(tls),
            ErrorKind::ConnectionRefused | ErrorKind::HostUnreachable | ErrorKind::NetworkUnreachable => {
                Refusal::new(
                    Outlook::Down,
                    ErrorKind::Other,
                    format!("the server cannot be reached: {error}"),
                )
            }
            _ => Refusal::passing(format!("the connection to the server fails: {error}")),
        }
    }
}

impl From<ureq::Error> for Refusal {
    fn from(error: ureq::Error) -> Refusal {
        match error {
            ureq::Error::Io(error) => error.into(),
            ureq::Error::Rustls(error) => of_tls(&error),
            ureq::Error::Timeout(_) => Refusal::passing("the server does not answer"),
            ureq::Error::HostNotFound | ureq::Error::ConnectionFailed => Refusal::new(
                Outlook::Down,
                ErrorKind::Other,
                format!("the server cannot be reached: {error}"),
            ),
            _ => Refusal::passing(
                "the server's answer is not HTTP; check whether the endpoint is http or https",
            ),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn answers_are_retried_or_named() {
        for (status, code, skew_seconds, outlook, expected) in [
            (503, "SlowDown", 0, Outlook::Passing, "503 SlowDown"),
            (409, "ConditionalRequestConflict", 0, Outlook::Passing, "busy"),
            (400, "RequestTimeout", 0, Outlook::Passing, "busy"),
            (404, "NoSuchBucket", 0, Outlook::Final, "bucket does not exist"),
            (403, "SignatureDoesNotMatch", 5, Outlook::Final, "secret key is wrong"),
            (403, "AccessDenied", -3600, Outlook::Final, "60 minutes behind"),
            (301, "PermanentRedirect", 0, Outlook::Final, "region="),
            (403, "key AKIA", 0, Outlook::Final, "here (403)"),
        ] {
            let refusal =
                Refusal::of_answer(status, &format!("<Error><Code>{code}</Code></Error>"), skew_seconds);
            assert!(
                refusal.outlook == outlook && refusal.error.to_string().contains(expected),
                "{refusal:?}"
            );
        }
    }
}
