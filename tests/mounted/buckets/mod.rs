//! Pools in the buckets of real servers, each reached through a relay of its own.

mod relay;
mod servers;

use std::fs;
use std::io::Write;
use std::sync::atomic::{AtomicU64, Ordering::SeqCst};
use std::time::Duration;

use self::relay::{Relay, State};
use self::servers::{KEY_ID, Make, SECRET, Server, have_network};
use crate::harness::reads::assert_near;
use crate::harness::{MIB, Pool, run, tree, wait_until};

/// A 4+2 pool whose disks are the prefixes b0 to b5. Its metadata is in d0, d1 and d2.
struct Site {
    pool: Pool,
    links: Vec<Option<Relay>>,
    servers: Vec<Server>,
}

fn url(bucket: usize) -> String {
    format!("s3://pool/b{bucket}?endpoint=http://127.0.0.1:{}", 7000 + bucket)
}

fn credentials(id: &str, secret: &str) -> String {
    format!("[default]\naws_access_key_id = {id}\naws_secret_access_key = {secret}\n")
}

/// It has the credentials, and three empty directories.
fn machine() -> Pool {
    let pool = Pool::blank(3);
    fs::write(pool.path("credentials"), credentials(KEY_ID, SECRET)).unwrap();
    pool
}

const METADATA: [&str; 6] = ["--metadata", "d0", "--metadata", "d1", "--metadata", "d2"];

fn with_buckets(
    pool: &Pool,
    arguments: &[&str],
    buckets: impl IntoIterator<Item = usize>,
) -> crate::harness::Ran {
    run(pool.pbfs_command().args(arguments).args(METADATA).args(buckets.into_iter().map(url)))
}

impl Site {
    /// The buckets take turns at the servers.
    fn blank(makes: &[Make]) -> Site {
        let mut site = Site {
            pool: machine(),
            links: Vec::new(),
            servers: makes.iter().map(|make| Server::start(*make)).collect(),
        };
        site.links =
            (0..8).map(|bucket| Some(Relay::start(7000 + bucket as u16, site.server(bucket).port))).collect();
        site
    }

    fn mounted(makes: &[Make], options: &[&str]) -> Site {
        let mut site = Site::blank(makes);
        fs::write(site.pool.path("key"), "open sesame").unwrap();
        with_buckets(&site.pool, &[&["create"], options].concat(), 0..6).ok();
        if options.contains(&"--encrypt") {
            name_key_file(&site.pool, &site.pool);
        }
        site.pool.mount();
        site
    }

    fn server(&self, bucket: usize) -> &Server {
        &self.servers[bucket % self.servers.len()]
    }

    fn states(&self) -> impl Iterator<Item = &State> {
        self.links.iter().flatten().map(|link| &*link.state)
    }

    fn total(&self, counter: fn(&State) -> &AtomicU64) -> u64 {
        self.states().map(|state| counter(state).load(SeqCst)).sum()
    }

    fn objects(&self, bucket: usize, folder: &str) -> Vec<String> {
        self.server(bucket).objects(&format!("b{bucket}/{folder}"))
    }

    fn bring_back(&mut self, bucket: usize) {
        self.links[bucket] = Some(Relay::start(7000 + bucket as u16, self.server(bucket).port));
    }

    /// Returns once no request has been made for this long.
    fn wait_for_silence(&self, time: Duration) {
        wait_until("no request is made", || {
            let before = self.total(|state| &state.requests);
            self.pool.status();
            std::thread::sleep(time);
            self.total(|state| &state.requests) == before
        });
    }
}

fn name_key_file(pool: &Pool, owner: &Pool) {
    writeln!(
        fs::File::options().append(true).open(&pool.config).unwrap(),
        "key_file = {:?}",
        owner.path("key")
    )
    .unwrap();
}

fn write_synced(pool: &Pool, name: &str, data: &[u8]) -> std::io::Result<()> {
    let mut file = fs::File::create(pool.mnt.join(name))?;
    file.write_all(data).and_then(|()| file.sync_all())
}

