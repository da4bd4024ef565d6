//! The messages on the control socket: one line of JSON each, of bounded length.
//!
//! The server opens with a [`Greeting`] or a refusal. The client may then send one [`Request`], and gets one
//! [`Response`] or [`super::Failure`] when the work is done. [`super::versions`] says how they may change.

use std::io::{self, BufRead, Write};
use std::path::PathBuf;

use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};

use super::CodeChoice;
use crate::crypto::Passphrase;
use crate::maintenance::{
    Differences, DiskStatus, ExportReport, RepairReport, ScrubReport, SnapshotList, SnapshotStatus, Status,
};
use crate::pool::{Compression, PoolTraffic};

/// One may name as many snapshots as a command line holds.
pub(super) const MAX_REQUEST_BYTES: u64 = 4 << 20;
/// A report names every damaged file.
pub(super) const MAX_RESPONSE_BYTES: u64 = 256 << 20;

/// Who is listening.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub(crate) struct Greeting {
    pub pid: u32,
    pub phase: Phase,
    pub disks: Vec<PathBuf>,
    /// Whether a command is scrubbing, and runs the jobs of others meanwhile.
    #[serde(default)]
    pub takes_guests: bool,
    /// Every place where the daemon sees the pool mounted, for messages only.
    #[serde(default)]
    pub mount_points: Vec<String>,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub(crate) enum Phase {
    /// A command has the pool open, and will close it when its own job is done.
    Command,
    /// Mounted at this path now, which is here for messages only.
    Mounted(String),
    /// Gone from the mount table, but still in use.
    Detached,
    /// Unmounted, and making the last commit.
    Closing,
}

/// Paths are absolute, since the daemon has another working directory.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub(crate) enum Request {
    Status,
    Iostat,
    Repair {
        sequential: bool,
        /// Overrides `sequential`. A daemon that does not know it reads as little as it can.
        #[serde(default)]
        auto: bool,
        dir: Option<PathBuf>,
        instead_of: Option<PathBuf>,
    },
    /// Of buckets it reads a sample.
    Scrub,
    ScrubAll,
    StopScrub,
    /// Resets the error counts of one disk, or of all.
    Clear {
        dir: Option<PathBuf>,
    },
    Export {
        to: PathBuf,
    },
    ExportWithoutSnapshots {
        to: PathBuf,
    },
    Snapshot(SnapshotRequest),
    Key(KeyRequest),
    /// Answered with the status that it leaves.
    Change(Change),
    /// Sent after an unmount, to learn how the last commit went.
    AwaitClose,
}

/// A change to the pool's disks, its code or its settings.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub(crate) enum Change {
    Add(PathBuf),
    AddMetadata(Vec<PathBuf>),
    Remove(PathBuf),
    Reshape {
        code: CodeChoice,
        segment_bytes: Option<u64>,
    },
    Offline(PathBuf),
    Online(PathBuf),
    /// Turns on every stored feature that the pool lacks.
    Upgrade,
    SetCompression(Compression),
}

/// `known` is a passphrase that the pool has.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub(crate) enum KeyRequest {
    Add {
        known: Passphrase,
        new: Passphrase,
    },
    /// Without a number, `known` itself goes.
    Remove {
        known: Passphrase,
        number: Option<u32>,
    },
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub(crate) enum SnapshotRequest {
    Create {
        name: Option<String>,
    },
    List,
    Delete {
        names: Vec<String>,
    },
    Rollback {
        name: String,
        delete_later: bool,
    },
    /// `from` is 0, or the `next` of the last answer.
    Diff {
        old: String,
        new: Option<String>,
        from: u64,
    },
}

#[derive(Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub(crate) enum SnapshotResponse {
    Created(SnapshotStatus),
    Listed(SnapshotList),
    Deleted { is_freed: bool },
    RolledBack { deleted: Vec<String> },
    Compared { differences: Differences, next: Option<u64> },
}

#[derive(Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub(crate) enum Response {
    Status(Status),
    Traffic(PoolTraffic),
    Repaired(RepairReport),
    Scrubbed(ScrubReport),
    ScrubStopped {
        was_running: bool,
    },
    /// The disks as they were.
    Cleared(Vec<DiskStatus>),
    Exported(ExportReport),
    Snapshot(SnapshotResponse),
    KeyChanged {
        number: u32,
        status: Status,
    },
    Closed,
    /// Everything so far is on disk, but something still holds the filesystem, so the daemon goes on.
    StillInUse,
}

pub(super) fn send(mut stream: impl Write, message: &impl Serialize) -> io::Result<()> {
    let mut line = serde_json::to_vec(message)?;
    line.push(b'\n');
    stream.write_all(&line)
}

pub(super) fn receive<T: DeserializeOwned>(stream: impl BufRead, max_bytes: u64) -> io::Result<T> {
    let mut line = Vec::new();
    stream.take(max_bytes).read_until(b'\n', &mut line)?;
    if line.ends_with(b"\n") {
        Ok(serde_json::from_slice(&line)?)
    } else if line.len() as u64 == max_bytes {
        Err(io::Error::new(io::ErrorKind::InvalidData, "the message is too long"))
    } else {
        Err(io::Error::new(io::ErrorKind::UnexpectedEof, "the connection closed"))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn request_survives_the_trip() {
        let request = Request::Repair {
            sequential: true,
            auto: false,
            dir: Some("/mnt/new\ndisk".into()),
            instead_of: None,
        };
        let mut wire = Vec::new();
        send(&mut wire, &request).unwrap();
        assert_eq!(receive::<Request>(&wire[..], MAX_REQUEST_BYTES).unwrap(), request);
    }

    #[test]
    fn endless_cut_or_garbled_message_is_an_error() {
        let endless = io::BufReader::new(io::repeat(b' '));
        assert!(receive::<Request>(endless, MAX_REQUEST_BYTES).unwrap_err().to_string().contains("too long"));
        for wire in [&b""[..], b"\"status\"", b"\"format\"\n", b"\xff\n", b"{\"repair\":7}\n"] {
            assert!(receive::<Request>(wire, MAX_REQUEST_BYTES).is_err());
        }
    }
}
