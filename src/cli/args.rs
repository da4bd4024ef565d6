//! The command line's grammar, including the two forms in which `mount` calls its helper.

use std::ffi::{OsStr, OsString};
use std::path::{Path, PathBuf};
use std::time::Duration;

use clap::{Args, Parser, Subcommand, ValueEnum};

use super::config::Config;
use super::{iostat, prometheus, units};
use crate::control::CodeChoice;
use crate::pool::Compression;

/// One filesystem over a box of disks, which survives the loss of any R of them.
#[derive(Parser)]
#[command(name = "pbfs", version, after_help = "Whatever has gone wrong, start with `pbfs status`.")]
pub(super) struct Pbfs {
    #[command(flatten)]
    pub config: Config,
    #[command(subcommand)]
    pub command: Command,
}

#[derive(Subcommand)]
pub(super) enum Command {
    /// Label empty directories, one on each disk, and write the pool file
    Create(Create),
    /// Mount the pool
    Mount(Mount),
    /// Unmount, and wait until everything is on disk
    #[command(alias = "umount")]
    Unmount {
        /// Where the pool is mounted
        #[arg(value_name = "MOUNTPOINT")]
        mount_point: PathBuf,
    },
    /// Show each disk, the space, any running job, and what to do next
    Status(Status),
    /// Show each disk's throughput, requests, latency and queue
    Iostat {
        /// Print one JSON object, or with SECONDS one on each line
        #[arg(long)]
        json: bool,
        /// Repeat, with the figures of each interval of this length [default: once, since the mount]
        #[arg(value_parser = iostat::parse_interval, allow_negative_numbers = true)]
        seconds: Option<Duration>,
    },
    /// Restore full redundancy, and wait for it. The same as pbfs-repair
    Repair(Repair),
    /// Read and check everything, and repair what is damaged
    Scrub {
        /// Print one JSON object
        #[arg(long)]
        json: bool,
        /// Stop the scrub that is running. The next one resumes it
        #[arg(long)]
        stop: bool,
        /// Read all that buckets hold, rather than a sample
        #[arg(long, conflicts_with = "stop")]
        full: bool,
    },
    /// Take, list, delete, compare or roll back to snapshots, which are in MOUNTPOINT/.snapshots
    #[command(subcommand)]
    Snapshot(Snapshot),
    /// Change a setting of the pool
    #[command(subcommand)]
    Set(Setting),
    /// Add, remove or list the passphrases of an encrypted pool
    #[command(subcommand)]
    Key(Key),
    /// Reset the error counts of one disk, or of all
    Clear {
        /// Print one JSON object
        #[arg(long)]
        json: bool,
        /// The disk's directory [default: every disk]
        dir: Option<PathBuf>,
    },
    /// Write the pool file again from the disks' labels
    Import {
        /// An empty directory to be a metadata disk, for a pool that has only its buckets left. Give it r + 1 times.
        /// Any other machine that has the pool can no longer write
        #[arg(long, value_name = "NEWDIR")]
        metadata: Vec<PathBuf>,
        /// The pool's disk directories, in any order
        #[arg(value_name = "DIR", required = true)]
        dirs: Vec<PathBuf>,
    },
    /// Copy out all that is readable, without mounting, and name what is not
    Export {
        /// Print one JSON object
        #[arg(long)]
        json: bool,
        /// Leave out the snapshots, which otherwise go to DIR/.snapshots
        #[arg(long)]
        no_snapshots: bool,
        /// A new or empty directory to put the files in, or that of an export which was cut short
        dir: PathBuf,
    },
    /// Grow the pool by a disk, and wait for its share of the data to move there
    Add {
        /// An empty directory on the new disk
        #[arg(required_unless_present = "metadata", conflicts_with = "metadata")]
        dir: Option<PathBuf>,
        /// The same for a disk, such as an SSD, that is to hold only metadata. The option repeats
        #[arg(long, value_name = "DIR")]
        metadata: Vec<PathBuf>,
    },
    /// Move all data off a disk, and take it out of the pool
    Remove {
        /// The disk's directory. The disk may be gone already
        dir: PathBuf,
    },
    /// Re-encode with another geometry or code, and wait. What is not given stays as it is
    Reshape(Reshape),
    /// Turn on the stored features that a pool of an earlier release lacks, which can then no longer open it
    Upgrade,
    /// Let go of a disk, so that it can be unmounted
    Offline {
        /// The disk's directory
        dir: PathBuf,
    },
    /// Take back a disk that is offline or has returned at a new path, and wait until it has caught up
    Online {
        /// The disk's directory, where it is now
        dir: PathBuf,
    },
    /// Show what each code would cost, before creating a pool
    Plan(Plan),
    /// Write the man pages and shell completions, for a package
    #[command(hide = true)]
    Manuals {
        /// The package's usr/share
        dir: PathBuf,
    },
}

