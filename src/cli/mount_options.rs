//! Reads the `-o` list of `pbfs mount` and of fstab. Of two options that disagree, the later wins.

use std::ffi::{OsStr, OsString};
use std::os::unix::ffi::OsStrExt;
use std::path::PathBuf;
use std::time::Duration;

use super::units;
use crate::control::{Failure, Outcome};
use crate::fuse::{MountOption, SessionACL};

/// The options that the kernel enforces, each beside its opposite.
const SWITCHES: [[(&str, MountOption); 2]; 5] = [
    [("ro", MountOption::RO), ("rw", MountOption::RW)],
    [("dev", MountOption::Dev), ("nodev", MountOption::NoDev)],
    [("suid", MountOption::Suid), ("nosuid", MountOption::NoSuid)],
    [("exec", MountOption::Exec), ("noexec", MountOption::NoExec)],
    [("sync", MountOption::Sync), ("async", MountOption::Async)],
];

const OWN: [&str; 7] = ["config", "key_file", "memory", "timeout", "allow_other", "allow_root", "nosyncfs"];

/// Meant for `mount` or systemd, always on, or about access times, which reading never changes.
const IGNORED: &str = "defaults auto noauto user users nouser owner group nofail _netdev comment \
    default_permissions acl user_xattr nonempty silent loud iversion noiversion nomand \
    atime noatime diratime nodiratime relatime norelatime strictatime nostrictatime lazytime nolazytime";

/// An unknown option that is further than this from every known one was not meant to be any of them.
const MOST_TYPOS: usize = 2;

#[derive(Debug, PartialEq)]
pub(super) struct MountOptions {
    pub config: Option<PathBuf>,
    pub key_file: Option<PathBuf>,
    pub memory_bytes: Option<u64>,
    pub timeout: Option<Duration>,
    pub users: SessionACL,
    pub wants_syncfs: bool,
    pub flags: Vec<MountOption>,
}

impl MountOptions {
    /// Root gets the defaults of a disk filesystem: all users, device files and setuid programs.
    pub fn parse(lists: &[OsString], as_root: bool) -> Outcome<Self> {
        let (users, flags) = match as_root {
            true => (SessionACL::All, vec![MountOption::Dev, MountOption::Suid]),
            false => (SessionACL::Owner, Vec::new()),
        };
        let mut options = Self {
            config: None,
            key_file: None,
            memory_bytes: None,
            timeout: None,
            users,
            wants_syncfs: true,
            flags,
        };
        for option in lists.iter().flat_map(|list| list.as_bytes().split(|&byte| byte == b',')) {
            options.apply(option).map_err(|problem| {
                Failure::usage(format!("mount option {:?}: {problem}", OsStr::from_bytes(option)))
            })?;
        }
        Ok(options)
    }

    pub fn is_read_only(&self) -> bool {
        self.flags.contains(&MountOption::RO)
    }

    fn apply(&mut self, option: &[u8]) -> Result<(), String> {
        let mut halves = option.splitn(2, |&byte| byte == b'=').map(OsStr::from_bytes);
        let (name, value) = (halves.next().unwrap_or_default().to_string_lossy(), halves.next());
        let required = || value.filter(|value| !value.is_empty()).ok_or(format!("expected {name}=VALUE"));
        match &*name {
            "config" => self.config = Some(required()?.into()),
            "key_file" => self.key_file = Some(required()?.into()),
            "memory" => self.memory_bytes = Some(units::parse_size(&required()?.to_string_lossy())?),
            "timeout" => self.timeout = Some(units::parse_duration(&required()?.to_string_lossy())?),
            "" => {}
            _ if name.starts_with("x-") || name.starts_with("X-") => {}
            _ if IGNORED.split_whitespace().any(|ignored| ignored == name) => {}
            _ if let Some(why) = refusal(&name) => return Err(why.into()),
            _ => {
                self.switch(&name)?;
                if value.is_some() {
                    return Err(format!("{name} takes no value"));
                }
            }
        }
        Ok(())
    }