#[test]
fn every_command_works_on_the_buckets_of_two_makes_of_server() {
    if !have_network() {
        return;
    }
    let options = ["--segment-size", "4M", "--compression", "zstd", "--encrypt", "--key-file", "key"];
    let mut site = Site::mounted(&[Make::Minio, Make::Seaweed], &options);
    site.pool.fill();
    site.pool.pbfs(&["snapshot", "create", "first"]).ok();
    site.pool.remount();
    (site.links[1], site.links[4]) = (None, None);
    site.pool.check_files();
    site.pool.wait_for_state("degraded");
    write_synced(&site.pool, "degraded", &tree::noise(1, 9 * MIB)).unwrap();
    site.bring_back(1);
    wait_until("it has caught up", || site.pool.status()["disks"][1]["state"] == "online");
    site.pool.repair(&[&url(6)]).ok();
    site.pool.wait_for_state("healthy");

    fs::create_dir(site.pool.path("local")).unwrap();
    site.pool.pbfs(&["add", "local"]).ok();
    site.pool.pbfs(&["add", "--metadata", &url(7)]).exits(2).complains("must be a directory");
    site.pool.pbfs(&["offline", &url(2)]).ok();
    site.pool.pbfs(&["online", &url(2)]).ok();
    site.pool.pbfs(&["remove", &format!("{}/&region=us-east-1", url(3))]).ok();
    assert_eq!(site.objects(3, ""), [""; 0]);
    site.pool.pbfs(&["reshape", "--data", "3", "--parity", "2", "--segment-size", "4M"]).ok();

    // No background job may mend or move it first.
    site.pool.unmount();
    let shards = site.objects(0, "shards");
    site.server(0).delete(shards.last().unwrap());
    let sampled = site.pool.pbfs(&["scrub", "--json"]).ok().json();
    assert!(
        sampled["blocks_repaired"] != 0 && site.objects(0, "shards").contains(shards.last().unwrap()),
        "{sampled}"
    );
    let full = site.pool.pbfs(&["scrub", "--full", "--json"]).ok().json();
    assert!(
        full["bytes_checked"].as_u64() > sampled["bytes_checked"].as_u64() && full["blocks_repaired"] == 0,
        "{full}"
    );
    site.pool.mount();
    let shown = [site.pool.status().to_string(), fs::read_to_string(&site.pool.config).unwrap()].concat();
    site.pool.unmount();
    (site.links[0], site.links[5]) = (None, None);
    let export = run(site.pool.pbfs_command().env("RUST_LOG", "trace").args(["export", "out"]));
    tree::assert_same(&site.pool.path("sample"), &site.pool.path("out/.snapshots/first/sample"));
    assert!(fs::read(site.pool.path("out/degraded")).unwrap() == tree::noise(1, 9 * MIB));
    let told = [shown, export.ok().stderr.clone(), fs::read_to_string(site.pool.path("daemon.log")).unwrap()]
        .concat();
    assert!([KEY_ID, SECRET, "X-Amz"].iter().all(|secret| !told.contains(secret)), "{told}");
}

#[test]
fn rebuild_moves_what_the_code_needs_and_an_idle_pool_asks_nothing() {
    if !have_network() {
        return;
    }
    let mut site = Site::mounted(&[Make::Minio], &["--segment-size", "16M"]);
    tree::write_large(&site.pool.mnt.join("large"), 96);
    site.wait_for_silence(Duration::from_secs(12));
    site.pool.unmount();
    site.links[2] = None;
    let before = site.total(|state| &state.answered_bytes);
    let rebuilt = site.pool.repair(&["--json", &url(6)]).ok().json()["bytes_rebuilt"].as_f64().unwrap();
    let expected = site.pool.pbfs(&["plan", "--data", "4", "--parity", "2", "--json"]).json()["codes"][0]["buckets"]["read_bytes"].as_f64();
    assert_near(
        "bytes on the wire",
        (site.total(|state| &state.answered_bytes) - before) as f64 / rebuilt,
        expected.unwrap() / 1e12,
    );

    // One is gone, and one never answers.
    site.pool.mount();
    site.links[0] = None;
    site.links[1].as_ref().unwrap().state.is_silent.store(true, SeqCst);
    tree::check_large(&site.pool.mnt.join("large"), 96);
}

