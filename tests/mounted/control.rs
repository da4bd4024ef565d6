//! The control socket: who is admitted, who is believed, and what bad messages do.

use std::fs;
use std::io::{BufRead, BufReader, Write};
use std::os::linux::net::SocketAddrExt;
use std::os::unix::net::{SocketAddr, UnixListener, UnixStream};
use std::os::unix::process::CommandExt;

use serde_json::json;

use crate::harness::{MIB, NOBODY, Pool, Ran, as_user, have_root, run};

/// The socket that this pool's own daemon listens on.
fn address(pool: &Pool) -> SocketAddr {
    let (table, pid) = (fs::read("/proc/net/unix").unwrap(), pool.pid().to_string());
    let table = String::from_utf8_lossy(&table);
    let mut names = table.split_whitespace().filter_map(|word| word.strip_prefix('@'));
    let name = names.find(|name| name.starts_with("pbfs/") && name.split('/').nth(3) == Some(&pid));
    SocketAddr::from_abstract_name(name.unwrap()).unwrap()
}

/// Sends `message`, and returns every line that the daemon sends.
fn exchange(address: &SocketAddr, message: &[u8]) -> Vec<String> {
    let mut stream = UnixStream::connect_addr(address).unwrap();
    let _ = stream.write_all(message);
    BufReader::new(stream).lines().map_while(Result::ok).collect()
}

#[test]
fn other_users_are_refused() {
    if !have_root() {
        return;
    }
    let pool = Pool::mounted();
    let address = address(&pool);
    assert!(exchange(&address, b"\"status\"\n")[1].contains("healthy"));
    let lines = as_user(NOBODY, &[NOBODY], || exchange(&address, b"\"status\"\n"));
    assert!(lines.len() == 1 && lines[0].contains("permission denied"), "{lines:?}");

    // The build directory may be out of that user's reach.
    run(pool.command("cp").args([env!("CARGO_BIN_EXE_pbfs"), "pbfs"])).ok();
    for command in ["status", "scrub"] {
        run(pool.command(pool.path("pbfs")).arg(command).uid(NOBODY).gid(NOBODY))
            .exits(1)
            .complains("only root");
    }
}

#[test]
fn listener_of_another_user_is_not_believed() {
    if !have_root() {
        return;
    }
    let mut pool = Pool::mounted();
    let address = address(&pool);
    pool.unmount();
    // It never answers, so a command that believed it would fail.
    let _listener = as_user(NOBODY, &[NOBODY], || UnixListener::bind_addr(&address).unwrap());
    pool.pbfs(&["status"]).ok();
    pool.mount();
    pool.unmount();
}

#[test]
fn garbled_endless_and_silent_callers_do_no_harm() {
    let mut pool = Pool::mounted();
    let address = address(&pool);
    let silent = UnixStream::connect_addr(&address).unwrap();
    for message in [&b"\xff\xfe\n"[..], b"{\"format\": {}}\n", &vec![b'['; 4 * MIB]] {
        let lines = exchange(&address, message);
        assert!(lines[1].contains("does not know this request"), "{lines:?}");
    }
    pool.pbfs(&["status"]).ok();
    drop(silent);
    pool.unmount();
}

#[test]
fn daemon_is_found_through_any_spelling_or_copy_of_the_pool_file() {
    let pool = Pool::mounted();
    fs::copy(&pool.config, pool.path("copy.toml")).unwrap();
    for config in ["d0/../pool.toml", "copy.toml"] {
        assert_eq!(pool.pbfs(&["--config", config, "status", "--json"]).ok().json()["pid"], pool.pid());
    }
}

#[test]
fn pool_file_that_now_names_another_pool_does_not_lead_to_the_old_daemon() {
    let (mounted, other) = (Pool::mounted(), Pool::created());
    fs::copy(&other.config, &mounted.config).unwrap();
    assert_eq!(mounted.status()["disks"][0]["path"], other.disks[0].to_str().unwrap());
}