#[derive(Subcommand)]
pub(super) enum Setting {
    /// Compress what is written from now on, or stop that. What is stored stays as it is
    Compression {
        /// zstd, zstd:LEVEL from 1 to 19, or none
        #[arg(value_name = "HOW")]
        compression: Compression,
    },
}

#[derive(Subcommand)]
pub(super) enum Key {
    /// Let another passphrase open the pool. It takes one that does already
    Add {
        /// A file that holds the new passphrase [default: ask]
        #[arg(long, value_name = "FILE")]
        new_key_file: Option<PathBuf>,
    },
    /// Take away the passphrase that is given, unless it is the last
    Remove {
        /// Take away this one of `pbfs key list` instead, which may have been forgotten
        #[arg(long, value_name = "N")]
        number: Option<u32>,
    },
    /// Show how many passphrases there are, and when each was added. It needs none
    List {
        /// Print one JSON object
        #[arg(long)]
        json: bool,
    },
}

#[derive(Subcommand)]
pub(super) enum Snapshot {
    /// Take a snapshot of the whole pool
    Create {
        /// Print one JSON object
        #[arg(long)]
        json: bool,
        /// Any name that a directory can have [default: the time in UTC, as @GMT-2026.12.22-08.30.00]
        name: Option<String>,
    },
    /// Show the snapshots, oldest first, and what deleting each would free
    List {
        /// Print one JSON object
        #[arg(long)]
        json: bool,
    },
    /// Delete snapshots, in any order
    Delete {
        /// If one of them does not exist, none is deleted
        #[arg(value_name = "NAME", required = true)]
        names: Vec<String>,
    },
    /// Return an unmounted pool to a snapshot. All that has changed since is lost
    Rollback {
        /// Delete the snapshots that were taken after it, instead of refusing
        #[arg(long)]
        delete_later: bool,
        /// The snapshot, which is kept
        name: String,
    },
    /// Show what was added (+), removed (-), changed (M) and renamed (R)
    Diff {
        /// Print one JSON object
        #[arg(long)]
        json: bool,
        /// The snapshot to compare from
        old: String,
        /// The snapshot to compare with [default: the present]
        new: Option<String>,
    },
}

#[derive(Args)]
pub(super) struct Create {
    #[command(flatten)]
    pub code: CodeChoice,
    /// Data in a segment, such as 64M [default: chosen from the code and the disks]
    #[arg(long, value_name = "SIZE", value_parser = units::parse_size)]
    pub segment_size: Option<u64>,
    /// An empty directory on a further disk, such as an SSD, that is to hold only metadata. The option repeats
    #[arg(long, value_name = "DIR")]
    pub metadata: Vec<PathBuf>,
    /// Compress files' data: zstd, zstd:LEVEL from 1 to 19, or none
    #[arg(long, value_name = "HOW", default_value = "none")]
    pub compression: Compression,
    /// Encrypt data and metadata, under a passphrase from --key-file or the terminal. It cannot be done later
    #[arg(long)]
    pub encrypt: bool,
    /// Empty directories, one on each disk
    #[arg(value_name = "DIR", required = true)]
    pub dirs: Vec<PathBuf>,
}

#[derive(Args)]
pub(super) struct Reshape {
    #[command(flatten)]
    pub code: CodeChoice,
    /// Data in a segment of the new code, such as 64M [default: chosen from the code and the disks]
    #[arg(long, value_name = "SIZE", value_parser = units::parse_size)]
    pub segment_size: Option<u64>,
}

#[derive(Args)]
pub(super) struct Plan {
    /// Data shards in a segment
    #[arg(long, value_name = "K")]
    pub data: u16,
    /// Parity shards in a segment: how many disks may fail
    #[arg(long, value_name = "R", default_value_t = 2)]
    pub parity: u16,
    /// Estimate the time of a rebuild on this many hard disks, and recommend by it [with --disk-size: K + R]
    #[arg(long, value_name = "N")]
    pub disks: Option<u16>,
    /// The same, for hard disks of this size, such as 16TB or 7.3T [with --disks: 8T]
    #[arg(long, value_name = "SIZE", value_parser = units::parse_disk_size)]
    pub disk_size: Option<u64>,
    /// Print one JSON object
    #[arg(long)]
    pub json: bool,
    #[command(flatten)]
    pub prices: Prices,
}

#[derive(Args, Clone, Copy, Default, serde::Serialize)]
pub(super) struct Prices {
    /// What a terabyte that is read from buckets costs
    #[arg(long, value_name = "DOLLARS", default_value_t = 90.0, value_parser = price)]
    pub price_per_tb: f64,
    /// What a million requests to read from them cost
    #[arg(long, value_name = "DOLLARS", default_value_t = 0.4, value_parser = price)]
    pub price_per_million: f64,
}

fn price(text: &str) -> Result<f64, String> {
    text.parse()
        .ok()
        .filter(|price| (0.0..1e9).contains(price))
        .ok_or_else(|| "a price is a number, such as 0.4".into())
}