#[test]
fn one_request_in_ten_may_go_wrong_unnoticed() {
    if !have_network() {
        return;
    }
    let mut site = Site::mounted(&[Make::Minio], &["--segment-size", "4M"]);
    site.states().for_each(|state| state.fault_every.store(10, SeqCst));
    tree::write_large(&site.pool.mnt.join("large"), 24);
    write_synced(&site.pool, "small", b"synced").unwrap();
    site.pool.remount();
    tree::check_large(&site.pool.mnt.join("large"), 24);
    site.states().for_each(|state| state.fault_every.store(0, SeqCst));
    assert!(
        site.states().take(6).all(|state| state.faults.load(SeqCst) >= 6),
        "each bucket has met each fault"
    );
    assert_eq!(site.pool.pbfs(&["scrub", "--full", "--json"]).ok().json()["blocks_repaired"], 0);
    let status = site.pool.status();
    let is_sound = |disk: &serde_json::Value| {
        disk["state"] == "online" && disk["write_errors"] == 0 && disk["read_errors"] == 0
    };
    assert!(status["disks"].as_array().unwrap().iter().all(is_sound), "{status}");
    assert!(!fs::read_to_string(site.pool.path("daemon.log")).unwrap().contains("fail"));
}

#[test]
fn another_machine_takes_the_pool_from_four_buckets_and_the_first_writes_no_more() {
    if !have_network() {
        return;
    }
    let mut site = Site::mounted(
        &[Make::Minio, Make::Seaweed],
        &["--segment-size", "4M", "--encrypt", "--key-file", "key"],
    );
    site.pool.fill();
    site.wait_for_silence(Duration::from_secs(12));
    write_synced(&site.pool, "late", &tree::noise(1, 9 * MIB)).unwrap();

    let (mut second, key) = (machine(), site.pool.path("key"));
    let import = ["import", "--key-file", key.to_str().unwrap()];
    with_buckets(&second, &["import"], 0..6).exits(1).complains("passphrase");
    with_buckets(&second, &import, 0..3).exits(1);
    write_synced(&site.pool, "later", b"a refused import ousts nobody").unwrap();
    (site.links[0], site.links[3]) = (None, None);
    with_buckets(&second, &import, [1, 2, 4, 5]).ok();
    [0, 3].into_iter().for_each(|bucket| site.bring_back(bucket));
    write_synced(&site.pool, "ousted", b"never").unwrap_err();
    name_key_file(&second, &site.pool);
    second.mount();
    tree::assert_same(&site.pool.path("sample"), &second.mnt.join("sample"));
    write_synced(&site.pool, "ousted again", b"never").unwrap_err();
    site.pool.crash();
    second.wait_for_state("healthy");
    assert!(!second.mnt.join("ousted").exists());

    // After an unmount nothing is missing, and of all that the first machine left nothing stays.
    fs::remove_dir_all(second.mnt.join("sample")).unwrap();
    let _ = fs::remove_file(second.mnt.join("late"));
    fs::write(second.mnt.join("last"), "words").unwrap();
    second.unmount();
    let mut third = machine();
    with_buckets(&third, &import, 0..4).ok();
    name_key_file(&third, &site.pool);
    third.mount();
    assert_eq!(fs::read(third.mnt.join("last")).unwrap(), b"words");
    wait_until("only the last shard is left", || {
        (0..6).all(|bucket| site.objects(bucket, "shards").len() <= 1)
    });
    assert!(!second.try_mount("rw"), "its metadata is out of date");
}