/// Runs a command on a pool whose daemon is played by the test, and gives `answer` to its request.
fn with_daemon_that_answers(answer: &str, args: &[&str]) -> Ran {
    let mut pool = Pool::mounted();
    let address = address(&pool);
    pool.unmount();
    // The name ends with the mount's device. Another test's mount gets that next, and would take this for its daemon.
    let name = str::from_utf8(address.as_abstract_name().unwrap()).unwrap().rsplit_once('/').unwrap().0;
    let listener = UnixListener::bind_addr(&SocketAddr::from_abstract_name(name).unwrap()).unwrap();
    let greeting = json!({"Ok": {"pid": 7, "phase": {"mounted": "/mnt/data"}, "disks": pool.disks}});
    let answer = answer.replace('\n', "");
    let daemon = std::thread::spawn(move || {
        let mut stream = listener.accept().unwrap().0;
        writeln!(stream, "{greeting}").unwrap();
        BufReader::new(&stream).read_line(&mut String::new()).unwrap();
        writeln!(stream, "{answer}").unwrap();
    });
    let ran = pool.pbfs(args);
    assert!(!ran.stderr.contains("cannot understand"), "{}", ran.stderr);
    daemon.join().unwrap();
    ran
}

#[test]
fn status_works_with_a_daemon_from_before_an_upgrade() {
    let older = r#"{"Ok":{"status":{"state":"healthy","data":4,"parity":2,"can_lose":2,"code":"4+2",
        "writable":true,"disks":[{"path":"/d0","state":"online","read_errors":3,"write_errors":0,
        "checksum_errors":0}],"total_bytes":9,"used_bytes":1,"free_bytes":8,"damaged_segments":0}}}"#;
    with_daemon_that_answers(older, &["status"])
        .ok()
        .prints("at /mnt/data\n")
        .prints("3 read")
        .prints("healthy");
    let older =
        r#"{"Ok":{"scrubbed":{"bytes_checked":1,"blocks_repaired":2,"damaged_files":[],"healthy":true}}}"#;
    with_daemon_that_answers(older, &["scrub"]).ok().prints("repaired 2 blocks");
}

#[test]
fn status_shows_the_time_left_only_if_the_daemon_knows_it() {
    let answer = |more: &str| {
        let job = format!(r#"{{"name":"scrub","done_bytes":1,"total_bytes":2,"seconds":5{more}}}"#);
        format!(r#"{{"Ok":{{"status":{{"state":"healthy","total_bytes":9,"job":{job}}}}}}}"#)
    };
    let known = answer(r#","seconds_left":40"#);
    with_daemon_that_answers(&known, &["status"]).ok().prints("scrub: 50% of 2 B, about 40 s left");
    with_daemon_that_answers(&known, &["status", "--prometheus"])
        .ok()
        .prints("\npbfs_job_remaining_seconds{name=\"scrub\"} 40\n");
    with_daemon_that_answers(&answer(""), &["status", "--json"]).ok().prints(r#""seconds_left":null"#);
}

#[test]
fn iostat_says_to_mount_again_when_the_daemon_is_older() {
    let refusal = r#"{"Err":{"message":"the pool's daemon does not know this request (unknown variant `iostat`).
 If pbfs was upgraded, unmount and mount again","wrong_call":false}}"#;
    let ran = with_daemon_that_answers(refusal, &["iostat", "--json", "1"]);
    assert_eq!(ran.exits(1).complains("unmount and mount again").json()["disks"], json!([]));
}

#[test]
fn status_works_with_a_newer_daemon_and_takes_no_unknown_state_for_good() {
    let newer = r#"{"Ok":{"status":{"state":"locked","data":4,"parity":2,"can_lose":2,"snapshots":3,
        "disks":[{"path":"/d0","state":"asleep","role":"cache"}]}}}"#;
    with_daemon_that_answers(newer, &["status"]).exits(1).prints("\"locked\"").prints("\"asleep\"");
}

#[test]
fn daemon_ignores_a_field_from_a_newer_command_and_explains_a_request_that_it_lacks() {
    let pool = Pool::mounted();
    let answer = |request: &str| exchange(&address(&pool), format!("{request}\n").as_bytes()).remove(1);
    assert!(answer(r#"{"repair":{"sequential":false,"hurry":true}}"#).contains(r#""healthy":true"#));
    for request in [r#""defragment""#, r#"{"change":{"compress":"zstd"}}"#] {
        assert!(answer(request).contains("unmount and mount again"));
    }
}
