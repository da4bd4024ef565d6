//! A scratch folder with mounts, loop devices and pools in it, all undone when it is dropped.

use std::fmt;
use std::fs::{self, File};
use std::io::{Read, Write};
use std::os::unix::process::CommandExt;
use std::path::{Path, PathBuf};
use std::process::{Child, Command, Stdio};
use std::time::{Duration, Instant};

pub const MIB: u64 = 1 << 20;
pub const PBFS: Program = Program(env!("CARGO_BIN_EXE_pbfs"));
pub const REPAIR: Program = Program(env!("CARGO_BIN_EXE_pbfs-repair"));

/// Collects steps until its input ends, and runs them last first. A process of its own does this, so that
/// it happens even if the benchmark is killed.
const JANITOR: &str = r#"
    trap '' INT TERM HUP PIPE
    mapfile -d '' steps
    for ((at = ${#steps[@]} - 1; at >= 0; at--)); do bash -ec "${steps[at]}" >/dev/null; done
    rm -rf --one-file-system "$0"
"#;

/// Shows as the path of this build's program, or of its namesake in the folder `PBFS_BENCH_PROGRAMS`.
pub struct Program(&'static str);

impl fmt::Display for Program {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let Some(dir) = std::env::var_os("PBFS_BENCH_PROGRAMS") else { return f.write_str(self.0) };
        let path = Path::new(&dir).join(Path::new(self.0).file_name().unwrap());
        std::path::absolute(path).unwrap().display().fmt(f)
    }
}

pub struct Rig {
    dir: tempfile::TempDir,
    janitor: Child,
}

impl Rig {
    pub fn new() -> Rig {
        Rig::under(std::env::var_os("PBFS_BENCH_DIR").unwrap_or("/var/tmp".into()))
    }

    pub fn under(base: impl AsRef<Path>) -> Rig {
        let dir = tempfile::Builder::new().prefix("pbfs-bench").tempdir_in(base).unwrap();
        let mut janitor = Command::new("bash");
        janitor.args(["-c", JANITOR]).arg(dir.path()).current_dir(dir.path());
        Rig { janitor: janitor.stdin(Stdio::piped()).process_group(0).spawn().unwrap(), dir }
    }

    pub fn path(&self, name: &str) -> PathBuf {
        self.dir.path().join(name)
    }

    pub fn command(&self, script: &str) -> Command {
        let mut command = Command::new("bash");
        command.args(["-ec", script]).current_dir(self.dir.path()).env("PBFS_CONFIG", self.path("pool.toml"));
        command
    }

    pub fn try_sh(&self, script: &str) -> Result<String, String> {
        let output = self.command(script).output().unwrap();
        let text = |bytes: &[u8]| String::from_utf8_lossy(bytes).trim().to_owned();
        if output.status.success() {
            Ok(text(&output.stdout))
        } else {
            Err(format!("{script}: {}", text(&output.stderr)))
        }
    }

    pub fn sh(&self, script: &str) -> String {
        self.try_sh(script).unwrap_or_else(|error| panic!("{error}"))
    }

    pub fn status(&self) -> serde_json::Value {
        // It exits with an error whenever the pool is not healthy.
        serde_json::from_str(&self.sh(&format!("{PBFS} status --json || true"))).unwrap()
    }

    pub fn at_end(&self, script: String) {
        write!(self.janitor.stdin.as_ref().unwrap(), "{script}\0").unwrap();
    }

    pub fn loop_device(&self, name: &str, size_bytes: u64) -> Device {
        let path = self
            .sh(&format!("truncate -s {size_bytes} {name}.img; losetup --direct-io=on --show -f {name}.img"));
        self.at_end(format!("losetup -d {path}"));
        Device(path)
    }

    /// A loop device with ext4, mounted on a folder of that name.
    pub fn disk(&self, name: &str, size_bytes: u64) -> Device {
        let device = self.loop_device(name, size_bytes);
        self.sh(&format!("mkdir {name}"));
        self.at_end(format!("umount {name}"));
        self.format(name, &device);
        device
    }

    pub fn format(&self, name: &str, device: &Device) {
        let options = "-q -F -m 0 -T largefile -E lazy_itable_init=0,lazy_journal_init=0";
        self.sh(&format!(
            "umount -q {name} || true; mkfs.ext4 {options} {0}; mount -o noatime {0} {name}",
            device.0
        ));
    }

    /// Mounts the pool on `pbfs`. `before` runs in the daemon's own shell.
    pub fn mount(&self, before: &str, options: &str) -> Daemon<'_> {
        let point = format!(" {} ", self.path("pbfs").display());
        self.at_end(format!(
            "! grep -qF '{point}' /proc/self/mounts || {PBFS} unmount pbfs || umount -l pbfs"
        ));
        let child = self
            .command(&format!(
                "{before}\nmkdir -p pbfs; exec {PBFS} mount -f -o {options} pbfs 2>>daemon.log"
            ))
            .spawn();
        let mut daemon = Daemon { rig: self, child: child.unwrap() };
        wait_until("pbfs is mounted", || {
            assert!(daemon.child.try_wait().unwrap().is_none(), "pbfs ended: {}", self.sh("tail daemon.log"));
            fs::read_to_string("/proc/self/mounts").unwrap().contains(&point)
        });
        fs::metadata(self.path("pbfs")).unwrap();
        daemon
    }
}

impl Drop for Rig {
    fn drop(&mut self) {
        // Waiting closes its input.
        let _ = self.janitor.wait();
    }
}

pub struct Daemon<'a> {
    rig: &'a Rig,
    child: Child,
}

impl Daemon<'_> {
    pub fn kill(mut self) {
        self.child.kill().unwrap();
        self.child.wait().unwrap();
        self.rig.sh("umount -l pbfs");
    }

    pub fn peak_memory_mib(&self) -> u64 {
        self.rig
            .sh(&format!("awk '/VmHWM/ {{print int($2 / 1024)}}' /proc/{}/status", self.child.id()))
            .parse()
            .unwrap()
    }
}

