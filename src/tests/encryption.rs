//! Encrypted pools: forgeries, passphrases, and what can be seen without one. The crash simulator looks for plain text and
//! for nonces that are used twice.

use super::world::*;
use crate::disk::sim::Sim;
use crate::disk::two_copies::Version;
use crate::error::Error;
use crate::maintenance::{Access, DiskState, Options, PoolState, Service, Volume};
use crate::wire::crc64;

const BLOCK: usize = 4096;
/// The rows of a full shard, which its tags follow.
const ROWS: usize = 64 << 10;

fn pool() -> World {
    World::with(Sim::new(1), Extras { encrypts: true, ..Extras::default() })
}

/// Two full segments.
fn filled() -> (World, Vec<u8>) {
    let (world, data) = (pool(), bytes(1, 512 << 10));
    let volume = world.open();
    put(&volume, "file", &data);
    volume.close().unwrap();
    (world, data)
}

fn with(world: &World, text: Option<&str>) -> Options {
    Options { passphrase: text.map(passphrase), ..world.options.clone() }
}

fn everything(world: &World) -> Vec<Vec<(String, Vec<u8>)>> {
    (0..6).map(|disk| world.snapshot(world.drive(disk))).collect()
}

/// Changes some bytes so that no CRC-64 over them changes: by the polynomial itself.
fn change_unseen(bytes: &mut [u8]) {
    let before = crc64(bytes);
    let polynomial = (0x9a6c_9329_ac4b_c9b5_u128 << 1 | 1).to_le_bytes();
    bytes.iter_mut().zip(polynomial).for_each(|(byte, change)| *byte ^= change);
    assert_eq!(crc64(bytes), before);
}

/// Each way to give a shard other blocks, with all that the disks have to vouch for them.
const FORGERIES: [fn(&World, &mut Vec<u8>, usize); 4] = [
    |_, file, _| file[..ROWS].chunks_mut(BLOCK).for_each(change_unseen),
    |_, file, _| {
        file[..ROWS].rotate_left(BLOCK);
        file[ROWS..][..ROWS / BLOCK * 16].rotate_left(16);
    },
    |world, file, shard| *file = shard_file(world, 1, shard),
    |world, file, shard| *file = shard_file(world, 0, 2 + shard % 2),
];

fn shard_file(world: &World, segment: u64, shard: usize) -> Vec<u8> {
    let (disk, name) = world.find_shard(segment, shard);
    world.sim.contents(world.drive(disk), &name)
}

fn forge_shards(world: &World, forgery: fn(&World, &mut Vec<u8>, usize), shards: &[usize]) {
    for shard in shards {
        let ((disk, name), mut file) = (world.find_shard(0, *shard), shard_file(world, 0, *shard));
        forgery(world, &mut file, *shard);
        world.sim.edit(world.drive(disk), &name, |bytes| bytes.clone_from(&file));
    }
}

#[test]
fn changed_moved_and_replayed_blocks_are_read_around_and_repaired() {
    for (forgery, shards) in FORGERIES.into_iter().flat_map(|it| [(it, [0, 1]), (it, [0, 4]), (it, [4, 5])]) {
        let (world, data) = filled();
        forge_shards(&world, forgery, &shards);
        let volume = world.open();
        assert_holds(&volume, "file", &data);
        assert!(scrub(&volume).blocks_repaired >= 2);
        assert_eq!(volume.status().disks.iter().filter(|disk| disk.checksum_errors > 0).count(), 2);
        volume.close().unwrap();
        world.assert_survives_any_two(&[("file", &data)]);
    }
}

#[test]
fn forgeries_beyond_the_parity_give_errors_even_after_a_repair() {
    for forgery in FORGERIES {
        let (world, _) = filled();
        forge_shards(&world, forgery, &[0, 4, 5]);
        let volume = world.open();
        for _ in 0..2 {
            assert_eq!(get(&volume, "file").map(drop).unwrap_err().errno(), libc::EIO);
            assert_eq!(volume.scrub().unwrap().damaged_files, ["/file"]);
        }
    }
}

#[test]
fn forged_steps_of_a_growing_segment_are_decoded_around_after_a_crash() {
    let (world, data) = (pool(), bytes(1, 150_000));
    let volume = world.open();
    try_put(&volume, "file", &data).unwrap();
    volume.store.committer.sync_at_leisure().unwrap();
    world.sim.restart(true);
    for shard in [0, 4] {
        let (disk, name) = world.find_shard(0, shard);
        world.sim.edit(world.drive(disk), &name, |file| change_unseen(&mut file[..BLOCK]));
    }
    assert_holds(&world.open(), "file", &data);
}

