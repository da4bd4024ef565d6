//! Pools in buckets. Each is on a MinIO server in a network namespace of its own, behind a limited link.

use std::process::Stdio;
use std::time::Duration;

use rustix::thread::{UnshareFlags, unshare_unsafe};

use crate::measures::{Measure, take_chosen};
use crate::report::{median, ratio, rounds, seconds};
use crate::rig::{MIB, PBFS, REPAIR, Rig, read_file, wait_until, write_file};
use crate::wire;

const MEASURES: [Measure; 3] = [
    ("rebuild-4+2", "a rebuild from helpers with links of 160 Mbit/s", || rebuild(4, 2, 160)),
    ("rebuild-10+4", "a rebuild from helpers with links of 48 Mbit/s", || rebuild(10, 4, 48)),
    ("streams", "a large file in 4+2, with links of 100 Mbit/s and round trips of 30 ms", streams),
];
const SEGMENT_MIB: u64 = 256;
const KEY: &str = "pbfs-bench";

pub fn run() {
    // SAFETY: there is no other thread yet, and the flag does not affect descriptors.
    unsafe {
        unshare_unsafe(UnshareFlags::NEWNET).expect("this part needs root");
        ["AWS_ACCESS_KEY_ID", "AWS_SECRET_ACCESS_KEY", "MINIO_ROOT_USER", "MINIO_ROOT_PASSWORD"]
            .into_iter()
            .for_each(|name| std::env::set_var(name, KEY));
    }
    take_chosen(&MEASURES);
}

struct Servers {
    rig: Rig,
    processes: Vec<std::process::Child>,
}

fn endpoint(server: usize) -> String {
    format!("http://10.0.{server}.2:9000")
}

impl Servers {
    fn with_pool(data: usize, parity: usize, round_trip: Duration) -> Servers {
        let mut servers = Servers { rig: Rig::new(), processes: Vec::new() };
        (0..data + parity).for_each(|server| servers.start(server, round_trip));
        let buckets: String = (0..data + parity)
            .map(|server| format!(" 's3://pool/b?endpoint={}'", endpoint(server)))
            .collect();
        servers.rig.sh(&format!(
            "mkdir m{{0..{parity}}}; {PBFS} create --parity {parity} --metadata=m{{0..{parity}}} {buckets}"
        ));
        servers
    }

    fn start(&mut self, server: usize, round_trip: Duration) {
        let settings = "HOME=$PWD MINIO_UPDATE=off MINIO_BROWSER=off MINIO_PROMETHEUS_AUTH_TYPE=public";
        let script = format!(
            "mkdir -p s{server}/pool; {settings} exec unshare -n sh -c 'touch up{server}; read go; exec minio server s{server}'"
        );
        let process = self
            .rig
            .command(&script)
            .stdin(Stdio::piped())
            .stdout(Stdio::null())
            .stderr(Stdio::null())
            .spawn()
            .unwrap();
        let pid = process.id();
        self.processes.push(process);
        self.rig.at_end(format!("! grep -qs minio /proc/{pid}/cmdline || kill -9 {pid}"));
        wait_until("it has its network", || self.rig.path(&format!("up{server}")).exists());
        wire::connect([&format!("link{server}"), "far"], round_trip);
        let up = |name: &str, host: u8| {
            format!(
                "ip link set {name} up mtu 9000 txqueuelen 10000; ip addr add 10.0.{server}.{host}/24 dev {name}"
            )
        };
        let (near, far) = (up(&format!("link{server}"), 1), up("far", 2));
        self.rig.sh(&format!(
            "{near}; ip link set far netns {pid}; nsenter -n -t {pid} sh -c 'ip link set lo up; {far}'"
        ));
        self.processes[server].stdin = None;
        wait_until("it serves", || {
            self.rig
                .try_sh(&format!("curl -sf --noproxy '*' {}/minio/health/cluster", endpoint(server)))
                .is_ok()
        });
    }

    fn limit(&self, server: usize, megabits: u64) {
        let (pid, rate) =
            (self.processes[server].id(), format!("root tbf rate {megabits}mbit burst 64k latency 100ms"));
        self.rig.sh(&format!(
            "tc qdisc replace dev link{server} {rate}; nsenter -n -t {pid} tc qdisc replace dev far {rate}"
        ));
    }

    /// What all the servers have sent, with the packets' headers, and how many requests they have had.
    fn counts(&self) -> [f64; 2] {
        let metrics: String = (0..self.processes.len())
            .map(|server| format!(" {}/minio/metrics/v3/api/requests", endpoint(server)))
            .collect();
        let requests = format!(
            "curl -s --noproxy '*' {metrics} | awk '/^minio_api_requests_total/ {{n += $NF}} END {{print n}}'"
        );
        ["awk '/link/ {n += $2} END {printf \"%.0f\", n}' /proc/net/dev", &requests]
            .map(|script| self.rig.sh(script).parse().unwrap())
    }
}

