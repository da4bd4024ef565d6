//! The options that every command takes.

use std::path::PathBuf;

use clap::Args;

#[derive(Args, Default)]
pub(super) struct Config {
    /// The pool file [default: $PBFS_CONFIG, else /etc/pbfs/default.toml for root and
    /// ~/.config/pbfs/default.toml for others]
    #[arg(long = "config", value_name = "FILE", global = true, display_order = 100)]
    pub file: Option<PathBuf>,
    /// A file that holds an encrypted pool's passphrase [default: key_file in the pool file, else ask]
    #[arg(long, value_name = "FILE", global = true, display_order = 101)]
    pub key_file: Option<PathBuf>,
}