#[test]
fn forged_and_replayed_metadata_is_taken_from_another_replica_or_refused() {
    type Forge = fn(&str, &mut Vec<u8>, &[u8]);
    let forge: [Forge; 2] = [
        |name, file, _| {
            let skip = if name.contains("index") { 0 } else { 64 };
            let is_used = |block: &&mut [u8]| block[skip..][..16].iter().any(|byte| *byte != 0);
            file.chunks_mut(BLOCK).filter(is_used).for_each(|block| change_unseen(&mut block[skip..]));
        },
        |_, file, old| *file = old.to_vec(),
    ];
    for (forge, part) in forge.into_iter().flat_map(|it| ["index", "root", "journal"].map(|part| (it, part)))
    {
        for forged in [2, 3] {
            let world = pool();
            let volume = world.open();
            let file = put(&volume, "file", b"first");
            checkpoint(&volume);
            let old = everything(&world);
            for text in [b"again", b"newer"] {
                volume.fs.write(file, 0, text, false).unwrap();
                checkpoint(&volume);
            }
            [b"later", b"final"].iter().for_each(|text| {
                _ = volume.fs.write(file, 0, *text, false).map(drop).and_then(|()| volume.fs.sync())
            });
            world.sim.restart(true);
            for (disk, files) in old.iter().enumerate().take(forged) {
                for (name, old) in files.iter().filter(|(name, _)| name.starts_with(&format!("meta/{part}")))
                {
                    world.sim.edit(world.drive(disk), name, |bytes| forge(name, bytes, old));
                }
            }
            match world.try_open() {
                Ok(volume) if forged == 2 => {
                    assert_holds(&volume, "file", b"final");
                    scrub(&volume);
                    volume.close().unwrap();
                    world.assert_survives_any_two(&[("file", b"final")]);
                }
                // Every copy of the journal as it once was is the pool as it once was.
                Ok(volume) => {
                    assert!(part == "journal" && get(&volume, "file").unwrap() == b"newer", "{part}")
                }
                Err(error) => assert!(forged == 3 && error.errno() == libc::EIO, "{part}: {error}"),
            }
        }
    }
}

#[test]
fn forged_label_is_not_believed() {
    let (world, data) = filled();
    for name in ["label.0", "label.1"] {
        world.sim.edit(world.drive(5), name, |file| {
            let mut version = Version::decode(file).unwrap();
            let at = memchr::memmem::find(&version.payload, b"/simulated/d0").unwrap();
            version.payload[at + 1] = b'S';
            *file = version.encode();
        });
    }
    let volume = world.open();
    assert!(note(&volume, 5).contains("label is damaged"), "{}", note(&volume, 5));
    assert_holds(&volume, "file", &data);
    repair(&volume);
}

#[test]
fn pool_that_is_restored_from_copies_uses_no_nonce_again() {
    let world = pool();
    let volume = world.open();
    try_put(&volume, "begun", &bytes(1, 100_000)).unwrap();
    volume.store.committer.sync_at_leisure().unwrap();
    let copies: Vec<_> = (0..6).map(|disk| world.sim.copy_drive(world.drive(disk))).collect();
    put(&volume, "next", &bytes(2, 400_000));
    volume.close().unwrap();
    copies.into_iter().enumerate().for_each(|(disk, copy)| world.plug(disk, copy));
    let (volume, (used_before, _)) = (world.open(), world.sim.nonces());
    put(&volume, "next", &bytes(3, 400_000));
    volume.close().unwrap();
    let (used, reused) = world.sim.nonces();
    assert!(used > used_before + 150 && reused == 0, "{reused} of {used}");
}

#[test]
fn wrong_or_missing_passphrase_is_refused_and_changes_nothing() {
    let ((world, _), plain) = (filled(), World::new());
    let before = everything(&world);
    for access in [Access::ReadWrite, Access::ReadOnly, Access::Salvage] {
        let open = |world: &World, text| refusal(Volume::open(&Options { access, ..with(world, text) }));
        assert!(open(&world, Some("wrong")).contains("the passphrase is wrong"));
        assert!(open(&world, None).contains("no passphrase was given"));
        assert!(open(&plain, Some("any")).contains("not encrypted"));
    }
    assert!(everything(&world) == before);
}

