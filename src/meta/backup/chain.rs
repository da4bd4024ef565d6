//! The names of the backup's objects, which say how they hang together. Nothing here does I/O.

use std::collections::BTreeSet;

use crate::crypto::{Cipher, STAMP_BYTES, Subject};
use crate::disk::BACKUP_DIR;
use crate::meta::Layer;
use crate::pool::PoolId;
use crate::wire::{Wire, crc64, stored};

stored! {
    /// How far a backup has come. A later epoch wins, whatever an ousted writer may add.
    #[derive(Copy, Default, PartialOrd, Ord)]
    pub(in crate::meta) struct Reach {
        pub epoch: u64,
        pub sequence: u64,
    }
}

/// One object.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub(in crate::meta) struct Link {
    pub reach: Reach,
    /// Random, so that another attempt is another object.
    pub tag: u64,
    pub previous_tag: u64,
    /// The sequence from which the objects up to this one hold every key, or zero if they do not yet.
    pub whole_from: u64,
}

impl Link {
    pub fn name(&self) -> String {
        let Link { reach: Reach { epoch, sequence }, tag, previous_tag, whole_from } = self;
        format!("{BACKUP_DIR}/{epoch:010x}-{sequence:010x}-{tag:016x}-{previous_tag:016x}-{whole_from:010x}")
    }

    /// From a name in the backup's folder.
    pub fn parse(name: &str) -> Option<Link> {
        let numbers: Option<Vec<u64>> =
            name.split('-').map(|part| u64::from_str_radix(part, 16).ok()).collect();
        let [epoch, sequence, tag, previous_tag, whole_from] = numbers?.try_into().ok()?;
        let link = Link { reach: Reach { epoch, sequence }, tag, previous_tag, whole_from };
        (link.name() == format!("{BACKUP_DIR}/{name}") && sequence < 1 << 62).then_some(link)
    }

    fn context(&self, pool: PoolId) -> Vec<u8> {
        [pool.to_bytes(), self.name().into_bytes()].concat()
    }

    /// The object that holds these changes.
    pub fn encode(&self, pool: PoolId, cipher: Option<&Cipher>, mut changes: Vec<u8>) -> Vec<u8> {
        let stamp = cipher.map(|cipher| cipher.seal(Subject::Backup, &self.context(pool), &mut changes));
        changes.extend(stamp.iter().flatten());
        (crc64(&changes) ^ crc64(&self.context(pool))).put(&mut changes);
        changes
    }

    pub fn decode(&self, pool: PoolId, cipher: Option<&Cipher>, object: &[u8]) -> Option<Layer> {
        let (body, sum) = object.split_last_chunk()?;
        let body =
            Some(body).filter(|body| crc64(body) ^ crc64(&self.context(pool)) == u64::from_le_bytes(*sum))?;
        let Some(cipher) = cipher else { return Layer::decode(body) };
        let (mut text, stamp) =
            body.split_last_chunk::<STAMP_BYTES>().map(|(text, stamp)| (text.to_vec(), stamp))?;
        cipher.open(Subject::Backup, &self.context(pool), stamp, &mut text).then(|| Layer::decode(&text))?
    }
}

/// The newest run of objects that holds every key and has no gap, oldest first.
pub(super) fn newest_whole(links: &BTreeSet<Link>) -> Option<Vec<Link>> {
    let by_place: std::collections::BTreeMap<_, _> =
        links.iter().map(|link| ((link.reach.sequence, link.tag), *link)).collect();
    links.iter().rev().filter(|last| (1..=last.reach.sequence).contains(&last.whole_from)).find_map(|last| {
        let mut chain = vec![*last];
        for sequence in (last.whole_from..last.reach.sequence).rev() {
            chain.push(*by_place.get(&(sequence, chain[chain.len() - 1].previous_tag))?);
        }
        chain.reverse();
        Some(chain)
    })
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn newest_epoch_with_no_gap_wins_and_other_attempts_are_passed_over() {
        let link = |epoch, sequence, tag, previous_tag, whole_from| Link {
            reach: Reach { epoch, sequence },
            tag,
            previous_tag,
            whole_from,
        };
        let good = [link(1, 1, 10, 0, 0), link(1, 2, 20, 10, 1), link(2, 3, 30, 20, 1)];
        let others = [
            link(1, 2, 21, 10, 1),
            link(1, 3, 31, 21, 1),
            link(1, 4, 40, 31, 1),
            link(3, 5, 50, 41, 1),
            link(4, 6, 60, 0, 0),
        ];
        assert_eq!(newest_whole(&good.into_iter().chain(others).collect()), Some(good.to_vec()));
        assert_eq!(newest_whole(&good[1..].iter().copied().collect()), None);
        assert_eq!(Link::parse(&good[2].name()[BACKUP_DIR.len() + 1..]), Some(good[2]));
    }
}