impl Drop for Daemon<'_> {
    fn drop(&mut self) {
        let is_running = self.child.try_wait().is_ok_and(|ended| ended.is_none());
        if is_running && self.rig.try_sh(&format!("{PBFS} unmount pbfs")).is_err() {
            let _ = (self.child.kill(), self.rig.try_sh("umount -l pbfs"));
        }
        let _ = self.child.wait();
    }
}

pub struct Device(pub String);

impl Device {
    fn sysfs(&self, file: &str) -> String {
        fs::read_to_string(self.0.replace("/dev/", "/sys/block/") + "/" + file).unwrap().trim().to_owned()
    }

    fn counter(&self, field: usize) -> u64 {
        self.sysfs("stat").split_whitespace().nth(field).unwrap().parse().unwrap()
    }

    pub fn number(&self) -> String {
        self.sysfs("dev")
    }

    pub fn read_bytes(&self) -> u64 {
        self.counter(2) * 512
    }

    /// Reads, writes, discards and flushes.
    pub fn requests(&self) -> u64 {
        [0, 4, 11, 15].map(|field| self.counter(field)).iter().sum()
    }

    pub fn written_bytes(&self) -> u64 {
        self.counter(6) * 512
    }
}

pub fn wait_until(what: &str, mut holds: impl FnMut() -> bool) {
    let deadline = Instant::now() + Duration::from_secs(600);
    while !holds() {
        assert!(Instant::now() < deadline, "gave up waiting until {what}");
        std::thread::sleep(Duration::from_millis(2));
    }
}

pub fn drop_caches() {
    rustix::fs::sync();
    fs::write("/proc/sys/vm/drop_caches", "3").unwrap();
}

pub fn noise(len: usize) -> Vec<u8> {
    let mut bytes = vec![0; len];
    fastrand::fill(&mut bytes);
    bytes
}

pub fn write_file(path: &Path, mib: u64) {
    let (mut file, block) = (File::create(path).unwrap(), noise(MIB as usize));
    (0..mib).for_each(|_| file.write_all(&block).unwrap());
    file.sync_all().unwrap();
}

/// Reads a file from its start until its end, or until `stop` says so. Returns MiB a second.
pub fn read_file(path: &Path, stop: impl Fn(Duration) -> bool) -> f64 {
    let (mut file, mut block, mut bytes) = (File::open(path).unwrap(), vec![0; MIB as usize], 0);
    let start = Instant::now();
    while let count @ 1.. = file.read(&mut block).unwrap() {
        bytes += count;
        if stop(start.elapsed()) {
            break;
        }
    }
    bytes as f64 / MIB as f64 / start.elapsed().as_secs_f64()
}
