//! Real S3 servers, in a network that only the test has. So their ports are fixed, and they can reach nothing else.

use std::fs::{self, File};
use std::io::Write;
use std::path::{Path, PathBuf};
use std::process::{Command, Stdio};

use rustix::thread::{UnshareFlags, unshare_unsafe};
use tempfile::TempDir;

use crate::harness::{MIB, Process, Ran, have_root, mount_tmpfs, run, wait_until};

pub const KEY_ID: &str = "pbfs-test-key";
pub const SECRET: &str = "not-a-real-secret";

#[derive(Clone, Copy, PartialEq)]
pub enum Make {
    Minio,
    MinioWithTls,
    Seaweed,
}

/// It has one bucket, `pool`.
pub struct Server {
    pub port: u16,
    pub url: String,
    _process: Process,
    pub home: TempDir,
}

/// Moves this thread into a network of its own. If it cannot, or the servers are not installed, it says so.
pub fn have_network() -> bool {
    if !have_root() {
        return false;
    }
    if !["minio", "weed"].into_iter().all(|name| program(name).exists()) {
        assert!(
            std::env::var_os("CI").is_none(),
            "this test needs MinIO and SeaweedFS, and CI must not skip it"
        );
        let _ = writeln!(
            std::io::stderr(),
            "skipped, needs MinIO and SeaweedFS: {:?}",
            std::thread::current().name()
        );
        return false;
    }
    // SAFETY: this flag does not affect descriptors.
    unsafe { unshare_unsafe(UnshareFlags::NEWNET) }.unwrap();
    run(Command::new("ip").args(["link", "set", "lo", "up"])).ok();
    true
}

fn program(name: &str) -> PathBuf {
    let path = std::env::var_os("PATH").unwrap_or_default();
    std::env::split_paths(&path).map(|dir| dir.join(name)).find(|path| path.exists()).unwrap_or_default()
}

fn make_certificate(home: &Path) {
    let arguments = "req -x509 -newkey ec -pkeyopt ec_paramgen_curve:P-256 -nodes -days 2 -subj /CN=test -keyout private.key \
                     -out public.crt -addext subjectAltName=IP:127.0.0.1 -addext basicConstraints=critical,CA:FALSE";
    run(Command::new("openssl").args(arguments.split_whitespace()).current_dir(home)).ok();
}

impl Server {
    pub fn start(make: Make) -> Server {
        let (home, port) = (TempDir::with_prefix("pbfs-server-").unwrap(), 9000 + make as u16 * 10);
        // A server that waits for a busy disk would pass for one that hangs.
        mount_tmpfs(home.path(), 4096 * MIB);
        let (name, arguments) = match make {
            Make::Seaweed => (
                "weed",
                format!(
                    "server -dir=. -ip=127.0.0.1 -master.peers=none -master.telemetry=false -master.volumeSizeLimitMB=2048 -volume.max=64 \
                     -volume.minFreeSpace=0 -s3 -s3.port={port} -s3.port.iceberg=0 -s3.localSocket=s3.sock -filer.localSocket=filer.sock"
                ),
            ),
            _ => ("minio", format!("server data --address 127.0.0.1:{port} --certs-dir .")),
        };
        if make == Make::MinioWithTls {
            make_certificate(home.path());
        }
        let (mut command, log) = (Command::new("unshare"), File::create(home.path().join("log")).unwrap());
        // SeaweedFS has sockets in /tmp, which are named by its ports.
        let with_own_tmp = r#"exec 3<"$0" && mount --bind . /tmp && cd /tmp && exec /proc/self/fd/3 "$@""#;
        command
            .args(["-m", "sh", "-c", if make == Make::Seaweed { with_own_tmp } else { r#"exec "$0" "$@""# }])
            .arg(program(name))
            .args(arguments.split_whitespace())
            .current_dir(&home)
            .env_clear()
            .env("PATH", "/usr/bin:/bin")
            .env("HOME", if make == Make::Seaweed { Path::new("/tmp") } else { home.path() })
            .env("WEED_MASTER_VOLUME_GROWTH_COPY_1", "1");
        command.envs([
            ("MINIO_ROOT_USER", KEY_ID),
            ("MINIO_ROOT_PASSWORD", SECRET),
            ("MINIO_UPDATE", "off"),
            ("MINIO_BROWSER", "off"),
        ]);
        command.envs([("AWS_ACCESS_KEY_ID", KEY_ID), ("AWS_SECRET_ACCESS_KEY", SECRET)]);
        let mut process =
            Process::start(command.stdin(Stdio::null()).stdout(log.try_clone().unwrap()).stderr(log));
        let url = format!("{}://127.0.0.1:{port}", if make == Make::MinioWithTls { "https" } else { "http" });
        wait_until("the server takes objects", || {
            assert!(!process.has_ended(), "{}", fs::read_to_string(home.path().join("log")).unwrap());
            let _ = request(&url, "PUT", "pool");
            request(&url, "PUT", "pool/ready").code == Some(0)
        });
        Server { port, url, _process: process, home }
    }

    /// The names under a prefix, as another client sees them.
    pub fn objects(&self, prefix: &str) -> Vec<String> {
        let listing =
            request(&self.url, "GET", &format!("pool?list-type=2&prefix={}", prefix.replace('/', "%2F")));
        assert!(listing.ok().stdout.contains("<IsTruncated>false"));
        listing.stdout.split("<Key>").skip(1).map(|rest| rest.split('<').next().unwrap().into()).collect()
    }

    pub fn delete(&self, name: &str) {
        request(&self.url, "DELETE", &format!("pool/{name}")).ok();
    }

    /// Makes empty objects, for each number in a range such as `a[1-9]`.
    pub fn put(&self, names: &str) {
        request(&self.url, "PUT", &format!("pool/{names}")).ok();
    }
}

impl Drop for Server {
    fn drop(&mut self) {
        let _ = rustix::mount::unmount(self.home.path(), rustix::mount::UnmountFlags::DETACH);
    }
}

fn request(url: &str, method: &str, path: &str) -> Ran {
    let mut curl = Command::new("curl");
    curl.args([
        "-qsSfk",
        "--noproxy",
        "*",
        "--aws-sigv4",
        "aws:amz:us-east-1:s3",
        "-H",
        "x-amz-content-sha256: UNSIGNED-PAYLOAD",
    ]);
    if method == "PUT" {
        curl.args(["-d", if path.ends_with("ready") { "yes" } else { "" }, "-H", "content-type: text/plain"]);
    }
    run(curl.args(["-u", &format!("{KEY_ID}:{SECRET}"), "-X", method, &format!("{url}/{path}")]))
}