    fn switch(&mut self, name: &str) -> Result<(), String> {
        match name {
            "allow_other" => self.users = SessionACL::All,
            "allow_root" => self.users = SessionACL::RootAndOwner,
            "nosyncfs" => self.wants_syncfs = false,
            _ => {
                let Some(pair) = SWITCHES.iter().find(|pair| pair.iter().any(|side| side.0 == name)) else {
                    return Err(unknown(name));
                };
                self.flags.retain(|flag| pair.iter().all(|side| side.1 != *flag));
                self.flags.extend(pair.iter().filter(|side| side.0 == name).map(|side| side.1.clone()));
            }
        }
        Ok(())
    }
}

/// Why an option that other filesystems take is refused, and what to do instead.
fn refusal(name: &str) -> Option<&'static str> {
    Some(match name {
        "remount" => {
            "a mounted pool cannot change its options. Unmount it first, and mount it with the new ones"
        }
        "dirsync" => {
            "the kernel does not honour it on FUSE. Leave it out, and call fsync on a directory whose changes \
             must be on disk"
        }
        "uid" | "gid" | "umask" | "fmask" | "dmask" => {
            "each file keeps its own owner and mode. Leave it out, and use chown and chmod in the mount"
        }
        _ => return None,
    })
}

fn unknown(name: &str) -> String {
    let known = OWN.into_iter().chain(SWITCHES.iter().flatten().map(|side| side.0));
    let nearest = units::nearest(name, known);
    if strsim::damerau_levenshtein(&name.to_lowercase(), nearest) <= MOST_TYPOS {
        format!("unknown. The nearest known option is {nearest:?}")
    } else {
        "unknown. `pbfs mount --help` lists the options".into()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn parse(list: &str) -> Outcome<MountOptions> {
        MountOptions::parse(&[list.into()], true)
    }

    #[test]
    fn fstab_line_is_understood() {
        let list =
            "rw,nofail,x-systemd.requires=/mnt/d0,config=/etc/a=b.toml,memory=256M,timeout=5,relatime,";
        let options = parse(list).unwrap();
        assert_eq!(options.config, Some("/etc/a=b.toml".into()));
        assert_eq!((options.memory_bytes, options.timeout), (Some(256 << 20), Some(Duration::from_secs(5))));
        assert_eq!(options.users, SessionACL::All);
    }

    #[test]
    fn later_option_wins() {
        assert_eq!(
            parse("rw,nosuid,ro").unwrap().flags,
            [MountOption::Dev, MountOption::NoSuid, MountOption::RO]
        );
        assert!(!parse("ro,rw").unwrap().is_read_only());
    }

    #[test]
    fn other_users_get_a_private_mount() {
        let options = MountOptions::parse(&[], false).unwrap();
        assert_eq!((options.users, options.flags), (SessionACL::Owner, vec![]));
    }

    #[test]
    fn mistakes_are_refused_by_name() {
        for (list, expected) in [
            ("memroy=1G", "nearest known option is \"memory\""),
            ("memory=lots", "expected a size"),
            ("config=", "expected config=VALUE"),
            ("ro=0", "takes no value"),
            ("remount,ro", "Unmount it first"),
            ("dirsync", "call fsync"),
            ("uid=1000", "use chown"),
            ("nosymfollow", "--help"),
        ] {
            let failure = parse(list).unwrap_err();
            assert!(failure.wrong_call && failure.message.contains(expected), "{failure}");
        }
    }

    #[test]
    fn random_bytes_never_panic() {
        let seed = fastrand::u64(..);
        println!("seed {seed}");
        let mut random = fastrand::Rng::with_seed(seed);
        let pieces: [&[u8]; 9] =
            [b"memory", b"timeout", b"ro", b"=", b",", b"99999999999", b"T", b"\xff", b" "];
        for _ in 0..10_000 {
            let list: Vec<u8> = (0..6).flat_map(|_| random.choice(pieces).unwrap()).copied().collect();
            let _ = MountOptions::parse(&[OsStr::from_bytes(&list).into()], true);
        }
    }
}
