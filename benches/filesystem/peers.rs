//! Setting up the other filesystems. Each is mounted on a folder of its own name.

use crate::rig::{Device, MIB, Rig, wait_until};

pub fn is_wanted(peer: &str) -> bool {
    std::env::var("PBFS_BENCH_PEERS").ok().is_none_or(|only| only.contains(peer))
}

/// The peers that could be set up. One that this machine cannot run is named, and left out.
pub fn mount_all(rig: &Rig) -> Vec<&'static str> {
    let mut peers = vec!["ext4", "mergerfs", "zfs-fuse", "btrfs"];
    peers.retain(|peer| is_wanted(peer));
    peers.retain(|peer| {
        rig.sh(&format!("mkdir {peer}"));
        let mounted = match *peer {
            "mergerfs" => mergerfs(rig),
            "zfs-fuse" => zfs(rig),
            "btrfs" => btrfs(rig).map(drop),
            _ => Ok(()),
        };
        mounted.inspect_err(|error| println!("{peer} is left out: {error}")).is_ok()
    });
    peers
}

fn mergerfs(rig: &Rig) -> Result<(), String> {
    let options = "cache.files=partial,dropcacheonclose=true,category.create=mfs,minfreespace=1G";
    rig.try_sh(&format!("mkdir m{{0..3}}; mergerfs -o {options} $PWD/m0:$PWD/m1:$PWD/m2:$PWD/m3 mergerfs"))?;
    rig.at_end("umount mergerfs".into());
    Ok(())
}

fn zfs(rig: &Rig) -> Result<(), String> {
    if rig.try_sh("zpool list").is_err() {
        rig.try_sh("zfs-fuse --pidfile $PWD/zfs.pid </dev/null >/dev/null 2>&1")?;
        rig.at_end("kill $(cat zfs.pid)".into());
        wait_until("zfs-fuse answers", || rig.try_sh("zpool list").is_ok());
    }
    let name = format!("pbfsbench{}", std::process::id());
    rig.try_sh(&format!(
        "truncate -s 2G z{{0..5}}; zpool create -m $PWD/zfs-fuse {name} raidz2 $PWD/z{{0..5}}"
    ))?;
    rig.at_end(format!("zpool destroy -f {name}"));
    Ok(())
}

pub fn btrfs(rig: &Rig) -> Result<Vec<Device>, String> {
    let devices: Vec<Device> = (0..6).map(|disk| rig.loop_device(&format!("b{disk}"), 4096 * MIB)).collect();
    let paths: Vec<&str> = devices.iter().map(|device| device.0.as_str()).collect();
    let make = format!("mkfs.btrfs -q -d raid6 -m raid1c3 {}", paths.join(" "));
    rig.try_sh(&format!(
        "mkdir -p btrfs; {make}; mount -o noatime,device={} {} btrfs",
        paths.join(",device="),
        paths[0]
    ))?;
    rig.at_end("umount btrfs".into());
    Ok(devices)
}
