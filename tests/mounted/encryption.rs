//! Encrypted pools: what reaches the devices, where the passphrase comes from and where it must not go, and every command.

use std::fs::{self, File, Permissions};
use std::io::Write;
use std::os::unix::fs::PermissionsExt;
use std::os::unix::process::ExitStatusExt;
use std::path::Path;
use std::process::Stdio;

use memchr::memmem::find;
use rustix::process::{Pid, Resource, Rlimit, Signal, prlimit};

use crate::compression::log;
use crate::conformance::fsx;
use crate::harness::reads::measure_rebuild;
use crate::harness::{MIB, Pool, Process, have_root, loops, run, tree, wait_until};
use crate::operations::{moved_page, steps};

const PASSPHRASE: &str = "correct horsé";

impl Pool {
    /// The passphrase is in the file `key`, which the pool file does not name.
    fn encrypt(self, options: &[&str]) -> Pool {
        fs::write(self.path("key"), PASSPHRASE).unwrap();
        self.create(&[&["--encrypt", "--key-file", "key"], options].concat()).ok().prints("Encrypted");
        self
    }

    fn encrypted() -> Pool {
        Pool::blank(6).encrypt(&["--segment-size", "1M", "--compression", "zstd"])
    }

    fn name_key_file(&self) {
        writeln!(
            File::options().append(true).open(&self.config).unwrap(),
            "key_file = {:?}",
            self.path("key")
        )
        .unwrap();
    }

    /// Runs a command on a terminal of its own, and types a line at each prompt. Returns all that was shown.
    fn on_terminal(&self, arguments: &str, lines: &[&str]) -> (bool, String) {
        let (shown, command) = (self.path("terminal"), format!("{} {arguments}", env!("CARGO_BIN_EXE_pbfs")));
        let mut script = self.command("script");
        script
            .args(["-qefc", &command, "/dev/null"])
            .stdin(Stdio::piped())
            .stdout(File::create(&shown).unwrap());
        let mut terminal = Process::start(&mut script);
        for (typed, line) in lines.iter().enumerate() {
            wait_until("it asks", || fs::read_to_string(&shown).unwrap().matches(": ").count() > typed);
            wait_until("it does not echo", || !echoes(terminal.0.id()));
            writeln!(terminal.0.stdin.as_ref().unwrap(), "{line}").unwrap();
        }
        wait_until("it ends", || terminal.has_ended());
        (terminal.0.wait().unwrap().success(), fs::read_to_string(&shown).unwrap())
    }
}

/// Whether the terminal that `script` has made shows what is typed.
fn echoes(script: u32) -> bool {
    let info =
        fs::read_dir(format!("/proc/{script}/fdinfo")).unwrap().flat_map(|fd| fs::read_to_string(fd?.path()));
    let number =
        info.filter_map(|info| Some(info.split_once("tty-index:")?.1.trim().to_owned())).next().unwrap();
    !run(std::process::Command::new("stty").args(["-aF", &format!("/dev/pts/{number}")]))
        .ok()
        .stdout
        .contains(" -echo ")
}

#[test]
fn devices_show_nothing_after_small_syncs_a_crash_and_repairs() {
    if !have_root() {
        return;
    }
    let secrets =
        ["SECRET-CONTENTS", "secret-name", "secret-attribute", "SECRET-VALUE", "secret/target", PASSPHRASE];
    let found = [false, true].map(|encrypts| {
        let mut pool = Pool::blank_on_loops(6, 48 * MIB);
        match encrypts {
            true => pool = pool.encrypt(&[]),
            false => _ = pool.create(&[]).ok(),
        }
        encrypts.then(|| pool.name_key_file());
        for round in 0..2 {
            pool.mount();
            pool.shell(&format!(
                "cd mnt; mkdir secret-name{round}; cd $_; ln -s secret/target link; head -c 3M <(yes SECRET-CONTENTS) >large
                 for i in $(seq 30); do echo SECRET-CONTENTS >>small; sync small; done
                 setfattr -n user.secret-attribute -v SECRET-VALUE small; sync small; echo SECRET-CONTENTS >unsynced"
            ));
            pool.crash();
        }
        pool.flip_bytes(1);
        pool.empty(0);
        pool.repair(&["d0"]).ok();
        pool.pbfs(&["scrub"]).ok();
        pool.disks.iter().for_each(|disk| loops::make_cold(disk));
        let images: Vec<_> = pool.disks.iter().map(|disk| fs::read(disk.with_extension("img")).unwrap()).collect();
        secrets.map(|secret| images.iter().any(|image| find(image, secret.as_bytes()).is_some()))
    });
    assert_eq!(found, [[true, true, true, true, true, false], [false; 6]]);
}