#[test]
fn status_tells_the_disks_health_without_the_key() {
    let (world, _) = filled();
    let status = || Service::inspect(with(&world, None)).unwrap();
    assert_eq!((status().state, status().can_lose, status().locked), (PoolState::Healthy, 2, true));
    let root = world.sim.contents(world.drive(0), "meta/root.0");
    world.sim.delete(world.drive(0), "meta/root.0");
    assert_eq!((status().state, status().can_lose), (PoolState::Degraded, 1));
    world.sim.edit(world.drive(0), "meta/root.0", |bytes| bytes.clone_from(&root));
    let drive = world.unplug(4);
    assert_eq!(
        (status().state, status().can_lose, status().disks[4].state),
        (PoolState::Degraded, 1, DiskState::Missing)
    );
    world.open().close().unwrap();
    world.plug(4, drive);
    assert_eq!((status().state, status().disks[4].state), (PoolState::Degraded, DiskState::Stale));
    (3..6).for_each(|disk| _ = world.unplug(disk));
    assert_eq!(status().state, PoolState::Failed);
}

#[test]
fn change_of_passphrases_survives_a_crash_at_any_point_and_rewrites_nothing_else() {
    let (first, second) = (passphrase(PASSPHRASE), passphrase("second"));
    for (stop_in, away) in (0..).flat_map(|stop_in| [(stop_in, [0, 1]), (stop_in, [4, 5])]) {
        let world = World::with(Sim::new(stop_in), Extras { encrypts: true, ..Extras::default() });
        let volume = world.open();
        put(&volume, "file", &bytes(1, 300_000));
        let all_but_labels =
            || everything(&world).concat().into_iter().filter(|(name, _)| !name.starts_with("label"));
        let before = Vec::from_iter(all_but_labels());
        world.sim.stop_in(Some(stop_in));
        let added = volume.passphrases().unwrap().add(&first, &second).is_ok();
        let removed = added && volume.passphrases().and_then(|all| all.remove(&first, None)).is_ok();
        assert!(all_but_labels().eq(before));
        world.sim.restart(true);
        away.into_iter().for_each(|disk| _ = world.unplug(disk));
        let opens = [PASSPHRASE, "second"].map(|text| {
            match Volume::open(&Options { access: Access::ReadOnly, ..with(&world, Some(text)) }) {
                Ok(volume) => get(&volume, "file").unwrap() == bytes(1, 300_000),
                Err(Error::WrongPassphrase(_)) => false,
                Err(error) => panic!("{error}"),
            }
        });
        assert!(if added { opens[1] && !(removed && opens[0]) } else { opens[0] }, "{stop_in}: {opens:?}");
        if removed {
            return assert!(stop_in > 40);
        }
    }
}

#[test]
fn removed_passphrase_is_left_only_on_a_disk_that_was_away_and_opens_nothing() {
    let ((world, _), first, second) = (filled(), passphrase(PASSPHRASE), passphrase("second"));
    let (away, volume) = (world.unplug(5), world.open());
    let (passphrases, old_slot) =
        (volume.passphrases().unwrap(), crate::wire::Wire::to_bytes(&volume.pool.membership().keyring.0[0]));
    assert!(refusal(passphrases.remove(&first, None)).contains("last passphrase"));
    assert!(refusal(passphrases.add(&second, &second)).contains("is wrong"));
    assert!(refusal(passphrases.add(&first, &first)).contains("already"));
    assert_eq!(
        (passphrases.add(&first, &second).unwrap(), passphrases.remove(&second, Some(1)).unwrap()),
        (2, 1)
    );
    (3..18).for_each(|number| {
        assert_eq!(passphrases.add(&second, &passphrase(&number.to_string())).unwrap(), number)
    });
    assert!(refusal(passphrases.add(&second, &first)).contains("the most"));
    volume.close().unwrap();
    world.plug(5, away);
    let has_old_slot = || {
        everything(&world)
            .iter()
            .map(|files| files.iter().any(|(_, bytes)| memchr::memmem::find(bytes, &old_slot).is_some()))
            .collect::<Vec<_>>()
    };
    assert_eq!(has_old_slot(), [false, false, false, false, false, true]);
    assert!(refusal(world.try_open()).contains("was removed"));
    repair(&Volume::open(&with(&world, Some("second"))).unwrap());
    assert_eq!(has_old_slot(), [false; 6]);
}

#[test]
fn rebuild_reads_as_much_for_each_byte_with_compression_and_encryption() {
    let ratios = [(false, false), (true, false), (true, true)].map(|(compresses, encrypts)| {
        let world = World::with(
            Sim::new(1),
            Extras { compresses, encrypts, segment_bytes: 4 << 20, ..Extras::default() },
        );
        let volume = world.open();
        put(&volume, "file", &text(1, if compresses { 60 << 20 } else { 20 << 20 }));
        volume.close().unwrap();
        let volume = world.open();
        world.swap(5);
        let report = repair(&volume);
        report.bytes_read as f64 / report.bytes_rebuilt as f64
    });
    assert!(
        ratios[0] < 2.9 && ratios.iter().all(|ratio| (ratio / ratios[0] - 1.0).abs() < 0.04),
        "{ratios:?}"
    );
}