#[derive(Args)]
pub(super) struct Mount {
    /// Stay in the foreground, and exit after the unmount
    #[arg(short, long)]
    pub foreground: bool,
    /// Comma-separated: ro, config=FILE, key_file=FILE, memory=SIZE, timeout=TIME, allow_other, allow_root, nodev, nosuid,
    /// noexec, sync, nosyncfs
    #[arg(short, value_name = "OPTIONS")]
    pub options: Vec<OsString>,
    /// What the mount table shows as the device. `mount -a` compares it with the first field in fstab.
    #[arg(long, hide = true)]
    pub source: Option<OsString>,
    /// An existing directory, outside the pool's disks
    #[arg(value_name = "MOUNTPOINT")]
    pub mount_point: PathBuf,
}

#[derive(Args)]
pub(super) struct Status {
    /// Print one JSON object
    #[arg(long)]
    pub json: bool,
    /// Print metrics in the Prometheus text format
    #[arg(long, conflicts_with = "json")]
    pub prometheus: bool,
    /// A label for every metric, such as pool=tank, to tell pools apart. It may be repeated
    #[arg(long = "label", value_name = "NAME=VALUE", requires = "prometheus", conflicts_with = "json")]
    #[arg(value_parser = prometheus::parse_label)]
    pub labels: Vec<(String, String)>,
}

/// Restore a pbfs pool's full redundancy, mounted or not, and wait for it.
#[derive(Parser)]
#[command(name = "pbfs-repair", version)]
pub(super) struct PbfsRepair {
    #[command(flatten)]
    pub config: Config,
    #[command(flatten)]
    pub repair: Repair,
}

#[derive(Args)]
pub(super) struct Repair {
    /// Print one JSON object
    #[arg(long)]
    pub json: bool,
    /// How to read the other disks
    #[arg(long, default_value = "auto")]
    pub reads: Reads,
    /// The disk whose place DIR takes, which may still be working [default: one that has failed]
    #[arg(long = "replace", value_name = "OLD", requires = "dir")]
    pub instead_of: Option<PathBuf>,
    /// An empty directory to take a failed disk's place, or a member whose label is damaged
    pub dir: Option<PathBuf>,
}

#[derive(Clone, Copy, PartialEq, ValueEnum)]
pub(super) enum Reads {
    /// For each segment, whichever of the others is faster on these disks
    Auto,
    /// Only the rows that the code needs
    Minimal,
    /// K whole shards, as RAID does: more bytes, fewer seeks
    Sequential,
}

/// Rewrites a call from `mount` as a `pbfs mount` command, and leaves any other call as it is.
///
/// `mount -t fuse pbfs DIR` runs `pbfs DIR -o OPTIONS`, and `mount -t fuse.pbfs FILE DIR` runs
/// `pbfs FILE DIR -o OPTIONS`.
pub(super) fn from_mount_helper(args: Vec<OsString>) -> Vec<OsString> {
    let is_operand = |arg: &OsStr| {
        let arg = arg.to_string_lossy();
        !arg.starts_with('-') && arg != "help" && !Command::has_subcommand(&arg)
    };
    let (source, point, options) = match &args[..] {
        [_, point, flag, options] if flag == "-o" && Path::new(point).is_absolute() => {
            (OsStr::new("pbfs"), point, options)
        }
        [_, file, point, flag, options] if flag == "-o" && is_operand(file) => (&**file, point, options),
        _ => return args,
    };
    let mut command = vec![&*args[0], "mount".as_ref(), "--source".as_ref(), source, "-o".as_ref(), options];
    if source != "pbfs" && source != "none" {
        command.extend(["--config".as_ref(), source]);
    }
    command.push(point);
    command.into_iter().map(OsStr::to_owned).collect()
}

#[cfg(test)]
mod tests {
    use clap::CommandFactory;

    use super::*;

    fn rewritten(call: &str) -> OsString {
        from_mount_helper(call.split(' ').map(OsString::from).collect()).join(" ".as_ref())
    }

    #[test]
    fn grammar_is_consistent() {
        Pbfs::command().debug_assert();
        PbfsRepair::command().debug_assert();
    }

    #[test]
    fn calls_from_mount_become_mount_commands() {
        assert_eq!(rewritten("pbfs /mnt -o rw"), "pbfs mount --source pbfs -o rw /mnt");
        assert_eq!(rewritten("pbfs none /mnt -o rw"), "pbfs mount --source none -o rw /mnt");
        assert_eq!(rewritten("pbfs /p /mnt -o ro"), "pbfs mount --source /p -o ro --config /p /mnt");
    }

    #[test]
    fn other_calls_are_left_alone() {
        for call in
            ["pbfs", "pbfs mount /mnt -o ro", "pbfs mount -o ro", "pbfs stauts", "pbfs --config x -o y"]
        {
            assert_eq!(rewritten(call), call);
        }
    }
}