#[test]
fn wrong_or_missing_passphrase_is_refused_by_every_command_and_changes_nothing() {
    let pool = Pool::encrypted();
    pool.shell("echo wrong >wrong; echo >empty; head -c 1M /dev/zero >huge; mkdir new");
    let before: Vec<_> = pool.disks.iter().map(|disk| tree::fingerprint(disk)).collect();
    let commands = [
        "mount mnt",
        "mount -f mnt",
        "scrub",
        "repair",
        "export out",
        "snapshot list",
        "add new",
        "upgrade",
        "key remove",
    ];
    for command in commands.map(|command| command.split(' ').collect::<Vec<_>>()) {
        pool.pbfs(&command).exits(1).complains("no passphrase was given");
        pool.pbfs(&[&command[..], &["--key-file", "wrong"]].concat())
            .exits(1)
            .complains("passphrase is wrong");
    }
    pool.pbfs(&["status", "--key-file", "wrong"]).exits(1).complains("passphrase is wrong");
    pool.pbfs(&["import", "--config", "other.toml", "--key-file", "wrong", "d0"])
        .exits(1)
        .complains("passphrase is wrong");
    for (file, cause) in
        [("empty", "is empty"), ("huge", "longer than"), ("absent", "No such file"), ("new", "directory")]
    {
        pool.pbfs(&["mount", "-o", &format!("key_file={file}"), "mnt"]).exits(2).complains(cause);
    }
    assert!(pool.disks.iter().map(|disk| tree::fingerprint(disk)).eq(before) && !pool.is_mounted());

    let plain = Pool::blank(6);
    fs::write(plain.path("key"), PASSPHRASE).unwrap();
    plain.create(&["--key-file", "key"]).exits(2).complains("Add --encrypt");
    plain.create(&["--encrypt"]).exits(2).complains("no new passphrase");
    plain.create(&[]).ok();
    plain.pbfs(&["mount", "--key-file", "key", "mnt"]).exits(1).complains("not encrypted");
    plain.pbfs(&["key", "list"]).exits(2).complains("not encrypted");
}

#[test]
fn typed_passphrase_is_not_shown_and_equals_a_key_file_however_that_was_saved() {
    let pool = Pool::blank(4);
    let create = "create --encrypt d0 d1 d2 d3";
    assert!(pool.on_terminal(create, &[PASSPHRASE, "another"]).1.contains("differ") && !pool.config.exists());
    for (command, lines) in
        [(create, &[PASSPHRASE; 2][..]), ("scrub", &[PASSPHRASE]), ("mount mnt", &[PASSPHRASE])]
    {
        let (is_done, shown) = pool.on_terminal(command, lines);
        assert!(is_done && !shown.contains("horse"), "{shown}");
    }
    pool.pbfs(&["unmount", "mnt"]).ok();
    let utf16 = format!("\u{feff}{PASSPHRASE}\r\n").encode_utf16().flat_map(u16::to_le_bytes).collect();
    let saved = ["{}\n", "{}\r\n", "\u{feff}{}", "\u{feff}{}\r\n"]
        .map(|form| form.replace("{}", PASSPHRASE).into_bytes());
    for bytes in saved.into_iter().chain([utf16]) {
        fs::write(pool.path("key"), bytes).unwrap();
        pool.pbfs(&["snapshot", "list", "--key-file", "key"]).ok();
    }
    pool.shell(&format!("{} mount --key-file <(echo {PASSPHRASE}) mnt", env!("CARGO_BIN_EXE_pbfs")));
    pool.pbfs(&["unmount", "mnt"]).ok();
}

#[test]
fn mount_that_systemd_starts_asks_through_it_and_nothing_else_does() {
    let pool = Pool::encrypted();
    let agent = pool.path("systemd-ask-password");
    fs::write(&agent, format!("#!/bin/sh\necho \"$@\" >>{:?}; echo {PASSPHRASE}\n", pool.path("asked")))
        .unwrap();
    fs::set_permissions(&agent, Permissions::from_mode(0o755)).unwrap();
    let path = format!("{}:/usr/bin:/bin", pool.path("").display());
    let in_unit = |arguments: &[&str]| {
        run(pool.pbfs_command().env("PATH", &path).env("INVOCATION_ID", "1").args(arguments))
    };
    in_unit(&["scrub"]).exits(1).complains("no passphrase");
    // As `mount` calls its helper.
    in_unit(&[pool.config.to_str().unwrap(), pool.mnt.to_str().unwrap(), "-o", "rw"]).ok();
    assert_eq!(fs::read_to_string(pool.path("asked")).unwrap().matches("Passphrase for the pool").count(), 1);
    // The monthly scrub needs no passphrase.
    in_unit(&["status", "--prometheus"]).ok().prints("\npbfs_mounted 1\n");
    in_unit(&["scrub"]).ok();
    pool.pbfs(&["unmount", "mnt"]).ok();
}