#[test]
fn what_is_wrong_with_a_bucket_is_named_and_nothing_is_left() {
    if !have_network() {
        return;
    }
    let (site, secure) = (Site::blank(&[Make::Minio]), Server::start(Make::MinioWithTls));
    let pool = &site.pool;
    let creating = |last: &str| {
        let mut command = pool.pbfs_command();
        command.arg("create").args(METADATA).args((0..5).map(url)).arg(last);
        command
    };
    let profiles = [("stranger", "nobody", SECRET), ("mistyped", KEY_ID, "wrong")]
        .map(|(name, id, secret)| credentials(id, secret).replace("default", name));
    fs::write(pool.path("credentials"), credentials(KEY_ID, SECRET) + &profiles.concat()).unwrap();
    site.links[6].as_ref().unwrap().state.drops_conditions.store(true, SeqCst);
    let over_tls = format!("s3://pool/b5?endpoint={}", secure.url);
    for (last, expected) in [
        (url(5) + "&profile=stranger", "does not know the access key"),
        (url(5) + "&profile=mistyped", "secret key is wrong"),
        (url(5) + "&profile=absent", "no [absent]"),
        (url(5).replace("pool", "absent"), "bucket does not exist"),
        (url(9), "cannot be reached"),
        (url(6), "conditional writes"),
        (url(4).replace("b4", "b4/inner"), "nested"),
        (over_tls.clone(), "certificate is not trusted"),
    ] {
        let ran = run(&mut creating(&last));
        assert!(
            ran.complains(expected).code != Some(0)
                && !pool.config.exists()
                && site.server(0).objects("b").is_empty()
        );
    }
    let skewed = creating(&url(5));
    run(pool.command("faketime").args(["-f", "+1h"]).arg(skewed.get_program()).args(skewed.get_args()))
        .complains("ahead of the server's");
    run(pool.pbfs_command().arg("create").args((0..6).map(url))).exits(2).complains("--metadata");
    run(creating(&over_tls).env("SSL_CERT_FILE", secure.home.path().join("public.crt"))).ok();
}

#[test]
fn size_is_kept_to_through_a_crash_and_a_listing_of_several_pages() {
    if !have_network() {
        return;
    }
    let mut site = Site::blank(&[Make::Seaweed]);
    let capped = (0..6).map(|bucket| url(bucket) + "&size=24M");
    run(site.pool.pbfs_command().args(["create", "--segment-size", "4M"]).args(METADATA).args(capped)).ok();
    site.pool.mount();
    let (data, mut files) = (tree::noise(1, 4 * MIB), 0);
    let refusal =
        std::iter::repeat_with(|| write_synced(&site.pool, &files.to_string(), &data).map(|()| files += 1))
            .take(40)
            .find_map(Result::err);
    assert!(
        refusal.unwrap().kind() == std::io::ErrorKind::StorageFull && (12..24).contains(&files),
        "{files}"
    );
    // The backup of these finds the buckets full.
    let link = |number: &u32| {
        std::os::unix::fs::symlink("x".repeat(3000), site.pool.mnt.join(format!("link{number}"))).is_ok()
    };
    (0..4000).take_while(link).for_each(drop);
    fs::File::open(&site.pool.mnt).unwrap().sync_all().unwrap();
    site.pool.crash();
    // A dead mount would have the harness ask for the status meanwhile, which locks the disks as it lists the buckets.
    rustix::mount::unmount(&site.pool.mnt, rustix::mount::UnmountFlags::DETACH).unwrap();
    // They come first in a listing.
    site.server(0).put("b0/shards/0/[1-1100]");
    site.pool.mount();
    let free =
        |status: &serde_json::Value, bucket: usize| status["disks"][bucket]["free_bytes"].as_u64().unwrap();
    let status = site.pool.status();
    assert!(free(&status, 0) < 12 * MIB as u64 && free(&status, 1) < 12 * MIB as u64, "{status}");
    assert!((0..files).all(|file| fs::read(site.pool.mnt.join(file.to_string())).unwrap() == data));
    (0..files).for_each(|file| fs::remove_file(site.pool.mnt.join(file.to_string())).unwrap());
    wait_until("there is room again", || {
        write_synced(&site.pool, "again", &tree::noise(2, 16 * MIB)).is_ok()
    });
}