impl Drop for Servers {
    fn drop(&mut self) {
        for (server, process) in self.processes.iter_mut().enumerate() {
            let _ = (self.rig.try_sh(&format!("ip link del link{server}")), process.kill(), process.wait());
        }
    }
}

fn rebuild(data: usize, parity: usize, megabits: u64) {
    let (servers, shards) = (Servers::with_pool(data, parity, Duration::ZERO), data + parity);
    let (rig, daemon) = (&servers.rig, servers.rig.mount("", "rw"));
    // The lost bucket has each shard once.
    write_file(&rig.path("pbfs/large"), shards as u64 * SEGMENT_MIB);
    drop(daemon);
    (1..shards).for_each(|server| servers.limit(server, megabits));
    let json = |script: String| serde_json::from_str::<serde_json::Value>(&rig.sh(&script)).unwrap();
    let plan = json(format!("{PBFS} plan --data {data} --parity {parity} --json"));
    let mut times = [Vec::new(), Vec::new()];
    for (at, reads) in (0..rounds()).flat_map(|_| ["minimal", "sequential"].into_iter().enumerate()) {
        rig.sh("rm -r s0/pool/b");
        let (before, mut report) = (servers.counts(), serde_json::Value::Null);
        times[at].push(seconds(|| report = json(format!("{REPAIR} --json --reads {reads}"))));
        let (after, rebuilt) = (servers.counts(), report["bytes_rebuilt"].as_f64().unwrap());
        let planned = |field: &str| {
            [&plan["codes"][0]["buckets"], &plan["conventional_buckets"]][at][field].as_f64().unwrap() / 1e12
        };
        let (sent, requests) = ((after[0] - before[0]) / rebuilt, after[1] - before[1]);
        println!(
            "  {reads:10}  {:.0} MiB in {:.1} s: {sent:.3} bytes sent for each, {:.3} of the formula; {requests} requests in all, {:.0} planned for shards",
            rebuilt / MIB as f64,
            times[at][times[at].len() - 1],
            sent / planned("read_bytes"),
            planned("requests") * rebuilt
        );
    }
    println!("  time ÷ conventional: {}", ratio(&times[0], &times[1]));
}

fn streams() {
    const MEGABITS: u64 = 100;
    const SHARE_MIB: u64 = 384;
    let servers = Servers::with_pool(4, 2, Duration::from_millis(30));
    let (rig, link_mib) = (&servers.rig, MEGABITS as f64 * 1e6 / 8.0 / MIB as f64);
    (0..6).for_each(|server| servers.limit(server, MEGABITS));
    let remote = format!(
        "--config '' --s3-provider Minio --s3-env-auth --s3-endpoint {} :s3:pool/rclone",
        endpoint(0)
    );
    let mount_rclone =
        format!("mkdir -p rclone; rclone mount --daemon --cache-dir cache {remote} rclone >/dev/null 2>&1");
    rig.at_end("! mountpoint -q rclone || umount -l rclone".into());
    let mut rates = [(); 4].map(|()| Vec::new());
    for _ in 0..rounds() {
        let write = |path: &str, mib: u64| mib as f64 / seconds(|| write_file(&rig.path(path), mib));
        let daemon = rig.mount("", "rw");
        rates[0].push(write("pbfs/large", 4 * SHARE_MIB));
        drop(daemon);
        let daemon = rig.mount("", "rw");
        rates[1].push(read_file(&rig.path("pbfs/large"), |_| false));
        rig.sh("rm pbfs/large");
        drop(daemon);
        rig.sh(&mount_rclone);
        rates[2].push(write("rclone/large", SHARE_MIB / 2));
        rig.sh(&format!("umount rclone; {mount_rclone}"));
        rates[3].push(read_file(&rig.path("rclone/large"), |_| false));
        rig.sh("rm rclone/large; umount rclone");
    }
    // Six links carry the data with its parity, and a segment's data is on four.
    for (name, links, rates) in [
        ("pbfs write", 4.0, &rates[0]),
        ("pbfs read", 4.0, &rates[1]),
        ("rclone write", 1.0, &rates[2]),
        ("rclone read", 1.0, &rates[3]),
    ] {
        println!(
            "  {name:12}  {:.1} MiB/s, of its links' rate {}",
            median(rates),
            ratio(rates, &vec![links * link_mib; rates.len()])
        );
    }
    println!("  pbfs ÷ rclone: write {}, read {}", ratio(&rates[0], &rates[2]), ratio(&rates[1], &rates[3]));
}