#[test]
fn passphrase_reaches_no_log_event_reply_or_core_dump() {
    let mut pool = Pool::encrypted();
    let alert = format!("on_event = ['sh', '-c', 'env >>{}']", pool.path("events").display());
    fs::write(&pool.config, fs::read_to_string(&pool.config).unwrap().replace("on_event = []", &alert))
        .unwrap();
    pool.mount_with("key_file=key");
    pool.take_away(5);
    wait_until("there is an event", || {
        fs::read_to_string(pool.path("events")).is_ok_and(|it| it.contains("PBFS_EVENT"))
    });
    fs::write(pool.path("second"), "another horse").unwrap();
    let mut said = fs::read_to_string(format!("/proc/{}/cmdline", pool.pid())).unwrap();
    for command in [
        "key add --new-key-file second",
        "key add --new-key-file second",
        "key list --json",
        "status --json",
        "key remove",
    ] {
        let ran = run(pool
            .pbfs_command()
            .env("RUST_LOG", "trace")
            .args(command.split(' '))
            .args(["--key-file", "key"]));
        said += &(ran.stdout + &ran.stderr);
    }
    assert!(said.contains("d5. The removed passphrase still gets"), "{said}");
    // Root can raise the limit, and a program that takes dumps ignores it.
    let _ =
        prlimit(Pid::from_raw(pool.pid() as i32), Resource::Core, Rlimit { current: None, maximum: None });
    pool.signal(Signal::ABORT);
    let ended = pool.wait_for_exit();
    assert_eq!((ended.signal(), ended.core_dumped()), (Some(libc::SIGABRT), false));
    said.extend(["events", "daemon.log"].map(|name| fs::read_to_string(pool.path(name)).unwrap()));
    assert!(!said.contains("hors") && !said.contains("104,111,114,115"), "{said}");
}

#[test]
fn status_without_the_key_tells_the_disks_health() {
    let pool = Pool::encrypted();
    pool.pbfs(&["status"]).ok().prints("locked").prints("The pool is healthy. It can lose 2 disks");
    pool.name_key_file();
    assert_eq!(pool.status()["locked"], false);
    fs::write(pool.path("key"), "one that was removed").unwrap();
    pool.pbfs(&["status"]).ok().prints("unknown").complains("is wrong").complains("/key)");
    fs::remove_file(pool.path("key")).unwrap();
    pool.take_away(2);
    let status = pool.pbfs(&["status", "--json"]).exits(1).complains("key file").json();
    assert!(
        status["locked"] == true && status["state"] == "degraded" && status["disks"][2]["state"] == "missing",
        "{status}"
    );
}

#[test]
fn compressed_and_encrypted_pool_goes_through_every_command() {
    let mut pool = Pool::encrypted();
    pool.name_key_file();
    pool.mount();
    pool.fill();
    fs::write(pool.mnt.join("log"), log(5 * MIB)).unwrap();
    run(&mut fsx(&pool, 1, 1500)).ok().prints("A-OK");
    pool.pbfs(&["snapshot", "create", "kept"]).ok();
    pool.shell("cp mnt/log mnt/copy; truncate -s 1000 mnt/log; cp mnt/fsx-1 fsx; mkdir d6");
    pool.unmount();
    pool.swap(0);
    pool.repair(&[]).ok();
    for command in [
        &["add", "d6"][..],
        &["reshape", "--data", "3", "--segment-size", "2M"],
        &["remove", "d6"],
        &["export", "out"],
    ] {
        pool.pbfs(command).ok();
    }
    tree::assert_same(&pool.path("sample"), &pool.path("out/sample"));
    fs::remove_file(&pool.config).unwrap();
    run(pool.pbfs_command().arg("import").args(&pool.disks)).ok();
    pool.name_key_file();
    pool.assert_intact();
    pool.without(&[1, 4], |pool| {
        pool.check_files();
        pool.shell("cmp mnt/fsx-1 fsx");
        assert!(
            ["copy", ".snapshots/kept/log"]
                .iter()
                .all(|name| fs::read(pool.mnt.join(name)).unwrap() == log(5 * MIB))
        );
    });
}

#[test]
fn rebuild_of_a_compressed_and_encrypted_pool_reads_2_67_disks() {
    if !have_root() {
        return;
    }
    let mut pool =
        Pool::blank_on_loops(6, 1024 * MIB).encrypt(&["--segment-size", "16M", "--compression", "zstd"]);
    pool.name_key_file();
    pool.mount();
    let chunk = [log(MIB), tree::noise(1, MIB)].concat();
    fs::write(pool.mnt.join("large"), chunk.repeat(200)).unwrap();
    pool.unmount();
    measure_rebuild(&pool, "minimal", 2.67);
}

#[test]
fn commands_in_the_manual_work() {
    let binaries = Path::new(env!("CARGO_BIN_EXE_pbfs")).parent().unwrap().display();
    for page in ["encryption.md", "compression.md"] {
        let pool = Pool::blank(6);
        let page = moved_page(&pool, page).replace("/etc/pbfs/", pool.path("").to_str().unwrap());
        let said: String = steps(&pool, &page)
            .iter()
            .map(|step| pool.shell(&format!("PATH={binaries}:$PATH; {step}")))
            .collect();
        assert!(said.contains("The pool is healthy"), "{said}");
        pool.pbfs(&["unmount", "mnt"]).ok();
    }
}
