//! The error of a command, which crosses between processes.

use serde::{Deserialize, Serialize};

use crate::error::Error;

#[derive(Clone, Debug, Serialize, Deserialize, thiserror::Error)]
#[error("{message}")]
pub(crate) struct Failure {
    pub message: String,
    /// The call itself was wrong, and nothing was changed.
    pub wrong_call: bool,
    /// The call would have worked with a passphrase.
    #[serde(default)]
    pub lacks_passphrase: bool,
}

pub(crate) type Outcome<T> = Result<T, Failure>;

impl Failure {
    pub fn new(message: impl Into<String>) -> Self {
        Self { message: message.into(), wrong_call: false, lacks_passphrase: false }
    }

    pub fn usage(message: impl Into<String>) -> Self {
        Self { wrong_call: true, ..Self::new(message) }
    }
}

impl From<Error> for Failure {
    fn from(error: Error) -> Self {
        Self {
            wrong_call: matches!(error, Error::Usage(_)),
            lacks_passphrase: matches!(error, Error::NoPassphrase),
            message: error.to_string(),
        }
    }
}
